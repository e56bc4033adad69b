import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import acq4_aec as aec
from acq4_aec.cli import _parser, main

RE = 60e6
pytestmark = pytest.mark.filterwarnings("ignore:.*is already compensated")


def circuit(current, re, dt, ce=2.5e-12, rm=80e6, cm=250e-12):
    """Solve exactly for the pipette's and the cell's voltage, with Ce from pipette to ground."""
    a = np.array([[-1 / (re * ce), 1 / (re * ce)], [1 / (re * cm), -(1 / re + 1 / rm) / cm]])
    rates, modes = np.linalg.eig(a)
    decays = np.exp(rates * dt)
    gains = np.linalg.solve(modes, [1 / ce, 0]) * (decays - 1) / rates
    return modes @ [lfilter([0, g], [1, -d], current) for g, d in zip(gains, decays, strict=True)]


def save_sweep(path, *, dt=1e-4, seconds=2, resistance=RE, seed=0):
    """Save an electrode and a passive cell under noise, and return the membrane's potential."""
    rng = np.random.default_rng(seed)
    current = rng.uniform(-3e-10, 3e-10, round(seconds / dt))
    pipette, membrane = circuit(current, resistance, dt) - 0.07
    voltage = pipette + rng.normal(0, 2e-5, current.size)
    np.savez(path, voltage=voltage, current=current, dt=dt, holding=0.0)
    return membrane


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    save_sweep(folder / "noise.npz")
    assert main(["calibrate", str(folder / "noise.npz"), "-o", str(folder / "cal.ma")]) == 0
    return str(folder / "cal.ma")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        assert main([str(argument) for argument in arguments]) == status
        printed = capsys.readouterr()
        if "--json" in arguments:
            return json.loads(printed.out)
        return printed.err if status else printed.out

    return run


@pytest.mark.slow
def test_calibrate_reports_saves_and_draws(run):
    save_sweep("noise.npz")
    report = run("calibrate", "noise.npz", "--json", "--plot")
    assert report["electrode_resistance"] == pytest.approx(RE, rel=0.02)
    assert report["output"] == "noise_calibration.ma"
    loaded = aec.Calibration.load(report["output"])
    assert loaded.electrode_resistance == report["electrode_resistance"]
    assert Path("noise_calibration.png").read_bytes().startswith(b"\x89PNG")


def test_overrides_reach_the_calibration_and_a_default_name_never_collides(run):
    save_sweep("noise.npz")
    Path("noise_calibration.ma").write_bytes(b"mine")
    text = run(
        "calibrate", "noise.npz", "--method=plain", "--kernel-length=25", "--tail-start=0.003s"
    )
    assert "Saved noise_calibration_2.ma" in text
    cal = aec.Calibration.load("noise_calibration_2.ma")
    assert cal.method == "plain"
    assert cal.settings["kernel_length"] == pytest.approx(0.025)
    assert cal.settings["tail_start"] == pytest.approx(0.003)
    assert Path("noise_calibration.ma").read_bytes() == b"mine"


def test_a_recording_with_no_stimulus_writes_nothing(run):
    np.savez("flat.npz", v=np.random.default_rng(0).normal(-0.07, 1e-4, 20000), i=np.zeros(20000))
    assert "stimulus" in run("calibrate", "flat.npz", "--rate", "10kHz", status=1)
    assert run("calibrate", "flat.npz", "--dt", "0.1ms", "--json", status=1)["error"]
    assert os.listdir() == ["flat.npz"]


@pytest.mark.parametrize("out", ["out.ma", "out.npz", "out.csv", "out.npy"])
def test_compensate_gives_the_membrane_potential(run, saved, out):
    truth = save_sweep("sweep.npz", seed=1)
    report = run("compensate", "sweep.npz", "--calibration", saved, "-o", out, "--json")
    voltage = np.load(out) if out == "out.npy" else aec.read(out).voltage
    assert np.sqrt(np.mean((voltage - truth) ** 2)) < 1e-4
    assert not [f for f in report["findings"] if f["severity"] != "info"]


def test_a_result_serves_as_calibration_and_is_never_compensated_twice(run, saved):
    save_sweep("sweep.npz", seed=1)
    run("compensate", "sweep.npz", "-c", saved, "-o", "first.ma")
    run("compensate", "sweep.npz", "-c", "first.ma")
    run("compensate", "first.ma")
    for name in ("sweep_aec.npz", "first_aec.ma"):
        np.testing.assert_array_equal(aec.read(name).voltage, aec.read("first.ma").voltage)
    assert "--calibration" in run("compensate", "sweep.npz", status=1)


@pytest.mark.slow
def test_bridge_subtracts_a_resistance_and_the_comparison_is_drawn(run, saved):
    save_sweep("sweep.npz", seconds=0.2)
    run("compensate", "sweep.npz", "-c", saved, "--bridge", "--plot", "figure.svg")
    rec = aec.read("sweep_bridge.npz")
    np.testing.assert_allclose((rec.raw - rec.voltage)[1:], RE * rec.current[:-1], rtol=0.02)
    assert rec.provenance["compensation"]["method"] == "bridge"
    assert b"<svg" in Path("figure.svg").read_bytes()


def test_a_changed_electrode_is_reported(run, saved):
    save_sweep("sweep.npz", resistance=1.5 * RE)
    assert "electrode_changed" in run("compensate", "sweep.npz", "-c", saved)


def test_another_rate_needs_resample(run, saved):
    truth = save_sweep("slow.npz", dt=2e-4)
    assert "--resample" in run("compensate", "slow.npz", "-c", saved, status=1)
    run("compensate", "slow.npz", "-c", saved, "--resample")
    assert np.std(aec.read("slow_aec.npz").voltage - truth) < 1e-4


def test_outputs_are_replaced_only_on_request_and_inputs_never(run, saved):
    save_sweep("sweep.npz", seconds=0.2)
    Path("old.npz").write_bytes(b"mine")
    files = {name: Path(name).read_bytes() for name in ("sweep.npz", "old.npz", saved)}
    command = ("compensate", "sweep.npz", "-c", saved)
    assert "--overwrite" in run(*command, "-o", "old.npz", status=1)
    assert "unsupported output" in run(*command, "-o", "new.xls", status=1)
    assert "does not exist" in run(*command, "-o", "absent/new.ma", status=1)
    for option, name in (("-o", "./sweep.npz"), ("-o", saved), ("--plot", "sweep.npz")):
        assert "never overwritten" in run(*command, option, name, "--overwrite", status=1)
    assert files == {name: Path(name).read_bytes() for name in files}
    run(*command, "-o", "old.npz", "--overwrite")
    assert aec.read("old.npz").raw is not None


@pytest.mark.parametrize("command", ["calibrate", "compensate"])
def test_help_has_an_example_and_a_mistake_gets_one_line(run, command):
    assert f"example:\n  acq4-aec {command} " in run(command, "--help")
    assert run(command, "absent.ma", status=1).count("\n") == 1
    assert run(command, "a.npy", "--rate", "3mV", status=2).count("\n") == 1


@pytest.mark.parametrize(
    "command", ["demo", "calibrate a", "compensate a", "conductances a", "setup a"]
)
def test_output_is_another_name_for_out(command):
    assert _parser().parse_args([*command.split(), "--output", "there"]).out == "there"


def test_the_clamps_output_is_still_its_channel():
    args = _parser().parse_args(["clamp", "a", "--output", "Dev1/ao0", "--out", "there"])
    assert args.out == "there" and "Dev1/ao0" in args.output


def test_a_folder_with_a_calibration_is_told_what_to_do(run, saved):
    Path("cells").mkdir()
    save_sweep("cells/a.npz", seconds=0.2)
    said = run("compensate", "cells", "-c", saved, "--out", "results", status=1)
    assert "name the file" in said and "--fit takes a whole folder" in said
    assert os.listdir() == ["cells"]


@pytest.mark.slow
def test_help_imports_nothing_heavy():
    code = "import sys, acq4_aec.cli as c; c.main(['--help']); sys.exit('numpy' in sys.modules)"
    root = Path(aec.__file__).parents[1]
    assert subprocess.run([sys.executable, "-c", code], cwd=root).returncode == 0


@pytest.mark.slow
def test_real_recording_on_a_windows_console(recordings, tmp_path):
    brian = recordings / "brian"
    arguments = [brian / "trace.npy", "--current", brian / "current.npy", "--dt", "1e-4"]
    done = subprocess.run(
        [sys.executable, "-m", "acq4_aec", "calibrate", *arguments, "-o", tmp_path],
        cwd=Path(aec.__file__).parents[1],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert b"MOhm" in done.stdout
    cal = aec.Calibration.load(tmp_path / "trace_calibration.ma")
    assert 20e6 < cal.electrode_resistance < 35e6


@pytest.mark.slow
def test_real_igor_recordings_from_calibration_to_result(run, recordings):
    def pair(name):
        path = str(recordings / "gif" / name)
        return path.format(2), "--current", path.format(3)

    run("calibrate", *pair("Cell3_Ger1Elec_ch{}_1007.ibw"), "-o", "cal.ma")
    report = run("compensate", *pair("Cell3_Ger1Test_ch{}_1009.ibw"), "-c", "cal.ma", "--json")
    # The raw response to a step starts at -5.8 MΩ and has reached only 1 MΩ after 0.3 ms, cell
    # included. So the bridge was on, and left little of the pipette.
    assert abs(report["electrode_resistance"]) < 5e6
    assert "bridge_on" in [finding["code"] for finding in report["calibration_findings"]]
    assert aec.read(report["output"]).duration == pytest.approx(20)
