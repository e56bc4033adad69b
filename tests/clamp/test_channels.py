"""Each channel against scipy's solution of its published equations (mV and ms)."""

from functools import cache

import numpy as np
import pytest
from numpy import cosh, exp
from scipy.integrate import solve_ivp

import acq4_aec as aec
from acq4_aec.clamp import KINDS, preview
from tests.clamp.bench import sample_times

G = 1e-8


def rates(alpha, beta):
    return alpha / (alpha + beta), 1 / (alpha + beta)


def boltzmann(v, half, slope):
    return 1 / (1 + exp((half - v) / slope))


def traub(v):
    """Steady states and time constants of m, h and n."""
    u = v + 63
    return [
        rates(0.32 * (13 - u) / (exp((13 - u) / 4) - 1), 0.28 * (u - 40) / (exp((u - 40) / 5) - 1)),
        rates(0.128 * exp((17 - u) / 18), 4 / (1 + exp((40 - u) / 5))),
        rates(0.032 * (15 - u) / (exp((15 - u) / 5) - 1), 0.5 * exp((10 - u) / 40)),
    ]


def squid(v):
    return [
        rates(0.1 * (v + 40) / (1 - exp(-(v + 40) / 10)), 4 * exp(-(v + 65) / 18)),
        rates(0.07 * exp(-(v + 65) / 20), 1 / (1 + exp(-(v + 35) / 10))),
    ]


def a_type(v):
    w, closed = v + 60, (1 + exp((v + 66) / 7)) ** -0.5
    return [
        (boltzmann(v, -31, 6) ** 0.25, 100 / (7 * exp(w / 14) + 29 * exp(-w / 24)) + 0.1),
        (closed, 1000 / (14 * exp(w / 27) + 29 * exp(-w / 24)) + 1),
        (closed, 90 / (1 + exp((-66 - v) / 17)) + 10),
    ]


def low_threshold(v):
    w = v + 60
    return [
        (boltzmann(v, -48, 6) ** 0.25, 100 / (6 * exp(w / 6) + 16 * exp(-w / 45)) + 1.5),
        (0.5 + 0.5 / (1 + exp((v + 71) / 10)), 1000 / (exp(w / 20) + exp(-w / 8)) + 50),
    ]


def muscarinic(v):
    return [(boltzmann(v, -35, 10), 1000 / (3.3 * exp((v + 35) / 20) + exp(-(v + 35) / 20)))]


def h_type(v):
    return [(boltzmann(v, -75, -5.5), 1 / (exp(-14.59 - 0.086 * v) + exp(-1.87 + 0.0701 * v)))]


def general(v):
    return [(boltzmann(v, -40, 5), 1 + 4 / cosh((v + 40) / 10)), (boltzmann(v, -60, -6), 20)]


def persistent(v):
    return [(boltzmann(v, -48, -6), 1e4 / cosh((v + 48) / 12))]


# Each kind's gates, their powers, its reversal potential and the parameters that it is given.
MODELS = {
    "TransientNa": (lambda v: traub(v)[:2], (3, 1), 50, {}),
    "DelayedRectifier": (lambda v: traub(v)[2:], (4,), -90, {}),
    "PersistentNa": (persistent, (1,), 50, {}),
    "ACurrent": (a_type, (4, 1, 1), -90, {}),
    "MCurrent": (muscarinic, (1,), -90, {}),
    "HCurrent": (h_type, (1,), -43, {}),
    "LowThresholdK": (low_threshold, (4, 1), -90, {}),
    "RateChannel": (squid, (3, 1), 50, {}),
    "SteadyStateChannel": (general, (2, 1), -90, {"m_power": 2, "m_bell": 4e-3, "h_power": 1}),
}


def potential(ms):
    return -40.1 - 55 * np.cos(2 * np.pi * ms / 50)


@cache
def solution(kind):
    gates = MODELS[kind][0]

    def change(ms, x):
        steady, tau = np.array(gates(potential(ms))).T
        return (steady - x) / tau

    first = np.array(gates(potential(0)))[:, 0]
    return solve_ivp(change, (0, 101), first, "LSODA", dense_output=True, rtol=1e-8, atol=1e-11).sol


def every(g, **more):
    return [KINDS[kind](g=g, **model[3], **more) for kind, model in MODELS.items()]


def test_every_channel_is_covered():
    others = {"MarkovNa", "InwardRectifier"}  # in test_kinetics.py, and below
    assert set(MODELS) | others == {
        name for name, kind in KINDS.items() if kind.GROUP == "Channels"
    }


@pytest.mark.slow
@pytest.mark.parametrize("jitter", [0, 0.5])
@pytest.mark.parametrize("g", [G, -G])
def test_each_channel_follows_its_equations_with_its_sign(g, jitter):
    times = sample_times(0.1, 5e-6, jitter)
    v = potential(times * 1e3)
    seen = preview(every(g), dt=5e-6, voltage=v * 1e-3, times=times)
    total = 0
    for kind, (_, powers, reversal, _) in MODELS.items():
        opened = (solution(kind)(times * 1e3).T ** powers).prod(axis=1)
        opened *= boltzmann(v, -40, 6) if kind == "PersistentNa" else 1
        assert abs(seen.conductances[kind] - g * opened).max() < 0.01 * G * opened.max(), kind
        total += g * opened * (reversal - v) * 1e-3
    assert abs(seen.current - total).max() < 0.003 * abs(total).max()


@pytest.mark.slow
@pytest.mark.parametrize("jitter", [0, 0.9])
def test_gates_are_exact_after_a_step_at_any_tick(jitter):
    times = sample_times(0.05, 2e-4, jitter)
    seen = preview(every(G), dt=2e-4, voltage=np.where(times > 0, -0.021, -0.091), times=times)
    for kind, (gates, powers, _, _) in MODELS.items():
        (first, _), (last, tau) = np.array(gates(-91.0)).T, np.array(gates(-21.0)).T
        opened = ((last + (first - last) * exp(-times[1:, None] * 1e3 / tau)) ** powers).prod(1)
        opened *= boltzmann(-21, -40, 6) if kind == "PersistentNa" else 1
        np.testing.assert_allclose(seen.conductances[kind][1:], G * opened, rtol=1e-7)


def test_shift_and_speed_move_a_preset():
    step = np.append(-0.06, np.full(999, -0.09))
    presets = [m for m in every(G) if "speed" in m.parameters]
    others = {"RateChannel", "SteadyStateChannel"}
    moved = [m if m.kind in others else m.replace(shift=0.01, speed=2) for m in every(G)]
    plain, warm = preview(every(G), voltage=step), preview(moved, dt=5e-5, voltage=step + 0.01)
    for preset in presets:
        kind = preset.kind
        np.testing.assert_allclose(warm.conductances[kind], plain.conductances[kind], rtol=1e-6)


def test_the_inward_rectifier_has_its_published_curve():
    u = np.linspace(-60, 140, 201)
    alpha = 0.1 / (1 + exp(0.06 * (u - 200)))
    beta = (3 * exp(0.0002 * (u + 100)) + exp(0.1 * (u - 10))) / (1 + exp(-0.5 * u))
    for reversal in (-0.086, -0.07):
        seen = preview(KINDS["InwardRectifier"](G, reversal), voltage=reversal + u * 1e-3)
        np.testing.assert_allclose(seen.current, -G * alpha / (alpha + beta) * u * 1e-3, atol=1e-20)


def test_a_slope_of_zero_is_refused():
    with pytest.raises(aec.AECError, match="m_slope is 0"):
        KINDS["SteadyStateChannel"](m_slope=0)
