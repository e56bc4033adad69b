"""What every matplotlib figure here is made of: axes, traces, and a summary at the foot."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._checks import Array
from .._findings import Finding
from .style import COLOURS

_MOST_POINTS = 100_000  # in one line; beyond this, drawing is slow or fails


class StandaloneFigure(Figure):
    """A figure that pyplot does not hold, so it needs no display and is freed like any object."""

    def __init__(self, width: float = 10, height: float = 6) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot and open its window; in a script, wait until it closes."""
        from matplotlib import pyplot

        if self.canvas.manager is None or not pyplot.fignum_exists(self.canvas.manager.num):
            adopt: Any = lambda *_, **__: self  # noqa: E731
            pyplot.figure(FigureClass=adopt)
        pyplot.show()

    def png(self, dpi: float = 120) -> bytes:
        """Return the figure as the content of a PNG file."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        # Notebooks know how to draw a Figure only once pyplot has been used.
        return self.png(dpi=90)


def label_axes(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Label `axes` and give them the common look."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.margins(x=0)


def legend(axes: Axes) -> None:
    """Put a one-row legend above the right end of `axes`, clear of the data."""
    made = axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderpad=0
    )
    for line in made.get_lines():
        line.set_linewidth(2)


def trace(axes: Axes, times: Array, values: Array, role: str, **options: Any) -> None:
    """Draw a signal in the colour of its `role`. A long one is thinned, keeping every peak."""
    if values.size > _MOST_POINTS:
        width = -(-2 * values.size // _MOST_POINTS)
        bins = np.pad(values, (0, -values.size % width), mode="edge").reshape(-1, width)
        extremes = np.stack([bins.argmin(axis=1), bins.argmax(axis=1)], axis=1)
        kept = np.union1d(extremes + width * np.arange(len(bins))[:, None], [0, values.size - 1])
        times, values = times[kept], values[kept]
    axes.plot(times, values, **{"color": COLOURS[role], "linewidth": 0.7, **options})


LINE = 0.19  # inches for a row


def report_rows(summary: Iterable[str], findings: Iterable[Finding]) -> list[tuple[str, str]]:
    """Return each row's text and the role that colours it."""
    lines: list[tuple[str, str]] = [
        (line, finding.severity)
        for finding in findings
        for line in textwrap.wrap(str(finding), 130, subsequent_indent="    ")
    ]
    head = [(text, "truth") for text in summary]
    return [*head, ("", "info"), *(lines or [("No findings.", "info")])]


def write_rows(axes: Axes, rows: list[tuple[str, str]]) -> None:
    """Write `rows` down from the top of `axes`, the first in bold."""
    axes.set_axis_off()
    for row, (text, role) in enumerate(rows):
        axes.annotate(
            text,
            (0, 1),
            (0, -72 * LINE * (row + 0.5)),
            xycoords="axes fraction",
            textcoords="offset points",
            va="top",
            color=COLOURS[role],
            weight="bold" if row == 0 else "normal",
            parse_math=False,
            in_layout=False,
        )
