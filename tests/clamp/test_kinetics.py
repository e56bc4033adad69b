"""Coupled states, against scipy's matrix exponential and its solvers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy import exp
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space
from scipy.special import expit

import acq4_aec as aec
from acq4_aec.clamp import EquationError, MarkovNa, preview
from acq4_aec.rigs import Cell, VirtualRig, closed_loop
from tests.clamp.bench import DT, calibration, sample_times

RATES = """
    a = top * sigmoid((V + 0.03) / 0.005); b = top * sigmoid(-(V + 0.03) / 0.005)
    c = top / 10 * sigmoid((V + 0.04) / 0.005); d = 0.2 / ms
"""
FORMS = {
    "transitions": "C <-> O (a, b)\n~ O -> D (c); D -> O (max(d, 0))",
    "equations": "dO/dt = a*C + d*D - (b + c)*O\ndC/dt = b*O - a*C\ndD/dt = c*O - D/(5*ms)",
    "one left out": "C = 1 - O - D\ndO/dt = a*C + d*D - (b + c)*O\ndD/dt = c*O - d*D",
}
each_form = pytest.mark.parametrize("form", FORMS)


def states(text, names, parameters=None, **options):
    mechanism = aec.Mechanism(f"{text}\nI = 0\nrecord {names}", name="m", **(parameters or {}))
    seen = preview(mechanism, **options).variables
    return np.array([seen[f"m.{name}"] for name in names.split()])


def three(form, top=3e4, more="", **options):
    return states(f"{RATES}\n{FORMS[form]}\n{more}", "C O D", {"top": top}, **options)


def generator(v, top=3e4):
    a, b = top * expit((v + 0.03) / 0.005), top * expit(-(v + 0.03) / 0.005)
    c = top / 10 * expit((v + 0.04) / 0.005)
    return np.array([[-a, b, 0], [a, -b - c, 200], [0, c, -200]])


def steady(matrix):
    vector = null_space(matrix)[:, 0]
    return vector / vector.sum()


def solved(rates, first, times, step=np.inf):
    options = {"t_eval": times, "max_step": step, "rtol": 1e-7, "atol": 1e-9}
    return solve_ivp(rates, (0, times[-1]), first, "LSODA", **options).y


def spike(t, rise=7.5e-5):
    """From -70 mV, at up to 390 V/s."""
    return -0.07 + 0.12 * expit((t - 2e-3) / rise) * expit((3e-3 - t) / 2.5e-4)


@each_form
@pytest.mark.parametrize("top", [1.0, 3e4, 1e8])
@pytest.mark.parametrize("jitter", [0, 0.9])
def test_a_scheme_starts_steady_and_is_exact_after_a_step(form, top, jitter):
    times = sample_times(0.01, DT, jitter)
    times[50:] += 0.02  # a stall
    seen = three(form, top, voltage=np.where(times > 0, -0.025, -0.05), times=times)
    first = steady(generator(-0.05, top))
    exact = np.array([expm(generator(-0.025, top) * t) @ first for t in times]).T
    np.testing.assert_allclose(seen, exact, atol=1e-5)


@each_form
@pytest.mark.parametrize(("phase", "jitter"), [(0, 0), (3e-5, 0), (7e-5, 0), (0, 0.3)])
def test_steep_fast_rates_follow_a_spike(form, phase, jitter):
    times = sample_times(0.006, DT, jitter)
    first = steady(generator(spike(phase)))
    exact = solved(lambda t, x: generator(spike(t + phase)) @ x, first, times, 2e-4)
    assert exact[1].max() > 0.6
    assert abs(three(form, voltage=spike(times + phase), times=times) - exact).max() < 0.02


def test_the_total_holds_through_a_long_rough_run():
    seen = three("equations", voltage=np.random.default_rng(0).uniform(-0.15, 0.08, 50_000))
    assert abs(seen.sum(axis=0) - 1).max() < 1e-9 and seen.min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "first"),
    [
        ("C(0) = 1", [1, 0, 0]),
        ("C(0) = 30; O(0) = 50 - C; D(0) = 2", [30, 20, 2]),
        ("D(0) = 0", [0.5, 0.5, 0]),
    ],
)
def test_first_values_are_kept_and_set_the_total(given, first):
    seen = three("equations", more=given, duration=0.01, voltage=-0.03)
    exact = np.array([expm(generator(-0.03) * n * DT) @ first for n in range(100)]).T
    np.testing.assert_allclose(seen, exact, atol=1e-5 * sum(first))


@pytest.mark.parametrize(("given", "first"), [("", [0.2308, 0.7692]), ("C(0) = 1", [1, 0])])
def test_a_scheme_may_be_closed_only_by_its_values(given, first):
    text = f"dC/dt = 100 * O - C / (3 * ms)\ndO/dt = k * C - 100 * O\n{given}"
    seen = states(text, "C O", {"k": 333.33}, duration=0.05)
    np.testing.assert_allclose(seen[:, [0, -1]].T, [first, [0.2308, 0.7692]], atol=1e-4)
    if not given:  # One that leaks comes to rest empty.
        assert not states(text, "C O", {"k": 300}, duration=0.05).any()


def test_a_slow_way_out_is_not_taken_for_rounding():
    text = """
        dO/dt = T * (1 - O - D) - 1e4 * (O - D) - O; dD/dt = 1e4 * (O - D)
        dx/dt = 1e4 * (y - x) - x; dy/dt = 1e4 * (x - y)
        when V > 0: x += 1
    """
    for rate, share in ((0, 0), (1, 1 / 3)):
        first = states(text, "O D x y", {"T": rate}, duration=DT)[:, 0]
        np.testing.assert_allclose(first, [share, share, 0, 0], atol=1e-9)


def test_a_receptor_waits_for_its_transmitter_and_others_may_read_it():
    text = """
        O <-> D (900, 60); O -> C (2000); C -> O (2e4 * T)
        A <-> B (1, 3)
        dq/dt = O * 1000 + B
    """
    pulse = aec.Schedule({0: 0, 5e-5: 1})
    seen = states(text, "C O D q A B", {"T": pulse}, duration=0.005)
    matrix = np.zeros((5, 5))
    matrix[:3, :3] = [[-2e4, 2000, 0], [2e4, -2900, 60], [0, 900, -60]]
    matrix[3, [1, 4]] = 1000, 0.25
    exact = np.array([expm(matrix * n * DT) @ [1, 0, 0, 0, 1] for n in range(50)]).T
    np.testing.assert_allclose(seen[:4], exact[:4], atol=1e-5)
    np.testing.assert_allclose(seen[4:].T, [[0.75, 0.25]] * 50, atol=1e-9)


def test_a_state_inside_a_ratio_with_a_limit_is_still_linear():
    text = """
        u = V / 0.01
        dC/dt = 3000 * O - 1000 * C * u / (exp(u) - 1)
        dO/dt = C * u * 1000 / (exp(u) - 1) - 3000 * O
    """
    np.testing.assert_allclose(states(text, "C O", voltage=[0.0] * 3).T, [[0.75, 0.25]] * 3)


def test_linear_states_that_are_no_scheme():
    text = """
        dx/dt = w * y; dy/dt = w * (1 - x)
        ds/dt = -s / 2e-4; dg/dt = (s - g) / 2e-4; s(0) = 1; g(0) = 0
    """
    x, g = states(text, "x g", {"w": 9000}, duration=0.01)
    t = np.arange(100) * DT
    np.testing.assert_allclose(x, 1 - np.cos(9000 * t), atol=1e-3)  # it has no rest to start at
    np.testing.assert_allclose(g, t / 2e-4 * exp(-t / 2e-4), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "max_step = 0.05 * ms"])
def test_a_scheme_keeps_its_total_in_a_loop_with_calcium(more):
    text = f"""
        C <-> O (2e4, 1e4); O <-> B (3e4 * ca**2, 500)
        dca/dt = 8000 * O - ca / 3e-4
        ca(0) = 0
        {more}
    """

    def rates(_, x):
        opening, blocking = 2e4 * x[0] - 1e4 * x[1], 3e4 * x[3] ** 2 * x[1] - 500 * x[2]
        return [-opening, opening - blocking, blocking, 8000 * x[1] - x[3] / 3e-4]

    seen = states(text, "C O B ca", duration=0.005)
    exact = solved(rates, [1 / 3, 2 / 3, 0, 0], np.arange(50) * DT)
    np.testing.assert_allclose(seen, exact, atol=1e-3)
    np.testing.assert_allclose(seen[:3].sum(axis=0), 1, atol=1e-12)


@pytest.mark.slow
def test_nonlinear_states_find_their_own_substeps_or_fail_aloud():
    text = """
        dv/dt = k * (v - v**3 / 3 - w + 0.5); v(0) = -1
        dw/dt = k * 0.08 * (v + 0.7 - 0.8 * w); w(0) = 0
    """

    def rates(_, x):
        return [2e4 * (x[0] - x[0] ** 3 / 3 - x[1] + 0.5), 1600 * (x[0] + 0.7 - 0.8 * x[1])]

    exact = solved(rates, [-1, 0], np.arange(60) * DT)
    assert np.ptp(exact[0]) > 3
    np.testing.assert_allclose(states(text, "v w", {"k": 2e4}, duration=0.006), exact, atol=0.02)
    with pytest.raises(aec.InputError, match="equations of m"):
        states(text, "v w", {"k": 1e7}, duration=0.006)


def test_a_buffer_keeps_the_amounts_that_it_is_given():
    text = """
        binding = 1e8 * ca * free - 100 * bound
        dca/dt = -binding; dfree/dt = -binding; dbound/dt = binding
        ca(0) = 1e-4; free(0) = 2e-4; bound(0) = 0
    """
    ca, free, bound = states(text, "ca free bound", duration=0.01)
    np.testing.assert_allclose([ca + bound, free + bound], [[1e-4] * 100, [2e-4] * 100])
    assert ca[-1] * free[-1] / bound[-1] == pytest.approx(1e-6)


def sodium(v):
    """The published somatic rates (1/ms at v mV): three closed, open, four inactivated."""
    v, w = v - 12, v - 22
    up = np.array([45.849827, 19.808382, 71.811892]) * exp(
        v * np.r_[0.0239354, 0.0221771, 0.0659379]
    )
    down = np.array([0.0144095, 0.5650174, 0.7531178]) * exp(
        -v * np.r_[0.0884761, 0.061084, 0.0364798]
    )
    into, out = (
        2.830147 / (1 + 0.2890046 * exp(-0.069603 * w)),
        0.5757824 / (1 + 162.84074 * exp(0.0268011 * w)),
    )
    matrix = np.kron(np.eye(2), np.diag(up, -1) + np.diag(down, 1))
    matrix += np.kron([[0, out], [into, 0]], np.eye(4))
    matrix = matrix * 8000 / (matrix + 8000)
    return matrix - np.diag(matrix.sum(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "shift"), [(1, 0), (3.3, 0.005)])
def test_the_markov_sodium_channel_follows_its_published_scheme(speed, shift):
    channel, times = MarkovNa(1e-8, shift=shift, speed=speed), np.arange(60) * DT
    for course, within in ((lambda t: np.where(t > 0, -0.01, -0.07), 1e-4), (spike, 0.02)):

        def rates(t, x, course=course):
            return speed * 1e3 * sodium((course(t) - shift) * 1e3) @ x

        exact = solved(rates, steady(sodium((course(0) - shift) * 1e3)), times, 2e-4)[3]
        seen = preview(channel, voltage=course(times))
        assert exact.max() > 0.2
        assert abs(seen.conductances["MarkovNa"] / 1e-8 - exact).max() < within


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("O <-> D (1)", "write a transition"),
        ("O -> D (1, 2)", "write a transition"),
        ("O + C <-> D (1, 2)", "write a transition"),
        ("O <-> D (1, )", "syntax error"),
        ("O -> C (3)", "given twice"),
        ("O -> O (3)", "leads nowhere"),
        ("O -> D (rate)", "'rate' is unknown"),
        ("O -> I (3)", "also defined"),
        ("O -> V (3)", "also defined"),
        ("O -> D (3); dD/dt = -D", "also defined"),
    ],
)
def test_a_wrong_transition_is_reported_with_its_line(line, said):
    with pytest.raises(EquationError, match=f"line 3 .*{said}"):
        aec.Mechanism(f"I = O * nS * V\nC <-> O (1, 2)\n{line}")


@pytest.mark.slow
def test_an_infinite_rate_is_found_before_a_current_flows():
    broken = aec.Mechanism("I = O * nS * V\nC <-> O (1, 2)\nO <-> D (1 / tau, 2)", tau=0)
    with pytest.raises(EquationError, match=r"line 3 .*tau = 0"):
        aec.Controller(broken, calibration())


@pytest.mark.slow
def test_a_run_replays_or_says_why_not():
    loop = aec.Controller([MarkovNa(2e-8), aec.Current(7e-10)], calibration())
    run = closed_loop(loop, VirtualRig(cell=Cell(spiking=True), seed=1), 0.06)
    assert run.tripped is None and run.conductances["MarkovNa"].max() > 2e-9
    np.testing.assert_array_equal(run.replay().currents, run.currents)
    with pytest.warns(aec.AECWarning, match="MarkovNa are now solved together"):
        replace(run, currents=run.currents * 0.9).replay()
