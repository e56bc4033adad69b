"""The electrodes and cells that a virtual rig can be asked for by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

from .cell import Cell
from .parts import Electrode

# A tree takes a moment to reduce, so each cell is made when it is first asked for.
PRESETS: dict[str, tuple[Electrode, Callable[[], Cell]]] = {
    "sharp": (Electrode(), Cell),
    "patch": (
        Electrode(resistance=15e6, capacitance=4e-12),
        partial(Cell, resistance=200e6, capacitance=100e-12),
    ),
    "model_cell": (
        Electrode(resistance=10e6, capacitance=4e-12),
        partial(Cell, resistance=500e6, capacitance=33e-12, rest=0.0),
    ),
    "bath": (Electrode(), partial(Cell, resistance=0.0, capacitance=0.0, rest=0.0)),
    "pyramidal": (
        Electrode(resistance=12e6, capacitance=3e-12),
        partial(Cell.from_morphology, "pyramidal", tau=0.02, spine_factor=2.0),
    ),
    "interneuron": (
        Electrode(resistance=18e6, capacitance=3e-12),
        partial(Cell.from_morphology, "interneuron", tau=0.01),
    ),
}


@cache
def preset_parts(name: str) -> tuple[Electrode, Cell]:
    """Return the electrode and the cell of a preset."""
    electrode, make_cell = PRESETS[name]
    return electrode, make_cell()
