"""A sweep's whole command: the amplifier's own waveform, with the stimuli of its "aec" section."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks import Array, signal
from ..._errors import InputError
from ...io._stored.sweep import clamp_mode
from ...stimuli import regenerate
from .._adapter import Adapter, Scale
from .._amplifiers import AxoPatchAdapter, MultiClampAdapter

SECTION = "aec"


def amplifier_command(adapter: Adapter, command: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of an AECClamp's command, with its "aec" section turned into a waveform."""
    copy = _dicts_copied({key: value for key, value in command.items() if key != SECTION})
    if command.get(SECTION):
        _output(adapter, copy)["command"] = whole_waveform(adapter, command)[0]
    elif np.ndim(waveform := own_waveform(adapter, copy)):
        signal("command", waveform)  # ACQ4 would hand NaN to the board.
    return copy


def own_waveform(adapter: Adapter, command: Mapping[str, Any]) -> Any:
    """Return the waveform of the amplifier's own controls, or None."""
    return _output(adapter, _dicts_copied(command)).get("command")


def whole_waveform(adapter: Adapter, command: Mapping[str, Any]) -> tuple[Array, float]:
    """Return the current (A) that a command with an "aec" section sends, and its holding level."""
    mode = command.get("mode") or adapter.mode()
    if clamp_mode({"mode": mode}) != "IC":
        raise InputError(
            f"Stimuli and calibrations are currents, and the mode is {mode}. "
            "Choose current clamp (IC), or set the stimulus to None and calibration to Never."
        )
    section, output = command[SECTION], _output(adapter, _dicts_copied(command))
    holding = float(command.get("holding", output.get("holding", adapter.holding("IC"))))
    own = holding if output.get("command") is None else signal("command", output["command"])
    stimulus, noise = section.get("stimulus"), section.get("calibration_noise")
    current = own + (regenerate(stimulus) if stimulus else np.zeros(noise["samples"]))
    if noise:
        # The kernel is measured on noise alone: a step or a spike underneath would spoil it.
        current[: noise["stop"]] = holding + regenerate(noise)[: noise["stop"]]
    return current, holding


def current_sent(adapter: Adapter, command: Mapping[str, Any]) -> Array | None:
    """Return the current (A) that any command sends; None if it has no waveform of current."""
    if command.get(SECTION):
        return whole_waveform(adapter, command)[0]
    own = own_waveform(adapter, command)
    is_current = clamp_mode({"mode": command.get("mode", "IC")}) == "IC"
    return np.asarray(own) if is_current and np.ndim(own) else None


def current_scale(adapter: Adapter, *, read_daq: bool = True) -> Scale | None:
    """Return the command's scale in current clamp, if it can be known without changing mode."""
    if isinstance(adapter, MultiClampAdapter):
        known = (adapter.state("IC") or {}).get("extCmdScale")
        return Scale(known) if known else None
    # Reading an Axopatch's telegraphs waits for the DAQ, which a measurement may be holding.
    if isinstance(adapter, AxoPatchAdapter) and not read_daq:
        return None
    return adapter.settings().command if adapter.mode() == "IC" else None


def check_range(adapter: Adapter, scale: Scale, current: Array, holding: float) -> None:
    """Raise unless the DAQ can send `current` and `holding` (A) without clipping."""
    low, high = sorted(scale(volts) for volts in adapter.span("command"))
    for value in (min(current.min(), holding), max(current.max(), holding)):
        if not low <= value <= high:
            raise InputError(
                f"The command would reach {value * 1e9:+.3g} nA, beyond the output range of "
                f"{low * 1e9:+.3g} to {high * 1e9:+.3g} nA. Lower the stimulus or the holding "
                "current, or raise the amplifier's command sensitivity."
            )


def _output(adapter: Adapter, command: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a command that has, or would have, the waveform under "command"."""
    if isinstance(channel := command.get(adapter.columns["command"]), dict):
        return channel
    if command.get("command") is None and "daqProtocol" in command:
        return command["daqProtocol"].setdefault("command", {})
    return command


def _dicts_copied(command: Mapping[str, Any]) -> dict[str, Any]:
    # ACQ4's tasks edit their commands, and DAQGeneric's even removes the waveform.
    return {k: _dicts_copied(v) if isinstance(v, dict) else v for k, v in command.items()}
