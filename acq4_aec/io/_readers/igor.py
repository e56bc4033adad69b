"""Reading Igor binary waves (.ibw) through the igor2 package."""

from __future__ import annotations

import logging
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import FileError
from ..._units import parse_unit
from .._channel_choice import Channel, Sweep, require_sweep
from .._files import optional, require_values

# By version: where the sizes of the sections begin, how many there are, and where npnts is.
_SIZES = {1: (2, 1, 50), 2: (2, 2, 58), 3: (2, 3, 62), 5: (4, 13, 76)}


def read_igor(path: Path, sweep: int, paired: bool) -> Sweep:
    """Read one channel. The columns of a two-dimensional wave are its sweeps."""
    wave = _load(path)
    header, data = wave["wave_header"], np.asarray(wave["wData"])
    if data.ndim > 2 or data.size == 0:
        raise FileError(f"{path} holds a wave of shape {data.shape}. Save a wave of one trace.")
    sweeps = data.reshape(len(data), -1).T
    require_sweep(path, sweep, len(sweeps))
    # Version 5 keeps its scaling by dimension, and units of over three letters apart.
    if "sfA" in header:
        step, time_unit = header["sfA"][0], _text(header["dimUnits"][0])
        extended = int(wave["bin_header"]["dimEUnitsSize"][0])
        time_unit = _text(wave["dimension_units"][:extended]) or time_unit
    else:
        step, time_unit = header["hsA"], _text(header["xUnits"])
    unit = _text(wave.get("data_units", b"")) or _text(header["dataUnits"])
    channel = Channel(_text(header["bname"]), sweeps[sweep], unit, "" if paired else "voltage")
    return Sweep(
        path,
        [channel],
        _interval(float(step), time_unit),
        provenance={"format": "igor"},
        count=len(sweeps),
    )


def _load(path: Path) -> dict[str, Any]:
    binarywave = optional("igor2.binarywave", path, "an Igor wave")
    _check_sizes(path)
    # igor2 logs the whole of a damaged wave before it raises.
    logger = logging.getLogger(binarywave.__name__)
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with open(path, "rb") as file:
            return binarywave.load(file)["wave"]
    finally:
        logger.disabled = was_disabled


def _check_sizes(path: Path) -> None:
    """igor2 allocates whatever a header declares, so a damaged one must not reach it."""
    with open(path, "rb") as file:
        header = file.read(128)
    order = "<" if header[0] else ">"
    version = struct.unpack_from(order + "h", header)[0]
    if version not in _SIZES:
        raise ValueError(f"its version is {version}")
    start, count, points_at = _SIZES[version]
    points = struct.unpack_from(order + "I", header, points_at)[0]
    if max(points, *struct.unpack_from(f"{order}{count}I", header, start)) > path.stat().st_size:
        raise ValueError("its header declares more than it holds")
    require_values(path, points)


def _text(value: bytes | np.ndarray) -> str:
    content = value.tobytes() if isinstance(value, np.ndarray) else bytes(value)
    content = content.split(b"\0")[0]
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:  # Before Igor 7. µ is the same byte on Windows and on a Mac.
        return content.decode("latin-1")


def _interval(step: float, time_unit: str) -> float | None:
    if (unit := parse_unit(time_unit)) is not None and unit.quantity == "time":
        return step * unit.size
    # With no unit, a longer step is Igor's default of 1, or may be in milliseconds.
    return step if not time_unit and 0 < step < 1e-3 else None
