"""Figures of recordings, calibrations and compensated traces."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._checks import Array, signal
from .._errors import InputError
from .._units import MS, MV, RE, RM, TAU_E, TAU_M, UNITS, kilohertz, quantity
from ..recording import Recording
from .charts import kernel_charts
from .figure import (
    LINE,
    StandaloneFigure,
    draw_chart,
    label_axes,
    legend,
    report_rows,
    trace,
    write_rows,
)

if TYPE_CHECKING:
    from ..electrode._calibration.result import Calibration

_ZOOM = 0.04  # s: a spike with its approach


def recording_figure(recording: Recording, truth: ArrayLike | None = None) -> StandaloneFigure:
    """Draw voltage and current against time, with the raw trace and `truth` (V) where present."""
    figure = StandaloneFigure(10, 5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    times = recording.times
    if recording.raw is None:
        trace(top, times, recording.voltage / MV, "full" if truth is None else "raw", label="raw")
    else:
        trace(top, times, recording.raw / MV, "raw", label="raw")
        trace(top, times, recording.voltage / MV, "aec", label="compensated")
    if truth is not None:
        trace(top, times, _truth(truth, recording) / MV, "truth", label="true")
    label_axes(top, y="Voltage (mV)", title=_extent(recording))
    legend(top)
    current_trace(bottom, times, recording.current, "Time (s)")
    figure.align_ylabels()
    return figure


def calibration_figure(calibration: Calibration) -> StandaloneFigure:
    """Draw the full and the electrode kernel, with the parameters and the findings."""
    rows = report_rows(_summary(calibration), calibration.findings)
    text_height = LINE * (len(rows) + 1)
    figure = StandaloneFigure(11, 3.8 + text_height)
    axes = figure.subplot_mosaic("FME;TTT", height_ratios=[3.1, text_height])
    for name, chart in zip("FME", kernel_charts(calibration), strict=True):
        axes[name].axhline(0, color="0.85", linewidth=0.8)
        draw_chart(axes[name], chart)
    write_rows(axes["T"], rows)
    return figure


def comparison_figure(
    calibration: Calibration, recording: Recording, truth: ArrayLike | None = None
) -> StandaloneFigure:
    """Draw a sweep raw, with bridge balance and with AEC, beside a zoom on its highest peak.

    Where the true potential (V) is given, it is drawn too, and each trace states its RMS error.
    """
    true = None if truth is None else _truth(truth, recording)
    compensated = calibration.compensate(recording).voltage
    traces = {
        "raw": ("Raw", recording.uncompensated().voltage),
        "bridge": ("Bridge balance", calibration.bridge(recording).voltage),
        "aec": ("AEC", compensated),
    }
    figure = StandaloneFigure(11, 7.5)
    axes = figure.subplots(4, 2, sharex="col", width_ratios=[5, 3], height_ratios=[2, 2, 2, 1])
    times, zoom = recording.times, zoom_on_peak(compensated if true is None else true, recording.dt)
    for (whole, close), (role, (title, voltage)) in zip(axes, traces.items(), strict=False):
        trace(whole, times, voltage / MV, role)
        trace(close, times[zoom] / MS, voltage[zoom] / MV, role, linewidth=1.3)
        whole.axvspan(times[zoom][0], times[zoom][-1], color="#FFF3C4", zorder=0)
        if true is not None:
            trace(close, times[zoom] / MS, true[zoom] / MV, "truth", label="true potential")
            title += f": RMS error {quantity(np.sqrt(np.mean((voltage - true) ** 2)), 'mV')}"
        label_axes(whole, y="mV", title=title)
        label_axes(close, title="Shaded stretch" if role == "raw" else "")
    for column in axes.T:
        column[2].sharey(column[1])  # bridge and AEC compare only on one scale
        column[1].autoscale(axis="y")
    if true is not None:
        legend(axes[0, 1])
    current_trace(axes[3, 0], times, recording.current, "Time (s)")
    current_trace(axes[3, 1], times[zoom] / MS, recording.current[zoom], "Time (ms)")
    figure.align_ylabels()
    return figure


def _truth(truth: ArrayLike, recording: Recording) -> Array:
    values = signal("truth", truth)
    if values.size != len(recording):
        raise InputError(
            f"The lengths differ: truth has {values.size} samples and the recording has "
            f"{len(recording)}. Pass the true potential of the same sweep."
        )
    return values


def _extent(recording: Recording) -> str:
    return f"{recording.duration:g} s at {kilohertz(recording.dt)}"


def current_trace(axes: Axes, times: Array, current: Array, label: str) -> None:
    unit = "nA" if np.abs(current).max() >= 5e-10 else "pA"
    trace(axes, times, current / UNITS[unit], "current", drawstyle="steps-post")
    label_axes(axes, label, f"Current ({unit})")


def zoom_on_peak(voltage: Array, dt: float) -> slice:
    width = max(round(_ZOOM / dt), 20)
    start = max(min(int(voltage.argmax()) - 2 * width // 3, voltage.size - width), 0)
    return slice(start, start + width)


def _summary(cal: Calibration) -> tuple[str, str]:
    electrode = (
        RE.write(cal.electrode_resistance, cal.resistance_uncertainty),
        TAU_E.write(cal.electrode_tau),
    )
    membrane = (
        RM.write(cal.membrane_resistance),
        TAU_M.write(cal.membrane_tau),
        f"rest {quantity(cal.resting_potential, 'mV')}",
    )
    return (
        "      ".join(electrode + (membrane if cal.membrane_resistance else ("no membrane",))),
        f"{kilohertz(cal.dt)}, delay {quantity(cal.delay, 'ms')}, "
        f"holding {quantity(round(cal.holding, 12), 'pA')}, "
        f"residual noise {quantity(cal.noise, 'mV')}, {cal.method} method",
    )
