"""What touches a cell. `VirtualRig` simulates an amplifier, an electrode and a cell."""

from ._realtime.boards import (
    Headstage,
    Input,
    LoopError,
    Monitor,
    NIBoard,
    Output,
    UnsafeOutputError,
    VirtualBoard,
)
from ._realtime.loop import Loop
from ._simulator.cell import Background, Cell, Dendrite, SomaticH
from ._simulator.closed_loop import closed_loop
from ._simulator.discontinuous import DiscontinuousClamp
from ._simulator.parts import Amplifier, Course, Electrode
from ._simulator.rig import VirtualRig
from ._simulator.sweep import SimulatedSweep

__all__ = [
    "Amplifier",
    "Background",
    "Cell",
    "Course",
    "Dendrite",
    "DiscontinuousClamp",
    "Electrode",
    "Headstage",
    "Input",
    "Loop",
    "LoopError",
    "Monitor",
    "NIBoard",
    "Output",
    "SimulatedSweep",
    "SomaticH",
    "UnsafeOutputError",
    "VirtualBoard",
    "VirtualRig",
    "closed_loop",
]
