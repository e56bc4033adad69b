"""Changing values while the loop runs."""

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.clamp._changes import Change

DT, V = 1e-4, -0.06
QUIET = {"check_input": False}


@pytest.fixture(scope="module")
def calibration():
    rig = aec.rigs.VirtualRig("sharp", seed=1)
    return aec.calibrate(rig.record(aec.stimuli.white_noise(1.0, DT, 5e-10, seed=1), DT))


def shunt(g=2e-8, name="shunt"):
    return aec.Conductance(g, reversal=-0.07, name=name)


def steps(loop, count, rows):
    """Take steps, and return the conductance of the last mechanism at each."""
    for _ in range(count):
        loop.step(V)
        rows.append(loop._engine.row.copy())
    return np.array(rows)[-count:, loop._engine.columns.index(loop.mechanisms[-1].name)]


def test_steps_ramps_and_switches_take_effect_at_the_next_tick_and_replay(calibration, tmp_path):
    loop, rows = aec.Controller(shunt(1e-9), calibration, **QUIET), []
    loop.update("shunt", g=2e-9)
    np.testing.assert_allclose(steps(loop, 5, rows), 2e-9)
    loop.update("shunt", g=8e-9)
    np.testing.assert_allclose(steps(loop, 5, rows), 8e-9)
    loop.update("shunt", g=4e-9, ramp=4 * DT)
    np.testing.assert_allclose(steps(loop, 2, rows) * 1e9, [7, 6])
    loop.update("shunt", g=2e-9, ramp=2 * DT)  # from where the last ramp had come to
    np.testing.assert_allclose(steps(loop, 3, rows) * 1e9, [4, 2, 2])
    loop._apply(Change("shunt", on=False, ramp=2 * DT))
    np.testing.assert_allclose(steps(loop, 3, rows) * 1e9, [1, 0, 0], atol=1e-9)

    run = aec.load_run(
        aec.save_run(aec.ClampRun.from_rows(loop, np.array(rows)), tmp_path / "a.ma")
    )
    assert [c["time"] / DT for c in run.changes] == pytest.approx([0, 5, 10, 12, 15])
    assert run.protocol["mechanisms"][0]["g"] == 1e-9
    np.testing.assert_array_equal(run.replay().currents, run.currents)
    loop.reset()
    assert loop.to_dict()["mechanisms"][0]["g"] == 2e-9
    np.testing.assert_allclose(steps(loop, 2, []), 2e-9)


def test_states_carry_on(calibration):
    gate = aec.Mechanism("dm/dt = (1 - m) / 0.01\nm(0) = 0\nI = -g * m * V", g=1e-9, name="gate")
    loop, rows = aec.Controller(gate, calibration, **QUIET), []
    steps(loop, 100, rows)
    loop.update("gate", g=3e-9)
    assert steps(loop, 1, rows)[0] == pytest.approx(3e-9 * (1 - np.exp(-1)))


def test_a_source_can_be_changed_under_its_user(calibration):
    source = aec.Mechanism("out = level", level=1e-9, name="knob")
    loop = aec.Controller(shunt(source), calibration, **QUIET)
    loop.update("knob", level=5e-9)
    assert steps(loop, 1, [])[0] == 5e-9
    with pytest.raises(aec.StabilityError):
        loop.update("knob", level=5e-5)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("shunt", {"g": 5e-5}, "stable up to"),
        ("shunt", {"g": 80}, "SI units"),
        ("shunt", {"g": float("nan")}, "finite"),
        ("shunt", {"g": [1e-9, 2e-9]}, "only a number"),
        ("shunt", {"reversl": 0.0}, "reversal"),
        ("shunt", {"g": 1e-9, "ramp": -1}, "ramp"),
        ("shnt", {"g": 1e-9}, "Did you mean 'shunt'"),
    ],
)
def test_a_refusal_changes_nothing(calibration, name, values, words):
    loop = aec.Controller(shunt(), calibration, **QUIET)
    with pytest.raises(aec.AECError, match=words):
        loop.update(name, **values)
    assert steps(loop, 2, [])[-1] == loop.mechanisms[0].parameters["g"] == 2e-8


def test_what_a_ramp_has_yet_to_take_away_counts(calibration):
    large = 0.7 * calibration.max_conductance()
    loop = aec.Controller([shunt(large, "a"), shunt(0.0, "b")], calibration, **QUIET)
    loop.update("a", g=0.0, ramp=10.0)
    with pytest.raises(aec.StabilityError):
        loop.update("b", g=large)
    loop.update("a", g=0.0)
    loop.update("b", g=large)


def test_a_delay_cannot_outgrow_its_line(calibration):
    late = aec.Mechanism("I = 1e-9 * delayed(V, lag)", lag=0.002, name="late")
    loop = aec.Controller(late, calibration, **QUIET)
    loop.update("late", lag=0.001)
    with pytest.raises(aec.InputError, match="to lengthen"):
        loop.update("late", lag=0.003)
