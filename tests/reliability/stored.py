"""The files in tests/fixtures, and every way in which the package opens each."""

import gzip
from pathlib import Path

import pytest

import acq4_aec as aec
from acq4_aec._acq4_config.read_protocol import read_protocol
from acq4_aec.clamp._protocol import protocol_parts
from acq4_aec.clamp._settings import split_settings
from acq4_aec.io._registry import calibration_in
from acq4_aec.io._stored.analysis import load_record

FOLDER = Path(__file__).resolve().parents[1] / "fixtures"
NAMES = sorted(path.name.removesuffix(".gz") for path in FOLDER.glob("*_v[0-9]*"))


def copy(name, folder):
    """Put a fixture into `folder`, unpacked, and return its path."""
    if name.endswith(".nwb"):
        pytest.importorskip("pynwb")
        content = gzip.decompress((FOLDER / f"{name}.gz").read_bytes())
    else:
        content = (FOLDER / name).read_bytes()
    (folder / name).write_bytes(content)
    return folder / name


def open_protocol(path):
    """Do all that a Controller does with a protocol file before it compiles."""
    mechanisms, settings = protocol_parts(read_protocol(path), path.parent)
    return mechanisms, split_settings(settings, 1)


def openers(name):
    if name.endswith(("_several.npz", "_fitted.npz")):
        return [aec.read]
    return {
        "analysis": [load_record],
        "calibration": [aec.Calibration.load, aec.read],
        "check": [aec.read],
        "estimate": [aec.ConductanceEstimate.load],
        "journal": [aec.load_run, aec.read],
        "protocol": [open_protocol],
        "run": [aec.load_run, aec.read, aec.Calibration.load, open_protocol],
        "sweep": [aec.read, calibration_in],
        "task": [],  # ACQ4's Task Runner reads these.
    }[name.partition("_")[0]]
