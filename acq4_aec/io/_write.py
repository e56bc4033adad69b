"""Writing recordings. A format is a function in `_FORMATS` that returns the file's bytes."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import FileError, InputError
from ..electrode._calibration.result import Calibration
from ..recording import Recording, require_recording
from ._files import StrPath, as_path, check_output, optional, source_files, write_atomically
from ._readers.metaarray import metaarray_bytes
from ._readers.nwb import nwb_bytes
from ._readers.text import ENTRY_PREFIX
from ._stored import sweep as _sweep
from ._stored.calibration import unembed
from ._stored.json_codec import to_text
from ._stored.original import Original, original_of
from ._stored.sweep import entry_of

MANY_SWEEPS = (".npz", ".nwb")
_ROWS = 1 << 16  # of text, formatted at a time

Recordings = Sequence[Recording]
Entries = Sequence[Mapping[str, Any]]
Originals = Sequence[Original]


def write(
    path: StrPath,
    recording: Recording | Sequence[Recording],
    *,
    calibration: Calibration | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a recording, raw or compensated, so that `read` gives it back.

    Parameters
    ----------
    path : path
        Its suffix chooses the format: .ma, .npz, .csv or .nwb. A .npy file gets only the voltage.
        The others keep the further channels of an ACQ4 sweep or a run, while its file exists.
    recording : Recording or sequence of Recording
        Only .npz and .nwb hold several sweeps.
    calibration : Calibration, optional
        The one that compensated it, to be stored too. A fit is already in the provenance.
    overwrite : bool
        Replace an existing file. One that a recording was read from is never replaced.

    Returns
    -------
    Path
    """
    return write_result(recording, calibration, path, overwrite=overwrite)


def write_result(
    recording: Recording | Sequence[Recording],
    calibration: Calibration | None,
    path: StrPath,
    *,
    overwrite: bool = False,
    inputs: Iterable[StrPath] = (),
) -> Path:
    """Do `write`, atomically, and never replace any of `inputs` either."""
    path = as_path(path)
    require_output_format(path)
    several = recording if isinstance(recording, list | tuple) else [recording]
    recordings = [require_recording(each) for each in several]
    if not recordings or (len(recordings) > 1 and path.suffix.lower() not in MANY_SWEEPS):
        raise InputError(
            f"{len(recordings)} sweeps cannot be written to {path}. Give one, or write several "
            f"as {' or '.join(MANY_SWEEPS)}."
        )
    if not isinstance(calibration, Calibration | None):
        raise InputError(f"calibration must be a Calibration, not {type(calibration).__name__}.")
    inputs = [*inputs, *(name for each in recordings for name in source_files(each.provenance))]
    check_output(path, overwrite=overwrite, inputs=inputs)
    originals = [original_of(each) for each in recordings]
    entries = [_entry(*pair, calibration) for pair in zip(recordings, originals, strict=True)]
    content = _FORMATS[path.suffix.lower()](path, recordings, entries, originals)
    return write_atomically(path, content, overwrite=overwrite, inputs=inputs)


def require_output_format(path: Path) -> None:
    """Raise unless a result can be written in the format that the suffix names."""
    if path.suffix.lower() not in _FORMATS:
        raise FileError(
            f"{path} names an unsupported output format. End it in {', '.join(_FORMATS)}."
        )
    if path.suffix.lower() == ".nwb":
        optional("pynwb", path, "an NWB file")


def _entry(
    recording: Recording, original: Original, calibration: Calibration | None
) -> dict[str, Any]:
    if original.details:
        provenance = {**recording.provenance, "original": original.details}
        recording = replace(recording, provenance=provenance)
    entry = entry_of(recording, calibration)
    # A fit, or its refusal, brings no calibration to take the place of the sweep's own.
    if original.calibration and (entry.get("method") == _sweep.FIT or entry["reason"]):
        entry.setdefault("calibration", original.calibration)
    if original.channels:
        entry[_sweep.CHANNELS] = [[each.name, each.unit] for each in original.channels]
    return entry


def _metaarray(
    path: Path, recordings: Recordings, entries: Entries, originals: Originals
) -> memoryview:
    (recording,), (entry,), (original,) = recordings, entries, originals
    provenance = recording.provenance
    # ACQ4's analysis modules need the sweep's ClampState, DAQ and Protocol, which would misstate
    # a current that came from another file.
    paired = "current_source" in provenance or "current_source" in provenance.get("origin", ())
    data, info = _sweep.sweep_layout(
        recording.voltage,
        recording.uncompensated().voltage,
        recording.current - entry["amplifier_holding"],
        recording.dt,
        {**({} if paired else original.details), _sweep.KEY: entry},
    )
    info[0]["cols"] += [{"name": each.name, "units": each.unit} for each in original.channels]
    data = np.vstack([data, *(each.values for each in original.channels)])
    return metaarray_bytes(data, info)


def _npz(path: Path, recordings: Recordings, entries: Entries, originals: Originals) -> memoryview:
    arrays: dict[str, Any] = {}
    for number, (recording, entry) in enumerate(zip(recordings, entries, strict=True)):
        calibrated = "calibration" in entry and entry.get("method") != _sweep.FIT
        own = {
            "voltage": recording.voltage,
            "raw": recording.raw,
            "current": recording.current,
            "dt": recording.dt,
            "kernel": unembed(entry["calibration"]).kernel if calibrated else None,
            _sweep.KEY: to_text(entry),
        }
        for position, each in enumerate(originals[number].channels):
            own[_sweep.further_name(position)] = each.values
        prefix = f"sweep{number}/" if len(recordings) > 1 else ""
        arrays |= {prefix + name: value for name, value in own.items() if value is not None}
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getbuffer()


def _csv(path: Path, recordings: Recordings, entries: Entries, originals: Originals) -> memoryview:
    (recording,), (entry,), (original,) = recordings, entries, originals
    columns = {
        "time (s)": recording.times.round(12),
        "voltage (V)": recording.voltage,
        "current (A)": recording.current,
    }
    if recording.raw is not None:
        columns["raw (V)"] = recording.raw
    for position, each in enumerate(original.channels):
        label = re.sub(r"[^\w:. ]", "_", f"{each.name} {each.unit}".strip(), flags=re.ASCII)
        columns[f"{_sweep.further_name(position)} {label}"] = each.values
    content = io.BytesIO()
    content.write(f"{ENTRY_PREFIX}{to_text(entry)}\n{','.join(columns)}\n".encode("ascii"))
    row = ",".join(["%r"] * len(columns)) + "\n"  # The shortest text that reads back exactly.
    for start in range(0, len(recording), _ROWS):
        block = np.column_stack([values[start : start + _ROWS] for values in columns.values()])
        content.write((row * len(block) % tuple(block.ravel().tolist())).encode("ascii"))
    return content.getbuffer()


def _nwb(path: Path, recordings: Recordings, entries: Entries, originals: Originals) -> memoryview:
    return nwb_bytes(path, recordings, entries, [each.channels for each in originals])


def _npy(path: Path, recordings: Recordings, entries: Entries, originals: Originals) -> memoryview:
    content = io.BytesIO()
    np.save(content, recordings[0].voltage)
    return content.getbuffer()


_FORMATS: dict[str, Callable[[Path, Recordings, Entries, Originals], memoryview]] = {
    ".ma": _metaarray,
    ".npz": _npz,
    ".csv": _csv,
    ".nwb": _nwb,
    ".npy": _npy,
}
