"""Spikes of 5 to 25 mV, as in young cells, on a plateau, or far from where they start.

Synaptic potentials are as tall, but they vary in size and decay slowly. A spike is all or none,
gathers speed as it rises, and is driven back to where it began, or below.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from .peaks import RISE_TIME, Indices, Mask, around, drop

# Judgements, held to the traces of tests/analysis/test_small_spikes.py.
_LEAST_RISE = 5e-3  # V
_SLOW_RISE = 8e-3  # s
_QUICK = 2e-3  # s in which a quick spike loses most of its rise
_RETURN, _UNDERSHOOT = 0.9, 1.25  # the fall in twice the time of the rise, as a share of the rise
_BRIEF = 0.3  # of the 40 ms around a spike are above its half height, at most; of hum, half are
_POTENTIAL, _HEIGHT = -45e-3, 25e-3  # V; a high peak is above this, or the trace's floor plus that


def small_spikes(
    voltage: Array, active: Array, peaks: Indices, dt: float, doubt: Array
) -> tuple[Mask, Mask]:
    """Tell which `peaks` are small spikes, and which stand apart with the shape of one.

    The arguments are those of `classify`, less the peaks that it has taken.
    """

    def change(time: float) -> Array:
        return np.minimum(drop(voltage, peaks, time, dt), drop(active, peaks, time, dt))

    rise, slow_rise = change(-RISE_TIME), change(-_SLOW_RISE)
    fall, slow_fall = change(2 * RISE_TIME), change(2 * _SLOW_RISE)
    undershoots = (fall > _UNDERSHOOT * rise) & (rise > 0.7 * slow_rise)
    slow = (slow_fall > _UNDERSHOOT * slow_rise) & (rise > 0.4 * slow_rise)
    shaped = (rise > np.maximum(_LEAST_RISE, doubt)) & ((fall > _RETURN * rise) | slow)
    reach = round(20e-3 / dt)
    for index in np.flatnonzero(shaped):
        near = around(active, peaks[index : index + 1], -reach, reach)
        shaped[index] = np.mean(near > active[peaks[index]] - slow_rise[index] / 2) < _BRIEF
    none = np.zeros(peaks.size, bool)
    if not shaped.any():
        return none, none

    # Noise and synaptic potentials come in all sizes, so their largest leave no gap below them.
    least, typical, most = np.quantile(rise[shaped], [0.1, 0.5, 0.9])
    rivals = ~shaped & (rise > least / 2) & (rise > doubt / 2) & ~_beside(peaks, shaped, dt)
    before = np.median(around(active, peaks[rivals], -reach, 0), axis=1)
    rivals[rivals] = active[peaks[rivals]] - before > least / 4  # not the mere end of a dip
    if rivals.sum() > 1 + shaped.sum() / 4 or most > 2.5 * least:
        return none, none
    high = np.median(voltage[peaks[shaped]]) > min(_POTENTIAL, np.quantile(voltage, 0.02) + _HEIGHT)
    driven_below = np.mean((undershoots | slow)[shaped]) > 0.5
    # An EPSP that an IPSP cuts short undershoots too, but not so soon.
    quick = driven_below and np.median(change(_QUICK)[shaped]) > 0.6 * typical
    regenerative = gathers_speed(active, peaks[shaped], dt)
    if shaped.sum() < 3:
        return shaped if high and quick and regenerative else none, shaped
    unevenness = np.median(np.abs(np.diff(voltage[peaks[shaped]])))
    spread = max(most - least, 3 * unevenness) / typical
    alike = spread < 0.5 if high else driven_below and spread < 0.2
    return shaped if alike and (quick or regenerative) else none, shaped


def gathers_speed(voltage: Array, peaks: Indices, dt: float) -> bool:
    """Whether the typical rise begins slowly. One that a synapse or a pulse drives ends slowly."""
    rows = around(voltage, peaks, -round(_SLOW_RISE / dt), 1)
    shape = np.median(rows - rows[:, -1:], axis=0)
    # Read backwards from the peak, the lowest value so far falls steadily.
    depth = np.maximum.accumulate(-shape[::-1])
    top, middle, foot = np.interp(depth[-1] * np.array([0.1, 0.5, 0.9]), depth, range(depth.size))
    return bool(foot - middle > middle - top)


def _beside(peaks: Indices, chosen: Mask, dt: float) -> Mask:
    """Tell which `peaks` are so close to a chosen one that they are noise on its flanks."""
    first, last = (
        np.searchsorted(peaks[chosen], peaks + side * _SLOW_RISE / 2 / dt) for side in (-1, 1)
    )
    return last > first
