"""Spikes in the phase plane, and their threshold against the depolarisation before them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from ..._checks import Array, positive
from ..._errors import InputError
from ..._findings import Finding
from ..._frozen import FrozenArrays
from ...recording import Recording
from .detect import Spikes, spikes_of
from .peaks import smoothed, white_noise_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The dV/dt that marks the onset (V/s), and the time before it over which the slope is taken (s).
_CRITERIA = {"brette": (83.3, 2.4e-3), "rossant": (1.0, 10e-3)}
_UPSTROKE = 3e-3  # s before the peak in which the steepest point lies
# In s before the peak; the longer of the two papers' windows (Rossant et al. 2012).
_LONGEST_ONSET = 10e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PhasePlot(FrozenArrays):
    """Each spike as a path of dV/dt against V. Made by `phase_plot`.

    Attributes
    ----------
    times : ndarray
        The peak of each spike that lies wholly within the sweep (s).
    voltage, slope : ndarray
        A row for each spike: V (V) and dV/dt (V/s), both midway between samples.
    lags : ndarray
        The time of each column from the peak (s).
    findings : tuple of Finding
    """

    times: Array
    voltage: Array
    slope: Array
    lags: Array
    findings: tuple[Finding, ...]

    @property
    def fastest_rise(self) -> Array:
        """The largest dV/dt of each spike (V/s)."""
        return self.slope.max(axis=1)

    @property
    def fastest_fall(self) -> Array:
        """The most negative dV/dt of each spike (V/s)."""
        return self.slope.min(axis=1)

    def plot(self) -> Figure:
        """Draw the spikes in time and in the phase plane, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.spikes import phase_figure

        return phase_figure(self)

    def __repr__(self) -> str:
        return (
            f"<PhasePlot: {self.times.size} spikes, rising at {self.fastest_rise.mean():.0f} "
            f"and falling at {-self.fastest_fall.mean():.0f} V/s>"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpikeThresholds(FrozenArrays):
    """The onset of each spike. Made by `spike_thresholds`.

    Attributes
    ----------
    times, thresholds : ndarray
        Time (s) and potential (V) of each onset; NaN where the criterion was not met.
    slopes : ndarray
        The depolarisation before each (V/s); NaN if an earlier spike or the sweep's start is near.
    regression_slope, intercept : float
        Of threshold against slope (s and V); NaN with fewer than three spikes.
    correlation, p_value : float
        Spearman's rank correlation of the two, and its significance.
    level, window : float
        The criterion (V/s) and the length of the slope's fit (s).
    findings : tuple of Finding
    """

    times: Array
    thresholds: Array
    slopes: Array
    regression_slope: float
    intercept: float
    correlation: float
    p_value: float
    level: float
    window: float
    findings: tuple[Finding, ...]

    def plot(self) -> Figure:
        """Draw threshold against time and against slope, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.spikes import threshold_figure

        return threshold_figure(self)

    def __repr__(self) -> str:
        found = self.thresholds[np.isfinite(self.thresholds)] * 1e3
        return (
            f"<SpikeThresholds: {found.size} at {found.mean():.1f} ± {found.std():.1f} mV, "
            f"{self.regression_slope * 1e3:.2f} ms against slope (p = {self.p_value:.2g})>"
        )


def phase_plot(
    source: Recording | Spikes, *, before: float = 3e-3, after: float = 5e-3
) -> PhasePlot:
    """Cut out each spike from `before` its peak to `after` it (s), with its derivative.

    Well-compensated spikes trace nested loops. A wrong electrode resistance shifts each loop
    sideways by the current of the moment, so that they cross (Rossant et al. 2012).

    Parameters
    ----------
    source : Recording or Spikes
        A compensated sweep, or the spikes found in one.
    before, after : float
        From the peak (s).

    Returns
    -------
    PhasePlot

    References
    ----------
    .. [1] Rossant et al. (2012). A calibration-free electrode compensation method. Journal of
       Neurophysiology 108, 2629-2639.
    """
    spikes = spikes_of(source, 1, "A phase plot")
    dt, size = spikes.recording.dt, len(spikes.recording)
    first, last = (
        min(math.ceil(positive(name, time) / dt), size)
        for name, time in (("before", before), ("after", after))
    )
    whole = spikes.indices[(spikes.indices >= first) & (spikes.indices + last < size)]
    if not whole.size:
        raise InputError(
            f"No spike has {before:g} s of the sweep before it and {after:g} s after. "
            "Give shorter times, in seconds."
        )
    steps = np.arange(-first, last + 1)
    cut = spikes.recording.voltage[whole[:, None] + steps]
    return PhasePlot(
        times=whole.astype(np.float64) * dt,
        voltage=(cut[:, 1:] + cut[:, :-1]) / 2,
        slope=np.diff(cut) / dt,
        lags=(steps[1:] - 0.5) * dt,
        findings=spikes.findings,
    )


def spike_thresholds(
    source: Recording | Spikes,
    criterion: str = "brette",
    *,
    level: float | None = None,
    window: float | None = None,
) -> SpikeThresholds:
    """Measure each spike's threshold, and relate it to the slope that led up to it.

    Parameters
    ----------
    source : Recording or Spikes
    criterion : {"brette", "rossant"}
        83.3 V/s with the slope over 2.4 ms (Brette et al. 2008), or 1 V/s and 10 ms (Rossant
        et al. 2012). The onset is the last time before the upstroke that dV/dt was this low.
    level, window : float, optional
        Another dV/dt (V/s) or another length for the slope (s).

    Returns
    -------
    SpikeThresholds
        A threshold (V) and a slope (V/s) for each spike, and their regression.

    Notes
    -----
    The findings are ``onset_missed`` (spikes that never reach the level), ``early_onset`` (the
    stimulus alone exceeds it) and ``noisy_onset`` (the noise does).

    References
    ----------
    .. [1] Brette et al. (2008). High-resolution intracellular recordings using a real-time
       computational model of the electrode. Neuron 59, 379-391.
    .. [2] Rossant et al. (2012). A calibration-free electrode compensation method. Journal of
       Neurophysiology 108, 2629-2639.
    """
    if not isinstance(criterion, str) or criterion not in _CRITERIA:
        raise InputError(f"criterion must be 'brette' or 'rossant', not {criterion!r}.")
    level = positive("level", _CRITERIA[criterion][0] if level is None else level)
    window = positive("window", _CRITERIA[criterion][1] if window is None else window)
    spikes = spikes_of(source, 1, "Measuring thresholds")
    dt = spikes.recording.dt
    if not 2 * dt <= window <= 0.5:
        raise InputError(f"window is {window:g} s, and must be from two samples to 0.5 s.")
    voltage = smoothed(spikes.recording.voltage, 2 * dt, 0.0)  # only above 40 kHz
    slope = np.diff(voltage) / dt
    times, thresholds, slopes = np.full((3, len(spikes)), np.nan)
    lags = np.arange(-round(window / dt), 1)
    earlier = np.append(-1, spikes.indices[:-1])
    for k, (previous, peak) in enumerate(zip(earlier, spikes.indices, strict=True)):
        onset = _onset(slope, max(previous + 1, peak - round(_LONGEST_ONSET / dt)), peak, level, dt)
        if math.isnan(onset):
            continue
        times[k] = onset * dt
        thresholds[k] = _midway(voltage, onset)
        if onset + lags[0] >= (previous + _UPSTROKE / dt if k else 0):
            # Ending on the onset itself, not on a sample, keeps its phase out of the slope.
            near = np.arange(int(onset + lags[0]), int(onset) + 2)
            slopes[k] = np.polyfit(lags * dt, np.interp(onset + lags, near, voltage[near]), 1)[0]
    if np.isnan(thresholds).all():
        raise InputError(
            f"No spike's dV/dt rises through {level:g} V/s; the steepest reaches "
            f"{slope.max():.0f} V/s. Give another level."
        )
    noise = white_noise_level(slope)
    return SpikeThresholds(
        times=times,
        thresholds=thresholds,
        slopes=slopes,
        **_relation(slopes, thresholds),
        level=level,
        window=window,
        findings=(*spikes.findings, *_doubts(spikes.times - times, level, noise)),
    )


def _onset(slope: Array, start: int, peak: int, level: float, dt: float) -> float:
    """The fractional sample at which `slope` last rose through `level` before the upstroke."""
    near = max(start, peak - round(_UPSTROKE / dt))
    if near >= peak:
        return math.nan
    steepest = near + int(slope[near:peak].argmax())
    below = np.flatnonzero(slope[start:steepest] < level)
    if slope[steepest] < level or not below.size:
        return math.nan
    last = start + below[-1]
    return float(last + 0.5 + (level - slope[last]) / (slope[last + 1] - slope[last]))


def _midway(voltage: Array, sample: float) -> float:
    """The potential on the phase plot's path, whose points lie between samples."""
    first = min(int(sample - 0.5), voltage.size - 3)
    points = np.convolve(voltage[first : first + 3], [0.5, 0.5], "valid")
    return float(np.interp(sample, [first + 0.5, first + 1.5], points))


def _relation(slopes: Array, thresholds: Array) -> dict[str, float]:
    x, y = slopes[np.isfinite(slopes)], thresholds[np.isfinite(slopes)]
    names = ("regression_slope", "intercept", "correlation", "p_value")
    if x.size < 3 or np.ptp(x) < 1e-9 or np.ptp(y) < 1e-12:
        return dict.fromkeys(names, math.nan)
    line = stats.linregress(x, y)
    values = (line.slope, line.intercept, *stats.spearmanr(x, y))
    return dict(zip(names, map(float, values), strict=True))


def _doubts(leads: Array, level: float, noise: float) -> list[Finding]:
    """What spoils the onsets, which come `leads` (s) before their peaks."""
    found = []
    if (early := int((leads > _UPSTROKE).sum())) > 0.1 * leads.size:
        message = (
            f"{early} of {leads.size} onsets lie more than 3 ms before the peak: the stimulus "
            f"itself depolarises faster than {level:g} V/s. Give a higher level."
        )
        found.append(Finding("early_onset", "warning", message))
    if missed := int(np.isnan(leads).sum()):
        message = (
            f"{missed} of {leads.size} spikes do not rise through {level:g} V/s and are left "
            "out. Give another level to include them."
        )
        found.append(Finding("onset_missed", "warning", message))
    if noise > level:
        message = (
            f"The noise in dV/dt is about {noise:.2g} V/s, above the criterion of {level:g} V/s, "
            "so onsets come late and scatter. Give a higher level."
        )
        found.append(Finding("noisy_onset", "warning", message))
    return found
