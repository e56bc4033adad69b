"""Integrate-and-fire models that draw no spike, and passive traces that look like them."""

import numpy as np
import pytest

from acq4_aec import stimuli
from tests.analysis.test_spike_detection import DT, detect, low_pass, noise


def integrate_and_fire(current, dt, cut_off, reset, sharpness=0.0, refractory=0.0):
    """A cell of 100 MΩ and 20 ms. Return its potential, and the last sample before each reset."""
    voltage, spikes, v, free = np.empty(current.size), [], -0.07, 0
    for n, i in enumerate(current):
        voltage[n] = v
        upswing = sharpness and sharpness * np.exp((v + 0.05) / sharpness)
        v += (n >= free) * dt * (-0.07 - v + upswing + 1e8 * i) / 0.02
        if v > cut_off:
            v, free = reset, n + refractory / dt
            spikes.append(n)
    return voltage, np.array(spikes) * dt


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "sd"), [(1e-4, 0), (1e-4, 3e-4), (2.5e-5, 2e-4), (5e-4, 0)])
@pytest.mark.parametrize("drive", ["step", "noise"])
@pytest.mark.parametrize(
    ("mean", "model"),
    [
        (5e-10, (-0.03, -0.065)),
        (6e-10, (-0.03, -0.05, 0, 2e-3)),
        (2.5e-10, (-0.05, -0.065)),
        (2.5e-10, (-0.03, -0.06, 2e-3)),
        (2.5e-10, (-0.03, -0.07, 5e-3)),
    ],
)
def test_every_reset_is_a_spike(mean, model, drive, dt, sd):
    if drive == "step":
        current = stimuli.step(0.5, dt, mean, start=0.05, stop=0.45)
    else:
        current = stimuli.ou_noise(0.5, dt, 0.4 * mean, 5e-3, holding=mean, seed=1)
    voltage, times = integrate_and_fire(current, dt, *model)
    assert times.size > 3
    found = detect(voltage + noise(voltage.size, sd), current, dt)
    assert found.times == pytest.approx(times, abs=6e-4)


SAW = np.arange(10_000) % 1000 * 5e-13
PULSES = np.where(np.arange(10_000) % 1000 < 200, 0, 1) * (np.arange(10_000) % 1000 < 400) * 3e-10


@pytest.mark.slow
@pytest.mark.parametrize("tau", [2e-5, 2e-4])
@pytest.mark.parametrize("resistance", [0, 3e7, 1.5e8])
@pytest.mark.parametrize("current", [SAW, SAW[:1200], -SAW, PULSES, -PULSES])
def test_none_where_the_current_falls(current, resistance, tau):
    voltage = -0.06 + low_pass(6e7 * current, 0.015) + low_pass(resistance * current, tau)
    assert len(detect(voltage + noise(voltage.size, 2e-4), current)) == 0


def test_none_in_steps_of_an_unrecorded_current_a_shift_or_inhibition():
    steps = low_pass(6e7 * PULSES, 0.015) + 4e7 * PULSES
    shift = np.repeat([0, -0.02], [3000, 7000])
    inhibition = -0.012 * np.exp(-(np.arange(10_000) % 1500) * DT / 0.01)
    for voltage in (steps, -steps, shift, inhibition):
        assert len(detect(voltage - 0.05 + noise(voltage.size, 2e-4))) == 0
