"""The dynamic clamp left on, on the virtual rig."""

import os

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import LoopError
from tests.plugin import loop
from tests.plugin.host import column, entry, make_task, run, step, wait_until
from tests.plugin.loop import STANDING, sweep
from tests.plugin.task_runner import finish, load_protocol

pytestmark = pytest.mark.slow
dynamic = loop.dynamic


def samples(device, count):
    end = device._host.loop.samples + count
    wait_until(lambda: device._host.loop.samples > end)


def test_steps_go_through_the_running_loop(manager, host_folder, folder, calibrated, dynamic):
    path = host_folder / "protocols" / "steps"
    dynamic.start([STANDING], rate=1e4)
    assert loop.input_resistance(loop.steps(manager, path, folder)) == pytest.approx(25e6, rel=0.02)
    dynamic.update("shunt", g=8e-8)
    sequence = loop.steps(manager, path, folder)
    assert loop.input_resistance(sequence) == pytest.approx(10e6, rel=0.02)
    dynamic.stop()

    file = sequence["004"]["Clamp1.ma"]
    assert "loop_rate" in [finding["code"] for finding in entry(file.read())["findings"]]
    assert set(aec.load_run(file.name()).conductances["shunt"]) == {8e-8}
    whole = aec.load_run(folder["DynamicClamp_000"]["Clamp1.ma"].name())
    assert (whole.tripped, whole.timing["ending"]) == (None, "stopped")
    (change,) = whole.changes
    expected = np.where(whole.times < change["time"] - 5e-5, 2e-8, 8e-8)
    np.testing.assert_array_equal(whole.conductances["shunt"], expected)  # with no gap
    assert whole.timing["missed_ticks"] == 0
    np.testing.assert_array_equal(whole.replay().current, whole.current)
    assert not [name for name in os.listdir(folder.name()) if "aecrun" in name]


def test_what_cannot_run_is_paused_or_refused(manager, calibrated, amplifier, dynamic, outputs):
    with pytest.raises(aec.StabilityError):
        dynamic.start(aec.Conductance(5e-5, -0.07), rate=1e4)
    with pytest.raises(LoopError, match="Call start"):
        dynamic.update("shunt", g=1e-9)
    calibrated.enableAutoBias(False)
    calibrated.enableTestPulse(True)
    dynamic.start(STANDING, rate=1e4)
    assert dynamic.running and not calibrated.testPulseEnabled()
    for attempt in (
        lambda: calibrated.setMode("VC"),
        lambda: amplifier.setMode("I=0"),
        lambda: calibrated.enableTestPulse(True),
        calibrated.calibrate,
        dynamic.calibrate,
        lambda: dynamic.start(STANDING),
        lambda: sweep(manager).execute(),
        lambda: run(manager, {"mode": "VC"}),
        lambda: run(manager, {"mode": "IC", "primaryGain": 5}),
        lambda: run(manager, {"mode": "IC"}, name="Amplifier"),
        lambda: run(manager, {"mode": "IC"}, name="Partner"),
        lambda: dynamic.update("shunt", g=5e-5),
    ):
        with pytest.raises(aec.AECError):
            attempt()
    calibrated.setHolding("IC", 1e-10)
    samples(dynamic, 600)
    pulse = {"Pulse": {"command": 1.0 * (step() > 0)}}
    task = manager.createTask({**make_task(manager, {"mode": "IC"}).command, "Stimulator": pulse})
    task.execute()
    voltage = column(task.getResult()["Clamp1"], "primary")
    assert voltage.mean() + 0.07 == pytest.approx(1e-10 * 25e6, rel=0.05)
    assert manager.getDevice("Thermometer").getChannelValue("Bath") == 0
    dynamic.stop()
    assert dynamic.lastRun.channels["Dev1/port0/line0"].sum() == 300
    assert set(dynamic.lastRun.conductances["shunt"]) == {2e-8}
    assert outputs["/Dev1/ao0"] == pytest.approx(1e-10 / 2e-9)
    assert calibrated.testPulseEnabled()
    calibrated.enableTestPulse(False, block=True)
    calibrated.setMode("VC")


@pytest.mark.parametrize("how", ["Esc", "gain", "trip", "death"])
def test_whatever_ends_the_run_ends_its_sequence(
    manager, host_folder, folder, calibrated, amplifier, dynamic, how
):
    dynamic.start(STANDING, rate=1e4, settings={"max_voltage": -0.05})
    runner, _ = load_protocol(manager, host_folder / "protocols" / "steps")
    runner.protoStateGroup.setState({"duration": 20.0})
    runner.runSequence(store=True, storeDirHandle=folder)
    wait_until(lambda: dynamic._host.loop.live(-20_000)["clamp_command.fed"].any())
    {
        "Esc": manager.sigAbortAll.emit,
        "gain": lambda: amplifier.mc.setParam("PrimarySignalGain", 2.0),
        "trip": lambda: dynamic.update("shunt", reversal=0.0),
        "death": lambda: dynamic._host.loop._process._child.kill(),
    }[how]()
    wait_until(lambda: not dynamic._host.busy)
    finish(runner)
    (sequence,) = (folder[name] for name in folder.subDirs() if name.startswith("steps"))
    assert [name for name in sequence.subDirs() if sequence[name].ls()] == ["000"]
    assert 1900 <= sequence["000"]["Clamp1.ma"].read().shape[1] < 300_000
    words = {"trip": "Implausible", "death": "died", "gain": "gain", "Esc": "Stopped"}[how]
    reason = aec.load_run(folder["DynamicClamp_000"]["Clamp1.ma"].name()).tripped
    assert words in reason and not (how == "trip" and "user" in reason)


@pytest.fixture
def dock(manager, dynamic):
    from acq4.util import Qt

    module = type("Module", (), {"win": Qt.QMainWindow()})
    made = dynamic.deviceInterface(module)
    yield made
    made.continuous.close()
    made._timer.stop()


def test_an_idle_window_notices_a_changed_amplifier(calibrated, amplifier, dynamic, dock):
    panel = dock.show_window().panel
    wait_until(lambda: "Stable" in panel.margin.text())
    amplifier.mc.setParam("PrimarySignalLPF", 4e3)
    wait_until(lambda: "not calibrated" in panel.status.text())
    assert "amplifier has changed" in panel.advice.text()


def test_the_window(manager, folder, calibrated, dynamic, dock):
    from acq4.util import Qt
    from pyqtgraph.Qt import QtTest

    def typed(text, enter=True):
        field = panel.editor.form.values["shunt.g"]
        field.setFocus()
        field.selectAll()
        QtTest.QTest.keyClicks(field, text)
        if enter:
            QtTest.QTest.keyClick(field, Qt.Qt.Key_Return)

    window = dock.show_window()
    panel, noise = window.panel, {"kind": "ConductanceNoise", "name": "noise"}
    panel.restore({"mechanisms": [STANDING], "idle": [noise]})
    window.bar.rate.setValue(10)
    wait_until(lambda: "Stable" in panel.margin.text())
    window.bar.start.click()
    wait_until(lambda: window._run is not None and "CURRENT ON" in dock.beacon.text())
    assert not dock.beacon.isHidden()
    window.bar.record.click()
    panel.editor.select("shunt")
    typed("150", enter=False)
    assert not dynamic._host.loop.changes[1:] and "Enter" in panel.outcome.text()
    typed("80")
    assert "peak 80" in panel.margin.text()
    typed("50000")
    assert "runs on as it was" in panel.outcome.text()
    typed("80")
    window.bar.ramp.setCurrentText("0.1 s")
    panel.editor.list.findItems("noise", Qt.Qt.MatchExactly)[0].setCheckState(Qt.Qt.Checked)
    panel.editor.add("Current")
    assert "next Start" in panel.outcome.text()
    window.bar.span.setCurrentText("0.5 s")
    samples(dynamic, 8000)
    times = panel.plots.curves["g"]["shunt"].xData
    assert 0.3 < times[-1] - times[0] < 0.9 and set(panel.plots.curves["g"]) == {"shunt", "noise"}
    dynamic.update("shunt", g=3e-8)  # from a script
    wait_until(lambda: panel.protocol.entries["shunt"]["g"] == 3e-8)
    window.bar.stop.click()
    wait_until(lambda: "Stored in" in panel.outcome.text() and dock.beacon.isHidden())
    stored = aec.load_run(folder["DynamicClamp_000"]["Clamp1.ma"].name())
    told = [(c["name"], c["values"], c["on"], c["ramp"]) for c in stored.changes]
    assert told[:2] == [("noise", {}, False, 0), ("shunt", {"g": 8e-8}, None, 0)]
    assert told[2] == ("noise", {}, True, 0.1)
    assert not stored.conductances["noise"][stored.times < stored.changes[2]["time"] - 5e-5].any()
    np.testing.assert_array_equal(stored.replay().current, stored.current)


@pytest.mark.parametrize("how", ["closed", "frozen"])
def test_the_run_does_not_outlive_its_window(manager, calibrated, dynamic, dock, how, monkeypatch):
    monkeypatch.setattr(dynamic._host.loop, "_host_timeout", 0.5 if how == "frozen" else 30)
    window = dock.show_window()
    window.bar.rate.setValue(10)
    window.bar.start.click()
    wait_until(lambda: dynamic.running)
    window.close() if how == "closed" else window._timer.stop()
    wait_until(lambda: not dynamic._host.busy)
    assert dynamic.lastRun.timing["ending"] == ("stopped" if how == "closed" else "host_lost")
