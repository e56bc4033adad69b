"""Measuring the full kernel of electrode and membrane from a recording.

Both signals go through the filter that whitens the noise, so the fit is generalised least
squares. Spikes and clipped samples are left out, and mains hum is fitted alongside. So is the
membrane's response beyond the last tap, as a few fixed exponentials: left out, it would bias
the taps whenever the stimulus is coloured.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
_MEMORY = 15  # kernel lengths, by when a membrane has forgotten its current
_FEWEST_ROWS = 100  # that give an excerpt's noise within about 10%
_QUIETEST = 1e-6  # V; below any amplifier's noise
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


class Excerpt(NamedTuple):
    """Samples `start` to `stop` of a recording."""

    recording: Recording
    start: int
    stop: int

    @property
    def voltage(self) -> Array:
        return self.recording.voltage[self.start : self.stop]

    @property
    def current(self) -> Array:
        return self.recording.current[self.start : self.stop]


def measure(recording: Recording, length: int) -> Measurement:
    """Measure `length` taps from where the response begins."""
    return measure_pooled([Excerpt(recording, 0, len(recording))], length)


def measure_pooled(excerpts: Sequence[Excerpt], length: int) -> Measurement:
    """Measure one kernel on several excerpts, whose samples the result has end to end.

    Each has its own offset, drift, hum and noise, so a quiet one counts for more than a lively one.
    """
    dt, peak = excerpts[0].recording.dt, _response_lag(excerpts)
    first_lag = min(peak - max(round(1e-3 / dt), 4), 0)
    taps = max(peak, 0) + length - first_lag
    problems = [_Problem(each, first_lag, taps, len(excerpts) > 1) for each in excerpts]

    solution = _solve(problems)
    if sum(problem.set_spikes_aside(solution) for problem in problems):
        solution = _solve(problems)
    for problem in problems:
        problem.learn_noise(solution)
    solution = _solve(problems)

    residuals = [problem.residual(solution) for problem in problems]
    hums = [problem.hum(left) for problem, left in zip(problems, residuals, strict=True)]
    for problem, left, hum in zip(problems, residuals, hums, strict=True):
        left -= hum @ problem.waves
    starts = np.cumsum([0] + [left.size for left in residuals[:-1]])
    chief = int(np.argmax([problem.valid.sum() for problem in problems]))
    amplitudes = np.hypot(hums[chief][::2], hums[chief][1::2]).tolist()
    return Measurement(
        dt=dt,
        first_lag=first_lag,
        taps=solution.values[:taps],
        solution=solution,
        residual=np.concatenate(residuals),
        valid=np.concatenate([problem.valid for problem in problems]),
        whitener=problems[chief].whitener,
        clipped=np.concatenate([problem.clipped for problem in problems]),
        spikes=np.concatenate([p.spikes + at for p, at in zip(problems, starts, strict=True)]),
        hum=dict(zip(problems[chief].lines, amplitudes, strict=True)),
    )


def _solve(problems: Sequence[_Problem]) -> Solution:
    """Fit taps and tails to all the problems at once."""
    parts = [problem.whitened() for problem in problems]
    if len(parts) == 1:
        x, y, rows, tails, own = parts[0]
        return NormalEquations.of(x, y, rows, [*tails, *own]).solve()

    def joined(signals: Iterable[Any]) -> Any:
        """End to end, each after a gap for the history of its current."""
        gap = problems[0].taps - 1
        spaced = [(np.zeros((*each.shape[:-1], gap), each.dtype), each) for each in signals]
        return np.concatenate([part for pair in spaced for part in pair][1:], axis=-1)

    currents, voltages, masks, decays, _ = zip(*parts, strict=True)
    sums = NormalEquations.of(np.concatenate(currents), *map(joined, (voltages, masks, decays)))
    # What each excerpt's own signals explain is projected out, so the unknowns stay few.
    links = []
    for x, y, rows, tails, own in parts:
        if rows.sum() > len(own):
            correlate = Correlator(x, problems[0].taps)
            for unit in np.linalg.qr((np.array(own) * rows).T)[0].T:
                links.append(np.concatenate([correlate(unit), tails @ unit, [y @ unit]]))
    return sums.less(np.reshape(links, (-1, sums.vector.size + 1))).solve()


class _Problem:
    """The regression of one excerpt's voltage on its lagged current."""

    def __init__(self, excerpt: Excerpt, first_lag: int, taps: int, pooled: bool) -> None:
        recording, start, _ = excerpt
        self.taps, self._dt, self._pooled = taps, recording.dt, pooled
        current = excerpt.current
        self._voltage = excerpt.voltage - excerpt.voltage.mean()
        # The current before the excerpt counts from its first change within the tails' memory.
        first = max(start - _MEMORY * taps, 0)
        holding = recording.current[first - 1] if first else recording.holding
        earlier = np.trim_zeros(recording.current[first:start] - holding, "f")
        # One more sample of history than the taps need, for the tail.
        self._skip = earlier.size
        self._current = np.concatenate(
            [np.zeros(taps + first_lag), earlier, current - holding, np.zeros(-first_lag)]
        )
        self.known = np.ones(current.size, dtype=bool)
        self.known[current.size + first_lag :] = False
        if not start and current[0] != current[1]:
            self.known[:taps] = False  # it opens mid-stimulus, so what came before is a guess
        self.clipped = artefacts.at_rails(excerpt.voltage)
        self.valid = self.known & ~self.clipped
        self.spikes = np.empty(0, dtype=np.intp)
        self._judged = ~self.clipped  # where a jump of the residual means a spike
        if artefacts.is_stepped(current, self._dt):
            self.spikes = artefacts.spikes_between_steps(excerpt.voltage, current, self._dt)
            self.valid &= artefacts.outside_spikes(self.spikes, current.size, self._dt)
            # At a step it more likely means an electrode that differs from the other steps'.
            changes = np.abs(np.diff(current, prepend=current[0]))
            still = artefacts.unbroken(changes <= 0.1 * changes.max(), round(2e-3 / self._dt))
            self._judged &= still & artefacts.outside_spikes(self.spikes, current.size, self._dt)
        self.whitener = _DIFFERENCE
        self.lines: list[float] = []
        self.waves: Array = np.empty((0, current.size))
        self._old = self._tails(self._current)

    def _tails(self, current: Array) -> list[Array]:
        old = current[: self._skip + self._voltage.size]
        return [
            lfilter([1.0], [1.0, -decay], old)[self._skip :] for decay in tail_decays(self.taps)
        ]

    def set_spikes_aside(self, solution: Solution) -> int:
        """Leave out the spikes that `solution` lays bare, and return their number."""
        found = artefacts.find_spikes(self.residual(solution), self._dt, self._judged)
        self.spikes = np.union1d(self.spikes, found)
        self.valid &= artefacts.outside_spikes(self.spikes, self.valid.size, self._dt)
        return found.size

    def learn_noise(self, solution: Solution) -> None:
        """Find the hum and the whitening filter in what `solution` leaves."""
        residual, dt = self.residual(solution), self._dt
        if self._pooled and artefacts.unbroken(self.valid, 12).sum() < _FEWEST_ROWS:
            self.valid[:] = False
            return
        if not self.valid.any():
            self.valid = self.known
        self.lines = artefacts.find_hum(residual, dt, self.valid)
        waves = artefacts.sinusoids(self.lines, residual.size, dt)
        self.waves = np.array(waves).reshape(-1, residual.size)
        if self.lines:
            steps = artefacts.unbroken(self.valid, 1)[1:]
            hum = regress(np.diff(self.waves) * steps, np.diff(residual) * steps).values
            residual -= hum @ self.waves
        self.whitener = artefacts.whitening_filter(residual, dt, self.valid)
        if self._pooled:
            rows = artefacts.unbroken(self.valid, self.whitener.size - 1)
            noise = artefacts.filtered(self.whitener, residual)[rows].std()
            self.whitener = self.whitener / max(noise, _QUIETEST)

    def whitened(self) -> tuple[Array, Array, Mask, Array, list[Array]]:
        """Current, voltage, the rows to use, the tails, and the signals that are this one's own."""
        x = artefacts.filtered(self.whitener, self._current)
        y = artefacts.filtered(self.whitener, self._voltage)
        own = [np.ones(y.size), *([np.linspace(-1, 1, y.size)] if self._pooled else [])]
        own += [artefacts.filtered(self.whitener, wave) for wave in self.waves]
        rows = artefacts.unbroken(self.valid, self.whitener.size - 1)
        return x[self._skip + 1 :], y, rows, np.array(self._tails(x)), own

    def hum(self, residual: Array) -> Array:
        """The amplitude of each of `waves` in `residual` (V)."""
        if not self.lines:
            return np.empty(0)
        rows = artefacts.unbroken(self.valid, self.whitener.size - 1)
        white = [artefacts.filtered(self.whitener, each)[rows] for each in (*self.waves, residual)]
        return regress(np.array([*white[:-1], np.ones(rows.sum())]), white[-1]).values[:-1]

    def residual(self, solution: Solution) -> Array:
        taps, weights = np.split(solution.values, [self.taps])
        left = self._voltage - oaconvolve(self._current[self._skip + 1 :], taps, "valid")
        for weight, tail in zip(weights, self._old, strict=False):
            left -= weight * tail
        return left


def _response_lag(excerpts: Sequence[Excerpt]) -> int:
    """Return the lag at which steps of current and voltage agree best; 1 if none stands out."""
    dt, size = excerpts[0].recording.dt, max(each.stop - each.start for each in excerpts)
    # With only a few steps to go by, a spike some way after one would pass for the response.
    stepped = all(artefacts.is_stepped(each.current, dt) for each in excerpts)
    reach = min(round((1e-3 if stepped else _MAX_DELAY) / dt), size // 8)
    current = np.pad(np.concatenate([np.diff(each.current) for each in excerpts]), reach)
    voltage = np.concatenate([np.diff(each.voltage) for each in excerpts])
    agreement = np.abs(Correlator(current, 2 * reach + 1)(voltage))
    if agreement.max() < 12 * np.median(agreement):
        return 1
    # A periodic stimulus agrees again after every period; the nearest match is the true one.
    lags = np.flatnonzero(agreement >= 0.7 * agreement.max()) - reach
    return int(lags[np.abs(lags - 1).argmin()])
