"""Integrates a `CircuitModel` with the L-stable two-stage Rosenbrock method (Verwer et al. 1999).

The model is a compiled function that fills in an array of slots: n states and the command, then
the n rates, V and Vm, then the slopes of those n + 2 against the first n + 1.
"""

import math
from typing import Any

import numpy as np
from numba import njit, types

from ..._equations.native import DOUBLES, caller_of, doubles
from ..._numba import cached

MAX_STATES = 16
_GAMMA = 1 - 1 / math.sqrt(2)
_call = caller_of(types.int64(DOUBLES))
_compiled = cached(njit, nogil=True)


@njit(inline="always")
def _evaluate(address: int, slots: Any) -> None:
    _call(address, (doubles(slots.ctypes.data),))


@_compiled
def _step(address: int, slots: Any, n: int, h: float, work: Any) -> None:
    """Move the states on by `h`. The slots must be evaluated, and are so again afterwards."""
    rates, slopes, start, first, second = n + 1, 2 * n + 3, n, n + 1, n + 2
    # I - γhJ is dominated by its diagonal for a passive circuit, so it is factored unpivoted.
    for i in range(n):
        for j in range(n):
            work[i, j] = (i == j) - _GAMMA * h * slots[slopes + i * (n + 1) + j]
    for k in range(n):
        for i in range(k + 1, n):
            work[i, k] /= work[k, k]
            for j in range(k + 1, n):
                work[i, j] -= work[i, k] * work[k, j]
    for i in range(n):
        work[start, i], work[first, i] = slots[i], 0.0
    for stage in (first, second):
        for i in range(n):
            total = slots[rates + i] - 2 * work[first, i]
            for j in range(i):
                total -= work[i, j] * work[stage, j]
            work[stage, i] = total
        for i in range(n - 1, -1, -1):
            for j in range(i + 1, n):
                work[stage, i] -= work[i, j] * work[stage, j]
            work[stage, i] /= work[i, i]
        for i in range(n):
            slope = work[first, i]
            if stage == second:
                slope = 1.5 * slope + 0.5 * work[second, i]
            slots[i] = work[start, i] + h * slope
        _evaluate(address, slots)


@_compiled
def settle(address: int, slots: Any, n: int) -> None:
    """Bring the states to rest, in steps that grow from a microsecond to seconds."""
    work = np.empty((n + 3, n))
    _evaluate(address, slots)
    for k in range(400):
        _step(address, slots, n, 1e-6 * 1.04**k, work)


@_compiled
def integrate(
    address: int, slots: Any, n: int, current: Any, dt: float, parts: int, electrode: bool
) -> Any:
    """Return the mean of V, or of V - Vm, over each of `parts` substeps of each sample."""
    work, result = np.empty((n + 3, n)), np.empty(current.size * parts)
    v, vm, share = 2 * n + 1, 2 * n + 2, 1.0 if electrode else 0.0
    for sample in range(current.size):
        slots[n] = current[sample]
        _evaluate(address, slots)
        for part in range(parts):
            before = slots[v] - share * slots[vm]
            _step(address, slots, n, dt / parts, work)
            result[sample * parts + part] = (before + slots[v] - share * slots[vm]) / 2
    return result
