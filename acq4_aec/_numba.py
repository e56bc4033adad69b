"""How this package compiles. Whatever it uses of numba's private parts is in this file.

`tests/test_private_parts.py` says which of them a new version of numba has changed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit
from numba.core.cgutils import alloca_once as alloca_once
from numba.core.cgutils import for_range as for_range
from numba.core.cgutils import get_or_insert_function as get_or_insert_function

from ._source_digest import source_digest

# Without numba's runtime these cannot allocate. Python must never call an `inner` function:
# it has no wrapper, which shortens compilation.
compiled: Any = partial(njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
inner: Any = partial(compiled, no_cpython_wrapper=True)


def cached(compiler: Callable[..., Any], *signature: Any, **options: Any) -> Callable[..., Any]:
    """Return a decorator that compiles with `compiler`, and keeps the machine code on disk.

    numba notices changes to a function's own file only, but the code also holds the functions and
    constants that it takes from others. So a digest of them all goes into the name that it is kept
    under.
    """
    options = {"error_model": "numpy", **options}

    def decorate(function: Any) -> Any:
        outermost = function.__qualname__.partition(".")[0]
        function.__qualname__ += f"_{source_digest(function.__module__, outermost)}"
        try:
            return compiler(*signature, cache=True, **options)(function)
        except Exception:  # no folder can be written, or the cache is damaged; other errors recur
            return compiler(*signature, **options)(function)

    return decorate


def llvm_type(context: Any, kind: Any) -> Any:
    """Return the LLVM type of a value of numba's type `kind`, within an intrinsic."""
    return context.get_value_type(kind)


def no_value(context: Any) -> Any:
    """Return what an intrinsic gives back where it returns nothing."""
    return context.get_dummy_value()


def emit_call(context: Any, builder: Any, function: Any, signature: Any, arguments: Any) -> Any:
    """Write a call to a Python `function` within an intrinsic, and return its result."""
    return context.compile_internal(builder, function, signature, arguments)


def emit_builtin(context: Any, builder: Any, function: Any, signature: Any, arguments: Any) -> Any:
    """Do `emit_call` for a function that numba itself implements, such as ``math.tanh``."""
    return context.get_function(function, signature)(builder, arguments)
