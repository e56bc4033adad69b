"""Reading the circuit of a version 1 calibration, which did not store the membrane's share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from ..._checks import Array
from ...electrode._circuit import ladder_modes


def upgraded(stored: Mapping[str, Any], membrane_resistance: float) -> dict[str, Any]:
    """Add each mode's amplitude at the soma, which lay on the ladder that the modes make.

    The soma was one of its nodes, or a blend of neighbours: `membrane_resistance` says which.
    """
    if not stored:
        return {}
    resistances, taus = (np.array(stored[name], dtype=float) for name in ("resistances", "taus"))
    membrane, real = np.zeros(taus.size), resistances > 0  # a negative mode is the bridge
    if membrane_resistance and real.sum() > 1:
        times, shapes = ladder_modes(*_ladder(resistances[real], taus[real]))
        at_node = (shapes * shapes[0] * times)[::-1]
        beyond = at_node.sum(axis=1)
        membrane[real] = [np.interp(membrane_resistance, beyond, mode) for mode in at_node.T]
    return {**stored, "membrane": membrane.tolist(), "imaginary": None}


def _ladder(resistances: Array, taus: Array) -> tuple[Array, Array]:
    """Each node's capacitance to ground, and its conductance to the next node (the last: ground).

    The modes are the eigenvalues of ``C^-1/2 G C^-1/2``, which is tridiagonal for a ladder, and
    their weights are the squared first components of its eigenvectors.
    """
    weights = resistances / taus
    bordered = np.diag(np.concatenate([[0.0], 1 / taus]))
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(weights / weights.sum())
    matrix = linalg.hessenberg(bordered)[1:, 1:]
    capacitances = [1 / weights.sum()]
    conductances = [matrix[0, 0] * capacitances[0]]
    for node in range(1, taus.size):
        capacitances.append((conductances[-1] / matrix[node, node - 1]) ** 2 / capacitances[-1])
        conductances.append(matrix[node, node] * capacitances[-1] - conductances[-1])
    return np.array(capacitances), np.array(conductances)
