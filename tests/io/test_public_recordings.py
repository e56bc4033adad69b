"""Every public recording, against the library of its format and its published description."""

import h5py
import numpy as np
import pytest
from MetaArray import MetaArray
from numpy.testing import assert_allclose, assert_array_equal

import acq4_aec as aec


@pytest.fixture
def abf(recordings):
    pyabf = pytest.importorskip("pyabf")
    return lambda name: (path := recordings / "abf" / f"{name}.abf", pyabf.ABF(str(path)))


@pytest.mark.filterwarnings("ignore:.*several voltage channels")
@pytest.mark.parametrize(
    ("name", "voltage", "current", "unit"),
    [
        ("DRN656_AEC", 0, 1, 1e-12),
        ("18425108", 1, 0, 1e-9),
        ("2020_03_02_0000", 0, 1, 1e-12),
        ("File_axon_5", 0, None, 1e-12),
        ("190619B_0003", 0, None, 1e-12),
    ],
)
def test_abf_agrees_with_pyabf(abf, name, voltage, current, unit):
    path, file = abf(name)
    assert aec.count_sweeps(path) == file.sweepCount
    for sweep in file.sweepList:
        rec = aec.read(path, sweep=sweep)
        assert rec.dt == 1 / file.dataRate
        file.setSweep(sweep, voltage)
        assert_allclose(rec.voltage, file.sweepY * 1e-3, rtol=1e-6)
        file.setSweep(sweep, current or 0)
        expected = file.sweepC if current is None else file.sweepY
        assert_allclose(rec.current, expected.astype(float) * unit, rtol=1e-6)


@pytest.mark.parametrize(("name", "output"), [("2020_03_02_0000", "current"), ("18425108", "ME1")])
def test_a_rebuilt_command_agrees_with_the_recorded_current(abf, name, output):
    """The first has a user list, and the second a train of pulses on its second output."""
    path, file = abf(name)
    for sweep in file.sweepList:
        monitor = aec.read(path, sweep=sweep).current
        command = aec.read(path, sweep=sweep, current_channel=output).current
        assert np.std(monitor - command) < 5e-12 + 0.02 * np.ptp(monitor)


def test_a_current_labelled_as_voltage(abf):
    path, file = abf("190619B_0003")
    with pytest.warns(aec.AECWarning, match="'IN 2' .* mislabelled current"):
        rec = aec.read(path, current_channel="IN 2", current_unit="nA")
    file.setSweep(0, 1)
    assert_allclose(rec.current, file.sweepY.astype(float) * 1e-9, rtol=1e-6)


def test_a_missing_stimulus_file(abf):
    with pytest.raises(aec.AECError, match=r"sine sweep magnitude 20\.abf is missing"):
        aec.read(abf("171116sh_0017")[0])


@pytest.mark.slow
def test_a_damaged_abf2_header_raises_nothing_but_our_errors(abf, tmp_path):
    content = np.fromfile(abf("File_axon_5")[0], np.uint8)
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(60):
        damaged = content.copy()
        damaged[rng.integers(4, 340, 4)] = rng.integers(0, 256, 4)
        damaged.tofile(tmp_path / "a.abf")
        try:
            aec.read(tmp_path / "a.abf")
        except aec.AECError:
            refused += 1
    assert refused


@pytest.mark.slow
def test_nwb(recordings):
    pytest.importorskip("pynwb")
    path = recordings / "nwb/99111002.nwb"
    assert aec.count_sweeps(path) == 16
    for sweep in (0, 1, 15):
        rec = aec.read(path, sweep=sweep)
        with h5py.File(path, "r") as file:
            millivolts = file[f"acquisition/ic__Step__{sweep + 1}/data"][()]
            nanoamps = file[f"stimulus/presentation/ics__Step__{sweep + 1}/data"][()]
        assert rec.dt == 1e-4
        assert_allclose(rec.voltage, millivolts.astype(float) * 1e-3)
        assert_allclose(rec.current, nanoamps.astype(float) * 1e-9)


@pytest.mark.parametrize("name", ["Elec_ch{}_1007", "Test_ch{}_1009", "Test_ch{}_1013"])
def test_igor(recordings, name):
    binarywave = pytest.importorskip("igor2.binarywave")
    v, i = (recordings / "gif" / f"Cell3_Ger1{name.format(n)}.ibw" for n in (2, 3))
    rec = aec.read(v, current=i)
    assert rec.dt == pytest.approx(1e-4)
    assert_array_equal(rec.voltage, binarywave.load(v)["wave"]["wData"])
    assert_array_equal(rec.current, binarywave.load(i)["wave"]["wData"])


@pytest.mark.filterwarnings("ignore:.*created on Python 2")
@pytest.mark.parametrize("name", ["trace.npy", "compensatedtrace.npy"])
def test_brian(recordings, name):
    v, i = recordings / "brian" / name, recordings / "brian/current.npy"
    with pytest.raises(aec.AECError, match=r"sampling rate .* is unknown"):
        aec.read(v, current=i)
    assert_array_equal(aec.read(v, current=i, dt=1e-4).voltage, np.load(v))


@pytest.mark.parametrize("name", ["neutralised.dat", "no-neutralisation.dat"])
def test_model_cell(recordings, name):
    path = recordings / "model-cell" / name
    with pytest.raises(aec.AECError, match="no current channel"):
        aec.read(path)
    millivolts = np.loadtxt(path)
    rec = aec.read(path, current=np.zeros(millivolts.size), dt=4e-6, voltage_unit="mV")
    assert_allclose(rec.voltage, millivolts * 1e-3)


@pytest.mark.slow
def test_acq4_sequence(recordings):
    folder = recordings / "acq4/CCIV_000"
    assert aec.count_sweeps(folder) == 11
    for sweep in range(11):
        rec = aec.read(folder, sweep=sweep)
        array = MetaArray(file=str(folder / f"{sweep:03}/Clamp1.ma"))
        assert_array_equal(rec.voltage, array["Channel":"primary"].asarray())
        assert rec.current[1600] * 1e12 == pytest.approx(80 * sweep - 400, abs=1e-3)
