"""A virtual rig in voltage clamp, as far as a test pulse needs it: passive, and unfiltered."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigh
from scipy.signal import lfilter

from ..._checks import Array
from .cell import Cell, compartments


def clamp_current(cell: Cell, access: float, command: Array, dt: float, holding: float) -> Array:
    """Return the current (A) that holds the pipette at `command` (V), after long at `holding`.

    `access` is the electrode's resistance (Ω), and `dt` the sampling interval (s).
    """
    soma = np.full(command.size, cell.rest)
    if cell.resistance:
        capacitance, leak, coupling = compartments(cell)
        flow = np.diag(np.r_[1 / access + 1 / cell.resistance + coupling.sum(), leak + coupling])
        flow[0, 1:] = flow[1:, 0] = -coupling
        # Solved for time constants, since the slow modes must keep their digits.
        taus, shapes = eigh(np.diag(np.r_[cell.capacitance, capacitance]), flow)
        for tau, share in zip(taus, shapes[0] ** 2 / access, strict=True):
            decay = math.exp(-dt / tau) if tau > 0 else 0.0
            charging = lfilter([0.0, 1 - decay], [1.0, -decay], command - holding) + holding
            soma += share * (charging - cell.rest)
    # Sample n is read before command n acts.
    return (np.concatenate([[holding], command[:-1]]) - soma) / access
