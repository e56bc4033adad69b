"""The change of linear states over a step, from a matrix exponential written as LLVM vectors.

With M = h [[J, f], [0, 0]], the last column of exp(M) - 1 is the change over a time h of states
whose rates are f now and whose Jacobian is J. M is halved until a short series will do, and the
result is then doubled back by E <- 2 E + E E. Leaving the 1 out keeps slow rates beside fast ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from .._numba import alloca_once, for_range, get_or_insert_function

_SMALL, _TERMS = 0.25, 5  # the series then errs by 0.25**5 / 6!, about 1e-6, of each rate
_MOST_HALVINGS = 200  # ends the search where a rate is infinite
_LANES = 4  # doubles in a 256-bit register

_REAL, _WHOLE, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


def linear_change(builder: Any, columns: Sequence[Sequence[Any]], span: Any) -> list[Any]:
    """Return each state's change over `span`, given the columns of J and then f."""
    size = len(columns) - 1
    width = -(-size // _LANES) * _LANES
    matrix = alloca_once(builder, _REAL, size=width * (size + 1))
    for j, column in enumerate(columns):
        for i, entry in enumerate([*column, *[_REAL(0.0)] * (width - size)]):
            builder.store(entry, builder.gep(matrix, [_WHOLE(j * width + i)]))
    name = f"matrix_exponential_{size}"
    function = builder.module.globals.get(name) or _Exponential(builder.module, name, size).function
    builder.call(function, [matrix, span])
    return [builder.load(builder.gep(matrix, [_WHOLE(size * width + i)])) for i in range(size)]


class _Exponential:
    """Writes ``void name(double *matrix, double span)``, which works in place, by columns."""

    def __init__(self, module: Any, name: str, size: int) -> None:
        self._size, self._width = size, -(-size // _LANES) * _LANES
        self._vector = ir.VectorType(_REAL, self._width)
        signature = ir.FunctionType(ir.VoidType(), [_REAL.as_pointer(), _REAL])
        self.function = ir.Function(module, signature, name)
        self.function.linkage = "internal"
        self.function.attributes.add("noinline")
        builder = self._builder = ir.IRBuilder(self.function.append_basic_block())
        matrix, span = self.function.args
        scaled = alloca_once(builder, _REAL, size=self._width * (size + 1))
        halvings, factor = self._halvings(builder.fmul(self._norm(matrix), span), span)
        for j in map(_WHOLE, range(size + 1)):
            column = builder.fmul(self._load(matrix, j), self._spread(factor))
            self._store(column, scaled, j)
            self._store(column, matrix, j)
        # Horner's rule, from the inside: E <- M + M E / k.
        with for_range(builder, _WHOLE(_TERMS - 1)) as loop:
            k = builder.sitofp(builder.sub(_WHOLE(_TERMS), loop.index), _REAL)
            self._multiply(scaled, matrix, _REAL(1.0), builder.fdiv(_REAL(1.0), k))
        with for_range(builder, halvings):
            self._multiply(matrix, matrix, _REAL(2.0), _REAL(1.0))
        builder.ret_void()

    def _norm(self, matrix: Any) -> Any:
        """The largest sum of sizes along a row of J."""
        builder = self._builder
        columns = [self._load(matrix, _WHOLE(j)) for j in range(self._size)]
        sums, largest = self._vector(None), _REAL(0.0)
        for column in columns:
            sums = builder.fadd(sums, self._intrinsic("fabs", column))
        for i in range(self._size):
            row = builder.extract_element(sums, _LANE(i))
            largest = builder.select(builder.fcmp_ordered(">", row, largest), row, largest)
        return largest

    def _halvings(self, norm: Any, span: Any) -> tuple[Any, Any]:
        """How often `norm` must be halved to be small, and `span` halved as often."""
        builder = self._builder
        # A double's bits from the 52nd up are its binary exponent, plus 1023.
        bits = builder.bitcast(builder.fmul(norm, _REAL(1 / _SMALL)), _WHOLE)
        count = builder.sub(builder.lshr(bits, _WHOLE(52)), _WHOLE(1022))
        for beyond, bound in (("<", _WHOLE(0)), (">", _WHOLE(_MOST_HALVINGS))):
            count = builder.select(builder.icmp_signed(beyond, count, bound), bound, count)
        share = builder.bitcast(builder.shl(builder.sub(_WHOLE(1023), count), _WHOLE(52)), _REAL)
        return count, builder.fmul(span, share)

    def _multiply(self, left: Any, right: Any, keep: Any, weight: Any) -> None:
        """right <- keep left + weight left right. The two may be the same matrix."""
        builder = self._builder
        columns = [self._load(left, _WHOLE(k)) for k in range(self._size)]
        columns = [builder.fmul(column, self._spread(weight)) for column in columns]
        with for_range(builder, _WHOLE(self._size + 1)) as loop:
            total = builder.fmul(self._load(left, loop.index), self._spread(keep))
            for k, column in enumerate(columns):
                entry = builder.load(builder.gep(self._column(right, loop.index), [_WHOLE(k)]))
                total = self._intrinsic("fmuladd", column, self._spread(entry), total)
            self._store(total, right, loop.index)

    def _column(self, matrix: Any, j: Any) -> Any:
        return self._builder.gep(matrix, [self._builder.mul(j, _WHOLE(self._width))])

    def _load(self, matrix: Any, j: Any) -> Any:
        at = self._builder.bitcast(self._column(matrix, j), self._vector.as_pointer())
        return self._builder.load(at, align=8)

    def _store(self, column: Any, matrix: Any, j: Any) -> None:
        at = self._builder.bitcast(self._column(matrix, j), self._vector.as_pointer())
        self._builder.store(column, at, align=8)

    def _spread(self, value: Any) -> Any:
        first = self._builder.insert_element(self._vector(None), value, _LANE(0))
        return self._builder.shuffle_vector(first, first, ir.VectorType(_LANE, self._width)(None))

    def _intrinsic(self, name: str, *operands: Any) -> Any:
        signature = ir.FunctionType(self._vector, [self._vector] * len(operands))
        name = f"llvm.{name}.v{self._width}f64"
        function = get_or_insert_function(self._builder.module, signature, name)
        return self._builder.call(function, operands)
