"""Undoing the electrode's low-pass filtering of the cell's own fast events.

The potential that the current does not explain reaches the amplifier through
``1 / (1 + a₁ s + a₂ s² + ...)``, so a₁ times its slope and a₂ times its curvature, and so on,
restore it. A lumped pipette has only a₁, which is its time constant.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial
from scipy.signal import savgol_filter

from .._checks import Array
from ._artefacts import robust_sd
from ._models import network as at
from ._models.network import Network

_REACH = 1e-4  # s on each side over which a slope is taken: a fraction of a spike's rise
_DEGREE = 4  # of the polynomial through those samples: the most that five of them can give
_STANDS_OUT = 6.0  # SDs of the noise at which half is restored; at 4, noise left blips of 3 mV
_STEEPNESS = 2  # of the change from restoring nothing to restoring all


def pipette_lags(network: Network) -> tuple[float, ...]:
    """Return a₁ (s) to a₄ (s⁴) of a fitted pipette, with what neutralisation gives back late."""
    sizes, s = network.sizes, Polynomial([0.0, 1.0])
    potential, current = s**0, sizes[at.NEUTRALISED] * sizes[at.FEEDBACK] * s**2
    for r, c in zip(sizes[at.RESISTANCES], sizes[at.CAPACITANCES], strict=True):
        current = current + c * s * potential
        potential = potential + r * current
    return tuple(potential.trim().coef[1 : _DEGREE + 1].tolist())


def filtered_away(own: Array, dt: float, *lags: float) -> Array:
    """Return what the electrode took from `own`, the voltage that the current does not explain.

    `lags` are a₁ and any that follow. Where the trace moves no faster than its noise, nothing is
    returned, so that it gets no noisier between spikes.
    """
    width = max(round(_REACH / dt), 2) * 2 + 1
    taken, activity = np.zeros((2, own.size))
    if own.size < width:
        return taken
    for order, lag in enumerate(lags, 1):
        derivative = savgol_filter(own, width, _DEGREE, deriv=order, delta=dt, mode="mirror")
        taken += lag * derivative
        activity += (derivative / (_STANDS_OUT * robust_sd(derivative) + 1e-9)) ** 4
    return taken * (1 - 1 / (1 + activity**_STEEPNESS))
