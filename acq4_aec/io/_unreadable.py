"""Formats that are recognised and cannot be read, each with a way to export it."""

from __future__ import annotations

from pathlib import Path

import h5py

from .._errors import FileError
from ._readers.hdf5 import open_hdf5

_HEKA = (
    "a HEKA PatchMaster or Pulse file",
    "In PatchMaster, export the traces as Igor binary waves or as ASCII (Replay menu). "
    "Stimfit also opens it, and saves ATF.",
)
_NWB_1 = (
    "an NWB 1 file, and only NWB 2 is read",
    "Export it again as NWB 2 (MIES can), or read its sweeps with h5py or IPFX and pass them to "
    "Recording(voltage, current, dt).",
)
_MATLAB = ("a MATLAB 7.3 file", "In MATLAB, load it and save it again with the option -v7.")
_SPREADSHEET = ("a spreadsheet", "Save the sheet as CSV.")
_BY_SUFFIX = {
    **dict.fromkeys((".pul", ".pgf", ".amp"), _HEKA),
    **dict.fromkeys((".xls", ".xlsx", ".ods"), _SPREADSHEET),
    ".cfs": ("a CED Signal file", "In Signal, export it as text. Stimfit also saves it as ATF."),
    ".adicht": ("a LabChart file", "In LabChart, export it as text."),
}


def refuse_unreadable(path: Path) -> None:
    """Raise if `path` is of such a format, by its first bytes or else its suffix."""
    if found := _by_content(path) or _BY_SUFFIX.get(path.suffix.lower()):
        kind, export = found
        raise FileError(f"{path} cannot be read: it is {kind}. {export}", code="unreadable_format")


def _by_content(path: Path) -> tuple[str, str] | None:
    with open(path, "rb") as file:
        start = file.read(64)
    # A table may begin with these letters too, but has no zero bytes.
    if start[:4] in (b"DAT1", b"DAT2", b"DATA") and b"\0" in start:
        return _HEKA
    if start.startswith(b"MATLAB 7.3"):
        return _MATLAB
    if path.suffix.lower() in (".nwb", ".h5", ".hdf5") and h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            # NWB 2 keeps its version in an attribute, and NWB 1 in a dataset.
            stated = str(file.attrs.get("nwb_version", "")).lstrip("b'NWB-")
            if stated.startswith("1") or (
                not stated and {"nwb_version", "neurodata_version"} & {*file}
            ):
                return _NWB_1
    return None
