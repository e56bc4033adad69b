"""The calibration panel: one button, and tabs for whoever wants more."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from ..._findings import Finding
from ..._units import quantity
from ..._viz.style import COLOURS
from .._background import Worker
from .._stage_bar import STAGES, StageBar
from .._widgets import (
    VERDICT_COLOURS,
    VERDICT_TINTS,
    age,
    button,
    calibration_verdict,
    finding_html,
)
from .amplifier_channel import AmplifierChannel
from .bench_tab import BenchTab
from .calibration_tab import CalibrationTab
from .history_tab import HistoryTab

_REFRESH_MS = 250
_KINDS = {None: "Any electrode", "patch": "Patch pipette", "sharp": "Sharp electrode"}
_MAIN_BUTTON = f"""
    QPushButton {{
        background: {COLOURS["aec"]}; color: white; font-size: 12pt; font-weight: 600;
        border: none; border-radius: 4px; padding: 8px 30px
    }}
    QPushButton:hover, QPushButton:focus {{background: #005C90}}
    QPushButton:disabled {{background: #B5C4CE}}
"""
_BANNER = f"""#banner {{
    background: {VERDICT_TINTS["caution"]}; border: 1px solid {COLOURS["bridge"]};
    border-radius: 4px
}}"""


class CalibrationPanel(QtWidgets.QWidget):
    """Calibrates and checks any of `channels`, of which there must be at least one.

    Attributes
    ----------
    channel : AmplifierChannel
        The one that is selected.
    worker : Worker
        Runs whatever takes time, one job at a time.
    doubts : list of Finding
        What the warning banner shows.
    """

    def __init__(self, channels: Sequence[AmplifierChannel]) -> None:
        super().__init__()
        self._channels = list(channels)
        self.channel = self._channels[0]
        self.doubts: list[Finding] = []
        self.worker = Worker(self)
        self.tabs = QtWidgets.QTabWidget()
        self.main, self.bench, self.history = CalibrationTab(self), BenchTab(self), HistoryTab(self)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setSpacing(8)
        layout.addLayout(self._make_bar())
        layout.addWidget(self._make_banner())
        layout.addWidget(self.tabs, 1)
        self.add_tab("Calibration", self.main)
        self.add_tab("Bench checks", self.bench)
        self.add_tab("History", self.history)
        self.tabs.currentChanged.connect(self.refresh)
        self.worker.sigChanged.connect(self.refresh)
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self._timer.start(_REFRESH_MS)
        self.refresh()

    def add_tab(self, title: str, tab: Any) -> None:
        """Add any widget as a tab.

        If it has them, its ``channel_changed()`` is called now and when another amplifier is
        chosen, and its ``refresh()`` several times a second. It may use `worker` for slow work.
        """
        self.tabs.addTab(tab, title)
        if hasattr(tab, "channel_changed"):
            tab.channel_changed()

    def select(self, name: str) -> None:
        """Turn to the channel of this name, unless a measurement is running."""
        if not self.worker.busy:
            self.chooser.setCurrentText(name)

    def interval(self) -> float:
        """Return the sampling interval for the next measurement (s)."""
        return 1 / (self.main.expert.rate.get() or self.channel.defaults()["rate"])

    def known(self) -> dict[str, Any]:
        """Return what is known of electrode and amplifier, as keywords of `calibrate`."""
        amplifier = self.channel.defaults().get("amplifier")
        return {"electrode": self.channel.electrode, "amplifier": amplifier}

    def shut_down(self) -> None:
        """Stop any measurement and all refreshing, without waiting."""
        self.worker.abandon()
        self._timer.stop()

    def keyPressEvent(self, event: QtGui.QKeyEvent) -> None:
        if event.key() == QtCore.Qt.Key.Key_Escape:
            self.worker.cancel()
        super().keyPressEvent(event)

    def refresh(self, *_: Any) -> None:
        """Bring everything up to date with the channel and the worker."""
        self.doubts = self.channel.doubts()
        self._tell_tabs("refresh")
        cal, job = self.channel.calibration, self.worker.job
        self.switch.setChecked(self.channel.enabled)
        self.kind.setCurrentIndex(list(_KINDS).index(self.channel.electrode))
        for control in (self.chooser, self.calibrate, self.kind):
            control.setEnabled(job is None)
        self.check.setEnabled(job is None and cal is not None)
        self.cancel.setVisible(job is not None)
        self.summary.setVisible(job is None)
        if job is None:
            self.progress.show_stage(None)
        else:
            stage, fraction = job.stage
            doing = "stopping" if job.stop.is_set() else STAGES.get(stage, "finishing")
            self.progress.show_stage((f"{self.worker.label}: {doing}", min(fraction, 0.97)))
        self.summary.setText("Not calibrated" if cal is None else self._summary(cal))
        self.banner.setVisible(bool(self.doubts))
        self.warning.setText("<br>".join(map(finding_html, self.doubts)))
        self.same_cell.setVisible(any(doubt.code == "new_cell" for doubt in self.doubts))

    def _summary(self, cal: Any) -> str:
        verdict, words = calibration_verdict(cal, self.doubts)
        return (
            f"<b style='color: {VERDICT_COLOURS[verdict]}'>{words}</b> &nbsp; "
            f"Re {quantity(cal.electrode_resistance, 'MΩ')}, {age(cal)}"
        )

    def _make_bar(self) -> Any:
        self.chooser = QtWidgets.QComboBox(toolTip="The amplifier")
        self.chooser.addItems([channel.name for channel in self._channels])
        self.chooser.currentIndexChanged.connect(self._choose)
        self.calibrate = button("Calibrate", "Measure the electrode with noise", self._calibrate)
        self.calibrate.setStyleSheet(_MAIN_BUTTON)
        self.check = button("Check", "Does the calibration still hold? Takes 0.3 s", self._check)
        self.cancel = button("Cancel", "Stop, and restore the amplifier (Esc)", self.worker.cancel)
        self.kind = QtWidgets.QComboBox(
            toolTip="Settles what the noise cannot. It is never required"
        )
        self.kind.addItems(list(_KINDS.values()))
        self.kind.activated.connect(self._kind_chosen)
        self.progress = StageBar(alignment=QtCore.Qt.AlignmentFlag.AlignCenter)
        self.summary = QtWidgets.QLabel(minimumWidth=100)
        self.switch = QtWidgets.QCheckBox("Compensate sweeps")
        self.switch.clicked.connect(self._switched)
        bar = QtWidgets.QHBoxLayout()
        bar.setSpacing(12)
        for widget in (self.calibrate, self.check, self.summary, self.progress, self.cancel):
            bar.addWidget(widget, int(widget in (self.summary, self.progress)))
        bar.addWidget(self.switch)
        bar.addWidget(self.kind)
        bar.addWidget(self.chooser)
        return bar

    def _make_banner(self) -> Any:
        self.banner = QtWidgets.QFrame(objectName="banner", styleSheet=_BANNER)
        self.warning = QtWidgets.QLabel(wordWrap=True, styleSheet="color: #222222")
        self.warning.setTextFormat(QtCore.Qt.TextFormat.RichText)
        self.same_cell = button("It is the same cell", "Keep the calibration", self._same_cell)
        row = QtWidgets.QHBoxLayout(self.banner)
        row.addWidget(self.warning, 1)
        row.addWidget(self.same_cell)
        return self.banner

    def _tell_tabs(self, method: str) -> None:
        for index in range(self.tabs.count()):
            if hasattr(tab := self.tabs.widget(index), method):
                getattr(tab, method)()

    def _choose(self, index: int) -> None:
        self.channel = self._channels[index]
        self._tell_tabs("channel_changed")
        self.refresh()

    def _kind_chosen(self, index: int) -> None:
        if (kind := list(_KINDS)[index]) != self.channel.electrode:
            self.channel.electrode = kind
            self.main.analyse_again()

    def _calibrate(self) -> None:
        self.tabs.setCurrentWidget(self.main)
        self.main.calibrate()

    def _check(self) -> None:
        self.tabs.setCurrentWidget(self.main)
        self.main.check()

    def _switched(self, checked: bool) -> None:
        self.channel.enabled = checked

    def _same_cell(self) -> None:
        self.channel.history.same_cell(self.channel.calibration)
        self.refresh()
