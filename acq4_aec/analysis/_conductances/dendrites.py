"""The potential that one compartment would have had under the input of a soma with dendrites."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from .._passive_cell import PassiveCell
from .model import Trace


def without_dendrites(trace: Trace, cell: PassiveCell, total: float, looped: bool) -> Trace:
    """Filter the potential by the cell's admittance over that of one compartment.

    Both have the cell's leak and capacitance, and `total` conductance (nS) with the synapses. If
    those were `looped` through a dynamic clamp they acted late, which passes for less capacitance
    and would put σe 6% high.
    """
    if not (cell.dendrites or looped):
        return trace
    dt, first = trace.dt * 1e-3, trace.voltage[0]
    # The trace returns gently to where it began, and rests there, so its ends do not meet.
    memory = round(5 * max([cell.tau, *(tau for _, tau in cell.dendrites)]) / dt)
    padded = np.pad(trace.voltage - first, (0, memory), mode="linear_ramp")
    size = fft.next_fast_len(padded.size + memory, real=True)
    s, added = 2j * np.pi * fft.rfftfreq(size, dt), total * 1e-9 - cell.leak
    # One tick of latency, half a tick of hold, and the electrode. The amplifier adds little.
    late = np.exp(-1.5 * s * dt) / (1 + s * trace.electrode_tau * 1e-3) if looped else 1.0
    ratio = (cell._admittance(s) + added * late) / (cell.leak + s * cell.capacitance + added)
    filtered = fft.irfft(fft.rfft(padded, size) * ratio, size)
    return replace(trace, voltage=first + filtered[: trace.voltage.size])
