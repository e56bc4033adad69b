"""Fitting one window, and judging whether it determines the electrode."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._checks import Array
from .._artefacts import find_spikes
from .lp_solver import Optimum, Problem, best_of
from .models import Chain, FitModel, PassiveParameters, advanced
from .pilot import SPREAD, Pilot
from .segment import FitSegment, guess

_USUAL_RESISTANCE = 30e6


@dataclass(frozen=True)
class Window:
    """One window's result. Where `problem` says why it is undetermined, the rest is a stand-in."""

    values: Array
    figures: PassiveParameters
    uncertainty: float
    scatter: float
    spikes: int = 0
    problem: str = ""


def fit_window(
    stretch: FitSegment, model: FitModel, pilot: Pilot, p: float, last: Window | None
) -> Window:
    """Fit one window, from the `last` one that was determined, and afresh if that goes badly."""
    start = last.values if last else pilot.values
    stand_in = Window(start, model.figures(start, stretch.holding), math.inf, math.inf)
    if stretch.fastest_change < 1e-15:
        return replace(stand_in, problem="the current does not change")

    def respond(values: Array) -> Array:
        return stretch.response(model, values, pilot.chain)

    problem = Problem(respond, stretch.voltage, stretch.rows(), p, pilot.values, SPREAD)
    best = problem.solve(start)
    if best is None or last is None or best.scatter > 1.5 * last.scatter:
        fresh = model.start(guess(stretch, pilot.chain, p))
        best = best_of([best, *(problem.solve(values) for values in fresh)], p)
    if best is None:
        return replace(stand_in, problem="the model gives no finite voltage")

    figures = model.figures(best.values, stretch.holding)
    nudged = [model.figures(v, stretch.holding)[0] for v in best.values + 1e-4 * np.eye(start.size)]
    slopes = (np.array(nudged) - figures.electrode_resistance) / 1e-4
    noise, disagreement = (abs(slopes @ c @ slopes) for c in (best.noise, best.disagreement))
    left = stretch.voltage - respond(best.values)
    spikes = find_spikes(left, stretch.dt, np.ones(left.size, dtype=bool)).size
    found = Window(best.values, figures, math.sqrt(max(noise, disagreement)), best.scatter, spikes)
    # Slow changes fix Re only through the model of the membrane, which a living cell defies.
    visible = stretch.fastest_change * figures.electrode_resistance > 2 * best.scatter
    if not (visible and math.sqrt(noise) < 0.15 * figures.electrode_resistance):
        if stretch.fastest_change * _USUAL_RESISTANCE > 10 * best.scatter:
            return replace(found, problem="no electrode stands out, as when the bridge is balanced")
        return replace(found, problem="the current changes too little or too slowly")
    if stretch.stepped and _misses_a_step(stretch, model, pilot.chain, best, left):
        return replace(found, problem="the steps of current disagree with each other")
    _, tau_e, rm, tau_m = figures
    too_fast = tau_m < 5e-4 and rm > 0.02 * figures.electrode_resistance
    if too_fast or tau_e > max(0.5 * tau_m, 3e-3):
        return replace(found, problem="the electrode cannot be told from the membrane")
    return found


def _misses_a_step(
    stretch: FitSegment, model: FitModel, chain: Chain, best: Optimum, left: Array
) -> bool:
    """Whether the fit has discarded an edge as an outlier, with no spike on it to say why."""
    span = round(4e-3 / stretch.dt)
    peaks = left - np.maximum(advanced(left, span), advanced(left, -span)) > 0.03
    rows = stretch.rows()
    spared = rows.pair(maximum_filter1d(peaks, 2 * span + 1).astype(np.float64))[0] == 0
    drop = stretch.response(model, best.values, chain, electrode=True)
    edges = np.abs(np.subtract(*rows.pair(drop))) * spared
    return bool(edges @ (np.abs(best.errors) - 2 * best.scatter).clip(0) > 0.2 * edges @ edges)
