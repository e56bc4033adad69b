"""A stored dynamic-clamp run: an ordinary clamp file that also holds the whole run.

ACQ4's analysis expects even samples, so the channels are on even ticks. Where the samples were not,
they are kept as well, exactly as they were taken.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import FileError, InputError
from ...clamp._run import ClampRun
from .._files import StrPath, existing_file, reading, require_version, write_atomically
from .._readers.metaarray import metaarray_bytes, read_metaarray
from .calibration import embed, unembed
from .json_codec import from_text, to_text
from .sweep import COMMAND, COMPENSATED, KEY, PRIMARY, RAW, checked_entry, sweep_info

VERSION = 1
SAMPLE_TIME = "sample_time"
_SIGNALS = {"voltages": (PRIMARY, "V"), "raws": (RAW, "V"), "currents": (COMMAND, "A")}
_SIGNALS["truths"] = ("truth", "V")
_TRACES = {"conductances": ("g", "S"), "variables": ("x", "")}


def run_layout(
    run: ClampRun, details: Mapping[str, Any] | None = None, *, amplifier_holding: float = 0.0
) -> tuple[Array, list[dict]]:
    """Return the data and the info of a run's MetaArray: ``MetaArray(data, info=info)``.

    Parameters
    ----------
    details : mapping, optional
        More for the last info dict, such as ACQ4's ``ClampState``, ``DAQ`` and ``Protocol``.
    amplifier_holding : float
        The part of the first cell's current that the amplifier added itself (A). As in any sweep,
        `command` leaves it out.
    """
    if not isinstance(run, ClampRun) or not len(run):
        raise InputError(f"Expected a ClampRun with at least one sample, not {run!r}.")
    channels = _channels(run)
    samples = np.array([values for _, _, values in channels])
    data = _on_ticks(run, samples, [unit == "A" for _, unit, _ in channels])
    stored: dict[str, Any] = {"version": VERSION, "content": to_text(_content(run))}
    if data is not samples:
        stored["samples"] = samples
    elif amplifier_holding:  # Adding it back would not give the same bits.
        stored["current"] = np.array(run.current)
    data[2] -= amplifier_holding

    calibration, timing = run.calibration, run.timing
    entry = sweep_info(
        status=RAW if calibration is None else COMPENSATED,
        reason="the electrode is passive" if calibration is None else "",
        calibration=calibration,
        holding=run._setting("holding", 0),
        amplifier_holding=amplifier_holding,
        signal_path=None if calibration is None else calibration.signal_path,
        method=_first(run.protocol.get("settings", {}).get("compensation", "aec")),
        junction_potential=run.junction_potential,
        tripped=run.tripped or "",
        timing={k: v for k, v in timing.items() if isinstance(v, int | float | str)},
        run=stored,
    )
    last: dict[str, Any] = {"startTime": timing["start_time"]} if "start_time" in timing else {}
    info: list[dict] = [
        {"name": "Channel", "cols": [{"name": name, "units": unit} for name, unit, _ in channels]},
        {"name": "Time", "units": "s", "values": np.arange(data.shape[1]) * run.dt},
        {**last, **(details or {}), KEY: entry},
    ]
    return data, info


def save_run(
    run: ClampRun, path: StrPath, *, overwrite: bool = False, inputs: Iterable[StrPath] = ()
) -> Path:
    """Write a run as a MetaArray file, atomically, and return its path."""
    content = metaarray_bytes(*run_layout(run))
    return write_atomically(path, content, overwrite=overwrite, inputs=inputs)


def load_run(path: StrPath) -> ClampRun:
    """Read a stored run, exactly as it was, but for its calibrations' noise recordings."""
    path = existing_file(path)
    data, info = read_metaarray(path)
    with reading(path, "dynamic-clamp run"):
        return run_from_layout(data, info, str(path))


def run_from_layout(data: Array, info: list[dict], what: str = "This sweep") -> ClampRun:
    """Undo `run_layout`. `what` names the source in messages."""
    entry = checked_entry(info[-1].get(KEY), what)
    if (stored := entry.get("run")) is None:
        raise FileError(f"{what} is not a dynamic-clamp run. Open it with acq4_aec.read.")
    require_version(stored, VERSION, what)
    content = from_text(stored["content"])
    names = [column["name"] for column in info[0]["cols"]]
    named = dict(zip(names, stored.get("samples", data), strict=True))
    named[COMMAND] = stored.get("current", named[COMMAND])
    calibrations = [each and unembed(each, what) for each in content.pop("calibrations")]
    for field, (name, _) in _SIGNALS.items():
        if name in named:
            content[field] = [named[_numbered(name, k)] for k in range(len(calibrations))]
    for field, (prefix, _) in _TRACES.items():
        content[field] = {label: named[f"{prefix}:{label}"] for label in content[field]}
    return ClampRun(times=named[SAMPLE_TIME], calibrations=tuple(calibrations), **content)


def _numbered(name: str, cell: int) -> str:
    return f"{name}:{cell}" if cell else name


def _channels(run: ClampRun) -> list[tuple[str, str, Array]]:
    """Return each channel's name, unit and samples, with the first cell's three first."""
    channels = [
        (_numbered(name, cell), unit, getattr(run, field)[cell])
        for cell in range(len(run.calibrations))
        for field, (name, unit) in _SIGNALS.items()
        if getattr(run, field) is not None
    ]
    for field, (prefix, unit) in _TRACES.items():
        channels += [(f"{prefix}:{label}", unit, v) for label, v in getattr(run, field).items()]
    return [*channels, (SAMPLE_TIME, "s", run.times)]


def _content(run: ClampRun) -> dict[str, Any]:
    return {
        **{name: getattr(run, name) for name in ("dt", "protocol", "seeds", "tripped", "timing")},
        **{name: list(getattr(run, name)) for name in _TRACES},
        "calibrations": [each and embed(each) for each in run.calibrations],
    }


def _on_ticks(run: ClampRun, samples: Array, held: list[bool]) -> Array:
    """Return `samples` itself if they are even and finite, and otherwise resampled.

    Rows that are `held` keep their charge. The last row gives the time of the nearest sample.
    """
    times, dt = run.times, run.dt
    sound = np.isfinite(samples).all(axis=0)
    if sound.all() and np.allclose(np.diff(times), dt, rtol=1e-6, atol=0):
        return samples
    if not sound.any():
        return samples.copy()
    ticks = np.arange(int(times[-1] / dt + 0.5) + 1) * dt
    data = np.empty((len(samples), ticks.size))
    for row, values, is_held in zip(data, samples, held, strict=True):
        if is_held:
            row[:] = run._held_on_ticks(values)
        else:
            row[:] = np.interp(ticks, times[sound], values[sound])
    data[-1] = times[np.searchsorted((times[1:] + times[:-1]) / 2, ticks)]
    return data


def _first(setting: Any) -> Any:
    return setting[0] if isinstance(setting, list | tuple) else setting
