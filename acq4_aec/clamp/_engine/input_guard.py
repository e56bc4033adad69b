"""Holds the input to what the calibration says it must do under the current that went out.

Every edge of the current is a *trial*: over the next few samples, the bends (second differences) of
the raw voltage are compared with those that are due. A cell's own activity bends little or at other
times, so a sound input answers as due. A fault of wiring, gain, sign, mode or bridge leaves an
error that is itself a copy of what was due, or of what a bridge would subtract.

In a closed loop a spike can mimic such a copy, because the current follows it. So one trial only
raises a doubt. The guard then adds a brief pulse that no cell can foresee, a *test*. A test is also
made where there is reason to doubt but no edge: when the model puts the cell at risk and the
reading does not, or when the input stands still under a changing current. After a failed test, or
at once if the cell is at risk, the loop *pauses* at the holding current. It trips if two tests of
opposite sign then fail alike, and otherwise goes on.

A made-up voltage answers nothing either. It is let be until the current would put a cell at risk.

The shares below were set on the first two rigs of `benchmarks/accidents.py`.
"""

import math
from typing import Any

from ..._equations.native import doubles
from ..._numba import inner
from . import records as at
from .trips import HIGHEST_SAFE, HIGHEST_SPIKE, LOWEST_SAFE

_EDGE = 12.0  # noise SDs of a bend that opens a trial; the bends of noise itself have 2.45
_PROBED_EDGE = 24.0  # A probe has thousands of edges a second, and noise would spoil some of 12.
_PULSE = 30.0  # noise SDs by which a test moves the reading
_SOUND = 0.15  # of the due bends' energy, in the error of an input that is within 40%
_WEAK, _STRONG = 0.5, 4.0  # gains beyond which a live input trips, even with no cell at risk
_UNEXPLAINED = 0.05  # of the error's energy that a copy may leave besides noise, to raise a doubt
_MOST = 150.0  # times the due energy; a larger error is an artefact, for no gain is off by over 12
_OVERDRIVEN = 3.0  # gain that may pause before a trial ends; command sensitivities differ fivefold
# Each sample counts this much of the next, and a copy must hold that share of their error. Both
# were set on the MultiClamp's tree: a longer memory was late, and none took spikes for faults.
_RECENT, _COPY = 0.6, 0.9
_ALIKE = 0.15  # of the error's energy, by which two tests may differ
_TESTS = 5  # in a pause, after which the loop goes on if none was clear
_PAUSES, _PAUSE_GAP = 6, 0.02  # So many more than one in this time (s) trip, though each ends well.
_ROUGH = 1.5e-3  # V of bends that are not due; above this the cell would drown a test
_DISAGREE = 0.02  # V between model and reading; rectification and drift give less
_BEYOND = 1.25  # times a current or an excursion that has been seen to be sound
_STILL, _STILL_TIME = 4.0, 3e-3  # noise SDs within which an input stands still; for so many s
_SATURATED = 0.02  # s at the limit; longer than a burst, and early enough to name the cause
_FLICKERS = 20  # turns of the input from one sample to the next, which show noise


@inner
def _early(c: Any, taps: int, latency: int) -> float:
    weights, levels = doubles(taps), doubles(c.levels + 8 * (c.newest + latency))
    even = odd = 0.0
    for p in range(0, at.EARLY, 2):
        even, odd = even + weights[p] * levels[p], odd + weights[p + 1] * levels[p + 1]
    return even + odd


@inner
def follow_model(c: Any, latency: int, ticks: float) -> None:
    """Move the model on under the current that has just flowed."""
    model, levels = doubles(c.model), doubles(c.levels + 8 * (c.newest + latency))
    seen, ahead = 0.0, c.rest + c.ahead_gain * doubles(c.levels)[c.newest]
    for j in range(at.MODES):
        rate = model[at.RATES + j]
        if ticks != 1:  # exact for one tick, and never beyond the current
            rate = rate * ticks / (1 + rate * (ticks - 1)) if ticks else 0.0
        # The offset keeps a state that decays to zero clear of slow subnormal numbers.
        state = model[at.STATES + j] + rate * (levels[0] + 1e-30 - model[at.STATES + j])
        model[at.STATES + j] = state
        seen += model[at.SEEN + j] * state
        ahead += model[at.AHEAD + j] * state
    c.seen, c.predicted = seen + _early(c, c.early, latency), ahead


@inner
def at_risk(c: Any, current: float) -> bool:
    """Whether by the model this current is about to take the cell out of its safe range."""
    if current < c.holding:
        return c.predicted < LOWEST_SAFE
    return current > c.holding and c.predicted > HIGHEST_SAFE


@inner
def pause_if_overdriven(c: Any, current: float) -> None:
    """Pause if `current` would hurt at the gain that the input shows so far.

    A small soma follows within two ticks, so this cannot wait for a trial's end.
    """
    dd, de, ee = c.recent_dd, c.recent_de, c.recent_ee
    if de <= (_OVERDRIVEN - 1) * dd or c.paused or dd < (_EDGE * c.noise) ** 2:
        return
    if de * de > _COPY * dd * ee and ee < _MOST * dd:
        excursion = (1 + de / dd) * c.ahead_gain * (current - c.holding)
        if not LOWEST_SAFE < c.rest + excursion < HIGHEST_SAFE:
            _pause(c, 0.0)  # So few samples are no evidence against an input that tests as sound.


@inner
def under_test(c: Any, current: float) -> float:
    """Return what goes out in place of `current` while the input is in doubt."""
    if c.paused:
        current = c.holding
    if c.pulse_ticks:
        c.pulse_ticks -= 1
        current += c.pulse
    return current


@inner
def check_input(c: Any, raw: float, drop: float, latency: int, ignore: bool, step: float) -> int:
    """Take a sample into the trials. One to `ignore` ends the present trial without a verdict."""
    if step == 0 or ignore:
        c.samples = c.left = c.testing = c.pulse_ticks = c.skipped = c.paused = 0
        c.still_raw, c.still_drop, c.still_time = raw, drop, 0.0
        if ignore:
            return 0
    if abs(raw - c.still_raw) > _STILL * c.noise:
        c.still_raw, c.still_drop, c.still_time = raw, drop, 0.0
    c.still_time, c.pauses = c.still_time + step, max(c.pauses - step * (1 / _PAUSE_GAP), 0.0)
    if c.skipped:
        c.skipped -= 1
        return 0
    c.skipped = c.stride - 1

    # Before the sweep nothing moved, so its first samples can be judged too.
    bridged = _early(c, c.model + 8 * at.BRIDGE, latency)
    if c.samples == 0:
        c.last_raw, c.last_due, c.last_bridge = raw, drop + c.seen, bridged
        c.last_slope = c.last_due_slope = c.last_bridge_slope = 0.0
    c.samples += 1
    slope, due_slope = raw - c.last_raw, drop + c.seen - c.last_due
    due, bridge = due_slope - c.last_due_slope, bridged - c.last_bridge - c.last_bridge_slope
    error = slope - c.last_slope - due
    if not c.live:  # Noise that stops dead is a real input's.
        c.live = slope == 0 and c.last_slope == 0 and c.flicker > _FLICKERS
        c.flicker = c.flicker + 1 if slope * c.last_slope < 0 else max(c.flicker - 0.2, 0.0)
    c.last_slope, c.last_due_slope, c.last_bridge_slope = slope, due_slope, bridged - c.last_bridge
    c.last_raw, c.last_due, c.last_bridge = raw, drop + c.seen, bridged
    # The offsets keep the sums clear of slow subnormal numbers.
    c.recent_dd = _RECENT * c.recent_dd + due * due + 1e-30
    c.recent_de = _RECENT * c.recent_de + due * error + 1e-30
    c.recent_ee = _RECENT * c.recent_ee + error * error + 1e-30
    c.roughness = max(abs(error), 0.5 * c.roughness, c.noise)

    # A far larger edge starts afresh, without the jump that may have caused it.
    edge = (_PROBED_EDGE if c.tracker else _EDGE) * c.noise
    if not c.testing and abs(due) > edge and (not c.left or due * due > 9 * c.dd):
        _open_trial(c, c.trial_length - 1)
    current = doubles(c.levels)[c.newest]
    if c.left:
        c.left -= 1
        c.dd, c.de, c.ee = c.dd + due * due, c.de + due * error, c.ee + error * error
        c.bb, c.be, c.turned = c.bb + bridge * bridge, c.be + bridge * error, c.turned + bridge
        if c.paused:  # The pulses alternate, and so must an error that they cause.
            errors = doubles(c.model + 8 * at.ERRORS)
            c.unlike += (error + errors[c.left]) ** 2
            errors[c.left] = error
        # Far too much current cannot wait for the trial's end.
        hurry = not (c.answered or c.testing) and c.de > _STRONG * c.dd
        if hurry or not c.left:
            c.left = 0
            code = _judge(c, current)
            if code:
                return code
    if not c.paused and _needs_a_pause(c, current):
        _pause(c, 1.0)
    if c.pauses > _PAUSES:
        return at.WRONG_SHAPE
    if not c.testing and (c.paused or _worth_a_test(c, drop, current)):
        size = min(_PULSE * (3 if c.paused else 1) * c.noise / c.sharpness, c.max_current)
        size = min(size, c.max_current - abs(c.holding)) if c.paused else size
        c.pulse = -math.copysign(size, c.pulse if c.paused else current)
        c.testing, c.pulse_ticks, c.still_drop = 1, c.stride, drop
        _open_trial(c, c.trial_length + 1)
    return 0


@inner
def _pause(c: Any, weight: float) -> None:
    c.paused, c.doubts, c.testing, c.pauses = 1, _TESTS, 0, c.pauses + weight


@inner
def _open_trial(c: Any, length: int) -> None:
    c.left = length
    c.dd = c.de = c.ee = c.bb = c.be = c.turned = c.unlike = 0.0


@inner
def _judge(c: Any, current: float) -> int:
    """Close a trial: the input is sound, or in doubt, or wrong; or the trial was unclear."""
    tested, c.testing, noise = c.testing, 0, 6 * c.trial_length * c.noise**2
    if not tested and c.bb < c.least_bridge * c.dd:
        return 0  # Only the tail of an edge, which a bridge leaves alone.
    # Noise is no excuse for an edge that lies nearer to the last gain in doubt than to the due one.
    suspect = not tested and (c.de + (1 - c.gain) * c.dd) ** 2 < c.de**2
    if c.ee < _SOUND * c.dd + (0.0 if suspect else min(noise, _SOUND * c.dd)) or c.dd < noise:
        c.doubts = c.paused = c.failed = 0
        c.answered = c.live = 1
        c.gain = 1.0
        # The cell takes this current, whatever the model says: it fires, or rectifies.
        c.trusted = current
        c.floor = min(c.floor, _BEYOND * (c.predicted - c.rest))
        c.ceiling = max(c.ceiling, _BEYOND * c.input_resistance * current)
        return 0
    gain, bent = 1 + c.de / c.dd, c.dd + 2 * c.de + c.ee
    unscaled = c.ee - c.de * c.de / c.dd
    if c.paused:
        c.gain, c.doubts = gain, c.doubts - 1
        if c.doubts < _TESTS - 1 and c.unlike < _ALIKE * c.ee:
            if bent < 3 * noise + 1e-3 * c.dd:
                return at.STUCK
            return at.WRONG_GAIN if unscaled < 0.02 * c.ee + 2 * noise else at.WRONG_SHAPE
        c.paused, c.failed = c.doubts > 0, 0
        return 0
    left = min(unscaled, 0.5 * (c.ee - c.be * c.be / c.bb))  # A bridge's shape is known less well.
    copied = left < _UNEXPLAINED * c.ee + min(noise, 0.1 * c.ee) and c.ee < _MOST * c.dd
    # What comes twice running is no spike.
    again = (gain - c.gain) ** 2 < 0.01 * c.ee / c.dd
    if tested and c.live and c.still_time > _STILL_TIME:
        return at.STUCK  # It may be clipped, which a pause would hide.
    if tested:
        if (left < 2 * _ALIKE * c.ee and c.ee < 10 * c.dd) or copied or (c.failed and again):
            _pause(c, 1.0)
        c.gain, c.failed = gain, 1
    elif copied and c.turned**2 < 0.7 * c.bb:
        # An edge bends both ways. Along a smooth curve, feedback is a copy of anything.
        c.gain, c.doubts = gain, 2 if again and c.doubts else 1
        c.live |= left + noise < 2 * _UNEXPLAINED * bent  # It answers, though wrongly.
    elif c.doubts:
        c.doubts -= 1
    return 0


@inner
def _needs_a_pause(c: Any, current: float) -> bool:
    """Whether the cell may be coming to harm now, through a fault."""
    excursion = c.predicted - c.rest
    if c.doubts and c.gain < 1:
        if at_risk(c, current):
            return True
    elif c.doubts and not LOWEST_SAFE < c.rest + c.gain * excursion < HIGHEST_SAFE:
        return True
    if c.blind or current == c.holding or _is_trusted(c, current):
        return False
    if not c.live and _MOST * excursion**2 < (c.reading - c.rest) ** 2:
        return False
    # No cell goes so far by itself, and by the model our current does not take it there.
    if c.reading < LOWEST_SAFE:
        return c.predicted > c.reading + _DISAGREE
    return c.reading > HIGHEST_SPIKE and c.predicted < c.reading - _DISAGREE


@inner
def _is_trusted(c: Any, current: float) -> bool:
    return abs(current - c.trusted) <= (_BEYOND - 1) * abs(c.trusted)


@inner
def _worth_a_test(c: Any, drop: float, current: float) -> bool:
    gross = c.doubts != 0 and not _WEAK < c.gain < _STRONG
    if c.roughness > max(_ROUGH, _EDGE * c.noise) and not (gross and c.doubts > 1):
        return False
    still = c.still_time > _STILL_TIME and abs(drop - c.still_drop) > 10 * _STILL * c.noise
    if c.live and (gross or still or c.failed):
        return True
    lagging = (c.predicted - c.reading) * math.copysign(1.0, current - c.holding) > _DISAGREE
    if c.left or not lagging or _is_trusted(c, current):
        return False
    if c.live and c.saturation > _SATURATED:
        return True
    return at_risk(c, current) and not c.floor <= c.predicted - c.rest <= c.ceiling
