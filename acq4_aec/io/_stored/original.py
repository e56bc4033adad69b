"""What a sweep's first MetaArray holds beyond a `Recording`, so that results can keep it.

That is ACQ4's record of the amplifier and the protocol, the first "AEC" entry with its stimulus,
calibration and run, and any further channels. All but the channels' samples go into a result's
provenance as "original", and the channels are stored beside its own. So both pass through any
format and any number of steps.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import AECWarning
from ...clamp._run import ClampRun
from ...recording import Recording
from .._channel_choice import Channel, listed
from .._readers.acq4 import FORMAT
from .._readers.metaarray import read_metaarray
from .journal import is_journal
from .run import RunFile, load_run
from .sweep import COMMAND, KEY, PRIMARY, RAW, checked_entry

UNSAVED = "unsaved run"  # the format of a recording that was read from what a crash left


@dataclass(frozen=True)
class Original:
    """`details` is the first file's last info dict, and `calibration` the last file's, embedded."""

    details: Mapping[str, Any] = field(default_factory=dict)
    channels: Sequence[Channel] = ()
    calibration: Mapping[str, Any] | None = None


def original_of(recording: Recording) -> Original:
    """Return what was stored with `recording`, from its file if that is still there."""
    from .._registry import open_source  # which imports this module

    provenance = recording.provenance
    carried = provenance.get("original", {})
    kind, source = provenance.get("format"), provenance.get("source", "")
    if not (path := Path(source)).is_file():
        return Original(carried)
    if kind not in (FORMAT, UNSAVED):
        if not provenance.get("written_by"):
            return Original(carried)
        sweep = open_source(path, paired=True).sweep(provenance["sweep"])
        voltage = sweep.channels[0]
        trace = voltage.values if voltage.raw is None else voltage.raw
        return Original(carried, _same_stretch(recording, trace, sweep.further), sweep.calibration)
    data, info = RunFile(load_run(path)).layout() if kind == UNSAVED else read_metaarray(path)
    details = dict(info[-1])
    entry = checked_entry(details.get(KEY), source)
    if "provenance" in entry:  # It is a result itself, and its entry has been read whole.
        del details[KEY]
    elif "run" in entry:
        kept = {k: v for k, v in entry["run"].items() if k not in ("samples", "current")}
        details[KEY] = {**entry, "run": kept}
    channels = _same_stretch(recording, *_columns(recording, data, info))
    return Original(carried or details, channels, entry.get("calibration"))


def _columns(recording: Recording, data: Array, info: list[dict]) -> tuple[Array, list[Channel]]:
    """The amplifier's trace in a MetaArray, and the channels that `recording` does not hold."""
    provenance, axis = recording.provenance, 0 if info[0].get("cols") else 1
    voltage = provenance.get("voltage_channel")
    taken = {voltage, RAW}
    if "current_source" not in provenance:
        taken.add(provenance.get("current_channel"))
    rows, channels = {}, []
    for column, values in zip(info[axis]["cols"], data.T if axis else data, strict=True):
        rows[name := str(column.get("name"))] = values
        if name not in taken:
            name = f"original {name}" if name in (PRIMARY, COMMAND) else name
            channels.append(Channel(name, values, str(column.get("units") or "")))
    own = RAW if RAW in rows and (voltage == PRIMARY or voltage not in rows) else voltage
    return rows.get(str(own), np.empty(0)), channels


def _same_stretch(recording: Recording, trace: Array, channels: Sequence[Channel]) -> list[Channel]:
    """Cut `channels` as `recording` was cut from their file's `trace`, if it is still that."""
    if not channels:
        return []
    first, own = recording.provenance.get("first_sample", 0), recording.uncompensated().voltage
    part = slice(first, first + own.size)
    theirs = np.asarray(trace[part], np.float64)
    # Each is scaled by the other's size, since the file may have been read in another unit.
    if theirs.size == own.size and np.allclose(
        theirs * np.abs(own).max(), own * np.abs(theirs).max(), rtol=1e-6, atol=0
    ):
        return [replace(each, values=each.values[part]) for each in channels]
    warnings.warn(
        f"The sweep is no longer as it is in {recording.provenance['source']}, so that file's "
        f"further channels are not written with it: {listed([each.name for each in channels])}.",
        AECWarning,
        stacklevel=6,
    )
    return []


def run_file_like(path: Path, run: ClampRun) -> RunFile:
    """Return the file for `run`, a part of the one in `path`, with all else that is said there."""
    if is_journal(path):
        return RunFile(run)
    details = read_metaarray(path, with_data=False)[1][-1]
    if "run" not in details[KEY]:  # a clamp's own sweep, which leads to the run
        path = path.with_name(details[KEY]["dynamic_clamp"]["run_file"])
        details = read_metaarray(path, with_data=False)[1][-1]
    file = RunFile(run, 0, details[KEY].get("amplifier_holding", 0.0))
    file.details = details | file.details | {KEY: details[KEY] | file.details[KEY]}
    return file
