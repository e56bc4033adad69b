"""Which samples of a voltage and a current go together, were recorded, and are asked for."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._checks import finite
from .._errors import InputError
from ._channel_choice import Channel, Sweep

_AT_ZERO = 1e-5  # V; a noiseless trace comes this near to zero before it rounds to it


def aligned(v: Channel, i: Channel, dt: float) -> tuple[Channel, list[str]]:
    """Put the current on the voltage's ticks, with NaN where it has none, if both state a start.

    Signals of one length usually come from one acquisition, whose program stamped them one after
    the other. So these are shifted only if the voltage bears the stamps out.
    """
    if v.start is None or i.start is None or not math.isfinite(late := i.start - v.start):
        return i, []
    notes: list[str] = []
    size, shift = v.values.size, round(late / dt)
    if not shift and i.values.size == size:
        return i, []
    if shift and not -i.values.size < shift < size:  # as with one template for many sweeps
        i, notes = aligned(v, replace(i, start=v.start), dt)
        return i, [
            f"puts its current {i.name!r} at another time. It is paired all the same.",
            *notes,
        ]
    moved = np.full(size, np.nan)
    first, last = (min(max(edge, 0), size) for edge in (shift, shift + i.values.size))
    moved[first:last] = i.values[first - shift : last - shift]
    if shift:
        stated = (
            f"says that its current {i.name!r} starts {abs(late) * 1e3:g} ms "
            f"{'after' if late > 0 else 'before'} its voltage."
        )
        if i.values.size == size and not (
            _coupling(v.values, moved) > max(2 * _coupling(v.values, i.values), 6 / size**0.5)
        ):
            return i, [
                f"{stated} The data show no such shift, so they are paired sample by sample."
            ]
        notes.append(f"{stated} They are paired by these times.")
    elif i.values.size > size:
        notes.append(f"has a voltage that ends before its current, at {size * dt:g} s.")
    return replace(i, values=moved), notes


def _coupling(voltage: np.ndarray, current: np.ndarray) -> float:
    """Return the largest correlation of the current's changes with the voltage's just after."""
    dv, di = (
        np.nan_to_num(np.diff(x.astype(float)), posinf=0, neginf=0) for x in (voltage, current)
    )
    scale = float(np.linalg.norm(dv) * np.linalg.norm(di))
    return max(dv[lag:] @ di[: di.size - lag] for lag in range(3)) / scale if scale else 0.0


def span(
    sweep: Sweep, v: Channel, i: Channel, dt: float, start: float | None, stop: float | None
) -> tuple[slice, list[str]]:
    """Return the recorded samples from `start` (s) to before `stop`, and what was left out."""
    count = v.values.size
    if count != i.values.size and start is None and stop is None:
        return slice(None), []  # Recording reports it.
    begin, end, filling = (0, count, "") if sweep.whole else _recorded(v, i)
    first, last = (
        default if time is None else min(max(math.ceil(finite(name, time) / dt - 1e-6), 0), count)
        for name, time, default in (("start", start, 0), ("stop", stop, count))
    )
    if count and max(first, begin) >= min(last, end):
        raise InputError(
            f"{sweep.path} has no sample between start={start} and stop={stop}. Give them in "
            f"seconds, from {begin * dt:g} to {end * dt:g}."
        )
    notes = []
    if first < begin:
        notes.append(f"has no current for its first {begin * dt:g} s, which are left out.")
    if last > end:
        notes.append(
            f"has a sweep that was stopped early, at {end * dt:g} s of {count * dt:g} s. "
            f"The rest, in which {filling}, is trimmed."
        )
    return slice(max(first, begin), min(last, end)), notes


def cut(channel: Channel, part: slice) -> Channel:
    """Return `part` of a channel."""
    return replace(
        channel,
        values=channel.values[part],
        raw=None if channel.raw is None else channel.raw[part],
        holding=None if part.start else channel.holding,  # What flowed before it is in the sweep.
    )


def _recorded(v: Channel, i: Channel) -> tuple[int, int, str]:
    """Return where both signals begin and end, and what follows. A gap within them is a fault."""
    count = v.values.size
    if count != i.values.size or not count:
        return 0, count, ""
    no_v, no_i = np.isnan(v.values), np.isnan(i.values)
    end = count - int(np.argmin((no_v | no_i)[::-1]))
    filling = "the voltage is NaN" if no_v[-1] else "the current is missing"
    if zeros := _closing_zeros(v.values[:end] - v.blank):
        end, filling = end - zeros, "the voltage is zero"
        end -= int(np.argmin((no_v | no_i)[:end][::-1]))  # zeros that pad an earlier filling
    begin = int(np.argmin(no_i)) if i.start is not None else 0
    return (begin, end, filling) if begin < end else (0, count, "")


def _closing_zeros(voltage: np.ndarray) -> int:
    """Count the zeros at the end, unless the trace itself could have given them."""
    if voltage[-1] != 0 or not (live := np.flatnonzero(voltage)).size:
        return 0
    zeros, longest = voltage.size - 1 - live[-1], np.diff(live, prepend=-1).max() - 1
    # A trace in the bath passes through zero too, but by chance not for ten times as long.
    unlike = zeros > 2 + 10 * longest and not np.abs(voltage[live[-10:]]).max() <= _AT_ZERO
    return int(zeros) if unlike else 0
