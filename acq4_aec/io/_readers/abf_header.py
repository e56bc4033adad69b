"""The header of an ABF file, as pyabf parses it. No other module touches pyabf.

pyabf publishes neither scaling, telegraphs nor epoch tables, so its private parts are used.
"""

from __future__ import annotations

import struct
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import FileError
from .._files import optional
from .abf_epochs import AbfOutput, Epoch

_BLOCK = 512
_SECTIONS = (76, 92, 108, 124, 156, 172, 220, 252, 316)  # ABF2's index of those that pyabf reads
_EPISODIC = 5
_MULTICLAMP = 24  # the only amplifier whose telegraph tells the mode reliably


@dataclass(frozen=True)
class AbfInput:
    """One analog input. `mode` is "VC" or "IC" and `cutoff` in Hz, where they were telegraphed."""

    name: str
    unit: str
    gain: float
    offset: float
    mode: str
    cutoff: float | None


@dataclass(frozen=True)
class AbfHeader:
    """What a header says. Samples begin at byte `start`, and `edges` bound the sweeps in ticks."""

    inputs: list[AbfInput]
    outputs: list[AbfOutput]
    dt: float
    dtype: np.dtype
    start: int
    edges: np.ndarray
    protocol: str


def read_header(path: Path) -> AbfHeader:
    """Parse the header of an ABF 1 or 2 file."""
    with open(path, "rb") as file:
        header = file.read(12 * _BLOCK)
    _check_sections(header, path.stat().st_size)
    search_path = list(sys.path)
    with warnings.catch_warnings(), np.printoptions():  # Importing pyabf changes all three.
        warnings.simplefilter("ignore")
        pyabf = optional("pyabf", path, "an Axon binary file")
        sys.path[:] = search_path
        abf = pyabf.ABF(str(path), loadData=False)
    try:
        return _parsed(path, abf, header)
    except AttributeError as error:
        raise FileError(
            f"{path} cannot be read with pyabf {pyabf.__version__}, which lacks a part that "
            f"acq4_aec uses ({error}). Upgrade acq4_aec, or run: pip install pyabf==2.3.8",
            code="pyabf_changed",
        ) from error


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


def _parsed(path: Path, abf: Any, header: bytes) -> AbfHeader:
    width, dtype = abf.channelCount, np.dtype(abf._dtype).newbyteorder("<")
    end = abf.dataByteStart + abf.dataPointCount * dtype.itemsize
    if abf.dataPointCount <= 0 or end > path.stat().st_size:
        raise ValueError(f"its {abf.dataPointCount} samples would end at byte {end}")
    # pyabf rounds the rate down to whole hertz, so the interval is taken from the header.
    if abf.abfVersion["major"] == 2:
        inputs = [_input(abf, n, abf._adcSection, n) for n in range(width)]
        outputs = _outputs_2(abf)
        microseconds = abf._protocolSection.fADCSequenceInterval
        lengths = [n // width for n in abf._synchArraySection.lLength]
    else:
        inputs, outputs = _inputs_1(abf, header), _outputs_1(abf, header)
        microseconds = abf._headerV1.fADCSampleInterval * width
        lengths = _lengths_1(path, abf, header)
    if len(lengths) != abf.sweepCount or len(set(lengths)) == 1:
        lengths = [abf.sweepPointCount] * abf.sweepCount
    if min(lengths) < 1 or sum(lengths) * width > abf.dataPointCount:
        raise ValueError("its sweeps do not fit its samples")
    if abf.nOperationMode != _EPISODIC:
        outputs = [replace(output, source=0) for output in outputs]
    rate = 1e6 / microseconds
    dt = 1 / round(rate) if abs(rate - round(rate)) < 2e-7 * rate else microseconds / 1e6
    edges = np.cumsum([0, *lengths])
    return AbfHeader(inputs, outputs, dt, dtype, abf.dataByteStart, edges, abf.protocol)


def _input(abf: Any, number: int, section: Any, slot: int) -> AbfInput:
    heard = section.nTelegraphEnable[slot] == 1
    mode, cutoff = section.nTelegraphMode[slot], section.fTelegraphFilter[slot]
    reliable = heard and section.nTelegraphInstrument[slot] == _MULTICLAMP
    return AbfInput(
        abf.adcNames[number].strip("\0 "),
        abf.adcUnits[number].strip("\0 "),
        float(abf._dataGain[number]),
        abf._dataOffset[number],
        {0: "VC", 1: "IC", 2: "IC"}.get(mode, "") if reliable else "",  # 2 is I = 0
        cutoff if heard and 0 < cutoff < 1e5 else None,
    )


def _inputs_1(abf: Any, header: bytes) -> list[AbfInput]:
    old = abf._headerV1
    slots = old.nADCSamplingSeq[: abf.channelCount]
    inputs = [_input(abf, n, old, slot) for n, slot in enumerate(slots)]
    if old.lDataSectionPtr * _BLOCK < len(header):
        # A short header has one telegraph; pyabf has read sixteen out of the samples.
        enabled, heard, _, gain = struct.unpack_from("<hhhf", header, 262)
        for n, slot in enumerate(slots):
            scale = old.fInstrumentScaleFactor[slot] * old.fSignalGain[slot]
            scale *= old.fADCProgrammableGain[slot] * (gain if enabled and slot == heard else 1)
            step = old.fADCRange / old.lADCResolution / scale
            inputs[n] = replace(inputs[n], gain=step, mode="", cutoff=None)
    return inputs


def _lengths_1(path: Path, abf: Any, header: bytes) -> list[int]:
    """Return the lengths of event-driven sweeps, which pyabf takes to be equal in ABF 1."""
    old = abf._headerV1
    second = struct.unpack_from("<f", header, 126)[0]
    if second and second != old.fADCSampleInterval:
        raise ValueError("it changes its sampling rate within a sweep, which is not supported")
    if abf.nOperationMode != 1 or old.lSynchArraySize != abf.sweepCount:
        return []
    table = np.fromfile(path, "<i4", 2 * old.lSynchArraySize, offset=old.lSynchArrayPtr * _BLOCK)
    return (table[1::2] // abf.channelCount).tolist()


def _outputs_2(abf: Any) -> list[AbfOutput]:
    dac, table, lists = abf._dacSection, abf._epochPerDacSection, abf._userListSection
    strings = abf._stringsSection._indexedStrings
    columns = (
        table.nEpochNum,
        table.nEpochType,
        table.fEpochInitLevel,
        table.fEpochLevelInc,
        table.lEpochInitDuration,
        table.lEpochDurationInc,
        table.lEpochPulsePeriod,
        table.lEpochPulseWidth,
    )
    epochs = [Epoch(*row) for row in zip(*columns, strict=True)]
    listed = []
    with open(abf.abfFilePath, "rb") as file:
        for n in range(lists._entryCount):
            file.seek(lists._byteStart + n * lists._entrySize)
            owner, _, varied, repeats, text = struct.unpack("<hhhhi", file.read(12))
            listed.append((owner, (*_varied(varied, 50), strings[text], bool(repeats))))
    alternates = abf._protocolSection.nAlternateDACOutputState
    return [
        AbfOutput(
            strings[dac.lDACChannelNameIndex[n]],
            strings[dac.lDACChannelUnitsIndex[n]],
            dac.fDACHoldingLevel[n],
            dac.nWaveformSource[n] if dac.nWaveformEnable[n] else 0,
            bool(dac.nInterEpisodeLevel[n]),
            tuple(e for e, owner in zip(epochs, table.nDACNum, strict=True) if owner == number),
            tuple(entry for owner, entry in listed if owner == number),
            (
                strings[dac.lDACFilePathIndex[n]],
                dac.fDACFileScale[n],
                dac.fDACFileOffset[n],
                dac.lDACFileEpisodeNum[n],
            ),
            "the protocol alternates between outputs" if alternates else "",
        )
        for n, number in enumerate(dac.nDACNum)
    ]


def _outputs_1(abf: Any, header: bytes) -> list[AbfOutput]:
    old = abf._headerV1
    holding = struct.unpack_from("<4f", header, 1394)
    found = [
        AbfOutput(
            old.sDACChannelName[n].strip("\0 "), old.sDACChannelUnit[n].strip("\0 "), holding[n]
        )
        for n in range(2)
    ]
    if old.lDataSectionPtr * 512 < len(header):
        reason = "the epoch table of a file from before ABF 1.6 is not read"
        return [
            replace(o, source=int(n == old.nActiveDACChannel), obstacle=reason)
            for n, o in enumerate(found)
        ]
    periods, widths = (struct.unpack_from("<20i", header, at) for at in (2136, 2216))
    columns = (
        old.nEpochType,
        old.fEpochInitLevel,
        old.fEpochLevelInc,
        old.lEpochInitDuration,
        old.lEpochDurationInc,
        periods,
        widths,
    )
    epochs = [Epoch(n % 10, *row) for n, row in enumerate(zip(*columns, strict=True))]
    alternates = struct.unpack_from("<h", header, 5876)[0] == 1
    for n in range(2):
        listed, varied, repeats = (
            struct.unpack_from("<h", header, at + 2 * n)[0] for at in (3360, 3368, 4400)
        )
        values = header[3376 + 256 * n :][:256].decode("latin-1").strip("\0 ")
        found[n] = replace(
            found[n],
            source=old.nWaveformSource[n] if old.nWaveformEnable[n] else 0,
            keeps_level=bool(old.nInterEpisodeLevel[n]),
            epochs=tuple(epochs[10 * n : 10 * n + 10]),
            lists=((*_varied(varied, 10), values, bool(repeats)),) if listed else (),
            stimulus=(
                old.sDACFilePath[n].strip("\0 "),
                old.fDACFileScale[n],
                old.fDACFileOffset[n],
                old.lDACFileEpisodeNum[n],
            ),
            obstacle="the protocol alternates between outputs" if alternates else "",
        )
    return found


def _varied(code: int, epochs: int) -> tuple[str, int]:
    """Decode what a user list varies. After 11 general settings come blocks of one per epoch."""
    block, epoch = divmod(code - 11, epochs)
    if code == 7 or 11 <= code < 21:  # the time between sweeps, or digital outputs
        return "nothing", 0
    return {1: "level", 2: "duration"}.get(block, "other"), epoch
