"""Each fault, made on the virtual rig, gets its finding from the signals alone."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig
from tests.electrode.circuits import Circuit, coloured, white


def record(current=None, **parts):
    rec = VirtualRig(seed=0, **parts).record(white() if current is None else current, 1e-4)
    return aec.Recording(rec.voltage, rec.current, rec.dt)


def problems(rec, **settings):
    try:
        findings = aec.calibrate(rec, **settings).findings
    except aec.CalibrationError as error:
        findings = error.findings
        assert any(finding.severity == "error" for finding in findings)
    else:
        assert all(finding.severity != "error" for finding in findings)
    return {finding.code: finding.severity for finding in findings if finding.severity != "info"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (Amplifier(bridge=70e6), {"bridge_on": "error"}),
        (Amplifier(bridge=100e6), {"bridge_on": "error"}),
        (Amplifier(bridge=30e6), {"bridge_on": "warning"}),
        (Amplifier(input_range=0.08), {"clipped": "error"}),
        (Amplifier(input_range=0.092), {"clipped": "warning"}),
        (Amplifier(output_range=3.5e-10), {"nonlinear": "warning"}),
        (Amplifier(neutralisation=2.8e-12), {"ringing": "warning"}),
        (Amplifier(inverted=True), {"inverted": "error"}),
        (Amplifier(soft_limit=0.15), {"nonlinear": "warning"}),
        (Amplifier(slew_rate=1e-5), {"nonlinear": "warning"}),
        (Amplifier(neutralisation=1.5e-12, input_bits=16, output_bits=16, noise=0), {}),
        (Electrode(capacitance=35e-12), {"slow_electrode": "warning"}),
        (Electrode(drift=2e6), {"electrode_changed": "warning"}),
        (Electrode(nonlinearity=15e15, nonlinearity_tau=1e-5), {"nonlinear": "warning"}),
    ],
)
def test_fault_of_the_rig(part, expected):
    assert problems(record(**{type(part).__name__.lower(): part})) == expected


@pytest.mark.slow
def test_a_bridge_too_small_to_show_is_taken_from_the_amplifiers_settings():
    rec = VirtualRig(amplifier=Amplifier(bridge=5e6), seed=0).record(white(), 1e-4)
    assert problems(rec) == {"bridge_on": "warning"}


@pytest.mark.slow
def test_a_trace_without_an_electrode_in_it():
    current = white()
    rec = aec.Recording(Circuit().respond(current, 1e-4)[1], current, 1e-4)
    noise = np.random.default_rng(3).normal(0, 1e-4, current.size)
    assert problems(replace(rec, voltage=rec.voltage + noise)) == {"bridge_on": "error"}


def test_neutralisation_changed_halfway():
    first, second = Circuit().record(white()), Circuit(tau_e=1e-4).record(white())
    voltage = np.concatenate([first.voltage[:25_000], second.voltage[25_000:]])
    assert problems(replace(first, voltage=voltage)) == {"electrode_changed": "warning"}


@pytest.mark.slow
def test_mistimed_samples():
    rec = record()
    late = np.random.default_rng(1).random(len(rec)) < 0.1
    voltage = np.where(late, np.roll(rec.voltage, 1), rec.voltage)
    assert "poor_fit" in problems(replace(rec, voltage=voltage))


@pytest.mark.slow
def test_clipped_current_channel():
    rec = record()
    assert problems(replace(rec, current=rec.current.clip(-3e-10, 3e-10))) == {"clipped": "warning"}


def test_weak_stimulus():
    assert problems(record(white(amplitude=2e-12))) == {"weak_stimulus": "warning"}


@pytest.mark.slow
def test_cell_that_never_stops_firing():
    assert problems(record(white() + 2e-9, cell=Cell(spiking=True)))["spiking"] == "error"


@pytest.mark.slow
def test_bath_and_cell_are_not_mistaken_for_each_other():
    assert problems(Circuit(rm=0).record(white()), bath=False) == {"no_cell": "error"}
    assert "slow_electrode" in problems(record(), bath=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "code"),
    [
        ({"tail_start": 3e-4}, "truncated_kernel"),
        ({"tail_start": 3e-4, "method": "plain"}, "truncated_kernel"),
        ({"kernel_length": 1e-3}, "truncated_kernel"),
        ({"kernel_length": 0.015, "tail_start": 0.0145, "method": "plain"}, "short_tail"),
    ],
)
def test_unsuitable_lengths(settings, code):
    assert code in problems(record(), **settings)


def test_the_plain_method_is_not_trusted_in_silence_on_a_patch_pipette():
    rec = Circuit(15e6, 1.5e-4, 500e6, 0.015).record(white(amplitude=1e-10))
    assert "settings_disagree" in problems(rec, method="plain")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r: replace(r, current=r.current * 0), "no stimulus"),
        (lambda r: replace(r, voltage=r.voltage * 0), "constant"),
        (lambda r: replace(r, current=white(seed=9)), "no response"),
        (lambda r: aec.Recording(r.voltage[:300], r.current[:300], r.dt), "too short"),
        (lambda r: record(signal.lfilter(*signal.butter(4, 0.2), r.current)), "too smooth"),
    ],
)
def test_no_kernel_can_be_had(change, cause):
    with pytest.raises(aec.CalibrationError, match=cause) as caught:
        aec.calibrate(change(record()))
    assert pickle.loads(pickle.dumps(caught.value)).findings == caught.value.findings


def test_a_rejected_calibration_can_be_looked_at_but_not_used():
    rec = record(amplifier=Amplifier(bridge=70e6))
    with pytest.raises(aec.CalibrationError) as caught:
        aec.calibrate(rec)
    assert caught.value.rejected.full_kernel.min() < -10e6
    with pytest.raises(aec.CalibrationError, match="bridge"):
        caught.value.rejected.compensate(rec)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "best"}, "Unknown method"),
        ({"kernel_length": 20}, "in seconds"),
        ({"kernel_length": -1}, "above zero"),
        ({"kernel_length": 0.01, "tail_start": 0.02}, "outside the kernel"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(aec.AECError, match=cause):
        aec.calibrate(record(), **settings)


STEPS = np.repeat([0, -2e-10, 0, 2e-10, 0], 1000)


@pytest.mark.parametrize(
    "current", [STEPS, coloured(1.0), white(1.0)], ids=["steps", "ou", "white"]
)
class TestOrdinarySweeps:
    cal = aec.calibrate(Circuit().record(white()))

    def test_a_changed_cell_is_not_blamed_on_the_electrode(self, current):
        assert self.cal.check(Circuit().record(current)) == ()
        assert self.cal.check(Circuit(rm=25e6, tau_m=0.0165 / 2).record(current)) == ()

    def test_more_resistance_is_seen_and_measured(self, current):
        (finding,) = self.cal.check(Circuit(re=80e6, tau_e=2e-4 * 8 / 7).record(current))
        assert finding.code == "electrode_changed"
        moved = float(finding.message.split("by about ")[1].split()[0])
        assert moved == pytest.approx(10, abs=2)

    def test_changed_neutralisation_is_seen(self, current):
        (finding,) = self.cal.check(Circuit(tau_e=1e-4).record(current))
        assert finding.code == "electrode_changed"

    def test_clipping_is_seen(self, current):
        rec = Circuit().record(current)
        clipped = replace(rec, voltage=rec.voltage.clip(None, np.quantile(rec.voltage, 0.98)))
        assert [finding.code for finding in self.cal.check(clipped)] == ["clipped"]
