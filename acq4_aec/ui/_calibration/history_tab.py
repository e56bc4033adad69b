"""The panel's history: Re and τe over the experiment, and the way back to a calibration."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import numpy as np
from pyqtgraph.Qt import QtGui, QtWidgets

from ..._errors import AECError
from ..._units import PASSIVE, RE, TAU_E, kilohertz, quantity
from ..._viz.charts import Chart, Curve, span_around
from ...electrode._calibration.history import HistoryEntry, TrackedElectrode
from ...electrode._calibration.result import Calibration
from .._chart_grid import ChartGrid
from .._widgets import VERDICT_COLOURS, button, calibration_verdict

if TYPE_CHECKING:
    from .panel import CalibrationPanel

_COLUMNS = ("", "Time", "Cell", RE.symbol, "Change", TAU_E.symbol, "Rate", "Verdict", "File")


class HistoryTab(QtWidgets.QWidget):
    """A table of this amplifier's calibrations, newest first, under their charts."""

    def __init__(self, panel: CalibrationPanel) -> None:
        super().__init__()
        self._panel = panel
        self._state: Any = None
        self._entries: tuple[HistoryEntry, ...] = ()
        self.grid = ChartGrid(2)
        self.table = QtWidgets.QTreeWidget(rootIsDecorated=False, uniformRowHeights=True)
        self.table.setHeaderLabels(_COLUMNS)
        self.table.itemSelectionChanged.connect(self.refresh)
        self.use = button("Use selected", "Make it the active calibration again", self._use)
        self.load = button("Load from a file…", "A calibration or a compensated sweep", self._ask)
        self.message = QtWidgets.QLabel(wordWrap=True)
        row = QtWidgets.QHBoxLayout()
        row.addWidget(self.use)
        row.addWidget(self.load)
        row.addWidget(self.message, 1)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addWidget(self.grid, 3)
        layout.addWidget(self.table, 2)
        layout.addLayout(row)

    def channel_changed(self) -> None:
        self.message.clear()

    def refresh(self) -> None:
        channel = self._panel.channel
        state = (channel.history.entries, channel.calibration, channel.history.estimates)
        if state != self._state and self.isVisible():
            self._state, self._entries = state, state[0][::-1]
            self._fill(state[1])
            self.grid.draw(_charts(*state))
        idle, chosen = not self._panel.worker.busy, self._selected()
        self.use.setEnabled(idle and chosen not in (None, channel.calibration))
        self.load.setEnabled(idle)

    def open(self, path: str) -> None:
        """Make the calibration in a file the active one."""
        try:
            self._panel.channel.calibration = calibration = Calibration.load(path)
        except AECError as error:
            self.message.setText(str(error))
        else:
            self._panel.channel.history.add(calibration, None, f"Loaded from {path}")
            self.message.clear()
        self._panel.refresh()

    def _ask(self) -> None:
        kinds = "Calibrations and sweeps (*.ma *.npz);;All files (*)"
        if path := QtWidgets.QFileDialog.getOpenFileName(self, "Load a calibration", "", kinds)[0]:
            self.open(path)

    def _selected(self) -> Calibration | None:
        rows = [self.table.indexOfTopLevelItem(item) for item in self.table.selectedItems()]
        return self._entries[rows[0]].calibration if rows else None

    def _use(self) -> None:
        self._panel.channel.calibration = self._selected()
        self.message.clear()
        self._panel.refresh()

    def _fill(self, active: Calibration | None) -> None:
        self.table.blockSignals(True)
        self.table.clear()
        for entry in self._entries:
            cal = entry.calibration
            verdict, words = calibration_verdict(cal)
            texts = [
                "In use" if cal is active else "",
                time.strftime("%H:%M:%S", time.localtime(cal.created)),
                str(entry.cell),
                quantity(cal.electrode_resistance, RE.unit, cal.resistance_uncertainty),
                "" if entry.change is None else f"{round(entry.change / 1e6, 1) + 0.0:+.1f} MΩ",
                quantity(cal.electrode_tau, TAU_E.unit),
                kilohertz(cal.dt),
                words,
                entry.note,
            ]
            item = QtWidgets.QTreeWidgetItem(self.table, texts)
            item.setForeground(7, QtGui.QColor(VERDICT_COLOURS[verdict]))
            item.setToolTip(
                4, "Since the first calibration in this cell, from the kernels themselves"
            )
            item.setToolTip(7, "\n".join(finding.message for finding in cal.findings))
        self.table.blockSignals(False)
        for column in range(len(_COLUMNS) - 1):
            self.table.resizeColumnToContents(column)
            self.table.setColumnWidth(column, self.table.columnWidth(column) + 24)


def _charts(
    entries: tuple[HistoryEntry, ...],
    active: Calibration | None,
    estimates: tuple[TrackedElectrode, ...],
) -> list[Chart]:
    cals = [entry.calibration for entry in entries]
    times = np.array([cal.created for cal in cals])
    minutes = (times - min(times, default=0.0)) / 60
    cells = np.array([entry.cell for entry in entries])
    used = np.array([cal is active for cal in cals], dtype=bool)
    later, resistances, taus = np.reshape(estimates, (-1, 3)).T
    later, charts = (later - min(times, default=0.0)) / 60, []
    for name, share, followed in (
        ("electrode_resistance", 0.1, resistances),
        ("electrode_tau", 0.2, taus),
    ):
        label = PASSIVE[name]
        y = np.array([getattr(cal, name) for cal in cals]) / label.size
        if label is RE:
            y = np.array([entry.followed for entry in entries]) / label.size
        # Only calibrations in the same cell are joined.
        lines = [Curve(minutes[cells == n], y[cells == n], "aec", style="-o") for n in set(cells)]
        if followed.size:
            lines.insert(0, Curve(later, followed / label.size, "current", "after sweeps", "o"))
        if used.any():
            lines.append(Curve(minutes[used], y[used], "bridge", "in use", "o"))
        x = "Minutes since the first calibration"
        charts.append(
            Chart(
                label.name,
                x,
                label.heading,
                lines,
                span_around(np.append(y, followed / label.size), share),
            )
        )
    return charts
