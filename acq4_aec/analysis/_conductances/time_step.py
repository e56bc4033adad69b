"""Choosing the time step at which the model describes a trace, and testing that it does."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from .fisher_scoring import ScoringOptimum
from .model import Trace, VmTModel
from .result import refusal

_USUAL_STEP = 0.3  # ms; above 1.7 kHz a real recording holds only noise
_FILTER_SPAN = 0.5  # over its cutoff, the block that a low-pass filter's response fits within
_MOST_SAMPLES = 300_000  # to fit one by one; a longer trace is precise enough in blocks
_MOST_SPREAD = 0.46  # of a block's weight on those before; averaging alone puts 0.33 there
_FILTERED_ABOVE = 0.15  # kHz: a misfit above this may be a filter's, and longer blocks may cure it


def best_fit(trace: Trace, total: float | None) -> tuple[VmTModel, ScoringOptimum]:
    """Fit with the shortest blocks that leave white errors."""
    fastest = min(trace.tau_e, trace.tau_i, trace.capacitance / (total or trace.leak))
    block = max(round(min(_USUAL_STEP, fastest / 5) / trace.dt), 1)
    if trace.cutoff:
        block = max(block, math.ceil(_FILTER_SPAN / trace.cutoff / trace.dt - 1e-6))
    if block * trace.dt > fastest:
        raise refusal(
            "low_bandwidth",
            f"The sampling rate and filter resolve {block * trace.dt:.3g} ms, and the fastest time "
            f"constant is {fastest:.3g} ms. Record at 10 kHz with the filter at 3 kHz or above, "
            "and check the capacitance and the input resistance.",
        )
    model = VmTModel(trace, block)
    fit = fit_from_afar(model, total)
    if block > 1 and np.diff(trace.stretches).sum() <= _MOST_SAMPLES and is_clean(trace, -0.6):
        finer = VmTModel(trace, 1)
        if not misfit(found := _refit(finer, fit, total), finer.step) and found.converged:
            return finer, found
    tried, result = model, fit
    while _looks_filtered(tried, result):
        if 2 * tried.step > fastest / 2:
            return model, fit
        tried = VmTModel(trace, 2 * tried.block)
        result = _refit(tried, result, total)
    return tried, result


def fit_from_afar(model: VmTModel, total: float | None) -> ScoringOptimum:
    """Fit without an earlier result to start from."""
    if model.size < 100:
        raise refusal(
            "too_short",
            f"The trace is too short: it gives {model.size} points to fit, and 100 are needed. "
            "Record for longer, or at a higher rate.",
        )
    if total is not None:
        return model.fit(total, known=True)
    # The membrane's time constant can trade places with a synapse's: start on each side of both.
    trace = model.trace
    fast, slow = sorted((trace.tau_e, trace.tau_i))
    taus = (fast / 2, math.sqrt(fast * slow), 2 * slow)
    fits = [model.fit(trace.capacitance / tau, known=False) for tau in taus]
    return min(fits, key=lambda fit: fit.cost)


def _refit(model: VmTModel, earlier: ScoringOptimum, total: float | None) -> ScoringOptimum:
    start = total or math.exp(earlier.values["log_total"])
    return model.fit(start, known=total is not None, near=earlier.values)


def _looks_filtered(model: VmTModel, fit: ScoringOptimum) -> bool:
    found = misfit(fit, model.step, above=_FILTERED_ABOVE)
    return bool(found) or fit.values["b1"] + fit.values["b2"] > _MOST_SPREAD


def is_clean(trace: Trace, least: float) -> bool:
    """Whether second differences show signal from one sample to the next, and no filter.

    Neighbours correlate by 0 to 1/4 without noise and by -2/3 in white noise; `least` is the
    lowest correlation to accept. A filter reaches further than neighbours.
    """
    bends = np.concatenate([np.diff(trace.voltage[a:b], 2) for a, b in trace.stretches])
    if not (power := bends @ bends):
        return False
    one, two, three = (bends[lag:] @ bends[:-lag] / power for lag in (1, 2, 3))
    return bool(least < one < 0.3 and two > -0.04 and abs(three) < 0.04)


def error_spectrum(residuals: Array, step: float) -> Array:
    """Return rows of frequency (kHz), power and count, in octaves. White errors have power one."""
    power = np.abs(np.fft.rfft(residuals)) ** 2 / residuals.size
    octaves = max(int(math.log2(power.size / 8)), 1)
    edges = np.round(power.size * np.append(0.5 ** np.arange(octaves, 0, -1), 0.75)).astype(int)
    counts = np.diff(edges := np.append(1, edges), append=power.size)
    centres = (edges + counts / 2) / (residuals.size * step)
    return np.array([centres, np.add.reduceat(power, edges) / counts, counts])


def misfit(fit: ScoringOptimum, step: float, above: float = 0.0) -> tuple[float, float] | None:
    """Return the frequency (kHz) and power of the band that is furthest from white, if any is."""
    frequency, power, count = error_spectrum(fit.residuals, step)
    # The cube root of a mean of exponential variables is close to normal.
    distance = np.abs(np.cbrt(power) - 1 + 1 / (9 * count)) * 3 * np.sqrt(count)
    distance[(frequency < above) | (np.abs(power - 1) < 0.08)] = 0
    worst = distance.argmax()
    return (float(frequency[worst]), float(power[worst])) if distance[worst] > 4 else None
