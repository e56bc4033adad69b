"""The figure of a dynamic-clamp run."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

from .._units import UNITS
from .figure import StandaloneFigure, label_axes, legend, trace
from .style import COLOURS

if TYPE_CHECKING:
    from ..clamp._run import ClampRun

_SERIES = ("#009E73", "#D55E00", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9", "#444444")


def run_figure(run: ClampRun) -> StandaloneFigure:
    """Draw each cell's potential, the currents, and the mechanisms' conductances.

    Grey marks over the current show artefacts, and red ones tests of the input.
    """
    cells, times = len(run.voltages), run.times
    figure = StandaloneFigure(10, 3.6 + 2.4 * cells)
    *tops, middle, bottom = figure.subplots(
        cells + 2, sharex=True, height_ratios=[2] * cells + [1, 1]
    )
    above = {"transform": middle.get_xaxis_transform(), "clip_on": False}
    for k, axes in enumerate(tops):
        trace(axes, times, run.raws[k], "raw", UNITS["mV"], label="raw")
        trace(axes, times, run.voltages[k], "aec", UNITS["mV"], label="compensated")
        if run.truths is not None:
            trace(axes, times, run.truths[k], "truth", UNITS["mV"], label="true")
        label_axes(axes, y="Voltage (mV)", title=f"Cell {k}" if cells > 1 else "")
        legend(axes)
        current = run.currents[k]
        trace(middle, times, current, "current", UNITS["nA"], color=_SERIES[k], label=f"cell {k}")
    for spans, colour in ((run.artefacts, "#888888"), (run.input_tests, COLOURS["error"])):
        if spans.size:
            middle.plot(spans[:, 0], [1] * len(spans), "v", color=colour, ms=4, **above)
    label_axes(middle, y="Current (nA)")
    if cells > 1:
        legend(middle)
    for k, (label, values) in enumerate(run.conductances.items()):
        colour = _SERIES[(k + 1) % len(_SERIES)]
        trace(bottom, times, values, "current", UNITS["nS"], color=colour, label=label)
    label_axes(bottom, "Time (s)", "Conductance (nS)")
    if run.conductances:
        legend(bottom)
    if run.tripped:
        figure.suptitle(textwrap.fill(run.tripped, 110), color=COLOURS["error"], fontsize="medium")
    figure.align_ylabels()
    return figure
