"""ACQ4's own tools on an AECClamp: test pulses, auto-bias, Patch, IVCurve and Noise Monitor."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

import acq4_aec as aec
from acq4_aec.rigs import Electrode, VirtualRig
from tests.plugin import loop, test_amplifiers
from tests.plugin.host import column, entry, process_events, rms, run, step, wait_until
from tests.plugin.task_runner import finish, load_protocol

pytestmark = pytest.mark.usefixtures("instant")
dynamic, unpaced = loop.dynamic, loop.unpaced
multiclamp, axopatch = test_amplifiers.multiclamp, test_amplifiers.axopatch
generic, wrapped = test_amplifiers.generic, test_amplifiers.wrapped


@pytest.fixture(autouse=True)
def _pulse_settings(clamp, amplifier):
    """Short pulses, and the usual ones again afterwards."""
    keys = ("autoBiasTarget", "icAverage", "vcAverage")
    before = {key: clamp._testPulseThread.getParameter(key) for key in keys}
    clamp.setTestPulseParameters(icAverage=1, vcAverage=1)
    yield
    clamp.setTestPulseParameters(**before)


def pulses(clamp, count=1):
    """Run test pulses one by one through ACQ4's own two threads' code; return the last."""
    thread = clamp._testPulseThread
    for _ in range(count):
        thread.runOnce()
    thread._testPulsesToProcess.put(None)
    thread._processTestPulses()
    process_events()
    return clamp.lastTestPulse()


def baseline(truth):
    return truth.filtered_membrane[:50].mean()


def on_a_tree(clamp, preset="pyramidal"):
    clamp.amplifier.rig = VirtualRig(preset, seed=1)
    return clamp.calibrate(rate=2e4, duration=1, amplitude=3e-10, seed=1)


def move(amplifier, resistance):
    amplifier.rig.electrode = replace(amplifier.rig.electrode, resistance=resistance)


def codes(clamp):
    return [doubt.code for doubt in clamp.doubts()]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["sharp", "half a bridge", "own holding"])
def test_auto_bias_holds_the_true_potential(calibrated, amplifier, case):
    amplifier.mc.setParams({"BridgeBalEnable": case == "half a bridge", "BridgeBalResist": 35e6})
    amplifier.mc.setParams({"HoldingEnable": case == "own holding", "Holding": 1e-10})
    calibrated.setAutoBiasTarget(-0.055)
    calibrated.enableTestPulse()
    wait_until(lambda: len(calibrated.testPulseHistory()) >= 18)
    calibrated.enableTestPulse(False, block=True)
    assert baseline(amplifier.truth) == approx(-0.055, abs=1e-3)
    shown = calibrated.testPulseHistory()["baseline_potential"][-1]
    assert shown == approx(-0.055, abs=1e-3)
    assert calibrated.pulses.notice is None and calibrated.lastOutcome is None


@pytest.mark.slow
def test_a_patch_pipette_from_the_bath_to_auto_bias_on_a_tree(clamp, amplifier, load):
    limits = dict.fromkeys("xyz", (0, 20000))
    speeds = {"fastSpeed": 5e-3, "slowSpeed": 8e-4}
    load("MockStage", "Arm", isManipulator=True, scale=(1e-6,) * 3, limits=limits, **speeds)
    load("MockPressureControl", "Pressure")
    load("Pipette", "Glass", parentDevice="Arm", pitch=30, yaw=0, showCameraModuleUI=False)
    parts = {"clampDevice": "Clamp1", "pipetteDevice": "Glass", "pressureDevice": "Pressure"}
    pipette = load("PatchPipette", "Pipette1", **parts)

    def after(count):
        count += len(clamp.testPulseHistory())
        wait_until(lambda: len(clamp.testPulseHistory()) >= count)

    amplifier.rig = VirtualRig("bath", electrode=Electrode(resistance=5e6), seed=1)
    pipette.setActive(True)
    pipette.setState("bath")
    wait_until(lambda: pipette.patchRecord().get("initialBathResistance"))
    amplifier.rig = VirtualRig("pyramidal", seed=1)
    pipette.setState("whole cell")
    wait_until(clamp.autoBiasEnabled)
    after(5)
    cal = on_a_tree(clamp)
    clamp.setAutoBiasTarget(-0.055)
    clamp.setMode("IC")
    after(14)
    assert baseline(amplifier.truth) == approx(-0.055, abs=1e-3)
    assert pipette.getState().stateName == "whole cell" and not codes(clamp)
    readings = {r.kind: r.resistance for r in clamp.history.readings.of(cal)}
    assert readings == {"bath": approx(5e6, rel=0.02), "access": approx(12e6, rel=0.2)}


@pytest.mark.slow
def test_auto_bias_through_each_real_amplifier(wrapped):
    clamp, wires = wrapped
    clamp.calibrate(**test_amplifiers.QUICK)
    clamp.setMode("IC")
    clamp.setAutoBiasTarget(-0.075)
    pulses(clamp, 11)
    assert baseline(wires.truth) == approx(-0.075, abs=1e-3)


def test_a_test_pulse_tells_cell_from_electrode_also_once_stored(calibrated, amplifier, tmp_path):
    import h5py
    from neuroanalysis.test_pulse_stack import H5BackedTestPulseStack

    calibrated.enableAutoBias(False)
    calibrated.setHolding("IC", 2e-10)
    calibrated.setTestPulseParameters(icAverage=4)
    move(amplifier, 75e6)
    pulse = pulses(calibrated)
    assert pulse.access_resistance == approx(75e6, rel=0.04)
    assert pulse.input_resistance == approx(50e6, rel=0.05)
    with h5py.File(tmp_path / "pulses.hdf5", "w") as file:  # as MultiPatch records them
        H5BackedTestPulseStack(file).append(pulse)
        stored = H5BackedTestPulseStack(file)[pulse.recording.start_time]
        assert stored.analysis == approx(pulse.analysis)


@pytest.mark.parametrize("why", ["no calibration", "switched off", "made in the bath"])
def test_a_raw_test_pulse_is_announced(calibrated, amplifier, why):
    dock = calibrated.deviceInterface(None)
    calibrated.enableAutoBias(False)
    calibrated.setHolding("IC", 1e-10)
    if why == "no calibration":
        calibrated.calibration = None
    calibrated.enabled = why != "switched off"
    if why == "made in the bath":
        calibrated.calibration = replace(calibrated.calibration, method="bath")
    assert pulses(calibrated).baseline_potential == approx(-0.07 + 1e-10 * 120e6, abs=2e-4)
    dock._show()
    assert why in dock.pulses.text() and not dock.pulses.isHidden()
    amplifier.autoBridgeBalance()
    assert pulses(calibrated).baseline_potential == approx(-0.065, abs=2e-4)
    dock._show()
    assert dock.pulses.isHidden()


def test_a_balanced_bridge_is_preferred_to_a_calibration_in_doubt(calibrated, amplifier):
    calibrated.enableAutoBias(False)
    calibrated.setHolding("IC", 1e-10)
    calibrated.history.begin_cell("a new folder")
    assert pulses(calibrated).baseline_potential == approx(-0.065, abs=2e-4)
    move(amplifier, 40e6)
    amplifier.autoBridgeBalance()
    assert pulses(calibrated).baseline_potential == approx(-0.065, abs=2e-4)


@pytest.mark.slow
def test_a_dynamic_clamps_calibration_serves_too(clamp, dynamic, unpaced):
    dynamic.calibrate(**loop.QUICK)
    clamp.setHolding("IC", 1e-10)
    assert pulses(clamp).baseline_potential == approx(-0.065, abs=2e-4)


def test_the_amplifiers_own_test_pulse_is_announced(calibrated, amplifier):
    pulses(amplifier)
    assert "run on Amplifier" in calibrated.pulses.notice.message


@pytest.mark.slow
def test_auto_bias_does_not_run_away_when_re_falls_by_more_than_the_cell(calibrated, amplifier):
    move(amplifier, 15e6)
    calibrated.setAutoBiasTarget(-0.055)
    pulses(calibrated, 16)
    # The raw potential is steered again, through 65 MΩ.
    assert calibrated.getHolding("IC") == approx(0.015 / 65e6, rel=0.1)
    assert "Re has fallen" in calibrated.pulses.notice.message


def patch_module(manager, holding):
    """Return what the Patch module shows after one pulse. Its window fails on today's Qt."""
    from acq4.modules.Patch.PatchWindow import PatchThread

    params = {"mode": "ic", "rate": 100000, "downsample": 3, "average": 1, "drawFit": False}
    params |= {"recordTime": 0.21, "delayTime": 0.03, "pulseTime": 0.15}
    params |= {"icPulse": -3e-11, "icHolding": holding}
    params |= {"icPulseEnabled": True, "icHoldingEnabled": True}
    thread, frames = PatchThread(SimpleNamespace(manager=manager, clampName="Clamp1")), []
    thread.sigNewFrame.connect(frames.append)
    thread.runOnce(params, None, "DAQ", "Clamp1")
    return frames[0]["analysis"]


@pytest.mark.slow
def test_the_patch_module_sees_the_electrode_and_the_true_potential(manager, clamp):
    clamp.calibrate(rate=1e5, duration=0.3, amplitude=5e-10, seed=1)
    shown = patch_module(manager, 2e-10)
    assert shown["accessResistance"] == approx(70e6, rel=0.1)
    assert shown["restingPotential"] == approx(-0.06, abs=3e-4)
    assert clamp.calibrationDefaults()["rate"] == 40e3 and clamp.lastOutcome is None


def test_the_noise_monitor_leaves_no_trace(manager, calibrated, folder):
    config = {"devices": {"Clamp1": {"mode": "ic"}}}
    monitor = manager.loadModule("NoiseMonitor", "Noise", config)
    monitor.params["trace duration"], monitor.params["sample rate"] = 0.02, 200000
    monitor.newRecord()
    monitor.startTime = 0.0
    monitor.runOnce()
    monitor.win.close()
    assert monitor.recordDir["Clamp1"]["rawData.ma"].read().asarray().mean() == approx(-0.07, 0.01)
    assert calibrated.calibrationDefaults()["rate"] == 40e3 and not codes(calibrated)


@pytest.mark.parametrize("first", [0.0, 60e6])
def test_rebalancing_the_bridge_keeps_the_compensation(manager, clamp, amplifier, first):
    amplifier.mc.setParams({"BridgeBalEnable": bool(first), "BridgeBalResist": first})
    clamp.calibrate(**loop.QUICK)
    amplifier.mc.setParams({"BridgeBalEnable": True, "BridgeBalResist": 60.5e6})
    result = run(manager, step())
    assert entry(result)["status"] == "compensated"
    assert rms(column(result, "primary") - amplifier.truth.filtered_membrane) < 4e-4
    assert amplifier.rig.amplifier.bridge == 60.5e6
    clamp.doubts()
    wait_until(lambda: clamp._watch._path[0] is clamp.calibration)
    assert not codes(clamp)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        "pulse(100*ms, 400*ms, amplitude)",
        "pulse(20*ms, 10*ms, -20*pA) + pulse(0.1, 0.8/2, amplitude)",
        "steps([100*ms, 500*ms], [amplitude, 0])",
    ],
)
def test_ivcurve_reads_steps_however_they_are_written(
    manager, host_folder, storage, calibrated, function
):
    runner, dock = load_protocol(manager, host_folder / "protocols" / "steps")
    runner.protoStateGroup.setState({"cycleTime": 0, "leadTime": 0})
    runner.getDevice("DAQ").ui.rateSpin.setValue(1e4)
    dock.inner.ui.waveGeneratorWidget.ui.functionText.setPlainText(function)
    runner.runSequence(store=True, storeDirHandle=storage)
    finish(runner)
    sequence = storage[storage.subDirs()[0]]
    assert loop.input_resistance(sequence) == approx(50e6, rel=0.02)
    assert sequence.info()["devices"]["Clamp1"]["waveGeneratorWidget"]["function"] == function


@pytest.mark.slow
@pytest.mark.parametrize("scheduled", [False, True])
def test_ivcurve_reads_steps_among_the_mechanisms(
    manager, host_folder, storage, calibrated, dynamic, unpaced, scheduled
):
    current, field = {"amplitude": 1e-10, "start": 0.1, "stop": 0.5}, "step.amplitude"
    levels = [-2e-10, -1e-10, 0.0, 1e-10, 2e-10]
    if scheduled:
        points = [[0.0, 0.0], [0.1, 1e-10], [0.5, 0.0]]
        current, field = {"amplitude": {"kind": "Schedule", "points": points}}, f"{field}.v1"
    mechanisms = [loop.STANDING, {"kind": "Current", "name": "step", **current}]
    runner, _ = loop.shipped(
        manager, host_folder, duration=0.7, mechanisms=mechanisms, sequences={field: levels}
    )
    runner.runSequence(store=True, storeDirHandle=storage)
    finish(runner)
    sequence = storage[storage.subDirs()[0]]
    assert loop.input_resistance(sequence) == approx(25e6, rel=0.02)
    file = sequence["004"]["Clamp1.ma"]
    whole = aec.load_run(file.name())
    np.testing.assert_array_equal(loop.read(file.name()).current, whole.current)
    # The rest of the current is Ohm's law at the potential one tick before.
    shunt = 2e-8 * (-0.07 - whole.voltage[:-1])
    assert whole.current[1:] - shunt == approx(column(file.read(), "Command")[1:], abs=1e-18)


def test_the_analysis_finds_the_settings_of_a_scripts_sweep(manager, calibrated, storage):
    from acq4.analysis.dataModels.PatchEPhys import PatchEPhys as model

    run(manager, step(), store=storage)
    assert not model.getWCCompSettings(storage["Clamp1.ma"])["WCEnabled"]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["sharp", "pyramidal", "interneuron"])
def test_voltage_clamp_is_shown_beside_re_and_questions_it(manager, clamp, amplifier, preset):
    cal = on_a_tree(clamp, preset)
    manager.loadDefinedModule("AEC Calibration")
    panel, dock = manager.getModule("AEC Calibration").panel, clamp.deviceInterface(None)
    clamp.setMode("VC")
    access = pulses(clamp).access_resistance
    assert not codes(clamp)
    panel.refresh(), dock._show()
    for text in (panel.main.report.toPlainText(), dock.pulses.text()):
        assert f"{access / 1e6:.3g} MΩ access in voltage clamp" in text
    # Through a low access a small tree's peak is mostly its own dendrites', and hides a fall.
    for factor, doubts in [(1.8, 1), (1.05, 0)] + [(0.4, 1)] * (preset != "interneuron"):
        move(amplifier, factor * cal.electrode_resistance)
        pulses(clamp, 3)
        assert codes(clamp) == ["test_pulse_disagrees"] * doubts


@pytest.mark.slow
@pytest.mark.parametrize(("bath", "doubts"), [(5e6, 0), (20e6, 1)])
def test_re_cannot_be_below_the_pipettes_resistance_in_the_bath(clamp, amplifier, bath, doubts):
    clamp.setMode("VC")
    for resistance in (bath, 3 * bath, 2e9):  # the bath, a touch and a seal
        amplifier.rig = VirtualRig("bath", electrode=Electrode(resistance=resistance), seed=1)
        pulses(amplifier, 3)
    clamp.history.begin_cell("a folder made after break-in")
    (reading,) = clamp.history.readings.of(on_a_tree(clamp))
    assert (reading.kind, reading.resistance) == ("bath", approx(bath, rel=0.02))
    assert codes(clamp) == ["test_pulse_disagrees"] * doubts
    clamp.history.begin_cell("the next pipette")
    assert not clamp.history.readings.of(on_a_tree(clamp))


@pytest.mark.slow
def test_an_old_test_pulse_is_not_held_against_an_electrode_that_drifted(clamp, amplifier):
    clamp.setMode("VC")
    pulses(clamp)
    for resistance, doubts in ((110e6, 1), (110e6, 1), (70e6, 0), (110e6, 0)):
        move(amplifier, resistance)
        clamp.calibrate(**loop.QUICK)
        assert codes(clamp) == ["test_pulse_disagrees"] * doubts


def test_no_access_is_read_while_the_holding_current_settles(calibrated, amplifier, monkeypatch):
    respond = amplifier.respond

    def settling(volts, dt):  # 100 pA that fade in 2 ms, at 2 nA/V
        return respond(volts, dt) + 0.05 * np.exp(-np.arange(volts.size) * dt / 2e-3)

    monkeypatch.setattr(amplifier, "respond", settling)
    calibrated.setMode("VC")
    pulses(calibrated)
    assert not calibrated.history.readings.of(calibrated.calibration)


def test_no_access_is_read_through_whole_cell_compensation(calibrated, amplifier, monkeypatch):
    monkeypatch.setitem(amplifier.mc._params, "WholeCellCompEnable", True)
    monkeypatch.setattr(calibrated, "_reader", type(calibrated._reader)(calibrated))
    calibrated.setMode("VC")
    pulses(calibrated)
    assert not calibrated.history.readings.of(calibrated.calibration)
