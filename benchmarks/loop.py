"""The real-time loop on the virtual rig: missed ticks, start latency, and memory over a long run.

Run it on a quiet computer. A pyqtgraph window shows the live data throughout.

Ticks are counted under conductance noise, for 3 s at each rate. How many are missed depends on what
else the computer does: with several programs on each core it is most of them. A start runs from
asking for a `Controller` to the first tick; a board adds its test pulses and the setting up of its
tasks. Growth is that of resident memory while ten minutes of samples are taken faster than real
time, saved and read again. With --full it is an hour, for which the temporary folder needs 8 GB.
"""

import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from acq4_aec import load_run, save_run
from acq4_aec.clamp import Conductance, ConductanceNoise, Controller
from acq4_aec.rigs import Loop, VirtualBoard, VirtualRig

from ._common import Row, allow_no_display, digits, row

RATES = (10e3, 20e3, 50e3)
FRAME = 1 / 30  # s

Draw = Callable[[dict], None]


def controller_at(loop: Loop, rate: float) -> Controller:
    board = VirtualBoard(VirtualRig(seed=0), real_time=False)
    calibration = loop.calibrate(board, 1 / rate, duration=2.0, seed=0)
    # Missed ticks are counted here, and must not trip the loop.
    return Controller(ConductanceNoise(), calibration, max_gap=None)


def window() -> Draw:
    allow_no_display()
    import pyqtgraph as pg

    application, plot = pg.mkQApp(), pg.plot(title="Membrane potential")
    curve = plot.plot()

    def draw(live: dict) -> None:
        curve.setData(live["time"], live["voltage[0]"])
        plot.repaint()
        application.processEvents()

    return draw


def follow(loop: Loop, draw: Draw) -> None:
    loop.start()
    while not loop.done:
        draw(loop.live(-5000))
        time.sleep(FRAME)


def missed_ticks(loop: Loop, draw: Draw, seconds: float) -> Iterator[Row]:
    for rate in RATES:
        controller = controller_at(loop, rate)
        for timing in ("hardware_timed", "on_demand"):
            loop.prepare(VirtualBoard(VirtualRig(seed=1), timing), controller, seconds)
            follow(loop, draw)
            t = loop.result().timing
            yield Row(
                f"{rate / 1e3:g} kHz, `{timing}`",
                f"{t['missed_ticks'] / (seconds * rate):.2%} missed; "
                f"worst gap {digits(t['worst_gap'] * 1e3)} ms; "
                f"cycle {t['cycle_median'] * 1e6:.1f} µs, 99% in {t['cycle_99'] * 1e6:.1f}",
            )


def start_latency(loop: Loop, seconds: float) -> Iterator[Row]:
    """Time a sequence from each new Controller to its loop's start."""
    calibration, board = controller_at(loop, RATES[0]).calibrations, VirtualBoard(VirtualRig())
    took = []
    for sweep in range(11):
        asked = time.time()
        mechanisms = [ConductanceNoise(), Conductance(sweep * 1e-8, -0.075)]
        loop.prepare(board, Controller(mechanisms, calibration), seconds)
        loop.start()
        time.sleep(0.2)
        loop.stop()
        took.append(loop.result().timing["start_time"] - asked)
    yield row(f"Start of the first {seconds:g} s sweep", took[0], "s")
    yield row("Of later ones, median", statistics.median(took[1:]), "s", at_most=0.1)
    yield row("Of later ones, worst", max(took[1:]), "s", at_most=0.1)


def long_run(loop: Loop, draw: Draw, seconds: float, folder: Path) -> Iterator[Row]:
    """Follow both processes' resident memory while a run is taken, saved and read again."""
    board = VirtualBoard(VirtualRig(), "on_demand", real_time=False, jitter=0.1)
    controller = controller_at(loop, RATES[0])
    loop.run(board, controller, 1.0)
    host = psutil.Process()
    processes, sizes, ended = (host, host.children(recursive=True)[-1]), [], threading.Event()

    def measure() -> None:
        while True:
            sizes.append([process.memory_info().rss for process in processes])
            if ended.wait(0.02):
                return

    (watcher := threading.Thread(target=measure, daemon=True)).start()
    loop.prepare(board, controller, seconds)
    follow(loop, draw)
    run, began = loop.result(), time.perf_counter()
    path = save_run(run, folder / "run.ma")
    saved = time.perf_counter()
    part = load_run(path, seconds / 2, seconds / 2 + 1)
    read = time.perf_counter()
    ended.set()
    watcher.join()
    assert run.timing["ending"] == "completed" and abs(len(part) - RATES[0]) <= 1
    growth = [(max(column) - column[0]) / 1e6 for column in zip(*sizes, strict=True)]
    yield row(f"File of {seconds:g} s with uneven steps", path.stat().st_size / 1e9, "GB")
    yield row("Peak growth of the loop's process", growth[1], "MB", at_most=100)
    yield row("Of the host, which also saves it", growth[0], "MB", at_most=200)
    yield row("Saving it", saved - began, "s")
    yield row("Reading one second of it", read - saved, "s", at_most=0.5)


def rows(options) -> Iterator[Row]:
    draw = window()
    with tempfile.TemporaryDirectory() as folder, Loop(recovery=folder) as loop:
        yield from missed_ticks(loop, draw, 10 if options.full else 3)
        for length in (1.0, 10.0):
            yield from start_latency(loop, length)
        yield from long_run(loop, draw, 3600 if options.full else 600, Path(folder))
