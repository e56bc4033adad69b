"""A tree behind a MultiClamp, with a moving electrode, in the loop's process."""

from dataclasses import replace

import numpy as np
import pytest

from acq4_aec.rigs import Amplifier, Course, SomaticH, VirtualBoard, VirtualRig


@pytest.mark.slow
def test_the_board_runs_the_same_circuit_as_the_rig(loop):
    def make():
        rig = VirtualRig("pyramidal", amplifier=Amplifier.multiclamp(noise=0, neutralisation=4e-12))
        rig.cell = replace(rig.cell, h_current=SomaticH())
        course = Course(times=[0.05, 0.1], resistance=[1, 1.5], capacitance=[1, 1.2])
        rig.electrode = replace(rig.electrode, course=course)
        return rig

    lent, current = make(), np.repeat([0, -2e-10], [100, 1900])
    recording = loop.rig(VirtualBoard(lent, real_time=False)).record(current, 1e-4)
    expected = make().record(recording.current, 1e-4).voltage
    np.testing.assert_allclose(recording.voltage[200:], expected[200:], atol=1e-4)
    assert lent.electrode_resistance == pytest.approx(18e6)
