"""Finds the samples that are not the cell's, so that the loop can ride through on its last current.

They are those in a blanking window, and those from a jump to where no cell goes until the reading
has come back. Time on such a jump is paid from a credit that sound samples earn, so a reading that
stays away, keeps leaving, or is wrong from the start meets the ordinary limits.
"""

from typing import Any

from ..._equations.native import doubles
from ..._numba import inner

_JUMP = 0.03  # V from one sample to the next; a cell leaves its range more slowly, if at all
_BACK = 5e-3  # V from the last good reading, within which an artefact is over
_RECOVERING = 0.9  # A tail is part of the artefact while each sample is this much of the last.
# A reading that still moves away after this long (s), or is not on its way back after that long,
# may be the cell's after all. The ride goes on, but at the holding current.
_RISE, _PULSE = 3e-4, 1.2e-3
_MOST_GAIN = 10.0  # So may a jump with our own current's, up to this many times its size.
_LONGEST = 3e-3  # s; a pulse of 1 ms, and the amplifier's recovery from it
_SETTLING = 3  # samples after a ride, before one can show what the loop's new current does
_EARNED = 0.5  # of the sound time, so that the loop sees for two thirds of a train


@inner
def in_window(head: Any, t: float) -> bool:
    edges = doubles(head.windows)
    while edges[head.window + 1] <= t:
        head.window += 2
    return edges[head.window] <= t


@inner
def look_for_artefact(
    c: Any, voltage: float, drop: float, code: int, announced: bool, step: float
) -> bool:
    """Whether to ignore this reading. `code` is the limit that it would otherwise trip."""
    if step == 0:
        c.reading, c.reading_drop = voltage, drop
        c.good_voltage = c.rest if announced else voltage
    jump, away = abs(voltage - c.reading), abs(voltage - c.good_voltage)
    outside = code != 0 or not c.blank_below <= voltage <= c.blank_above
    if c.blind:
        before = abs(c.reading - c.good_voltage)
        recovering = away < _RECOVERING * before
        blind, c.blind_time = outside or (recovering and away > _BACK), c.blind_time + step
        if not announced and not recovering:
            c.stray |= c.blind_time > (_RISE if away > before + 6 * c.noise else _PULSE)
    else:
        due = drop - c.reading_drop
        c.blind_time = 0.0
        c.stray = not announced and 0 < (voltage - c.reading) * due < _MOST_GAIN * due * due
        # Within the limits, a jump that our own current may have made is for the other guards.
        blind = outside and jump > _JUMP + (0 if code else 2 * abs(due))
    c.reading, c.reading_drop = voltage, drop
    c.blind = announced or (blind and c.credit >= step)
    if not c.blind:
        c.credit = min(c.credit + _EARNED * step, _LONGEST)
        # A filter spreads a jump over two samples, and the first of them is no good either.
        c.jumped = c.jumped - 1 if c.jumped else int(jump > _BACK)
        if not c.jumped:
            c.good_voltage = voltage
    elif not announced:
        # A wild input crosses the cell's range, and the current that it asks for there is no good.
        c.credit, c.jumped = c.credit - step, _SETTLING + 1
    return c.blind != 0
