"""The circuit that every model is a part of: amplifier, pipette, soma and dendrites.

::

    command ─ lead ─┬─ R ─┬─ R ─┬───────┬────────┬─ ...      recorded = filter(V₀ - bridge)
                    C     C    soma  h current  branches

A branch is a patch of the soma's own membrane, of capacitance c, behind an axial resistance that
charges it in θ. Any uniform passive tree is a sum of such branches as seen from its soma.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from .._circuit import Circuit, filter_polynomial, ladder_modes

Complex = NDArray[np.complex128]

MAX_SECTIONS, MAX_BRANCHES = 5, 7
# Where each parameter stands in a row of values. The first `LOGS` are logarithms of SI values.
RESISTANCES, CAPACITANCES = slice(0, 5), slice(5, 10)  # of the sections, from the amplifier
BRANCHES, CHARGING = slice(10, 17), slice(17, 24)  # c and θ
SOMA, TAU_M, H_GAIN, TAU_H, FILTER, COMMAND, LEAD, NEUTRALISED, FEEDBACK, BRIDGE = range(24, 34)
LOGS = DELAY = 34
SIZE = 35
DELAY_UNIT = 5e-5  # s, so that the delay too is of order one
_LISTS = {
    "resistances": RESISTANCES,
    "capacitances": CAPACITANCES,
    "branch_capacitances": BRANCHES,
    "charging_times": CHARGING,
}
NAMES = {
    "soma_capacitance": SOMA,
    "membrane_tau": TAU_M,
    "h_gain": H_GAIN,  # the membrane's conductance with the h current over that without
    "h_tau": TAU_H,
    "filter_delay": FILTER,
    "command_tau": COMMAND,
    "lead": LEAD,
    "neutralised": NEUTRALISED,  # the first of `capacitances` is what this leaves
    "feedback_tau": FEEDBACK,
    "delay": DELAY,
    "bridge": BRIDGE,
}

# The MultiClamp 700B neutralises through 2.41 MΩ, 15.2 H and 1.615 pF (Oláh et al. 2021).
MULTICLAMP_FEEDBACK = 2.41e6 * 1.615e-12  # RC (s)
_MULTICLAMP_INERTIA = 15.2 * 1.615e-12 / MULTICLAMP_FEEDBACK**2  # LC over (RC)²
_NO_FILTER = 1e-9  # a group delay (s) too short to matter


class Structure(NamedTuple):
    """Which parts of the circuit are there."""

    sections: int = 1
    cell: Literal["none", "compact", "two_compartments", "tree"] = "compact"
    amplifier: Literal["ideal", "neutralising", "multiclamp"] = "ideal"
    order: int = 4  # of the filter, as in `FILTER_DELAYS`; zero for none
    command_filter: bool = False
    h_current: bool = False
    bridge: bool = False
    skewed: bool = False  # whether the delay may be any part of a sample
    unusual: bool = False  # a lead unlike the published one, as in another current range

    @property
    def branches(self) -> int:
        return {"two_compartments": 1, "tree": MAX_BRANCHES}.get(self.cell, 0)

    @property
    def present(self) -> NDArray[np.bool_]:
        """Which parameters this model has."""
        return _present(self)


@cache
def _present(model: Structure) -> NDArray[np.bool_]:
    has = np.zeros(SIZE, dtype=bool)
    has[RESISTANCES][: model.sections] = has[CAPACITANCES][: model.sections] = True
    has[BRANCHES][: model.branches] = has[CHARGING][: model.branches] = True
    has[[SOMA, TAU_M]] = model.cell != "none"
    has[[H_GAIN, TAU_H]] = model.h_current
    has[[NEUTRALISED, FEEDBACK]] = model.amplifier != "ideal"
    has[[FILTER, COMMAND]] = model.order != 0, model.command_filter
    has[[LEAD, DELAY, BRIDGE]] = model.amplifier == "multiclamp", True, model.bridge
    return has


class Batch:
    """Several models, whose responses are computed together."""

    def __init__(self, models: list[Structure]) -> None:
        self.present = np.array([model.present for model in models])
        # A part that is absent has zero size, except that no cell means a short circuit.
        self._absent = np.zeros(self.present.shape)
        self._absent[:, [SOMA, TAU_M, H_GAIN]] = 1.0
        self._inertia = np.array(
            [[_MULTICLAMP_INERTIA * (model.amplifier == "multiclamp")] for model in models]
        )
        self._polynomials = np.array([filter_polynomial(model.order) for model in models])

    def transfer(
        self, values: Array, s: Complex, factor: Complex, rows: Any, slopes: bool
    ) -> Complex:
        """Return the recorded potential per unit command (Ω) at `s`, times `factor`.

        The delay is left to that factor.

        The result is (models, 1, frequencies), for the models that `rows` picks. With `slopes`
        the middle axis goes on with the derivative by each parameter.
        """
        present = self.present[rows]
        sizes = np.where(present[:, :LOGS], np.exp(values[:, :LOGS]), self._absent[rows, :LOGS])
        sizes = sizes.astype(complex)  # once, which is quicker than in every product
        sections = int(present[:, RESISTANCES].any(axis=0).sum())
        branches = int(present[:, BRANCHES].any(axis=0).sum())
        r, c = sizes[:, RESISTANCES, None], sizes[:, CAPACITANCES, None]
        area, theta = (sizes[:, part, None][:, :branches] for part in (BRANCHES, CHARGING))
        soma, tau_m, h_gain, tau_h = sizes.T[SOMA:FILTER, :, None]
        lag, command, lead, neutralised, feedback, bridge = sizes.T[FILTER:, :, None]

        q = s + 1 / tau_m
        reached = 1 / (1 + theta * q[:, None])  # each branch's potential over the soma's
        charged = area * reached
        total = soma + area.sum(axis=1)
        gate = 1 / (1 + s * tau_h)
        h_share = (h_gain - 1) * gate / tau_m
        z = 1 / (q * (soma + charged.sum(axis=1)) + total * h_share)
        # What neutralisation gives back late, because its amplifier has a limited bandwidth.
        x = s * feedback
        inertia = self._inertia[rows] * x * x
        passed = 1 / (1 + x + inertia)
        held = s * neutralised * passed
        late = held * (x + inertia)
        onward = []
        for k in reversed(range(sections)):
            onward.append(1 / (r[:, k] + z))
            z = 1 / (s * c[:, k] + onward[-1] + (0 if k else late))

        lagged = s * lag
        polynomials = self._polynomials[rows].astype(complex)
        degree = int(polynomials.any(axis=0).sum()) - 1
        poles, rise = polynomials[:, degree, None], 0.0
        for k in reversed(range(degree)):
            rise = rise * lagged + poles
            poles = poles * lagged + polynomials[:, k, None]
        smoothed = 1 / (1 + s * command)
        chain = factor * smoothed / poles
        driven = chain * (1 + s * lead)
        whole = driven * z - chain * bridge
        if not slopes:
            return whole[:, None]

        # By reciprocity dZ/dY = -V² for a shunt, and dZ/dR = I² for a series resistor.
        found = np.zeros((len(values), 1 + SIZE, s.size), dtype=complex)
        found[:, 0], by = whole, found[:, 1:]
        shunt = -driven * z * z
        by[:, NEUTRALISED] = shunt * late
        by[:, FEEDBACK] = shunt * held * passed * (x + 2 * inertia)
        for k, admittance in enumerate(reversed(onward)):
            by[:, CAPACITANCES.start + k] = shunt * s * c[:, k]
            across = r[:, k] * admittance
            by[:, k] = -shunt * across * admittance
            shunt = shunt * (1 - across) ** 2
        shunt_q, shunt_h = shunt * q, shunt * h_share
        by[:, SOMA] = soma * (shunt_q + shunt_h)
        by[:, BRANCHES][:, :branches] = shunt_q[:, None] * charged + shunt_h[:, None] * area
        charged *= reached
        by[:, CHARGING][:, :branches] = -(shunt_q * q)[:, None] * theta * charged
        by[:, TAU_M] = -shunt * (soma + charged.sum(axis=1)) / tau_m - shunt_h * total
        by[:, H_GAIN] = shunt * gate * (total * h_gain / tau_m)
        by[:, TAU_H] = shunt_h * total * (gate - 1)
        by[:, FILTER] = -whole * lagged * rise / poles
        by[:, COMMAND] = whole * (smoothed - 1)
        by[:, LEAD] = chain * s * lead * z
        by[:, DELAY] = whole * (-DELAY_UNIT * s)
        by[:, BRIDGE] = -bridge * chain
        return found


@dataclass(frozen=True, eq=False)
class Network:
    """One model with its values."""

    model: Structure
    values: Array

    @cached_property
    def sizes(self) -> Array:
        """Every parameter in SI units; zero where the model lacks it."""
        sizes = np.append(np.exp(self.values[:LOGS]), self.values[DELAY] * DELAY_UNIT)
        return sizes * self.model.present

    @property
    def electrode_tau(self) -> float:
        """The pipette's slowest time constant with its tip grounded (s)."""
        n = self.model.sections
        return float(
            ladder_modes(self.sizes[CAPACITANCES][:n], 1 / self.sizes[RESISTANCES][:n])[0][-1]
        )

    @cached_property
    def circuit(self) -> Circuit:
        """The same response as a sum of modes, with each one's share at the soma."""
        sizes = self.sizes
        system, source = self._equations()
        rates, shapes = np.linalg.eig(system)
        taus = -1 / rates
        weights = np.linalg.solve(shapes, source) * taus * (1 - sizes[LEAD] / taus)
        whole = shapes[0] * weights
        soma = shapes[self.model.sections] * weights if self.model.cell != "none" else 0 * whole
        # The lead and the bridge pass a part of the command at once.
        at_once = sizes[LEAD] * source[0] - sizes[BRIDGE]
        if at_once:
            taus = np.append(taus, _NO_FILTER / 7)
            whole, soma = np.append(whole, at_once), np.append(soma, 0)
        if command := sizes[COMMAND]:
            kept = taus / (taus - command)
            whole, soma = (np.append(r * kept, r @ (1 - kept)) for r in (whole, soma))
            taus = np.append(taus, command)
        rank = np.argsort(np.abs(taus))
        lag = float(sizes[FILTER] or _NO_FILTER)
        order = self.model.order or 4
        return Circuit(whole[rank], taus[rank], lag, order, float(sizes[DELAY]), soma[rank])

    @property
    def lead_resistance(self) -> float:
        """What the amplifier's lead adds to the look of the electrode (Ω), by charging the cell."""
        sizes = self.sizes
        quick = sizes[BRANCHES] @ (sizes[LEAD] / (sizes[LEAD] + sizes[CHARGING] + 1e-12))
        charged = sizes[CAPACITANCES].sum() + sizes[SOMA] + quick
        return float(sizes[LEAD] / charged) if self.model.cell != "none" else 0.0

    @property
    def damping(self) -> float:
        """The damping ratio of the mode that rings most; one where none does."""
        rates = 1 / self.circuit.taus
        return float((rates.real / np.abs(rates)).min())

    def _equations(self) -> tuple[Array, Array]:
        """A and b of ``x' = A x + b I``. The states are the nodes' potentials, then the rest."""
        model, sizes = self.model, self.sizes
        n, branches = model.sections, model.branches
        cell = np.append(sizes[SOMA], sizes[BRANCHES][:branches])
        cell = cell[cell > 0]
        capacitances = np.append(sizes[CAPACITANCES][:n], cell)
        nodes = capacitances.size
        unit = np.eye(nodes + 3)
        gate, passed, passing = unit[nodes:]
        potential = unit * (np.arange(nodes + 3) < nodes)[:, None]  # node `nodes` is ground
        links = [(k, k + 1, 1 / sizes[k]) for k in range(n)]
        links += [(n, n + k, cell[k] / sizes[CHARGING][k - 1]) for k in range(1, cell.size)]
        links += [(n + k, nodes, cell[k] / sizes[TAU_M]) for k in range(cell.size)]
        into = np.zeros((nodes + 1, nodes + 3))
        for one, other, conductance in links:
            flow = conductance * (potential[one] - potential[other])
            into[one] -= flow
            into[other] += flow
        system, kept = np.zeros(unit.shape), list(range(nodes))
        if model.h_current:
            into[n] -= (sizes[H_GAIN] - 1) * cell.sum() / sizes[TAU_M] * gate
            system[nodes] = (unit[n] - gate) / sizes[TAU_H]
            kept.append(nodes)
        if model.amplifier != "ideal":
            # `passed` is the input as the feedback sees it, and `passing` τ times its slope.
            tau, slope = sizes[FEEDBACK], unit[0] - passed
            kept.append(nodes + 1)
            if model.amplifier == "multiclamp":
                system[nodes + 2] = (slope - passing) / (_MULTICLAMP_INERTIA * tau)
                slope = passing
                kept.append(nodes + 2)
            system[nodes + 1] = slope / tau
            into[0] += sizes[NEUTRALISED] * slope / tau
            capacitances[0] += sizes[NEUTRALISED]
        system[:nodes] = into[:nodes] / capacitances[:, None]
        return system[np.ix_(kept, kept)], unit[0, kept] / capacitances[0]

    def as_dict(self) -> dict[str, Any]:
        """The parts that the model has and their sizes in SI units, as built-in values."""
        present, sizes = self.model.present, self.sizes
        named = {name: sizes[place][present[place]].tolist() for name, place in _LISTS.items()}
        named |= {name: float(sizes[place]) for name, place in NAMES.items() if present[place]}
        return {"model": self.model._asdict(), **named}

    @classmethod
    def from_dict(cls, stored: Any) -> Network:
        """The inverse of `as_dict`."""
        model, sizes = Structure(**stored["model"]), np.ones(SIZE)
        for name, part in _LISTS.items():
            sizes[part][: len(stored[name])] = stored[name]
        for name, place in NAMES.items():
            sizes[place] = stored[name] if model.present[place] else 1.0
        return cls(model, np.append(np.log(sizes[:LOGS]), sizes[DELAY] / DELAY_UNIT))


def stored_circuit(network: Network) -> dict[str, Any]:
    """What a calibration keeps of its network: the modes, and the parts that they came from."""
    return {**network.circuit.as_dict(), "network": network.as_dict()}
