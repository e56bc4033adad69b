"""The layout of a stored sweep, and the meaning of the amplifier state that ACQ4 stores with it.

A sweep is a MetaArray of channels by time. `primary` is the compensated potential, or a copy of
`raw` where the status is "raw"; `raw` is what the amplifier gave; `command` is the waveform that
was sent, and may be absent. The last info dict holds `sweep_info` under `KEY`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Array, finite
from ..._errors import InputError
from ..._version import __version__
from ...electrode._calibration.result import Calibration
from ...recording import Recording, SignalPath
from .._channel_choice import Channel, Sweep
from .._files import require_version
from . import sweep as _sweep
from .calibration import KEY as KEY
from .calibration import VERSION, embed
from .json_codec import from_text, to_text

PRIMARY, RAW, COMMAND = "primary", "raw", "command"
COMPENSATED = "compensated"
FIT = "fit"  # the method of a sweep whose calibration, if it has one, is only an earlier one
CHANNELS = "channels"  # the names and units of further channels, outside a MetaArray
_FORMAT = "acq4_aec sweep"

# What ACQ4's NiDAQ notes in a channel's info when it has processed the samples.
_PROCESSING = (
    "filterMethod",
    "filterCutoff",
    "filterOrder",
    "filterPassband",
    "filterStopband",
    "filterPassbandDB",
    "filterStopbandDB",
    "filterBidirectional",
    "downsampling",
    "denoiseMethod",
    "denoiseWidth",
    "denoiseThreshold",
)


def sweep_info(
    *,
    status: str,
    reason: str = "",
    calibration: Calibration | None = None,
    holding: float | None = None,
    amplifier_holding: float = 0.0,
    signal_path: SignalPath | None = None,
    method: str = "aec",
    restore_spikes: object = False,
    **extra: Any,
) -> dict[str, Any]:
    """Return the "AEC" entry of a sweep, made of finite built-in values.

    Parameters
    ----------
    status : {"compensated", "raw"}
    reason : str
        Why the sweep is raw.
    calibration : Calibration, optional
        The one that compensated it.
    holding : float, optional
        The whole current before the first sample (A), `amplifier_holding` included, as in
        `Recording.holding`. It is also the current throughout a sweep with no `command`.
    amplifier_holding : float
        The amplifier's own holding current (A). The cell received `command` plus this.
    signal_path : SignalPath, optional
        The settings during the sweep.
    method : {"aec", "bridge"}
        How a compensated sweep was computed.
    restore_spikes : bool
        That of `Calibration.compensate`. It is stored only where it is true.
    **extra
        Further built-in values, stored as they are.
    """
    if status not in (COMPENSATED, RAW):
        raise InputError(f"status must be 'compensated' or 'raw', not {status!r}.")
    entry = {
        **extra,
        "format": _FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "status": status,
        "reason": str(reason),
        "amplifier_holding": finite("amplifier_holding", amplifier_holding),
    }
    if status == COMPENSATED:
        entry["method"] = method
        if restore_spikes:
            entry["restore_spikes"] = True
    if holding is not None:
        entry["holding"] = finite("holding", holding)
    if signal_path is not None:
        entry["signal_path"] = asdict(signal_path)
    if calibration is not None:
        entry["calibration"] = embed(calibration)
    return entry


def checked_entry(entry: object, what: str) -> Mapping[str, Any]:
    """Return a file's "AEC" entry, or an empty one if it is absent or another program's."""
    if not isinstance(entry, Mapping) or not {"version", "format"} & set(entry):
        return {}
    require_version(entry, VERSION, what)
    return entry


def stored_signal_path(entry: Mapping[str, Any]) -> SignalPath | None:
    """Return the signal path in an "AEC" entry, if it has one."""
    if (stored := entry.get("signal_path")) is None:
        return None
    return SignalPath(**{field.name: stored.get(field.name) for field in fields(SignalPath)})


def entry_provenance(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return what an "AEC" entry adds to the provenance of a recording."""
    if entry.get("status") != COMPENSATED:
        return {"not_compensated": entry["reason"]} if entry.get("reason") else {}
    how = {"method": entry.get("method", "aec")}
    if how["method"] != FIT and (summary := (entry.get("calibration") or {}).get("summary")):
        how.update(
            resistance=summary.get("electrode_resistance"), calibrated=summary.get("created")
        )
        how["electrode_tau"] = summary.get("electrode_tau")
    if entry.get("restore_spikes"):
        how["restore_spikes"] = True
    return {"compensation": how}


def sweep_layout(
    primary: Array, raw: Array, command: Array | None, dt: float, details: Mapping[str, Any]
) -> tuple[Array, list[dict]]:
    """Return the data and the info of a sweep's MetaArray. `details` is its last info dict."""
    channels = [(PRIMARY, "V", primary), (RAW, "V", raw)]
    if command is not None:
        channels.append((COMMAND, "A", command))
    info: list[dict] = [
        {"name": "Channel", "cols": [{"name": name, "units": unit} for name, unit, _ in channels]},
        {"name": "Time", "units": "s", "values": np.arange(primary.size) * dt},
        dict(details),
    ]
    return np.array([values for _, _, values in channels]), info


def clamp_mode(clamp_state: Mapping[str, Any]) -> str | None:
    """Return "IC", "I=0" or "VC" for any driver's name of the mode; None if it does not tell."""
    mode = str(clamp_state.get("mode")).upper()
    if mode == "IC" or mode.startswith("I-CLAMP"):
        return "IC"
    return {"VC": "VC", "V-CLAMP": "VC", "I=0": "I=0"}.get(mode)


def signal_path_from_state(
    clamp_state: Mapping[str, Any], *, amplifier: str | None = None, processing: str | None = None
) -> SignalPath:
    """Return the signal path of a buffered sweep from ACQ4's ``ClampState``.

    What the state does not tell stays unknown.
    """
    params = clamp_state.get("ClampParams") or {}
    axopatch = _number(clamp_state.get("LPF"))  # telegraphed in kHz
    cutoffs = (
        _number(clamp_state.get("LPFCutoff")),
        _number(params.get("PrimarySignalLPF")),
        None if axopatch is None else axopatch * 1e3,
    )
    return SignalPath(
        filter_cutoff=next((hz for hz in cutoffs if hz is not None and hz >= 0), None),
        highpass=_number(params.get("PrimarySignalHPF")),
        neutralisation=_switched(params, "NeutralizationEnable", "NeutralizationCap"),
        bridge=_switched(params, "BridgeBalEnable", "BridgeBalResist"),
        timing="buffered",
        amplifier=amplifier,
        processing=processing,
    )


def amplifier_holding_from_state(clamp_state: Mapping[str, Any]) -> float:
    """Return the current (A) that the amplifier itself adds to the command."""
    if clamp_mode(clamp_state) in ("VC", "I=0"):
        return 0.0
    return _switched(clamp_state.get("ClampParams") or {}, "HoldingEnable", "Holding") or 0.0


def describe_processing(channel_info: Mapping[str, Any]) -> str:
    """Describe the DAQ's filter, downsampling and denoising, for `SignalPath.processing`.

    `channel_info` is a sweep's ``info[-1]["DAQ"]["primary"]``. Untouched samples give "".
    """
    used = ((key, channel_info[key]) for key in _PROCESSING if key in channel_info)
    return ", ".join(
        f"{key}={value if isinstance(value, str) else format(float(value), 'g')}"
        for key, value in used
    )


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


def _switched(params: Mapping[str, Any], switch: str, amount: str) -> float | None:
    if params.get(switch) is None:
        return None
    return _number(params.get(amount)) if params[switch] else 0.0


# The provenance that belongs to one reading of one file.
_ORIGIN = (
    "source",
    "current_source",
    "format",
    "sweep",
    "voltage_channel",
    "current_channel",
    "first_sample",
    "written_by",
    "warnings",
)


def entry_of(recording: Recording, calibration: Calibration | None) -> dict[str, Any]:
    """Return all that is stored beside the traces."""
    provenance = recording.provenance
    return _sweep.sweep_info(
        status=_sweep.RAW if recording.raw is None else _sweep.COMPENSATED,
        reason=provenance.get("not_compensated", "") if recording.raw is None else "",
        method=provenance.get("compensation", {}).get("method", "unknown"),
        restore_spikes=provenance.get("compensation", {}).get("restore_spikes", False),
        calibration=calibration,
        holding=recording.holding,
        amplifier_holding=provenance.get("amplifier_holding", 0.0),
        signal_path=recording.signal_path,
        provenance=to_text(provenance),
        dt=recording.dt,
        samples=len(recording),
    )


def provenance_of(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the provenance that was stored, with where it was first read from as "origin"."""
    stored = from_text(entry["provenance"]) if "provenance" in entry else {}
    if "source" in stored:
        stored.setdefault("origin", {key: stored[key] for key in _ORIGIN if key in stored})
    brief = _sweep.entry_provenance(entry)
    if "compensation" in brief and "compensation" in stored:
        del brief["compensation"]
    if "run" in entry or "dynamic_clamp" in entry:
        brief["dynamic_clamp"] = _loop_details(entry)
    return {key: value for key, value in stored.items() if key not in _ORIGIN} | brief


def _loop_details(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return what `ClampRun.recording` says of the loop. Only the first cell's file has the run."""
    summary = (entry.get("calibration") or {}).get("summary") or {}
    details = {
        "electrode_tau": summary.get("electrode_tau", 0.0),
        "tripped": entry.get("tripped") or None,
        "junction_potential": entry.get("junction_potential", 0.0),
    }
    if run := entry.get("run"):
        content = from_text(run["content"])
        details["seeds"] = content["seeds"]
        if content.get("protocol", {}).get("settings", {}).get("track"):
            details["tracked"] = True
        details["interpolated"] = run.get("interpolated", "samples" in run)
    return details


def further_name(position: int) -> str:
    """Return the name under which a further channel's samples are stored."""
    return f"channel{position}"


def stored_sweep(path: Path, text: str, arrays: Mapping[str, Any], kind: str) -> Sweep:
    """Return the sweep with the entry `text`.

    `arrays` are voltage, current and perhaps raw, and further channels under `further_name`.
    """
    entry = _sweep.checked_entry(from_text(text), str(path))
    if entry["status"] == _sweep.COMPENSATED and arrays.get("raw") is None:
        raise ValueError("it is marked as compensated and has no raw trace")
    if entry.get("samples", len(arrays["voltage"])) != len(arrays["voltage"]):
        raise ValueError(f"it has {len(arrays['voltage'])} of its {entry['samples']} samples")
    recording = Recording(
        arrays["voltage"],
        arrays["current"],
        float(arrays["dt"] if "dt" in arrays else entry["dt"]),
        holding=entry["holding"],
        signal_path=_sweep.stored_signal_path(entry) or SignalPath(),
        raw=arrays.get("raw"),
    )
    reading = {"format": kind, "written_by": entry.get("written_by", "acq4_aec")}
    sweep = Sweep.of(path, recording, {**provenance_of(entry), **reading})
    further = [
        Channel(name, arrays[further_name(position)], unit)
        for position, (name, unit) in enumerate(entry.get(CHANNELS, ()))
    ]
    return replace(sweep, calibration=entry.get("calibration"), further=further)
