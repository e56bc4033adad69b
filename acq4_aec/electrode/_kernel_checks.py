"""Faults that show in the recording and its full kernel, whatever the separation."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import lfilter

from .._checks import Array
from .._findings import Finding
from ..recording import Recording
from ._artefacts import Indices, is_stepped
from ._circuit import BUTTERWORTH
from ._full_kernel import Measurement
from ._models.likelihood import TRANSIENTS
from ._models.optimiser import Fit

MIN_DURATION = 0.1
_MIN_SAMPLES = 500
_SECOND_FALL = 0.15  # of the step response's peak; a damping of 0.4 leaves under 0.06
_LEAST_DAMPING = 0.1  # the model cell of Oláh et al. (2021), at its best neutralisation, has 0.4
_MEMBRANE_TAU = 5e-3  # s; a spiking cell's is short, and any within a factor of five will do
BRIDGE_REMEDY = "Turn the bridge balance off and calibrate again."


def unusable(recording: Recording) -> Finding | None:
    """Return the reason why no kernel can even be attempted, if there is one."""
    if recording.duration < MIN_DURATION or len(recording) < _MIN_SAMPLES:
        needed = max(MIN_DURATION, _MIN_SAMPLES * recording.dt)
        return Finding(
            "too_short",
            "error",
            f"The recording is too short: {recording.duration * 1e3:g} ms ({len(recording)} "
            f"samples), where at least {needed * 1e3:g} ms is needed. Record about 5 s of noise.",
        )
    if np.ptp(recording.current) < 1e-15:
        return Finding(
            "weak_stimulus",
            "error",
            f"There is no stimulus: the current stays at {recording.current[0] * 1e12:.4g} pA. "
            "Inject noise, and check that the right channel was read, in amperes.",
        )
    if np.ptp(recording.voltage) == 0:
        return Finding(
            "clipped",
            "error",
            f"The voltage is constant at {recording.voltage[0] * 1e3:.4g} mV. The input is "
            "saturated or not connected. Check the channel, its gain and the amplifier's offset.",
        )
    return None


def undershoot(measured: Measurement) -> float:
    """How far the step response dips below zero before it rises (Ω), as a bridge makes it."""
    onset = measured.onset
    steps = measured.taps[onset : onset + round(3e-3 / measured.dt)].cumsum()
    deepest = int(steps.argmin())
    error = math.sqrt(measured.sums([onset, onset + deepest + 1])[1][0, 0])
    largest = np.abs(measured.taps).max()
    # A filter on the current monitor also leaves small ripples ahead of the response.
    share = 0.3 if onset + measured.first_lag < 0 else 0.01
    return float(-steps[deepest]) if -steps[deepest] > max(5 * error, share * largest) else 0.0


def _overshoots(measured: Measurement) -> tuple[float, float]:
    """How far the step response falls back after its rise, and then again, as shares of it."""
    onset, start = measured.onset, 0
    steps = measured.taps[onset : onset + round(4e-3 / measured.dt)].cumsum()
    shares = []
    for _ in range(2):
        highest = np.maximum.accumulate(steps[start:])
        fall = np.where(highest > 0.5 * np.abs(measured.taps).max(), highest - steps[start:], 0.0)
        trough = start + int(fall.argmax())
        crest = start + int(steps[start : trough + 1].argmax())
        error = math.sqrt(measured.sums([onset + crest + 1, onset + trough + 1])[1][0, 0])
        shares.append(
            float(fall.max() / steps[: trough + 1].max()) if fall.max() > 6 * error else 0.0
        )
        start = trough
    return shares[0], shares[1]


def ringing(measured: Measurement, fit: Fit | None = None) -> list[Finding]:
    """Report an overshoot well beyond a Bessel filter's, which is under 1%.

    A MultiClamp's current leads its command, so it overshoots with no neutralisation at all. So
    does a Butterworth filter. Where those explain the kernel, only a poorly damped circuit is
    reported, or a second fall.
    """
    share, again = _overshoots(measured)
    if share <= 0.05:
        return []
    if fit and fit.transient < TRANSIENTS[-1] and again < _SECOND_FALL:
        leads = fit.model.amplifier == "multiclamp" and fit.network.damping > _LEAST_DAMPING
        if leads or (fit.model.order == BUTTERWORTH and fit.model.amplifier == "ideal"):
            return []
    message = (
        f"The response to a step overshoots by {share:.0%}: the amplifier is ringing, and may "
        "oscillate. Turn the capacitance neutralisation down until this warning goes."
    )
    return [Finding("ringing", "warning", message)]


def shows_membrane(measured: Measurement) -> bool:
    """Whether the response lasts, as a cell's does and an electrode's does not."""
    onset, size = measured.onset, measured.taps.size
    (early, late), covariance = measured.sums([onset, (onset + size) // 2, size])
    return bool(late > max(5 * math.sqrt(covariance[1, 1]), 0.01 * abs(early)))


def _drive(recording: Recording) -> Array:
    """The current as a membrane feels it, in SDs from its mean."""
    decay = math.exp(-recording.dt / _MEMBRANE_TAU)
    drive = lfilter([1 - decay], [1, -decay], recording.current - recording.holding)
    return np.asarray((drive - drive.mean()) / (drive.std() or 1.0))


def _evoked(spikes: Indices, recording: Recording) -> bool:
    """Whether the spikes come at higher currents than chance would have it, by 4 errors."""
    return bool(_drive(recording)[spikes].sum() > 4 * math.sqrt(spikes.size))


def _follows(recording: Recording) -> bool:
    """Whether the current accounts for a third or more of the voltage's variance."""
    return bool(np.mean(_drive(recording) * recording.voltage) > recording.voltage.std() / 3**0.5)


def no_kernel(measured: Measurement, recording: Recording) -> Finding | None:
    """Return the reason why this kernel is not that of an electrode, if there is one."""
    onset, size = measured.onset, measured.taps.size
    middle = (onset + size) // 2
    sums, covariance = measured.sums([onset, middle, size])
    total, error = sums.sum(), math.sqrt(covariance.sum())
    if np.abs(measured.taps).max() < 6 * measured.tap_noise and abs(total) < 5 * error:
        valid, evoked = measured.valid, _evoked(measured.spikes, recording)
        if not evoked and recording.voltage[valid].std() > 2 * measured.residual[valid].std():
            message = (
                "The current is too smooth to show the electrode's fast response. "
                "Use white noise, or noise that has not been low-pass filtered twice."
            )
            return Finding("weak_stimulus", "error", message)
        if evoked or _follows(recording):
            sign = f"{measured.spikes.size} spikes" if evoked else "a slow change of potential"
            message = (
                f"The cell answers the current with {sign}, but the electrode's own fast response "
                "does not show. Record white noise that keeps the cell below threshold, with the "
                "bridge balance off."
            )
            return Finding("weak_stimulus", "error", message)
        return Finding(
            "weak_stimulus",
            "error",
            "The voltage shows no response to the current. Check that both channels come from "
            "the same sweep, in volts and amperes, and that the amplifier was in current clamp "
            "with its command input on; otherwise use stronger noise.",
        )
    negative = total < -5 * error and sums[1] < 3 * math.sqrt(covariance[1, 1])
    if negative and is_stepped(recording.current, recording.dt):
        # Spikes can hide the few edges of a stepped current; its levels still show the sign.
        negative = np.cov(recording.voltage, recording.current)[0, 1] < 0
    if negative:
        return Finding(
            "inverted",
            "error",
            f"Positive current lowers the voltage (the kernel sums to {total / 1e6:.1f} MΩ). "
            "One channel has the wrong sign: check the scale factors and the wiring.",
        )
    return None


def clipping(measured: Measurement, recording: Recording) -> list[Finding]:
    """Report an input range that is too narrow, or far too wide."""
    found = []
    share = measured.clipped.mean()
    if share:
        rails = np.unique(recording.voltage[measured.clipped]) * 1e3
        found.append(
            Finding(
                "clipped",
                "error" if share > 0.05 else "warning",
                f"{measured.clipped.sum()} samples ({share:.2%}) are clipped at "
                f"{' and '.join(f'{rail:.1f}' for rail in rails)} mV, and were left out. "
                "Lower the amplifier's gain or the noise amplitude, or widen the input range.",
            )
        )
    levels = np.unique(recording.voltage[:20_000])
    if levels.size > 1 and not share and (step := np.diff(levels).min()) > 5e-4:
        found.append(
            Finding(
                "coarse_resolution",
                "info",
                f"The voltage is digitised in steps of {step * 1e3:.2g} mV, which costs accuracy. "
                "Raise the amplifier's gain or narrow the input range.",
            )
        )
    return found


def report_spikes_and_hum(measured: Measurement) -> list[Finding]:
    """Report what was met and dealt with."""
    found = []
    if measured.spikes.size:
        lost = 1 - measured.valid.mean()
        found.append(
            Finding(
                "spiking",
                "error" if lost > 0.85 else "warning" if lost > 0.7 else "info",
                f"The cell fired {measured.spikes.size} spike(s), so {lost:.0%} of the recording "
                "was left out, and the membrane's values are not those of the cell at rest. "
                "For those, use weaker noise or hold the cell lower.",
            )
        )
    if measured.hum and max(measured.hum.values()) > 5e-5:
        frequency = max(measured.hum, key=measured.hum.__getitem__)
        found.append(
            Finding(
                "mains_hum",
                "info",
                f"Hum of {measured.hum[frequency] * 1e3:.2f} mV at {frequency:.0f} Hz was kept out "
                "of the kernel. It stays in compensated traces: check the rig's grounding.",
            )
        )
    return found
