"""Testing an electrode's path with a brief, weak current, before a loop is closed through it.

The calibration says how electrode and membrane must answer a square wave. Each fault changes that
answer in a way of its own, so the likely cause is the one whose prediction fits best.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from ..._checks import Array
from ...electrode._calibration.result import Calibration
from ...electrode._compensation import response

_HALF_CYCLE, _CYCLES = 1e-3, 12  # s; long against an electrode, and short against a membrane
_MOST_CURRENT = 1e-10  # A; at ten times the gain it is still within an ordinary step
_MEMBRANE_SWING, _ELECTRODE_DROP = 3e-4, 4e-3  # V, that the current is sized not to exceed
# What an electrode's own drift can make of the answer. Gain switches go by factors of two or more.
_LEAST, _MOST = 0.6, 1.75
_SURE = 4.0  # standard errors
_OUTLIER = 4.0  # robust standard deviations; spikes and artefacts lie far beyond
_CHARGING = (1e-4, 3e-4, 1e-3, 3e-3, 1e-1)  # s; access resistance times capacitance, of any cell
_FAR = 0.03  # V from the calibration's potential; a living cell seldom moves so far at rest

ADVICE = {
    "no_current": "no current reaches the cell. The amplifier may be in I=0, its external command "
    "off, or the command's cable out",
    "no_input": "the input does not carry the cell's potential. Check its cable, channel and "
    "terminal setting, and the amplifier's output signal",
    "sign": "the input or the command has the wrong sign. Check both gains and their cables",
    "gain": "a gain is wrong. Compare the amplifier's output gain and command sensitivity with "
    "those given, or calibrate again if the electrode has changed",
    "bridge": "the bridge is on, or else the electrode's resistance has fallen. Turn the bridge "
    "off, or calibrate again",
    "electrode": "the electrode's resistance has changed. Calibrate again",
    "voltage_clamp": "the amplifier is in voltage clamp. Switch it to current clamp",
}


@dataclass(frozen=True)
class PathFault:
    """The likely `cause`, a key of `ADVICE`, and the `ratio` of the answer to the expected one."""

    cause: str
    ratio: float

    def __str__(self) -> str:
        return (
            f"answered a test pulse with {self.ratio:.0%} of what its calibration predicts. "
            f"Most likely {ADVICE[self.cause]}."
        )


def pulse_for(calibration: Calibration, headroom: float) -> Array:
    """Return the current to add to the holding one (A): no net charge, and within `headroom`."""
    half = _half_cycle(calibration)
    # It starts and ends in mid-step, so that the membrane swings about its resting potential.
    signs = np.roll(np.tile(np.repeat([1.0, -1.0], half), _CYCLES), -(half // 2))
    electrode, membrane = _answers(calibration, signs)
    sizes = (
        _MEMBRANE_SWING / np.abs(membrane).max(initial=1),
        _ELECTRODE_DROP / np.abs(electrode).max(initial=1),
    )
    return signs * max(min(*sizes, _MOST_CURRENT, headroom), 0.0)


def path_fault(
    calibration: Calibration, voltage: Array, pulse: Array, holding: float
) -> PathFault | None:
    """Judge the raw `voltage` (V) under `holding` plus `pulse` (A). None unless a fault is sure.

    Samples that were missed are NaN.
    """
    seen, half = np.isfinite(voltage), _half_cycle(calibration)
    if seen.mean() < 0.5 or not pulse.any():
        return None
    ticks = np.arange(voltage.size)
    voltage, inner = np.interp(ticks, ticks[seen], voltage[seen]), slice(half, -half)

    def fast(values: Array) -> Array:
        """Less its mean over a cycle, which takes out rest, drift and most hum."""
        return (values - uniform_filter1d(values, 2 * half))[inner][seen[inner]]

    electrode, membrane = _answers(calibration, pulse)
    measured, own, whole = fast(voltage), fast(electrode), fast(electrode + membrane)
    kept = _ordinary(measured, np.column_stack([own, whole - own]))
    measured, own, whole = measured[kept], own[kept], whole[kept]
    # With the bridge on, a small cell's membrane can still make up most of the whole answer.
    shares = _fit(measured, whole), _fit(measured, own, whole - own)
    wrong = [
        ratio + _SURE * error < _LEAST or ratio - _SURE * error > _MOST
        for ratio, error, _ in shares
    ]
    ratio, error, _ = shares[0]

    # What an amplifier subtracts or commands does not pass through the electrode.
    lag = max(calibration.delay / calibration.dt, 0.0)
    direct = np.interp(ticks - math.floor(lag + 1e-3) - 1, ticks, pulse, left=0.0)
    # A clamped cell's current jumps with the command, and relaxes as the membrane charges.
    clamped = [
        fast(lfilter([1, -1], [1, -math.exp(-calibration.dt / tau)], direct))[kept]
        for tau in _CHARGING
    ]
    total = calibration.electrode_resistance + calibration.membrane_resistance
    expected = calibration.resting_potential + holding * total
    level = float(np.median(voltage))
    moved = abs(level - expected) > _FAR
    misfits = {
        "gain": shares[0][2],
        "electrode": _fit(measured - whole, own, np.gradient(own))[2],  # Its time constant too.
        "bridge": _fit(measured - whole, fast(direct)[kept])[2],
    }
    best = min(misfits.values())
    # The output is then a current, whose size may match by chance. Its level and its shape do not.
    if moved and ratio > _SURE * error and min(_fit(measured, c)[2] for c in clamped) < 0.8 * best:
        return PathFault("voltage_clamp", ratio)
    if not any(wrong):
        return None
    shaped = misfits["gain"] < 1.1 * best
    # A bridge leaves the membrane's answer, and the electrode's while it charges.
    if shaped and abs(ratio) < max(_SURE * error, 0.02) and abs(level) < 0.5 * abs(expected):
        cause = "gain" if abs(level) > 0.03 * abs(expected) and ratio > error else "no_input"
    elif shaped and abs(ratio) < max(_SURE * error / 2, 0.02):
        cause = "no_input" if moved else "no_current"
    elif shaped:
        cause = "sign" if ratio < 0 else "gain"
    else:
        fell = shares[1][0] < 1
        cause = "bridge" if fell and misfits["bridge"] < 1.5 * best else "electrode"
    return PathFault(cause, shares[0 if wrong[0] else 1][0])


def _half_cycle(calibration: Calibration) -> int:
    return max(round(_HALF_CYCLE / calibration.dt), 4)


def _answers(calibration: Calibration, current: Array) -> tuple[Array, Array]:
    """Return the voltages across the electrode and the membrane."""
    electrode = response(calibration._electrode, current, 0.0)
    return electrode, response(calibration._full, current, 0.0) - electrode


def _ordinary(measured: Array, shapes: Array) -> np.ndarray:
    """Tell which samples are not part of a spike or an artefact."""
    size = np.abs(measured)
    kept = size <= _OUTLIER * np.median(size) / 0.675
    residuals = np.abs(measured - shapes @ np.linalg.lstsq(shapes[kept], measured[kept], None)[0])
    # What a fault leaves unexplained is small beside a spike, and must stay in.
    return kept | (residuals <= _OUTLIER * np.median(residuals) / 0.675)


def _fit(measured: Array, *shapes: Array) -> tuple[float, float, float]:
    """Return the first shape's weight, that weight's standard error, and the RMS misfit."""
    inverse = np.linalg.pinv(design := np.column_stack(shapes))
    weights = inverse @ measured
    residuals = measured - design @ weights
    # Summed by cycles, so that noise which neighbouring samples share is not taken for evidence.
    parts = [part.sum() for part in np.array_split(inverse[0] * residuals, _CYCLES - 1)]
    white = residuals.std() * np.linalg.norm(inverse[0])
    return float(weights[0]), float(max(np.linalg.norm(parts), white)), float(residuals.std())
