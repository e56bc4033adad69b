"""Foreseeing that a current meant for a large cell would harm a small one."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import lfilter

from ..._checks import Array
from ..._units import quantity
from .result import Calibration

# In V; a judgement. Steps for an h current reach -120 mV, and from about -150 mV seals are lost.
# There is no such limit above rest, where a living cell fires and is no longer passive.
LOWEST = -0.13


def lowest_potential(calibration: Calibration, current: Array, dt: float) -> float:
    """Return the lowest potential (V) to which `current` (A) would take the calibrated cell.

    The cell is taken for one passive compartment that starts at rest. In the bath it is NaN.
    """
    if not (calibration.membrane_resistance > 0 and calibration.membrane_tau > 0):
        return math.nan
    decay = math.exp(-dt / calibration.membrane_tau)
    charged = lfilter([1 - decay], [1, -decay], current)
    return calibration.resting_potential + calibration.membrane_resistance * float(np.min(charged))


def overdrive_warning(calibration: Calibration) -> str:
    """Return what to say of a current that would take this cell below `LOWEST`."""
    return (
        f"This may drive a cell of {quantity(calibration.membrane_resistance, 'MΩ')} below "
        f"{quantity(LOWEST, 'mV')}. Scale the current down."
    )
