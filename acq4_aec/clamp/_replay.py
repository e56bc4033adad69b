"""Computing a run again from its raw voltages, with the steps and the stalls that it had."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numba import njit

from .._checks import Array
from ._controller import Controller
from ._engine.abi import USUAL, step

if TYPE_CHECKING:
    from ._run import ClampRun

# The loop rounds its times to this share of a tick (6 ns at 10 kHz). Sums of such times are exact,
# so the steps that it took can be had from the stored times, to the bit, also after days.
RESOLUTION = 2.0**-14


def replayed(run: ClampRun) -> tuple[Controller, Array]:
    """Return a controller that has been through the run's samples, and the rows that it wrote."""
    protocol = {**run.protocol, "settings": {**run.protocol["settings"], "allow_unstable": True}}
    controller = Controller.from_dict(protocol, run.calibrations)
    controller.reset(run.seeds)
    engine = controller._engine
    if "mode" in run.timing:  # It ran on a board, real or virtual.
        engine.expect_answers()
    steps = _in_ticks(np.diff(run.times, prepend=0.0), run.dt)
    shifts = np.zeros(len(run))
    shifted, seconds = run._shifts()
    shifts[shifted] = _in_ticks(seconds, run.dt)
    if controller.settings["latency"]:  # The current that is due at a sample came early or late.
        onsets = steps + shifts
    else:  # The current that the sample before gave went out late.
        onsets = shifts = np.append(0.0, shifts[:-1])
    onsets = np.where(shifts == 0, USUAL, np.minimum(onsets, steps) * run.dt)
    rows, raws = np.empty((len(run), len(engine.columns))), np.array(run.raws.T, order="C")
    _play(engine.handle, raws, steps * run.dt, onsets, engine.holding.copy(), rows)
    return controller, rows


def _in_ticks(seconds: Array, dt: float) -> Array:
    units = seconds / dt / RESOLUTION
    return np.where(np.abs(units - np.rint(units)) < 0.05, np.rint(units), units) * RESOLUTION


@njit(nogil=True)
def _play(handle: int, raws: Any, steps: Any, onsets: Any, currents: Any, rows: Any) -> None:
    for n in range(steps.size):
        step(handle, raws[n], steps[n], onsets[n], currents, rows[n])
