"""What every format's reader returns, and the one place that picks channels from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import FileError, InputError
from .._units import parse_unit
from ..recording import Recording, SignalPath

_LARGEST_CURRENT = 1e-6  # A; any trace in volts exceeds it


class NoChannelError(FileError):
    """The file has no channel for the voltage, or none for the current. `code` says which."""


@dataclass(frozen=True)
class Channel:
    """One signal of one sweep, as its file has it.

    Attributes
    ----------
    name : str
    values : ndarray
    unit : str
        As spelled in the file; empty if it gives none, and then SI is assumed.
    role : {"voltage", "current", ""}
        What the format says the channel is for. It decides only where units do not.
    raw : ndarray or None
        The amplifier's trace, if `values` has been compensated.
    holding : float or None
        The value before the first sample.
    offset : float
        What the amplifier added to a command, in amperes whatever `unit` is.
    fault : str
        Why the channel cannot be used as labelled, and the remedy. Raised only if it is picked.
    note : str
        What the user must be told of the file if the channel is picked.
    dt, start : float or None
        Its interval and the time of its first sample (s), where channels may differ in these.
    blank : float
        The value that a stored zero stands for, with which programs fill what was not recorded.
    size : float
        Its unit in SI, once it is picked.
    """

    name: str
    values: np.ndarray
    unit: str = ""
    role: str = ""
    raw: np.ndarray | None = None
    holding: float | None = None
    offset: float = 0.0
    fault: str = ""
    note: str = ""
    dt: float | None = None
    start: float | None = None
    blank: float = 0.0
    size: float = 1.0

    @property
    def quantity(self) -> str | None:
        """What the unit measures."""
        unit = parse_unit(self.unit)
        return unit.quantity if unit else None

    def __str__(self) -> str:
        return f"{self.name!r} ({self.unit or 'no unit'})"


@dataclass(frozen=True)
class Sweep:
    """The channels of one sweep of a file, with `dt` (s) if the file tells it.

    `count` is the number of sweeps in the file, `no_dt` why its times give no interval (`uneven`
    if it is their spacing), `voltage_clamp` why it seems to be in that mode, and `notes` how the
    voltage was chosen.
    `calibration` is the embedded one of a result that is not a MetaArray. `spare` loads further
    channels, which are used only if named. A sweep that this package stored is `whole`: no part of
    it is filling. `unread` tells of content that was left out, for when something is missing.
    With `mode_unstated`, only the chosen signals can tell whether it is current clamp.
    `further` are the channels that a result carries on from the sweep that it was made of.
    """

    path: Path
    channels: Sequence[Channel]
    dt: float | None = None
    signal_path: SignalPath = field(default_factory=SignalPath)
    provenance: Mapping[str, Any] = field(default_factory=dict)
    count: int = 1
    no_dt: str = ""
    uneven: bool = False
    voltage_clamp: str = ""
    notes: Sequence[str] = ()
    calibration: Mapping[str, Any] | None = None
    spare: Mapping[str, Callable[[], Channel]] = field(default_factory=dict)
    whole: bool = False
    mode_unstated: bool = False
    unread: str = ""
    further: Sequence[Channel] = ()

    @classmethod
    def of(cls, path: Path, recording: Recording, provenance: Mapping[str, Any]) -> Sweep:
        """Present a finished recording as a file's sweep."""
        channels = [
            Channel("voltage", recording.voltage, "V", raw=recording.raw),
            Channel("current", recording.current, "A", holding=recording.holding),
        ]
        return cls(path, channels, recording.dt, recording.signal_path, provenance, whole=True)


@dataclass(frozen=True)
class Source:
    """An opened file: the number of its sweeps, the function that reads one, and its kind."""

    count: int
    sweep: Callable[[int], Sweep]
    kind: str = ""

    @classmethod
    def of(cls, only: Sweep) -> Source:
        """Present a single sweep as a file."""
        return cls(1, lambda _: only)


def unlabelled_roles(signals: Sequence[np.ndarray]) -> list[str]:
    """Return the roles of bare columns: voltage then current, unless their sizes in SI differ."""
    if len(signals) != 2:
        return ["voltage"] if len(signals) == 1 else [""] * len(signals)
    small = [np.nanmax(np.abs(row), initial=0) < _LARGEST_CURRENT for row in signals]
    return ["current", "voltage"] if small == [True, False] else ["voltage", "current"]


def require_sweep(path: Path, sweep: int, count: int) -> None:
    """Raise unless a file of `count` sweeps has number `sweep`."""
    if not 0 <= sweep < count:
        held = "only sweep 0" if count == 1 else f"{count} sweeps, numbered 0 to {count - 1}"
        raise InputError(f"There is no sweep {sweep} in {path}: it holds {held}.")


def pick(sweep: Sweep, quantity: str, choice: str | int | None, unit: str | None) -> Channel:
    """Return the voltage or the current channel, as the file has it.

    `choice` (a name or a position) and `unit` are the user's overrides.
    """
    if choice is None:
        channel = _identified(sweep, quantity, relabelled=unit is not None)
    else:
        channel = _chosen(sweep, quantity, choice)
    if channel.fault and (unit is None or not channel.values.size):
        message = f"Channel {channel} of {sweep.path} {channel.fault}"
        raise FileError(message) if channel.values.size else NoChannelError(message, code=quantity)
    size = _unit_size(channel, quantity, unit)
    if channel.values.dtype.kind not in "fiu":
        raise FileError(
            f"Channel {channel} of {sweep.path} holds values of type {channel.values.dtype}, "
            "not real numbers. Save it as an array of floats."
        )
    return replace(channel, size=size)


def in_si(channel: Channel) -> Channel:
    """Return a picked channel in SI units."""
    size = channel.size
    return replace(
        channel,
        values=_scaled(channel.values, size) + channel.offset,
        raw=None if channel.raw is None else _scaled(channel.raw, size),
        holding=None if channel.holding is None else channel.holding * size + channel.offset,
    )


def _scaled(values: np.ndarray, size: float) -> np.ndarray:
    with np.errstate(all="ignore"):  # Recording reports a NaN, with its position.
        return values.astype(np.float64) * size


def _identified(sweep: Sweep, quantity: str, *, relabelled: bool) -> Channel:
    channels = sweep.channels
    found = [c for c in channels if c.quantity == quantity]
    if not any(c.role == quantity for c in found):
        trusted = [c for c in channels if c.role == quantity and (relabelled or not c.unit)]
        found = trusted or found or [c for c in channels if not c.unit and not c.role]
    signals = [c for c in channels if c.role != "time"]
    if not found and relabelled and len(signals) == 1:
        found = signals
    found = [c for c in found if c.role == quantity] or found
    if len(found) == 1:
        return found[0]
    choose = f"--{quantity}-channel ({quantity}_channel= in Python)"
    if found:
        raise FileError(
            f"{sweep.path} has {len(found)} channels that could be the {quantity}: "
            f"{listed(found)}. Choose one with {choose}."
        )
    if len(signals) > 1:
        remedy = f"If one is mislabelled, name it with {choose} and give --{quantity}-unit."
    elif quantity == "current":
        remedy = "Name the file that holds the current with --current (current= in Python)."
    else:
        remedy = (
            "A voltage-clamp recording cannot be compensated. "
            "If two files are swapped, give the voltage first."
        )
    raise NoChannelError(
        f"{sweep.path} has no {quantity} channel, only {listed(channels)}.{sweep.unread} {remedy}",
        code=quantity,
    )


def _chosen(sweep: Sweep, quantity: str, choice: str | int) -> Channel:
    named = [channel for channel in sweep.channels if channel.name == choice]
    # An NWB response and its stimulus may have one name.
    fitting = [channel for channel in named if quantity in (channel.quantity, channel.role)]
    if not fitting and quantity == "current" and choice in sweep.spare:
        return sweep.spare[str(choice)]()
    if len(named := fitting or named) > 1:
        raise InputError(f"{sweep.path} has several channels {choice!r}. Give a position from 0.")
    named = named or [
        c for position, c in enumerate(sweep.channels) if str(position) == str(choice)
    ]
    if not named:
        raise InputError(
            f"{sweep.path} has no channel {choice!r}. It has "
            f"{listed([*sweep.channels, *map(repr, sweep.spare)])}. "
            "Give one of these names, or a position from 0."
        )
    return named[0]


def _unit_size(channel: Channel, quantity: str, override: str | None) -> float:
    if override is None and not channel.unit:
        return 1.0
    unit = parse_unit(channel.unit if override is None else override)
    if unit is not None and unit.quantity == quantity:
        return unit.size
    usual = "V or mV" if quantity == "voltage" else "A, nA or pA"
    if override is not None:
        raise InputError(f"{override!r} is not a unit of {quantity}. Use one such as {usual}.")
    raise FileError(
        f"Channel {channel} is not in a unit of {quantity}. If it is mislabelled, give its true "
        f"unit ({usual}) with --{quantity}-unit ({quantity}_unit= in Python)."
    )


def listed(channels: Sequence[Channel | str]) -> str:
    """Name the first dozen of `channels`, for a message."""
    return ", ".join(map(str, channels[:12])) + (", ..." if len(channels) > 12 else "")
