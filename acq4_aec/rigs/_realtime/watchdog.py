"""The host's side of one sweep: its shared memory, and the thread that watches over it."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from dataclasses import replace

from . import shared_memory as _shared
from .boards import LoopError, NIBoard, VirtualBoard
from .cycle import CLOSING, RUNNING
from .messages import Ending, SweepJob
from .port_daqmx import make_safe
from .ring import Ring
from .subprocess_host import GONE, Process, StallTimer

_GLANCE = 0.02  # s
_DRIVER_TIME = 10.0  # s for the driver to set up or clear its tasks, at the holding current


class Watchdog:
    """A prepared sweep. `finished` is set only when nothing more can be done for the output.

    Attributes
    ----------
    ending : Ending
    unsafe : LoopError or None
        Why the holding current could not be put back.
    """

    def __init__(self, job: SweepJob) -> None:
        try:
            memory, self.name = _shared.create(job.size)
        except (OSError, OverflowError, MemoryError) as error:
            raise LoopError(
                f"The sweep needs {job.size / 1e9:.3g} GB of memory, which is not to be had "
                f"({error}). Make it shorter."
            ) from error
        header, self.rows = job.views(memory)
        self.job, self.header = job, header[0]
        self.ring = Ring(self.header, self.rows, job.journal)
        self.board = job.board.describe()
        self.started, self.finished = False, threading.Event()
        self.tripped: str | None = None
        self.ending = Ending("process_died")
        self.unsafe: Exception | None = None
        self.last_call: Callable[[], None] = lambda: None
        self._lent = self._rigs()

    def start(self, process: Process, hang_timeout: float, attended: bool) -> None:
        """Start the sweep. Unless it is `attended`, the watching thread is the heartbeat."""
        self.started = True
        arguments = process, hang_timeout, attended
        threading.Thread(target=self._watch, args=arguments, name="loop watch", daemon=True).start()

    def _watch(self, process: Process, hang_timeout: float, attended: bool) -> None:
        try:
            try:
                process.send("start")
                self.ending = self._follow(process, hang_timeout, attended)
            except Exception as error:
                self.ending = Ending("exception", repr(error), self.tripped, safe=False)
            if not self.ending.safe:
                self._rescue(process)
            self._hand_back()
        finally:
            self.last_call()
            self.finished.set()

    def _follow(self, process: Process, hang_timeout: float, attended: bool) -> Ending:
        loop, driver = StallTimer(hang_timeout), StallTimer(max(_DRIVER_TIME, hang_timeout))
        while True:
            if not attended:
                self.header["beat"] += 1
            message = process.receive(_GLANCE)
            if message is GONE:
                return Ending("process_died", tripped=self.tripped, safe=False)
            if message is None:
                state = int(self.header["phase"]), int(self.header["pulse"])
                stalled, stuck = loop.exhausted(state), driver.exhausted(state)
                if stuck or (stalled and state[0] in (RUNNING, CLOSING)):
                    return Ending("process_hung", tripped=self.tripped, safe=False)
            elif message[0] == "tripped":
                self.tripped = message[1]
            elif message[0] == "ended":
                return message[1]

    def _rescue(self, process: Process) -> None:
        last_words = process.end()  # The board is its process's until that has gone.
        if self.ending.kind == "process_died":
            self.ending = replace(
                self.ending, detail=f"({last_words}) {self.ending.detail}".strip()
            )
        if isinstance(self.job.board, NIBoard):
            try:
                make_safe(self.job.board)
            except Exception as error:
                self.unsafe = error
                # Said at once, since nobody may be waiting for the result.
                logging.getLogger("acq4_aec").critical("%s", error)

    def _rigs(self) -> list[tuple]:
        if not isinstance(board := self.job.board, VirtualBoard):
            return []
        return [(rig.electrode, rig.cell, rig.amplifier, rig.time) for rig in board.rigs]

    def _hand_back(self) -> None:
        """Move the host's virtual rigs on to where the loop left their copies."""
        if not isinstance(board := self.job.board, VirtualBoard):
            return
        for place, k in enumerate(board.owners):
            with (rig := board.rigs[k])._lock:
                if self.ending.core is not None and self._rigs()[k] == self._lent[k]:
                    circuits, states = self.ending.core
                    rig._adopt(circuits[place], states[place], board.holding[k])
                else:  # Changed or used meanwhile, which must not be undone.
                    rig.wait(int(self.header["rows"]) * self.job.dt)
