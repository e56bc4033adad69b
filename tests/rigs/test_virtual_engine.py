"""The hooks through which a compiled closed loop drives virtual rigs."""

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose

from acq4_aec.rigs import Amplifier, Electrode, VirtualRig
from acq4_aec.rigs._simulator.stepping import advance, sample, side_by_side
from tests.rigs.reference import step_response


@njit(nogil=True, _nrt=False)  # without numba's runtime, code that allocates does not compile
def play(circuits, states, current, steps, readings):
    for n in range(steps.size):
        for k in range(circuits.size):
            readings[k, n] = sample(circuits[k], states[k])[0]
            advance(circuits[k], states[k], current[n], steps[n])


@pytest.mark.slow
def test_rigs_side_by_side_are_exact_at_uneven_steps():
    rigs = [
        VirtualRig(amplifier=Amplifier(noise=0, delay=1.7e-4)),
        VirtualRig("patch", electrode=Electrode(segments=3), amplifier=Amplifier(noise=0)),
    ]
    steps = np.random.default_rng(0).uniform(2e-6, 2e-4, 400)
    times = np.r_[0, np.cumsum(steps)]
    current = np.where(np.arange(400) < 390, 1e-10, -3e-10)
    circuits, states = side_by_side([rig._core(0.0) for rig in rigs])
    readings = np.empty((2, 401))
    play(circuits, states, current, steps, readings)
    for k, rig in enumerate(rigs):
        rig._adopt(circuits[k], states[k], current[-1])
        readings[k, -1] = rig.record([0.0], 1e-4, resume=True).voltage[0]
        expected = 1e-10 * step_response(rig, times) - 4e-10 * step_response(
            rig, times - times[390]
        )
        assert_allclose(readings[k], -0.07 + expected, atol=1e-8)
