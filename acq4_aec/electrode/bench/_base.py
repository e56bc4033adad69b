"""What the bench checks share: the form of a result, and a rig with its settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..._checks import Array, finite, positive, signal
from ..._errors import InputError
from ..._findings import Finding, merged, verdict_of
from ..._progress import Progress, silent, stop_if
from ...recording import Recording
from ...stimuli import white_noise
from .._artefacts import at_rails
from .._calibration.acquire import _HEADROOM, Rig, _current_room, choose_amplitude
from .._calibration.amplifier import measured_amplifier
from .._calibration.calibrate import calibrate
from .._calibration.drift import ElectrodeChange, change_since
from .._calibration.result import Calibration
from .._errors import CalibrationError
from .._models.priors import checked_kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_CURRENT = 1e-7  # A; more than this is a mistake of units


def warnings_in(calibrations: Iterable[Calibration]) -> list[Finding]:
    """Return what the short calibrations inside a check found amiss.

    No check rests on where the pipette ends, so a doubt about that is only noted.
    """
    found = [f for cal in calibrations for f in cal.findings if f.severity != "info"]
    return [replace(f, severity="info") if f.code == "ambiguous" else f for f in found]


def require_change(cal: Calibration, noise: Recording) -> ElectrodeChange:
    """Return how far `noise` shows the electrode to have moved from `cal`, or raise."""
    if (change := change_since(cal, noise)) is None:
        message = (
            "Spikes or clipping leave too little of the noise to measure the electrode on. "
            "Hold the cell lower, or lower the current or the amplifier's gain."
        )
        raise CalibrationError([Finding("too_short", "error", message)])
    return change


def count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check:
    """The result of a bench check, with its findings and the raw sweeps that it came from."""

    title: ClassVar[str]
    findings: tuple[Finding, ...]
    recordings: tuple[Recording, ...]

    def __post_init__(self) -> None:
        self.__dict__.update(findings=merged(self.findings), recordings=tuple(self.recordings))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                self.__dict__[name] = value = value.copy()
                value.flags.writeable = False

    @property
    def verdict(self) -> str:
        """One of "good", "caution" and "failed"."""
        return verdict_of(self.findings)

    def summary_rows(self) -> dict[str, str]:
        """The main values as people read them, by their labels."""
        raise NotImplementedError

    def plot(self) -> Figure:
        """Draw the result with its values and findings, and return the matplotlib figure."""
        from ..._viz.bench import check_figure

        return check_figure(self)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the raw sweeps, values and findings as a MetaArray file, and return its path."""
        from ...io._stored.bench_check import save_check

        return save_check(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        values = ", ".join(f"{label} {text}" for label, text in self.summary_rows().items())
        codes = ", ".join(finding.code for finding in self.findings)
        return f"<{self.title}: {self.verdict}{codes and f' ({codes})'}. {values}>"


class Bench:
    """A rig with the rate, holding current, noise and hooks of one check."""

    def __init__(
        self,
        rig: Rig,
        dt: float | None,
        *,
        holding: float | None = None,
        amplitude: float | None = None,
        seed: int | None = None,
        progress: Progress | None = None,
        cancelled: Callable[[], bool] | None = None,
        electrode: str | None = None,
        amplifier: Any = None,
        **unknown: object,
    ) -> None:
        if unknown:
            raise InputError(f"Nothing was injected: there is no setting {next(iter(unknown))!r}.")
        if not hasattr(rig, "record"):
            raise InputError(
                f"Expected a rig with a record method, not {type(rig).__name__}. "
                "In ACQ4, take one with `with clamp.rig() as rig`."
            )
        self.rig, self.dt = rig, positive("dt", dt)
        self.holding = finite("holding", getattr(rig, "holding", 0) if holding is None else holding)
        # Both are checked before any current flows.
        measured_amplifier(amplifier, Recording([0.0], [0.0], self.dt))
        self.known = {"electrode": checked_kind(electrode), "amplifier": amplifier}
        self.report: Progress = progress or silent
        self.recordings: list[Recording] = []
        self._voltage_limit = getattr(rig, "voltage_limit", math.inf)
        self._current_limit = getattr(rig, "current_limit", math.inf)
        self._room = min(_current_room(self.holding, self._current_limit), _LARGEST_CURRENT)
        self._seeds, self._cancelled = np.random.default_rng(seed), cancelled
        self._amplitude = None if amplitude is None else positive("amplitude", amplitude)
        self.allowed("amplitude", [self._amplitude or 0.0])

    @property
    def amplitude(self) -> float:
        """Peak of the noise (A). Unless it was given, the first use probes for it."""
        if self._amplitude is None:
            self.report("probe", 0.0)
            self._amplitude = choose_amplitude(
                self.rig,
                self.dt,
                holding=self.holding,
                voltage_limit=self._voltage_limit,
                current_limit=self._current_limit,
                seed=int(self._seeds.integers(2**31)),
                cancelled=self._cancelled,
            )
        return self._amplitude

    def allowed(self, name: str, currents: Iterable[float]) -> Array:
        """Return the user's `currents` (A), if each can be added to the holding current."""
        values = signal(name, np.atleast_1d(np.asarray(currents)))
        if values.size and (peak := np.abs(values).max()) > self._room:
            raise InputError(
                f"{name} reaches {peak:g} A, and at most {self._room:g} A can be added to the "
                "holding current. Give it in amperes: 0.5 nA is 5e-10."
            )
        return values

    def in_range(self, current: float, cal: Calibration, resistance: float) -> float:
        """Lower `current` (A) until it, and its drop over `resistance` (Ω), fit the converters."""
        total = cal.electrode_resistance + cal.membrane_resistance
        room = self._voltage_limit - abs(cal.resting_potential + total * self.holding)
        return min(current, _HEADROOM * self._room, _HEADROOM * abs(room / max(resistance, 1.0)))

    def white(self, duration: float, amplitude: float | None = None) -> Array:
        """Return fresh white noise about zero (A)."""
        return white_noise(duration, self.dt, amplitude or self.amplitude, seed=self._seeds)

    def record(self, current: Array, level: float = 0.0, *, keep: bool = True) -> Recording:
        """Inject `current` on top of the holding current, itself moved by `level` (A)."""
        stop_if(self._cancelled)
        holding = self.holding + level
        recording = self.rig.record(holding + current, self.dt, holding=holding)
        if keep:
            self.recordings.append(recording)
        return recording

    def calibrate(self, duration: float, level: float = 0.0) -> Calibration:
        """Inject noise for `duration` (s) and return its calibration."""
        return calibrate(self.record(self.white(duration), level), **self.known)

    def compare(self, cal: Calibration, duration: float, level: float = 0.0) -> ElectrodeChange:
        """Inject noise for `duration` (s), and return how the electrode has moved from `cal`."""
        return require_change(cal, self.record(self.white(duration), level))

    def samples(self, duration: float, least: int = 1) -> int:
        return max(round(duration / self.dt), least)


EXCURSION = 5e-3  # of the membrane: small enough to stay passive
CLIPPED = Finding(
    "clipped",
    "error",
    "The steps reach the limit of the input range. Lower the current or the amplifier's gain.",
)


def is_clipped(voltage: Array) -> bool:
    # The plateaus of a noiseless step are level too, and they are no rail.
    rails = at_rails(voltage)
    return bool(rails.any() and np.median(np.abs(np.diff(voltage[~rails], prepend=0))) > 1e-7)
