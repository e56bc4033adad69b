"""The claims of the examples after Brette et al. (2008, 2009) and Samu et al. (2012).

Expected values are the simulated circuits' own, theory's or the papers'.
"""

import numpy as np
import pytest
from pytest import approx

from tests.examples.running import example

pytestmark = pytest.mark.slow


def test_tail_parameter_has_a_plateau_after_the_electrode():
    found = example("brette2009_fig3a_tail_plateau").results
    early = found["tails"] < 1e-3
    assert found["plain"][early].max() < 0.9 * 50e6
    assert found["plain"][~early] == approx(50e6, rel=0.03)
    assert found["automatic"] == approx(50e6, rel=0.005)


def test_error_grows_with_the_ratio_of_time_constants_within_the_chapters_bound():
    found = example("brette2009_fig4a_time_constants").results
    assert found["ratios"][-1] == 0.09
    assert -0.1 < found["plain"][-1] < 3 * found["plain"][0] < 0
    assert np.abs(found["auto"]).max() < 0.005


def test_only_aec_clamps_through_a_slow_electrode():
    found = example("brette2009_fig4bcd_slow_electrode").results
    assert found["plain"] == approx(49.4e6, rel=0.03)
    assert found["automatic"] == approx(55e6, rel=0.02)
    assert found["AEC"]["tripped"] is None
    for error in ("reading", "cell"):
        assert found["AEC"][error] < 0.3e-3 < 1e-3 < found["DCC, 400 Hz"][error]
    assert found["Bridge"]["tripped"] and found["DCC, 1500 Hz"]["tripped"]
    assert -0.03 < found["peaks"][0] < found["peaks"][1]


def test_dendrites_add_little_to_the_electrode_in_neuron():
    found = example("brette2009_fig5_dendrites").results
    assert found["input_resistance"] == approx(57.8e6, rel=0.1)
    assert found["passive"]["automatic"] == approx(80e6, abs=0.75e6)
    assert found["passive"]["plain"] == approx(81e6, abs=1e6)
    assert found["passive"]["error"] < 0.5e-3
    assert "spiking" in found["spiking"]["findings"]
    assert found["spiking"]["automatic"] == approx(80e6, abs=1.3e6)


def test_nonlinearity_is_measured_and_slow():
    found = example("brette2009_fig6_nonlinearity").results[2]
    assert found["slope"] == approx(2e15, rel=0.05)
    assert found["error"] == approx(0.5e-3, rel=0.05)
    assert abs(found["transient"]) < 0.1e6


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ("bridge on", "bridge_on"),
        ("lost samples", "poor_fit"),
        ("tail too early", "truncated_kernel"),
        ("too much neutralisation", "ringing"),
        ("nonlinear amplifier", "nonlinear"),
    ],
)
def test_each_faulty_kernel_is_named(fault, code):
    found = example("brette2009_fig8_faulty_kernels").results
    assert found[fault][code] in ("warning", "error")
    assert found["no fault"] == found["linear amplifier"] == {}


def test_white_noise_follows_theory_under_aec_alone():
    found = example("brette2008_fig3_white_noise").results
    assert found["AEC"]["passed"] and not found["DCC"]["passed"]
    assert found["AEC"]["sd"] == approx(found["AEC"]["predicted"], rel=0.089)
    assert found["DCC"]["sd"] > 1.5 * found["DCC"]["predicted"]


def test_square_waves_favour_aec_the_more_the_faster_they_are():
    found = example("brette2008_fig4_square_waves").results
    assert (found["AEC"].mean(axis=0) < [5.7, 21.2, 0.2]).all()
    slow, fast = found["DCC"] - found["AEC"]
    assert (fast > slow).all() and (slow > 0).all()


def test_conductance_noise_falls_as_the_fourth_power_under_aec_alone():
    found = example("brette2008_fig5_conductance_noise").results
    assert abs(found["AEC"]["mean"]) < 0.012 and abs(found["DCC"]["mean"]) < 0.018
    assert abs(found["AEC"]["sd"]) < 0.147
    assert found["AEC"]["exponent"] == approx(-4, abs=0.3)
    assert found["DCC"]["exponent"] > -3


def test_discontinuous_mode_invents_a_threshold_that_rises_with_slope():
    found = example("brette2008_fig6_spike_threshold").results
    truth = found["truth"]
    assert np.nanmean(found["AEC"].thresholds) == approx(np.nanmean(truth.thresholds), abs=1e-3)
    assert found["AEC"].regression_slope == approx(truth.regression_slope, abs=0.3e-3)
    for name in ("DCC", "smoothed DCC"):
        assert found[name].regression_slope > truth.regression_slope + 1e-3
        assert found[name].p_value < 0.05


def test_samus_region_of_kernel_lengths_recovers_the_model_cell():
    found = example("samu2012_fig4ad_parameter_map").results
    assert found["worst"].max() < 0.05
    assert (found["errors"][:, 0, 0] < -0.05).all()  # an electrode kernel of 1 ms is too short
    assert np.abs(found["automatic"]).max() < 0.01


def test_gap_junction_holds_under_aec_and_not_under_the_bridge():
    found = example("samu2012_fig4ef_gap_junction").results
    for g in (500, 1000):
        assert found["aec", g]["tripped"] is None
        assert found["aec", g]["error"] < 0.01
    assert 5 < found["aec", 500]["artefact"] < 20
    # The chapter's limit for the bridge is 1/Re, here 20 nS.
    assert [bool(found["bridge", g]["tripped"]) for g in (15, 25, 500)] == [False, True, True]
