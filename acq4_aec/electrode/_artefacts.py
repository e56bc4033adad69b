"""Finding what in a recording is not a linear response: clipping, spikes and mains hum."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from .._checks import Array
from ._least_squares import Mask, NormalEquations

Indices = NDArray[np.intp]

# The least change (V) within a time (s) that marks a spike.
_UPSTROKE = (12e-3, 2e-3)  # a slow electrode leaves little more of it
_RESET = (-4e-3, 5e-4)  # all that an integrate-and-fire model may show
_PEAK = (15e-3, 3e-3)  # its least height over the trace that long before and after
_APART = 2e-3  # s within which marks belong to one spike: about its refractory period
_MAINS = (50.0, 60.0)


def at_rails(values: Array) -> Mask:
    """Mark samples that pile up on the signal's highest or lowest value."""
    clipped = np.zeros(values.size, dtype=bool)
    for signed in (values, -values):
        on_rail = signed == signed.max()
        count = int(on_rail.sum())
        if 3 <= count < values.size:
            # A coarse converter repeats values too, but less often at the edge than just inside.
            inside = signed[~on_rail]
            neighbours = int((inside == inside.max()).sum())
            if count > neighbours + 2 + 3 * np.sqrt(neighbours):
                clipped |= on_rail
    return clipped


def is_stepped(current: Array, dt: float) -> bool:
    """Whether a few steps, under 100 a second, carry nearly all of the current's change."""
    steps = np.abs(np.diff(current))
    return bool(np.mean(steps > 0.1 * steps.max(initial=0)) < 100 * dt)


def robust_sd(values: Array) -> float:
    """Standard deviation from the median absolute deviation, which rare events do not inflate."""
    sample = values[:: 1 + values.size // 20_000]
    return float(1.4826 * np.median(np.abs(sample - np.median(sample))))


def find_spikes(residual: Array, dt: float, valid: Mask) -> Indices:
    """Return the samples at which spikes take off in a trace cleared of the linear response."""
    upstrokes, resets = (_jumps(residual, dt, valid, *sign) for sign in (_UPSTROKE, _RESET))
    # A reset lasts, where a mistimed sample comes straight back.
    span, index = max(round(_RESET[1] / dt), 2), np.flatnonzero(resets)
    near = residual[np.clip(index[:, None] + np.arange(-2 * span, span), 0, residual.size - 1)]
    resets[index] = near[:, -span:].max(axis=1) - near[:, :span].min(axis=1) < _RESET[0] / 2
    # A fall or two on their own are more likely a glitch.
    return _firsts(upstrokes | resets if _firsts(resets, dt).size > 2 else upstrokes, dt)


def spikes_between_steps(voltage: Array, current: Array, dt: float) -> Indices:
    """Return where spikes rise under a stepped current: upstrokes and peaks that no step explains.

    This needs no kernel, which a few steps would let a spike become a part of.
    """
    height, third = _PEAK[0], max(round(_PEAK[1] / 3 / dt), 1)
    span, size = 3 * third, voltage.size
    v, i = (np.pad(each, span, mode="edge") for each in (voltage, current))
    rise, earlier = (
        v[span - k : span - k + size] - v[span - k - third :][:size] for k in (0, third)
    )
    step = 0.1 * np.ptp(current) + 1e-15
    lowest = minimum_filter1d(current, span + 1, origin=span // 2)
    upstrokes = (rise > height + earlier.clip(0)) & (current - lowest < step)
    peaks = voltage - np.maximum(v[:size], v[2 * span :]) > height
    peaks &= maximum_filter1d(current, 2 * span + 1) - i[2 * span :] < step
    return _firsts(upstrokes | peaks, dt)


def _jumps(values: Array, dt: float, valid: Mask, change: float, time: float) -> Mask:
    span = max(round(time / dt), 1)
    steep = np.zeros(values.size, dtype=bool)
    if values.size > 2 * span:
        moved = (values[span:] - values[:-span]) / change
        steep[span:] = (moved > max(1, 6 * robust_sd(moved))) & valid[span:] & valid[:-span]
    return steep


def _firsts(marked: Mask, dt: float) -> Indices:
    found, apart = np.flatnonzero(marked), round(_APART / dt) + 1
    return found[np.diff(found, prepend=-2 * apart) > apart]


def outside_spikes(spikes: Indices, size: int, dt: float) -> Mask:
    """Mark all but 5 ms before to 20 ms after each spike, or less where the cell fires fast."""
    shrink = min(1.0, 0.6 * size * dt / max(spikes.size, 1) / 25e-3)
    before, after = round(max(5e-3 * shrink, 2e-3) / dt), round(max(20e-3 * shrink, 5e-3) / dt)
    keep = np.ones(size, dtype=bool)
    for spike in spikes:
        keep[max(spike - before, 0) : spike + after] = False
    return keep


def unbroken(valid: Mask, reach: int) -> Mask:
    """Mark the samples that are valid along with the `reach` samples before them."""
    kept = valid.copy()
    kept[:reach] = False
    for lag in range(1, reach + 1):
        kept[lag:] &= valid[:-lag]
    return kept


def find_hum(residual: Array, dt: float, valid: Mask) -> list[float]:
    """Return the frequencies (Hz) of the mains harmonics that stand out of the residual."""
    group = max(int(4e-4 / dt), 1)
    steps = np.diff(residual, prepend=residual[0]) * unbroken(valid, 1)
    coarse = steps[: steps.size // group * group].reshape(-1, group).sum(axis=1)
    size = fft.next_fast_len(4 * coarse.size, real=True)
    power = np.abs(fft.rfft(coarse, size)) ** 2
    spacing = 1 / (size * group * dt)
    half_width = max(15.0, 40 * spacing)
    lines: list[float] = []
    for nominal in sorted({mains * k for mains in _MAINS for k in range(1, 8)}):
        low, high = round(0.98 * nominal / spacing), round(1.02 * nominal / spacing) + 1
        around = power[max(round((nominal - half_width) / spacing), 1) :][
            : round(2 * half_width / spacing)
        ]
        if low < 1 or high >= power.size:
            continue
        peak = low + int(power[low:high].argmax())
        left, top, right = power[peak - 1 : peak + 2]
        if top > 25 * np.median(around) and top > max(left, right):
            line = (peak + 0.5 * (left - right) / (left - 2 * top + right)) * spacing
            if not lines or line - lines[-1] > 4 * spacing:
                lines.append(float(line))
    return lines


def sinusoids(frequencies: list[float], size: int, dt: float) -> list[Array]:
    """Return a sine and a cosine at each frequency."""
    phases = [2 * np.pi * frequency * dt * np.arange(size) for frequency in frequencies]
    return [wave(phase) for phase in phases for wave in (np.sin, np.cos)]


def whitening_filter(noise: Array, dt: float, valid: Mask) -> Array:
    """Return the taps of the autoregressive filter that makes `noise` white."""
    order = int(np.clip(1e-3 / dt, 4, 12))
    centred = noise - noise[valid].mean()
    sums = NormalEquations.of(centred[:-1], centred[order:], unbroken(valid, order)[order:])
    # A white floor keeps the filter from boosting frequencies that the amplifier has removed.
    steps = 2 * abs(sums.energy - sums.vector[0])
    floor = 0.02 * steps + sums.count * 1e-14 + 1e-10 * sums.energy + 1e-30
    predictor = np.linalg.solve(sums.matrix + floor * np.eye(order), sums.vector)
    return np.concatenate([[1.0], -predictor])


def filtered(taps: Array, values: Array) -> Array:
    """Apply a short causal filter. The first ``len(taps) - 1`` samples are not meaningful."""
    return np.asarray(np.convolve(values, taps)[: values.size], np.float64)
