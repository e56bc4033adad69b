"""Spike detection from the histogram of peaks (Rossant et al. 2012)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from ..._checks import Array, finite, signal
from ..._errors import InputError
from ..._findings import Finding
from ..._frozen import FrozenArrays
from ...recording import Recording
from . import peaks as _peaks
from .artefacts import FULL_SIZE, electrical, unlike_the_spikes
from .passive_response import passive_response
from .resets import resets
from .small import gathers_speed, small_spikes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARTEFACT = 5e-3  # V from end to end of the electrode's share, above which the user is told
_SLIGHT = 2e-3  # V of rise, below which a peak is not worth examining
# In s. Charge that has yet to spread from the soma looks like an electrode. On six well-compensated
# trees it equalled at most 2.1 ms of the membrane's charging.
_SPREADING = 3e-3
_LEFT_OVER = 2e6  # Ω that even a good compensation may seem to leave
_DRIVING_FORCE = 65e-3  # V from rest to where excitation reverses, which no EPSP passes
_EVOKED = 5e-3  # s between a spike's peak and the edges of a brief pulse that evokes it, at most


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spikes(FrozenArrays):
    """The action potentials of one sweep. Made by `detect_spikes`; ``len()`` counts them.

    Attributes
    ----------
    indices : ndarray of int
        The sample of each peak.
    peaks, subthreshold_peaks : ndarray
        The two modes of the histogram (V): the potential at each spike and at every other peak.
    threshold : float
        The potential that divides the modes (V); NaN without spikes, unless it was given.
    hit_rate, false_alarm_rate : float
        The share of each mode above `threshold`, taking it as normal; NaN for an empty mode.
    findings : tuple of Finding
    recording : Recording
    voltage : ndarray
        The trace that was searched (V): the recording's, less any electrode found in it.
    """

    indices: _peaks.Indices
    peaks: Array
    subthreshold_peaks: Array
    threshold: float
    hit_rate: float
    false_alarm_rate: float
    findings: tuple[Finding, ...]
    recording: Recording
    voltage: Array

    @property
    def times(self) -> Array:
        """Time of each peak from the start of the sweep (s)."""
        return self.indices.astype(np.float64) * self.recording.dt

    @property
    def rate(self) -> float:
        """Mean firing rate (Hz)."""
        return len(self) / self.recording.duration

    def __len__(self) -> int:
        return self.indices.size

    def plot(self) -> Figure:
        """Draw the trace and the histogram of its peaks, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.spikes import spikes_figure

        return spikes_figure(self)

    def __repr__(self) -> str:
        text = f"{len(self) or 'none'} in {self.recording.duration:g} s"
        if len(self):
            text += (
                f", above {self.threshold * 1e3:.1f} mV, hit rate {self.hit_rate:.2%}, "
                f"false alarms {self.false_alarm_rate:.2%}"
            )
        return f"<Spikes: {'; '.join([text, *(finding.code for finding in self.findings)])}>"


def detect_spikes(
    recording: Recording | ArrayLike, *, threshold: float | None = None, dt: float | None = None
) -> Spikes:
    """Find the action potentials of a sweep, and none if it has none.

    Parameters
    ----------
    recording : Recording or array_like
        Best compensated. If it is not, a rough estimate of the electrode's voltage is taken off
        first, unless every pulse evokes a spike, and the result carries the finding
        "uncompensated". With `dt`, the potential (V) alone will do.
    threshold : float, optional
        Count every distinct peak above this potential (V), whatever its shape: for cells whose
        spikes are too small or too slow to be recognised.
    dt : float, optional
        The sampling interval (s) of an array.

    Returns
    -------
    Spikes
        Their times and peaks, and how well they stand apart from other peaks.

    Notes
    -----
    The histogram of peaks has two modes, spikes and the rest. Any histogram can be split, so the
    upper mode starts from peaks that no passive response to the current explains, that stand clear
    of noise and hum, and that within 3 ms rise by:

    - 15 mV, lose half of it in 1 ms, and pass -40 mV or the trace's median + 25 mV; or
    - 15 mV, lose half of it in 3 ms, and pass -30 mV or the median + 42 mV; or
    - 35 mV, lose half of it in 15 ms, and pass -15 mV or the median + 65 mV.

    Smaller peaks join them if they lie above the histogram's valley and are half as tall, or
    continue a burst. Spikes down to 5 mV count if they are alike, brief, and fall back to where
    they began. So does the reset of an integrate-and-fire model: a climb that ends in a fall of 8
    mV within 0.3 ms, while the current does not fall. In a raw trace the end of a ramp of current
    looks the same, so give the true current.

    On a raw trace, spikes inside an artefact of several hundred millivolts are missed, and the
    count is wrong if the voltage lags the current by over 0.8 ms. A raw trace under steps alone is
    not always recognised as raw.

    The codes of the findings:

    - ``uncompensated``: over 5 mV, and over 2 MΩ, follows the current within about a millisecond.
    - ``modes_overlap``: no gap divides the modes, and hits are under 95% or false alarms over 1%.
    - ``glitches``: peaks were left out as too sudden, or far narrower or lower than the spikes.
    - ``small_spikes``, ``possible_spikes``: small peaks were counted, or were not. See the plot.
    - ``like_epsps``: the peaks counted start abruptly, and are under 35 mV or slow to fall.
    - ``evoked``: in a compensated sweep every pulse evokes a spike, which hides any electrode.

    References
    ----------
    .. [1] Rossant et al. (2012). A calibration-free electrode compensation method. Journal of
       Neurophysiology 108, 2629-2639.

    Examples
    --------
    >>> import numpy as np
    >>> import acq4_aec as aec
    >>> t = np.arange(3000) * 1e-4
    >>> voltage = -0.065 + sum(0.09 * np.exp(-(((t - at) / 4e-4) ** 2)) for at in (0.1, 0.2))
    >>> aec.detect_spikes(voltage, dt=1e-4).times.round(4).tolist()
    [0.1, 0.2]
    """
    recording = _as_recording(recording, dt)
    if threshold is not None and abs(threshold := finite("threshold", threshold)) > 1:
        raise InputError(f"threshold is {threshold:g}, too large for volts. -20 mV is -0.02.")
    voltage, current = recording.voltage, recording.current
    electrode, membrane, charging = passive_response(voltage, current, recording.dt)
    search = partial(_search, recording, electrode, voltage - electrode - membrane, threshold)
    balanced = recording.raw is not None or recording.signal_path.bridge
    own = _SPREADING * charging if balanced else 0.0
    if np.ptp(electrode) <= max(_ARTEFACT, _LEFT_OVER * np.ptp(current), own):
        return search(voltage, [])
    told = [_uncompensated(recording, float(np.ptp(electrode)))]
    if threshold is not None:
        return search(voltage, told)
    spikes = search(voltage - (electrode - electrode[np.abs(current).argmin()]), told)
    # Much of a spike that comes with every pulse passes for the electrode's voltage.
    return search(voltage, [_locked(recording)]) if _at_every_edge(spikes) else spikes


def _search(
    recording: Recording,
    electrode: Array,
    active: Array,
    threshold: float | None,
    voltage: Array,
    findings: list[Finding],
) -> Spikes:
    """The spikes of `voltage`. `active` is the recording less its whole passive response."""
    dt = recording.dt
    noise = _peaks.white_noise_level(active)
    smooth, active = _peaks.smoothed(voltage, dt, noise), _peaks.smoothed(active, dt, noise)
    noise *= _peaks.noise_gain(dt, noise)

    peaks = _peaks.local_peaks(smooth, dt)
    if threshold is None:
        doubt = 8 * noise + _doubt(recording, electrode, peaks)
        peaks, chosen, remarks = _by_shape(voltage, smooth, active, peaks, dt, doubt)
        findings = findings + remarks
        spikes = np.union1d(peaks[chosen], resets(smooth, active, recording.current, dt, noise))
        peaks = np.union1d(peaks, spikes)
        chosen = np.isin(peaks, spikes)
    else:
        chosen = smooth[peaks] > threshold
    indices = _peaks.distinct(smooth, peaks[chosen], dt, noise)
    others = peaks[~chosen]
    if threshold is None:
        others, threshold = _lower_mode(smooth, indices, others)
    hits = _share_above(smooth[indices], threshold, noise)
    false_alarms = _share_above(smooth[others], threshold, noise)
    if (hits < 0.95 or false_alarms > 0.01) and not _apart(smooth[indices], smooth[others], noise):
        findings = [*findings, _overlap(hits, false_alarms)]
    return Spikes(
        indices=indices,
        peaks=voltage[indices],
        subthreshold_peaks=smooth[others],
        threshold=threshold,
        hit_rate=hits,
        false_alarm_rate=false_alarms,
        findings=tuple(findings),
        recording=recording,
        voltage=voltage,
    )


def _at_every_edge(spikes: Spikes) -> bool:
    """Whether nine tenths of the current's change, in squares, come beside a spike."""
    recording = spikes.recording
    change, beside = np.diff(recording.current) ** 2, np.zeros(len(recording) - 1, bool)
    reach = round(_EVOKED / recording.dt)
    for index in spikes.indices:
        beside[max(index - reach, 0) : index + reach] = True
    return bool(change[beside].sum() > 0.9 * change.sum())


def _as_recording(given: Recording | ArrayLike, dt: float | None) -> Recording:
    if isinstance(given, Recording):
        if dt is not None:
            raise InputError("A Recording has its own sampling interval. Leave dt out.")
        return given
    if dt is None:
        raise InputError(
            f"Expected a Recording, not {type(given).__name__}. Make one with read(path), or give "
            "the potential in volts with its sampling interval: detect_spikes(voltage, dt=1e-4)."
        )
    voltage = signal("voltage", given)
    return Recording(voltage, np.zeros(voltage.size), dt)


def spikes_of(source: Recording | Spikes, least: int, purpose: str) -> Spikes:
    """Return `source`'s spikes, or raise if `purpose` needs more of them."""
    spikes = source if isinstance(source, Spikes) else detect_spikes(source)
    if len(spikes) < least:
        raise InputError(
            f"{purpose} needs at least {least} spike(s), and the sweep has {len(spikes)}. "
            "Use a longer sweep or a stronger stimulus."
        )
    return spikes


def _by_shape(
    voltage: Array, smooth: Array, active: Array, peaks: _peaks.Indices, dt: float, doubt: Array
) -> tuple[_peaks.Indices, _peaks.Mask, list[Finding]]:
    """The `peaks` that are no artefacts, which of these are spikes, and what to tell of them."""
    chosen = _peaks.classify(smooth, active, peaks, dt, doubt)
    stray, small, shaped = np.zeros((3, peaks.size), bool)
    tall = chosen | (_peaks.drop(smooth, peaks, -_peaks.RISE_TIME, dt) > np.maximum(doubt, _SLIGHT))
    stray[tall] = electrical(voltage, peaks[tall], dt)
    left = ~chosen & ~stray
    small[left], shaped[left] = small_spikes(smooth, active, peaks[left], dt, doubt[left])
    proposed = chosen | small
    sound = proposed & ~stray
    stray[sound] = unlike_the_spikes(smooth, peaks[sound], dt)
    spikes, refused = proposed & ~stray, proposed & stray

    findings = [_glitches(peaks[refused] * dt)] if refused.any() else []
    if (small & spikes).any():
        findings.append(_small(peaks[small & spikes] * dt))
    elif spikes.any():
        findings += _resemblance(smooth, peaks[spikes], dt)
    elif shaped.any():
        findings.append(_possible(peaks[shaped] * dt, smooth[peaks[shaped]]))
    return peaks[~refused], spikes[~refused], findings


def _resemblance(voltage: Array, spikes: _peaks.Indices, dt: float) -> list[Finding]:
    """What to tell if the typical spike is as small, or as slow to fall, as a large EPSP."""
    rise, fall = (
        np.median(_peaks.drop(voltage, spikes, side * _peaks.RISE_TIME, dt)) for side in (-1, 1)
    )
    within_reach = np.median(voltage[spikes]) - np.quantile(voltage, 0.02) < _DRIVING_FORCE
    small = rise < FULL_SIZE
    if (small or fall < rise / 2) and within_reach and not gathers_speed(voltage, spikes, dt):
        return [_like_epsps(spikes * dt)]
    return [_small(spikes * dt)] if small else []


def _doubt(recording: Recording, electrode: Array, peaks: _peaks.Indices) -> Array:
    """The rise (V) that the electrode could give each peak, beyond its estimated share."""
    doubt = 0.08 * _peaks.swing(electrode, peaks, recording.dt)
    jumps = _peaks.swing(recording.current, peaks, recording.dt)
    if peaks.size:  # the transient at a lone edge of the current
        doubt += np.minimum(50e6 * jumps, 25e-3) * (jumps > 5 * np.median(jumps))
    return doubt


def _lower_mode(
    voltage: Array, spikes: _peaks.Indices, others: _peaks.Indices
) -> tuple[_peaks.Indices, float]:
    """The `others` that are no part of a spike, and the level (V) between them and the spikes."""
    if not spikes.size:
        return others, math.nan
    median = np.median(voltage, keepdims=True)
    half_way = (voltage[spikes].min() + median[0]) / 2
    others = others[~_peaks.on_flanks(voltage, others, spikes, half_way)]
    return others, _peaks.dividing_level(
        voltage[spikes], voltage[others] if others.size else median
    )


def _apart(spikes: Array, others: Array, noise: float) -> bool:
    """Whether a clear gap divides the modes. Under a step, the lower one is far from normal."""
    if not (spikes.size and others.size):
        return False
    return bool(spikes.min() - others.max() > 2 * max(float(spikes.std()), noise))


def _share_above(values: Array, level: float, noise: float) -> float:
    if values.size == 0:
        return math.nan
    return float(ndtr((values.mean() - level) / max(values.std(), noise, 1e-9)))


def _uncompensated(recording: Recording, size: float) -> Finding:
    remedy = (
        "Compensate it first, with a calibration or fit_electrode(recording).compensate()."
        if recording.raw is None
        else "Its compensation does not suit this electrode: calibrate again, or use fit_electrode."
    )
    return Finding(
        "uncompensated",
        "warning",
        f"The trace looks uncompensated: {size * 1e3:.0f} mV of it follows the current within "
        f"about a millisecond, so spikes are distorted, their peaks are rough, and some may be "
        f"missed. {remedy}",
    )


def _locked(recording: Recording) -> Finding:
    return Finding(
        "uncompensated" if recording.raw is None else "evoked",
        "warning" if recording.raw is None else "info",
        "Every pulse of current evokes a spike, so this sweep cannot show how much of the trace is "
        "the electrode's. Peaks are given as they are in it. Those within a pulse are right only "
        "if the bridge was balanced or a calibration has compensated them.",
    )


def _like_epsps(times: NDArray[np.floating]) -> Finding:
    return Finding(
        "like_epsps",
        "warning",
        f"The {times.size} peak(s) counted, the first at {times[0]:.4f} s, start abruptly and are "
        "small or slow to fall, so they may be synaptic potentials or responses to a stimulus. "
        "Look at the plot, and give a threshold if they are.",
    )


def _glitches(times: NDArray[np.floating]) -> Finding:
    return Finding(
        "glitches",
        "info",
        f"{times.size} peak(s), the first at {times[0]:.4f} s, were too sudden, narrow or low for "
        "this cell's spikes, and were taken for artefacts. Give a threshold to count them.",
    )


def _small(times: NDArray[np.floating]) -> Finding:
    return Finding(
        "small_spikes",
        "info",
        f"Small spikes, the first at {times[0]:.4f} s, were told from synaptic potentials by their "
        "shape and their likeness. Look at the plot.",
    )


def _possible(times: NDArray[np.floating], heights: Array) -> Finding:
    return Finding(
        "possible_spikes",
        "warning",
        f"{times.size} small, brief peak(s), the first at {times[0]:.4f} s, could be spikes or "
        f"synaptic potentials, and were not counted. To count them, give a threshold just below "
        f"{heights.min() * 1e3:.1f} mV.",
    )


def _overlap(hits: float, false_alarms: float) -> Finding:
    return Finding(
        "modes_overlap",
        "warning",
        f"Height alone does not set spikes apart from other peaks (hit rate {hits:.1%}, false "
        f"alarms {false_alarms:.1%}). Look at the plot before relying on the count.",
    )
