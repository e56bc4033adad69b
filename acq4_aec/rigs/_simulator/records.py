"""The numpy records that hold a virtual rig for compiled code. All values are SI."""

import numpy as np

from .cell import MAX_MODES
from .parts import MAX_FILTER_ORDER, MAX_KNOTS, MAX_SEGMENTS

BRANCHES = MAX_MODES + 1  # compartments that join the soma: a tree's modes, then a dendrite
NODES = MAX_SEGMENTS + 1 + BRANCHES  # the electrode's from the amplifier on, the soma, and those
SECTIONS = MAX_FILTER_ORDER // 2
READING, TRUTH = 0, 1  # the two signals that pass through the filter
RAIL = 10.0  # V, where the neutralisation amplifier saturates
SHORTEST_STEP = 1e-6  # s; sets the length of the delay line

# Rows of a rig's array of states. The delay line, a ring, takes the rest.
LIVE, REPLAY, RING = 0, 1, 2


def _record(fields: list[tuple]) -> np.dtype:
    # As np.record, fields are attributes in Python as they are in compiled code.
    return np.dtype((np.record, np.dtype(fields, align=True)))


def _floats(names: str) -> list[tuple]:
    return [(name, "f8") for name in names.split()]


# All that changes as the circuit runs. A copy of it can be run on from where it was taken.
STATE = _record(
    [
        ("node", "f8", (NODES,)),
        ("level", "f8", (2, SECTIONS)),  # each filter section's output, and its derivative
        ("slope", "f8", (2, SECTIONS)),
        ("gate", "f8", (4,)),  # m, h, n, p
        ("synapse", "f8", (2,)),  # excitation and inhibition, before the cut at zero
        ("stream", "u8"),  # random numbers that act on the circuit
        *_floats("time feedback current sustained drifted gate_lag"),
        *_floats("feedback_slope smoothed h_gate"),  # `smoothed` is the filtered command
        *_floats("added_resistance added_capacitance"),  # by the electrode's course
        *_floats("command step"),  # in the delay line: the step that followed this state
    ]
)

# The settings, then what belongs to the reading side and is never replayed, then scratch space.
CIRCUIT = _record(
    [
        *[(name, "i8") for name in ("segments", "sections", "spiking", "noisy")],
        *[(name, "i8") for name in ("branches", "modes", "knots", "has_h", "shaped", "resonant")],
        *_floats("resistance capacitance drift nonlinearity nonlinearity_tau"),
        *_floats("cm leak leak_reversal rest threshold"),
        *_floats("excitable k_gain m_gain k_closing"),
        *[(name, "f8", (BRANCHES,)) for name in ("cd", "dendrite_leak", "coupling")],
        *_floats("h_conductance h_half_activation h_slope h_tau h_reversal"),
        *[(f"synapse_{name}", "f8", (2,)) for name in ("mean", "sd", "tau", "reversal")],
        *_floats("bridge neutralisation feedback_tau delay noise noise_density"),
        *_floats("lead command_tau input_capacitance feedback_inertia"),
        *_floats("hum hum_frequency offset polarity slew_rate soft_limit"),
        *_floats("input_range input_quantum output_range output_quantum"),
        ("damping", "f8", (SECTIONS,)),  # a section is b / (s² + a s + b), or a / (s + a)
        ("stiffness", "f8", (SECTIONS,)),  # where its b, this value, is zero
        *_floats("longest_substep fastest_rate"),
        ("stream", "u8"),
        ("oldest", "i8"),  # the delay line: its first row, its length, and the time that it spans
        ("stored", "i8"),
        ("span", "f8"),
        ("inflow", "f8", (NODES,)),
        ("share", "c16", (NODES,)),
        ("push", "c16", (NODES,)),
        ("level", "f8", (2, SECTIONS)),
        ("slope", "f8", (2, SECTIONS)),
        # The electrode's course comes last, since it is long and seldom used.
        ("course_start", "f8"),
        ("course", "f8", (MAX_KNOTS, 3)),  # time, and what it adds to resistance and capacitance
    ]
)
