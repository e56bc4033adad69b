"""VmT against an independent simulation. benchmarks/conductances.py has the larger studies."""

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular, toeplitz

import acq4_aec as aec
from acq4_aec.analysis._conductances.model import Trace, VmTModel
from tests.analysis.conductance_chain import inject
from tests.analysis.point_conductance import (
    CELL,
    covered,
    resistance,
    simulate,
    state,
    values,
)

TRUTH = state()
CLEAN, NOISY = [0.05, 0.05, 0.05, 0.08], [0.05, 0.05, 0.08, 0.15]
WHITE = np.random.default_rng(0).uniform(-1e-9, 1e-9, 50_000)


def estimates(seeds, truth=TRUTH, keywords=None, **how):
    keywords = {"input_resistance": resistance(truth), **(keywords or {})}
    return [
        aec.estimate_conductances(simulate(truth, seed, **how), CELL, **keywords)
        for seed in range(seeds)
    ]


def assert_within(found, limits, truth=TRUTH):
    error = np.mean([values(each) for each in found], axis=0) / truth - 1
    assert (np.abs(error) < limits).all(), error


def codes(estimate):
    return {finding.code for finding in estimate.findings}


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"substeps": 1, "euler": True, "clip": True}])
def test_without_noise(how):
    found = estimates(3, **how)
    assert_within(found, CLEAN)
    assert all(each.noise < 5e-6 and not each.findings for each in found)


@pytest.mark.slow
def test_with_noise_the_intervals_cover_and_are_no_wider_than_they_must_be():
    found = estimates(30, noise=1e-4, substeps=2)
    assert_within(found, NOISY)
    hits = np.array([covered(each, TRUTH) for each in found])
    # 30 runs at 95% miss more than five times with a probability of 0.3%.
    assert (hits.sum(axis=0) >= 25).all()
    for name in ("ge0", "gi0", "sigma_e", "sigma_i"):
        width = np.mean([np.ptp(each.intervals[name]) for each in found])
        assert 0.7 < width / (2 * 1.96 * np.std([getattr(e, name) for e in found], ddof=1)) < 1.6
    assert np.mean([each.noise for each in found]) == pytest.approx(1e-4, rel=0.03)
    assert sum(bool(each.findings) for each in found) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "how",
    [
        {"dt": 1e-4, "substeps": 1, "euler": True, "noise": 1e-4},
        {"early_noise": 1e-4, "cutoff": 2e3, "poles": 8, "substeps": 1},
        {"noise": 1e-4, "cutoff": 1e3, "stated": True},
        {"early_noise": 1e-4, "cutoff": 500},
        {"noise": 1e-4, "current": -4e-10},
        {"noise": 1e-4, "current": WHITE, "cutoff": 3e3},
    ],
    ids=["10 kHz", "filtered noise", "stated filter", "unstated filter", "holding", "white"],
)
def test_filters_rates_and_currents(how):
    found = estimates(3, **how)
    assert_within(found, NOISY)
    assert not any(each.findings for each in found)


@pytest.mark.slow
def test_other_synapses():
    synapses = {"reversal_e": -0.01, "reversal_i": -0.085, "tau_e": 5e-3, "tau_i": 15e-3}
    assert_within(estimates(4, keywords=synapses, noise=1e-4, **synapses), NOISY)


@pytest.mark.slow
def test_the_total_conductance_can_be_estimated():
    found = estimates(10, keywords={"input_resistance": None}, noise=1e-4, substeps=2)
    assert_within(found, [0.08, 0.1, 0.08, 0.15])
    assert (np.sum([covered(each, TRUTH) for each in found], axis=0) >= 8).all()
    mean = np.mean([each.input_resistance for each in found])
    assert mean == pytest.approx(resistance(TRUTH), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("means", [(10, 40), (40, 40), (20, 120), (60, 120)])
def test_both_methods_across_the_papers_scan(means):
    truth = state(*means)
    assert_within(estimates(3, truth, noise=1e-4, substeps=1), [0.05, 0.05, 0.08, 0.2], truth)
    paper = estimates(2, truth, {"method": "paper"}, substeps=1, euler=True)
    assert_within(paper, [0.05, 0.05, 0.05, 0.15], truth)


def test_the_papers_method_fails_in_noise_as_the_paper_shows_and_says_so():
    how = {"noise": 1e-5, "substeps": 1, "euler": True, "duration": 1}
    (plain,), (smoothed,) = (
        estimates(1, keywords={"method": "paper", "smoothing": sd}, **how) for sd in (0, 1)
    )
    error = values(plain) / TRUTH - 1
    assert error[0] > 0 > error[1] and (error[2:] > 1).all()
    assert (np.abs(values(smoothed) / TRUTH - 1) < np.abs(error) / 2).all()
    assert "poor_fit" in codes(plain) & codes(smoothed)
    assert estimates(1, keywords={"method": "paper"}, **how)[0].settings["smoothing"] == 3


def test_the_filter_gives_the_papers_likelihood():
    """Equation 4 makes the synaptic current Gaussian given V, so Cholesky solves it in O(n³)."""
    v = simulate(TRUTH, 0, duration=0.08, substeps=1, euler=True).voltage * 1e3
    trace = Trace(
        v, 0 * v, 0, 0.05, np.array([[0, v.size]]), np.inf, 0, 400, 13.44, -80, 0, -75, 2.7, 10.5
    )
    known = {"mean": -60.0, "log_total": np.log(90), "var_e": 40.0, "var_i": 300.0}
    none = dict.fromkeys(("b1", "b2", "noise", "colour"), 0.0)
    error, variance = VmTModel(trace, smoothing=0).predict(known | none)

    current = 400 * np.diff(v) / 0.05 - 90 * (-60 - v[:-1])
    covariance = sum(
        var * np.outer(e - v[:-1], e - v[:-1]) * toeplitz((1 - 0.05 / tau) ** np.arange(v.size - 1))
        for var, e, tau in ((40, 0, 2.7), (300, -75, 10.5))
    )
    root = cholesky(covariance, lower=True)
    late = slice(-300, None)  # by when the two have forgotten their different starts
    expected = solve_triangular(root, current, lower=True)
    assert (error / np.sqrt(variance))[late] == pytest.approx(expected[late], abs=1e-3)
    assert np.sqrt(variance)[late] == pytest.approx(np.diag(root)[late] * 0.05 / 400, rel=1e-3)


def firing(seed, threshold=-0.052):
    """Put a spike and its afterhyperpolarisation wherever the potential reaches `threshold`."""
    voltage = simulate(TRUTH, seed, noise=1e-4, substeps=2).voltage.copy()
    shape = np.append(0.07 * np.bartlett(30), -0.01 * np.exp(-np.arange(370) / 60))
    free, count = 0, 0
    for sample in np.flatnonzero(voltage[: -shape.size] > threshold):
        if sample >= free:
            voltage[sample : sample + shape.size] += shape
            free, count = sample + shape.size, count + 1
    return aec.Recording(voltage, 0 * voltage, 5e-5), count


@pytest.mark.slow
def test_spikes_are_cut_out_without_selecting_the_rest():
    found = []
    for seed in range(8):
        recording, count = firing(seed)
        found.append(estimate := aec.estimate_conductances(recording, CELL, resistance(TRUTH)))
        assert count > 3 and f"{count} spike" in estimate.findings[0].message
        for start, stop in estimate.stretches:
            assert recording.voltage[round(start / 5e-5) : round(stop / 5e-5)].max() < -0.045
    assert_within(found, NOISY)


@pytest.mark.slow
def test_the_whole_chain_through_a_70_megohm_electrode():
    found = []
    for seed, holding in enumerate([0.0, 0.0, 0.0, -2e-10]):
        sweep, cell = inject(TRUTH, seed, holding=holding)
        given = 1 / (cell.leak + TRUTH[:2].sum())
        found.append(aec.estimate_conductances(sweep, cell, given))
        assert codes(found[-1]) == {"dynamic_clamp"}
    assert_within(found, NOISY)
    # The loop's lag, left uncorrected, puts this 6% high. One run has an SD of 2.5%.
    assert np.mean([each.sigma_e for each in found]) == pytest.approx(TRUTH[2], rel=0.03)

    unmarked = aec.Recording(sweep.voltage, sweep.current, sweep.dt)
    for input_resistance in (given, None):
        with pytest.raises(aec.AECError, match=r"dynamic-clamp sweep.*current=0"):
            aec.estimate_conductances(unmarked, cell, input_resistance)
    tau = found[-1].settings["electrode_tau"]
    told = aec.estimate_conductances(unmarked, cell, given, current=holding, electrode_tau=tau)
    assert values(told) == pytest.approx(values(found[-1]), rel=1e-6)
