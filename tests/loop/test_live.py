"""Spare channels, triggers, and a loop that runs on and is changed, on the stand-in board."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.clamp._changes import Change
from acq4_aec.clamp._mechanisms.wired import AnalogInput, SpikePulse, command_for
from acq4_aec.rigs import LoopError
from acq4_aec.rigs._realtime.live import LiveLoop
from acq4_aec.rigs._realtime.spares import Playlist, Spare
from tests.loop.wiring import DT, HOLDING, assert_safe, board, settled, until

pytestmark = pytest.mark.slow

LIGHT, ECHO, LINE, LINE_VOLTS, LINE_ECHO, TRIGGER = (
    f"Dev1/{name}" for name in ("ao7", "ai15", "port0/line0", "ai14", "port0/line16", "port1/line0")
)
SPARES = [
    Spare(LIGHT, "ao", 0.5),
    Spare(ECHO, "ai"),
    Spare("/Dev1/line0", "do"),
    Spare(LINE_VOLTS, "ai"),
    Spare(LINE_ECHO, "di"),
    Spare("/Dev1/PFI0", "di"),
]
SHUNT = aec.Conductance(2e-8, -0.07, name="shunt")
PULSE = (np.arange(300) >= 100) & (np.arange(300) < 150)
LEVELS = {LIGHT: 0.5 + 2 * PULSE, LINE: 1.0 * PULSE, 0: 2e-10 * PULSE}


@pytest.fixture(scope="module")
def live(driver, tmp_path_factory):
    with LiveLoop(recovery=tmp_path_factory.mktemp("live"), hang_timeout=5) as loop:
        yield loop


def wired(calibrated, *mechanisms, timing="hardware_timed"):
    controller = aec.Controller([*(mechanisms or [SHUNT]), command_for(0)], calibrated[timing])
    return replace(board(timing), spares=SPARES), controller


def start(live, calibrated, *mechanisms, **options):
    live.prepare_endless(*wired(calibrated, *mechanisms), **options)
    live.start()
    until(lambda: live.samples)


def wait(live, ticks):
    end = live.samples + ticks
    until(lambda: live.samples >= end or live.done)


def assert_aligned(run):
    """The board's own wires say when each output changed."""
    seen = {ECHO: 1.5, LINE_VOLTS: 2.5, LINE_ECHO: 0.5}
    for name, threshold in seen.items():
        high = np.flatnonzero(run.channels[name] > threshold)
        assert (high[0], high[-1]) == pytest.approx((100, 149), abs=1), name
    assert np.diff(run.current).argmax() + 1 == 100


def assert_resting(state, light=0.5):
    assert_safe(state)
    assert (state["output"][7], state["lines"][0]) == (light, 0)


@pytest.mark.parametrize("timing", ["hardware_timed", "on_demand"])
def test_a_sweep_waits_for_its_trigger_and_plays_on_the_loops_clock(
    live, state, calibrated, timing
):
    playlist = Playlist(300, LEVELS, TRIGGER)
    state["lines"][32] = 1  # high from the start, which is no edge
    live._prepare(*wired(calibrated, timing=timing), 300 * DT, True, None, playlist=playlist)
    live.start()
    for level in (1, 0):
        state["lines"][32] = level
        until(lambda: live.cycling)
        until(lambda reads=int(state["reads"]): state["reads"] > reads + 50)
        assert not live.samples
    state["lines"][32] = 1
    run = live.result()
    assert (run.tripped, len(run)) == (None, 300)
    assert_aligned(run)
    # Through 50 MΩ the step would be 10 mV at once, if the spare inputs had spoilt the kernel.
    assert np.abs(np.diff(run.voltage)).max() < 8e-4
    np.testing.assert_array_equal(run.replay().currents, run.currents)
    assert_resting(state)


def test_a_stop_before_the_trigger_injects_nothing(live, state, calibrated):
    live._prepare(*wired(calibrated), 300 * DT, True, None, playlist=Playlist(300, LEVELS, TRIGGER))
    live.start()
    until(lambda: live.cycling)
    live.stop()
    with pytest.raises(LoopError, match="No sample"):
        live.result()
    assert_resting(state)


def test_sweeps_and_changes_within_a_run(live, state, calibrated, tmp_path):
    start(live, calibrated, off=["shunt"])
    wait(live, 50)
    switched = live.change(Change("shunt", on=True))
    with pytest.raises(aec.StabilityError):
        live.change(Change("shunt", {"g": 5e-5}))
    passage = live.play(Playlist(300, LEVELS))
    until(lambda: passage.done)
    part, began = passage.finish()
    assert (len(part), part.times[0]) == (300, pytest.approx(began))
    assert_aligned(part)
    turned = live.change(Change("shunt", {"g": 8e-8}))
    passage = live.play(Playlist(10**6, {LINE: np.ones(10**6)}))
    until(lambda: state["lines"][0])
    live.hold(LIGHT, -1.0)
    passage.finish()
    assert not state["lines"][0]
    wait(live, 400)
    live.stop()
    run = aec.load_run(aec.save_run(live.result(), tmp_path / "run.ma"))
    expected = np.select([run.times > turned - DT / 2, run.times > switched - DT / 2], [8e-8, 2e-8])
    np.testing.assert_array_equal(run.conductances["shunt"], expected)
    assert run.voltage[-50:].mean() == pytest.approx(settled(8e-8, -0.07), abs=2e-4)
    np.testing.assert_array_equal(run.replay().currents, run.currents)
    assert_resting(state, light=-1.0)


def test_an_input_sets_a_conductance_and_a_spike_pulses_a_line(live, state, calibrated):
    knob = AnalogInput(15, scale=2e-8, name="knob")
    pulse = SpikePulse(0, threshold=-0.05, width=2e-3)
    start(live, calibrated, aec.Conductance(knob, -0.03, name="shunt"), pulse)
    wait(live, 300)
    live.hold(LIGHT, 4.0)
    wait(live, 500)
    live.stop()
    run = live.result()
    assert run.conductances["shunt"][[100, -1]] == pytest.approx([1e-8, 8e-8], abs=1e-10)
    crossing = np.flatnonzero(run.voltage > -0.05)[0]
    high = np.flatnonzero(run.channels[LINE_ECHO])
    assert high[0] == crossing and 20 <= high.size <= 24  # noise may cross again
    np.testing.assert_array_equal(run.replay().currents, run.currents)
    with pytest.raises(aec.InputError, match="needs the analog input ai15"):
        live.prepare(board(), live.controller, 0.1)


def test_a_trip_rests_every_output(live, state, calibrated):
    start(live, calibrated)
    live.play(Playlist(10**6, {LINE: np.ones(10**6), LIGHT: np.full(10**6, 3.0)}))
    until(lambda: state["lines"][0] and state["output"][7] == 3)
    state["offset"] = 9.0
    until(lambda: live.tripped)
    wait(live, 3)
    assert (state["output"][7], state["lines"][0]) == (0.5, 0)
    live.stop()
    assert live.result().current[-1] == HOLDING


def test_a_killed_process_leaves_every_output_at_rest_and_a_journal_that_replays(
    live, state, calibrated, tmp_path
):
    start(live, calibrated, folder=str(tmp_path))
    live.change(Change("shunt", {"g": 4e-8}, ramp=0.01))
    passage = live.play(Playlist(10**6, {LINE: np.ones(10**6), LIGHT: np.full(10**6, 3.0)}))
    until(lambda: state["lines"][0])
    until(lambda seen=live.samples + 200: live._watch.header["saved"] > seen)
    os.kill(live._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    until(lambda: live.done)
    assert_resting(state)
    left = aec.load_run(next(tmp_path.glob("*.aecrun")))
    assert live.samples - len(left) < 1 / DT
    assert left.conductances["shunt"][-1] == 4e-8 and left.channels[LINE][-1] == 1
    np.testing.assert_array_equal(left.replay().currents, left.currents)
    assert "died" in passage.finish()[0].tripped


def test_the_benchmarks_long_run_in_short(live, tmp_path, monkeypatch):
    from benchmarks import continuous

    monkeypatch.setattr("acq4_aec.rigs._realtime.loop.capacity_for", lambda *_: 2000)
    monkeypatch.setattr("acq4_aec._mapped.LONG_BYTES", 10**6)
    rows = list(continuous.long_run(live, continuous.controller(live), 10.0, 30, tmp_path))
    assert [row.met for row in rows] == [True] * 4, rows
