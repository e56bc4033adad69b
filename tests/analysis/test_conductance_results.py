"""What VmT refuses, what it warns of, and what it stores; and the cell that it is given."""

import json
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.electrode import bench
from acq4_aec.rigs import VirtualRig
from tests.analysis.conductance_chain import quiet_rig
from tests.analysis.point_conductance import CELL, resistance, simulate, state, values

TRUTH = state()
SWEEP = simulate(TRUTH, 0, noise=1e-4, substeps=1)
V, T = SWEEP.voltage, SWEEP.times
HISS = -0.06 + 1e-4 * np.random.default_rng(0).standard_normal(V.size)
SPIKES = 0.08 * np.resize(np.pad(np.bartlett(30), (0, 270)), V.size)
STEP = np.repeat([0, 2e-10, 0, -2e-10], V.size // 4)


def estimate(voltage=V, *, cell=CELL, injected=0.0, dt=5e-5, path=None, **keywords):
    recording = aec.Recording(voltage, injected + 0 * voltage, dt, signal_path=path)
    keywords.setdefault("input_resistance", resistance(TRUTH))
    return aec.estimate_conductances(recording, cell, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "how"),
    [
        ("too_short", {"voltage": V[:1000]}),
        ("too_short", {"voltage": V[:1]}),
        ("too_short", {"start": 2.4}),
        ("flat", {"voltage": 0 * V - 0.06}),
        ("mostly_spikes", {"voltage": V + SPIKES}),
        ("clipped", {"voltage": np.minimum(V, -0.057)}),
        ("inconsistent", {"input_resistance": 100e6}),
        ("inconsistent", {"input_resistance": 2e6}),
        ("inconsistent", {"voltage": V - 0.03}),
        ("inconsistent", {"voltage": V + 0.07, "input_resistance": None}),
        ("inconsistent", {"cell": replace(CELL, capacitance=4e-9)}),
        ("no_fluctuations", {"voltage": HISS[:10_000], "input_resistance": None}),
        ("uncompensated", {"voltage": V + 10e6 * np.roll(STEP, 1), "injected": STEP}),
        ("low_bandwidth", {"voltage": V[::100], "dt": 5e-3}),
        ("highpass", {"path": aec.SignalPath(highpass=1.0)}),
    ],
)
def test_a_trace_that_cannot_be_used_gets_a_reason(code, how):
    with pytest.raises(aec.AECError) as caught:
        estimate(**how)
    error = pickle.loads(pickle.dumps(caught.value))
    assert [finding.code for finding in error.findings] == [code]
    assert str(error) == error.findings[0].message


@pytest.mark.parametrize(
    ("code", "how"),
    [
        ("collapsed", {"voltage": HISS[:10_000]}),
        ("time_constant_mismatch", {"input_resistance": 6e6}),
        ("poor_fit", {"tau_e": 8e-3}),
        ("hum", {"voltage": V + 1e-3 * np.sin(2 * np.pi * 150 * T)}),
        ("unsteady", {"voltage": np.where(T < 1.25, V, HISS + 0.06 + V[25_000])}),
        ("uncertain_total", {"stop": 0.25, "input_resistance": None}),
    ],
)
def test_warnings(code, how):
    assert (code, "warning") in {(f.code, f.severity) for f in estimate(**how).findings}


def test_weak_inhibition_is_judged_by_the_ratio_of_currents():
    ge0, gi0, *_ = weak = state(8, 12)
    found = aec.estimate_conductances(simulate(weak, 0, noise=1e-4), CELL, resistance(weak))
    mean = (CELL.leak * CELL.rest - 0.075 * gi0) / (CELL.leak + ge0 + gi0)
    ratio = gi0 * (mean + 0.075) / (CELL.leak * (mean - CELL.rest))
    assert found.current_ratio == pytest.approx(ratio, rel=0.1)
    assert "weak_inhibition" in {finding.code for finding in found.findings}


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"input_resistance": 10}, "ohms"),
        ({"input_resistance": float("nan")}, "finite"),
        ({"cell": (4e-10, 1e-8, -0.08)}, "PassiveCell"),
        ({"reversal_i": -75}, "volts"),
        ({"reversal_e": -0.075}, "above inhibition"),
        ({"tau_e": 2.7}, "seconds"),
        ({"method": "best"}, "kalman"),
        ({"smoothing": 3}, "paper"),
        ({"current": 100}, "amperes"),
        ({"current": "none"}, "recorded"),
        ({"filter_cutoff": 3}, "hertz"),
        ({"stop": 3}, "lasts 2.5 s"),
        ({"spike_window": 0.01}, "before and after"),
    ],
)
def test_bad_arguments(how, words):
    with pytest.raises(aec.AECError, match=words):
        estimate(**how)


@pytest.fixture(scope="module")
def result():
    spike = np.where((T > 1) & (T < 1.015), SPIKES, 0)
    return estimate(V + spike, start=0.5, tau_i=0.01, current=1e-11)


def test_a_stored_result_comes_back_and_can_be_computed_again(result, tmp_path):
    stored = result.to_dict()
    assert json.loads(json.dumps(stored, allow_nan=False)) == stored and stored["version"] == 1
    loaded = aec.ConductanceEstimate.load(result.save(tmp_path / "g.json"), result.recording)
    assert loaded.to_dict() == stored and loaded.findings == result.findings
    again = aec.estimate_conductances(result.recording, loaded.cell, **loaded.settings)
    assert values(again) == pytest.approx(values(result), rel=1e-9, abs=0)
    assert result.stretches[0][0] == 0.5 and 1.9 < result.duration < 2
    with pytest.raises(aec.AECError, match="already exists"):
        result.save(tmp_path / "g.json")
    with pytest.raises(FrozenInstanceError):
        result.ge0 = 0


def test_what_cannot_be_loaded(result, tmp_path):
    stored = result.to_dict()
    for change, words in (({"version": 2}, "Upgrade"), ({"ge0": None}, "damaged")):
        with pytest.raises(aec.AECError, match=words):
            aec.ConductanceEstimate.from_dict(stored | change)
    with pytest.raises(aec.AECError, match="another voltage trace"):
        aec.ConductanceEstimate.from_dict(stored, SWEEP)
    (tmp_path / "cut.json").write_text(json.dumps(stored)[:99], encoding="utf-8")
    with pytest.raises(aec.AECError, match="damaged"):
        aec.ConductanceEstimate.load(tmp_path / "cut.json")


@pytest.mark.slow
def test_the_figure_and_the_repr_show_the_estimates(result):
    assert f"ge0 {result.ge0 * 1e9:.1f}" in repr(result) and "spiking" in repr(result)
    for shown in (result, aec.ConductanceEstimate.from_dict(result.to_dict())):
        figure = shown.plot()
        bars = next(axes for axes in figure.axes if axes.containers).containers[-1]
        assert [bar.get_height() for bar in bars] == pytest.approx(values(result) * 1e9)
    assert figure.png(dpi=30).startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_cell_from_a_calibration_and_from_a_membrane_test():
    rig, holding = quiet_rig(0), -1e-10
    noise = stimuli.white_noise(3, 1e-4, 5e-10, holding=holding, seed=0)
    for cell in (
        aec.PassiveCell.from_calibration(aec.calibrate(rig.record(noise, 1e-4, holding))),
        aec.PassiveCell.from_membrane_test(bench.membrane_test(rig, 1e-4, holding=holding, seed=0)),
    ):
        assert cell.capacitance == pytest.approx(CELL.capacitance, rel=0.05, abs=0)
        assert cell.leak == pytest.approx(CELL.leak, rel=0.05)
        assert cell.rest == pytest.approx(CELL.rest, abs=5e-4)


def test_cells_that_cannot_be():
    for arguments in ((400, 1e-8, -0.08), (4e-10, 13, -0.08), (4e-10, 1e-8, -80), (0, 1e-8, 0)):
        with pytest.raises(aec.AECError):
            aec.PassiveCell(*arguments)
    noise = stimuli.white_noise(1, 1e-4, 5e-10, seed=0)
    bath = aec.calibrate(VirtualRig("bath", seed=0).record(noise, 1e-4))
    with pytest.raises(aec.AECError, match="no membrane"):
        aec.PassiveCell.from_calibration(bath)
    with pytest.raises(aec.AECError, match="Expected a membrane test"):
        aec.PassiveCell.from_membrane_test(bath)
