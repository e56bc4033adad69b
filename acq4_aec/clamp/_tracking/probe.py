"""Chooses the probe that says most about the electrode while the membrane barely moves.

It is a random sign in each tick, through ``(1 - 1/z) / (1 - pole/z)²``. So it has no power where
the membrane answers most, and little beyond the band that the pipette's capacitance lets through.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ...electrode._calibration.moved import Pipette

_MEMBRANE = 7e-5  # V RMS; with a third more when the resistance has fallen, still under 0.1 mV
# A RMS, and as a share of the current limit. A stalled loop leaves the last value on, and 80 pA
# moves 330 pF by a quarter of a millivolt in each millisecond.
_MOST, _SHARE = 8e-11, 0.05
_SWING = 5e-3  # V RMS across the electrode, so that the probe takes little of the input's range
_POLES = 1 - np.geomspace(0.02, 1.0, 16)
_POINTS = 2048
# The high-pass filter's corner over the probe's, and the most that a stage takes away in a tick.
# With a quarter of this, a cell that fired at 110 Hz moved the estimate by 4%.
_CORNER, _HIGHEST_CORNER = 1.5, 0.6


class Probe(NamedTuple):
    """The size of the random sign and the largest current (A), and the two filters' constants.

    `effect` is the mean square (V²) by which the reading answers, for a logarithm of Re off by one.
    """

    size: float
    peak: float
    pole: float
    cutoff: float
    effect: float


@lru_cache(maxsize=16)
def choose_probe(pipette: Pipette, room: float) -> Probe:
    """Return the best probe for a current that may go `room` (A) beyond its holding value."""
    dt, circuit = pipette.calibration.dt, pipette.circuit()
    back = np.exp(-2j * np.pi * np.fft.rfftfreq(_POINTS)[1:])
    times = np.arange(min(pipette.span(), _POINTS), dtype=np.float64) * dt
    own, whole = pipette.steps(times)
    by_r = (pipette.steps(times, 1.01)[1] - whole) / 0.01
    effect, across = (
        np.abs(np.fft.rfft(np.diff(steps, prepend=0.0), _POINTS)[1:]) ** 2 for steps in (by_r, own)
    )
    decays = np.exp(-dt / circuit.taus)  # The soma itself, which no amplifier's filter smooths.
    modes = circuit.membrane * (1 - decays) / (1 - decays * back[:, None])
    membrane = np.abs(modes.sum(axis=1)) ** 2

    found = []
    for pole in _POLES:
        power = np.abs((1 - back) / (1 - pole * back) ** 2) ** 2
        limits = (membrane, _MEMBRANE), (across, _SWING), (1.0, min(_MOST, _SHARE * room))
        size = min(most / math.sqrt(np.mean(power * gain) + 1e-30) for gain, most in limits)
        cutoff = min(_CORNER * (1 - pole), _HIGHEST_CORNER)
        found.append((size**2 * np.mean(power * effect), size, pole, cutoff))
    best, size, pole, cutoff = max(found)
    response = lfilter([1, -1], np.poly([pole, pole]), np.eye(1, _POINTS)[0])
    return Probe(size, size * float(np.abs(response).sum()), float(pole), float(cutoff), best)
