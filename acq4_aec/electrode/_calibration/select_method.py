"""Choosing how to separate a kernel, and judging the result."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._findings import Finding, failed
from ...recording import Recording
from .. import _kernel_checks as faults
from .._circuit import MAX_ELECTRODE_TAU
from .._full_kernel import Measurement
from .._kernel import Kernel
from . import separation_checks as diagnosis
from .circuit_fit import CircuitFit, fit_circuit
from .separation import Separation, by_circuit, causal_taps, in_bath
from .tail_method import by_tail

_MISFIT = 0.1


def separate(
    measured: Measurement,
    recording: Recording,
    method: str,
    tail_start: float | None,
    bath: bool | None,
) -> tuple[Separation, list[Finding]]:
    """Separate as asked. The automatic separation is made too, to judge that one by."""
    dip, lasting = faults.undershoot(measured), faults.shows_membrane(measured)
    findings = [] if dip else faults.ringing(measured)
    fit = None if bath else fit_circuit(measured, bridge=bool(dip))
    if fit and lasting and fit.circuit.taus[-1] < MAX_ELECTRODE_TAU:
        fit = None  # it has missed the cell
    no_cell = bath or not (lasting or dip)
    reference = _automatic(measured, fit, dip=bool(dip), ringing=bool(findings), no_cell=no_cell)
    found = reference
    if reference and (method != "auto" or tail_start is not None):
        found = _as_asked(measured, recording, fit, reference, method, tail_start)
    if found is None or reference is None:
        cut = tail_start if reference and method != "circuit" else None
        return unseparated(measured), [*findings, _inseparable(dip, method, cut)]

    findings += diagnosis.bridge(reference, dip, recording.signal_path.bridge)
    if failed(findings):
        return found, findings
    findings += diagnosis.check_bath_or_cell(found, measured, bath, lasting)
    findings += diagnosis.precision(
        reference, measured, recording
    ) + diagnosis.check_time_constants(reference)
    findings += diagnosis.residuals(reference, measured, recording)
    findings += diagnosis.check_kernel_length(found, reference, measured)
    if found is not reference:
        findings += diagnosis.disagreement(found, reference)
        gap = abs(found.electrode.resistance - reference.electrode.resistance)
        found = replace(found, systematic=max(found.systematic, gap))
    return found, findings


def unseparated(measured: Measurement) -> Separation:
    """The full kernel alone, so that a rejected calibration can still be drawn."""
    taps, lead = causal_taps(measured)
    full = Kernel(taps, measured.dt, lead=lead)
    return Separation(
        method="none",
        electrode=full,
        full=full,
        uncertainty=measured.tap_noise * math.sqrt(taps.size),
        electrode_tau=0.0,
        membrane_resistance=0.0,
        membrane_tau=0.0,
        delay=0.0,
    )


def _automatic(
    measured: Measurement, fit: CircuitFit | None, *, dip: bool, ringing: bool, no_cell: bool
) -> Separation | None:
    """The circuit where it fits, or where a bridge leaves no other way; else the papers' tail."""
    circuit = by_circuit(measured, fit, None) if fit else None
    sound = circuit is not None and not ringing and circuit.misfit < _MISFIT
    if fit and (dip or (sound and not fit.loose)):
        return circuit
    if no_cell and (circuit is None or circuit.method == "bath"):
        return in_bath(measured, None)
    tail = by_tail(measured, None)
    if not (sound and circuit and tail):
        return tail or circuit
    # The circuit misses the start of the response. The tail criterion is low by about its
    # systematic error, so it vouches for a circuit that lands within that.
    gap = circuit.electrode.resistance - tail.electrode.resistance
    if circuit.error > tail.error and abs(gap - tail.systematic) < tail.error + tail.uncertainty:
        return replace(circuit, uncertainty=tail.uncertainty, systematic=tail.systematic)
    return min(circuit, tail, key=lambda rival: rival.error)


def _as_asked(
    measured: Measurement,
    recording: Recording,
    fit: CircuitFit | None,
    reference: Separation,
    method: str,
    tail_start: float | None,
) -> Separation | None:
    if fit and (method == "circuit" or (method == "auto" and reference.circuit)):
        return by_circuit(measured, fit, tail_start)
    if reference.method == "bath":
        return in_bath(measured, tail_start)
    if method == "circuit":
        return None
    return by_tail(measured, tail_start, recording if method == "plain" else None)


def _inseparable(dip: float, method: str, tail_start: float | None) -> Finding:
    if dip:
        message = (
            f"The response starts with a dip of {dip / 1e6:.1f} MΩ, so the bridge is on, and the "
            f"electrode cannot be told from the membrane. {faults.BRIDGE_REMEDY}"
        )
        return Finding("bridge_on", "error", message)
    if tail_start is not None:
        message = (
            f"No membrane can be fitted to a tail that starts at {tail_start * 1e3:.3g} ms. "
            "The electrode must have stopped responding by then: leave tail_start to be chosen."
        )
        return Finding("truncated_kernel", "error", message)
    advice = "Check the amplifier's filters and mode" if method == "auto" else 'Try method="auto"'
    message = (
        "The kernel is not a fast electrode followed by a slow membrane. "
        f"{advice}, and calibrate with white noise on a quiet cell."
    )
    return Finding("poor_fit", "error", message)
