"""The models' equations, against circuits that were solved another way."""

from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.electrode._circuit import Circuit as Modes
from acq4_aec.electrode._full_kernel import measure
from acq4_aec.electrode._models import network as at
from acq4_aec.electrode._models.likelihood import Likelihood
from acq4_aec.electrode._models.network import Batch, Network, Structure
from acq4_aec.io._stored.circuit_v1 import upgraded
from tests.electrode.circuits import Circuit, white
from tests.electrode.trees import FEEDBACK, LEAD, Shape, TreeCircuit, soma_modes

DT = 5e-5
# A soma of 10 pF, and a branch of 90 pF behind 20 MΩ; one membrane of 20 ms.
SOMA, BRANCH, AXIAL, TAU = 10e-12, 90e-12, 20e6, 0.02


def two_compartments():
    link, caps = 1 / AXIAL, np.array([SOMA, BRANCH])
    matrix = np.diag(caps / TAU) + link * np.array([[1, -1], [-1, 1]])
    rates, vectors = np.linalg.eigh(matrix / np.sqrt(np.outer(caps, caps)))
    return vectors[0] ** 2 / SOMA / rates, 1 / rates


def pair(**parts):
    """An independent circuit, and the network with the same parts."""
    truth = TreeCircuit(two_compartments(), delay=7e-6, **parts)
    amplifier = "multiclamp" if truth.lead else "ideal"
    model = Structure(
        truth.sections, "two_compartments", amplifier, 4, bool(truth.command_tau), bool(truth.h)
    )
    input_resistance = truth.modes[0].sum()
    stored = {
        "model": model._asdict(),
        "resistances": [truth.re / truth.sections] * truth.sections,
        "capacitances": [truth.cp / truth.sections] * truth.sections,
        "branch_capacitances": [BRANCH],
        "charging_times": [BRANCH * AXIAL],
        "soma_capacitance": SOMA,
        "membrane_tau": TAU,
        "h_gain": 1 + truth.h / input_resistance * TAU / (SOMA + BRANCH),
        "h_tau": truth.tau_h,
        "filter_delay": 2.11392 / (2 * np.pi * truth.cutoff),
        "command_tau": truth.command_tau,
        "lead": truth.lead,
        "neutralised": truth.neutralised,
        "feedback_tau": FEEDBACK[0] * FEEDBACK[2],
        "delay": truth.delay,
    }
    return truth, Network.from_dict(stored)


CASES = [
    {},
    {"sections": 3, "re": 8e7, "cp": 6e-12},
    {"h": 0.8, "command_tau": 3e-5},
    {"lead": LEAD, "neutralised": 5e-12, "cp": 1.2e-12},
]


@pytest.mark.parametrize("parts", CASES)
def test_the_modes_give_the_kernels_at_the_amplifier_and_at_the_soma(parts):
    truth, network = pair(**parts)
    circuit = Modes.from_dict(network.circuit.as_dict())
    for modes, kernel in zip((None, circuit.membrane), truth.kernels(DT), strict=True):
        np.testing.assert_allclose(circuit.taps(0, 400, DT, modes), kernel[:400], atol=2e3)
    assert circuit.electrode.sum().real == pytest.approx(truth.re, rel=1e-6)
    assert Network.from_dict(network.as_dict()).sizes == pytest.approx(network.sizes, abs=0)


@pytest.mark.parametrize("parts", CASES)
def test_the_true_values_leave_only_noise_and_the_slopes_are_those_of_the_residuals(parts):
    truth, network = pair(**parts)
    data = Likelihood(measure(truth.record(white(1.0, DT), DT), 400))
    found = data.residuals(Batch([network.model]), network.values[None], slopes=True)[0]
    assert found[0] @ found[0] < found[0].size
    present = np.flatnonzero(network.model.present)
    nudges = 1e-5 * np.eye(at.SIZE)[present]
    batch = Batch([network.model] * present.size)
    up, down = (data.residuals(batch, network.values + sign * nudges)[:, 0] for sign in (1, -1))
    np.testing.assert_allclose(found[1:][present], (up - down) / 2e-5, rtol=1e-4, atol=1e-3)


def test_the_trees_of_the_tests_follow_cable_theory():
    count, length, radius = 400, 500e-6, 1e-6
    stick = Shape(1000.0, np.arange(count) - 1, np.full(count, 500 / count), np.ones(count))
    resistances, taus = soma_modes(stick, tau=TAU, axial=1.5, spines=1.0)
    for s in 2j * np.pi * np.array([0, 100, 3000]):
        membrane, axial = (s + 1 / TAU) * 1e-2, 1.5 / (np.pi * radius**2)
        gamma = np.sqrt(axial * membrane * 2 * np.pi * radius)
        admittance = membrane * 1000e-12 + gamma / axial * np.tanh(gamma * length)
        assert (resistances / (1 + s * taus)).sum() == pytest.approx(1 / admittance, rel=1e-3)


def test_a_version_1_circuit_gets_back_its_share_at_the_soma():
    truth = Circuit(cutoff=5e3, shape=((1, 1), (1, 1)))
    system, _ = truth.equations()
    rates, shapes = np.linalg.eig(-system[:-1, :-1])
    resistances = shapes[0] * np.linalg.solve(shapes, 1e9 * system[:-1, -1]) / rates
    stored = {"resistances": resistances.tolist(), "taus": (1 / rates).tolist()}
    stored |= {"filter_delay": 2.11392 / (2 * np.pi * 5e3), "filter_order": 4, "delay": 0.0}
    circuit = Modes.from_dict(upgraded(stored, truth.rm))
    expected = truth.kernels(DT)[1][:200]
    np.testing.assert_allclose(circuit.taps(0, 200, DT, circuit.membrane), expected, atol=50)


@pytest.mark.slow
def test_a_ringing_calibration_is_stored_whole_and_converts_to_another_rate(tmp_path):
    truth = replace(pair(**CASES[-1])[0], delay=0.0)
    cal = aec.calibrate(truth.record(white(2.0, 2e-5), 2e-5), amplifier="multiclamp")
    loaded = aec.Calibration.load(cal.save(tmp_path / "electrode.ma"))
    again = aec.calibrate(loaded.recording, **loaded.settings)
    np.testing.assert_array_equal(again.kernel, cal.kernel)
    assert truth.trace_error(loaded.resample(5e-5)) < 0.01
