"""Reading .npy and .npz files. They hold no units, and are never unpickled."""

from __future__ import annotations

import math
import re
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from ..._errors import FileError
from ..._units import name_role, parse_unit
from .._channel_choice import Channel, Sweep, require_sweep, unlabelled_roles
from .._files import require_values
from .._stored import sweep as _sweep
from .._stored.sweep import stored_sweep

_MOST_COLUMNS = 3  # time, voltage and current; a wider table is a stack of sweeps


def read_npy(path: Path, sweep: int, paired: bool) -> Sweep:
    """Read one channel, a table of channels, or, in a pair of files, a stack of sweeps."""
    with open(path, "rb") as file:
        array = _load(file, path)
    if array.dtype.names:
        return named_arrays(path, {name: array[name] for name in array.dtype.names}, sweep, paired)
    return _unnamed(path, array, sweep, paired)


def read_npz(path: Path, sweep: int, paired: bool) -> Sweep:
    """Read an archive of named arrays, or a result that this package wrote."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        # A result of several sweeps has each one's arrays under "sweep0/", "sweep1/" and so on.
        count = sum(bool(re.fullmatch(rf"sweep\d+/{_sweep.KEY}.npy", m.filename)) for m in members)
        prefix = f"sweep{sweep}/" if count else ""
        members = [member for member in members if member.filename.startswith(prefix)]
        require_values(path, sum(member.file_size for member in members) // 8)
        arrays = {}
        for member in members:
            with archive.open(member) as file:
                arrays[member.filename.removeprefix(prefix).removesuffix(".npy")] = _load(
                    file, path
                )
    if _sweep.KEY not in arrays:
        return named_arrays(path, arrays, sweep, paired)
    stored = stored_sweep(path, str(arrays[_sweep.KEY]), arrays, "npz")
    return replace(stored, count=max(count, 1))


def _load(file: IO[bytes], path: Path) -> np.ndarray:
    npy = np.lib.format
    with warnings.catch_warnings():
        # NumPy remarks on old files, which it reads correctly.
        warnings.simplefilter("ignore", UserWarning)
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise FileError(
                f"{path} holds pickled Python objects, which could run code and are not read. "
                "Save plain arrays of numbers."
            )
        require_values(path, math.prod(shape), dtype.itemsize)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _unnamed(path: Path, array: np.ndarray, sweep: int, paired: bool) -> Sweep:
    rows = _rows(path, array)
    provenance = {"format": path.suffix.lower()[1:]}
    if paired or len(rows) == 1:
        require_sweep(path, sweep, len(rows))
        channel = Channel("0", rows[sweep], role="" if paired else "voltage")
        return Sweep(path, [channel], provenance=provenance, count=len(rows))
    if len(rows) > _MOST_COLUMNS:
        raise FileError(
            f"{path} holds {len(rows)} traces. If they are sweeps of voltage, name the file of "
            "currents with --current (current= in Python). Otherwise save two columns: voltage "
            "and current."
        )
    require_sweep(path, sweep, 1)
    dt = _time_step(rows[0]) if len(rows) == _MOST_COLUMNS else None
    roles = [""] * len(rows)
    if len(rows) == 2 or dt is not None:
        pair = unlabelled_roles(list(rows[-2:]))
        roles = ["time", *pair][-len(rows) :]
    channels = [Channel(str(n), row, role=roles[n]) for n, row in enumerate(rows)]
    return Sweep(path, channels, dt, provenance=provenance)


def named_arrays(path: Path, arrays: Mapping[str, np.ndarray], sweep: int, paired: bool) -> Sweep:
    """Read arrays whose names say what they are, such as "voltage_mV" and "dt"."""
    if len(arrays) == 1 and "arr_0" in arrays:
        return _unnamed(path, arrays["arr_0"], sweep, paired)
    numbers: dict[str, float] = {}
    traces = []
    for name, array in arrays.items():
        role, unit = _meaning(name)
        size = known.size if (known := parse_unit(unit)) else 1.0
        if array.dtype.kind not in "fiu" and role not in ("voltage", "current"):
            continue
        if role == "time":
            if (step := _time_step(_rows(path, array)[0] * size)) is not None:
                numbers.setdefault("dt", step)
        elif array.size == 1:
            numbers[role] = float(array.item()) * size
        else:
            traces.append((name, _rows(path, array), unit, role))
    if not traces:
        raise FileError(f"{path} holds no traces. Save arrays named voltage and current.")
    count = max(len(rows) for _, rows, _, _ in traces)
    channels = []
    for name, rows, unit, role in traces:
        if len(rows) > 1:  # One current may serve every sweep, as with frozen noise.
            require_sweep(path, sweep, len(rows))
        scale = known.size if (known := parse_unit(unit)) else 1.0
        holding = numbers["holding"] / scale if "holding" in numbers else None
        values = rows[sweep if len(rows) > 1 else 0]
        channels.append(Channel(name, values, unit, role, holding=holding))
    dt = numbers.get("dt", 1 / numbers["rate"] if numbers.get("rate") else None)
    return Sweep(path, channels, dt, provenance={"format": path.suffix.lower()[1:]}, count=count)


def _meaning(name: str) -> tuple[str, str]:
    """Return the role and the unit that a name such as "voltage_mV" or "I (pA)" gives."""
    words = re.findall(r"[^\W_]+", name)
    unit = words.pop() if len(words) > 1 and parse_unit(words[-1]) else ""
    role = name_role("".join(words))
    # In "cell_a" or "trial_v" the last letter is no unit.
    return role, unit if role or len(unit) > 1 else ""


def _rows(path: Path, array: np.ndarray) -> np.ndarray:
    """Return traces as rows: time runs along the longer axis."""
    if array.ndim not in (1, 2) or array.size == 0 or array.dtype.kind not in "fiu":
        raise FileError(
            f"{path} holds an array of shape {array.shape} and type {array.dtype}. "
            "Save real numbers in one or two dimensions, not empty."
        )
    rows = np.atleast_2d(array)
    return rows.T if rows.shape[0] > rows.shape[1] else rows


def _time_step(times: np.ndarray) -> float | None:
    """Return the step of an evenly rising column, if it can only be a time in seconds."""
    if times.size < 2 or not np.isfinite(times).all():
        return None
    steps = np.diff(times.astype(np.float64))
    step = float(steps.mean())
    return step if 1e-6 <= step <= 1.001e-3 and np.allclose(steps, step, rtol=0.1, atol=0) else None
