"""The compiled loop: wait, read, step, write. It is the same for every board and protocol.

Hardware-timed, a sample belongs to a tick of the board's clock, and what is written goes out at
the next tick. The driver says that ticks were missed but not how many, so they are counted on the
computer's clock, which is kept in phase with the board's. On demand, the loop aims at even ticks,
writes as soon as it has computed, and tells the step when each sample was really taken.
"""

import math
from typing import Any

import numpy as np

from ..._numba import cached, compiled, inner
from ...clamp._changes import turn
from ...clamp._engine.abi import USUAL, step
from ...clamp._replay import RESOLUTION
from .._simulator.integrator import clip
from .._simulator.records import _floats, _record
from .port import PAUSE, READ, READ_LINES, THREE_MISSED, WAIT, WRITE, WRITE_LINES, call, now
from .routes import follow_sweep, record_lines, set_outputs, take_inputs, watch_trigger

# Only while RUNNING or CLOSING can the current be other than the holding one.
OPENING, RUNNING, CLOSING, HOLDING = range(4)
RING_FULL = 1  # a status beside the driver's errors, which are negative
BINS, BINS_A_TICK = 2048, 1024  # of the histogram of cycle times

_ATTEMPTS = 8  # to catch a tick cleanly, before a late sample is taken for what it is
_EARLY = 0.1  # ticks by which a wait may return before the edge that was predicted
_WAITED = 0.15  # ticks; a late wait that took this long has waited for an edge
_DRIFT = 5e-4  # the most by which two quartz clocks differ, with a wide margin

# The start of the shared memory. The rows follow it.
HEADER = _record(
    [
        *[(name, "i8") for name in ("stop", "beat", "cancel")],  # written by the host
        *[(name, "i8") for name in ("phase", "pulse", "rows", "complete", "cycling")],
        # The sweep that is played (see `routes`): its stage, its first tick, and its rows.
        *[(name, "i8") for name in ("sweep", "sweep_tick", "sweep_row", "sweep_end")],
        ("changes", "i8"),  # how many were made on the way; the last held from `changed_at`
        ("saved", "i8"),  # how many rows are on disk; see `ring`
        *_floats("started changed_at cycle_sum cycle_max"),
        ("cycles", "i8", (BINS,)),
    ]
)

# The last sample's tick and time; the time of that tick; the last tick that a wait has seen; and
# when the last write reached the output. `lag` is the usual time from a read to its write.
PACE = _record([("tick", "i8"), ("seen", "i8"), *_floats("read_at began edge landed lag")])


@inner
def _do(p: Any, operation: int) -> int:
    return call(p.function, (np.int64(operation), p.address))


@inner
def _late(status: int) -> bool:
    return 209800 <= abs(status) <= 209802 or status == THREE_MISSED or status == -201027


@inner
def _tick_at(p: Any, c: Any, time: float, early: float) -> int:
    return c.tick + math.floor((time - c.edge) / p.dt + early)


@inner
def _rounded(ticks: float) -> float:
    return math.floor(ticks / RESOLUTION + 0.5) * RESOLUTION


@inner
def _read_clocked(p: Any, c: Any, wrote: bool) -> int:
    """Read the first tick that can be told apart from its neighbours for certain."""
    for attempt in range(_ATTEMPTS + 1):
        status, last = _do(p, WAIT), attempt == _ATTEMPTS
        if status < 0 and not _late(status):
            return status
        if wrote and attempt == 0 and not _late(status):
            c.landed = c.tick + 1  # The driver's word is surer than the clock's.
        woke = p.after
        due = _tick_at(p, c, woke, _EARLY)
        # Late every time, and either as an error or with no tick gone by: the clock has failed.
        if last and _late(status) and (status < 0 or due <= c.tick):
            return -abs(status)
        tick = max(due, c.tick + 1, int(c.landed))
        if _late(status):  # It still waits for the next edge, unless it too was held up.
            waited = status > 0 and woke - p.before > _WAITED * p.dt
            on_edge = waited and tick == _tick_at(p, c, p.before, 0.0) + 1
        else:
            on_edge = tick <= c.seen + 1
        c.seen = tick
        if not (on_edge or last):
            continue
        status = _do(p, READ)
        if status < 0 and (last or not _late(status)):
            return status
        if last or (not _late(status) and _tick_at(p, c, p.after, 0.0) <= tick):
            # A wait can return late but never early, so the edge follows the earliest returns.
            c.edge = min(woke, c.edge + (tick - c.tick) * p.dt * (1 + _DRIFT))
            c.tick, c.read_at, c.began = tick, float(tick), p.before
            break
    return 0


@inner
def _read_on_demand(p: Any, c: Any) -> int:
    p.until = c.edge + p.dt
    _do(p, PAUSE)
    for _ in range(_ATTEMPTS):
        status = _do(p, READ)
        # A read that was interrupted could have sampled at any time within it.
        if status < 0 or p.after - p.before < 2 * c.lag + 0.25 * p.dt:
            break
    taken = 0.5 * (p.before + p.after)
    tick = max(_tick_at(p, c, p.before, 0.5), c.tick + 1)
    c.edge += (tick - c.tick) * p.dt
    c.tick, c.read_at, c.began = tick, tick + _rounded((taken - c.edge) / p.dt), p.before
    return min(status, 0)


@inner
def _read(p: Any, c: Any, wrote: bool) -> int:
    return _read_clocked(p, c, wrote) if p.clocked else _read_on_demand(p, c)


@inner
def _write(p: Any, c: Any, wires: Any, currents: Any, row: Any, copy: bool) -> int:
    """Send `currents`, and leave in them what went out. `copy` puts Vm on the monitor."""
    for k in range(wires.size):
        w = wires[k]
        if w.output >= 0:
            volts = (currents[k] - w.output_offset) / w.output_gain
            p.outputs[w.output] = sent = clip(volts, w.output_range)
            if abs(sent - volts) > 1e-9 * w.output_range:  # beyond rounding, at the limit itself
                currents[k] = sent * w.output_gain + w.output_offset
        if w.monitor >= 0:
            volts = row[1 + k] * w.monitor_gain if copy and math.isfinite(row[1 + k]) else 0.0
            p.outputs[w.monitor] = clip(volts, w.monitor_range)
    for _ in range(_ATTEMPTS):
        status = _do(p, WRITE)
        if status >= 0 or not _late(status):
            break
    if p.clocked:
        c.landed = max(_tick_at(p, c, p.after, 0.0), c.tick) + 1
    else:
        # The usual lag is part of the kernel. Only what a stall adds to it counts here.
        lag = p.after - c.began
        c.lag = min(lag, c.lag + 0.01 * (lag - c.lag), c.lag + 1e-3 * p.dt) if c.lag else lag
        extra = (lag - c.lag) / p.dt
        c.landed = c.read_at + (_rounded(extra) if extra > 0.05 else 0.0)
    return min(status, 0)


@inner
def _hold(p: Any, c: Any, wires: Any, currents: Any, cycles: int) -> int:
    """Write the holding currents and read, `cycles` times."""
    for _ in range(cycles):
        for k in range(wires.size):
            currents[k] = wires[k].holding
        status = _write(p, c, wires, currents, currents, False) or _read(p, c, True)
        if status:
            return status
    return 0


@inner
def _count(h: Any, cycle: float, dt: float) -> None:
    h.cycle_sum += cycle
    h.cycle_max = max(h.cycle_max, cycle)
    h.cycles[min(int(cycle / dt * BINS_A_TICK), BINS - 1)] += 1


@inner
def _play(wires: Any, stimulus: Any, electrode: int, tick: int, currents: Any) -> None:
    for k in range(wires.size):
        currents[k] = wires[k].holding
    if tick < stimulus.size:
        currents[electrode] = stimulus[tick]


@inner
def _has_room(p: Any, h: Any, capacity: int) -> bool:
    """Tell whether the next row may be written. A simulation can wait for the disk."""
    while h.rows - h.saved >= capacity:
        if not p.can_wait or h.stop:
            return False
        now(p)  # A call, so that the header is read again.
        h.pulse += 1
    return True


@inner
def _await_trigger(p: Any, c: Any, h: Any, s: Any, wires: Any, currents: Any) -> int:
    """Hold until the trigger of a sweep that has the loop to itself."""
    status, began = 0, c.tick
    while not (status or s.rose or h.stop):
        status = _hold(p, c, wires, currents, 1) or min(_do(p, READ_LINES), 0)
        watch_trigger(p, s)
        h.pulse += 1
        h.cycling = 1
    h.started += (c.tick - began) * p.dt
    return status


@inner
def _serve_lines(p: Any, s: Any, routes: Any, row: Any, changed: bool) -> int:
    status = min(_do(p, WRITE_LINES), 0) if changed else 0
    if p.lines and not status:
        status = min(_do(p, READ_LINES), 0)
    watch_trigger(p, s)
    record_lines(p, routes, row)
    return status


def workspace(cells: int, width: int) -> tuple[np.ndarray, ...]:
    """Return the loop's own memory. Compiled without numba's runtime, it cannot allocate any."""
    return np.zeros(1, PACE), np.zeros(cells), np.zeros(cells), np.zeros(width)


@cached(compiled)
def run(
    pace: Any,
    raw: Any,
    currents: Any,
    unrecorded: Any,
    port: Any,
    wires: Any,
    header: Any,
    rows: Any,
    ticks: int,
    handle: int,
    dt: float,
    stimulus: Any,
    electrode: int,
    routes: Any,
    player: Any,
    mailbox: Any,
) -> int:
    """Write at most a row for each of `ticks` into the ring `rows`, then hold.

    Returns a driver's error, `RING_FULL`, or zero.

    With a `handle`, a row is the engine's, then the spare channels, then the true potentials where
    the port has them, then how long after its sample the row's current began (s), which only a
    stall makes other than 0. `routes` and `player` are a `Router`'s, and `mailbox` has changes.
    Without, `stimulus` is played on `electrode`, and a row is its tick, the times of its read and
    of its write (in ticks), the voltage and the current.
    """
    p, h, c, cells = port[0], header[0], pace[0], wires.size
    p.until = 0.0
    status = _do(p, WAIT if p.clocked else PAUSE)
    c.edge = c.began = p.after
    if status >= 0 or _late(status):
        status = _do(p, READ)
    if status >= 0 or _late(status):
        status = _hold(p, c, wires, currents, p.warm_up)
    h.phase, full, s, changed = RUNNING, False, player[0], False
    waits = s.alone and s.trigger >= 0
    if waits and not status:
        status = _await_trigger(p, c, h, s, wires, currents)
    first, previous, landed = c.tick, c.read_at - 1.0, -1.0
    begins = s.rose or not waits
    while begins and not status:
        row = rows[h.rows % len(rows)]
        for k in range(cells):
            w = wires[k]
            raw[k] = (p.inputs[w.input] - w.offset) / w.gain
            if handle and w.truth >= 0:
                row[row.size - 1 - cells + k] = p.inputs[w.truth]
        if handle:
            usual = h.rows == 0 or landed == (c.read_at if p.clocked else previous)
            onset = USUAL if usual else min(landed - previous, c.read_at - previous) * dt
            if mailbox[0].pending:
                turn(mailbox)
                h.changed_at = mailbox[0].time
                h.changes += 1
            follow_sweep(h, s, c.tick - first)
            take_inputs(p, s, routes, row)
            trip = step(handle, raw, (c.read_at - previous) * dt, onset, currents, row)
            changed = set_outputs(p, s, routes, row, trip == 0)
        else:
            _play(wires, stimulus, electrode, c.tick - first + p.clocked, currents)
        status = _write(p, c, wires, currents, row, handle != 0)
        _count(h, p.after - c.began, p.dt)
        if handle:
            begun = c.landed if not p.clocked else landed if h.rows else c.read_at
            row[row.size - 1] = (begun - c.read_at) * dt
            status = status or _serve_lines(p, s, routes, row, changed)
        else:
            row[0], row[1], row[2] = c.tick - first, c.read_at - first, c.landed - first
            row[3], row[4] = raw[electrode], currents[electrode]
        h.rows += 1
        h.pulse += 1
        h.cycling = 1
        if status or h.stop or c.tick - first >= ticks - 1:
            break
        if not _has_room(p, h, len(rows)):
            full = True
            break
        previous = c.read_at
        status, landed = _read(p, c, True), c.landed
        if not handle:
            row[2] = landed - first
        if c.tick - first >= ticks:
            break
    h.complete = begins and c.tick - first >= ticks - 1
    h.phase = CLOSING
    if not status:
        status = _read(p, c, True)  # The last current gets its tick.
    # The input clocks the output, so the holding current needs a tick before the tasks may go.
    if handle and set_outputs(p, s, routes, unrecorded, False):
        _do(p, WRITE_LINES)  # Closing the port writes them again, and reports a failure.
    ending = _hold(p, c, wires, currents, 1)
    if not (status or ending):
        h.phase = HOLDING
    if status or ending:
        return status or ending
    return RING_FULL if full and h.stop == 0 else 0
