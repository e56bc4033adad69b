"""The DynamicClamp's dock in the Task Runner."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from acq4.devices.Device import TaskGui
from acq4.util import Qt

from ..._errors import AECError, CancelledError
from ...clamp import ClampRun
from ...ui._background import BackgroundJob, Worker
from ...ui._dynamic_clamp.panel import LoopPanel
from .._refusals import RunnerGuard, bring_forward, measuring_on
from .command import RUN_STATE, ElectrodeAssignment
from .precheck import Precheck, precheck_protocol
from .run_state import RunState
from .status_text import (
    calibration_lines,
    calibration_stage,
    margin_lines,
    precheck_message,
    sweep_message,
)

if TYPE_CHECKING:
    from .device import DynamicClamp
    from .host import LoopHost

_FRAME_MS = 50
_TYPING = 0.3  # s of quiet after an edit, before the protocol is checked
_ASK_EVERY = 2.0  # s; amplifiers do not announce every change
_STORING_MS = 10_000
_NEXT_RUN = (
    "The sweep or sequence under way keeps its old values. This change applies from the next one."
)


class DynamicClampTaskGui(TaskGui):
    """Edits a protocol, shows what it would do, and follows its sweeps.

    The length of a sweep is the task's, and the loop's rate is the DAQ's.
    """

    dev: DynamicClamp

    def __init__(self, dev: DynamicClamp, host: LoopHost, taskRunner: Any) -> None:
        self._host = host
        self._run_state: RunState | None = None
        self._last: tuple[ClampRun, Sequence[str]] | None = None
        self._closed = False
        # Whether this run has drawn a sweep, and whether the outcome on show is a refusal.
        self._drawn = self._refused = False
        super().__init__(dev, taskRunner)
        self._guard = RunnerGuard.of(taskRunner)
        untouched = host.daq not in taskRunner.docks
        self._daq = taskRunner.getDevice(host.daq)
        if untouched:  # The DAQ's own default is too fast for most loops.
            from_file = taskRunner.currentTask.fileName is not None
            self._daq.ui.rateSpin.setValue(host.usual_rate if from_file else host.rate)
        self.panel = LoopPanel(list(dev.clamps), host.timing, monitor=host.monitor is not None)
        layout = Qt.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.panel)
        self.precheck: Precheck | None = None
        self._checker, self._calibrator = Worker(self), Worker(self)
        self._due, self._stale, self._followed = 0.0, True, None
        self.panel.sigChanged.connect(self._edited)
        self.panel.calibrate.clicked.connect(self._calibrate)
        self._daq.sigChanged.connect(self._outdated)
        taskRunner.sigTaskChanged.connect(self._outdated)
        for clamp in dev.clamps.values():
            clamp.sigCalibrationChanged.connect(self._outdated)
        dev.dm.sigAbortAll.connect(self._stop)
        self._timer = Qt.QTimer(self, interval=_FRAME_MS, timeout=self._frame)
        self._timer.start()

    def sizeHint(self) -> Any:
        return Qt.QtCore.QSize(1000, max(480, 2 * self.taskRunner.win.height() // 3))

    @property
    def _running(self) -> bool:
        return self.taskRunner.taskThread.isRunning() or self.taskRunner.loopEnabled

    @property
    def _sweeping(self) -> bool:
        return self._run_state is not None and self._running

    def obstacle(self) -> str:
        if self._calibrator.busy:
            return f"{self.dev.name()} is being calibrated. Tasks can start when that has ended."
        return measuring_on(self.dev.dm, self._host.daq)

    def runFailed(self) -> None:
        if self._run_state is not None:
            self._follow(self._run_state)
        if not self._drawn:
            self.panel.plots.forget_sweep()

    def _fail(self, reason: str) -> None:
        self.panel.report(reason, "failed")
        self._refused = not self._drawn
        if self._refused:  # It had foretold this.
            self.panel.advice.say("")
        bring_forward(self)

    def _edited(self) -> None:
        self.panel.report(*((_NEXT_RUN, "caution") if self._sweeping else ("",)))
        self._outdated()
        self.sigSequenceChanged.emit(self.dev.name())

    def _outdated(self, *_: Any) -> None:
        if self._refused:  # The next check says whether its cause remains.
            self._refused = False
            self.panel.report("")
        self._stale, self._due = True, time.monotonic() + _TYPING
        self._checker.cancel()
        self.panel.margin.setText("Checking…")

    def _frame(self) -> None:
        stage = None
        if (run_state := self._run_state) is not None:
            self._follow(run_state)
            stage = run_state.stage
        job = self._calibrator.job or self._checker.job
        if stage is None and job is not None and job.stage[0] != "start":
            stage = self._host.loop.awaited or job.stage
        self.panel.show_progress(stage)
        self.panel.calibrate.setText("Cancel" if self._calibrator.busy else "Calibrate")
        free = not (self._running or self.obstacle())
        self.panel.calibrate.setEnabled(self._calibrator.busy or free)
        busy = self._running or self._checker.busy or self._host.busy
        if self._PGConnected and not busy and time.monotonic() >= self._due:
            self._check()

    def _follow(self, run_state: RunState) -> None:
        if (task := run_state.running) is not None:
            self._host.loop.beat()
        if run_state.finished:
            run, layout, findings, stopped = run_state.finished.pop()
            self._last, self._drawn = (run, layout.electrodes), True
            # Drawing it in full now would hold up the start of the next.
            self.panel.plots.show_run(*self._last, rough=True)
            words, verdict = sweep_message(run, findings, stopped)
            if self.panel.outcome.text().endswith(_NEXT_RUN) and self._running:
                words, verdict = f"{words} {_NEXT_RUN}", verdict or "caution"
            self.panel.report(words, verdict)
            if verdict == "failed":
                bring_forward(self)
        if task is not None and task is run_state.running:
            if task is not self._followed:
                self.panel.plots.begin(task.request.layout.electrodes, task.ticks, task.dt)
            self.panel.plots.extend(self._host.loop.live)
            if reason := self._host.loop.tripped:
                self.panel.report(reason, "failed")
        self._followed = task
        if run_state.problem:
            self._fail(run_state.problem)
            run_state.problem = ""

    def _timing(self) -> tuple[float, float]:
        daq = self._daq.currentState()
        return 1 / daq["rate"], daq["numPts"] / daq["rate"]

    def _command(self, params: Any = None) -> dict[str, Any]:
        command = self.panel.protocol.command(params or {})
        if (file := self.taskRunner.currentTask.fileName) is not None:
            command["folder"] = str(Path(file).parent)
        return command

    def _check(self) -> None:
        """Look at the calibrations again, and at the protocol if it or they have changed."""
        known, self._stale = None if self._stale else self.precheck, False
        self._due = math.inf
        try:
            dt, duration = self._timing()
            layout = self._host.layout(self.panel.protocol.options)
            following = bool(self.panel.protocol.settings.get("track"))
            points = [] if known else self.panel.protocol.points()
            commands = [self._command(point) for point in points]
        except AECError as error:
            self.precheck = None
            self.panel.show_precheck([], [], (f"Cannot run: {error}", "failed"))
            return

        def work(job: BackgroundJob) -> Precheck | None:
            choices = self._host.choices(layout, dt, following=following)
            if known is None:
                return precheck_protocol(
                    self._host, Precheck(layout, choices), commands, dt, duration, job
                )
            if not known.same_calibrations(choices):
                return None
            known.choices = choices
            return known

        self._checker.start("checking the protocol", work, self._checked)

    def _checked(self, job: BackgroundJob) -> None:
        if self._stale or job.stop.is_set():
            return
        self._due = time.monotonic() + _ASK_EVERY
        if job.error is not None:
            self.precheck = None
            self.panel.show_precheck([], [], (str(job.error), "failed"))
        elif (precheck := job.result) is None:
            self._outdated()
        else:
            if precheck is not self.precheck:
                self.panel.plots.show_preview(precheck.traces, precheck.voltage, self._timing()[1])
            self.precheck = precheck
            message = precheck_message(precheck, self.panel.protocol.overridden)
            if self._refused and message[1] == "failed":
                message = "", ""
            self.panel.show_precheck(calibration_lines(precheck), margin_lines(precheck), message)

    def _calibrate(self) -> None:
        if self._calibrator.busy:
            self._calibrator.cancel()
            return
        try:
            layout: ElectrodeAssignment = self._host.layout(self.panel.protocol.options)
        except AECError as error:
            self.panel.report(str(error), "failed")
            return
        options: dict[str, Any] = {"rate": 1 / self._timing()[0], "timing": layout.timing}
        options["electrodes"] = layout.electrodes

        def work(job: BackgroundJob) -> None:
            for name in layout.active:

                def progress(stage: str, share: float, name: str = name) -> None:
                    job.report(*calibration_stage(name, stage, share))

                progress("start", 0.0)
                self.dev.calibrate(name, progress=progress, cancelled=job.stop.is_set, **options)

        self.panel.report("")
        self._calibrator.start("calibrating the loop", work, self._calibrated)
        self._guard.refresh()

    def _calibrated(self, job: BackgroundJob) -> None:
        self._outdated()
        self._guard.refresh()
        if isinstance(job.error, CancelledError):
            self.panel.report("The calibration was cancelled.")
        elif job.error is not None:
            self.panel.report(f"The calibration failed. {job.error}", "failed")
            bring_forward(self)

    def _halt(self) -> None:
        self.taskRunner.loopEnabled = False
        self.taskRunner.taskThread.stop()

    def _cancelled(self) -> bool:
        thread = self.taskRunner.taskThread
        return self._closed or thread.abortThread or thread.stopThread

    def _stop(self) -> None:
        """End this dock's run or calibration at once. The Task Runner itself ignores Esc."""
        self._calibrator.cancel()
        if self._run_state is not None and self._running:
            self._halt()
            self._host.stop()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == Qt.QtCore.QEvent.Close:
            self._stop()
        return False

    def showEvent(self, event: Any) -> None:
        # Closing the dock's frame only hides this widget, as choosing another tab does.
        if (frame := self.parent()) is not None:
            frame.installEventFilter(self)

    def disable(self) -> None:
        self._stop()
        self._run_state = self._run_state if self._running else None
        super().disable()

    def saveState(self) -> dict[str, Any]:
        return _in_ascii(self.panel.protocol.state())

    def restoreState(self, state: dict[str, Any]) -> None:
        self.panel.restore(state)

    def listSequence(self) -> dict[str, Any]:
        return self.panel.protocol.listed()

    def prepareTaskStart(self) -> None:
        self._checker.cancel()
        self._stale, self._due = self._stale or self._checker.busy, 0.0
        if self._run_state is not None:
            self._follow(self._run_state)
        self._run_state = RunState(self._cancelled, self._halt)
        self.showEvent(None)
        if self._refused or not self.taskRunner.loopEnabled:
            self.panel.report("")
        self._drawn = self._refused = False

    def generateTask(self, params: Any = None) -> dict[str, Any]:
        try:
            command = self._command(params)
        except AECError as error:
            self._fail(f"Cannot run: {error}")
            self._guard.failed()
            raise
        if self._run_state is not None:
            command[RUN_STATE] = self._run_state
            self._run_state.commands.append(command)
        return command

    def taskFinished(self) -> None:
        if self._run_state is not None:
            self._follow(self._run_state)
        if self._last is not None and not self.taskRunner.loopEnabled:
            self.panel.plots.show_run(*self._last)
        self._last = None

    def quit(self) -> None:
        if self._closed:
            return
        self._closed, ours = True, self._run_state is not None
        super().quit()
        self._timer.stop()
        self._checker.abandon()
        self._calibrator.abandon()
        self.dev.dm.sigAbortAll.disconnect(self._stop)
        self.taskRunner.sigTaskChanged.disconnect(self._outdated)
        for clamp in self.dev.clamps.values():
            clamp.sigCalibrationChanged.disconnect(self._outdated)
        if ours:  # The Task Runner's thread still has the sweep to store.
            self.taskRunner.taskThread.wait(_STORING_MS)
        self._run_state = self._followed = None


class _Escaped(str):
    def __repr__(self) -> str:
        return ascii(str(self))


def _in_ascii(value: Any) -> Any:
    """ACQ4 writes reprs in the system's encoding, where a τ in a comment would wreck the file."""
    if isinstance(value, dict):
        return {_in_ascii(key): _in_ascii(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_in_ascii(item) for item in value]
    return _Escaped(value) if isinstance(value, str) and not value.isascii() else value
