"""Recordings of Pozzorini et al. (2015) and Rossant et al. (2012)."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import bessel, lfilter, sosfilt

import acq4_aec as aec
from acq4_aec._units import quantity

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def one_cell(recordings):
    name = str(recordings / "gif" / "Cell3_Ger1{}_ch{}_{}.ibw")
    sweeps = [("Elec", 1007), ("Test", 1009), ("Test", 1013)]
    return [aec.read(name.format(k, 2, n), current=name.format(k, 3, n)) for k, n in sweeps]


def test_quiet_and_firing_sweeps_of_one_cell_agree(one_cell):
    found = [aec.calibrate(rec) for rec in one_cell]
    assert np.ptp([cal.electrode_resistance for cal in found]) < 4e6
    for cal in found:
        assert cal.resistance_uncertainty < 4e6
        assert ("bridge_on", "warning") in [(f.code, f.severity) for f in cal.findings]


def test_turning_the_bridge_up_takes_that_much_off_the_resistance(one_cell):
    rec = one_cell[0]
    more = replace(rec, voltage=rec.voltage - 3e6 * lfilter([0, 1], [1], rec.current))
    before, after = (aec.calibrate(each).electrode_resistance for each in (rec, more))
    assert before - after == pytest.approx(3e6, abs=1.5e6)


def test_brian_recording(recordings):
    folder = recordings / "brian"
    cal = aec.calibrate(aec.read(folder / "trace.npy", current=folder / "current.npy", dt=1e-4))
    assert 20e6 < cal.electrode_resistance < 35e6
    # One second of coloured noise at 10 kHz does not show where a patch pipette ends.
    assert [finding.code for finding in cal.findings] == ["ambiguous", "spiking"]


@pytest.mark.parametrize("name", ["neutralised", "no-neutralisation"])
def test_a_real_multiclamp_on_a_model_cell(recordings, name):
    """Oláh, Tarcsay and Brunner (2021): 10 MΩ, then 500 MΩ and 32.8 pF, on a MultiClamp 700B."""
    voltage = np.loadtxt(recordings / "model-cell" / f"{name}.dat") * 1e-3
    times = np.arange(voltage.size) * 4e-6
    current = np.where((times >= 9.167e-3) & (times < 12.167e-3), -2e-10, 0)
    # As a rig would have it: behind a 10 kHz filter, and sampled at 25 kHz from the pulse's edge.
    voltage = sosfilt(bessel(4, 1e4, norm="mag", fs=25e4, output="sos"), voltage)
    cal = aec.calibrate(aec.Recording(voltage[2::10], current[2::10], 4e-5))
    assert cal.electrode_resistance == pytest.approx(10e6, rel=0.08)
    assert abs(cal.electrode_resistance - 10e6) < 3 * cal.resistance_uncertainty
    assert cal.membrane_resistance == pytest.approx(500e6, rel=0.02)
    assert cal.membrane_tau == pytest.approx(500e6 * 32.8e-12, rel=0.05)
    assert cal.findings == ()


@pytest.mark.parametrize("sweep", [0, 7, 15])
def test_steps_give_a_resistance_between_the_known_bounds_and_say_how_unsure(recordings, sweep):
    cal = aec.calibrate(aec.read(recordings / "steps" / "17o05028_ic_steps.abf", sweep=sweep))
    assert 10e6 < cal.electrode_resistance < 50e6
    assert "ambiguous" in [finding.code for finding in cal.findings]


@pytest.mark.filterwarnings("ignore:.*several voltage channels")
@pytest.mark.parametrize("sweep", [0, 5, 9])
def test_weak_steps_behind_a_slow_filter_are_not_trusted(recordings, sweep):
    cal = aec.calibrate(aec.read(recordings / "abf" / "190619B_0003.abf", sweep=sweep))
    (doubt,) = [finding for finding in cal.findings if finding.code == "ambiguous"]
    assert doubt.severity == "warning"
    assert quantity(cal.electrode_resistance, "MΩ", cal.resistance_uncertainty) in doubt.message
