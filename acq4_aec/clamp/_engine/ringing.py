"""Finds a loop that keeps itself swinging.

In such a loop the current makes the reading, and the reading makes the current. The second is known
from the equations. For the first, the reading's changes are fitted with the responses of electrode
and membrane to the current, and each swing is predicted with the fit to those before it.

Feedback alone lets that fit follow any smooth rhythm of the cell. But part of the current is
*foreign* to the feedback: what the protocol drives, and what the limit cuts off. A reading that the
current makes answers that part too, and a rhythm, hum or a spike does not.

The shares below were set on the first two rigs of `benchmarks/accidents.py`.
"""

import math
from typing import Any

from ..._equations.native import doubles
from ..._numba import inner
from . import records as at

_SWING = 4e-3  # V; the current has turned once it has come back by this much feedback
_FEWEST = 12  # samples that are judged together
_SLOWEST, _FASTEST = 0.025, 1e-3  # s for half a cycle: the slowest loop, and the fastest cell
# The signals are smoothed over the least time (s), which takes five sixths of the noise's power and
# leaves ringing at 2 kHz; those of a faint swing (noise SDs) over a share of its half-cycle.
_LEAST, _MOST, _FAINT, _SMOOTHING = 1.5e-4, 8e-4, 150.0, 0.2
_MEMORY = 0.6  # weight of the earlier swings in the fit, each time that one is added
_TRIP, _FORGIVEN = 7.0, 0.3  # swings that trip, and what a swing of another kind takes off
_BY_ITSELF, _UNDRIVEN = 2.0, 20.0  # least ratios of the feedback's energy to the drive's
# Of the foreign current's effect, the most that the fit misses in ringing, and the least otherwise.
_UNANSWERED, _IGNORED = 0.4, 1.0
_CHANGED = 0.25  # of the reading's energy, by which it departs from the calibration
# Ringing makes a cell fire. A rise that is this fast (V/s) beyond noise, and that no recent change
# of the current can have made, is a spike, and so long (s) is left out of the fit.
_UPSTROKE, _NOISY, _SPIKE = 20.0, 6.0, 2e-3
_STIRRED = 6e-4  # s for which a change of the current counts as recent
_WATCHED = 0.4  # of a swing that spikes must leave, for it to be judged
_HUGE = 0.03  # V; a fast swing of this size is no interference
_READING = at.TERMS - 1
_MEMBRANE = 2


@inner
def check_ringing(
    c: Any, current: float, beyond: float, own: float, load: float, voltage: float, step: float
) -> int:
    """Take the next current (A) and the reading (V) that gave it.

    `beyond` is what was wanted and not given. `own` is what was wanted, without the part by which
    a controller corrects itself. `load` is the feedback's conductance (S).
    """
    if step == 0:
        c.smoothing = 1 - math.exp(-c.dt / _LEAST)
        c.last_voltage = c.low = c.high = voltage
        c.last_drop, c.last_seen, c.last_wanted = c.reading_drop, c.seen, own
        c.extreme, c.last_beyond, c.last_current = current, beyond, doubles(c.levels)[c.newest]
    fit, flowing = doubles(c.fit), doubles(c.levels)[c.newest + 1]
    change, rate = voltage - c.last_voltage, c.smoothing
    due = abs(c.reading_drop - c.last_drop) + abs(c.seen - c.last_seen)
    c.stirred = max(due, c.stirred * _STIRRED / (_STIRRED + step), 1e-9)
    c.spike = _SPIKE if change > _UPSTROKE * step + _NOISY * c.noise + c.stirred else c.spike - step
    fit[1] = fit[0]
    fit[0] += rate * (c.reading_drop - c.last_drop - fit[0])
    fit[_MEMBRANE] += rate * (c.seen - c.last_seen - fit[_MEMBRANE])
    fit[3] += rate * ((flowing - c.last_current) * c.most_lost - fit[3])
    fit[_READING] += rate * (change - fit[_READING])
    driven = own - c.last_wanted + load * change
    c.drive += c.electrode_smoothing * (driven - c.drive)
    c.foreign += c.electrode_smoothing * (driven - beyond + c.last_beyond - c.foreign)
    c.smooth_drive += rate * (c.drive - c.smooth_drive)
    c.smooth_foreign += rate * (c.foreign - c.smooth_foreign)
    c.last_voltage, c.last_drop, c.last_seen = voltage, c.reading_drop, c.seen
    c.last_current, c.last_wanted, c.last_beyond = flowing, own, beyond

    c.span += step
    if c.spike <= 0:
        for i in range(at.TERMS):
            for j in range(i, at.TERMS):
                fit[at.RECENT + i * at.TERMS + j] += fit[i] * fit[j]
        c.drive_sum += c.smooth_drive**2
        c.foreign_sum += c.smooth_foreign**2
        c.load_sum, c.watched, c.gathered = c.load_sum + abs(load), c.watched + step, c.gathered + 1
    c.low, c.high = min(c.low, voltage), max(c.high, voltage)
    c.clipped |= abs(current) >= c.max_current
    if c.gathered % 64 == 0:
        _flush(c)

    onward = (current - c.extreme) * c.heading
    if onward > 0:
        c.extreme = current
    elif onward < -min(_SWING * abs(load), c.max_current):
        c.extreme, c.heading, c.turns = current, -c.heading, c.turns + 1
        if c.gathered >= _FEWEST:
            c.swing, c.low, c.high = c.high - c.low, voltage, voltage
            c.score = max(c.score + _evidence(c), 0.0)
            c.score = c.score if c.span < _SLOWEST * c.turns else 0.0
            _refit(c)
            # Close limits keep a swing near the noise. A slow one stands out with less bandwidth.
            faint = c.clipped != 0 and c.swing < _FAINT * c.noise
            smoothing = min(max(faint * _SMOOTHING * c.span / c.turns, _LEAST), _MOST)
            c.smoothing = 1 - math.exp(-c.dt / smoothing)
            c.drive_sum = c.foreign_sum = c.load_sum = c.span = c.watched = 0.0
            c.gathered = c.turns = c.clipped = 0
    return at.OSCILLATION if c.score >= _TRIP else 0


@inner
def _flush(c: Any) -> None:
    """Zero what has decayed to nothing, before it becomes a slow subnormal number."""
    fit = doubles(c.fit)
    for i in range(at.TERMS):
        fit[i] = fit[i] if abs(fit[i]) > 1e-30 else 0.0
    if abs(c.smooth_drive) + abs(c.smooth_foreign) < 1e-30:
        c.drive = c.foreign = c.smooth_drive = c.smooth_foreign = 0.0


@inner
def _evidence(c: Any) -> float:
    """What the swing that has just ended adds to the score: 1 if it was surely the loop's own."""
    sums, weights = doubles(c.fit + 8 * at.RECENT), doubles(c.fit + 8 * at.WEIGHTS)
    load, total = c.load_sum / c.gathered, sums[_READING * at.TERMS + _READING]
    feedback, unstable = load * load * total, load > c.stable_load
    if feedback <= _BY_ITSELF * c.drive_sum or not (unstable or load * c.most_lost > 0.7):
        return -_FORGIVEN
    if c.watched < _WATCHED * c.span:
        return -_FORGIVEN
    missed = 0.0
    for i in range(at.TERMS):
        missed += weights[i] * weights[i] * sums[i * at.TERMS + i]
        for j in range(i + 1, at.TERMS):
            missed += 2 * weights[i] * weights[j] * sums[i * at.TERMS + j]
    if not weights[_READING]:  # There is no fit yet.
        return -_FORGIVEN
    membrane = _MEMBRANE * at.TERMS
    departure = total - 2 * sums[membrane + _READING] + sums[membrane + _MEMBRANE]
    changed = departure > _CHANGED * total
    if (c.clipped or unstable or c.swing > _HUGE) and c.span < _FASTEST * c.turns:
        most = 0.5 if changed or unstable else 0.15 * (feedback > _UNDRIVEN * c.drive_sum)
        return 1.0 if missed < most * total else -_FORGIVEN
    # Of a reading that the cell makes, the best fit must miss this share.
    foreign = c.foreign_sum / (c.foreign_sum + feedback)
    at_limit = c.clipped and (unstable or feedback > _UNDRIVEN * c.drive_sum)
    # A spike blurs the fit, so a swing that has one counts in part between the two shares.
    most = _IGNORED if c.watched < c.span else _UNANSWERED
    if not (changed or at_limit) or missed >= most * foreign * total:
        return -_FORGIVEN
    answered = (_IGNORED - missed / (foreign * total)) / (_IGNORED - _UNANSWERED)
    return min(answered * (1 + _FORGIVEN) - _FORGIVEN, 1.0)


@inner
def _refit(c: Any) -> None:
    """Add the last swing to the fit. Each counts alike, so that no spike outweighs the rest."""
    fit, size = doubles(c.fit), at.TERMS
    matrix, weights = doubles(c.fit + 8 * at.SCRATCH), doubles(c.fit + 8 * at.WEIGHTS)
    scale = 1 / (fit[at.RECENT + size * size - 1] + 1e-12)
    for k in range(size * size):
        matrix[k] = _MEMORY * fit[at.EARLIER + k] + scale * fit[at.RECENT + k]
        fit[at.EARLIER + k], fit[at.RECENT + k] = matrix[k] if abs(matrix[k]) > 1e-30 else 0.0, 0.0
    for i in range(_READING):  # The terms are much alike, and some may be absent.
        matrix[i * size + i] = matrix[i * size + i] * (1 + 1e-5) + 1e-9
    # Gaussian elimination, in the upper triangle.
    for i in range(_READING):
        for j in range(i + 1, _READING):
            share = matrix[i * size + j] / matrix[i * size + i]
            for k in range(j, size):
                matrix[j * size + k] -= share * matrix[i * size + k]
    weights[_READING] = -1.0
    for i in range(_READING - 1, -1, -1):
        rest = 0.0
        for k in range(i + 1, size):
            rest -= matrix[i * size + k] * weights[k]
        weights[i] = rest / matrix[i * size + i]
