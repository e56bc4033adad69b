"""One column of a file, for `Waveform.load`."""

from __future__ import annotations

from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from .._errors import FileError
from .._units import parse_unit
from ._files import StrPath, existing_file, reading
from ._read import read
from ._readers.metaarray import read_metaarray
from ._readers.sampling_interval import even_step
from ._readers.text import column_labels
from ._readers.text_parser import load_table

_TABLES = (".npy", ".txt", ".csv", ".tsv", ".dat", ".asc")


def read_waveform(path: StrPath, column: Any, dt: float | None) -> tuple[Array, float | None]:
    """Return the values, and their spacing (s) if the file gives it."""
    is_table = Path(path).suffix.lower() in _TABLES
    if column in ("voltage", "current") or (column is None and not is_table):
        recording = read(path, dt=dt)
        return getattr(recording, column or "voltage"), recording.dt
    with reading(path := existing_file(path), "table of numbers" if is_table else "MetaArray file"):
        return _column(path, column) if is_table else _channel(path, column)


def _column(path: Path, column: Any) -> tuple[Array, float | None]:
    if path.suffix.lower() == ".npy":
        array = np.load(path, allow_pickle=False)
        columns, unit = array.reshape(len(array), -1).astype(float, casting="same_kind").T, None
    else:
        table = load_table(path)
        columns, unit = table.columns, parse_unit(column_labels(table)[0][1])
    count = len(columns)
    if column is not None and not (isinstance(column, Integral) and -count <= int(column) < count):
        raise FileError(f"{path} has {count} column(s), counted from 0, and no column {column!r}.")
    if column is not None or count == 1:
        return columns[column or 0], None
    steps = np.diff(columns[0])
    # Without a unit to vouch for them, times must be even beyond any doubt.
    timed = unit.quantity == "time" if unit else steps.size and np.ptp(steps) < 0.01 * steps.mean()
    if (
        count > 2
        or not timed
        or (step := even_step(columns[0] * (unit.size if unit else 1))) is None
    ):
        raise FileError(
            f"{path} has {count} columns that are not evenly spaced times and values. "
            "Say which column to use."
        )
    return columns[1], step


def _channel(path: Path, name: Any) -> tuple[Array, float]:
    data, info = read_metaarray(path)
    names = [channel.get("name") for channel in info[0].get("cols", ())]
    if name not in names or np.ndim(data) != 2 or len(info[1].get("values", ())) < 2:
        raise FileError(f"{path} has no channel {name!r} against time. Its channels are {names}.")
    times, values = np.asarray(info[1]["values"]), data[names.index(name)]
    # A run with uneven steps is replayed at the times at which it happened.
    even, spacing = np.linspace(times[0], times[-1], times.size, retstep=True)
    return np.interp(even, times, values), float(spacing)
