"""The probe that chooses an amplitude, and the calibration of a live rig."""

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec._errors import CancelledError
from acq4_aec.electrode._calibration.acquire import calibrate_rig, choose_amplitude
from acq4_aec.rigs import Background, Cell, Electrode, VirtualRig


class Watched(VirtualRig):
    """Keeps the truth of every sweep."""

    def __init__(self, *args, **parts):
        super().__init__(*args, seed=0, **parts)
        self.sweeps = []

    def record(self, current, dt, holding=0.0):
        self.sweeps.append(self.simulate(current, dt, holding))
        return self.sweeps[-1].recording


@pytest.mark.parametrize("dt", [1e-4, 2.5e-5])
@pytest.mark.parametrize(
    ("re", "tau_e", "rm", "tau_m"),
    [
        (70e6, 2e-4, 50e6, 0.016),
        (15e6, 6e-5, 200e6, 0.02),
        (15e6, 5e-5, 1e9, 0.008),
        (20e6, 1e-4, 1e9, 0.04),
        (120e6, 1.6e-3, 100e6, 0.02),
    ],
)
def test_amplitude_is_safe_and_not_timid(re, tau_e, rm, tau_m, dt):
    electrode = Electrode(resistance=re, capacitance=tau_e / re)
    rig = Watched(electrode=electrode, cell=Cell(resistance=rm, capacitance=tau_m / rm))
    amplitude = choose_amplitude(rig, dt, seed=1)
    # White noise of SD s gives an RC circuit an SD of s R √(dt / 2τ).
    tau = tau_m + rm * electrode.capacitance
    for_one_millivolt = 1e-3 * np.sqrt(3) / (rm * np.sqrt(dt / (2 * tau)))
    assert 0.4 * min(for_one_millivolt, 5e-10) < amplitude <= min(for_one_millivolt, 5e-10)
    assert sum(sweep.recording.duration for sweep in rig.sweeps) < 0.7
    assert all(sweep.membrane.std() < 2.5e-3 for sweep in rig.sweeps)


@pytest.mark.parametrize("seed", range(3))
def test_synaptic_noise_is_not_taken_for_a_response(seed):
    rig = VirtualRig(cell=Cell(background=Background()), seed=seed)
    assert choose_amplitude(rig, 1e-4, seed=seed) > 3e-10


@pytest.mark.slow
def test_converters_stay_in_range():
    rig = Watched()
    calibrate_rig(rig, 1e-4, duration=1, voltage_limit=0.085, seed=0)
    assert 0.073 < max(np.abs(sweep.recording.voltage).max() for sweep in rig.sweeps) < 0.085
    assert choose_amplitude(rig, 1e-4, holding=-3e-10, current_limit=4e-10, seed=0) < 1e-10
    with pytest.raises(aec.AECError, match="output gain"):
        choose_amplitude(rig, 1e-4, voltage_limit=0.07)
    with pytest.raises(aec.AECError, match="no room"):
        choose_amplitude(rig, 1e-4, holding=4e-10, current_limit=4e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "tolerance"), [("sharp", 0.02), ("patch", 0.04), ("bath", 0.02)]
)
def test_calibrates_without_being_told_an_amplitude(preset, tolerance):
    rig, stages = VirtualRig(preset, seed=0), []
    calibration = calibrate_rig(
        rig, 1e-4, holding=-5e-11, seed=0, progress=lambda stage, _: stages.append(stage)
    )
    assert calibration.electrode_resistance == pytest.approx(
        rig.electrode_resistance, rel=tolerance
    )
    assert calibration.recording.holding == -5e-11
    assert not [finding for finding in calibration.findings if finding.severity != "info"]
    assert stages == ["probe", "noise", "analysis", "done"]


def test_nothing_more_is_injected_after_a_cancel():
    rig = Watched()
    with pytest.raises(CancelledError):
        calibrate_rig(rig, 1e-4, cancelled=lambda: bool(rig.sweeps))
    assert len(rig.sweeps) == 1


def test_mistakes_are_refused_before_injecting():
    rig = Watched()
    with pytest.raises(aec.AECError, match="amperes"):
        calibrate_rig(rig, 1e-4, amplitude=0.5)
    with pytest.raises(aec.AECError, match="durration"):
        calibrate_rig(rig, 1e-4, durration=1)
    assert not rig.sweeps
