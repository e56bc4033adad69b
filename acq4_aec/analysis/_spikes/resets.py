"""The spikes of an integrate-and-fire model that draws none: a climb that ends in a reset.

A passive circuit falls abruptly only when its current does, and it jumps up as readily as down.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._checks import Array
from .peaks import Indices, around

_SPAN = 0.3e-3  # s within which a reset happens, an amplifier's filter included
# The sizes are judgements, held to the integrate-and-fire models of
# tests/analysis/test_spike_resets.py. This is the fall itself (V).
_LEAST_FALL = 8e-3
_LEAST_STEP = 4e-3  # V between the millisecond before and the one after
_LEAST_CLIMB = 0.5e-3  # V over the last 20 ms
# In Ω; a change of current too small to give the fall through this is not its cause.
_LARGEST_ELECTRODE = 500e6
# A reset begins above either a potential or a height over the trace's median (V).
_POTENTIAL, _HEIGHT = -58e-3, 5e-3


def resets(voltage: Array, active: Array, current: Array, dt: float, noise: float) -> Indices:
    """Return the top of each climb that a reset cuts off.

    `active` is `voltage` less its passive response, and `noise` (V) their SD between samples.
    """
    span, ms = max(round(_SPAN / dt), 1), max(round(1e-3 / dt), 2)
    if voltage.size < 4 * ms:
        return np.empty(0, np.intp)

    lost = active[:-span] - active[span:]
    fall = np.minimum(lost, voltage[:-span] - voltage[span:])
    steepest = fall == maximum_filter1d(fall, 2 * ms + 1)
    edges = np.flatnonzero(steepest & (fall > max(_LEAST_FALL, 8 * noise)))
    size = fall[edges]
    tops = np.minimum(edges + around(voltage, edges, 0, span).argmax(axis=1), fall.size - 1)

    before = np.median(around(voltage, tops, -ms, 1), axis=1)
    after = np.median(around(voltage, edges, span, span + ms), axis=1)
    earlier = np.quantile(around(voltage, tops, -20 * ms, -ms), 0.1, axis=1)
    found = (
        (voltage[tops] > min(_POTENTIAL, np.median(voltage) + _HEIGHT))
        & (voltage[tops] > around(voltage, tops, -ms, ms).max(axis=1) - 5 * noise - size / 10)
        & (before - earlier > max(_LEAST_CLIMB, 3 * noise))
        & (before - after > _LEAST_STEP)
        & (around(fall, edges, span, span + 1)[:, 0] < size / 2)
    )

    # Every upward jump counts against them, but for a model's own upswing.
    rises = voltage[span:] - voltage[:-span]
    rises[np.clip(tops[found, None] + np.arange(-ms, 1), 0, rises.size - 1)] = 0
    found &= size > 2 * np.minimum(rises, -lost).max()

    # A fall with the current is the electrode's, unless a like rise of the current showed none.
    cut = current[:-span] - current[span:]
    cut_here = around(cut, edges, -ms, span).max(axis=1)
    lone = cut_here > np.maximum(10 * np.median(np.abs(cut)), size / _LARGEST_ELECTRODE)
    cleared = (-cut.min() > 0.8 * cut_here) & (size > 4 * rises.max())
    return np.unique(tops[found & (cleared | ~lone)])
