"""`read`: from a file of any known format to a Recording.

Choosing channels, converting units and applying the user's overrides happen here, once.
"""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._checks import finite, positive, signal
from .._errors import AECWarning, FileError, InputError
from .._mapped import mapping_of
from ..recording import Recording
from ._channel_choice import Channel, NoChannelError, Source, Sweep, in_si, pick
from ._clamp_mode import of_signals
from ._files import StrPath, as_path, require_values
from ._registry import open_source
from ._span import aligned, cut, span

CONSTANT = "constant"  # the name of the channel that stands in for a missing current
_IN_PARTS = "Read a stretch (start= and stop= in Python, or acq4-aec extract), or use load_run."


def read(
    path: StrPath,
    current: StrPath | ArrayLike | None = None,
    *,
    dt: float | None = None,
    rate: float | None = None,
    sweep: int = 0,
    voltage_channel: str | int | None = None,
    current_channel: str | int | None = None,
    voltage_unit: str | None = None,
    current_unit: str | None = None,
    holding: float | None = None,
    device: str | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Recording:
    """Read one current-clamp sweep from an ACQ4, ABF, ATF, NWB, Igor, NumPy or text file.

    Other formats, such as WinWCP, AxoGraph and Spike2, are read through neo.
    Channels are identified by their units. Numbers with no unit are taken as volts and amperes.

    Parameters
    ----------
    path : path
        The file with the voltage, and usually the current; or an ACQ4 sequence's folder.
    current : path or array_like, optional
        The file with the current, where it is a separate one, or the current itself. One number (A)
        stands in if the file has no current: 0 is enough for `detect_spikes`.
    dt, rate : float, optional
        Sampling interval (s) or rate (Hz), where the file has none or a wrong one.
    sweep : int
        Which sweep of a file that holds several, from 0. `count_sweeps` tells how many.
    voltage_channel, current_channel : str or int, optional
        A channel's name, or its position from 0.
    voltage_unit, current_unit : str, optional
        The true unit of the stored numbers, such as "mV" or "pA".
    holding : float, optional
        The current before the first sample (A), in place of what the file tells.
    device : str, optional
        Which clamp of an ACQ4 folder that holds several, such as "Clamp2".
    start, stop : float, optional
        Keep only this stretch, in seconds from the sweep's first sample. Of a long dynamic-clamp
        run no more than that is read.

    Returns
    -------
    Recording
        For a sweep that was stored compensated, ``.voltage`` is compensated and ``.raw`` is set.

    Raises
    ------
    AECError
        If a file is missing, damaged, ambiguous, of a newer format, or in voltage clamp.

    Warns
    -----
    AECWarning
        If the file says that the bridge was on or that it is already compensated, a sweep that
        was stopped early is trimmed, or something had to be assumed. The messages are also in
        ``.provenance["warnings"]``.

    Notes
    -----
    - ABF: a recorded current is preferred, and ``current_channel="Cmd 0"`` chooses the command.
      That is rebuilt from the holding level, the epochs, and user lists of levels or durations.
      Alternating outputs, other lists and files from before ABF 1.6 need a recorded current or
      `current`. A stimulus file is taken to start with the sweep. Of several voltage inputs, one in
      mV is preferred to one in V, and then the only one that leaves zero by over 2 mV.
    - NWB: conversion, offset and ``bias_current`` are applied, and ``bridge_balance`` and
      ``capacitance_compensation`` become the signal path. A response and a stimulus of equal length
      that start at different times are shifted only if the data agree.
    - ACQ4: without a ``command`` the current is the holding current, and in I=0 it is zero. A
      MultiClamp sweep taken without ``recordState`` has only an old reading of neutralisation and
      bridge, so they count as unknown. MetaArray files from before HDF5 are refused.
    - NumPy: time runs along the longer axis. The voltage may also be named ``v``, ``vm`` or
      ``trace``, and the current ``i``, ``command`` or ``stimulus``. ``holding`` is optional.
    - Text: fields are divided by commas, semicolons, tabs, bars or spaces. Titles, closing lines,
      row numbers, remarks and rows that begin with # are skipped. A unit may be written as in ``Vm
      (mV)``, ``Vm/mV`` or ``Vm_mV``, or in a row of its own, and a title may give the rate. Refused
      are a cell that is missing or not a number, uneven times, times with no unit and a step of
      0.001 or more, and commas that could be read in two ways.

    Examples
    --------
    >>> import acq4_aec as aec
    >>> path = aec.write("sweep.csv", aec.Recording([-0.070, -0.069], [0.0, 1e-10], dt=1e-4))
    >>> aec.read(path)
    <Recording: 0.0002 s at 10 kHz, raw, -70.0 to -69.0 mV, 0 to 0.1 nA>
    """
    level = finite("current", current) if isinstance(current, Real) else None
    reader = Reader(
        path,
        current if level is None else None,
        constant_current=level,
        dt=dt,
        rate=rate,
        voltage_channel=voltage_channel,
        current_channel=current_channel,
        voltage_unit=voltage_unit,
        current_unit=current_unit,
        holding=holding,
        device=device,
        start=start,
        stop=stop,
    )
    return warn_of(reader.read(sweep))


def warn_of(recording: Recording) -> Recording:
    """Pass what reading had to say on to whoever called the public function."""
    for message in recording.provenance.get("warnings", ()):
        warnings.warn(message, AECWarning, stacklevel=3)
    return recording


def count_sweeps(
    path: StrPath, current: StrPath | None = None, *, device: str | None = None
) -> int:
    """Return the number of sweeps in a file or an ACQ4 sequence. Arguments are as in `read`.

    Parameters
    ----------
    path : path
    current : path, optional
    device : str, optional

    Returns
    -------
    int
    """
    return Reader(path, current, device=device).count


@dataclass(frozen=True)
class Reader:
    """`read` for many sweeps of one file, which is opened once. It leaves warning to its caller.

    `constant_current` (A) stands in where the file has only the voltage. With `expects_compensated`
    a sweep that is already compensated is nothing to warn of. `opened` gives sweeps that are in no
    file, and `path` then only names them in messages.
    """

    path: StrPath
    current: StrPath | ArrayLike | None = None
    dt: float | None = None
    rate: float | None = None
    voltage_channel: str | int | None = None
    current_channel: str | int | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    holding: float | None = None
    device: str | None = None
    constant_current: float | None = None
    expects_compensated: bool = False
    start: float | None = None
    stop: float | None = None
    opened: Source | None = None

    @property
    def count(self) -> int:
        """The number of sweeps."""
        return self._source.count

    @property
    def kind(self) -> str:
        """The file's format, in words."""
        return self._source.kind

    @cached_property
    def _source(self) -> Source:
        paired = self.current is not None
        return self.opened or open_source(self.path, paired=paired, device=self.device)

    @cached_property
    def _currents(self) -> Source:
        if isinstance(self.current, str | os.PathLike):
            return open_source(self.current, paired=True)
        given = Channel("given", signal("current", cast(ArrayLike, self.current)), role="current")
        return Source.of(Sweep(as_path(self.path), [given]))

    def read(self, sweep: int) -> Recording:
        """Return one sweep, with what the user must be told in ``provenance["warnings"]``."""
        if isinstance(sweep, bool) or not isinstance(sweep, Integral):
            raise InputError(f"sweep must be a whole number, counted from 0, not {sweep!r}.")
        if self.dt is not None and self.rate is not None:
            raise InputError("Both dt and rate are given. Give one of them.")
        dt = self.dt if self.rate is None else 1 / positive("rate", self.rate)
        first = second = self._source.sweep(sweep)
        if self.current is not None:  # One current may serve every sweep, as with frozen noise.
            second = self._currents.sweep(sweep if self._currents.count > 1 else 0)
        self._refuse_voltage_clamp(first, first.voltage_clamp)
        v, i = self._channels(first, second)
        dt, notes = _interval(
            replace(first, dt=v.dt or first.dt), replace(second, dt=i.dt or second.dt), dt
        )
        i, moved = aligned(v, i, dt) if second is first else (replace(i, start=None), [])
        part, trimmed = span(first, v, i, dt, self.start, self.stop)
        v, i = cut(v, part), cut(i, part)
        if first.mode_unstated and (shown := of_signals([v, i], dt)).mode == "VC":
            self._refuse_voltage_clamp(first, shown.reason)
        if mapping_of(v.values) is not None:
            require_values(first.path, 3 * v.values.size, remedy=_IN_PARTS)
        v, i = in_si(v), in_si(i)
        notes += _notes(first, v, i, chosen=self.voltage_channel is not None)
        notes += [f"{first.path} {note}" for note in moved + trimmed]
        if v.raw is not None and not self.expects_compensated:
            notes.append(
                f"{first.path} is already compensated. Compensating it again starts from its raw "
                "trace, so the electrode is not removed twice."
            )
        provenance = dict(first.provenance)
        if not self.opened:
            provenance = _provenance(first, second, v, i, int(sweep))
        if v.raw is None:
            provenance.pop("compensation", None)
        if part.start or self.start is not None or self.stop is not None:
            # A stored stretch has a start of its own, in the sweep that it was cut from.
            provenance["start"] = provenance.get("start", 0.0) + (part.start or 0) * dt
            provenance["first_sample"] = part.start or 0
        try:
            return Recording(
                v.values,
                i.values,
                dt,
                holding=i.holding if self.holding is None else self.holding,
                signal_path=first.signal_path,
                provenance={**provenance, "warnings": notes} if notes else provenance,
                raw=v.raw,
            )
        except InputError as error:
            raise InputError(f"{first.path}: {error}{_unit_remedy(error)}") from None

    def _refuse_voltage_clamp(self, sweep: Sweep, reason: str) -> None:
        if reason and self.voltage_channel is None:
            raise FileError(
                f"{sweep.path} is a voltage-clamp recording: {reason}. Electrode "
                "compensation needs current clamp. If the file is mislabelled, name the voltage "
                "with --voltage-channel (voltage_channel= in Python), and give --voltage-unit if "
                "its unit is wrong.",
                code="voltage_clamp",
            )

    def _channels(self, first: Sweep, second: Sweep) -> tuple[Channel, Channel]:
        v = pick(first, "voltage", self.voltage_channel, self.voltage_unit)
        try:
            return v, self._current(first, second, v)
        except NoChannelError:
            if self.constant_current is None or self.current is not None:
                raise
            level = np.broadcast_to(self.constant_current, v.values.shape)
            return v, Channel(CONSTANT, level, "A")

    def _current(self, first: Sweep, second: Sweep, v: Channel) -> Channel:
        i = pick(second, "current", self.current_channel, self.current_unit)
        if v.name == i.name and v.unit == i.unit and _one_file(first, second):
            raise NoChannelError(
                f"Channel {v.name!r} of {first.path} cannot be both the voltage and the current. "
                "Name another channel, or the file that holds the current, with --current."
            )
        return i


def _one_file(first: Sweep, second: Sweep) -> bool:
    return first.path == second.path or first.path.samefile(second.path)


def _notes(sweep: Sweep, v: Channel, i: Channel, *, chosen: bool) -> list[str]:
    notes = [*(() if chosen else sweep.notes), v.note, i.note]
    if bridge := sweep.signal_path.bridge:
        notes.append(
            f"was recorded with the bridge on, at {bridge / 1e6:.3g} MΩ. Only what the bridge "
            "left of the electrode can be measured and removed."
        )
    return [f"{sweep.path} {note}" for note in notes if note]


def _interval(first: Sweep, second: Sweep, given: float | None) -> tuple[float, list[str]]:
    """Return the sampling interval, and warnings about it."""
    stated = [sweep.dt for sweep in (first, second) if sweep.dt is not None]
    uneven = [sweep for sweep in (first, second) if sweep.uneven]
    if given is not None:
        given = positive("dt (the sampling interval)", given)
        notes = [f"The given rate is used for {s.path}, although {s.no_dt}." for s in uneven[:1]]
        if other := next((dt for dt in stated if not _same(dt, given)), None):
            notes.append(
                f"The file's sampling rate is {1e-3 / other:g} kHz, but {1e-3 / given:g} kHz "
                "was given and is used."
            )
        return given, notes
    if uneven or not stated:
        sweep = uneven[0] if uneven else first
        raise InputError(
            f"The sampling rate of {sweep.path} is unknown: "
            f"{sweep.no_dt or 'the file does not state it'}.{sweep.unread} Give "
            "--rate in Hz or --dt in seconds (rate= or dt= in Python): 10 kHz is a dt of 1e-4."
        )
    if not _same(stated[0], stated[-1]):
        raise FileError(
            f"The sampling rates differ: {first.path} has a sample every {stated[0] * 1e3:g} ms "
            f"and {second.path} every {stated[-1] * 1e3:g} ms. Name channels of the same sweep."
        )
    return stated[0], []


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-6)


def _provenance(first: Sweep, second: Sweep, v: Channel, i: Channel, sweep: int) -> dict[str, Any]:
    provenance = {
        **first.provenance,
        "source": str(first.path.resolve()),
        "sweep": sweep,
        "voltage_channel": v.name,
        "current_channel": i.name,
    }
    if second is not first:
        provenance["current_source"] = str(second.path.resolve())
    if i.offset:
        provenance["amplifier_holding"] = i.offset
    if v.raw is not None:
        provenance.pop("warnings", None)  # They concerned the file that it was made from.
    return provenance


def _unit_remedy(error: InputError) -> str:
    remedies = {"voltage_unit": ("--voltage-unit", "mV"), "current_unit": ("--current-unit", "pA")}
    if error.code not in remedies:
        return ""
    flag, usual = remedies[error.code]
    return f" Or state the file's unit, as in {flag} {usual} ({error.code}={usual!r} in Python)."
