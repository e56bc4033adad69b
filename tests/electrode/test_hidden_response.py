"""A cell that plainly answers its current is never said to show no response."""

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from tests.analysis.test_spike_detection import DT, low_pass, noise, train

pytestmark = pytest.mark.slow
STEP = stimuli.step(1.4, DT, 5e-10, start=0.2, stop=1.2)
FIRING = train(np.linspace(0.203, 1.195, 117), 0.08, duration=1.4, width=2e-4)


def refusal(recording):
    with pytest.raises(aec.CalibrationError) as caught:
        aec.calibrate(recording)
    (finding,) = (f for f in caught.value.findings if f.code == "weak_stimulus")
    return finding.message


@pytest.mark.parametrize(("resistance", "sd"), [(3e7, 2e-4), (3e7, 1e-3), (0, 1e-3)])
def test_evoked_spikes_are_a_response(resistance, sd):
    voltage = FIRING + resistance * low_pass(STEP, 3e-3) + noise(STEP.size, sd)
    assert "answers the current with 117 spikes" in refusal(aec.Recording(voltage, STEP, DT))


@pytest.mark.parametrize("current", [STEP, stimuli.white_noise(1.4, DT, 5e-10, seed=1)])
def test_spikes_that_ignore_the_current_are_none(current):
    voltage = train(np.arange(0.013, 1.4, 0.043), duration=1.4) + noise(STEP.size, 1e-3)
    assert "no response" in refusal(aec.Recording(voltage, current, DT))


@pytest.mark.filterwarnings("ignore::acq4_aec.AECWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nwb/99111002.nwb", {"sweep": 15}),
        ("steps/PYR2.abf", {"sweep": 10, "voltage_channel": "Vm"}),
    ],
)
def test_real_cells_that_fire_under_a_step(recordings, name, options):
    assert "answers the current" in refusal(aec.read(recordings / name, **options))
