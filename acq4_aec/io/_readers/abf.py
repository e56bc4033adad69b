"""Axon binary files: their samples, one sweep at a time, and what each channel is for."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..._units import parse_unit
from ...recording import SignalPath
from .._channel_choice import Channel, Source, Sweep
from .._clamp_mode import Evidence, of_signals, weigh
from .._files import existing_file, reading, require_values
from .abf_epochs import command
from .abf_header import read_header
from .text import open_table

_SILENT = 2e-3  # V; an input that stays below this is not in a cell


def open_abf(path: Path, paired: bool) -> Source:
    """Open an ABF 1 or 2 file. Its outputs follow its inputs as further channels."""
    file = _File(path)
    return Source(file.count, file.sweep)


def _stimulus(path: Path, sweep: int) -> list[Channel]:
    """Return the signals of a stimulus file, whose sweeps are played in rotation."""
    with reading(existing_file(path), "stimulus file"):
        if path.suffix.lower() == ".abf":
            file = _File(path)
            return file.recorded(sweep % file.count)
        source = open_table(path, True)
        return [c for c in source.sweep(sweep % source.count).channels if c.role != "time"]


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.header = path, read_header(path)
        self.count = len(self.header.edges) - 1

    def sweep(self, number: int) -> Sweep:
        channels, notes = self._channels(number)
        inputs = list(zip(self.header.inputs, channels, strict=False))
        cutoffs = [own.cutoff for own, channel in inputs if channel.role == "voltage"]
        refusal, doubts = weigh(self._amplifier(), self._labels(), self._data)
        if not cutoffs and any(channel.quantity == "current" for _, channel in inputs):
            refusal = "it records a current and no voltage"
            if self._amplifier().mode == "IC":
                refusal += ", although the amplifier reported current clamp"
        return Sweep(
            self.path,
            channels,
            self.header.dt,
            SignalPath(filter_cutoff=cutoffs[0] if len(cutoffs) == 1 else None),
            {"format": "abf", "protocol": self.header.protocol},
            voltage_clamp=refusal,
            notes=notes + doubts,
        )

    def recorded(self, number: int) -> list[Channel]:
        header, width = self.header, len(self.header.inputs)
        start, stop = (int(edge) * width for edge in header.edges[number : number + 2])
        require_values(self.path, stop - start)
        offset = header.start + start * header.dtype.itemsize
        rows = np.fromfile(self.path, header.dtype, stop - start, offset=offset)
        channels = []
        for own, values in zip(header.inputs, rows.reshape(-1, width).T, strict=True):
            if header.dtype.kind == "i":
                with np.errstate(all="ignore"):
                    values = values * own.gain + own.offset
            channels.append(Channel(own.name, values, own.unit or "?"))
        return channels

    def _channels(self, number: int) -> tuple[list[Channel], list[str]]:
        recorded, notes = _with_roles(self.recorded(number), [i.mode for i in self.header.inputs])
        roles, outputs = {channel.role for channel in recorded}, self.header.outputs
        currents = [o for o in outputs if o.quantity == "current"]
        offered = [o for o in currents if o.source] or currents
        if "voltage" in roles:  # A command in mV is either mislabelled or a sign of voltage clamp.
            offered += [o for o in outputs if o.source and o.quantity == "voltage"]
        commands = [
            replace(
                command(o, self.path, number, recorded[0].values.size, _stimulus),
                role="current" if o.quantity == "current" and "current" not in roles else "",
            )
            for o in offered
        ]
        return recorded + commands, notes

    def _amplifier(self) -> Evidence:
        modes = {own.mode for own in self.header.inputs}
        if "IC" in modes:
            return Evidence("IC", "the amplifier reported current clamp")
        return (
            Evidence("VC", "the amplifier reported voltage clamp") if "VC" in modes else Evidence()
        )

    def _labels(self) -> Evidence:
        driven = {o.quantity: o.unit for o in self.header.outputs if o.source}
        first = parse_unit(self.header.inputs[0].unit)
        if "current" in driven:
            return Evidence("IC", f"its command is in {driven['current']}")
        if driven.get("voltage") == "mV" and first and first.quantity == "current":
            return Evidence("VC", "its command is in mV and its first input is a current")
        return Evidence()

    @cached_property
    def _data(self) -> Evidence:
        """One mode holds for a whole file, and its largest steps are usually its last or first."""
        for number in dict.fromkeys((self.count - 1, 0, self.count // 2)):
            channels = self._channels(number)[0]
            commands = [c for c in channels[len(self.header.inputs) :] if c.quantity == "voltage"]
            signals = [channel for channel in channels if channel.role]
            if (found := of_signals(signals, self.header.dt, commands)).mode:
                return found
        return Evidence()


def _with_roles(recorded: list[Channel], modes: list[str]) -> tuple[list[Channel], list[str]]:
    """Mark the inputs that can be the cell's voltage and current."""
    voltages = [c for c in recorded if c.quantity == "voltage"]
    # Clampex leaves an auxiliary input in volts, and scales an amplifier's to mV.
    voltages = [c for c in voltages if c.unit != "V"] or voltages
    live = [c for c in voltages if np.abs(c.values).max() * _size(c) > _SILENT]
    notes = []
    if len(live) == 1 < len(voltages):
        others = ", ".join(str(c) for c in voltages if c is not live[0])
        notes.append(
            f"has several voltage channels. {live[0]} is used, since {others} stays within "
            f"{_SILENT * 1e3:g} mV of zero. If that is a mislabelled current monitor, name it "
            "with --current-channel and give --current-unit."
        )
        voltages = live
    roles = {id(c): "voltage" for c in voltages}
    # Beside a cell in current clamp, the current of one in voltage clamp is no stimulus.
    for channel, mode in zip(recorded, modes, strict=True):
        if channel.quantity == "current" and not (mode == "VC" and "IC" in modes):
            roles[id(channel)] = "current"
    return [replace(c, role=roles.get(id(c), "")) for c in recorded], notes


def _size(channel: Channel) -> float:
    unit = parse_unit(channel.unit)
    return unit.size if unit else 1.0
