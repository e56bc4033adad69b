"""Peaks that are as sharp as spikes and are none: stray samples and stimulus artefacts.

A cell's spikes are alike. They shrink only by degrees or on a depolarisation, and then get broader.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from .peaks import RISE_TIME, Indices, Mask, around, drop, white_noise_level

# Judgements, held to the traces of tests/analysis/test_small_spikes.py.
FULL_SIZE = 35e-3  # V of rise
_SUDDEN = 0.2e-3  # s for 80% of the rise; only full-sized spikes are so quick
_RESET = 4e-3  # V below where it began
_NARROW = 0.35e-3  # s at half height
_SHRINKING = 0.6  # the least share of one spike's height that the next has
_POTENTIAL, _HEIGHT = -25e-3, 45e-3  # V; a low peak is under this, or the trace's median plus that


def electrical(voltage: Array, peaks: Indices, dt: float) -> Mask:
    """Tell which `peaks` are too sudden for their size, and leave the trace as it was before.

    The spike of an integrate-and-fire model is as sudden, but it is full-sized or ends in a reset.
    """
    ms, jump = max(round(1e-3 / dt), 4), int(_SUDDEN / dt + 1e-3)

    def level(where: Indices, first: int) -> Array:
        return np.median(around(voltage, where, first, first + ms), axis=1)

    before, upstroke = level(peaks, -ms), around(voltage, peaks, -3 * ms, 1)
    rise = np.maximum(np.ptp(upstroke, axis=1), 8 * white_noise_level(voltage))
    top = np.sort(around(voltage, peaks, -2, 3), axis=1) - before[:, None]
    lone = (top[:, -2] < 0.15 * top[:, -1]) & (top[:, -1] < 75e-3)
    lone &= (top[:, -1] > 0.4 * rise) & (before - level(peaks, 1) < _RESET)
    if not jump:  # Slow sampling makes any upstroke look sudden.
        return lone
    steps = upstroke[:, jump:] - upstroke[:, :-jump]
    foot = level(peaks - 3 * ms + steps.argmax(axis=1), -ms)
    sudden = (steps.max(axis=1) > 0.8 * rise) & (voltage[peaks] - foot < 50e-3)
    return lone | (sudden & (foot - level(peaks, ms) < _RESET))


def unlike_the_spikes(voltage: Array, peaks: Indices, dt: float) -> Mask:
    """Tell which `peaks` are far narrower or lower than the full-sized spikes among them."""
    heights, rise = voltage[peaks], drop(voltage, peaks, -RISE_TIME, dt)
    widths = _widths(voltage, peaks, heights - rise / 2, dt)
    full, unlike = rise > FULL_SIZE, np.zeros(peaks.size, bool)
    if (broad := full & (widths > _NARROW)).any():
        unlike = (widths <= _NARROW) & (widths < 0.4 * np.median(widths[broad]))
    if not (full := full & ~unlike).any():
        return unlike
    tallest = full & (heights > heights[full].max() - 25e-3)
    feet, top = heights - rise, np.median(heights[tallest])
    low = (
        (heights < max(_POTENTIAL, np.median(voltage) + _HEIGHT))
        & (rise < _SHRINKING * (top - feet))
        & (feet < np.median(feet[tallest]) + 5e-3)
    )
    last = np.inf
    for index in np.flatnonzero(~unlike):
        unlike[index] = low[index] and rise[index] < _SHRINKING * (last - feet[index])
        last = last if unlike[index] else heights[index]
    return unlike


def _widths(voltage: Array, peaks: Indices, levels: Array, dt: float) -> Array:
    """How long each peak stays above its level (s), up to 2 ms on either side."""
    reach = max(round(2e-3 / dt), 1)
    above = around(voltage, peaks, -reach, reach + 1) > levels[:, None]
    sides = above[:, reach::-1], above[:, reach + 1 :]
    return dt * np.hstack([np.logical_and.accumulate(side, axis=1) for side in sides]).sum(axis=1)
