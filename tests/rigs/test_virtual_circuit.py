"""The virtual rig against closed forms, matrix exponentials and scipy's ODE solvers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import expit, exprel

from acq4_aec import stimuli
from acq4_aec.rigs import Amplifier, Background, Cell, Dendrite, Electrode, SomaticH, VirtualRig
from acq4_aec.rigs._simulator.parts import MULTICLAMP
from tests.rigs.reference import circuit, response

IDEAL = Amplifier(noise=0, filter_cutoff=0)
PIPETTE = {"resistance": 12e6}
TREE = vars(Cell.from_morphology("pyramidal", spine_factor=2))
SMALL_TREE = vars(Cell.from_morphology("interneuron", scale=0.6, dendrite=Dendrite()))
LINEAR = {
    "sharp": ({}, {}, {}),
    "small cell": ({"resistance": 15e6}, {"resistance": 1e9, "capacitance": 10e-12}, {}),
    "stiff": ({"resistance": 5e6, "capacitance": 0.3e-12}, {}, {"filter_cutoff": 0}),
    "distributed": ({"segments": 10, "capacitance": 8e-12}, {}, {"filter_cutoff": 3e3}),
    "longest ladder": ({"segments": 32}, {"dendrite": Dendrite()}, {"filter_cutoff": 0}),
    "dendrite": ({}, {"dendrite": Dendrite(coupling=5e6)}, {"filter_order": 8}),
    "neutralised": ({}, {}, {"neutralisation": 2e-12, "filter_order": 1}),
    "ringing": ({}, {}, {"neutralisation": 3e-12, "filter_order": 5}),
    "bridge": ({}, {}, {"bridge": 60e6, "filter_cutoff": 30e3, "filter_order": 2}),
    "whole delay": ({}, {}, {"delay": 4e-4, "bridge": 70e6, "filter_cutoff": 0}),
    "fractional delay": ({}, {}, {"delay": 1.37e-4}),
    "short delay": ({}, {}, {"delay": 3e-6}),
    "tree": (PIPETTE, TREE, {}),
    "small tree": ({"segments": 4}, SMALL_TREE, {"delay": 1.37e-4, "filter_cutoff": 0}),
    "MultiClamp": (PIPETTE, TREE, MULTICLAMP),
    "neutralised MultiClamp": (PIPETTE, TREE, {**MULTICLAMP, "neutralisation": 4.6e-12}),
    "command filter": ({}, {}, {"command_tau": 3e-5, "bridge": 5e7}),
    "filtered lead": (PIPETTE, {}, {"command_tau": 5e-6, "lead": 1e-4, "filter_cutoff": 0}),
}


@pytest.mark.slow
@pytest.mark.parametrize("dt", [2e-4, 5e-5, 1e-5])
@pytest.mark.parametrize("name", LINEAR)
def test_linear_circuits_match_the_matrix_exponential(name, dt):
    electrode, cell, amplifier = LINEAR[name]
    rig = VirtualRig(
        electrode=Electrode(**electrode),
        cell=Cell(**cell),
        amplifier=Amplifier(noise=0, **amplifier),
    )
    current = stimuli.white_noise(120 * dt, dt, 5e-10, seed=1)
    sweep = rig.simulate(current, dt)
    for got, membrane in ((sweep.recording.voltage, False), (sweep.filtered_membrane, True)):
        expected = response(rig, current, dt, membrane=membrane)
        assert np.abs(got - expected).max() < 1e-5 * np.ptp(expected)


def test_bath_is_one_exponential_that_starts_after_the_sample():
    sweep = VirtualRig("bath", amplifier=IDEAL).simulate(np.full(50, 1e-9), 1e-4)
    charged = -np.expm1(-sweep.recording.times / (70e6 * 3e-12))
    assert_allclose(sweep.recording.voltage, 0.07 * charged, atol=1e-8)
    assert_allclose(sweep.cell_current, 1e-9 * charged, atol=1e-15)


def test_electrode_without_capacitance_adds_the_previous_samples_drop():
    rig = VirtualRig(electrode=Electrode(capacitance=0), amplifier=IDEAL)
    sweep = rig.simulate(np.full(500, 2e-10), 1e-4)
    membrane = -0.07 - 0.01 * np.expm1(-sweep.recording.times / 0.0165)
    assert_allclose(sweep.membrane, membrane, atol=1e-10)
    assert_allclose(sweep.recording.voltage - membrane, np.r_[0, np.full(499, 0.014)], atol=1e-10)


def test_the_true_membrane_is_neither_filtered_nor_delayed():
    current = stimuli.white_noise(0.02, 1e-4, 5e-10, seed=2)
    slow = VirtualRig(amplifier=Amplifier(filter_cutoff=1e3, delay=2.5e-4)).simulate(current, 1e-4)
    expected = response(VirtualRig(amplifier=IDEAL), current, 1e-4, membrane=True)
    assert_allclose(slow.membrane, expected, atol=1e-9)


@pytest.mark.parametrize("holding", [-3e-10, 5e-11])
@pytest.mark.parametrize("spiking", [False, True])
@pytest.mark.parametrize("realistic", [False, True])
def test_a_sweep_starts_at_steady_state(holding, spiking, realistic):
    rig = VirtualRig(
        electrode=Electrode(segments=4, nonlinearity=5e15),
        cell=Cell(
            spiking=spiking, dendrite=Dendrite(), background=Background(sigma_e=0, sigma_i=0)
        ),
        amplifier=Amplifier(noise=0, bridge=2e7, neutralisation=5e-13, delay=3.3e-4, soft_limit=1),
    )
    if realistic:
        rig.cell = replace(rig.cell, tree=TREE["tree"], h_current=SomaticH())
        rig.amplifier = replace(rig.amplifier, **MULTICLAMP, command_tau=3e-5)
    sweep = rig.simulate(np.full(2000, holding), 1e-4, holding)
    assert np.ptp(sweep.recording.voltage) < 1e-9
    assert_allclose(sweep.cell_current, holding, rtol=1e-7)


def test_neutralisation_speeds_then_rings_then_saturates():
    def step(neutralisation):
        rig = VirtualRig("bath", amplifier=Amplifier(noise=0, neutralisation=neutralisation))
        return rig.record(np.full(400, 1e-10), 2e-5).voltage / 7e-3

    assert step(0)[10] < 0.6 < 0.9 < step(2e-12)[10]
    assert step(2e-12).max() < 1.001
    assert step(3e-12).max() > 1.5
    for far_too_much in (3.3e-12, 1e-11, 2e-10):
        assert np.abs(step(far_too_much)).max() == pytest.approx(1 / 7e-3)


def test_a_spiking_cell_survives_an_oscillating_amplifier():
    rig = VirtualRig("patch", amplifier=Amplifier(neutralisation=1e-10))
    rig.cell = replace(rig.cell, spiking=True, capacitance=10e-12)
    assert np.isfinite(rig.simulate(np.full(300, 1e-10), 1e-4).membrane).all()


def cortical_gates(v):
    """Steady values and rates (1/ms) of Pospischil et al. (2008), with v in mV and VT = -62."""
    u = v + 62
    alpha = np.array(
        [1.28 / exprel((13 - u) / 4), 0.128 * np.exp((17 - u) / 18), 0.16 / exprel((15 - u) / 5)]
    )
    beta = np.array(
        [1.4 / exprel((u - 40) / 5), 4 * expit((u - 40) / 5), 0.5 * np.exp((10 - u) / 40)]
    )
    slow = (3.3 * np.exp((v + 35) / 20) + np.exp(-(v + 35) / 20)) / 600
    return np.r_[alpha / (alpha + beta), expit((v + 35) / 10)], np.r_[alpha + beta, slow]


def test_spikes_match_an_ode_solver():
    def ionic(v, m, h, n, p):  # mV/ms
        return 56 * m**3 * h * (50 - v) + (6 * n**4 + 0.1 * p) * (-90 - v)

    resting = cortical_gates(-70)[0]

    def slopes(_, y):  # mV, ms, nA, nF, MΩ
        tip, (steady, rate) = (y[0] - y[1]) / 70, cortical_gates(y[1])
        soma = tip / 0.33 - (y[1] + 70) / 16.5 + ionic(*y[1:]) - ionic(-70, *resting)
        return [(1 - tip) / 0.003, soma, *((steady - y[2:]) * rate)]

    times = np.arange(4000) * 0.01
    exact = solve_ivp(slopes, (0, 40), [-70, -70, *resting], "LSODA", times, rtol=1e-8).y[1]
    rig = VirtualRig(cell=Cell(spiking=True))
    got = rig.simulate(np.full(400, 1e-9), 1e-4).membrane * 1e3

    def crossings(t, v):
        k = np.flatnonzero((v[:-1] < 0) & (v[1:] >= 0))
        return t[k] - v[k] * (t[1] - t[0]) / (v[k + 1] - v[k])

    assert crossings(times, exact).size >= 2
    assert_allclose(crossings(times[::10], got), crossings(times, exact), atol=0.1)
    assert got.max() == pytest.approx(exact.max(), abs=2)


@pytest.mark.parametrize(("resistance", "tau"), [(30e6, 0.01), (200e6, 0.02), (1e9, 0.04)])
def test_cells_of_any_size_rest_quietly_and_fire_at_moderate_rates(resistance, tau):
    rig = VirtualRig(cell=Cell(resistance=resistance, capacitance=tau / resistance, spiking=True))
    assert_allclose(rig.simulate(np.zeros(500), 1e-4).membrane, -0.07, atol=1e-9)
    v = rig.simulate(np.full(10_000, 0.018 / resistance), 1e-4).membrane
    assert 3 <= np.sum((v[:-1] < 0) & (v[1:] >= 0)) <= 20


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["patch", "pyramidal"])
def test_the_h_current_sags_and_rebounds_as_an_ode_solver_has_it(preset):
    rig = VirtualRig(preset)
    g = 3 / rig.cell.input_resistance
    a, b = circuit(rig.electrode, rig.cell, rig.amplifier)
    rig.cell = replace(rig.cell, h_current=SomaticH(conductance=g, tau=0.03))
    amplitude = -0.025 / rig.cell.input_resistance

    def slopes(_, y, current):  # deflections from -70 mV, then the gate
        v, gate = y[1] - 0.07, y[-1]
        change = a @ y[:-1] + b * current
        change[1] += g * (gate * (-0.03 - v) - expit(-1.25) * 0.04) / rig.cell.capacitance
        return np.r_[change, (expit((-0.08 - v) / 0.008) - gate) / 0.03]

    y, exact = np.r_[0 * b, expit(-1.25)], []
    for current in (amplitude, 0):
        times = np.arange(151) * 1e-3
        y = solve_ivp(slopes, (0, 0.15), y, "Radau", times, args=[current], rtol=1e-7, atol=1e-9).y
        exact, y = np.r_[exact, y[1, :-1] - 0.07], y[:, -1]
    got = rig.simulate(np.repeat([amplitude, 0], 150), 1e-3).membrane
    assert got[149] - got.min() > 1e-3 and got.max() > -0.069
    assert_allclose(got, exact, atol=1e-6)


def test_background_noise_has_the_mean_and_sd_of_theory():
    noise = Background()
    rig = VirtualRig(cell=Cell(background=noise), seed=3)
    v = rig.simulate(np.zeros(20_000), 1e-3).membrane
    total = 20e-9 + noise.ge0 + noise.gi0
    mean, tau = (20e-9 * -0.07 + noise.gi0 * -0.075) / total, 330e-12 / total
    variance = sum(
        (sd * (reversal - mean) / total) ** 2 * own / (own + tau)
        for sd, reversal, own in ((1e-9, 0, 2.7e-3), (2.5e-9, -0.075, 10.5e-3))
    )
    assert v.mean() == pytest.approx(mean, abs=2e-4)
    assert v.std() == pytest.approx(np.sqrt(variance), rel=0.08)
