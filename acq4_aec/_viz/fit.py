"""The figures of a calibration-free fit: of one sweep, and of a whole file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._checks import Array
from .._findings import Finding
from .._units import quantity
from ..recording import Recording
from .calibration import MOHM, MS, MV, current_trace, zoom_on_peak
from .figure import LINE, StandaloneFigure, label_axes, legend, report_rows, trace, write_rows
from .style import COLOURS

if TYPE_CHECKING:
    from ..electrode._fit.result import ElectrodeFit


def fit_figure(fit: ElectrodeFit, compensated: Recording | None = None) -> StandaloneFigure:
    """Draw the traces, a zoom on the highest peak, and Re and Rm window by window."""
    result = fit.compensate() if compensated is None else compensated
    rows = report_rows(_summary(fit), fit.findings)
    text_height = LINE * (len(rows) + 1)
    figure = StandaloneFigure(11, 7 + text_height)
    traces, series, foot = figure.subfigures(
        3, squeeze=False, height_ratios=[4, 3, text_height]
    ).flat
    axes = traces.subplot_mosaic("VZ;IJ", width_ratios=[5, 3], height_ratios=[3, 1])
    axes |= series.subplot_mosaic("EF;MN", width_ratios=[5, 3], sharex=True)
    times, zoom = result.times, zoom_on_peak(result.voltage, result.dt)
    for voltage, role, label in (
        (fit.recording.voltage, "raw", "raw"),
        (result.voltage, "aec", "compensated"),
    ):
        trace(axes["V"], times, voltage / MV, role, label=label)
        trace(axes["Z"], times[zoom] / MS, voltage[zoom] / MV, role, linewidth=1.3)
    label_axes(axes["V"], y="Voltage (mV)")
    label_axes(axes["Z"], title="Around the highest peak")
    legend(axes["V"])
    current_trace(axes["I"], times, result.current, "Time (s)")
    current_trace(axes["J"], times[zoom] / MS, result.current[zoom], "Time (ms)")
    _series(
        axes["E"],
        fit,
        fit.electrode_resistance / MOHM,
        "aec",
        "Re (MΩ)",
        fit.resistance_uncertainty / MOHM,
    )
    _series(axes["F"], fit, fit.electrode_tau / MS, "aec", "τe (ms)")
    _series(axes["M"], fit, fit.membrane_resistance / MOHM, "membrane", "Rm (MΩ)")
    _series(axes["N"], fit, fit.membrane_tau / MS, "membrane", "τm (ms)")
    for name in "MN":
        axes[name].set_xlabel("Time (s)")
    write_rows(foot.subplots(), rows)
    return figure


def _series(
    axes: Axes, fit: ElectrodeFit, values: Array, role: str, label: str, error: Array | None = None
) -> None:
    axes.errorbar(fit.times, values, error, fmt="o", ms=3, color=COLOURS[role])
    missing = fit.times[~fit.determined]
    axes.plot(missing, missing * 0, "x", color=COLOURS["warning"], clip_on=False, in_layout=False)
    label_axes(axes, y=label)
    axes.set_xlim(0, fit.recording.duration)
    axes.set_ylim(min(1.2 * np.nanmin(values), 0), max(1.2 * np.nanmax(values), 1e-9))


def _summary(fit: ElectrodeFit) -> tuple[str, str]:
    medians = (
        ("Re", fit.electrode_resistance, "MΩ"),
        ("τe", fit.electrode_tau, "ms"),
        ("Rm", fit.membrane_resistance, "MΩ"),
        ("τm", fit.membrane_tau, "ms"),
    )
    model = fit.settings["model"]
    return (
        "      ".join(
            f"{name} {quantity(float(np.nanmedian(v)), unit)}" for name, v, unit in medians
        ),
        f"Medians of the {fit.determined.sum()} determined of {fit.times.size} window(s) of "
        f"{fit.settings['window']:g} s, p = {fit.settings['p']:g}, "
        f"{model if isinstance(model, str) else 'custom'} model, delay {quantity(fit.delay, 'ms')}",
    )


if TYPE_CHECKING:
    from .._batch.fit_file import FittedSweep

_MOST_TRACES = 20
_MOST_FINDINGS = 6


def report_figure(sweeps: Sequence[FittedSweep]) -> StandaloneFigure:
    """Draw one sweep's fit, or several sweeps overlaid above their figures."""
    if len(sweeps) == 1 and sweeps[0].fit:
        return fit_figure(sweeps[0].fit, sweeps[0].recording)
    results = [s.recording for s in sweeps if s.fit and s.recording is not None]
    shown = results[:: -(-len(results) // _MOST_TRACES)]
    summaries = [sweep.summary() for sweep in sweeps]
    resistance = np.nanmedian(np.array([s["electrode_resistance"] for s in summaries], float))
    headline = (
        f"Re {quantity(resistance, 'MΩ')}",
        f"Median of the {len(results)} fitted of {len(sweeps)} sweeps; {len(shown)} are drawn. "
        "A cross marks a sweep with no fit.",
    )
    rows = report_rows(headline, _findings(sweeps))
    text_height = LINE * (len(rows) + 1)
    figure = StandaloneFigure(11, 7 + text_height)
    traces, series, foot = figure.subfigures(
        3, squeeze=False, height_ratios=[4.5, 2.5, text_height]
    ).flat
    axes = traces.subplot_mosaic("VZ;IJ", width_ratios=[5, 3], height_ratios=[3, 1])
    for role, label in (("raw", "raw"), ("aec", "compensated")):
        for n, result in enumerate(shown):
            voltage = result.uncompensated().voltage if role == "raw" else result.voltage
            trace(axes["V"], result.times, voltage / MV, role, label=None if n else label)
    for result in shown:
        trace(axes["I"], result.times, result.current * 1e12, "current")

    # The electrode shows best where the current jumps most.
    result = max(results, key=lambda r: np.abs(np.diff(r.current)).max())
    zoom = zoom_on_peak(np.abs(np.diff(result.current)), result.dt)
    times = result.times[zoom] / MS
    trace(axes["Z"], times, result.uncompensated().voltage[zoom] / MV, "raw", linewidth=1.3)
    trace(axes["Z"], times, result.voltage[zoom] / MV, "aec", linewidth=1.3)
    trace(axes["J"], times, result.current[zoom] * 1e12, "current", drawstyle="steps-post")
    label_axes(axes["V"], y="Voltage (mV)")
    label_axes(axes["Z"], title=f"Largest change of current (sweep {result.provenance['sweep']})")
    label_axes(axes["I"], "Time (s)", "Current (pA)")
    label_axes(axes["J"], "Time (ms)")
    legend(axes["V"])

    panels = (
        ("electrode_resistance", MOHM, "aec", "Re (MΩ)"),
        ("electrode_tau", MS, "aec", "τe (ms)"),
        ("membrane_resistance", MOHM, "membrane", "Rm (MΩ)"),
    )
    numbers = np.array([sweep.sweep for sweep in sweeps])
    for panel, (name, unit, role, label) in zip(series.subplots(1, 3), panels, strict=True):
        values = np.array([summary[name] for summary in summaries], float) / unit
        missing = numbers[np.isnan(values)]
        panel.plot(numbers, values, "o", ms=4, color=COLOURS[role])
        panel.plot(
            missing, missing * 0, "x", color=COLOURS["warning"], clip_on=False, in_layout=False
        )
        label_axes(panel, "Sweep", label)
        panel.set_ylim(min(1.2 * np.nanmin(values), 0), max(1.2 * np.nanmax(values), 1e-9))
        panel.locator_params(axis="x", integer=True)
        panel.set_xlim(numbers[0] - 0.5, numbers[-1] + 0.5)

    write_rows(foot.subplots(), rows)
    return figure


def _findings(sweeps: Sequence[FittedSweep]) -> list[Finding]:
    """Return the first finding of each kind, with the sweeps that have one like it."""
    kinds: dict[tuple[str, str], tuple[Finding, list[int]]] = {}
    for sweep in sweeps:
        unread = [Finding("unreadable", "error", str(sweep.error))] if sweep.error else []
        for finding in sweep.findings or unread:
            kinds.setdefault((finding.code, finding.severity), (finding, []))[1].append(sweep.sweep)
    return [
        Finding(
            first.code,
            first.severity,
            f"In {len(numbers)} sweep(s), first in {numbers[0]}: {first.message}",
        )
        for first, numbers in list(kinds.values())[:_MOST_FINDINGS]
    ]
