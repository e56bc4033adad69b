from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import acq4_aec as aec
from acq4_aec.io._registry import calibration_in
from tests.io.samples import calibration, traces

PATH = aec.SignalPath(filter_cutoff=1e4, bridge=0.0, neutralisation=2e-12)
RAW = aec.Recording(*traces(), 1 / 30_000, holding=3e-11, signal_path=PATH, provenance={"µ": 1})
FIT = {"method": "fit", "settings": {"p": 0.5}, "electrode_resistance": [5e7, None]}
RESULT = replace(RAW, voltage=RAW.voltage / 3, raw=RAW.voltage, provenance={"compensation": FIT})


@pytest.fixture(params=[".ma", ".npz", ".csv", ".nwb"])
def path(request, tmp_path):
    if request.param == ".nwb":
        pytest.importorskip("pynwb")
    return tmp_path / f"out{request.param}"


def assert_same(stored, rec):
    for name in ("voltage", "current", "raw", "dt", "holding", "signal_path"):
        assert_array_equal(getattr(stored, name), getattr(rec, name))
    assert {key: stored.provenance[key] for key in rec.provenance} == dict(rec.provenance)


def test_a_raw_recording_comes_back_and_is_never_written_over(path):
    stored = aec.read(aec.write(path, RAW))
    assert_same(stored, RAW)
    with pytest.raises(aec.AECError, match="already exists"):
        aec.write(path, RESULT)
    with pytest.raises(aec.AECError, match="never overwritten"):
        aec.write(path, stored, overwrite=True)


def test_a_result_comes_back_with_its_fit_and_a_warning(path):
    aec.write(path, RESULT, calibration=calibration())
    with pytest.warns(aec.AECWarning, match="already compensated"):
        assert_same(aec.read(path), RESULT)
    assert_array_equal(calibration_in(path).kernel, calibration().kernel)


@pytest.mark.slow
def test_several_sweeps(path):
    short = aec.Recording(*traces(90), 1e-4)
    if path.suffix in (".ma", ".csv"):
        with pytest.raises(aec.AECError, match=r"\.npz or \.nwb"):
            aec.write(path, [RESULT, short])
        return
    assert aec.count_sweeps(aec.write(path, [RESULT, short])) == 2
    assert_same(aec.read(path, sweep=1), short)
    if path.suffix == ".nwb":
        assert not pytest.importorskip("pynwb").validate(path=str(path))


def test_csv_is_an_ordinary_table(tmp_path):
    path = aec.write(tmp_path / "out.csv", RESULT)
    assert path.read_text().splitlines()[1] == "time (s),voltage (V),current (A),raw (V)"
    assert_array_equal(np.loadtxt(path, delimiter=",", skiprows=2)[:, 1], RESULT.voltage)
