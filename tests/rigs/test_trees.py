"""Cells with dendrites, against published impedances and NEURON."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.rigs import Amplifier, Background, Cell, DiscontinuousClamp, VirtualRig
from acq4_aec.rigs._simulator.voltage_clamp import clamp_current
from tests.public_data import MORPHOLOGIES

# τm (s), Ra (Ω·m), spine factor; total capacitance (pF), and MΩ at 0, 100 and 1000 Hz, as listed
# with the files.
CELLS = {
    "l5_hay": (0.015, 1.0, 2, 618, (37.8, 7.53, 2.23)),
    "ca1_n120": (0.025, 1.5, 2, 634, (77.3, 16.3, 4.53)),
    "l4_allen": (0.018, 1.4, 1.9, 130, (181, 32.3, 11.7)),
    "pvalb_allen": (0.008, 1.5, 1, 32, (299, 73.4, 17.1)),
    "granule_dg": (0.035, 1.9, 2, 64, (570, 34.4, 5.44)),
}
PRESETS = ["pyramidal", "interneuron"]


@pytest.fixture(scope="module")
def folder():
    if not MORPHOLOGIES.is_dir():
        pytest.skip(f"the reconstructed neurons are not in {MORPHOLOGIES}")
    return MORPHOLOGIES


@pytest.fixture
def cell(request, name):
    if name in PRESETS:
        return VirtualRig(name).cell
    tau, resistivity, spines = CELLS[name][:3]
    path = request.getfixturevalue("folder") / f"{name}.swc"
    return Cell.from_morphology(path, tau=tau, axial_resistivity=resistivity, spine_factor=spines)


@pytest.mark.parametrize("name", CELLS)
def test_reconstructions_have_their_listed_impedances(name, cell):
    capacitance, impedances = CELLS[name][3:]
    assert cell.total_capacitance * 1e12 == pytest.approx(capacitance, abs=0.5)
    tolerance = 0.02 if name == "ca1_n120" else 0.005  # the only soma of many points
    assert abs(cell.impedance([0, 100, 1000])) / 1e6 == pytest.approx(impedances, rel=tolerance)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("pyramidal", "l5_hay", "l4_allen"), ("interneuron", "l4_allen", "pvalb_allen")],
)
def test_constructed_cells_are_like_reconstructed_ones(cell, low, high):
    impedance = abs(cell.impedance([0, 100, 1000])) / 1e6
    assert 3e-12 < cell.capacitance < 20e-12
    assert (impedance > CELLS[low][4]).all() and (impedance < 1.2 * np.array(CELLS[high][4])).all()


@pytest.mark.slow
@pytest.mark.skipif(find_spec("neuron") is None, reason="NEURON is not installed")
@pytest.mark.parametrize("name", ["granule_dg", "pvalb_allen", "ca1_n120"])
def test_a_pipette_on_a_reconstruction_matches_neuron(folder, name, cell):
    current = stimuli.ou_noise(0.02, 5e-5, 1e-10, 1e-3, holding=1e-10, seed=0)
    job = [str(folder / f"{name}.swc"), *CELLS[name][:3], current.tolist(), 5e-5]
    script = Path(__file__).with_name("neuron_reference.py")
    done = subprocess.run(
        [sys.executable, script], input=json.dumps(job), capture_output=True, text=True, check=True
    )
    pipette, soma = np.array(json.loads(done.stdout.splitlines()[-1]))
    rig = VirtualRig("pyramidal", cell=cell, amplifier=Amplifier(noise=0, filter_cutoff=0))
    sweep = rig.simulate(current, 5e-5)
    for got, expected in ((sweep.recording.voltage, pipette), (sweep.membrane, soma)):
        assert np.abs(got - expected).max() < 1e-3 * np.ptp(expected)


@pytest.mark.parametrize("name", [*PRESETS, *CELLS])
def test_trees_rest_quietly_and_fire_single_full_spikes(cell):
    rig, dt = VirtualRig("pyramidal", cell=replace(cell, spiking=True)), 2.5e-5
    drive = stimuli.step(0.4, dt, 0.03 / cell.input_resistance, start=0.01, stop=0.31)
    v = rig.simulate(drive, dt).membrane
    assert_allclose(v[:400], -0.07, atol=1e-9)
    up, down = np.flatnonzero(np.diff(v > -0.01)).reshape(-1, 2).T * dt
    assert 2 <= up.size <= 25 and np.diff(up).min() > 0.01 and up[-1] < 0.315
    assert_allclose(down - up, 0.7e-3, atol=0.25e-3)
    for at in np.rint(up / dt).astype(int):
        assert 0.025 < v[at : at + 40].max() < 0.05
        assert -0.085 < v[at : at + 400].min() < -0.06


def test_spikes_on_a_small_soma_do_not_depend_on_the_step():
    def spikes(dt):
        rig = VirtualRig("pyramidal")
        rig.cell = replace(rig.cell, spiking=True)
        v = rig.simulate(np.full(round(0.06 / dt), 5e-10), dt).membrane
        return np.flatnonzero((v[:-1] < 0) & (v[1:] >= 0)) * dt, v.max()

    (times, peak), (fine_times, fine_peak) = spikes(2.5e-5), spikes(2e-6)
    assert times.size >= 2
    assert_allclose(times, fine_times, atol=2e-4)
    assert peak == pytest.approx(fine_peak, abs=1e-3)


def test_background_conductances_move_a_tree_as_theory_has_it():
    rig, noise = VirtualRig("interneuron", seed=1), Background(sigma_e=3e-10, sigma_i=0)
    passive, rig.cell = rig.cell, replace(rig.cell, background=noise)
    v = rig.simulate(np.zeros(6000), 1e-3).membrane
    leak, f = 1 / passive.input_resistance, np.arange(0.5, 5000)
    mean = (leak * -0.07 + 10e-9 * -0.075) / (leak + 13e-9)
    gain = abs(mean / (1 / passive.impedance(f) + 13e-9))
    density = 4 * 3e-10**2 * 2.7e-3 / (1 + (2 * np.pi * f * 2.7e-3) ** 2)
    assert v.mean() == pytest.approx(mean, abs=2e-4)
    assert v.std() == pytest.approx(np.sqrt(np.sum(gain**2 * density)), rel=0.08)


def test_the_discontinuous_mode_charges_a_tree_by_ohms_law():
    rig = VirtualRig("interneuron")
    v = DiscontinuousClamp(rig, frequency=2170).simulate(np.full(1500, 3e-11), 1e-4).membrane
    assert v[1000:].mean() + 0.07 == pytest.approx(3e-11 * rig.cell.input_resistance, rel=2e-3)


@pytest.mark.parametrize("name", ["pyramidal"])
def test_voltage_clamp_draws_the_current_of_the_impedance(cell):
    dt, cycle = 1e-6, np.exp(2j * np.pi * 200 * np.arange(100_000) * 1e-6)
    current = clamp_current(cell, 12e6, -0.06 + 0.005 * cycle.imag, dt, -0.06)[-5000:]
    assert current.mean() == pytest.approx(0.01 / (12e6 + cell.input_resistance), rel=1e-4)
    amplitude = 2j * np.mean(current / cycle[-5000:])
    assert amplitude == pytest.approx(0.005 / (12e6 + cell.impedance(200)), rel=3e-3)


def test_a_saved_sweep_keeps_its_tree(tmp_path):
    rec = VirtualRig("interneuron").record(np.zeros(10), 1e-4)
    stored = aec.read(aec.write(tmp_path / "sweep.npz", rec)).provenance["virtual_rig"]
    assert stored == rec.provenance["virtual_rig"]
    assert stored["cell"]["tree"]["morphology"] == "interneuron"
