"""The part of a trace that any passive electrode and cell could make of the injected current.

A raw trace under noise or pulses is full of tall, narrow peaks. What sets a spike apart from
them is that no passive circuit explains it.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls
from scipy.signal import lfilter

from ..._blas import one_thread
from ..._checks import Array

_FREE = 0.8e-3  # s of response that may take any shape: delay, filter, bridge
# In s; steps of about two, so that their sums can stand for any decay in between.
_ELECTRODE_TAUS = (0.15e-3, 0.3e-3, 0.6e-3, 1.1e-3)
_MEMBRANE_TAUS = (2e-3, 4e-3, 9e-3, 20e-3, 50e-3, 150e-3)  # s; likewise
_ROWS = 8000  # samples where the current moves most, and as many spread evenly
_ROUNDS = 8  # of reweighting; a judgement, for a fit that need only be rough


def passive_response(voltage: Array, current: Array, dt: float) -> tuple[Array, Array, float]:
    """Return the electrode's and the membrane's share of `voltage` (V), up to a constant.

    The third value is how fast the whole range of the current charges that membrane (V/s).
    The fit minimises absolute errors of short differences, so spikes and drift do not pull it.
    """
    electrode, membrane = np.zeros(voltage.size), np.zeros(voltage.size)
    span = max(round(2e-4 / dt), 1)
    if np.ptp(current) == 0 or voltage.size < span + 50:
        return electrode, membrane, 0.0
    drive = (current - current[0]) / np.ptp(current)
    feedback = _feedback(voltage, drive)
    if feedback > 0:  # a current that copies the spikes would explain them away
        return electrode, membrane, 0.0
    activity = lfilter([1.0], [1, -np.exp(-dt / 2e-3)], np.abs(np.diff(drive, prepend=0)))[span:]
    count = min(_ROWS, activity.size)
    rows = np.union1d(
        np.argpartition(activity, -count)[-count:],
        np.linspace(0, activity.size - 1, count).astype(int),
    )
    design = np.stack([x[rows + span] - x[rows] for x in _shapes(drive, dt)], axis=1)
    fast = design.shape[1] - len(_MEMBRANE_TAUS)
    edges = activity[rows] if np.median(activity) < 0.02 * activity.max() else None
    with one_thread():
        weights = _fit(design, voltage[rows + span] - voltage[rows], not feedback, edges)
    for index, (weight, shape) in enumerate(zip(weights, _shapes(drive, dt), strict=True)):
        share = electrode if index < fast else membrane
        share += weight * shape
    return electrode, membrane, float(np.sum(weights[fast:] / _MEMBRANE_TAUS))


def _fit(design: Array, target: Array, bridge: bool, edges: Array | None) -> Array:
    """Weights of the simplest circuit that the data calls for.

    If the current is made of pulses, `edges` weighs each row by its closeness to one.
    """
    fast = design.shape[1] - len(_MEMBRANE_TAUS)
    weights = _least_absolute(design, target, 0)
    if bridge:  # negative taps; in a dynamic clamp they would explain the spikes away
        bridged = _least_absolute(design, target, fast - len(_ELECTRODE_TAUS))
        if _far_better(design @ bridged, design @ weights, target):
            weights = bridged
    if (
        edges is not None
    ):  # a spike on each brief pulse is roughly like an electrode, but only roughly
        bare = np.r_[np.zeros(fast), _least_absolute(design[:, fast:], target, 0)]
        if edges @ (target - design @ weights) ** 2 > 0.1 * edges @ (target - design @ bare) ** 2:
            weights = bare
    return weights


def _shapes(drive: Array, dt: float) -> Iterator[Array]:
    """The current delayed by each short lag, then low-passed by each time constant."""
    last = max(round(_FREE / dt), 3)
    # Single samples at first, then ever wider groups of them.
    edges = np.unique(np.r_[-1:5, np.geomspace(4, last + 1, 14).round().astype(int)])
    total = np.cumsum(np.pad(drive, (last + 1, 1), mode="edge"))
    for near, far in pairwise(edges):
        span = total[last + 1 - near :][: drive.size] - total[last + 1 - far :][: drive.size]
        yield span / (far - near)
    for tau in _ELECTRODE_TAUS + _MEMBRANE_TAUS:
        decay = np.exp(-dt / tau)
        yield lfilter([0, 1 - decay], [1, -decay], drive)


def _feedback(voltage: Array, drive: Array) -> int:
    """The sign with which the current follows earlier voltage, as in a dynamic clamp, or zero."""
    dv, di = np.diff(voltage), np.diff(drive)
    size = np.sqrt((dv @ dv) * (di @ di))
    after = [dv[:-lag] @ di[lag:] for lag in (1, 2, 3)]
    before = [dv[lag:] @ di[: di.size - lag] for lag in (0, 1, 2, 3)]
    if min(after) < min(*before[1:], -0.1 * size):
        return -1
    return int(max(after) > max(*before, 0.6 * size))


def _far_better(new: Array, old: Array, target: Array) -> bool:
    """Whether `new` is right where the two differ: true of a bridge, not of a locked spike."""
    differing = (new - old) ** 2
    return bool(differing @ np.abs(target - new) < 0.25 * differing @ np.abs(target - old))


def _least_absolute(design: Array, target: Array, signed: int) -> Array:
    """Weights of least absolute error; only the first `signed` of them may be negative."""
    count = design.shape[1]
    both = np.hstack([np.eye(count), -np.eye(count)[:, :signed]])
    trust, weights = np.ones(target.size), np.zeros(count)
    for _ in range(_ROUNDS):
        weighted = design * trust[:, None]
        normal = both.T @ (weighted.T @ design) @ both
        if not normal.any():
            break
        lower = np.linalg.cholesky(normal + 1e-9 * normal.max() * np.eye(len(normal)))
        right = np.linalg.solve(lower, both.T @ (weighted.T @ target))
        weights = both @ nnls(lower.T, right, maxiter=100 * count)[0]
        error = np.abs(target - design @ weights)
        trust = 1 / np.maximum(error, max(float(np.median(error)), 1e-5))
    return weights
