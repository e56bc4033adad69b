"""Synapses, plasticity and presynaptic sources against closed forms and scipy's solutions."""

from itertools import pairwise

import numpy as np
import pytest
from numpy import exp
from scipy.integrate import solve_ivp

import acq4_aec as aec
from acq4_aec import clamp
from acq4_aec.clamp import SpikeGenerator, preview
from tests.clamp.bench import DT, sample_times
from tests.clamp.test_channels import traub

G, V = 1e-8, -0.06
SPIKES = np.array([0.01003, 0.02017, 0.02551, 0.05004])
STEPS = pytest.mark.parametrize("jitter", [0, 0.5])


def triangles(times, spikes):
    """A potential that rises through -20 mV, in a straight line, at each of the `spikes`."""
    near = abs(times[:, None] - np.asarray(spikes) - 5e-4).min(axis=1)
    return np.maximum(0.03 - 100 * near, -0.07)


GRID = np.arange(0, 0.3, 1e-5)
PRE = aec.Waveform(triangles(GRID, SPIKES), 1e-5, "hold")


def efficacies(release=0.5, tau_depression=1e-9, tau_facilitation=1e-9):
    """Tsodyks and Markram's model, with its variables relaxing between spikes."""
    x, u, found = 1.0, 0.0, []
    for gap in np.diff(SPIKES, prepend=-10):
        x, u = 1 - (1 - x) * exp(-gap / tau_depression), u * exp(-gap / tau_facilitation)
        u += release * (1 - u)
        found.append(u * x / release)
        x -= u * x
    return np.array(found)


def receptors(times, spikes, sizes, alpha, beta):
    """Bound receptors and G protein, solved between the edges of 1 ms pulses."""
    edges = [0, *np.ravel([spikes, spikes + 1e-3], order="F"), times[-1] + 1]
    state, out = [0, 0], np.empty((2, times.size))
    for k, (a, b) in enumerate(pairwise(edges)):
        drive = alpha * sizes[k // 2] if k % 2 else 0

        def change(_, y, drive=drive):
            return drive * (1 - y[0]) - beta * y[0], 180 * y[0] - 34 * y[1]

        solved = solve_ivp(change, (a, b), state, dense_output=True, rtol=1e-8, atol=1e-12)
        inside = (a <= times) & (times < b)
        out[:, inside], state = solved.sol(times[inside]), solved.y[:, -1]
    return out


def two_exponentials(times, spikes, sizes):
    def shape(age):
        return exp(-age / 3e-3) - exp(-age / 5e-4)

    ages = np.maximum(times[:, None] - spikes, 0)
    return shape(ages) @ sizes / shape(np.linspace(0, 5e-3, 50_001)).max()


@pytest.mark.slow
@STEPS
@pytest.mark.parametrize(
    ("delay", "plastic"),
    [
        (0, {}),
        (0.00234, {"tau_depression": 0.1}),
        (0.001, {"release": 0.1, "tau_depression": 0.02, "tau_facilitation": 0.2}),
    ],
)
def test_each_chemical_synapse_follows_its_equations(delay, plastic, jitter):
    kinds = clamp.AMPA, clamp.NMDA, clamp.GABAA, clamp.GABAB, clamp.DoubleExponential
    times, spikes, sizes = sample_times(0.2, DT, jitter), SPIKES + delay, efficacies(**plastic)
    made = [kind(G, PRE, delay=delay, **plastic) for kind in kinds]
    seen = preview(made, voltage=V, times=times)
    protein = receptors(times, spikes, sizes, 90, 1.2)[1]
    block = 1 / (1 + exp(0.062 * 60) / 3.57)
    expected = {  # open share, reversal potential, tolerance
        "AMPA": (receptors(times, spikes, sizes, 1100, 190)[0], 0, 0.002),
        "NMDA": (receptors(times, spikes, sizes, 72, 6.6)[0] * block, 0, 0.001),
        "GABAA": (receptors(times, spikes, sizes, 5000, 180)[0], -0.08, 0.01),
        "GABAB": (protein**4 / (protein**4 + 100), -0.095, 0.01),
        "DoubleExponential": (two_exponentials(times, spikes, sizes), 0, 1e-6),
    }
    total = 0
    for kind, (opened, reversal, tolerance) in expected.items():
        assert abs(seen.conductances[kind] / G - opened).max() < tolerance * opened.max(), kind
        assert seen.variables[f"{kind}.efficacy"][-1] == pytest.approx(sizes[-1])
        total += seen.conductances[kind] * (reversal - V)
    np.testing.assert_allclose(seen.current, total, atol=1e-20)


@STEPS
def test_a_graded_synapse_follows_its_equation(jitter):
    def pre(t):
        return -0.05 - 0.015 * np.cos(40 * t)

    def change(t, s):
        steady = np.tanh(max(pre(max(t - 0.003, 0)) + 0.05, 0) / 0.01)
        return (steady - s) / (0.01 * (1 - steady))

    times = sample_times(0.25, DT, jitter)
    s = solve_ivp(change, (0, 0.3), [0], t_eval=times, max_step=1e-3, rtol=1e-7).y[0]
    synapse = clamp.GradedSynapse(G, aec.Waveform(pre(GRID), 1e-5), delay=0.003)
    seen = preview(synapse, voltage=V, times=times)
    np.testing.assert_allclose(seen.current / (G * (-0.08 - V)), s, atol=0.004)


@STEPS
def test_a_gap_junction_and_its_rectification(jitter):
    times = sample_times(0.06, DT, jitter)
    drive = np.interp(times, GRID, PRE.values) - V
    for rectify, share in (("none", 1), ("inward", drive > 0), ("outward", drive < 0)):
        gap = aec.GapJunction(G, partner=PRE, rectify=rectify, residual=0.1)
        expected = G * np.maximum(share, 0.1) * drive
        np.testing.assert_allclose(preview(gap, voltage=V, times=times).current, expected, 1e-6)


@STEPS
def test_stdp_sums_over_all_pairs_and_keeps_its_bounds(jitter):
    times = sample_times(0.08, DT, jitter)
    post = np.array(
        [0.00505, 0.01513, 0.02552, 0.04004, 0.05002]
    )  # two within a tick of a pre spike

    def run(**changes):
        rule = clamp.STDP(G, PRE, tau_minus=0.03, **changes)
        return preview(rule, voltage=triangles(times, post), times=times)

    lags = (post[:, None] - SPIKES).ravel()
    changes = np.where(lags > 0, 0.005 * exp(-lags / 0.02), -0.00525 * exp(lags / 0.03)) * 2e-8
    at = np.maximum(post[:, None], SPIKES).ravel()
    seen = run()
    weight = seen.variables["STDP.weight"]
    np.testing.assert_allclose(weight - G, (times[:, None] >= at) @ changes, atol=1e-15)
    sizes = [G + changes[at <= times[times < spike][-1]].sum() for spike in SPIKES]
    expected = two_exponentials(times, SPIKES, sizes)
    np.testing.assert_allclose(seen.conductances["STDP"], expected, atol=1e-3 * G)
    bounded = run(a_plus=1, a_minus=1, g_min=2e-9).variables["STDP.weight"]
    assert (bounded.min(), bounded.max()) == pytest.approx((2e-9, 2e-8), abs=1e-18)
    frozen = run(stop=0.03).variables["STDP.weight"]
    assert frozen[-1] - G == pytest.approx(changes[at < 0.03].sum(), abs=1e-15)


@pytest.mark.slow
def test_stdp_makes_another_synapse_plastic():
    rule, post = clamp.STDP(G, PRE, a_plus=0.2), triangles(np.arange(800) * DT, [0.015])
    seen = preview([clamp.AMPA(rule, PRE), clamp.AMPA(G, PRE)], voltage=post)
    weight = seen.variables["STDP.weight"]
    assert list(seen.conductances) == ["AMPA", "AMPA2"] and weight.max() > 1.2 * G
    np.testing.assert_allclose(seen.conductances["AMPA"], seen.conductances["AMPA2"] * weight / G)


@STEPS
@pytest.mark.parametrize(
    ("settings", "onsets"),
    [
        ({"rate": 50}, [0, 0.02, 0.04, 0.06, 0.08]),
        ({"rate": 50, "start": 0.01234, "stop": 0.06}, [0.01234, 0.03234, 0.05234]),
        ({"rate": 50, "start": 0.02, "stop": 0.06}, [0.02, 0.04]),
        ({"rate": 0}, []),
        ({"rate": aec.Schedule({0: 0, 0.05: 50})}, [0.05, 0.07, 0.09]),
        ({"times": [0.00301, 0.0555]}, [0.00301, 0.0555]),
        ({"times": [0.00301, 0.0555], "start": 0.01}, [0.0555]),
        ({"pattern": "listed"}, []),
        ({"pattern": "burst", "rate": 20}, [0, 0.01, 0.02, 0.05, 0.06, 0.07]),
        ({"pattern": "triggered", "latency": 0.003}, SPIKES + 0.003),
        ({"pattern": "triggered", "start": 0.015, "stop": 0.04}, SPIKES[1:3]),
    ],
)
def test_the_spike_generator_fires_when_it_should(settings, onsets, jitter):
    times = sample_times(0.095, DT, jitter)
    seen = preview(SpikeGenerator(**settings), voltage=triangles(times, SPIKES), times=times)
    phases = np.clip((times[:, None] - np.array(onsets)) / 2e-3, 0, 1)
    expected = -0.065 + 0.05 * (1 - np.cos(2 * np.pi * phases)).sum(axis=1)
    # A change of rate is known only to within a step, in which a spike rises by up to 24 mV.
    slack = 0.024 if isinstance(settings.get("rate"), aec.Schedule) else 1e-8
    np.testing.assert_allclose(seen.variables["SpikeGenerator.out"], expected, atol=slack)
    assert seen.variables["SpikeGenerator.spikes"][-1] == len(onsets)
    assert not seen.current.any()


def test_poisson_spikes_are_poisson_and_frozen_through_jitter():
    source = SpikeGenerator(100, "poisson", seed=3)
    counts = preview(source, 40).variables["SpikeGenerator.spikes"]
    intervals = np.diff(np.flatnonzero(np.diff(counts))) * DT
    assert counts[-1] == pytest.approx(4000, abs=4 * np.sqrt(4000))
    assert intervals.std() / intervals.mean() == pytest.approx(1, abs=0.06)
    times = sample_times(2, DT, 0.5)
    uneven = preview(source, times=times).variables["SpikeGenerator.spikes"]
    before = (times / DT).astype(int)
    assert ((counts[before] <= uneven) & (uneven <= counts[before + 1])).all()


def crossings(times, voltage):
    k = np.flatnonzero((voltage[:-1] < -0.02) & (voltage[1:] >= -0.02))
    return times[k] + np.diff(times)[k] * (-0.02 - voltage[k]) / np.diff(voltage)[k]


@STEPS
@pytest.mark.parametrize("coupling", [0, 5])
def test_the_model_neuron_fires_as_scipy_says_and_feels_a_gap_junction(coupling, jitter):
    def change(_, y):  # mV, ms, nS, pF
        v, m, h, n = y
        steady, tau = np.array(traub(v)).T
        ionic = 10 * (-70 - v) + 5000 * m**3 * h * (50 - v) + 1000 * n**4 * (-90 - v)
        return (ionic + 300 + coupling * (-60 - v) + 2 * (-10 - v)) / 100, *(steady - y[1:]) / tau

    times = sample_times(0.06, DT, jitter)
    first = [-70, *np.array(traub(-70.0))[:, 0]]
    v = solve_ivp(change, (0, 61), first, "LSODA", times * 1e3, rtol=1e-7).y[0] * 1e-3
    neuron = clamp.ModelNeuron(3e-10, g_input=2e-9, reversal_input=-0.01)
    seen = preview(aec.GapJunction(coupling * 1e-9, neuron), voltage=V, times=times)
    out = seen.variables["ModelNeuron.out"]
    assert crossings(times, v).size >= 4
    np.testing.assert_allclose(crossings(times, out), crossings(times, v), rtol=0.01)
    np.testing.assert_allclose(seen.current, coupling * 1e-9 * (out - V), atol=1e-20)


def test_a_strong_gap_junction_to_a_small_model_is_stable():
    neuron = clamp.ModelNeuron(0, capacitance=1e-12, g_na=0, g_k=0)
    out = preview(aec.GapJunction(1e-6, neuron), 0.01, voltage=V).variables["ModelNeuron.out"]
    assert out[-1] == pytest.approx((1000 * V + 10 * -0.07) / 1010)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: clamp.AMPA(SpikeGenerator(), G), "order of the arguments"),
        (lambda: clamp.AMPA(G), "needs pre"),
        (lambda: aec.GapJunction(G, np.full(3, -65.0)), "SI units"),
        (lambda: clamp.STDP(5e-8, PRE), "outside g_min to g_max"),
        (lambda: clamp.DoubleExponential(G, PRE, tau_rise=0.01), "below tau_decay"),
        (lambda: SpikeGenerator(times=[2, 1]), "out of order"),
        (lambda: SpikeGenerator(pattern="poisson", times=[1]), "no use for times"),
        (lambda: SpikeGenerator(100, "burst"), "overlap"),
    ],
)
def test_mistakes_are_named(make, said):
    with pytest.raises(aec.AECError, match=said):
        make()
