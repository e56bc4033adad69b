"""Which stimulus belongs to which response, in an NWB file that has no table of them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple


class _Marks(NamedTuple):
    """What a series says of itself."""

    name: str
    digits: list[int]
    electrode: str
    sweep: int | None
    start: float
    stop: float

    @classmethod
    def of(cls, series: Any) -> _Marks:
        if series.timestamps is not None and len(series.timestamps):
            start, stop = float(series.timestamps[0]), float(series.timestamps[-1])
        else:
            start = float(series.starting_time or 0)
            stop = start + (len(series.data) / series.rate if series.rate else 0)
        digits = [int(number) for number in re.findall(r"\d+", series.name)]
        electrode = getattr(series.electrode, "name", "")
        return cls(series.name, digits, electrode, series.sweep_number, start, stop)


def stimuli_of(responses: Sequence[Any], stimuli: Sequence[Any]) -> list[tuple[Any, str]]:
    """Return each response's stimulus or None, and what the user must be told of the choice.

    A response takes the one stimulus that has most in common with it, unless that has more in
    common with another response, as it has where two cells were recorded.
    """
    heard, played = [*map(_Marks.of, responses)], [*map(_Marks.of, stimuli)]
    ties = [[_ties(response, stimulus) for stimulus in played] for response in heard]
    # Names only break a draw, since one stimulus may serve responses of many names.
    claims = [max(tie[:4] for tie in column) for column in zip(*ties, strict=True)]
    found: list[tuple[Any, str]] = []
    for response, row in zip(heard, ties, strict=True):
        free = [n for n, tie in enumerate(row) if tie and tie[:4] == claims[n]]
        most = max((row[n] for n in free), default=())
        best = [n for n in free if row[n] == most]
        if len(best) != 1:
            found.append((None, ""))
        elif (match := played[best[0]]).electrode == response.electrode:
            found.append((stimuli[best[0]], ""))
        else:
            note = (
                f"links the stimulus {match.name!r} to electrode {match.electrode!r}, and its "
                f"response to {response.electrode!r}. They are paired by name; "
                "--current-channel (current_channel= in Python) chooses another."
            )
            found.append((stimuli[best[0]], note))
    return found


def _ties(one: _Marks, other: _Marks) -> tuple[bool, ...]:
    """Return what two series share, weightiest first; nothing if they cannot be a pair."""
    numbered = one.sweep is not None and other.sweep is not None
    if numbered and one.sweep != other.sweep:
        return ()
    shorter = min(one.stop - one.start, other.stop - other.start)
    together = one.start == other.start
    overlap = together or min(one.stop, other.stop) - max(one.start, other.start) > shorter / 2
    electrode, alike = one.electrode == other.electrode, one.digits == other.digits
    if not (numbered or overlap) or not (electrode or alike):
        return ()
    return electrode, numbered, overlap, together, alike, one.name == other.name
