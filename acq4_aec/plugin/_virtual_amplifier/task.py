"""One sweep of the virtual amplifier, through the hooks of ACQ4's mock DAQ."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from acq4.devices.MultiClamp.multiclamp import MultiClampTask

from ..._checks import Array
from ..._errors import InputError
from .._aec_clamp.loop_result import in_loop

DAQ_RANGE = 10.0  # V; the usual range of an NI board's channels


class VirtualTask(MultiClampTask):
    """A MultiClamp's task whose DAQ channels lead to the simulation."""

    def createChannels(self, daqTask: Any) -> None:
        for role in self.getUsedChannels():
            config = self.dev.config[f"{role}Channel"]
            if config["device"] != daqTask.devName():
                continue
            self.daqTasks[role], self._daq_command = daqTask, daqTask.cmd
            _end_at_abort(daqTask)
            hook = self._write if role == "command" else self._read
            daqTask.addChannel(config["channel"], config["type"], mockFunc=hook)
            if role == "command":
                volts = np.asarray(self.cmd["command"]) / self.state["extCmdScale"]
                if volts.shape != (daqTask.cmd["numPts"],):
                    raise InputError(
                        f"The command has shape {volts.shape}, and the DAQ's numPts is "
                        f"{daqTask.cmd['numPts']}. Give one value for each sample."
                    )
                daqTask.setWaveform(config["channel"], volts)

    def start(self) -> None:
        if "command" not in self.cmd and not in_loop(self.daqTasks["primary"], self.dev.name()):
            volts = np.clip(self.holdingVal / self.state["extCmdScale"], -DAQ_RANGE, DAQ_RANGE)
            self._write(np.full(self._daq_command["numPts"], volts), 1 / self._daq_command["rate"])

    def _write(self, volts: Array, dt: float) -> None:
        self._output = self.dev.respond(volts, dt)

    def _read(self, samples: int, rate: float) -> Array:
        return self._output


def _end_at_abort(daq_task: Any) -> None:
    """Let an aborted sweep end at once, as on a board. By itself the mock sleeps it out."""
    # A strong reference would keep every finished sweep's data until the next garbage collection.
    task = weakref.proxy(daq_task)
    own_stop, clocks = type(daq_task).stop, daq_task.dev.n.clocks

    def stop(wait: bool = False, abort: bool = False) -> None:
        if abort:
            clocks.update(dict.fromkeys(clocks, (0.0, 0.0)))  # start and duration
        own_stop(task, wait=wait, abort=abort)

    daq_task.stop = stop
