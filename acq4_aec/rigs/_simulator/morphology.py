"""The shape of a neuron as a soma and truncated cones, and two shapes that need no file."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array

MICRON = 1e-6
SOMA = 0  # its node


class Morphology(NamedTuple):
    """An isopotential soma, and cones that each join two numbered nodes. Sizes are in metres."""

    soma_area: float
    nodes: NDArray[np.intp]  # a row for each cone, and a column for each of its ends
    radii: Array  # likewise
    lengths: Array
    spiny: NDArray[np.bool_]

    def scaled(self, factor: float) -> Morphology:
        """Return the same shape with every length and radius multiplied by `factor`."""
        return self._replace(
            soma_area=self.soma_area * factor**2,
            radii=self.radii * factor,
            lengths=self.lengths * factor,
        )


def cone_area(radii: Array, lengths: Array) -> Array:
    """Return the side area of each truncated cone, given a row of two radii for each."""
    return math.pi * radii.sum(axis=1) * np.hypot(lengths, radii[:, 0] - radii[:, 1])


class _Sketch:
    """Collects the dendrites of a constructed cell, in microns."""

    def __init__(self) -> None:
        self._cones: list[tuple[float, ...]] = []

    def cone(self, parent: int, length: float, first: float, last: float) -> int:
        """Add a stretch that tapers from diameter `first` to `last`, and return its far node."""
        self._cones.append((parent, len(self._cones) + 1, first / 2, last / 2, length))
        return len(self._cones)

    def arbor(self, parent: int, length: float, diameter: float, levels: int) -> None:
        """Add a stretch that forks into unequal daughters, which follow Rall's 3/2 rule."""
        end = self.cone(parent, length, diameter, 0.9 * diameter)
        for share, stretch in ((0.6, 1.5), (0.4, 2.1)) if levels > 1 else ():
            self.arbor(end, length * stretch, 0.9 * diameter * share ** (2 / 3), levels - 1)

    def around(self, soma_diameter: float) -> Morphology:
        """Return these dendrites on a spherical soma."""
        cones = np.array(self._cones)
        nodes, spiny = cones[:, :2].astype(np.intp), np.ones(len(cones), bool)
        shape = Morphology(math.pi * soma_diameter**2, nodes, cones[:, 2:4], cones[:, 4], spiny)
        return shape.scaled(MICRON)


# The sizes of both cells were chosen for impedances at 0, 100 and 1000 Hz that lie among those
# of reconstructed cells of their kind.
def _pyramidal() -> Morphology:
    sketch = _Sketch()
    for k in range(5):
        sketch.arbor(SOMA, 24 + 5 * k, 2.2 - 0.15 * k, 3)
    trunk = SOMA
    for k in range(8):
        trunk = sketch.cone(trunk, 55, 3.4 - 0.2 * k, 3.2 - 0.2 * k)
        sketch.arbor(trunk, 45, 1.0, 2)
    sketch.arbor(trunk, 50, 1.8, 3)
    return sketch.around(18)


def _interneuron() -> Morphology:
    sketch = _Sketch()
    for k in range(5):
        sketch.arbor(SOMA, 16 + 4 * k, 1.3 - 0.1 * k, 3)
    return sketch.around(13)


CONSTRUCTED: dict[str, Callable[[], Morphology]] = {
    "pyramidal": _pyramidal,
    "interneuron": _interneuron,
}
