"""What a voltage-clamp test pulse says of the electrode: its access, or its bath resistance."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from ...electrode._calibration.cross_check import Reading

if TYPE_CHECKING:
    from .device import AECClamp

_EARLY = (3e-4, 6e-4)  # s into the pulse: the pipette has charged, and a cell has not
_SAG = 0.05  # of the steady current. A cell of 10 MΩ behind 100 MΩ gives twice this.
_UNSETTLED = 0.1  # drift of the baseline over the peak current; the reading is off by as much
_SMALLEST_CELL = 3e-12  # F, a cerebellar granule cell's; a sealed patch has less
_HIGHEST_PIPETTE = 300e6  # Ω; the finest sharp electrodes have about 200 MΩ
_LARGEST_OFFSET = 0.03  # V at zero current. In the bath it is nulled; a cell rests beyond it.
_ASK_EVERY = 2.0  # s; pulses come ten times a second, and the Commander is slow to answer


class PulseReader:
    """Enters a clamp's voltage-clamp test pulses in its history."""

    def __init__(self, clamp: AECClamp) -> None:
        self._clamp = clamp
        self._asked, self._cancelled = -_ASK_EVERY, False

    def read(self, pulse: Any) -> None:
        if time.monotonic() - self._asked >= _ASK_EVERY:
            self._asked, self._cancelled = time.monotonic(), self._clamp.adapter.cancels_access()
        if not self._cancelled and (reading := reading_of(pulse)) is not None:
            self._clamp.history.readings.add(reading)


def square_of(pulse: Any) -> tuple[float, float, float]:
    """Return the start (s), duration (s) and amplitude of a test pulse's command."""
    # The pulse has no public attribute for its stimulus.
    square = pulse.save()["stimulus"]["args"]
    return square["start_time"], square["duration"], square["amplitude"]


def reading_of(pulse: Any) -> Reading | None:
    """Return ACQ4's own value, or None unless the pipette is at rest in the bath or in a cell."""
    start, duration, amplitude = square_of(pulse)
    trace, analysis = pulse.recording["primary"], pulse.analysis
    since = trace.time_values - trace.t0 - start
    charging = (since >= _EARLY[0]) & (since < duration - _EARLY[0])
    early, late = charging & (since < _EARLY[1]), charging & (since > 0.75 * duration)
    if not (amplitude and early.any() and late.any() and np.sum(since < 0) > 2):
        return None
    conductance = (trace.data - analysis["baseline_current"]) / amplitude
    first, second = np.array_split(conductance[since < 0], 2)
    if abs(first.mean() - second.mean()) * analysis["access_resistance"] > _UNSETTLED:
        return None
    steady, when = conductance[late].mean(), float(pulse.recording.start_time)
    if (sag := conductance[early].mean() - steady) > _SAG * abs(steady):
        capacitance = np.mean(conductance[charging] - steady) * duration
        access = float(analysis["access_resistance"])
        return Reading("access", access, when) if capacitance > _SMALLEST_CELL else None
    total = float(analysis["steady_state_resistance"])
    offset = analysis["baseline_potential"] - analysis["baseline_current"] * total
    open_tip = sag > -_SAG * steady and total < _HIGHEST_PIPETTE and abs(offset) < _LARGEST_OFFSET
    return Reading("bath", total, when) if open_tip else None
