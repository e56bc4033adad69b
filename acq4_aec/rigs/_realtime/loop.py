"""The real-time loop, as its host drives it."""

from __future__ import annotations

import atexit
import logging
import os
import pickle
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..._checks import Array, positive, sample_count
from ..._errors import AECWarning, FileError, InputError
from ..._interrupts import interrupts_deferred
from ..._progress import Progress
from ...clamp._changes import Change
from ...clamp._controller import Controller
from ...clamp._run import ClampRun, last_factors
from ...clamp._slips import in_milliseconds
from ...clamp._tracking.run_check import warn_of_drift
from ...electrode._calibration.result import Calibration
from ...electrode.bench._live_calibration import calibrate_and_validate
from ...io._stored.journal import Journal
from ...io._stored.recovery import checked_folder, store
from . import shared_memory as _shared
from .board_limits import checked_board, fitted_to
from .boards import Board, LoopError, NIBoard, UnsafeOutputError, VirtualBoard
from .messages import SweepJob, column_of, run_of
from .open_loop import LoopRig
from .port_daqmx import inspect
from .ring import ENDLESS, capacity_for, journal_for
from .routes import require_wired
from .spares import Playlist
from .subprocess_host import GONE, Process, StallTimer
from .watchdog import Watchdog

_PREPARE_TIME = 300.0  # s without a word; compiling on a slow, busy computer takes a minute
_SHORTEST_TICK = 4e-6  # s


class Loop:
    """Runs sweeps in a process of its own, which it keeps so that later sweeps start quickly.

    However a sweep ends, the holding current is put back. Hold any lock on the board from `start`
    until `done`. One thread drives a loop; `stop`, `beat`, `live`, `done` and `tripped` may be
    used from any.

    Parameters
    ----------
    hang_timeout : float
        The loop's process is ended when it has taken no sample for this long (s).
    host_timeout : float
        The loop stops when this process has given no sign of life for this long (s).
    recovery : path, optional
        The folder into which each sweep is written as it goes, and for a run that is lost with this
        process or not collected before `close`. It is made if need be; by default it is the
        system's temporary one.

    Notes
    -----
    Starting the process takes seconds, so keep one loop for all sweeps. A script needs no
    ``__main__`` guard. The loop polls, and so takes a processor core.

    Before each sweep on a board, every electrode that injects gets 24 ms of a 500 Hz square wave,
    with no net charge. If the answer is surely below 60% or above 175% of what the calibration
    predicts, twice in a row, the loop is not closed. Two wrong signs cancel, and pass. The
    controller's ``check_input=False`` turns this off.

    A sweep is written to the `recovery` folder four times a second, so the disk limits its length:
    one conductance at 10 kHz takes about 2 GB an hour. A run's ``timing["ending"]`` is one of:

    - "completed": also after a trip, since recording goes on.
    - "stopped": by `stop`, Ctrl+C, or an exception in this process.
    - "path_failed": the square wave was not answered as it should be.
    - "driver_error", "exception": the tasks are cleared, and the holding current written on demand.
    - "disk_error": the disk filled, or stalled for longer than memory lasts (5 s or more). A sweep
      that fits in 32 MB runs on.
    - "process_died", "process_hung": this process writes the holding current, and tries for 5 s
      while the board is still reserved.
    - "host_lost": the loop holds, and saves ``acq4_aec_recovered_*.ma`` in the `recovery` folder.

    Examples
    --------
    >>> board = VirtualBoard([VirtualRig()])                             # doctest: +SKIP
    >>> with Loop() as loop:                                             # doctest: +SKIP
    ...     calibration = loop.calibrate(board, dt=1e-4)
    ...     run = loop.run(board, Controller(Conductance(50e-9, -0.075), calibration), 1.0)
    """

    def __init__(
        self,
        *,
        hang_timeout: float = 1.5,
        host_timeout: float = 3.0,
        recovery: str | os.PathLike[str] | None = None,
    ) -> None:
        self._hang_timeout = positive("hang_timeout", hang_timeout)
        self._host_timeout = positive("host_timeout", host_timeout)
        for name, wait in (("hang_timeout", hang_timeout), ("host_timeout", host_timeout)):
            if 100 <= wait < 1e5:  # s; any longer is meant as never
                warnings.warn(in_milliseconds(name, wait), AECWarning, stacklevel=2)
        self._recovery = checked_folder(recovery)
        self._process: Process | None = None
        self._watch: Watchdog | None = None
        self._controller: Controller | None = None
        self._original: Controller | None = None  # of which that is the copy for the board
        self._run: ClampRun | None = None
        self._journal: Journal | None = None  # the last sweep's, until its run is safe elsewhere
        self._awaited: tuple[str, float] | None = None  # what the process is doing to get ready

    def prepare(
        self,
        board: Board,
        controller: Controller,
        duration: float,
        *,
        reset: bool = True,
        progress: Progress | None = None,
    ) -> None:
        """Check and compile one sweep of `duration` (s). No current flows, and the board is free.

        The board's holding currents, ranges and latency are imposed on a copy of `controller`.

        Parameters
        ----------
        board : NIBoard or VirtualBoard
        reset : bool
            False keeps the controller's present seeds, where True draws fresh ones.
        progress : callable, optional
            Called with a few words and the share done, several times a second. It may raise to
            give up.
        """
        self._prepare(board, controller, positive("duration", duration), reset, progress)

    def _prepare(
        self,
        board: Board,
        controller: Controller,
        duration: float | None,
        reset: bool,
        progress: Progress | None,
        judged: bool = False,
        folder: str | None = None,
        playlist: Playlist | None = None,
        off: Collection[str] = (),
    ) -> None:
        """`prepare`. `judged` says that this sweep, with these seeds, is known to be stable.

        It is written as it goes into `folder`, by default the recovery folder. Without a `duration`
        it runs until it is stopped. The mechanisms named in `off` start switched off.
        """
        self._discard()
        if progress:
            progress("Checking the protocol", 0.0)
        fitted = fitted_to(board, controller, reset)
        require_wired(fitted.mechanisms, board.spares)
        for name in off:
            fitted._apply(Change(name, on=False))
        ticks = ENDLESS if duration is None else sample_count(duration, fitted.dt)
        cells = range(len(board.holding)) if isinstance(board, VirtualBoard) else ()
        bare = [
            pickle.dumps(each and replace(each, recording=None)) for each in fitted.calibrations
        ]
        spares = (column_of(spare.channel) for spare in board.spares)
        columns = (*fitted._engine.columns, *spares, *(f"truth[{k}]" for k in cells), "shift")
        shape = ticks, len(columns), fitted.dt
        capacity = capacity_for(*shape)
        job = SweepJob(
            board=board,
            dt=fitted.dt,
            ticks=ticks,
            columns=columns,
            recipe=(fitted.mechanisms, bare, fitted.settings, fitted.seeds),
            off=tuple(off),
            playlist=playlist,
            journal=journal_for(folder or self._recovery, *shape, capacity),
            ring=capacity,
        )
        judged = judged or fitted._loop.allow_unstable
        self._submit(job, progress, None if judged else lambda: fitted.require_stable(duration))
        self._controller, self._original, self._journal = fitted, controller, job.journal

    def start(self, *, attended: bool = False) -> None:
        """Start the prepared sweep, and return at once.

        With `attended`, only calls to `beat` count as signs of life. Make them from a window's
        timer, and the loop stops if that window, with its Stop button, freezes.
        """
        if self._watch is None or self._watch.started or self._process is None:
            raise LoopError("No sweep is prepared. Call prepare before each start.")
        self._watch.start(self._process, self._hang_timeout, attended)

    def beat(self) -> None:
        """Give a sign of life to a sweep that was started as attended."""
        if watch := self._watch:
            watch.header["beat"] += 1

    @property
    def done(self) -> bool:
        """False from `start` until the sweep has ended and the board has been let go."""
        watch = self._watch
        return watch is None or not watch.started or watch.finished.is_set()

    @property
    def tripped(self) -> str | None:
        """None, or why this sweep fell back to the holding current, as soon as it has."""
        if (watch := self._watch) is None:
            return self._run.tripped if self._run else None
        return watch.ending.reason if watch.finished.is_set() else watch.tripped

    def live(self, start: int = 0) -> dict[str, Array]:
        """Return a copy of the samples taken so far, from number `start` on, by name.

        A negative `start` counts from the newest.

        The names are "time"; "voltage[k]", "raw[k]" and "current[k]" for cell k; the labels of the
        conductances and variables; "truth[k]" on virtual rigs; and "shift", as in a run's timing.
        There are none before `prepare` or after `result`.

        Returns
        -------
        dict of ndarray
        """
        if (watch := self._watch) is None:
            return {}
        return dict(zip(watch.job.columns, watch.ring.since(start).T.copy(), strict=True))

    def stop(self) -> None:
        """End the sweep at its next tick, and return at once. Its data is kept."""
        if (watch := self._watch) and watch.started:
            watch.header["stop"] = 1

    def result(self) -> ClampRun:
        """Wait for the sweep's end and return it, as far as it got.

        A trip, a stop or a failure is not raised: the run gives it as ``tripped``, and its kind as
        ``timing["ending"]``. Ctrl+C stops the sweep and is raised; this then gives its data.

        Returns
        -------
        ClampRun

        Raises
        ------
        UnsafeOutputError
            If the holding current could not be put back. The data is its ``run``.
        LoopError
            If the sweep failed before its first sample.
        """
        if self._run is not None and self._watch is None:
            return self._run
        if self._controller is None or (watch := self._watch) is None or not watch.started:
            raise LoopError("No sweep has been started. Call prepare, then start.")
        self._wait(watch)
        run = self._collect(watch) if len(watch.ring) else None
        if run is not None:
            self._watch = None
        if watch.unsafe is not None:
            raise UnsafeOutputError(f"{watch.unsafe} {watch.ending.reason or ''}".strip(), run)
        if run is None:
            raise LoopError(f"No sample was taken. {watch.ending.reason}")
        return run

    def run(
        self, board: Board, controller: Controller, duration: float, **options: Any
    ) -> ClampRun:
        """`prepare` with these arguments, `start`, and return the `result`.

        It warns of what `ClampRun.check` finds.

        Returns
        -------
        ClampRun
        """
        self.prepare(board, controller, duration, **options)
        self.start()
        warn_of_drift(run := self.result())
        return run

    def rig(
        self, board: Board, electrode: int = 0, *, cancelled: Callable[[], bool] | None = None
    ) -> LoopRig:
        """Return an object whose ``record(current, dt, holding=)`` plays a current open-loop.

        It goes through the same calls as the closed loop, on one electrode while the others hold.
        `cancelled` is asked several times a second, and True raises ``CancelledError``.

        Returns
        -------
        LoopRig
        """
        return LoopRig(self, checked_board(board), electrode, cancelled)

    def calibrate(
        self,
        board: Board,
        dt: float,
        electrode: int | str = 0,
        *,
        kind: str | None = None,
        **options: Any,
    ) -> Calibration:
        """Inject noise through the loop's own path, at a tick of `dt` (s), and calibrate.

        The result is then held to a fresh sweep of 0.3 s, and has what that finds.

        A board takes only a calibration that was made in this way, in the same timing mode, since
        each mode aligns input and output differently. If ticks were missed or uneven, the response
        is fitted at the measured times. Missing 5% of them gives a warning, and half an error.

        Parameters
        ----------
        board : Board
        dt : float
        electrode : int or {"patch", "sharp"}
            The number of the board's electrode. A word is the `kind` of the first.
        kind : {"patch", "sharp"}, optional
            What `calibrate` calls `electrode`.
        **options
            `duration` (s) and `amplitude` (A) of the noise, `seed`, `progress`, `cancelled`, and
            the other keywords of `calibrate`.

        Returns
        -------
        Calibration
        """
        if isinstance(electrode, str) and kind is None:
            kind, electrode = str(electrode), 0
        if isinstance(electrode, str):
            raise InputError(f"With a kind, electrode must be a number, not {electrode!r}.")
        rig = self.rig(board, electrode, cancelled=options.get("cancelled"))
        rig.voltage_limit = options.get("voltage_limit", rig.voltage_limit)
        rig.current_limit = options.get("current_limit", rig.current_limit)
        return calibrate_and_validate(rig, dt, electrode=kind, **options)

    def close(self) -> None:
        """Stop any sweep and end the process. `result` still works, and `prepare` starts anew.

        A run that has not been collected is stored in the recovery folder, and the log says where.
        """
        if (watch := self._watch) and watch.started:
            self.stop()
            try:
                self._wait(watch)
            finally:
                with interrupts_deferred():
                    self._store_uncollected(watch)
        else:
            self._watch = None
            self._drop_journal()
        self._end_process(grace=2.0)

    def __enter__(self) -> Loop:
        return self

    def __exit__(self, *_: object) -> None:
        unseen = not self.done and self._watch
        self.close()
        if unseen and unseen.unsafe is not None:
            raise unseen.unsafe

    def _collect(self, watch: Watchdog) -> ClampRun:
        if self._run is None:
            assert self._controller is not None
            self._run = run_of(watch.job, self._controller, watch.ring, watch.ending, watch.board)
            if self._original is not None and (factors := last_factors(self._run)):
                self._original._carry_over(factors)
        return self._run

    def _store_uncollected(self, watch: Watchdog) -> None:
        if self._controller is None or not len(watch.ring):
            return
        if not watch.ending.stored:
            stored, words = store(lambda: self._collect(watch), self._recovery)
            watch.ending = replace(watch.ending, stored=stored)
            log = logging.getLogger("acq4_aec")
            log.warning("The loop closed before its run was read. %s", words)
        if watch.ending.stored:
            self._collect(watch)
            self._drop_journal(saved=True)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Enclose the storing of the last run. If that fails, its journal is left for good."""
        journal, self._journal = self._journal, None
        try:
            yield
        except FileError as error:
            if journal is None or not journal.path.exists():
                raise
            raise FileError(f"{error} The samples are also in {journal.path}.") from error
        self._journal = journal
        self._drop_journal(saved=True)

    def _drop_journal(self, saved: bool = False) -> None:
        """Delete the last sweep's journal. Unless it is `saved`, a long run keeps it while used."""
        journal, self._journal = self._journal, None
        if journal is not None and (saved or self._run is None):
            journal.remove()
        if journal is not None and self._run is not None:
            journal.remove_after(self._run.times)

    def _discard(self) -> None:
        if not self.done:
            raise LoopError("A sweep is running. Wait for its result, or stop it first.")
        self._drop_journal()
        self._watch = self._controller = self._original = self._run = None

    def _live_process(self) -> Process:
        if self._process is None or not self._process.alive:
            self._end_process()
            self._process = Process()
            atexit.register(self.close)
        return self._process

    def _submit(
        self, job: SweepJob, progress: Progress | None, check: Callable[[], None] | None = None
    ) -> Watchdog:
        """Have the process get ready for `job`. Meanwhile `check` runs here, and may refuse it."""
        self._discard()
        if job.dt < _SHORTEST_TICK:
            raise InputError(f"A tick of {job.dt:g} s is too short. 10 kHz is a tick of 1e-4 s.")
        process = self._live_process()
        # This also loads the driver here, where it will be needed at once if that process dies.
        for warning in inspect(job.board) if isinstance(job.board, NIBoard) else ():
            warnings.warn(warning, AECWarning, stacklevel=3)
        watch, refusal = Watchdog(job), None

        def tell(words: str, share: float) -> None:
            self._awaited = words, share
            if progress is not None:
                progress(words, share)

        try:
            request = pickle.dumps(job), watch.name, self._host_timeout, self._recovery
            process.send("prepare", *request)
            try:
                if check is not None:
                    check()
            except InputError as error:
                refusal = error
            _await_ready(process, tell)
        except BaseException:
            self._end_process()  # Its late replies would be taken for the next sweep's.
            raise
        finally:
            self._awaited = None
            _shared.forget(watch.name)
        if refusal is not None:
            raise refusal
        self._watch = watch
        return watch

    def _wait(self, watch: Watchdog, poll: Callable[[], None] = lambda: None) -> None:
        """Wait for the end. Whatever interrupts that is raised once the output is safe."""
        interruption = None
        while not watch.finished.is_set():
            try:
                # Without a timeout, Windows does not deliver Ctrl+C.
                if not watch.finished.wait(0.05) and interruption is None:
                    poll()
            except BaseException as error:
                watch.header["stop"], interruption = 1, error
        if interruption is not None:
            raise watch.unsafe or interruption

    def _end_process(self, grace: float = 0.0) -> None:
        process, self._process = self._process, None
        atexit.unregister(self.close)
        if process is not None:
            process.end(grace)


def _await_ready(process: Process, progress: Progress) -> None:
    patience, stage = StallTimer(_PREPARE_TIME), ("Starting the loop's process", 0.1)
    while (message := process.receive(0.1)) != ("ready",):
        if message is GONE or patience.exhausted(stage):
            raise LoopError(f"The loop's process failed to get ready ({process.end()}).")
        if message is not None and message[0] == "refused":
            raise LoopError(f"The loop could not be prepared. {message[1]}")
        stage = message[1:] if message else stage
        progress(*stage)
    progress("Ready", 1.0)
