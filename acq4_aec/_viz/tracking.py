"""The figure of a drifting electrode, with and without tracking."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._checks import Array
from .._units import UNITS
from .figure import StandaloneFigure, label_axes, legend, trace

if TYPE_CHECKING:
    from ..clamp._run import ClampRun


def drift_figure(
    tracked: ClampRun, fixed: ClampRun, ideal: ClampRun, resistance: Array
) -> StandaloneFigure:
    """Draw the true `resistance` (Ω) and potential of three runs on a virtual rig."""
    figure, times, mohm, mv = StandaloneFigure(9, 5.4), tracked.times, UNITS["MΩ"], UNITS["mV"]
    top, *lower = figure.subplots(3, sharex=True, height_ratios=[2, 3, 3])
    trace(top, times, resistance, "raw", mohm, label="true", linewidth=4)
    trace(top, times, tracked.electrode_resistance, "aec", mohm, label="tracked", linewidth=1.2)
    trace(top, times, fixed.electrode_resistance, "bridge", mohm, label="fixed", linewidth=1.2)
    label_axes(top, y="Electrode (MΩ)")
    legend(top)
    lower[1].sharey(lower[0])
    runs = (fixed, "bridge", "fixed kernel"), (tracked, "aec", "tracked")
    for axes, (run, role, label) in zip(lower, runs, strict=True):
        assert run.truth is not None and ideal.truth is not None
        trace(axes, times, ideal.truth, "raw", mv, label="two electrodes", linewidth=2.5)
        trace(axes, times, run.truth, role, mv, label=label + ", tripped" * bool(run.tripped))
        label_axes(axes, "Time (s)" * (run is tracked), "True potential (mV)")
        legend(axes)
    figure.align_ylabels()
    return figure
