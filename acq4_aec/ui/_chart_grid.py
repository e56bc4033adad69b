"""Charts in a pyqtgraph widget."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore

from .._viz.charts import Cells, Chart, Curve
from .._viz.style import COLOURS

_INK = "#333333"
_THICK_UP_TO = 400  # points; Qt draws longer lines slowly unless they are one pixel wide


class ChartGrid(pg.GraphicsLayoutWidget):
    """A grid of plots. `charts` holds what they show.

    Colours are set on each item, because pyqtgraph's global options belong to the host.
    """

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.setBackground("w")
        self.ci.setContentsMargins(8, 8, 16, 8)
        self.ci.setSpacing(14)
        self.charts: Sequence[Chart] = ()
        self.plots: list[Any] = []
        self._columns = columns
        self._shown = 0

    def draw(self, charts: Sequence[Chart]) -> None:
        """Replace what is shown. A first chart that would leave a gap takes a whole row."""
        while len(self.plots) < len(charts):
            self.plots.append(_new_plot(self.fontMetrics()))
        if len(charts) != self._shown:
            self._arrange(len(charts))
        self.charts = charts
        for plot, chart in zip(self.plots, charts, strict=False):
            _fill(plot, chart)

    def _arrange(self, count: int) -> None:
        for plot in self.plots[: self._shown]:
            self.ci.removeItem(plot)
        spare = -count % self._columns
        for index, plot in enumerate(self.plots[:count]):
            row, column = divmod(index + spare if index else 0, self._columns)
            self.ci.addItem(plot, row, column, colspan=1 if index else 1 + spare)
        self._shown = count


def _new_plot(metrics: Any) -> Any:
    plot = pg.PlotItem(enableMenu=False)
    for side in ("left", "bottom"):
        axis = plot.getAxis(side)
        axis.setPen("#999999")
        axis.setTextPen(_INK)
        axis.enableAutoSIPrefix(False)
        axis.setStyle(maxTickLevel=1, maxTextLevel=1)
    plot.getAxis("left").setWidth(metrics.horizontalAdvance("-0.00") + metrics.height() + 4)
    plot.getAxis("bottom").setHeight(2 * metrics.height() + 12)
    # A title must not force the column wider.
    plot.titleLabel.updateMin = lambda: None
    return plot


def _fill(plot: Any, chart: Chart) -> None:
    plot.clear()
    keys = "".join(
        f"&nbsp;&nbsp; <span style='color: {COLOURS[line.role]}'>"
        f"&#9644;&nbsp;{escape(line.label)}</span>"
        for line in chart.lines
        if line.label
    )
    plot.setTitle(f"<b>{escape(chart.title)}</b>{keys}", color=_INK, size="10pt")
    for side, label in (("bottom", chart.x), ("left", chart.y)):
        plot.setLabel(side, label, color=_INK)
        plot.getAxis(side).resizeEvent()  # centres the new label
        plot.getAxis(side).setTicks(None if chart.lines else [[]])
    for line in chart.lines:
        plot.plot(line.x, line.y, **_look(line))
    plot.enableAutoRange()
    if chart.y_range:
        plot.setYRange(*chart.y_range, padding=0)
    if chart.counted and chart.lines and chart.lines[0].x.size <= 12:
        plot.getAxis("bottom").setTicks([[(x, f"{x:g}") for x in chart.lines[0].x]])
    if chart.cells:
        _fill_cells(plot, chart.cells)


def _look(line: Curve) -> dict[str, Any]:
    colour, short = COLOURS[line.role], line.x.size <= _THICK_UP_TO
    look: dict[str, Any] = {"pen": None, "antialias": short}
    if ":" in line.style:
        look["pen"] = pg.mkPen(colour, style=QtCore.Qt.PenStyle.DashLine)
    elif "-" in line.style:
        look["pen"] = pg.mkPen(colour, width=1.6 if short else 1)
    if "o" in line.style:
        size = 5 if line.x.size > 12 else 8
        look.update(symbol="o", symbolSize=size, symbolBrush=colour, symbolPen=None)
    return look


def _fill_cells(plot: Any, cells: Cells) -> None:
    plot.addItem(pg.ImageItem(cells.colours, axisOrder="row-major", levels=(0, 255)))
    for row, column in np.ndindex(cells.colours.shape[:2]):
        text = pg.TextItem(cells.texts[row][column], color=_INK, anchor=(0.5, 0.5))
        text.setPos(column + 0.5, row + 0.5)
        plot.addItem(text, ignoreBounds=True)
    for side, labels in (("bottom", cells.columns), ("left", cells.rows)):
        plot.getAxis(side).setTicks([[(index + 0.5, text) for index, text in enumerate(labels)]])
