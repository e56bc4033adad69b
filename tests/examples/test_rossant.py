"""The claims of Rossant et al. 2012. The truth is the simulated circuit, the bounds the paper's."""

import pytest
from pytest import approx

from tests.examples.running import example

pytestmark = pytest.mark.slow


def test_fit_finds_the_electrode_on_a_cochlear_cell_at_any_firing_rate():
    results = example("rossant2012_fig3_cochlear_cell").results
    for found in results["found"].values():
        assert found == approx(results["true"], rel=0.04)  # the paper found 480 of 500 MOhm
    assert results["electrode_tau"] == approx(1e-4, rel=0.05)
    assert results["trace_error"] < 2e-4
    fired, detected = results["spikes"]
    assert 15 <= fired == detected <= 20


def test_least_squares_is_clearly_worse_than_the_square_root():
    found = example("rossant2012_fig3_cochlear_cell").results["by_power"]
    assert abs(found[2] - 100e6) > 5e6 > 2e6 > abs(found[0.5] - 100e6)


def test_a_step_in_the_electrode_is_followed_and_leaves_the_cell_alone():
    results = example("rossant2012_fig5a_tracking").results
    for found, true in zip(results["electrode"], (100e6, 300e6), strict=True):
        assert found == approx(true, rel=0.04)
    before, after = results["membrane"].mean(axis=1)
    assert after == approx(before, rel=0.1)
    assert before == approx(500e6, rel=0.2)


def test_a_dendrite_in_the_model_improves_the_estimate():
    results = example("rossant2012_fig9_two_compartments").results
    plain, dendrite = (abs(results[model]["resistance"] - 200e6) for model in ("rc", "dendrite"))
    assert dendrite < plain < 200e6 - 171e6
    assert dendrite < 200e6 - 192e6
    assert results["dendrite"]["trace_error"] < results["rc"]["trace_error"] < 5e-4


def test_only_the_compensated_trace_shows_the_threshold():
    results = example("rossant2012_fig10_threshold").results
    assert results["threshold_sd"] > 1e-3
    assert results["raw"]["error"] > 2 * results["threshold_sd"]
    assert results["compensated"]["error"] < results["threshold_sd"] / 4
    assert results["compensated"]["correlation"] > 0.97
