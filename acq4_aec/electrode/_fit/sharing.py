"""Giving every window the reference's electrode, unless the data show that it changed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from .models import Departure
from .reference import Reference
from .window import Window

_CERTAIN, _LIKELY = 4.0, 2.0  # standard errors: to show a change at all, and then in any one window
# A living cell's own fast response varies, by about this share of it under noise and between steps.
# With these the public recordings that look steady are found to be so.
_LIVELY_NOISE, _LIVELY_STEPS = 0.01, 0.04
_LEAST = np.array([0.002, 0.05])  # relative SDs of Re and τe below which a change does not matter


def share(
    windows: Sequence[Window],
    model: Departure,
    reference: Reference,
    measured: NDArray[np.bool_],
    wanted: NDArray[np.bool_],
    stepped: NDArray[np.bool_],
) -> tuple[list[Window], bool]:
    """Return the windows of all sweeps as they are reported, and whether the electrode changed.

    The masks mark the windows that the reference was `measured` on, the weak ones for which an
    electrode is `wanted` all the same, and those whose current is `stepped`.
    """
    usual = model.passive(np.zeros(4), 0.0).electrode_resistance
    windows = [_unless_absent(window, usual) for window in windows]
    good = np.array([not window.problem for window in windows])
    values = np.array([window.values for window in windows])
    errors = _errors(windows, reference, stepped)
    # The windows weigh the data otherwise than the kernel does, so only their differences count.
    basis = good & measured
    moves = values[:, model.ELECTRODE] - _centre(values[basis, model.ELECTRODE], errors[basis])
    scores = np.abs(moves) / errors * good[:, None]
    changed = bool((scores > _CERTAIN).any())
    moved = changed & (scores > _LIKELY).any(axis=1)
    moves *= moved[:, None]

    found = []
    for index, window in enumerate(windows):
        if not good[index] and not (window.weak and wanted[index]):
            found.append(window)
            continue
        own, extra = np.zeros(values.shape[1]), 0.0
        if good[index] or stepped[index]:
            own = values[index].copy()
        if changed:
            source = np.flatnonzero(good)[np.abs(np.flatnonzero(good) - index).argmin()]
            own[model.ELECTRODE] = moves[source]
            extra = errors[source, 0] if good[index] else np.abs(moves[:, 0]).max()
        else:
            own[model.ELECTRODE] = 0.0
        passive = model.passive(own, 0.0)
        error = math.hypot(reference.error, extra * passive.electrode_resistance)
        found.append(replace(window, values=own, passive=passive, uncertainty=error, problem=""))
    return found, changed


def _unless_absent(window: Window, usual: float) -> Window:
    """A window is not merely weak if it should show the `usual` resistance (Ω), and does not."""
    missing = usual - window.passive.electrode_resistance
    error = max(window.uncertainty, 2 * window.resolution)
    if window.weak and missing > max(_CERTAIN * error, usual / 2):
        return replace(window, problem="the electrode seen elsewhere does not show", weak=False)
    return window


def _errors(windows: Sequence[Window], reference: Reference, stepped: NDArray[np.bool_]) -> Array:
    """Relative standard errors of each window's Re and τe."""
    circuit = reference.network.circuit
    early = circuit.delay + circuit.filter_delay + np.array([2e-4, 1e-3])
    cell = np.abs(circuit.step(early, np.asarray(circuit.membrane)))
    lively = np.where(stepped, _LIVELY_STEPS * cell[1], _LIVELY_NOISE * cell[0])
    sizes = np.array([window.passive[:2] for window in windows])
    own = np.array([(window.uncertainty, window.tau_uncertainty) for window in windows]) / sizes
    return np.sqrt(own**2 + (lively / sizes[:, 0])[:, None] ** 2 + _LEAST**2)


def _centre(values: Array, errors: Array) -> Array:
    """The weighted mean of each column, without the values far from its weighted median."""
    if not len(values):
        return np.zeros(2)
    weights = errors**-2.0
    distances = (np.abs(values - values[:, None]) * weights).sum(axis=1)
    median = values[distances.argmin(axis=0), [0, 1]]
    weights *= np.abs(values - median) < 3 * _CERTAIN * errors
    return (weights * values).sum(axis=0) / weights.sum(axis=0)
