"""Reduces a passive tree to a few compartments that load the soma as the whole tree does.

With a uniform membrane, a tree draws from the soma the current Y(s) V, where

    Y(s) = Σ p c / (1 + p c / g),   p = s + 1 / τm,

summed over its modes with the soma clamped. Each term is a compartment of capacitance c behind
a conductance g. The cable equation is cut into thousands of pieces, and projected on its own
solutions at a few values of p (a rational Krylov space). The modes of that small problem match Y
and its slope at each of those values, keep the total capacitance, and are always passive.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from ..._checks import Array
from .morphology import SOMA, Morphology, cone_area

_FASTEST = 1e6  # 1/s; the last value of p, beyond what any electrode passes
# Pieces to a length constant at 10 kHz, beside the soma. The impedance there is then within 0.1%.
_FREQUENCY, _PIECES = 1e4, 24
_NEGLIGIBLE = 1e-12  # of the largest singular value, or of the capacitance: rounding error


def reduce_tree(
    shape: Morphology, tau: float, resistivity: float, capacitance: float, spines: float, modes: int
) -> tuple[float, Array, Array]:
    """Return the soma's capacitance (F), and each mode's capacitance (F) and coupling (Ω).

    Parameters
    ----------
    shape : Morphology
    tau, resistivity, capacitance : float
        The membrane's time constant (s), axial resistivity (Ω·m) and capacitance (F/m²).
    spines : float
        Multiplies the area of the spiny cones.
    modes : int
        The most that may be returned.
    """
    soma = shape.soma_area * capacitance
    if not shape.lengths.size:
        return soma, np.empty(0), np.empty(0)
    axial, charge = _cable(shape, resistivity, capacitance * np.where(shape.spiny, spines, 1.0))
    soma, charge, axial = soma + charge[SOMA], charge[1:], axial[1:, 1:]
    # In units of √C · V, the modes are those of one symmetric matrix.
    root = np.sqrt(charge)
    rates = (sparse.diags(1 / root) @ axial @ sparse.diags(1 / root)).tocsc()
    identity = sparse.identity(root.size, format="csc")
    shifts = np.geomspace(1 / tau, _FASTEST, modes - 1)
    space = np.array([root, *(splu(rates + p * identity).solve(root) for p in shifts)]).T
    basis = linalg.orth(space / np.linalg.norm(space, axis=0), _NEGLIGIBLE)
    rate, vectors = linalg.eigh(basis.T @ (rates @ basis))
    sizes = (root @ basis @ vectors) ** 2
    kept = sizes > _NEGLIGIBLE * sizes.sum()
    return float(soma), sizes[kept], 1 / (rate * sizes)[kept]


def _cable(
    shape: Morphology, resistivity: float, capacitance: Array
) -> tuple[sparse.csc_matrix, Array]:
    """Cut the cones into pieces; return the nodes' conductance matrix (S) and capacitances (F)."""
    known = int(shape.nodes.max()) + 1
    diameters = shape.radii.sum(axis=1)
    spans = shape.lengths * np.sqrt(
        4 * math.pi * _FREQUENCY * resistivity * capacitance / diameters
    )
    graph = sparse.csr_matrix((spans, tuple(shape.nodes.T.astype(np.int32))), (known, known))
    # Only slow signals get far from the soma, so the pieces may grow with the distance.
    distance = dijkstra(graph, directed=False, indices=SOMA)[shape.nodes].min(axis=1)
    counts = np.ceil(np.minimum(_PIECES * spans / (1 + distance), 1e4)).astype(np.intp)

    cone = np.repeat(np.arange(counts.size), counts)
    rank = np.arange(cone.size) - (np.cumsum(counts) - counts)[cone]
    last = rank == counts[cone] - 1
    far = np.where(last, shape.nodes[cone, 1], known + np.cumsum(~last) - 1)
    near = np.where(rank == 0, shape.nodes[cone, 0], np.roll(far, 1))
    along = (rank[:, None] + np.arange(2)) / counts[cone, None]
    radii = shape.radii[cone, :1] * (1 - along) + shape.radii[cone, 1:] * along
    lengths = (shape.lengths / counts)[cone]

    g = math.pi * radii.prod(axis=1) / (resistivity * lengths)
    at = np.r_[near, far, near, far], np.r_[near, far, far, near]
    half = cone_area(radii, lengths) * capacitance[cone] / 2
    charge = np.bincount(np.r_[near, far], np.r_[half, half]).astype(float)
    return sparse.csc_matrix((np.r_[g, g, -g, -g], at)), charge
