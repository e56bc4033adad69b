"""A linear circuit as a sum of modes, ``Σ R[k] / (1 + s τ[k])``, behind a filter and a delay."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import besselap, buttap

from .._checks import Array

MAX_ELECTRODE_TAU = 3e-3  # s; twice that of the slowest pipette in Brette et al. (2009)
# Group delay times corner frequency of a Bessel filter, by its number of poles.
BESSEL_DELAYS = {2: 0.2167, 4: 0.336, 8: 0.506}
# A filter's order is its number of poles, and negative for a Butterworth, as a MultiClamp offers.
BUTTERWORTH = -4
FILTER_DELAYS = {**BESSEL_DELAYS, BUTTERWORTH: 0.416}
_MODES = ("resistances", "taus", "membrane")


@cache
def _filter(order: int) -> tuple[NDArray[np.complex128], NDArray[np.complex128], Array]:
    """Poles (one of each pair) and step residues of the unit-delay filter, and its polynomial."""
    poles = (besselap(order) if order > 0 else buttap(-order))[1].astype(complex)
    poles *= -(1 / poles).sum().real
    others = poles[:, None] - poles + np.eye(poles.size)
    residues = np.prod(-poles) / others.prod(axis=1) / poles
    upper = poles.imag > -1e-9
    polynomial = np.poly(poles).real
    doubled = residues * np.where(poles.imag > 1e-9, 2, 1)
    return poles[upper], doubled[upper], polynomial / polynomial[-1]


@cache
def filter_polynomial(order: int) -> Array:
    """Denominator of the unit-delay filter in rising powers of s, padded to the highest order."""
    rising = _filter(order)[2][::-1] if order else np.ones(1)
    return np.pad(rising, (0, max(BESSEL_DELAYS) + 1 - rising.size))


@dataclass(frozen=True)
class Circuit:
    """Modes in order of time constant, and the amplifier that they are seen through.

    Modes that ring come in complex pairs. What an amplifier passes at once, such as its bridge,
    is a mode too fast to see. `filter_delay` is the filter's group delay, and `membrane`
    each mode's amplitude at the soma (Ω).
    """

    resistances: NDArray[Any]
    taus: NDArray[Any]
    filter_delay: float
    filter_order: int
    delay: float
    membrane: NDArray[Any] | float = 0.0

    @property
    def electrode(self) -> NDArray[Any]:
        """Each mode's amplitude across the electrode (Ω)."""
        return self.resistances - self.membrane

    def step(self, times: Array, resistances: NDArray[Any] | None = None) -> Array:
        """Recorded response (Ω) to a unit step of current at time zero."""
        unit_poles, residues, polynomial = _filter(self.filter_order)
        elapsed = np.maximum(times - self.delay, 0.0)[:, None]
        poles = unit_poles / self.filter_delay
        gain = 1 / np.polyval(polynomial, -self.filter_delay / self.taus)
        amplitudes = self.resistances if resistances is None else resistances
        settling = residues[:, None] / (1 + poles[:, None] * self.taus) @ amplitudes
        rising = (1 - gain * np.exp(-elapsed / self.taus)) @ amplitudes
        return (rising + np.exp(elapsed * poles) @ settling).real

    def taps(
        self, first_lag: int, count: int, dt: float, resistances: NDArray[Any] | None = None
    ) -> Array:
        """Recorded response (Ω) to one held sample of unit current."""
        times = np.arange(first_lag - 1, first_lag + count, dtype=np.float64) * dt
        return np.diff(self.step(times, resistances), axis=0)

    def as_dict(self) -> dict[str, Any]:
        """The circuit as built-in values, for storage."""
        modes = np.array(np.broadcast_arrays(self.resistances, self.taus, self.membrane))
        return {
            **dict(zip(_MODES, modes.real.tolist(), strict=True)),
            "imaginary": modes.imag.tolist() if modes.imag.any() else None,
            "filter_delay": float(self.filter_delay),
            "filter_order": int(self.filter_order),
            "delay": float(self.delay),
        }

    @classmethod
    def from_dict(cls, stored: Any) -> Circuit:
        """The inverse of `as_dict`."""
        modes = np.array([stored[name] for name in _MODES], dtype=float)
        if stored["imaginary"]:
            modes = modes + 1j * np.array(stored["imaginary"])
        amplifier = {name: stored[name] for name in ("filter_delay", "filter_order", "delay")}
        return cls(modes[0], modes[1], **amplifier, membrane=modes[2])


def ladder_modes(
    capacitances: Array, conductances: Array, leaks: Array | float = 0.0
) -> tuple[Array, Array]:
    """Time constants of a ladder in rising order, and each mode's voltage at each node."""
    links = conductances[:-1]
    matrix = (
        np.diag(conductances + leaks + np.append(0.0, links))
        - np.diag(links, 1)
        - np.diag(links, -1)
    )
    scale = 1 / np.sqrt(capacitances)
    rates, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return 1 / rates[::-1], (vectors * scale[:, None])[:, ::-1]
