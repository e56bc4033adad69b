"""The stored form of a bench check: its raw sweeps end to end, with what it concluded."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..._version import __version__
from ...electrode.bench._base import Check
from .._files import StrPath, write_atomically
from .._readers.metaarray import metaarray_bytes
from .calibration import KEY, VERSION
from .json_codec import to_text


def save_check(check: Check, path: StrPath, *, overwrite: bool = False) -> Path:
    """Write a MetaArray with the channels `primary` (raw, V) and `command` (whole current, A)."""
    sweeps = check.recordings
    content = {
        "title": check.title,
        "figures": check.summary_rows(),
        "findings": [asdict(finding) for finding in check.findings],
        "sweeps": [
            {"samples": len(s), "holding": s.holding, "signal_path": asdict(s.signal_path)}
            for s in sweeps
        ],
    }
    entry = {
        "format": "acq4_aec check",
        "version": VERSION,
        "written_by": __version__,
        "verdict": check.verdict,
        "content": to_text(content),
    }
    data = np.hstack([[sweep.voltage, sweep.current] for sweep in sweeps])
    columns = [{"name": "primary", "units": "V"}, {"name": "command", "units": "A"}]
    info: list[dict] = [
        {"name": "Channel", "cols": columns},
        {"name": "Time", "units": "s", "values": np.arange(data.shape[1]) * sweeps[0].dt},
        {KEY: entry},
    ]
    return write_atomically(path, metaarray_bytes(data, info), overwrite=overwrite)
