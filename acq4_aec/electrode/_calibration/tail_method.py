"""The algorithm of Brette et al. (2008, 2009): a Toeplitz kernel, and a tail forced to vanish."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from ..._checks import Array
from ...recording import Recording
from .._full_kernel import Measurement
from .._kernel import Kernel
from .._least_squares import Correlator
from .separation import Separation, causal_taps, decay_and_delay, settled, sum_error

_MIN_TAIL = 4  # taps


def toeplitz_kernel(recording: Recording, taps: int) -> Array:
    """Solve for the kernel from the correlations of the mean-free signals (Appendix C)."""
    current = recording.current - recording.current.mean()
    correlate = Correlator(np.pad(current, (taps - 1, 0)), taps)
    voltage = recording.voltage - recording.voltage.mean()
    return solve_toeplitz(correlate(current), correlate(voltage))


def by_tail(
    measured: Measurement, tail_start: float | None, plain: Recording | None = None
) -> Separation | None:
    """Separate by the papers' criterion; None where it finds no membrane or no electrode.

    With `plain`, the kernel too is the papers', from that recording.
    """
    taps, lead = causal_taps(measured)
    dt = measured.dt
    if tail_start is None:
        half = taps.size // 2
        excess = taps - _exponential_through(taps, half)[0]
        count = min(settled(excess, measured.tap_noise), round(0.6 * taps.size))
    else:
        count = lead + round(tail_start / dt)
    if plain is not None:
        taps, count, lead = toeplitz_kernel(plain, taps.size - lead), count - lead, 0
    found = split_kernel(Kernel(taps, dt, lead=lead), count)
    if found is None:
        return None
    # The true kernel has a tail of about -Re Cp / Cm, which this criterion takes to be zero.
    bias = found.electrode_tau * found.membrane_resistance / found.membrane_tau
    return replace(
        found,
        method="tail" if plain is None else "plain",
        noise=sum_error(measured, lead, count),
        doubt=bias,
    )


def split_kernel(full: Kernel, count: int) -> Separation | None:
    """Find the membrane resistance that leaves the electrode nothing after `count` taps."""
    taps, dt = full.taps, full.dt
    count = int(np.clip(count, full.lead + 1, taps.size - _MIN_TAIL))
    fitted, decay = _exponential_through(taps, count)
    full = Kernel(taps, dt, fitted[-1] * decay, decay, full.lead)
    total = full.resistance
    if fitted[-1] <= 0 or total <= 0:
        return None

    def electrode(log_ratio: float) -> Array:
        # K = Ke + Km * Ke / Re, inverted (Appendix D); the argument is log(Rm / Re).
        alpha = math.exp(log_ratio) * (1 - decay)
        return lfilter([1, -decay], [1 + alpha, -decay], taps)

    def leftover(log_ratio: float) -> float:
        return float((electrode(log_ratio)[count:] ** 2).sum())

    # There are false minima at large Rm, so walk up from a small one to the first.
    grid = np.arange(-8.0, 10.0, 0.2)
    rises = np.flatnonzero(np.diff([leftover(value) for value in grid]) > 0)
    if rises.size == 0:
        return None
    bounds = (grid[rises[0]] - 0.2, grid[rises[0]] + 0.2)
    best = minimize_scalar(leftover, bounds=bounds, method="bounded").x
    kernel = Kernel(electrode(best)[:count], dt, lead=full.lead)
    if kernel.taps.max() <= 0:
        return None
    tau, delay = decay_and_delay(kernel)
    return Separation(
        method="tail",
        electrode=kernel,
        full=full,
        noise=0.0,
        electrode_tau=tau,
        membrane_resistance=total - kernel.resistance,
        membrane_tau=-dt / math.log(decay),
        delay=delay,
    )


def _exponential_through(taps: Array, start: int) -> tuple[Array, float]:
    """Fit one exponential to ``taps[start:]``; return it at every tap, and its decay."""
    tail, ages = taps[start:], np.arange(taps.size - start)

    def unexplained(log_tau: float) -> float:
        shape = np.exp(-ages / math.exp(log_tau))
        return float(-((shape @ tail) ** 2) / (shape @ shape))

    bounds = (math.log(taps.size / 20), math.log(taps.size * 30))
    tau = math.exp(minimize_scalar(unexplained, bounds=bounds, method="bounded").x)
    shape = np.exp((start - np.arange(taps.size)) / tau)
    return shape * (shape[start:] @ tail) / (shape[start:] @ shape[start:]), math.exp(-1 / tau)
