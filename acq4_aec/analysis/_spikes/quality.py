"""The quality coefficient: a check of compensation from spike peaks (Rossant et al. 2012)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ..._checks import Array, signal
from ..._errors import InputError
from ..._findings import Finding
from ..._frozen import FrozenArrays
from ...recording import Recording
from .detect import Spikes, spikes_of
from .peaks import Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The voltage that predicts a peak, in s from it; this and the next are the windows of Rossant et
# al. 2012.
_HISTORY = (-10e-3, -2e-3)
_DURING = (-2e-3, 1e-3)  # the current that should not matter
_TOP = (-3e-4, 3e-4)  # s from which the height is read; our own choice, within a spike
_FEWEST = 5  # spikes: the prediction takes three numbers, and a correlation needs two more


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpikeQuality(FrozenArrays):
    """How far spike peaks follow the injected current. Made by `quality_coefficient`.

    Attributes
    ----------
    coefficient, p_value : float
        Pearson's correlation of `errors` with `currents`, and its significance. Near zero is good;
        above zero too little was subtracted, and below it too much.
    errors, currents : ndarray
        For each spike used: its peak less the predicted peak (V), and the mean current (A).
    scales, coefficients : ndarray
        The coefficient with the electrode's voltage multiplied by each scale. Both are empty for
        a recording that has no raw trace.
    best_scale : float
        Where that curve crosses zero, or NaN. Times the Re in use, it is the spikes' own estimate.
    findings : tuple of Finding
    """

    coefficient: float
    p_value: float
    errors: Array
    currents: Array
    scales: Array
    coefficients: Array
    best_scale: float
    findings: tuple[Finding, ...]

    def plot(self) -> Figure:
        """Draw the correlation and its course with mistuning; return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.spikes import quality_figure

        return quality_figure(self)

    def __float__(self) -> float:
        return self.coefficient

    def __repr__(self) -> str:
        best = "" if math.isnan(self.best_scale) else f", zero at {self.best_scale:.2f} times Re"
        return (
            f"<SpikeQuality: coefficient {self.coefficient:.2f} (p = {self.p_value:.2g}) "
            f"from {self.errors.size} spikes{best}>"
        )


def quality_coefficient(
    source: Recording | Spikes, *, scales: ArrayLike | None = None
) -> SpikeQuality:
    """Test a compensation on the spikes, whose peaks should not depend on the current.

    Each peak is predicted from the level and slope of the voltage 10 to 2 ms before it. The
    coefficient correlates what is left with the mean current from 2 ms before to 1 ms after.

    Parameters
    ----------
    source : Recording or Spikes
    scales : array_like, optional
        The mistunings to try, as multiples of the electrode resistance that was used: by default
        0.5 to 1.5. They need a recording that was compensated here, and so keeps its raw trace.

    Returns
    -------
    SpikeQuality
        Its `coefficient` is near zero when the compensation is right.

    Notes
    -----
    It uses no subthreshold response, so it is independent of the calibration and of the fit. It
    needs a fluctuating current, and five spikes with no other in the 13 ms before. It takes the
    cell's resistance at the peak as zero, which is least true of small spikes. The findings are
    ``few_spikes`` (under 20) and ``peaks_follow_current`` (p < 0.01).

    References
    ----------
    .. [1] Rossant et al. (2012). A calibration-free electrode compensation method. Journal of
       Neurophysiology 108, 2629-2639.
    """
    spikes = spikes_of(source, _FEWEST, "The quality coefficient")
    recording, dt = spikes.recording, spikes.recording.dt
    factors = _scales(recording, scales)
    peaks = _isolated(spikes)
    currents = _cut(recording.current, peaks, _DURING, dt).mean(axis=1)
    if np.ptp(currents) < 1e-12:
        raise InputError(
            f"The current is {currents[0] * 1e9:.3g} nA at every spike, so the peaks say nothing "
            "about the electrode. Use a fluctuating current."
        )
    raw = recording.uncompensated().voltage
    kept = [_cut(recording.voltage, peaks, span, dt) for span in (_HISTORY, _TOP)]
    given = [_cut(raw, peaks, span, dt) for span in (_HISTORY, _TOP)]

    def errors(scale: float) -> Array:
        return _errors(*(r - scale * (r - v) for r, v in zip(given, kept, strict=True)))

    coefficient, p_value = _pearson(errors(1.0), currents)
    curve = np.array([_pearson(errors(scale), currents)[0] for scale in factors])
    return SpikeQuality(
        coefficient=coefficient,
        p_value=p_value,
        errors=errors(1.0),
        currents=currents,
        scales=factors,
        coefficients=curve,
        best_scale=_zero(factors, curve),
        findings=(*spikes.findings, *_doubts(peaks.size, coefficient, p_value)),
    )


def _scales(recording: Recording, scales: ArrayLike | None) -> Array:
    if scales is None:
        return np.linspace(0.5, 1.5, 0 if recording.raw is None else 41, dtype=np.float64)
    if recording.raw is None:
        raise InputError(
            "Mistuning needs the raw trace too, and this recording has none. "
            "Pass the result of compensate()."
        )
    return np.unique(signal("scales", scales))


def _isolated(spikes: Spikes) -> Indices:
    """The peaks whose history lies in the sweep and holds no other spike."""
    times = spikes.times
    clear = np.diff(times, prepend=-2e-3) > 3e-3 - _HISTORY[0]
    peaks = spikes.indices[clear & (times + 2 * _DURING[1] < spikes.recording.duration)]
    if peaks.size < _FEWEST:
        raise InputError(
            f"The quality coefficient needs {_FEWEST} spikes with 13 ms free of spikes before "
            f"them, and the sweep has {peaks.size}. Use a longer sweep or a lower firing rate."
        )
    return peaks


def _cut(values: Array, peaks: Indices, span: tuple[float, float], dt: float) -> Array:
    return values[peaks[:, None] + np.arange(round(span[0] / dt), round(span[1] / dt) + 1)]


def _errors(history: Array, top: Array) -> Array:
    lines = np.polyfit(np.linspace(-1, 1, history.shape[1]), history.T, 1).T
    design, heights = lines - lines.mean(axis=0), top.max(axis=1) - top.max(axis=1).mean()
    return heights - design @ np.linalg.lstsq(design, heights, rcond=None)[0]


def _pearson(errors: Array, currents: Array) -> tuple[float, float]:
    if errors.std() < 1e-12:
        return 0.0, 1.0
    r = float(np.corrcoef(errors, currents)[0, 1])
    freedom = errors.size - 4  # the prediction has used two more than a plain correlation
    return r, float(2 * stats.t.sf(abs(r) * math.sqrt(freedom / max(1 - r * r, 1e-15)), freedom))


def _zero(scales: Array, curve: Array) -> float:
    """The downward crossing nearest to the resistance in use."""
    at = np.flatnonzero((curve[:-1] > 0) & (curve[1:] <= 0))
    zeros = scales[at] + np.diff(scales)[at] * curve[at] / (curve[at] - curve[at + 1])
    return float(zeros[np.abs(zeros - 1).argmin()]) if at.size else math.nan


def _doubts(count: int, coefficient: float, p_value: float) -> list[Finding]:
    found = []
    if count < 20:
        message = (
            f"With {count} spikes, chance alone gives a coefficient of about "
            f"±{(count - 3) ** -0.5:.1f}. Record 20 or more."
        )
        found.append(Finding("few_spikes", "warning", message))
    if p_value < 0.01:
        message = (
            f"Spike peaks follow the current (coefficient {coefficient:.2f}), as if too "
            f"{'little' if coefficient > 0 else 'much'} resistance were subtracted. Compare the "
            "scale at which the coefficient is zero with the accuracy that you need."
        )
        if coefficient > 0:  # The true potential of the virtual rig's trees gives 0.2 and 0.5.
            message += " The true peaks of a small soma follow it too, with coefficients up to 0.5."
        found.append(Finding("peaks_follow_current", "warning", message))
    return found
