"""Finds equations that cannot take their first step at any potential, before a current flows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks import Array
from ..._equations.algebra import Node
from ..._equations.parser import EquationError, Formula
from .._engine.engine import Engine
from .._engine.program import Part

_POTENTIALS = (-0.0651, *np.linspace(-0.2003, 0.2003, 41))  # V; none is a round number
_OPERATIONS: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "pow": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal, "and": np.logical_and, "or": np.logical_or},
    **{"min": np.minimum, "max": np.maximum, "neg": np.negative},
    "exprel": lambda x: np.expm1(x) / x if x else 1.0,
}


def require_finite_start(engine: Engine, seeds: Mapping[str, int]) -> None:
    """Raise `EquationError` if a dry `engine` fails from its start, whatever the potential."""
    found = []
    for potential in _POTENTIALS:
        # Each cell a little apart, since their difference may be a divisor.
        voltages = np.tile(potential + 1e-4 * np.arange(engine.holding.size), (2, 1))
        if not (index := _failing(engine, seeds, voltages)):
            return
        label, part = list(engine.program.parts.items())[index - 1]
        at_once = _failing(engine, seeds, voltages[:1])
        formula = _culprit(part, engine.values.copy())
        # A failure in the second step counts only if a formula was not finite in the first.
        if not at_once and formula is None:
            return
        found.append((label, part, formula))
    raise _error(*found[0])


def _failing(engine: Engine, seeds: Mapping[str, int], voltages: Array) -> int:
    """Return the number, from 1, of the mechanism that fails within these samples; or zero."""
    engine.reset(seeds)
    engine.play(voltages, np.full(len(voltages), engine.dt))
    return int(engine.head["trip_value"]) if engine.head["trip"] else 0


def _error(label: str, part: Part, formula: Formula | None) -> EquationError:
    if formula is None:
        return EquationError(
            f"The equations of {label} give a non-finite value or an endless loop in their first "
            "step, at every potential. Check them and their parameters."
        )
    values = part.mechanism.parameters
    read = {name: values.get(name) for name in formula.names()}
    seen = ", ".join(f"{k} = {v:g}" for k, v in read.items() if isinstance(v, float))
    return formula.line.error(
        f"in {label} this is not finite from the start, at every potential"
        f"{f' ({seen})' if seen else ''}. Look for a division by zero, or the root or logarithm "
        "of a negative number."
    )


def _culprit(part: Part, values: Array) -> Formula | None:
    """Return the formula in which a non-finite value arises, given the slots after a step."""
    equations = part.mechanism._parsed
    spoilt = [name for name, at in part.states.items() if not math.isfinite(values[at])]
    values[[part.states[name] for name in spoilt]] = 0.5  # or all that reads them would be blamed
    known: dict[int, tuple[Node, float]] = {}

    def first_failing(formulas: list[Formula | None]) -> Formula | None:
        for formula in filter(None, formulas):
            if not math.isfinite(_evaluate(part.plain(formula.tree), values, known)):
                return first_failing([*map(equations.definitions.get, formula.names())]) or formula
        return None

    results = [f for name, f in equations.definitions.items() if name.split("_")[0] in ("I", "out")]
    with np.errstate(all="ignore"):
        return first_failing(
            [*equations.rates.values(), *map(equations.initial.get, spoilt), *results]
        )


def _evaluate(node: Node, values: Array, known: dict[int, tuple[Node, float]]) -> float:
    if node[0] in ("number", "slot"):
        return float(node[1] if node[0] == "number" else values[node[1]])
    if id(node) not in known:  # The node is kept too, so that no other takes its identity.
        operation = _OPERATIONS.get(node[0]) or getattr(np, node[0])
        result = operation(*(_evaluate(operand, values, known) for operand in node[1:]))
        known[id(node)] = node, float(result)
    return known[id(node)][1]
