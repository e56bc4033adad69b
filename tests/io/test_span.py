"""Sweeps that were stopped early, and a chosen stretch of time."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import acq4_aec as aec
from acq4_aec.cli import main
from tests.io.samples import DT, calibration, traces

V, CURRENT = traces()


@pytest.fixture
def save(tmp_path):
    def save(voltage, current=CURRENT):
        np.savez(tmp_path / "a.npz", voltage=voltage, current=current, dt=DT)
        return tmp_path / "a.npz"

    return save


def filled(values, filling, first=250):
    return np.where(np.arange(values.size) < first, values, filling)


@pytest.mark.parametrize(
    ("voltage", "current"),
    [
        (filled(V, np.nan), CURRENT),
        (filled(V, np.nan), filled(CURRENT, np.nan)),
        (V, filled(CURRENT, np.nan)),
        (filled(V, 0), CURRENT),
        (filled(V, 0), filled(CURRENT, 0)),
        (filled(filled(V, 0), np.nan, 300), CURRENT),
    ],
)
def test_the_tail_of_a_stopped_sweep_is_trimmed(save, voltage, current):
    with pytest.warns(aec.AECWarning, match=r"stopped early, at 0\.025 s of 0\.04 s"):
        rec = aec.read(path := save(voltage, current))
    assert_array_equal(rec.voltage, V[:250])
    assert_array_equal(rec.current, CURRENT[:250])
    assert_array_equal(aec.read(path, start=0.01, stop=0.02).voltage, V[100:200])
    with pytest.raises(aec.InputError, match=r"from 0 to 0\.025"):
        aec.read(path, start=0.03)


@pytest.mark.parametrize(
    "voltage",
    [
        np.r_[np.zeros(100), np.full(100, 0.01), np.zeros(200)],  # a noiseless resistor
        np.r_[np.tile([1e-4, 0, 0, -1e-4], 99), 0, 0, 0, 0],  # the bath, coarsely digitised
        np.round(0.01 * np.exp(-np.arange(400) / 20), 6),  # a decay, rounded
        np.zeros(400),
    ],
)
def test_zeros_that_were_measured_stay(save, voltage):
    assert len(aec.read(save(voltage))) == 400


def test_a_current_that_is_switched_off_stays(save):
    assert len(aec.read(save(V, filled(CURRENT, 0)))) == 400


@pytest.mark.parametrize("suffix", [".ma", ".npz", ".csv"])
def test_what_we_stored_opens_whole(tmp_path, suffix):
    path = aec.write(tmp_path / f"a{suffix}", aec.Recording(filled(V, 0), CURRENT, DT))
    assert len(aec.read(path)) == 400


def test_a_gap_is_refused_and_a_stretch_avoids_it(save):
    path = save(np.r_[V[:50], np.nan, V[51:]])
    with pytest.raises(aec.InputError, match="NaN"):
        aec.read(path)
    assert_array_equal(aec.read(path, start=0.01).voltage, V[100:])


def test_a_command_reports_the_trimming_and_no_clipping(save, tmp_path, capsys):
    calibration().save(electrode := tmp_path / "electrode.ma")
    command = ["compensate", save(filled(V, 0)), "-c", electrode, "-o", tmp_path, "--json"]
    assert main([*map(str, command)]) == 0
    report = json.loads(capsys.readouterr().out)
    assert "stopped early" in report["warnings"][0]
    assert "clipped" not in [finding["code"] for finding in report["findings"]]


def test_a_command_takes_a_stretch(save, tmp_path, capsys):
    calibration().save(electrode := tmp_path / "electrode.ma")
    command = ["compensate", save(V), "-c", electrode, "-o", out := tmp_path / "out.npz", "--json"]
    assert main([*map(str, command), "--start", "10ms", "--stop", "0.03"]) == 0
    assert json.loads(capsys.readouterr().out)["duration"] == pytest.approx(0.02)
    with pytest.warns(aec.AECWarning, match="already compensated"):
        rec = aec.read(out)
    assert_allclose(rec.raw, V[100:300])
    assert rec.provenance["start"] == pytest.approx(0.01)


def test_a_tail_of_nan_that_was_padded_with_zeros(tmp_path):
    voltage = np.repeat([-0.07, np.nan, 0.0], [600, 200, 200])
    np.savez(path := tmp_path / "a.npz", v=voltage, i=np.zeros(1000), dt=1e-4)
    with pytest.warns(aec.AECWarning, match="stopped early, at 0.06 s"):
        assert len(aec.read(path)) == 600
