"""The stability limit, and what does and does not trip the loop."""

from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Background, Cell, Dendrite, Electrode, VirtualRig, closed_loop
from tests.clamp.bench import DT, RE, REST, calibration, through_electrode

SHUNT = aec.Conductance(50e-9, reversal=-0.075)


def holds(g, cal, rig, **settings):
    """Whether a kick dies away on a rig without noise."""
    rig.amplifier = replace(rig.amplifier, noise=0)
    mechanisms = [aec.Conductance(g, rig.cell.rest), aec.Current(1e-11, stop=1e-3)]
    loop = aec.Controller(mechanisms, cal, allow_unstable=True, **settings)
    run = closed_loop(loop, rig, 0.3)
    return not run.tripped and np.ptp(run.current[-300:]) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "settings"),
    [
        ({}, {}),
        ({}, {"latency": 0}),
        ({}, {"compensation": "bridge"}),
        ({"preset": "patch"}, {}),
        ({"amplifier": Amplifier(delay=3e-4, filter_cutoff=3e3)}, {}),
        ({"amplifier": Amplifier(noise=4e-4)}, {}),
        ({"electrode": Electrode(segments=4, capacitance=8e-12)}, {}),
        ({"cell": Cell(dendrite=Dendrite())}, {}),
    ],
)
def test_max_conductance_is_between_six_tenths_and_all_of_the_true_limit(parts, settings):
    cal = calibration(**parts)
    limit = cal.max_conductance(**settings)
    assert holds(limit, cal, VirtualRig(**parts), **settings)
    assert not holds(limit / 0.6, cal, VirtualRig(**parts), **settings)


def test_bridge_balance_fails_near_one_over_the_electrode_resistance():
    assert holds(0.8 / RE, calibration(), VirtualRig(), compensation="bridge")
    assert not holds(1.3 / RE, calibration(), VirtualRig(), compensation="bridge")


@pytest.mark.slow
def test_a_total_above_the_limit_is_refused_unless_overridden():
    cal = calibration()
    limit = cal.max_conductance()
    g = 1.05 * limit
    gated = "dm/dt = (exp(-((V - peak) / 0.02)**2) - m) / 0.5\nI = g * m * -V"
    for mechanisms in (
        [aec.Conductance(g / 2, 0)] * 2,
        aec.Conductance(np.append(np.zeros(40_000), g), 0),
        aec.Conductance(aec.Schedule({0: 0, 5: g}), 0),
        aec.Conductance(g, 0, start=3),
        aec.AMPATrain(g, times=[4]),
        aec.ConductanceNoise(gi0=0.9 * limit, sigma_i=0.2 * limit, seed=1),
        aec.Mechanism(gated, g=g, peak=-0.12),
        aec.Mechanism(gated, g=g, peak=-0.02),
    ):
        with pytest.raises(aec.StabilityError, match="allow_unstable"):
            aec.Controller(mechanisms, cal)
        assert not aec.Controller(mechanisms, cal, allow_unstable=True).margins()[0].stable
    in_turn = [aec.Conductance(limit, 0, stop=0.5), aec.Conductance(limit / 2, 0, start=0.5)]
    (margin,) = aec.Controller(in_turn, cal).margins(1.0)
    found = np.array([margin.peak, margin.steady, margin.lowest, margin.limit]) / limit
    np.testing.assert_allclose(found, [1, 0.75, 0.5, 1])


@pytest.mark.parametrize(
    ("raw", "dt", "said"),
    [
        (np.nan, None, "Non-finite"),
        (-np.inf, None, "Non-finite"),
        (0.4, None, "Implausible"),
        (-0.4, None, "Implausible"),
        (0.49999, None, "Clipped"),
        (-0.07, 0.06, "missed ticks"),
        (-0.07, np.nan, "time step"),
        (-0.07, 0.0, "time step"),
    ],
)
def test_a_trip_falls_back_to_holding_and_stays(raw, dt, said):
    loop = aec.Controller(SHUNT, calibration(), holding=-1e-10, input_range=0.5)
    assert loop.step(-0.07) != -1e-10
    assert loop.step(raw, dt) == -1e-10
    reason = loop.tripped
    assert said in reason
    loop.trip("Too late.")
    assert {loop.step(voltage) for voltage in (-0.07, 0.9, np.nan, -0.05)} == {-1e-10}
    assert loop.tripped == reason


def test_a_trip_from_outside_keeps_its_words():
    loop = aec.Controller(SHUNT, calibration())
    loop.trip("Esc was pressed.")
    assert loop.step(-0.06) == 0 and loop.tripped == "Esc was pressed."


@pytest.mark.parametrize(
    "text",
    [
        "I = clip(nA * sqrt(0.001 - t), -pA, pA)",
        "I = pA / (t < 0.001)",
        "x(0) = 1\ndx/dt = 1e6 * x\nI = min(x, pA)",
    ],
)
def test_failing_equations_never_reach_the_output(text):
    loop = aec.Controller([SHUNT, aec.Mechanism(text, name="mine"), SHUNT], calibration())
    currents = through_electrode(loop, [-0.07] * 20)
    assert currents[0] != 0 and currents[-5:] == [0] * 5 and np.isfinite(currents).all()
    assert "equations of mine" in loop.tripped


@pytest.mark.parametrize(("every", "trips"), [(50, False), (4, True)])
def test_missed_ticks_trip_only_when_they_are_many(every, trips):
    loop = aec.Controller([], calibration())
    for n in range(5000):
        loop.step(-0.07, DT if n % every else 4 * DT)
    assert ("missed ticks" in (loop.tripped or "")) == trips


def test_lasting_saturation_trips_and_the_sweep_goes_on_safely():
    loop = aec.Controller(aec.Conductance(1e-7, 0), calibration(), max_current=2e-10)
    run = closed_loop(loop, VirtualRig(seed=2), 0.3)
    assert "saturation" in run.tripped and loop.tripped == run.tripped
    assert (run.current[1:1000] == 2e-10).all() and not run.current[1002:].any()
    assert abs(run.voltage - run.truth).max() < 6e-4


@pytest.mark.parametrize("max_current", [1e-9, 1e-8])
@pytest.mark.parametrize(
    ("g", "resistance"), [(2.6e-6, RE), (2e-5, RE), (5e-7, 80e6), (5e-7, 67e6)]
)
def test_oscillation_trips_within_a_tenth_of_a_second(g, resistance, max_current):
    settings = {"max_current": max_current, "allow_unstable": True}
    loop = aec.Controller(aec.Conductance(g, REST + 0.003), calibration(), **settings)
    run = closed_loop(loop, VirtualRig(electrode=Electrode(resistance=resistance), seed=2), 0.1)
    assert "oscillation" in run.tripped and run.current[-1] == 0


def test_the_rig_tells_the_loop_where_its_input_clips():
    loop = aec.Controller(aec.Current(-1e-9), calibration())
    assert (
        "Clipped"
        in closed_loop(loop, VirtualRig(amplifier=Amplifier(input_range=0.1)), 0.1).tripped
    )


@pytest.mark.parametrize(
    "mechanism",
    [
        aec.Conductance(5e-8, -0.02),
        aec.Conductance(2e-7, -0.04),
        aec.ConductanceNoise(4e-8, 6e-8, 2e-8, 2e-8, seed=1),
    ],
)
def test_spikes_do_not_trip(mechanism):
    rig = VirtualRig(cell=Cell(spiking=True, background=Background()), seed=2)
    run = closed_loop(aec.Controller(mechanism, calibration(), max_current=6e-9), rig, 2)
    assert run.tripped is None
    assert ((run.truth[1:] > 0) & (run.truth[:-1] <= 0)).sum() > 100


@pytest.mark.parametrize("frequency", [10, 200, 700, 1250, 5000])
@pytest.mark.parametrize("g", [1e-7, 1e-6])
def test_square_waves_do_not_trip(g, frequency):
    waves = aec.SquareWave(g, g, frequency, REST + 5e-9 / g, REST - 5e-9 / g)
    loop = aec.Controller(waves, calibration(), max_current=1.2e-8)
    run = closed_loop(loop, VirtualRig(seed=2), 0.5)
    assert run.tripped is None and np.ptp(run.current) > 8e-9


def test_large_steps_and_a_driven_crescendo_do_not_trip():
    steps = aec.Conductance(1e-6, aec.Schedule({0: -0.03, 0.1: -0.1, 0.2: -0.04}))
    times = np.arange(3000) * DT
    swelling = aec.Current(
        np.sin(2 * np.pi * 300 * times) * np.minimum(1e-11 * 1.2 ** (300 * times), 4e-9)
    )
    for mechanisms in (steps, [SHUNT, swelling]):
        loop = aec.Controller(mechanisms, calibration(), max_current=5e-9)
        run = closed_loop(loop, VirtualRig(seed=2), 0.3)
        assert run.tripped is None and np.ptp(run.truth) > 0.01
