"""Accuracy on the virtual rig, and the result of a run."""

import pickle

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Cell, VirtualRig, closed_loop
from tests.clamp.bench import DT, REST, RM, calibration

NOISE = aec.ConductanceNoise(seed=1)


def error(run, ideal):
    """RMS difference of the true potentials, as a share of the ideal one's SD."""
    return np.sqrt(np.mean((run.truth - ideal.truth) ** 2)) / ideal.truth.std()


@pytest.mark.parametrize("latency", [1, 0])
def test_a_thousand_nanosiemens_settle_where_theory_says(latency):
    loop = aec.Controller(aec.Conductance(1e-6, -0.05), calibration(), latency=latency)
    run = closed_loop(loop, VirtualRig(seed=2), 0.3)
    theory = (1e-6 * -0.05 + REST / RM) / (1e-6 + 1 / RM)
    assert run.tripped is None
    assert run.truth[1000:].mean() == pytest.approx(theory, abs=0.15e-3)
    assert run.truth[1000:].std() < 0.15e-3


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_conductance_noise_is_within_three_percent_of_a_second_electrode(jitter):
    def run(ideal=False, **settings):
        loop = aec.Controller(NOISE, calibration(), **settings)
        return closed_loop(loop, VirtualRig(seed=2), 2, jitter=jitter, seed=3, ideal=ideal)

    ideal, real = run(ideal=True), run()
    np.testing.assert_array_equal(ideal.voltage, ideal.truth)
    assert error(real, ideal) < 0.03
    assert real.timing["sd_step"] == pytest.approx(jitter * DT / np.sqrt(3), abs=0.01 * DT)
    if jitter:
        assert error(run(rebin=False), ideal) > 3 * error(real, ideal)


def test_two_coupled_cells_and_a_passive_electrode():
    text = "I = g * (other - V)\nI_other = -I"
    gap = aec.Mechanism(text, g=1e-7, other=aec.CellPotential(1))
    loop = aec.Controller(gap, [calibration(), calibration(), None])
    first, second = VirtualRig(seed=2), VirtualRig(cell=Cell(rest=-0.05), seed=3)
    run = closed_loop(loop, [first, second, first], 0.2)
    shift = 0.01 * 2e-7 / (2e-7 + 1 / RM)
    settled = run.truths[:, -500:].mean(axis=1)
    np.testing.assert_allclose(settled, [REST + shift, -0.05 - shift, REST + shift], atol=1e-4)
    np.testing.assert_array_equal(run.currents[0], -run.currents[1])
    np.testing.assert_array_equal(run.voltages[2], run.truth)
    assert not run.currents[2].any()
    # Both ends move, so the loop feels twice the conductance.
    assert [margin.peak * 1e9 for margin in loop.margins()] == pytest.approx([200, 200, 0])
    assert len(run.plot().axes) == 5


def test_an_output_stage_that_clips_is_in_the_history():
    rig = VirtualRig(amplifier=Amplifier(output_range=5e-10), seed=2)
    run = closed_loop(aec.Controller(aec.Current(1e-9), calibration()), rig, 0.05)
    assert run.current.max() == 5e-10 and abs(run.voltage - run.truth).max() < 6e-4


def test_a_run_holds_all_that_is_needed_to_repeat_it():
    settings = {"holding": -1e-10, "junction_potential": 0.012}
    loop = aec.Controller(aec.ConductanceNoise(), calibration(), **settings)
    run = pickle.loads(pickle.dumps(closed_loop(loop, VirtualRig(seed=2), 0.2)))
    again = closed_loop(
        aec.Controller.from_dict(run.protocol, run.calibration), VirtualRig(seed=2), 0.2
    )
    np.testing.assert_array_equal(again.raw, run.raw)
    assert again.seeds == run.seeds == loop.seeds and run.junction_potential == 0.012
    offline = run.calibration.compensate(run.recording)
    np.testing.assert_allclose(offline.voltage, run.voltage, atol=1e-12)
    ge, gi = (run.variables[f"ConductanceNoise.{name}"] for name in ("ge", "gi"))
    np.testing.assert_allclose(run.conductances["ConductanceNoise"], ge + gi)
    wanted = -1e-10 - ge * run.voltage + gi * (-0.075 - run.voltage)
    np.testing.assert_allclose(run.current[1:], wanted.clip(-2e-9, 2e-9)[:-1], atol=1e-20)
    assert "0.2 s of ConductanceNoise at 10 kHz" in repr(run)
    for array in (again.times, again.voltage, again.truth, *again.conductances.values()):
        assert not array.flags.writeable


def test_a_recording_of_uneven_steps_keeps_the_charge():
    run = closed_loop(
        aec.Controller(NOISE, calibration()), VirtualRig(seed=2), 0.2, jitter=0.3, seed=1
    )
    recording = run.recording
    assert recording.provenance["dynamic_clamp"]["interpolated"]
    charge = run.current @ np.diff(run.times, append=recording.duration)
    assert recording.current.sum() * DT == pytest.approx(charge, rel=1e-9, abs=0)


def test_a_recording_ends_before_a_voltage_that_is_not_finite():
    loop, rows = aec.Controller(NOISE, calibration()), []
    for raw in (-0.07, -0.07, np.nan, -0.07):
        loop.step(raw)
        rows.append(loop._engine.row.copy())
    run = aec.ClampRun.from_rows(loop, np.array(rows))
    assert (len(run), len(run.recording)) == (4, 2)
    assert "Non-finite" in run.plot().get_suptitle()


def test_the_wrong_rig_is_refused():
    loop = aec.Controller(NOISE, calibration())
    for rig, options, said in (
        (VirtualRig(amplifier=Amplifier(bridge=1e7)), {}, "bridge balance"),
        ([VirtualRig(), VirtualRig()], {}, "each of 1"),
        (VirtualRig(), {"jitter": 30}, "0.3 for"),
    ):
        with pytest.raises(aec.AECError, match=said):
            closed_loop(loop, rig, 0.1, **options)
