"""Files that earlier code wrote still open, whole, with the values that they were written with."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.electrode import _spike_restoration
from acq4_aec.io._readers.metaarray import read_metaarray
from acq4_aec.io._registry import calibration_in
from acq4_aec.io._stored.analysis import load_record
from acq4_aec.io._stored.json_codec import from_text
from tests.reliability.stored import FOLDER, NAMES, copy, open_protocol

pytestmark = pytest.mark.filterwarnings("ignore:.*already compensated")
PATH = aec.SignalPath(
    filter_cutoff=1e4, highpass=0, neutralisation=0, bridge=0, timing="buffered", processing=""
)

# Each version constant of the package, and the fixtures that every value of it must have.
VERSIONS = {
    "io._stored.calibration.VERSION": [
        *("calibration_v#.ma", "check_v#.ma", "sweep_v#_acq4.ma"),
        *(f"sweep_v#.{suffix}" for suffix in ("ma", "npz", "csv", "nwb")),
    ],
    "io._stored.run_fields.VERSION": ["run_v#.ma", "run_v#_uneven.ma", "run_v#_acq4.ma"],
    "io._stored.analysis.VERSION": ["analysis_v#_fit.json", "analysis_v#_summary.json"],
    "clamp._protocol.VERSION": ["protocol_v#.json", "protocol_v#_acq4"],
    "analysis._conductances.result._VERSION": ["estimate_v#.json"],
    "analysis._theory.result._VERSION": ["analysis_v#_theory.json"],
    "stimuli._RECIPE_VERSION": ["sweep_v#_acq4.ma"],
    "plugin._aec_clamp.stimulus_settings.VERSION": ["task_v#_acq4"],
}


def entry(name):
    return read_metaarray(FOLDER / name)[1][-1]["AEC"]


def test_every_version_of_every_format_has_a_fixture():
    root, found = Path(aec.__file__).parent, {}
    for path in root.rglob("*.py"):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        text = path.read_text(encoding="utf-8")
        for name, number in re.findall(r"(?m)^(?:\w+, )?(\w*VERSION) = .*?(\d+)$", text):
            found[f"{module}.{name}"] = int(number)
    assert found.keys() == VERSIONS.keys()
    for constant, newest in found.items():
        for version in range(1, newest + 1):
            assert {name.replace("#", str(version)) for name in VERSIONS[constant]} <= set(NAMES)


def test_calibration():
    cal = aec.Calibration.load(FOLDER / "calibration_v1.ma")
    assert cal.kernel[:3].tolist() == [-12073.283275982993, 37848049.05993365, 18864090.062009655]
    assert cal.electrode_resistance == pytest.approx(69927312.63690828)
    assert (cal.electrode_tau, cal.dt) == (0.0002091310293881714, 2e-4)
    assert (cal.membrane_resistance, cal.membrane_tau) == (50054771.0047778, 0.0049861962844892065)
    assert (cal.resting_potential, cal.method) == (-0.07000240313554713, "circuit")
    assert (cal.signal_path, cal.findings) == (PATH, ())
    for noise in (cal.recording, aec.read(FOLDER / "calibration_v1.ma")):
        assert (len(noise), noise.voltage[100]) == (1250, -0.06529178082027307)
    # The stored circuit is whole: it gives the same electrode at another rate.
    assert cal.resample(4e-4).electrode_resistance == pytest.approx(69.93e6, rel=1e-3)


def assert_is_the_step(rec):
    assert (len(rec), rec.dt, rec.holding, rec.signal_path) == (150, 2e-4, -5e-11, PATH)
    assert (rec.voltage[75], rec.raw[75]) == (-0.06413238438383453, -0.05370690436104067)
    assert_allclose(rec.current, np.repeat([-5e-11, 1.5e-10, -5e-11], [25, 100, 25]))
    assert rec.provenance["virtual_rig"]["electrode"]["resistance"] == 70e6


def assert_can_be_computed_again(rec, cal):
    assert_allclose(cal.compensate(rec.uncompensated()).voltage, rec.voltage, rtol=0, atol=1e-12)


@pytest.mark.parametrize("suffix", ["ma", "npz", "csv", "nwb"])
def test_compensated_sweep(suffix, tmp_path):
    rec = aec.read(path := copy(f"sweep_v1.{suffix}", tmp_path))
    assert_is_the_step(rec)
    assert_can_be_computed_again(rec, calibration_in(path))


def test_version_2_of_a_calibration_keeps_its_network_and_what_it_was_told():
    cal = aec.Calibration.load(FOLDER / "calibration_v2.ma")
    assert cal.electrode_resistance == pytest.approx(11767843.400861053)
    assert cal.resistance_uncertainty == 613269.218493592
    assert cal.settings["electrode"] == "patch"
    assert cal.settings["amplifier"] == {"lead": [0.000149, 0.09]}
    assert cal._circuit["network"]["model"]["cell"] == "tree"
    assert cal.resample(1e-4).electrode_resistance == pytest.approx(11.768e6, rel=1e-3)


@pytest.mark.parametrize("suffix", ["ma", "npz", "csv", "nwb"])
def test_version_2_of_a_sweep_with_restored_spikes(suffix, tmp_path, monkeypatch):
    # These files were restored through a softer gate than the default.
    monkeypatch.setattr(_spike_restoration, "_STANDS_OUT", 4.0)
    monkeypatch.setattr(_spike_restoration, "_STEEPNESS", 1)
    rec = aec.read(path := copy(f"sweep_v2.{suffix}", tmp_path))
    assert (rec.voltage[75], rec.raw[75]) == (-0.07026503291933754, -0.06852651243329533)
    again = calibration_in(path).compensate(rec.uncompensated(), restore_spikes=True)
    assert_allclose(again.voltage, rec.voltage, rtol=0, atol=1e-12)


def test_version_2_of_a_sweep_from_acq4_and_of_a_check():
    rec = aec.read(path := FOLDER / "sweep_v2_acq4.ma")
    assert (rec.voltage[75], rec.raw[75]) == (-0.06820160195502395, -0.04736739831364668)
    assert_can_be_computed_again(rec, aec.Calibration.load(path))
    assert (len(aec.read(FOLDER / "check_v2.ma")), entry("check_v2.ma")["verdict"]) == (600, "good")


def test_several_sweeps():
    path = FOLDER / "sweep_v1_several.npz"
    assert aec.count_sweeps(path) == 2
    first, second = (aec.read(path, sweep=n) for n in range(2))
    assert_is_the_step(first)
    assert second.raw is None and np.array_equal(second.voltage, first.raw)


def test_fitted_sweep():
    rec = aec.read(FOLDER / "sweep_v1_fitted.npz")
    assert (len(rec), rec.voltage[75], rec.raw[75]) == (
        1000,
        -0.06748564993428356,
        -0.06795902002027279,
    )
    fit = rec.provenance["compensation"]
    assert (fit["method"], fit["settings"]["window"]) == ("fit", 0.2)
    assert fit["electrode_resistance"] == pytest.approx([70e6], rel=0.01)


def test_sweep_and_stimulus_stored_by_acq4():
    rec = aec.read(path := FOLDER / "sweep_v1_acq4.ma")
    assert (len(rec), rec.dt, rec.holding) == (200, 1e-4, -5e-11)
    assert (rec.voltage[75], rec.raw[75]) == (-0.07205262406398201, -0.07374075959614178)
    assert (rec.current[75], rec.signal_path.amplifier) == (-1.0608845213555675e-10, "Amplifier")
    cal = aec.Calibration.load(path)
    assert cal.membrane_resistance == 50260759.799397126
    assert_can_be_computed_again(rec, cal)
    added = stimuli.regenerate(entry(path.name)["stimulus"])
    assert_allclose(added - 5e-11, rec.current, rtol=0, atol=1e-20)


def test_run_and_its_protocol():
    run = aec.load_run(FOLDER / "run_v1.ma")
    assert (len(run), run.dt, run.tripped, run.seeds) == (150, 2e-4, None, {"noise": 7})
    assert (run.voltage[75], run.raw[75]) == (-0.057129748396218726, -0.0078104152255394875)
    assert (run.current[75], run.junction_potential) == (5.319151656903385e-10, 0.01)
    assert {
        name: values[75] for name, values in (*run.conductances.items(), *run.variables.items())
    } == {
        "shunt": 4e-08,
        "noise": 6.473805966496901e-08,
        "h": 1.2011873744928751e-08,
        "ramp": 0,
        "noise.ge": 1.4422935173086799e-08,
        "noise.gi": 5.031512449188221e-08,
        "h.m": 0.6005936872464376,
    }
    assert run.truths.shape == (1, 150) and run.calibration.membrane_resistance == 50054771.0047778

    stored = json.loads((FOLDER / "protocol_v1.json").read_bytes())
    assert (stored["duration"], stored["rate"]) == (0.03, 5000)
    for protocol in (run.protocol, stored):  # Both still mean the same currents, noise included.
        loop = aec.Controller.from_dict(protocol, run.calibration)
        assert loop.settings["max_current"] == 1.5e-9
        assert_allclose([*map(loop.step, run.raw[:-1])], run.current[1:], rtol=0, atol=1e-16)


def test_run_with_missed_ticks():
    even, run = (aec.load_run(FOLDER / f"run_v1{name}.ma") for name in ("", "_uneven"))
    kept = np.delete(np.arange(100), [40, 41, 70])
    for name in ("times", "voltage", "raw", "current"):
        assert_array_equal(getattr(run, name), getattr(even, name)[kept])
    assert (run.timing["missed_ticks"], run.truths) == (3, None)
    rec = aec.read(FOLDER / "run_v1_uneven.ma")
    assert len(rec) == 100 and rec.provenance["dynamic_clamp"]["interpolated"]
    assert rec.voltage[70] == pytest.approx(even.voltage[[69, 71]].mean())


def test_coupled_cells_stored_by_acq4():
    run = aec.load_run(FOLDER / "run_v1_acq4.ma")
    assert run.voltages[:, 75].tolist() == [-0.07140053649612765, -0.0709407994131809]
    assert (len(run), run.conductances["gap"][75], run.timing["ending"]) == (200, 4e-8, "completed")
    assert run.protocol["settings"]["holding"] == [-5e-11, 0.0]
    for cell, name in enumerate(["run_v1_acq4.ma", "sweep_v1_acq4_partner.ma"]):
        rec = aec.read(FOLDER / name)
        assert_array_equal([rec.voltage, rec.current], [run.voltages[cell], run.currents[cell]])
        assert rec.provenance["dynamic_clamp"]["tripped"] is None
        assert_array_equal(calibration_in(FOLDER / name).kernel, run.calibrations[cell].kernel)
    (gap, step), _ = open_protocol(FOLDER / "protocol_v1_acq4")
    assert (gap.kind, gap.parameters["g"], step.start, step.stop) == ("GapJunction", 2e-8, 0.2, 0.8)


def test_run_with_flags():
    run = aec.load_run(FOLDER / "run_v2.ma")
    assert (len(run), run.dt, run.tripped, run.seeds) == (150, 2e-4, None, {"noise": 7})
    assert (run.voltage[75], run.raw[75]) == (-0.049089058194573015, -0.010289569841337878)
    assert (run.current[75], run.time_at_limit) == (5.259088517797635e-10, pytest.approx(3.6e-3))
    assert_allclose(run.artefacts, [[0.01, 0.011]])
    assert_allclose(run.replay().current, run.current, rtol=0, atol=1e-16)


def test_uneven_run_and_what_a_crash_left_of_it():
    run, left = (aec.load_run(FOLDER / n) for n in ("run_v2_uneven.ma", "journal_v2.aecrun"))
    for each in (run, left):
        assert (each.times[75], each.voltage[75]) == (0.014999633789062501, -0.04906382005670443)
        assert_array_equal(each.calibration.kernel, run.calibration.kernel)
    assert (len(run), len(left), left.timing["ending"]) == (100, 80, "unfinished")
    assert_array_equal(left.conductances["noise"], run.conductances["noise"][:80])
    assert_array_equal(left.artefacts, run.artefacts)
    assert aec.read(FOLDER / "run_v2_uneven.ma").provenance["dynamic_clamp"]["interpolated"]


def test_run_stored_by_acq4_under_the_amplifiers_own_holding():
    run, rec = aec.load_run(path := FOLDER / "run_v2_acq4.ma"), aec.read(path)
    assert run.voltages[:, 75].tolist() == [-0.0597631778106979, -0.059647486329929465]
    assert (run.current[75], rec.provenance["amplifier_holding"]) == (
        4.2936980945564833e-10,
        -5e-11,
    )
    assert_allclose(rec.current, run.current, rtol=0, atol=1e-20)


def test_tracked_run_and_its_protocol():
    run, rec = aec.load_run(path := FOLDER / "run_v2_tracked.ma"), aec.read(path)
    assert (len(run), run.tripped, run.seeds) == (800, None, {"tracking probe": 1595941486})
    assert (run.voltage[700], run.raw[700]) == (-0.061284908271448515, -0.010046291548633762)
    assert (run.current[700], run.junction_potential) == (3.787594572079896e-10, 0.014)
    # The virtual electrode had 70 MΩ when it was calibrated, and 77 MΩ in the run.
    assert run.electrode_resistances[0, [0, 700]] == pytest.approx([70e6, 77e6], rel=2e-3)
    assert run.electrode_capacitances[0, 700] == 2.9912947217394158e-12
    assert_array_equal([rec.voltage, rec.raw], [run.voltage, run.raw])
    assert rec.provenance["dynamic_clamp"]["tracked"]
    again = run.replay()
    assert_allclose(again.current, run.current, rtol=0, atol=1e-16)
    assert_allclose(again.electrode_resistances, run.electrode_resistances, rtol=1e-9)
    stored = json.loads((FOLDER / "protocol_v1_tracked.json").read_bytes())
    settings = aec.Controller.from_dict(stored, run.calibration).settings
    assert (settings["track"], settings["junction_potential"]) == (True, 0.014)


def test_record_of_a_fit_with_its_uncertainty():
    fit = load_record(FOLDER / "analysis_v1_fit_uncertainty.json")
    assert (fit.settings["electrode"], fit.settings["amplifier"]) == (None, None)
    assert fit.result["electrode_resistance"] == pytest.approx([70e6], rel=0.02)
    assert 0 < fit.result["resistance_uncertainty"][0] < 3e6


def test_bench_check():
    rec, stored = aec.read(FOLDER / "check_v1.ma"), entry("check_v1.ma")
    assert (len(rec), rec.dt) == (2340, 1e-3)
    assert (rec.voltage[75], rec.current[75]) == (-0.06408653583721066, -2.8530559350398207e-10)
    content = from_text(stored["content"])
    assert (stored["verdict"], content["figures"]["Re"]) == ("good", "71.1 MΩ in the cell")
    assert [sweep["samples"] for sweep in content["sweeps"]] == [600, 570, 600, 570]


def test_conductance_estimate_alone_and_in_a_record():
    record = load_record(FOLDER / "analysis_v1_conductances.json")
    for g in (
        aec.ConductanceEstimate.load(FOLDER / "estimate_v1.json"),
        aec.ConductanceEstimate.from_dict(record.result),
    ):
        assert (g.ge0, g.gi0) == (2.0475092502388968e-08, 5.964951808951139e-08)
        assert (g.sigma_e, g.sigma_i) == (5.761659314486156e-09, 1.768900421159115e-08)
        assert g.intervals["ge0"] == (1.9765982871613874e-08, 2.1184202133164066e-08)
        assert g.cell == aec.PassiveCell(capacitance=4e-10, leak=1 / 75e6, rest=-0.08)
        assert (g.method, g.settings["input_resistance"], g.findings) == ("kalman", 10.7e6, ())


def test_analysis_records():
    fit, spikes, summary, theory = (
        load_record(FOLDER / f"analysis_v1_{name}.json")
        for name in ("fit", "spikes", "summary", "theory")
    )
    assert (fit.analysis, fit.sweep, fit.verdict, fit.settings["model"]) == ("fit", 1, "good", "rc")
    assert fit.result["electrode_resistance"] == [70038408.24168302]
    assert (spikes.values["spikes"], spikes.verdict) == (12, "caution")
    assert spikes.result["spikes"]["times"][:3] == [0.0506, 0.1313, 0.1834]
    assert (summary.sweep, summary.values["reliability"]) == (None, 1)
    assert [row["sweep"] for row in summary.result["sweeps"]] == [0, 1]
    assert (theory.result["kind"], theory.result["passed"]) == ("square_wave", True)
    assert theory.result["comparisons"][0]["predicted"] == 0.009202248880550752
