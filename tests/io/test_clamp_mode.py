"""Current clamp is told from voltage clamp by the telegraph, the labels and the data together."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import acq4_aec as aec
from tests.io.samples import write_abf

pyabf = pytest.importorskip("pyabf")

RNG = np.random.default_rng(0)
N = 6400
STEP = 1.0 * ((np.arange(N) >= 1100) & (np.arange(N) < 4100))
EPOCHS = [(1, 0, 0, 1000), (1, -20, 0, 3000)]  # the same step, after the first N / 64 samples


def lowpass(x, ms):
    keep = np.exp(-0.1 / ms)
    return lfilter([0, 1 - keep], [1, -keep], x)


def noisy(pa, mv):
    return np.c_[pa + RNG.normal(0, 5, N), mv + RNG.normal(0, 0.1, N)][None]


def current_clamp(pa, electrode=10, membrane=150):
    return noisy(pa, -65 + 1e-3 * (electrode * lowpass(pa, 0.1) + membrane * lowpass(pa, 15)))


def voltage_clamp(mv):
    """A 10 MΩ pipette on 190 MΩ and 100 pF."""
    return noisy(100 * (mv - 0.95 * lowpass(mv, 0.95)) / 2, -65 + mv)


def telegraphs(*modes):
    count = len(modes)
    return [(4512, f"{count}h", *[1] * count), (4544, f"{count}h", *[24] * count),
            (4576, f"{count}f", *[1] * count), (4768, f"{count}h", *modes)]  # fmt: skip


@pytest.fixture
def write(tmp_path):
    def write(data, output="mV", units=("pA", "mV"), epochs=EPOCHS, fields=()):
        path = tmp_path / "a.abf"
        return write_abf(path, data, units, output=output, epochs=epochs, fields=fields)

    return write


@pytest.mark.parametrize(
    "data",
    [
        current_clamp(-100 * STEP),
        current_clamp(200 * STEP, electrode=0),
        current_clamp(-300 * STEP, electrode=80, membrane=40),
        current_clamp(600 * lowpass(RNG.normal(0, 1, N), 3)),
        current_clamp(RNG.uniform(-500, 500, N)),
    ],
)
def test_the_data_outweigh_a_command_labelled_in_millivolts(write, data):
    with pytest.warns(aec.AECWarning, match="current clamp.*although.*in mV.*--voltage-channel"):
        rec = aec.read(path := write(data))
    assert_allclose(rec.voltage * 1e3, data[0, :, 1], atol=1 / 32)
    assert_allclose(rec.current * 1e12, data[0, :, 0], atol=1 / 32)
    assert "warnings" not in aec.read(path, voltage_channel="IN 1").provenance


@pytest.mark.parametrize("output", ["mV", "pA"])
def test_voltage_clamp_is_refused_whatever_the_label(write, output):
    with pytest.raises(aec.FileError) as caught:
        aec.read(write(voltage_clamp(-20 * STEP), output))
    assert caught.value.code == "voltage_clamp"
    assert ("although its command is in pA" in str(caught.value)) == (output == "pA")


def test_a_smooth_voltage_command_is_not_taken_for_a_membrane(write):
    wave = np.r_[np.zeros(100), -10 * (1 - np.cos(2 * np.pi * np.arange(N - 100) / 900))]
    with pytest.raises(aec.FileError, match="follows its command"):
        aec.read(write(voltage_clamp(wave), epochs=[(5, -20, 0, N - 100, 900, 0)]))


def test_a_telegraph_against_the_data_needs_the_user(write):
    path = write(current_clamp(-100 * STEP), fields=telegraphs(0, 0))
    with pytest.raises(aec.FileError, match=r"amplifier.*although.*membrane.*--voltage-channel"):
        aec.read(path)
    assert aec.read(path, voltage_channel=1).voltage.min() == pytest.approx(-0.081, abs=1e-3)


def test_a_telegraph_outweighs_a_label(write):
    with pytest.warns(aec.AECWarning, match="amplifier reported current clamp, although"):
        aec.read(write(current_clamp(0 * STEP), fields=telegraphs(1, 1)))


def test_another_cells_clamp_current_is_no_stimulus(write):
    rec = aec.read(write(current_clamp(-20 * STEP), "pA", fields=telegraphs(0, 1)))
    assert_allclose(rec.current, -20e-12 * STEP)


def test_a_mislabelled_command_can_be_named(write):
    path = write(current_clamp(-20 * STEP)[..., 1:], units=("mV",))
    with pytest.raises(aec.NoChannelError, match=r"'Cmd 0' \(mV\).*--current-unit"):
        aec.read(path)
    rec = aec.read(path, current_channel="Cmd 0", current_unit="pA")
    assert_allclose(rec.current, -20e-12 * STEP)


def test_a_table_is_judged_by_its_data(tmp_path):
    def read(data):
        np.savetxt(tmp_path / "a.txt", data[0], "%.3f", header="I (pA) V (mV)")
        return aec.read(tmp_path / "a.txt", dt=1e-4)

    with pytest.raises(aec.FileError, match="voltage-clamp"):
        read(voltage_clamp(10 * STEP))
    assert len(read(noisy(500 * STEP, 30 * STEP))) == N  # a pipette in the bath
    assert len(read(current_clamp(-500 * STEP, electrode=120, membrane=5))) == N


def test_public_steps_whose_command_is_labelled_in_millivolts(recordings):
    file = pyabf.ABF(str(path := recordings / "steps/PYR2.abf"))
    for sweep in (0, 12):
        with pytest.warns(aec.AECWarning, match="read as current clamp"):
            rec = aec.read(path, sweep=sweep)
        for channel, values in enumerate((rec.current * 1e12, rec.voltage * 1e3)):
            file.setSweep(sweep, channel)
            assert_allclose(values, file.sweepY, rtol=1e-5)
