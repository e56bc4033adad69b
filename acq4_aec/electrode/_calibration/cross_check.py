"""The electrode as voltage-clamp test pulses measured it, set against a calibration."""

from __future__ import annotations

import math
import statistics
import threading
from collections import deque
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from ..._checks import Array
from ..._findings import Finding
from ..._units import quantity
from .result import Calibration

Kind = Literal["access", "bath"]

_MEDIAN_OF = 5  # pulses, so that two may fall on a synaptic current
_PAUSE = 10.0  # s without a reading that end a series; changing a pipette takes longer
# How long before a calibration a reading still counts (s). Access drifts within minutes, and a
# pipette is used within half an hour of entering the bath.
_COUNTS_FOR = {"access": 300.0, "bath": 1800.0}
_TOLERANCE = 0.2  # the change in access at which most laboratories discard a recording
# ACQ4 takes the peak current from 50 µs on, and by 0.2 ms even a 3 kHz filter has settled. In
# between the membrane charges, which adds to the reading: by half of Re on a small tree.
_PEAK_BETWEEN = (5e-5, 2e-4)


class Reading(NamedTuple):
    """A resistance (Ω) from test pulses, and the time of the last of them (s since 1970)."""

    kind: Kind
    resistance: float
    time: float


class Readings:
    """The latest series of each kind. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._series: dict[Kind, deque[Reading]] = {}
        self._open_tip = math.inf  # the series' lowest in the bath: touching a cell raises it

    def add(self, reading: Reading) -> None:
        with self._lock:
            series = self._series.get(reading.kind)
            if series is None or reading.time - series[-1].time > _PAUSE:
                series = self._series[reading.kind] = deque(maxlen=_MEDIAN_OF)
                if reading.kind == "bath":
                    self._open_tip = math.inf
            series.append(reading)
            if reading.kind == "bath":
                self._series.pop("access", None)
                self._open_tip = min(self._open_tip, _median(series).resistance)

    def forget_pipette(self, used: float) -> None:
        """Forget all, unless a pipette has been in the bath since the time `used`."""
        with self._lock:
            if "bath" not in self._series or self._series["bath"][-1].time < used:
                self._series.clear()

    def of(self, calibration: Calibration) -> list[Reading]:
        """Return those of the electrode that `calibration` measured."""
        with self._lock:
            found = {kind: _median(series) for kind, series in self._series.items()}
            if "bath" in found and calibration.method != "bath":
                if found["bath"].time > calibration.created:
                    return []  # It has left that cell.
                found["bath"] = found["bath"]._replace(resistance=self._open_tip)
        if calibration.method == "bath":
            found.pop("access", None)
        return [r for r in found.values() if r.time > calibration.created - _COUNTS_FOR[r.kind]]


def _median(series: deque[Reading]) -> Reading:
    return series[-1]._replace(resistance=statistics.median(r.resistance for r in series))


def described(readings: Iterable[Reading]) -> str:
    """Return readings in a few words, to stand beside Re."""
    where = {"access": "access in voltage clamp", "bath": "in the bath"}
    return ", ".join(f"{quantity(r.resistance, 'MΩ')} {where[r.kind]}" for r in readings)


def disagreement(calibration: Calibration, resistance: float, reading: Reading) -> Finding | None:
    """Return a warning if `reading` is further from `resistance` (Ω) than the methods differ.

    `resistance` is that of `calibration` as it now stands, with any bridge added back.
    """
    margin = _TOLERANCE * resistance + 2 * calibration.resistance_uncertainty
    low, high = resistance - margin, resistance + margin
    ours, theirs = quantity(resistance, "MΩ"), quantity(reading.resistance, "MΩ")
    if reading.kind == "access":
        least, most = np.interp(_PEAK_BETWEEN, *_membrane_step(calibration)).clip(min=0)
        low, high = low + least, high + most
        message = (
            f"Re is {ours}, but the test pulse in voltage clamp gave an access of {theirs}. "
            "Repeat it with the pipette's capacitance cancelled, and calibrate again."
        )
    else:
        if calibration.method != "bath":
            low = 0.0  # A cell can only add to the pipette's own resistance.
        message = (
            f"Re is {ours}, but the test pulse gave {theirs} for the pipette in the bath. "
            "Check that the bridge is off and the gains are right, and calibrate again."
        )
    agree = low <= reading.resistance <= high
    return None if agree else Finding("test_pulse_disagrees", "warning", message)


def _membrane_step(calibration: Calibration) -> tuple[Array, Array]:
    """Return times (s), and the membrane's own response to a step of current at each (Ω)."""
    count = min(calibration.full_kernel.size, calibration.kernel.size)
    times = (np.arange(count) - calibration.lead) * calibration.dt - calibration.delay
    return times, np.cumsum(calibration.full_kernel[:count] - calibration.kernel[:count])
