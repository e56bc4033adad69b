"""The claims of Pospischil et al. 2009, with the bounds of their Fig. 1: 5% and, for SDs, 25%."""

import numpy as np
import pytest

from tests.examples.running import example

pytestmark = pytest.mark.slow

BOUNDS = np.array([0.05, 0.05, 0.25, 0.25])


def test_only_weak_inhibition_defeats_the_estimate():
    results = example("pospischil2009_fig1_2_scan").results
    error, ratio = np.abs(results["error"]), results["current_ratio"]
    assert (ratio > 2).any()
    assert (error[ratio > 2] < BOUNDS).all()
    assert (np.abs(results["noisy"][ratio > 2]) < BOUNDS).all()
    assert (error[..., 2] < 0.05).all()
    assert error[ratio < 1, 3].max() > 0.25


def test_ten_microvolts_ruin_the_papers_likelihood_and_smoothing_helps():
    results = example("pospischil2009_fig3_noise").results
    assert np.allclose(results["noise"], [1e-6, 1e-5, 1e-4])
    slight, ruined, _ = results["20 + 60 nS", "paper"]
    assert (np.abs(slight) < BOUNDS).all()
    assert ruined[0] > 0.05 and ruined[1] < -0.05
    assert (ruined[2:] > 1).all()
    assert (np.abs(results["20 + 60 nS", "paper, smoothed"][1]) < np.abs(ruined) / 2).all()


def test_the_default_method_withstands_a_hundred_microvolts():
    error = example("pospischil2009_fig3_noise").results["20 + 60 nS", "kalman"]
    assert (np.abs(error) < [0.05, 0.05, 0.08, 0.15]).all()
