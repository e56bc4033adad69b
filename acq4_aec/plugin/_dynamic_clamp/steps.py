"""What in a protocol of mechanisms is the step, for analyses that expect one."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np

from ..._checks import Array
from ..._mapped import is_long
from ...clamp import ClampRun, Current, Mechanism, Schedule
from ...clamp._mechanisms.base import labelled
from .._step_window import step_window


def stepped_current(mechanisms: Sequence[Mechanism], cell: int, times: Array, dt: float) -> Array:
    """Return the sum of a cell's constant and scheduled currents (A) on ticks of `dt` (s)."""
    total, times = np.zeros(times.size), times + dt / 2
    for step in _steps(mechanisms, cell):
        level = step.parameters["amplitude"]
        if isinstance(level, Schedule):
            changes = [time for time, _ in level.points]
            level = level.values[np.searchsorted(changes, times, side="right") - 1]
        total += level * ((step.start <= times) & (times < (step.stop or math.inf)))
    return total


def is_family(mechanisms: Sequence[Mechanism], cell: int, sequenced: Collection[str]) -> bool:
    """Whether one of the `sequenced` fields, such as "step.amplitude", is a step's height."""
    steps, labels = _steps(mechanisms, cell), labelled(tuple(mechanisms))
    fields = (path.split(".") for path in sequenced)
    return any(labels.get(name) in steps and rest[:1] == ["amplitude"] for name, *rest in fields)


def window_of(
    run: ClampRun, mechanisms: Sequence[Mechanism], cell: int
) -> tuple[tuple[float, float], bool]:
    """Return the step's start and stop (s) and True; or those of the timed mechanisms and False."""
    steps, end = _steps(mechanisms, cell), float(run.times[-1])
    if steps and not is_long(len(run)):
        ticks = np.arange(round(end / run.dt) + 1, dtype=np.float64) * run.dt
        if window := step_window(stepped_current(mechanisms, cell, ticks, run.dt), run.dt, 0.0):
            return window, True
    timed = [each for each in steps or mechanisms if each.start or each.stop]
    start = min((each.start for each in timed), default=0.0)
    return (start, max((each.stop or end for each in timed), default=end)), False


def _steps(mechanisms: Sequence[Mechanism], cell: int) -> list[Mechanism]:
    currents = (each for each in mechanisms if isinstance(each, Current) and each.cell == cell)
    return [
        each
        for each in currents
        if isinstance(level := each.parameters["amplitude"], float)
        or (isinstance(level, Schedule) and not level.ramp)
    ]
