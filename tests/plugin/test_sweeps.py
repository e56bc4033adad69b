"""Sweeps through Clamp1, against the virtual amplifier's truth."""

import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin.host import column, entry, make_task, read_compensated, rms, run, step, wait_until

# The recording noise is 0.1 mV; the electrode's drop in these sweeps is about 20 mV.
TOLERANCE = 4e-4


def error(result, amplifier):
    return rms(column(result, "primary") - amplifier.truth.filtered_membrane)


def test_stored_sweep_is_compensated_and_reopens(manager, calibrated, amplifier, storage):
    outcomes, wave = [], step()
    calibrated.sigSweepFinished.connect(outcomes.append)
    run(manager, wave, store=storage)
    calibrated.sigSweepFinished.disconnect(outcomes.append)
    stored = storage["Clamp1.ma"].read()
    assert error(stored, amplifier) < TOLERANCE
    np.testing.assert_allclose(column(stored, "raw"), amplifier.truth.recording.voltage)
    np.testing.assert_allclose(column(stored, "command"), wave)
    assert [outcome.status for outcome in outcomes] == ["compensated"]  # though asked twice
    assert not outcomes[0].warning
    assert "startTime" in storage.info()

    path = storage["Clamp1.ma"].name()
    again = aec.Calibration.load(path).compensate(read_compensated(path))
    np.testing.assert_allclose(again.voltage, column(stored, "primary"), atol=1e-9)


@pytest.mark.parametrize(
    "daq",
    [
        {"downsample": 4},
        {"filterMethod": "Bessel", "besselCutoff": 1e3, "besselOrder": 4, "downsample": 2},
        {"denoiseMethod": "Pointwise", "denoiseWidth": 2, "denoiseThreshold": 4},
    ],
)
def test_compensation_comes_before_daq_processing(manager, calibrated, amplifier, storage, daq):
    from acq4.devices.NiDAQ import NiDAQ

    wave = np.random.default_rng(0).uniform(-5e-10, 5e-10, 800)
    result = run(manager, wave, store=storage, **daq)
    truth = amplifier.truth.filtered_membrane
    if "filterMethod" in daq:
        truth = NiDAQ.lowpass(truth, 1e3, order=4, samplerate=1e4)
    truth = truth.reshape(-1, daq.get("downsample", 1)).mean(axis=1)
    assert rms(column(result, "primary") - truth) < 2e-4
    assert rms(column(result, "raw") - truth) > 3e-3

    path = storage["Clamp1.ma"].name()
    recording = read_compensated(path)
    np.testing.assert_allclose(recording.voltage, column(result, "primary"))
    with pytest.raises(aec.AECError, match="processing"):
        aec.Calibration.load(path).compensate(recording)


@pytest.mark.parametrize("waveform", [True, False])
def test_both_holding_currents_count(manager, calibrated, amplifier, storage, waveform):
    amplifier.mc.setParams({"Holding": -1e-10, "HoldingEnable": True})
    command = {"mode": "IC", "holding": -2e-10}
    if waveform:
        command["command"] = step(holding=0.0)  # leaves the holding level at its first sample
    result = run(manager, command, store=storage)
    assert np.abs(column(result, "primary") - amplifier.truth.filtered_membrane).max() < 1e-3
    assert result.hasColumn(0, "command") == waveform
    recording = read_compensated(storage["Clamp1.ma"].name())
    assert recording.holding == pytest.approx(-3e-10, abs=1e-15)
    np.testing.assert_allclose(recording.current, amplifier.truth.recording.current, atol=1e-16)


def test_clipped_output_is_compensated_as_sent(manager, calibrated, amplifier, monkeypatch):
    monkeypatch.setattr(amplifier, "_command_scale", 4e-11)
    result = run(manager, step(1e-9))
    assert column(result, "command").max() == pytest.approx(4e-10, abs=1e-15)
    assert error(result, amplifier) < TOLERANCE
    assert [finding["code"] for finding in entry(result)["findings"]] == ["clipped"]


def test_clipped_input_is_flagged(manager, calibrated):
    run(manager, {"mode": "IC", "command": step(-1e-9), "primaryGain": 10})
    assert "input range" in calibrated.lastOutcome.warning


def test_output_gain_is_not_part_of_the_path(manager, calibrated, amplifier):
    result = run(manager, {"mode": "IC", "command": step(), "primaryGain": 5})
    assert error(result, amplifier) < TOLERANCE


def broken(*args):
    raise ZeroDivisionError("a bug")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda c, a, m: setattr(c, "calibration", None), "no calibration"),
        (lambda c, a, m: setattr(c, "enabled", False), "switched off"),
        (lambda c, a, m: a.setParam("PrimarySignalLPF", 3e3), "low-pass filter"),
        (
            lambda c, a, m: a.mc.setParams({"NeutralizationEnable": 1, "NeutralizationCap": 1e-12}),
            "neutralisation",
        ),
        (lambda c, a, m: m.setattr(aec.Calibration, "compensate", broken), "a bug"),
        (lambda c, a, m: m.setattr("acq4_aec.io._stored.sweep.embed", broken), "a bug"),
    ],
)
def test_sweep_is_stored_raw(manager, calibrated, amplifier, storage, monkeypatch, fault, reason):
    fault(calibrated, amplifier, monkeypatch)
    run(manager, step(), store=storage)
    stored = storage["Clamp1.ma"].read()
    np.testing.assert_allclose(column(stored, "primary"), amplifier.truth.recording.voltage)
    assert entry(stored)["status"] == calibrated.lastOutcome.status == "raw"
    assert reason in entry(stored)["reason"]
    assert aec.read(storage["Clamp1.ma"].name()).raw is None


def test_another_rate_is_converted_aloud(manager, calibrated, amplifier):
    result = run(manager, step(samples=300), rate=5e3)
    assert error(result, amplifier) < TOLERANCE
    assert calibrated.lastOutcome.calibration.dt == pytest.approx(2e-4)
    assert entry(result)["findings"]


def test_changed_electrode_is_reported(manager, calibrated, amplifier):
    amplifier.rig.electrode = replace(amplifier.rig.electrode, resistance=100e6)
    run(manager, np.random.default_rng(0).uniform(-5e-10, 5e-10, 3000))
    assert "electrode_changed" in [finding.code for finding in calibrated.lastOutcome.findings]


def test_nothing_is_subtracted_at_zero_current(manager, calibrated):
    calibrated.setHolding("IC", -2e-10)
    result = run(manager, {"mode": "I=0", "command": step()})
    assert rms(column(result, "primary") + 0.07) < 2e-4
    assert entry(result)["holding"] == 0
    assert not calibrated.lastOutcome.warning


def test_voltage_clamp_passes_through(manager, calibrated):
    run(manager, step())
    result = run(manager, {"mode": "VC", "holding": -0.058})
    assert column(result, "primary").mean() == pytest.approx(0.012 / 120e6, rel=0.02, abs=0)
    assert not result.hasColumn(0, "raw")
    assert "AEC" not in result.infoCopy()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["IC", "VC"])
def test_test_pulse_sees_the_electrode(calibrated, mode):
    calibrated.setMode(mode)
    calibrated.enableAutoBias(False)
    calibrated._testPulseThread._params, before = (
        {**calibrated._testPulseThread._params, "icAverage": 4, "icAmplitude": -1e-10},
        calibrated._testPulseThread._params,
    )
    calibrated.enableTestPulse()
    wait_until(calibrated.lastTestPulse)
    calibrated.enableTestPulse(False, block=True)
    calibrated._testPulseThread._params = before
    analysis = calibrated.lastTestPulse().analysis
    # In VC the pulse is about one time constant long, so only the access resistance is certain.
    name, expected = ("steady_state", 120e6) if mode == "IC" else ("access", 70e6)
    assert analysis[f"{name}_resistance"] == pytest.approx(expected, rel=0.15)
    assert calibrated.lastOutcome is None


def test_only_one_test_pulse_thread_runs(clamp, amplifier):
    clamp.setMode("VC")
    amplifier.enableTestPulse()
    clamp.enableTestPulse()
    assert not amplifier.testPulseEnabled()
    amplifier.enableTestPulse()
    wait_until(lambda: not clamp.testPulseEnabled())
    assert amplifier.testPulseEnabled()


def test_abort_leaves_the_holding_current(manager, calibrated, outputs, storage):
    command = {"mode": "IC", "holding": -1e-10, "command": step(samples=20000)}
    task = make_task(manager, command, samples=20000, store=storage)
    task.execute(block=False)
    outputs.clear()
    task.abort()
    assert outputs == {"/Dev1/ao0": pytest.approx(-0.05)}
    assert not storage.exists("Clamp1.ma")
    assert calibrated.lastOutcome is None


def test_task_can_run_twice(manager, calibrated, amplifier):
    task = make_task(manager, {"mode": "IC"})
    for holding in (0.0, 2e-10):
        calibrated.setHolding("IC", holding)
        task.tasks["DAQ"] = manager.getDevice("DAQ").createTask(task.command["DAQ"], task)
        task.execute()
        level = column(task.getResult()["Clamp1"], "primary").mean()
        assert level == pytest.approx(-0.07 + 50e6 * holding, abs=3e-4)


def test_amplifier_is_locked_in_order_with_the_task(manager, clamp, amplifier):
    task = make_task(manager, {"mode": "IC"})
    task.reserveDevices(reserver="a newer ACQ4")
    assert [device.name() for device in task.deviceLock.locked] == ["Amplifier", "Clamp1", "DAQ"]
    other = threading.Thread(target=amplifier.setHolding, args=("IC", 1e-10))
    other.start()
    task.execute()
    other.join()
    assert entry(task.getResult()["Clamp1"])["holding"] == 0
    assert clamp.getHolding() == 1e-10


def test_task_with_wrapper_and_amplifier_is_refused(manager):
    command = {"protocol": {"duration": 0.01}, "DAQ": {"rate": 1e4, "numPts": 100}}
    with pytest.raises(aec.AECError, match="both 'Clamp1' and 'Amplifier'"):
        manager.createTask({**command, "Amplifier": {"mode": "IC"}, "Clamp1": {"mode": "IC"}})


def test_signals_of_the_amplifier_are_relayed(manager, clamp, amplifier):
    seen = []
    slots = (lambda *args: seen.append(args)), (lambda state: seen.append(state["mode"]))
    clamp.sigHoldingChanged.connect(slots[0])
    clamp.sigStateChanged.connect(slots[1])
    amplifier.setHolding("VC", -0.05)
    amplifier.setMode("VC")
    clamp.sigHoldingChanged.disconnect(slots[0])
    clamp.sigStateChanged.disconnect(slots[1])
    assert seen == [("VC", -0.05), "IC", "VC"]
    assert "Clamp1" in manager.listInterfaces("clamp")


def test_command_may_name_its_signals_or_have_no_waveform(manager, calibrated):
    signals = {"primary": "Membrane Potential", "secondary": "Membrane Current"}
    result = run(manager, {"mode": "IC", "command": None, "holding": -1e-10, **signals})
    assert entry(result)["status"] == "compensated"
    assert column(result, "primary").mean() == pytest.approx(-0.07 - 50e6 * 1e-10, abs=1e-4)
    with pytest.raises(aec.AECError, match="has only 'Membrane Potential'"):
        run(manager, {"mode": "IC", "primary": "Bath Potential"})


def test_waveform_with_nan_is_refused_before_the_amplifier_is_touched(manager, clamp):
    with pytest.raises(aec.AECError, match="command has 600 NaN"):
        run(manager, {"mode": "VC", "command": step() * np.nan})
    assert clamp.getMode() == "IC"


@pytest.mark.slow
def test_virtual_sweep_ends_when_it_is_aborted(manager, monkeypatch):
    from acq4.drivers.nidaq import mock

    slept = []
    monkeypatch.setattr(mock, "time", SimpleNamespace(time=time.time, sleep=slept.append))
    task = make_task(manager, {"mode": "IC"}, samples=60_000, rate=1e3)
    task.execute(block=False)
    task.abort()
    assert slept == []
