"""The panel's tab that analyses stored sweeps."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from ..._batch.analyses import ANALYSES
from ..._batch.run_analysis import SelectionInfo, analyse, describe_selection
from ..._batch.selection import select
from ..._errors import AECError, CancelledError
from ..._findings import Finding
from ..._viz.trends import tables
from ...electrode.bench._membrane import MembraneTest
from ...io._registry import FORMATS
from ...io._stored.analysis import AnalysisRecord
from .._background import BackgroundJob, Worker
from .._stage_bar import StageBar
from .._widgets import VerdictView, button, two_columns
from .options import OptionsForm
from .result_view import ResultView

if TYPE_CHECKING:
    from .._calibration.panel import CalibrationPanel

_NOTHING = SelectionInfo("Select a sweep, its folder or a sequence in the Data Manager, or browse.")
_MARKS = {"good": "", "caution": " (see findings)", "failed": " (failed)"}


class Browser(Protocol):
    """The host's file browser. It is called in the window's thread."""

    def selected(self) -> Path | None:
        """Return the selected file or folder."""

    def register(self, outcome: AnalysisRecord) -> str:
        """Make an outcome's files known. Return what went wrong, if anything did."""


class AnalysisTab(QtWidgets.QWidget):
    """Follows a `Browser`'s selection, and analyses it.

    It has workers of its own, so that a long sequence never keeps anyone from calibrating.

    Attributes
    ----------
    path : Path or None
    selected : SelectionInfo
        What `path` is, and which analyses apply.
    outcomes : list of AnalysisRecord
        Those on show.
    """

    def __init__(self, panel: CalibrationPanel, browser: Browser) -> None:
        super().__init__()
        self._panel, self._browser = panel, browser
        self.worker, self._reader = Worker(self), Worker(self)
        self.path: Path | None = None
        self._followed: Path | None = None
        self.selected = _NOTHING
        self.outcomes: list[AnalysisRecord] = []
        self._stale = self._keep = False
        self._arriving: deque[AnalysisRecord] = deque()
        self._arrived: list[AnalysisRecord] = []
        self.choice = QtWidgets.QListWidget()
        self.choice.addItems([analysis.title for analysis in ANALYSES.values()])
        self.choice.setFixedHeight(self.choice.sizeHintForRow(0) * len(ANALYSES) + 6)
        self.choice.setCurrentRow(0)
        self.form, self.report, self.view = (
            OptionsForm(self._last_test),
            VerdictView(),
            ResultView(),
        )
        body = QtWidgets.QWidget()
        two_columns(body, [self.choice, self.form, self._make_runner(), self.report], self.view)
        body.layout().setContentsMargins(0, 0, 0, 0)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(self._make_bar())
        layout.addWidget(body, 1)
        self.choice.currentRowChanged.connect(self._chosen)
        self.view.outcomes.currentIndexChanged.connect(self._show)
        for worker in (self.worker, self._reader):
            worker.sigChanged.connect(self.refresh)
        self._adopt(_NOTHING)

    @property
    def busy(self) -> bool:
        """Whether a file is being read or analysed, or is about to be."""
        return self.worker.busy or self._reader.busy or self._stale

    @property
    def analysis(self) -> str:
        """The name of the chosen analysis."""
        return list(ANALYSES)[self.choice.currentRow()]

    def open(self, path: Path | None) -> None:
        """Turn to a file or folder, until the browser's selection changes."""
        self.path, self._stale = path, True
        self.sweep.setValue(-1)
        self.refresh()

    def shut_down(self) -> None:
        """Stop without waiting, and register what has been stored."""
        for worker in (self.worker, self._reader):
            worker.abandon()
        self._take_arrivals()

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.form.show_for(self.analysis)  # There may be a new membrane test.
        self.refresh()

    def refresh(self) -> None:
        """Follow the selection while the tab is in view, and show progress."""
        self._take_arrivals()
        job = self.worker.job
        if job is None and self.isVisible():
            if (selected := self._browser.selected()) != self._followed:
                self._followed = selected
                if selected is not None:
                    self.open(selected)
            if self._stale and not self._reader.busy:
                self._stale = False
                self._look()
        applies = self.selected.verdicts.get(self.analysis, (False, ""))[0]
        self.run.setEnabled(applies and not self.busy)
        self.run.setVisible(job is None)
        self.cancel.setVisible(job is not None)
        for widget in (self.choice, self.form, self.browse, self.device, self.sweep):
            widget.setEnabled(job is None)
        if job is None:
            self.progress.show_stage(None)
        else:
            stage, fraction = job.stage
            stage = "stopping" if job.stop.is_set() else stage.removeprefix("start")
            self.progress.show_stage((stage or "%p%", min(fraction, 0.97)))

    def _last_test(self) -> MembraneTest | None:
        key = self._panel.channel.name, MembraneTest.title
        test = self._panel.bench.results.get(key, (None, ""))[0]
        return test if isinstance(test, MembraneTest) else None

    def _look(self) -> None:
        if (path := self.path) is None:
            self._adopt(_NOTHING)
            return
        device = self.device.currentText()
        self._describe("Reading…")
        self._reader.start("Reading", lambda job: describe_selection(path, device), self._described)

    def _described(self, job: BackgroundJob) -> None:
        if not self._stale:
            self._adopt(job.result or SelectionInfo("Nothing to analyse"), job.error)

    def _adopt(self, found: SelectionInfo, error: AECError | None = None) -> None:
        self.selected, self._error, selection = found, error, found.selection
        self._describe(found.description)
        self.device.clear()
        self.device.addItems(selection.devices if selection else [])
        self.device.setCurrentText(selection.device if selection else "")
        self.device.setVisible(self.device.count() > 1)
        self.sweep.setMaximum(len(selection.locations) - 1 if selection else -1)
        self.sweep.setVisible(self.sweep.maximum() > 0)
        usable = []
        for row, (name, analysis) in enumerate(ANALYSES.items()):
            applies, words = found.verdicts.get(name, (False, ""))
            usable += [row] * applies
            item, refused = self.choice.item(row), bool(words) and not applies
            item.setText(analysis.title + " (does not apply)" * refused)
            item.setToolTip(words)
            grey = None if applies else QtGui.QColor("#808080")
            item.setData(QtCore.Qt.ItemDataRole.ForegroundRole, grey)
        self.form.adapt(found.sample)
        recording = None if found.sample is None else found.sample.recording
        self.view.set_preview(recording, escape(found.sample_name))
        # The look that follows an analysis must not take its result off the screen.
        keep, self._keep = self._keep, False
        if usable and not keep and self.choice.currentRow() not in usable:
            self.choice.setCurrentRow(usable[0])
        self.form.show_for(self.analysis)
        if not keep:
            self._present([found.stored] if found.stored else [])

    def _describe(self, text: str) -> None:
        name = "" if self.path is None else "/".join(self.path.parts[-2:])
        self.heading.setText(f"<b>{escape(name)}</b> &nbsp; {escape(text)}")
        self.heading.setToolTip(str(self.path or ""))

    def _chosen(self, *_: Any) -> None:
        self.form.show_for(self.analysis)
        self._present([])
        self.refresh()

    def _start(self) -> None:
        name, selection = self.analysis, self.selected.selection
        if selection is None or self.busy:
            return
        self._present([])
        try:
            options = self.form.options(name)
        except AECError as error:
            self._refuse(error)
            return
        sweep = None if self.sweep.value() < 0 else self.sweep.value()
        finished = self._arriving.append

        def work(job: BackgroundJob) -> None:
            progress = partial(_advance, job)
            # A sequence may have grown since it was selected.
            now = select(selection.path, selection.device)
            analyse(now, name, options, sweep=sweep, progress=progress, finished=finished)

        self._arrived = []
        self.report.write("Working…", text=ANALYSES[name].title)
        self.worker.start(ANALYSES[name].title, work, self._done)

    def _take_arrivals(self) -> None:
        while self._arriving:
            outcome = self._arriving.popleft()
            if problem := self._browser.register(outcome):
                outcome = replace(outcome, note=f"{outcome.note}. {problem}")
            self._arrived.insert(0 if outcome.sweep is None else len(self._arrived), outcome)

    def _done(self, job: BackgroundJob) -> None:
        self._take_arrivals()
        self._present(self._arrived)
        if isinstance(job.error, CancelledError):
            stored = sum(bool(outcome.files) for outcome in self._arrived)
            text = f"The results of {stored} sweep(s) were saved." if stored else ""
            self.report.write("Cancelled", text=text or "Nothing was saved.")
        elif job.error is not None:
            self._refuse(job.error)
        # A fit changes what applies, and the selection may have moved meanwhile.
        self._keep = self._stale = True

    def _refuse(self, error: AECError) -> None:
        self.report.write("No result", "failed", "", [Finding("not_possible", "error", str(error))])

    def _present(self, outcomes: list[AnalysisRecord]) -> None:
        self.outcomes = outcomes
        self.view.list_outcomes(
            [
                "Summary" if each.sweep is None else f"Sweep {each.sweep}{_MARKS[each.verdict]}"
                for each in outcomes
            ]
        )
        self._show()

    def _show(self, *_: Any) -> None:
        if not self.outcomes:
            self.view.show_figures({}, preview=True)
            self._explain()
            return
        outcome = self.outcomes[self.view.outcomes.currentIndex()]
        self.view.show_figures(outcome.figures)
        summary, text = tables(outcome), outcome.source
        if rows := outcome.result.get("sweeps"):
            text += f": {sum(bool(row['values']) for row in rows)} of {len(rows)} sweeps analysed"
        # What went wrong comes before the values; mere remarks can wait below them.
        grave = [finding for finding in outcome.findings if finding.severity != "info"]
        remarks = [finding.message for finding in outcome.findings if finding.severity == "info"]
        if reason := outcome.unsaved:
            grave.insert(0, Finding("not_saved", "warning", reason[:1].upper() + reason[1:]))
        else:
            remarks.insert(0, outcome.note and f"{outcome.note}.")
        note = " ".join(remarks).strip()
        self.report.write(_headline(outcome), outcome.verdict, text, grave, summary, note)

    def _explain(self) -> None:
        if self._error is not None:
            self.report.write("Nothing to analyse", "caution", str(self._error))
        elif not (verdicts := self.selected.verdicts):
            self.report.write("No sweep selected", text=_NOTHING.description)
        else:
            applies, words = verdicts[self.analysis]
            others = [
                Finding(ANALYSES[name].title, "info", said)
                for name, (_, said) in verdicts.items()
                if name != self.analysis
            ]
            self.report.write(
                ANALYSES[self.analysis].title, "" if applies else "caution", words, others
            )

    def _make_bar(self) -> Any:
        self.heading = QtWidgets.QLabel(wordWrap=True)
        self.heading.setTextFormat(QtCore.Qt.TextFormat.RichText)
        self.device = QtWidgets.QComboBox(toolTip="The clamp whose sweeps are analysed")
        self.device.activated.connect(lambda *_: self.open(self.path))
        self.sweep = QtWidgets.QSpinBox(minimum=-1, prefix="Sweep ", specialValueText="All sweeps")
        self.sweep.setValue(-1)
        self.browse = QtWidgets.QPushButton("Browse", toolTip="Open data from anywhere")
        menu = QtWidgets.QMenu(self.browse)
        menu.addAction("File…", lambda: self._browse(folder=False))
        menu.addAction("Sweep or sequence folder…", lambda: self._browse(folder=True))
        self.browse.setMenu(menu)
        bar = QtWidgets.QHBoxLayout()
        for widget in (self.heading, self.device, self.sweep, self.browse):
            bar.addWidget(widget, int(widget is self.heading))
        return bar

    def _make_runner(self) -> Any:
        self.run = button("Run", "Analyse, and store the result beside the sweep", self._start)
        self.cancel = button("Cancel", "Stop; finished sweeps stay stored", self.worker.cancel)
        self.progress = StageBar(alignment=QtCore.Qt.AlignmentFlag.AlignCenter)
        row = QtWidgets.QHBoxLayout()
        for widget in (self.run, self.progress, self.cancel):
            row.addWidget(widget, int(widget is not self.cancel))
        return row

    def _browse(self, folder: bool) -> None:
        dialog, start = QtWidgets.QFileDialog, str(self.path.parent) if self.path else ""
        if folder:
            name = dialog.getExistingDirectory(self, "Open a sweep or sequence folder", start)
        else:
            kinds = f"Recordings (*{' *'.join(FORMATS)});;Results (AEC_*.json)"
            name = dialog.getOpenFileName(self, "Open a recording", start, kinds)[0]
        if name:
            self.open(Path(name))


def _advance(job: BackgroundJob, stage: str, fraction: float) -> None:
    if job.stop.is_set():
        raise CancelledError
    job.report(stage, fraction)


def _headline(outcome: AnalysisRecord) -> str:
    if not outcome.values:
        return "No result"
    if "passed" in outcome.result:
        return "Agrees with theory" if outcome.result["passed"] else "Departs from theory"
    known = ANALYSES.get(outcome.analysis)
    return known.title if known else outcome.analysis
