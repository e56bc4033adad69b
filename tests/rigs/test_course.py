"""Electrodes whose resistance and capacitance follow a course."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Course, DiscontinuousClamp, Electrode, VirtualRig, closed_loop

RAMP = Course(times=[0.01, 0.03], resistance=[1, 1.5])


@pytest.mark.slow
def test_a_wandering_electrode_matches_an_ode_solver():
    random = np.random.default_rng(0)
    times, (r, c) = np.linspace(0, 0.01, 11), random.uniform(0.6, 1.6, (2, 11))
    electrode = Electrode(course=Course(times=times, resistance=r, capacitance=c))
    rig = VirtualRig("bath", electrode=electrode, amplifier=Amplifier(noise=0, filter_cutoff=0))
    sweep = rig.simulate(np.full(120, 1e-9), 1e-4)

    def slope(t, v):
        return (1e-9 - v / (70e6 * np.interp(t, times, r))) / (3e-12 * np.interp(t, times, c))

    ticks = sweep.recording.times
    exact = solve_ivp(slope, (0, 0.012), [0], t_eval=ticks, rtol=1e-8, atol=1e-10).y[0]
    assert_allclose(sweep.recording.voltage, exact, atol=2e-5)
    assert_allclose(sweep.electrode_resistance, 70e6 * np.interp(ticks, times, r))


def test_a_course_starts_when_the_electrode_is_given_and_may_step():
    rig = VirtualRig("pyramidal")
    rig.wait(5)
    course = Course(times=[1, 1, 3], resistance=[1, 0.5, 1.5])
    rig.electrode = moving = replace(rig.electrode, course=course)
    seen = []
    for duration in (0.99, 0.01, 1, 10):
        rig.wait(duration + 1e-9)
        rig.amplifier = Amplifier(bridge=duration)  # other parts leave it running
        seen.append(pickle.loads(pickle.dumps(rig)).electrode_resistance)
    assert seen == pytest.approx([12e6, 6e6, 12e6, 18e6])
    rig.electrode = moving
    assert rig.electrode_resistance == 12e6
    rig.wait(10)
    rig.electrode = replace(moving, course=None)
    assert rig.electrode_resistance == 12e6


def test_the_discontinuous_mode_follows_it_from_the_first_sample():
    rig = VirtualRig(electrode=Electrode(course=RAMP))
    sweep = DiscontinuousClamp(rig, frequency=500).simulate(np.zeros(400), 1e-4)
    expected = np.interp(sweep.recording.times, [0.01, 0.03], [70e6, 105e6])
    assert_allclose(sweep.electrode_resistance, expected)


@pytest.mark.slow
def test_the_loop_sees_the_change_on_a_tree():
    pipette, quiet = Electrode(resistance=12e6), Amplifier(noise=0)
    compact = VirtualRig("patch", electrode=pipette, seed=0)
    cal = aec.calibrate(compact.record(aec.stimuli.white_noise(1, 1e-4, 2e-10, seed=0), 1e-4))
    rig = VirtualRig("pyramidal", electrode=replace(pipette, course=RAMP), amplifier=quiet)
    run = closed_loop(aec.Controller(aec.Current(1e-10), cal), rig, 0.05, jitter=0.3, seed=1)
    expected = np.interp(run.times, [0.01, 0.03], [12e6, 18e6])
    assert_allclose((run.raw - run.truth)[50:] / 1e-10, expected[50:], rtol=0.02)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"times": [1, 0]}, "backwards"),
        ({"times": []}, "1 to 1024"),
        ({"times": np.arange(2000)}, "1 to 1024"),
        ({"times": [0, 1], "resistance": [70e6, 80e6]}, "factors"),
        ({"times": [0, 1], "capacitance": [1, 2, 3]}, "each of the 2 times"),
        ({"times": [0, 1], "resistance": [1, np.nan]}, "NaN"),
    ],
)
def test_a_bad_course_is_refused(fields, message):
    with pytest.raises(aec.AECError, match=message):
        Course(**fields)
