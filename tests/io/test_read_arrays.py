import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import acq4_aec as aec
from tests.io.samples import DT, traces, write_igor

V, CURRENT = traces()
TIMES = np.arange(V.size) * DT


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_is_the_sweep(rec):
    assert_allclose(rec.voltage, V, rtol=1e-12)
    assert_allclose(rec.current, CURRENT, rtol=1e-12)
    assert rec.dt == pytest.approx(DT)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ([V, CURRENT], {"dt": DT}),
        ([CURRENT, V], {"rate": 1e4}),
        ([TIMES, V, CURRENT], {}),
        ([V * 1e3, CURRENT * 1e12], {"dt": DT, "voltage_unit": "mV", "current_unit": "pA"}),
        ([V, CURRENT, V * 2], {"dt": DT, "voltage_channel": 0, "current_channel": "1"}),
    ],
)
def test_a_table(rows, options, transpose):
    np.save("a.npy", np.transpose(rows) if transpose else rows)
    assert_is_the_sweep(aec.read("a.npy", **options))


def test_a_pair_of_files_with_several_sweeps():
    np.save("v.npy", [V * 0, V])
    np.save("i.npy", [CURRENT * 0, CURRENT])
    assert_is_the_sweep(aec.read("v.npy", current="i.npy", dt=DT, sweep=1))


@pytest.mark.parametrize(
    "arrays",
    [
        {"voltage": V, "current": CURRENT, "dt": DT, "note": "cell 3"},
        {"I": CURRENT, "V": V, "t": TIMES, "other": V * 2},
        {"Vm_mV": V * 1e3, "stim (nA)": CURRENT * 1e9, "rate_kHz": 10},
        {"soma_mV": V * 1e3, "injected_pA": CURRENT * 1e12, "time_ms": TIMES * 1e3},
    ],
)
def test_an_archive(arrays):
    np.savez("a.npz", **arrays)
    assert_is_the_sweep(aec.read("a.npz"))


def test_a_given_rate_wins_with_a_warning():
    np.savez("a.npz", v=V, i=CURRENT, dt=2 * DT)
    with pytest.warns(aec.AECWarning, match="5 kHz, but 10 kHz"):
        assert_is_the_sweep(aec.read("a.npz", dt=DT))


@pytest.mark.parametrize(
    ("voltage", "options", "cause"),
    [
        (V[:-1], {}, "lengths differ"),
        (np.where(abs(TIMES - 0.01) < 1e-3, np.nan, V), {}, "NaN"),
        (V * 1e3, {}, "millivolts.*--voltage-unit mV"),
        (CURRENT, {"current": "v.npy"}, "both the voltage and the current"),
        (V, {"dt": None}, "rate.*unknown"),
        (V, {"rate": 1e4}, "Both dt and rate"),
        (V, {"current": None}, "no current.*--current"),
        (V, {"current": "absent.npy"}, "absent.npy does not exist"),
        (V, {"sweep": 1}, "no sweep 1"),
        (V, {"voltage_unit": "pA"}, "not a unit of voltage"),
        (V, {"voltage_channel": "Vm"}, "no channel 'Vm'"),
        ([V, CURRENT, V], {"current": None}, "3 channels that could be the voltage"),
        (np.array([{}], dtype=object), {}, "pickled"),
        (V.astype(complex), {}, "complex"),
        ([], {}, "empty"),
    ],
)
def test_bad_input_names_its_cause(voltage, options, cause):
    np.save("v.npy", voltage)
    np.save("i.npy", CURRENT)
    with pytest.raises(aec.AECError, match=cause):
        aec.read("v.npy", **{"current": "i.npy", "dt": DT} | options)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.ibw"])
def test_a_truncated_file_is_called_damaged(tmp_path, name):
    np.save("a.npy", [V, CURRENT])
    np.savez("a.npz", v=V, i=CURRENT)
    write_igor(tmp_path / "a.ibw", V, b"V", DT, b"s")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:2000])
    with pytest.raises(aec.AECError, match=f"{name} is damaged"):
        aec.read(name, dt=DT)


def test_igor_waves_are_scaled_by_their_units(tmp_path):
    v = write_igor(tmp_path / "v.ibw", V * 1e3, b"mV", 0.1, b"ms")
    i = write_igor(tmp_path / "i.ibw", CURRENT * 1e6, b"\xb5A", DT, b"s")
    assert_is_the_sweep(aec.read(v, current=i))
    with pytest.raises(aec.AECError, match="swapped"):
        aec.read(i, current=v)
    with pytest.raises(aec.AECError, match="rates differ"):
        aec.read(v, current=write_igor(i, CURRENT, b"A", 2 * DT, b"s"))


def test_unscaled_and_mislabelled_igor_waves(tmp_path):
    v = write_igor(tmp_path / "v.ibw", V, b"", 1.0, b"")
    i = write_igor(tmp_path / "i.ibw", CURRENT * 1e12, b"mV", 1.0, b"")
    with pytest.raises(aec.AECError, match=r"rate.*unknown"):
        aec.read(v, current=i, current_unit="pA")
    assert_is_the_sweep(aec.read(v, current=i, current_unit="pA", dt=DT))


def test_a_missing_igor2_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "igor2", None)
    with pytest.raises(aec.AECError, match="pip install igor2"):
        aec.read(write_igor(tmp_path / "v.ibw", V, b"V", DT, b"s"))


def test_real_igor_waves(recordings):
    name = str(recordings / "gif" / "Cell3_Ger1Elec_ch{}_1007.ibw")
    rec = aec.read(name.format(2), current=name.format(3))
    assert (len(rec), rec.dt) == (100_000, pytest.approx(1e-4))
    assert -0.08 < rec.voltage.mean() < -0.05
    assert rec.current[0] == pytest.approx(-2.5e-12, abs=1e-16)


def test_real_arrays_that_python_2_wrote(recordings):
    brian = recordings / "brian"
    assert aec.read(brian / "trace.npy", current=brian / "current.npy", dt=DT).duration == 1
