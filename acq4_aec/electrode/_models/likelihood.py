"""The measured kernel as the models see it, and how far a true model may be from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import linalg

from ..._checks import Array
from .._full_kernel import Measurement
from .network import DELAY, DELAY_UNIT, Batch

EARLY = 5e-4  # how long an amplifier's own transient can last (s), from the model cell's

# No model of an amplifier is exact. These are the sizes that its unexplained transient may have,
# as a share of the largest tap, and the prior odds of each.
TRANSIENTS = np.array([0.0, 0.002, 0.006, 0.02, 0.06, 0.2, 0.6])
_TRANSIENT_ODDS = np.array([0.5, 0.14, 0.13, 0.1, 0.07, 0.04, 0.02])

# How fast a living membrane departs from a passive one, as a share of each tap per second of lag.
# With these the quiet and the firing sweeps of Pozzorini et al. (2015) are explained.
_RESTING, _FIRING = 0.5, 5.0

# The inverse Laplace transform runs along a hyperbola (Weideman and Trefethen 2007). Its arms lean
# this far (rad) from the imaginary axis, so it encloses every pole with more damping than that.
_LEAN = 0.13
_SPACING = 0.1  # leaves an error of exp(-2π lean / spacing) in what changes by then


class Likelihood:
    """The kernel in bins that widen with lag, rotated so that their errors are independent."""

    def __init__(self, measured: Measurement) -> None:
        self.dt = dt = measured.dt
        onset, size = measured.onset, measured.taps.size
        edges = [max(onset - 2, 0)]
        if onset + measured.first_lag < 0:
            # A filtered current monitor leaves ripples well ahead of the response itself.
            onset = int(np.argmax(measured.taps >= 0.4 * np.abs(measured.taps).max())) or onset
        while edges[-1] < size - 2:
            edges.append(min(edges[-1] + max(round(0.18 * (edges[-1] - onset)), 1), size - 2))
        edges += [2 * size, 4 * size]
        values, covariance = measured.sums(edges)
        self.times = (np.array(edges) + measured.first_lag - 1.0) * dt
        self.steps = np.append(0.0, values.cumsum())  # the step response at `times`
        self.onset = (onset + measured.first_lag - 1) * dt  # the last tick before the response
        ages = self.times[1:] - self.onset

        # A living membrane is not quite linear or passive, and less so the later one looks.
        liveliness = _FIRING if measured.spikes.size else _RESTING
        leeway = np.abs(values) * (3e-4 + liveliness * np.abs(ages)) + 2e-5 * np.abs(values).max()
        leeway[-2:] += 0.05 * abs(values[-2])
        # A transient moves the step response for a while, and leaves its final level alone.
        span = max(EARLY, 4 * dt)
        reach = np.abs(values[ages <= span]).max(initial=0.0) * np.exp(-2 * np.abs(ages) / span)
        moved = np.diff(np.diag(reach), axis=0, prepend=0.0)
        unit = 1 / np.abs(values).max()
        shares, rotation = linalg.eigh(
            moved @ moved.T * unit**2, (covariance + np.diag(leeway**2)) * unit**2
        )
        self._rotation = rotation.T * unit
        self._target = self._rotation @ values
        self.weights = 1 / (1 + TRANSIENTS[:, None] ** 2 * shares.clip(0))
        self.costs = -np.log(_TRANSIENT_ODDS) - np.log(self.weights).sum(axis=1) / 2

        scale = 1 / (self.times[-1] - self.onset)
        turn = 1j * np.arange(0.5 * _SPACING, math.log(200 / (dt * scale)), _SPACING) - _LEAN
        self._s = scale * (1 + np.sin(turn))
        self._quadrature = _SPACING / np.pi * scale * np.cos(turn) / self._s
        self._matrices: dict[int, Array] = {}

    def _matrix(self, first: int) -> Array:
        """From a transfer function to the rotated bins, if the response begins at edge `first`."""
        if first not in self._matrices:
            elapsed = self.times[first:, None] - self.times[first]
            steps = np.zeros((self.times.size, self._s.size), dtype=complex)
            steps[first:] = self._quadrature * _exp(elapsed * self._s)
            self._matrices[first] = (self._rotation @ np.diff(steps, axis=0)).conj().view(float).T
        return self._matrices[first]

    def residuals(
        self, batch: Batch, values: Array, rows: Any = slice(None), slopes: bool = False
    ) -> Array:
        """Return model less data, as `Batch.transfer` arranges it, with bins for frequencies."""
        delays = values[:, DELAY] * DELAY_UNIT
        firsts = np.searchsorted(self.times[:-3], delays + 1e-4 * self.dt)
        advance = _exp((self.times[firsts] - delays).clip(0)[:, None] * self._s)
        flat = batch.transfer(values, self._s, advance, rows, slopes).view(float)
        found = np.empty((*flat.shape[:2], self._target.size))
        for first in set(firsts.tolist()):
            these = firsts == first
            chosen = flat if these.all() else flat[these]
            product = chosen.reshape(-1, flat.shape[2]) @ self._matrix(first)
            found[these] = product.reshape(-1, *found.shape[1:])
        found[:, 0] -= self._target
        return found

    def misfits(self, residuals: Array) -> tuple[Array, Array]:
        """Return minus the log likelihood for each size of transient, and the excess of χ².

        Where χ² exceeds the number of bins, every error is taken to be that much larger.
        """
        chi2 = residuals**2 @ self.weights.T
        excess = np.maximum(chi2 / self._target.size, 1.0)
        return self.scored(chi2, excess), excess

    def scored(self, chi2: Array, excess: Array) -> Array:
        """Minus the log likelihood, from χ² and its `excess` at each size of transient."""
        return self.costs + (chi2 / excess + self._target.size * np.log(excess)) / 2


def _exp(exponent: Any) -> Any:
    """The exponential, without the subnormal numbers that slow a processor down."""
    return np.exp(exponent, out=np.zeros_like(exponent), where=exponent.real > -40)
