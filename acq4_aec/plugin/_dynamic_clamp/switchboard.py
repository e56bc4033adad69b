"""Sends a DAQ's tasks and single reads and writes through the loop, while that has the board."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from acq4.devices.NiDAQ.nidaq import Task

from ..._errors import InputError
from ...io._stored.sweep import clamp_mode
from ...rigs._realtime.spares import channel_name
from .._aec_clamp.command_waveform import SECTION
from .._aec_clamp.device import AECClamp
from .command import ElectrodeAssignment
from .loop_sweep import LoopSweep

if TYPE_CHECKING:
    from .continuous import ContinuousRun
    from .sweep_in_run import SweepInRun


class Switchboard:
    """Wraps three methods of one DAQ. They do as before whenever no loop is involved.

    Attributes
    ----------
    running : ContinuousRun or None
    written : dict
        The last level that each output was set to (V, or 0 or 1).
    """

    def __init__(self, daq: Any) -> None:
        self.running: ContinuousRun | None = None
        self.written: dict[str, float] = {}
        self._daq, self._write, self._read = daq, daq.setChannelValue, daq.getChannelValue
        daq.createTask = lambda cmd, parentTask: RoutedTask(daq, cmd, parentTask)
        daq.setChannelValue, daq.getChannelValue = self._set, self._get

    @classmethod
    def of(cls, daq: Any) -> Switchboard:
        """Return the DAQ's one switchboard."""
        if not hasattr(daq, "aec_switchboard"):
            daq.aec_switchboard = cls(daq)
        return daq.aec_switchboard

    def _set(self, chan: str, value: Any, *args: Any, **options: Any) -> Any:
        name = channel_name(chan)
        level = float(value if "/ao" in name else value == 1)  # as the DAQ reads it
        taken = (running := self.running) is not None and running.write(name, chan, level)
        self.written[name] = level
        return taken or self._write(chan, value, *args, **options)

    def _get(self, chan: str, *args: Any, **options: Any) -> Any:
        value = None if (running := self.running) is None else running.read(channel_name(chan))
        return self._read(chan, *args, **options) if value is None else value


class RoutedTask(Task):
    """The DAQ's task, whose channels go to the loop if its task has one, or one is running."""

    st: Any

    def __init__(self, dev: Any, cmd: dict[str, Any], parentTask: Any) -> None:
        super().__init__(dev, cmd, parentTask)
        self._buffered = self.st
        self._player: SweepInRun | None = None

    def getConfigOrder(self) -> Any:
        # ACQ4 asks this with the devices locked and none configured, so a refusal changes nothing.
        parent, daq = self.parentTask(), self.dev
        player = getattr(parent, "aec_loops", {}).get(daq.name(), lambda: None)()
        if (running := daq.aec_switchboard.running) is not None:
            player = running.player_for(parent)
        self.st, self._player = self._buffered, None if running is None else player
        if player is not None:
            self.st = LoopSweep(daq, self._buffered, player, player.admit(parent))
        return super().getConfigOrder()

    def configure(self) -> None:
        super().configure()
        if self._player is not None:
            self._player.prepare(self.st)

    def storeResult(self, dirHandle: Any) -> None:
        if self._player is not None:
            self._player.store(dirHandle)


def admit(
    parent: Any, name: str, clamps: Mapping[str, AECClamp], layout: ElectrodeAssignment
) -> list[str]:
    """Raise if a task asks what the loop `name` cannot do. Return the devices that it drives."""
    for electrode in layout.electrodes:
        clamp = clamps[electrode]
        for other, device in parent.devs.items():
            if device is not clamp and clamp.amplifier in (device, getattr(device, "amplifier", 0)):
                raise InputError(
                    f"{name} drives the same amplifier as {other}, through {electrode}. Use "
                    f"{electrode} in this task, and leave {other} out."
                )
        if (command := parent.command.get(electrode)) is None:
            continue
        mode = clamp_mode({"mode": command.get("mode") or clamp.getMode()})
        if mode != "IC" and (mode == "VC" or electrode in layout.active):
            raise InputError(
                f"{electrode} is an electrode of {name}, which needs current clamp, and the task "
                f"asks for {mode}. Choose IC, or take {electrode} out of the loop."
            )
    for other, device in parent.devs.items():
        command = parent.command[other] if isinstance(device, AECClamp) else {}
        pulse = "stimulus" in command and other in layout.active
        if pulse or (command.get(SECTION) or {}).get("calibration_noise"):
            raise InputError(
                f"A test pulse or a calibration of {other} cannot go through {name}, whose "
                f"currents and timing it would measure. Run it without {name}."
            )
    return [each for k in layout.active for each in (k, clamps[k].amplifier.name())]
