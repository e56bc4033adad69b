"""The VirtualAmplifier device: the virtual rig on ACQ4's mock DAQ."""

from __future__ import annotations

import time
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from acq4.devices.MultiClamp.taskGUI import MultiClampTaskGui
from acq4.devices.PatchClamp import PatchClamp

from ..._checks import Array, finite, positive
from ..._errors import InputError
from ...rigs import (
    Amplifier,
    Background,
    Cell,
    Course,
    Dendrite,
    SimulatedSweep,
    SomaticH,
    VirtualRig,
)
from ...rigs._simulator.morphology import CONSTRUCTED
from ...rigs._simulator.voltage_clamp import clamp_current
from .._config import HOST_KEYS, check_keys, find_device, switch
from .._locks import reserve
from .device_gui import VirtualAmplifierDock
from .multiclamp_params import Commander
from .task import DAQ_RANGE, VirtualTask

_PARTS = ("electrode", "cell", "amplifier")
_NESTED = {"dendrite": Dendrite, "background": Background, "h_current": SomaticH, "course": Course}
_TREE_KEYS = (
    "morphology",
    "tau",
    "axial_resistivity",
    "specific_capacitance",
    "spine_factor",
    "scale",
)
_CHANNELS = {"commandChannel": "ao", "primaryChannel": "ai"}
_KEYS = (
    *HOST_KEYS,
    *_PARTS,
    *_CHANNELS,
    "preset",
    "seed",
    "icHolding",
    "vcHolding",
    "commandScale",
)
_SIGNALS = ("Membrane Potential", "Membrane Current")
_CURRENT_NOISE = 2e-12  # A RMS in voltage clamp; a plausible value, not a measured one


class VirtualAmplifier(PatchClamp):
    """A simulated amplifier, electrode and cell. It takes the commands of a MultiClamp.

    Configuration options:

    * **commandChannel**, **primaryChannel** (dict, required): device, channel and type, on a
      NiDAQ with ``mock: True``.
    * **preset** (str): 'sharp' (default), 'patch', 'model_cell', 'bath', 'pyramidal' or
      'interneuron'.
    * **electrode**, **cell**, **amplifier** (dict): fields of the classes of those names in
      `acq4_aec.rigs` that differ from the preset, in SI units. **cell** also takes the arguments
      of `Cell.from_morphology`, with a path that may be relative to the config's folder.
      **amplifier** also takes ``multiclamp: True``, for the circuit of a MultiClamp 700B.
    * **seed** (int): makes the noise repeatable.
    * **icHolding** (A, default 0), **vcHolding** (V, default -0.065).
    * **commandScale** (A/V): command sensitivity in current clamp. Default 2e-9.
    * **testPulse** (dict): as for any PatchClamp.

    Attributes
    ----------
    truth : SimulatedSweep or None
        The last current-clamp or I=0 sweep with the cell's true potential, at the DAQ's full rate.
    """

    def __init__(self, manager: Any, config: dict[str, Any], name: str) -> None:
        where = f"VirtualAmplifier {name!r}"
        check_keys(where, config, _KEYS)
        config = {**config, **{key: _channel(manager, where, config, key) for key in _CHANNELS}}
        rig = VirtualRig(config.get("preset", "sharp"), seed=config.get("seed"))
        self.mc = Commander(rig, self._announce)
        electrode, cell, amplifier = (config.get(key, {}) for key in _PARTS)
        rig.electrode = _part(f"{where}: electrode", rig.electrode, electrode)
        rig.cell = _cell(f"{where}: cell", rig.cell, cell, Path(manager.configDir or ""))
        rig.amplifier = _amplifier(f"{where}: amplifier", amplifier)
        self.truth: SimulatedSweep | None = None
        self._command_scale = positive(f"{where}: commandScale", config.get("commandScale", 2e-9))
        self._holding = {
            "IC": finite(f"{where}: icHolding", config.get("icHolding", 0.0)),
            "VC": finite(f"{where}: vcHolding", config.get("vcHolding", -0.065)),
            "I=0": 0.0,
        }
        self._mode = "IC"
        self._noise = np.random.default_rng(config.get("seed"))
        self._idle_since = time.monotonic()
        super().__init__(manager, config, name)
        manager.declareInterface(name, ["clamp"], self)

    @property
    def rig(self) -> VirtualRig:
        """The circuit. It, or any of its parts, can be replaced between sweeps."""
        return self.mc.rig

    @rig.setter
    def rig(self, rig: VirtualRig) -> None:
        self.mc.rig = rig
        self._announce()

    def description(self) -> str:
        return "Virtual amplifier"

    def createTask(self, cmd: dict[str, Any], parentTask: Any) -> VirtualTask:
        return VirtualTask(self, {**cmd, "recordSecondary": False}, parentTask)

    def taskInterface(self, taskRunner: Any) -> MultiClampTaskGui:
        gui = MultiClampTaskGui(self, taskRunner)
        gui.setMode(self._mode)
        return gui

    def deviceInterface(self, win: Any) -> VirtualAmplifierDock:
        return VirtualAmplifierDock(self)

    def quit(self) -> None:
        self.enableTestPulse(False, block=True)

    def getDAQName(self, channel: str) -> str:
        return str(self.config[f"{channel}Channel"]["device"])

    def listChannels(self) -> dict[str, Any]:
        return {key: dict(self.config[key]) for key in _CHANNELS}

    def listSignals(self, mode: str) -> tuple[list[str], list[str]]:
        return [_SIGNALS[mode == "VC"]], [_SIGNALS[mode != "VC"]]

    def setPrimarySignal(self, signal: str) -> None:
        """Accept the one signal that the primary output has in the present mode."""
        self._require_signal("primary", signal)

    def setSecondarySignal(self, signal: str) -> None:
        """Accept the one signal that the secondary output has in the present mode."""
        self._require_signal("secondary", signal)

    def _require_signal(self, output: str, signal: str) -> None:
        if signal != (only := self.getState()[f"{output}Signal"]):
            raise InputError(
                f"In {self._mode} the {output} output of {self.name()} has only {only!r}, "
                f"not {signal!r}. Name that, or leave {output!r} out of the command."
            )

    def getState(self) -> dict[str, Any]:
        return self.getLastState()

    def getLastState(self, mode: str | None = None) -> dict[str, Any]:
        mode = self._checked(mode)
        clamped, gain = mode == "VC", self.getParam("PrimarySignalGain")
        return {
            "mode": mode,
            "holding": self._holding[mode],
            "primarySignal": _SIGNALS[clamped],
            "primaryUnits": "A" if clamped else "V",
            "primaryGain": gain,
            # At a gain of 1 the output is 0.5 V/nA or 10 mV/mV.
            "primaryScaleFactor": (2e-9 if clamped else 0.1) / gain,
            "secondarySignal": _SIGNALS[not clamped],
            "secondaryGain": self.getParam("SecondarySignalGain"),
            "LPFCutoff": self.getParam("PrimarySignalLPF"),
            "extCmdScale": 0.02 if clamped else self._command_scale,
        }

    def getParam(self, param: str) -> Any:
        return self.mc.getParam(param)

    def setParam(self, param: str, value: Any) -> None:
        self.mc.setParam(param, value)

    def getMode(self) -> str:
        return self._mode

    def setMode(self, mode: str) -> None:
        mode = self._checked(mode)
        with self._reserved():
            changed, self._mode = mode != self._mode, mode
            self._write_holding()
        if changed:
            self._announce()

    def getHolding(self, mode: str | None = None) -> float:
        return self._holding[self._checked(mode)]

    def setHolding(self, mode: str | None = None, value: float | None = None) -> None:
        """Set a holding level. I=0 has none, and a value for it is ignored."""
        with self._reserved():
            mode = self._checked(mode)
            level = self._holding[mode]
            if value is not None and mode != "I=0":
                level = finite("holding", value)
            changed, self._holding[mode] = level != self._holding[mode], level
            self._write_holding()
        if changed:
            self.sigHoldingChanged.emit(mode, level)
            self._announce()

    def autoBridgeBalance(self) -> None:
        """Balance the bridge at the electrode's true resistance."""
        resistance = self.rig.electrode_resistance
        self.mc.setParams({"BridgeBalEnable": True, "BridgeBalResist": resistance})

    def autoPipetteOffset(self) -> None:
        """Remove the amplifier's offset."""
        self.rig.amplifier = replace(self.rig.amplifier, offset=0.0)

    def autoCapComp(self) -> None:
        """Do nothing: the simulated voltage clamp has no pipette transient to cancel."""

    def _checked(self, mode: str | None) -> str:
        mode = str(mode or self._mode).upper()
        if mode not in self._holding:
            raise InputError(f"{self.name()} has no mode {mode!r}. Use IC, I=0 or VC.")
        return mode

    def _reserved(self) -> Any:
        return reserve(self.dm, [self.name(), self.getDAQName("command")], self.name())

    def _announce(self) -> None:
        self.sigStateChanged.emit(self.getState())

    def _write_holding(self) -> None:
        state, channel = self.getState(), self.config["commandChannel"]
        volts = state["holding"] / state["extCmdScale"]
        self.dm.getDevice(channel["device"]).setChannelValue(channel["channel"], volts, block=True)

    def catchUp(self, duration: float) -> None:
        """Let the electrode drift up to a sweep of `duration` (s) that begins now."""
        self.rig.wait(max(time.monotonic() - self._idle_since, 0.0))
        self._idle_since = time.monotonic() + duration

    def respond(self, volts: Array, dt: float) -> Array:
        """Return the primary output for a command, both in volts at the DAQ."""
        state = self.getState()
        scale = state["extCmdScale"] * (state["mode"] != "I=0")
        limit = DAQ_RANGE * scale
        command, holding = volts * scale, min(max(state["holding"], -limit), limit)
        self.catchUp(volts.size * dt)
        if state["mode"] == "VC":
            reading = clamp_current(
                self.rig.cell, self.rig.electrode_resistance, command, dt, holding
            )
            reading += self._noise.normal(0, _CURRENT_NOISE, reading.size)
        else:
            own = (
                self.getParam("Holding") * self.getParam("HoldingEnable") * (state["mode"] == "IC")
            )
            self.truth = self.rig.simulate(command + own, dt, holding + own)
            reading = self.truth.recording.voltage
        return np.clip(reading / state["primaryScaleFactor"], -DAQ_RANGE, DAQ_RANGE)


def _channel(manager: Any, where: str, config: dict[str, Any], key: str) -> dict[str, Any]:
    if "channel" not in (channel := config.get(key) or {}):
        raise InputError(f"{where} needs a section {key!r} with the keys device and channel.")
    check_keys(f"{where}: {key}", channel, ["device", "channel", "type", "mode"])
    daq = find_device(manager, f"{where}: {key}", channel, "device")
    if not daq.config.get("mock"):
        raise InputError(
            f"{where}: {key} is on {daq.name()!r}, which is not a NiDAQ with 'mock: True'. "
            "A virtual amplifier never drives a real board."
        )
    return {**channel, "type": _CHANNELS[key]}


def _cell(where: str, preset: Cell, config: Any, folder: Path) -> Cell:
    check_keys(where, config, [*_settings(preset), *_TREE_KEYS])
    tree = {key: config[key] for key in _TREE_KEYS if key in config}
    if "morphology" in tree:
        if str(tree["morphology"]) not in CONSTRUCTED:
            tree["morphology"] = folder / str(tree["morphology"])
    elif tree and preset.tree:
        tree = {**{key: getattr(preset.tree, key) for key in _TREE_KEYS}, **tree}
    elif tree:
        raise InputError(
            f"{where} has {', '.join(tree)}, but the cell has no tree. Add the key 'morphology', "
            "or choose the preset 'pyramidal' or 'interneuron'."
        )
    cell = Cell.from_morphology(**tree) if tree else preset
    return _part(where, cell, {key: value for key, value in config.items() if key not in tree})


def _amplifier(where: str, config: Any) -> Amplifier:
    check_keys(where, config, [*_settings(Amplifier()), "multiclamp"])
    values = dict(config)
    multiclamp = switch(f"{where}: multiclamp", values.pop("multiclamp", False))
    return _part(where, Amplifier.multiclamp() if multiclamp else Amplifier(), values)


def _settings(part: Any) -> list[str]:
    return [field.name for field in fields(part) if field.name != "tree"]


def _part(where: str, preset: Any, config: Any) -> Any:
    check_keys(where, config, _settings(preset))
    values = dict(config)
    for key, kind in _NESTED.items():
        if values.get(key) is not None:
            values[key] = _part(f"{where}: {key}", kind(), values[key])
    return replace(preset, **values)
