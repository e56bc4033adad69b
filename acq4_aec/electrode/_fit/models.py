"""The circuits that the calibration-free fit can follow from window to window."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from .._models import network as at
from .._models.network import Network
from .chain import Chain, through

# The pipette's sections and the cell of each simple model.
LADDERS: dict[str, tuple[int, Any]] = {
    "rc": (1, "compact"),
    "dendrite": (1, "two_compartments"),
    "two_stage": (2, "compact"),
}
MODELS = ("auto", *LADDERS)
_LONGEST_MEMBRANE = 0.3  # s; beyond the slowest neurons


class PassiveParameters(NamedTuple):
    """A model's values in the terms that all models share (Ω and s)."""

    electrode_resistance: float
    electrode_tau: float
    membrane_resistance: float
    membrane_tau: float


class FitModel(ABC):
    """An electrode in a cell. Its `values` are of order one, such as logarithms."""

    name: str
    spread: Array | float = 1.5  # prior SD of each value: a factor of about 4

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
    def passive(self, values: Array, holding: float) -> PassiveParameters:
        """Return the usual values, for small signals about a `holding` current."""

    @abstractmethod
    def parameters(self, values: Array) -> dict[str, float]:
        """Return the model's own parameters, in SI units."""

    def spike_lag(self, values: Array, holding: float) -> float:
        """Mean lag (s) with which the electrode passes on the cell's own potential."""
        return self.passive(values, holding).electrode_tau

    def describe(self) -> object:
        """Return what is needed to make this model again, as built-in values."""
        return self.name


class NetworkModel(FitModel):
    """A network behind the amplifier that won the competition."""

    @abstractmethod
    def network(self, values: Array) -> Network:
        """Return the whole circuit, amplifier included."""

    def respond(
        self, values: Array, chain: Chain, current: Array, dt: float, *, electrode: bool = False
    ) -> Array:
        circuit = self.network(values).circuit
        amplitudes = circuit.electrode if electrode else circuit.resistances
        return through(circuit, amplitudes, chain, current, dt)

    def passive(self, values: Array, holding: float) -> PassiveParameters:
        network = self.network(values)
        sizes = network.sizes
        tau_m, soma, branches = sizes[at.TAU_M], sizes[at.SOMA], sizes[at.BRANCHES]
        # The input conductance, times τm.
        charged = soma + branches @ (1 / (1 + sizes[at.CHARGING] / (tau_m or 1.0)))
        return PassiveParameters(
            float(sizes[at.RESISTANCES].sum()),
            network.electrode_tau,
            float(tau_m / charged) if tau_m else 0.0,
            float(tau_m),
        )

    def parameters(self, values: Array) -> dict[str, float]:
        network = self.network(values)
        model, sizes = network.model, network.sizes
        found: dict[str, Any] = {}
        nodes = ["pipette", "tip"] if model.sections == 2 else ["pipette"]
        for name, part in (("capacitance", at.CAPACITANCES), ("resistance", at.RESISTANCES)):
            each = sizes[part] if model.sections == 2 else [sizes[part].sum()]
            found |= {f"{node}_{name}": each[k] for k, node in enumerate(nodes)}
        branches = sizes[at.BRANCHES][: model.branches]
        for node, capacitance in (("soma", sizes[at.SOMA]), ("dendrite", branches.sum())):
            if capacitance:
                found[f"{node}_capacitance"] = capacitance
                found[f"{node}_resistance"] = sizes[at.TAU_M] / capacitance
        if model.branches == 1:
            found["axial_resistance"] = sizes[at.CHARGING.start] / branches[0]
        return {name: float(value) for name, value in found.items()}

    def spike_lag(self, values: Array, holding: float) -> float:
        sizes = self.network(values).sizes
        return float(sizes[at.CAPACITANCES] @ sizes[at.RESISTANCES][::-1].cumsum()[::-1])


class Departure(NetworkModel):
    """The network that won, with its shape held.

    The values are the logarithms of four factors: on the pipette's resistance, on its capacitance,
    on the membrane's time constant, and on the cell's size.
    """

    name = "auto"
    spread = np.array([1.5, 1.0, 0.7, 0.2])  # a cell's conductance changes, and its size hardly
    ELECTRODE, CELL = slice(0, 2), slice(2, 4)

    def __init__(self, winner: Network) -> None:
        # A short kernel says little of a slow h current, so each window's τm stands for it.
        self._winner = Network(winner.model._replace(h_current=False), winner.values)
        self._moves = np.zeros((4, at.SIZE))
        parts: list[Any] = [at.RESISTANCES, at.CAPACITANCES, at.TAU_M, at.BRANCHES]
        for row, part in enumerate(parts):
            self._moves[row, part] = 1.0
        self._moves[3, at.SOMA] = 1.0

    def start(self, guess: PassiveParameters) -> list[Array]:
        return [np.zeros(4)]

    def network(self, values: Array) -> Network:
        return _physical(self._winner.model, self._winner.values + values @ self._moves)


class Ladder(NetworkModel):
    """One of `LADDERS`. The values are the logarithms of its parts."""

    def __init__(self, name: str, winner: Network) -> None:
        self.name, self._winner = name, winner
        sections, cell = LADDERS[name]
        self._model = winner.model._replace(sections=sections, cell=cell, h_current=False)
        self._parts = np.flatnonzero(self._model.present[: at.TAU_M + 1])

    def start(self, guess: PassiveParameters) -> list[Array]:
        re, tau_e, rm, tau_m = guess
        cp, cm = tau_e / re, tau_m / rm
        if self._model.sections == 2:
            splits = ((0.5, 0.5), (0.8, 0.2))  # the near stage's share of R and of C
            sets = [[re * r, re * (1 - r), cp * c, cp * (1 - c), cm] for r, c in splits]
        elif self._model.branches:
            sets = [[re, cp, cm / 2, tau_m / ratio, cm / 2] for ratio in (3, 10)]
        else:
            sets = [[re, cp, cm]]
        return [np.log([*parts, tau_m]) for parts in sets]

    def network(self, values: Array) -> Network:
        whole = self._winner.values.copy()
        whole[self._parts] = values
        return _physical(self._model, whole)


def _physical(model: at.Structure, values: Array) -> Network:
    values[at.TAU_M] = min(values[at.TAU_M], math.log(_LONGEST_MEMBRANE))
    return Network(model, values)
