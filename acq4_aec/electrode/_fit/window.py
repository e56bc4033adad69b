"""Fitting one window, and judging whether it determines the electrode."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from .._artefacts import Indices, find_spikes, outside_spikes, spikes_between_steps
from .._circuit import MAX_ELECTRODE_TAU
from .chain import Chain
from .lp_solver import Optimum, Problem, Rows, best_of
from .models import Departure, FitModel, PassiveParameters
from .segment import FitSegment

_NO_CHANGE = "the current does not change"
_WEAK = "the current changes too little or too slowly"
_DISAGREE = "the steps of current disagree with each other"
_NUDGE = 1e-4
_ROUGHLY = 3  # iterations for a cell under steps, which no passive one fits closely anyway


@dataclass(frozen=True)
class Window:
    """One window's result. Where `problem` says why it is undetermined, the rest is a stand-in.

    `uncertainty` is that of Re (Ω), and `tau_uncertainty` that of τe (s). A window that is `weak`
    cannot fix the electrode on its own, and says nothing against one found elsewhere.
    """

    values: Array
    passive: PassiveParameters
    uncertainty: float = math.inf
    tau_uncertainty: float = math.inf
    scatter: float = math.inf
    spikes: int = 0
    problem: str = ""
    weak: bool = False
    resolution: float = math.inf  # the resistance (Ω) whose fastest response equals the scatter


def fit_window(
    stretch: FitSegment,
    model: FitModel,
    chain: Chain,
    starts: list[Array],
    p: float,
    last: Window | None,
) -> Window:
    """Fit one window from the `last` one that was determined, or else from `starts`."""
    start = last.values if last else starts[0]
    stand_in = Window(start, model.passive(start, stretch.holding), weak=True)
    if stretch.fastest_change < 1e-15:
        return replace(stand_in, problem=_NO_CHANGE)
    if stretch.stepped and isinstance(model, Departure):
        return _fit_steps(stretch, model, chain, p)

    def respond(values: Array) -> Array:
        return stretch.response(model, values, chain)

    rows = stretch.rows()
    problem = Problem(respond, stretch.voltage, rows, p, starts[0], model.spread)
    best = problem.solve(start) if last else None
    if best is None or last is None or best.scatter > 1.5 * last.scatter:
        best = best_of([best, *(problem.solve(values) for values in starts)], p)
    if best is None:
        unsolved = "the model gives no finite voltage; check its equations and units"
        return replace(stand_in, problem=unsolved, weak=False)
    left = stretch.voltage - respond(best.values)
    spikes = find_spikes(left, stretch.dt, np.ones(left.size, dtype=bool))
    found = _judged(stretch, model, best, best.values, spikes.size)
    if stretch.stepped and not found.problem:
        drop = stretch.response(model, best.values, chain, electrode=True)
        busy = ~outside_spikes(_fired(stretch), left.size, stretch.dt)
        if _misses_a_step(rows, best, drop, busy.astype(np.float64)):
            return replace(found, problem=_DISAGREE)
    return found


def _fit_steps(stretch: FitSegment, model: Departure, chain: Chain, p: float) -> Window:
    """Fit the cell on the whole window, and the electrode only at the steps' edges.

    A long step takes a living cell far from its passive self. Fitted there too, the electrode
    would turn into one more time constant of the membrane.
    """
    zeros = np.zeros(2)

    def of_cell(values: Array) -> Array:
        return stretch.response(model, np.append(zeros, values), chain)

    def of_electrode(values: Array, electrode: bool = False) -> Array:
        return wider.response(model, np.append(values, zeros), chain, electrode)

    rows = replace(stretch.rows(), width=stretch.rows().lag)
    problem = Problem(of_cell, stretch.voltage, rows, p, zeros, model.spread[model.CELL])
    cell = found.values if (found := problem.solve(zeros, _ROUGHLY)) else zeros
    spikes = _fired(stretch).size

    wider, at_steps = stretch.around_steps()
    busy = ~outside_spikes(_fired(wider), wider.voltage.size, stretch.dt)
    after = at_steps.size - at_steps.before
    quiet = tuple(k for k in at_steps.steps if not busy[k - at_steps.before : k + after].any())
    at_steps, spread = replace(at_steps, steps=quiet), model.spread[model.ELECTRODE]

    def solve(start: Array, power: float) -> Optimum | None:
        return Problem(of_electrode, wider.voltage, at_steps, power, zeros, spread).solve(start)

    def missed(fit: Optimum) -> bool:
        return _misses_a_step(at_steps, fit, of_electrode(fit.values, True))

    best = solve(zeros, p) if quiet else None
    if best is None:
        values = np.append(zeros, cell)
        return Window(values, model.passive(values, 0.0), spikes=spikes, problem=_WEAK, weak=True)
    # An electrode that has changed much makes outliers of its edges, which least squares follows.
    if (disagree := missed(best)) and (squares := solve(zeros, 2.0)):
        best = solve(squares.values, p) or best
        disagree = missed(best)
    window = _judged(stretch, model, best, np.append(best.values, cell), spikes)
    return replace(window, problem=_DISAGREE, weak=False) if disagree else window


def _fired(stretch: FitSegment) -> Indices:
    return spikes_between_steps(stretch.voltage, stretch.current[stretch.own], stretch.dt)


def _judged(
    stretch: FitSegment, model: FitModel, best: Optimum, values: Array, spikes: int
) -> Window:
    """The window that has `values`, of which `best` has fitted the first."""
    passive = model.passive(values, stretch.holding)
    nudges = _NUDGE * np.eye(best.values.size, values.size)
    nudged = [model.passive(each, stretch.holding) for each in values + nudges]
    slopes = (np.array(nudged) - passive).T[:2] / _NUDGE
    noise, disagreement = (
        np.abs(np.diag(slopes @ each @ slopes.T)) for each in (best.noise, best.disagreement)
    )
    error, tau_error = np.sqrt(np.maximum(noise, disagreement)).tolist()
    resolution = best.scatter / stretch.fastest_change
    found = Window(values, passive, error, tau_error, best.scatter, spikes, resolution=resolution)
    re, tau_e, rm, tau_m = passive
    # Slow changes fix Re only through the model of the membrane, which a living cell defies.
    if not (re > 2 * resolution and math.sqrt(noise[0]) < 0.15 * re):
        return replace(found, problem=_WEAK, weak=True)
    if (tau_m < 5e-4 and rm > 0.02 * re) or tau_e > MAX_ELECTRODE_TAU:
        return replace(found, problem="the electrode cannot be told from the membrane")
    return found


def _misses_a_step(rows: Rows, best: Optimum, drop: Array, spared: Array | None = None) -> bool:
    """Whether the fit has discarded as an outlier an edge of the electrode's `drop`."""
    edges = np.abs(np.subtract(*rows.pair(drop)))
    if spared is not None:
        edges *= rows.pair(spared)[0] == 0
    return bool(edges @ (np.abs(best.errors) - 2 * best.scatter).clip(0) > 0.2 * edges @ edges)
