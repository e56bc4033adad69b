"""Calibrating a live electrode: a weak probe chooses the amplitude, then noise is injected.

Probes of 0.2 s grow from ±20 pA until the membrane's response would have an SD of 0.7 mV, a
converter would come near its limit, or the noise reaches ±0.5 nA. Where synaptic noise hides the
response, a probe is repeated.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from scipy.signal import lfilter

from ..._checks import Array, finite, positive
from ..._errors import InputError
from ..._progress import Progress, silent, stop_if
from ...recording import Recording
from ...stimuli import white_noise
from .._errors import CalibrationError
from .calibrate import calibrate
from .result import Calibration

# In s; Brette et al. 2009 found 10 and 20 s no better in vitro, and 1 s once worse.
NOISE_DURATION = 5.0
# In Hz; at half of this a patch pipette's response often falls within one sample.
PATCH_RATE = 20e3
# In A; a judgement: as noise it moves even a small cell by only about a millivolt.
_FIRST_PROBE = 20e-12
_PROBE_DURATION = 0.2  # s; five times the slowest time constant that `_gains` fits
# One probe is never more than this many times the last, which bounds the cost of a bad estimate.
_GROWTH = 3.0
# A membrane response of this many standard errors needs no second probe.
_CERTAIN = 15.0
_MOST_PROBES = 7  # three steps of _GROWTH reach the largest amplitude; the rest are for repeats
# Electrodes stop being linear at around a nanoampere.
_LARGEST_AMPLITUDE = 0.5e-9
_MEMBRANE_SD = 0.7e-3  # V; Brette et al. 2009 take 0.8 mV as small enough to stay linear
_ELECTRODE_SWING = 0.06  # V; a judgement: what their 0.5 nA gives across 120 MΩ
# The share of a converter's remaining range that the noise may use.
_HEADROOM = 0.7
# After this lag, what is left of a kernel is taken to be the membrane's.
_ELECTRODE_SPAN = 4.5e-3


class Rig(Protocol):
    """Anything that injects a current and returns the raw sweep."""

    def record(self, current: Any, dt: float, *, holding: float = ...) -> Recording:
        """Inject `current` (A, holding included), starting from and returning to `holding`."""


def choose_amplitude(
    rig: Rig,
    dt: float,
    *,
    holding: float = 0.0,
    voltage_limit: float = math.inf,
    current_limit: float = math.inf,
    seed: int | None = None,
    cancelled: Callable[[], bool] | None = None,
) -> float:
    """Return the peak amplitude of white noise (A) that is safe on this rig.

    Probes of 0.2 s grow from 20 pA until the membrane's response would reach an SD of 0.7 mV,
    the electrode's 60 mV, either converter 70% of its remaining range, or the current 0.5 nA.

    Parameters
    ----------
    rig : Rig
    dt : float
        Sampling interval (s).
    holding : float
        The current that the noise is added to (A).
    voltage_limit, current_limit : float
        The largest potential that can be read (V) and current that can be sent (A).
    seed : int, optional
    cancelled : callable, optional
        Asked before each probe; True raises `CancelledError`.
    """
    ceiling = min(_LARGEST_AMPLITUDE, _HEADROOM * _current_room(holding, current_limit))
    seeds = np.random.default_rng(seed)
    amplitude = min(_FIRST_PROBE, ceiling)
    doubtful: list[float] = []
    probes = 0
    while True:
        probes += 1
        stop_if(cancelled)
        probe = _inject(rig, _PROBE_DURATION, dt, amplitude, holding, int(seeds.integers(2**31)))
        membrane_gain, error, peak_gain = _gains(probe)
        room = _HEADROOM * (voltage_limit - abs(float(probe.voltage.mean())))
        if room <= 0.01 * voltage_limit < math.inf:
            raise InputError(
                f"The potential, {probe.voltage.mean() * 1e3:.0f} mV, is at the end of the input "
                f"range of ±{voltage_limit * 1e3:.0f} mV. Lower the amplifier's output gain."
            )
        bound = min(ceiling, min(room, _ELECTRODE_SWING) / max(peak_gain, 1.0))
        allowed = min(bound, _tolerated(membrane_gain - error))
        if allowed <= _GROWTH * amplitude and (
            membrane_gain > _CERTAIN * error or _tolerated(membrane_gain + 2 * error) >= bound
        ):
            return allowed
        # A response that may be only the cell's own noise is probed again, harder.
        hoped = min(bound, _GROWTH * amplitude, _tolerated(membrane_gain - 4 * error))
        if allowed > _GROWTH * amplitude or (hoped > 1.5 * amplitude and probes < _MOST_PROBES):
            amplitude, doubtful = hoped, []
            continue
        # A synaptic event can pass for a response once, but hardly in three probes running.
        doubtful.append(allowed)
        if len(doubtful) == 3 or probes >= _MOST_PROBES:
            return float(np.median(doubtful))


def calibrate_rig(
    rig: Rig,
    dt: float,
    *,
    duration: float = NOISE_DURATION,
    amplitude: float | None = None,
    holding: float = 0.0,
    voltage_limit: float = math.inf,
    current_limit: float = math.inf,
    seed: int | None = None,
    progress: Progress | None = None,
    cancelled: Callable[[], bool] | None = None,
    **settings: Any,
) -> Calibration:
    """Inject white noise through `rig` and return its calibration.

    Parameters
    ----------
    duration : float
        Length of the noise (s).
    amplitude : float, optional
        Its peak (A). By default `choose_amplitude` finds one; see there for the other arguments.
    progress : callable, optional
        Called with "probe", "noise", "analysis" or "done", and the fraction of the work done.
    **settings
        Passed to `calibrate`.
    """
    try:
        inspect.signature(calibrate).bind(None, **settings)
    except TypeError as error:
        raise InputError(f"Nothing was injected: calibrate {error}.") from None
    dt, duration = positive("dt", dt), positive("duration", duration)
    # A single sample is refused as too short, but only once the settings have been checked.
    with suppress(CalibrationError):
        calibrate(Recording([0.0], [0.0], dt), **settings)
    report = _through_sweeps(progress, rig) if progress else silent
    seeds = np.random.default_rng(seed).integers(2**31, size=2).tolist()
    if amplitude is None:
        report("probe", 0.0)
        amplitude = choose_amplitude(
            rig,
            dt,
            holding=holding,
            voltage_limit=voltage_limit,
            current_limit=current_limit,
            seed=seeds[0],
            cancelled=cancelled,
        )
    elif positive("amplitude", amplitude) > (
        room := min(_current_room(holding, current_limit), 1e-7)
    ):
        raise InputError(
            f"amplitude is {amplitude:g} A, and at most {room:g} A can be added to the holding "
            "current. Give it in amperes (0.5 nA is 5e-10), or leave it out."
        )
    stop_if(cancelled)
    report("noise", 0.1)
    recording = _inject(rig, duration, dt, amplitude, holding, seeds[1])
    stop_if(cancelled)
    report("analysis", 0.9)
    calibration = calibrate(recording, **settings)
    stop_if(cancelled)
    report("done", 1.0)
    return calibration


def _through_sweeps(progress: Progress, rig: Any) -> Progress:
    """Extend a progress hook to the long noise sweep, on a rig that tells how far it has come."""
    if not hasattr(rig, "on_progress"):
        return progress

    def report(stage: str, start: float) -> None:
        def advance(part: float) -> None:
            progress(stage, start + part * (0.9 - start))

        rig.on_progress = advance if stage == "noise" else None
        progress(stage, start)

    return report


def _current_room(holding: float, current_limit: float) -> float:
    room = current_limit - abs(finite("holding", holding))
    if room <= 0:
        raise InputError(
            f"The holding current, {holding * 1e9:g} nA, leaves no room for noise in the output "
            f"range of ±{current_limit * 1e9:g} nA. Lower it, or raise the command sensitivity."
        )
    return room


def _inject(
    rig: Rig, duration: float, dt: float, amplitude: float, holding: float, seed: int
) -> Recording:
    noise = white_noise(duration, dt, amplitude, seed=seed)
    return rig.record(holding + noise, dt, holding=holding)


def _tolerated(membrane_gain: float) -> float:
    # Uniform noise has an SD of amplitude / √3.
    return _MEMBRANE_SD * math.sqrt(3) / max(membrane_gain, 1.0)


def _gains(probe: Recording) -> tuple[float, float, float]:
    """Return the membrane's SD per SD of current, its error, and peak voltage per peak current (Ω).

    The kernel is fitted as a few free taps and a bank of exponentials, which needs far less data
    than a calibration and no model of the electrode.
    """
    dt, lags = probe.dt, np.arange(len(probe))
    current = probe.current - probe.holding
    scale = current.std()
    taus = np.geomspace(dt, 0.04, 9)
    free = 6
    shapes = [1.0 * (lags == p) for p in range(free)]
    columns = [np.concatenate([np.zeros(p), current[: current.size - p]]) for p in range(free)]
    for decay in np.exp(-dt / taus):
        shapes.append(decay**lags)
        columns.append(lfilter([1.0], [1.0, -decay], current))
    design = np.column_stack([*(c / scale for c in columns), lags / lags.size])
    weights, covariance = _coloured_fit(design, np.asarray(probe.voltage))
    basis = np.array(shapes).T / scale
    weights, covariance = weights[:-1], covariance[:-1, :-1]

    # Under the electrode, the membrane's kernel is continued at the level where it emerges.
    start = min(round(_ELECTRODE_SPAN / dt), lags.size - 1)
    membrane = basis[np.maximum(lags, start)]
    estimates = []
    for horizon in (lags.size, 4 * start, 2 * start):
        gram = membrane[: horizon + 1].T @ membrane[: horizon + 1]
        estimates.append(np.sqrt(np.abs([weights @ gram @ weights, np.trace(gram @ covariance)])))
    # Synaptic noise hides the kernel's slow part. Its start is then the better lower bound.
    response, error = max(estimates, key=lambda estimate: estimate[0] - 3 * estimate[1])
    peak = np.abs(basis[: start + 1] @ weights).sum()
    return float(response), float(error), float(peak)


def _coloured_fit(design: Array, target: Array) -> tuple[Array, Array]:
    """Least squares weighted by the residual's spectrum, so that synaptic noise does not count."""
    x, y = np.fft.rfft(design, axis=0)[1:], np.fft.rfft(target)[1:]
    edges = np.unique(np.geomspace(6, y.size, 12).round().astype(int))[:-1]
    bands = np.searchsorted(edges, np.arange(y.size), side="right")
    power: Array = np.ones(y.size)
    for _ in range(3):
        weighted = x.conj().T / power
        covariance = np.linalg.pinv((weighted @ x).real, rcond=1e-13, hermitian=True)
        weights = covariance @ (weighted @ y).real
        residual = np.abs(y - x @ weights) ** 2
        power = (np.bincount(bands, residual) / np.bincount(bands))[bands] + 1e-24
    return weights, covariance / 2
