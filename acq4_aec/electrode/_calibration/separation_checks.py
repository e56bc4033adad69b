"""Faults that show once the electrode has been separated from the membrane."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..._findings import Finding
from ...recording import Recording
from .. import _artefacts as artefacts
from .._circuit import MAX_ELECTRODE_TAU
from .._compensation import response
from .._full_kernel import KERNEL_LENGTH, Measurement
from .._kernel_checks import BRIDGE_REMEDY
from .._least_squares import regress
from .._models.network import Network
from . import drift
from .separation import Separation

_MIN_RESISTANCE = 1.5e6  # Ω; below any pipette in a cell


def bridge(found: Separation, dip: float, setting: float | None) -> list[Finding]:
    """Report a bridge that is on, from the kernel's `dip` or from the amplifier's `setting` (Ω)."""
    resistance = found.electrode.resistance
    one_mode = found.network is not None and found.method == "bath"
    only_cell = one_mode and found.electrode_tau > MAX_ELECTRODE_TAU
    # By eye a bridge is set against the soma's fast charging too, so it may exceed the electrode.
    jump = resistance + (_fast_charging(found.network) if found.network and dip else 0.0)
    gone = jump + 2 * found.noise < max(_MIN_RESISTANCE, 0.25 * dip)
    if only_cell or (gone and (found.method != "bath" or dip or setting)):
        left = 0.0 if only_cell else round(resistance, -5) + 0.0
        message = (
            f"The electrode's resistance does not show ({left / 1e6:.1f} MΩ is left): the bridge "
            f"is balanced, or the trace is compensated already. {BRIDGE_REMEDY}"
        )
        return [Finding("bridge_on", "error", message)]
    if not (dip or setting or (found.network and found.network.model.bridge)):
        return []
    seen = (
        f"The bridge was set to {setting / 1e6:.1f} MΩ"
        if setting
        else f"The response starts with a dip of {dip / 1e6:.1f} MΩ, so the bridge is on"
        if dip
        else "The response is best explained with the bridge on"
    )
    meaning = (
        f"The {resistance / 1e6:.1f} MΩ found is only what the bridge leaves"
        if resistance > 0
        else f"It exceeds the electrode's resistance by {-resistance / 1e6:.1f} MΩ"
    )
    message = f"{seen}. {meaning}, and the kernel holds only for this setting. {BRIDGE_REMEDY}"
    return [Finding("bridge_on", "warning" if jump > 0 else "error", message)]


def _fast_charging(network: Network) -> float:
    """The part of the cell's resistance (Ω) that charges as quickly as an electrode might."""
    circuit = network.circuit
    return max(np.sum(circuit.membrane * (np.abs(circuit.taus) < MAX_ELECTRODE_TAU)).real, 0.0)


def check_bath_or_cell(
    found: Separation, measured: Measurement, bath: bool | None, lasting: bool
) -> list[Finding]:
    """Report an electrode that is in the bath unannounced, or in a cell despite `bath`."""
    if found.method == "bath" and not bath:
        message = (
            "No membrane shows in the kernel, as in the bath. "
            "Calibrate again once in the cell, because impalement changes the electrode."
        )
        # The bath is quiet; a cell that fires too fast for its spikes to stand out is not.
        residual, span = measured.residual, round(0.01 / measured.dt)
        wander = np.std(residual[span:] - residual[:-span])
        lively = measured.spikes.size > 2 or wander > max(2e-3, 3 * np.diff(residual).std())
        in_cell = bath is False or lively
        return [Finding("no_cell", "error" if in_cell else "info", message)]
    if bath and lasting:
        message = (
            "The response lasts as a membrane's does, and was counted as the electrode's. "
            "If the electrode is in a cell, calibrate without bath=True."
        )
        return [Finding("slow_electrode", "warning", message)]
    return []


def disagreement(found: Separation, reference: Separation) -> list[Finding]:
    """Report settings whose result departs from the automatic `reference`."""
    own, automatic = found.electrode.resistance, reference.electrode.resistance
    if abs(own - automatic) <= max(0.05 * abs(automatic), 2 * reference.noise):
        return []
    message = (
        f"These settings give {own / 1e6:.1f} MΩ, and the automatic ones {automatic / 1e6:.1f} MΩ. "
        "Prefer the automatic ones, above all with coloured noise, spikes or a patch pipette."
    )
    return [Finding("settings_disagree", "warning", message)]


def check_time_constants(found: Separation, described: bool) -> list[Finding]:
    """Report lags outside the method's usual range. `described`: a model explains the kernel."""
    findings = []
    if found.membrane_tau and found.electrode_tau > 0.1 * found.membrane_tau:
        findings.append(
            Finding(
                "slow_electrode",
                "warning",
                f"The electrode ({found.electrode_tau * 1e3:.2g} ms) is less than ten times faster "
                f"than the membrane ({found.membrane_tau * 1e3:.2g} ms), so the two are hard to "
                "tell apart. Raise the capacitance neutralisation or lower the bath.",
            )
        )
    if lead := found.electrode.lead:
        findings.append(
            Finding(
                "channel_delay",
                "info" if described else "warning",
                f"The voltage runs {lead} sample(s) ahead of the current, as with a filtered "
                "current monitor. The lag is allowed for, but such a filter can cost Re several "
                "percent. If you can, and always for dynamic clamp, calibrate on the command.",
            )
        )
    return findings


def check_kernel_length(
    found: Separation, reference: Separation, measured: Measurement
) -> list[Finding]:
    """Report lengths that do not suit the electrode, judged by the `reference` separation."""
    findings = []
    dt, count = measured.dt, found.electrode.taps.size
    length = (found.full.taps.size - found.full.lead) * dt
    needed = max(reference.delay, 0.0) + 4.6 * reference.electrode_tau  # all but 1%
    fast = reference.electrode.taps.clip(0)  # the negative rest is the cell's doing
    if fast[count:].sum() > 0.02 * fast.sum() or length < 1.5 * needed:
        findings.append(
            Finding(
                "truncated_kernel",
                "warning",
                f"The electrode responds for about {needed * 1e3:.2g} ms, too long for a kernel of "
                f"{length * 1e3:.3g} ms whose tail starts at {found.tail_start * 1e3:.3g} ms. "
                "Lengthen kernel_length and tail_start, or leave both to be chosen.",
            )
        )
    elif found.method in ("tail", "plain") and found.tail_start > 0.8 * length:
        findings.append(
            Finding(
                "short_tail",
                "warning",
                f"Only {(length - found.tail_start) * 1e3:.2g} ms of the kernel is left to measure "
                "the membrane on. Start the tail earlier, or lengthen the kernel.",
            )
        )
    if found.membrane_tau and length > max(5 * found.membrane_tau, 2 * KERNEL_LENGTH):
        findings.append(
            Finding(
                "long_kernel",
                "info",
                f"A kernel of {length * 1e3:.3g} ms is mostly noise for a membrane of "
                f"{found.membrane_tau * 1e3:.2g} ms. One time constant is enough, and quicker.",
            )
        )
    return findings


def residuals(found: Separation, measured: Measurement, recording: Recording) -> list[Finding]:
    """Report what a fixed linear kernel leaves unexplained."""
    signals = drift.departures(found.electrode, recording, found.electrode_tau, found.membrane_tau)
    white = drift.whitened(
        measured.whitener, np.vstack([signals, measured.residual]), measured.valid
    )
    if white.shape[1] < 100:
        return []
    return (
        _changing(found, white[:-1], white[-1])
        or _nonlinear(found, measured, recording, signals[0])
        or _unexplained(found, measured, signals[0])
    )


def _changing(found: Separation, signals: Array, residual: Array) -> list[Finding]:
    parts = int(np.clip(residual.size // 2000, 2, 6))
    tau, dt = found.electrode_tau, found.electrode.dt
    changes = [
        drift.fit_change(some, left, tau, dt)
        for some, left in zip(
            np.array_split(signals, parts, axis=1), np.array_split(residual, parts), strict=True
        )
        if np.ptp(some[0]) > 0.05 * np.ptp(signals[0])
    ]
    for index, early in enumerate(changes):
        for late in changes[:index:-1]:
            difference = drift.ElectrodeChange(
                late.resistance - early.resistance,
                np.hypot(late.resistance_error, early.resistance_error),
                late.tau - early.tau,
                np.hypot(late.tau_error, early.tau_error),
            )
            if words := drift.describe(difference, found.electrode.resistance, tau, dt, share=0.04):
                message = (
                    f"During the recording, {words}. Let the electrode settle, leave the "
                    "amplifier's settings alone, and calibrate again."
                )
                return [Finding("electrode_changed", "warning", message)]
    return []


def _nonlinear(
    found: Separation, measured: Measurement, recording: Recording, passed: Array
) -> list[Finding]:
    """Look for powers of the command (before the electrode) and of its response (after it)."""
    command = recording.current - recording.current.mean()
    command /= command.std()
    unit = (passed - passed.mean()) / passed.std()
    square = command * command
    curved = [response(found.electrode, power, 0.0) for power in (square, square * command)]
    rows = np.array([unit, *curved, unit * unit, unit * unit * unit, measured.residual])
    # Differences put the weight on the electrode's time scale, away from the cell's own curvature.
    steps = drift.whitened(np.array([1.0, -1.0]), rows, measured.valid)
    solution = regress(steps[:-1], steps[-1])
    explained = solution.values @ steps[:-1]
    size = passed.std() * np.abs(found.electrode.taps).sum()
    share = explained.std() / (steps[0].std() * size)
    certain = explained @ explained > 100 * solution.variance
    if not certain or share < 0.01 or share * size < 5e-5:
        return []
    if artefacts.at_rails(recording.current).any() and np.unique(command[:2000]).size > 20:
        message = (
            "The current channel is clipped, so it is not the current that flowed. "
            "Lower the noise amplitude or widen that channel's range."
        )
        return [Finding("clipped", "warning", message)]
    message = (
        f"{share:.1%} of the electrode's response is not linear in the current. Use weaker noise "
        "and check that the output is not clipping. If that does not help, change the electrode, "
        "and test the amplifier on a model cell."
    )
    return [Finding("nonlinear", "warning", message)]


def _unexplained(found: Separation, measured: Measurement, passed: Array) -> list[Finding]:
    """Look for noise that comes with the stimulus, as when samples are lost or mistimed."""
    steps = drift.whitened(
        np.array([1.0, -1.0]), np.array([passed, measured.residual]), measured.valid
    )
    drop = steps[0].std() * np.abs(found.electrode.taps).sum()
    if steps[1].std() < max(0.25 * drop, 2e-3):
        return []
    message = (
        f"The kernel leaves {steps[1].std() / np.sqrt(2) * 1e3:.1f} mV of fast noise unexplained. "
        "Look for lost or mistimed samples (try a lower rate), an unsteady electrode, "
        "or too much capacitance neutralisation."
    )
    return [Finding("poor_fit", "warning", message)]
