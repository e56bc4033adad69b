"""The dynamic clamp left on, on the virtual rig: how soon a change acts, and a long run of them.

Run it on a quiet computer. With --full the run is an hour, and needs about 15 GB of disk.

A shunt, an h current and noise are on. A change is timed from the call to the loop's word that it
has it. Memory is resident, over six minutes with 100 changes, taken faster than real time. The file
is then read and replayed.
"""

import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from acq4_aec import load_run, save_run
from acq4_aec._mapped import blocks, release
from acq4_aec.clamp import Conductance, ConductanceNoise, Controller, HCurrent
from acq4_aec.clamp._changes import Change
from acq4_aec.rigs import VirtualBoard, VirtualRig
from acq4_aec.rigs._realtime.live import LiveLoop

from ._common import Row, row

DT = 1e-4


def controller(loop: LiveLoop) -> Controller:
    board = VirtualBoard(VirtualRig(seed=0), real_time=False)
    calibration = loop.calibrate(board, DT, duration=1.0, amplitude=5e-10, seed=0)
    shunt = Conductance(20e-9, -0.07, name="shunt")
    return Controller(
        [shunt, HCurrent(5e-9, name="h"), ConductanceNoise(name="noise")], calibration
    )


def any_change(rng: np.random.Generator) -> Change:
    ramp = float(rng.choice([0.0, 0.05]))
    return [
        Change("shunt", {"g": rng.uniform(0, 80e-9)}, ramp=ramp),
        Change("h", {"g": rng.uniform(0, 10e-9)}, ramp=ramp),
        Change("noise", on=bool(rng.integers(2)), ramp=ramp),
    ][rng.integers(3)]


def latency(loop: LiveLoop, protocol: Controller) -> Iterator[Row]:
    loop.prepare_endless(VirtualBoard(VirtualRig(seed=1), real_time=False, paced=True), protocol)
    loop.start()
    rng, took = np.random.default_rng(1), []
    for _ in range(100):
        time.sleep(0.06)
        began = time.perf_counter()
        loop.change(any_change(rng))
        took.append(1e3 * (time.perf_counter() - began))
    loop.stop()
    loop.result()
    yield row("A change, checked and in effect, median", statistics.median(took), "ms", at_most=50)
    yield row("Worst of 100", max(took), "ms", at_most=50)


def long_run(
    loop: LiveLoop, protocol: Controller, seconds: float, count: int, folder: Path
) -> Iterator[Row]:
    """Make `count` changes in a run of at least `seconds`, then store it, read it and replay it."""
    loop.prepare_endless(VirtualBoard(VirtualRig(seed=1), real_time=False), protocol)
    processes = psutil.Process(), psutil.Process(loop._process.pid)
    loop.start()
    rng, sizes, ended = np.random.default_rng(2), [], threading.Event()

    def measure() -> None:
        while True:
            sizes.append([process.memory_info().rss for process in processes])
            if ended.wait(0.05):
                return

    watcher = threading.Thread(target=measure, daemon=True)
    for n in range(count):
        while loop.samples * DT < seconds * (n + 1) / count and not loop.done:
            time.sleep(0.001)
        loop.change(any_change(rng))
        if n == count // 10:  # By then the ring has been round, and all code is loaded.
            watcher.start()
    ended.set()
    watcher.join()
    loop.stop()
    taken = loop.result()
    run = load_run(save_run(taken, folder / "run.ma"))
    again, different = run.replay(), 0
    for start, part in blocks(run.current):
        different += np.count_nonzero(part != again.current[start : start + part.size])
        release(again.current)
    growth = [(max(column) - column[0]) / 1e6 for column in zip(*sizes, strict=True)]
    whole = (len(run), len(run.changes), run.timing["ending"]) == (len(taken), count, "stopped")
    whole = whole and not run.timing["missed_ticks"]
    yield Row(
        f"File of {len(run) * DT:.0f} s with {count} changes",
        "whole" if whole else "damaged",
        "whole",
        whole,
    )
    yield row("Growth of the host after the first tenth", growth[0], "MB", at_most=20)
    yield row("Of the loop's process", growth[1], "MB", at_most=20)
    yield row("Currents that differ in the replay", different, "samples", at_most=0)


def rows(options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, LiveLoop(recovery=folder) as loop:
        protocol = controller(loop)
        yield from latency(loop, protocol)
        seconds, count = (3600, 1000) if options.full else (360, 100)
        yield from long_run(loop, protocol, seconds, count, Path(folder))
