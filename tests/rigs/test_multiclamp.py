"""The MultiClamp's circuit against a real one (Oláh, Tarcsay and Brunner 2021)."""

import numpy as np
import pytest

from acq4_aec.rigs import Amplifier, Cell, DiscontinuousClamp, Electrode, VirtualRig

ONSET, PULSE, DT = 2292, -2e-10, 4e-6
# The model cell's 2.81 pF, and the authors' values for its socket and its holder.
PIPETTE = Electrode(resistance=10e6, capacitance=(2.81 + 0.66 + 0.89) * 1e-12)
CELL = Cell(resistance=500e6, capacitance=32.8e-12, rest=0.0)


@pytest.mark.parametrize(("name", "dial"), [("no-neutralisation", 0), ("neutralised", 5.778e-12)])
def test_the_circuit_follows_a_real_amplifier_on_a_model_cell(recordings, name, dial):
    real = np.loadtxt(recordings / "model-cell" / f"{name}.dat", max_rows=ONSET + 375) * 1e-3
    real = real[ONSET:] - real[: ONSET - 50].mean()

    def error(make, neutralisation):
        amplifier = make(noise=0, filter_cutoff=100e3, neutralisation=neutralisation)
        rig = VirtualRig(electrode=PIPETTE, cell=CELL, amplifier=amplifier)
        return np.sqrt(np.mean((rig.record(np.full(375, PULSE), DT).voltage - real) ** 2)) / -PULSE

    assert error(Amplifier.multiclamp, dial) < 0.8e6
    assert error(Amplifier, max(dial - 1.615e-12, 0)) > 3 * 0.8e6  # a plain amplifier does not


def test_the_lead_delivers_its_charge_ahead_of_the_command():
    rig = VirtualRig("bath", amplifier=Amplifier(lead=1.5e-4, noise=0))
    charge = rig.simulate(np.full(4000, 1e-10), 1e-6).cell_current.sum() * 1e-6
    assert charge == pytest.approx(1e-10 * (4e-3 + 1.5e-4 - 70e6 * 3e-12), rel=1e-3)


def test_the_discontinuous_mode_holds_its_sample_unchanged():
    amplifier = Amplifier.multiclamp(noise=0, neutralisation=4e-12)
    dcc = DiscontinuousClamp(VirtualRig("interneuron", amplifier=amplifier), frequency=500)
    sweep = dcc.simulate(np.full(400, 3e-11), 1e-4)
    starts = np.arange(0, 380, 20)
    assert np.ptp(sweep.membrane[starts]) > 5e-3
    assert sweep.recording.voltage[starts + 2] == pytest.approx(sweep.membrane[starts], abs=2e-4)
