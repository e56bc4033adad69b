"""A user's own equations, linear or not, as a model for the calibration-free fit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._checks import Array, finite
from ..._equations import algebra as al
from ..._equations.codegen import compile_statements
from ..._equations.expressions import to_node
from ..._equations.parser import CONSTANTS, STATEFUL, EquationError, Equations, parse, suggestion
from ..._errors import InputError
from .chain import Chain, advanced
from .models import FitModel, PassiveParameters
from .rosenbrock import MAX_STATES, integrate, settle

_SUBSTEP = 12.5e-6  # s
_USUAL_NAMES = ("Re", "tau_e", "Rm", "tau_m")
_OUTPUTS = ("V", "Vm")


class CircuitModel(FitModel):
    """Equations of an electrode in a cell, in SI units, for ``fit_electrode(model=...)``.

    Parameters
    ----------
    equations : str
        In the language of `Mechanism`, without events. ``I`` is the command. They must define
        ``V``, the potential at the amplifier, and ``Vm``, the membrane's.
    fixed : iterable of str
        Parameters that keep their given value.
    **parameters : float
        A starting value for every other name. A positive one stays positive. For those called
        ``Re``, ``tau_e``, ``Rm`` and ``tau_m``, values found in the data are tried as well.

    Notes
    -----
    Start each parameter within a factor of about four. A constant offset of the voltage is not
    fitted, so give the resting potential and fix it. States whose names begin with ``V`` settle
    from -65 mV and the others from zero, unless ``x(0) = ...`` says otherwise. Such a model fits at
    about real time, or slower. An RC electrode in an RC cell is:

        dV/dt = Re * (I - Ie) / tau_e
        dVm/dt = (rest - Vm + Rm * Ie) / tau_m
        Ie = (V - Vm) / Re
    """

    name = "custom"

    def __init__(self, equations: str, *, fixed: Iterable[str] = (), **parameters: float) -> None:
        parsed = _checked(equations, parameters)
        self.equations = equations
        self._given = {name: finite(name, value) for name, value in parameters.items()}
        self._fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        for name in set(self._fixed) - set(parameters):
            raise InputError(f"{name!r} is fixed, but no parameter.{suggestion(name, parameters)}")
        self._free = [name for name in parameters if name not in self._fixed]
        if not self._free:
            raise InputError("The model has nothing to fit. Leave at least one parameter free.")
        self._size = len(parsed.rates)
        self._parsed = parsed

    def start(self, guess: PassiveParameters) -> list[Array]:
        found = dict(zip(_USUAL_NAMES, guess, strict=True))
        moved = [
            math.log(found[name] / self._given[name])
            if name in found and self._given[name] > 0
            else 0.0
            for name in self._free
        ]
        return [np.array(moved), np.zeros(len(moved))] if any(moved) else [np.array(moved)]

    def parameters(self, values: Array) -> dict[str, float]:
        found = dict(self._given)
        for name, value in zip(self._free, values.tolist(), strict=True):
            given = found[name]
            # What can be zero or negative is nearly always a potential, and moves by tens of mV.
            found[name] = given * math.exp(value) if given > 0 else given + 0.01 * value
        return found

    def respond(
        self, values: Array, chain: Chain, current: Array, dt: float, *, electrode: bool = False
    ) -> Array:
        address, slots = self._at_rest(values, float(current[0]))
        parts = min(math.ceil(dt / _SUBSTEP - 1e-6), 16)
        fine = integrate(address, slots, self._size, np.array(current), dt, parts, electrode)
        # Each substep's mean passes the amplifier as if it were held.
        first, weights = chain.impulse(dt / parts)
        seen = np.convolve(fine - fine[0], weights)[: fine.size] + fine[0]
        if chain.bridge:
            held, weights = np.repeat(current, parts), chain.impulse(dt / parts, lead=False)[1]
            seen -= chain.bridge * (np.convolve(held - held[0], weights)[: held.size] + held[0])
        return advanced(seen, -first)[::parts] + chain.unmodelled_response(current)

    def passive(self, values: Array, holding: float) -> PassiveParameters:
        n = self._size
        slopes = self._at_rest(values, holding)[1][2 * n + 3 :][: (n + 2) * (n + 1)]
        slopes = slopes.reshape(n + 2, n + 1)
        if not np.isfinite(slopes).all() or np.linalg.matrix_rank(slopes[:n, :n], tol=1e-9) < n:
            return PassiveParameters(math.nan, math.nan, math.nan, math.nan)
        rates, shapes = np.linalg.eig(slopes[:n, :n])
        outputs = np.array([slopes[n] - slopes[n + 1], slopes[n + 1]])  # electrode, membrane
        modes = -(outputs[:, :n] @ shapes) * np.linalg.solve(shapes, slopes[:n, n]) / rates
        re, rm = (modes.sum(axis=1).real + outputs[:, n]).tolist()
        tau_e, tau_m = (1 / np.abs(rates[modes.real.argmax(axis=1)])).tolist()
        return PassiveParameters(
            re, tau_e if modes[0].real.max() > abs(outputs[0, n]) else 0.0, rm, tau_m
        )

    def describe(self) -> object:
        return {"equations": self.equations, "fixed": self._fixed, "parameters": self._given}

    def _at_rest(self, values: Array, current: float) -> tuple[int, Array]:
        """The compiled equations, and their slots at the steady state under `current`."""
        n, parsed = self._size, self._parsed
        address = compile_statements((self.equations, *self._given), self._statements)
        slots = np.zeros(2 * n + 3 + (n + 2) * (n + 1) + len(self._given) + 1)
        slots[-len(self._given) - 1 :] = [*self.parameters(values).values(), 1.0]
        slots[:n] = [-0.065 * name.lower().startswith("v") for name in parsed.rates]
        slots[n] = current
        settle(address, slots, n)
        return address, slots

    def _statements(self) -> list[al.Node]:
        """Slots: states, I, rates, V, Vm, those three's slopes, parameters, a first-call flag."""
        n, parsed = self._size, self._parsed
        first = 2 * n + 3 + (n + 2) * (n + 1)
        names = {name: al.slot(at) for at, name in enumerate([*parsed.rates, "I"])}
        names |= {name: al.slot(at) for at, name in enumerate(self._given, first)}

        def value(name: str) -> al.Node:
            if name not in names:
                formula = parsed.definitions.get(name)
                names[name] = node(formula.tree) if formula else al.number(CONSTANTS[name])
            return names[name]

        def node(tree: Any) -> al.Node:
            return to_node(tree, value)

        flag = first + len(self._given)
        begin = [("set", names[k][1], node(f.tree)) for k, f in parsed.initial.items()]
        results = [node(f.tree) for f in parsed.rates.values()] + [value(k) for k in _OUTPUTS]
        results += [al.derivative(r, {at: 1.0}) for r in list(results) for at in range(n + 1)]
        return [
            ("if", al.slot(flag), [*begin, ("set", flag, al.ZERO)]),
            *(("set", at, result) for at, result in enumerate(results, n + 1)),
        ]

    def __repr__(self) -> str:
        return f"<CircuitModel: {self._size} states, fitting {', '.join(self._free)}>"


def _checked(text: str, parameters: Iterable[str]) -> Equations:
    if not isinstance(text, str):
        raise InputError(f"The equations must be text, not {text!r}.")
    parsed = parse(text, given=("I",))
    parsed.require(parameters)
    for formula in parsed.formulas():
        if formula.calls(*STATEFUL):
            raise formula.line.error("a circuit has no random numbers, delays or lists.")
    for event in parsed.events:
        raise event.condition.line.error("a circuit has no events. Write its dynamics as dx/dt.")
    for name, formula in parsed.initial.items():
        if name not in parsed.rates:
            raise formula.line.error(f"{name} has no equation d{name}/dt.")
    for name in _OUTPUTS:
        if name not in parsed.rates and name not in parsed.definitions:
            raise EquationError(
                f"The equations do not define {name}. V is the potential at the amplifier, "
                "Vm that of the membrane, and I the command."
            )
    if not 1 <= len(parsed.rates) <= MAX_STATES:
        raise EquationError(
            f"The equations have {len(parsed.rates)} states, and need from 1 to {MAX_STATES}."
        )
    return parsed
