"""The matplotlib figure of a bench check."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.axes import Axes

from ..electrode.bench._base import Check
from .charts import Chart, check_charts
from .figure import StandaloneFigure, label_axes, legend, trace


def check_figure(check: Check) -> StandaloneFigure:
    """Draw the check's charts side by side, under its verdict, figures and findings."""
    charts = check_charts(check)
    figures = "      ".join(f"{label} {text}" for label, text in check.summary_rows().items())
    findings = [line for finding in check.findings for line in textwrap.wrap(str(finding), 130)]
    figure = StandaloneFigure(11, 4.5 + 0.2 * len(findings))
    heading = "\n".join([f"{check.title}: {check.verdict}", figures, *findings])
    figure.suptitle(heading, x=0.01, horizontalalignment="left", fontsize="medium")
    for axes, chart in zip(figure.subplots(1, len(charts), squeeze=False)[0], charts, strict=True):
        _draw(axes, chart)
    return figure


def _draw(axes: Axes, chart: Chart) -> None:
    label_axes(axes, chart.x, chart.y, chart.title)
    axes.margins(x=0.03)
    for line in chart.lines:
        style = {"linestyle": line.style.strip("o") or "none", "marker": "o" * ("o" in line.style)}
        trace(axes, line.x, line.y, line.role, label=line.label, markersize=4, **style)
    if any(line.label for line in chart.lines):
        legend(axes)
    if chart.y_range:
        axes.set_ylim(*chart.y_range)
    if cells := chart.cells:
        axes.imshow(cells.colours, origin="lower", aspect="auto")
        axes.set_xticks(range(len(cells.columns)), cells.columns)
        axes.set_yticks(range(len(cells.rows)), cells.rows)
        for row, column in np.ndindex(cells.colours.shape[:2]):
            axes.text(column, row, cells.texts[row][column], ha="center", va="center")
