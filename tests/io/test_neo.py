"""neo's objects, the formats read through them, and the formats that are only recognised."""

import pickle
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import acq4_aec as aec
from tests.io.samples import DT, traces

neo = pytest.importorskip("neo")
pq = pytest.importorskip("quantities")
V, CURRENT = traces()
RESULT = aec.Recording(
    V / 2,
    CURRENT,
    DT,
    holding=3e-11,
    signal_path=aec.SignalPath(filter_cutoff=1e4, bridge=0.0),
    provenance={"compensation": {"method": "aec"}, "dynamic_clamp": {"junction_potential": 0.014}},
    raw=V,
)


def signal(values, unit, name=None, rate=10, **more):
    return neo.AnalogSignal(values, unit, sampling_rate=rate * pq.kHz, name=name, **more)


def block_of(*signals):
    block = neo.Block()
    block.segments.append(neo.Segment())
    block.segments[0].analogsignals.extend(signals)
    return block


def assert_is_the_sweep(rec):
    assert rec.dt == pytest.approx(DT, rel=1e-12)
    assert_allclose(rec.voltage, V)
    assert_allclose(rec.current, CURRENT)


def test_a_recording_comes_back_whole():
    segment = aec.to_neo(RESULT)
    assert_allclose(segment.analogsignals[0].rescale("mV").magnitude[:, 0], V * 500)
    assert segment.analogsignals[1].t_stop.rescale("ms").item() == pytest.approx(40)
    block = aec.to_neo([RESULT.uncompensated(), RESULT])
    assert aec.from_neo(block).raw is None
    for again in (aec.from_neo(segment), aec.from_neo(block, sweep=1)):
        for name in ("voltage", "current", "raw", "dt", "holding"):
            assert_array_equal(getattr(again, name), getattr(RESULT, name))
        assert (again.signal_path, again.provenance) == (RESULT.signal_path, RESULT.provenance)


def test_a_segment_may_be_cut_and_rescaled_in_between():
    segment = aec.to_neo(RESULT).time_slice(10 * pq.ms, 30 * pq.ms)
    segment.analogsignals[0] = segment.analogsignals[0].rescale("mV")
    rec = aec.from_neo(segment)
    assert_allclose(rec.voltage, V[100:300] / 2)
    assert_allclose(rec.raw, V[100:300])
    assert rec.holding != RESULT.holding


def test_signals_are_known_by_their_units():
    v, i = signal(V * 1e4, pq.CompoundUnit("0.1*mV")), signal(CURRENT * 1e12, "pA")
    assert_is_the_sweep(aec.from_neo(block_of(signal(np.ones(40), "degC", rate=1), i, v)))
    for current in (i, CURRENT, CURRENT * 1e9 * pq.nA):
        assert_is_the_sweep(aec.from_neo(v, current))


def test_columns_are_channels():
    names = {"channel_names": np.array(["other", "soma"])}
    block = block_of(signal(np.c_[-V, V], "V", array_annotations=names), signal(CURRENT, "A"))
    with pytest.raises(aec.FileError, match="2 channels that could be the voltage"):
        aec.from_neo(block)
    assert_is_the_sweep(aec.from_neo(block, voltage_channel="soma"))


def test_what_cannot_be_converted_is_named():
    with pytest.raises(aec.FileError, match="rates differ"):
        aec.from_neo(signal(V, "V"), signal(CURRENT, "A", rate=20))
    with pytest.raises(aec.NoChannelError):
        aec.from_neo(signal(V, "dimensionless"), CURRENT)
    with pytest.raises(aec.InputError, match="not ndarray"):
        aec.from_neo(V)
    with pytest.raises(aec.InputError, match="no sweep 1"):
        aec.from_neo(aec.to_neo(RESULT), sweep=1)
    with pytest.raises(aec.InputError, match="Expected a Recording"):
        aec.to_neo(V)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_matlab_files_of_neo_and_of_plain_arrays(tmp_path):
    block = block_of(signal(V * 1e3, "mV", "Vm"), signal(CURRENT * 1e12, "pA", "Im"))
    neo.io.NeoMatlabIO(str(tmp_path / "a.mat")).write_block(block)
    assert_is_the_sweep(aec.read(tmp_path / "a.mat"))
    savemat(tmp_path / "b.mat", {"V_mV": np.c_[-V, V] * 1e3, "I": CURRENT, "fs": 1e4, "who": "me"})
    assert_is_the_sweep(aec.read(tmp_path / "b.mat", sweep=1))


def test_a_winedr_file(tmp_path):
    counts = np.random.default_rng(0).integers(-900, -500, (400, 2)).astype("<i2")
    entries = {"NBH": 2048, "NC": 2, "NP": 800, "AD": 2.048, "ADCMAX": 2047, "DT": 1e-4, "TU": "s"}
    for n, (name, unit, volts) in enumerate((("Vm", "mV", 0.01), ("Im", "pA", 0.001))):
        own = {"YN": name, "YU": unit, "YCF": volts, "YAG": 1, "YZ": 0, "YO": n}
        entries |= {f"{key}{n}": value for key, value in own.items()}
    header = "".join(f"{key}={value}\r\n" for key, value in entries.items()).encode()
    (tmp_path / "a.EDR").write_bytes(header.ljust(2048, b"\0") + counts.tobytes())
    rec = aec.read(tmp_path / "a.EDR")  # A count is 1 mV at the board.
    assert rec.dt == 1e-4
    assert_allclose(rec.voltage, counts[:, 0] * 1e-4, rtol=1e-6)
    assert_allclose(rec.current, counts[:, 1] * 1e-12, rtol=1e-6)


@pytest.mark.parametrize("name", ["wcp-file.wcp", "axograph-x.axgx"])
def test_public_files_are_seen_to_be_voltage_clamp(recordings, name):
    with pytest.raises(aec.FileError) as caught:
        aec.read(recordings / "other-formats" / name)
    assert caught.value.code == "voltage_clamp"


def test_a_public_winwcp_file_read_all_the_same(recordings):
    path = recordings / "other-formats/wcp-file.wcp"
    assert aec.count_sweeps(path) == 11
    rec = aec.read(path, sweep=10, voltage_channel="Vm")
    assert rec.dt == 1e-3
    assert_allclose(rec.voltage[[5, 50]], [-0.080, -0.020], atol=5e-4)


def test_a_pickle_is_never_loaded(tmp_path):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(aec.to_neo([RESULT])))
    with pytest.raises(aec.FileError, match="unsupported format"):
        aec.read(tmp_path / "a.pkl")


@pytest.mark.parametrize("suffix", [".wcp", ".smr", ".axgx", ".mat", ".h5"])
def test_damage_and_a_missing_neo_are_named(tmp_path, suffix, monkeypatch):
    (path := tmp_path / f"a{suffix}").write_bytes(b"junk" * 100)
    with pytest.raises(aec.FileError, match="not a valid"):
        aec.read(path)
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(aec.FileError, match="pip install neo"):
        aec.read(path.rename(path.with_suffix(".edr")))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.dat", b"DAT2\0\0\0\0v2x90.2".ljust(256, b"\0"), "HEKA.*export"),
        ("a.pul", b"eerT", "HEKA.*export"),
        ("a.mat", b"MATLAB 7.3 MAT-file", "MATLAB 7.3.*-v7"),
        ("a.xlsx", b"PK", "spreadsheet.*CSV"),
        ("a.nwb", None, "NWB 1.*Export"),
    ],
)
def test_a_format_that_is_only_recognised(tmp_path, name, content, words):
    if content:
        (tmp_path / name).write_bytes(content)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file["nwb_version"] = "NWB-1.0.5"
    with pytest.raises(aec.FileError, match=words) as caught:
        aec.read(tmp_path / name)
    assert caught.value.code == "unreadable_format"


@pytest.mark.parametrize("current", [-5e-11, -50 * pq.pA])
def test_one_number_is_a_constant_current(current):
    assert_allclose(aec.from_neo(signal(V, "V"), current).current, np.full(V.size, -5e-11))


def test_a_stretch_with_its_clock_reset_does_not_keep_the_sweeps_holding_current():
    current = np.repeat([0, -1e-10], 500)
    segment = aec.to_neo(aec.Recording(current * 1e8 - 0.07, current, 1e-4))
    part = segment.time_slice(0.06 * pq.s, 0.09 * pq.s, reset_time=True)
    assert aec.from_neo(part).holding == -1e-10
