"""The window in which the dynamic clamp is left on and turned by hand."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

from acq4.util import Qt

from ..._errors import AECError, CancelledError
from ...clamp._mechanisms.wired import is_command
from ...clamp._protocol import mechanisms_to_list
from ...ui._background import BackgroundJob, Worker
from ...ui._dynamic_clamp.editable_protocol import EditableProtocol
from ...ui._dynamic_clamp.panel import LoopPanel
from ...ui._dynamic_clamp.run_bar import (
    RunBar,
    changes_between,
    note_change,
    same_run,
    show_flow,
    whole_command,
)
from .continuous import ContinuousRun
from .precheck import Precheck, precheck_protocol
from .status_text import calibration_lines, calibration_stage, margin_lines, precheck_message

if TYPE_CHECKING:
    from .device import DynamicClamp
    from .host import LoopHost

_FRAME_MS = 50
_TYPING = 0.3  # s of quiet after an edit, before a protocol that is not running is checked
_ASK_EVERY = 3.0  # s; amplifiers do not announce every change, and calibrations age
_PREVIEW = 2.0  # s
_ENTER = "Press Enter to send the value to the loop."
_RESTART = (
    "Numbers, choices and ticks take effect at once. The rest of what is shown applies from the "
    "next Start."
)


def flow_words(host: LoopHost) -> tuple[str, bool]:
    """Say what the loop is doing, and whether it injects."""
    run = host.continuous
    if host.loop.done:
        return ("Busy" if host.busy else "Off"), False
    if run is None:
        return "CURRENT ON", True
    minutes, seconds = divmod(int(host.loop.samples * run.dt), 60)
    clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return f"CURRENT ON in {', '.join(run.request.layout.active)}, {clock}", True


class ContinuousWindow(Qt.QWidget):
    """Starts and stops a continuous run, follows it, and sends it each edit.

    It also follows a run that a script has started.
    """

    def __init__(self, dev: DynamicClamp, host: LoopHost) -> None:
        super().__init__(windowTitle=f"{dev.name()}: continuous")
        self.setAttribute(Qt.Qt.WA_QuitOnClose, False)
        self._dev, self._host = dev, host
        self.bar, self._usual_rate = RunBar(host.rate), host.usual_rate
        self.panel = LoopPanel(list(dev.clamps), host.timing, monitor=host.monitor is not None)
        self.panel.calibrate.setToolTip("Inject noise through the loop, at the rate above")
        layout = Qt.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 4)
        layout.addWidget(self.bar)
        layout.addWidget(self.panel, 1)
        self.resize(1280, 680)
        self._run: ContinuousRun | None = None
        self._sent = EditableProtocol()  # what the loop has, as the editor would hold it
        self._seen, self._due, self._field = 0, 0.0, None
        self._worker, self._checker = Worker(self), Worker(self)
        self.panel.editor.sequenced = False
        self.panel.editor.add("Conductance")
        self.panel.sigChanged.connect(self._edited)
        self.panel.calibrate.clicked.connect(self._calibrate)
        self.bar.start.clicked.connect(self._start)
        self.bar.stop.clicked.connect(self._stop)
        self.bar.record.toggled.connect(self._record)
        self.bar.rate.valueChanged.connect(self._edited)
        self._timer = Qt.QTimer(self, interval=_FRAME_MS, timeout=self._frame)

    def showEvent(self, event: Any) -> None:
        self._due = 0.0
        self._timer.start()

    def closeEvent(self, event: Any) -> None:
        self._worker.cancel()
        self._checker.cancel()
        if (run := self._host.continuous) is not None and run.attended:
            run.interrupt()
        self._timer.stop()

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == Qt.Qt.Key_Escape:
            self._stop()

    def _start(self) -> None:
        try:
            command, off = whole_command(self.panel.protocol)
        except AECError as error:
            self.panel.report(f"Cannot run: {error}", "failed")
            return
        self._sent = EditableProtocol(self.panel.protocol.state())
        options = {"rate": self._rate, "off": off, "record": self.bar.record.isChecked()}

        def work(job: BackgroundJob) -> None:
            self._dev.start(
                command, attended=True, progress=job.report, cancelled=job.stop.is_set, **options
            )

        self._checker.cancel()
        self._work("starting the loop", work)

    def _calibrate(self) -> None:
        rate, options = self._rate, dict(self.panel.protocol.options)

        def work(job: BackgroundJob) -> None:
            layout = self._host.layout(options)
            for name in layout.active:

                def progress(stage: str, share: float, name: str = name) -> None:
                    job.report(*calibration_stage(name, stage, share))

                progress("start", 0.0)
                hooks: dict[str, Any] = {"progress": progress, "cancelled": job.stop.is_set}
                self._dev.calibrate(
                    name, rate=rate, timing=layout.timing, electrodes=layout.electrodes, **hooks
                )

        self._work("calibrating the loop", work)

    def _work(self, label: str, work: Any) -> None:
        def done(job: BackgroundJob) -> None:
            self._due = 0.0
            if job.error is not None and not isinstance(job.error, CancelledError):
                self.panel.report(str(job.error), "failed")

        self.panel.report("")
        self._worker.start(label, work, done)

    @property
    def _rate(self) -> float:
        return self.bar.rate.value() * 1e3

    def _stop(self) -> None:
        self._worker.cancel()
        self._host.stop()

    def _record(self, on: bool) -> None:
        if on and self._dev.dm.currentDir is None:
            self.bar.record.setChecked(False)
            self.panel.report("To record, set a storage directory in the Data Manager.", "failed")
        elif self._run is not None:
            self._run.record = on

    def _edited(self, *_: Any) -> None:
        self._due = time.monotonic() + _TYPING
        self._checker.cancel()
        if self._run is None or not self._dev.running:
            return
        # On the way to 150 nS, nobody means 1 nS and then 15 nS.
        field = self.focusWidget()
        if isinstance(field, Qt.QLineEdit) and field.isModified():
            if field is not self._field:
                self._field = field
                field.editingFinished.connect(self._send)
            self.panel.report(_ENTER, "caution")
        else:
            self._send()

    def _send(self) -> None:
        if self._run is None or not self._dev.running:
            return
        if isinstance(field := self.focusWidget(), Qt.QLineEdit):
            field.setModified(False)
        edited, refusals, loop = self.panel.protocol, [], self._host.loop
        for change in changes_between(self._sent, edited, self.bar.ramp.currentData()):
            try:
                before = len(loop.changes)
                loop.change(change)
                self._seen += len(loop.changes) - before
                note_change(self._sent, change, edited)
            except AECError as error:
                refusals.append(f"Refused, so {change.name} runs on as it was. {error}")
        if refusals:
            self.panel.report(" ".join(refusals), "failed")
        else:
            self.panel.report(*(("",) if same_run(self._sent, edited) else (_RESTART, "caution")))
        self._show_margin()

    def _frame(self) -> None:
        run, loop, running = self._host.continuous, self._host.loop, self._dev.running
        if run is not None and run.attended:
            loop.beat()
        if run is not None and running:
            self._follow(run)
        elif self._run is not None:
            self.panel.report(*self._run.outcome)
            if run is not self._run:
                self._run, self._due = None, 0.0
        idle = not (self._host.busy or self._worker.busy)
        for widget in (self.bar.start, self.bar.rate, self.panel.calibrate):
            widget.setEnabled(idle)
        self.bar.stop.setEnabled(not idle)
        if idle and self._usual_rate != self._host.usual_rate:  # Another kind of electrode.
            self._usual_rate = self._host.usual_rate
            self.bar.rate.setValue(self._usual_rate / 1e3)
        show_flow(self.bar.state, *flow_words(self._host))
        job = self._worker.job
        self.panel.show_progress((loop.awaited or job.stage) if job else None)
        if idle and not self._checker.busy and time.monotonic() >= self._due:
            self._check()

    def _follow(self, run: ContinuousRun) -> None:
        loop, fresh = self._host.loop, run is not self._run
        if fresh:
            self._seen = len(loop.changes) if run.attended else -1
            self.bar.record.setChecked(run.record and self._dev.dm.currentDir is not None)
            self.bar.rate.setValue(1e-3 / run.dt)
        if self._seen != len(loop.changes):  # A script has started it, or changed it.
            self._run, self._seen = None, len(loop.changes)
            self._show_running(run)
        if run is not self._run:
            self._run = run
            self._send()  # It may have been edited while the loop was starting.
        span, cells = self.bar.span.currentData(), run.request.layout.electrodes
        self.panel.plots.scroll(loop.live, loop.samples, cells, span, run.dt, afresh=fresh)

    def _show_running(self, run: ContinuousRun) -> None:
        layout, loop = run.request.layout, self._host.loop
        own = mechanisms_to_list(tuple(m for m in loop.controller.mechanisms if not is_command(m)))
        state = {
            "mechanisms": [entry for entry in own if entry["name"] not in loop.off],
            "idle": [entry for entry in own if entry["name"] in loop.off],
            "settings": run.request.settings,
            "electrodes": layout.electrodes,
            "passive": layout.passive,
            "timing": layout.timing,
            "units": self.panel.protocol.units,
        }
        self.panel.restore(state)
        self._sent = EditableProtocol(self.panel.protocol.state())

    def _show_margin(self) -> None:
        if (run := self._run) is not None:
            margins = [(margin, 0) for margin in self._host.loop.margins()]
            self._show(Precheck(run.request.layout, run.choices, margins))

    def _show(self, precheck: Precheck) -> None:
        message = precheck_message(precheck, self.panel.protocol.overridden)
        self.panel.show_precheck(calibration_lines(precheck), margin_lines(precheck), message)

    def _check(self) -> None:
        self._due, dt, host = float("inf"), 1 / self._rate, self._host
        try:
            layout = host.layout(self.panel.protocol.options)
            command = self.panel.protocol.command({})
            following = bool(self.panel.protocol.settings.get("track"))
        except AECError as error:
            self.panel.show_precheck([], [], (f"Cannot run: {error}", "failed"))
            return

        def work(job: BackgroundJob) -> Precheck:
            precheck = Precheck(layout, host.choices(layout, dt, following=following))
            return precheck_protocol(host, precheck, [command], dt, _PREVIEW, job)

        def done(job: BackgroundJob) -> None:
            self._due = min(self._due, time.monotonic() + _ASK_EVERY)
            if job.result is not None and not job.stop.is_set() and self._run is None:
                self._show(job.result)

        self._checker.start("checking the protocol", work, done)
