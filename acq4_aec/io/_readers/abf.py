"""Axon binary files. pyabf parses the header; samples are read here, one sweep at a time."""

from __future__ import annotations

import struct
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._units import parse_unit
from ...recording import SignalPath
from .._channel_choice import Channel, Source, Sweep, command_like
from .._files import existing_file, optional, reading, require_values
from .abf_epochs import AbfOutput, command, outputs
from .text import open_table

_BLOCK = 512
_SECTIONS = (76, 92, 108, 124, 156, 172, 220, 252, 316)  # ABF2's index of those that pyabf reads
_MULTICLAMP = 24
_SILENT = 2e-3  # V; an input that stays below this is not in a cell


def open_abf(path: Path, paired: bool) -> Source:
    """Open an ABF 1 or 2 file. Its outputs follow its inputs as further channels."""
    file = _opened(path)
    return Source(len(file.edges) - 1, file.sweep)


def _stimulus(path: Path, sweep: int) -> list[Channel]:
    """Return the signals of a stimulus file, whose sweeps are played in rotation."""
    with reading(existing_file(path), "stimulus file"):
        if path.suffix.lower() == ".abf":
            file = _opened(path)
            return file.recorded(sweep % (len(file.edges) - 1))
        source = open_table(path, True)
        return [c for c in source.sweep(sweep % source.count).channels if c.role != "time"]


def _opened(path: Path) -> _File:
    with open(path, "rb") as file:
        header = file.read(12 * _BLOCK)
    _check_sections(header, path.stat().st_size)
    search_path = list(sys.path)
    with warnings.catch_warnings(), np.printoptions():  # Importing pyabf changes all three.
        warnings.simplefilter("ignore")
        pyabf = optional("pyabf", path, "an Axon binary file")
        sys.path[:] = search_path
        abf = pyabf.ABF(str(path), loadData=False)
    return _File(path, abf, header)


def _check_sections(header: bytes, size: int) -> None:
    """pyabf allocates whatever a header declares, so a damaged one must not reach it."""
    if header[:4] == b"ABF2":
        sweeps = struct.unpack_from("<I", header, 12)[0]
        sections = [struct.unpack_from("<IIi", header, at) for at in _SECTIONS]
        # The size of the strings is that of them all, not of each.
        extents = [
            (block, each * (1 if at == 220 else count), each, count)
            for at, (block, each, count) in zip(_SECTIONS, sections, strict=True)
        ]
    elif header[:4] == b"ABF ":
        sweeps = struct.unpack_from("<I", header, 16)[0]
        block, count = struct.unpack_from("<Ii", header, 44)
        extents = [(block, 64 * count, 64, count)]
    else:
        raise ValueError("it does not begin with the signature of ABF 1 or 2")
    for block, length, each, count in extents:
        if count and (count < 0 or not each or block * _BLOCK + length > size):
            raise ValueError("its header describes sections beyond its end")
        if each * count > 2e7:
            raise ValueError("its header describes an impossibly long section")
    if sweeps > min(size // 4, 10**6):
        raise ValueError(f"its header declares {sweeps} sweeps")


class _File:
    def __init__(self, path: Path, abf: Any, header: bytes) -> None:
        self.path, self.abf, self.width = path, abf, abf.channelCount
        self.dtype = np.dtype(abf._dtype).newbyteorder("<")
        end = abf.dataByteStart + abf.dataPointCount * self.dtype.itemsize
        if abf.dataPointCount <= 0 or end > path.stat().st_size:
            raise ValueError(f"its {abf.dataPointCount} samples would end at byte {end}")
        self.gains = list(abf._dataGain)
        # pyabf rounds the rate down to whole hertz, so the interval is taken from the header.
        if abf.abfVersion["major"] == 2:
            self.inputs, self.slots = abf._adcSection, list(range(self.width))
            microseconds = abf._protocolSection.fADCSequenceInterval
            lengths = [n // self.width for n in abf._synchArraySection.lLength]
        else:
            self.inputs, self.slots = abf._headerV1, abf._headerV1.nADCSamplingSeq[: self.width]
            microseconds = abf._headerV1.fADCSampleInterval * self.width
            lengths = self._version_1(header)
        rate = 1e6 / microseconds
        self.dt = 1 / round(rate) if abs(rate - round(rate)) < 2e-7 * rate else microseconds / 1e6
        if len(lengths) != abf.sweepCount or len(set(lengths)) == 1:
            lengths = [abf.sweepPointCount] * abf.sweepCount
        self.edges = np.cumsum([0, *lengths])
        if min(lengths) < 1 or self.edges[-1] * self.width > abf.dataPointCount:
            raise ValueError("its sweeps do not fit its samples")
        self.outputs: list[AbfOutput] = outputs(abf, header)

    def _version_1(self, header: bytes) -> list[int]:
        """Correct what pyabf assumes of ABF 1, and return the lengths of event-driven sweeps."""
        old = self.abf._headerV1
        second = struct.unpack_from("<f", header, 126)[0]
        if second and second != old.fADCSampleInterval:
            raise ValueError("it changes its sampling rate within a sweep, which is not supported")
        if old.lDataSectionPtr * _BLOCK < len(header):
            # A short header has one telegraph; pyabf has read sixteen out of the samples.
            enabled, slot, _, gain = struct.unpack_from("<hhhf", header, 262)
            for n, own in enumerate(self.slots):
                scale = old.fInstrumentScaleFactor[own] * old.fSignalGain[own]
                scale *= old.fADCProgrammableGain[own] * (gain if enabled and own == slot else 1)
                self.gains[n] = old.fADCRange / old.lADCResolution / scale
            old.nTelegraphEnable = [0] * 16
        if self.abf.nOperationMode != 1 or old.lSynchArraySize != self.abf.sweepCount:
            return []
        table = np.fromfile(
            self.path, "<i4", 2 * old.lSynchArraySize, offset=old.lSynchArrayPtr * _BLOCK
        )
        return (table[1::2] // self.width).tolist()

    def sweep(self, number: int) -> Sweep:
        recorded = self.recorded(number)
        recorded, notes = _with_roles(recorded)
        has_current = any(c.role == "current" for c in recorded)
        currents = [o for o in self.outputs if o.quantity == "current"]
        driven = [o for o in currents if o.source] or currents
        commands = [
            replace(
                command(o, self.path, number, recorded[0].values.size, _stimulus),
                role="" if has_current else "current",
            )
            for o in driven
        ]
        voltages = [n for n, c in enumerate(recorded) if c.role == "voltage"]
        cutoff = self._telegraph(voltages[0], "fTelegraphFilter") if len(voltages) == 1 else None
        return Sweep(
            self.path,
            recorded + commands,
            self.dt,
            SignalPath(filter_cutoff=cutoff if cutoff and 0 < cutoff < 1e5 else None),
            {"format": "abf", "protocol": self.abf.protocol},
            voltage_clamp=self._voltage_clamp(recorded),
            notes=notes,
        )

    def recorded(self, number: int) -> list[Channel]:
        start, stop = (int(edge) * self.width for edge in self.edges[number : number + 2])
        require_values(self.path, stop - start)
        offset = self.abf.dataByteStart + start * self.dtype.itemsize
        rows = np.fromfile(self.path, self.dtype, stop - start, offset=offset)
        channels = []
        for n, values in enumerate(rows.reshape(-1, self.width).T):
            if self.dtype.kind == "i":
                with np.errstate(all="ignore"):
                    values = values * float(self.gains[n]) + self.abf._dataOffset[n]
            name, unit = self.abf.adcNames[n].strip("\0 "), self.abf.adcUnits[n].strip("\0 ")
            channels.append(Channel(name, values, unit or "?"))
        return channels

    def _telegraph(self, channel: int, name: str) -> Any:
        slot = self.slots[channel]
        return getattr(self.inputs, name)[slot] if self.inputs.nTelegraphEnable[slot] == 1 else None

    def _voltage_clamp(self, recorded: list[Channel]) -> str:
        currents = [n for n, c in enumerate(recorded) if c.quantity == "current"]
        driven = {output.quantity for output in self.outputs if output.source}
        if not currents:
            return ""
        if not any(c.quantity == "voltage" for c in recorded):
            return "it records a current and no voltage"
        if "current" in driven:
            return ""
        # Only a MultiClamp's telegraph tells the mode reliably.
        telegraphs = [
            self._telegraph(n, "nTelegraphMode")
            for n in range(self.width)
            if self._telegraph(n, "nTelegraphInstrument") == _MULTICLAMP
        ]
        if telegraphs and set(telegraphs) == {0}:
            return "the amplifier reported that mode"
        if (
            not telegraphs
            and currents[0] == 0
            and any(o.source and o.unit == "mV" for o in self.outputs)
        ):
            return "its command is in mV and its first input is a current"
        return command_like(recorded)


def _with_roles(recorded: list[Channel]) -> tuple[list[Channel], list[str]]:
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
    roles |= {id(c): "current" for c in recorded if c.quantity == "current"}
    return [replace(c, role=roles.get(id(c), "")) for c in recorded], notes


def _size(channel: Channel) -> float:
    unit = parse_unit(channel.unit)
    return unit.size if unit else 1.0
