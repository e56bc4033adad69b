"""NWB files as converters write them: with no table, odd links, odd times and filled tails."""

from datetime import datetime, timezone

import numpy as np
import pytest
from numpy.testing import assert_allclose

import acq4_aec as aec
from tests.io.samples import traces

pynwb = pytest.importorskip("pynwb")
CURRENTS = [traces(seed=n)[1] for n in range(12)]
VOLTAGES = [-0.07 + 2e7 * np.r_[0, current[:-1]] for current in CURRENTS]  # through 20 MΩ


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    nwb = pynwb.NWBFile("test", "1", datetime(2020, 1, 1, tzinfo=timezone.utc))
    device = nwb.create_device("amplifier")
    made = {e: nwb.create_icephys_electrode(name=e, description=e, device=device) for e in "ab"}

    def add(name, number, data, electrode="a", start=0.0, *, played=False, **more):
        kinds = pynwb.icephys
        kind = kinds.CurrentClampStimulusSeries if played else kinds.CurrentClampSeries
        timing = {"rate": 1e4, "starting_time": number + start, "sweep_number": np.uint32(number)}
        series = kind(name=name, data=data, electrode=made[electrode], gain=1.0, **timing, **more)
        (nwb.add_stimulus if played else nwb.add_acquisition)(series)

    for n in (0, 1, 2, 3, 4):
        add(f"s{n}", n, VOLTAGES[n])
    add("s0", 0, CURRENTS[0], "b", played=True)
    add("s1", 1, CURRENTS[1], start=5e-4, played=True)
    add("s2", 2, np.r_[CURRENTS[2][5:], np.zeros(5)], start=5e-4, played=True)
    add("s3", 3, np.r_[np.zeros(20), CURRENTS[3]], start=-2e-3, played=True)
    add("odd", 40, CURRENTS[4] * 1e12, "b", played=True, conversion=1e-12)
    add("s5_first", 5, VOLTAGES[5])
    add("s5_second", 5, VOLTAGES[6], "b")
    add("s5", 5, CURRENTS[6], "b", played=True)
    add("s7", 7, np.r_[VOLTAGES[7][:250], np.full(150, np.nan)])
    add("s8", 8, np.r_[VOLTAGES[8][:250] + 0.01, np.zeros(150)], offset=-0.01)
    add("s9", 9, VOLTAGES[9][:250])
    add("s10", 10, VOLTAGES[10][:250])
    add("s10", 10, CURRENTS[10], start=-10.0, played=True)
    for n in (7, 8, 9):
        add(f"s{n}", n, CURRENTS[n], played=True)
    with pynwb.NWBHDF5IO(path := tmp_path_factory.mktemp("nwb") / "cell.nwb", "w") as file:
        file.write(nwb)
    return path


@pytest.mark.parametrize(
    ("sweep", "told", "part"),
    [
        (0, "electrode 'b'", slice(None)),
        (1, "0.5 ms after.*sample by sample", slice(None)),
        (2, "0.5 ms after.*by these times|first 0.0005 s", slice(5, None)),
        (3, "2 ms before.*by these times", slice(None)),
        (7, "stopped early.*NaN", slice(250)),
        (8, "stopped early.*zero", slice(250)),
        (9, "ends before its current", slice(250)),
        (10, "at another time|ends before", slice(250)),
    ],
)
def test_each_sample_meets_its_own_current(path, sweep, told, part):
    with pytest.warns(aec.AECWarning, match=told):
        rec = aec.read(path, sweep=sweep)
    assert_allclose(rec.voltage, VOLTAGES[sweep][part])
    assert_allclose(rec.current, CURRENTS[sweep][part])


def test_one_cell_of_a_pair_never_gets_the_others_stimulus(path):
    assert_allclose(aec.read(path, sweep=6).current, CURRENTS[6])
    with pytest.raises(aec.FileError, match="no stimulus belongs to 's5_first'"):
        aec.read(path, sweep=5)


@pytest.mark.filterwarnings("ignore::acq4_aec.AECWarning")
def test_any_stimulus_can_be_named(path):
    with pytest.raises(aec.FileError, match=r"'odd'.*--current-channel"):
        aec.read(path, sweep=4)
    assert_allclose(aec.read(path, sweep=4, current_channel="odd").current, CURRENTS[4])
    same = aec.read(path, voltage_channel="s0", current_channel="s0")
    assert_allclose(same.voltage, VOLTAGES[0])
    assert_allclose(same.current, CURRENTS[0])
