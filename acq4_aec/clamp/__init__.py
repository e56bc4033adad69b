"""Dynamic clamp: mechanisms, the compiled step, its limits and its stability.

`KINDS` maps the name of each kind of mechanism to its class, whose ``PARAMETERS`` describe it.
Its ``GROUP`` is a heading for menus, and ``SOURCE`` marks the kinds that a parameter with
``source`` set takes.
"""

from .._equations.parser import EquationError
from ._controller import Controller
from ._mechanisms.base import KINDS, Mechanism, Parameter
from ._mechanisms.ion_channels import (
    ACurrent,
    DelayedRectifier,
    HCurrent,
    InwardRectifier,
    LowThresholdK,
    MarkovNa,
    MCurrent,
    PersistentNa,
    RateChannel,
    SteadyStateChannel,
    TransientNa,
)
from ._mechanisms.presynaptic import ModelNeuron, SpikeGenerator
from ._mechanisms.stimuli import AMPATrain, Conductance, ConductanceNoise, Current, SquareWave
from ._mechanisms.synapses import (
    AMPA,
    GABAA,
    GABAB,
    NMDA,
    STDP,
    DoubleExponential,
    GapJunction,
    GradedSynapse,
)
from ._mechanisms.time_courses import CellPotential, Schedule, Waveform
from ._mechanisms.voltage_clamp import VoltageClamp
from ._preview import Preview, preview
from ._run import ClampRun
from ._stability.gain_margin import Margin, StabilityError

__all__ = [
    "AMPA",
    "GABAA",
    "GABAB",
    "KINDS",
    "NMDA",
    "STDP",
    "ACurrent",
    "AMPATrain",
    "CellPotential",
    "ClampRun",
    "Conductance",
    "ConductanceNoise",
    "Controller",
    "Current",
    "DelayedRectifier",
    "DoubleExponential",
    "EquationError",
    "GapJunction",
    "GradedSynapse",
    "HCurrent",
    "InwardRectifier",
    "LowThresholdK",
    "MCurrent",
    "Margin",
    "MarkovNa",
    "Mechanism",
    "ModelNeuron",
    "Parameter",
    "PersistentNa",
    "Preview",
    "RateChannel",
    "Schedule",
    "SpikeGenerator",
    "SquareWave",
    "StabilityError",
    "SteadyStateChannel",
    "TransientNa",
    "VoltageClamp",
    "Waveform",
    "preview",
]
