"""Calibration on neurons with dendrites, through real amplifiers. Seeds are the benchmark's."""

from dataclasses import replace
from functools import partial

import pytest

import acq4_aec as aec
from acq4_aec._units import quantity
from tests.electrode import scoring
from tests.electrode.circuits import Circuit, white
from tests.electrode.scoring import RECONSTRUCTED, Summary, noise_through, on_tree, score
from tests.electrode.trees import (
    LEAD,
    TreeCircuit,
    draw_tree,
    reconstructed,
    soma_modes,
)
from tests.public_data import MORPHOLOGIES

pytestmark = pytest.mark.slow
needs_cells = pytest.mark.skipif(not RECONSTRUCTED, reason=f"{MORPHOLOGIES} is absent")


def summary(make, count):
    return Summary([score(make(seed)) for seed in range(1000, 1000 + count)])


def warnings_of(cal):
    return [finding for finding in cal.findings if finding.severity != "info"]


def test_median_90th_percentile_coverage_and_share_that_warns():
    """The cases of the published table, or grown trees where its cells are not at hand."""
    scores = []
    for kind, count, re, trace in [
        ("patch", 40, (0.03, 0.10), (0.006, 0.02)),
        ("sharp", 40, (0.015, 0.04), (0.015, 0.05)),
        ("multiclamp", 40, (0.08, 0.20), (0.02, 0.05)),
    ]:
        scores += [score(on_tree(kind, 1000 + k, RECONSTRUCTED)) for k in range(count)]
        found = Summary(scores[-count:])
        for quantile, re_limit, trace_limit in zip((0.5, 0.9), re, trace, strict=True):
            assert found.error(quantile) < re_limit, kind
            assert found.trace(quantile) < trace_limit, kind
    found = Summary(scores)
    assert (found.silent, found.refused) == (0, 0)
    assert found.covered >= 0.85
    assert found.good_that_warn <= 0.2 * found.good


@pytest.mark.parametrize(
    "make",
    [
        partial(on_tree, "patch", files=RECONSTRUCTED, rate=10e3),
        partial(on_tree, "multiclamp", files=RECONSTRUCTED, rate=10e3),
        partial(on_tree, "patch", files=RECONSTRUCTED, is_white=False),
        partial(on_tree, "distributed", files=RECONSTRUCTED),
        partial(on_tree, "butterworth", files=RECONSTRUCTED),
        partial(scoring.firing, files=RECONSTRUCTED),
    ],
    ids=["10 kHz", "multiclamp at 10 kHz", "coloured", "distributed", "butterworth", "firing"],
)
def test_what_is_hard_to_resolve_is_not_wrong_in_silence(make):
    found = summary(make, 4)
    assert (found.silent, found.refused) == (0, 0)


@pytest.mark.parametrize("kind", ["h", "command"])
def test_an_h_current_or_a_filtered_command(kind):
    assert summary(partial(scoring.on_compact_cell, kind), 6).error(1.0) < 0.05


@needs_cells
def test_the_ca1_cell_that_a_ladder_reads_as_33_megohms():
    modes = soma_modes(reconstructed(MORPHOLOGIES / "ca1_n120.swc"), 0.02, 1.2, 1.0)
    rec = noise_through(TreeCircuit(modes, re=12e6, cp=2e-12), 0).recording
    cal = aec.calibrate(rec)
    assert cal.electrode_resistance == pytest.approx(12e6, rel=0.03)
    assert cal.membrane_resistance == pytest.approx(modes[0].sum(), rel=0.03)
    assert cal.findings == ()
    # The papers' criterion counts the dendrites as electrode, and its error bar says so.
    papers = aec.calibrate(rec, method="tail")
    assert [finding.code for finding in warnings_of(papers)][:1] == ["settings_disagree"]
    assert 6e6 < papers.electrode_resistance - 12e6 < 2 * papers.resistance_uncertainty


def test_where_the_kinds_disagree_both_values_are_given_and_the_user_settles_it():
    circuit = Circuit(36e6, 7.5e-4, 95e6, 0.024, cutoff=3e3, shape=[(1, 1)] * 4)
    rec = noise_through(circuit, 0, 10e3, is_white=False).recording
    cal, patch, sharp = (aec.calibrate(rec, electrode=kind) for kind in (None, "patch", "sharp"))
    (doubt,) = warnings_of(cal)
    assert 'electrode="patch" or "sharp"' in doubt.message
    assert quantity(cal.electrode_resistance, "MΩ", cal.resistance_uncertainty) in doubt.message
    assert sharp.electrode_resistance == pytest.approx(36e6, rel=0.02)
    assert patch.electrode_resistance < 20e6
    assert (sharp.settings["electrode"], warnings_of(sharp)) == ("sharp", [])


@pytest.mark.parametrize("left", [1.2e-12, 6e-12], ids=["neutralised", "not neutralised"])
def test_a_healthy_multiclamp_is_not_said_to_ring(left):
    circuit = replace(draw_tree("patch", 3), re=10e6, cp=left, neutralised=6e-12 - left, lead=LEAD)
    cal = aec.calibrate(noise_through(replace(circuit, cutoff=1e4), 0).recording)
    assert cal.full_kernel.min() < 0
    assert not any("neutralisation" in finding.message for finding in cal.findings)


@pytest.mark.parametrize("place", ["bath", "model cell"])
def test_measuring_an_unusual_amplifier_once_removes_its_bias(place):
    circuit = replace(
        draw_tree("patch", 4), re=12e6, cp=1.5e-12, neutralised=4e-12, lead=1.3 * LEAD
    )
    case = scoring.with_measured_amplifier(noise_through(circuit, 0), 0, bath=place == "bath")
    measured, unmeasured = score(case), score(case._replace(settings={}))
    assert abs(measured.error) < min(0.04, abs(unmeasured.error) / 2)
    assert not measured.warned


def test_only_a_simple_load_on_the_same_headstage_can_vouch_for_the_amplifier():
    rec = on_tree("patch", 4).recording
    with pytest.raises(aec.InputError, match="in the bath or on a model cell"):
        aec.calibrate(rec, amplifier=aec.calibrate(rec))
    bath = replace(Circuit(rm=0).record(white(1.0)), signal_path=aec.SignalPath(amplifier="A"))
    other = replace(rec, signal_path=aec.SignalPath(amplifier="B"))
    with pytest.raises(aec.PathMismatchError, match="each headstage"):
        aec.calibrate(other, amplifier=aec.calibrate(bath))
    for settings in ({"electrode": "Patch clamp"}, {"amplifier": 3}, {"amplifier": {"lead": 1}}):
        with pytest.raises(aec.InputError, match="must be"):
            aec.calibrate(rec, **settings)


def test_a_butterworth_filter_is_neither_ringing_nor_electrode():
    modes = draw_tree("patch", 3).modes
    circuit = TreeCircuit(modes, re=15e6, cp=2e-12, family="butter", cutoff=4e3)
    cal = aec.calibrate(noise_through(circuit, 0).recording)
    assert cal.electrode_resistance == pytest.approx(15e6, rel=0.04)
    assert cal.findings == ()
    assert circuit.trace_error(cal) < 0.015


@needs_cells
@pytest.mark.parametrize("seed", [1005, 1015])
def test_a_fast_tree_whose_h_current_cuts_the_response_short(seed):
    found = score(on_tree("h", seed, RECONSTRUCTED))
    assert abs(found.error) < min(2 * found.sd, 0.15)


@pytest.mark.parametrize("lead", [1.5e-5, 4e-4, 1.5e-3])
def test_a_lead_unlike_the_published_one_is_found_or_doubted(lead):
    """As another current range of a MultiClamp may have."""
    circuits = [replace(draw_tree("multiclamp", seed), lead=lead) for seed in (2000, 2001, 2002)]
    found = Summary([score(noise_through(circuit, 0)) for circuit in circuits])
    assert (found.silent, found.refused) == (0, 0)
    assert found.error(0.5) < 0.15 or lead < 2e-5  # so short a lead hides in the pipette's lag


def test_full_neutralisation_is_not_taken_for_a_balanced_bridge():
    found = score(on_tree("multiclamp", 1018))
    assert abs(found.error) < min(2 * found.sd, 0.15)
