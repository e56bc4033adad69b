"""The peaks of a trace, and which of them are action potentials.

The histogram of peaks always has an upper end, so a split of it proves nothing. Peaks that are
beyond doubt spikes are found first, by shape; the histogram's valley then settles the others.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ..._checks import Array

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_APART = 0.5e-3  # s on either side of a peak in which nothing is higher
# These and the rows below are judgements of what a spike looks like, held to the cells of
# tests/analysis/test_spike_detection.py. A spike rises within this time (s).
RISE_TIME = 3e-3
_LEAST_RISE = 8e-3  # V; also the least dip between two spikes
_BURST_INTERVAL = 25e-3  # s within which a smaller peak may continue a burst
_REFRACTORY = 2.5e-3  # s within which two peaks need a deep notch between them to be two spikes
# A certain spike fits one row: least rise (V), time to lose half of it (s), and a peak above
# either a potential or a height over the trace's median (V), which allows for an offset.
_CERTAIN = (
    (15e-3, 1e-3, -40e-3, 25e-3),
    (15e-3, 3e-3, -30e-3, 42e-3),
    (35e-3, 15e-3, -15e-3, 65e-3),
)


def white_noise_level(voltage: Array) -> float:
    """Return the SD (V) of the noise that is independent from sample to sample."""
    if voltage.size < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(voltage, 2)))) / (0.6745 * 6**0.5)


def smoothed(voltage: Array, dt: float, noise: float) -> Array:
    """Average over 0.1 ms, or up to 0.6 ms if that is needed to bring `noise` (V) to 1 mV."""
    width = _width(dt, noise)
    return uniform_filter1d(voltage, width, mode="nearest") if width > 1 else voltage


def noise_gain(dt: float, noise: float) -> float:
    """Return the share of white `noise` that `smoothed` leaves."""
    return float(_width(dt, noise) ** -0.5)


def local_peaks(voltage: Array, dt: float) -> Indices:
    """Return where the slope turns downward and nothing close by is higher."""
    top = voltage == maximum_filter1d(voltage, 2 * max(round(_APART / dt), 1) + 1)
    return np.flatnonzero(top[1:-1] & (voltage[1:-1] > voltage[:-2])) + 1


def swing(voltage: Array, peaks: Indices, dt: float) -> Array:
    """Return the range of `voltage` within a millisecond of each of `peaks`."""
    width = 2 * round(1e-3 / dt) + 1
    return maximum_filter1d(voltage, width)[peaks] - minimum_filter1d(voltage, width)[peaks]


def drop(voltage: Array, peaks: Indices, time: float, dt: float) -> Array:
    """Return how far the trace goes below each peak in `time` after it (before, if negative)."""
    half = max(round(abs(time) / dt / 2), 1)
    lowest = minimum_filter1d(
        voltage, 2 * half + 1, mode="nearest", origin=half * (1, -1)[time > 0]
    )
    return voltage[peaks] - lowest[peaks]


def around(values: Array, where: Indices, first: int, stop: int) -> Array:
    """Return a row for each of `where`: the `values` from `first` to before `stop` samples on."""
    return values[np.clip(where[:, None] + np.arange(first, stop), 0, values.size - 1)]


def classify(voltage: Array, active: Array, peaks: Indices, dt: float, doubt: Array) -> Mask:
    """Tell which `peaks` are spikes.

    `active` is `voltage` less its passive response, and `doubt` (V) the rise that noise or
    an error in that response could give each peak.
    """
    heights = voltage[peaks]
    rise = np.minimum(drop(voltage, peaks, -RISE_TIME, dt), drop(active, peaks, -RISE_TIME, dt))
    excess = active - _baseline(active, dt)
    # Noise and hum reach as far down as up; spikes do not.
    low, middle = np.quantile(excess, [0.16, 0.5])
    reach = min(6.5 * (middle - low), 1.8 * (middle - excess.min()))
    plausible = rise > np.maximum(_LEAST_RISE, doubt)
    outstanding = plausible & (excess[peaks] - middle > reach)

    def falls(time: float) -> Mask:
        cut_short = peaks + time / dt >= voltage.size
        return (drop(active, peaks, time, dt) >= rise / 2) | (cut_short & (rise > 50e-3))

    certain = np.zeros(peaks.size, bool)
    median = np.median(voltage)
    for least, time, potential, height in _CERTAIN:
        high = heights > min(potential, median + height)
        certain |= outstanding & (rise >= least) & high & falls(time)
    if not certain.any():
        return certain
    shaped, typical = certain, np.median(rise[certain])
    certain = shaped & (rise > 0.4 * typical)
    plausible &= falls(6e-3)
    upper = heights > _valley(heights, certain)
    spikes = certain | (plausible & upper & (rise > typical / 2))
    last = None
    for index in np.flatnonzero(spikes | plausible | shaped):  # spikes shrink along a burst
        if last is not None:
            soon = (peaks[index] - peaks[last]) * dt < _BURST_INTERVAL
            alike = rise[index] > 0.6 * rise[last]
            spikes[index] |= (soon and upper[index]) or (alike and (soon or shaped[index]))
        last = index if spikes[index] else last
    return spikes


def distinct(voltage: Array, peaks: Indices, dt: float, noise: float) -> Indices:
    """Keep only the highest of peaks that no real dip separates, as on a noisy top."""
    if peaks.size < 2:
        return peaks
    troughs = np.minimum.reduceat(voltage, peaks)
    kept, trough, median = [peaks[0]], np.inf, np.median(voltage)
    for peak, before in zip(peaks[1:], troughs, strict=False):
        trough = min(trough, before)
        lower, higher = sorted((voltage[peak], voltage[kept[-1]]))
        # A notch on the flank of a spike, as from the edge of a pulse, is not a second spike.
        notch = (higher - median) / 3 if (peak - kept[-1]) * dt < _REFRACTORY else 0.0
        if lower - trough > max(_LEAST_RISE, 8 * noise, notch):
            kept.append(peak)
            trough = np.inf
        elif voltage[peak] > voltage[kept[-1]]:
            kept[-1], trough = peak, np.inf
    return np.array(kept)


def on_flanks(voltage: Array, peaks: Indices, spikes: Indices, level: float) -> Mask:
    """Tell which `peaks` share an excursion above `level` (V) with one of `spikes`."""
    excursion = np.cumsum(voltage <= level)
    return np.isin(excursion[peaks], excursion[spikes]) & (voltage[peaks] > level)


def dividing_level(spikes: Array, others: Array) -> float:
    """Return the potential that sorts the two sets of peaks with fewest errors, midway in a gap."""
    values = np.concatenate([others, spikes])
    order = np.argsort(values, kind="stable")
    errors = np.cumsum(np.where(order >= others.size, 1, -1))[:-1]
    best = int(errors.argmin())
    return float(values[order[best : best + 2]].mean())


def _width(dt: float, noise: float) -> int:
    return 2 * int(min(max(1e-4 / dt, (noise / 1e-3) ** 2), 6e-4 / dt) / 2 + 1e-6) + 1


def _baseline(voltage: Array, dt: float) -> Array:
    width = min(max(round(0.04 / dt), 1), voltage.size)
    medians = np.median(voltage[: voltage.size // width * width].reshape(-1, width), axis=1)
    return np.interp(np.arange(voltage.size), (np.arange(medians.size) + 0.5) * width, medians)


def _valley(heights: Array, certain: Mask) -> float:
    """The middle of the histogram's longest empty stretch below the certain spikes."""
    top = heights[certain].min()
    below = heights[heights < top]
    if below.size == 0:
        return float(top)
    values = np.sort(np.append(below[below >= np.median(below)], top))
    widest = int(np.diff(values).argmax())
    return float(values[widest : widest + 2].mean())
