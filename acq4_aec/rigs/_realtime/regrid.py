"""Moving an open-loop sweep with uneven or missing samples onto even ticks.

Interpolating the voltage would smear the electrode's response, which changes within one step.
The circuit is linear, though, so with Q(t) the charge injected up to t, and an impulse response
that is constant over each bin of lag [a, b] (Samu et al. 2012, section 3),

    V(t) = Σ r · (Q(t - a) - Q(t - b)) / (b - a)

holds at any times. The resistances r are fitted at the measured times. What they predict for the
even ticks then replaces what they predict for the measured ones; all that they do not explain,
such as noise, spikes and drift, stays in the sweep.
"""

from __future__ import annotations

import numpy as np

from ..._blas import one_thread
from ..._checks import Array

_LONGEST_LAG = 0.05  # s; what is slower is smooth enough to interpolate
_RIDGE = 1e-7  # holds down the bins that even samples cannot tell apart


def regrid(
    voltage: Array, read_at: Array, current: Array, written_at: Array, holding: float, dt: float
) -> Array:
    """Return the voltage that even ticks would have given with the same `current`.

    Parameters
    ----------
    voltage, read_at : ndarray
        For each tick, its sample (V) and when that was taken (s); NaN where it was missed.
    current, written_at : ndarray
        For each tick, the current (A) and when it reached the output (s). The usual lag from
        a read to its write belongs to the kernel, and is left out of these times.
    holding : float
        The current before the first tick (A).
    dt : float
        The interval of the ticks (s).
    """
    ticks = np.arange(voltage.size, dtype=np.float64) * dt
    seen = np.isfinite(voltage)
    edges = _bins(dt, min(_LONGEST_LAG, ticks[-1] / 10))
    measured = _mean_currents(read_at[seen], current - holding, written_at, edges)
    # Differences are fitted, so that rest, drift and synaptic noise carry little weight.
    x, y = np.diff(measured, axis=0), np.diff(voltage[seen])
    with one_thread():
        gram = x.T @ x
        gram += (_RIDGE * gram.diagonal().max() + 1e-300) * np.eye(len(gram))
        resistances = np.linalg.solve(gram, x.T @ y)
        unexplained = voltage[seen] - measured @ resistances
        even = _mean_currents(ticks, current - holding, ticks, edges) @ resistances
    return even + np.interp(ticks, ticks[seen], unexplained)


def _bins(dt: float, longest: float) -> Array:
    edges = [0.0]
    while edges[-1] < max(longest, 2 * dt):
        edges.append(edges[-1] + max(dt / 6, edges[-1] / 6))
    return np.array(edges)


def _mean_currents(times: Array, current: Array, starts: Array, edges: Array) -> Array:
    """Return, for each time, the mean current in each bin of lag before it."""
    knots = np.append(starts, starts[-1] + 1.0)
    charge = np.append(0.0, np.cumsum(current * np.diff(knots)))
    before = np.column_stack([np.interp(times - lag, knots, charge) for lag in edges])
    return -np.diff(before, axis=1) / np.diff(edges)
