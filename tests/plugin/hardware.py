"""Stand-ins for what lies beyond ACQ4: the MultiClamp Commander, and the wires to a cell."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from acq4_aec.rigs import VirtualRig


class Commander:
    """One channel of the vendor's driver. As the real one does, it hands out its live state."""

    def __init__(self, callback):
        from acq4.devices.MultiClamp.multiclamp import MultiClampTask

        self.mc = SimpleNamespace(quit=lambda: None)
        self.callback, self.signal = callback, "Membrane Potential"
        self.params = {**dict.fromkeys(MultiClampTask.recordParams, 0), "PrimarySignalLPF": 1e4}
        self.params.update(SlowCurrentInjEnable=False, TestSignalEnable=False)
        self.state = self._telegraph("I=0")

    def _telegraph(self, mode):
        clamped = mode == "VC"
        return {
            "mode": mode,
            "primarySignal": "Membrane Current" if clamped else self.signal,
            "primaryUnits": "A" if clamped else "V",
            "primaryGain": 2.0,
            "primaryScaleFactor": 1e-9 if clamped else 0.05,
            "secondarySignal": "Membrane Potential" if clamped else "Membrane Current",
            "secondaryUnits": "V" if clamped else "A",
            "secondaryGain": 1.0,
            "secondaryScaleFactor": 0.1 if clamped else 2e-9,
            "LPFCutoff": 1e4,
            "extCmdScale": {"VC": 0.02, "IC": 4e-10, "I=0": 0.0}[mode],
        }

    def setMode(self, mode):
        self.state = self._telegraph(mode)
        self.callback(self.state)

    def getState(self):
        return self.state

    def getMode(self):
        return self.state["mode"]

    def getParam(self, name):
        return self.params[name]

    def getParams(self, names):
        return {name: self.params[name] for name in names}

    def setParam(self, name, value):
        self.params[name] = value

    def listSignals(self, mode):
        return (["Membrane Potential", "Membrane Current"],) * 2


def multiclamp_driver():
    """What ``acq4.drivers.MultiClamp`` offers on Windows."""
    driver = SimpleNamespace(getChannel=lambda channel, callback: Commander(callback))
    return SimpleNamespace(MultiClamp=SimpleNamespace(instance=lambda: driver))


class Wires:
    """Connects ao1 and ai1 of the mock DAQ to a virtual cell, with an amplifier's gains."""

    def __init__(self, monkeypatch, outputs, amps_per_volt, gain, offset=0.0):
        from acq4.drivers.nidaq import mock

        self.rig, self.truth, self._waveform = VirtualRig(seed=3), None, None
        self.own_holding, self.scan = 0.0, 0.0  # `scan` is the time between conversions.
        self.amps_per_volt = amps_per_volt

        def write(task, data):
            self._waveform = data[task.chans.index("/Dev1/ao1")]

        def read(task):
            level = outputs.get("/Dev1/ao1", 0.0)
            volts = np.full(task.nPts, level) if self._waveform is None else self._waveform
            self._waveform = None
            if self.scan:  # A later conversion sees a signal that is less delayed.
                delay = 3 * self.scan - task.chans.index("/Dev1/ai1") * self.scan
                self.rig.amplifier = replace(self.rig.amplifier, delay=delay)
            self.truth = self.rig.simulate(
                volts * self.amps_per_volt + self.own_holding,
                1 / task.rate,
                level * self.amps_per_volt + self.own_holding,
            )
            data = np.zeros((len(task.chans), task.nPts))
            data[task.chans.index("/Dev1/ai1")] = self.truth.recording.voltage * gain + offset
            return data, task.nPts

        monkeypatch.setattr(mock.Task, "GetAIConvRate", lambda _: 1 / (self.scan or 1e-12), False)
        monkeypatch.setattr(mock.Task, "write", write)
        monkeypatch.setattr(mock.Task, "read", read)
