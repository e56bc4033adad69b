"""The bench checks, the history and the drift check on dendrites and behind a MultiClamp."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from pytest import approx

import acq4_aec as aec
from acq4_aec.electrode import bench
from acq4_aec.electrode._calibration.history import History
from acq4_aec.rigs import Amplifier, Course, Electrode, VirtualRig
from acq4_aec.stimuli import white_noise

pytestmark = pytest.mark.slow

DT = 5e-5
NEUTRALISED = Amplifier.multiclamp(neutralisation=4e-12)
RIGS = {
    "pyramidal": ("pyramidal", Amplifier(), None),
    "interneuron behind a MultiClamp": ("interneuron", NEUTRALISED, "multiclamp"),
}
on_each = pytest.mark.parametrize("name", RIGS)


def rig_of(name, **electrode):
    preset, amplifier, make = RIGS[name]
    rig = VirtualRig(preset, amplifier=amplifier, seed=1)
    rig.electrode = replace(rig.electrode, **electrode)
    return rig, {"electrode": "patch", "amplifier": make}


def calibrated(rig, known, seed=1, duration=1):
    return aec.calibrate(rig.record(white_noise(duration, DT, 2e-10, seed=seed), DT), **known)


def scale(rig, factor):
    rig.electrode = replace(rig.electrode, resistance=factor * rig.electrode.resistance)


def codes(result):
    return {f.code for f in getattr(result, "findings", result) if f.severity != "info"}


@on_each
def test_a_healthy_rig_passes_every_check(name):
    rig, known = rig_of(name)
    options = {"seed": 1, **known}
    cal = calibrated(rig, known, duration=3)
    for check in (
        bench.electrode_test(rig, DT, **options),
        bench.nonlinearity_test(rig, DT, settle=0.1, **options),
        bench.amplifier_test(rig, DT, duration=0.7, **options),
        bench.membrane_test(rig, DT, **options),
        bench.plateau_map(cal.recording, kernel_lengths=[0.01], **known),
        bench.validate(rig, cal, seed=2),
        next(bench.watch_kernel(rig, DT, **options)),
    ):
        assert check.verdict == "good", check
        assert not any("neutralisation" in finding.message for finding in check.findings)


@on_each
def test_a_drifting_and_a_nonlinear_electrode_are_still_seen(name):
    rig, known = rig_of(name, course=Course(times=[0, 5], resistance=[1, 1.2]))
    assert "electrode_changed" in codes(bench.electrode_test(rig, DT, seed=1, **known))
    rig, known = rig_of(name, nonlinearity=20e15, nonlinearity_tau=0.02)
    test = bench.nonlinearity_test(rig, DT, settle=0.1, seed=1, **known)
    assert test.slope == approx(20e15, rel=0.15)


@on_each
def test_the_drift_check_and_the_history_follow_the_true_change(name):
    rig, known = rig_of(name)
    history, true = History(), rig.electrode.resistance
    first = history.add(calibrated(rig, known))
    # Another kind of electrode divides the same kernel differently.
    same = history.add(calibrated(rig, {**known, "electrode": "sharp"}, seed=2))
    assert first.change is None and abs(same.change) < 0.005 * true
    steps = np.tile(np.repeat([0, -5e-11, 0, 5e-11], 400), 10)
    scale(rig, 1.03)
    assert not first.calibration.check(rig.record(steps, DT))
    scale(rig, 1.1 / 1.03)
    assert codes(first.calibration.check(rig.record(steps, DT))) == {"electrode_changed"}
    risen = history.add(calibrated(rig, known, seed=3))
    assert risen.change == approx(0.1 * true, rel=0.15)
    history.begin_cell("a new pipette")
    assert history.add(calibrated(rig, known, seed=4)).change is None


def test_the_live_kernel_settles_at_the_calibrations_time_constant_and_follows_a_change():
    rig = VirtualRig("interneuron", seed=1)
    views = bench.watch_kernel(rig, DT, amplitude=2e-10, seed=1, electrode="patch")
    settled = list(islice(views, 20))[-1]
    cal = calibrated(rig, {"electrode": "patch"}, duration=5)
    assert settled.tau == approx(cal.electrode_tau, rel=0.05)
    assert settled.tau == approx(18e6 * 3e-12, rel=0.05)
    rig.electrode = replace(rig.electrode, capacitance=2e-12)
    assert next(views).tau == approx(18e6 * 2e-12, rel=0.2)


@pytest.mark.parametrize("preset", ["bath", "model_cell"])
def test_the_amplifiers_transient_is_measured_without_a_neuron(preset):
    amplifier = Amplifier.multiclamp(lead=1.2e-4, neutralisation=3e-12)
    rig = VirtualRig(preset, electrode=Electrode(resistance=10e6), amplifier=amplifier, seed=1)
    found = bench.amplifier_transient(rig, 1e-4, duration=2, seed=1, amplifier="multiclamp")
    assert found.verdict == "good"
    neuron = VirtualRig("pyramidal", amplifier=amplifier, seed=1)
    cal = calibrated(neuron, {"amplifier": found.calibration})
    assert cal.settings["amplifier"]["lead"][0] == approx(1.2e-4, rel=0.03)
    assert cal.electrode_resistance == approx(12e6, rel=0.08)


def test_a_neuron_is_refused_as_a_measure_of_the_amplifier():
    rig, _ = rig_of("interneuron behind a MultiClamp")
    assert bench.amplifier_transient(rig, DT, duration=1, seed=1).verdict == "failed"


@pytest.mark.parametrize("wrong", [{"electrode": "glass"}, {"amplifier": "axon"}])
def test_a_wrong_word_is_refused_before_any_current_flows(wrong):
    rig = VirtualRig()
    with pytest.raises(aec.InputError, match=next(iter(wrong))):
        bench.electrode_test(rig, DT, **wrong)
    assert rig.time == 0
