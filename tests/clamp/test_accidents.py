"""Faults of wiring, gain, sign and mode, ringing under noise, artefacts and blanking."""

from functools import cache

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.io._stored.run import load_run, save_run
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig, closed_loop
from benchmarks._mishaps import ACCIDENTS, Mishap, Setup, ordinary, play, protocols, setups
from benchmarks._mishaps import calibration as calibration_of
from tests.clamp.bench import DT, RE, REST, calibration
from tests.clamp.test_guards import NOISE, through_fault

SHUNT = aec.Conductance(2e-8, -0.05)


@cache
def small_cell():
    setup = setups()["sharp, 80 pF"]
    return setup, protocols(setup)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ACCIDENTS if "Re falls" not in name])
def test_no_single_fault_takes_a_small_cell_out_of_range(name):
    setup, loops = small_cell()
    for loop in loops.values():
        for onset in (0, 0.043):
            seen = play(loop, setup, ACCIDENTS[name], onset, 0.06, seed=7)
            assert seen.delay < 0.05 and seen.lowest > -0.13 and seen.highest < 0.05
            assert "max_current" not in loop.tripped


@cache
def small_soma():
    setup = setups()["MultiClamp, tree"]
    return setup, protocols(setup)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Command gain × 5", "Voltage clamp mode"])
def test_too_much_current_is_stopped_before_a_small_soma_follows(name):
    setup, loops = small_soma()
    for loop in loops.values():
        for seed, onset in enumerate((0, 0.009, 0.033, 0.058), 70):
            seen = play(loop, setup, ACCIDENTS[name], onset, 0.03, seed)
            assert seen.delay < 0.03 and seen.lowest > -0.13 and seen.highest < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("track", [False, True])
def test_a_halved_gain_is_seen_through_an_amplifier_that_overshoots(track):
    setup = Setup(
        Electrode(resistance=8e6, capacitance=5.5e-12),
        Cell.from_morphology("pyramidal", tau=0.014, scale=0.85),
        Amplifier.multiclamp(neutralisation=4.7e-12, filter_cutoff=1e4),
        5e-5,
    )
    loop = aec.Controller(aec.VoltageClamp(-0.07), calibration_of(setup), track=track)
    for seed in range(20):
        seen = play(loop, setup, ACCIDENTS["Input gain × 0.5"], 0, 0.03, seed)
        assert seen.delay < 0.01 and seen.lowest > -0.13


@pytest.mark.slow
def test_spikes_are_seldom_taken_for_too_much_current():
    setup, loops = small_soma()
    for case in ordinary(setup)["Firing"][1:]:
        seen = play(loops["Noise"], setup, case, 0.02, 0.3, seed=7)
        spikes = np.count_nonzero(np.diff(np.sign(seen.truth)) > 0)
        assert np.isnan(seen.delay) and seen.tests < spikes / 3


@pytest.mark.slow
@pytest.mark.parametrize("left", [0.76, 0.73])
def test_ringing_that_makes_the_cell_fire_trips_in_time(left):
    setup = setups()["sharp"]
    loop = aec.Controller(aec.ConductanceNoise(), calibration_of(setup))
    fall = Mishap(resistance=left, cell={"spiking": True})
    assert all(play(loop, setup, fall, 0, 0.2, seed).delay < 0.2 for seed in range(35, 45))


@pytest.mark.slow
def test_seconds_of_large_synaptic_currents_under_voltage_clamp_do_not_add_up_to_a_trip():
    setup = setups()["sharp"]
    seen = play(protocols(setup)["Voltage clamp"], setup, ordinary(setup)["EPSPs"][1], 0.03, 4, 55)
    assert np.isnan(seen.delay)


@pytest.mark.slow
def test_a_lively_cell_hum_and_artefacts_do_not_trip():
    setup, loops = small_cell()
    for case in (case for cases in ordinary(setup).values() for case in cases):
        for name in ("Shunt", "Noise", "Square wave"):
            assert np.isnan(play(loops[name], setup, case, 0.02, 0.2, seed=7).delay)


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda n, raw: NOISE[n], "stuck input"),
        (lambda n, raw: 0.1 * raw, "gain or sign (the input answers the current 0.1 times"),
    ],
)
def test_a_trip_names_the_likely_cause(fault, said):
    loop = aec.Controller(aec.Conductance(5e-8, REST), calibration())
    through_fault(loop, fault, REST + NOISE[:300])
    assert said in loop.tripped


@pytest.mark.parametrize("left", [0.8, 0.77, 0.73])
def test_ringing_under_conductance_noise_trips_in_time(left):
    loop = aec.Controller(aec.ConductanceNoise(seed=31), calibration())
    rig = VirtualRig(electrode=Electrode(resistance=left * RE), seed=31)
    assert "oscillation" in closed_loop(loop, rig, 0.2).tripped


@pytest.mark.parametrize("size", [-0.15, 0.3, 5])
def test_a_brief_artefact_is_ridden_through_on_the_last_current(size):
    loop = aec.Controller(SHUNT, calibration(), input_range=1)
    currents = through_fault(loop, lambda n, raw: min(raw + size * (n in (200, 201)), 1.0))
    assert loop.tripped is None and currents[200] == currents[201] == currents[202]
    assert currents[1:] == pytest.approx(4e-10, abs=1e-11)


def test_a_reading_that_only_crosses_the_cells_range_sets_no_current_to_ride_on():
    loop = aec.Controller(SHUNT, calibration(), input_range=1)
    added = {200: 0.3, 201: 0.3, 203: 0.04, 204: -0.3, 205: -0.3}
    currents = through_fault(loop, lambda n, raw: raw + added.get(n, 0))
    assert loop.tripped is None and currents[205] == currents[206] == currents[200]


def test_an_input_that_stays_at_its_rail_trips():
    loop = aec.Controller(SHUNT, calibration(), input_range=1)
    currents = through_fault(loop, lambda n, raw: raw if n < 200 else 1.0)
    assert "Clipped" in loop.tripped and not currents[215:].any()


def test_blanking_keeps_the_last_current_and_is_stored_and_replayed(tmp_path):
    windows = [(0.02, 0.022), (0.01, 0.0105)]
    loop = aec.Controller(aec.ConductanceNoise(), calibration(), blanking=windows)
    run = closed_loop(loop, VirtualRig(cell=Cell(), seed=2), 0.03)
    assert np.ptp(run.current[200:221]) == 0 and run.current[221] != run.current[220]
    stored = load_run(save_run(run, tmp_path / "run.ma"))
    for each in (run, stored, stored.replay()):
        np.testing.assert_allclose(each.artefacts, sorted(windows), atol=DT / 100)
        np.testing.assert_array_equal(each.current, run.current)
    assert "never at the current limit, 2 artefact(s)" in repr(run) and not run.input_tests.size
    assert len(run.plot().axes) == 3


@pytest.mark.parametrize("windows", [[(100, 102)], [(0.1, 0.002)], [0.1, 0.2, 0.3], "soon"])
def test_impossible_blanking_is_refused(windows):
    with pytest.raises(aec.InputError, match="blanking"):
        aec.Controller(SHUNT, calibration(), blanking=windows)
