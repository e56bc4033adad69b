"""The calibrations of one electrode over an experiment, and doubts about the active one.

Two calibrations of one electrode may differ by their uncertainty. So a change is measured by
comparing each noise with the kernel before it, which needs the same cell, rate and settings, and a
step of under 25%.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ..._findings import Finding
from ..._path_match import mismatch
from ..._units import quantity
from ...recording import SignalPath
from .cross_check import Readings, disagreement
from .drift import change_since, comparable
from .moved import pipette_of
from .result import Calibration

# A noise recording takes megabytes, and a sequence may calibrate a thousand times.
_RECORDINGS_KEPT = 50
# Of Re. Kernels are compared to first order, which reads a change of this size a sixth too low.
_SMALL = 0.25
_MOVED, _LEAST_MOVE = 0.05, 5e5  # of Re, and in Ω: from where a sweep reports a change too
_ESTIMATES_KEPT = 10_000  # a sweep a second, for nearly three hours
_SIGNS_OF_CHANGE = ("electrode_changed", "poor_validation")


@dataclass(frozen=True, eq=False)
class HistoryEntry:
    """A calibration, the cell that it belongs to (from 1), and what became of its file.

    `change` is how far the resistance has moved since the first calibration in this cell (Ω), and
    `followed` the first one's resistance plus that. Where no kernel can be compared with this
    one, they are None and its own resistance.
    """

    calibration: Calibration
    cell: int
    path: Path | None = None
    note: str = ""
    followed: float = 0.0
    change: float | None = None


class TrackedElectrode(NamedTuple):
    """An electrode as tracking or a burst left it, on the scale of `HistoryEntry.followed`."""

    time: float  # s since 1970
    resistance: float  # Ω
    tau: float  # s


class _Link(NamedTuple):
    """A calibration whose kernel later ones are compared with."""

    calibration: Calibration
    cell: int
    followed: float
    change: float | None


class History:
    """Calibrations in the order of their arrival. Any thread may use it.

    Attributes
    ----------
    readings : Readings
        What test pulses have measured of the same electrode.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: list[HistoryEntry] = []
        self._cell = 1
        self._why_new = ""
        # By the time of the measurement, which a calibration shares with its re-analyses.
        self._questioned: dict[float, Finding] = {}
        self._links: dict[tuple[object, ...], _Link] = {}  # the latest for each kind of path
        self._factors: dict[float, tuple[float, float]] = {}  # also by the measurement's time
        self._moved: dict[float, float] = {}  # what those factors add to the resistance (Ω)
        self.readings = Readings()
        self._estimates: deque[TrackedElectrode] = deque(maxlen=_ESTIMATES_KEPT)

    @property
    def entries(self) -> tuple[HistoryEntry, ...]:
        with self._lock:
            return tuple(self._entries)

    @property
    def estimates(self) -> tuple[TrackedElectrode, ...]:
        with self._lock:
            return tuple(self._estimates)

    def note(self, calibration: Calibration, factors: tuple[float, float]) -> None:
        """Remember the electrode's resistance and capacitance, over those of `calibration`."""
        entry = self._measured_with(calibration)
        resistance = entry.followed if entry else calibration.electrode_resistance
        resistance += (moved := (factors[0] - 1) * pipette_of(calibration).resistance)
        tau = calibration.electrode_tau * factors[0] * factors[1]
        with self._lock:
            self._factors[calibration.created] = factors
            self._moved[calibration.created] = moved
            sign = self._questioned.get(calibration.created)
            if sign and sign.code == "electrode_changed":  # The estimate has caught up with it.
                del self._questioned[calibration.created]
            self._estimates.append(TrackedElectrode(time.time(), resistance, tau))

    def factors(self, calibration: Calibration) -> tuple[float, float]:
        """Return what was last noted for `calibration`, from which the next sweep starts."""
        return self._factors.get(calibration.created, (1.0, 1.0))

    def resistance(self, calibration: Calibration) -> float:
        """Return the electrode's whole resistance (Ω): as last noted, and with any bridge added."""
        moved = self._moved.get(calibration.created, 0.0)
        return calibration.electrode_resistance + moved + (calibration.signal_path.bridge or 0.0)

    def find(self, calibration: Calibration | None) -> HistoryEntry | None:
        """Return the entry of this very calibration, if it has one."""
        return next((e for e in self.entries if e.calibration is calibration), None)

    def _measured_with(self, calibration: Calibration | None) -> HistoryEntry | None:
        created = None if calibration is None else calibration.created
        return next((e for e in self.entries if e.calibration.created == created), None)

    def add(
        self, calibration: Calibration, path: Path | None = None, note: str = ""
    ) -> HistoryEntry:
        """Add a calibration, or say anew where one that is already here was saved."""
        link = self._measured_with(calibration) or self._link(calibration)
        with self._lock:
            entries = self._entries
            for index, entry in enumerate(entries):
                if entry.calibration is calibration:
                    entries[index] = replace(entry, path=path, note=note)
                    return entries[index]
            same_noise = (e.cell for e in entries if e.calibration.created == calibration.created)
            entries.append(
                HistoryEntry(
                    calibration,
                    next(same_noise, self._cell),
                    path,
                    note,
                    link.followed,
                    link.change,
                )
            )
            if (index := len(entries) - 1 - _RECORDINGS_KEPT) >= 0 and entries[index].path:
                slim = replace(entries[index].calibration, recording=None)
                entries[index] = replace(entries[index], calibration=slim)
            return entries[-1]

    def follow(self, calibration: Calibration) -> float:
        """Return the resistance (Ω) as `HistoryEntry.followed`, without making an entry."""
        return self._link(calibration).followed

    def _link(self, calibration: Calibration) -> _Link:
        """Compare the noise with the last kernel of this cell that came through the same path."""
        key, noise = (
            (calibration.signal_path.timing, calibration.method == "bath"),
            calibration.recording,
        )
        last = self._links.get(key)
        if last is not None and last.calibration.created == calibration.created:
            return last
        link = _Link(calibration, self._cell, calibration.electrode_resistance, None)
        if last and noise and last.cell == self._cell:
            moved = comparable(last.calibration, noise) and change_since(last.calibration, noise)
            if moved and abs(moved.resistance) < _SMALL * abs(last.followed):
                change = (last.change or 0.0) + moved.resistance
                link = link._replace(followed=last.followed + moved.resistance, change=change)
        self._links[key] = link
        return link

    def begin_cell(self, why: str) -> None:
        """Note a new cell. Several signs of it in a row count as one."""
        with self._lock:
            if any(entry.cell == self._cell for entry in self._entries):
                self._cell += 1
                self.readings.forget_pipette(self._entries[-1].calibration.created)
            self._why_new = why

    def same_cell(self, calibration: Calibration | None) -> None:
        """Take the user's word that the cell of `calibration` is still the present one."""
        if (entry := self._measured_with(calibration)) is not None:
            with self._lock:
                self._entries = [
                    replace(e, cell=self._cell) if e.cell == entry.cell else e
                    for e in self._entries
                ]

    def question(
        self, calibration: Calibration, findings: Iterable[Finding], *, afresh: bool = False
    ) -> None:
        """Remember a sign among `findings` that the electrode has moved from `calibration`.

        An ordinary sweep without one may only be too quiet to tell. A test that was made for the
        purpose is taken `afresh`, and can clear the doubt.
        """
        sign = next((finding for finding in findings if finding.code in _SIGNS_OF_CHANGE), None)
        if sign is not None:
            self._questioned[calibration.created] = sign
        elif afresh:
            for known in (self._questioned, self._factors, self._moved):
                known.pop(calibration.created, None)

    def doubts(self, calibration: Calibration | None, *, following: bool = False) -> list[Finding]:
        """Return warnings of a new cell, a changed electrode, or test pulses that disagree.

        `following` says that the caller goes by what was last noted, and not by the fixed kernel.
        """
        if (entry := self._measured_with(calibration)) is None:
            return []
        found = []
        if entry.cell != self._cell:
            message = (
                f"This calibration is from an earlier cell: {self._why_new}. "
                "Calibrate again once in the cell."
            )
            found.append(Finding("new_cell", "warning", message))
        else:
            found += self._disagreements(entry.calibration)
        if sign := self._questioned.get(entry.calibration.created):
            found.append(sign)
        elif not following:
            found += self.left_behind(entry.calibration)
        return found

    def left_behind(self, calibration: Calibration) -> list[Finding]:
        """Return a warning if the electrode was last followed to far from this fixed kernel."""
        was, moved = calibration.electrode_resistance, self._moved.get(calibration.created, 0.0)
        if abs(moved) <= max(_MOVED * abs(was), _LEAST_MOVE):
            return []
        message = (
            f"The electrode was last followed to {quantity(was + moved, 'MΩ')}, and the "
            f"calibration has {quantity(was, 'MΩ')}. Follow it again, or calibrate again."
        )
        return [Finding("electrode_changed", "warning", message)]

    def _disagreements(self, calibration: Calibration) -> Iterator[Finding]:
        for reading in self.readings.of(calibration):
            if not (found := disagreement(calibration, self.resistance(calibration), reading)):
                continue
            # If it suited a calibration that came in between, the electrode has only drifted.
            others = (entry.calibration for entry in self.entries)
            between = (c for c in others if reading.time < c.created < calibration.created)
            if all(disagreement(c, self.resistance(c), reading) for c in between):
                yield found


def settings_doubts(calibration: Calibration | None, path: SignalPath) -> list[Finding]:
    """Return a warning if the amplifier's settings are not those of `calibration`."""
    if calibration is None or not (changes := mismatch(calibration, path)):
        return []
    message = (
        f"The amplifier no longer matches the calibration: {changes}. "
        "Sweeps stay raw until you set it back or calibrate again."
    )
    return [Finding("settings_changed", "warning", message)]
