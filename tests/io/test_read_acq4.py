import h5py
import numpy as np
import pytest
from MetaArray import MetaArray
from numpy.testing import assert_allclose, assert_array_equal

import acq4_aec as aec
from acq4_aec.io._stored import sweep as _sweep
from acq4_aec.io._write import write_result
from tests.io.samples import DT, calibration, multiclamp, traces, write_acq4

V, CURRENT = traces()
CHANNELS = {"secondary": (CURRENT * 0.9, "A"), "command": (CURRENT, "A"), "primary": (V, "V")}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Clamp1.ma"


def test_a_multiclamp_sweep_gives_its_whole_current_and_its_settings(path):
    details = multiclamp(
        holding=-5e-11,
        daq={"downsampling": 2, "downsampleMethod": "mean"},
        Holding=2e-11,
        HoldingEnable=True,
        BridgeBalEnable=False,
        BridgeBalResist=3e7,
        NeutralizationEnable=True,
        NeutralizationCap=2e-12,
    )
    rec = aec.read(write_acq4(path, CHANNELS, details))
    assert_array_equal(rec.voltage, V)
    assert_array_equal(rec.current, CURRENT + 2e-11)
    assert (rec.dt, rec.raw) == (DT, None)
    assert rec.holding == pytest.approx(-3e-11, abs=1e-20)
    assert rec.signal_path == aec.SignalPath(
        filter_cutoff=1e4,
        bridge=0,
        neutralisation=2e-12,
        timing="buffered",
        processing="downsampling=2",
    )
    assert_allclose(aec.read(path, current_channel="secondary").current, CURRENT * 0.9)


def test_settings_that_the_amplifier_did_not_read_are_not_trusted(path):
    stale = {"BridgeBalEnable": True, "BridgeBalResist": 3e7, "Holding": 2e-11, "HoldingEnable": 1}
    write_acq4(path, CHANNELS, multiclamp(record_state=False, **stale))
    with pytest.warns(aec.AECWarning, match="20 pA"):
        assert aec.read(path).signal_path.bridge is None


def test_with_no_command_the_current_is_the_holding_current(path):
    rec = aec.read(write_acq4(path, {"primary": (V, "V")}, multiclamp(holding=-5e-11)))
    assert set(rec.current) == {-5e-11}


def test_no_current_flows_in_i0_mode(path):
    details = multiclamp("I=0", Holding=2e-11, HoldingEnable=True)
    assert not aec.read(write_acq4(path, CHANNELS, details)).current.any()


def test_a_plain_daq_amplifier_is_read_by_units(path):
    channels = {"Im": (CURRENT * 0.9, "A"), "Iout": (CURRENT, "A"), "Vm": (V * 1e3, "mV")}
    daq = {"Iout": {"type": "ao", "holding": 1e-11, "rate": 1e4}, "Vm": {"type": "ai"}}
    rec = aec.read(write_acq4(path, channels, {"DAQ": daq}))
    assert_allclose(rec.voltage, V)
    assert_array_equal(rec.current, CURRENT)
    assert rec.holding == 1e-11


@pytest.mark.parametrize("details", [multiclamp("VC"), {"ClampState": {"mode": "V-Clamp"}}, {}])
def test_voltage_clamp_is_refused(path, details):
    write_acq4(path, {"primary": (CURRENT, "A"), "command": (V, "V")}, details)
    with pytest.raises(aec.AECError, match="voltage-clamp"):
        aec.read(path)


def test_an_axopatch_reports_its_filter_in_khz():
    assert _sweep.signal_path_from_state({"LPF": np.float64(5)}).filter_cutoff == 5000


def test_metadata_is_not_evaluated(path, tmp_path):
    write_acq4(path, CHANNELS, multiclamp())
    with h5py.File(path, "r+") as file:
        file["info/2"].attrs["note"] = f"open({str(tmp_path / 'ran')!r}, 'w').close()"
    assert_array_equal(aec.read(path).voltage, V)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", [".ma", ".npz"])
def test_a_result_holds_all_that_is_needed_to_compute_it_again(path, suffix):
    details = multiclamp(holding=-5e-11, Holding=2e-11, HoldingEnable=True)
    cal = calibration()
    result = cal.compensate(aec.read(write_acq4(path, CHANNELS, details)))
    out = write_result(result, cal, path.with_name("out" + suffix))
    with pytest.warns(aec.AECWarning, match="already compensated"):
        stored = aec.read(out)
    assert_array_equal(stored.voltage, result.voltage)
    assert_array_equal(stored.raw, V)
    assert stored.signal_path == result.signal_path
    assert stored.provenance["compensation"] == result.provenance["compensation"]
    again = aec.Calibration.load(out).compensate(stored)
    assert_allclose(again.voltage, result.voltage, rtol=0, atol=1e-15)


def test_acq4_can_analyse_a_written_result(path):
    cal = calibration()
    details = multiclamp(Holding=2e-11, HoldingEnable=True)
    result = cal.compensate(aec.read(write_acq4(path, CHANNELS, details)))
    array = MetaArray(file=str(write_result(result, cal, path.with_name("out.ma"))))
    assert_allclose(array["Channel":"command"].asarray(), CURRENT, rtol=0, atol=1e-24)
    assert array.infoCopy(-1)["ClampState"] == details["ClampState"]


def test_a_sweep_of_a_newer_version_is_refused(path):
    entry = _sweep.sweep_info(status="raw") | {"version": 7}
    with pytest.raises(aec.AECError, match="version 7, newer"):
        aec.read(write_acq4(path, CHANNELS, {"AEC": entry}))


def test_a_sweep_that_acq4_wrote_from_its_mock_clamp(recordings):
    rec = aec.read(recordings / "acq4/CCIV_000/000/Clamp1.ma")
    assert (len(rec), rec.dt, rec.holding) == (3200, 25e-6, 0)
    assert rec.current.min() == pytest.approx(-4e-10, abs=1e-15)
    assert rec.voltage[0] == pytest.approx(-0.0654, abs=1e-4)


@pytest.mark.slow
def test_a_sequence_folder_is_read_in_order_and_a_gap_keeps_its_number(tmp_path):
    for number, run in enumerate(("000_000", "000_001", "001_000")):
        (tmp_path / run).mkdir()
        write_acq4(tmp_path / run / "Laser.ma", {"power": (V, "W")})
        if number != 1:
            write_acq4(tmp_path / run / "Clamp1.ma", CHANNELS | {"primary": (V * number, "V")})
    assert aec.count_sweeps(tmp_path) == 3
    assert_array_equal(aec.read(tmp_path, sweep=2).voltage, 2 * V)
    with pytest.raises(aec.AECError, match=r"000_001.Clamp1\.ma does not exist"):
        aec.read(tmp_path, sweep=1)
    write_acq4(tmp_path / "000_000/Clamp2.ma", CHANNELS)
    with pytest.raises(aec.AECError, match=r"Clamp2.*--device"):
        aec.read(tmp_path)
    assert_array_equal(aec.read(tmp_path, device="Clamp2").voltage, V)


def test_a_command_that_daqgeneric_scaled_twice_is_explained(path):
    write_acq4(path, CHANNELS | {"command": (CURRENT * 5e8**2, "A")})
    with pytest.raises(aec.AECError, match="twice by its scale"):
        aec.read(path)
    assert_allclose(aec.read(path, current_channel="secondary").current, CURRENT * 0.9)
