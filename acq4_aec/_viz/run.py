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

    A run that tracked its electrodes has their resistances at the foot.
    Grey marks over the current show artefacts, and red ones tests of the input.
    """
    cells, times = len(run.voltages), run.times
    lower = 2 + (run.electrode_resistances is not None)
    figure = StandaloneFigure(10, 1.2 * (1 + lower) + 2.4 * cells)
    every = figure.subplots(cells + lower, sharex=True, height_ratios=[2] * cells + [1] * lower)
    tops, (middle, bottom) = every[:cells], every[cells : cells + 2]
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
    label_axes(bottom, y="Conductance (nS)")
    if run.electrode_resistances is not None:
        for k, values in enumerate(run.electrode_resistances):
            if run.calibrations[k] is not None:
                trace(every[-1], times, values, "aec", UNITS["MΩ"], color=_SERIES[k])
        label_axes(every[-1], y="Re (MΩ)")
    every[-1].set_xlabel("Time (s)")
    if run.conductances:
        legend(bottom)
    if run.tripped:
        figure.suptitle(textwrap.fill(run.tripped, 110), color=COLOURS["error"], fontsize="medium")
    figure.align_ylabels()
    return figure
