"""Spike detection on traces whose spikes are known, and on traces that have none."""

import warnings
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from scipy.signal import lfilter

import acq4_aec as aec
from acq4_aec import stimuli

DT = 1e-4


def low_pass(values, tau, dt=DT):
    decay = np.exp(-dt / tau)
    return values[0] + lfilter([0, 1 - decay], [1, -decay], values - values[0])


def noise(size, sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, size)


def train(times, heights=0.095, *, duration=1.0, dt=DT, width=4e-4, rest=-0.065):
    """Bumps that rise with an SD of `width` and fall half as fast."""
    t = np.arange(round(duration / dt)) * dt
    voltage = np.full(t.size, rest)
    for time, height in np.broadcast(times, heights):
        near = slice(*np.searchsorted(t, [time - 6 * width, time + 12 * width]))
        lag = t[near] - time
        voltage[near] += height * np.exp(-0.5 * (lag / np.where(lag < 0, width, 2 * width)) ** 2)
    return voltage


def detect(voltage, current=None, dt=DT, **options):
    current = np.zeros(len(voltage)) if current is None else current
    return aec.detect_spikes(aec.Recording(voltage, current, dt), **options)


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize("rate", [5e3, 1e4, 2e4, 1e5])
@pytest.mark.parametrize("count", [1, 7, 200])
@pytest.mark.parametrize("sd", [0, 3e-4, 3e-3])
def test_trains_at_any_rate(rate, count, sd):
    times = (np.arange(count) + 0.5) / count
    voltage = train(times, dt=1 / rate, width=3e-4)
    spikes = detect(voltage + noise(voltage.size, sd), dt=1 / rate)
    assert spikes.times == pytest.approx(times, abs=4e-4)
    assert spikes.hit_rate > 0.99


@pytest.mark.parametrize("plateau", [0, 0.015])
def test_bursts_with_falling_peaks(plateau):
    times = (np.array([[0.2], [0.6]]) + np.arange(6) * 0.006).ravel()
    voltage = train(times, np.tile([0.095, 0.075, 0.06, 0.045, 0.035, 0.028], 2) - plateau)
    voltage += train([0.2, 0.6], plateau, width=0.02, rest=0.0) + noise(voltage.size, 2e-4)
    assert detect(voltage).times == pytest.approx(times, abs=3e-4)


@pytest.mark.parametrize("width", [1e-3, 2e-3])
def test_broad_noisy_tops_count_once(width):
    times = np.arange(0.05, 1, 0.05)
    voltage = np.minimum(train(times, dt=2e-5, width=width), 0.02)
    spikes = detect(voltage + noise(voltage.size, 2e-3), dt=2e-5)
    assert spikes.times == pytest.approx(times, abs=width)
    assert not spikes.findings


@pytest.mark.parametrize("tau", [5e-4, 1e-3, 2e-3])
@pytest.mark.parametrize("offset", [0, 0.065])
def test_spikes_through_a_slow_electrode(tau, offset):
    times = np.arange(0.05, 1, 0.1)
    clean = low_pass(train(times, rest=-0.055), tau) + offset
    lag = clean[:1000].argmax() * DT - times[0]
    assert detect(clean + noise(10000, 2e-4)).times == pytest.approx(times + lag, abs=2.5e-4)


def epsps(size, decay):
    kicks = np.zeros(20000)
    kicks[1000::1500] = 1
    shape = low_pass(low_pass(kicks, 5e-4), decay)
    return size * shape / shape.max()


@pytest.mark.parametrize(
    "voltage",
    [
        np.zeros(1),
        np.zeros(3),
        np.zeros(5000),
        np.linspace(0, 0.1, 5000),
        *(noise(100000, sd) for sd in (1e-4, 3e-3, 0.02)),
        *(low_pass(noise(100000, 0.015 * (2 * tau / DT) ** 0.5), tau) for tau in (1e-3, 1e-2)),
        *(0.05 * np.sin(2 * np.pi * f * DT * np.arange(9000)) for f in (50, 60, 180, 400)),
        *(epsps(size, decay) + noise(20000, 2e-4) for size, decay in [(0.03, 3e-3), (0.045, 0.01)]),
    ],
)
def test_none_without_current(voltage):
    spikes = detect(voltage - 0.07)
    assert len(spikes) == 0
    assert np.isnan(spikes.threshold)
    assert not spikes.findings


def test_spikes_among_big_epsps():
    times = [0.33, 0.93, 1.53]
    voltage = train(times, duration=2) + epsps(0.03, 5e-3) + noise(20000, 2e-4)
    spikes = detect(voltage)
    assert spikes.times == pytest.approx(times, abs=2e-4)
    assert -0.035 < spikes.threshold < 0.03


CURRENTS = {
    "white": stimuli.white_noise(2, DT, 2e-9, seed=1),
    "coloured": stimuli.ou_noise(2, DT, 0.5e-9, 2e-3, seed=1),
    "synaptic": stimuli.synaptic_noise(2, DT, 2e-11, amplitude=2e-9, seed=1),
    "step": stimuli.step(2, DT, 1e-9, start=0.5, stop=1),
    "pulses": 2e-9 * (np.arange(20000) % 2000 > 1985),
    "one pulse": stimuli.step(2, DT, 2e-9, start=0.5, stop=0.501),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURRENTS)
@pytest.mark.parametrize("tau", [3e-3, 0.02])
@pytest.mark.parametrize("state", ["compensated", "raw", "bridge"])
def test_none_in_a_passive_cell(name, tau, state):
    current = np.r_[0, CURRENTS[name]]
    voltage = -0.07 + 100e6 * low_pass(current, tau) + noise(current.size, 2e-4)
    if state != "compensated":
        voltage += 70e6 * low_pass(current, 3e-4)
    if state == "bridge":
        voltage -= 70e6 * np.r_[0, current[:-1]]
    spikes = detect(voltage, current)
    assert len(spikes) == 0
    assert codes(spikes) == ([] if state == "compensated" else ["uncompensated"])


@pytest.mark.parametrize("name", ["white", "coloured", "step"])
def test_spikes_are_found_in_a_raw_trace(name):
    current, times = CURRENTS[name], np.arange(0.07, 2, 0.1)
    voltage = train(times, duration=2) + low_pass(np.r_[0, current], 0.02)[1:] * 30e6
    spikes = detect(voltage + 70e6 * low_pass(np.r_[0, current], 2e-4)[1:], current)
    assert spikes.times == pytest.approx(times, abs=3e-4)
    assert "uncompensated" in codes(spikes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "factor", "told"), [("interneuron", 1, False), ("sharp", 1.3, True)]
)
def test_dendrites_are_not_taken_for_a_poor_compensation(preset, factor, told):
    rig, dt = aec.rigs.VirtualRig(preset, seed=1), 5e-5
    cal = aec.calibrate(rig.record(stimuli.white_noise(1, dt, 3e-10, seed=1), dt))
    rig.electrode = replace(rig.electrode, resistance=factor * rig.electrode.resistance)
    rig.cell = replace(rig.cell, spiking=not told)
    sweep = rig.simulate(stimuli.ou_noise(1, dt, 2e-10, 3e-3, seed=3), dt)
    compensated = cal.compensate(sweep.recording)
    spikes = aec.detect_spikes(compensated)
    assert ("uncompensated" in codes(spikes)) == told
    if not told:
        assert len(spikes) == np.sum(np.diff(1 * (sweep.membrane > 0)) > 0) > 0
        np.testing.assert_array_equal(spikes.peaks, compensated.voltage[spikes.indices])


@pytest.mark.parametrize("latency", [1.5e-3, 2e-3, 3e-3])
def test_spikes_locked_to_pulses(latency):
    current = 1e-9 * ((np.arange(10000) + 500) % 1000 < 20)
    times = np.arange(0.05, 1, 0.1) + latency
    voltage = train(times) + 100e6 * low_pass(current, 0.01) + noise(10000, 1e-4)
    assert detect(voltage, current).times == pytest.approx(times, abs=3e-4)


@pytest.mark.parametrize("conductance", [30e-9, -5e-9])
def test_a_current_that_follows_the_spikes_does_not_hide_them(conductance):
    times = np.arange(0.05, 1, 0.05)
    voltage = train(times) + noise(10000, 1e-4)
    spikes = detect(voltage, conductance * (-0.065 - np.r_[-0.065, voltage[:-1]]))
    assert spikes.times == pytest.approx(times, abs=2e-4)
    assert not spikes.findings


def test_stray_samples_are_not_spikes():
    voltage = train([0.5]) + noise(10000, 3e-4)
    voltage[[1000, 7000]] += 0.04, 0.06
    spikes = detect(voltage)
    assert spikes.times == pytest.approx([0.5])
    assert codes(spikes) == ["glitches"]


@pytest.mark.parametrize("peak", [0.02, -0.025])
def test_integrate_and_fire_spikes_of_one_sample(peak):
    voltage = np.tile(np.r_[np.linspace(-0.06, -0.05, 299), peak], 20)[:-9]
    assert len(detect(voltage + noise(voltage.size, 1e-4))) == 19


def test_rates_follow_signal_detection_theory():
    times = np.arange(0.01, 4, 0.01)
    heights = 0.09 + noise(times.size, 0.005)
    spikes = detect(train(times, heights, duration=4) + noise(40000, 2e-4), threshold=0.02)
    assert len(spikes) == pytest.approx((heights > 0.085).sum(), abs=5)
    whole = detect(train(times, heights, duration=4) + noise(40000, 2e-4))
    assert whole.peaks.std() == pytest.approx(0.005, rel=0.1)
    assert whole.hit_rate > 0.9999
    assert whole.false_alarm_rate < 1e-6


def test_a_given_threshold_finds_small_spikes():
    voltage = train([0.2, 0.5], 0.012) + noise(10000, 1e-4)
    assert len(detect(voltage)) == 0
    assert detect(voltage, threshold=-0.058).times == pytest.approx([0.2, 0.5], abs=2e-4)


def test_result_is_immutable_and_bad_input_is_refused():
    spikes = detect(train([0.5]))
    assert "1 in 1 s" in repr(spikes)
    with pytest.raises(FrozenInstanceError):
        spikes.threshold = 0
    with pytest.raises(ValueError, match="read-only"):
        spikes.peaks[0] = 0
    with pytest.raises(aec.AECError, match="volts"):
        detect(train([0.5]), threshold=-20)
    with pytest.raises(aec.AECError, match="Recording"):
        aec.detect_spikes(train([0.5]))


@pytest.mark.slow
def test_brian_recording(recordings):
    folder = recordings / "brian"
    raw = aec.read(folder / "trace.npy", current=folder / "current.npy", dt=1e-4)
    theirs = aec.detect_spikes(
        aec.read(folder / "compensatedtrace.npy", current=folder / "current.npy", dt=1e-4)
    )
    ours, unaided = aec.detect_spikes(aec.fit_electrode(raw).compensate()), aec.detect_spikes(raw)
    assert len(theirs) == len(ours) == len(unaided) == 5
    assert ours.times == pytest.approx(theirs.times, abs=3e-4)
    assert (codes(ours), codes(unaided)) == ([], ["uncompensated"])


@pytest.mark.parametrize(("kind", "number"), [("Elec", 1007), ("Test", 1009), ("Test", 1013)])
def test_recordings_of_pozzorini(recordings, kind, number):
    name = str(recordings / "gif" / f"Cell3_Ger1{kind}_ch{{}}_{number}.ibw")
    rec = aec.read(name.format(2), current=name.format(3))
    crossings = np.flatnonzero(np.diff((rec.voltage > 0).astype(int)) == 1)
    assert (crossings.size > 100) == (kind == "Test")
    assert aec.detect_spikes(rec).times == pytest.approx(crossings * rec.dt, abs=1e-3)


# Counts read from plots of the traces (model-labelled).
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sweep", "count"),
    [
        ("abf/18425108.abf", 0, 20),  # one on each 2 ms pulse, between the bridge's transients
        ("abf/190619B_0003.abf", 9, 16),  # 30 mV tall, on a plateau
        ("abf/2020_03_02_0000.abf", 0, 0),  # passive, resting near 0 mV
        ("nwb/99111002.nwb", 1, 0),  # stray samples
        ("nwb/99111002.nwb", 5, 5),  # on the rebound, with an offset of 60 mV
        ("nwb/99111002.nwb", 14, 22),  # and a transient where the step ends
    ],
)
def test_other_public_recordings(recordings, name, sweep, count):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the readers' remarks on these files
        rec = aec.read(recordings / name, sweep=sweep)
    assert len(aec.detect_spikes(rec)) == count
