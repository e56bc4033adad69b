"""A patch pipette on a neuron with dendrites in real ACQ4, also behind a MultiClamp."""

import os
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Electrode, VirtualRig
from tests.plugin import loop
from tests.plugin.host import column, entry, read_compensated, rms, run, step
from tests.plugin.test_module import press

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("instant")]
dynamic, unpaced = loop.dynamic, loop.unpaced
USUAL = Amplifier.multiclamp(neutralisation=4e-12)
MULTICLAMP = replace(USUAL, lead=1.3e-4)  # a headstage 13% from the published one


@pytest.fixture
def panel(manager, clamp):
    manager.loadDefinedModule("AEC Calibration")
    panel = manager.getModule("AEC Calibration").panel
    panel.main.expert.rate.setValue(20)
    panel.main.expert.duration.setValue(2)
    panel.main.expert.amplitude.setValue(300)
    yield panel
    clamp.electrode, clamp.restoreSpikes = None, False
    clamp.useAmplifier(None)


@pytest.mark.parametrize("circuit", [Amplifier(), USUAL], ids=["ideal", "MultiClamp"])
def test_the_window_calibrates_and_sweeps_are_right(manager, clamp, amplifier, panel, circuit):
    amplifier.rig = VirtualRig("pyramidal", amplifier=circuit, seed=1)
    panel.kind.setCurrentIndex(1)
    panel.kind.activated.emit(1)
    press(panel, panel.calibrate)
    cal = clamp.calibration
    assert cal.electrode_resistance == approx(12e6, rel=0.06)
    assert cal.settings["electrode"] == "patch"
    assert (cal.settings["amplifier"] is None) == (not circuit.lead)
    assert panel.main.report.verdict == "good"
    assert "neutralisation" not in panel.main.report.toPlainText()

    result = run(manager, step(2e-10))
    same = VirtualRig("pyramidal", amplifier=circuit).simulate(column(result, "command"), 1e-4)
    assert rms(column(result, "primary") - same.filtered_membrane) < 2e-4
    assert rms(column(result, "raw") - same.filtered_membrane) > 1e-3
    assert not clamp.lastOutcome.warning
    assert clamp.calibrationDefaults()["rate"] == 40e3  # four times that sweep's


def test_an_amplifier_measured_once_is_used_after_a_restart(clamp, amplifier, panel, host_folder):
    amplifier.rig = VirtualRig("pyramidal", amplifier=MULTICLAMP, seed=1)
    unmeasured = clamp.calibrate(rate=2e4, duration=2, amplitude=3e-10, seed=1)
    assert unmeasured.electrode_resistance == approx(
        12e6, abs=2 * unmeasured.resistance_uncertainty
    )
    pipette = Electrode(resistance=6e6)
    amplifier.rig = VirtualRig("bath", electrode=pipette, amplifier=MULTICLAMP, seed=1)
    assert clamp.calibrationDefaults()["amplifier"] == "multiclamp"
    panel.tabs.setCurrentWidget(panel.bench)
    panel.bench.choice.setCurrentRow(6)
    press(panel, panel.bench.run)
    assert panel.bench.report.verdict == "good"
    restarted = type(clamp._known)(clamp.adapter, host_folder, clamp.name(), None)
    assert restarted.setting["lead"][0] == approx(1.3e-4, rel=0.03)
    amplifier.rig = VirtualRig("pyramidal", amplifier=MULTICLAMP, seed=1)
    for seed in (1, 2):
        cal = clamp.calibrate(rate=2e4, duration=1, amplitude=3e-10, seed=seed)
    assert cal.electrode_resistance == approx(12e6, rel=0.06)
    assert cal.settings["amplifier"]["lead"][0] == restarted.setting["lead"][0]
    assert abs(clamp.history.entries[-1].change) < 0.05e6
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clamp.adapter, "state", lambda mode=None: {"extCmdScale": 2e-8})
        assert clamp.calibrationDefaults()["amplifier"] == "multiclamp"  # another current range
    panel.bench.forget.click()
    assert not list(host_folder.glob("devices/Clamp1_config/amplifier*"))
    assert clamp.calibrationDefaults()["amplifier"] == "multiclamp"


def test_the_config_names_them_and_a_wrong_value_is_refused(load, host_folder):
    bath = VirtualRig("bath", electrode=Electrode(resistance=6e6), amplifier=MULTICLAMP, seed=1)
    noise = aec.stimuli.white_noise(1, 5e-5, 5e-10, seed=1)
    aec.calibrate(bath.record(noise, 5e-5)).save(host_folder / "headstage.ma")
    keys = {"electrode": "patch", "amplifier": "headstage.ma", "restoreSpikes": True}
    other = load("AECClamp", "Other", clamp="Amplifier", **keys)
    defaults = other.calibrationDefaults()
    assert other.restoreSpikes and defaults["electrode"] == "patch"
    assert defaults["amplifier"]["lead"][0] == approx(1.3e-4, rel=0.03)
    for key in keys:
        with pytest.raises(aec.InputError, match="Wrong"):
            load("AECClamp", "Wrong", clamp="Amplifier", **{key: "glass"})


def test_the_docks_switch_restores_spikes_and_the_sweep_can_be_computed_again(
    manager, calibrated, amplifier, storage, panel
):
    amplifier.rig.cell = replace(amplifier.rig.cell, spiking=True)
    truth = VirtualRig(cell=amplifier.rig.cell)
    dock = calibrated.deviceInterface(None)
    dock.restore.click()
    result = run(manager, step(2e-9), store=storage)
    peak = truth.simulate(column(result, "command"), 1e-4).filtered_membrane.max()
    assert peak > 0 and column(result, "primary").max() == approx(peak, abs=3e-3)
    assert entry(result)["restore_spikes"] is True
    path = os.path.join(storage.name(), "Clamp1.ma")
    stored = read_compensated(path)
    restore = stored.provenance["compensation"]["restore_spikes"]
    again = aec.Calibration.load(path).compensate(stored, restore_spikes=restore)
    np.testing.assert_allclose(again.voltage, stored.voltage, atol=1e-7)


def test_the_loop_takes_the_clamps_kind_and_its_dock_warns_of_the_error(
    manager, host_folder, clamp, dynamic, unpaced, panel
):
    clamp.electrode = "sharp"
    cal = dynamic.calibrate(duration=1, amplitude=5e-10, seed=1)
    assert cal.settings["electrode"] == "sharp"
    dynamic.useCalibration(replace(cal, resistance_uncertainty=5e6))
    _, dock = loop.shipped(manager, host_folder)
    loop.settled(dock)
    assert "Error from Re: over 100%" in dock.panel.margin.text()
    labels = dock.findChildren(type(dock.panel.margin))
    assert any("uncertain by over 100%" in label.text() for label in labels)
