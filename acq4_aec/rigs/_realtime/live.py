"""A loop that is spoken to while it runs: changed values, sweeps, and holding levels."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._progress import Progress
from ...clamp._changes import Change
from ...clamp._controller import Controller
from ...clamp._engine.records import TRACKED
from ...clamp._run import ClampRun
from ...clamp._stability.gain_margin import Margin
from .boards import Board, LoopError, with_level
from .loop import Loop
from .messages import stretch_of
from .routes import PLAYED, SENT, WAITING
from .spares import Playlist
from .watchdog import Watchdog

_POLL = 0.001  # s


class LiveLoop(Loop):
    """A `Loop` that can run until it is stopped. Any thread may use what it adds."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._changing = threading.Lock()

    def prepare_endless(
        self,
        board: Board,
        controller: Controller,
        *,
        off: Collection[str] = (),
        folder: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        """`prepare` a run of no fixed length, which is written into `folder` as it goes.

        The mechanisms named in `off` start switched off.
        """
        self._prepare(board, controller, None, True, progress, folder=folder, off=off)

    @property
    def controller(self) -> Controller:
        """The running controller's twin, which has its present values and takes no steps."""
        assert self._controller is not None
        return self._controller

    @property
    def changes(self) -> Sequence[Mapping[str, Any]]:
        """Those made so far, as a run stores them."""
        return self.controller._changes

    @property
    def off(self) -> frozenset[str]:
        """The names of the mechanisms that are switched off."""
        return self.controller._off

    def margins(self) -> tuple[Margin, ...]:
        """Return each cell's margin with the present values."""
        with self._changing:
            self._report_electrodes()
            return self.controller.margins()

    def _report_electrodes(self) -> None:
        """Tell the twin where tracking has got to, so that it judges by the present electrodes."""
        controller = self.controller
        if controller._engine.trackers and (newest := self.live(-1)) and newest["time"].size:
            controller._reported = {
                k: tracker.pipette.factors(*(newest[f"{name}[{k}]"][-1] for name in TRACKED))
                for k, tracker in controller._engine.trackers.items()
            }

    @property
    def samples(self) -> int:
        """How many have been taken."""
        return len(watch.ring) if (watch := self._watch) else 0

    @property
    def cycling(self) -> bool:
        """Whether the loop takes samples, or waits for its trigger."""
        return (watch := self._watch) is not None and bool(watch.header["cycling"])

    def change(self, change: Change) -> float:
        """Check a change, and have the loop make it. Return the time (s) from which it held."""
        with self._changing:
            watch, controller = self._running(), self.controller
            self._report_electrodes()
            controller._require_safe(change, len(watch.ring) * controller.dt)
            if not controller._edits(change):
                return len(watch.ring) * controller.dt
            count = int(watch.header["changes"])
            self._send("change", change)
            try:
                self._await(watch, lambda: watch.header["changes"] > count)
            except KeyboardInterrupt:  # The loop makes it all the same, and the run must say so.
                self._await(watch, lambda: watch.header["changes"] > count)
                raise
            finally:
                if made := watch.header["changes"] > count:
                    controller._adopt(change, float(watch.header["changed_at"]))
            if not made:
                raise LoopError("The loop ended before it could make the change.")
            return float(watch.header["changed_at"])

    def hold(self, key: str | int, level: float) -> None:
        """Set the level between sweeps of a spare output, or of a cell's command (A)."""
        watch = self._running()
        if isinstance(key, str):  # It is also the level to put back if the loop's process dies.
            watch.job = replace(watch.job, board=with_level(watch.job.board, key, level))
        self._send("hold", key, level)

    def play(self, playlist: Playlist, cut_short: Callable[[], None] = lambda: None) -> Passage:
        """Start a sweep within the run, and return once the loop has it.

        `cut_short` is called, from another thread, when the run ends.
        """
        watch = self._running()
        watch.last_call = cut_short
        if SENT <= watch.header["sweep"] < PLAYED:
            raise LoopError("The loop is playing another sweep. Wait for its end.")
        watch.header["cancel"], watch.header["sweep_row"], watch.header["sweep"] = 0, -1, SENT
        self._send("play", playlist)
        self._await(watch, lambda: watch.header["sweep"] >= WAITING)
        return Passage(watch, self.controller, self._changing)

    def result(self) -> ClampRun:
        if (watch := self._watch) is not None and watch.started:
            self._wait(watch)
        with self._changing:  # A change that the loop made at its very end is noted by now.
            return super().result()

    def _running(self) -> Watchdog:
        if (watch := self._watch) is None or self.done:
            raise LoopError("The loop is not running. Start it first.")
        return watch

    def _send(self, *message: Any) -> None:
        if (process := self._process) is not None:
            process.send(*message)

    @staticmethod
    def _await(watch: Watchdog, condition: Callable[[], Any]) -> None:
        while not condition() and not watch.finished.wait(_POLL):
            pass


class Passage:
    """One sweep within a run. It can be read after the run has ended."""

    def __init__(self, watch: Watchdog, controller: Controller, changing: threading.Lock) -> None:
        self._watch, self._controller, self._changing = watch, controller, changing

    @property
    def done(self) -> bool:
        """Whether it is over, and its outputs are back at their holding levels."""
        watch = self._watch
        played = watch.header["sweep"] == PLAYED and len(watch.ring) > watch.header["sweep_end"]
        return bool(played) or watch.finished.is_set()

    def finish(self) -> tuple[ClampRun | None, float]:
        """End it if it is not `done`. Return its part of the run, and when in that it began (s)."""
        watch, dt = self._watch, self._controller.dt
        whole, watch.header["cancel"] = watch.header["sweep"] == PLAYED, 1
        while not self.done:
            time.sleep(_POLL)
        first, began = int(watch.header["sweep_row"]), int(watch.header["sweep_tick"]) * dt
        last = watch.header["sweep_end"] if watch.header["sweep"] == PLAYED else len(watch.ring)
        rows = watch.ring.since(max(first, 0))[: last - first]
        rows = rows[rows[:, 0] > began - dt / 2]
        if first < 0 or not len(rows):
            return None, began
        ended = watch.finished.is_set() and watch.header["sweep"] != PLAYED
        timing = {"mode": watch.job.board.timing, "start_time": float(watch.header["started"])}
        timing["ending"] = "completed" if whole else watch.ending.kind if ended else "stopped"
        reason = watch.ending.reason if ended else watch.tripped
        with self._changing:
            return stretch_of(watch.job, self._controller, rows, reason, timing), began
