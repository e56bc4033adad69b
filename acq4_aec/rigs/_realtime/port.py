"""How compiled code reaches a board: one C function, ``int32 port(operation, PORT *)``.

The loop knows nothing else of NI boards or virtual rigs. A port returns a DAQmx status, and each
operation leaves in ``before`` and ``after`` the times (s) between which it took effect.
"""

from __future__ import annotations

import ctypes
import sys
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._numba import inner
from ...clamp._mechanisms.time_courses import MAX_CELLS
from .._simulator.records import _floats, _record
from .spares import MAX_SPARES

WAIT = 0  # for the next tick of the board's clock
PAUSE = 1  # until the time in `until`
READ = 2  # every input into `inputs`
WRITE = 3  # every output from `outputs`
READ_LINES = 4  # every digital input into `lines_in`, at once
WRITE_LINES = 5  # every digital output from `lines_out`, at once

SIGNATURE = "int32(int64, voidptr)"

LATE_WAIT, THREE_MISSED = 209802, -209803

PORT = _record(
    [
        ("inputs", "f8", (2 * MAX_CELLS + MAX_SPARES,)),
        ("outputs", "f8", (MAX_CELLS + 1 + MAX_SPARES,)),
        *[(name, "u1", (MAX_SPARES,)) for name in ("lines_in", "lines_out")],
        *_floats("before after until dt"),
        ("warm_up", "i8"),  # cycles at the holding current, since the first calls are slow
        *[(name, "i8") for name in ("address", "function", "clocked")],  # its own; its port's
        # The system's clock: its function, its identifier or frequency, and room for its answer.
        *[(name, "i8") for name in ("clock", "clock_id", "frequency", "origin")],
        ("reading", "i8", (2,)),
        # An NI board: task handles, the driver's functions, and room for what they return.
        *[(name, "i8") for name in ("ai", "ao", "read", "write", "wait", "channels")],
        *[(name, "i8") for name in ("di", "do", "read_lines", "write_lines", "lines")],
        *[(name, "i4") for name in ("count", "late")],
        *_floats("timeout"),
        # Virtual rigs: where their arrays are, their own time, and the output on its way to them.
        *[(name, "i8") for name in ("circuits", "states", "rigs", "rows", "real_time", "tick")],
        *[(name, "i8") for name in ("paced", "can_wait")],
        *_floats("time simulated lands jitter"),
        ("stream", "u8"),
        ("applied", "f8", (MAX_CELLS,)),
        ("pending", "f8", (MAX_CELLS,)),
    ]
)
# How one electrode is wired to a port: volts there are ``gain * potential + offset``, and the
# current is ``output_gain * volts + output_offset``. An index of -1 means that there is none.
WIRE = _record(
    [
        *[(name, "i8") for name in ("input", "output", "truth", "monitor")],
        *_floats("gain offset output_gain output_offset output_range monitor_gain monitor_range"),
        *_floats("holding"),
    ]
)
_WARM_UP = 20
_READING = PORT.fields["reading"][1]  # type: ignore[index]


def new_port(function: Any, dt: float, clocked: bool) -> np.ndarray:
    """Return an array of one `PORT` for a compiled `function`, with its clock near zero."""
    port = np.zeros(1, PORT)
    p = port[0]
    p.address, p.function, p.dt, p.clocked = port.ctypes.data, function.address, dt, clocked
    p.warm_up = _WARM_UP
    p.clock, p.clock_id, p.frequency, p.origin = system_clock()
    return port


def new_wires(holding: tuple[float, ...]) -> np.ndarray:
    """Return a `WIRE` for each electrode, with unit gains and nothing connected."""
    wires = np.zeros(len(holding), WIRE)
    wires["output"] = wires["truth"] = wires["monitor"] = -1
    wires["gain"] = wires["output_gain"] = 1.0
    wires["holding"] = holding
    return wires


def system_clock() -> tuple[int, int, int, int]:
    """Return the steady clock's function, its identifier, its frequency and its present count."""
    if sys.platform == "win32":
        kernel, frequency, count = ctypes.windll.kernel32, ctypes.c_int64(), ctypes.c_int64()
        kernel.QueryPerformanceFrequency(ctypes.byref(frequency))
        kernel.QueryPerformanceCounter(ctypes.byref(count))
        return address_of(kernel.QueryPerformanceCounter), 0, frequency.value, count.value
    clock = getattr(time, "CLOCK_MONOTONIC_RAW", time.CLOCK_MONOTONIC)
    return address_of(ctypes.CDLL(None).clock_gettime), clock, 0, time.clock_gettime_ns(clock)


def address_of(function: Any) -> int:
    """Return the address of a ctypes function."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns an int32. Pointers go as 64-bit integers.

    An address is data, where a ctypes function would be a constant that numba cannot cache.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(32), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.int32(types.int64, arguments), generate


@inner
def now(p: Any) -> float:
    """Return the system's time (s) since the port was made."""
    if p.frequency:
        call(p.clock, (p.address + _READING,))
        return (p.reading[0] - p.origin) / p.frequency
    call(p.clock, (np.int32(p.clock_id), p.address + _READING))
    return (p.reading[0] * 1_000_000_000 + p.reading[1] - p.origin) * 1e-9


@inner
def spin(p: Any, until: float) -> float:
    """Return the time once it is `until`. No sleep is fine enough."""
    while True:
        present = now(p)
        if present >= until:
            return present
