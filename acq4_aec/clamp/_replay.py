"""Computing a run again from its raw voltages, with the steps and the stalls that it had."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import njit

from .. import _mapped
from .._checks import Array
from .._errors import AECWarning
from ._changes import by_sample
from ._controller import Controller
from ._engine.abi import USUAL, step
from ._mechanisms.wired import FED, fed

if TYPE_CHECKING:
    from ._run import ClampRun

# The loop rounds its times to this share of a tick (6 ns at 10 kHz). Sums of such times are exact,
# so the steps that it took can be had from the stored times, to the bit, also after days.
RESOLUTION = 2.0**-14
_ROUNDING = 1e-16  # A; processors differ by less


def replayed(run: ClampRun) -> tuple[Controller, Array]:
    """Return a controller that has been through the run's samples, and the rows that it wrote."""
    protocol = {**run.protocol, "settings": {**run.protocol["settings"], "allow_unstable": True}}
    controller = Controller.from_dict(protocol, run.calibrations)
    controller.reset(run.seeds)
    if "mode" in run.timing:  # It ran on a board, real or virtual.
        controller._engine.expect_answers()
    shape = len(run), len(controller._engine.columns)
    if not _mapped.is_long(shape[0] * shape[1]):
        return controller, np.concatenate([*_rows(run, controller)])
    return controller, _mapped.spilled(_rows(run, controller), shape)


def _rows(run: ClampRun, controller: Controller) -> Iterator[Array]:
    """Yield the rows a block at a time, making each change before the sample that first had it."""
    engine, due = controller._engine, by_sample(run.changes, run.times, run.dt)
    labels = list(fed(controller.mechanisms))
    slots = np.array([engine.program.parts[k].states[FED] for k in labels], dtype=np.int64)
    shifted, seconds = run._shifts()
    currents = engine.holding.copy()
    joint = [label for label, part in engine.program.parts.items() if part.joint]
    edges = sorted({*range(0, len(run), _mapped.BLOCK), *due, len(run)})
    for first, last in pairwise(edges):
        for change in due.get(first, ()):
            controller._apply(change)
        steps = np.diff(run.times[first:last], prepend=run.times[max(first - 1, 0)])
        steps, shifts = _in_ticks(steps, run.dt), np.zeros(last - first)
        # With a latency, the current that is due at a sample came early or late. Without, the one
        # that the sample before gave went out late.
        moved = shifted + (not (latency := controller.settings["latency"]))
        inside = (first <= moved) & (moved < last)
        shifts[moved[inside] - first] = _in_ticks(seconds[inside], run.dt)
        onsets = np.minimum(steps * latency + shifts, steps) * run.dt
        onsets[shifts == 0] = USUAL
        raws, feeds = (
            np.array(run.raws[:, first:last].T, order="C"),
            np.zeros((len(labels), last - first)),
        )
        for values, label in zip(feeds, labels, strict=True):
            values[:] = run.variables[f"{label}.{FED}"][first:last]
        rows = np.empty((last - first, len(engine.columns)))
        _play(
            engine.handle, raws, steps * run.dt, onsets, currents, rows, engine.values, slots, feeds
        )
        if joint and _differ(run.currents[:, first:last].T, rows, engine.holding):
            warnings.warn(
                f"The replay differs from the run. The coupled states of {', '.join(joint)} are "
                "now solved together; the first release advanced them one at a time, which is "
                "wrong at fast rates. The run's own currents are those that were injected.",
                AECWarning,
                stacklevel=4,
            )
            joint = []
        _mapped.release(run.times)
        yield rows


def _differ(stored: Array, rows: Array, holding: Array) -> bool:
    """Whether the currents differ by more than rounding, other than where the run was stopped."""
    again = rows[:, 1 + 2 * holding.size : 1 + 3 * holding.size]
    return bool(((np.abs(again - stored) > _ROUNDING) & (stored != holding)).any())


def _in_ticks(seconds: Array, dt: float) -> Array:
    units = seconds / dt / RESOLUTION
    return np.where(np.abs(units - np.rint(units)) < 0.05, np.rint(units), units) * RESOLUTION


@njit(nogil=True)
def _play(
    handle: int,
    raws: Any,
    steps: Any,
    onsets: Any,
    currents: Any,
    rows: Any,
    values: Any,
    slots: Any,
    feeds: Any,
) -> None:
    for n in range(steps.size):
        for k in range(slots.size):
            values[slots[k]] = feeds[k, n]
        step(handle, raws[n], steps[n], onsets[n], currents, rows[n])
