"""The DynamicClamp on a MultiClamp and an NI board: real nidaqmx, over the driver's stand-in."""

import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import acq4_aec as aec
from acq4_aec._errors import InputError
from acq4_aec.rigs import LoopError, UnsafeOutputError
from tests.plugin.hardware import Commander, multiclamp_driver
from tests.plugin.host import column, entry, rms, step, wait_until
from tests.plugin.loop import SHUNT, STANDING, input_resistance, steps, sweep

pytestmark = pytest.mark.slow

TESTS = Path(__file__).parents[1]
EXAMPLE = TESTS.parent / "config_examples" / "virtual"
BOTH = {"name": "Loop", "passive": ["Control"], "monitor": 0}


def channel(name, **more):
    return {"device": "DAQ", "channel": f"/Dev1/{name}", "type": name[:2], **more}


@pytest.fixture
def board(monkeypatch, tmp_path):
    pytest.importorskip("nidaqmx")
    from tests.loop import stand_in

    paths = [str(TESTS / "loop" / "site"), str(TESTS.parent), os.environ.get("PYTHONPATH")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, paths)))
    monkeypatch.setenv("AEC_STAND_IN", str(tmp_path / "state"))
    stand_in.install(tmp_path / "state", monkeypatch.setattr)
    state = stand_in.open_state(tmp_path / "state")
    yield state
    assert state["violations"] == 0


@pytest.fixture
def device(board, load, monkeypatch, outputs):
    """A MultiClamp at 10 mV/mV and 400 pA/V, and a second electrode in the same cell."""
    import acq4.drivers
    from acq4.devices.MultiClamp import multiclamp

    driver, telegraph = multiclamp_driver(), Commander._telegraph
    monkeypatch.setitem(sys.modules, "acq4.drivers.MultiClamp", driver)
    monkeypatch.setattr(acq4.drivers, "MultiClamp", driver, raising=False)
    monkeypatch.setattr(multiclamp, "time", SimpleNamespace(time=time.time, sleep=lambda s: None))
    true = {"primaryScaleFactor": 0.1, "LPFCutoff": 0.0}  # The stand-in's amplifier has no filter.
    monkeypatch.setattr(Commander, "_telegraph", lambda *args: {**telegraph(*args), **true})
    wires = {"command": channel("ao0"), "primary": channel("ai0", mode="RSE")}
    wires["secondary"] = channel("ai2")
    load("MultiClamp", "Real", channelID="700B", **{f"{k}Channel": v for k, v in wires.items()})
    load("AECClamp", "Clamp2", clamp="Real")
    wires = {"in": channel("ai8", mode="RSE", units="V", scale=0.1), "out": channel("ao2")}
    load("DAQGeneric", "Second", channels=wires)
    load("AECClamp", "Control", clamp="Second")
    monitor = {"channel": "/Dev1/ao1", "gain": 20}
    wires = {"in": channel("ai3", mode="RSE", units="V", scale=0.1)}
    load("DAQGeneric", "Third", channels={**wires, "out": channel("ao3", units="A", scale=2.5e9)})
    load("AECClamp", "Paired", clamp="Third")
    clamps = ["Clamp2", "Control", "Paired"]
    return load("DynamicClamp", "Loop", clamps=clamps, monitorChannel=monitor)


def test_from_calibration_to_quitting(manager, device, board, calibrated, storage, monkeypatch):
    """One test, because each device starts a process of its own."""
    from tests.loop import wiring

    clamp = manager.getDevice("Clamp2")
    knobs = clamp.amplifier.mc.params
    knobs.update(BridgeBalEnable=True, BridgeBalResist=4e7)
    clamp.setMode("IC")
    clamp.setHolding("IC", wiring.HOLDING)
    with pytest.raises(InputError, match="mock DAQ"):
        device.calibrate()
    monkeypatch.setitem(manager.getDevice("DAQ").config, "mock", False)

    buffered = aec.calibrate(calibrated.amplifier.rig.record(*noise()))
    clamp.calibration = replace(buffered, signal_path=aec.SignalPath(timing="buffered"))
    with pytest.raises(aec.AECError, match="A board needs one made through the loop"):
        sweep(manager, **BOTH).execute()
    assert board["reads"] == 0
    clamp.calibration = None
    calibration = device.calibrate(duration=0.5, amplitude=5e-10, seed=1)
    assert calibration.electrode_resistance == pytest.approx(50e6, rel=0.02)
    with pytest.raises(aec.AECError, match="with on_demand timing"):
        sweep(manager, timing="on_demand", **BOTH).execute()

    sweep(manager, store=(folder := storage.mkdir("first")), **BOTH).execute()
    run = aec.load_run(folder["Clamp2.ma"].name())
    control = aec.read(folder["Control.ma"].name()).voltage
    assert control[-300:].mean() == pytest.approx(wiring.settled(5e-8, -0.05), abs=2e-4)
    assert rms(run.voltage - control) < 3e-4
    assert board["peak"][1] == pytest.approx(20 * np.abs(run.voltage).max())
    assert (board["output"][1], knobs["BridgeBalEnable"]) == (0, True)
    wiring.assert_safe(board)

    # A second cell is calibrated in its place in the scan, and holds what the first does.
    pair, noisy = ["Clamp2", "Paired"], {"duration": 0.5, "amplitude": 5e-10, "seed": 2}
    assert device.calibrate(pair[1], electrodes=pair, **noisy).signal_path.scan_delay == 5e-6
    shunts = [{**SHUNT, "name": f"on{k}", "g": 5e-7, "cell": k} for k in (0, 1)]
    for order, codes in ((pair, []), (pair[::-1], ["scan_moved"])):
        (task := sweep(manager, *shunts, seconds=0.05, name="Loop", electrodes=order)).execute()
        assert device.lastRun.tripped is None
        assert device.lastRun.voltages[:, 300:].std(axis=1).max() < 7e-5  # The noise is 5e-5.
        assert [f["code"] for f in entry(task.getResult()["Loop"])["findings"]] == codes

    # The board sends only what the amplifier does not add by itself.
    knobs.update(HoldingEnable=True, Holding=4e-11)
    task = sweep(manager, {**SHUNT, "g": 0.0}, seconds=0.02, **BOTH)
    task.execute()
    result = task.getResult()["Loop"]
    assert column(result, "command") == pytest.approx(wiring.HOLDING, abs=1e-16)
    assert entry(result)["holding"] == pytest.approx(wiring.HOLDING + 4e-11)
    wiring.assert_safe(board)
    knobs.update(HoldingEnable=False)

    def long_sweep(label):
        task = sweep(manager, seconds=wiring.LONG, store=storage.mkdir(label), **BOTH)
        reads, ended = int(board["reads"]), []

        def work():
            try:
                ended.append(task.execute())
            except LoopError as error:
                ended.append(error)

        threading.Thread(target=work).start()
        wait_until(lambda: board["reads"] > reads + wiring.BEFORE_THE_LOOP + 300)
        return ended

    def stored(label):
        return aec.load_run(storage[label]["Clamp2.ma"].name()).timing["ending"]

    ended = long_sweep("escape")
    manager.sigAbortAll.emit()
    wait_until(lambda: ended)
    assert stored("escape") == "stopped"
    wiring.assert_safe(board)

    ended = long_sweep("driver")
    wiring.inject(board, "read", status=-200279)
    wait_until(lambda: ended)
    assert stored("driver") == "driver_error"
    wiring.assert_safe(board)
    board["operation"] = 0

    # With an output that takes no more writes, the amplifier is the last resort.
    from acq4_aec.rigs._realtime import port_daqmx as _daqmx
    from acq4_aec.rigs._realtime import watchdog as _watch

    monkeypatch.setattr(_watch, "make_safe", lambda board: _daqmx.make_safe(board, 0.05))
    ended = long_sweep("dead")
    board["dead"] = -200088
    wait_until(lambda: ended)
    assert isinstance(ended[0], UnsafeOutputError)
    assert (stored("dead"), clamp.getMode()) == ("driver_error", "I=0")
    board["dead"] = 0

    long_sweep("quit")
    device.quit()
    assert stored("quit") == "stopped"
    assert (knobs["BridgeBalEnable"], device._host.loop._process) == (True, None)
    wiring.assert_safe(board)


def noise():
    return aec.stimuli.white_noise(0.5, 1e-4, 5e-10, seed=1), 1e-4


@pytest.fixture
def rig(manager, device, load, monkeypatch):
    """The MultiClamp on a real board with a light, a camera's lines and inputs that watch them."""
    line = {"device": "DAQ", "type": "do", "channel": "/Dev1/port0/line0"}
    wires = {"light": channel("ao7", scale=2.0, holding=0.25), "trigger": line}
    wires |= {"seen": channel("ai15", mode="RSE")}
    wires |= {"exposure": {**line, "type": "di", "channel": "/Dev1/port0/line16"}}
    wires |= {"go": {**line, "type": "di", "channel": "/Dev1/PFI0"}}
    load("DAQGeneric", "Optics", channels=wires)
    monkeypatch.setattr(device._host, "channels", ("Optics",))
    monkeypatch.setitem(manager.getDevice("DAQ").config, "mock", False)
    manager.getDevice("Clamp2").setMode("IC")
    return device


def test_with_other_devices_and_left_on(manager, rig, board, host_folder, storage):
    def optics(rate, **more):
        pulse = 1.0 * (step(samples=400) > 0)
        wires = {"light": {"command": 0.25 + pulse}, "trigger": {"command": pulse}}
        wires |= {"seen": {"record": True}, "exposure": {"record": True}}
        own = {"Clamp2": {"mode": "IC", "command": 2e-10 * pulse}, "Optics": wires}
        daq = {"rate": rate, "numPts": 400, "triggerChan": "/Dev1/PFI0"}
        task = manager.createTask({"protocol": {"duration": 0.02}, "DAQ": daq, **own, **more})
        board["lines"][32] = 0
        task.execute(block=False)
        reads = int(board["reads"])
        wait_until(lambda: board["reads"] > reads + 600)
        assert not task.isDone() and not board["lines"][0]
        board["lines"][32] = 1
        wait_until(task.isDone)
        result = task.getResult()
        for name, threshold in (("seen", 1.5), ("exposure", 0.5)):
            high = np.flatnonzero(column(result["Optics"], name) > threshold)
            assert (high[0], high[-1]) == pytest.approx((100, 299), abs=1)
        assert np.diff(column(result["Clamp2"], "injected")).argmax() + 1 == 100
        assert (board["output"][7], board["lines"][0]) == (0.5, 0)

    rig.calibrate(rate=2e4, duration=0.5, amplitude=5e-10, seed=1)
    optics(2e4, Loop={"mechanisms": [STANDING]})
    path = host_folder / "steps_on_the_board"  # the shipped steps, on this rig's clamp
    path.write_text((host_folder / "protocols" / "steps").read_text().replace("Clamp1", "Clamp2"))
    sequence = steps(manager, path, storage, "Loop", mechanisms=[STANDING])
    assert input_resistance(sequence) == pytest.approx(25e6, rel=0.02)
    manager.unloadModule("Task Runner")

    rig.calibrate(rate=5e3, duration=1.0, amplitude=5e-10, seed=1)
    rig.start(STANDING, rate=5e3)
    optics(5e3)
    assert input_resistance(steps(manager, path, storage)) == pytest.approx(25e6, rel=0.02)
    rig.update("shunt", g=8e-8)
    assert input_resistance(steps(manager, path, storage)) == pytest.approx(10e6, rel=0.02)
    manager.getDevice("Optics").setChanHolding("light", 1.0)
    wait_until(lambda: board["output"][7] == 2)
    rig.quit()
    assert (board["output"][0], board["output"][7]) == (0, 2)
    assert not any(board["owner"])
    assert set(rig.lastRun.conductances["shunt"]) == {2e-8, 8e-8}
    np.testing.assert_array_equal(rig.lastRun.replay().current, rig.lastRun.current)


def test_acq4_is_killed_with_a_conductance_left_on(board, host_folder, tmp_path):
    from tests.loop import wiring

    config, data = shutil.copytree(EXAMPLE, tmp_path / "config"), tmp_path / "data"
    data.mkdir()
    command = [sys.executable, "-m", "tests.plugin.left_on", str(config), str(data)]
    temporary = dict.fromkeys(("TMPDIR", "TEMP"), str(tmp_path))
    options = {"cwd": tmp_path, "env": {**os.environ, **temporary}, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, **options) as acq4:
        try:
            told = next(line for line in acq4.stdout if line.startswith(b"samples "))
            children = psutil.Process(acq4.pid).children()
        finally:
            acq4.kill()
    try:
        wiring.until(lambda: list(tmp_path.rglob("*recovered*.ma")))
        wiring.until(lambda: not list(tmp_path.rglob("*.aecrun")))
    finally:
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
    wiring.assert_safe(board)
    (file,) = data.glob("*recovered*.ma")
    run = aec.load_run(file)
    assert run.timing["ending"] == "host_lost" and len(run) >= int(told.split()[1])
    assert run.conductances["shunt"][[0, -1]].tolist() == [2e-8, 5e-8]
    np.testing.assert_array_equal(run.replay().current, run.current)
