"""One column of a file, for `Waveform.load`."""

from __future__ import annotations

import warnings
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from .._errors import AECWarning, FileError
from .._units import name_role, parse_unit, unit_size
from ._files import StrPath, existing_file, reading
from ._read import read
from ._readers.metaarray import read_metaarray
from ._readers.sampling_interval import even_step, unevenness
from ._readers.text import column_labels
from ._readers.text_parser import load_table

_TABLES = (".npy", ".txt", ".csv", ".tsv", ".dat", ".asc")


def read_waveform(
    path: StrPath, column: Any, dt: float | None, scale: float | None
) -> tuple[Array, float | None, float]:
    """Return the values, their spacing (s) if the file gives it, and what makes them SI."""
    spacing: float | None
    is_table, unit = Path(path).suffix.lower() in _TABLES, ""
    if column in ("voltage", "current") or (column is None and not is_table):
        recording = read(path, dt=dt)
        values, spacing = getattr(recording, column or "voltage"), recording.dt
    elif is_table:
        with reading(path := existing_file(path), "table of numbers"):
            values, spacing, unit = _column(path, column, dt)
    else:
        with reading(path := existing_file(path), "MetaArray file"):
            values, spacing = _channel(path, column)
    if scale is None and unit and (scale := unit_size(unit)) is None:
        warnings.warn(
            f"The unit {unit!r} in {path} is not known, so its numbers are taken as they are. "
            "Give a scale, which makes them SI.",
            AECWarning,
            stacklevel=3,
        )
    return values, spacing, 1.0 if scale is None else scale


def _column(path: Path, column: Any, dt: float | None) -> tuple[Array, float | None, str]:
    if path.suffix.lower() == ".npy":
        array = np.load(path, allow_pickle=False)
        columns = array.reshape(len(array), -1).astype(float, casting="same_kind").T
        labels = [("", "")] * len(columns)
    else:
        table = load_table(path)
        columns, labels = table.columns, column_labels(table)
    names, count = [name for name, _ in labels], len(columns)
    if isinstance(column, str) and names.count(column) == 1:
        column = names.index(column)
    if column is not None and not (isinstance(column, Integral) and -count <= int(column) < count):
        raise FileError(f"{path} has {count} column(s), counted from 0, and no column {column!r}.")
    unit, steps = parse_unit(labels[0][1]), np.diff(columns[0])
    if unit and labels[0][1].endswith("S") and name_role(names[0]) != "time":
        timed = False  # "g (µS)"
    elif unit:
        timed = unit.quantity == "time"
    else:  # Without a unit to vouch for them, times must be even beyond any doubt.
        timed = column is None and steps.size > 0 and np.ptp(steps) < 0.01 * steps.mean()
    step = even_step(columns[0] * (unit.size if unit else 1)) if timed and count > 1 else None
    if column is None and count > 1 and (count > 2 or step is None):
        raise FileError(
            f"{path} has {count} columns that are not evenly spaced times and values. "
            "Say which column to use."
        )
    if timed and count > 1 and step is None and dt is None:
        raise FileError(f"{path} cannot be played: {unevenness(columns[0])}. Or give dt.")
    column = -1 if column is None else column
    return columns[column], step, labels[column][1]


def _channel(path: Path, name: Any) -> tuple[Array, float]:
    data, info = read_metaarray(path)
    names = [channel.get("name") for channel in info[0].get("cols", ())]
    if name not in names or np.ndim(data) != 2 or len(info[1].get("values", ())) < 2:
        raise FileError(f"{path} has no channel {name!r} against time. Its channels are {names}.")
    times, values = np.asarray(info[1]["values"]), data[names.index(name)]
    # A run with uneven steps is replayed at the times at which it happened.
    even, spacing = np.linspace(times[0], times[-1], times.size, retstep=True)
    return np.interp(even, times, values), float(spacing)
