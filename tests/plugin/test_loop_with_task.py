"""The dynamic clamp in one task with its clamps and with other devices, on the virtual rig."""

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin import loop
from tests.plugin.host import column, entry, rms, step, wait_until
from tests.plugin.loop import NAME, STANDING, read, single, sweep
from tests.plugin.task_runner import finish, load_protocol

pytestmark = pytest.mark.slow
dynamic, unpaced = loop.dynamic, loop.unpaced


def together(manager, daq=(), store=None, **others):
    whole = sweep(manager, STANDING, seconds=0.06, store=store).command
    whole["DAQ"].update(daq)
    return manager.createTask({**whole, **others})


@pytest.mark.usefixtures("instant", "unpaced")
def test_steps_under_a_shunt(manager, host_folder, storage, calibrated, dynamic):
    dynamic.calibrate(**{**loop.QUICK, "rate": 2e4})
    path = host_folder / "protocols" / "steps"
    sequence = loop.steps(manager, path, storage, NAME, mechanisms=[STANDING])
    assert loop.input_resistance(sequence) == pytest.approx(25e6, rel=0.02)
    file = sequence["000"]["Clamp1.ma"]
    stored, run = file.read(), aec.load_run(file.name())
    assert set(np.round(column(stored, "command") * 1e12)) == {0, -200}
    np.testing.assert_array_equal(read(file.name()).current, run.current)
    np.testing.assert_array_equal(column(stored, "primary"), run.voltage)
    np.testing.assert_allclose(column(stored, "raw"), run.raw, atol=1e-12)
    # The current is the waveform, and Ohm's law at the potential one tick before.
    shunt = 2e-8 * (-0.07 - run.voltage[:-1])
    np.testing.assert_allclose(run.current[1:], column(stored, "command")[1:] + shunt, atol=1e-18)
    np.testing.assert_array_equal(run.replay().current, run.current)
    assert rms(run.voltage - run.truth) < 5e-4


@pytest.mark.usefixtures("instant", "unpaced")
def test_the_shipped_stimulus(manager, host_folder, storage, calibrated, dynamic):
    path = host_folder / "protocols" / "with_devices" / "stimulus_under_shunt"
    folder = single(load_protocol(manager, path)[0], storage)
    pulse = column(folder["Stimulator.ma"].read(), "Pulse")
    assert np.flatnonzero(pulse)[[0, -1]] == pytest.approx([3000, 3009], abs=1)
    np.testing.assert_array_equal(dynamic.lastRun.channels["Dev1/port0/line0"], pulse > 0)
    assert column(folder["Thermometer.ma"].read(), "Bath").size == 7000
    voltage = column(folder["Clamp1.ma"].read(), "primary")
    assert voltage[4000:5000].mean() + 0.07 == pytest.approx(-1e-10 * 25e6, rel=0.03)


@pytest.mark.usefixtures("unpaced")
def test_holding_filter_bridge_and_a_partner_in_voltage_clamp(
    manager, calibrated, amplifier, dynamic, storage
):
    amplifier.mc.setParams({"BridgeBalEnable": True, "BridgeBalResist": 6e7})
    amplifier.mc.setParams({"HoldingEnable": True, "Holding": 2e-11})
    own = {"mode": "IC", "holding": -5e-11, "command": step(holding=-5e-11)}
    partner = {"mode": "VC", "holding": -0.07, "command": step(0.012, -0.07)}
    task = together(manager, daq={"downsample": 2}, store=storage, Clamp1=own, Partner=partner)
    task.execute()
    manager.getDevice("Partner").setMode("IC")
    result, run = task.getResult(), dynamic.lastRun
    assert amplifier.getParam("BridgeBalEnable")
    assert not result["Clamp1"].infoCopy()[-1]["ClampState"]["ClampParams"]["BridgeBalEnable"]
    added = run.current[1:] - 2e-8 * (-0.07 - run.voltage[:-1])
    np.testing.assert_allclose(added, own["command"][1:] + 2e-11, atol=1e-18)
    recording = read(storage["Clamp1.ma"].name())
    np.testing.assert_allclose(recording.current, run.current.reshape(-1, 2).mean(1), atol=1e-18)
    assert recording.holding == pytest.approx(-3e-11)
    assert entry(result["Clamp1"])["status"] == "compensated"
    current = column(result["Partner"], "primary")  # 12 mV across 70 and 50 MΩ
    assert current[215:224].mean() - current[:70].mean() == pytest.approx(1e-10, rel=0.1)


@pytest.mark.usefixtures("unpaced")
def test_mechanisms_get_their_input_and_their_line(manager, calibrated, dynamic):
    knob = {"kind": "AnalogInput", "channel": 5, "offset": 4e-8}  # The mock DAQ reads 0 V.
    pulse = {"kind": "SpikePulse", "line": 3, "threshold": -0.05, "width": 0.02}
    sweep(manager, {**STANDING, "g": knob, "reversal": -0.02}, pulse).execute()
    run = dynamic.lastRun
    assert set(run.conductances["shunt"]) == {4e-8} and "Dev1/ai5" in run.channels
    assert run.channels["Dev1/port0/line3"].argmax() == (run.voltage > -0.05).argmax() > 0


@pytest.mark.usefixtures("unpaced")
def test_a_cameras_lines(manager, calibrated, dynamic, load):
    line = {"device": "DAQ", "channel": "/Dev1/port0/line4", "type": "di"}
    into = {**line, "channel": "/Dev1/port0/line5", "type": "do"}
    load("MockCamera", "Camera", exposeChannel=line, triggerInChannel=into)
    wires = {"exposure": {"record": True}, "trigger": {"command": 1.0 * (step() > 0)}}
    task = together(manager, Camera={"record": False, "params": {}, "channels": wires})
    task.execute()
    assert dynamic.lastRun.channels["Dev1/port0/line5"].sum() == 300
    assert task.getResult()["Camera"].daqResult()["Channel":"exposure"].shape == (600,)


def test_what_cannot_be_done_is_refused(manager, calibrated, dynamic):
    for others, words in (
        ({"Clamp1": {"mode": "IC", "command": step(5e-9)}}, "beyond the loop's limit"),
        ({"Clamp1": {"mode": "IC", "command": step(), "stimulus": None}}, "test pulse"),
        ({"Stimulator": {"Pulse": {"command": np.zeros(7)}}}, "one value for each"),
    ):
        with pytest.raises(aec.InputError, match=words):
            together(manager, **others).execute()
    assert dynamic.lastRun is None


def test_an_edit_during_a_sweep_says_when_it_applies(manager, host_folder, calibrated, dynamic):
    runner, dock = loop.shipped(manager, host_folder, duration=30.0)
    runner.runSingle(store=False)
    loop.until_flowing(dynamic)
    dock.panel.editor.add("Current")
    assert "applies from the next" in dock.panel.outcome.text()
    manager.sigAbortAll.emit()
    finish(runner)


def test_esc_keeps_every_devices_part(manager, calibrated, dynamic, storage):
    whole = sweep(manager, seconds=30.0, store=storage).command
    others = {"Clamp1": {"mode": "IC"}, "Stimulator": {"Pulse": {"command": np.ones(300_000)}}}
    task = manager.createTask({**whole, **others})
    task.execute(block=False)
    loop.until_flowing(dynamic)
    manager.sigAbortAll.emit()
    wait_until(task.isDone)
    result, taken = task.getResult(), len(dynamic.lastRun)
    assert result["Clamp1"].shape[1] == result["Stimulator"].shape[1] == taken < 100_000
    assert "Stopped" in entry(storage["Clamp1.ma"].read())["tripped"]
