import json

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.cli import main
from acq4_aec.rigs import closed_loop
from tests.analysis.conductance_chain import quiet_rig
from tests.analysis.point_conductance import NAMES, resistance, simulate, state

TRUTH = state()
CELL = ["--capacitance", "0.4nF", "--leak", "13.44", "--rest", "-80"]
GIVEN = ["--input-resistance", f"{resistance(TRUTH) / 1e6}"]


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = simulate(TRUTH, 2, noise=1e-4, substeps=1, current=-1e-10)
    np.savez("sweep.npz", voltage=made.voltage, current=made.current, dt=made.dt)
    return made


def assert_close(printed):
    error = np.array([printed[name] for name in NAMES]) / TRUTH - 1
    assert (np.abs(error) < [0.08, 0.05, 0.08, 0.25]).all(), error


def test_json_is_the_stored_form_and_nothing_is_written(sweep, tmp_path, capsys):
    assert main(["conductances", "sweep.npz", *CELL, *GIVEN, "--tau-i", "10.5", "--json"]) == 0
    assert_close(printed := json.loads(capsys.readouterr().out))
    assert aec.ConductanceEstimate.from_dict(printed, sweep).settings["tau_i"] == 0.0105
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.npz"]


@pytest.mark.slow
def test_the_report_the_file_and_the_figure(sweep, tmp_path, capsys):
    command = ["conductances", "sweep.npz", *CELL, *GIVEN, "--out", "g.json", "--plot"]
    assert main(command) == 0
    saved = aec.ConductanceEstimate.load("g.json", sweep)
    assert f"{saved.sigma_i * 1e9:.1f} nS" in capsys.readouterr().out
    assert (tmp_path / "g.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 1
    assert "already exists" in capsys.readouterr().err


def test_a_calibration_gives_the_cell_and_compensates(sweep, capsys):
    noise = stimuli.white_noise(3, sweep.dt, 5e-10, seed=0)
    aec.calibrate(quiet_rig(0).record(noise, sweep.dt)).save("cal.ma")
    raw = sweep.voltage + 70e6 * sweep.current
    np.savez("raw.npz", voltage=raw, current=sweep.current, dt=sweep.dt)
    assert main(["conductances", "raw.npz", "-c", "cal.ma", *GIVEN, "--json"]) == 0
    assert_close(json.loads(capsys.readouterr().out))


def test_the_recorded_current_can_be_replaced(sweep, capsys):
    np.savez("other.npz", voltage=sweep.voltage, current=sweep.current + 1e-9, dt=sweep.dt)
    assert main(["conductances", "other.npz", *CELL, *GIVEN, "--injected", "-100", "--json"]) == 0
    assert_close(json.loads(capsys.readouterr().out))


@pytest.mark.parametrize("name", ["v.npy", "v.npz", "v.txt"])
def test_a_file_with_only_the_voltage_needs_the_constant_current(sweep, capsys, name):
    {"v.npy": np.save, "v.npz": np.savez, "v.txt": np.savetxt}[name](name, sweep.voltage)
    command = ["conductances", name, "--dt", str(sweep.dt), *CELL, *GIVEN]
    assert main(command) == 1
    assert "--injected 0" in capsys.readouterr().err
    assert main([*command, "--injected", "-100", "--json"]) == 0
    assert_close(json.loads(capsys.readouterr().out))


def test_negative_values_may_have_units_and_exponents(sweep, capsys):
    flags = [*CELL[:4], "--rest", "-80mV", "--injected", "-.1nA", "--reversal-i", "-7.5e1"]
    assert main(["conductances", "sweep.npz", *flags, *GIVEN, "--json"]) == 0
    assert_close(printed := json.loads(capsys.readouterr().out))
    assert printed["cell"]["rest"] == pytest.approx(-0.08)


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (CELL[:4], 1, "Give --rest"),
        ([*CELL, "--stop", "0.05"], 1, "too short"),
        ([*CELL, "--input-resistance", "0.2GOhm"], 1, "at odds"),
        ([*CELL, "--out", "g.ma"], 1, ".json"),
        ([*CELL, "--input-resistance", "10e6"], 2, "bare number is in"),
        ([*CELL[:4], "--rest", "-0.08"], 2, "bare number is in mV"),
        ([*CELL, "--leak", "3mV"], 2, "not a number of nS"),
    ],
)
def test_mistakes_get_one_message(sweep, capsys, flags, status, words):
    assert main(["conductances", "sweep.npz", *flags]) == status
    said = capsys.readouterr()
    assert words in said.err and len(said.err.splitlines()) == 1 and not said.out


@pytest.mark.slow
def test_a_stored_dynamic_clamp_sweep_gives_back_what_was_injected(tmp_path, capsys):
    rig = quiet_rig(0)
    cal = aec.calibrate(rig.record(stimuli.white_noise(3, 1e-4, 5e-10, seed=0), 1e-4))
    noise = aec.ConductanceNoise(*TRUTH, seed=3, name="noise")
    loop = aec.Controller(noise, cal, holding=-1e-10, junction_potential=0.012, max_current=5e-9)
    run = closed_loop(loop, rig, 3)
    path = aec.save_run(run, tmp_path / "run.ma")
    with pytest.warns(aec.AECWarning, match="already compensated"):
        stored = aec.read(path)
    assert stored.provenance["dynamic_clamp"] == run.recording.provenance["dynamic_clamp"]

    ge, gi = (run.variables[f"noise.{name}"] for name in ("ge", "gi"))
    total = 1 / rig.cell.resistance + ge.mean() + gi.mean()
    copies = [aec.write(tmp_path / name, stored, calibration=cal) for name in ("a.npz", "a.csv")]
    for name in (path, *copies):
        flags = ["--input-resistance", f"{1 / total}Ohm", "--json"]
        assert main(["conductances", str(name), *flags]) == 0
        found = json.loads(capsys.readouterr().out)
        assert "dynamic_clamp" in [finding["code"] for finding in found["findings"]]
        assert found["cell"]["rest"] == pytest.approx(rig.cell.rest - 0.012, abs=5e-4)
        assert [found["ge0"], found["gi0"]] == pytest.approx([ge.mean(), gi.mean()], rel=0.03)
        assert found["sigma_e"] == pytest.approx(ge.std(), rel=0.15)
