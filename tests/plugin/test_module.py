"""The AECCalibration module in real ACQ4, driven through its buttons."""

import logging
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin.host import entry, process_events, run, step, wait_until


@pytest.fixture
def panel(manager):
    manager.loadDefinedModule("AEC Calibration")
    panel = manager.getModule("AEC Calibration").panel
    expert = panel.main.expert
    expert.rate.setValue(10)
    expert.duration.setValue(0.4)
    expert.amplitude.setValue(500)
    return panel


def press(panel, button):
    panel.refresh()
    assert button.isEnabled() and button.isVisible()
    button.click()
    wait_until(lambda: not panel.worker.busy)


def start_long_noise(panel):
    panel.main.expert.duration.setValue(20)
    panel.calibrate.click()
    wait_until(lambda: panel.worker.job.stage[1] > 0.105)


def alter(amplifier, part, **changes):
    setattr(amplifier.rig, part, replace(getattr(amplifier.rig, part), **changes))


def state(clamp, amplifier):
    bridge = amplifier.rig.amplifier.bridge
    return clamp.getMode(), clamp.getHolding("IC"), bridge, clamp.autoBiasEnabled()


@pytest.mark.slow
@pytest.mark.usefixtures("instant")
def test_one_click_is_stored_logged_and_reopened(manager, clamp, amplifier, folder, panel, caplog):
    caplog.set_level(logging.INFO, clamp.logger.name)
    amplifier.autoBridgeBalance()
    clamp.setHolding("IC", -5e-11)
    clamp.setMode("VC")
    before = state(clamp, amplifier)
    panel.main.expert.amplitude.setValue(0)
    press(panel, panel.calibrate)
    cal = clamp.calibration
    assert cal.electrode_resistance == pytest.approx(70e6, rel=0.01)
    assert panel.main.report.verdict == "good" and state(clamp, amplifier) == before
    assert "AEC_Clamp1_000.ma" in panel.main.report.toPlainText()
    logged = f"Re {cal.electrode_resistance / 1e6:.2f}"
    assert any(logged in text and "AEC_Clamp1_000.ma" in text for text in caplog.messages)

    assert set(folder.ls()) == {"AEC_Clamp1_000.ma", "AEC_Clamp1_validation_000.ma"}
    file = folder["AEC_Clamp1_000.ma"]
    assert file.info()["electrode_resistance"] == cal.electrode_resistance
    stored = aec.Calibration.load(file.name())
    np.testing.assert_array_equal(stored.recording.voltage, cal.recording.voltage)
    browser = manager.getModule("Data Manager").ui.dataViewWidget
    for name in folder.ls():
        browser.setCurrentFile(folder[name])
        assert browser._widgets and folder[name].read().ndim == 2

    clamp.calibration = None
    panel.history.open(file.name())
    assert entry(run(manager, step(holding=-5e-11)))["status"] == "compensated"


@pytest.mark.slow
@pytest.mark.usefixtures("instant")
def test_works_without_storage_and_when_storage_fails(manager, clamp, panel, folder, monkeypatch):
    shutil.rmtree(folder.name())
    press(panel, panel.calibrate)
    assert clamp.calibration and "Nothing was saved" in panel.main.report.toPlainText()
    monkeypatch.setattr(manager, "currentDir", None)
    kept = clamp.adoptCalibration(replace(clamp.calibration))
    assert kept.calibration is clamp.calibration and "no storage directory" in kept.note


@pytest.mark.slow
@pytest.mark.parametrize("how", ["cancel", "escape", "close"])
def test_stopping_halfway(manager, calibrated, amplifier, panel, outputs, how):
    amplifier.autoBridgeBalance()
    calibrated.setHolding("IC", -1e-10)
    good, before = calibrated.calibration, state(calibrated, amplifier)
    start_long_noise(panel)
    assert amplifier.rig.amplifier.bridge == 0 and 0 < panel.progress.value() < 100
    knobs = amplifier.deviceInterface(None)
    knobs.controls["Holding"].setValue(30)
    assert "in use" in knobs.message.text()
    outputs.clear()
    stop = {"cancel": panel.cancel.click, "escape": manager.sigAbortAll.emit}
    stop.get(how, panel.window().close)()
    wait_until(lambda: not any(t.name == "AEC: Calibrating" for t in threading.enumerate()))
    assert outputs == {"/Dev1/ao0": pytest.approx(-0.05)}
    assert calibrated.calibration is good and state(calibrated, amplifier) == before
    assert ("AEC Calibration" in manager.modules) == (how != "close")


FAULTS = {
    "Inverted": ("amplifier", {"inverted": True}),
    "Clipped": ("amplifier", {"input_range": 0.075}),
    "Ringing": ("amplifier", {"neutralisation": 2.9e-12}),
    "Mains hum": ("amplifier", {"hum": 2e-3}),
    "Not linear": ("amplifier", {"slew_rate": 3e-6}),
    "Weak stimulus": ("amplifier", {"output_range": 1e-13}),
    "Slow electrode": ("electrode", {"capacitance": 30e-12}),
    "Electrode changed": ("electrode", {"drift": 2e7}),
    "Spiking": ("cell", {"spiking": True, "rest": -0.056, "resistance": 2e8}),
    "No cell": ("cell", {"resistance": 0.0, "capacitance": 0.0}),
}


@pytest.mark.slow
@pytest.mark.usefixtures("instant")
def test_each_fault_shows_its_finding(calibrated, amplifier, panel, folder):
    good = calibrated.calibration
    for name, (part, fault) in FAULTS.items():
        sound, calibrated.calibration = getattr(amplifier.rig, part), good
        alter(amplifier, part, **fault)
        calibrated.setHolding("IC", 3e-10 if name == "Spiking" else 0.0)
        press(panel, panel.calibrate)
        report = panel.main.report
        assert f"{name}." in report.toPlainText()
        assert report.verdict == "failed" or name not in ("Inverted", "Clipped", "Weak stimulus")
        assert (calibrated.calibration is good) == (report.verdict == "failed")
        setattr(amplifier.rig, part, sound)
    assert aec.Calibration.load(folder["AEC_Clamp1_failed_000.ma"].name()).recording is not None


@pytest.mark.slow
@pytest.mark.usefixtures("instant")
def test_bridge_that_cannot_be_switched_is_announced_and_found(manager, load, monkeypatch, outputs):
    from tests.plugin.hardware import Wires

    wires = Wires(monkeypatch, outputs, 1e-9, 10.0)
    wires.rig.amplifier = replace(wires.rig.amplifier, bridge=70e6)
    channels = {
        "primary": {"device": "DAQ", "channel": "/Dev1/ai1", "type": "ai", "scale": 0.1},
        "command": {"device": "DAQ", "channel": "/Dev1/ao1", "type": "ao", "scale": 1e9},
    }
    channels["primary"]["units"], channels["command"]["units"] = "V", "A"
    load("DAQGeneric", "Axoclamp", channels=channels)
    load("AECClamp", "Clamp2", clamp="Axoclamp", calibration={"rate": 1e4, "duration": 0.5})
    panel = manager.loadModule("AECCalibration", config={"clamp": "Clamp2"}).panel
    panel.refresh()
    assert "cannot be switched from here" in panel.main.report.toPlainText()
    press(panel, panel.calibrate)
    assert "Bridge on." in panel.main.report.toPlainText()
    panel.select("Clamp1")
    assert "Bridge" not in panel.main.report.toPlainText()


@pytest.mark.slow
@pytest.mark.usefixtures("instant")
def test_changed_settings_and_drift_are_warned_of(manager, calibrated, amplifier, panel):
    dock = calibrated.deviceInterface(None)
    dock.show()
    assert dock.verdict.text() == "Good" and "ago" in dock.summary.text()
    amplifier.setParam("PrimarySignalLPF", 3e3)
    wait_until(lambda: "low-pass filter" in panel.warning.text() and panel.banner.isVisible())
    wait_until(lambda: "low-pass filter" in dock.outcome.text())
    amplifier.setParam("PrimarySignalLPF", 1e4)
    wait_until(panel.banner.isHidden)

    alter(amplifier, "electrode", resistance=80e6)
    run(manager, step())
    run(manager, step(0))  # too quiet to tell, which must not clear the warning
    wait_until(lambda: "Electrode changed" in panel.warning.text())
    assert dock.verdict.text() == "Calibrate again"
    press(panel, panel.calibrate)
    process_events()  # The dock hears from the worker's thread through the event queue.
    assert panel.banner.isHidden() and dock.verdict.text() == "Good"
    dock.open.click()
    assert list(manager.modules) == ["AEC Calibration"]
    dock.close()


@pytest.mark.slow
def test_sweep_that_stays_raw_is_warned_of(manager, calibrated, panel, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(aec.Calibration, "compensate", lambda *_: 1 / 0)
        run(manager, step())
    wait_until(lambda: "stored raw" in panel.warning.text())
    run(manager, step())
    wait_until(panel.banner.isHidden)


def test_new_cell_folder_is_warned_of(manager, calibrated, folder, panel):
    manager.setCurrentDir(folder.mkdir("notes"))
    assert calibrated.doubts() == []
    manager.setCurrentDir(cell := folder.mkdir("cell_000", info={"dirType": "Cell"}))
    wait_until(lambda: "cell_000" in panel.warning.text())
    press(panel, panel.same_cell)
    manager.setCurrentDir(cell.mkdir("protocol"))
    assert calibrated.doubts() == []


@pytest.mark.slow
def test_patch_pipette_on_top(manager, calibrated, load):
    limits = dict.fromkeys("xyz", (0, 20000))
    load("MockStage", "Arm", isManipulator=True, scale=(1e-6,) * 3, limits=limits, fastSpeed=5e-3)
    load("Pipette", "Pipette1", parentDevice="Arm", pitch=30, yaw=0)
    pipette = load("PatchPipette", "Patch1", pipetteDevice="Pipette1", clampDevice="Clamp1")
    # Its first state, in a thread of its own, stops the test pulse and then the auto-bias.
    wait_until(lambda: not calibrated.autoBiasEnabled())
    calibrated.setMode("VC")
    calibrated.enableTestPulse()
    wait_until(lambda: calibrated.lastTestPulse() is not None)
    assert calibrated.doubts() == []
    pipette.newPatchAttempt()
    assert "Patch1 has begun a new patch attempt" in calibrated.doubts()[0].message
    calibrated.calibrate(rate=1e4, duration=0.3, amplitude=5e-10)
    process_events()
    assert calibrated.doubts() == [] and calibrated.testPulseEnabled()
    calibrated.enableTestPulse(False, block=True)


@pytest.mark.slow
def test_bench_check_restores_and_is_stored(clamp, amplifier, folder, panel):
    panel.tabs.setCurrentWidget(panel.bench)
    panel.bench.choice.setCurrentRow(2)
    panel.bench.run.click()
    wait_until(lambda: clamp.getHolding("IC") < -1e-10)
    press(panel, panel.bench.run)
    assert clamp.getHolding("IC") == 0 and folder.ls() == []
    panel.bench.choice.setCurrentRow(0)
    panel.bench.fields["Electrode test"]["repeats"].setValue(1)
    press(panel, panel.bench.run)
    assert panel.bench.report.verdict == "good"
    assert folder.ls() == ["AEC_Clamp1_electrode_test_000.ma"]


@pytest.mark.parametrize(("config", "named"), [({"clam": 1}, "clam"), ({"clamp": "DAQ"}, "DAQ")])
def test_wrong_config_is_named(manager, config, named):
    with pytest.raises(aec.AECError, match=f"'{named}'"):
        manager.loadModule("AECCalibration", config=config)
    assert not manager.modules
