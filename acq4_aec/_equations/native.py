"""Addresses as pointers and as C functions, for compiled code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._numba import llvm_type

DOUBLES = types.CPointer(types.float64)


def pointer_to(kind: Any) -> Any:
    """Return a function for compiled code that sees an address as a pointer or record `kind`."""

    @intrinsic
    def cast(typing: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], llvm_type(context, kind))

        return kind(types.int64), build

    return cast


def caller_of(signature: Any) -> Any:
    """Return ``call(address, arguments)``, for compiled code to call a C function."""

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
            kinds = [llvm_type(context, kind) for kind in signature.args]
            function = ir.FunctionType(llvm_type(context, signature.return_type), kinds)
            values = [builder.extract_value(given[1], k) for k in range(len(kinds))]
            return builder.call(builder.inttoptr(given[0], function.as_pointer()), values)

        return signature.return_type(types.int64, types.Tuple(signature.args)), build

    return call


doubles = pointer_to(DOUBLES)
