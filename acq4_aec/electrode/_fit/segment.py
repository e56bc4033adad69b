"""A stretch as the calibration-free fit sees it, and a first guess at its circuit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from ..._checks import Array
from ...recording import Recording
from .._artefacts import is_stepped
from .._least_squares import regress
from .lp_solver import Rows
from .models import MODELS, Chain, FitModel, PassiveParameters

HISTORY = 0.25  # of current before a window (s), for the membrane to forget what came earlier
_FUTURE = 0.06  # for a voltage that runs ahead of the current


class FitSegment:
    """Samples `start` to `stop` of a recording, with the current that led up to them."""

    def __init__(self, recording: Recording, start: int, stop: int) -> None:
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
        return is_stepped(self.current[self.own], self.dt)

    @cached_property
    def fastest_change(self) -> float:
        """The most that the current changes within a millisecond (A)."""
        current, span = self.current[self.own], max(round(1e-3 / self.dt), 1)
        return float(np.abs(current[span:] - current[:-span]).max())

    def rows(self, *, every_sample: bool = False) -> Rows:
        """Steps need a lag that reaches past the amplifier's transient; noise does not."""
        width = 1 if every_sample else max(round(4e-5 / self.dt), 1)
        lag = max(round((1e-3 if self.stepped else 2e-4) / self.dt / width), 1) * width
        return Rows(self.stop - self.start, width, lag)

    def response(
        self, model: FitModel, values: Array, chain: Chain, electrode: bool = False
    ) -> Array:
        """The model's voltage over the stretch."""
        return model.respond(values, chain, self.current, self.dt, electrode=electrode)[self.own]


def guess(stretch: FitSegment, chain: Chain, p: float) -> PassiveParameters:
    """Find a rough RC pair: a grid of time constants, with the resistances by regression."""
    rows, pair = stretch.rows(), MODELS["rc"]
    unbridged = replace(chain, bridge=0.0)

    def changes(tau: float) -> Array:
        # A pair with next to no membrane is one mode of 1 MΩ.
        now, before = rows.pair(stretch.response(pair, np.log([1e6, tau, 1, 1e-6]), unbridged))
        return now - before

    target = np.subtract(*rows.pair(stretch.voltage)) + chain.bridge / 1e6 * changes(1e-6)
    fast = {tau: changes(tau) for tau in (3e-5, 1e-4, 3e-4, 1e-3)}
    slow = {tau: changes(tau) for tau in (5e-3, 25e-3)}
    # Steps of the voltage far larger than the current explains are spikes.
    reach = np.abs(regress(fast[1e-4][None], target).values[0] * fast[1e-4])
    weights = 1 / np.maximum(np.abs(target) / (3 * reach + 5 * np.median(np.abs(target)) + 1e-9), 1)
    weights **= 2 - p
    fits = []
    for tau_e, tau_m in product(fast, slow):
        solution = regress(np.array([fast[tau_e], slow[tau_m]]) * weights, target * weights)
        re, rm = np.clip(solution.values * 1e6, [1e6, 5e6], 5e9)
        fits.append((solution.variance, PassiveParameters(float(re), tau_e, float(rm), tau_m)))
    return min(fits)[1]
