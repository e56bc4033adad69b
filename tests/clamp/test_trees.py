"""A dynamic clamp through a patch pipette on a neuron with dendrites."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Electrode, VirtualRig, closed_loop
from acq4_aec.stimuli import white_noise

pytestmark = pytest.mark.slow
DT = 5e-5
AMPLIFIERS = {None: Amplifier(), "multiclamp": Amplifier.multiclamp(neutralisation=4e-12)}


def rig(make=None, resistance=15e6):
    pipette = Electrode(resistance=resistance)
    return VirtualRig("pyramidal", electrode=pipette, amplifier=AMPLIFIERS[make], seed=1)


@cache
def calibration(make=None):
    return aec.calibrate(rig(make).record(white_noise(5, DT, 3e-10, seed=1), DT), amplifier=make)


@pytest.mark.parametrize("make", AMPLIFIERS)
def test_conductance_noise_is_within_5_percent_of_a_second_electrode(make):
    loop = aec.Controller(aec.ConductanceNoise(seed=1), calibration(make), allow_unstable=True)
    ideal, real = (closed_loop(loop, rig(make), 2, ideal=flag).truth for flag in (True, False))
    assert np.sqrt(np.mean((real - ideal) ** 2)) < 0.05 * ideal.std()


def test_the_stated_error_is_what_an_electrode_one_uncertainty_lower_delivers():
    cal, g = replace(calibration(), resistance_uncertainty=1.5e6), 1e-7
    with pytest.warns(aec.AECWarning, match="uncertain by 18%"):
        loop = aec.Controller(aec.Conductance(g, -0.05), cal)
    with pytest.warns(aec.AECWarning, match="the cell got 11.% of the conductance"):
        run = closed_loop(loop, rig(resistance=cal.electrode_resistance - 1.5e6), 0.3)
    delivered = run.current[3000:].mean() / (-0.05 - run.truth[3000:].mean())
    assert loop.margins()[0].error == approx(delivered / g - 1, rel=0.05)


def test_only_an_error_above_10_percent_warns_whatever_its_sign():
    cal = replace(calibration(), resistance_uncertainty=1e7)
    assert aec.Controller(aec.Conductance(9e-9, -0.07), cal).margins()[0].error < 0.1
    with pytest.warns(aec.AECWarning, match="reaches -10 nS.*11%"):
        aec.Controller(aec.Conductance(-1e-8, -0.07), cal)
    assert cal.conductance_error(1e-7) == math.inf
