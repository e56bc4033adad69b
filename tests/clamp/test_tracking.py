"""Following an electrode. Expected values are the virtual rig's own, or a second electrode's."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import acq4_aec as aec
from acq4_aec import clamp
from acq4_aec.clamp._tracking.tracker import PROBE
from acq4_aec.electrode._calibration.moved import pipette_of
from acq4_aec.electrode._calibration.remeasure import after_burst, burst
from acq4_aec.electrode._kernel import Kernel
from acq4_aec.rigs import (
    Amplifier,
    Background,
    Cell,
    Course,
    Electrode,
    Loop,
    VirtualBoard,
    VirtualRig,
    closed_loop,
)
from acq4_aec.stimuli import ou_noise, white_noise
from tests.clamp.bench import DT, RE, calibration

# That warning is of where a calibration takes the pipette to end, which tracking cannot tell.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The conductance reaches")]

TREE = {"preset": "pyramidal", "electrode": Electrode(resistance=15e6)}
MULTICLAMP = {**TREE, "amplifier": Amplifier.multiclamp()}
SHUNT = aec.Conductance(2e-7, -0.05)


def rig(resistance=1.0, capacitance=1.0, times=(0.2, 2.2), **parts):
    made = VirtualRig(seed=7, **parts)
    course = Course(times=times, resistance=[1, resistance], capacitance=[1, capacitance])
    made.electrode = replace(made.electrode, course=course)
    return made


def tracking(mechanisms=SHUNT, cal=None, **settings):
    loop = aec.Controller(mechanisms, cal or calibration(), track=True, **settings)
    loop.reset(dict.fromkeys(loop.seeds, 3))
    return loop


def sweep(loop, on, duration=3.2, **options):
    return closed_loop(loop, on, duration, reset=False, seed=1, **options)


def distance(run, ideal):
    return np.sqrt(np.mean((run.truths - ideal.truths) ** 2))


@pytest.mark.parametrize("factor", [0.8, 1.4])
@pytest.mark.parametrize(
    ("parts", "dt", "g", "within"),
    [
        ({}, DT, 2e-7, 0.02),
        ({}, DT, 5e-7, 0.02),
        ({"electrode": Electrode(segments=4, capacitance=6e-12)}, DT, 5e-7, 0.02),
        (TREE, DT / 2, 1e-7, 0.08),
        (MULTICLAMP, DT / 2, 1e-7, 0.08),
    ],
)
def test_a_ramp_leaves_the_cell_as_a_second_electrode_would(parts, dt, g, within, factor):
    loop, moving = (
        tracking(aec.Conductance(g, -0.05), calibration(dt=dt, **parts)),
        rig(factor, **parts),
    )
    ideal, run = sweep(loop, rig(factor, **parts), ideal=True), sweep(loop, moving)
    assert run.tripped is None
    assert distance(run, ideal) < 5e-4
    assert run.electrode_resistance[-1] == pytest.approx(moving.electrode_resistance, rel=within)
    assert loop.electrode_resistance == pytest.approx(run.electrode_resistance[-1], rel=0.005)


@pytest.mark.parametrize(("latency", "jitter"), [(1, 0.3), (0, 0.0), (0, 0.3)])
def test_both_timings_follow_resistance_and_capacitance(latency, jitter):
    loop = tracking(latency=latency)
    ideal, run = (sweep(loop, rig(1.3, 1.5), ideal=i, jitter=jitter) for i in (True, False))
    assert distance(run, ideal) < 5e-4
    assert run.electrode_resistance[-1] == pytest.approx(1.3 * RE, rel=0.02)
    assert run.electrode_capacitances[0, -1] == pytest.approx(4.5e-12, rel=0.03)


def test_each_cell_has_its_own_estimate_under_a_voltage_clamp_and_a_junction():
    mechanisms = [clamp.VoltageClamp(-0.06), aec.GapJunction(2e-8, aec.CellPotential(0), cell=1)]
    loop, rigs = tracking(mechanisms, [calibration(), calibration(), None]), [rig(0.8), rig(1.4)]
    run = sweep(loop, [*rigs, rigs[0]])
    assert run.tripped is None
    assert loop.electrode_resistance == pytest.approx([0.8 * RE, 1.4 * RE, 0], rel=0.02)
    assert run.truth[-5000:].mean() == pytest.approx(-0.06, abs=2e-4)


BARRAGE = Background(ge0=1e-8, gi0=4e-8, sigma_e=6e-9, sigma_i=1.5e-8)


@pytest.mark.parametrize(
    ("cell", "mechanism", "settings"),
    [
        (Cell(), aec.Conductance(0.0, 0.0), {}),
        (Cell(resistance=25e6), SHUNT, {}),
        (Cell(spiking=True), aec.Conductance(1.5e-8, 0.0), {}),
        (Cell(spiking=True, background=BARRAGE), aec.Conductance(1e-7, -0.05), {}),
        (Cell(), aec.ConductanceNoise(2e-8, 5e-8, 1e-8, 2e-8), {"max_current": 8e-10}),
    ],
)
def test_the_cell_is_not_taken_for_the_electrode(cell, mechanism, settings):
    run = sweep(tracking(mechanism, max_saturation=0.5, **settings), rig(cell=cell))
    error = run.electrode_resistance / RE - 1
    assert run.tripped is None
    assert (run.truth.max() > 0) == cell.spiking
    assert abs(error.mean()) < 0.003 and error.std() < 0.005


def test_the_probe_barely_moves_the_membrane():
    for parts, dt in (({}, DT), (TREE, DT / 2), (MULTICLAMP, DT / 2)):
        loop = tracking(aec.Conductance(0.0, 0.0), calibration(dt=dt, **parts))
        run = sweep(loop, rig(**parts), 1.0)
        assert run.truth.std() < 1e-4 and run.current.std() > 1e-11


def test_artefacts_and_missed_ticks_leave_the_estimate_and_hold_no_probe():
    loop = tracking(aec.Conductance(0.0, 0.0), blanking=[(0.05, 0.06)])
    cell, current, seen, currents = VirtualRig(seed=7), 0.0, [], []
    for n in range(1500):
        ticks = 4 if n % 100 == 99 else 1
        # The reading is taken as the tick's current begins, and the current stays through a stall.
        if ticks > 1:
            cell.record([currents[-2]] * (ticks - 1), DT, resume=True)
        raw = cell.record([current], DT, resume=n > 0).voltage[0]
        current = loop.step(raw + 0.3 * (n % 250 > 245), ticks * DT)
        seen.append(loop.electrode_resistance)
        currents.append(current)
    assert loop.tripped is None
    assert np.abs(np.array(seen) / RE - 1).max() < 0.01
    assert not np.any(currents[500:570]) and np.std(currents) > 5e-11


def test_a_sudden_fall_rings_and_recovers():
    run = sweep(tracking(aec.Conductance(5e-7, -0.05)), rig(0.95, times=(0.2, 0.2)), 0.7)
    assert run.tripped is None
    assert run.electrode_resistance[-1] == pytest.approx(0.95 * RE, rel=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [((0.3, 1), "resistance .* 50%"), ((3, 1), "resistance .* 250%"), ((1, 4), "capacitance")],
)
def test_beyond_its_range_it_trips_and_says_so(change, words):
    run = sweep(tracking(aec.Conductance(5e-8, -0.05)), rig(*change), 2.3)
    assert re.search(f"beyond the range of tracking .*{words}", run.tripped)
    assert run.current[-1] == 0


def test_the_estimate_carries_over_and_the_run_is_stored_and_replays(tmp_path):
    loop, moving = tracking(), rig(0.7, times=(0, 1))
    sweep(loop, moving, 1.6)
    assert "resistance_factor" not in loop.to_dict(frozen=True)["settings"]
    for copy in (pickle.loads(pickle.dumps(loop)), loop.replace(max_current=3e-9)):
        assert copy.electrode_resistance == pytest.approx(0.7 * RE, rel=0.01)
    run = closed_loop(loop, moving, 0.3, jitter=0.0)
    assert run.tripped is None and PROBE in run.seeds
    assert run.electrode_resistance == pytest.approx(0.7 * RE, rel=0.015)
    stored = aec.load_run(aec.save_run(run, tmp_path / "run.ma"))
    for other in (stored, stored.replay()):
        for name in ("voltages", "currents", "electrode_resistances", "electrode_capacitances"):
            assert_array_equal(getattr(other, name), getattr(run, name))
    with pytest.warns(aec.AECWarning, match="already compensated"):
        read = aec.read(tmp_path / "run.ma")
    assert [f.code for f in run.calibration.check(read)] == ["tracked_run"]
    assert len(run.plot().axes) == 4


def test_the_margin_is_that_of_the_present_electrode():
    cal, slower = calibration(dt=DT / 2, **TREE), Electrode(resistance=30e6, capacitance=6e-12)
    loop = tracking(aec.Conductance(5e-8, -0.05), cal)
    sweep(loop, rig(2.0, 2.0, **TREE))
    fresh = calibration("pyramidal", DT / 2, electrode=slower).max_conductance()
    assert loop.margins()[0].limit == pytest.approx(fresh, rel=0.1)
    assert fresh > 1.25 * cal.max_conductance()  # A slow pipette hides the soma's quick response.


def test_it_is_off_by_default():
    loop = aec.Controller(aec.Current(0.0), calibration())
    run = closed_loop(loop, rig(1.2), 0.1)
    assert not run.current.any() and not run.seeds and "track" not in loop.settings
    assert run.electrode_resistances is None
    assert_array_equal(run.electrode_resistance, loop.electrode_resistance)


def test_a_calibration_without_a_circuit_is_followed_or_refused():
    noise = VirtualRig(seed=1).record(white_noise(3, DT, 5e-10, seed=1), DT)
    cal = aec.calibrate(noise, method="tail")
    run = sweep(tracking(cal=cal), rig(1.4))
    assert run.electrode_resistance[-1] - cal.electrode_resistance == pytest.approx(28e6, abs=1e6)
    odd = replace(cal, _electrode=Kernel(np.array([0, 6, -5, 6, -4, 4.0]) * 1e7, DT))
    with pytest.raises(aec.InputError, match="not that of a plain pipette"):
        aec.Controller(SHUNT, odd, track=True)
    with pytest.raises(aec.InputError, match="compensation"):
        aec.Controller(aec.Current(0.0), cal, track=True, compensation="bridge")


@pytest.mark.parametrize(
    ("mechanism", "cell"),
    [
        (aec.Conductance(5e-8, -0.06), Cell()),
        (aec.ConductanceNoise(2e-8, 3e-8, 5e-9, 5e-9, seed=1), Cell(spiking=True)),
    ],
)
def test_a_run_without_tracking_is_held_to_its_calibration(mechanism, cell):
    loop = aec.Controller(mechanism, calibration())
    run = closed_loop(loop, rig(cell=cell), 1.0)
    assert run.check() == () == run.calibration.check(run.recording)
    # 50 nS behind 14 MΩ that are not compensated is 50 / 1.7 nS.
    with pytest.warns(aec.AECWarning, match=r"about 8[34]\.\d MΩ.* the cell got (5[5-9]|6[01])%"):
        closed_loop(loop, rig(1.2, times=(0, 0), cell=cell), 1.0)


@pytest.mark.parametrize(("parts", "dt"), [({}, DT), (TREE, DT / 2), (MULTICLAMP, DT / 2)])
def test_a_burst_brings_the_kernel_up_to_date(parts, dt):
    cal, moved = calibration(dt=dt, **parts), rig(1.4, 1.2, times=(0, 0), **parts)
    noise = moved.simulate(burst(cal, seed=1), dt)
    assert noise.recording.duration <= 0.1 and noise.filtered_membrane.std() < 5e-4
    now = pipette_of(cal).moved(*after_burst(cal, noise.recording))
    fresh = moved.simulate(ou_noise(0.3, dt, 2e-10, 3e-3, seed=1), dt)
    old, new = (
        np.std(c.compensate(fresh.recording).voltage - fresh.filtered_membrane) for c in (cal, now)
    )
    assert new < 1.5e-4 < 1e-3 < old
    with pytest.raises(aec.AECError, match="too far to follow"):
        after_burst(cal, rig(4, times=(0, 0), **parts).record(burst(cal, seed=1), dt))


def test_a_board_hands_the_estimate_back_and_warns_without_tracking():
    board = VirtualBoard([rig(1.2, times=(0, 0))], paced=False, real_time=False)
    loop = tracking(aec.Conductance(5e-8, -0.05))
    with Loop() as process:
        first, second = (process.run(board, loop, 0.3) for _ in range(2))
        with pytest.warns(aec.AECWarning, match="the cell got 59%"):
            process.run(board, aec.Controller(aec.Conductance(5e-8, -0.05), calibration()), 0.3)
    assert first.electrode_resistance[0] == pytest.approx(RE, rel=0.005)
    assert second.electrode_resistance == pytest.approx(1.2 * RE, rel=0.015)
    assert_array_equal(second.replay().currents, second.currents)
