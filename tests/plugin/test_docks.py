"""The docks in the Task Runner and in the Manager window."""

import numpy as np
import pytest

from tests.plugin.host import (
    column,
    entry,
    open_task_runner,
    read_compensated,
    run,
    step,
    wait_until,
)


def set_steps(dock):
    generator = dock.inner.ui.waveGeneratorWidget
    sequence = {"default": "100*pA", "sequence": "list", "list": "[-200*pA, 100*pA, 300*pA]"}
    generator.loadState(
        {"function": "pulse(10*ms, 30*ms, amp)", "advancedMode": True, "params": {"amp": sequence}}
    )


@pytest.mark.slow
def test_stored_sequence(manager, calibrated, storage):
    runner, dock, frames = open_task_runner(manager)
    set_steps(dock)
    wait_until(runner.ui.sequenceParamList.listParams)
    assert [item[:2] for item in runner.ui.sequenceParamList.listParams()] == [("Clamp1", "amp")]
    runner.runSequence(store=True, storeDirHandle=storage)
    wait_until(lambda: len(frames) == 3 and not runner.taskThread.isRunning())

    sequence = storage[storage.subDirs()[0]]
    for name, amplitude in zip(sequence.subDirs(), (-2e-10, 1e-10, 3e-10), strict=True):
        recording = read_compensated(sequence[name]["Clamp1.ma"].name())
        expected = -0.07 + 50e6 * amplitude * (1 - np.exp(-0.028 / 0.0165))
        assert recording.voltage[370:390].mean() == pytest.approx(expected, abs=5e-4)
    assert dock.inner.currentCmdPlot.yData.max() == pytest.approx(3e-10, abs=1e-15)
    assert len(dock.inner.ui.topPlotWidget.listDataItems()) == 3
    assert "compensated" in dock.status.outcome.text()


@pytest.mark.slow
def test_protocol_is_saved_and_loaded(manager, storage):
    runner, dock, _ = open_task_runner(manager)
    set_steps(dock)
    wave = dock.generateTask({"amp": 2})["command"]
    runner.saveTask(storage.createFile("steps"))
    runner.loadTask(storage["steps"])
    loaded = runner.getDevice("Clamp1")
    assert loaded is not dock
    np.testing.assert_array_equal(loaded.generateTask({"amp": 2})["command"], wave)


def test_manager_docks(manager, calibrated, amplifier):
    window = manager.loadModule("Manager", "Manager", {})
    dock, panel = (window._deviceDocksByName[name].widget() for name in ("Clamp1", "Amplifier"))
    assert f"{calibrated.calibration.electrode_resistance / 1e6:.1f} MΩ" in dock.summary.text()

    panel.controls["Holding"].setValue(-50)
    panel.controls["Bridge"].setValue(30)
    assert calibrated.getHolding("IC") == pytest.approx(-5e-11, abs=1e-18)
    result = run(manager, step(0, -5e-11), name="Amplifier")
    assert column(result, "primary").mean() == pytest.approx(-0.07 - 5e-11 * 90e6, abs=1e-4)
    run(manager, step(0, -5e-11))
    assert dock.outcome.text() == "Last sweep: compensated."

    amplifier.setParam("BridgeBalEnable", False)
    assert panel.controls["Bridge"].value() == 0
    dock.switch.click()
    assert "switched off" in entry(run(manager, step()))["reason"]
    calibrated.enabled = True
    assert dock.switch.isChecked()
