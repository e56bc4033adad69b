"""Whatever is stored with a sweep is still there after any command, in any format."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import acq4_aec as aec
from acq4_aec.cli import main
from acq4_aec.io._readers.metaarray import read_metaarray
from acq4_aec.io._registry import calibration_in
from acq4_aec.io._stored.json_codec import from_text
from tests.reliability.stored import FOLDER, NAMES, copy

pytestmark = pytest.mark.filterwarnings("ignore::acq4_aec.AECWarning")
SOURCES = [name for name in NAMES if name.startswith(("sweep", "run", "journal"))]
SOURCES = [name for name in SOURCES if not name.endswith(("several.npz", "fitted.npz"))]
# These describe one reading of one file, or the compensation that is being replaced.
RENEWED = {"source", "format", "sweep", "voltage_channel", "current_channel", "warnings"}
RENEWED |= {"compensation", "written_by"}


def run(*arguments):
    assert main([str(each) for each in arguments]) == 0


def channels(path):
    data, info = read_metaarray(path)
    return {c["name"]: (c.get("units"), v) for c, v in zip(info[0]["cols"], data, strict=True)}


def assert_keeps(result, source):
    before, after = aec.read(source), aec.read(result)
    assert_array_equal(after.raw, before.raw)
    assert_allclose(after.current, before.current, rtol=0, atol=1e-22)
    assert (after.dt, after.signal_path) == (before.dt, before.signal_path)
    assert after.holding == pytest.approx(before.holding, rel=0, abs=1e-22)
    for key in before.provenance.keys() - RENEWED:
        assert_equal(after.provenance[key], before.provenance[key], key)
    if source.suffix == ".ma":
        details = read_metaarray(source)[1][-1]
        if "provenance" in details["AEC"]:
            del details["AEC"]
        for samples in ("samples", "current"):
            details.get("AEC", {}).get("run", {}).pop(samples, None)
        assert_equal(after.provenance.get("original", {}), details)
    if source.name.startswith(("run", "journal")):
        content = from_text(after.provenance["original"]["AEC"]["run"]["content"])
        assert_equal(content["protocol"], dict(aec.load_run(source).protocol))
    return before, after


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "suffix"),
    [*product(SOURCES, ["ma", "npz", "csv"]), ("run_v1.ma", "nwb"), ("sweep_v2_acq4.ma", "nwb")],
)
def test_compensating_again(name, suffix, tmp_path):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    source, out = copy(name, tmp_path), tmp_path / f"again.{suffix}"
    restored = aec.read(source).provenance.get("compensation", {}).get("restore_spikes", False)
    run("compensate", source, "--out", out, *["--restore-spikes"] * restored)
    before, after = assert_keeps(out, source)
    assert_array_equal(calibration_in(out).kernel, calibration_in(source).kernel)
    # Missed ticks change the trace a little, and tracking by up to 7 MΩ, but no offset may.
    allowed = 7.5e6 * before.current.mean() if "tracked" in name else 1e-3
    assert abs(np.median(after.voltage - before.voltage)) < allowed
    if suffix == "ma" and source.suffix == ".ma":
        kept = channels(out)
        for channel, content in channels(source).items():
            if channel not in ("primary", "command"):
                assert_equal(kept[channel], content)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run_v1.ma", "run_v2_acq4.ma", "sweep_v2_acq4.ma"])
def test_a_chain_of_formats_with_each_source_gone(name, tmp_path):
    pytest.importorskip("pynwb")
    path = copy(name, tmp_path)
    for suffix in ("csv", "nwb", "npz", "ma"):
        run("compensate", path, "--out", out := tmp_path / f"step.{suffix}")
        path.unlink()
        path = out
    before, after = assert_keeps(path, FOLDER / name)
    assert_allclose(after.voltage[50:], before.voltage[50:], rtol=0, atol=1e-4)
    first, last = (read_metaarray(each)[1][-1] for each in (FOLDER / name, path))
    assert_equal({**last, "AEC": None}, {**first, "AEC": None})
    kept = channels(path)
    for channel, content in channels(FOLDER / name).items():
        if channel not in ("primary", "command"):
            assert_equal(kept[channel], content)


@pytest.mark.parametrize("suffix", ["ma", "npz", "csv"])
def test_further_channels_stay_in_step_through_stretches_of_stretches(suffix, tmp_path):
    source = FOLDER / "run_v1.ma"
    dt = aec.read(source).dt
    run("compensate", source, "--start", 30 * dt, "--out", one := tmp_path / f"one.{suffix}")
    run("compensate", one, "--out", two := tmp_path / f"two.{suffix}")
    run("compensate", two, "--start", 20 * dt, "--out", out := tmp_path / "three.ma")
    assert aec.read(out).provenance["start"] == pytest.approx(50 * dt)
    given, kept = channels(source), channels(out)
    assert len(given) > 3
    for channel in given.keys() - {"primary", "command"}:
        assert_array_equal(kept[channel][1], given[channel][1][50:])


def test_further_channels_follow_a_stretch_that_neo_cut(tmp_path):
    units = pytest.importorskip("quantities")
    pytest.importorskip("neo")
    whole = aec.read(source := FOLDER / "run_v1.ma")
    part = aec.to_neo(whole).time_slice(*np.array([30, 90]) * whole.dt * units.s)
    given, kept = channels(source), channels(aec.write(tmp_path / "a.ma", aec.from_neo(part)))
    for channel in given.keys() - {"command"}:
        assert_array_equal(kept[channel][1], given[channel][1][30:90])


def test_further_channels_are_not_put_beside_other_samples(tmp_path):
    whole = aec.read(FOLDER / "run_v1.ma")
    part = replace(
        whole, **{name: getattr(whole, name)[30:] for name in ("voltage", "current", "raw")}
    )
    with pytest.warns(aec.AECWarning, match="further channels are not written"):
        assert list(channels(aec.write(tmp_path / "a.ma", part))) == ["primary", "raw", "command"]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["ma", "npz", "csv"])
def test_a_fit_keeps_the_earlier_calibration_and_is_not_taken_for_it(suffix, tmp_path):
    cal = aec.Calibration.load(FOLDER / "calibration_v1.ma")
    source = aec.write(tmp_path / f"a.{suffix}", cal.compensate(cal.recording), calibration=cal)
    run("compensate", source, "--fit", "--out", out := tmp_path / "fit.npz")
    assert_array_equal(calibration_in(out).kernel, cal.kernel)
    assert aec.read(out).provenance["compensation"]["method"] == "fit"
    with np.load(out) as stored:
        assert "kernel" not in stored


@pytest.mark.slow
@pytest.mark.parametrize("method", [[], ["--bridge"], ["--restore-spikes"], ["--fit"]])
def test_every_method_takes_the_junction_potential_off_once(method, tmp_path):
    cal = aec.Calibration.load(FOLDER / "calibration_v1.ma")
    noise, voltages = cal.compensate(cal.recording), []
    for junction in (0.0, 0.014):
        sweep = aec.Recording(
            noise.voltage - junction,
            noise.current,
            noise.dt,
            raw=noise.raw,
            provenance={"dynamic_clamp": {"junction_potential": junction}},
        )
        source = aec.write(tmp_path / f"{junction}.npz", sweep, calibration=cal)
        run("compensate", source, *method, "--out", out := tmp_path / f"{junction}.csv")
        voltages.append(assert_keeps(out, source)[1].voltage)
    assert_allclose(voltages[0] - voltages[1], 0.014, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in SOURCES if name.startswith("run")])
def test_extracting_a_run(name, tmp_path):
    run("extract", source := FOLDER / name, "--out", out := tmp_path / "part.ma")
    given, kept = channels(source), channels(out)
    assert list(kept) == list(given)
    for channel, (_, values) in given.items():
        assert_allclose(kept[channel][1], values, rtol=1e-12)
    before, after = (read_metaarray(path)[1][-1] for path in (source, out))
    assert_equal({**after, "AEC": None}, {**after, **before, "AEC": None})
    # What is stored in a newer version is compared as it is read.
    for key in before["AEC"].keys() - {"version", "written_by", "run", "calibration"}:
        if key != "signal_path":
            assert_equal(after["AEC"][key], before["AEC"][key], key)
    first, second = aec.load_run(source), aec.load_run(out)
    assert (second.protocol, second.seeds) == (first.protocol, first.seeds)
    assert aec.read(out).signal_path == aec.read(source).signal_path
