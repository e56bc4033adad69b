"""Finds which states move one another, whether they do so linearly, and which keep a total.

The last two are identities that must hold for every value of every slot. They are tested at random
points in arithmetic modulo a prime (Schwartz 1980), where nothing is rounded and nothing overflows.
A function such as exp stands there for an arbitrary one: equal operands give equal results.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from . import algebra as al
from .algebra import Node

Rates = Mapping[int, Node]  # the rate of change of each state, by its slot

_PRIME = 2**61 - 1


def coupled_groups(rates: Rates, *, mutual: bool = False) -> list[dict[int, Node]]:
    """Return each set of states that their rates join; if `mutual`, in both directions."""
    if len(rates) < 2:
        return []
    reads = [[at in read for at in rates] for read in map(al.slots_in, rates.values())]
    count, labels = connected_components(np.array(reads), connection="strong" if mutual else "weak")
    groups = [
        {at: rates[at] for at, label in zip(rates, labels, strict=True) if label == k}
        for k in range(count)
    ]
    return [group for group in groups if len(group) > 1]


def is_linear(rates: Rates) -> bool:
    """Whether the rates are A x + b, where neither A nor b depends on these states x."""
    probe = _Probe()
    x, direction = probe.point(rates), probe.point(rates)
    line = [probe.at(rates, {at: x[at] + k * direction[at] for at in x}) for k in range(3)]
    return not any((a - 2 * b + c) % _PRIME for a, b, c in zip(*line, strict=True))


def has_inflow(rates: Rates) -> bool:
    """Whether the states can leave zero by themselves."""
    return any(_Probe().at(rates, dict.fromkeys(rates, 0)))


def closed_schemes(rates: Rates) -> list[dict[int, Node]]:
    """Return each set of states that pass a fixed total among themselves, by linear transitions."""
    probe = _Probe()
    read = al.slots_in(*rates.values())
    samples = [probe.at(rates, probe.point(read)) for _ in range(len(rates) + 1)]
    slots, laws = list(rates), _null_space(samples)
    schemes = [
        {slots[k]: rates[slots[k]] for k in sorted(law)}
        for law in laws
        if set(law.values()) == {1} and sum(bool(law.keys() & other) for other in laws) == 1
    ]
    return [scheme for scheme in schemes if len(scheme) > 1 and is_linear(scheme)]


def _null_space(rows: list[list[int]]) -> list[dict[int, int]]:
    """Return the weights, by column, of the sums that vanish in every row (Gauss-Jordan)."""
    pivots: list[int] = []
    laws = []
    for column in range(len(rows[0])):
        top = len(pivots)
        found = next((k for k in range(top, len(rows)) if rows[k][column]), None)
        if found is None:
            others = {at: _PRIME - row[column] for at, row in zip(pivots, rows, strict=False)}
            laws.append({column: 1} | {at: w for at, w in others.items() if w != _PRIME})
            continue
        rows[top], rows[found] = rows[found], rows[top]
        inverse = _inverse(rows[top][column])
        lead = [value * inverse % _PRIME for value in rows[top]]
        rows = [[(a - r[column] * b) % _PRIME for a, b in zip(r, lead, strict=True)] for r in rows]
        rows[top] = lead
        pivots.append(column)
    return laws


def _inverse(value: int) -> int:
    return pow(value, -1, _PRIME) if value % _PRIME else 0


class _Probe:
    """Evaluates expressions modulo the prime. What it is not told, it draws once and remembers."""

    def __init__(self) -> None:
        self._random = random.Random(0)
        self._drawn: dict[Any, int] = {}

    def point(self, slots: Iterable[int]) -> dict[int, int]:
        return {at: self._random.randrange(_PRIME) for at in slots}

    def at(self, rates: Rates, point: Mapping[int, int]) -> list[int]:
        known: dict[int, int] = {}

        def value(node: Node) -> int:
            if node[0] == "slot" and node[1] in point:
                return point[node[1]] % _PRIME
            if id(node) not in known:
                name, *parts = al.without_limit(node)
                operands = [value(part) if isinstance(part, tuple) else part for part in parts]
                known[id(node)] = self._apply(name, *operands) % _PRIME
            return known[id(node)]

        return [value(rate) for rate in rates.values()]

    def _apply(self, name: str, *operands: Any) -> int:
        a, b = operands[0], operands[-1]
        if name == "number" and math.isfinite(a):
            written = Fraction(repr(a))  # so that 0.1 + 0.2 is 0.3
            return written.numerator * _inverse(written.denominator)
        if name in ("+", "-", "*", "neg"):
            return int({"+": a + b, "-": a - b, "*": a * b, "neg": -a}[name])
        if name == "/":
            return int(a * _inverse(b))
        if name == "where":
            return int(b + self._apply("true", a) * (operands[1] - b))
        return self._drawn.setdefault((name, *operands), self._random.randrange(_PRIME))
