"""The matplotlib figure of a bench check."""

from __future__ import annotations

import textwrap

from ..electrode.bench._base import Check
from .charts import check_charts
from .figure import StandaloneFigure, draw_chart


def check_figure(check: Check) -> StandaloneFigure:
    """Draw the check's charts side by side, under its verdict, values and findings."""
    charts = check_charts(check)
    summary = "      ".join(f"{label} {text}" for label, text in check.summary_rows().items())
    findings = [line for finding in check.findings for line in textwrap.wrap(str(finding), 130)]
    figure = StandaloneFigure(11, 4.5 + 0.2 * len(findings))
    heading = "\n".join([f"{check.title}: {check.verdict}", summary, *findings])
    figure.suptitle(heading, x=0.01, horizontalalignment="left", fontsize="medium")
    for axes, chart in zip(figure.subplots(1, len(charts), squeeze=False)[0], charts, strict=True):
        draw_chart(axes, chart)
    return figure
