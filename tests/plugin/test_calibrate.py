"""AECClamp.calibrate, and the rig that it is built on."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin import loop
from tests.plugin.host import column, process_events, rms, run, step, wait_until

dynamic = loop.dynamic
QUICK = {"rate": 1e4, "duration": 0.6, "amplitude": 5e-10, "seed": 2}


def state(clamp, amplifier):
    return (
        clamp.getMode(),
        clamp.getHolding("IC"),
        amplifier.rig.amplifier.bridge,
        clamp.autoBiasEnabled(),
    )


@pytest.mark.slow
def test_calibrates_from_a_worker_thread_and_restores(clamp, amplifier):
    clamp.setHolding("IC", -1e-10)
    amplifier.mc.setParams({"Holding": 4e-11, "HoldingEnable": True})
    amplifier.autoBridgeBalance()
    clamp.setMode("VC")
    clamp.enableAutoBias(False)
    clamp.enableTestPulse()
    before, during, announced = state(clamp, amplifier), [], []

    def progress(stage, fraction):
        during.append((fraction, clamp.getMode(), clamp.testPulseEnabled()))

    clamp.sigCalibrationChanged.connect(announced.append)
    with ThreadPoolExecutor() as pool:
        future = pool.submit(clamp.calibrate, rate=1e4, duration=1.0, seed=0, progress=progress)
        wait_until(future.done)
    calibration = future.result()
    process_events()
    clamp.sigCalibrationChanged.disconnect(announced.append)

    assert announced == [calibration] == [clamp.calibration]
    assert calibration.electrode_resistance == pytest.approx(70e6, rel=0.02)
    assert calibration.holding == pytest.approx(-6e-11, abs=1e-11)
    assert calibration.signal_path.bridge == 0
    assert calibration.compensate(calibration.recording).voltage.std() < 1e-3
    assert state(clamp, amplifier) == before
    assert clamp.testPulseEnabled()
    fractions = [row[0] for row in during]
    assert fractions == sorted(fractions) and len(fractions) > 4 and fractions[-1] == 1
    assert {row[1:] for row in during} == {("IC", False)}


@pytest.mark.usefixtures("instant")
def test_bridge_that_was_off_to_calibrate_is_off_for_sweeps(manager, clamp, amplifier):
    amplifier.autoBridgeBalance()
    clamp.calibrate(**QUICK)
    result = run(manager, step())
    assert rms(column(result, "primary") - amplifier.truth.filtered_membrane) < 4e-4
    assert not result.infoCopy()[-1]["ClampState"]["ClampParams"]["BridgeBalEnable"]
    assert amplifier.rig.amplifier.bridge == 70e6


@pytest.mark.usefixtures("instant")
def test_failure_keeps_the_good_calibration(calibrated, amplifier):
    good = calibrated.calibration
    amplifier.rig.amplifier = replace(amplifier.rig.amplifier, inverted=True, bridge=1e7)
    calibrated.setMode("I=0")
    before = state(calibrated, amplifier)
    with pytest.raises(aec.CalibrationError):
        calibrated.calibrate(holding=1e-10, **QUICK)
    assert calibrated.calibration is good
    assert state(calibrated, amplifier) == before


@pytest.mark.usefixtures("instant")
def test_a_script_validates_as_the_button_does(calibrated, amplifier):
    good, rig = calibrated.calibration, amplifier.rig

    def clog(stage, fraction):
        if stage == "analysis":
            rig.electrode = replace(rig.electrode, resistance=200e6)

    with pytest.raises(aec.CalibrationError) as raised:
        calibrated.calibrate(progress=clog, **QUICK)
    assert "poor_validation" in {finding.code for finding in raised.value.findings}
    assert calibrated.calibration is good


@pytest.mark.parametrize("how", ["hook", "escape", "exception"])
def test_stopping_halfway_leaves_holding(manager, calibrated, amplifier, outputs, how):
    calibrated.setHolding("IC", -1e-10)
    amplifier.autoBridgeBalance()
    good, before, seen = calibrated.calibration, state(calibrated, amplifier), []

    def progress(stage, fraction):
        if fraction > 0.1:
            seen.append(fraction)
            outputs.clear()
            assert not calibrated.autoBiasEnabled()
            if how == "escape":
                manager.sigAbortAll.emit()
            if how == "exception":
                raise aec.AECError("cancelled by a bug")

    with pytest.raises(aec.AECError, match="cancelled"):
        calibrated.calibrate(
            **{**QUICK, "duration": 20},
            progress=progress,
            cancelled=lambda: how == "hook" and bool(seen),
        )
    assert len(seen) == 1
    assert outputs == {"/Dev1/ao0": pytest.approx(-0.05)}
    assert calibrated.calibration is good
    assert state(calibrated, amplifier) == before
    with ThreadPoolExecutor() as pool:  # no lock is left behind
        pool.submit(calibrated.setHolding, "IC", 0.0).result()


def test_rig_records_raw_at_any_holding(calibrated, amplifier):
    amplifier.mc.setParams({"Holding": 1e-10, "HoldingEnable": True})
    wave = step(holding=-2e-10)
    with calibrated.rig() as rig:
        assert rig.holding == 1e-10
        recording = rig.record(wave, 1e-4, holding=-2e-10)
        with pytest.raises(aec.AECError, match="output range"):
            rig.record(step(3e-8), 1e-4)
        with pytest.raises(aec.AECError, match="already measuring"):
            calibrated.calibrate()
    np.testing.assert_allclose(amplifier.truth.recording.current, wave, atol=1e-18)
    np.testing.assert_allclose(recording.current, wave, atol=1e-18)
    assert recording.voltage[:100].mean() == pytest.approx(-0.07 - 120e6 * 2e-10, abs=1e-4)
    assert recording.raw is None and recording.signal_path.amplifier == "Amplifier"
    assert calibrated.getHolding() == 0
    with pytest.raises(aec.AECError, match="with"):
        rig.record(wave, 1e-4)


def test_calibration_is_set_from_a_file(calibrated, tmp_path):
    kernel = calibrated.calibration.kernel
    path = calibrated.calibration.save(tmp_path / "electrode.ma")
    calibrated.calibration = None
    calibrated.calibration = path
    with pytest.raises(aec.AECError, match="ndarray"):
        calibrated.calibration = kernel
    np.testing.assert_array_equal(calibrated.calibration.kernel, kernel)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["Clamp1", "DynamicClamp"])
def test_from_the_console_the_window_lives_and_escape_works(
    manager, calibrated, amplifier, dynamic, device
):
    from acq4.util import Qt
    from pyqtgraph.Qt import QtTest

    def press_escape():
        # Only a window that is alive runs this, and only the dialog can take a click or a key.
        if (dialog := Qt.QApplication.activeModalWidget()) is not None and dialog.value() > 10:
            QtTest.QTest.keyClick(dialog, Qt.Qt.Key_Escape)

    amplifier.autoBridgeBalance()
    good, before = calibrated.calibration, state(calibrated, amplifier)
    timer = Qt.QTimer(interval=10, timeout=press_escape)
    timer.start()
    try:
        with pytest.raises(aec.AECError, match="cancelled"):
            manager.getDevice(device).calibrate(**{**QUICK, "duration": 10})
    finally:
        timer.stop()
    assert calibrated.calibration is good and state(calibrated, amplifier) == before
    assert Qt.QApplication.activeModalWidget() is None


@pytest.mark.slow
@pytest.mark.parametrize("device", ["Clamp1", "DynamicClamp"])
@pytest.mark.usefixtures("instant")
def test_noise_of_a_failed_calibration_is_stored(manager, amplifier, dynamic, folder, device):
    amplifier.rig.amplifier = replace(amplifier.rig.amplifier, inverted=True)
    with pytest.raises(aec.CalibrationError) as raised:
        manager.getDevice(device).calibrate(**{**QUICK, "duration": 0.3})
    stored = aec.Calibration.load(folder["AEC_Clamp1_failed_000.ma"].name())
    np.testing.assert_array_equal(stored.recording.voltage, raised.value.rejected.recording.voltage)
