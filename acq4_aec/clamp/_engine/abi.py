"""How a compiled loop calls the engine. One loop, compiled once, serves every protocol.

::

    engine = controller._engine          # after controller.reset(); keep it alive while it runs
    handle, currents = engine.handle, engine.holding.copy()
    rows = np.empty((ticks, len(engine.columns)))
    ...
    for n in range(ticks):               # in any numba function
        raw[:] = ...                     # V, one for each cell
        code = step(handle, raw, elapsed, USUAL, currents, rows[n])
        ...                              # write `currents` (A); they are always safe to write

Arrays are contiguous float64. Nothing here holds the GIL or allocates.

``elapsed``
    Seconds since the previous sample, missed ticks included. The first call ignores it.
``onset``
    Seconds after the previous sample at which the previous call's currents reached the output.
    `USUAL` means at this sample with ``latency=1``, and at the previous one with ``latency=0``
    (on demand: the write follows the read, and its usual lag is part of the kernel). After a
    stall that came *after* a hardware-timed write, pass ``dt``; after one between an on-demand
    read and its write, the stall's length. More than `elapsed` means that they never got out.
``currents``
    In: what was really output of the previous call's currents, so overwrite them if the converter
    rounded or clipped them. Out: the next currents, holding included and limited.
``row``
    Receives `engine.columns`: time, each cell's Vm, each raw voltage, each current in force from
    this sample, the conductances, the recorded variables, each tracked electrode's resistance, each
    one's capacitance, then the guards' flags. A monitor output copies ``row[1 + cell]``.
    `ClampRun.from_rows` makes a result of such rows.

`step` returns the trip code, zero while all is well. Once it is set, every cell gets its holding
current until `Controller.reset`, and Vm goes on being compensated and recorded. `trip` sets it
from compiled code, `Controller.trip` from any Python thread, and `Controller.tripped` words it.

For C: ``int64 (*engine.address)(int64 handle, double *raw, double elapsed, double onset,
double *currents, double *row)``.
"""

from typing import Any

from numba import types

from ..._equations.native import DOUBLES, caller_of, doubles, pointer_to
from ..._numba import compiled
from .records import EXTERNAL

USUAL = -1.0

STEP_SIGNATURE = types.int64(types.int64, DOUBLES, types.float64, types.float64, DOUBLES, DOUBLES)


_words = pointer_to(types.CPointer(types.int64))
call_step = caller_of(STEP_SIGNATURE)


@compiled
def step(handle: int, raw: Any, elapsed: float, onset: float, currents: Any, row: Any) -> int:
    """Take one sample of every cell, and give the next currents. See the module's text."""
    into, out, record = doubles(raw.ctypes.data), doubles(currents.ctypes.data), row.ctypes.data
    arguments = (handle, into, float(elapsed), float(onset), out, doubles(record))
    return call_step(_words(handle)[0], arguments)


@compiled
def trip(handle: int) -> None:
    """Make every later step give the holding currents. An earlier trip keeps its reason."""
    if not _words(handle)[1]:
        _words(handle)[1] = EXTERNAL
