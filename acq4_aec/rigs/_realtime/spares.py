"""A board's channels that belong to no electrode, and what a sweep plays on them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..._checks import Array, finite
from ..._errors import InputError

MAX_SPARES = 32  # of each kind; a limit of design, which sizes the compiled records
KINDS = {"ai": "analog input", "ao": "analog output", "di": "digital input", "do": "digital output"}


def channel_name(given: str) -> str:
    """Return the one spelling of a channel: "Dev1/ai2" or "Dev1/port0/line3".

    On M and X series boards PFI 0 to 15 are the lines of ports 1 and 2.
    """
    device, _, rest = str(given).strip().lstrip("/").partition("/")
    rest = rest.lower()
    if found := re.fullmatch(r"pfi(\d+)", rest):
        rest = f"port{1 + int(found[1]) // 8}/line{int(found[1]) % 8}"
    return f"{device}/{'port0/' * rest.startswith('line')}{rest}"


@dataclass(frozen=True)
class Spare:
    """One channel that the loop plays or records beside its electrodes.

    Attributes
    ----------
    channel : str
    kind : {"ai", "ao", "di", "do"}
    holding : float
        An output's level before and after a sweep, and after any failure: volts, or 0 or 1.
        On virtual rigs it is also what an input reads.
    terminal, range
        As for an `Input`.
    """

    channel: str
    kind: str
    holding: float = 0.0
    terminal: str = "rse"
    range: float = 10.0

    def __post_init__(self) -> None:
        name, digital = channel_name(self.channel), self.kind in ("di", "do")
        form = r"port\d+/line\d+" if digital else rf"{self.kind}\d+"
        if self.kind not in KINDS or not re.fullmatch(rf"[\w-]+/{form}", name):
            example = "Dev1/port0/line0' or 'Dev1/PFI0" if digital else f"Dev1/{self.kind}1"
            raise InputError(
                f"The loop cannot use {self.channel!r} as its {KINDS.get(self.kind, self.kind)}. "
                f"Name one channel, as in '{example}'."
            )
        level = finite(f"The holding level of {name}", self.holding)
        level = float(level > 0) if digital else min(max(level, -self.range), self.range)
        self.__dict__.update(channel=name, holding=level)

    @property
    def is_output(self) -> bool:
        return self.kind in ("ao", "do")


def of_kind(spares: Sequence[Spare], kind: str) -> list[Spare]:
    """Return the spares of one kind, in the order in which a port holds them."""
    return [spare for spare in spares if spare.kind == kind]


def checked_spares(spares: Sequence[Spare]) -> tuple[Spare, ...]:
    """Return `spares`, or raise if there are too many or one is named twice."""
    names = [spare.channel for spare in spares]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} is named twice. Give each signal its own channel.")
    for kind, words in KINDS.items():
        if (count := len(of_kind(spares, kind))) > MAX_SPARES:
            raise InputError(f"A loop takes {MAX_SPARES} spare {words}s at most, not {count}.")
    return tuple(spares)


@dataclass(frozen=True)
class Playlist:
    """What one sweep plays, with a value for each of its `ticks`.

    Attributes
    ----------
    levels : mapping
        By a spare output's name, its level. By a cell's number, a current (A) on top of its
        holding current and its mechanisms'. Any other output stays at its holding level.
    trigger : str or None
        The digital input for whose rising edge it waits.
    """

    ticks: int
    levels: Mapping[str | int, Array] = field(default_factory=dict)
    trigger: str | None = None
