"""Quality, phase plots, thresholds and reliability, on spikes built to known figures."""

import numpy as np
import pytest
from scipy.stats import pearsonr

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.analysis import phase_plot, quality_coefficient, spike_reliability, spike_thresholds
from tests.analysis.test_spike_detection import DT, codes, low_pass, noise, train


def sweep(voltage, dt=DT):
    return aec.Recording(voltage, np.zeros(voltage.size), dt)


def compensated(share):
    """Peaks that depend on the voltage before them, with `share` of a 50 MΩ electrode removed."""
    current = stimuli.ou_noise(6, DT, 2e-10, 5e-3, seed=1)
    times = np.arange(0.05, 6, 0.05)
    below = low_pass(noise(current.size, 0.05, seed=2), 0.02)
    heights = 0.095 - 2 * below[(times / DT).astype(int) - 60] + noise(times.size, 5e-4)
    membrane = below + train(times, heights, duration=6)
    drop = 50e6 * low_pass(current, 1e-4)
    return aec.Recording(membrane + (1 - share) * drop, current, DT, raw=membrane + drop)


def test_quality_is_near_zero_only_at_the_true_resistance():
    right = quality_coefficient(compensated(1.0))
    assert abs(right.coefficient) < 0.2
    assert right.p_value == pytest.approx(pearsonr(right.errors, right.currents)[1], rel=0.1)
    assert right.best_scale == pytest.approx(1, abs=0.04)
    assert not right.findings


@pytest.mark.parametrize("share", [0.75, 1.25])
def test_quality_shows_a_mistuned_resistance(share):
    wrong = quality_coefficient(compensated(share))
    assert float(wrong) * np.sign(1 - share) > 0.4
    assert "peaks_follow_current" in codes(wrong)
    assert wrong.best_scale * share == pytest.approx(1, abs=0.04)
    curve = quality_coefficient(compensated(1.0), scales=[share])
    assert curve.coefficients[0] == pytest.approx(wrong.coefficient, abs=0.02)


def test_phase_plot_of_gaussian_spikes():
    phase = phase_plot(sweep(train([0.001, 0.3, 0.6], dt=2e-5), 2e-5))
    steepest = 0.095 / 4e-4 * np.exp(-0.5)
    assert phase.times == pytest.approx([0.3, 0.6], abs=3e-5)
    assert phase.fastest_rise == pytest.approx(steepest, rel=0.01)
    assert phase.fastest_fall == pytest.approx(-steepest / 2, rel=0.01)
    at = phase.voltage[0, phase.slope[0].argmax()]
    assert at == pytest.approx(-0.065 + 0.095 * np.exp(-0.5), abs=2e-3)


def ramps(slopes, knees, dt, tau=1.5e-4):
    """Ramps to a knee, from which V rises exponentially: there dV/dt = slope + (V - knee) / tau."""
    t = np.arange(-0.03, 0.02, dt)
    pieces = []
    for k, (slope, knee) in enumerate(zip(slopes, knees, strict=True)):
        lag = t + 0.37 * k * dt % dt
        rising = knee + slope * np.maximum(lag, -0.02) + 1e-3 * np.exp(np.minimum(lag / tau, 9))
        falling = -0.07 + 0.1 * np.exp(-np.maximum(lag - 4.4 * tau, 0) / 7e-4)
        pieces.append(np.minimum(rising, falling + (lag < 4.4 * tau)))
    return sweep(np.concatenate(pieces), dt)


@pytest.mark.parametrize("dt", [2e-5, 5e-5, 1e-4])
@pytest.mark.parametrize(("criterion", "level"), [("brette", 83.3), ("rossant", 1.0)])
def test_threshold_of_an_exponential_onset(dt, criterion, level):
    slopes = np.linspace(0.1, 0.7, 15)
    knees = -0.05 - 0.01 * slopes
    found = spike_thresholds(ramps(slopes, knees, dt), criterion)
    onsets = 1.5e-4 * np.log((level - slopes) * 0.15)
    expected = knees + slopes * onsets + (level - slopes) * 1.5e-4
    assert found.thresholds == pytest.approx(expected, abs=5e-5 + level * 6e-6)
    assert found.correlation < -0.9
    assert found.p_value < 1e-4
    if criterion == "rossant":
        assert found.slopes == pytest.approx(slopes, abs=0.002)
        assert found.regression_slope == pytest.approx(np.polyfit(slopes, expected, 1)[0], rel=0.01)


def test_thresholds_say_what_they_could_not_measure():
    mixed = sweep(train([0.2, 0.4, 0.6], [0.095, 0.05, 0.095]))
    found = spike_thresholds(mixed)
    assert np.isnan(found.thresholds).tolist() == [False, True, False]
    assert codes(found) == ["onset_missed"]
    assert np.isnan(found.regression_slope)
    noisy = sweep(train([0.2, 0.4]) + noise(10000, 5e-4))
    assert codes(spike_thresholds(noisy, "rossant")) == ["noisy_onset"]
    assert codes(spike_thresholds(ramps([1.5] * 3, [-0.04] * 3, DT), level=1.6)) == []
    assert codes(spike_thresholds(sweep(train([0.5], width=2e-3)), "rossant")) == ["early_onset"]


def trials(jitter, strays=0, count=10):
    rng, events = np.random.default_rng(3), np.arange(0.05, 1, 0.1)
    made = []
    for k in range(count):
        extra = events[:strays] + 0.02 + 0.006 * k
        made.append(sweep(train(np.r_[events + rng.normal(0, jitter, 10), extra])))
    return made


def test_reliability_and_precision():
    found = spike_reliability(trials(1e-3, strays=5))
    assert found.reliability == pytest.approx(10 / 15)
    assert found.precision == pytest.approx(1e-3, rel=0.15)
    assert found.event_times == pytest.approx(np.arange(0.05, 1, 0.1), abs=1e-3)
    assert found.chance < 0.15
    # Gaussians of SD s, jittered by j, overlap on average by s / sqrt(s² + j²).
    assert spike_reliability(trials(1e-3)).correlation == pytest.approx(2 / 5**0.5, abs=0.03)


def test_identical_silent_and_unrelated_trials():
    same = spike_reliability(trials(0, count=2))
    assert (same.reliability, same.precision, same.correlation) == pytest.approx((1, 0, 1))
    lone = spike_reliability([sweep(train([0.5])), sweep(np.zeros(10000))])
    assert (lone.reliability, lone.correlation) == (0, 0)
    fresh = [aec.Recording(train([0.5]), noise(10000, 1e-10, seed), DT) for seed in (1, 2)]
    assert codes(spike_reliability(fresh)) == ["not_frozen"]


@pytest.mark.slow
def test_frozen_noise_of_pozzorini(recordings):
    name = str(recordings / "gif" / "Cell3_Ger1Test_ch{}_{}.ibw")
    found = spike_reliability(
        [aec.read(name.format(2, n), current=name.format(3, n)) for n in (1009, 1013)]
    )
    first, second = (trial.times for trial in found.trials)
    paired = (np.abs(first[:, None] - second).min(axis=1) < 4e-3).sum()
    assert found.reliability == pytest.approx(2 * paired / (first.size + second.size), abs=0.02)
    assert found.reliability > 4 * found.chance


ONE, NONE = sweep(train([0.5])), sweep(np.zeros(10000))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: quality_coefficient(ONE), "at least 5"),
        (lambda: quality_coefficient(trials(0, count=1)[0]), "fluctuating"),
        (lambda: quality_coefficient(trials(0, count=1)[0], scales=[1]), "raw trace"),
        (lambda: phase_plot(NONE), "at least 1"),
        (lambda: phase_plot(ONE, before=3), "seconds"),
        (lambda: spike_thresholds(ONE, "other"), "criterion"),
        (lambda: spike_thresholds(ONE, level=900), "steepest"),
        (lambda: spike_reliability(ONE), "two or more"),
        (lambda: spike_reliability([NONE, NONE]), "None of"),
        (lambda: spike_reliability([ONE, sweep(np.zeros(500))]), "repeats"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(aec.AECError, match=words):
        call()


@pytest.mark.slow
def test_every_result_prints_and_draws():
    spikes = aec.detect_spikes(compensated(1.0))
    results = [spikes, aec.detect_spikes(NONE), phase_plot(spikes), spike_thresholds(spikes)]
    for result in (*results, quality_coefficient(spikes), spike_reliability([ONE, NONE])):
        assert repr(result).startswith(f"<{type(result).__name__}: ")
        left, _, report = result.plot().axes
        assert left.has_data()
        assert report.texts[0].get_text()
