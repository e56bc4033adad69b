"""Figures of spikes: detection, phase plane, threshold, quality and reliability."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._findings import Finding
from .._units import MS, MV, NA, quantity
from .figure import LINE, StandaloneFigure, label_axes, legend, report_rows, trace, write_rows
from .style import COLOURS

if TYPE_CHECKING:
    from ..analysis._spikes.detect import Spikes
    from ..analysis._spikes.quality import SpikeQuality
    from ..analysis._spikes.reliability import SpikeReliability
    from ..analysis._spikes.shape import PhasePlot, SpikeThresholds

_MOST_SPIKES = 200  # drawn on top of each other


def reported(
    summary: Iterable[str], findings: Iterable[Finding], widths: tuple[int, int] = (1, 1)
) -> tuple[StandaloneFigure, Axes, Axes]:
    """Return a figure with two axes side by side, above the `summary` and the `findings`."""
    rows = report_rows(summary, findings)
    text_height = LINE * (len(rows) + 1)
    figure = StandaloneFigure(11, 4.2 + text_height)
    axes = figure.subplot_mosaic("LR;TT", height_ratios=[3.5, text_height], width_ratios=widths)
    write_rows(axes["T"], rows)
    return figure, axes["L"], axes["R"]


def spikes_figure(spikes: Spikes) -> StandaloneFigure:
    """Draw the trace with its spikes marked, beside the histogram of its peaks."""
    recording = spikes.recording
    summary = [f"{len(spikes) or 'No'} spike(s) in {recording.duration:g} s"]
    if len(spikes):
        summary.append(
            f"Threshold {quantity(spikes.threshold, 'mV')}, hit rate {spikes.hit_rate:.2%}, "
            f"false-alarm rate {spikes.false_alarm_rate:.2%}"
        )
    figure, left, right = reported(summary, spikes.findings, (3, 1))
    if not np.array_equal(spikes.voltage, recording.voltage):
        trace(left, recording.times, recording.voltage / MV, "raw", label="recorded")
    trace(left, recording.times, spikes.voltage / MV, "full", label="searched")
    if len(left.lines) > 1:
        legend(left)
    left.plot(spikes.times, spikes.peaks / MV, ".", color=COLOURS["aec"])
    label_axes(left, "Time (s)", "Voltage (mV)", "Trace")
    right.sharey(left)
    modes = [spikes.subthreshold_peaks / MV, spikes.peaks / MV]
    label_axes(right, "Count", title="Peaks")
    if any(mode.size for mode in modes):
        colours = [COLOURS["raw"], COLOURS["aec"]]
        right.hist(modes, 40, stacked=True, orientation="horizontal", color=colours, log=True)
        right.set_xlim(left=0.6)
    if math.isfinite(spikes.threshold):
        for axes in (left, right):
            axes.axhline(spikes.threshold / MV, color=COLOURS["bridge"], linestyle="--")
    return figure


def phase_figure(phase: PhasePlot) -> StandaloneFigure:
    """Draw the spikes aligned on their peaks, and as dV/dt against V."""
    summary = [
        f"{phase.times.size} spike(s)",
        f"Fastest rise {phase.fastest_rise.mean():.0f} ± {phase.fastest_rise.std():.0f} V/s, "
        f"fastest fall {phase.fastest_fall.mean():.0f} ± {phase.fastest_fall.std():.0f} V/s",
    ]
    figure, left, right = reported(summary, phase.findings)
    shown = slice(None, None, -(-phase.times.size // _MOST_SPIKES))
    voltage, slope = phase.voltage[shown].T / MV, phase.slope[shown].T
    alpha = min(3 / math.sqrt(voltage.shape[1]), 1)
    left.plot(phase.lags / MS, voltage, color=COLOURS["aec"], linewidth=0.7, alpha=alpha)
    right.plot(voltage, slope, color=COLOURS["aec"], linewidth=0.7, alpha=alpha)
    label_axes(left, "Time from the peak (ms)", "Voltage (mV)", "Spikes")
    label_axes(right, "Voltage (mV)", "dV/dt (V/s)", "Phase plane")
    right.margins(x=0.03)
    return figure


def threshold_figure(found: SpikeThresholds) -> StandaloneFigure:
    """Draw each threshold against time and against the slope before it."""
    mean, sd = (quantity(float(of(found.thresholds)), "mV") for of in (np.nanmean, np.nanstd))
    summary = [f"Threshold at {found.level:g} V/s: mean {mean}, SD {sd}"]
    if related := math.isfinite(found.regression_slope):
        summary.append(
            f"Regression slope {quantity(found.regression_slope, 'ms')}, "
            f"Spearman's correlation {found.correlation:.2f} (p = {found.p_value:.2g})"
        )
    figure, left, right = reported(summary, found.findings)
    right.sharey(left)
    left.plot(found.times, found.thresholds / MV, ".", color=COLOURS["aec"])
    right.plot(found.slopes, found.thresholds / MV, ".", color=COLOURS["aec"])
    if related:
        ends = np.array([np.nanmin(found.slopes), np.nanmax(found.slopes)])
        line = found.intercept + found.regression_slope * ends
        right.plot(ends, line / MV, "--", color=COLOURS["truth"])
    label_axes(left, "Time (s)", "Threshold (mV)")
    label_axes(right, f"Slope over the {found.window / MS:g} ms before (mV/ms)")
    for axes in (left, right):
        axes.margins(x=0.03)
    return figure


def quality_figure(quality: SpikeQuality) -> StandaloneFigure:
    """Draw the peaks' errors against the current, and the coefficient against mistuning."""
    summary = [
        f"Quality coefficient {quality.coefficient:.2f} (p = {quality.p_value:.2g}) "
        f"from {quality.errors.size} spikes"
    ]
    if math.isfinite(quality.best_scale):
        summary.append(f"It is zero at {quality.best_scale:.2f} times the resistance in use")
    figure, left, right = reported(summary, quality.findings)
    left.plot(quality.currents / NA, quality.errors / MV, ".", color=COLOURS["aec"])
    label_axes(left, "Current during the spike (nA)", "Peak less its prediction (mV)")
    left.margins(x=0.03)
    right.plot(quality.scales, quality.coefficients, color=COLOURS["aec"])
    right.plot(1, quality.coefficient, "o", color=COLOURS["truth"])
    title = "" if quality.scales.size else "No raw trace to mistune"
    label_axes(right, "Electrode resistance over that in use", "Quality coefficient", title)
    right.set_ylim(-1.05, 1.05)
    for axes in (left, right):
        axes.axhline(0, color=COLOURS["raw"], linewidth=0.7)
    return figure


def reliability_figure(found: SpikeReliability) -> StandaloneFigure:
    """Draw the raster with its events shaded, and the events' jitter."""
    summary = [
        f"Reliability {found.reliability:.2f} (chance {found.chance:.2f}), "
        f"precision {quantity(found.precision, 'ms')}",
        f"{found.event_times.size} events in {len(found.trials)} trials, "
        f"correlation between trials {found.correlation:.2f}",
    ]
    figure, left, right = reported(summary, found.findings, (3, 1))
    count = len(found.trials)
    spans = [(time - found.window, 2 * found.window) for time in found.event_times]
    left.broken_barh(spans, (0.5, count), color=COLOURS["bridge"], alpha=0.5, lw=0, snap=False)
    for number, spikes in enumerate(found.trials, 1):
        left.vlines(spikes.times, number - 0.4, number + 0.4, color=COLOURS["aec"], linewidth=1)
    label_axes(left, "Time (s)", "Trial", "Spikes, with events shaded")
    left.set(xlim=(0, found.trials[0].recording.duration), ylim=(count + 0.5, 0.5))
    left.locator_params(axis="y", integer=True)
    right.hist(found.event_jitter / MS, 12, color=COLOURS["aec"])
    label_axes(right, "Jitter (ms)", "Events")
    return figure
