"""Recordings of Pozzorini et al. (2015) and Rossant et al. (2012)."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import acq4_aec as aec

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def one_cell(recordings):
    name = str(recordings / "gif" / "Cell3_Ger1{}_ch{}_{}.ibw")
    sweeps = [("Elec", 1007), ("Test", 1009), ("Test", 1013)]
    return [aec.read(name.format(k, 2, n), current=name.format(k, 3, n)) for k, n in sweeps]


def test_quiet_and_firing_sweeps_of_one_cell_agree(one_cell):
    found = [aec.calibrate(rec).electrode_resistance for rec in one_cell]
    assert 3e6 < min(found) <= max(found) < 15e6
    assert np.ptp(found) < 4e6


@pytest.mark.parametrize("tau", [1e-4, 2e-4, 5e-4])
@pytest.mark.parametrize("sweep", range(3))
def test_an_added_electrode_adds_its_resistance(one_cell, sweep, tau):
    rec = one_cell[sweep]
    decay = np.exp(-rec.dt / tau)
    added = 40e6 * lfilter([0, 1 - decay], [1, -decay], rec.current)
    before = aec.calibrate(rec).electrode_resistance
    after = aec.calibrate(replace(rec, voltage=rec.voltage + added)).electrode_resistance
    assert after - before == pytest.approx(40e6, abs=4e6)


def test_brian_recording(recordings):
    folder = recordings / "brian"
    cal = aec.calibrate(aec.read(folder / "trace.npy", current=folder / "current.npy", dt=1e-4))
    assert 20e6 < cal.electrode_resistance < 35e6
    assert [finding.code for finding in cal.findings] == ["spiking"]
