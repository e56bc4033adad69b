"""The point-conductance model laid over one trace. Units are mV, ms, nS, pF and pA.

The default method averages the trace in blocks longer than the amplifier's impulse response.
Whatever happens within a block (the averaging, a filter of any kind, a simulator's time step)
then reaches only the next two, so two weights describe its effect on the signal, and one its
effect on the noise. They are fitted with the conductances. Their sum is one, so they cannot
stand in for σe or σi. An electrode's low-pass lasts longer, so its one pole is taken out first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from ..._checks import Array
from ...electrode._circuit import BESSEL_DELAYS
from .fisher_scoring import Free, ScoringOptimum, Values, maximise
from .kalman import SETTLING, innovations


@dataclass(frozen=True)
class Trace:
    """What is known: the signals, their usable `stretches` (rows of start, stop), and the cell."""

    voltage: Array
    current: Array
    holding: float
    dt: float
    stretches: NDArray[np.int64]
    ceiling: float  # a point that follows one above this is not scored
    cutoff: float  # kHz; zero for none or unknown
    capacitance: float
    leak: float
    rest: float
    reversal_e: float
    reversal_i: float
    tau_e: float
    tau_i: float
    electrode_tau: float = 0.0

    def kept(self, values: Array) -> Array:
        """Return the samples of `values` that lie in the stretches."""
        return np.concatenate([values[start:stop] for start, stop in self.stretches])

    def means(self, potential: float, total: float) -> tuple[float, float]:
        """Return the ge0 and gi0 that balance at `potential` and, with the leak, make `total`."""
        synaptic = total - self.leak
        others = self.leak * self.rest + synaptic * self.reversal_i + self.kept(self.current).mean()
        ge0 = float(total * potential - others) / (self.reversal_e - self.reversal_i)
        return ge0, synaptic - ge0


class VmTModel:
    """The likelihood of a trace in blocks of `block` samples; with `smoothing`, the paper's."""

    def __init__(self, trace: Trace, block: int = 1, smoothing: float | None = None) -> None:
        self.trace, self.block, self.step = trace, block, block * trace.dt
        self._smoothing, self.is_paper = smoothing, smoothing is not None
        # Smoothing would carry a spike into the ends of a stretch.
        margin = math.ceil(4 * (smoothing or 0))
        starts = [np.arange(a + margin, b - margin - block + 1, block) for a, b in trace.stretches]
        starts = [each for each in starts if each.size > SETTLING]
        self._edges = np.cumsum([0, *map(len, starts)], dtype=np.int64)
        self._samples = np.concatenate([[], *starts]).astype(np.intp)[:, None] + np.arange(block)
        lag = 0.0 if self.is_paper else trace.electrode_tau
        self._pole = pole = math.exp(-self.step / lag) if lag else 0.0
        before = np.pad(trace.voltage, (block, 0), mode="edge")[:-block]
        self._voltage = self._reduced((trace.voltage - pole * before) / (1 - pole))
        earlier = [self._voltage[a + SETTLING - 1 : b - 1] for a, b in pairwise(self._edges)]
        self._scored = np.concatenate([[], *earlier]) < trace.ceiling
        self.size = int(self._scored.sum())
        level = trace.kept(trace.current).mean()
        self._current, self._before = trace.current - level, trace.holding - level
        self.has_current = bool(np.ptp(trace.current) > 0 or trace.current[0] != trace.holding)
        self._response: tuple[float, Array] = math.nan, np.zeros(self._voltage.size)
        arrived = self._delayed(np.append(self._before, self._current[:-1]))
        # An electrode's residue and an error in timing both add a voltage in these two shapes.
        self._shapes = np.array([self._reduced(arrived), self._reduced(np.gradient(arrived))])

    def _reduced(self, values: Array) -> Array:
        if self._smoothing:
            values = gaussian_filter1d(values, self._smoothing, mode="nearest")
        return values[self._samples].mean(axis=1)

    def _delayed(self, values: Array) -> Array:
        if self.is_paper or not self.trace.cutoff:
            return values
        ticks = np.arange(values.size)
        return np.interp(
            ticks - BESSEL_DELAYS[4] / self.trace.cutoff / self.trace.dt, ticks, values
        )

    def _kept_over(self, time: float, tau: float) -> float:
        return 1 - time / tau if self.is_paper else math.exp(-time / tau)

    def _driven(self, total: float) -> Array:
        """Return the response to the current's changes, through the mean conductance."""
        if self.has_current and total != self._response[0]:
            decay = self._kept_over(self.trace.dt, self.trace.capacitance / total)
            response = lfilter([0, 1 - decay], [1, -decay], self._current - self._before)
            self._response = total, self._reduced(self._delayed(response + self._before)) / total
        return self._response[1]

    def predict(self, values: Values) -> Array:
        """Return the error of each one-step prediction, and its variance."""
        trace, total = self.trace, math.exp(values["log_total"])
        driven = self._driven(total)
        observed = self._voltage - driven
        if self.has_current:
            observed -= np.array([values["series"], values["series_lag"]]) @ self._shapes
        model = [
            *(self.step / trace.capacitance, total, values["mean"]),
            *(trace.reversal_e, trace.reversal_i),
            *(self._kept_over(self.step, tau) for tau in (trace.tau_e, trace.tau_i)),
            *(values[name] for name in ("var_e", "var_i", "b1", "b2", "noise", "colour")),
            not self.is_paper,
        ]
        out = np.empty((2, self._scored.size))
        opening = self._stationary(values, total)
        innovations(observed, driven, self._edges, np.array(model, dtype=float), opening, out)
        return out if self.size == self._scored.size else out[:, self._scored]

    def _stationary(self, values: Values, total: float) -> Array:
        """Return the covariance of the filter's state, linearised about the mean potential."""
        trace, covariance = self.trace, np.zeros((6, 6))
        for row, variance, reversal, tau in (
            (3, values["var_e"], trace.reversal_e, trace.tau_e),
            (4, values["var_i"], trace.reversal_i, trace.tau_i),
        ):
            gain = (reversal - values["mean"]) / total
            shared = variance * gain * tau / (tau + trace.capacitance / total)
            covariance[row, row] = variance
            covariance[row, :3] = covariance[:3, row] = shared
            covariance[:3, :3] += shared * gain
        # The earlier potentials are left loose, for the first points to settle.
        return covariance + np.diag([0.01, 1.0, 1.0, 0.0, 0.0, values["noise"]])

    def fit(self, total: float, *, known: bool, near: Values | None = None) -> ScoringOptimum:
        """Maximise the likelihood, from `total` or with it `known`, and from an earlier fit."""
        start, free = self._parameters(total)
        if not known:
            most = self.trace.capacitance / self.step
            free["log_total"] = Free(0.1, math.log(self.trace.leak / 10), math.log(most), 0.5)
        if near is not None:
            start |= {name: near[name] for name in ("mean", "var_e", "var_i")}
        return maximise(self.predict, start, free)

    def _parameters(self, total: float) -> tuple[dict[str, float], dict[str, Free]]:
        """Return a first guess at every parameter, and how those that are fitted may move."""
        trace = self.trace
        start = dict.fromkeys(("b1", "b2", "noise", "colour", "series", "series_lag"), 0.0)
        free = {"mean": Free(1.0)}
        own = self._voltage - self._driven(total)
        if self.has_current and not self.is_paper and np.ptp(self._shapes[0]) > 0:
            changes = np.diff(self._shapes).T
            guess = np.linalg.lstsq(changes, np.diff(own), rcond=None)[0]
            start["series"], start["series_lag"] = guess
            free["series"] = free["series_lag"] = Free(1e-3, spread=0.1)  # GΩ
            own = own - guess @ self._shapes
        start |= {"mean": own.mean(), "log_total": math.log(total)}
        variance = max(own.var(), 1e-8)
        for name, reversal, tau in (
            ("var_e", trace.reversal_e, trace.tau_e),
            ("var_i", trace.reversal_i, trace.tau_i),
        ):
            # Each starts with half of the variance of V, σ² (V - E)² τ / (τ + τm) / G².
            force = (own.mean() - reversal) ** 2 + variance + 25
            start[name] = variance / 2 * total**2 / force * (1 + trace.capacitance / total / tau)
            free[name] = Free(start[name] / 10, 0.0)
        if self.is_paper:
            return start, free
        roughness = max(float(np.median(np.diff(own, 2) ** 2)), 1e-12)
        start["noise"], free["noise"] = roughness / 10, Free(roughness / 10, 0.0)
        # Taking the electrode's pole out colours the noise in a known way.
        start["colour"] = -self._pole
        if self.block == 1:
            # Zero where the conductances step once a sample, and 0.21 where they are continuous.
            start["b1"], free["b1"] = 0.1, Free(0.1, -0.3, 0.48, centre=0.1, spread=0.3)
            return start, free
        # Averaging alone gives b1 = 0.32 and b2 = 0.012. The priors matter only in heavy noise.
        start |= {"b1": 0.33, "b2": 0.015, "colour": (colour := 0.05 - self._pole)}
        free["b1"] = Free(0.1, 0.0, 0.55, centre=0.34, spread=0.08)
        free["b2"] = Free(0.1, -0.05, 0.2, centre=0.02, spread=0.03)
        free["colour"] = Free(0.1, max(-0.5 - self._pole, -0.98), 0.9, centre=colour, spread=0.2)
        return start, free
