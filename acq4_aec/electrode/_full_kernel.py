"""Measuring the full kernel of electrode and membrane from a recording.

Both signals go through the filter that whitens the noise, so the fit is generalised least
squares. Spikes and clipped samples are left out, and mains hum is fitted alongside. So is the
membrane's response beyond the last tap, as a few fixed exponentials: left out, it would bias
the taps whenever the stimulus is coloured.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter, oaconvolve

from .._checks import Array, positive
from .._errors import InputError
from ..recording import Recording
from . import _artefacts as artefacts
from ._least_squares import Correlator, Mask, NormalEquations, Solution, regress

KERNEL_LENGTH = 20e-3  # s; Brette et al. 2008 use 15 to 20 ms
MAX_TAPS = 6000  # the normal matrix then takes 0.3 GB
_MAX_DELAY = 50e-3  # s searched between the channels; a judgement, far beyond any amplifier's lag
_DIFFERENCE = np.array([1.0, -1.0])


def tap_count(kernel_length: float, dt: float) -> int:
    """Return the number of taps in `kernel_length` seconds, if that is a workable number."""
    taps = round(positive("kernel_length", kernel_length) / dt)
    if not 8 <= taps <= MAX_TAPS:
        raise InputError(
            f"A kernel_length of {kernel_length:g} s is {taps} taps at {1e-3 / dt:g} kHz. "
            f"Give it in seconds, between {8 * dt:g} and {MAX_TAPS * dt:g}."
        )
    return taps


def tail_decays(taps: int) -> Array:
    """Per-sample decay of the exponentials that stand for the response beyond the taps."""
    return np.exp(-1 / (taps * np.array([0.25, 0.7, 2.0, 6.0])))


@dataclass(frozen=True)
class Measurement:
    """The full kernel, and what was set aside to get it.

    ``taps[p]`` has the lag ``first_lag + p``, and `first_lag` is never positive. `residual` is
    the voltage less the linear response and the hum, with an arbitrary offset.
    """

    dt: float
    first_lag: int
    taps: Array
    solution: Solution
    residual: Array
    valid: Mask
    whitener: Array
    clipped: Mask
    spikes: artefacts.Indices
    hum: dict[float, float]  # frequency (Hz): amplitude (V)

    def sums(self, edges: Sequence[int] | artefacts.Indices) -> tuple[Array, Array]:
        """Return the kernel summed between successive tap indices, and the sums' covariance."""
        bounds = np.asarray(edges)[:, None]
        size, decays = self.taps.size, tail_decays(self.taps.size)
        within = np.arange(size) < bounds
        beyond = (1 - decays ** np.maximum(bounds - size, 0)) / (1 - decays)
        rows = np.diff(np.hstack([within, beyond]), axis=0)
        return rows @ self.solution.values[: rows.shape[1]], self.solution.covariance(rows)

    @property
    def tap_noise(self) -> float:
        """Standard error of one tap (Ω)."""
        middle = self.taps.size // 2
        return float(np.sqrt(self.sums([middle, middle + 1])[1][0, 0]))

    @property
    def onset(self) -> int:
        """Index of the first tap of the response."""
        size = np.abs(self.taps)
        threshold = max(4 * self.tap_noise, 1e-3 * size.max())
        index = int(np.argmax(size >= 0.3 * size.max()))
        # Looking two back steps over a zero crossing, as a bridge makes.
        while index > 0 and size[max(index - 2, 0) : index].max() > threshold:
            index -= 1
        return index


def measure(recording: Recording, length: int) -> Measurement:
    """Measure `length` taps from where the response begins."""
    dt, size = recording.dt, len(recording)
    clipped = artefacts.at_rails(recording.voltage)
    peak = _response_lag(recording)
    first_lag = min(peak - max(round(1e-3 / dt), 4), 0)
    problem = _Problem(recording, first_lag, max(peak, 0) + length - first_lag)
    valid = problem.known & ~clipped

    residual = problem.residual(problem.fit(_DIFFERENCE, valid))
    spikes = artefacts.find_spikes(residual, dt, ~clipped)
    if spikes.size:
        valid &= artefacts.outside_spikes(spikes, size, dt)
        residual = problem.residual(problem.fit(_DIFFERENCE, valid))
    if not valid.any():
        valid = problem.known

    lines = artefacts.find_hum(residual, dt, valid)
    waves = np.array(artefacts.sinusoids(lines, size, dt)).reshape(-1, size)
    if lines:
        steps = artefacts.unbroken(valid, 1)[1:]
        residual -= regress(np.diff(waves) * steps, np.diff(residual) * steps).values @ waves
    whitener = artefacts.whitening_filter(residual, dt, valid)
    solution = problem.fit(whitener, valid, waves)
    hum = solution.values[solution.values.size - len(waves) :]
    return Measurement(
        dt=dt,
        first_lag=first_lag,
        taps=solution.values[: problem.taps],
        solution=solution,
        residual=problem.residual(solution) - hum @ waves,
        valid=valid,
        whitener=whitener,
        clipped=clipped,
        spikes=spikes,
        hum=dict(zip(lines, np.hypot(hum[::2], hum[1::2]).tolist(), strict=True)),
    )


class _Problem:
    """The regression of one recording's voltage on its lagged current."""

    def __init__(self, recording: Recording, first_lag: int, taps: int) -> None:
        self.taps = taps
        current = recording.current
        self._voltage = recording.voltage - recording.voltage.mean()
        # One more sample of history than the taps need, for the tail.
        self._current = np.concatenate(
            [np.zeros(taps + first_lag), current - recording.holding, np.zeros(-first_lag)]
        )
        self.known = np.ones(current.size, dtype=bool)
        self.known[current.size + first_lag :] = False
        if current[0] != current[1]:  # it opens mid-stimulus, so what came before is a guess
            self.known[:taps] = False

    def _tails(self, current: Array) -> list[Array]:
        old = current[: self._voltage.size]
        return [lfilter([1.0], [1.0, -decay], old) for decay in tail_decays(self.taps)]

    def fit(self, whitener: Array, valid: Mask, waves: Sequence[Array] | Array = ()) -> Solution:
        x = artefacts.filtered(whitener, self._current)
        y = artefacts.filtered(whitener, self._voltage)
        extras = [*self._tails(x), np.ones(y.size)]
        extras += [artefacts.filtered(whitener, wave) for wave in waves]
        rows = artefacts.unbroken(valid, whitener.size - 1)
        return NormalEquations.of(x[1:], y, rows, extras).solve()

    def residual(self, solution: Solution) -> Array:
        taps, weights = np.split(solution.values, [self.taps])
        left = self._voltage - oaconvolve(self._current[1:], taps, "valid")
        for weight, tail in zip(weights, self._tails(self._current), strict=False):
            left -= weight * tail
        return left


def _response_lag(recording: Recording) -> int:
    """Return the lag at which steps of current and voltage agree best; 1 if none stands out."""
    # With only a few steps to go by, a spike some way after one would pass for the response.
    longest = 1e-3 if artefacts.is_stepped(recording.current, recording.dt) else _MAX_DELAY
    reach = min(round(longest / recording.dt), len(recording) // 8)
    current = np.pad(np.diff(recording.current), reach)
    agreement = np.abs(Correlator(current, 2 * reach + 1)(np.diff(recording.voltage)))
    if agreement.max() < 12 * np.median(agreement):
        return 1
    # A periodic stimulus agrees again after every period; the nearest match is the true one.
    lags = np.flatnonzero(agreement >= 0.7 * agreement.max()) - reach
    return int(lags[np.abs(lags - 1).argmin()])
