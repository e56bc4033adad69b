"""Whole protocols: several cells, hybrids, timed changes and the registry."""

import json

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import clamp
from acq4_aec._equations import codegen as _codegen
from acq4_aec.clamp import KINDS, preview
from acq4_aec.rigs import Cell, VirtualRig, closed_loop
from tests.clamp.bench import DT, REST, RM, calibration, through_electrode

MODELS = {name: kind for name, kind in KINDS.items() if name in set(clamp.__all__) - {"Mechanism"}}
TIMES = np.arange(1500) * DT
LIVELY = -0.045 - 0.05 * np.cos(2 * np.pi * 83 * TIMES)


def through_json(loop):
    return aec.Controller.from_dict(json.loads(json.dumps(loop.to_dict())), loop.calibrations)


def one_of_each():
    spikes, made = clamp.SpikeGenerator(150, "poisson", seed=1, name="pre"), []
    for kind in MODELS.values():
        given = {p.name: spikes if p.source else p.default for p in kind.PARAMETERS}
        made.append(kind(**given, seed=2))
    return made


def everything(seen):
    return {**seen.conductances, **seen.variables, "current": seen.current}


@pytest.fixture(scope="module")
def loop():
    return aec.Controller(one_of_each(), calibration(), max_current=1e-7)


@pytest.mark.slow
def test_nothing_carries_from_one_sweep_to_the_next(loop):
    def sweep(controller, voltages):
        controller.reset()
        currents = through_electrode(controller, voltages)
        assert len(set(currents)) == len(voltages)  # so no limit hides a difference
        return currents, controller._engine.row.tolist()

    gentle = [m.replace(gain=1e-9) if m.GROUP == "Clamp" else m for m in loop.mechanisms]
    quiet = aec.Controller(gentle, calibration(), max_current=1e-7)
    first = sweep(quiet, LIVELY)
    sweep(quiet, LIVELY[::-1])
    assert quiet.tripped is None
    assert sweep(quiet, LIVELY) == first == sweep(through_json(quiet), LIVELY)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name != "VoltageClamp"])
def test_any_number_can_change_on_time_without_compiling(loop, name):
    """Each change leaves the past alone, and a schedule that keeps a value equals that value."""
    compiled, others = len(_codegen._compiled), [m for m in loop.mechanisms if m.GROUP != "Clamp"]
    place = [m.kind for m in others].index(name)
    hold = aec.VoltageClamp(REST, 1e-9, 1.0, 1e-10, 0.0, seed=2)

    def run(**changes):
        mechanisms = [*others[:place], others[place].replace(**changes), *others[place + 1 :]]
        mechanisms.insert([m.kind for m in loop.mechanisms].index("VoltageClamp"), hold)
        return np.array(list(everything(preview(mechanisms, voltage=LIVELY)).values()))

    numbers = {k: v for k, v in others[place].parameters.items() if isinstance(v, float)}
    ranges = {p.name: p for p in MODELS[name].PARAMETERS}
    moved = {k: min(v * 1.1 or 1e-9, ranges[k].high) for k, v in numbers.items()}
    before = run()
    after = run(**{k: aec.Schedule({0: v, 0.05: moved[k]}) for k, v in numbers.items()})
    np.testing.assert_array_equal(after[:, :500], before[:, :500])
    assert not np.array_equal(after[:, 500:], before[:, 500:])
    kept = run(**{k: aec.Schedule({0: v}) for k, v in moved.items()})
    np.testing.assert_array_equal(kept, run(**moved))
    assert len(_codegen._compiled) == compiled


@pytest.mark.slow
def test_six_electrodes_from_a_protocol_with_timed_changes():
    chain = [
        {
            "kind": "GapJunction",
            "g": 2e-8,
            "cell": k,
            "partner": {"kind": "CellPotential", "cell": 0},
        }
        for k in range(1, 5)
    ]
    amplitude = {"kind": "Schedule", "points": [[0, 0], [0.02, 3e-10]]}
    protocol = {
        "mechanisms": [*chain, {"kind": "Current", "amplitude": amplitude}],
        "settings": {"max_current": [2e-9, 2e-9, 2e-9, 2e-9, 1e-11, 2e-9], "max_saturation": 1},
    }
    cals = [calibration()] * 3 + [calibration("patch"), calibration(), None]
    loop = through_json(aec.Controller.from_dict(protocol, cals))
    rigs = [VirtualRig("patch" if k == 3 else "sharp", seed=k) for k in range(5)]
    run = closed_loop(loop, [*rigs, rigs[0]], 0.3)
    # Kirchhoff's law (nS, pA), with the last cell's current at its limit of 10 pA.
    network = [[100, -20, -20, -20, -20], [-20, 40, 0, 0, 0], [-20, 0, 40, 0, 0]]
    network += [[-20, 0, 0, 25, 0], [0, 0, 0, 0, 20]]
    settled = np.linalg.solve(network, [300, 0, 0, 0, 10]) * 1e-3
    assert run.tripped is None and abs(run.truths[:, :200] - REST).max() < 1e-4
    np.testing.assert_allclose(run.truths[:5, -500:].mean(1) - REST, settled, atol=1e-4)
    assert not run.currents[5].any()
    assert abs(run.voltages[5] - run.voltages[0])[1000:].mean() < 2e-4

    loop.reset()
    assert abs(loop.step([-0.06, *[REST] * 5])[:5]).min() > 0
    assert not loop.step([-0.06, *[REST] * 4, np.nan]).any() and "cell 5" in loop.tripped


@pytest.mark.slow
def test_a_real_cell_and_a_model_drive_each_other():
    onto_model = clamp.AMPA(6e-8, aec.CellPotential(0), name="onto_model")
    model = clamp.ModelNeuron(0, g_input=onto_model)
    back = clamp.GABAA(2e-8, model, delay=0.002)
    loop = aec.Controller([aec.Current(7e-10, start=0.02), back], calibration())
    run = closed_loop(through_json(loop), VirtualRig(cell=Cell(spiking=True), seed=1), 0.15)
    real, answer = (np.argmax(v > -0.02) for v in (run.truth, run.variables["ModelNeuron.out"]))
    assert run.tripped is None and 200 < real < answer < real + 50
    assert np.flatnonzero(run.conductances["GABAA"])[0] - answer == pytest.approx(20, abs=1)


def test_a_waveform_from_a_file_drives_a_synapse(tmp_path):
    np.savetxt(tmp_path / "pre.txt", np.c_[TIMES, LIVELY * 1e3])
    pre = {"kind": "Waveform", "file": "pre.txt", "scale": 1e-3}
    protocol = {"mechanisms": [{"kind": "GapJunction", "g": 1e-8, "partner": pre}]}
    loop = aec.Controller.from_dict(protocol, calibration(), folder=tmp_path)
    seen = loop.preview(0.15, voltage=REST)
    np.testing.assert_allclose(seen.current, 1e-8 * (LIVELY - REST), atol=1e-16)


@pytest.mark.slow
def test_peaks_that_only_activity_brings_are_refused():
    cal = calibration()
    limit = cal.max_conductance()
    steady = [preview(clamp.TransientNa(10 * limit), DT, voltage=v) for v in np.r_[-0.1:0.04:0.005]]
    assert max(seen.conductances["TransientNa"][0] for seen in steady) < limit
    for mechanism in (
        clamp.TransientNa(10 * limit),
        clamp.TransientNa(10 * limit, start=2),
        clamp.DoubleExponential(1.2 * limit, aec.CellPotential(0)),
        clamp.STDP(1e-9, aec.CellPotential(0), g_max=1.2 * limit),
    ):
        with pytest.raises(aec.StabilityError, match="reaches"):
            aec.Controller(mechanism, cal)
    assert aec.Controller(clamp.TransientNa(limit), cal).margins()[0].stable


def test_a_negative_total_is_judged_against_the_cell():
    def built(share, **options):
        return aec.Controller(aec.Conductance(-share / RM, REST + 1e-3, **options), calibration())

    safe = closed_loop(built(0.8), VirtualRig(seed=2), 0.6)
    assert safe.truth[-1] - REST == pytest.approx(-4e-3, abs=2e-4)
    assert closed_loop(built(3, stop=0.005), VirtualRig(seed=2), 0.05).tripped is None
    with pytest.warns(aec.AECWarning, match="run away"):
        risky = built(2)
    assert "runaway possible" in str(risky.margins()[0])
    assert closed_loop(risky, VirtualRig(seed=2), 0.6).tripped
    with pytest.raises(aec.StabilityError, match="would run away"):
        built(10)
    # A regenerative current stops by itself, and raises no warning.
    assert aec.Controller(clamp.PersistentNa(1e-7), calibration()).margins()[0].lowest < -1 / RM


def test_progress_names_a_compilation_only_when_there_is_one():
    def heard(g):
        said = {}
        mechanism = aec.Mechanism("I = g * (-0.0712 - V)", g=g)
        aec.Controller(mechanism, calibration(), progress=said.__setitem__)
        assert list(said.values()) == sorted(said.values()) and said["Ready"] == 1
        return said

    assert "Compiling the equations" in heard(1e-9)
    assert "Compiling the equations" not in heard(2e-9)


def test_the_registry_tells_a_form_about_sources_and_groups():
    assert {n for n, kind in MODELS.items() if kind.SOURCE} == {"SpikeGenerator", "ModelNeuron"}
    for kind in MODELS.values():
        expected = kind.GROUP in ("Synapses", "Plasticity")
        assert sum(p.source for p in kind.PARAMETERS) == expected
        assert all(p.help for p in kind.PARAMETERS)
