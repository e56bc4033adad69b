"""What a calibration says the reading and the true potential do under a current, for the guards.

The membrane's step response, ``K - Ke``, is written as a sum of exponentials, which holds for a
tree as for one compartment. A few early taps add what the reading has besides: its lag, and the
transient that a bridge leaves.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import nnls

from ..._checks import Array
from ...electrode._calibration.result import Calibration
from .._stability.gain_margin import loop_kernel, stability
from . import records as at

_QUICKEST_MODE = 1e-4  # s; a soma of 5 pF behind 20 MΩ of dendrites
_LONGEST_STRIDE = 2e-4  # s, between the samples of a trial; longer ones would decide too late
_SHARP_ENOUGH = 0.2  # of the electrode's response that a stride should hold, to stand above noise
_TAIL = 0.25  # of a bridge's part in a whole edge; a trial with less has caught only the tail
_TYPICAL = 1e7  # Ω, the least that an electrode is taken to have; a bridge may hide all of it
# V. A calibration's noise includes the cell's own activity, which is slow and hides no edge.
_NOISE = 5e-5, 5e-4


@lru_cache(maxsize=16)
def guard_model(
    calibration: Calibration, compensation: str, latency: int
) -> tuple[Array, dict[str, float]]:
    """Return the model's vectors, as `records` lays them out, and its fields of a cell."""
    dt, tau = calibration.dt, max(calibration.electrode_tau, 0.0)
    lag = max(calibration.delay, 0.0) + tau
    slowest = float(np.clip(calibration.membrane_tau, 1e-3, 1.0))
    count = max(round(5 * slowest / dt), 4 * at.EARLY)
    whole, own, subtracted = (
        kernel.written_out(count).cumsum()
        for kernel in (
            calibration._full,
            calibration._electrode,
            loop_kernel(calibration, compensation),
        )
    )
    taus = np.geomspace(_QUICKEST_MODE, slowest, at.MODES)
    resistances = _modes(whole - own, dt, lag, taus)

    early = np.arange(1, at.EARLY + 1)
    missed = (whole - subtracted)[early] + np.expm1(-np.outer(early * dt, 1 / taus)) @ resistances
    stride, sharpness = _stride(whole[: 4 * at.EARLY], dt)
    # From the current's change to the third sample of its answer.
    length = min(3 + latency + math.ceil(lag / (stride * dt) - 0.5), at.LONGEST_TEST - 1)
    left = np.exp(-(length * stride + 2) * dt / taus)
    vectors = [np.zeros(at.MODES), -np.expm1(-dt / taus), resistances, resistances * left]
    bridged = calibration.electrode_resistance + (calibration.signal_path.bridge or 0.0)
    # A bridge subtracts the current as the amplifier's filter passes it, which is the electrode's
    # response without the electrode's own lag.
    ahead = whole[early] + tau / (2 * dt) * (whole[early + 1] - whole[early - 1])
    bridge = np.minimum(np.maximum.accumulate(ahead), max(own[-1], 0.0)) + 1e3
    vectors += [np.diff(missed, prepend=0.0), np.diff(bridge, prepend=0.0)]
    return np.concatenate([*vectors, np.zeros(at.LONGEST_TEST)]), {
        "ahead_gain": resistances @ (1 - left),
        "input_resistance": resistances.sum(),
        "noise": float(np.clip(calibration.noise, *_NOISE)),
        "stride": stride,
        "sharpness": sharpness,
        "trial_length": length,
        # An amplifier that overshoots bends the reading far more than a bridge would.
        "least_bridge": _TAIL * min(_bends(bridge, stride) / _bends(whole[early], stride), 1.0),
        "electrode_smoothing": -math.expm1(-dt / max(tau, 1e-9)),
        "stable_load": stability(calibration, compensation, latency)[0],
        "most_lost": 2 * max(bridged, _TYPICAL),
    }


def _modes(response: Array, dt: float, lag: float, taus: Array) -> Array:
    """The resistance (Ω) with each time constant, in a step `response` that is read `lag` late."""
    times = np.geomspace(lag + dt, max(response.size * dt, 2 * (lag + dt)), 60)
    values = np.interp(times + lag, np.arange(response.size) * dt, response)
    weights = 1 / (np.abs(values) + 0.02 * np.abs(values).max() + 1e4)  # for relative errors
    shapes = -np.expm1(-np.outer(times, 1 / taus))
    return nnls(shapes * weights[:, None], values * weights, maxiter=1000)[0]


def _bends(response: Array, stride: int) -> float:
    """The energy (Ω²) in the second differences of a step `response`, as a trial samples it."""
    return float(np.sum(np.diff(response[stride - 1 :: stride], 2, prepend=[0.0, 0.0]) ** 2)) + 1.0


def _stride(response: Array, dt: float) -> tuple[int, float]:
    """The ticks between a trial's samples, and the most that a step moves in as many (Ω)."""
    size = np.abs(response[: max(round(1e-3 / dt), 2)]).max()
    for stride in range(1, min(max(round(_LONGEST_STRIDE / dt), 1), at.EARLY) + 1):
        sharpness = np.abs(response[stride:] - response[:-stride]).max()
        if sharpness >= _SHARP_ENOUGH * size:
            break
    return stride, max(float(sharpness), 1e3)
