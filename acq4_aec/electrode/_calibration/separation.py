"""Separating the electrode's kernel from the membrane's, by a circuit or in the bath."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from .._full_kernel import Measurement
from .._kernel import Kernel
from .._models import network as at
from .._models.likelihood import EARLY
from .._models.network import Network

# Of the electrode's resistance. An error this size moves a conductance of 100 / Re by 3%.
_NEGLIGIBLE = 3e-4


@dataclass(frozen=True, kw_only=True)
class Separation:
    """Both kernels, and the values that describe them.

    `noise` is the error that noise leaves in the sum of the measured taps, and `doubt` the error
    from not knowing where the electrode ends (Ω). `tail_start` is where its taps end (s).
    """

    method: str
    electrode: Kernel
    full: Kernel
    noise: float
    doubt: float = 0.0
    electrode_tau: float
    membrane_resistance: float
    membrane_tau: float
    delay: float
    network: Network | None = None

    @property
    def error(self) -> float:
        return math.hypot(self.noise, self.doubt)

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


def by_network(
    measured: Measurement, network: Network, doubt: float, tail_start: float | None
) -> Separation:
    """Take the network's membrane response out of the measured taps.

    The taps themselves stay as measured while the electrode is responding, so whatever the
    network fails to describe is still compensated. What follows is too small to measure and
    comes from the network. It ends in a slow negative tail: as the cell charges, so does the
    pipette's capacitance, and that current never crosses the electrode.
    """
    circuit, dt = network.circuit, measured.dt
    taps, lead = causal_taps(measured)
    membrane_tau = float(network.sizes[at.TAU_M])
    own, whole = (circuit.taps(-lead, taps.size, dt, part) for part in (circuit.electrode, None))
    resistance = float(circuit.electrode.sum().real)
    left = resistance - own.cumsum()
    decay = _decay(own, left[-1], (membrane_tau or network.electrode_tau) / dt)
    lag = circuit.delay + circuit.filter_delay + float(network.sizes[at.COMMAND])
    if tail_start is None:
        settled_by = lag + 3 * circuit.filter_delay + 7 * network.electrode_tau
        onset = measured.onset + measured.first_lag + lead
        responding = max(lead + math.ceil(settled_by / dt), onset + round(EARLY / dt), lead)
        responding = min(responding + 3, taps.size - 2)
        # The taps go on until one exponential can stand for the rest, which on a tree is later.
        ages = np.arange(taps.size - 1.0, -1, -1)
        departs = np.abs(left - left[-1] * np.exp(np.minimum(-math.log(decay) * ages, 20)))
        felt = np.flatnonzero(departs > _NEGLIGIBLE * np.abs(own).sum())
        count = max(int(felt.max(initial=0)) + 1, responding) if membrane_tau else responding
    else:
        count = responding = min(lead + round(tail_start / dt), taps.size)

    electrode = own[:count].copy()
    missed, noise = _missed(measured, whole[:responding], lead)
    electrode[:responding] += missed
    # A tail that was asked to start early cannot stand for the electrode's own response.
    rest = left[count - 1] if tail_start is None or left[count - 1] < 0 else 0.0
    beyond = float(circuit.resistances.sum().real) - whole.sum()
    slow = _decay(whole, beyond, (membrane_tau or network.electrode_tau) / dt)
    return Separation(
        method="circuit" if membrane_tau else "bath",
        electrode=Kernel(electrode, dt, rest * (1 - decay), decay, lead),
        full=Kernel(taps, dt, beyond * (1 - slow), slow, lead),
        noise=noise,
        doubt=doubt,
        electrode_tau=network.electrode_tau,
        membrane_resistance=float(np.sum(circuit.membrane).real),
        membrane_tau=membrane_tau,
        delay=lag,
        network=network,
    )


def _decay(taps: Array, beyond: float, usual: float) -> float:
    """The decay that goes on smoothly from `taps` and sums to `beyond`.

    Its time constant stays near `usual` (samples), since an h current can turn the response round.
    """
    tau = beyond / taps[-1] + 0.5 if beyond * taps[-1] > 0 else usual
    return math.exp(-1 / max(float(np.clip(tau, usual / 3, 2 * usual)), 0.1))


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
        noise=sum_error(measured, lead, electrode.taps.size),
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
