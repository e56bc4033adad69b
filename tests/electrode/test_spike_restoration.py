"""Spikes with the electrode's filtering undone, against what a second electrode would read."""

from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Electrode, VirtualRig
from acq4_aec.stimuli import white_noise

SLOW_PATCH = Electrode(resistance=25e6, capacitance=12e-12)
SLOW_SHARP = Electrode(resistance=75e6, capacitance=4e-12)
# The preset, its electrode (0.3 ms but for the MultiClamp's), amplifier, rate and step (A).
CASES = {
    "compact": ("sharp", SLOW_SHARP, Amplifier(), 20e3, 1e-9),
    "compact at 10 kHz": ("sharp", SLOW_SHARP, Amplifier(filter_cutoff=4e3), 10e3, 1e-9),
    "compact at 50 kHz": ("sharp", SLOW_SHARP, Amplifier(), 50e3, 1e-9),
    "sharp on a tree": ("pyramidal", SLOW_SHARP, Amplifier(), 20e3, 6e-10),
    "patch on a tree": ("pyramidal", SLOW_PATCH, Amplifier(), 20e3, 6e-10),
    "distributed": ("sharp", Electrode(capacitance=7e-12, segments=4), Amplifier(), 20e3, 1e-9),
    "MultiClamp": ("pyramidal", None, Amplifier.multiclamp(), 20e3, 6e-10),
    "neutralised": ("pyramidal", None, Amplifier.multiclamp(neutralisation=4e-12), 20e3, 6e-10),
}


def fire(case):
    preset, electrode, amplifier, rate, step = CASES[case]
    rig, dt = VirtualRig(preset, electrode=electrode, amplifier=amplifier, seed=1), 1 / rate
    cal = aec.calibrate(rig.record(white_noise(2, dt, 3e-10, seed=1), dt))
    rig.cell = replace(rig.cell, spiking=True)
    current = np.repeat([0, step], [round(0.1 * rate), round(0.3 * rate)])
    return cal, rig.simulate(current, dt)


def peak_errors(sweep, voltage):
    truth, width = sweep.filtered_membrane, round(2e-3 / sweep.recording.dt)
    starts = np.flatnonzero(np.diff((truth[:-width] > -0.01).astype(int)) == 1)
    assert starts.size >= 3
    return np.array([voltage[n:][:width].max() - truth[n:][:width].max() for n in starts])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_restored_peaks_are_within_3_mv_and_the_rest_gets_no_noisier(case):
    cal, sweep = fire(case)
    plain, restored = (
        cal.compensate(sweep.recording, restore_spikes=on).voltage for on in (False, True)
    )
    before, after = (np.abs(peak_errors(sweep, v)).max() for v in (plain, restored))
    assert after < min(3e-3, max(before, 1e-3))
    assert before > 10e-3 or CASES[case][1] is None
    rest = slice(round(0.09 / cal.dt))
    assert restored[rest].std() < 1.1 * plain[rest].std()


@pytest.mark.slow
def test_a_calibration_without_fitted_parts_restores_too_and_the_choice_is_stored(tmp_path):
    cal, sweep = fire("compact")
    tail = aec.calibrate(cal.recording, method="tail")
    restored = tail.compensate(sweep.recording, restore_spikes=True)
    assert np.abs(peak_errors(sweep, restored.voltage)).max() < 3e-3
    np.testing.assert_array_equal(restored.raw, sweep.recording.voltage)
    again = tail.compensate(restored, restore_spikes=True)
    np.testing.assert_array_equal(again.voltage, restored.voltage)
    assert restored.provenance["compensation"]["restore_spikes"]
    assert "restore_spikes" not in tail.compensate(restored).provenance["compensation"]
