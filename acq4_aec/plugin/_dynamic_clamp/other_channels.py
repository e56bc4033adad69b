"""Other devices' DAQ channels, as ACQ4's config describes them and as the loop needs them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from acq4.devices.DAQGeneric import DAQGeneric
from acq4.devices.MultiClamp import MultiClamp

from ..._errors import InputError
from ...clamp import Mechanism
from ...rigs._realtime.routes import wanted_by
from ...rigs._realtime.spares import Spare, channel_name
from .._prepare import PreparedAmplifier
from .._virtual_amplifier.device import VirtualAmplifier


def terminal_of(daq: Any, mode: str | None) -> str:
    """Return an input's wiring as in ACQ4's own sweeps: its `mode`, or the DAQ's, or RSE."""
    terminal = str(mode or daq.config.get("defaultAIMode") or "rse").lower()
    return terminal.replace("pseudodiff", "pseudo_diff")


def spare_on(daq: Any, channel: str, kind: str, holding: float = 0.0, mode: Any = None) -> Spare:
    """Describe one channel of an ACQ4 DAQ."""
    low, high = daq.config.get("defaultAIRange" if kind == "ai" else "defaultAORange", (-10, 10))
    reach = min(max(-low, high), 10.0)
    return Spare(channel, kind, holding, terminal_of(daq, mode if kind == "ai" else None), reach)


def channels_of(device: Any, daq: str) -> dict[str, Mapping[str, Any]]:
    """Return the config of each channel that a device has on this DAQ."""
    listed = device.listChannels() if hasattr(device, "listChannels") else {}
    return {k: v for k, v in listed.items() if v.get("device") == daq and "channel" in v}


def holding_levels(devices: Iterable[Any], daq: str) -> dict[str, float]:
    """Return, by channel, the volts at which these devices hold their outputs."""
    levels = {}
    for device in (getattr(each, "amplifier", each) for each in devices):
        for name, config in channels_of(device, daq).items():
            if config.get("type") not in ("ao", "do"):
                continue
            if isinstance(device, DAQGeneric):
                level = device.getMapping(name).mapToDaq(name, device.getChanHolding(name))
            elif isinstance(device, MultiClamp | VirtualAmplifier):
                scale = device.getLastState()["extCmdScale"]
                level = device.getHolding(device.getMode()) / scale if scale else 0.0
            else:
                continue
            levels[channel_name(config["channel"])] = float(level)
    return levels


def electrode_channels(amplifiers: Sequence[PreparedAmplifier], role: str) -> dict[str, int]:
    """Return the cell of each "primary" or "command" channel that the loop has as an electrode."""
    return {
        channel_name(amplifier.clamp.adapter.channels[role]["channel"]): cell
        for cell, amplifier in enumerate(amplifiers)
        if role == "primary" or not amplifier.passive
    }


def listed_spares(
    daq: Any, names: Sequence[str], amplifiers: Sequence[PreparedAmplifier]
) -> list[Spare]:
    """Return the channels of a continuous run: the amplifiers' own, and those in `names`.

    Each is a device, or a device and one of its channels with a full stop between them.
    """
    found: dict[str, Spare] = {}
    for name in (*(amplifier.clamp.name() for amplifier in amplifiers), *names):
        owner, _, only = name.partition(".")
        if owner not in daq.dm.listDevices():
            raise InputError(f"The key 'channels' names {owner!r}, which is no device of this rig.")
        channels = channels_of(device := daq.dm.getDevice(owner), daq.name())
        # A camera's trigger output is in its config, but not among its channels.
        if trigger := (device.getTriggerChannels(daq.name()) or {}).get("input"):
            channels.setdefault("triggerOut", {"channel": trigger, "type": "di"})
        if not channels or (only and only not in channels):
            raise InputError(
                f"The key 'channels' names {name!r}, and on {daq.name()} that device has "
                f"{', '.join(channels) or 'no channel'}."
            )
        levels = holding_levels([device], daq.name())
        for config in [channels[only]] if only else channels.values():
            channel = channel_name(config["channel"])
            level, mode = levels.get(channel, 0.0), config.get("mode")
            found[channel] = spare_on(daq, channel, config["type"], level, mode)
    own = {**electrode_channels(amplifiers, "primary"), **electrode_channels(amplifiers, "command")}
    return [spare for channel, spare in found.items() if channel not in own]


def with_wired(
    daq: Any,
    spares: Sequence[Spare],
    mechanisms: tuple[Mechanism, ...],
    amplifiers: Sequence[PreparedAmplifier],
) -> list[Spare]:
    """Add to `spares` the inputs and lines that the mechanisms use."""
    board = next(iter(electrode_channels(amplifiers, "primary"))).partition("/")[0]
    found = list(spares)
    for wanted in wanted_by(mechanisms, board).values():
        if not any((s.channel, s.kind) == (wanted.channel, wanted.kind) for s in found):
            found.append(spare_on(daq, wanted.channel, wanted.kind))
    return found
