"""The one compiled step: compensate, run the equations, limit and watch. See `abi` for its use.

The electrode's voltage is ``Σ ΔI[j] S(t - t[j])`` over the changes of the current that was really
output, where S is the kernel's step response. That is the kernel re-binned onto the measured steps
(Samu et al. 2012). While every step within the kernel's span has been one tick, it is a plain dot
product. Changes older than that span live on in one state, the exponential tail.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from numba import cfunc, from_dtype, njit, types

from ..._equations.native import DOUBLES, caller_of, doubles, pointer_to
from ..._numba import cached, inner
from .._tracking import estimator as tracking
from .._tracking.records import CAPACITANCE, POINTS, RESISTANCE
from . import records as at
from .abi import STEP_SIGNATURE, USUAL, call_step
from .artefacts import in_window, look_for_artefact
from .input_guard import at_risk, check_input, follow_model, pause_if_overdriven, under_test
from .ringing import check_ringing
from .trips import check_saturation, check_timing, check_voltage, summing

_head, _cell, _drive = (pointer_to(from_dtype(kind)) for kind in (at.HEAD, at.CELL, at.DRIVE))
_CELL_BYTES, _DRIVE_BYTES = at.CELL.itemsize, at.DRIVE.itemsize
# The equations return nothing, and the value that is declared here is never read.
_call_equations = caller_of(types.int64(DOUBLES))
_LONGEST_STEP = 2.5  # ticks, across which the input can still be compared with its model


@summing
def _dot(taps: Any, levels: Any, count: int) -> float:
    total = 0.0
    for p in range(count):
        total += taps[p] * levels[p]
    return total


@summing
def _rebinned(table: Any, points: float, levels: Any, onsets: Any, count: int, now: float) -> float:
    total = 0.0
    for j in range(count):
        place = (now - onsets[j]) * points
        k = int(place)
        total += (levels[j] - levels[j + 1]) * (table[k] + (place - k) * (table[k + 1] - table[k]))
    return total


@inner
def _push_current(c: Any, level: float, onset: float, now: float, ticks: float) -> None:
    """Add a current to the ring, and hand those that have left the kernel's span to the tail."""
    levels, onsets = doubles(c.levels), doubles(c.onsets)
    newest = c.newest = (c.newest if c.newest else c.capacity) - 1
    # Everything is written twice, so that the window is contiguous wherever it begins.
    levels[newest] = levels[newest + c.capacity] = level
    onsets[newest] = onsets[newest + c.capacity] = onset
    count = c.count + 1
    state = c.tail_state * (c.decay if ticks == 1 else math.exp(c.log_decay * ticks))
    while count:
        oldest = newest + count - 1
        beyond = now - onsets[oldest] - (c.tap_count - 1)
        if beyond <= 0.5 and count < c.capacity - 1:
            break
        left = c.decay if beyond == 1 else math.exp(c.log_decay * beyond) if beyond > 0 else 1.0
        state += (levels[oldest] - levels[oldest + 1]) * left
        count -= 1
    c.count, c.tail_state = count, state if abs(state) > 1e-100 else 0.0


@inner
def _drop(c: Any, now: float) -> float:
    """The voltage across the electrode."""
    levels = doubles(c.levels + 8 * c.newest)
    before = levels[c.count]
    if c.regular >= c.tap_count:
        # The newest current was stored a moment ago, and a wide load of it would have to wait.
        rest = _dot(doubles(c.taps + 8), doubles(c.levels + 8 * c.newest + 8), c.window - 1)
        return doubles(c.taps)[0] * levels[0] + rest + c.tail * (before - c.tail_state)
    onsets = doubles(c.onsets + 8 * c.newest)
    recent = _rebinned(doubles(c.table), float(at.FINE), levels, onsets, c.count, now)
    if c.tracker:  # The table stays as calibrated, and a coarser one has the change since.
        change = doubles(tracking.tracker_at(c.tracker).steps)
        recent += _rebinned(change, float(POINTS), levels, onsets, c.count, now)
    return recent + c.resistance * before - c.tail * c.tail_state


@inner
def _snapped(ticks: float) -> float:
    """Whole ticks are kept exact, so that the clock gathers no rounding error."""
    whole = float(math.floor(ticks + 0.5))
    return whole if abs(ticks - whole) < 1e-6 else ticks


@inner
def _set_parameter(d: Any, values: Any, t: float) -> None:
    data, last = doubles(d.data), d.size - 1
    if d.kind >= at.STEPS:  # times, then values
        while d.cursor < last and data[d.cursor + 1] <= t:
            d.cursor += 1
        k = d.cursor
        value = data[d.size + k]
        if d.kind == at.RAMPS and k < last:
            value += (data[d.size + k + 1] - value) * (t - data[k]) / (data[k + 1] - data[k])
    else:
        place = _snapped(t * d.per_second)
        k = int(place)
        share, following = place - k, k + 1
        if d.kind == at.REPEAT:
            k, following = k % d.size, following % d.size
        elif k >= last:
            if k > last and d.kind == at.OFF:
                values[d.ended] = 1.0
            k = following = last
        value = data[k] + share * (data[following] - data[k])
    values[d.target] = value


@inner
def _set_trip(head: Any, code: int, cell: int, value: float) -> None:
    if code and not head.trip:
        head.trip_cell, head.trip_value, head.trip_time = cell, value, head.clock * head.dt
        head.trip = code


@inner
def _compensate_inputs(
    head: Any, raw: Any, ticks: float, onset: float, currents: Any, row: Any
) -> None:
    """Bring each cell's history up to this sample, and compensate and check its voltage."""
    values, count = doubles(head.values), head.cell_count
    begun = _snapped(onset / head.dt) if onset >= 0 else ticks * head.latency
    arrived, step = begun <= ticks, ticks * head.dt
    announced = in_window(head, row[0])
    if not head.rebin:
        ticks, begun = 1.0, float(head.latency)
    began = head.kernel_clock + (begun if arrived else ticks)
    if head.started:
        head.kernel_clock += ticks
    for k in range(count):
        c = _cell(head.cells + k * _CELL_BYTES)
        level = doubles(c.levels)[c.newest]
        if head.started:
            if not math.isfinite(currents[k]):
                _set_trip(head, at.EXTERNAL, k, currents[k])
            elif arrived:
                level = currents[k]
            c.regular = c.regular + 1 if ticks == 1 and begun == head.latency else 0
            _push_current(c, level, began, head.kernel_clock, ticks)
        drop = _drop(c, head.kernel_clock)
        voltage = raw[k] - drop - c.junction
        values[at.VOLTAGE + k] = row[1 + k] = voltage
        row[1 + count + k], row[1 + 2 * count + k] = raw[k], level
        if head.dry or head.trip:
            continue
        code = check_voltage(c, raw[k], voltage)
        if code != at.NOT_FINITE and look_for_artefact(c, voltage, drop, code, announced, step):
            code, values[at.VOLTAGE + k] = 0, c.good_voltage
        _set_trip(head, code, k, voltage if code == at.IMPLAUSIBLE else raw[k])
        follow_model(c, head.latency, ticks)
        if head.check_input and c.trial_length:
            ignore = announced or ticks > _LONGEST_STEP or (c.blind > c.paused and c.answered != 0)
            code = check_input(c, raw[k], drop, head.latency, ignore, step)
            _set_trip(head, code, k, raw[k] if code == at.STUCK else c.gain)
        if c.tracker and not head.trip:
            code = tracking.observe(c, voltage, step / head.dt)
            if code:
                _set_trip(head, code, k, tracking.lost_at(c, code))


@inner
def _evaluate(head: Any, step: float) -> None:
    values = doubles(head.values)
    # A shade late, so that rounding never puts a change meant for this tick on the next.
    t = head.clock * head.dt * (1 + 1e-15)
    values[at.TIME], values[at.STEP], values[at.FIRST] = t, step, 1 - head.started
    for k in range(at.RECORDED - at.CURRENT):
        values[at.CURRENT + k] = 0.0
    for k in range(head.drive_count):
        _set_parameter(_drive(head.drives + k * _DRIVE_BYTES), values, t)
    _call_equations(head.equations, (values,))
    if values[at.FAULT]:
        _set_trip(head, at.EQUATIONS, 0, values[at.FAULT])


@inner
def _limited(c: Any, current: float) -> float:
    limit = c.max_current
    # Written so that a NaN fails every test and ends as the holding current.
    beyond = limit if current > limit else -limit if current < -limit else c.holding
    return current if abs(current) <= limit else beyond


@inner
def _guarded(head: Any, k: int, wanted: float, step: float) -> float:
    """Watch the current that the mechanisms want for a cell, and return the one that it gets."""
    c, values = _cell(head.cells + k * _CELL_BYTES), doubles(head.values)
    probe = tracking.next_probe(c, wanted) if c.tracker else 0.0
    wanted += probe
    if c.blind:
        current = c.holding if c.stray or at_risk(c, c.good_current) else c.good_current
    else:
        current = _limited(c, wanted)
        if not c.jumped:
            c.good_current = current - probe
    pause_if_overdriven(c, current)
    if c.testing or c.paused:
        current = _limited(c, under_test(c, current))
    _set_trip(head, check_saturation(c, wanted, step), k, wanted)
    own, voltage = wanted - values[at.INTERNAL + k], values[at.VOLTAGE + k]
    swinging = current - probe  # The probe counts as drive, and its turns as no swings.
    code = check_ringing(c, swinging, wanted - current, own, values[at.LOAD + k], voltage, step)
    _set_trip(head, code, k, c.swing)
    values[at.EXCESS + k] = wanted - current
    return current


@inner
def _track(head: Any, currents: Any, row: Any, first: int) -> None:
    """Move each tracked kernel on, and put its electrode's values into `row` from `first` on."""
    count = head.cell_count
    for k in range(count):
        c = _cell(head.cells + k * _CELL_BYTES)
        row[first + k] = row[first + count + k] = 0.0
        if c.tracker:
            if head.trip and not at.MISSED_TICKS <= head.trip <= at.EXTERNAL:
                tracking.fall_back(c)
            tracking.remember(c, currents[k])
            tracking.refresh(c)
            live = doubles(tracking.tracker_at(c.tracker).live)
            row[first + k], row[first + count + k] = live[RESISTANCE], live[CAPACITANCE]


@inner
def _limit_outputs(head: Any, step: float, currents: Any, row: Any) -> None:
    """Limit the currents, or fall back to holding, and complete the row."""
    values, count, flags = doubles(head.values), head.cell_count, 0
    for k in range(count):
        c = _cell(head.cells + k * _CELL_BYTES)
        wanted = c.holding + values[at.CURRENT + k]
        if head.dry:  # a preview has no raw voltage, and gets the load on the loop in its place
            row[1 + count + k], currents[k] = values[at.LOAD + k], _limited(c, wanted)
        elif not head.trip:
            pulsed = c.pulse_ticks
            currents[k] = _guarded(head, k, wanted, step)
            tested = at.TESTED if pulsed or c.paused else 0
            flags |= (c.blind * at.BLANKED + tested) << (at.FLAG_BITS * k)
            continue
        values[at.EXCESS + k] = wanted - currents[k]
    last = 1 + 3 * count + head.recorded
    if head.tracked:
        _track(head, currents, row, last)
        last += 2 * count
    row[last] = flags
    for k in range(count):
        if head.trip:
            currents[k] = _cell(head.cells + k * _CELL_BYTES).holding
        if not head.latency:
            row[1 + 2 * count + k] = currents[k]
    for k in range(head.recorded):
        row[1 + 3 * count + k] = 0.0 if head.trip else values[at.RECORDED + k]


class Entries(NamedTuple):
    """The compiled ways into the step."""

    step: Any  # the C function
    step_own: Callable[[int, float, float], float]  # on the engine's own buffers, from Python
    play: Callable[..., None]  # through given voltages, without feedback


@cache
def entries() -> Entries:
    """Compile the core, or load it from numba's cache."""

    def step(handle: int, raw: Any, elapsed: float, onset: float, currents: Any, row: Any) -> int:
        head, ticks = _head(handle), 0.0
        if head.started:
            ticks = 1.0
            if not 0 < elapsed < 1e6:
                _set_trip(head, at.BAD_STEP, 0, elapsed)
            elif elapsed != head.dt:
                ticks = _snapped(elapsed / head.dt) if elapsed > 1e-3 * head.dt else 1e-3
            head.clock += ticks
            _set_trip(head, check_timing(head, ticks), 0, elapsed)
        row[0] = head.clock * head.dt
        _compensate_inputs(head, raw, ticks, onset, currents, row)
        if not head.trip:
            _evaluate(head, ticks * head.dt)
        _limit_outputs(head, ticks * head.dt, currents, row)
        head.started = 1
        return head.trip

    def step_own(handle: int, voltage: float, elapsed: float) -> float:
        head = _head(handle)
        raw, currents = doubles(head.raw), doubles(head.currents)
        raw[0] = voltage
        call_step(head.entry, (handle, raw, elapsed, USUAL, currents, doubles(head.row)))
        return currents[0]

    def play(handle: int, voltages: Any, steps: Any, rows: Any) -> None:
        head = _head(handle)
        for n in range(steps.size):
            raw = doubles(voltages.ctypes.data + n * voltages.strides[0])
            row = doubles(rows.ctypes.data + n * rows.strides[0])
            call_step(head.entry, (handle, raw, steps[n], USUAL, doubles(head.currents), row))

    real, whole = types.float64, types.int64
    given = types.Array(real, 2, "A", readonly=True), types.Array(real, 1, "A", readonly=True)
    return Entries(
        cached(cfunc, STEP_SIGNATURE)(step),
        cached(njit, real(whole, real, real))(step_own),
        cached(njit, types.void(whole, *given, real[:, ::1]), nogil=True)(play),
    )
