"""Driving the DynamicClamp in real ACQ4."""

from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin.host import make_task, wait_until
from tests.plugin.task_runner import finish, load_protocol

NAME = "DynamicClamp"
QUICK = {"rate": 1e4, "duration": 1.0, "amplitude": 5e-10, "seed": 1}
SHUNT = {"kind": "Conductance", "name": "shunt", "g": 5e-8, "reversal": -0.05}
STANDING = {"kind": "Conductance", "name": "shunt", "g": 2e-8, "reversal": -0.07}


@pytest.fixture
def dynamic(manager):
    """The virtual rig's DynamicClamp, with no calibration of its own."""
    device = manager.getDevice(NAME)
    yield device
    device.stop()
    device._host.calibrations, device.lastRun = type(device._host.calibrations)(), None
    device._host._last = None
    manager.getDevice("Partner").calibration = None


@pytest.fixture
def unpaced(monkeypatch):
    """Let the simulation run ahead of the clock. Its samples are the same."""
    from acq4_aec.plugin._dynamic_clamp import wiring as _loop_wiring

    real = _loop_wiring.VirtualBoard
    monkeypatch.setattr(
        _loop_wiring,
        "VirtualBoard",
        lambda *args, **more: replace(real(*args, **more), paced=False),
    )


def sweep(manager, *mechanisms, seconds=0.1, name=NAME, store=None, **command):
    """Return a task, which has yet to be executed."""
    command["mechanisms"] = list(mechanisms or [SHUNT])
    return make_task(manager, command, name=name, samples=round(seconds * 1e4), store=store)


def shipped(manager, host_folder, name="shunt", duration=None, **state):
    """Load a shipped protocol. `state` replaces that of the dock."""
    runner, dock = load_protocol(manager, host_folder / "protocols" / NAME / name, NAME)
    runner.protoStateGroup.setState({"cycleTime": 0, "leadTime": 0})
    if duration is not None:
        runner.protoStateGroup.setState({"duration": duration})
    if state:
        dock.restoreState(state)
    return runner, dock


def settled(dock):
    """Wait for the dock's verdict on its protocol as it now stands."""
    wait_until(lambda: not dock._stale and not dock._checker.busy)
    return dock.panel


def single(runner, storage):
    """Record the single sweep, and return its folder."""
    runner.runSingle(store=True, storeDirHandle=storage)
    finish(runner)
    return storage[storage.subDirs()[-1]]


def read(path):
    with pytest.warns(aec.AECWarning, match="already compensated"):
        return aec.read(path)


def input_resistance(sequence):
    """Return the slope of the shipped `steps` (Ω), from what IVCurve's reader finds."""
    from acq4.analysis.dataModels.PatchEPhys import PatchEPhys as model

    clamps = model.GetClamps()
    clamps.getClampData(sequence)
    assert (clamps.tstart, clamps.tend) == pytest.approx((0.1, 0.5))
    assert clamps.values == pytest.approx([-2e-10, -1e-10, 0, 1e-10, 2e-10], abs=1e-14)
    late = (clamps.time_base > clamps.tend - 0.2) & (clamps.time_base < clamps.tend)
    return np.polyfit(clamps.values, clamps.traces.asarray()[:, late].mean(axis=1), 1)[0]


def steps(manager, path, storage, name=None, **dock):
    """Record a sequence of steps, with the dynamic clamp `name` ticked, and return its folder."""
    runner, _ = load_protocol(manager, path, "DAQ")
    runner.protoStateGroup.setState({"cycleTime": 0, "leadTime": 0})
    if name is not None:
        runner.getDevice(name).restoreState(dock)
    before = set(storage.subDirs())
    runner.runSequence(store=True, storeDirHandle=storage)
    finish(runner)
    (new,) = set(storage.subDirs()) - before
    return storage[new]


def until_flowing(device, samples=300):
    wait_until(
        lambda: not device._host.loop.done and len(device._host.loop.live()["time"]) > samples
    )
