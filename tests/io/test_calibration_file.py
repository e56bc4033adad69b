import errno
import os
from dataclasses import asdict, fields

import h5py
import numpy as np
import pytest
from MetaArray import MetaArray
from pyqtgraph import configfile

import acq4_aec as aec
from acq4_aec.io._stored import sweep as _sweep
from acq4_aec.io._stored.calibration import embed, unembed
from tests.io.samples import DT, calibration, traces, write_acq4


def assert_same(got, expected):
    for field in fields(expected):
        a, b = getattr(got, field.name), getattr(expected, field.name)
        if field.name in ("_electrode", "_full"):
            np.testing.assert_equal(asdict(a), asdict(b))
        elif field.name != "recording":
            assert a == b, field.name


def test_a_saved_calibration_comes_back_exactly_with_its_noise(tmp_path):
    cal = calibration()
    loaded = aec.Calibration.load(cal.save(tmp_path / "électrode.ma"))
    assert_same(loaded, cal)
    np.testing.assert_equal(vars(loaded.recording), vars(cal.recording))
    np.testing.assert_array_equal(aec.read(tmp_path / "électrode.ma").voltage, traces()[0])


def test_the_file_is_a_2d_metaarray_with_named_columns(tmp_path):
    array = MetaArray(file=str(calibration().save(tmp_path / "cal.ma")))
    assert array.shape == (2, 3000)
    assert array["Kernel":"electrode"].asarray()[:5].tolist() == [0, 30e6, 15e6, 2.5e6, 1.25e6]
    assert array.xvals("Time")[1] == DT


def test_the_embedded_form_survives_an_index_file_and_a_sweep(tmp_path):
    cal = calibration()
    entry = _sweep.sweep_info(status="compensated", calibration=cal, holding=np.float64(0))
    configfile.writeConfigFile({"AEC": entry}, str(tmp_path / ".index"))
    assert (tmp_path / ".index").read_bytes().isascii()
    index = configfile.readConfigFile(str(tmp_path / ".index"))
    assert_same(unembed(index["AEC"]["calibration"]), cal)
    sweep = write_acq4(tmp_path / "Clamp1.ma", {"primary": (traces()[0], "V")}, {"AEC": entry})
    assert_same(unembed(MetaArray(file=str(sweep)).infoCopy(-1)["AEC"]["calibration"]), cal)
    assert_same(aec.Calibration.load(sweep), cal)


def test_a_raw_sweep_says_why_it_has_no_calibration(tmp_path):
    entry = _sweep.sweep_info(status="raw", reason="the bridge moved")
    sweep = write_acq4(tmp_path / "Clamp1.ma", {"primary": (traces()[0], "V")}, {"AEC": entry})
    with pytest.raises(aec.AECError, match="no calibration: the bridge moved"):
        aec.Calibration.load(sweep)


@pytest.mark.parametrize("group", ["info/2/AEC", "info/2/AEC/calibration"])
def test_a_newer_version_is_refused(tmp_path, group):
    path = calibration().save(tmp_path / "cal.ma")
    with h5py.File(path, "r+") as file:
        file[group].attrs["version"] = 99
    with pytest.raises(aec.AECError, match=r"version 99, newer.*Upgrade"):
        aec.Calibration.load(path)


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_called_damaged(tmp_path, kept):
    path = calibration().save(tmp_path / "cal.ma")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(aec.AECError, match="damaged"):
        aec.Calibration.load(path)


def test_a_changed_number_is_noticed():
    stored = embed(calibration())
    stored["content"] = stored["content"].replace("2500000.0", "3500000.0")
    with pytest.raises(aec.AECError, match=r"damaged.*checksum"):
        unembed(stored)


@pytest.mark.slow
def test_only_an_earlier_calibration_is_replaced_unasked(tmp_path):
    path = calibration().save(tmp_path / "cal.ma")
    calibration(noise=0.5).save(path)
    assert aec.Calibration.load(path).noise == 0.5
    sweep = write_acq4(tmp_path / "Clamp1.ma", {"primary": (traces()[0], "V")})
    with pytest.raises(aec.AECError, match="already exists"):
        calibration().save(sweep)
    assert aec.Calibration.load(calibration().save(sweep, overwrite=True)).noise == 1e-4


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_the_noise_file_is_never_replaced(tmp_path, link):
    source = tmp_path / "noise.npy"
    np.save(source, traces())
    before = source.read_bytes()
    target = tmp_path / ".." / tmp_path.name / ("link.ma" if link else "noise.npy")
    try:
        link and link(source, target)
    except OSError:
        pytest.skip("this account cannot make links")
    with pytest.raises(aec.AECError, match="never overwritten"):
        calibration(recording=aec.read(source, dt=DT)).save(target, overwrite=True)
    assert source.read_bytes() == before


@pytest.mark.parametrize(
    ("call", "failure", "raised"),
    [
        ("fsync", OSError(errno.ENOSPC, "No space left on device"), aec.AECError),
        ("replace", PermissionError(errno.EACCES, "Access is denied"), aec.AECError),
        ("fsync", KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_no_litter(
    tmp_path, monkeypatch, call, failure, raised
):
    path = calibration().save(tmp_path / "cal.ma")
    before = path.read_bytes()

    def fail(*_):
        raise failure

    monkeypatch.setattr(os, call, fail)
    with pytest.raises(raised):
        calibration(noise=0.5).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before
