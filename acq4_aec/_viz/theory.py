"""The figure of a recording beside the theory of a passive cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import norm

from .._units import MS, MV
from .figure import StandaloneFigure, label_axes, legend, trace
from .spikes import reported
from .style import COLOURS

if TYPE_CHECKING:
    from ..analysis._theory.result import TheoryCheck


def theory_figure(check: TheoryCheck) -> StandaloneFigure:
    """Draw what was measured and what was predicted, above the verdict and the values."""
    summary = [*check.verdict.replace(". ", ".\n").splitlines(), *map(str, check.comparisons)]
    figure, left, right = reported(summary, check.findings)
    if check.kind == "square_wave":
        _cycles(left, check)
        _squares(right, check)
    else:
        _distribution(left, check)
        _spectrum(right, check)
    return figure


def _distribution(axes: Axes, check: TheoryCheck) -> None:
    edges, mean, sd = check.curves["edges"], check["mean"].predicted, check["sd"].predicted
    density = check.curves["density"] * MV
    axes.stairs(density, edges / MV, fill=True, color=COLOURS["aec"], alpha=0.6, label="measured")
    x = (mean + sd * np.linspace(-4, 4, 200)) / MV
    axes.plot(x, norm.pdf(x, mean / MV, sd / MV), color=COLOURS["truth"], label="theory")
    label_axes(axes, "Voltage (mV)", "Density (1/mV)")
    legend(axes)


def _spectrum(axes: Axes, check: TheoryCheck) -> None:
    curves, frequencies = check.curves, check.curves["frequencies"]
    label_axes(axes, "Frequency (Hz); the shaded part is not judged", "Power (mV²/Hz)")
    for name, label, role, style in (
        ("spectrum", "measured", "aec", "o"),
        ("predicted", "theory", "truth", "-"),
        ("template", "template", "bridge", "--"),
        ("floor", "noise", "raw", ":"),
    ):
        if name in curves:
            power = curves[name] / MV**2
            axes.loglog(frequencies, power, style, color=COLOURS[role], label=label, markersize=4)
    axes.set_ylim(bottom=min(curves["spectrum"].min(), curves["predicted"].min()) / MV**2 / 10)
    highest = frequencies[curves["judged"] > 0][-1]
    axes.axvspan(1.1 * highest, 1.1 * frequencies[-1], color=COLOURS["raw"], alpha=0.15, lw=0)
    axes.set_xlim(frequencies[0] / 1.1, 1.1 * frequencies[-1])
    legend(axes)


def _cycles(axes: Axes, check: TheoryCheck) -> None:
    times = check.curves["times"] / MS
    trace(axes, times, check.curves["voltage"] / MV, "aec", label="measured")
    trace(axes, times, check.curves["predicted_voltage"] / MV, "truth", label="theory")
    label_axes(axes, "Time (ms)", "Voltage (mV)")
    legend(axes)


def _squares(axes: Axes, check: TheoryCheck) -> None:
    curves = check.curves
    axes.plot(*curves["points"].T / MV, ".", color=COLOURS["aec"], markersize=2, alpha=0.4)
    axes.plot(*curves["square"].T / MV, color=COLOURS["bridge"], label="best square")
    axes.plot(*curves["predicted_square"].T / MV, "--", color=COLOURS["truth"], label="theory")
    label_axes(axes, "V(t) (mV)", "V(t + T/4) (mV)")
    axes.margins(0.05)
    axes.set_aspect("equal", adjustable="datalim")
    legend(axes)
