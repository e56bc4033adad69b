"""Finding a pipette's present resistance and capacitance in a short stretch of recording."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from ..._checks import Array
from ..._errors import AECError
from ...recording import Recording
from ...stimuli import white_noise
from .. import _artefacts as artefacts
from .._compensation import response
from .._least_squares import Mask
from .moved import CAPACITANCE_RANGE, RESISTANCE_RANGE, Pipette, pipette_of
from .result import Calibration

_BURST, _REST = 0.05, 2e-3  # s of noise, and of none after it, since a board keeps its last value
_BURST_SWING, _BURST_MEMBRANE = 0.03, 3e-4  # V; most across the electrode, and RMS in the cell
_BURST_CURRENT = 5e-10  # A; as much as a calibration takes to be linear
_SURE = 0.02  # standard error, as a share of the resistance, beyond which a burst has failed
_LOW, _HIGH = np.log([RESISTANCE_RANGE, CAPACITANCE_RANGE]).T
_STEP, _LONGEST_STEP, _PASSES = 1e-3, 0.4, 10  # of the logarithms: for slopes; in a pass
_LOCAL = 2e-3  # s over which the error's variance is taken, so that a spike counts for little
_COLOUR = 1.5  # High-passed noise is this much denser in the band that counts than on average.


class Remeasured(NamedTuple):
    """Factors on the calibrated values, and the standard error of the first."""

    resistance: float
    capacitance: float
    error: float

    @property
    def at_limit(self) -> bool:
        """Whether the resistance may lie beyond the range that is followed."""
        return not _LOW[0] + _STEP < math.log(self.resistance) < _HIGH[0] - _STEP


def remeasure(
    pipette: Pipette, error: Array, current: Array, foreign: Array, valid: Mask
) -> Remeasured:
    """Explain what the full kernel leaves of a reading by a change in the pipette.

    Parameters
    ----------
    pipette : Pipette
    error : ndarray
        What is left (V).
    current : ndarray
        What flowed, less what flowed before the first sample (A).
    foreign : ndarray
        A part of `current` that owes nothing to the reading, or all of it in an open loop. The
        error is correlated with this alone, so feedback cannot bias the result.
    valid : ndarray of bool

    Returns
    -------
    Remeasured
    """
    calibration = pipette.calibration
    dt, lead = calibration.dt, calibration.lead
    times = (np.arange(lead + pipette.span(3.0), dtype=np.float64) - lead) * dt
    kept = 1 - min(0.5, dt / max(2 * calibration.electrode_tau, dt))
    error, current, foreign = (
        lfilter([1, -2, 1], np.poly([kept, kept]), values)
        for values in (error - error[0], current, foreign)
    )

    def taps(logs: Array) -> Array:
        return np.diff(pipette.steps(times, *np.exp(logs))[1], prepend=0.0)

    def through(kernel: Array, values: Array) -> Array:
        return np.convolve(values, kernel)[lead : lead + values.size]

    logs, prior = np.zeros(2), np.eye(2)  # Without data, each logarithm is within 1 of zero.
    calibrated = now = taps(logs)
    for _ in range(_PASSES):
        slopes = [(taps(logs + step) - now) / _STEP for step in _STEP * np.eye(2)]
        effects, tests = (np.array([through(s, x) for s in slopes]) for x in (current, foreign))
        left = error - through(now - calibrated, current)
        variance = uniform_filter1d(left**2, max(round(_LOCAL / dt), 16))
        weighted = tests * valid / np.maximum(variance, np.median(variance) + 1e-14)
        inverse = np.linalg.pinv(weighted @ effects.T + prior)
        step = inverse @ (weighted @ left - logs)
        spread = math.sqrt((inverse @ (_COLOUR * weighted @ tests.T + prior) @ inverse.T)[0, 0])
        before, logs = logs, np.clip(logs + step.clip(-_LONGEST_STEP, _LONGEST_STEP), _LOW, _HIGH)
        if not pipette.is_stable(*np.exp(logs)):
            logs, spread = before, math.inf
        if np.abs(logs - before).max() < max(spread, _STEP):
            break
        now = taps(logs)
    resistance, capacitance = map(float, np.exp(logs))
    return Remeasured(resistance, capacitance, resistance * spread)


def burst(calibration: Calibration, room: float = math.inf, seed: int | None = None) -> Array:
    """Return the noise (A) that `after_burst` needs, of at most `room` (A).

    Each value is followed by its opposite, so that no charge is left on the cell for the sweep.
    """
    pipette, dt = pipette_of(calibration), calibration.dt
    hold = max(round(calibration.electrode_tau / dt), 1)  # ticks, for which the pipette can follow
    pairs = max(int(_BURST / dt / (2 * hold)), 1)
    signs = np.sign(white_noise(pairs * dt, dt, 1e-9, seed=seed))
    shape = np.kron(signs, np.repeat([1.0, -1.0], hold))
    own, whole = (response(k, shape, 0.0) for k in (calibration._electrode, calibration._full))
    swing = max(np.abs(own).max(), pipette.resistance / 2)
    size = min(_BURST_SWING / swing, _BURST_MEMBRANE / max(float(np.std(whole - own)), 1.0))
    return min(size, _BURST_CURRENT, room) * np.pad(shape, (0, math.ceil(_REST / dt)))


def after_burst(calibration: Calibration, recording: Recording) -> tuple[float, float]:
    """Return the factors on resistance and capacitance that the raw `recording` of a `burst` gives.

    Raises
    ------
    AECError
        If the burst does not tell, or the electrode has left the range that is followed.
    """
    calibration._require_match(recording)
    seen = calibration._in_scan_of(recording)
    error = recording.voltage - response(seen._full, recording.current, recording.holding)
    current, valid = recording.current - recording.holding, ~artefacts.at_rails(recording.voltage)
    found = remeasure(pipette_of(seen), error, current, current, valid)
    if found.at_limit:
        raise AECError(
            f"The electrode's resistance has passed {found.resistance:.0%} of the calibrated one, "
            "which is too far to follow. Check the electrode, and calibrate again."
        )
    if not found.error < _SURE * found.resistance or valid.mean() < 0.9:
        raise AECError(
            "The burst did not determine the electrode's resistance. Check the input for noise "
            "and clipping, or calibrate again."
        )
    return found.resistance, found.capacitance
