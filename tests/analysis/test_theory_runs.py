"""The whole chain on the virtual rig: calibrate, clamp, and let the check choose itself."""

from dataclasses import replace

import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.analysis import NoCheckError, check_against_theory
from acq4_aec.clamp import Conductance, ConductanceNoise, Controller, SquareWave
from acq4_aec.rigs import VirtualRig, closed_loop

DT = 1e-4
WAVE = SquareWave(g_e=5e-8, g_i=5e-8, frequency=100, reversal_e=-0.06, reversal_i=-0.08)


@pytest.fixture(scope="module")
def calibration():
    return aec.calibrate(VirtualRig(seed=0).record(stimuli.white_noise(3, DT, 1e-9, seed=1), DT))


@pytest.fixture(scope="module")
def wave_run(calibration):
    return closed_loop(Controller(WAVE, calibration), VirtualRig(seed=1), 0.5)


def test_a_raw_white_noise_sweep(calibration):
    raw = VirtualRig(seed=2).record(stimuli.white_noise(2, DT, 1e-9, seed=3), DT)
    check = check_against_theory(raw, chain=calibration)
    assert (check.kind, check.passed) == ("white_noise", True)
    bridged = calibration.bridge(raw)
    assert not check_against_theory(bridged, chain=calibration).passed


def test_a_run_and_its_stored_protocol_agree(wave_run, calibration):
    check = check_against_theory(wave_run)
    assert (check.kind, check.passed) == ("square_wave", True)
    assert check["side"].measured == pytest.approx(check["side"].predicted, rel=0.04)
    stored = check_against_theory(wave_run.recording, protocol=wave_run.protocol, chain=calibration)
    assert stored.comparisons == check.comparisons


def test_start_stop_holding_and_junction_potential(calibration):
    wave = WAVE.replace(start=0.1, stop=0.4)
    loop = Controller(wave, calibration, holding=-2e-10, junction_potential=0.014)
    check = check_against_theory(closed_loop(loop, VirtualRig(seed=1), 0.5))
    assert check.passed, str(check)
    assert check["centre"].measured == pytest.approx(check["centre"].predicted, abs=2e-4)


def test_a_loop_without_latency(calibration):
    run = closed_loop(Controller(WAVE, calibration, latency=0), VirtualRig(seed=1), 0.5)
    check = check_against_theory(run)
    assert check["side"].measured == pytest.approx(check["side"].predicted, rel=0.04)
    assert check.settings["latency"] == 0


def test_an_electrode_that_changed_fails(calibration):
    rig = VirtualRig(seed=1)
    rig.electrode = replace(rig.electrode, resistance=77e6)
    with pytest.warns(aec.AECWarning, match="to about 7[67]"):
        run = closed_loop(Controller(WAVE, calibration), rig, 0.5)
    assert not check_against_theory(run).passed


@pytest.mark.slow
def test_conductance_noise_beside_a_shunt(calibration):
    loop = Controller([ConductanceNoise(seed=4), Conductance(3e-8, -0.05)], calibration)
    check = check_against_theory(closed_loop(loop, VirtualRig(seed=1), 4))
    assert (check.kind, check.passed) == ("conductance_noise", True)
    assert check["sd"].measured == pytest.approx(check["sd"].predicted, rel=0.1)


@pytest.mark.parametrize(
    ("mechanisms", "words"),
    [
        ([{"kind": "AMPATrain"}], "no theory for AMPATrain"),
        ([{"kind": "SquareWave"}, {"kind": "ConductanceNoise"}], "no theory"),
        ([{"kind": "SquareWave", "duty": 0.3}], "duty"),
        ([{"kind": "SquareWave", "g_e": [1e-9, 2e-9]}], "changes in time"),
        ([{"kind": "SquareWave"}, {"kind": "Current", "amplitude": 0, "stop": 0.1}], "only part"),
    ],
)
def test_protocols_without_a_theory(wave_run, mechanisms, words):
    with pytest.raises(NoCheckError, match=words):
        check_against_theory(wave_run, protocol={"mechanisms": mechanisms})


def test_sweeps_that_cannot_be_checked(wave_run):
    with pytest.raises(NoCheckError, match="give its protocol"):
        check_against_theory(wave_run.recording)
    with pytest.raises(NoCheckError, match="tripped"):
        check_against_theory(replace(wave_run, tripped="Stopped by the user."))
    with pytest.raises(aec.AECError, match="cell is unknown"):
        check_against_theory(wave_run.recording, protocol=wave_run.protocol)
