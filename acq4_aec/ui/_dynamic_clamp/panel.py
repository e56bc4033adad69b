"""The dynamic clamp's panel: how things stand, the protocol's editors, and the plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from ..._errors import AECError
from .._stage_bar import StageBar
from .._widgets import VERDICT_COLOURS, VERDICT_TINTS
from .editable_protocol import EditableProtocol
from .mechanism_editor import MechanismEditor
from .plots import LoopPlots
from .settings import OVERRIDE, LoopSettingsForm

StatusLine = tuple[str, str]  # words, and "good", "caution", "failed" or ""


def in_dock_terms(text: str) -> str:
    """Return a message with the dock's control in place of the Python keyword that it names."""
    return text.replace("with allow_unstable=True", f'with "{OVERRIDE}" under Electrodes')


class Banner(QtWidgets.QLabel):
    """A message on the colour of its verdict. It takes no room while it is empty."""

    def __init__(self) -> None:
        super().__init__(wordWrap=True, visible=False, margin=3)
        self.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(QtCore.Qt.TextInteractionFlag.TextSelectableByMouse)
        self.verdict = ""

    def say(self, text: str, verdict: str = "") -> None:
        text = in_dock_terms(text)
        if (text, verdict) != (self.text(), self.verdict):
            self.verdict = verdict
            self.setText(text)
            style = (
                f"background: {VERDICT_TINTS.get(verdict)}; color: {VERDICT_COLOURS.get(verdict)};"
            )
            self.setStyleSheet(style * bool(verdict) + "font-weight: bold" * (verdict == "failed"))
            self.setVisible(bool(text))


class LoopPanel(QtWidgets.QWidget):
    """Everything in the dock that does not need ACQ4.

    Attributes
    ----------
    protocol : EditableProtocol
    advice, outcome : Banner
        What is to be said of the next sweep, and of the last.

    Signals
    -------
    sigChanged()
        The protocol has been edited or replaced.
    """

    sigChanged = QtCore.Signal()

    def __init__(self, clamps: Sequence[str], timing: str, *, monitor: bool) -> None:
        super().__init__()
        self.editor, self.settings = MechanismEditor(), LoopSettingsForm(clamps, timing, monitor)
        self.plots, self.advice, self.outcome = LoopPlots(), Banner(), Banner()
        self.calibrate = QtWidgets.QPushButton("Calibrate")
        self.calibrate.setToolTip("Inject noise through the loop, at the DAQ's rate")
        self.status, self.margin = QtWidgets.QLabel(wordWrap=True), QtWidgets.QLabel()
        self.margin.setToolTip("The largest total conductance, against what the loop can hold")
        self.progress = StageBar(visible=False)
        self.progress.setFixedWidth(self.fontMetrics().averageCharWidth() * 52)
        self._arrange()
        self.editor.sigChanged.connect(self.sigChanged)
        self.settings.sigChanged.connect(self._settings_changed)
        self._load(EditableProtocol())

    def _arrange(self) -> None:
        top = QtWidgets.QHBoxLayout()
        top.setSpacing(10)
        for widget in (self.calibrate, self.status, self.progress, self.margin):
            top.addWidget(widget, int(widget is self.status))
        area = QtWidgets.QScrollArea(widgetResizable=True)
        area.setFrameShape(QtWidgets.QFrame.Shape.NoFrame)
        area.setWidget(self.settings)
        self.tabs = QtWidgets.QTabWidget()
        self.tabs.addTab(self.editor, "Mechanisms")
        self.tabs.addTab(area, "Electrodes")
        splitter = QtWidgets.QSplitter()
        splitter.addWidget(self.tabs)
        # Messages come and go above the plots, so that no field moves under the user's hand.
        splitter.addWidget(right := QtWidgets.QWidget())
        stack = QtWidgets.QVBoxLayout(right)
        stack.setContentsMargins(0, 0, 0, 0)
        stack.setSpacing(2)
        for widget in (self.outcome, self.advice, self.plots):
            stack.addWidget(widget, int(widget is self.plots))
        splitter.setStretchFactor(1, 1)
        splitter.setSizes([self.fontMetrics().averageCharWidth() * 84, 600])
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 0)
        layout.setSpacing(2)
        layout.addLayout(top)
        layout.addWidget(splitter, 1)

    def restore(self, state: Mapping[str, Any]) -> None:
        """Show a saved protocol. One that cannot be read leaves the panel empty, and says why."""
        try:
            self._load(EditableProtocol(state))
        except (AECError, TypeError, ValueError, KeyError, AttributeError) as error:
            self._load(EditableProtocol())
            self.report(f"The protocol could not be loaded. {error}", "failed")
            raise

    def _load(self, protocol: EditableProtocol) -> None:
        self.protocol = protocol
        self.settings.show_protocol(protocol)
        self._settings_changed()

    def _settings_changed(self) -> None:
        self.editor.show_protocol(self.protocol, self.settings.electrodes)
        self.sigChanged.emit()

    def report(self, text: str, verdict: str = "") -> None:
        """Say what became of the last sweep or calibration."""
        self.outcome.say(text, verdict)

    def show_precheck(
        self, cells: Sequence[StatusLine], margins: Sequence[StatusLine], advice: StatusLine
    ) -> None:
        """Show how each electrode stands, the stability margin, and what to do before a run."""
        for label, lines in ((self.status, cells), (self.margin, margins)):
            parts = (
                f"<span style='color: {VERDICT_COLOURS.get(verdict, 'inherit')}'>● </span>"
                + (f"<b>{escape(text)}</b>" if verdict == "failed" else escape(text))
                for text, verdict in lines
            )
            label.setText(("<br>" if label is self.margin else " &nbsp; ").join(parts))
        self.advice.say(*advice)

    def show_progress(self, stage: tuple[str, float] | None) -> None:
        """Show a few words and the share done, or nothing."""
        self.progress.show_stage(stage)
