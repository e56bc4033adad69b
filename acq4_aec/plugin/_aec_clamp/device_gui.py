"""The AECClamp's dock in the Manager window."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from acq4.util import Qt

from ..._units import kilohertz
from ...electrode._calibration.cross_check import described
from ...ui._widgets import VERDICT_COLOURS, age, alert, calibration_verdict

if TYPE_CHECKING:
    from .device import AECClamp

_REFRESH_MS = 1000


class AECClampDock(Qt.QWidget):
    """The on/off switch, the active calibration with its age and verdict, and the last sweep.

    With `wide` it is a single line, as in the Task Runner.
    """

    def __init__(self, clamp: AECClamp, *, wide: bool = False) -> None:
        super().__init__()
        self._clamp = clamp
        self._last: Any = None
        self.switch = Qt.QCheckBox("Compensate (AEC)")
        self.restore = Qt.QCheckBox("Restore spikes")
        self.restore.setToolTip(
            "Also undo the electrode's filtering of spikes. The raw trace is kept"
        )
        self.track = Qt.QCheckBox("Follow drift")
        self.track.setToolTip(
            "Measure the electrode with 50 ms of noise before each sweep, and update the kernel"
        )
        self.verdict, self.summary, self.outcome = Qt.QLabel(), Qt.QLabel(), Qt.QLabel()
        self.outcome.setWordWrap(True)
        self.outcome.setTextFormat(Qt.Qt.PlainText)
        self.pulses = Qt.QLabel(wordWrap=True, textFormat=Qt.Qt.PlainText)
        self.open = Qt.QPushButton("Calibration…", toolTip="Open the AEC Calibration window")
        layout = Qt.QGridLayout(self)
        layout.setContentsMargins(6, 2, 6, 2)
        layout.setHorizontalSpacing(14)
        layout.setVerticalSpacing(4)
        switches = self.switch, self.restore, self.track
        if wide:
            row = (*switches, self.verdict, self.summary, self.outcome, self.open)
            for column, widget in enumerate(row):
                layout.addWidget(widget, 0, column)
            layout.setColumnStretch(5, 1)
        else:
            for column, widget in enumerate(switches):
                layout.addWidget(widget, 0, column)
            layout.addWidget(self.open, 0, 4)
            # In the first row, a verdict would widen the Manager's window.
            layout.addWidget(self.verdict, 1, 0)
            layout.addWidget(self.summary, 1, 1, 1, 4)
            layout.addWidget(self.pulses, 2, 0, 1, 5)
            layout.addWidget(self.outcome, 3, 0, 1, 5)
            layout.setColumnStretch(3, 1)
            layout.setRowStretch(3, 1)
            self.outcome.setAlignment(Qt.Qt.AlignTop)
        self.switch.clicked.connect(self._switched)
        self.restore.clicked.connect(self._restoreSwitched)
        self.track.clicked.connect(self._trackSwitched)
        self.open.clicked.connect(self._openModule)
        for signal in (clamp.sigEnabledChanged, clamp.sigCalibrationChanged):
            signal.connect(self.forgetSweep)
        clamp.sigStatusChanged.connect(self._show)
        clamp.sigSweepFinished.connect(self._showOutcome)
        self._timer = Qt.QTimer(self)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_REFRESH_MS)
        self._show()

    def _switched(self, checked: bool) -> None:
        self._clamp.enabled = checked

    def _restoreSwitched(self, checked: bool) -> None:
        self._clamp.restoreSpikes = checked

    def _trackSwitched(self, checked: bool) -> None:
        self._clamp.track = checked

    def _openModule(self, *_: Any) -> None:
        manager = self._clamp.dm
        modules = (m for m in manager.modules.values() if type(m).__name__ == "AECCalibration")
        module = next(modules, None) or manager.loadModule("AECCalibration", "AEC Calibration")
        module.panel.select(self._clamp.name())
        module.win.raise_()
        module.win.activateWindow()

    def forgetSweep(self, *_: Any) -> None:
        """Stop describing the last sweep."""
        self._showOutcome(None)

    def _showOutcome(self, outcome: Any) -> None:
        self._last = outcome
        self._show()

    def _tick(self) -> None:
        if self.isVisible():
            self._show()

    def _show(self) -> None:
        cal, doubts, last = self._clamp.calibration, self._clamp.doubts(), self._last
        self.switch.setChecked(self._clamp.enabled)
        self.restore.setChecked(self._clamp.restoreSpikes)
        self.track.setChecked(self._clamp.track)
        if cal is None:
            self.verdict.clear()
            self.summary.setText("Not calibrated")
        else:
            verdict, words = calibration_verdict(cal, doubts)
            self.verdict.setText(words)
            self.verdict.setStyleSheet(f"color: {VERDICT_COLOURS[verdict]}; font-weight: bold")
            self.verdict.setToolTip("\n".join(f.message for f in (*doubts, *cal.findings)))
            self.summary.setText(
                f"Re {cal.electrode_resistance / 1e6:.1f} MΩ, "
                f"τe {cal.electrode_tau * 1e3:.2f} ms, {kilohertz(cal.dt)}, {age(cal)}"
            )
        self._showPulses()
        # A sweep's own warning already has the most pressing doubt in it.
        warned = last is not None and bool(last.warning)
        text = "" if last is None else f"Last sweep: {last}"
        self.outcome.setText(doubts[0].message if doubts and not warned else text)
        self.outcome.setToolTip(self.outcome.text())
        self.outcome.setStyleSheet(alert("warning") if doubts or warned else "")

    def _showPulses(self) -> None:
        cal, notice = self._clamp.calibration, self._clamp.pulses.notice
        readings = [] if cal is None else self._clamp.history.readings.of(cal)
        text = f"Test pulse: {described(readings)}" if readings else ""
        self.pulses.setText(notice.message if notice else text)
        self.pulses.setStyleSheet(alert("warning") if notice else "")
        # The single line has no room for it.
        self.pulses.setVisible(bool(self.pulses.text()) and self.pulses.parent() is self)
