"""VmT and the checks against theory, through a slow electrode and on cells with dendrites."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

import acq4_aec as aec
from acq4_aec.analysis import check_against_theory
from acq4_aec.rigs import Amplifier, Background, Electrode, VirtualRig, closed_loop
from acq4_aec.stimuli import white_noise
from tests.electrode.trees import TreeCircuit, grown, soma_modes

DT = 5e-5
SYNAPSES = {"ge0": 14e-9, "gi0": 35e-9, "sigma_e": 3e-9, "sigma_i": 8e-9}
RIGS = {
    "slow electrode": {"electrode": Electrode(capacitance=6e-12)},
    "tree": {"preset": "pyramidal"},
    "MultiClamp": {"preset": "pyramidal", "amplifier": Amplifier.multiclamp(neutralisation=4e-12)},
}


@cache
def calibration(name):
    noise = white_noise(2, DT, 3e-10, seed=1)
    return aec.calibrate(VirtualRig(**RIGS[name], seed=1).record(noise, DT))


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGS)
def test_vmt_recovers_the_synapses(name, tmp_path):
    cal, rig = calibration(name), VirtualRig(**RIGS[name], seed=2)
    total = 1 / rig.cell.input_resistance + SYNAPSES["ge0"] + SYNAPSES["gi0"]
    rig.cell = replace(rig.cell, background=Background(**SYNAPSES))
    trace = cal.compensate(rig.record(np.zeros(160_000), DT))
    found = aec.estimate_conductances(trace, aec.PassiveCell.from_calibration(cal), 1 / total)
    for key, allowed in (("ge0", 0.05), ("gi0", 0.05), ("sigma_e", 0.05), ("sigma_i", 0.15)):
        assert getattr(found, key) == approx(SYNAPSES[key], rel=allowed)
    assert found.noise == approx(1e-4, rel=0.15)
    assert found.settings["electrode_tau"] == cal.electrode_tau
    assert aec.ConductanceEstimate.load(found.save(tmp_path / "g.json")).cell == found.cell


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tree", "MultiClamp"])
def test_theory_passes_a_right_compensation_and_blames_the_dendrites_without_them(name):
    cal, rig = calibration(name), VirtualRig(**RIGS[name], seed=2)
    cell = aec.PassiveCell.from_calibration(cal)
    wave = aec.SquareWave(g_e=3e-8, g_i=3e-8, frequency=50, reversal_e=-0.06, reversal_i=-0.08)
    sweeps = [rig.record(white_noise(1, DT, 3e-10, seed=2), DT)]
    for mechanism, duration in ((aec.ConductanceNoise(**SYNAPSES, seed=1), 2), (wave, 0.3)):
        sweeps.append(closed_loop(aec.Controller(mechanism, cal), rig, duration))
    for sweep in sweeps:
        assert check_against_theory(sweep, cell, chain=cal).passed
    compact = check_against_theory(sweeps[0], replace(cell, dendrites=()), chain=cal)
    assert not compact.passed and "one_compartment" in [f.code for f in compact.findings]
    rig.electrode = replace(rig.electrode, resistance=1.3 * rig.electrode.resistance)
    moved = rig.record(white_noise(1, DT, 3e-10, seed=3), DT)
    assert not check_against_theory(moved, cell, chain=cal).passed


@pytest.mark.slow
def test_the_cell_has_the_capacitance_of_an_independent_tree():
    resistances, taus = modes = soma_modes(grown(np.random.default_rng(3)))
    circuit = TreeCircuit(modes)
    cal = aec.calibrate(circuit.record(white_noise(3, DT, 2e-10, seed=1), DT))
    cell = aec.PassiveCell.from_calibration(cal)
    # The slope of the admittance at zero frequency, with the pipette's own capacitance.
    true = resistances @ taus / resistances.sum() ** 2 + circuit.cp
    assert cell.dendrites and cell.capacitance == approx(true, rel=0.04)


@pytest.mark.parametrize("dendrites", [[(0.6, 1e-3), (0.5, 2e-3)], [(0.5, 3.0)], [0.5], "tree"])
def test_impossible_dendrites_are_refused(dendrites):
    with pytest.raises(aec.InputError):
        aec.PassiveCell(1e-10, 1e-8, -0.07, dendrites)


@pytest.mark.slow
def test_vmt_warns_of_what_the_trace_cannot_show():
    cal, rig = calibration("tree"), VirtualRig(**RIGS["tree"], seed=2)
    rig.cell = replace(rig.cell, background=Background(**SYNAPSES))
    raw, cell = rig.record(np.full(30_000, -3e-10), DT), aec.PassiveCell.from_calibration(cal)

    def warnings(recording, cell):
        found = aec.estimate_conductances(recording, cell).findings
        return {f.code for f in found if f.severity == "warning"} & {
            "steady_current",
            "one_compartment",
        }

    assert not warnings(cal.compensate(raw), cell)
    assert warnings(raw, cell) == {"steady_current"}
    assert warnings(cal.compensate(raw), replace(cell, dendrites=())) == {"one_compartment"}
