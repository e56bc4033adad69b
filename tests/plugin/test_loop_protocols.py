"""The shipped dynamic-clamp protocols in ACQ4's Task Runner, against theory, and their files."""

import json
import os

import numpy as np
import pytest
from scipy.linalg import expm

import acq4_aec as aec
from acq4_aec.cli import main
from tests.plugin import loop
from tests.plugin.host import column, entry, rms
from tests.plugin.loop import QUICK, read, shipped, single, sweep
from tests.plugin.task_runner import record

pytestmark = pytest.mark.slow

dynamic, unpaced = loop.dynamic, loop.unpaced
LEAK, CAPACITANCE, REST = 20e-9, 330e-12, -0.07


@pytest.fixture
def runs(manager, host_folder, storage, calibrated, dynamic, unpaced):
    """``runs(name)`` records a shipped protocol, and checks each reading against the truth."""

    def recorded(name):
        runner, _ = shipped(manager, host_folder, name)
        found = [aec.load_run(file.name()) for file in record(runner, storage)]
        for run in found:
            assert (run.tripped, run.timing["missed_ticks"]) == (None, 0)
            assert rms(run.voltages - run.truths) < 4e-4
        return found

    return recorded


def mean(run, values, start, stop):
    return values[..., (run.times >= start) & (run.times < stop)].mean(axis=-1)


def ideal(run, conductances, added=0.0):
    """The cell's potential if an ideal second electrode fed (conductance, reversal) pairs.

    The current still goes through the rig's electrode, and from the tick after its sample.
    """
    access, pipette = 1 / 70e6, 3e-12
    rates = np.array([[-access, access, 1], [access, -access - LEAK, 0], [0, 0, 0]])
    (a, b, c), (d, e, f), _ = expm(rates / [[pipette], [CAPACITANCE], [1]] * run.dt).tolist()
    total = sum(g for g, _ in conductances)
    driven = added + sum(g * (reversal - REST) for g, reversal in conductances)
    tip, soma, current, voltage = 0.0, 0.0, 0.0, []
    for g, inflow in zip(total.tolist(), driven.tolist(), strict=True):
        voltage.append(soma)
        tip, soma, current = (
            a * tip + b * soma + c * current,
            d * tip + e * soma + f * current,
            inflow - g * soma,
        )
    return REST + np.array(voltage)


def test_shunt(runs):
    for run, g in zip(runs("shunt"), (25e-9, 50e-9, 100e-9, 200e-9), strict=True):
        assert mean(run, run.truth, 0.3, 0.4) == pytest.approx(REST + 200e-12 / LEAK, abs=1e-5)
        expected = (LEAK * REST - g * 0.075 + 200e-12) / (LEAK + g)
        assert mean(run, run.truth, 0.6, 0.7) == pytest.approx(expected, abs=1.5e-4)


def test_square_waves(runs):
    for run, frequency in zip(runs("square_waves"), (10, 50, 200), strict=True):
        on, excited = run.times > 0.1 - 1e-9, ((run.times - 0.1 + 1e-9) * frequency) % 1 < 0.5
        parts = [(10e-9 * (on & excited), 0.0), (20e-9 * (on & ~excited), -0.075)]
        assert rms(run.truth - ideal(run, parts)) < 1e-4


def test_noise_is_fresh_or_frozen(runs):
    def synapses(run):
        return [(run.variables["noise.ge"], 0.0), (run.variables["noise.gi"], -0.075)]

    (run,) = runs("conductance_noise")
    assert run.conductances["noise"].mean() == pytest.approx(69e-9, rel=0.05)
    assert rms(run.truth - ideal(run, synapses(run))) < 0.03 * run.truth.std()

    first, *others = runs("frozen_noise")
    assert len(others) == 4
    for run in others:
        np.testing.assert_array_equal(run.conductances["noise"], first.conductances["noise"])

    found = runs("ampa_in_noise")
    assert len({run.seeds["noise"] for run in found}) == 3
    for run, g in zip(found, (5e-9, 10e-9, 15e-9), strict=True):
        assert run.conductances["ampa"].max() == pytest.approx(g, rel=0.01)
        parts = [*synapses(run), (run.conductances["ampa"], 0.0)]
        assert rms(run.truth - ideal(run, parts)) < 0.03 * run.truth.std()


def test_gap_junction(runs):
    (run,) = runs("gap_junction")
    assert run.variables["spikes.spikes"][-1] == 9
    expected = ideal(run, [(np.full(len(run), 10e-9), run.variables["spikes.out"])])
    assert np.ptp(expected) > 2e-3
    assert rms(run.truth - expected) < 1e-4


def test_h_current(runs):
    sags = []
    for run, g in zip(runs("h_current"), (0, 10e-9, 20e-9), strict=True):
        h = aec.clamp.HCurrent(g)
        opened = aec.clamp.preview(h, voltage=run.truth).conductances["HCurrent"]
        step = -400e-12 * ((run.times > 0.2 - 1e-9) & (run.times < 1.2 - 1e-9))
        assert rms(run.truth - ideal(run, [(opened, h.parameters["reversal"])], step)) < 5e-5
        sags.append(mean(run, run.truth, 1.15, 1.2) - run.truth.min())
    assert sags[0] < 1e-5 < 1e-3 < sags[1] < sags[2]


def test_voltage_step(runs):
    for run, level in zip(runs("voltage_step"), (-0.09, -0.08, -0.06), strict=True):
        held = (run.times > 0.11) & (run.times < 0.3)
        assert np.abs(run.truth[held] - level).max() < 5e-4
        assert run.current[held].mean() == pytest.approx(LEAK * (level - REST), rel=0.03)


def test_coupled_cells(runs, dynamic, storage):
    dynamic.calibrate("Partner", **QUICK)
    for run, g in zip(runs("coupled_cells"), (0, 10e-9, 40e-9), strict=True):
        expected = np.linalg.solve([[LEAK + g, -g], [-g, LEAK + g]], [-300e-12, 0])
        assert mean(run, run.truths, 0.6, 0.8) - REST == pytest.approx(expected, abs=1.5e-4)
    file = storage[storage.subDirs()[0]]["002"]["Partner.ma"].name()
    np.testing.assert_array_equal(read(file).voltage, run.voltages[1])
    assert aec.Calibration.load(file).created == run.calibrations[1].created


def test_acq4_finds_an_ordinary_clamp_file(runs, storage, clamp):
    from acq4.analysis.dataModels.PatchEPhys import PatchEPhys as model

    clamp.setHolding("IC", -5e-11)
    run = runs("shunt")[1]
    sequence = storage[storage.subDirs()[0]]
    file = model.getClampFile(sequence["001"])
    assert (file.shortName(), model.getClampMode(file)) == ("Clamp1.ma", "IC")
    assert (model.getClampHoldingLevel(file), model.getSampleRate(file)) == (-5e-11, 1e4)
    assert model.getBridgeBalanceCompensation(file) == 0
    assert model.listSequenceParams(sequence)["DynamicClamp", "shunt.g"][1] == 50e-9
    clamps = model.GetClamps()
    clamps.getClampData(sequence)
    np.testing.assert_array_equal(clamps.traces.asarray()[1], run.voltage)
    np.testing.assert_array_equal(clamps.cmd_wave[1], run.current)
    assert (clamps.tstart, clamps.tend) == pytest.approx((0.1, 0.9))

    assert column(file.read(), "g:shunt").max() == 50e-9
    recording = read(file.name())
    np.testing.assert_array_equal(recording.raw, run.raw)
    assert recording.holding == -5e-11
    assert aec.Calibration.load(file.name()).created == clamp.calibration.created


@pytest.mark.usefixtures("instant")
def test_conversions_are_stated(manager, host_folder, storage, clamp, dynamic, unpaced):
    clamp.calibrate(duration=0.5, amplitude=5e-10, seed=1)
    runner, dock = shipped(manager, host_folder)
    assert "10 kHz (converted)" in loop.settled(dock).status.text()
    sweep = single(runner, storage)["Clamp1.ma"].read()
    messages = " ".join(finding["message"] for finding in entry(sweep)["findings"])
    assert "from 40 to 10 kHz" in messages
    assert "buffered timing and is used with hardware_timed" in messages
    assert rms(column(sweep, "primary") - column(sweep, "truth")) < 3e-4


def test_command_line_runs_the_same_files(host_folder, tmp_path, capsys):
    from acq4_aec._acq4_config.read_protocol import read_protocol
    from acq4_aec.clamp._protocol import protocol_parts

    folder = host_folder / "protocols" / "DynamicClamp"
    protocols = [read_protocol(path) for path in folder.glob("[a-z]*")]
    assert len(protocols) == 11
    assert all(protocol_parts(each)[0] and "rate" not in each for each in protocols)
    out = str(tmp_path / "run.ma")
    arguments = ["clamp", str(folder / "shunt"), "--out", out, "--json"]
    assert main(arguments) == 0
    assert json.loads(capsys.readouterr().out)["duration"] == pytest.approx(1.0)
    assert aec.load_run(out).conductances["shunt"].max() == 50e-9


@pytest.mark.slow
def test_a_long_sweep_goes_to_disk_as_it_runs(
    manager, storage, calibrated, dynamic, unpaced, monkeypatch
):
    monkeypatch.setattr("acq4_aec.rigs._realtime.loop.capacity_for", lambda *_: 1000)
    monkeypatch.setattr("acq4_aec._mapped.LONG_BYTES", 20_000)
    names, folder = (
        {"electrodes": ["Clamp1", "Partner"], "passive": ["Partner"]},
        storage.mkdir("a"),
    )
    seen = []
    dynamic.sigSweepFinished.connect(look := lambda _: seen.extend(os.listdir(folder.name())))
    try:
        (task := sweep(manager, seconds=0.5, store=folder, **names)).execute()
    finally:
        dynamic.sigSweepFinished.disconnect(look)
    assert sum(name.endswith(".aecrun") for name in seen) == 1
    assert sorted(folder.ls()) == ["Clamp1.ma", "Partner.ma"]
    run, result = dynamic.lastRun, task.getResult()["DynamicClamp"]
    assert (len(run), folder["Clamp1.ma"].info()["tripped"]) == (5000, "")
    for data in (result, folder["Clamp1.ma"].read(readAllData=True)):
        assert np.array_equal(data["Channel":"primary"].asarray(), run.voltage)
        assert data.infoCopy()[-1]["ClampState"]["mode"] == "IC"
    partner = folder["Partner.ma"].read()["Channel":"primary", "Time":0.2:0.3].asarray()
    assert partner == pytest.approx(run.voltages[1, 2000 : 2000 + partner.size])
    assert np.array_equal(aec.load_run(folder["Clamp1.ma"].name(), 0.4).raws, run.raws[:, 4000:])

    (task := sweep(manager, seconds=0.5)).execute()  # One that is not stored has its result too.
    assert task.getResult()["DynamicClamp"].shape[1] == 5000
