"""Reads a reconstructed neuron from an SWC file.

Each line is a point: its number, type, x, y, z and radius in microns, and its parent's number.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..._checks import Array
from ..._errors import FileError
from .morphology import MICRON, Morphology, cone_area

_SOMA_TYPE, _AXON_TYPE = 1, 2
_SAME_PLACE = 1e-3  # µm; files give two to four decimals

Indices = NDArray[np.intp]


def read_swc(path: Path) -> Morphology:
    """Return the neuron in an SWC file, or raise `FileError` naming the line at fault.

    All of the soma's points make one node. A neurite begins at its own first point, since the
    way there from the soma's centre lies inside the soma.
    """
    points, lines = _points(path)
    kind, place, radius = points[:, 1], points[:, 2:5], points[:, 5]
    soma = kind == _SOMA_TYPE
    if not soma.any():
        raise FileError(f"{path} has no soma. Give its soma's points the type {_SOMA_TYPE}.")
    if (thin := np.flatnonzero((radius < 0) | ((radius == 0) & ~soma))).size:
        raise FileError(
            f"{path}, line {lines[thin[0]]}: the radius is {radius[thin[0]]:g}. "
            "Give each point a radius above zero, in microns."
        )
    ends = _links(path, points, lines, soma)
    lengths = np.linalg.norm(place[ends[:, 0]] - place[ends[:, 1]], axis=1)
    inside = soma[ends].all(axis=1)
    area = _soma_area(place[soma], radius[soma], radius[ends[inside]], lengths[inside])
    if area == 0:
        raise FileError(f"The soma in {path} has no size. Give it a radius, in microns.")

    joined = soma[ends].any(axis=1) | (lengths < _SAME_PLACE)
    node = _groups(ends[joined], soma)
    cones = ends[~joined]
    spiny = kind[cones[:, 1]] != _AXON_TYPE
    return Morphology(area, node[cones], radius[cones], lengths[~joined], spiny).scaled(MICRON)


def _points(path: Path) -> tuple[Array, list[int]]:
    """Return a row for each point, and the line that it stands on."""
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise FileError(
            f"{path} cannot be read: {error.strerror}. Give the path of an SWC file, or "
            "'pyramidal' or 'interneuron'."
        ) from error
    points, lines = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if not (words := line.partition("#")[0].replace(",", " ").split()):
            continue
        try:
            point = [float(word) for word in words[:7]]
        except ValueError:
            point = []
        if len(point) < 7 or not all(map(math.isfinite, point)):
            raise FileError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not a point. An SWC line has "
                "seven numbers: the point's own, its type, x, y, z, its radius, and its parent's."
            )
        points.append(point)
        lines.append(number)
    if not points:
        raise FileError(f"{path} holds no points. Give an SWC file of a neuron.")
    return np.array(points), lines


def _links(path: Path, points: Array, lines: list[int], soma: NDArray[np.bool_]) -> Indices:
    """Return the rows of each parent and its child, or raise unless they make one tree."""
    rows: dict[float, int] = {}
    for row, name in enumerate(points[:, 0]):
        if rows.setdefault(name, row) != row:
            raise FileError(
                f"{path}, line {lines[row]}: point {name:.0f} is already on line "
                f"{lines[rows[name]]}. Give each point a number of its own."
            )
    links = []
    for row, parent in enumerate(points[:, 6]):
        if parent in rows:
            links.append((rows[parent], row))
        elif parent > 0:  # most files mark a root with -1, and some with 0
            raise FileError(
                f"{path}, line {lines[row]}: the parent, {parent:.0f}, is not in the file. "
                "Check that the file is whole."
            )
    ends = np.array(links, np.intp).reshape(-1, 2)
    if (apart := np.flatnonzero(_groups(ends, soma))).size:
        raise FileError(
            f"{path}, line {lines[apart[0]]}: this point has no path to the soma ({apart.size} "
            "have none). Join or delete the loose pieces."
        )
    # A tree has one link for each point outside the soma, and a further link closes a loop.
    if np.count_nonzero(~soma[ends].all(axis=1)) > np.count_nonzero(~soma):
        raise FileError(
            f"A neurite in {path} leads back to the soma. Check the parents, and that only the "
            f"soma has the type {_SOMA_TYPE}."
        )
    return ends


def _groups(ends: Indices, soma: NDArray[np.bool_]) -> Indices:
    """Number the sets of points that `ends` join, with the whole soma in set zero."""
    own = np.flatnonzero(soma)
    first, second = np.r_[ends, np.c_[own, np.full(own.size, own[0])]].T
    graph = coo_matrix((np.ones(first.size), (first, second)), (soma.size, soma.size))
    count, group = connected_components(graph, directed=False)
    return (group.astype(np.intp) - group[own[0]]) % count


def _soma_area(places: Array, radii: Array, cone_radii: Array, cone_lengths: Array) -> float:
    """Return the area of a soma given as a sphere, a stack of cones, or an outline.

    The usual three-point soma is two cylinders, which have the area of its sphere.
    """
    if cone_lengths.sum() < _SAME_PLACE:
        return 4 * math.pi * float(radii.max()) ** 2
    # An outline is drawn with a thin pen and comes back towards its start; a stack does neither.
    reach = np.linalg.norm(places - places.mean(axis=0), axis=1).mean()
    across = np.linalg.norm(np.ptp(places, axis=0))
    if reach > 2 * radii.mean() and cone_lengths.sum() > 1.4 * across:
        return 4 * math.pi * float(reach) ** 2
    return float(cone_area(cone_radii, cone_lengths).sum())
