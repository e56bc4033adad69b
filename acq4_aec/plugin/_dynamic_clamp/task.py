"""One closed-loop sweep inside an ACQ4 task, which holds the locks while the loop has the board."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from acq4.devices.Device import DeviceTask
from MetaArray import MetaArray

from ..._errors import AECError, CancelledError, InputError
from ..._findings import Finding
from ...clamp import ClampRun, Controller
from ...clamp._rig_limits import RigLimits
from ...io._stored.run import RunFile
from ...rigs import LoopError, UnsafeOutputError
from .._locks import guard_task, lock_with_task
from .._log import log
from .command import RUN_STATE
from .files import as_metaarray, clamp_files, store_files
from .run_state import RunState
from .wiring import board_of, prepare_amplifiers

if TYPE_CHECKING:
    from .device import DynamicClamp
    from .host import LoopHost

_NOTABLE = 0.005  # share of the ticks that may be missed without a word


class DynamicClampTask(DeviceTask):
    """Prepares the amplifiers and the loop, and stores the sweep however it ends.

    Its result is the first electrode's clamp file, which holds the whole run.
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
            self._daq_command = self._alone_in(parentTask)
        self.dt, self.ticks = 1 / self._daq_command["rate"], self._daq_command["numPts"]
        for name in self._host.locks(self.request.layout):
            lock_with_task(parentTask, name)
        guard_task(parentTask, self._claim)
        self._stop = threading.Event()
        self._clear()

    def _clear(self) -> None:
        self._stop.clear()
        self._prepared = self._started = self._stored = False
        self._run: ClampRun | None = None
        self._files: dict[str, RunFile] = {}
        self._result: MetaArray | None = None
        self._failure: LoopError | None = None

    def _alone_in(self, parent: Any) -> dict[str, Any]:
        """Return the DAQ's command, or raise if the task leaves the loop no board or amplifier."""
        dev = self.dev
        amplifiers = [dev.clamps[name].amplifier for name in self.request.layout.electrodes]
        for name, other in parent.devs.items():
            if other in amplifiers or getattr(other, "amplifier", None) in amplifiers:
                raise InputError(
                    f"This task has both {dev.name()} and {name}, which drive the same amplifier. "
                    f"Untick {name}: {dev.name()} stores its clamp file."
                )
        if (command := parent.command.get(self._host.daq)) is None:
            raise InputError(
                f"A task with {dev.name()} must also have its DAQ, {self._host.daq!r}."
            )
        if command.get("triggerDevice") or command.get("triggerChan"):
            raise InputError(
                f"The loop cannot wait for a trigger. Set {self._host.daq} to No Trigger."
            )
        return command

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
        return [self._host.daq], []

    def configure(self) -> None:
        parent, daq = self.parentTask(), self._host.daq
        try:
            with self._reporting():
                if (board := parent.tasks[daq].st).hasTasks():
                    raise InputError(
                        f"{self.dev.name()} needs {daq} to itself, and other devices in this task "
                        f"use {', '.join(board.channelInfo)}. Leave them out."
                    )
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
        self._host.rate = 1 / self.dt
        board = board_of(self._amplifiers, layout, self._host.monitor, self._host.real_time)
        paths = [amplifier.settings.signal_path for amplifier in self._amplifiers]
        self._choices = self._host.choices(layout, self.dt, paths)
        for name, choice in zip(layout.electrodes, self._choices, strict=True):
            if choice.problem:
                raise AECError(
                    f'{choice.problem} Press "Calibrate" in the {dev.name()} dock of the Task '
                    f"Runner, or call man.getDevice({dev.name()!r}).calibrate({name!r}, "
                    f"rate={1 / self.dt:g}, timing={layout.timing!r})."
                )
        calibrations = [choice.calibration for choice in self._choices]
        controller, seeds = self._controller(calibrations), None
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
        )
        self._prepared = True

    @property
    def _folder(self) -> str | None:
        """Where the sweep is to be stored, if it is."""
        config = self.parentTask().cfg
        return config["storageDir"].name() if config.get("storeData") else None

    def _controller(self, calibrations: list[Any]) -> Controller:
        """Return the protocol's controller, within what the amplifiers can read and send."""
        amplifiers, ceiling = self._amplifiers, self._host.ceiling
        limits = RigLimits(
            voltage=[amplifier.voltage_limit for amplifier in amplifiers],
            current=[ceiling if a.passive else min(a.current_limit, ceiling) for a in amplifiers],
        )
        return self.request.controller(calibrations, self._progress, limits)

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
        findings = []
        for choice, used in zip(self._choices, run.calibrations, strict=True):
            known = choice.calibration.findings if choice.calibration else ()
            converted = [f for f in used.findings if f not in known] if used else []
            findings.append((*choice.findings, *converted, *self._findings(run)))
        if run.tripped:
            log(self.dev, logging.WARNING, run.tripped)
        if self._run_state is not None:
            self._run_state.finished.append(
                (run, self.request.layout, findings, self._loop.only_stopped)
            )
            if run.tripped:
                self._run_state.halt()
        self.dev.lastRun = run
        self._files = clamp_files(run, self._amplifiers, findings, self.dev.name())
        self.dev.sigSweepFinished.emit(run)

    def _findings(self, run: ClampRun) -> Iterator[Finding]:
        missed = run.timing["missed_ticks"]
        if (share := missed / (missed + len(run))) > _NOTABLE:
            message = f"{share:.1%} of the ticks were missed. Lower the rate, or close programs."
            yield Finding("missed_ticks", "warning", message)
        command = self._daq_command
        methods = (command.get(key, "None") for key in ("filterMethod", "denoiseMethod"))
        if command.get("downsample", 1) > 1 or any(method != "None" for method in methods):
            message = "The DAQ's filter and downsampling do not apply to a closed-loop sweep."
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
            store_files(dirHandle, self._files, self._run, self.request.mechanisms)
