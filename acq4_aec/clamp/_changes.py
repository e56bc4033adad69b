"""Changing a mechanism's values between two steps, with every state left as it is.

A change gives each of its parameters a schedule of two points, which the step then follows as it
does any other. `turn` writes those points, and is the only part that must run between two steps.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba import types

from .._checks import Array, not_negative
from .._equations.native import doubles, pointer_to
from .._equations.parser import suggestion
from .._errors import InputError
from .._numba import cached, compiled
from ._engine import records as at
from ._engine.engine import Engine
from ._mechanisms.base import Mechanism, labelled

_words = pointer_to(types.CPointer(types.int64))
_TIMES = ("start", "stop")

# `turn` finds the engine by these addresses alone. It takes `pending` edits, and leaves the `time`
# of the next tick.
MAILBOX = at._record("pending edits clock started drive_count drives", "dt time")
_POINTS, _SLOT, _CURSOR, _VALUE, _RAMP, _EDIT_SIZE = range(6)  # the words of one edit


@dataclass(frozen=True)
class Change:
    """New `values` for the mechanism `name`, reached in `ramp` (s), and whether it is `on`."""

    name: str
    values: Mapping[str, Any] = field(default_factory=dict)
    on: bool | None = None
    ramp: float = 0.0

    def __post_init__(self) -> None:
        if self.on not in (None, True, False):
            raise InputError(f"on must be True or False, not {self.on!r}.")
        self.__dict__["ramp"] = not_negative("ramp", self.ramp)

    @classmethod
    def of(
        cls, mechanisms: tuple[Mechanism, ...], name: str, given: Mapping[str, Any], *options: str
    ) -> Change:
        """Sort keywords into values and `options`. A parameter of an option's name comes first."""
        own = find(mechanisms, name).parameters
        chosen = {key: given[key] for key in options if key in given and key not in own}
        return cls(name, {k: v for k, v in given.items() if k not in chosen}, **chosen)

    @classmethod
    def stored(cls, entry: Mapping[str, Any]) -> Change:
        """Undo `entry`."""
        return cls(entry["name"], entry["values"], entry["on"], entry["ramp"])

    def entry(self, time: float) -> dict[str, Any]:
        """Return it as a run stores it, with the `time` (s) from which it held."""
        values = {
            k: v if v is None or isinstance(v, str) else float(v) for k, v in self.values.items()
        }
        on = None if self.on is None else bool(self.on)
        return {"time": time, "name": self.name, "values": values, "on": on, "ramp": self.ramp}

    def applied_to(self, mechanisms: tuple[Mechanism, ...]) -> tuple[Mechanism, ...]:
        """Return `mechanisms` with these values, or raise if a running loop cannot take them."""
        old = find(mechanisms, self.name)
        for key in self.values:
            if key not in (known := [*old.parameters, *_TIMES]):
                raise InputError(
                    f"{self.name} has no value {key!r} to change.{suggestion(key, known)} It has "
                    f"{', '.join(known)}."
                )
        made = {old: old.replace(**self.values)}
        for key in set(self.values) - set(_TIMES):
            if key in getattr(old, "WIRING", ()):
                raise InputError(
                    f"{self.name} stays wired as it started. Stop the loop to change its {key}.",
                    code="needs_restart",
                )
            if not all(_is_single(each.parameters[key]) for each in (old, made[old])):
                raise InputError(
                    f"{self.name}'s {key} cannot change while the loop runs: only a number or a "
                    "choice can, and only to another. Stop the loop to change it.",
                    code="needs_restart",
                )
        for user in labelled(mechanisms).values():  # Sources come before their users.
            links = user.parameters.items()
            if moved := {k: made[v] for k, v in links if isinstance(v, Mechanism) and v in made}:
                made[user] = user.replace(**moved)
        return tuple(made.get(mechanism, mechanism) for mechanism in mechanisms)

    def switched(self, off: frozenset[str]) -> frozenset[str]:
        """Return the names of the mechanisms that are `off` after it."""
        return off if self.on is None else off - {self.name} if self.on else off | {self.name}


def by_sample(
    entries: Iterable[Mapping[str, Any]], times: Array, dt: float
) -> dict[int, list[Change]]:
    """Return a run's stored changes by the number of the sample that first had each."""
    due: dict[int, list[Change]] = {}
    for entry in entries:  # Its time is a tick after that of the sample before.
        sample = bisect_right(times, entry["time"] - dt * (1 - 1e-4))
        due.setdefault(sample, []).append(Change.stored(entry))
    return due


def find(mechanisms: tuple[Mechanism, ...], name: Any) -> Mechanism:
    """Return the mechanism with this label, or raise."""
    labels = labelled(mechanisms)
    if not isinstance(name, str) or name not in labels:
        raise InputError(
            f"There is no mechanism {name!r}.{suggestion(name, labels)} The loop has "
            f"{', '.join(labels) or 'none'}."
        )
    return labels[name]


def _is_single(value: Any) -> bool:
    return value is None or isinstance(value, float | str)


def edits_for(
    engine: Engine, change: Change, before: Mechanism, after: Mechanism
) -> list[tuple[int, float, float]]:
    """Return the slot, the value and the ramp (s) of all that a change does to `engine`."""
    part, name = engine.program.parts[change.name], change.name
    old, new = (engine._parameters(name, mechanism) for mechanism in (before, after))
    choices = {parameter.name for parameter in after.PARAMETERS if parameter.choices}
    # Values that are tuned to others move with them.
    moved = [k for k in part.parameters if k in change.values or old[k] != new[k]]
    for key in set(moved).intersection(lag for _, lag in part.delays):
        if not 0 <= new[key] <= (longest := engine._parameters(name, part.mechanism)[key]):
            raise InputError(
                f"While the loop runs, {name}'s {key} can be from 0 to the {longest:g} s that it "
                "started with. Stop the loop to lengthen it.",
                code="needs_restart",
            )
    edits = [(part.parameters[k], new[k], change.ramp * (k not in choices)) for k in moved]
    if change.values.keys() & set(_TIMES):
        edits += [(part.start, after.start, 0.0), (part.stop, after.stop or math.inf, 0.0)]
    if change.on is not None:
        if name not in engine.program.conductances:
            raise InputError(f"{name} injects no current, so it cannot be switched on or off.")
        edits.append((part.muted, float(not change.on), change.ramp))
    return edits


def start_muted(engine: Engine, names: Collection[str]) -> None:
    """Have these mechanisms inject nothing after each of the engine's resets."""
    for array, fresh in zip(engine._changing, engine._fresh, strict=True):
        if array is engine.values:
            fresh[[engine.program.parts[name].muted for name in names]] = 1.0


class Dials:
    """Room in an engine for a schedule on each value. Make it while no step runs, after a reset."""

    def __init__(self, engine: Engine) -> None:
        head, spare = engine.head, engine.program.size
        self._engine, self._own = engine, int(head["drive_count"])
        self._drives = np.concatenate([engine._drives, np.zeros(spare, at.DRIVE)])
        self._points = np.zeros((spare, 4))
        self._places: dict[int, int] = {}
        head["drives"] = self._drives.ctypes.data
        self.mailbox = np.zeros(1, MAILBOX)
        for name in ("clock", "started", "drive_count"):
            self.mailbox[name] = engine._head[name].ctypes.data
        self.mailbox["dt"] = engine.dt

    @property
    def pending(self) -> bool:
        """Whether the last edits are still to be taken."""
        return bool(self.mailbox["pending"][0])

    @property
    def time(self) -> float:
        """The time (s) from which the last edits held."""
        return float(self.mailbox["time"][0])

    def post(self, edits: list[tuple[int, float, float]]) -> None:
        """Leave edits for the next `turn`. The loop may be running, but none may be `pending`."""
        self._edits = np.zeros((len(edits), _EDIT_SIZE))
        for words, (slot, value, ramp) in zip(self._edits, edits, strict=True):
            k = self._places.setdefault(slot, len(self._places))
            drive, points = self._drives[self._own + k :], self._points[k].ctypes.data
            for name, entry in {
                "kind": at.RAMPS,
                "target": slot,
                "data": points,
                "size": 2,
            }.items():
                drive[name][0] = entry
            target = self._engine.values[slot:].ctypes.data
            words.view(np.int64)[:_VALUE] = points, target, drive["cursor"].ctypes.data
            words[_VALUE:] = value, ramp
        self.mailbox["edits"] = self._edits.ctypes.data
        self.mailbox["drives"] = self._own + len(self._places)
        self.mailbox["pending"] = len(edits)

    def apply(self, edits: list[tuple[int, float, float]]) -> float:
        """`post` and `turn` where no loop runs on another thread, and return the `time`."""
        self.post(edits)
        turn(self.mailbox)
        return self.time


@cached(compiled)
def turn(mailbox: Any) -> None:
    """Take the pending edits. Each starts from the value that its parameter has now."""
    m = mailbox[0]
    last = doubles(m.clock)[0] * m.dt
    for n in range(m.pending):
        place = m.edits + 8 * _EDIT_SIZE * n
        words, numbers = _words(place), doubles(place)
        points = doubles(words[_POINTS])
        points[0], points[1] = last, last + numbers[_RAMP]
        points[2], points[3] = doubles(words[_SLOT])[0], numbers[_VALUE]
        _words(words[_CURSOR])[0] = 0
    _words(m.drive_count)[0] = m.drives
    m.time = last + m.dt * _words(m.started)[0]
    m.pending = 0
