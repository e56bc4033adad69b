"""What every matplotlib figure here is made of: axes, traces, and a summary at the foot."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.typing import ArrayLike

from .._checks import Array
from .._findings import Finding
from .._units import Label
from .style import COLOURS
from .thinning import thinned

if TYPE_CHECKING:
    from .charts import Chart

_MOST_POINTS = 100_000  # in one line; beyond this, drawing is slow or fails


class StandaloneFigure(Figure):
    """A figure that pyplot does not hold, so it needs no display and is freed like any object."""

    def __init__(self, width: float = 10, height: float = 6) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def suptitle(self, t: str, **options: Any) -> Text:
        """Add a title in which a ``$`` is a dollar sign, as in all text that users may give."""
        return super().suptitle(t, **{"parse_math": False, **options})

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
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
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
    for text in made.get_texts():
        text.set_parse_math(False)


def trace(
    axes: Axes, times: Array, values: Array, role: str, unit: float = 1.0, **options: Any
) -> None:
    """Draw a signal in `unit` and in its role's colour. A long one is thinned to its peaks."""
    if values.size > _MOST_POINTS:
        times, values = thinned(times, values, -(-2 * values.size // _MOST_POINTS))
    axes.plot(times, values / unit, **{"color": COLOURS[role], "linewidth": 0.7, **options})


def draw_chart(axes: Axes, chart: Chart) -> None:
    """Draw a chart that the panel can show as well."""
    label_axes(axes, chart.x, chart.y, chart.title)
    axes.margins(x=0.03)
    for line in chart.lines:
        style: dict[str, Any] = {
            "linestyle": line.style.strip("o") or "none",
            "marker": "o" * ("o" in line.style),
        }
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


def by_sweep(
    axes: Axes, sweeps: ArrayLike, values: ArrayLike, label: Label, role: str = "aec"
) -> None:
    """Draw SI `values` against the sweep's number. A cross marks a sweep with none (NaN, None)."""
    numbers, shown = np.asarray(sweeps), np.array(values, float) / label.size
    axes.plot(numbers, shown, "o", ms=5, color=COLOURS[role], label="recovered")
    missing = numbers[np.isnan(shown)]
    foot: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    axes.plot(missing, missing * 0, "x", color=COLOURS["warning"], in_layout=False, **foot)
    label_axes(axes, "Sweep (× has no value)" if missing.size else "Sweep", label.heading)
    if missing.size < numbers.size and np.nanmin(shown) > 0:
        axes.set_ylim(0, 1.2 * axes.dataLim.y1)
    axes.set_xlim(numbers[0] - 0.5, numbers[-1] + 0.5)
    axes.locator_params(axis="x", integer=True)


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
