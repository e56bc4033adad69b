"""The formats that are read. Each reports what its file says, and `_read` interprets that."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import h5py

from .._errors import FileError, InputError
from ..electrode._calibration.result import Calibration
from ._channel_choice import Source, Sweep, require_sweep
from ._files import JOURNAL_SUFFIX, StrPath, as_path, existing_file, reading
from ._readers.abf import open_abf
from ._readers.acq4 import read_acq4, sweep_files
from ._readers.igor import read_igor
from ._readers.neo import open_matlab, open_neo, readers_of
from ._readers.npy import read_npy, read_npz
from ._readers.nwb import open_nwb
from ._readers.text import open_table
from ._stored.calibration import NoCalibrationError, embed, load_calibration, unembed
from ._stored.original import UNSAVED
from ._stored.run import load_run
from ._unreadable import refuse_unreadable

Opener = Callable[[Path, bool], Source]


def _by_sweep(reader: Callable[[Path, int, bool], Sweep]) -> Opener:
    def opener(path: Path, paired: bool) -> Source:
        first = reader(path, 0, paired)
        return Source(first.count, lambda n: reader(path, n, paired) if n else first)

    return opener


def _open_unsaved_run(path: Path, paired: bool) -> Source:
    run = load_run(path)
    recording, calibration = run.recording, embed(run.calibration) if run.calibration else None
    details = {"dynamic_clamp": recording.provenance["dynamic_clamp"], "format": UNSAVED}
    return Source.of(replace(Sweep.of(path, recording, details), calibration=calibration))


FORMATS: dict[str, tuple[str, Opener]] = {
    ".ma": ("ACQ4 file", _by_sweep(read_acq4)),
    JOURNAL_SUFFIX: ("dynamic-clamp run", _open_unsaved_run),
    ".abf": ("Axon binary file", open_abf),
    ".atf": ("Axon text file", open_table),
    ".nwb": ("NWB file", open_nwb),
    ".ibw": ("Igor wave", _by_sweep(read_igor)),
    ".npy": ("NumPy array", _by_sweep(read_npy)),
    ".npz": ("NumPy archive", _by_sweep(read_npz)),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".asc"), ("text table", open_table)),
    ".wcp": ("WinWCP file", open_neo),
    ".edr": ("WinEDR file", open_neo),
    **dict.fromkeys((".axgd", ".axgx"), ("AxoGraph file", open_neo)),
    **dict.fromkeys((".smr", ".smrx"), ("Spike2 file", open_neo)),
}


def format_of(path: Path) -> tuple[str, Opener] | None:
    """Return a file's kind and its reader. Only those in `FORMATS` are looked for in a folder."""
    if (suffix := path.suffix.lower()) in FORMATS:
        return FORMATS[suffix]
    if suffix == ".mat":
        return "MATLAB file", open_matlab
    with suppress(ImportError):
        if readers_of(import_module("neo"), path):
            return "file of a format that neo reads", open_neo
    return None


def calibration_in(path: StrPath, sweep: int = 0) -> Calibration:
    """Return a saved calibration, or the one that a sweep of any format was compensated with."""
    path = existing_file(path)
    suffix = path.suffix.lower()
    # A calibration is a MetaArray, and may have been saved under any name.
    if suffix == ".ma" or (suffix != ".nwb" and h5py.is_hdf5(path)) or not format_of(path):
        return load_calibration(path)
    if (embedded := open_source(path, paired=True).sweep(sweep).calibration) is None:
        raise NoCalibrationError(
            f"{path} holds no calibration. Name a saved calibration or a sweep that was "
            "compensated with one. If this is a noise recording, calibrate from it first."
        )
    return unembed(embedded, f"The calibration in {path}")


def open_source(path: StrPath, *, paired: bool = False, device: str | None = None) -> Source:
    """Open a file or an ACQ4 folder. `paired` says that voltage and current are in two files."""
    path = as_path(path)
    with reading(path, "folder"):
        files = sweep_files(path, device) if path.is_dir() else None
    if files is not None:
        kind = "ACQ4 folder"
        source = Source(len(files), lambda n: open_source(files[n], paired=paired).sweep(0))
    else:
        with reading(existing_file(path), FORMATS.get(path.suffix.lower(), ("file",))[0]):
            refuse_unreadable(path)
        if (known := format_of(path)) is None:
            raise FileError(
                f"{path} is of an unsupported format. These can be read: {', '.join(FORMATS)}, "
                ".mat, and others that neo reads, if it is installed."
            )
        if device is not None:
            raise InputError(f"A device is chosen only in an ACQ4 folder, and {path} is a file.")
        kind, opener = known
        with reading(path, kind):
            source = opener(path, paired)

    def sweep(number: int) -> Sweep:
        require_sweep(path, number, source.count)
        with reading(path, kind):
            return source.sweep(number)

    return Source(source.count, sweep, kind)
