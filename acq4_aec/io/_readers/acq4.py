"""Reading the sweeps that ACQ4's clamp devices store, and the task folders that hold them."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import AECWarning, FileError
from ..._mapped import BLOCK, mapping_of
from ..._units import parse_unit
from ...recording import SignalPath
from .._channel_choice import Channel, Sweep, require_sweep
from .._stored import sweep as _sweep
from .._stored.calibration import is_calibration, noise_recording
from .._stored.sweep import COMMAND, KEY, PRIMARY, RAW, provenance_of
from .metaarray import INJECTED, read_metaarray

FORMAT = "acq4"


def read_acq4(path: Path, sweep: int, paired: bool) -> Sweep:
    """Read a clamp's .ma file, or the noise recording inside a saved calibration."""
    data, info = read_metaarray(path)
    require_sweep(path, sweep, 1)
    details = info[-1]
    entry = _sweep.checked_entry(details.get(KEY), str(path))
    if is_calibration(entry):
        if (noise := noise_recording(entry, path)) is None:
            raise FileError(f"{path} is a calibration with no recording in it. Name a sweep.")
        return Sweep.of(path, noise, {"format": "calibration"})

    channels, time_axis = _columns(path, data, info)
    daq = details.get("DAQ") or {}
    state = _trusted_state(path, details, entry)
    command = _command_name(channels, daq)
    _refuse_voltage_clamp(path, state, channels, command)
    length = next(iter(channels.values())).values.size
    if INJECTED in channels and "dynamic_clamp" in entry:
        channels[INJECTED] = replace(channels[INJECTED], role="current", holding=entry["holding"])
    elif (current := _current(channels.get(command), length, daq, state, entry)) is not None:
        channels[command] = current
    if PRIMARY in channels:
        channels[PRIMARY] = _primary(channels, entry)
    primary_info: dict = daq.get(PRIMARY) or next((i for i in daq.values() if "rate" in i), {})
    provenance = {**provenance_of(entry), "format": FORMAT}
    if isinstance(details.get("startTime"), float):
        provenance["start_time"] = details["startTime"]
    return Sweep(
        path,
        list(channels.values()),
        _interval(path, time_axis, primary_info.get("rate"), entry.get("dt")),
        _signal_path(state, primary_info, entry),
        provenance,
        whole=bool(entry),
    )


def _columns(path: Path, data: np.ndarray, info: list[dict]) -> tuple[dict[str, Channel], dict]:
    named = [axis for axis in range(data.ndim) if info[axis].get("cols")]
    if data.ndim != 2 or len(named) != 1:
        raise FileError(
            f"{path} is not a sweep: it holds an array of shape {data.shape} without one axis of "
            "named channels. Name a clamp's file, such as Clamp1.ma."
        )
    axis = named[0]
    channels = [
        Channel(str(column.get("name", position)), values, str(column.get("units") or ""))
        for position, (column, values) in enumerate(
            zip(info[axis]["cols"], np.moveaxis(data, axis, 0), strict=True)
        )
    ]
    return {channel.name: channel for channel in channels}, info[1 - axis]


def _trusted_state(path: Path, details: Mapping[str, Any], entry: Mapping[str, Any]) -> dict:
    """Return ``ClampState``, less the settings that a MultiClamp did not read for this sweep."""
    state = dict(details.get("ClampState") or {})
    protocol = details.get("Protocol") or {}
    if "extCmdScale" in state and "mode" in protocol and not protocol.get("recordState"):
        stale = _sweep.amplifier_holding_from_state(state)
        if stale and "amplifier_holding" not in entry:
            warnings.warn(
                f"{path} was recorded without the amplifier's state. An earlier reading shows a "
                f"holding current of {stale * 1e12:g} pA, which is assumed. If it had changed, "
                "the compensated potential is off by a constant.",
                AECWarning,
                stacklevel=5,
            )
        state["ClampParams"] = {"HoldingEnable": True, "Holding": stale}
    return state


def _command_name(channels: Mapping[str, Channel], daq: Mapping[str, Any]) -> str:
    # A plain DAQGeneric amplifier names its channels as its config pleases.
    outputs = [name for name in channels if daq.get(name, {}).get("type") == "ao"]
    if len(outputs) > 1:
        outputs = [name for name in outputs if channels[name].quantity == "current"]
    return outputs[0] if COMMAND not in channels and len(outputs) == 1 else COMMAND


def _refuse_voltage_clamp(
    path: Path, state: Mapping[str, Any], channels: Mapping[str, Channel], command: str
) -> None:
    mode = _sweep.clamp_mode(state)
    inputs = {c.quantity for name, c in channels.items() if name != command}
    primary = channels[PRIMARY].quantity if PRIMARY in channels else None
    commanded = channels[command].quantity if command in channels else None
    measures_current = primary == "current" or inputs == {"current"}
    if mode == "VC" or (mode is None and measures_current and commanded == "voltage"):
        raise FileError(
            f"{path} is a voltage-clamp sweep. Electrode compensation needs a recording made "
            "in current clamp (IC)."
        )


def _current(
    command: Channel | None,
    length: int,
    daq: Mapping[str, Any],
    state: Mapping[str, Any],
    entry: Mapping[str, Any],
) -> Channel | None:
    if _sweep.clamp_mode(state) == "I=0":  # The amplifier ignores its command input.
        return Channel(COMMAND, np.zeros(length), "A", "current", holding=0.0)
    offset = entry.get("amplifier_holding", _sweep.amplifier_holding_from_state(state))
    holding = daq.get(command.name if command else COMMAND, {}).get("holding")
    if "holding" in entry:
        holding = entry["holding"] - offset
    if command is None:
        if holding is None:
            return None
        command = Channel(COMMAND, np.full(length, float(holding)), "A")
    fault = "" if state or "run" in entry else _scaling_fault(command)
    return replace(command, role="current", holding=holding, offset=offset, fault=fault)


def _scaling_fault(command: Channel) -> str:
    # An output's scale is around 1e9 V/A, so its square makes any real command enormous.
    peak = np.abs(command.values).max(initial=0)
    if command.unit != "A" or not peak > 1:
        return ""
    return (
        f"reaches {peak:.3g}, too large for amperes: a plain DAQGeneric device stores an output "
        "multiplied twice by its scale. Choose a recorded current monitor with --current-channel, "
        "or divide the command by the square of the channel's scale and save it for --current."
    )


def _primary(channels: Mapping[str, Channel], entry: Mapping[str, Any]) -> Channel:
    primary = replace(channels[PRIMARY], role="voltage")
    if RAW not in channels:
        if entry.get("status") == _sweep.COMPENSATED:
            raise ValueError("it is marked as compensated and has no raw channel")
        return primary
    raw = channels[RAW].values
    compensated = entry.get("status") == _sweep.COMPENSATED
    seen = slice(None if mapping_of(raw) is None else BLOCK)
    if compensated or not np.array_equal(raw[seen], primary.values[seen], equal_nan=True):
        return replace(primary, raw=raw)
    return primary


def _interval(
    path: Path, axis: Mapping[str, Any], rate: float | None, dt: float | None
) -> float | None:
    times = np.asarray(axis.get("values", ()), dtype=np.float64)
    unit = parse_unit(axis.get("units") or "s")
    if times.size < 2 or unit is None or unit.quantity != "time":
        return 1 / rate if rate else None
    # The axis of a long run stays on disk, and is even by construction.
    steps = np.diff(times if mapping_of(times) is None else times[:BLOCK]) * unit.size
    if not np.allclose(steps, steps.mean(), rtol=0.1, atol=0):
        raise FileError(
            f"The samples of {path} are not evenly spaced: they are {steps.min():g} to "
            f"{steps.max():g} s apart. Use a sweep with one sampling rate."
        )
    # Prefer the values that carry no rounding from the time axis.
    exact = (dt or 0.0, 1 / rate if rate else 0.0, float(steps[0]))
    mean = float(steps.mean())
    return next((each for each in exact if math.isclose(each, mean, rel_tol=1e-9)), mean)


def _signal_path(
    state: Mapping[str, Any], primary_info: Mapping[str, Any], entry: Mapping[str, Any]
) -> SignalPath:
    path = _sweep.stored_signal_path(entry)
    if not primary_info:
        return path or (_sweep.signal_path_from_state(state) if state else SignalPath())
    path = path or _sweep.signal_path_from_state(state)
    return replace(path, processing=_sweep.describe_processing(primary_info))


NUMBERED = re.compile(r"\d{3,}(_\d{3,})*")


def sweep_files(folder: Path, device: str | None) -> list[Path]:
    """Return the clamp's file for each sweep, in order. A sweep that lacks it keeps its place."""
    runs = [run for run in folder.iterdir() if NUMBERED.fullmatch(run.name) and run.is_dir()]
    runs = sorted(runs, key=lambda run: [int(n) for n in run.name.split("_")]) or [folder]
    files: dict[str, list[Path]] = {}
    for path in (path for run in runs for path in sorted(run.glob("*.ma"))):
        files.setdefault(path.stem, []).append(path)
    if not files:
        raise FileError(f"{folder} is a folder with no ACQ4 sweeps in it. Name one file.")
    if device is None:
        clamps = list(files)
        if len(clamps) > 1:
            clamps = [name for name, paths in files.items() if any(map(_is_clamp, paths[:3]))]
        if len(clamps) == 1:
            device = clamps[0]
    if device not in files:
        raise FileError(
            f"{folder} is a folder with the files of {', '.join(files)}. "
            "Choose the clamp with --device (device= in Python), or name one file."
        )
    return [run / f"{device}.ma" for run in runs]


def _is_clamp(path: Path) -> bool:
    try:
        info = read_metaarray(path, with_data=False)[1]
        entry = _sweep.checked_entry(info[-1].get(_sweep.KEY), str(path))
    except FileError:
        return False
    names = {column.get("name") for axis in info[:-1] for column in axis.get("cols", ())}
    return _sweep.PRIMARY in names and "provenance" not in entry and not is_calibration(entry)
