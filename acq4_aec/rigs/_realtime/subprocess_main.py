"""The loop's process. It imports neither ACQ4 nor Qt, and leaves when its host has gone.

Requests are ("warm", virtual), ("prepare", job, memory, host timeout, recovery folder) and
("start",); then, while the loop runs, ("change", Change), ("play", Playlist) and ("hold", output,
level). Replies are ("progress", text, share), ("ready",), ("refused", text), ("tripped", text) and
("ended", Ending).
"""

from __future__ import annotations

import gc
import os
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numba import typeof

from ..._checks import Array
from ..._errors import AECError
from ...clamp import Conductance, preview
from ...clamp._changes import MAILBOX, Change
from ...clamp._controller import Controller
from ...clamp._mechanisms.time_courses import MAX_CELLS
from ...io._stored.recovery import store
from .._simulator.rig import VirtualRig
from . import cycle as _cycle
from . import port_daqmx, port_virtual
from . import shared_memory as _shared
from .boards import LoopError, NIBoard, UnsafeOutputError, with_level
from .messages import OPEN_LOOP_COLUMNS, Ending, SweepJob, begin_journal, run_of
from .open_loop import as_sampled
from .path_test import path_fault, pulse_for
from .port import new_port, new_wires
from .port_daqmx import NIPort, inspect
from .port_virtual import VirtualPort
from .ring import SAVE_EVERY, Ring
from .routes import WAITING, Router
from .subprocess_host import GONE, Message, StallTimer, listen, raised_priority, send

_TERMINATED: Message = ("terminated",)
_GLANCE = 0.02  # s between looks at the host
_LAST_CHANCE = 2.0  # s for a loop to stop, once there is no host to end it


def main(incoming: int, outgoing: int) -> None:
    """Serve the host's requests, over these file descriptors."""
    requests, replies = listen(os.fdopen(incoming, "rb")), os.fdopen(outgoing, "wb")
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: requests.put(_TERMINATED))

    def reply(*message: Any) -> None:
        with suppress(OSError):
            send(replies, message)

    sweep = None
    while (request := requests.get()) not in (GONE, _TERMINATED):
        if request[0] == "prepare":
            sweep = None
            try:
                sweep = RunningSweep(reply, *request[1:])
                reply("ready")
            except Exception as error:
                reply("refused", _words(error))
        elif request[0] == "warm":
            with suppress(Exception):  # A fault here recurs in `prepare`, which reports it.
                _warm_up(reply, request[1])
        elif request[0] == "start" and sweep is not None:
            go_on, sweep = sweep.supervise(requests), None
            if not go_on:
                break
    os._exit(0)  # A thread may be stuck in the driver.


def _warm_up(reply: Callable[..., None], virtual: bool) -> None:
    """Compile what every job needs, which also fills the host's cache. No board is touched."""
    reply("progress", "Compiling the loop", 0.2)
    if virtual:  # Its ordinary sweeps are needed first.
        VirtualRig().record(np.zeros(10), 1e-4)
    function = (port_virtual if virtual else port_daqmx).compiled_port()
    stimulus, wires = np.zeros(1), new_wires((0.0,))
    _compile(_open_loop(new_port(function, 1e-4, True), wires, 1e-4, stimulus, 0)[0])
    reply("progress", "Compiling the loop", 0.5)
    preview(Conductance(1e-9, 0.0), 1e-3)
    if not virtual:
        import_module("nidaqmx")


def _compile(arguments: tuple[Any, ...]) -> None:
    if not _cycle.run.signatures:  # Every job has the same types, and finding them is slow.
        _cycle.run.compile(tuple(map(typeof, arguments)))


def _open_loop(
    port: np.ndarray, wires: np.ndarray, dt: float, stimulus: Array, electrode: int
) -> tuple[tuple[Any, ...], np.ndarray, Array]:
    """Return the arguments with which the cycle plays `stimulus`, and their header and rows."""
    header, rows = np.zeros(1, _cycle.HEADER), np.zeros((stimulus.size, len(OPEN_LOOP_COLUMNS)))
    memory = *_cycle.workspace(wires.size, 0), port, wires, header, rows
    unused = (router := Router()).routes, router.player, np.zeros(1, MAILBOX)
    return (*memory, len(rows), 0, float(dt), stimulus, electrode, *unused), header, rows


class _PathError(Exception):
    """An electrode failed its test pulse."""


class RunningSweep:
    """A job that is compiled and has its memory, so that it can start at once."""

    def __init__(
        self, reply: Callable[..., None], job: bytes, memory: str, timeout: float, recovery: str
    ) -> None:
        self._reply, self._timeout, self._recovery = reply, timeout, Path(recovery)
        self._job: SweepJob = pickle.loads(job)
        board = self._job.board
        self._header, self._rows = self._job.views(_shared.attach(memory, self._job.size))
        _shared.forget(memory)
        self._rows.fill(0.0)  # A page that is first touched in the loop stalls it.
        self._ring = Ring(self._header[0], self._rows, self._job.journal)
        self._disk_error = ""
        self._described, self._controller = board.describe(), None
        if self._job.recipe is not None:
            reply("progress", "Compiling the equations", 0.3)
            mechanisms, pickled, settings, seeds = self._job.recipe
            calibrations = list(map(_calibration, pickled))
            # The host has judged the stability already.
            self._controller = Controller(
                mechanisms, calibrations, **{**settings, "allow_unstable": True}
            )
            self._controller.reset(seeds)
            self._controller._engine.expect_answers()
            for name in self._job.off:
                self._controller._apply(Change(name, on=False))
        reply(
            "progress", "Preparing the loop" if _cycle.run.signatures else "Compiling the loop", 0.6
        )
        if isinstance(board, NIBoard):
            inspect(board)  # This loads the driver.
            self._port: NIPort | VirtualPort = NIPort(board, self._job.dt)
        else:
            self._port = VirtualPort(board, self._job.dt)
        self._real_time = getattr(board, "real_time", True)
        self._port.port["can_wait"] = not self._real_time
        places = self._port.first_input, self._port.first_output
        self._router = Router(self._controller, board.spares, *places)
        if self._job.playlist is not None:
            self._router.load(self._job.playlist, alone=True)
            self._header["sweep"] = WAITING
        self._posted: Change | None = None
        self._noting = threading.Lock()
        self._arguments = (
            *_cycle.workspace(self._port.wires.size, len(self._job.columns)),
            self._port.port,
            self._port.wires,
            self._header,
            self._rows,
            int(self._job.ticks),
            self._controller._engine.handle if self._controller else 0,
            float(self._job.dt),
            np.array(self._job.stimulus, dtype=float),
            int(self._job.electrode),
            self._router.routes,
            self._router.player,
            self._controller._dials.mailbox if self._controller else np.zeros(1, MAILBOX),
        )
        _compile(self._arguments)
        self._ending = Ending("process_hung", safe=False)

    def supervise(self, requests: queue.SimpleQueue[Message]) -> bool:
        """Run the sweep on a thread, and stop it if the host fails. Tell whether to serve on."""
        header, host = self._header[0], StallTimer(self._timeout)
        gone: Message | None = None
        lost = told = False
        over: Message = ("over", self)

        def run() -> None:
            self._run()
            requests.put(over)

        thread = threading.Thread(target=run, name="loop", daemon=True)
        ended = threading.Event()
        saver = threading.Thread(target=self._save, args=[ended], name="saver", daemon=True)
        gc.disable()
        thread.start()
        saver.start()
        while thread.is_alive() and not gone:
            with suppress(queue.Empty):
                if (request := requests.get(timeout=_GLANCE)) is over:
                    break
                if request in (GONE, _TERMINATED):
                    gone = request
                else:
                    self._obey(*request)
            if gone or host.exhausted(int(header["beat"])):
                header["stop"] = lost = True
            if not told and self._controller and self._controller.tripped:
                told = True
                self._reply("tripped", self._controller.tripped)
        thread.join(_LAST_CHANCE)
        ended.set()
        gc.enable()
        if thread.is_alive():
            # Stuck in the driver, with no host. Clearing its tasks from here is all there is.
            rescue = threading.Thread(target=self._port.close, daemon=True)
            rescue.start()
            rescue.join(_LAST_CHANCE)
        saver.join(_LAST_CHANCE)
        self._settle()
        ending = self._ending
        if self._disk_error and ending.kind in ("stopped", "disk_error"):
            ending = replace(ending, kind="disk_error", detail=self._disk_error)
        if lost and ending.kind == "stopped":
            ending = replace(ending, kind="host_lost")
        if gone is _TERMINATED:  # As after any death, the host sees to it that this process goes.
            ending = replace(ending, kind="process_died", safe=False)
        # With no host left to say where the run went, it takes the place of its journal.
        journal = self._job.journal if gone is GONE else None
        if lost:
            ending = self._recover(ending, journal.path.parent if journal else self._recovery)
        if journal and ending.stored:
            journal.remove()
        self._reply("ended", ending)
        return not gone

    def _obey(self, request: str, *given: Any) -> None:
        """Pass on to the running loop what the host has checked."""
        if request == "change" and self._controller is not None:
            self._settle()
            with self._noting:
                self._controller._dials.post(self._controller._edits(given[0]))
                self._posted = given[0]
        elif request == "play":
            self._router.load(given[0], alone=False)
            self._header["sweep"] = WAITING
        elif request == "hold":
            self._router.hold(*given)
            self._port.board = with_level(self._port.board, *given)  # type: ignore[assignment]

    def _settle(self) -> None:
        """Take note of the last change, if the loop has made it."""
        with self._noting:
            if self._posted and self._controller and not (dials := self._controller._dials).pending:
                self._controller._adopt(self._posted, dials.time)
                self._posted = None

    def _run(self) -> None:
        kind, detail, safe, header = "exception", "", True, self._header[0]
        priority = False
        try:
            with raised_priority() if self._real_time else nullcontext(False) as priority:
                self._test_paths()
                self._port.open()
                header["started"] = time.time()
                status = _cycle.run(*self._arguments)
            if status == _cycle.RING_FULL:
                kind, detail = "disk_error", "It was too slow. Choose another recovery folder."
            elif status:
                kind, detail = "driver_error", self._port.explain(status)
            else:
                kind = "completed" if header["complete"] else "stopped"
        except _PathError as error:
            kind, detail = "path_failed", str(error)
        except BaseException as error:
            kind = "driver_error" if isinstance(error, AECError) else "exception"
            detail = _words(error)
        try:
            self._port.close()
            header["phase"] = _cycle.HOLDING
        except UnsafeOutputError:
            safe = False  # The host ends this process, which frees the board, and tries itself.
        tripped = self._controller.tripped if self._controller else None
        self._ending = Ending(kind, detail, tripped, safe, priority, self._port.core)

    def _test_paths(self) -> None:
        """Raise if an electrode on a real board does not answer a pulse as it was calibrated to."""
        board, controller = self._job.board, self._controller
        if controller is None or not isinstance(board, NIBoard) or not controller._loop.check_input:
            return
        for k, calibration in enumerate(controller.calibrations):
            if calibration is None or self._ring.header["stop"]:
                continue
            holding = board.holding[k]
            pulse = pulse_for(calibration, controller._cells[k].max_current - abs(holding))
            # A fault shows again, where a burst of the cell's does not.
            for _ in range(2):
                voltage, current = self._play(k, holding + pulse)
                if (np.abs(voltage) >= 0.999 * board.limits(k)[0]).any():
                    break  # The loop's own guard reports a clipped input.
                if (fault := path_fault(calibration, voltage, current - holding, holding)) is None:
                    break
            else:
                raise _PathError(f"Electrode {k} ({board.inputs[k].channel}) {fault}")

    def _play(self, electrode: int, current: Array) -> tuple[Array, Array]:
        """Inject `current` open-loop, with tasks of its own. Return what `as_sampled` does."""
        port, holding = self._port, self._job.board.holding[electrode]
        stimulus = np.append(holding, current)  # A clocked output needs a tick to load.
        arguments, header, rows = _open_loop(
            port.port, port.wires, self._job.dt, stimulus, electrode
        )
        port.open()
        self._ring.header["phase"] = _cycle.RUNNING  # so that the host soon ends a hang
        status = _cycle.run(*arguments)
        self._ring.header["phase"] = _cycle.OPENING
        self._ring.header["pulse"] += 1
        if status:
            raise LoopError(port.explain(status))
        port.close()
        clocked = bool(port.port["clocked"][0])
        return as_sampled(rows[: header["rows"][0]], len(rows), holding, clocked)

    def _save(self, ended: threading.Event) -> None:
        """Keep the journal up with the loop. If that fails, stop a sweep that depends on it."""
        job, ring, controller = self._job, self._ring, self._controller
        if job.journal is None or controller is None:
            return
        noted, changes, due, over = None, 0, time.monotonic() + SAVE_EVERY, False
        try:
            while not over:
                over, rows = ended.wait(_GLANCE), len(ring)
                waiting = rows - ring.header["saved"]
                # A simulation may fill the ring sooner.
                urgent = time.monotonic() >= due or waiting >= job.capacity // 4
                if not waiting or not (job.capacity < job.ticks if over else urgent):
                    continue
                due = time.monotonic() + SAVE_EVERY
                self._settle()  # No row reaches the disk before the changes that went into it.
                if not ring.header["saved"]:
                    begin_journal(job, controller, ring, self._described)
                if new := controller._changes[changes:]:
                    job.journal.note(changes=new)
                    changes += len(new)
                ring.save(rows)
                if controller.tripped != noted:
                    job.journal.note(tripped=(noted := controller.tripped))
        except Exception as error:
            if job.capacity < job.ticks:
                self._disk_error, ring.header["stop"] = f"{_words(error)}.", 1

    def _recover(self, ending: Ending, folder: Path) -> Ending:
        """Store in `folder` a run that its host may never collect."""
        if self._controller is None or not len(self._ring):
            return ending
        run = partial(run_of, self._job, self._controller, self._ring, ending, self._described)
        with ThreadPoolExecutor(1) as pool:
            storing = pool.submit(store, run, folder)
            # A long run takes a while, which a host that has come back must not take for a hang.
            while wait([storing], _GLANCE).not_done:
                self._ring.header["pulse"] += 1
        stored, words = storing.result()
        return replace(ending, detail=f"{ending.detail} {words}".strip(), stored=stored)


@lru_cache(maxsize=MAX_CELLS)
def _calibration(pickled: bytes) -> Any:
    """The same object in each sweep, so that what was worked out from it is remembered."""
    return pickle.loads(pickled)


def _words(error: BaseException) -> str:
    return str(error) if isinstance(error, AECError) else f"{type(error).__name__}: {error}"
