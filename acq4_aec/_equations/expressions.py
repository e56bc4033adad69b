"""From a parsed formula to an expression that can be differentiated and compiled."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

from . import algebra as al
from .algebra import ONE, ZERO, Node, number
from .parser import OPERATORS, STATEFUL

Stateful = Callable[[str, list[ast.expr], list[Node]], Node]

# Functions that are written with the others.
_COMPOSED: dict[str, Callable[..., Node]] = {
    "expm1": lambda x: ("*", x, ("exprel", x)),
    "log10": lambda x: ("/", ("log", x), number(math.log(10))),
    "sinh": lambda x: ("*", number(0.5), ("-", ("exp", x), ("exp", ("neg", x)))),
    "cosh": lambda x: ("*", number(0.5), ("+", ("exp", x), ("exp", ("neg", x)))),
    "sigmoid": lambda x: ("/", ONE, ("+", ONE, ("exp", ("min", ("neg", x), number(700))))),
    "clip": lambda x, low, high: ("min", ("max", x, low), high),
    "%": lambda a, b: ("-", a, ("*", b, ("floor", ("/", a, b)))),
    "/": lambda a, b: al.quotient(a, _spelt_out(b)),
    "pow": al.power,
    "neg": al.neg,
    "pos": lambda x: x,
    "not": lambda x: ("==", x, ZERO),
}


def _spelt_out(node: Node) -> Node:
    """Write expm1(u) as exp(u) - 1, which `quotient` knows."""
    is_expm1 = node[0] == "*" and node[2][0] == "exprel" and node[2][1] is node[1]
    return ("-", ("exp", node[1]), ONE) if is_expm1 else node


def to_node(tree: Any, value: Callable[[str], Node], stateful: Stateful | None = None) -> Node:
    """Convert `tree`. `value` gives each name, and `stateful` the functions that need storage."""

    def node(part: ast.expr) -> Node:
        return to_node(part, value, stateful)

    if isinstance(tree, ast.Constant):
        return number(tree.value)  # type: ignore[arg-type]
    if isinstance(tree, ast.Name):
        return value(tree.id)
    if isinstance(tree, ast.IfExp):
        return ("where", *map(node, (tree.test, tree.body, tree.orelse)))
    if isinstance(tree, ast.Compare):
        sides = [node(side) for side in (tree.left, *tree.comparators)]
        tests = [(OPERATORS[type(op)], *sides[k : k + 2]) for k, op in enumerate(tree.ops)]
        return reduce(lambda a, b: ("and", a, b), tests)
    if isinstance(tree, ast.BoolOp):
        return reduce(lambda a, b: (OPERATORS[type(tree.op)], a, b), map(node, tree.values))
    if isinstance(tree, ast.Call):
        name, operands = ast.unparse(tree.func), tree.args
    else:
        name = OPERATORS[type(tree.op)]
        operands = [tree.left, tree.right] if isinstance(tree, ast.BinOp) else [tree.operand]
    nodes = [node(operand) for operand in operands]
    if stateful and name in STATEFUL:
        return stateful(name, operands, nodes)
    return _COMPOSED[name](*nodes) if name in _COMPOSED else (name, *nodes)
