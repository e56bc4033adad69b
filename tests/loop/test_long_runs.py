"""Runs that outlast their shared memory, and what a crash leaves of a run."""

import gc
import json
import signal
import time
import tracemalloc
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from MetaArray import MetaArray

import acq4_aec as aec
from acq4_aec import _mapped
from acq4_aec.clamp import ClampRun, Conductance, ConductanceNoise, Controller
from acq4_aec.cli import main
from acq4_aec.io import _files
from acq4_aec.io._stored.run import RunFile
from acq4_aec.rigs import LoopError, VirtualBoard, VirtualRig
from acq4_aec.rigs._realtime import loop as _loop
from acq4_aec.rigs._realtime import ring

psutil = pytest.importorskip("psutil")
from tests.loop.test_safety import host_script  # noqa: E402
from tests.loop.test_virtual import assert_same, calibration, fast  # noqa: E402, F401
from tests.loop.wiring import DT, LONG, assert_safe, board, inject, until  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:.*already compensated")
RING = 1000


@pytest.fixture
def small(monkeypatch, loop, tmp_path):
    """Makes a few thousand samples a long run, with a ring of 1000."""
    monkeypatch.setattr(_loop, "capacity_for", lambda ticks, *_: min(ticks, RING))
    monkeypatch.setattr(_mapped, "LONG_BYTES", 20_000)
    monkeypatch.setattr(_mapped, "BLOCK", 700)
    monkeypatch.setattr(loop, "_recovery", str(tmp_path))
    yield
    loop._discard()


def noisy(loop, cal, seconds=0.5, **options):
    rig = VirtualRig(seed=1)
    controller = Controller(ConductanceNoise(seed=3), [cal, None])
    loop.prepare(fast(rig, rig, holding=-5e-11, **options), controller, seconds)
    loop.start()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"timing": "on_demand", "jitter": 0.3, "seed": 1}])
def test_a_long_run_is_the_same_as_one_in_memory(request, loop, calibration, tmp_path, options):  # noqa: F811
    noisy(loop, calibration, **options)
    short = loop.result()
    data = RunFile(short).layout()[0]
    request.getfixturevalue("small")
    noisy(loop, calibration, **options)
    assert len(loop._watch.rows) == RING
    seen = []
    while not loop.done:
        seen.extend(loop.live(len(seen))["raw[0]"])
    np.testing.assert_array_equal(seen, short.raw[: len(seen)])
    np.testing.assert_array_equal(loop.live()["raw[0]"], short.raw)
    run = loop.result()
    assert _mapped.mapping_of(run.voltages) is not None
    assert_same(replace(run, timing=short.timing), short)
    assert run.timing["sd_step"] == pytest.approx(np.diff(short.times).std(), abs=1e-15)

    path = aec.save_run(run, tmp_path / "run.ma")
    assert_same(loaded := aec.load_run(path), run)
    assert _mapped.mapping_of(loaded.raws) is not None
    np.testing.assert_allclose(MetaArray(file=str(path)).asarray(), data, rtol=1e-9, atol=1e-19)

    part, inside = (
        aec.load_run(path, 0.2, 0.21),
        (run.times > 0.2 - 1e-9) & (run.times < 0.21 - 1e-9),
    )
    np.testing.assert_array_equal(part.raws, run.raws[:, inside])
    assert _mapped.mapping_of(part.raws) is None
    sweep = aec.read(path, start=0.2, stop=0.21)
    np.testing.assert_array_equal(sweep.raw, aec.read(path).raw[2000:2100])
    assert sweep.dt == DT
    first = round(part.times[0] / DT)
    np.testing.assert_allclose(part.recording.current[2:90], data[2, first + 2 : first + 90], 1e-6)

    # The journal stays for as long as the run may need it.
    loop._discard()
    assert len(list(tmp_path.glob("*.aecrun"))) == 1
    del run
    gc.collect()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_saving_and_reading_take_bounded_memory(tmp_path, monkeypatch):
    count = 1_500_000
    monkeypatch.setattr(_files, "MAX_VALUES", count)
    monkeypatch.setattr(_files, "MAX_FILE_BYTES", count)
    times = np.delete(np.arange(count + 1), 777_777) * DT
    rows = -0.07 + 1e-4 * times[None]
    nothing = {name: {} for name in ("conductances", "variables", "protocol", "seeds")}
    signals = {"voltages": rows, "raws": rows, "currents": rows * 1e-9}
    run = ClampRun(times=times, dt=DT, calibrations=(None,), **signals, **nothing)
    monkeypatch.setattr(_mapped, "LONG_BYTES", 8 * count - 1)
    tracemalloc.start()
    path = aec.save_run(run, tmp_path / "run.ma")
    saving = tracemalloc.get_traced_memory()[1]
    tracemalloc.reset_peak()
    part, sweep = aec.load_run(path, 77.7, 77.8), aec.read(path, start=77.7, stop=77.8)
    reading = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert saving < 16e6 and reading < 3e6 and path.stat().st_size > 100e6
    assert (len(part), len(sweep), len(aec.load_run(path))) == (999, 1000, count)
    assert sweep.voltage == pytest.approx(-0.07 + 1e-4 * (77.7 + sweep.times), abs=1e-12)
    with pytest.raises(aec.AECError, match="Read a stretch"):
        aec.read(path)
    with pytest.raises(aec.AECError, match="from 0 to 150"):
        aec.load_run(path, 200)


@pytest.mark.slow
def test_a_kill_of_both_processes_loses_under_a_second(state, calibrated, tmp_path, capsys):
    with host_script(tmp_path, calibrated["hardware_timed"]) as host:
        host.stdin.write("wait\n")
        assert host.stdout.readline() == "waiting\n", host.stderr.read()
        until(lambda: list(tmp_path.glob("*.aecrun")))
        state["offset"] = 5.0
        until(lambda: list(tmp_path.glob("*.aecrun.log")))
        taken = int(state["reads"]) - 1000  # Some come before the first sample.
        time.sleep(1.0)
        both = [*psutil.Process(host.pid).children(), psutil.Process(host.pid)]
        for action in ("suspend", "kill"):
            for process in both:
                getattr(process, action)()
    (left,) = tmp_path.glob("*.aecrun")
    run = aec.load_run(left)
    assert len(run) >= taken and run.timing["ending"] == "unfinished"
    assert run.tripped.startswith("Tripped at") and "before it was saved" in run.tripped
    np.testing.assert_array_equal(run.replay().currents, run.currents)
    assert len(aec.read(left)) == len(run)

    # A power cut may leave zeros, and any crash half a row.
    with open(left, "ab") as file:
        file.write(bytes(5003))
    assert main(["extract", str(left), "--out", str(tmp_path / "run.ma"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["start"] == 0
    saved = aec.load_run(tmp_path / "run.ma")
    assert len(saved) >= len(run) - 1
    np.testing.assert_array_equal(saved.raw, run.raw[: len(saved)])


@pytest.mark.slow
def test_a_long_run_outlives_the_loops_process(loop, state, calibrated, small, monkeypatch):
    monkeypatch.setattr(_loop, "capacity_for", lambda *_: 10 * RING)  # A board does not wait.
    loop.prepare(board(), Controller(Conductance(50e-9, -0.04), calibrated["hardware_timed"]), LONG)
    loop.start()
    until(lambda: loop.done or loop.live(-1)["time"].sum() > 12 * RING * DT)
    psutil.Process(loop._process.pid).kill()
    until(lambda: loop.done)
    taken, run = len(loop._watch.ring), loop.result()
    assert_safe(state)
    assert (len(run), run.timing["ending"]) == (taken, "process_died")
    np.testing.assert_allclose(np.diff(run.times), DT)


@pytest.mark.slow
def test_a_disk_that_fails_ends_a_long_run_and_keeps_it(loop, calibration, small, tmp_path):  # noqa: F811
    loop.prepare(VirtualBoard(VirtualRig()), Controller([], calibration, max_gap=None), 5.0)
    tmp_path.rmdir()
    loop.start()
    run = loop.result()
    assert run.timing["ending"] == "disk_error" and "could not be written" in run.tripped
    assert 0 < len(run) <= RING and run.times[0] == 0


def test_a_run_that_the_disk_cannot_hold_is_refused(loop, calibration, monkeypatch):  # noqa: F811
    usage = ring.shutil.disk_usage(".")._replace(free=10**9)
    monkeypatch.setattr(ring.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(LoopError, match="has 1 GB free"):
        loop.prepare(fast(), Controller([], calibration), 3600)


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["hardware_timed", "on_demand"])
@pytest.mark.parametrize("operation", ["read", "write"])
def test_a_run_with_stalls_replays_exactly(loop, state, calibrated, tmp_path, timing, operation):
    inject(state, operation, 100, stall=3.37 * DT, every=101)
    run = loop.run(board(timing), Controller(ConductanceNoise(), calibrated[timing]), 0.06)
    stored = aec.load_run(aec.save_run(run, tmp_path / "run.ma"))
    again = stored.replay()
    assert run.timing["missed_ticks"] > 8 and run.tripped is None
    for name in ("times", "voltages", "currents"):
        np.testing.assert_array_equal(getattr(again, name), getattr(run, name))
    with pytest.raises(aec.AECError, match="only from its start"):
        stored.stretch(0.01).replay()


def test_ctrl_c_waits_for_a_save(loop, calibration, tmp_path, monkeypatch, caplog):  # noqa: F811
    run = loop.run(fast(), Controller([], calibration), 0.01)
    monkeypatch.setattr(_files.os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        aec.save_run(run, tmp_path / "run.ma")
    assert len(aec.load_run(tmp_path / "run.ma")) == 100 and "Saving" in caplog.text


@pytest.mark.slow
def test_the_command_survives_two_presses(loop, calibration, tmp_path, monkeypatch, capsys):  # noqa: F811
    press, result = partial(signal.raise_signal, signal.SIGINT), loop.result

    def press_and_wait():
        until(lambda: loop.live()["time"].size > 300)
        press()
        return result()

    monkeypatch.chdir(tmp_path)
    calibration.save("electrode.ma")
    aec.save_protocol(Controller([], calibration), "long.json", 1000)
    monkeypatch.setattr("acq4_aec.rigs.Loop", lambda **_: nullcontext(loop))
    monkeypatch.setattr(loop, "result", press_and_wait)
    monkeypatch.setattr(_files, "_replace", lambda old, new: (press(), old.replace(new)))
    assert main(["clamp", "long.json", "--calibration", "electrode.ma", "-o", "run.ma"]) == 130
    assert capsys.readouterr().err.count("Saving the run") == 2
    assert aec.load_run("run.ma").timing["ending"] == "stopped"
