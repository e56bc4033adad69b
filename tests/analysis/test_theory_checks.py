"""The checks against theory, on a circuit that is integrated here and on closed formulas."""

import json
from dataclasses import FrozenInstanceError, replace
from functools import cache

import numpy as np
import pytest
from scipy import signal

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.analysis import (
    SignalChain,
    check_conductance_noise,
    check_square_wave,
    check_white_noise,
)

DT = 1e-4
CELL = aec.PassiveCell(330e-12, 20e-9, -0.07)
RE, CP, CUTOFF = 70e6, 3e-12, 3e3
CHAIN = SignalChain(electrode_tau=RE * CP, filter_cutoff=CUTOFF)
WAVE = {"conductance": 50e-9, "reversal_e": -0.06, "reversal_i": -0.08}
NOISE = {"ge0": 12e-9, "gi0": 57e-9, "sigma_e": 3e-9, "sigma_i": 6.6e-9}


@cache
def circuit(dt):
    """Sampled filters from current to the membrane's and the electrode's reading."""
    cell, pipette = [CELL.capacitance, CELL.leak], [CP, 0]
    below = np.polyadd(np.polyadd(cell, pipette), RE * np.polymul(cell, pipette))
    top, poles = signal.bessel(4, 2 * np.pi * CUTOFF * dt, analog=True, norm="mag")
    below = np.polymul(below * dt ** -np.arange(2.0, -1, -1), poles)
    tops = (top, np.polymul(top, RE * np.array(cell) / [dt, 1]))
    sampled = [signal.cont2discrete((each / 1e9, below), 1.0) for each in tops]
    return [1e9 * each[0].ravel() for each in sampled], sampled[0][1]


def reading_filter(dt, error, bridge):
    """`error` is the share of the electrode that is left in the trace."""
    (membrane, electrode), poles = circuit(dt)
    if bridge:
        return np.r_[membrane + electrode, 0] - RE * np.r_[0, poles], np.r_[poles, 0]
    return membrane + error * electrode, poles


def open_loop(current, dt=DT, error=0.0, bridge=False, noise=1e-4):
    voltage = CELL.rest + signal.lfilter(*reading_filter(dt, error, bridge), current)
    return aec.Recording(
        voltage + np.random.default_rng(0).normal(0, noise, len(current)), current, dt
    )


def closed_loop(ge, gi, reversals, error=0.0, bridge=False, noise=1e-4, holding=0.0):
    b, a = (list(each) for each in reading_filter(DT, error, bridge))
    state, current, voltage = [0.0] * len(a), [0.0], []
    hiss = np.random.default_rng(0).normal(CELL.rest, noise, len(ge))
    for e, i, offset in zip(ge.tolist(), gi.tolist(), hiss.tolist(), strict=True):
        y = state[0]
        state = [
            s + p * current[-1] - q * y for s, p, q in zip(state[1:], b[1:], a[1:], strict=True)
        ]
        state.append(0.0)
        voltage.append(v := y + offset)
        current.append(holding + e * (reversals[0] - v) + i * (reversals[1] - v))
    return aec.Recording(voltage, current[:-1], DT)


def square(frequency, g=50e-9, gi=None, duration=0.6, **options):
    excited = (np.arange(round(duration / DT)) * DT * frequency + 1e-9) % 1 < 0.5
    return closed_loop(g * excited, (gi or g) * ~excited, (-0.06, -0.08), **options)


def conductances(duration, ge0, gi0, sigma_e, sigma_i, seed=0):
    made = []
    for k, (mean, sd, tau) in enumerate([(ge0, sigma_e, 2.7e-3), (gi0, sigma_i, 10.5e-3)]):
        keep = np.exp(-DT / tau)
        draws = np.random.default_rng([seed, k + 1]).normal(size=round(duration / DT))
        made.append(
            np.maximum(mean + signal.lfilter([sd * (1 - keep**2) ** 0.5], [1, -keep], draws), 0)
        )
    return made


def failed(check):
    return {comparison.name for comparison in check.comparisons if not comparison.passed}


def test_white_noise_sd_is_that_of_the_chapter():
    current, decay = stimuli.white_noise(20, DT, 1e-9, seed=1), np.exp(-DT / CELL.tau)
    voltage = CELL.rest + CELL.resistance * signal.lfilter([0, 1 - decay], [1, -decay], current)
    check = check_white_noise(aec.Recording(voltage, current, DT), CELL, chain=SignalChain())
    expected = CELL.resistance * 1e-9 / 3**0.5 * ((1 - decay) / (1 + decay)) ** 0.5
    assert check["sd"].predicted == pytest.approx(expected, rel=0.005)
    assert check["spectrum"].measured < 0.1
    assert check.passed


@pytest.mark.parametrize(("dt", "hold"), [(2e-4, 1), (1e-4, 1), (5e-5, 4)])
@pytest.mark.parametrize("chain", [CHAIN, None])
def test_white_noise_passes(dt, hold, chain):
    noise = np.repeat(stimuli.white_noise(8, dt * hold, 1e-9, holding=-1e-10, seed=2), hold)
    check = check_white_noise(open_loop(np.pad(noise, 3000), dt), CELL, chain=chain)
    assert check.passed, str(check)
    assert check["sd"].measured == pytest.approx(check["sd"].predicted, rel=0.08)
    assert check["mean"].predicted == pytest.approx(-0.075, abs=3e-4)
    assert check["spectrum"].measured < 0.3
    assert check.settings["noise"] == pytest.approx(1e-4, rel=0.1)


def test_the_filtering_matters():
    rec = open_loop(stimuli.white_noise(3, DT, 2e-9, seed=2), noise=2e-5)
    bare, known = (check_white_noise(rec, CELL, chain=c) for c in (SignalChain(), CHAIN))
    assert bare["spectrum"].measured > 5 * known["spectrum"].measured


@pytest.mark.parametrize(
    "fault", [{"error": 0.05}, {"error": -0.05}, {"error": 1}, {"bridge": True}]
)
@pytest.mark.parametrize("chain", [CHAIN, None])
def test_white_noise_fails_when_miscompensated(fault, chain):
    rec = open_loop(stimuli.white_noise(3, DT, 0.5e-9, seed=2), **fault)
    check = check_white_noise(rec, CELL, chain=chain)
    assert "spectrum" in failed(check)
    assert "departs" in check.verdict


@pytest.mark.slow
def test_white_noise_fails_on_another_cell_or_when_drowned():
    rec = open_loop(stimuli.white_noise(5, DT, 1e-9, seed=2))
    assert "sd" in failed(check_white_noise(rec, replace(CELL, capacitance=100e-12)))
    assert failed(check_white_noise(rec, replace(CELL, rest=-0.06))) == {"mean"}
    faint = check_white_noise(open_loop(rec.current / 100), CELL)
    assert not faint.passed
    assert "noisy" in [finding.code for finding in faint.findings]


def test_spikes_are_left_out():
    rec = open_loop(stimuli.white_noise(5, DT, 1e-9, seed=2))
    bumps = 0.09 * np.exp(-0.5 * ((rec.times % 0.5 - 0.25) / 4e-4) ** 2)
    check = check_white_noise(replace(rec, voltage=rec.voltage + bumps), CELL, chain=CHAIN)
    assert check.passed
    assert [finding.code for finding in check.findings] == ["spiking"]
    with pytest.raises(aec.AECError, match="passive cell"):
        check_white_noise(replace(rec, voltage=rec.voltage + np.tile(bumps[2400:2600], 250)), CELL)


@pytest.mark.parametrize("frequency", [10, 50, 200])
def test_the_square_of_a_continuous_cell(frequency):
    dt, total = 1e-5, CELL.leak + 50e-9
    decay, x = np.exp(-dt * total / CELL.capacitance), total / (4 * frequency * CELL.capacitance)
    size = 50e-9 * 0.01 / total
    target = size * np.where((np.arange(35000) * dt * frequency + 1e-9) % 1 < 0.5, 1, -1)
    voltage = CELL.rest + signal.lfilter([0, 1 - decay], [1, -decay], target)
    rec = aec.Recording(voltage, 50e-9 * (CELL.rest + target / size * 0.01 - voltage), dt)
    check = check_square_wave(rec, CELL, frequency=frequency, chain=SignalChain(), **WAVE)
    side = size * 2**0.5 * np.hypot(np.tanh(x), 1 - 1 / np.cosh(x))
    for figure in ("measured", "predicted"):
        assert getattr(check["side"], figure) == pytest.approx(side, rel=0.01)
        assert getattr(check["tilt"], figure) == pytest.approx(
            np.degrees(np.arctan(np.exp(-x))), abs=0.3
        )
    assert check["distance"].measured < side / 1000
    assert check.passed


@pytest.mark.parametrize(
    ("frequency", "g", "gi"),
    [(10, 1e-7, 1e-7), (73, 1e-8, 1e-8), (100, 3e-8, 6e-8), (330, 5e-8, 5e-8), (1000, 2e-7, 2e-7)],
)
def test_square_passes_through_an_electrode(frequency, g, gi):
    rec = square(frequency, g, gi, holding=1e-10)
    wave = {**WAVE, "conductance": g, "conductance_i": gi, "holding": 1e-10}
    check = check_square_wave(rec, CELL, frequency=frequency, chain=CHAIN, **wave)
    assert check.passed, str(check)
    assert check["side"].measured == pytest.approx(check["side"].predicted, rel=0.03)
    rounded = "rounded" in [finding.code for finding in check.findings]
    assert rounded == (frequency == 1000)
    assert rounded or check["tilt"].measured == pytest.approx(check["tilt"].predicted, abs=2)
    assert check["centre"].measured == pytest.approx(check["centre"].predicted, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"error": 0.1}, {"error": -0.1}, {"bridge": True}])
@pytest.mark.parametrize("chain", [CHAIN, None])
def test_square_fails_when_miscompensated(fault, chain):
    wave = {**WAVE, "conductance": 1e-8}
    rec = square(100, 1e-8, **fault)
    assert failed(check_square_wave(rec, CELL, frequency=100, chain=chain, **wave))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "holding"),
    [
        (NOISE, 0),
        ({"ge0": 60e-9, "gi0": 200e-9, "sigma_e": 15e-9, "sigma_i": 45e-9}, -5e-10),
        ({"ge0": 3e-9, "gi0": 20e-9, "sigma_e": 4e-9, "sigma_i": 0}, 0),
    ],
)
def test_conductance_noise_passes(noise, holding):
    rec = closed_loop(*conductances(10, **noise), (0, -0.075), holding=holding)
    check = check_conductance_noise(rec, CELL, **noise, holding=holding, chain=CHAIN)
    assert check.passed, str(check)
    assert check["mean"].measured == pytest.approx(check["mean"].predicted, abs=4e-4)
    assert check["sd"].measured == pytest.approx(check["sd"].predicted, rel=0.06)
    assert check["spectrum"].measured < 0.6
    assert check["exponent"].measured == pytest.approx(check["exponent"].predicted, abs=0.2)
    assert -4.6 < check["exponent"].measured < -3


def test_conductance_noise_sd_is_that_of_rudolph():
    rec = closed_loop(*conductances(1, **NOISE), (0, -0.075), noise=0)
    check = check_conductance_noise(rec, CELL, **NOISE, chain=SignalChain())
    total, mean = 89e-9, (20 * -0.07 + 57 * -0.075) / 89
    tau = CELL.capacitance / total
    terms = [(3e-9, 2.7e-3, 0), (6.6e-9, 10.5e-3, -0.075)]
    variance = sum((sd * (e - mean) / total) ** 2 * t / (t + tau) for sd, t, e in terms)
    assert check["sd"].predicted == pytest.approx(variance**0.5, rel=0.025)
    assert check["mean"].predicted == pytest.approx(mean, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{}, {"error": 0.1}, {"error": -0.07}, {"bridge": True}])
@pytest.mark.parametrize("chain", [CHAIN, None])
def test_conductance_noise_fails_only_when_miscompensated(fault, chain):
    weak = {"ge0": 4e-9, "gi0": 5e-9, "sigma_e": 1.5e-9, "sigma_i": 1.5e-9}
    rec = closed_loop(*conductances(3, **weak), (0, -0.075), **fault)
    check = check_conductance_noise(rec, CELL, **weak, chain=chain)
    assert bool(failed(check)) == bool(fault), str(check)


@pytest.mark.slow
def test_results_are_immutable_and_can_be_stored_and_drawn():
    rec = closed_loop(*conductances(1, **NOISE), (0, -0.075))
    checks = [
        check_white_noise(open_loop(stimuli.white_noise(1, DT, 1e-9, seed=2)), CELL),
        check_square_wave(square(50), CELL, frequency=50, **WAVE),
        check_conductance_noise(rec, CELL, **NOISE),
    ]
    for check in checks:
        assert json.loads(json.dumps(check.as_dict()))["passed"] is True
        assert "agrees" in repr(check)
        assert check.verdict in [text.get_text() for text in check.plot().axes[2].texts]
        assert not any(values.flags.writeable for values in check.curves.values())
        with pytest.raises(FrozenInstanceError):
            check.kind = ""


WHITE = open_loop(stimuli.white_noise(1, DT, 1e-9, seed=2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: check_white_noise(WHITE, None), "PassiveCell"),
        (lambda: check_white_noise(WHITE, CELL, chain=2e-4), "SignalChain"),
        (lambda: check_white_noise(WHITE, CELL, stop=0.2), "longer"),
        (lambda: check_white_noise(open_loop(np.zeros(9000)), CELL), "not white"),
        (lambda: check_white_noise(open_loop(np.cumsum(WHITE.current) / 99), CELL), "not white"),
        (lambda: check_square_wave(WHITE, CELL, frequency=4000, **WAVE), "four"),
        (lambda: check_square_wave(WHITE, CELL, frequency=1, **WAVE), "longer"),
        (lambda: check_square_wave(WHITE, CELL, frequency=50, **WAVE, conductance_i=50), "SI"),
        (lambda: check_square_wave(WHITE, CELL, frequency=50, **WAVE, conductance_i=9e-5), "oscil"),
        (lambda: check_conductance_noise(WHITE, CELL, **NOISE, reversal_i=-75), "SI"),
        (lambda: check_conductance_noise(WHITE, CELL, **dict.fromkeys(NOISE, 0)), "zero"),
        (lambda: SignalChain(filter_cutoff=10), "kHz"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(aec.AECError, match=words):
        call()


def test_a_flat_trace_fails_every_check():
    rec = replace(WHITE, voltage=np.full(len(WHITE), CELL.rest))
    assert not check_white_noise(rec, CELL, chain=CHAIN).passed
    assert not check_square_wave(rec, CELL, frequency=50, chain=CHAIN, **WAVE).passed
    assert not check_conductance_noise(rec, CELL, chain=CHAIN, **NOISE).passed
