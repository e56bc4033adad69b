"""An adapter for each kind of amplifier that ACQ4 drives."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from typing import Any

import numpy as np
from acq4.devices.AxoPatch200 import AxoPatch200
from acq4.devices.AxoPatch200.AxoPatch200 import AP200DataMapping
from acq4.devices.DAQGeneric import DAQGeneric
from acq4.devices.MultiClamp import MultiClamp

from .._errors import InputError
from .._findings import Finding
from ..io._stored.sweep import amplifier_holding_from_state, signal_path_from_state
from ..recording import SignalPath
from ..rigs._realtime.boards import unusual_gain
from ._adapter import DIRECT, Adapter, Scale, Settings
from ._log import log
from ._virtual_amplifier.device import VirtualAmplifier

CHANNEL_KEYS = ("primaryChannel", "commandChannel")
AMPLIFIER_KEYS = (*CHANNEL_KEYS, "beta")

# A MultiClamp's parameter: the finding's code, what it does when it is on, and the remedy.
_SHIFTS = {
    "OutputZeroEnable": ("output_zero", "Output Zero shifts the potential", "Turn it off"),
    "PrimarySignalHPF": (
        "highpass",
        "high-pass filter removes the steady potential",
        "Set it to DC",
    ),
}
_SCALES = {
    "primary": "An input's scale is the inverse: 0.1 for 10 V/V.",
    "command": "An output's scale is in volts per ampere: 1e9 for 1 nA/V.",
}
_UNSEEN = "adds a current that no command shows"
_ADDITIONS = {
    "SlowCurrentInjEnable": ("slow_current", f"slow current injection {_UNSEEN}", "Turn it off"),
    "TestSignalEnable": ("test_signal", f"test signal (Tuning) {_UNSEEN}", "Turn it off"),
}


def adapter_for(device: Any, where: str, config: Mapping[str, Any]) -> Adapter:
    """Return the adapter for `device`; `config` is that of the AECClamp called `where`."""
    adapter: Adapter
    if "beta" in config and not isinstance(device, AxoPatch200):
        raise InputError(
            f"{where} has the key 'beta', which is only for an AxoPatch200. Remove it."
        )
    if isinstance(device, MultiClamp | VirtualAmplifier):
        adapter = MultiClampAdapter(device)
    elif isinstance(device, AxoPatch200):
        if (beta := config.get("beta", 1)) not in (1, 0.1) or beta is True:
            raise InputError(f"{where}: beta is {beta!r}. Give 1 or 0.1, as on the CONFIG switch.")
        adapter = AxoPatchAdapter(device, float(beta))
    # Importing MockClamp before ACQ4's log server runs would leave it without one.
    elif any(kind.__name__ == "MockClamp" for kind in type(device).__mro__):
        adapter = MockClampAdapter(device)
    elif isinstance(device, DAQGeneric):
        return GenericAdapter(device, where, config)
    else:
        raise InputError(
            f"{where} cannot wrap {device.name()!r}, which is a {type(device).__name__}. Name a "
            "MultiClamp, AxoPatch200, DAQGeneric, MockClamp or VirtualAmplifier."
        )
    for key in CHANNEL_KEYS:
        if key in config:
            raise InputError(
                f"{where} has the key {key!r}, which is only for a DAQGeneric amplifier. "
                f"Remove it: {device.name()!r} knows its own channels."
            )
    return adapter


def _path(device: Any, state: Mapping[str, Any]) -> SignalPath:
    return signal_path_from_state(state, amplifier=device.name(), processing="")


class MultiClampAdapter(Adapter):
    """A MultiClamp, or the virtual amplifier that imitates one."""

    PARAMS = (
        "BridgeBalEnable",
        "BridgeBalResist",
        "NeutralizationEnable",
        "NeutralizationCap",
        "PrimarySignalLPF",
        "PrimarySignalHPF",
        "Holding",
        "HoldingEnable",
        "OutputZeroEnable",
    )

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self.channels = {role: device.config[f"{role}Channel"] for role in self.columns}
        self.simulated = isinstance(device, VirtualAmplifier)

    @property
    def make(self) -> str | None:
        return None if self.simulated and not self.device.rig.amplifier.lead else "multiclamp"

    def bridge(self) -> float:
        # Asked of the driver, because the device's cache misses changes made in the Commander.
        params = self.device.mc.getParams(["BridgeBalEnable", "BridgeBalResist"])
        return float(params["BridgeBalResist"]) if params["BridgeBalEnable"] else 0.0

    def enable_bridge(self, enable: bool) -> None:
        self.device.mc.setParam("BridgeBalEnable", enable)
        getattr(self.device, "_paramCache", {}).pop("BridgeBalEnable", None)

    def own_holding(self) -> float:
        params = self.device.mc.getParams(["Holding", "HoldingEnable"])
        return amplifier_holding_from_state({"mode": "IC", "ClampParams": params})

    def cancels_access(self) -> bool:
        try:
            params = self.device.mc.getParams(["WholeCellCompEnable", "RsCompEnable"])
        except Exception:  # It has left voltage clamp since the pulse.
            return True
        return any(params.values())

    def translate(self, command: dict[str, Any], samples: int) -> dict[str, Any]:
        _drop_empty_waveforms({"command": command})
        asked = command.get("recordState", False)
        compensable = str(command.get("mode")).upper() == "IC" and "stimulus" not in command
        if compensable and asked is not True:
            command["recordState"] = sorted({*self.PARAMS, *(asked or ())})
        return command

    def settings(self, task: Any = None) -> Settings:
        # The state is the device's live dict, and keeps ClampParams from whichever task last asked.
        state = deepcopy(self.device.getLastState() if task is None else task.state)
        if task is None:
            state["ClampParams"] = dict(self.device.mc.getParams(list(self.PARAMS)))
        else:
            if not task.cmd.get("recordState"):
                state.pop("ClampParams", None)
            task.state = state
        state["holding"] = holding = self.holding(state["mode"])
        params = state.get("ClampParams") or {}
        if params and state["mode"] == "IC" and (task is None or "stimulus" not in task.cmd):
            for name in _ADDITIONS:  # ACQ4 does not record these, and a 700A lacks the first.
                with suppress(Exception):
                    params.update(self.device.mc.getParams([name]))
        signal = state["primarySignal"]
        other = any(word in signal for word in ("AC", "Aux", "Bath", "Command"))
        problem = (
            f"The amplifier's primary output is {signal!r}. Set it to 'Membrane Potential'."
            if other or state["primaryUnits"] != "V"
            else ""
        )
        return Settings(
            state=state,
            primary=Scale(state["primaryScaleFactor"]),
            command=Scale(state["extCmdScale"]),
            signal_path=_path(self.device, state),
            holding=holding,
            own_holding=amplifier_holding_from_state(state),
            problem=problem,
            shifts=_switched_on(params, _SHIFTS),
            additions=_switched_on(params, _ADDITIONS),
        )


def _switched_on(
    params: Mapping[str, Any], table: Mapping[str, tuple[str, str, str]]
) -> tuple[Finding, ...]:
    return tuple(
        Finding(code, "warning", f"The amplifier's {effect}. {remedy} in the Commander.")
        for name, (code, effect, remedy) in table.items()
        if params.get(name)
    )


def _generic_scales(group: Any, primary: str, command: str) -> dict[str, Any]:
    """Return the scales of two channels of a DAQGeneric, as keywords for `Settings`."""
    mapping = group.getMapping([primary, command])
    zero, one = (mapping.mapFromDaq(primary, volts) for volts in (0.0, 1.0))
    # Only mapToDaq is right for an output: mapFromDaq applies its scale a second time.
    at_zero, at_one = (mapping.mapToDaq(command, value) for value in (0.0, 1.0))
    slope = at_one - at_zero
    return {
        "primary": Scale(float(one - zero), float(zero)),
        "command": Scale(float(1 / slope), float(-at_zero / slope)),
    }


def _drop_empty_waveforms(channels: Mapping[str, Any]) -> None:
    # A task GUI with no function sends None, on which DAQGeneric fails to return the whole sweep.
    for options in channels.values():
        if options.get("command", ...) is None:
            del options["command"]


def _level_before(task: Any, channel: str, holding: float) -> float:
    return holding if task is None else task._DAQCmd.get(channel, {}).get("preset", holding)


class MockClampAdapter(Adapter):
    """ACQ4's simulated clamp."""

    simulated = True

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self.channels = device.daqConfig

    def translate(self, command: dict[str, Any], samples: int) -> dict[str, Any]:
        mode = command.setdefault("mode", self.mode())
        channels = command.setdefault("daqProtocol", {})
        _drop_empty_waveforms(channels)
        output = channels.setdefault("command", {})
        holding = command.get("holding", output.get("holding", self.holding(mode)))
        output["holding"] = holding
        # Its simulator runs only when a waveform is written.
        output.setdefault("command", np.full(samples, float(holding)))
        return command

    def settings(self, task: Any = None) -> Settings:
        mode = self.mode()
        holding = self.holding(mode) if task is None else task.holdingVals["command"]
        state = {**deepcopy(getattr(task, "ampState", {})), "mode": mode, "holding": holding}
        return Settings(
            state=state,
            signal_path=_path(self.device, state),
            holding=_level_before(task, "command", holding),
            **_generic_scales(self.device.daqDev, "primary", "command"),
        )


class _ChannelGroupAdapter(Adapter):
    """An amplifier that ACQ4 knows as a group of DAQ channels, and not as a PatchClamp."""

    def state(self, mode: str | None = None) -> dict[str, Any]:
        mode = mode or self.mode()
        return {"mode": mode, "holding": self.holding(mode)}

    def _telegraphs(self) -> dict[str, Any]:
        return {}

    def settings(self, task: Any = None) -> Settings:
        state = {**self.state(), **self._telegraphs()}
        primary, command = self.columns["primary"], self.columns["command"]
        return Settings(
            state=state,
            signal_path=_path(self.device, state),
            holding=_level_before(task, command, state["holding"]),
            **_generic_scales(self.device, primary, command),
        )


class AxoPatchAdapter(_ChannelGroupAdapter):
    """An Axopatch 200, 200A or 200B, whose mode switch is turned by hand when ACQ4 asks.

    ACQ4's device takes its own lock and then waits for the DAQ, to read a telegraph. A sweep has
    the DAQ, and needs that lock to put the holding current back. So here the DAQ is taken first.
    """

    def __init__(self, device: Any, beta: float = 1.0) -> None:
        super().__init__(device)
        self.channels, self._beta = device.listChannels(), beta
        self._polled: Settings | None = None
        self._mode: str | None = None
        if beta != 1:
            _scale_current_command(device, beta)

    @contextmanager
    def _locked(self, *, wait: bool) -> Iterator[bool]:
        """Hold the DAQs and the device's lock. Without `wait`, yield False if any is taken."""
        with ExitStack() as undo:
            for name in sorted({channel["device"] for channel in self.channels.values()}):
                daq = self.device.dm.getDevice(name)
                if not (free := daq.reserve(block=wait)):
                    break
                undo.callback(daq.release)
            else:
                if not wait and (free := self.device.devLock.tryLock()):
                    undo.callback(self.device.devLock.unlock)
            yield free

    def poll(self) -> Settings | None:
        with self._locked(wait=False) as free:
            if free:
                self._polled = super().poll()
        return self._polled

    def settings(self, task: Any = None) -> Settings:
        with self._locked(wait=True):
            return super().settings(task)

    def _common_name(self, mode: str) -> str:
        if mode.lower() in self.device.modeAliases:
            return mode.upper()
        if mode not in self.device.ivModes:
            raise InputError(
                f"{self.device.name()} has no mode {mode!r}. Use IC, I=0, VC or one of "
                f"{self.device.listModes()}."
            )
        return (
            "I=0" if mode == self.device.modeAliases["i=0"] else self.device.ivModes[mode].upper()
        )

    def _own_name(self, mode: str) -> str:
        common = self._common_name(mode)
        if mode in self.device.listModes():
            return mode
        # There are two current-clamp positions; never ask the user to leave one for the other.
        present = self.own_mode()
        return (
            present
            if self._common_name(present) == common
            else self.device.modeAliases[common.lower()]
        )

    def mode(self) -> str:
        return self._common_name(self.own_mode())

    def own_mode(self) -> str:
        # While another thread has the board, the telegraph cannot be read, and the last stands.
        with self._locked(wait=self._mode is None) as free:
            if free:
                self._mode = self.device.getMode()
        return str(self._mode)

    def set_mode(self, mode: str) -> None:
        with self._locked(wait=True):
            self.device.setMode(self._own_name(mode))

    def holding(self, mode: str) -> float:
        mode = self._common_name(mode)
        return 0.0 if mode == "I=0" else float(self.device.holding[mode.lower()])

    def set_holding(self, mode: str, value: float | None) -> None:
        mode = self._common_name(mode)
        if mode != "I=0":
            with self._locked(wait=True):
                self.device.setHolding(mode.lower(), value)

    def relay(self, state: Callable[[Any], None], holding: Callable[[str, float], None]) -> None:
        def holding_changed(channel: str, levels: Any) -> None:
            if isinstance(levels, dict):
                for mode, level in levels.items():
                    holding(mode.upper(), level)

        self.device.sigHoldingChanged.connect(holding_changed, DIRECT)
        self.device.sigModeChanged.connect(
            lambda mode: state(self.state(self._common_name(mode))), DIRECT
        )

    def translate(self, command: dict[str, Any], samples: int) -> dict[str, Any]:
        if "mode" in command:
            command["mode"] = self._own_name(command["mode"])
        channels = command.setdefault("daqProtocol", {})
        _drop_empty_waveforms(channels)
        # Naming the output makes the task return it to the holding level, waveform or none.
        output = channels.setdefault("command", {})
        if "holding" in command:
            output["holding"] = command["holding"]
        return command

    def _telegraphs(self) -> dict[str, Any]:
        device = self.device
        # getLPF scales the filter's telegraph by the output gain, so it is read here in volts.
        volts = device.readChannel("LPFChannel", raw=True)
        kilohertz = float(device.lpf_freq[np.abs(device.lpf_tel - volts).argmin()])
        return {
            "modeSwitch": self.own_mode(),
            "gain": float(device.getGain()),
            "LPF": kilohertz,
            "beta": self._beta,
        }


def _scale_current_command(device: Any, beta: float) -> None:
    """Give an Axopatch its true sensitivity in current clamp, 2/β nA/V, where ACQ4 has 2 nA/V.

    Holding levels, waveforms and test pulses all go through the device's mapping.
    """

    class ScaledMapping(AP200DataMapping):
        def getGain(self, chan: str, mode: str | None, switch: Any = None) -> float:
            mode = mode or self.mode or device.getMode()
            is_current = chan == "command" and self.ivModes[mode] == "ic"
            return super().getGain(chan, mode, switch) * (beta if is_current else 1.0)

    device.getMapping = lambda chans=None, mode=None: ScaledMapping(
        device, device.ivModes, chans, mode
    )
    device.setHolding()


class GenericAdapter(_ChannelGroupAdapter):
    """An amplifier with no driver, such as an Axoclamp 2B. It is taken to be in current clamp."""

    def __init__(self, device: Any, where: str, config: Mapping[str, Any]) -> None:
        super().__init__(device)
        available = device.listChannels()
        for role, kind, units in (("primary", "ai", "V"), ("command", "ao", "A")):
            fitting = [name for name, channel in available.items() if channel["type"] == kind]
            name = config.get(f"{role}Channel", fitting[0] if len(fitting) == 1 else role)
            if name not in fitting:
                raise InputError(
                    f"{where}: {device.name()!r} has no {kind!r} channel called {name!r}. "
                    f"Set {role}Channel to one of {fitting}."
                )
            if available[name].get("units", units) != units:
                raise InputError(
                    f"{where}: channel {name!r} of {device.name()!r} has units "
                    f"{available[name]['units']!r}. The {role} channel must be scaled to {units!r}."
                )
            self.columns[role] = name
        self.channels = {role: available[name] for role, name in self.columns.items()}
        for role, kind in (("primary", "input"), ("command", "command")):
            scale = device.getChanScale(name := self.columns[role])
            if doubt := unusual_gain(kind, 1 / scale if scale else math.inf):
                told = f"With a scale of {scale:g} on {name!r}, {doubt} {_SCALES[role]}"
                log(device, logging.WARNING, told)

    def mode(self) -> str:
        return "IC"

    def set_mode(self, mode: str) -> None:
        if str(mode).upper() != "IC":
            raise InputError(
                f"{self.device.name()} is a DAQGeneric amplifier, which ACQ4 cannot switch to "
                f"{mode!r}. Its channels are scaled for current clamp: use mode 'IC'."
            )

    def holding(self, mode: str) -> float:
        if mode.upper() != "IC":
            return 0.0
        return float(self.device.getChanHolding(self.columns["command"]))

    def set_holding(self, mode: str, value: float | None) -> None:
        self.set_mode(mode)
        self.device.setChanHolding(self.columns["command"], value)

    def relay(self, state: Callable[[Any], None], holding: Callable[[str, float], None]) -> None:
        def changed(channel: str, level: float) -> None:
            if channel == self.columns["command"]:
                holding("IC", level)
                state(self.state())

        self.device.sigHoldingChanged.connect(changed, DIRECT)

    def translate(self, command: dict[str, Any], samples: int) -> dict[str, Any]:
        """Take either DAQGeneric's commands, keyed by channel, or those of a PatchClamp."""
        self.set_mode(command.get("mode", "IC"))
        channels = {key: value for key, value in command.items() if isinstance(value, dict)}
        output = channels.setdefault(self.columns["command"], {})
        for key in ("command", "holding"):
            if key in command and not isinstance(command[key], dict):
                output[key] = command[key]
        channels.setdefault(self.columns["primary"], {})["record"] = True
        _drop_empty_waveforms(channels)
        return channels
