"""The amplifier between a circuit and the file, and a circuit's response to a held current."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from .._circuit import Circuit, filter_polynomial
from .._kernel import Kernel
from .._models import network as at
from .._models.network import Network

_FILTER_SETTLED = 8  # group delays, after which a Bessel filter's own response is below 1e-5
_BLOCK = 48  # samples; about the quickest
_LAGS = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]


@dataclass(frozen=True)
class Chain:
    """What lies between the circuit and the file. It is the same in every window.

    Attributes
    ----------
    delay, filter_delay : float
        Lag between the channels, and the group delay of a filter of `filter_order` (s).
    bridge : float
        Resistance that the amplifier subtracted (Ω).
    lead, command_tau : float
        Time constants by which the current leads the command, and lags it (s).
    unmodelled : tuple of float
        What the electrode's measured taps have and its circuit lacks (Ω), from the lag
        `unmodelled_from` (samples) on.
    """

    delay: float
    filter_delay: float
    filter_order: int
    bridge: float
    lead: float
    command_tau: float
    unmodelled: tuple[float, ...]
    unmodelled_from: int

    @classmethod
    def of(cls, network: Network, electrode: Kernel) -> Chain:
        """The amplifier of `network`, which was fitted where `electrode` was measured."""
        circuit, taps = network.circuit, electrode.taps
        extra = taps - circuit.taps(-electrode.lead, taps.size, electrode.dt, circuit.electrode)
        count = np.flatnonzero(np.abs(extra) > 1e-9 * np.abs(taps).max()).max(initial=0) + 1
        bridge, lead, command_tau = network.sizes[[at.BRIDGE, at.LEAD, at.COMMAND]].tolist()
        return cls(
            circuit.delay,
            circuit.filter_delay,
            circuit.filter_order,
            bridge,
            lead,
            command_tau,
            tuple(extra[:count].tolist()),
            -electrode.lead,
        )

    @property
    def added_resistance(self) -> float:
        """What the file shows of the electrode beyond its circuit's resistance (Ω)."""
        return sum(self.unmodelled) - self.bridge

    def of_no_resistance(self) -> Chain:
        """Return this chain with `unmodelled` summing to zero, which leaves Re to the circuit."""
        taps = np.array(self.unmodelled)
        taps -= taps.sum() * np.abs(taps) / (np.abs(taps).sum() or 1.0)
        return replace(self, unmodelled=tuple(taps.tolist()))

    def unmodelled_response(self, current: Array) -> Array:
        """The voltage (V) that `unmodelled` adds, from rest under ``current[0]``."""
        moved = np.convolve(current - current[0], self.unmodelled)[: current.size]
        return advanced(moved, -self.unmodelled_from) + current[0] * sum(self.unmodelled)

    def impulse(self, dt: float, *, lead: bool = True) -> tuple[int, Array]:
        """Return the first lag and the weights with which a held signal reaches the file."""
        tau = np.array([max(self.command_tau, 1e-9)])
        wire = Circuit(np.ones(1), tau, self.filter_delay, self.filter_order, self.delay)
        first = math.floor(self.delay / dt) - 1
        length = _FILTER_SETTLED * (self.filter_delay + self.command_tau)
        weights = wire.taps(first, math.ceil(length / dt) + 5, dt)
        weights /= weights.sum()
        if lead:
            weights += self.lead / dt * np.convolve(weights, [0.5, 0.0, -0.5], "same")
        return first, weights


def advanced(values: Array, samples: int) -> Array:
    """Move a signal earlier by `samples` (later if negative), repeating the end that it leaves."""
    if samples == 0:
        return values
    filler = np.full(min(abs(samples), values.size), values[-1 if samples > 0 else 0])
    return np.concatenate([values[samples:], filler] if samples > 0 else [filler, values[:samples]])


def through(circuit: Circuit, amplitudes: Array, chain: Chain, current: Array, dt: float) -> Array:
    """Return the response (V) of the circuit's modes at these `amplitudes` (Ω), and of `chain`."""
    first = min(math.floor(circuit.delay / dt), chain.unmodelled_from)
    skip = chain.unmodelled_from - first
    settled = (circuit.delay + _FILTER_SETTLED * circuit.filter_delay) / dt - first
    early = max(math.ceil(settled) + 2, skip + len(chain.unmodelled))
    taps = circuit.taps(first, early, dt, amplitudes)
    taps[skip : skip + len(chain.unmodelled)] += chain.unmodelled
    change = current - current[0]
    moved = np.convolve(change, taps)[: current.size]
    if current.size > early:
        # Once the filter has settled, each mode's taps are a geometric series.
        rates = dt / circuit.taus.astype(np.result_type(circuit.taus, amplitudes))
        polynomial = filter_polynomial(circuit.filter_order)[::-1]
        gains = 1 / np.polyval(polynomial, -circuit.filter_delay / circuit.taus)
        age = first + early - 1 - circuit.delay / dt
        starts = -amplitudes * gains * np.expm1(-rates) * _decayed(age * rates)
        moved[early:] += _geometric(starts, rates, change[:-early])
    return advanced(moved, -first) + current[0] * (amplitudes.sum().real + sum(chain.unmodelled))


def _geometric(starts: Array, rates: Array, signal: Array) -> Array:
    """Convolve `signal` with the taps ``Σ starts * exp(-rates * lag)``.

    Within a block that is one matrix product, and between blocks each mode carries one number.
    With a dozen modes this is several times quicker than an FFT or a filter for each.
    """
    blocks = np.zeros((-(-signal.size // _BLOCK), _BLOCK))
    blocks.ravel()[: signal.size] = signal
    powers = _decayed(np.arange(_BLOCK + 1.0)[:, None] * rates)
    within = np.append((powers[:-1] @ starts).real, np.zeros(_BLOCK))[_LAGS]
    states = (blocks @ np.ascontiguousarray(powers[-2::-1]).view(float)).view(powers.dtype)
    for reach in 2 ** np.arange(len(blocks).bit_length()):
        states[reach:] += states[:-reach] * _decayed(reach * _BLOCK * rates)
    found = blocks @ within
    found[1:] += states[:-1].view(float) @ (powers[1:] * starts).conj().view(float).T
    return found.ravel()[: signal.size]


def _decayed(exponents: Array) -> Array:
    """``exp(-exponents)``, without the subnormal numbers that slow a processor down."""
    return np.exp(-exponents, out=np.zeros_like(exponents), where=exponents.real < 40)
