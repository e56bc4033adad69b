from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.electrode._least_squares import NormalEquations
from tests.electrode.circuits import REST, Circuit, coloured, white

PATCH = Circuit(15e6, 1e-4, 300e6, 0.015)


@pytest.fixture(scope="module")
def cal():
    return aec.calibrate(PATCH.record(white(amplitude=1e-10)))


def test_normal_equations_match_a_design_matrix_with_gaps():
    rng = np.random.default_rng(0)
    x, y, extra = rng.normal(size=1229), rng.normal(size=1200), rng.normal(size=1200)
    valid = np.repeat(rng.random(120) < 0.7, 10)
    design = np.column_stack([*(x[29 - p :][:1200] for p in range(30)), extra])[valid]
    solution = NormalEquations.of(x, y, valid, [extra]).solve()
    np.testing.assert_allclose(
        solution.values, np.linalg.lstsq(design, y[valid], None)[0], atol=1e-9
    )
    expected = solution.variance * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(solution.covariance(np.eye(31)), expected, atol=1e-10)


def test_accumulator_converges_on_the_true_kernel_however_the_blocks_are_cut():
    rec, truth = Circuit().record(white() + 1e-10, holding=1e-10), Circuit().kernels(1e-4)[0][:200]
    whole, pieces = aec.KernelAccumulator(1e-4), aec.KernelAccumulator(1e-4)
    with pytest.raises(aec.AECError, match="Add blocks"):
        _ = pieces.kernel
    whole.add(rec.voltage, rec.current)
    errors = []
    for block in np.split(np.arange(len(rec)), [1, 90, 1000, 8000]):
        pieces.add(rec.voltage[block], rec.current[block])
        if pieces.ready:
            errors.append(np.std(pieces.kernel - truth))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 4e3  # noise / (SD of current × √samples) is 1.5 kΩ
    np.testing.assert_allclose(pieces.kernel, whole.kernel, atol=1.0)


def test_compensation_is_the_convolution_with_the_public_kernel(cal):
    rec = PATCH.record(coloured(1.0) - 5e-11, holding=-5e-11)
    drop = np.convolve(rec.current + 5e-11, cal.kernel)[: len(rec)] - 5e-11 * cal.kernel.sum()
    np.testing.assert_allclose(cal.compensate(rec).voltage, rec.voltage - drop, atol=2e-8)
    assert cal.kernel.sum() == pytest.approx(cal.electrode_resistance, rel=1e-5)


def test_a_holding_current_leaves_no_transient_at_the_start(cal):
    current = np.full(500, -1e-10)
    rec = aec.Recording(np.full(500, REST - 1e-10 * 315e6), current, 1e-4)
    np.testing.assert_allclose(cal.compensate(rec).voltage, REST - 0.03, atol=3e-5)
    assert np.ptp(cal.compensate(rec).voltage) < 1e-12
    assert np.ptp(cal.stream().process(rec.voltage, rec.current)) < 1e-12


def test_raw_is_kept_and_never_compensated_twice(cal):
    rec = PATCH.record(coloured(0.2))
    once = cal.compensate(rec)
    np.testing.assert_array_equal(once.raw, rec.voltage)
    np.testing.assert_array_equal(cal.compensate(once).voltage, once.voltage)
    assert once.provenance["compensation"]["method"] == "aec"


@pytest.mark.parametrize("early", [0, 5])
def test_stream_equals_whole(early):
    rec = PATCH.record(white(8.0, amplitude=1e-10))
    rec = aec.Recording(rec.voltage[early:], rec.current[: len(rec) - early], rec.dt, holding=2e-11)
    cal = aec.calibrate(rec)
    stream = cal.stream(holding=2e-11)
    blocks = np.split(np.arange(len(rec)), [0, 1, 2, 9, 9, 300, 301, 5000])
    parts = [stream.process(rec.voltage[block], rec.current[block]) for block in blocks]
    streamed = np.concatenate([*parts, stream.finish()])
    np.testing.assert_allclose(streamed, cal.compensate(rec).voltage, atol=1e-14)


def test_current_into_the_cell_obeys_ohms_law_across_the_electrode(cal):
    current = coloured(1.0)
    raw, membrane = PATCH.respond(current, 1e-4)
    found = cal.cell_current(aec.Recording(raw, current, 1e-4, holding=0))
    truth = (raw - membrane) / PATCH.re
    assert np.std(found - truth) < 0.01 * truth.std() < np.std(current - truth) / 10


def test_bridge_subtracts_a_resistance_one_sample_late(cal):
    rec = aec.Recording(np.zeros(4), [1e-10, 2e-10, 0, 0], 1e-4, holding=0)
    np.testing.assert_allclose(aec.bridge_compensate(rec, 1e7).voltage, [0, -1e-3, -2e-3, 0])
    np.testing.assert_allclose(cal.bridge(rec).voltage, [0, -1.5e-3, -3e-3, 0], rtol=0.02)


def test_another_path_is_refused(cal):
    rec = PATCH.record(coloured(0.2))
    with pytest.raises(aec.AECError, match=r"10 kHz and is 20 kHz.*resample"):
        cal.compensate(replace(rec, dt=5e-5))
    known = replace(cal, signal_path=aec.SignalPath(neutralisation=1e-12))
    with pytest.raises(aec.AECError, match="neutralisation was 1 pF and is 2 pF"):
        known.compensate(replace(rec, signal_path=aec.SignalPath(neutralisation=2e-12)))


@pytest.mark.slow
@pytest.mark.parametrize("circuit", [Circuit(), PATCH], ids=["sharp", "patch"])
@pytest.mark.parametrize(("old", "new"), [(5e-5, 1e-4), (5e-5, 8e-5), (1e-4, 4e-5)])
def test_converted_kernel_is_the_circuits_at_the_new_rate(circuit, old, new):
    cal = aec.calibrate(circuit.record(white(5.0, old, 2e-10), old))
    converted = cal.resample(new)
    full, membrane = circuit.kernels(new)
    truth = (full - membrane)[:300]
    np.testing.assert_allclose(converted.kernel[:300], truth, atol=0.02 * truth.max())
    assert converted.electrode_resistance == pytest.approx(cal.electrode_resistance)
    assert circuit.trace_error(converted) < 0.01
    assert converted.findings[-1].code == "resampled"


def test_an_unresolved_kernel_is_not_converted_upwards():
    cal = aec.calibrate(Circuit(tau_e=5e-5).record(white(5.0, 2e-4), 2e-4))
    with pytest.raises(aec.AECError, match="Calibrate at the new rate"):
        cal.resample(5e-5)
