"""The circuits that the calibration-free fit can use, and the amplifier in front of them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ..._checks import Array
from .._circuit import Circuit, ladder_modes

FILTER_ORDER = 4


@dataclass(frozen=True)
class Chain:
    """What lies between the circuit and the file. It is the same in every window.

    Attributes
    ----------
    delay, filter_delay : float
        Lag between the channels, and the group delay of a Bessel filter (s).
    bridge : float
        Resistance that the amplifier subtracted (Ω).
    transient : tuple of float
        Weights of successive past slopes of the signal: the amplifier's own overshoot.
    """

    delay: float
    filter_delay: float
    bridge: float = 0.0
    transient: tuple[float, ...] = ()

    def circuit(self, resistances: Array, taus: Array, membrane: Array | float = 0.0) -> Circuit:
        """These modes behind the filter and the delay, with the bridge as one more."""
        if self.bridge:
            membrane = np.append(0.0, np.broadcast_to(membrane, taus.shape))
            resistances = np.append(-self.bridge, resistances)
            taus = np.append(self.filter_delay / 100, taus)
        return Circuit(resistances, taus, self.filter_delay, FILTER_ORDER, self.delay, membrane)

    def overshoot(self, response: Array) -> Array:
        """Add the amplifier's own transient to a response."""
        if not self.transient:
            return response
        slopes = np.diff(response, prepend=response[0])
        return response + np.convolve(slopes, self.transient)[: response.size]


class PassiveParameters(NamedTuple):
    """A model's values in the terms that all models share (Ω and s)."""

    electrode_resistance: float
    electrode_tau: float
    membrane_resistance: float
    membrane_tau: float


class FitModel(ABC):
    """An electrode in a cell. Its `values` are of order one, such as logarithms."""

    name: str

    @abstractmethod
    def start(self, guess: PassiveParameters) -> list[Array]:
        """Return sets of values to start from, given a rough RC pair."""

    @abstractmethod
    def respond(
        self, values: Array, chain: Chain, current: Array, dt: float, *, electrode: bool = False
    ) -> Array:
        """Return the recorded voltage, or its part across the `electrode` (V).

        The model starts at rest under ``current[0]``. The whole voltage may have any offset.
        """

    @abstractmethod
    def figures(self, values: Array, holding: float) -> PassiveParameters:
        """Return the usual figures, for small signals about a `holding` current."""

    @abstractmethod
    def parameters(self, values: Array) -> dict[str, float]:
        """Return the model's own parameters, in SI units."""

    def spike_lag(self, values: Array, holding: float) -> float:
        """Mean lag (s) with which the electrode passes on the cell's own potential."""
        return self.figures(values, holding).electrode_tau

    def describe(self) -> object:
        """Return what is needed to make this model again, as built-in values."""
        return self.name


class Ladder(FitModel):
    """RC stages in a row: `stages` of them for the electrode, then the soma, perhaps a dendrite."""

    def __init__(self, name: str, stages: int, dendrite: bool) -> None:
        self.name, self._stages, self._dendrite = name, stages, dendrite

    def start(self, guess: PassiveParameters) -> list[Array]:
        # After the four figures come the odds of each split, and the dendrite's time constant.
        extras: list[list[float]] = [[]]
        if self._stages == 2:
            extras = [[0.0, 0.0], [1.5, -1.5]]
        elif self._dendrite:
            extras = [[0.0, math.log(guess.membrane_tau / ratio)] for ratio in (6, 20)]
        return [np.append(np.log(guess), extra) for extra in extras]

    def _network(self, values: Array) -> tuple[Array, Array, Array]:
        """Each node's capacitance, its conductance to the next node, and its leak."""
        re, tau_e, rm, tau_m = np.exp(values[:4])
        capacitances, links = [tau_e / re], [1 / re]
        if self._stages == 2:
            near, held = 1 / (1 + np.exp(-values[4:6]))
            links = [1 / (re * near), 1 / (re * (1 - near))]
            shares = np.array([held, 1 - held])
            capacitances = list(shares * tau_e / ladder_modes(shares, np.array(links))[0][-1])
        cell = np.array([1.0])
        if self._dendrite:
            # One membrane throughout, so the slowest mode stays τm whatever the coupling.
            soma = 1 / (1 + math.exp(-values[4]))
            cell = np.array([soma, 1 - soma])
            links.append(cell.prod() * tau_m / rm / math.exp(values[5]))
        leaks = np.append(np.zeros(self._stages), cell / rm)
        return np.append(capacitances, cell * tau_m / rm), np.append(links, 0.0), leaks

    def modes(self, values: Array) -> tuple[Array, Array, Array]:
        """Time constants, and each mode's amplitude at the amplifier and at the soma (Ω)."""
        taus, shapes = ladder_modes(*self._network(values))
        return taus, shapes[0] ** 2 * taus, shapes[self._stages] * shapes[0] * taus

    def respond(
        self, values: Array, chain: Chain, current: Array, dt: float, *, electrode: bool = False
    ) -> Array:
        taus, whole, soma = self.modes(values)
        circuit = chain.circuit(whole - soma if electrode else whole, taus)
        return chain.overshoot(_through(circuit, current, dt))

    def figures(self, values: Array, holding: float) -> PassiveParameters:
        re, tau_e, _, tau_m = np.exp(values[:4]).tolist()
        return PassiveParameters(re, tau_e, float(self.modes(values)[2].sum()), tau_m)

    def parameters(self, values: Array) -> dict[str, float]:
        capacitances, links, leaks = self._network(values)
        nodes = ["pipette", "tip"][: self._stages] + ["soma", "dendrite"][: 1 + self._dendrite]
        found = {}
        for node, capacitance, link, leak in zip(nodes, capacitances, links, leaks, strict=True):
            found[f"{node}_capacitance"] = float(capacitance)
            if link:
                found["axial_resistance" if leak else f"{node}_resistance"] = float(1 / link)
            if leak:
                found[f"{node}_resistance"] = float(1 / leak)
        return found

    def spike_lag(self, values: Array, holding: float) -> float:
        capacitances, links, _ = self._network(values)
        to_tip = (1 / links[: self._stages])[::-1].cumsum()[::-1]
        return float(capacitances[: self._stages] @ to_tip)


MODELS = {
    model.name: model
    for model in (
        Ladder("rc", 1, False),
        Ladder("dendrite", 1, True),
        Ladder("two_stage", 2, False),
    )
}


def advanced(values: Array, samples: int) -> Array:
    """Move a signal earlier by `samples` (later if negative), repeating the end that it leaves."""
    if samples == 0:
        return values
    filler = np.full(min(abs(samples), values.size), values[-1 if samples > 0 else 0])
    return np.concatenate([values[samples:], filler] if samples > 0 else [filler, values[:samples]])


def _through(circuit: Circuit, current: Array, dt: float) -> Array:
    """Exact response to a held current. Once the filter has settled, each mode is one pole."""
    first = math.floor(circuit.delay / dt)
    count = math.ceil(6 * circuit.filter_delay / dt) + 4
    change = current - current[0]
    total = np.zeros(current.size)
    each = circuit.taps(first, count, dt, np.diag(circuit.resistances))
    for taps, tau in zip(each.T, circuit.taus, strict=True):
        decay = math.exp(-dt / tau)
        taps[1:] -= decay * taps[:-1]
        driven = np.convolve(change, taps)[: current.size]
        total += lfilter([1.0], [1.0, -decay], driven) if decay > 1e-12 else driven
    return advanced(total, -first) + current[0] * circuit.resistances.sum()
