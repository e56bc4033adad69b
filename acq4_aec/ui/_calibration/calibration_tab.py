"""The panel's first tab: verdict, values, kernels, traces and the expert settings."""

from __future__ import annotations

import time
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from pyqtgraph.Qt import QtWidgets

from ..._errors import AECError, CancelledError
from ..._findings import Finding, verdict_of
from ..._units import PASSIVE, Label, kilohertz, quantity
from ..._viz.charts import Curve, kernel_charts, trace_charts
from ...electrode._calibration.acquire import NOISE_DURATION
from ...electrode._calibration.amplifier import is_measured
from ...electrode._calibration.cross_check import Reading, described
from ...electrode._calibration.result import Calibration
from .._background import BackgroundJob
from .._chart_grid import ChartGrid
from .._widgets import VerdictView, button, calibration_verdict, two_columns
from . import measurements as jobs
from .expert_settings import ExpertSettings

if TYPE_CHECKING:
    from .panel import CalibrationPanel

_WELCOME = (
    "Once the electrode is in the cell, press Calibrate. It injects a few seconds of weak noise, "
    "and leaves the amplifier as it found it."
)
_PARAMETERS = [*PASSIVE.items(), ("resting_potential", Label("Rest", "mV"))]
_BRIDGE_BY_HAND = Finding(
    "bridge_by_hand",
    "info",
    "This amplifier's bridge cannot be switched from here. Turn it off before you calibrate, "
    "and leave it off.",
)


class CalibrationTab(QtWidgets.QWidget):
    """Shows the active calibration, or the failure or re-analysis that came after it."""

    def __init__(self, panel: CalibrationPanel) -> None:
        super().__init__()
        self._panel = panel
        self.report, self.grid, self.expert = VerdictView(), ChartGrid(3), ExpertSettings()
        self.use = button("Use this analysis", "Make it the active calibration", self._adopt)
        self.back = button("Show the active one", "Leave this result", self.show_active)
        choices = QtWidgets.QHBoxLayout()
        choices.addWidget(self.use)
        choices.addWidget(self.back)
        two_columns(self, [self.report, choices, self.expert], self.grid)
        # The validation and the errors of each calibration that this tab has made or checked.
        self._known: WeakKeyDictionary[Calibration, tuple[Any, Any]] = WeakKeyDictionary()
        self._active: Calibration | None = None
        # `_source` is what a re-analysis starts from, even after one that gave nothing.
        self.shown = self._source = jobs.CalibrationAttempt(None, ())
        self._message = ""
        self._measuring = self._reanalyse_wanted = False
        self.expert.method.currentIndexChanged.connect(self.analyse_again)
        for field in (self.expert.kernel_length, self.expert.tail_start):
            field.valueChanged.connect(self.analyse_again)

    def channel_changed(self) -> None:
        defaults = self._panel.channel.defaults()
        self.expert.duration.put(defaults.get("duration", NOISE_DURATION))
        self.expert.amplitude.put(defaults.get("amplitude"))
        self.show_active()

    def show_active(self) -> None:
        self._active = cal = self._panel.channel.calibration
        validation, errors = self._known.get(cal, (None, {})) if cal else (None, {})
        self._source = jobs.CalibrationAttempt(cal, cal.findings if cal else (), validation, errors)
        self._show(self._source)

    def calibrate(self) -> None:
        expert, panel = self.expert, self._panel
        options = {"duration": expert.duration.get(), **expert.stimulus(), **expert.analysis()}
        options |= panel.known()
        work = partial(jobs.calibrate_once, panel.channel, panel.interval(), options)
        self._measuring = True
        self.grid.draw(kernel_charts(None) + trace_charts(None))
        panel.worker.start("Calibrating", work, self._measured, self._progressed)

    def check(self) -> None:
        channel, holding = self._panel.channel, self.expert.stimulus()["holding"]
        if channel.calibration is not None:
            errors = self._known.get(channel.calibration, (None, {}))[1]
            work = partial(jobs.check_again, channel, channel.calibration, holding, errors)
            self._panel.worker.start("Checking", work, self._checked)

    def refresh(self) -> None:
        busy = self._panel.worker.busy
        if not busy and self._panel.channel.calibration is not self._active:
            self.show_active()
        if not busy and self._reanalyse_wanted:
            self._reanalyse_wanted = False
            if self._source.calibration is not None:
                settings = self.expert.analysis() | self._panel.known()
                work = partial(jobs.reanalyse, self._source, settings)
                self._panel.worker.start("Re-analysing", work, self._reanalysed)
        other = self.shown.calibration is not self._active or self._failed()
        self.use.setVisible(other and not self._failed() and not self._measuring)
        self.back.setVisible(other and self._active is not None and not self._measuring)
        self.use.setEnabled(not busy)
        self._write()

    def analyse_again(self, *_: Any) -> None:
        """Analyse the same noise with the present settings, once the worker is free."""
        self._reanalyse_wanted = True
        self.refresh()

    def _progressed(self, news: Curve | jobs.CalibrationAttempt) -> None:
        if isinstance(news, Curve):
            self.grid.draw(kernel_charts(None, news) + trace_charts(None))
        else:
            self._arrived(news)

    def _arrived(self, attempt: jobs.CalibrationAttempt) -> None:
        self._measuring = False
        self._active, self._source = self._panel.channel.calibration, attempt
        self._show(attempt)

    def _measured(self, job: BackgroundJob) -> None:
        self._measuring = False
        if job.error is not None:
            self.show_active()
            cancelled = isinstance(job.error, CancelledError)
            if cancelled:
                self._message = "Cancelled. Nothing has changed."
            else:
                self._show(_refusal(job.error))
            return
        self._arrived(job.result)

    def _checked(self, job: BackgroundJob) -> None:
        self._measured(job)
        if job.error is None and verdict_of(job.result.validation.findings) == "good":
            self._message = f"Checked at {time.strftime('%H:%M:%S')}: the calibration still holds."

    def _reanalysed(self, job: BackgroundJob) -> None:
        if not job.stop.is_set():
            self._show(job.result if job.error is None else _refusal(job.error))

    def _adopt(self) -> None:
        if (calibration := self.shown.calibration) is not None:
            work = partial(_adopt, self._panel.channel, calibration)
            self._panel.worker.start("Saving", work, lambda job: self.show_active())

    def _show(self, attempt: jobs.CalibrationAttempt) -> None:
        self.shown, self._message = attempt, ""
        if attempt.calibration is not None and attempt.validation is not None:
            self._known[attempt.calibration] = attempt.validation, attempt.errors
        self.grid.draw(kernel_charts(attempt.calibration) + trace_charts(attempt.validation))

    def _failed(self) -> bool:
        return verdict_of(self.shown.findings) == "failed"

    def _write(self) -> None:
        channel, shown, cal = self._panel.channel, self.shown, self.shown.calibration
        extra = [] if channel.switches_bridge else [_BRIDGE_BY_HAND]
        findings = [*shown.findings, *extra]
        if self._measuring:
            self.report.write("Calibrating…", text="Esc or Cancel stops the noise.", findings=extra)
        elif self._failed() and shown.findings[0].code == "not_possible":
            self.report.write("No result", "failed", shown.findings[0].message)
        elif self._failed():
            kept = "The earlier calibration stays active." if self._active else "Sweeps stay raw."
            self.report.write("Calibration failed", "failed", kept, findings, note=shown.note)
        elif cal is None:
            self.report.write("Not calibrated", "", self._message or _WELCOME, findings)
        else:
            active, entry = cal is self._active, channel.history.find(cal)
            doubts = self._panel.doubts if active else ()
            verdict, headline = calibration_verdict(cal, doubts)
            text = _meaning(cal, active, channel.enabled, bool(doubts))
            if self._message and not doubts:
                text = f"{self._message} {text}"
            tables = _tables(cal, shown, channel.history.readings.of(cal))
            self.report.write(
                headline, verdict, text, findings, tables, entry.note if entry else ""
            )


def _adopt(channel: Any, calibration: Calibration, job: BackgroundJob) -> None:
    channel.adopt(calibration)


def _refusal(error: AECError) -> jobs.CalibrationAttempt:
    return jobs.CalibrationAttempt(None, (Finding("not_possible", "error", str(error)),))


def _meaning(cal: Calibration, active: bool, enabled: bool, doubted: bool) -> str:
    if not active:
        return "The same noise with other settings. It is not in use yet."
    if doubted:
        return "This calibration may no longer hold. See the warning above."
    if not enabled:
        return "Compensation is switched off, so sweeps stay raw."
    if cal.method == "bath":
        return "The electrode is outside any cell. Calibrate again once it is in one."
    return "Current-clamp sweeps are compensated with this calibration."


def _tables(
    cal: Calibration, shown: jobs.CalibrationAttempt, readings: list[Reading]
) -> dict[str, dict[str, str]]:
    errors = {"electrode_resistance": cal.resistance_uncertainty, **shown.errors}
    rows = {
        label.symbol: quantity(getattr(cal, name), label.unit, errors.get(name))
        for name, label in (_PARAMETERS if cal.membrane_resistance else _PARAMETERS[:2])
    }
    if readings:
        ours, *others = rows.items()
        rows = dict([ours, ("Test pulse", described(readings)), *others])
    how = {"Kernel": f"{kilohertz(cal.dt)}, {cal.method} method"}
    if kind := cal.settings.get("electrode"):
        how["Electrode"] = f"{kind}, as given"
    if (amplifier := cal.settings.get("amplifier")) is not None:
        how["Amplifier"] = "as measured" if is_measured(amplifier) else "a typical MultiClamp"
    if (noise := cal.recording) is not None:
        peak = (noise.current.max() - noise.current.min()) / 2
        how["Noise"] = f"±{peak * 1e12:.0f} pA for {noise.duration:g} s"
        how["Holding"] = quantity(round(noise.holding, 12), "pA")
    tables = {"Electrode and cell": rows}
    if shown.validation is not None:
        tables["Artefact left on the unseen sweep"] = shown.validation.summary_rows()
    return {**tables, "Measurement": how}
