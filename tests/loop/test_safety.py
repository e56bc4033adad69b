"""However a sweep ends, the holding current is back on the output and the data is kept."""

import os
import pickle
import queue
import signal
import subprocess
import sys
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from acq4_aec._errors import CancelledError, FileError
from acq4_aec.clamp import Conductance, Controller, Current
from acq4_aec.io._stored.recovery import store
from acq4_aec.io._stored.run import load_run
from acq4_aec.rigs import Amplifier, Loop, LoopError, UnsafeOutputError, VirtualBoard, VirtualRig
from acq4_aec.rigs._realtime import port_daqmx as _daqmx
from acq4_aec.rigs._realtime import subprocess_host
from acq4_aec.rigs._realtime import watchdog as _watch
from acq4_aec.rigs._realtime.messages import OPEN_LOOP_COLUMNS, SweepJob
from acq4_aec.rigs._realtime.subprocess_host import StallTimer
from acq4_aec.rigs._realtime.subprocess_main import RunningSweep
from tests.clamp.bench import calibration

psutil = pytest.importorskip("psutil")
from tests.loop import stand_in  # noqa: E402
from tests.loop.wiring import (  # noqa: E402
    DT,
    HOLDING,
    LONG,
    assert_safe,
    board,
    inject,
    settled,
    until,
    until_flowing,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def begin(loop, state, calibrated):
    def begin(timing="hardware_timed", **options):
        loop.prepare(board(timing), Controller(Conductance(50e-9, -0.04), calibrated[timing]), LONG)
        loop.start(**options)
        until_flowing(state)

    return begin


def assert_kept(run, ending):
    assert run.timing["ending"] == ending
    assert 250 < len(run) < LONG / DT
    assert run.voltage[-1] == pytest.approx(settled(50e-9, -0.04), abs=5e-4)


@pytest.mark.parametrize("timing", ["hardware_timed", "on_demand"])
def test_stop(loop, state, begin, timing):
    begin(timing)
    live = loop.live()
    assert not loop.done
    with pytest.raises(LoopError, match="is running"):
        begin()
    loop.stop()
    run = loop.result()
    assert_safe(state)
    assert_kept(run, "stopped")
    assert np.array_equal(live["voltage[0]"], run.voltage[: live["time"].size])


def test_a_trip_is_reported_at_once_and_stays(loop, state, begin):
    begin()
    state["offset"] = 5.0
    until(lambda: loop.tripped)
    state["offset"], reads = 0.0, int(state["reads"])
    until(lambda: state["reads"] > reads + 100)
    assert state["output"][0] == pytest.approx(HOLDING / stand_in.COMMAND_GAIN)
    loop.stop()
    assert "Implausible" in loop.result().tripped


@pytest.mark.parametrize("operation", ["read", "write", "wait"])
def test_driver_error(loop, state, begin, operation):
    begin()
    # A failing write spoils the loop's own last word too, but not the one on demand.
    inject(state, operation, status=-88709, every=0 if operation == "write" else 1)
    run = loop.result()
    assert_safe(state)
    assert_kept(run, "driver_error")
    assert "-88709" in run.tripped


@pytest.mark.parametrize("status", [-209803, -209802])
def test_a_wait_that_is_late_for_ever_is_a_driver_error(loop, state, begin, status):
    begin()
    inject(state, "wait", status=status, every=-1)
    run = loop.result()
    assert_safe(state)
    assert_kept(run, "driver_error")
    assert str(status) in run.tripped


def test_a_run_that_was_not_collected_is_stored_once(loop, state, begin, tmp_path, monkeypatch):
    # The folder has gone since the loop was made.
    monkeypatch.setattr(loop, "_recovery", str(tmp_path / "gone"))
    monkeypatch.setattr(loop, "_end_process", lambda grace=0: None)  # the next test needs it
    begin()
    with pytest.raises(ZeroDivisionError), loop:
        raise ZeroDivisionError
    loop.close()
    (stored,) = (tmp_path / "gone").iterdir()
    assert_kept(load_run(stored), "stopped")
    np.testing.assert_array_equal(load_run(stored).raw, loop.result().raw)


def test_the_recovery_folder_is_made_or_refused_at_once(tmp_path):
    Loop(recovery=tmp_path / "new" / "folder")
    assert list((tmp_path / "new" / "folder").iterdir()) == []
    (tmp_path / "file").touch()
    with pytest.raises(FileError, match="recovery folder"):
        Loop(recovery=tmp_path / "file" / "folder")


def test_a_recovery_folder_that_fails_gives_way_to_the_temporary_one(
    loop, begin, tmp_path, monkeypatch
):
    begin()
    loop.stop()
    (tmp_path / "file").touch()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    stored, words = store(loop.result, tmp_path / "file")
    assert stored and next(tmp_path.glob("*recovered*")).name in words
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "file"))
    stored, words = store(loop.result, tmp_path / "file")
    assert not stored and "could not be stored" in words


def test_an_input_that_is_stuck_from_the_start_trips(loop):
    rig = VirtualRig(amplifier=Amplifier(noise=0), seed=1)
    cal = calibration()
    # So coarse a converter reads zero, whatever flows.
    rig.amplifier = replace(rig.amplifier, input_range=10, input_bits=4)
    run = loop.run(VirtualBoard([rig], real_time=False), Controller(Current(2e-10), cal), 0.05)
    assert np.ptp(run.raw) == 0 and "stuck input" in run.tripped
    assert not run.current[110:].any()


def test_a_cancelled_calibration(loop, state):
    with pytest.raises(CancelledError):
        loop.calibrate(
            board(), DT, duration=LONG, amplitude=5e-10, cancelled=lambda: state["reads"] > 500
        )
    assert state["peak"][0] > 1
    assert_safe(state)


def test_an_exception_in_the_loops_process(state, monkeypatch):
    job = SweepJob(board=board(), dt=DT, ticks=100, columns=OPEN_LOOP_COLUMNS)
    watch, replies = _watch.Watchdog(job), []
    sweep = RunningSweep(
        lambda *reply: replies.append(reply), pickle.dumps(job), watch.name, LONG, "."
    )

    def fail(*_):
        state["output"][0] = 5.0
        raise ZeroDivisionError("a bug")

    monkeypatch.setattr("acq4_aec.rigs._realtime.cycle.run", fail)
    monkeypatch.setattr("acq4_aec.rigs._realtime.subprocess_main.raised_priority", nullcontext)
    assert sweep.supervise(queue.SimpleQueue())
    assert replies[-1][1].reason == "The loop's process failed. ZeroDivisionError: a bug"
    assert_safe(state)


def test_a_frozen_window(loop, state, begin, monkeypatch):
    monkeypatch.setattr(loop, "_host_timeout", 0.5)
    begin(attended=True)
    assert_kept(loop.result(), "host_lost")
    assert_safe(state)


def test_the_loop_process_is_killed(loop, state, begin):
    begin()
    child = psutil.Process(loop._process.pid)
    assert not child.net_connections("all")
    assert not [m.path for m in child.memory_maps() if "qt" in Path(m.path).name.lower()]
    state["linger"] = 0.3
    child.kill()
    run = loop.result()
    assert_safe(state)
    assert_kept(run, "process_died")


def test_the_loop_process_hangs_in_the_driver(loop, state, begin, monkeypatch):
    monkeypatch.setattr(loop, "_hang_timeout", 1.0)
    begin()
    pid = loop._process.pid
    inject(state, "read", hang=1)
    run = loop.result()
    assert_safe(state)
    assert_kept(run, "process_hung")
    assert not stand_in.alive(pid)


def test_an_output_that_cannot_be_made_safe_is_shouted(loop, state, begin, monkeypatch, caplog):
    monkeypatch.setattr(_watch, "make_safe", lambda wired: _daqmx.make_safe(wired, 0.1))
    begin()
    state["dead"] = -88705
    with pytest.raises(UnsafeOutputError, match="I=0") as caught:
        loop.result()
    assert_kept(caught.value.run, "driver_error")
    assert "STILL BE FLOWING" in caplog.text


@contextmanager
def host_script(folder, calibration):
    calibration.save(folder / "calibration.ma")
    command = [sys.executable, str(Path(__file__).with_name("host.py"))]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        command, cwd=folder, text=True, bufsize=1, start_new_session=True, **pipes
    ) as host:
        try:
            yield host
        finally:
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(host.pid).children():
                    child.kill()
            host.kill()


def test_a_host_that_is_busy_then_hangs_then_is_interrupted_then_dies(state, calibrated, tmp_path):
    with host_script(tmp_path, calibrated["hardware_timed"]) as host:

        def sweep(kind="wait"):
            host.stdin.write(f"{kind}\n")
            assert host.stdout.readline() == "waiting\n", host.stderr.read()

        def ending():
            kind, samples = host.stdout.readline().split()
            assert int(samples) > 300
            assert_safe(state)
            return kind

        sweep("busy")
        assert ending() == "stopped"

        sweep()
        psutil.Process(host.pid).suspend()
        until(lambda: list(tmp_path.glob("*recovered*")))
        assert_safe(state)
        next(tmp_path.glob("*recovered*")).unlink()
        psutil.Process(host.pid).resume()
        assert ending() == "host_lost"

        if sys.platform != "win32":
            sweep()
            until_flowing(state)
            os.killpg(host.pid, signal.SIGINT)  # as a console sends Ctrl+C
            assert host.stdout.readline() == "interrupted\n"
            assert ending() == "stopped"

        sweep()
        children = psutil.Process(host.pid).children()
        host.kill()
        until(lambda: not any(stand_in.alive(child.pid) for child in children))
    assert_safe(state)
    assert_kept(load_run(next(tmp_path.glob("*recovered*"))), "host_lost")
    assert (tmp_path / "ran").read_text(encoding="ascii") == "once"


def test_an_uncaught_exception_in_the_host(state, calibrated, tmp_path):
    with host_script(tmp_path, calibrated["hardware_timed"]) as host:
        _, errors = host.communicate("raise\n")
    (stored,) = tmp_path.glob("*recovered*")
    assert "RuntimeError: a mistake in the script" in errors and stored.name in errors
    assert errors.count("Traceback") == 1
    assert state["peak"][0] > 1
    assert_safe(state)
    assert_kept(load_run(stored), "stopped")


@pytest.mark.parametrize("system", ["win32", "linux"])
def test_the_priority_comes_down_after_a_sweep(monkeypatch, system):
    now = {"class": 0x20, "thread": 0, "nice": 3}
    kernel = SimpleNamespace(
        GetPriorityClass=lambda _: now["class"],
        GetThreadPriority=lambda _: now["thread"],
        SetPriorityClass=lambda _, value: now.update({"class": value}) or 1,
        SetThreadPriority=lambda _, value: now.update(thread=value) or 1,
    )
    calls = {"getpriority": lambda *_: now["nice"], "setpriority": lambda *a: now.update(nice=a[2])}
    monkeypatch.setattr("ctypes.windll", SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(subprocess_host, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(subprocess_host, "os", SimpleNamespace(PRIO_PROCESS=0, **calls))
    before = dict(now)
    with pytest.raises(ZeroDivisionError), subprocess_host.raised_priority() as raised:
        assert raised and now != before
        raise ZeroDivisionError
    assert now == before


def test_a_pause_of_the_whole_machine_is_not_a_hang(monkeypatch):
    clock = iter([0.0, 0.1, 60.0, *np.arange(60.1, 62, 0.1)])
    with monkeypatch.context() as patch:
        patch.setattr(
            "acq4_aec.rigs._realtime.subprocess_host.time",
            type("Time", (), {"monotonic": clock.__next__}),
        )
        patience = StallTimer(1.0)
        verdicts = [patience.exhausted(7) for _ in range(12)]
    assert verdicts == [False] * 9 + [True] * 3
