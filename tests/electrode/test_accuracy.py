"""Calibration with default settings, on 5 s of noise, against circuits solved exactly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig
from tests.electrode.circuits import REST, Circuit, coloured, draw, white

# Limits on the error of Re with white and with coloured noise, and on the trace's error.
TARGETS = {
    "sharp": (0.02, 0.03, 0.05),
    "patch": (0.04, 0.04, 0.05),
    "slow": (0.05, 0.05, 0.10),
    "distributed": (0.05, 0.05, 0.10),
}


def warnings_of(cal):
    return [finding.code for finding in cal.findings if finding.severity != "info"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("is_white", [True, False], ids=["white", "coloured"])
@pytest.mark.parametrize("kind", TARGETS)
def test_many_circuits(kind, is_white, seed):
    circuit, size = draw(kind, seed), 1e-10 if kind == "patch" else 5e-10
    current = white(amplitude=size, seed=seed) if is_white else coloured(sd=size / 3, seed=seed)
    cal = aec.calibrate(circuit.record(current, seed=seed))
    if kind == "distributed" and warnings_of(cal) == ["ambiguous"]:
        # Its far sections can pass for a small soma. The kind of electrode must settle that.
        assert abs(cal.electrode_resistance - circuit.re) < 3 * cal.resistance_uncertainty
        cal = aec.calibrate(cal.recording, electrode="sharp")
    assert cal.electrode_resistance == pytest.approx(circuit.re, rel=TARGETS[kind][not is_white])
    assert circuit.trace_error(cal) < TARGETS[kind][2]
    assert abs(cal.electrode_resistance - circuit.re) < 4 * cal.resistance_uncertainty
    assert cal.electrode_tau == pytest.approx(circuit.tau_e, rel=0.15)
    assert cal.membrane_resistance == pytest.approx(circuit.rm, rel=0.05)
    # Capacitance at the very tip of a distributed pipette cannot be told from the cell's.
    tip = (circuit.tau_e / circuit.re) / (circuit.tau_m / circuit.rm) * (kind == "distributed")
    assert cal.membrane_tau == pytest.approx(circuit.tau_m, rel=0.05 + tip)
    assert warnings_of(cal) == []


@pytest.mark.slow
@pytest.mark.parametrize("rate", [5e3, 20e3, 50e3, 100e3])
def test_rates(rate):
    circuit = Circuit()
    cal = aec.calibrate(circuit.record(white(5.0, 1 / rate), 1 / rate))
    assert cal.electrode_resistance == pytest.approx(circuit.re, rel=0.02)
    assert circuit.trace_error(cal) < 0.05
    assert cal.findings == ()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_filter_at_all(seed):
    circuit = Circuit(tau_e=1e-4, cutoff=1e10, order=1, delay=seed % 2 * 1e-4)
    cal = aec.calibrate(circuit.record(white(seed=seed), seed=seed))
    assert cal.electrode_resistance == pytest.approx(circuit.re, rel=0.002)


def test_holding_current_changes_nothing_but_is_taken_out_of_the_resting_potential():
    cal = aec.calibrate(Circuit().record(white() - 3e-10, holding=-3e-10))
    assert cal.electrode_resistance == pytest.approx(70e6, rel=0.002)
    assert cal.resting_potential == pytest.approx(REST, abs=2e-4)
    assert cal.holding == pytest.approx(-3e-10, rel=0.02)
    assert cal.noise == pytest.approx(1e-4, rel=0.05)


@pytest.mark.parametrize("delay", [3e-5, 2e-4, 4.25e-3])
def test_delay(delay):
    circuit = Circuit(delay=delay)
    cal = aec.calibrate(circuit.record(white()))
    assert circuit.trace_error(cal) < 0.01
    # A 4-pole Bessel filter delays by 2.114 / ω.
    assert cal.delay == pytest.approx(delay + 2.114 / (2 * np.pi * 10e3), abs=5e-6)


def test_voltage_ahead_of_a_late_current_channel():
    current = coloured()
    raw, truth = Circuit().respond(current, 1e-4)
    rec = aec.Recording(raw[4:], current[:-4], 1e-4)
    cal = aec.calibrate(rec)
    assert cal.lead == 3
    assert [finding.code for finding in cal.findings] == ["channel_delay"]
    assert np.std((cal.compensate(rec).voltage - truth[4:])[50:-3]) < 0.01 * truth.std()


@pytest.mark.parametrize("frequency", [50.0, 59.9])
def test_hum_stays_out_of_the_kernel(frequency):
    circuit = Circuit()
    rec = circuit.record(coloured())
    phase = 2 * np.pi * frequency * rec.times
    cal = aec.calibrate(
        replace(rec, voltage=rec.voltage + 2e-3 * np.sin(phase) + 5e-4 * np.cos(3 * phase))
    )
    assert circuit.trace_error(cal) < 0.005
    (finding,) = cal.findings
    assert (finding.code, finding.severity) == ("mains_hum", "info")
    assert "2.00 mV" in finding.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("re", "cp", "rm", "cm", "current", "holding"),
    [
        (70e6, 3e-12, 50e6, 330e-12, white(), 5e-10),
        (70e6, 3e-12, 50e6, 330e-12, coloured(sd=3e-10), 3e-10),
        (100e6, 10e-12, 80e6, 200e-12, coloured(sd=2e-10), 2e-10),
        (15e6, 4e-12, 400e6, 50e-12, coloured(sd=6e-11), 6e-11),
    ],
)
def test_firing_cell(re, cp, rm, cm, current, holding):
    rig = VirtualRig(
        electrode=Electrode(resistance=re, capacitance=cp),
        cell=Cell(resistance=rm, capacitance=cm, spiking=True),
        amplifier=Amplifier(filter_cutoff=5e3),
        seed=0,
    )
    sweep = rig.simulate(current + holding, 1e-4, holding=holding)
    assert np.sum(np.diff((sweep.membrane > 0).astype(int)) == 1) > 20
    cal = aec.calibrate(sweep.recording)
    assert cal.electrode_resistance == pytest.approx(re, rel=0.04)
    assert "spiking" in [finding.code for finding in cal.findings]
    assert warnings_of(cal) == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["butter", "bessel"])
def test_a_further_digital_filter_that_no_ladder_describes(kind):
    rec = Circuit().record(white())
    sections = signal.iirfilter(2, 1500, btype="low", ftype=kind, fs=1e4, output="sos")
    cal = aec.calibrate(replace(rec, voltage=signal.sosfilt(sections, rec.voltage - REST) + REST))
    assert cal.electrode_resistance == pytest.approx(70e6, rel=0.02)


def test_an_integrate_and_fire_cell_whose_spikes_are_only_resets():
    current = white(amplitude=2e-10) + 7e-11
    re, rm, electrode, membrane = 30e6, 300e6, np.exp(-1.0), np.exp(-0.01)
    drop = signal.lfilter([0, re * (1 - electrode)], [1, -electrode], current)
    voltage = np.zeros(current.size)
    for n in range(1, current.size):
        level = membrane * voltage[n - 1] + (1 - membrane) * rm * drop[n] / re
        voltage[n] = level if level < 0.02 else 0.008
    noise = np.random.default_rng(1).normal(0, 1e-4, current.size)
    cal = aec.calibrate(aec.Recording(REST + voltage + drop + noise, current, 1e-4))
    assert "spiking" in [finding.code for finding in cal.findings]
    # This cell has no pipette capacitance, and the circuit's reading adds up to 2 τe / Cm.
    assert re - 1e6 < cal.electrode_resistance < re + 2 * 1e-4 / (0.01 / rm)


def test_dendrite_is_left_to_the_cell():
    circuit = Circuit(rm=150e6, tau_m=0.015, dendrite=(20e6, 100e6, 150e-12))
    cal = aec.calibrate(circuit.record(white()))
    assert cal.electrode_resistance == pytest.approx(circuit.re, rel=0.01)
    assert cal.membrane_resistance == pytest.approx(1 / (1 / 150e6 + 1 / 120e6), rel=0.02)


def test_a_small_soma_with_large_dendrites_is_not_taken_for_more_pipette():
    circuit = Circuit(80e6, 1e-4, rm=1e9, tau_m=0.02, dendrite=(8e6, 70e6, 250e-12))
    assert aec.calibrate(circuit.record(white())).electrode_resistance == pytest.approx(
        80e6, rel=0.01
    )


@pytest.mark.parametrize("bath", [None, True])
def test_bath(bath):
    cal = aec.calibrate(Circuit(rm=0).record(white()), bath=bath)
    assert (cal.method, cal.membrane_resistance) == ("bath", 0)
    assert cal.electrode_resistance == pytest.approx(70e6, rel=0.005)
    assert cal.electrode_tau == pytest.approx(2e-4, rel=0.05)
    assert warnings_of(cal) == []


@pytest.mark.parametrize("method", ["plain", "tail"])
def test_the_papers_method_is_low_by_the_share_of_the_pipettes_capacitance(method):
    circuit = Circuit(tau_e=5e-4)
    cal = aec.calibrate(circuit.record(white()), method=method)
    share = (circuit.tau_e / circuit.re) / (circuit.tau_m / circuit.rm)
    assert cal.method == method
    assert cal.electrode_resistance == pytest.approx(circuit.re * (1 - share), rel=0.005)


def test_stored_settings_give_the_same_result_again():
    cal = aec.calibrate(Circuit().record(white()), kernel_length=0.012, tail_start=0.003)
    again = aec.calibrate(cal.recording, **cal.settings)
    np.testing.assert_array_equal(again.kernel, cal.kernel)
