"""Separating the electrode's kernel from the membrane's, by a circuit or in the bath."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from .._circuit import Circuit
from .._full_kernel import Measurement
from .._kernel import Kernel
from .circuit_fit import EARLY, CircuitFit

_NEGLIGIBLE = 1e-4  # of the electrode's resistance


@dataclass(frozen=True, kw_only=True)
class Separation:
    """Both kernels and their figures.

    `uncertainty` is the error of the resistance that better data would remove, and `systematic`
    the error that it would not (Ω). `tail_start` is where the electrode's taps end (s).
    """

    method: str
    electrode: Kernel
    full: Kernel
    uncertainty: float
    systematic: float = 0.0
    electrode_tau: float
    membrane_resistance: float
    membrane_tau: float
    delay: float
    circuit: Circuit | None = None
    loose: bool = False  # whether the circuit misses the start of the response
    misfit: float = 0.0  # what the circuit misses after the measured taps, as a share of them

    @property
    def error(self) -> float:
        return math.hypot(self.uncertainty, self.systematic)

    @property
    def tail_start(self) -> float:
        return (self.electrode.taps.size - self.electrode.lead) * self.electrode.dt


def causal_taps(measured: Measurement) -> tuple[Array, int]:
    """Return the taps from lag zero, or from an earlier onset, and the lead that this makes."""
    start = min(measured.onset, -measured.first_lag)
    return measured.taps[start:], -measured.first_lag - start


def sum_error(measured: Measurement, lead: int, count: int) -> float:
    """Standard error (Ω) of the sum of the first `count` causal taps."""
    start = -measured.first_lag - lead
    return math.sqrt(measured.sums([start, start + count])[1][0, 0])


def by_circuit(measured: Measurement, fit: CircuitFit, tail_start: float | None) -> Separation:
    """Take the circuit's membrane response out of the measured taps.

    The taps themselves stay as measured while the electrode is responding, so whatever the
    circuit fails to describe is still compensated. What follows is too small to measure and
    comes from the circuit. It ends in a slow negative tail: as the cell charges, so does the
    pipette's capacitance, and that current never crosses the electrode.
    """
    circuit, parts, dt = fit.circuit, fit.circuit.parts, measured.dt
    taps, lead = causal_taps(measured)
    causal_onset = measured.onset + measured.first_lag + lead
    own = circuit.resistances - parts.membrane_modes
    slowest = (np.arange(own.size) == own.size - 1) * bool(parts.membrane_tau)
    fast = circuit.taps(-lead, 3 * taps.size, dt, own * ~slowest)
    left = np.abs(fast)[::-1].cumsum()[::-1]
    lag = circuit.delay + circuit.filter_delay
    responding = lead + math.ceil((lag + 3 * circuit.filter_delay + 7 * parts.electrode_tau) / dt)
    if tail_start is None:
        responding = max(responding, causal_onset + round(EARLY / dt), lead)
        responding = min(responding + 3, taps.size - 2)
        count = max(int((left > _NEGLIGIBLE * left[0]).sum()), responding)
    else:
        count = responding = min(lead + round(tail_start / dt), taps.size)

    electrode = circuit.taps(-lead, count, dt, own)
    missed, error = _missed(measured, circuit.taps(-lead, responding, dt), lead)
    electrode[:responding] += missed
    decay = math.exp(-dt / circuit.taus[-1])
    tail = circuit.taps(count - lead, 1, dt, own * slowest)[0]
    beyond = circuit.resistances.sum() - circuit.step(np.array([(taps.size - lead - 1) * dt]))[0]
    stop = min(responding + round(3e-3 / dt), taps.size)
    after = (taps[:stop] - circuit.taps(-lead, stop, dt))[responding:]
    noise = 3 * sum_error(measured, lead, stop)
    # How the pipette's capacitance lies along it moves the result by a share of Re Cp / Cm, and
    # sections too fast to see leave that partly unknown.
    shared = parts.electrode_tau * parts.membrane_resistance / (parts.membrane_tau or math.inf)
    return Separation(
        systematic=math.hypot(
            (0.35 if parts.sections > 1 else 0.15) * shared, fit.ambiguity, parts.doubt
        ),
        method="circuit" if parts.membrane_tau else "bath",
        electrode=Kernel(electrode, dt, tail, decay, lead),
        full=Kernel(taps, dt, beyond * (1 - decay), decay, lead),
        uncertainty=math.hypot(fit.uncertainty, error),
        electrode_tau=parts.electrode_tau,
        membrane_resistance=parts.membrane_resistance,
        membrane_tau=parts.membrane_tau,
        delay=lag,
        circuit=circuit,
        loose=fit.loose,
        misfit=max(np.abs(after.cumsum()).max(initial=0) - noise, 0) / np.abs(electrode).sum(),
    )


def _missed(measured: Measurement, model: Array, lead: int) -> tuple[Array, float]:
    """Return what the first taps have and `model` lacks, and the standard error of its sum.

    It is the measured difference, shrunk where noise exceeds what a circuit could plausibly
    miss. A smooth stimulus then leaves the fast course of the kernel to the circuit.
    """
    start = -measured.first_lag - lead
    taps, noise = measured.sums(np.arange(start, start + model.size + 1))
    plausible = np.diag((0.05 * np.abs(model) + 0.005 * np.abs(model).max()) ** 2)
    kept = np.linalg.solve(plausible + noise, plausible).T
    return kept @ (taps - model), math.sqrt(abs((kept @ noise).sum()))


def in_bath(measured: Measurement, tail_start: float | None) -> Separation:
    """With no cell, the whole kernel is the electrode's."""
    taps, lead = causal_taps(measured)
    dt = measured.dt
    count = (
        settled(taps, measured.tap_noise) if tail_start is None else lead + round(tail_start / dt)
    )
    electrode = Kernel(taps[: max(count, lead + 2)], dt, lead=lead)
    tau, delay = decay_and_delay(electrode)
    return Separation(
        method="bath",
        electrode=electrode,
        full=Kernel(taps, dt, lead=lead),
        uncertainty=sum_error(measured, lead, electrode.taps.size),
        electrode_tau=tau,
        membrane_resistance=0.0,
        membrane_tau=0.0,
        delay=delay,
    )


def settled(taps: Array, noise: float) -> int:
    """Return how many taps pass before a fast response has died away into `noise`."""
    size = np.abs(taps)
    peak = int(size.argmax())
    # Quiet must last, or a zero crossing of a ringing kernel would count.
    window = max(taps.size // 20, 4)
    loud = np.convolve(size > max(4 * noise, 1e-3 * size[peak]), np.ones(window), "valid")[peak:]
    quiet = np.flatnonzero(loud == 0)
    end = int(quiet[0]) if quiet.size else taps.size
    return min(peak + math.ceil(1.3 * end) + 2, taps.size)


def decay_and_delay(electrode: Kernel) -> tuple[float, float]:
    """Read an electrode's time constant and the amplifier's lag (s) off its kernel."""
    total = electrode.taps.sum() or 1.0
    # What is left of the step response falls by e in each time constant. Its first passage
    # through each level is used, which ringing and noise disturb least.
    left = np.minimum.accumulate(np.append(1.0, 1 - electrode.taps.cumsum() / total))
    falls = -np.log(left.clip(1e-3))
    times = np.append(electrode.times[0] - electrode.dt, electrode.times)
    once, twice = np.interp([1.0, 2.0], falls, times)
    tau = max(float(twice - once), 1e-6)
    return tau, max(float(once) - tau, -electrode.lead * electrode.dt)
