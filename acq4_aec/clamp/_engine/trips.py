"""The compiled checks that trip the loop. Each returns a trip code, or zero."""

import math
from typing import Any

from numba import njit

from . import records as at

inner = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)

_SLOWEST_HALF = 0.025  # s; slower waves are the cell's own business
_GROWING_HALVES = 10
_CLIPPING_HALVES = 20
_REMEMBERED = 4  # half-cycles for which a touch of the limit is kept
_SMALLEST_SWING = 4e-3  # V, before growth counts
_FASTEST_FIRING, _SMALLEST_SPIKE = 1.5e-3, 0.03  # s between spikes; V
_NOISY_SHARE = 0.3  # of the time, for which noise may hold a stable loop's current at its limits
_RINGING_TIME = 5e-3  # s at the limits beyond that share
_STUCK_TIME = 0.01  # s
_QUICK_CHANGE = 2e-3  # s; a cell could cancel a slower change of the electrode's voltage
_FLICKERS = 20  # turns of the input from one sample to the next, which show noise


@inner
def check_timing(head: Any, ticks: float) -> int:
    gap = ticks * head.dt
    if gap > head.worst_gap:
        head.worst_gap = gap
    missed = math.floor(ticks - 0.5) if ticks >= 1.5 else 0
    head.missed += missed
    # A bucket that missed time fills, and that drains at the share which is tolerated.
    backlog = head.backlog + missed * head.dt - head.max_missed * gap
    head.backlog = backlog if backlog > 0 else 0.0
    if gap > head.max_gap:
        return at.STALL
    return at.MISSED_TICKS if backlog > head.max_gap else 0


@inner
def check_voltage(c: Any, raw: float, voltage: float) -> int:
    if not math.isfinite(raw):
        return at.NOT_FINITE
    if abs(raw) >= c.input_range:
        return at.CLIPPED
    return 0 if c.lowest <= voltage <= c.highest else at.IMPLAUSIBLE


@inner
def check_input(c: Any, raw: float, drop: float, load: float, step: float) -> int:
    """Trip when a live input stands still although the electrode's voltage, `drop`, has moved.

    A made-up voltage does not answer the current either. So the input must have answered before,
    or have had noise and lost it.
    """
    if step == 0:
        c.last_raw = c.still_raw = raw
        c.last_drop = c.frozen_drop = c.still_drop = drop
        return 0
    change, due, clear = raw - c.last_raw, drop - c.last_drop, 10 * c.hysteresis
    if not c.answered:
        _look_for_life(c, change, due)
    c.last_raw, c.last_drop = raw, drop

    if change != 0:
        c.frozen_time, c.frozen_drop = 0.0, drop
    else:
        c.frozen_time += step
        if c.frozen_time > _STUCK_TIME and abs(drop - c.frozen_drop) > clear:
            return at.STUCK if c.answered or c.noisy else 0

    # Behind a saturated amplifier, the board still adds noise of its own.
    if abs(raw - c.still_raw) > c.hysteresis:
        c.still_raw, c.still_drop, c.still_time, c.unanswered = raw, drop, 0.0, 0
    elif c.unanswered:
        c.still_time += step
        if c.still_time > _STUCK_TIME:
            return at.STUCK
    elif c.answered:
        c.still_drop += (drop - c.still_drop) * min(step * (1 / _QUICK_CHANGE), 1.0)
        # A conductance of 1 / Re holds a sound input still, whatever the cell does.
        c.unanswered = abs(drop - c.still_drop) > clear and abs(1 - load * c.resistance) > 0.2
    return 0


@inner
def _look_for_life(c: Any, change: float, due: float) -> None:
    c.asked += due * due
    c.unexplained += (change - due) ** 2
    if c.asked > (2 * c.hysteresis) ** 2 and c.unexplained < 0.5 * c.asked:
        c.answered = 1
    if not c.noisy:
        c.flicker = c.flicker + 1 if change * c.last_change < 0 else max(c.flicker - 0.2, 0.0)
        c.last_change, c.noisy = change, c.flicker > _FLICKERS


@inner
def check_current(
    c: Any, wanted: float, internal: float, load: float, voltage: float, t: float, step: float
) -> int:
    """Watch the current that the mechanisms ask for, before it is limited.

    `internal` is the part of it by which a controller corrects itself: no sign of a protocol.
    """
    limited = min(max(wanted, -c.max_current), c.max_current)
    beyond = wanted - limited
    if beyond:
        c.clipped = _REMEMBERED
        c.saturation += step
        if c.saturation > c.max_saturation:
            return at.SATURATION
    elif c.saturation > 0:
        c.saturation -= step
    wanted -= internal
    if step == 0:
        c.last_voltage = c.extreme = c.turn = voltage
        c.last_wanted = wanted
        c.low = c.high = c.last_low = c.last_high = limited
    c.low, c.high = min(c.low, limited), max(c.high, limited)

    # Split the current's change into what the voltage fed back and what the protocol drove.
    fed_back = -load * (voltage - c.last_voltage)
    driven = abs(wanted - c.last_wanted - fed_back)
    c.feedback += abs(fed_back)
    c.drive += driven
    c.rail_feedback += abs(fed_back)
    c.rail_drive += driven
    c.last_voltage, c.last_wanted = voltage, wanted
    if beyond and _rings(c, beyond, abs(load), t, step):
        return at.OSCILLATION

    onward = (voltage - c.extreme) * c.heading
    if onward > 0:
        c.extreme, c.extreme_time = voltage, t
    elif onward < -c.hysteresis:
        code = _judge_half_cycle(c, step, internal != 0)
        c.turn, c.turn_time, c.heading = c.extreme, c.extreme_time, -c.heading
        c.extreme, c.extreme_time = voltage, t
        c.feedback = c.drive = 0.0
        c.last_low, c.last_high, c.low, c.high = c.low, c.high, limited, limited
        return code
    return 0


@inner
def _rings(c: Any, beyond: float, load: float, t: float, step: float) -> bool:
    """Follow a current that is at its limit, where the swing is too small to show in the noise.

    Noise alone touches both limits too, so the current must also stay there for much of the time.
    """
    if beyond * c.rail <= 0:  # it has come from the other limit
        gap, span = t - c.rail_time, 2 * c.max_current + c.overshoot + c.last_overshoot
        by_itself = c.rail_drive < 0.3 * c.rail_feedback
        hidden = span < 12 * c.hysteresis * load and gap < 8 * c.longest_lag
        dwelt = c.dwelt if by_itself and hidden else 0.0
        c.ringing = max(c.ringing + dwelt - _NOISY_SHARE * gap, 0.0)
        c.passages = c.passages + 1 if c.ringing else 0
        c.rail, c.rail_time, c.last_overshoot = math.copysign(1.0, beyond), t, c.overshoot
        c.rail_feedback = c.rail_drive = c.dwelt = c.overshoot = 0.0
        if dwelt and c.ringing > _RINGING_TIME and c.passages >= _CLIPPING_HALVES:
            c.swing = span / load
            return True
    c.dwelt, c.overshoot = c.dwelt + step, max(c.overshoot, abs(beyond))
    return False


@inner
def _could_cause(
    c: Any, swing: float, half: float, step: float, integrating: bool
) -> tuple[bool, bool]:
    """Whether the current could keep up this swing from its limit, and could make it grow.

    To oscillate, the loop must turn the phase by 180°. Its lag D does that within a period of 4 D,
    or 7 D if the electrode has become slower. Where a cell could fire that fast, the halves must
    be alike, as those of a spike are not.

    Any slower swing takes a negative resistance, from a bridge or an electrode that has cleared,
    whose lag cancels the membrane's reactance. Voltage over current is then 1 / (ω² C D), and no
    more than the electrode had to lose. An integrator lags by itself, and needs only gain.
    """
    period, current = half + c.half, max(c.high, c.last_high) - min(c.low, c.last_low)
    if period <= 7 * c.longest_lag:
        quick = period <= 4 * c.longest_lag
        alike = abs(half - c.half) < 0.1 * period + 1.1 * step
        no_spike = alike or period < _FASTEST_FIRING or swing < _SMALLEST_SPIKE
        if no_spike and swing < (10.0 if quick else 0.5) * c.most_lost * current:
            return True, True
    radian = period / (2 * math.pi)
    membrane = c.elastance * radian
    ceiling = membrane + c.most_lost
    most = min(membrane * max(radian / c.shortest_lag, 1.0), ceiling)
    # Between its limits the current switches abruptly, which doubles the swing.
    if swing > 2 * most * current:
        return False, False
    least = min(c.slow_elastance, c.elastance) * radian * radian / c.longest_lag
    return True, integrating or (least < ceiling and 0.5 * least * current < swing)


@inner
def _meets_limit(c: Any, swing: float, half: float, step: float, even: bool) -> bool:
    """Whether this half-cycle is one of an oscillation that the current limit holds in check."""
    since, period = _REMEMBERED - c.clipped, half + c.half
    if period < _FASTEST_FIRING:  # the samples may miss its peaks
        return c.clipped > 0
    small = swing < _SMALLEST_SPIKE
    if half < c.quick_half or (small and even and period < 4 * c.quick_half):
        return since < 2  # it may clip on one side only
    # A slower swing must reach the limit both ways, and be even unless it is too small for a spike.
    regular = half < _SLOWEST_HALF and abs(half - c.older_half) < 0.15 * half + 1.5 * step
    return since == 0 and (even or (small and regular))


@inner
def _judge_half_cycle(c: Any, step: float, integrating: bool) -> int:
    """An unstable loop swings by itself, evenly, and grows until the current limit stops it.

    Square waves and noise are driven; spikes and rhythms are not of the current's making.
    """
    swing, half = abs(c.extreme - c.turn), c.extreme_time - c.turn_time
    by_itself = c.drive < 0.3 * c.feedback and swing > 1.5 * c.hysteresis
    even = half < _SLOWEST_HALF and abs(half - c.half) < 0.3 * half + 1.5 * step
    sustains, feeds = _could_cause(c, swing, half, step, integrating)
    if by_itself and feeds and even and 1.03 * c.older_swing < swing < 4 * c.older_swing:
        c.growing += 1
    else:
        c.growing, c.first_swing = 0, swing
    limited = _meets_limit(c, swing, half, step, even)
    c.clipping = c.clipping + 1 if by_itself and sustains and limited else 0
    c.older_swing, c.swing, c.older_half, c.half = c.swing, swing, c.half, half
    if c.clipped:
        c.clipped -= 1
    large = swing > 1.5 * c.first_swing and swing > _SMALLEST_SWING and swing > 8 * c.hysteresis
    if (c.growing >= _GROWING_HALVES and large) or c.clipping >= _CLIPPING_HALVES:
        return at.OSCILLATION
    return 0
