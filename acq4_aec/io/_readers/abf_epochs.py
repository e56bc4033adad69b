"""The command of an ABF file, rebuilt from its epoch table, user list or stimulus file.

pyabf's own `sweepC` ties outputs to inputs, ignores user lists and a stimulus file's scaling,
and takes an ABF 1 file's first epoch for its holding level.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ..._errors import AECError
from ..._units import parse_unit
from .._channel_choice import Channel

_EPOCHS, _FILE = 1, 2
_STEP, _RAMP, _PULSES, _TRIANGLES, _COSINE, _BIPHASIC = 1, 2, 3, 4, 5, 7
_ELSEWHERE = "Name a file that holds the current with --current (current= in Python)."

Loader = Callable[[Path, int], list[Channel]]  # the signals of one sweep of a stimulus file


class _UnknownError(Exception):
    """Why a command cannot be rebuilt."""


@dataclass(frozen=True)
class Epoch:
    """One column of the epoch table. Times are in samples."""

    number: int
    kind: int
    level: float
    level_step: float
    duration: int
    duration_step: int
    period: int
    width: int


@dataclass(frozen=True)
class AbfOutput:
    """One analog output. `source` is 0 where it only holds its level."""

    name: str
    unit: str
    holding: float
    source: int = 0
    keeps_level: bool = False
    epochs: tuple[Epoch, ...] = ()
    lists: tuple[tuple[str, int, str, bool], ...] = ()  # what varies, epoch, values, repeats
    stimulus: tuple[str, float, float, int] = ("", 1.0, 0.0, 0)  # file, scale, offset, sweep
    obstacle: str = ""

    @property
    def quantity(self) -> str | None:
        """What the unit measures."""
        unit = parse_unit(self.unit)
        return unit.quantity if unit else None


def command(output: AbfOutput, path: Path, sweep: int, size: int, load: Loader) -> Channel:
    """Return an output's command as a channel, or an empty one that says why it is unknown."""
    note = ""
    try:
        if not math.isfinite(output.holding):
            raise _UnknownError("its holding level is not stored")
        if output.source and output.obstacle:
            raise _UnknownError(output.obstacle)
        if output.source == _FILE:
            values, stimulus = _from_file(output, path, sweep, size, load)
            note = (
                f"takes its current from {stimulus}, assumed unchanged and to start with the sweep."
            )
        elif output.source == _EPOCHS:
            values = _from_epochs(output, sweep, size)
        else:
            values = np.full(size, float(output.holding))
    except _UnknownError as error:
        fault = f"was not recorded and cannot be rebuilt: {error}. {_ELSEWHERE}"
        return Channel(output.name, np.empty(0), output.unit, fault=fault)
    holding = output.holding if output.source == _FILE else float(values[0])
    return Channel(output.name, values, output.unit, holding=holding, note=note)


def _epochs_of(output: AbfOutput, sweep: int) -> list[Epoch]:
    epochs = {
        e.number: replace(
            e, level=e.level + sweep * e.level_step, duration=e.duration + sweep * e.duration_step
        )
        for e in output.epochs
        if e.kind
    }
    for what, number, text, repeats in output.lists:
        if what == "other":
            raise _UnknownError("a user list varies something other than a level or a duration")
        if what != "nothing" and number in epochs:
            try:
                values = [float(item) for item in text.split(",") if item.strip()]
                value = values[sweep % len(values) if repeats else min(sweep, len(values) - 1)]
            except (ValueError, ArithmeticError, IndexError):
                raise _UnknownError(
                    f"its user list {text[:40]!r} is not a list of numbers"
                ) from None
            change: dict[str, Any] = {what: value if what == "level" else round(value)}
            epochs[number] = replace(epochs[number], **change)
    return [epoch for epoch in epochs.values() if epoch.duration > 0]


def _from_epochs(output: AbfOutput, sweep: int, size: int) -> np.ndarray:
    level = output.holding
    if output.keeps_level and sweep and (earlier := _epochs_of(output, sweep - 1)):
        level = earlier[-1].level
    values = np.full(size, float(level))
    start = size // 64  # Clampex holds for this long before the first epoch.
    for epoch in _epochs_of(output, sweep):
        part = values[start : start + epoch.duration]
        part[:] = level + (epoch.level - level) * _shape(epoch, np.arange(part.size))
        start += epoch.duration
        level = epoch.level if epoch.kind in (_STEP, _RAMP) else level
    values[start:] = level if output.keeps_level else output.holding
    return values


def _shape(epoch: Epoch, ticks: np.ndarray) -> np.ndarray:
    """Return an epoch's course, from 0 at the level before it to 1 at its own."""
    if epoch.kind == _STEP:
        return np.ones(ticks.size)
    if epoch.kind == _RAMP:
        return ticks / max(epoch.duration - 1, 1)
    if epoch.period > 0:
        phase, width = ticks % epoch.period, epoch.width
        if epoch.kind == _PULSES:
            return 1.0 * (phase < width)
        if epoch.kind == _BIPHASIC:
            return np.where(phase < width // 2, 1.0, -1.0) * (phase < width)
        if epoch.kind == _TRIANGLES:
            return np.interp(phase, [0, width, epoch.period], [0, 1, 0])
        if epoch.kind == _COSINE:
            return (1 - np.cos(2 * np.pi * phase / epoch.period)) / 2
    raise _UnknownError(f"epoch {epoch.number + 1} is of an unknown kind ({epoch.kind})")


def _from_file(
    output: AbfOutput, path: Path, sweep: int, size: int, load: Loader
) -> tuple[np.ndarray, Path]:
    name, scale, offset, chosen = output.stimulus
    stimulus = path.parent / PureWindowsPath(name).name
    if not stimulus.is_file():
        raise _UnknownError(f"its stimulus file {name} is missing, and is sought in {path.parent}")
    try:
        signals = load(stimulus, chosen - 1 if chosen > 0 else sweep)
    except AECError as error:
        raise _UnknownError(f"its stimulus file is unreadable ({error})") from None
    if len(signals) != 1:
        raise _UnknownError(f"its stimulus file {stimulus} holds {len(signals)} signals")
    # Clampex plays one number to a sample, in the output's unit, whatever the file's own are.
    values = np.full(size, float(output.holding))
    played = signals[0].values[:size]
    values[: played.size] = played * scale + offset
    return values, stimulus
