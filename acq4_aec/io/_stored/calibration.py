"""The stored forms of a calibration: inside a sweep, and as a file of its own."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import FileError, InputError
from ..._findings import Finding
from ..._version import __version__
from ...electrode._calibration.result import Calibration
from ...electrode._kernel import Kernel
from ...recording import Recording, SignalPath
from .._files import (
    StrPath,
    as_path,
    existing_file,
    reading,
    require_version,
    source_files,
    write_atomically,
)
from .._readers.metaarray import metaarray_bytes, read_metaarray
from .circuit_v1 import upgraded
from .json_codec import from_text, to_text

VERSION = 2
KEY = "AEC"  # our entry in the last info dict of a MetaArray, and in an .npz file
_FORMAT = "acq4_aec calibration"

SUMMARY_FIELDS = (
    "resistance_uncertainty",
    "electrode_tau",
    "membrane_resistance",
    "membrane_tau",
    "resting_potential",
    "delay",
    "noise",
    "holding",
    "created",
)


class NoCalibrationError(FileError):
    """A sound file that has no calibration in it."""


def embed(calibration: Calibration) -> dict[str, Any]:
    """Return a calibration, less its noise recording, as finite numbers and ASCII strings.

    That form survives a MetaArray's info, an ``.index`` and a config file. `unembed` reads only
    "content"; "summary" is for people who browse the file.
    """
    values = {name: getattr(calibration, name) for name in SUMMARY_FIELDS}
    content = to_text(
        {
            **values,
            "method": calibration.method,
            "settings": calibration.settings,
            "findings": [asdict(finding) for finding in calibration.findings],
            "signal_path": asdict(calibration.signal_path),
            "circuit": calibration._circuit,
            "electrode": asdict(calibration._electrode),
            "full": asdict(calibration._full),
        }
    )
    values.update(electrode_resistance=calibration.electrode_resistance, dt=calibration.dt)
    summary: dict[str, Any] = {k: float(v) for k, v in values.items() if math.isfinite(v)}
    summary["findings"] = ", ".join(finding.code for finding in calibration.findings)
    return {"version": VERSION, "summary": summary, "content": content, "crc32": _crc(content)}


def unembed(stored: Mapping[str, Any], what: str = "The stored calibration") -> Calibration:
    """Undo `embed`, exactly. `what` names the source in messages."""
    try:
        require_version(stored, VERSION, what)
        if _crc(stored["content"]) != stored["crc32"]:
            raise ValueError("its checksum is wrong")
        content = from_text(stored["content"])
        if stored["version"] == 1:
            content["circuit"] = upgraded(content["circuit"], content["membrane_resistance"])
        return Calibration(
            _electrode=Kernel(**content["electrode"]),
            _full=Kernel(**content["full"]),
            _circuit=content["circuit"],
            findings=tuple(Finding(**finding) for finding in content["findings"]),
            signal_path=SignalPath(**content["signal_path"]),
            **{name: content[name] for name in (*SUMMARY_FIELDS, "method", "settings")},
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise FileError(
            f"{what} is damaged ({type(error).__name__}: {error}). "
            "Use another copy, or calibrate again."
        ) from error


def save_calibration(calibration: Calibration, path: StrPath, *, overwrite: bool = False) -> Path:
    """Write a MetaArray file, atomically, and return its path.

    An earlier calibration at `path` is replaced, any other file only with `overwrite`, and the
    files that the noise was read from never.
    """
    path = as_path(path)
    entry = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "calibration": embed(calibration),
    }
    inputs = []
    if (noise := calibration.recording) is not None:
        entry["recording"] = _stored_recording(noise)
        inputs = source_files(noise.provenance)
    kernels, lags = _kernels_to_show(calibration)
    info: list[dict] = [
        {"name": "Kernel", "cols": [{"name": n, "units": "Ohm"} for n in ("electrode", "full")]},
        {"name": "Time", "units": "s", "values": lags},
        {KEY: entry},
    ]
    content = metaarray_bytes(kernels, info, checksums=True)
    overwrite = overwrite or _holds_calibration(path)
    return write_atomically(path, content, overwrite=overwrite, inputs=inputs)


def load_calibration(path: StrPath) -> Calibration:
    """Read a saved calibration, or the one that a compensated sweep (.ma or .npz) carries."""
    path = existing_file(path)
    entry = _entry(path)
    if not isinstance(entry, Mapping) or not {"version", "format"} & set(entry):
        raise NoCalibrationError(
            f"{path} holds no calibration. Name a saved calibration or a sweep that was "
            "compensated with one. If this is a noise recording, calibrate from it first."
        )
    require_version(entry, VERSION, str(path))
    if entry.get("calibration") is None:
        reason = entry.get("reason") or "it was not compensated with one"
        raise NoCalibrationError(
            f"{path} holds no calibration: {str(reason).rstrip('.')}. Name a saved calibration."
        )
    calibration = unembed(entry["calibration"], f"The calibration in {path}")
    if not is_calibration(entry):
        return calibration
    return replace(calibration, recording=noise_recording(entry, path))


def is_calibration(entry: object) -> bool:
    """Tell whether a file's "AEC" entry is that of a saved calibration."""
    return isinstance(entry, Mapping) and entry.get("format") == _FORMAT


def noise_recording(entry: Mapping[str, Any], path: Path) -> Recording | None:
    """Return the recording in the "AEC" entry of the saved calibration at `path`."""
    require_version(entry, VERSION, str(path))
    if "recording" not in entry:
        return None
    with reading(path, "calibration"):
        arrays = dict(entry["recording"])
        details = from_text(arrays.pop("details"))
        details["signal_path"] = SignalPath(**details["signal_path"])
        try:
            return Recording(**arrays, **details)
        except InputError as error:
            raise ValueError(error) from error


def _entry(path: Path) -> object:
    # Calibration.save takes any name, so the content decides and not the suffix.
    with reading(path, "calibration"), open(path, "rb") as file:
        magic = file.read(2)
        if magic == b"PK":
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return from_text(str(archive[KEY])) if KEY in archive else None
    if path.suffix.lower() in (".npy", ".ibw") and magic != b"\x89H":
        return None
    return read_metaarray(path, with_data=False)[1][-1].get(KEY)


def _holds_calibration(path: Path) -> bool:
    try:
        entry: Any = _entry(existing_file(path))
        require_version(entry if is_calibration(entry) else {}, VERSION, str(path))
    except FileError:
        return False
    return True


def _stored_recording(recording: Recording) -> dict[str, Any]:
    details = {
        "dt": recording.dt,
        "holding": recording.holding,
        "signal_path": asdict(recording.signal_path),
        "provenance": recording.provenance,
    }
    arrays = {name: getattr(recording, name) for name in ("voltage", "current", "raw")}
    return {"details": to_text(details), **{k: v for k, v in arrays.items() if v is not None}}


def _kernels_to_show(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    kernels = (calibration._electrode, calibration._full)
    lead = max(kernel.lead for kernel in kernels)
    after = max(kernel.taps.size - kernel.lead for kernel in kernels)
    rows = [np.pad(k.written_out(k.lead + after), (lead - k.lead, 0)) for k in kernels]
    return np.array(rows), np.arange(-lead, after) * calibration.dt


def _crc(text: str) -> str:
    return f"{zlib.crc32(text.encode('utf-8')):08x}"
