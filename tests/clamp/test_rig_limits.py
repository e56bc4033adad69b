"""A controller under a rig's limits is checked as any other, and keeps within them."""

import pytest

import acq4_aec as aec
from acq4_aec.clamp._rig_limits import RigLimits
from tests.clamp.bench import calibration

SHUNT = aec.Conductance(1e-8, -0.07)


def test_the_tighter_of_protocol_and_rig_holds():
    limits = RigLimits(voltage=[0.5, 0.5], current=[1e-9, 5e-9], holding=[1e-10, 0], latency=0)
    asked = {"max_current": 3e-9, "input_range": [0.2, 0.9]}
    settings = limits.build([SHUNT], [calibration()] * 2, asked).settings
    assert settings["max_current"] == [1e-9, 3e-9]
    assert settings["input_range"] == [0.2, 0.5]
    assert (settings["holding"], settings["latency"]) == ([1e-10, 0], 0)


def test_equations_that_the_constructor_refuses_are_refused():
    endless = aec.Mechanism("dx/dt = (1 - x) / tau\nI = x * g * (0*mV - V)", tau=0.0, g=1e-9)
    with pytest.raises(aec.EquationError, match="tau = 0"):
        aec.Controller(endless, calibration())
    with pytest.raises(aec.EquationError, match="tau = 0"):
        RigLimits().build([endless], [calibration()], {})
