"""Compiles a program to one numba function, ``void equations(double *values)``.

Its body is built as LLVM instructions, without Python source or type inference in between. That
takes a fraction of a second, so the result is kept for the life of the process and not on disk.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic

from .._numba import emit_builtin, emit_call, for_range, no_value
from .algebra import Node
from .matrix_exponential import linear_change

DELAY_HEADER = 3  # a delay line holds its capacity, two counts, then pairs of time and value
_MOST_TURNS = 100_000  # of a while loop in one step

_REAL, _WHOLE = ir.DoubleType(), ir.IntType(64)
_VALUES = types.CPointer(types.float64)
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "floor", "pow")}
_INTRINSICS["abs"] = "fabs"

_compiled: dict[Any, Any] = {}
_lock = threading.Lock()


def compile_statements(key: Hashable, statements: Callable[[], list[Node]]) -> int:
    """Return the address of the machine code that `key` stands for, valid in this process."""
    with _lock:
        if key not in _compiled:
            _compiled[key] = _function(statements())
        return int(_compiled[key].address)


def is_compiled(key: Hashable) -> bool:
    """Whether `compile_statements` would return at once."""
    return key in _compiled


def _function(statements: list[Node]) -> Any:
    @intrinsic
    def body(typing: Any, values: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _Writer(context, builder, arguments[0]).block(statements)
            return no_value(context)

        return types.void(values), build

    def equations(values: Any) -> None:
        body(values)

    return cfunc(types.void(_VALUES), error_model="numpy")(equations)


def _uniform(state: Any) -> float:
    """SplitMix64 (Steele et al. 2014), mapped to the open interval from 0 to 1."""
    z = state[0] = state[0] + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


def _item(values: Any, at: float, index: float) -> float:
    table = int(at)
    return values[int(values[table] + index)] if 0 <= index < values[table + 1] else math.inf


def _delayed(values: Any, at: float, now: float, value: float, wanted: float) -> float:
    """Store `value` at time `now`, and return what it was at time `wanted`."""
    line = int(values[int(at)])
    capacity, newest, ring = int(values[line]), int(values[line + 1]), line + DELAY_HEADER
    values[ring + 2 * (newest % capacity)] = now
    values[ring + 2 * (newest % capacity) + 1] = value
    oldest = newest - capacity + 1 if newest >= capacity else 0
    k = int(values[line + 2]) if values[line + 2] > oldest else oldest
    while k > oldest and values[ring + 2 * (k % capacity)] > wanted:
        k -= 1
    while k < newest and values[ring + 2 * ((k + 1) % capacity)] <= wanted:
        k += 1
    values[line + 1], values[line + 2] = newest + 1, k
    a, b = ring + 2 * (k % capacity), ring + 2 * ((k + 1) % capacity)
    if k == newest or wanted <= values[a]:
        return values[a + 1]
    share = (wanted - values[a]) / (values[b] - values[a])
    return values[a + 1] + share * (values[b + 1] - values[a + 1])


class _Writer:
    """Writes statements as instructions. LLVM then removes repeated loads and subexpressions."""

    def __init__(self, context: Any, builder: Any, values: Any) -> None:
        self._context, self._builder, self._values = context, builder, values
        self._known: dict[int, Any] = {}

    def block(self, statements: list[Node]) -> None:
        builder = self._builder
        for kind, *parts in statements:
            if kind == "set":
                builder.store(self._fresh(parts[1]), self._slot(parts[0]))
            elif kind == "if":
                with builder.if_then(self._true(self._fresh(parts[0]))):
                    self.block(parts[1])
            elif kind == "change":
                self._change(*parts)
            else:
                self._loop(*parts)

    def _change(self, slots: list[int], columns: list[list[Node]], span: Node) -> None:
        time = self._fresh(span)
        entries = [[self._value(node) for node in column] for column in columns]
        for at, change in zip(slots, linear_change(self._builder, entries, time), strict=True):
            self._builder.store(change, self._slot(at))

    def _loop(self, test: Node, body: list[Node], stuck: int) -> None:
        builder = self._builder
        done = builder.append_basic_block("done")
        with for_range(builder, _WHOLE(_MOST_TURNS)):
            with builder.if_then(builder.not_(self._true(self._fresh(test)))):
                builder.branch(done)
            self.block(body)
        builder.store(_REAL(1.0), self._slot(stuck))
        builder.branch(done)
        builder.position_at_end(done)

    def _slot(self, index: int) -> Any:
        return self._builder.gep(self._values, [_WHOLE(index)], inbounds=True)

    def _true(self, value: Any) -> Any:
        return self._builder.fcmp_unordered("!=", value, _REAL(0.0))

    def _fresh(self, node: Node) -> Any:
        self._known = {}  # an earlier statement may have changed what the node reads
        return self._value(node)

    def _value(self, node: Node) -> Any:
        if node[0] == "number":
            return _REAL(node[1])
        if node[0] == "slot":
            return self._builder.load(self._slot(node[1]))
        if id(node) not in self._known:
            operands = [self._value(x) if isinstance(x, tuple) else x for x in node[1:]]
            self._known[id(node)] = self._apply(node[0], *operands)
        return self._known[id(node)]

    def _apply(self, name: str, *operands: Any) -> Any:
        builder, a, b = self._builder, operands[0], operands[-1]
        if name in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[name])(a, b)
        if name in _INTRINSICS:
            function = builder.module.declare_intrinsic(f"llvm.{_INTRINSICS[name]}", [_REAL])
            return builder.call(function, operands)
        if name in ("<", "<=", ">", ">=", "==", "!="):
            compare = builder.fcmp_unordered if name == "!=" else builder.fcmp_ordered
            return builder.uitofp(compare(name, a, b), _REAL)
        if name in ("and", "or"):
            both = getattr(builder, f"{name}_")(self._true(a), self._true(b))
            return builder.uitofp(both, _REAL)
        if name in ("min", "max"):
            # A NaN on either side comes through, so that it trips the loop.
            beyond = builder.fcmp_ordered("<" if name == "min" else ">", b, a)
            return builder.select(builder.or_(beyond, builder.fcmp_unordered("!=", b, b)), b, a)
        if name == "where":
            return builder.select(self._true(a), operands[1], b)
        if name == "neg":
            return builder.fneg(a)
        if name == "tanh":
            signature = types.float64(types.float64)
            return emit_builtin(self._context, builder, math.tanh, signature, [a])
        return getattr(self, f"_{name}")(*operands)

    def _exprel(self, x: Any) -> Any:
        """(exp(x) - 1) / x, from its series near zero."""
        builder, series = self._builder, _REAL(1.0)
        for k in (5, 4, 3, 2):
            series = builder.fadd(_REAL(1.0), builder.fmul(builder.fmul(x, _REAL(1 / k)), series))
        direct = builder.fdiv(builder.fsub(self._apply("exp", x), _REAL(1.0)), x)
        small = builder.fcmp_ordered("<", self._apply("abs", x), _REAL(1e-3))
        return builder.select(small, series, direct)

    def _uniform(self, at: int) -> Any:
        state = self._builder.bitcast(self._slot(at), _WHOLE.as_pointer())
        signature = types.float64(types.CPointer(types.uint64))
        return emit_call(self._context, self._builder, _uniform, signature, [state])

    def _normal(self, at: int) -> Any:
        """Box and Muller's transform."""
        apply = self._apply
        radius = apply("sqrt", apply("*", _REAL(-2.0), apply("log", self._uniform(at))))
        return apply("*", radius, apply("cos", apply("*", _REAL(math.pi), self._uniform(at))))

    def _item(self, at: int, index: Any) -> Any:
        return self._call(_item, _REAL(float(at)), index)

    def _delayed(self, at: int, *operands: Any) -> Any:
        return self._call(_delayed, _REAL(float(at)), *operands)

    def _call(self, function: Callable[..., float], *operands: Any) -> Any:
        signature = types.float64(_VALUES, *[types.float64] * len(operands))
        arguments = [self._values, *operands]
        return emit_call(self._context, self._builder, function, signature, arguments)
