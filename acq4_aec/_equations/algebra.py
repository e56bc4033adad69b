"""Expressions as nested tuples, and their derivatives.

A node is ``(operation, *operands)``. Leaves are ``("number", value)`` and ``("slot", index)``,
a place in the engine's array of values. Subexpressions are shared, so walks remember by identity.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

Node = tuple[Any, ...]

ZERO: Node = ("number", 0.0)
ONE: Node = ("number", 1.0)

# Nearer than this to u = 0, a ratio over exp(u) - 1 is replaced by its limit.
_SINGULAR = 1e-7
_NEAR: Node = ("number", _SINGULAR)


def number(value: float) -> Node:
    return ("number", float(value))


def slot(index: int) -> Node:
    return ("slot", index)


def add(a: Node, b: Node) -> Node:
    return b if a == ZERO else a if b == ZERO else ("+", a, b)


def neg(a: Node) -> Node:
    return number(-a[1]) if a[0] == "number" else ("neg", a)


def sub(a: Node, b: Node) -> Node:
    return a if b == ZERO else neg(b) if a == ZERO else ("-", a, b)


def mul(a: Node, b: Node) -> Node:
    if ZERO in (a, b):
        return ZERO
    return b if a == ONE else a if b == ONE else ("*", a, b)


def div(a: Node, b: Node) -> Node:
    return ZERO if a == ZERO else ("/", a, b)


def where(condition: Node, a: Node, b: Node) -> Node:
    return ZERO if a == ZERO == b else ("where", condition, a, b)


def power(base: Node, exponent: Node) -> Node:
    """Small whole powers, as in m**3, become products."""
    if exponent[0] != "number" or exponent[1] not in range(9):
        return ("pow", base, exponent)
    result = ONE
    for _ in range(int(exponent[1])):
        result = mul(result, base)
    return result


def slots_in(*nodes: Node) -> set[int]:
    """Return the slots that the expressions read."""
    found, seen, pending = set(), set(), list(nodes)
    while pending:
        node = pending.pop()
        if node[0] == "slot":
            found.add(node[1])
        elif id(node) not in seen:
            seen.add(id(node))
            pending += [part for part in node[1:] if isinstance(part, tuple)]
    return found


def derivative(node: Node, direction: Mapping[int, float]) -> Node:
    """Differentiate along `direction`, which gives the rate of change of some slots."""
    known: dict[int, Node] = {}

    def of(part: Node) -> Node:
        if part[0] == "slot":
            return number(direction.get(part[1], 0.0))
        if id(part) not in known:
            rates = [of(operand) for operand in part[1:] if isinstance(operand, tuple)]
            constant = all(rate == ZERO for rate in rates)
            known[id(part)] = ZERO if constant else _chain(part, rates)
        return known[id(part)]

    return of(node)


def _chain(node: Node, rates: list[Node]) -> Node:
    name, a, b, da, db = node[0], node[1], node[-1], rates[0], rates[-1]
    if name in ("+", "-"):
        return (add if name == "+" else sub)(da, db)
    if name == "*":
        return add(mul(da, b), mul(a, db))
    if name == "/":
        return div(sub(da, mul(node, db)), b)
    if name == "pow":
        by_base = mul(mul(b, ("pow", a, sub(b, ONE))), da)
        return add(by_base, mul(mul(node, ("log", a)), db))
    if name == "where":
        return where(a, rates[1], rates[2])
    if name in ("min", "max"):
        return where(("<" if name == "min" else ">", b, a), db, da)
    if name == "abs":
        return where(("<", a, ZERO), neg(da), da)
    outer = {
        "neg": number(-1),
        "exp": node,
        "log": ("/", ONE, a),
        "sqrt": where((">", a, ZERO), ("/", number(0.5), node), ZERO),
        "sin": ("cos", a),
        "cos": ("neg", ("sin", a)),
        "tanh": ("-", ONE, ("*", node, node)),
        "exprel": where(
            ("<", ("abs", a), number(_SINGULAR)), number(0.5), div(sub(("exp", a), node), a)
        ),
    }
    # Comparisons, floor and table look-ups are flat between their jumps.
    return mul(outer.get(name, ZERO), da)


def quotient(top: Node, bottom: Node) -> Node:
    """Return top / bottom, with l'Hôpital's rule where both vanish as in u / (exp(u) - 1)."""
    plain = ("/", top, bottom)
    if (u := _vanishing_exponent(bottom)) is None:
        return plain
    # Any direction that crosses u = 0 gives the same limit; unrelated weights make sure of one.
    direction = {index: math.sqrt(2 + k) for k, index in enumerate(sorted(slots_in(u)))}
    d_top, d_bottom, d_u = (derivative(part, direction) for part in (top, bottom, u))
    if d_top == ZERO:
        return plain
    near = ("<", ("abs", u), _NEAR)
    removable = ("<=", ("abs", mul(top, d_u)), mul(number(10 * _SINGULAR), ("abs", d_top)))
    return ("where", ("and", near, removable), ("/", d_top, d_bottom), plain)


def without_limit(node: Node) -> Node:
    """Return the plain ratio if `quotient` gave this node a limit, or else the node itself."""
    test = node[1] if node[0] == "where" else ZERO
    limited = test[0] == "and" and test[1][0] == "<" and test[1][2] is _NEAR
    return node[3] if limited else node


def _vanishing_exponent(node: Node) -> Node | None:
    """Return u if the expression has a factor of ±(exp(u) - 1)."""
    if node[0] in ("+", "-"):
        unit = ONE if node[0] == "-" else number(-1)
        for a, b in (node[1:], node[:0:-1]):
            if a[0] == "exp" and b == unit:
                return a[1]
    factors = {"*": node[1:], "/": node[1:2], "neg": node[1:]}.get(node[0], ())
    return next(filter(None, map(_vanishing_exponent, factors)), None)
