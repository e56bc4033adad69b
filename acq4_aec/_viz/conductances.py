"""The report figure of a conductance estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

from .._units import MV, NS, quantity
from ..analysis._conductances.result import LABELS
from ..recording import Recording
from .figure import LINE, StandaloneFigure, label_axes, legend, report_rows, trace, write_rows
from .style import COLOURS

if TYPE_CHECKING:
    from ..analysis._conductances.result import ConductanceEstimate

_EXCITATION, _INHIBITION = COLOURS["bridge"], COLOURS["aec"]


def conductance_figure(estimate: ConductanceEstimate) -> StandaloneFigure:
    """Draw the trace if it is at hand, the four values, and the spectrum of the fit's errors."""
    rows = report_rows(_summary(estimate), estimate.findings)
    heights = [*([] if estimate.recording is None else [2.8]), 3.0, LINE * (len(rows) + 1)]
    figure = StandaloneFigure(11, sum(heights))
    *top, middle, foot = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
    if estimate.recording is not None:
        _voltage(top[0].subplots(), estimate, estimate.recording)
    axes = middle.subplot_mosaic("BDS")
    _bars(axes["B"], estimate)
    _distributions(axes["D"], estimate)
    _errors(axes["S"], estimate)
    write_rows(foot.subplots(), rows)
    return figure


def _voltage(axes: Axes, estimate: ConductanceEstimate, recording: Recording) -> None:
    used = np.zeros(len(recording), dtype=bool)
    for start, stop in estimate.stretches:
        used[round(start / recording.dt) : round(stop / recording.dt)] = True
    voltage = recording.voltage / MV
    if not used.all():
        trace(axes, recording.times, voltage, "raw", label="left out")
    trace(axes, recording.times, np.where(used, voltage, np.nan), "full", label="used")
    low, high = voltage[used].min(), voltage[used].max()
    axes.set_ylim(low - 0.15 * (high - low), high + 0.3 * (high - low))
    label_axes(axes, "Time (s)", "Potential (mV)")
    legend(axes)


def _bars(axes: Axes, estimate: ConductanceEstimate) -> None:
    values = np.array([getattr(estimate, name) for name in LABELS]) / NS
    ends = np.array([estimate.intervals[name] for name in LABELS]).T / NS
    colours = [_EXCITATION, _INHIBITION] * 2
    axes.bar(range(4), values, 0.6, yerr=np.abs(ends - values), color=colours, capsize=4)
    label_axes(axes, y="Conductance (nS)", title="Estimates with 95% intervals")
    axes.set_xticks(range(4), LABELS.values())
    axes.set_xlim(-0.6, 3.6)


def _distributions(axes: Axes, estimate: ConductanceEstimate) -> None:
    z = np.linspace(-3.5, 3.5, 141)
    for mean, sd, colour, label in (
        (estimate.ge0, estimate.sigma_e, _EXCITATION, "ge"),
        (estimate.gi0, estimate.sigma_i, _INHIBITION, "gi"),
    ):
        axes.plot((mean + sd * z) / NS, np.exp(-z * z / 2), color=colour, label=label)
    label_axes(axes, "Conductance (nS)", "Relative density", "Distributions")
    axes.set_ylim(bottom=0)
    legend(axes)


def _errors(axes: Axes, estimate: ConductanceEstimate) -> None:
    frequency, power, count = np.array(estimate._spectrum).reshape(-1, 3).T
    low, high = ((1 - 1 / (9 * count) + z / (3 * np.sqrt(count))) ** 3 for z in (-1.96, 1.96))
    axes.fill_between(frequency, low, high, color=COLOURS["raw"], alpha=0.3, linewidth=0)
    axes.plot(frequency, power, "o-", color=COLOURS["full"], markersize=4, clip_on=False)
    label_axes(axes, "Frequency (Hz)", "Power over the model's", "Fit (grey: 95% by chance)")
    axes.set(xscale="log", yscale="log")
    if len(power) and power.min() > 0.2 and power.max() < 5:
        axes.set_ylim(0.2, 5)
        axes.set_yticks([0.25, 0.5, 1, 2, 4])
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.yaxis.set_minor_formatter(NullFormatter())


def _summary(estimate: ConductanceEstimate) -> tuple[str, str]:
    rows = estimate._rows()
    total = rows.pop("Total")
    how = (
        f"the paper's method, smoothed over {estimate.settings['smoothing']:g} samples"
        if estimate.method == "paper"
        else f"recording noise {quantity(estimate.noise, 'mV')}"
    )
    return (
        "      ".join(f"{label} {text}" for label, text in rows.items()),
        f"Total {total}, from {estimate.duration:.3g} s, inhibitory current "
        f"{estimate.current_ratio:.1f} times the leak's, {how}",
    )
