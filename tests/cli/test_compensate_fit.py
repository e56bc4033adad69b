import csv
import os
from pathlib import Path

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec._batch.analyses import Options
from acq4_aec._batch.fit_file import FitOptions
from acq4_aec._batch.run_analysis import analyse
from acq4_aec._batch.selection import select
from tests.cli.test_commands import RE, run, save_sweep  # noqa: F401
from tests.electrode.circuits import Circuit
from tests.electrode.test_fit import family
from tests.io.samples import write_acq4

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore:.*is already compensated")


@pytest.mark.slow
def test_a_file_gets_its_trace_and_figure_and_can_be_computed_again(run):
    truth = save_sweep("cell.npz", seconds=0.6)
    report = run("compensate", "cell.npz", "--fit", "--window=300ms", "--p=1", "--json")
    assert report["electrode_resistance"] == pytest.approx(RE, rel=0.02)
    assert report["sweeps"][0]["windows"]["times"] == pytest.approx([0.15, 0.45])
    assert Path("cell_fit.png").read_bytes().startswith(b"\x89PNG")
    stored = aec.read("cell_fit.npz")
    assert np.sqrt(np.mean((stored.voltage - truth) ** 2)) < 1e-4
    settings = stored.provenance["compensation"]["settings"]
    assert settings == {
        "window": 0.3,
        "p": 1.0,
        "model": "auto",
        "electrode": None,
        "amplifier": None,
    }
    again = aec.fit_electrode(stored, **settings).compensate()
    np.testing.assert_allclose(again.voltage, stored.voltage, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_result_is_fitted_from_its_raw_trace_with_a_warning(run):
    save_sweep("cell.npz", seconds=0.3)
    aec.write("once.ma", aec.bridge_compensate(aec.read("cell.npz"), RE))
    report = run("compensate", "once.ma", "--fit", "--restore-spikes", "--format=csv", "--json")
    assert "already compensated" in report["warnings"][0]
    assert report["electrode_resistance"] == pytest.approx(RE, rel=0.02)
    assert aec.read("once_fit.csv").provenance["compensation"]["restore_spikes"]


@pytest.mark.slow
def test_every_sweep_is_fitted_or_reported(run):
    save_sweep("cell.npz", seconds=0.3)
    rec = aec.read("cell.npz")
    np.savez("two.npz", v=[rec.voltage] * 2, i=[rec.current * 0, rec.current], dt=rec.dt)
    text = run("compensate", "two.npz", "--fit")
    assert "1 of 2 sweeps fitted" in text
    assert "Sweep 0: There is no stimulus" in text
    flat, fitted = (aec.read("two_fit.npz", sweep=n) for n in range(2))
    assert flat.raw is None
    assert "no stimulus" in flat.provenance["not_compensated"]
    assert fitted.provenance["origin"]["sweep"] == 1
    assert run("compensate", "two.npz", "--fit", "-o", "a.ma", "--json")["outputs"] == [
        "a_sweep1.ma"
    ]
    before = os.listdir()
    assert "no stimulus" in run("compensate", "two.npz", "--fit", "--sweep=0", status=1)
    assert os.listdir() == before


@pytest.mark.slow
def test_the_steps_of_a_file_share_one_electrode_of_the_given_kind(run):
    sweeps = family([Circuit()] * 3)
    np.savez("steps.npz", v=[s.voltage for s in sweeps], i=[s.current for s in sweeps], dt=1e-4)
    report = run("compensate", "steps.npz", "--fit", "--electrode=sharp", "--json")
    (found,) = {sweep["electrode_resistance"] for sweep in report["sweeps"]}
    assert found == pytest.approx(70e6, rel=0.02)
    stored = aec.read("steps_fit.npz", sweep=1).provenance["compensation"]
    assert (stored["settings"]["electrode"], stored["sweeps"]) == ("sharp", 3)
    outcomes = analyse(select(Path("steps.npz")), "fit", Options(fit=FitOptions(electrode="sharp")))
    assert [o.values["electrode_resistance"] for o in outcomes] == pytest.approx([found] * 4)


@pytest.mark.parametrize(
    "options", ["--fit --bridge", "--window=2", "--fit --p=3", "--fit --jobs=0", "--fit --window=0"]
)
def test_mistaken_options_get_one_line(run, options):
    assert run("compensate", "a.npz", *options.split(), status=2).count("\n") == 1


@pytest.mark.slow
def test_a_folder_carries_on_and_leaves_its_own_results_alone(run):
    Path("data/000").mkdir(parents=True)
    save_sweep("data/a.npz", seconds=0.3, resistance=2 * RE)
    save_sweep("b.npz", seconds=0.3)
    rec = aec.read("b.npz")
    write_acq4("data/000/Clamp1.ma", {"primary": (rec.voltage, "V"), "command": (rec.current, "A")})
    aec.write("data/renamed.csv", aec.bridge_compensate(rec, RE))
    Path("data/a.abf").write_bytes(b"ABF2 and no more")
    Path("data/notes.doc").write_text("Not a recording")

    command = ("compensate", "data", "--fit", "--out", "data")
    report = run(*command, "--jobs=2", "--json", status=1)
    statuses = {Path(file["input"]).name: file["status"] for file in report["files"]}
    assert statuses == {
        "Clamp1.ma": "done",
        "a.abf": "failed",
        "a.npz": "done",
        "renamed.csv": "skipped",
    }
    with open(report["summary"], encoding="utf-8-sig", newline="") as file:
        rows = {row["file"]: row for row in csv.DictReader(file)}
    assert float(rows["a.npz"]["electrode_resistance (ohm)"]) == pytest.approx(2 * RE, rel=0.03)
    assert 0 < float(rows["a.npz"]["resistance_uncertainty (ohm)"]) < 0.2 * RE
    assert "damaged" in rows["a.abf"]["message"]
    assert aec.read("data/000/Clamp1_fit.ma").raw is not None
    assert aec.read("data").raw is None

    before = sorted(Path("data").rglob("*"))
    assert "[4/4]" in run(*command, "--jobs=1", status=1)
    assert sorted(Path("data").rglob("*")) == before


@pytest.mark.slow
def test_the_brian_recording(run, recordings):
    trace, current = recordings / "brian/trace.npy", recordings / "brian/current.npy"
    report = run("compensate", trace, "--current", current, "--rate=10kHz", "--fit", "--json")
    assert 20e6 < report["electrode_resistance"] < 35e6


@pytest.mark.slow
def test_the_sweeps_of_a_sequence_share_one_electrode_and_other_sequences_do_not(run):
    for name, resistance in (("one", 70e6), ("two", 40e6)):
        for number, sweep in enumerate(family([Circuit(resistance)] * 2)):
            (folder := Path(f"data/{name}/{number:03d}")).mkdir(parents=True)
            columns = {"primary": (sweep.voltage, "V"), "command": (sweep.current, "A")}
            write_acq4(folder / "Clamp1.ma", columns)
    Path("data/one/002").mkdir()
    Path("data/one/002/Clamp1.ma").write_bytes(b"damaged")
    files = run("compensate", "data", "--fit", "-j1", "--json", status=1)["files"]
    assert files.pop(2)["status"] == "failed"
    found = [file["electrode_resistance"] for file in files]
    assert found == pytest.approx([70e6, 70e6, 40e6, 40e6], rel=0.03)
    assert (found[0], found[2]) == (found[1], found[3])


@pytest.mark.slow
def test_a_refused_file_still_tells_what_reading_found(run):
    Path("data").mkdir()
    voltage = np.r_[np.full(3000, -0.07), np.full(100, np.nan)]
    np.savez("data/flat.npz", v=voltage, i=np.zeros(3100), dt=1e-4)
    assert "stopped early" in run("compensate", "data/flat.npz", "--fit", status=1)
    (file,) = run("compensate", "data", "--fit", "--json", status=1)["files"]
    assert "stopped early" in file["warnings"][0]
