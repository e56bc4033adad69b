"""What we use of numba's and nidaqmx's private parts: kept in one file each, and still as it was.

A failure here after an upgrade names the part that has changed, and the file to mend.
"""

import ctypes
import math
import re
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from llvmlite import ir
from numba import njit, types
from numba.core.errors import NumbaError
from numba.extending import intrinsic

import acq4_aec
from acq4_aec import _numba
from acq4_aec.rigs import LoopError
from acq4_aec.rigs._realtime import port_daqmx

ROOT = Path(acq4_aec.__file__).parent
HOMES = {"numba": "_numba.py", "nidaqmx": "rigs/_realtime/port_daqmx.py"}
PRIVATE = {
    "numba": r"numba\.(?!extending)\w+ import|import numba\.|\b_nrt\b|no_c\w+_wrapper"
    r"|context\.(get_|compile_)",
    "nidaqmx": r"(from|import) nidaqmx|\._interpreter\b|\._handle\.value",
}


@contextmanager
def unchanged(library, part):
    try:
        yield
    except (Exception, pytest.fail.Exception) as error:
        pytest.fail(
            f"{library} {version(library)} has changed {part}: {error!r}. "
            f"Mend acq4_aec/{HOMES[library]}."
        )


@pytest.mark.parametrize("library", HOMES)
def test_private_parts_are_in_one_file(library):
    users = [
        path.relative_to(ROOT).as_posix()
        for path in ROOT.rglob("*.py")
        if re.search(PRIVATE[library], path.read_text(encoding="utf-8"))
    ]
    assert users == [HOMES[library]]


def test_numba_compiles_without_its_runtime_and_then_cannot_allocate():
    with unchanged("numba", "the options _nrt and no_cfunc_wrapper"):
        assert _numba.compiled(lambda x: x + 1)(1) == 2
        with pytest.raises(NumbaError):
            _numba.compiled(lambda n: np.empty(n).size)(3)


def test_numba_compiles_without_a_wrapper():
    with unchanged("numba", "the option no_cpython_wrapper"):
        double = _numba.inner(lambda x: 2 * x)
        assert njit(lambda x: double(x))(4) == 8
        assert "cpython" not in double.inspect_llvm(double.signatures[0])


def test_numba_writes_loops_and_calls_within_an_intrinsic():
    real = types.float64(types.float64)

    @intrinsic
    def sum_thrice(typing, x):
        def build(context, builder, signature, given):
            kind = _numba.llvm_type(context, types.float64)
            total = _numba.alloca_once(builder, kind, size=1)
            builder.store(kind(0), total)
            root = _numba.get_or_insert_function(
                builder.module, ir.FunctionType(kind, [kind]), "llvm.sqrt.f64"
            )
            with _numba.for_range(builder, ir.IntType(64)(3)) as loop:
                for term in (
                    builder.sitofp(loop.index, kind),
                    builder.call(root, given),
                    _numba.emit_call(context, builder, lambda x: x * x, real, given),
                    _numba.emit_builtin(context, builder, math.tanh, real, given),
                ):
                    builder.store(builder.fadd(builder.load(total), term), total)
            return builder.load(total)

        return real, build

    @intrinsic
    def nothing(typing):
        return types.void(), lambda context, *_: _numba.no_value(context)

    def both(x):
        nothing()
        return sum_thrice(x)

    with unchanged("numba", "cgutils or the methods of its target context"):
        assert njit(both)(4.0) == pytest.approx(0 + 1 + 2 + 3 * (2 + 16 + math.tanh(4)))


@pytest.fixture
def nidaqmx():
    return pytest.importorskip("nidaqmx")


def test_nidaqmx_gives_its_library_and_the_handle_that_the_driver_made(nidaqmx, monkeypatch):
    @ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.POINTER(ctypes.c_void_p))
    def create(name, handle):
        handle[0] = 0x1234
        return 0

    class Library:
        def __getattr__(self, name):
            prototype = ctypes.CFUNCTYPE(ctypes.c_int32)
            function = create if name == "DAQmxCreateTask" else prototype(lambda: 0)
            kept.append(function)
            found = ctypes.cast(function, prototype)
            found.argtypes = None
            setattr(self, name, found)
            return found

    kept, library = [], Library()
    with unchanged("nidaqmx", "nidaqmx._lib.lib_importer"):
        from nidaqmx._lib import DaqFunctionImporter, lib_importer

        importer = DaqFunctionImporter(library)
        for name, value in (("_windll", importer), ("_cdll", importer), ("_encoding", "utf-8")):
            monkeypatch.setattr(lib_importer, name, value)
        assert port_daqmx._function("ReadAnalogF64") is library.DAQmxReadAnalogF64
    with unchanged("nidaqmx", "Task._handle"), nidaqmx.Task() as task:
        assert port_daqmx._handle(task) == 0x1234


def test_a_user_whose_nidaqmx_has_changed_is_told_which_to_install(nidaqmx, monkeypatch):
    monkeypatch.delattr("nidaqmx._lib.lib_importer")
    for use in (lambda: port_daqmx._handle(object()), lambda: port_daqmx._function("StartTask")):
        with pytest.raises(LoopError, match="pip install nidaqmx=="):
            use()
