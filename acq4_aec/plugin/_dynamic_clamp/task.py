"""One closed-loop sweep inside an ACQ4 task, which holds the locks while the loop has the board."""

from __future__ import annotations

import logging
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from acq4.devices.Device import DeviceTask
from MetaArray import MetaArray

from ..._checks import Array
from ..._errors import CancelledError, InputError
from ..._findings import Finding
from ...clamp import ClampRun
from ...io._stored.run import RunFile
from ...rigs import LoopError, UnsafeOutputError
from ...rigs._realtime.boards import HARDWARE_TIMED
from ...rigs._realtime.spares import channel_name
from .._locks import guard_task, lock_with_task
from .._log import log
from .command import RUN_STATE, limits_of
from .files import as_metaarray, clamp_files, run_entry, store_files
from .host import findings_of
from .loop_sweep import LoopSweep
from .other_channels import electrode_channels, with_wired
from .run_state import RunState
from .steps import is_family, stepped_current
from .switchboard import admit
from .wiring import board_of, prepare_amplifiers

if TYPE_CHECKING:
    from .device import DynamicClamp
    from .host import LoopHost

_POLL = 0.002  # s


class DynamicClampTask(DeviceTask):
    """Prepares the amplifiers and the loop, and stores the sweep however it ends.

    Its result is the first electrode's clamp file, which holds the whole run. It is the `Player`
    of the task's other channels.
    """

    dev: DynamicClamp

    def __init__(
        self, dev: DynamicClamp, host: LoopHost, cmd: dict[str, Any], parentTask: Any
    ) -> None:
        super().__init__(dev, cmd, parentTask)
        self.cmd, self._host, self._loop = cmd, host, host.loop
        self._run_state: RunState | None = cmd.get(RUN_STATE) if isinstance(cmd, dict) else None
        with self._reporting():
            self.request = self._host.request(cmd)
            self._daq_command = self._daq_command_in(parentTask)
        self.dt, self.ticks = 1 / self._daq_command["rate"], self._daq_command["numPts"]
        for name in self._host.locks(self.request.layout):
            lock_with_task(parentTask, name)
        guard_task(parentTask, self._claim)
        loops = vars(parentTask).setdefault("aec_loops", {})
        if loops.setdefault(host.daq, weakref.ref(self))() is not self:
            raise InputError(f"This task has two dynamic clamps on {host.daq}. Leave one out.")
        self._named = [name for name in self.request.layout.electrodes if name in parentTask.devs]
        self._stop = threading.Event()
        self._clear()

    def _clear(self) -> None:
        self._stop.clear()
        self._prepared = self._started = self._stored = False
        self._run: ClampRun | None = None
        self._files: dict[str, RunFile] = {}
        self._result: MetaArray | None = None
        self._failure: LoopError | None = None

    def _daq_command_in(self, parent: Any) -> dict[str, Any]:
        if (command := parent.command.get(daq := self._host.daq)) is None:
            raise InputError(f"A task with {self.dev.name()} must also have its DAQ, {daq!r}.")
        return command

    @property
    def _sweep(self) -> LoopSweep:
        return self.parentTask().tasks[self._host.daq].st

    def admit(self, parent: Any) -> list[str]:
        """Raise if the rest of the task cannot go with the loop. Return the devices it drives."""
        with self._reporting():
            return admit(parent, self.dev.name(), self.dev.clamps, self.request.layout)

    def begin(self, sweep: LoopSweep) -> None:
        sweep.tell_simulations(self._amplifiers)

    def over(self) -> bool:
        return True  # `isDone` speaks for the loop.

    def finish(self) -> None:
        self._collect()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(error)
            raise

    def _fail(self, error: Exception) -> None:
        if self._run_state is not None:
            self._run_state.problem = str(error)
            self._run_state.halt()

    @contextmanager
    def _claim(self) -> Iterator[None]:
        self._clear()
        with self._reporting(), self._host.claim(self.request.layout, self.interrupt):
            yield

    def getConfigOrder(self) -> tuple[list[str], list[str]]:
        return [self._host.daq], []

    def getStartOrder(self) -> tuple[list[str], list[str]]:
        trigger = self._daq_command.get("triggerDevice")
        return [self._host.daq], [trigger] if trigger else []

    def configure(self) -> None:
        parent = self.parentTask()
        try:
            with self._reporting():
                self._amplifiers = prepare_amplifiers(
                    self.dev.clamps, self.request.layout, parent.aec_undo
                )
                parent.aec_undo.callback(self._collect)
                try:
                    self._prepare()
                except CancelledError:
                    self.interrupt()
        finally:
            if self._run_state is not None:
                self._run_state.stage = None

    def _prepare(self) -> None:
        dev, layout, duration = self.dev, self.request.layout, self.ticks * self.dt
        host, amplifiers, sweep = self._host, self._amplifiers, self._sweep
        spares = sweep.spares(amplifiers, self.parentTask().devs.values())
        spares = with_wired(dev.dm.getDevice(host.daq), spares, self.request.mechanisms, amplifiers)
        board = board_of(amplifiers, layout, host.monitor, host.real_time, spares)
        self._choices = host.require_choices(self.request, self.dt, amplifiers)
        calibrations = [choice.calibration for choice in self._choices]
        used, commands = (
            map(channel_name, sweep.channelInfo),
            electrode_channels(amplifiers, "command"),
        )
        request = self.request.with_commands(
            [layout.electrodes[commands[n]] for n in used if n in commands]
        )
        controller = request.controller(calibrations, self._progress, host.limits(amplifiers))
        playlist, seeds = sweep.playlist(amplifiers, self.dt, limits_of(controller)), None
        if (run_state := self._run_state) is not None:
            run_state.judge(self._host.request, calibrations, duration, self._progress)
            seeds = run_state.seeds_for(self.cmd, calibrations, duration)
            controller.reset(seeds)
        if self._host.virtual:
            for name in layout.active:
                dev.clamps[name].amplifier.catchUp(duration)
        self._loop.prepare_task(
            board,
            controller,
            duration,
            self._progress,
            judged=seeds is not None,
            folder=self._folder,
            finished=self._end_task_early,  # A failure ends it early.
            playlist=playlist,
        )
        self._prepared = True

    @property
    def _folder(self) -> str | None:
        """Where the sweep is to be stored, if it is."""
        config = self.parentTask().cfg
        return config["storageDir"].name() if config.get("storeData") else None

    def _progress(self, words: str, share: float) -> None:
        if self._run_state is not None:
            self._run_state.stage = words, share
        if self._cancelled:
            raise CancelledError

    @property
    def _cancelled(self) -> bool:
        return self._stop.is_set() or (self._run_state is not None and self._run_state.cancelled())

    def start(self) -> None:
        if self._cancelled or not self._prepared:
            self.interrupt()
            return
        self._loop.start(attended=self._run_state is not None)
        self._started = True
        if self._stop.is_set():  # Esc came in between.
            self._loop.stop()
        if self._run_state is not None:
            self._run_state.running = self
        # The device that gives the trigger is started next, and the loop must be looking by then.
        while self._sweep.trigger and not (self._loop.cycling or self._loop.done):
            time.sleep(_POLL)

    def interrupt(self) -> None:
        """Start nothing, and have the task end as soon as the output is safe. For any thread."""
        self._stop.set()
        if self._run_state is not None:
            self._run_state.halt()
        self._end_task_early()

    def _end_task_early(self) -> None:
        # With this flag ACQ4 no longer sits out the task's duration. It still stores the result.
        if (parent := self.parentTask()) is not None:
            parent.abortRequested = True

    def isDone(self) -> bool:
        if self._started and not self._loop.done:
            return False
        self._collect()
        if self._run is None and self._failure is None and self._sweep.channelInfo:
            self._failure = LoopError("The sweep was stopped before it began.")
        if (failure := self._failure) is not None:
            self._failure = None
            self.stop(abort=True)
            self.parentTask().abort()  # A script that polls might leave the devices locked.
            raise failure
        return True

    def stop(self, abort: bool = False) -> None:
        self._collect()
        parent = self.parentTask()
        # ACQ4 stores nothing of an aborted task, but the cell has had this current.
        if abort and self._run is not None and parent.cfg.get("storeData"):
            self.storeResult(parent.cfg["storageDir"])

    def _collect(self) -> None:
        """End the sweep, wait until the output is safe, and take what there is."""
        if not self._started:
            return
        self._loop.stop()
        try:
            self._run = self._loop.result()
        except LoopError as error:
            self._run, self._failure = getattr(error, "run", None), error
            for amplifier in self._amplifiers:
                amplifier.unsafe = isinstance(error, UnsafeOutputError) and not amplifier.passive
            log(self.dev, logging.ERROR, str(error))
            self._fail(error)
        finally:
            self._started = False
            if self._run_state is not None:
                self._run_state.running = None
        if self._run is not None:
            self._announce(self._run)

    def _announce(self, run: ClampRun) -> None:
        name, layout = self.dev.name(), self.request.layout
        findings = findings_of(run, self._choices, self.request.histories)
        file = name if layout.electrodes[0] in self._named else layout.electrodes[0]
        entry = run_entry(self._amplifiers, name, file)
        self._sweep.deliver(run, 0.0, self._amplifiers, findings, entry)
        findings = [(*own, *self._findings()) for own in findings]
        if run.tripped:
            log(self.dev, logging.WARNING, run.tripped)
        if self._run_state is not None:
            self._run_state.finished.append(
                (run, self.request.layout, findings, self._loop.only_stopped)
            )
            if run.tripped:
                self._run_state.halt()
        self.dev.lastRun = run
        self._files = clamp_files(
            run, self._amplifiers, findings, name, self._named, self._steps(run)
        )
        self.dev.sigSweepFinished.emit(run)

    def _steps(self, run: ClampRun) -> dict[int, Array]:
        """Return the step of each cell whose sweep is stored as one of a family of steps."""
        mechanisms = self.request.mechanisms
        keys: list[Any] = []
        with suppress(Exception):  # A folder that has gone is reported when the sweep is stored.
            keys = list(self.parentTask().cfg["storageDir"].info().keys())
        sequenced = [key[1] for key in keys if isinstance(key, tuple) and key[0] == self.dev.name()]
        computed = run.times - run.dt * (self.request.layout.timing == HARDWARE_TIMED)
        return {
            cell: stepped_current(mechanisms, cell, computed, run.dt)
            for cell in range(len(self._amplifiers))
            if is_family(mechanisms, cell, sequenced)
        }

    def _findings(self) -> Iterator[Finding]:
        command = self._daq_command
        methods = (command.get(key, "None") for key in ("filterMethod", "denoiseMethod"))
        if command.get("downsample", 1) > 1 or any(method != "None" for method in methods):
            message = "The DAQ's filter and downsampling do not apply to the loop's own file."
            yield Finding("unprocessed", "info", message)

    def getResult(self) -> MetaArray | None:
        if self._result is None and self._files:
            name, file = next(iter(self._files.items()))
            folder = self._folder
            self._result = as_metaarray(file, Path(folder, f"{name}.ma") if folder else None)
        return self._result

    def storeResult(self, dirHandle: Any) -> None:
        if self._run is None or self._stored:
            return
        self._stored = True
        with self._reporting(), self._loop.saving():
            store_files(
                dirHandle,
                self._files,
                self._run,
                self.request.mechanisms,
                described=self.dev.name() not in self._files,
            )
