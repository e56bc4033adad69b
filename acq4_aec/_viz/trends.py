"""How the analysis view words its values, and the two plots that only it has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._units import NS, PASSIVE, Label
from ..analysis._conductances.result import LABELS
from .style import COLOURS

if TYPE_CHECKING:
    from ..analysis._conductances.compare_injected import Recovery
    from ..io._stored.analysis import AnalysisRecord
    from .figure import StandaloneFigure

# Each of an outcome's values, in the order of their importance.
_VALUES = {
    **PASSIVE,
    "spikes": Label("Spikes", ""),
    "rate": Label("Rate", "Hz"),
    "quality": Label("Quality", ""),
    "best_scale": Label("Best Re", "× Re"),
    "threshold": Label("Onset", "mV"),
    "fastest_rise": Label("Fastest rise", "V/s"),
    "hit_rate": Label("Hit rate", "%"),
    "false_alarm_rate": Label("False hits", "%"),
    "reliability": Label("Reliability", ""),
    "chance": Label("By chance", ""),
    "precision": Label("Precision", "ms"),
    **{name: Label(label, "nS") for name, label in LABELS.items()},
    "total_conductance": Label("Total", "nS"),
    "mean": Label("Mean", "mV"),
    "sd": Label("SD", "mV"),
    "side": Label("Side", "mV"),
    "tilt": Label("Tilt", "deg"),
    "distance": Label("Distance", "mV"),
    "centre": Label("Centre", "mV"),
    "spectrum": Label("Spectrum", "dB"),
    "template": Label("Template", "dB"),
    "skewness": Label("Skewness", ""),
    "exponent": Label("Exponent", ""),
}


def worded(name: str, value: float) -> str:
    """Write one of an outcome's values with its unit."""
    unit = _VALUES[name].unit
    value = round(value / _VALUES[name].size, 3) + 0.0
    return f"{value:{'.0f' if abs(value) >= 100 else '.3g'}} {unit}".strip()


def tables(outcome: AnalysisRecord) -> dict[str, dict[str, str]]:
    """Return an outcome's values by their labels, under headings."""
    values, result = outcome.values, outcome.result
    predicted = {row["name"]: row for row in result.get("comparisons", ())}
    rows = {}
    for name in (name for name in _VALUES if name in values):
        text = worded(name, values[name])
        if (injected := values.get(f"injected_{name}")) is not None:
            text += f", injected {worded(name, injected)}"
        elif name in result.get("intervals", ()):
            low, high = (end / NS for end in result["intervals"][name])
            text += " (given)" if low == high else f" ({low:.1f} to {high:.1f})"
        elif (row := predicted.get(name)) and row["predicted"] is not None:
            text += f", theory {worded(name, row['predicted'])}" + ": fails" * (not row["passed"])
        rows[_VALUES[name].symbol] = text
    if outcome.sweep is None:
        return {"Medians of the sweeps": rows} if rows else {}
    if cell := outcome.settings.get("cell"):
        rows["Cell"] = (
            f"{1e-6 / cell['leak']:.0f} MΩ, {cell['capacitance'] * 1e12:.0f} pF, "
            f"{cell['rest'] * 1e3:.0f} mV"
        )
    return {"": rows | ({"Trace": outcome.trace} if rows else {})}


def trend_figure(outcomes: Sequence[AnalysisRecord]) -> StandaloneFigure:
    """Draw up to four values against the sweep's number. A cross marks a sweep with none."""
    from .figure import StandaloneFigure, by_sweep, legend

    names = [name for name in _VALUES if any(name in each.values for each in outcomes)][:4]
    figure = StandaloneFigure(11, 6)
    numbers = np.array([outcome.sweep for outcome in outcomes])
    for position, name in enumerate(names, 1):
        axes, label = figure.add_subplot(2, 2, position), _VALUES[name]
        values, injected = (
            np.array([each.values.get(key, np.nan) for each in outcomes])
            for key in (name, f"injected_{name}")
        )
        if compared := np.isfinite(injected).any():
            given = injected / label.size
            axes.plot(numbers, given, "_", ms=14, color=COLOURS["truth"], label="injected")
        by_sweep(axes, numbers, values, label)
        if compared:
            legend(axes)
    return figure


def recovery_figure(recovery: Recovery) -> StandaloneFigure:
    """Draw injected beside recovered means and SDs, and their distributions."""
    from scipy.stats import norm

    from .figure import label_axes, legend
    from .spikes import reported

    estimate = recovery.estimate
    injected = np.array([recovery.injected[name] for name in LABELS]) / NS
    found = np.array([getattr(estimate, name) for name in LABELS]) / NS
    ends = np.array([estimate.intervals[name] for name in LABELS]).T / NS
    pairs = zip(LABELS.values(), found, injected, strict=True)
    total = "estimated" if estimate.settings["input_resistance"] is None else "given"
    summary = [
        "      ".join(f"{label} {got:.1f} of {given:.1f} nS" for label, got, given in pairs),
        f"Recovered of injected, over {estimate.duration:.3g} s, with the total conductance "
        f"{total}. Any synaptic input of the cell's own is in the recovered values.",
    ]
    figure, left, right = reported(summary, estimate.findings)
    x, errors = np.arange(len(LABELS)), np.abs(ends - found)
    left.bar(x - 0.2, injected, 0.38, color=COLOURS["raw"], label="injected")
    left.bar(x + 0.2, found, 0.38, yerr=errors, color=COLOURS["aec"], label="recovered (95%)")
    label_axes(left, y="Conductance (nS)")
    left.set_xticks(x, LABELS.values())
    left.set_xlim(-0.6, 3.6)
    for k, (name, role) in enumerate((("ge", "bridge"), ("gi", "aec"))):
        samples, colour = getattr(recovery, name) / NS, COLOURS[role]
        right.hist(samples, 40, density=True, color=colour, alpha=0.35)
        if (sd := found[k + 2]) > 0:
            g = found[k] + sd * np.linspace(-3.5, 3.5, 141)
            right.plot(g, norm.pdf(g, found[k], sd), color=colour, label=name)
    label_axes(right, "Conductance (nS); bars are injected, lines recovered", "Density (1/nS)")
    for axes in (left, right) if right.lines else (left,):
        legend(axes)
    return figure
