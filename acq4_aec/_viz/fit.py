"""The figures of a calibration-free fit: of one sweep, and of a whole file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._batch.pipeline import tally
from .._units import MS, MV, PASSIVE, RE, quantity
from ..recording import Recording
from .calibration import current_trace, zoom_on_peak
from .figure import (
    LINE,
    StandaloneFigure,
    by_sweep,
    label_axes,
    legend,
    report_rows,
    trace,
    write_rows,
)
from .style import COLOURS

if TYPE_CHECKING:
    from .._batch.fit_file import FittedSweep
    from ..electrode._fit.result import ElectrodeFit

_ROLES = dict(zip(PASSIVE, ("aec", "aec", "membrane", "membrane"), strict=True))
_MOST_TRACES = 20
_MOST_FINDINGS = 6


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
    for key, (name, role) in zip("EFMN", _ROLES.items(), strict=True):
        _series(axes[key], fit, name, role)
    for name in "MN":
        axes[name].set_xlabel("Time (s)")
    write_rows(foot.subplots(), rows)
    return figure


def _series(axes: Axes, fit: ElectrodeFit, name: str, role: str) -> None:
    label = PASSIVE[name]
    values = getattr(fit, name) / label.size
    error = fit.resistance_uncertainty / label.size if label is RE else None
    axes.errorbar(fit.times, values, error, fmt="o", ms=3, color=COLOURS[role])
    missing = fit.times[~fit.determined]
    axes.plot(missing, missing * 0, "x", color=COLOURS["warning"], clip_on=False, in_layout=False)
    label_axes(axes, y=label.heading)
    axes.set_xlim(0, fit.recording.duration)
    ends = values if error is None else np.append(values - error, values + error)
    axes.set_ylim(min(1.2 * np.nanmin(ends), 0), max(1.2 * np.nanmax(ends), 1e-9))


def _resistance(fits: Sequence[ElectrodeFit]) -> str:
    """The median Re of the fits' windows, with its uncertainty."""
    value, error = (
        float(np.nanmedian(np.concatenate([getattr(fit, name) for fit in fits])))
        for name in ("electrode_resistance", "resistance_uncertainty")
    )
    return RE.write(value, error)


def _summary(fit: ElectrodeFit) -> tuple[str, str]:
    medians = [label.write(np.nanmedian(getattr(fit, name))) for name, label in PASSIVE.items()]
    medians[0] = _resistance([fit])
    model = fit.settings["model"]
    return (
        "      ".join(medians),
        f"Medians of the {fit.determined.sum()} determined of {fit.times.size} window(s) of "
        f"{fit.settings['window']:g} s, p = {fit.settings['p']:g}, "
        f"{model if isinstance(model, str) else 'custom'} model, delay {quantity(fit.delay, 'ms')}",
    )


def report_figure(sweeps: Sequence[FittedSweep]) -> StandaloneFigure:
    """Draw one sweep's fit, or several sweeps overlaid above their parameters."""
    if len(sweeps) == 1 and sweeps[0].fit:
        return fit_figure(sweeps[0].fit, sweeps[0].recording)
    results = [s.recording for s in sweeps if s.fit and s.recording is not None]
    shown = results[:: -(-len(results) // _MOST_TRACES)]
    summaries = [sweep.summary() for sweep in sweeps]
    headline = (
        _resistance([s.fit for s in sweeps if s.fit]),
        f"Median of the {len(results)} fitted of {len(sweeps)} sweeps; {len(shown)} are drawn.",
    )
    rows = report_rows(headline, tally({s.sweep: s.findings for s in sweeps})[:_MOST_FINDINGS])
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

    numbers = [sweep.sweep for sweep in sweeps]
    for panel, (name, role) in zip(series.subplots(1, 3), _ROLES.items(), strict=False):
        by_sweep(panel, numbers, [summary[name] for summary in summaries], PASSIVE[name], role)
    write_rows(foot.subplots(), rows)
    return figure
