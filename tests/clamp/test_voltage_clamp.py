"""Voltage clamp and a strong gap junction through one electrode, judged on the true potential."""

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Cell, Dendrite, Electrode, VirtualRig, closed_loop
from tests.clamp.bench import DT, REST, RM, calibration

STEP = aec.Schedule({0: REST, 0.02: REST + 0.01})
TIMES = np.arange(1000) * DT


def clamped(command, duration=0.1, rig=None, jitter=0.0, **settings):
    loop = aec.Controller(aec.VoltageClamp(command), calibration(), **settings)
    return closed_loop(loop, rig or VirtualRig(seed=2), duration, jitter=jitter, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [2e-9, 5e-9, 2e-8])
@pytest.mark.parametrize("size", [0.01, -0.01])
@pytest.mark.parametrize("form", ["number", "array", "waveform", "schedule"])
def test_a_step_is_within_half_a_millivolt_from_three_milliseconds(form, size, limit):
    command, begins = {
        "number": (REST + size, 0),
        "array": (REST + size * (np.arange(1000) >= 200), 0.02),
        "waveform": (aec.Waveform(REST + size * (np.arange(600) >= 400), DT / 2, "hold"), 0.02),
        "schedule": (aec.Schedule({0: REST, 0.02: REST + size}), 0.02),
    }[form]
    run = clamped(command, max_current=limit)
    error = run.truth - REST - size
    assert run.tripped is None
    assert abs(error[run.times >= begins + 0.003 - DT / 2]).max() < 5e-4
    assert abs(error[500:].mean()) < 5e-5
    assert run.current[500:].mean() == pytest.approx(size / RM, rel=0.03)


@pytest.mark.parametrize("more", [{"jitter": 0.3}, {"latency": 0}, {"holding": -2e-10}])
def test_the_step_holds_under_other_timing_and_a_holding_current(more):
    run = clamped(STEP, **more)
    assert abs(run.truth[run.times >= 0.023] - REST - 0.01).max() < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "dt", "parts"),
    [
        ("sharp", 2e-4, {}),
        ("sharp", 2e-5, {}),
        ("patch", 1e-4, {}),
        ("patch", 2e-5, {}),
        ("model_cell", 5e-5, {}),
        ("sharp", DT, {"electrode": Electrode(resistance=100e6, capacitance=10e-12)}),
        ("sharp", DT, {"electrode": Electrode(capacitance=8e-12, segments=5)}),
        ("sharp", DT, {"amplifier": Amplifier(delay=6e-4, filter_cutoff=2e3)}),
        ("sharp", DT, {"cell": Cell(capacitance=1e-10, dendrite=Dendrite())}),
    ],
)
def test_it_settles_without_ringing_on_any_rig(preset, dt, parts):
    rig = VirtualRig(preset, seed=2, **parts)
    target = rig.cell.rest + 0.01
    loop = aec.Controller(aec.VoltageClamp(target), calibration(preset, dt, **parts))
    run = closed_loop(loop, rig, 0.15)
    late = run.truth[run.times > 0.03] - target
    assert run.tripped is None and run.truth.max() < target + 5e-4
    assert abs(late.mean()) < 1.5e-4 and late.std() < 1e-4


def test_the_current_limit_does_not_wind_it_up():
    # 0.5 nA holds at most 25 mV, so the first command is never reached.
    command = aec.Schedule({0: REST + 0.06, 0.08: REST + 0.02})
    run = clamped(command, 0.15, max_current=5e-10)
    assert run.tripped is None and (run.current[2:800] == 5e-10).all()
    assert run.current[802] == -5e-10
    assert abs(run.truth[850:] - REST - 0.02).max() < 5e-4


def test_it_waits_for_its_start_and_cancels_other_currents():
    hold = aec.VoltageClamp(REST + 0.01, start=0.03, stop=0.09)
    loop = aec.Controller([hold, aec.Current(3e-10, start=0.05)], calibration())
    run = closed_loop(loop, VirtualRig(seed=2), 0.1)
    assert not run.current[:301].any() and (run.current[901:] == 3e-10).all()
    assert abs(run.truth[330:500] - REST - 0.01).max() < 5e-4
    assert run.truth[700:900].mean() == pytest.approx(REST + 0.01, abs=5e-5)


@pytest.mark.parametrize("frequency", [20, 100, 500])
def test_patterns_are_not_taken_for_oscillation(frequency):
    times = np.arange(5000) * DT
    wave = np.sin(2 * np.pi * frequency * times)
    for pattern in (0.04 * times * wave, 0.01 * np.sign(wave)):
        assert clamped(REST + pattern, 0.5, max_saturation=1).tripped is None


@pytest.mark.parametrize("resistance", [64e6, 66e6, 68e6, 76e6, 90e6])
def test_real_oscillation_after_the_electrode_changed_trips_it(resistance):
    rig = VirtualRig(electrode=Electrode(resistance=resistance), seed=1)
    assert "oscillation" in clamped(STEP, 0.3, rig).tripped


@pytest.mark.parametrize("gains", [{"gain": 3e-6}, {"integral_time": 1e-4}, {"capacitance": 1e-12}])
def test_gains_that_would_oscillate_are_refused(gains):
    with pytest.raises(aec.StabilityError, match="allow_unstable"):
        aec.Controller(aec.VoltageClamp(STEP, **gains), calibration())
    loop = aec.Controller(aec.VoltageClamp(STEP, **gains), calibration(), allow_unstable=True)
    run = closed_loop(loop, VirtualRig(seed=2), 0.2)
    assert run.tripped or run.current[-500:].std() > 5e-10


def test_it_needs_a_cell():
    with pytest.raises(aec.AECError, match="no cell"):
        aec.Controller(aec.VoltageClamp(REST), calibration("bath"))


@pytest.mark.parametrize("limit", [2e-9, 1e-8])
@pytest.mark.parametrize(
    "wave", [0.01 - 0.01 * np.cos(2 * np.pi * 50 * TIMES), 0.02 * (TIMES % 0.05 > 0.025)]
)
def test_a_thousand_nanosiemens_of_gap_junction_match_a_second_electrode(wave, limit):
    loop = aec.Controller(aec.GapJunction(1e-6, REST + wave), calibration(), max_current=limit)
    real, ideal = (closed_loop(loop, VirtualRig(seed=2), 0.1, ideal=i) for i in (False, True))
    assert real.tripped is None and ideal.tripped is None and np.ptp(ideal.truth) > 0.019
    assert abs(real.truth - ideal.truth).max() < 1.5e-3
