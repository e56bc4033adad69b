"""Measuring how far an electrode has moved from its kernel, in any stretch of recording."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.signal import lfilter

from ..._checks import Array
from ..._findings import Finding
from ...recording import Recording
from .. import _artefacts as artefacts
from .._compensation import response
from .._kernel import Kernel
from .._least_squares import Mask, regress

if TYPE_CHECKING:
    from .result import Calibration

_MIN_SAMPLES = 100  # a judgement of the fewest from which a fit says anything


@dataclass(frozen=True)
class ElectrodeChange:
    """A change in the electrode: of resistance (Ω) and of time constant (s), with their errors."""

    resistance: float
    resistance_error: float
    tau: float
    tau_error: float

    def electrode_tau(self, calibration: Calibration) -> float:
        """Return the time constant (s) that this change gives the electrode of `calibration`."""
        tau = calibration.electrode_tau
        area = self.tau + self.resistance * max(tau, calibration.dt / 2)
        return max(tau + area / max(abs(calibration.electrode_resistance), 1e6), 0.0)


def departures(
    electrode: Kernel, recording: Recording, electrode_tau: float, membrane_tau: float
) -> Array:
    """Return the signals that a changed circuit would add to the voltage, one to a row.

    The first two are the response to more resistance, as a bridge would add it and as the tip
    would. The third is the response to more capacitance. The rest are there so that a change in
    the cell is not blamed on the electrode.
    """
    dt = electrode.dt
    # A bridge hides the resistance, and leaves a dip of its size. An overshoot hides nothing.
    dip = -min(electrode.taps.cumsum().min(), 0.0)
    scale = max(abs(electrode.resistance), abs(electrode.resistance) / 2 + dip)
    passed = response(electrode, recording.current - recording.holding, 0.0) / scale
    slowed = _low_pass(passed, max(electrode_tau, dt / 2) / dt)
    rows = [passed, slowed, np.diff(passed, 2, prepend=0, append=passed[-1]) / dt]
    if membrane_tau:
        rows += [_low_pass(slowed, tau / dt) for tau in (membrane_tau / 4, membrane_tau)]
    return np.array([*rows, np.ones(passed.size)])


def fit_change(signals: Array, residual: Array, electrode_tau: float, dt: float) -> ElectrodeChange:
    """Regress a whitened residual on whitened `departures`."""
    solution = regress(signals, residual)
    # passed - slowed is about τ times the derivative of passed: a change of time constant.
    sums = np.array([[1.0, 1.0], [-max(electrode_tau, dt / 2), 0.0]])
    values = sums @ solution.values[:2]
    errors = np.sqrt(np.diag(solution.covariance(sums)))
    return ElectrodeChange(values[0], errors[0], values[1], errors[1])


def whitened(whitener: Array, rows: Array, valid: Mask) -> Array:
    """Filter each row, and keep the samples that only valid ones went into."""
    keep = np.flatnonzero(artefacts.unbroken(valid, whitener.size - 1))
    return np.array([artefacts.filtered(whitener, row)[keep] for row in rows])


def comparable(calibration: Calibration, recording: Recording) -> bool:
    """Whether `recording` came at the rate, and through the settings, of `calibration`."""
    path = recording.signal_path
    same_scan = path.scan_delay == calibration.signal_path.scan_delay
    return same_scan and not calibration.mismatches(recording.dt, path)


def change_since(calibration: Calibration, recording: Recording) -> ElectrodeChange | None:
    """Measure a raw sweep against the kernel of `calibration`; None if it cannot tell.

    Two calibrations of one electrode may divide the same kernel differently between pipette and
    cell, so their resistances do not show a change. This does, without dividing anything.
    """
    dt, size = recording.dt, len(recording)
    if size < _MIN_SAMPLES or np.ptp(recording.current) == 0:
        return None
    residual = recording.voltage - response(calibration._full, recording.current, recording.holding)
    clipped = artefacts.at_rails(recording.voltage)
    spikes = artefacts.find_spikes(residual, dt, ~clipped)
    valid = artefacts.outside_spikes(spikes, size, dt) & ~clipped
    if recording.current[0] != recording.current[1]:
        valid[: calibration._electrode.taps.size] = False
    if artefacts.unbroken(valid, 12).sum() < _MIN_SAMPLES:
        return None
    tau = calibration.electrode_tau
    signals = departures(calibration._electrode, recording, tau, calibration.membrane_tau)
    rows = np.vstack([signals, residual])
    steps = whitened(np.array([1.0, -1.0]), rows, valid)
    noise = residual - regress(steps[:-1], steps[-1]).values[:-1] @ signals[:-1]
    white = whitened(artefacts.whitening_filter(noise, dt, valid), rows, valid)
    return fit_change(white[:-1], white[-1], tau, dt)


def check_sweep(calibration: Calibration, recording: Recording) -> tuple[Finding, ...]:
    """Return findings on an ordinary raw sweep; see `Calibration.check`."""
    if len(recording) < _MIN_SAMPLES or np.ptp(recording.current) == 0:
        return ()
    clipped, findings = artefacts.at_rails(recording.voltage), []
    if clipped.any() and recording.voltage[clipped].std() < np.ptp(recording.voltage):
        findings.append(
            Finding(
                "clipped",
                "warning",
                f"{clipped.sum()} samples sit at the limit of the input range, where the "
                "compensated potential is wrong. Lower the amplifier's gain or the current.",
            )
        )
    if (loop := recording.provenance.get("dynamic_clamp")) is not None:
        # The current followed the reading, which would pass for a change. See `ClampRun.check`.
        if loop.get("tracked"):
            message = (
                "This run followed its electrode, and a fixed kernel does not. Use the potential "
                "that the run has."
            )
            findings.append(Finding("tracked_run", "warning", message))
        return tuple(findings)
    if (change := change_since(calibration, recording)) is None:
        return tuple(findings)
    tau, dt = calibration.electrode_tau, recording.dt
    if words := describe(change, calibration.electrode_resistance, tau, dt, share=0.05):
        findings.append(
            Finding(
                "electrode_changed",
                "warning",
                f"Since the calibration, {words}. The electrode, the bridge or the "
                "neutralisation has changed. Calibrate again.",
            )
        )
    return tuple(findings)


def describe(
    change: ElectrodeChange, resistance: float, tau: float, dt: float, *, share: float
) -> str:
    """Put a change in words if it is both certain and over `share` of the resistance."""
    if abs(change.resistance) > max(share * abs(resistance), 5e5, 5 * change.resistance_error):
        return (
            f"the resistance of {resistance / 1e6:.1f} MΩ has moved by about "
            f"{change.resistance / 1e6:+.1f} MΩ"
        )
    # `change.tau` is in Ω s: the area of the transient that a unit step of current leaves.
    limit = 4 * share * max(abs(resistance), 1e7) * max(tau, dt)
    if abs(change.tau) > max(limit, 5 * change.tau_error):
        return f"the electrode has become {'slower' if change.tau > 0 else 'faster'}"
    return ""


def _low_pass(values: Array, tau: float) -> Array:
    """One pole of `tau` samples, centred so that its mean lag is `tau` however short that is."""
    decay = math.exp(-1 / tau)
    now = 1 - tau * (1 - decay)
    return lfilter([now, 1 - decay - now], [1, -decay], values)
