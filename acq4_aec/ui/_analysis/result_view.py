"""The figures of an analysis, with a choice of sweep and of figure; or the bare sweep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from ..._units import MV, NA
from ..._viz.charts import Chart, Curve
from ...recording import Recording
from .._chart_grid import ChartGrid

_MOST_SAMPLES = 500_000  # in a preview, which is drawn in the window's thread


class Picture(QtWidgets.QWidget):
    """A PNG image, as large as fits."""

    def __init__(self) -> None:
        super().__init__()
        self.image = QtGui.QImage()

    def show_png(self, content: bytes) -> None:
        self.image = QtGui.QImage.fromData(content)
        self.update()

    def paintEvent(self, event: Any) -> None:
        painter = QtGui.QPainter(self)
        painter.fillRect(self.rect(), QtGui.QColor("white"))
        if not self.image.isNull():
            ratio = self.devicePixelRatioF()
            scaled = self.image.scaled(
                self.size() * ratio,
                QtCore.Qt.AspectRatioMode.KeepAspectRatio,
                QtCore.Qt.TransformationMode.SmoothTransformation,
            )
            scaled.setDevicePixelRatio(ratio)
            painter.drawImage(round((self.width() - scaled.width() / ratio) / 2), 0, scaled)
        painter.end()


class ResultView(QtWidgets.QWidget):
    """`outcomes` chooses among sweeps, and `pages` among the figures given to `show_figures`."""

    def __init__(self) -> None:
        super().__init__()
        self.outcomes = QtWidgets.QComboBox(toolTip="The summary, or one sweep's result")
        self.outcomes.setSizeAdjustPolicy(QtWidgets.QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.pages = QtWidgets.QTabBar(expanding=False, drawBase=False, usesScrollButtons=False)
        self.picture, self.preview = Picture(), ChartGrid(1)
        self._figures: list[bytes] = []
        self.pages.currentChanged.connect(self._turn)
        bar = QtWidgets.QHBoxLayout()
        bar.addWidget(self.outcomes)
        bar.addWidget(self.pages)
        bar.addStretch()
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addLayout(bar)
        layout.addWidget(self.picture, 1)
        layout.addWidget(self.preview, 1)

    def list_outcomes(self, titles: list[str]) -> None:
        """Offer these, without announcing a change."""
        self.outcomes.blockSignals(True)
        self.outcomes.clear()
        self.outcomes.addItems(titles)
        self.outcomes.blockSignals(False)
        self.outcomes.setVisible(len(titles) > 1)

    def show_figures(self, figures: Mapping[str, bytes], preview: bool = False) -> None:
        """Show PNG figures by name, staying on the same page where there is one."""
        titles = [name.capitalize() for name in figures]
        page = self.pages.tabText(self.pages.currentIndex())
        self.pages.blockSignals(True)
        while self.pages.count():
            self.pages.removeTab(0)
        for title in titles:
            self.pages.addTab(title)
        self.pages.setCurrentIndex(titles.index(page) if page in titles else 0)
        self.pages.blockSignals(False)
        self.pages.setVisible(len(titles) > 1)
        self._figures = list(figures.values())
        self._turn()
        shown = preview and bool(self.preview.charts)
        self.preview.setVisible(shown)
        self.picture.setVisible(not shown)

    def set_preview(self, recording: Recording | None, title: str) -> None:
        """Give the sweep that `show_figures` shows with `preview`."""
        if recording is None:
            self.preview.draw([])
            return
        part = slice(_MOST_SAMPLES)
        times = np.arange(min(len(recording), _MOST_SAMPLES), dtype=np.float64) * recording.dt
        if times.size < len(recording):
            title += f", first {times.size * recording.dt:g} s"
        traces = {"raw": recording.uncompensated().voltage}
        if recording.raw is not None:
            traces["aec"] = recording.voltage
        names = {"raw": "raw", "aec": "compensated"}
        lines = [Curve(times, v[part] / MV, role, names[role]) for role, v in traces.items()]
        current = Curve(times, recording.current[part] / NA, "current")
        self.preview.draw(
            [Chart(title, "Time (s)", "mV", lines), Chart("Current", "Time (s)", "nA", [current])]
        )
        self.preview.plots[1].setXLink(self.preview.plots[0])
        for plot in self.preview.plots:
            plot.setDownsampling(auto=True, mode="peak")

    def _turn(self, *_: Any) -> None:
        self.picture.show_png(self._figures[self.pages.currentIndex()] if self._figures else b"")
