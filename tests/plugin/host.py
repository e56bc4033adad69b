"""Driving real ACQ4 from tests."""

import gc
import sys
import time

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import VirtualRig

RATE = 1e4


def process_events():
    from acq4.util import Qt

    Qt.QApplication.processEvents()


def wait_until(condition, timeout=60):
    end = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < end, "timed out"
        process_events()
        time.sleep(0.005)


def close_modules(manager):
    if manager.modules:
        for name in list(manager.modules):
            manager.unloadModule(name)
        process_events()
        collect_windows()


def collect_windows():
    """Collect garbage. pyqtgraph may lay out a label that the collector has already emptied."""
    report = sys.excepthook

    def unless_emptied(kind, error, traceback):
        if getattr(error, "name", None) != "_sizeHint":
            report(kind, error, traceback)

    sys.excepthook = unless_emptied
    try:
        gc.collect()
    finally:
        sys.excepthook = report


def reset(manager, parts):
    """Put Clamp1 and Amplifier back as the config has them, with seeded noise."""
    clamp, amplifier = manager.getDevice("Clamp1"), manager.getDevice("Amplifier")
    for device in (clamp, amplifier):
        device.enableTestPulse(False, block=True)
        device.enableAutoBias(True)
        device.resetTestPulseHistory()
        # ACQ4 queues the pulse that was under way at a stop, and analyses it at the next start.
        device._testPulseThread._testPulsesToProcess.queue.clear()
    amplifier._noise = np.random.default_rng(0)
    amplifier.rig = VirtualRig(seed=0, **parts)
    amplifier.mc.setParams({"HoldingEnable": False, "Holding": 0.0, "PrimarySignalGain": 1.0})
    amplifier.setMode("IC")
    amplifier.setHolding("IC", 0.0)
    amplifier.setHolding("VC", -0.065)
    clamp.calibration, clamp.enabled = None, True
    clamp.history, clamp._unused = type(clamp.history)(), (None, "")
    clamp.lastOutcome = None


def skip_waiting(manager, monkeypatch):
    """Take the clock out of every task and of the mock DAQ."""
    from acq4.Manager import Task

    execute, driver = Task.execute, manager.getDevice("DAQ").n

    def without_waiting(task, *args, **kwargs):
        task.cfg.update(duration=0, leadTime=0, timeout=None)
        return execute(task, *args, **kwargs)

    monkeypatch.setattr(Task, "execute", without_waiting)
    monkeypatch.setattr(driver, "checkClock", lambda clock: True)
    monkeypatch.setattr(driver, "stopClock", lambda clock: None)


def step(amplitude=3e-10, holding=0.0, samples=600):
    """A current step over the middle half of a sweep."""
    wave = np.full(samples, holding)
    wave[samples // 4 : 3 * samples // 4] += amplitude
    return wave


def make_task(manager, command, *, name="Clamp1", samples=600, rate=RATE, store=None, **daq):
    protocol = {"duration": samples / rate}
    if store is not None:
        protocol.update(storeData=True, storageDir=store)
    return manager.createTask(
        {"protocol": protocol, "DAQ": {"rate": rate, "numPts": samples, **daq}, name: command}
    )


def run(manager, command, *, name="Clamp1", **options):
    """Run one sweep. An array stands for a current-clamp command with that waveform."""
    if isinstance(command, np.ndarray):
        options["samples"] = command.size
        command = {"mode": "IC", "command": command}
    task = make_task(manager, command, name=name, **options)
    task.execute()
    return task.getResult()[name]


def read_compensated(path):
    with pytest.warns(aec.AECWarning, match="already compensated"):
        return aec.read(path)


def column(result, name):
    return result["Channel":name].asarray()


def entry(result):
    return result.infoCopy()[-1]["AEC"]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def open_task_runner(manager, name="Clamp1", duration=0.05):
    """Return the Task Runner at 10 kHz, the device's dock, and a list that collects the frames."""
    runner = manager.loadDefinedModule("Task Runner") or manager.getModule("Task Runner")
    runner.protoStateGroup.setState({"duration": duration, "cycleTime": 0, "leadTime": 0})
    dock, frames = runner.getDevice(name), []
    runner.getDevice("DAQ").ui.rateSpin.setValue(RATE)
    runner.sigNewFrame.connect(frames.append)
    return runner, dock, frames
