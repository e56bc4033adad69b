"""A stretch as the calibration-free fit sees it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._checks import Array
from ...recording import Recording
from .._artefacts import is_stepped
from .chain import Chain
from .lp_solver import Rows, RowsAtSteps
from .models import FitModel

HISTORY = 0.25  # of current before a window (s), for the membrane to forget what came earlier
_AROUND_A_STEP = (5e-3, 4e-3)  # s: a baseline, and the charging of all but the slowest pipettes
_FUTURE = 0.06  # for a voltage that runs ahead of the current


class FitSegment:
    """Samples `start` to `stop` of a recording, with the current that led up to them."""

    def __init__(self, recording: Recording, start: int, stop: int) -> None:
        self._recording = recording
        self.dt = dt = recording.dt
        self.start, self.stop, self.history = start, stop, round(HISTORY / dt)
        first, last = start - self.history, stop + round(_FUTURE / dt)
        before = np.full(max(-first, 0), recording.holding)
        self.current = np.concatenate([before, recording.current[max(first, 0) : last]])
        self.own = slice(self.history, self.history + stop - start)
        self.holding = float(self.current[self.own].mean())
        self.voltage = recording.voltage[start:stop]

    @cached_property
    def stepped(self) -> bool:
        """Whether the current changes in a few steps."""
        return is_stepped(self.current[self.history - 1 : self.own.stop], self.dt)

    @cached_property
    def fastest_change(self) -> float:
        """The most that the current changes within a millisecond (A)."""
        current = self.current[self.history - 1 : self.own.stop]
        span = max(round(1e-3 / self.dt), 1)
        return float(np.abs(current[span:] - current[:-span]).max())

    def rows(self) -> Rows:
        """Steps need a lag that reaches past the amplifier's transient; noise does not."""
        width = max(round(4e-5 / self.dt), 1)
        lag = max(round((1e-3 if self.stepped else 2e-4) / self.dt / width), 1) * width
        return Rows(self.stop - self.start, width, lag)

    def around_steps(self) -> tuple[FitSegment, RowsAtSteps]:
        """Return a stretch that reaches a little further, and the rows at this one's steps."""
        before, after = (max(round(time / self.dt), 10) for time in _AROUND_A_STEP)
        start, stop = max(self.start - before, 0), min(self.stop + after, len(self._recording))
        changes = np.abs(np.diff(self.current[self.history - 1 : self.own.stop]))
        steps = np.flatnonzero(changes > 0.1 * changes.max()) + self.start - start
        steps = steps[np.diff(steps, prepend=-after - 1) > after]
        steps = steps[(steps >= before) & (steps + after <= stop - start)]
        rows = self.rows()
        at_steps = RowsAtSteps(before + after, rows.width, rows.lag, tuple(steps.tolist()), before)
        return FitSegment(self._recording, start, stop), at_steps

    def response(
        self, model: FitModel, values: Array, chain: Chain, electrode: bool = False
    ) -> Array:
        """The model's voltage over the stretch."""
        return model.respond(values, chain, self.current, self.dt, electrode=electrode)[self.own]
