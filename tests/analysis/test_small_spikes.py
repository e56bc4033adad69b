"""Small spikes, stimulus artefacts, and what resembles either, with no current to go by."""

import numpy as np
import pytest
from scipy.signal import bessel, lfilter

import acq4_aec as aec
from tests.analysis.test_spike_detection import CURRENTS, DT, codes, low_pass, noise, train

TIMES = np.arange(0.11, 0.9, 0.047)


def detect(voltage, dt=DT, sd=1.5e-4):
    return aec.detect_spikes(voltage + noise(voltage.size, sd), dt=dt)


def events(times, sizes, rise, decay, dt=DT, duration=1.0):
    """Differences of two exponentials that start at `times` and peak at `sizes`."""
    kicks = np.zeros((2, round(duration / dt)))
    kicks[0, np.round(np.divide(times, dt)).astype(int)], kicks[1, 1] = sizes, 1
    trace, one = (low_pass(low_pass(each, rise, dt), decay, dt) for each in kicks)
    return trace / one.max()


def small(times, size, rest, width=4e-4, undershoot=0.4, dt=DT):
    after = events(np.add(times, width), undershoot * size, 3 * width, 0.012, dt)
    return train(times, size, width=width, rest=rest, dt=dt) - after


def artefacts(times, size, shape, dt):
    """A stimulator's pulses, through a 4 kHz Bessel filter."""
    t, pulses = np.arange(round(1 / dt)) * dt, 0.0
    for time in times:
        lag = (t - time + dt / 2) * 1e3
        pulses += (lag > 0) * {
            "brief": lag < 0.2,
            "long": lag < 1,
            "biphasic": 1.0 * (lag < 0.2) - (lag > 0.2) * (lag < 0.4),
            "decaying": np.exp(-np.abs(lag) / 0.5),
            "rounded": np.exp(-(((lag - 1) / 0.3) ** 2)),
        }[shape]
    pulses = lfilter(*bessel(2, 4e3, fs=1 / dt, norm="mag"), pulses)
    return size * pulses / pulses.max()


@pytest.mark.parametrize("every", [1, 4, 8])
@pytest.mark.parametrize(("offset", "sd"), [(0, 0), (0, 5e-4), (-0.04, 1e-4), (0.06, 1e-4)])
def test_the_small_spikes_of_a_real_cell(recordings, every, offset, sd):
    voltage = np.loadtxt(recordings / "steps" / "mean_frequency_2.txt")[::every, 1] * 1e-3
    crossings = np.flatnonzero(np.diff((voltage > -0.016).astype(int)) == 1)
    spikes = detect(voltage + offset, every * 25e-6, sd)
    assert crossings.size == 29
    assert spikes.times == pytest.approx(crossings * every * 25e-6 + 1e-3, abs=1e-3)
    assert codes(spikes) == ["small_spikes"]


@pytest.mark.parametrize("size", [0.008, 0.012, 0.017, 0.024])
@pytest.mark.parametrize(
    ("rest", "width", "undershoot"),
    [(-0.035, 4e-4, 0.4), (-0.035, 4e-4, 0), (-0.06, 4e-4, 0.5), (-0.04, 1.5e-3, 0.5)],
)
def test_small_spikes(size, rest, width, undershoot):
    spikes = detect(small(TIMES, size, rest, width, undershoot))
    assert spikes.times == pytest.approx(TIMES, abs=6e-4)


def test_one_small_spike_and_small_ones_after_a_tall_one():
    assert detect(small([0.5], 0.012, -0.035)).times == pytest.approx([0.5], abs=3e-4)
    plateau = low_pass(0.03 * (np.arange(10000) > 600), 5e-3)
    voltage = small(TIMES, 0.013, -0.065) + plateau + train([0.064], 0.07, rest=0.0)
    assert detect(voltage).times == pytest.approx([0.064, *TIMES], abs=3e-4)


def test_peaks_that_could_be_spikes_are_never_passed_over_in_silence():
    spikes = detect(train(TIMES, 0.012))
    assert (len(spikes), codes(spikes)) == (0, ["possible_spikes"])


@pytest.mark.parametrize("dt", [1e-4, 2e-5])
@pytest.mark.parametrize("shape", ["brief", "long", "biphasic", "decaying", "rounded"])
@pytest.mark.parametrize("evoked", [slice(None), slice(3, 4)])
@pytest.mark.parametrize("latency", [4e-3, 0.035])
def test_artefacts_among_full_sized_spikes(dt, shape, evoked, latency):
    times = TIMES[evoked] + latency
    voltage = train(times, dt=dt, rest=-0.07) + artefacts(TIMES, 0.032, shape, dt)
    assert detect(voltage, dt).times == pytest.approx(times, abs=2e-4)


@pytest.mark.parametrize("shape", ["brief", "biphasic"])
@pytest.mark.parametrize("size", [0.06, 0.15])
def test_artefacts_as_tall_as_the_spikes(shape, size):
    spikes = detect(train(TIMES[::3] + 5e-3) + artefacts(TIMES, size, shape, DT))
    assert spikes.times == pytest.approx(TIMES[::3] + 5e-3, abs=2e-4)
    assert codes(spikes) == ["glitches"]


@pytest.mark.parametrize("dt", [1e-4, 2e-5])
@pytest.mark.parametrize("shape", ["brief", "long", "biphasic", "decaying"])
@pytest.mark.parametrize("size", [0.01, 0.032])
def test_artefacts_alone_and_among_small_spikes(dt, shape, size):
    stimuli = artefacts(TIMES + 0.03, size, shape, dt)
    assert len(detect(stimuli + events(TIMES + 0.032, 5e-3, 1e-3, 0.01, dt) - 0.05, dt)) == 0
    spikes = detect(stimuli + small(TIMES, 0.012, -0.035, dt=dt), dt)
    assert spikes.times == pytest.approx(TIMES, abs=4e-4)


def test_spikes_that_shrink_by_degrees_are_no_artefacts():
    voltage = train(TIMES, np.geomspace(0.1, 0.03, TIMES.size))
    assert detect(voltage).times == pytest.approx(TIMES, abs=2e-4)


@pytest.mark.parametrize("rest", [-0.07, -0.045, 0.0])
def test_no_small_spikes_in_synaptic_potentials_noise_or_hum(rest):
    rng, t = np.random.default_rng(5), np.arange(10000) * DT
    random = rng.uniform(0, 0.99, 60)
    for voltage in (
        events(TIMES, 0.012, 5e-4, 5e-3),
        events(random, rng.exponential(2.5e-3, 60), 2e-4, 1.5e-3),
        events(random[:30], 6e-3, 5e-4, 4e-3) - events(random[30:], 6e-3, 5e-4, 8e-3),
        *(low_pass(noise(10000, 3e-3 * (2 * tau / DT) ** 0.5), tau) for tau in (5e-4, 3e-3)),
        events(TIMES, 8e-3, 5e-4, 4e-3) - events(TIMES + 3e-3, 6e-3, 2e-3, 0.015),
        0.02 * low_pass(1.0 * (t % 0.05 > 0.048), 2e-3),
        *(6e-3 * np.sin(2 * np.pi * hz * t) for hz in (50, 60, 120, 300)),
        *(1e7 * low_pass(np.r_[0, current], 3e-3) for current in CURRENTS.values()),
    ):
        assert len(detect(voltage + rest)) == 0


def test_an_array_needs_its_interval_and_a_recording_has_its_own():
    with pytest.raises(aec.InputError, match="dt=1e-4"):
        aec.detect_spikes(train([0.5]))
    with pytest.raises(aec.InputError, match="Leave dt out"):
        aec.detect_spikes(detect(train([0.5])).recording, dt=DT)
    with pytest.raises(aec.InputError, match="millivolts"):
        aec.detect_spikes(train([0.5]) * 1e3, dt=DT)


@pytest.mark.parametrize(
    ("rest", "size", "decay"), [(-0.045, 0.02, 2e-3), (-0.03, 0.016, 1.5e-3), (-0.045, 0.05, 8e-3)]
)
def test_epsps_that_pass_for_spikes_never_do_so_in_silence(rest, size, decay):
    spikes = detect(rest + events(TIMES[::3], size, 3e-4, decay))
    assert not len(spikes) or "like_epsps" in codes(spikes)


@pytest.mark.parametrize("resistance", [0, 5e6])
def test_spikes_on_every_pulse_keep_their_height(resistance):
    ticks = np.round(TIMES / DT).astype(int)
    current = np.zeros(10000)
    current[ticks[:, None] + np.arange(-7, 13)] = 2.5e-9
    voltage = train(TIMES, 0.09, width=3e-4) + resistance * low_pass(current, 1e-4)
    spikes = aec.detect_spikes(aec.Recording(voltage + noise(10000, 1e-4), current, DT))
    assert spikes.peaks == pytest.approx(voltage[ticks], abs=1e-3)


def test_real_spikes_on_every_pulse_keep_their_height(recordings):
    sweep = aec.read(recordings / "abf" / "18425108.abf")
    spikes = aec.detect_spikes(sweep)
    tops = sweep.voltage[25000:30000].reshape(20, -1).max(axis=1)  # 20 pulses at 100 Hz from 1 s
    assert spikes.peaks == pytest.approx(tops, abs=5e-4)
