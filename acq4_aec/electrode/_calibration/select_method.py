"""Separating a kernel as asked, and judging the result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..._findings import Finding, failed
from ...recording import Recording
from .. import _kernel_checks as faults
from .._full_kernel import Measurement
from .._kernel import Kernel
from .._models.competition import CELLS, Competition
from .._models.priors import Knowledge
from . import separation_checks as checks
from . import uncertainty
from .separation import Separation, by_network, causal_taps, in_bath
from .tail_method import by_tail


def separate(
    measured: Measurement, recording: Recording, settings: Mapping[str, Any]
) -> tuple[Separation, list[Finding]]:
    """Separate by the `settings` of `calibrate`. The models always compete, to judge that by."""
    method, tail_start, bath, kind = (
        settings[name] for name in ("method", "tail_start", "bath", "electrode")
    )
    dip, lasting = faults.undershoot(measured), faults.shows_membrane(measured)
    faint = not (bath or lasting or dip)
    cells = ["none"] if bath else ["none", "compact"] if faint else ["none", *CELLS]
    knowledge = Knowledge(measured.dt, recording.signal_path, dip, kind, settings["amplifier"])
    competition = Competition(measured, knowledge, cells)
    if faint and competition.fits and competition.estimate(kind).fit.model.cell != "none":
        # A cell after all, whose late response is lost in noise or cut short by an h current.
        competition = Competition(measured, knowledge, ["none", *CELLS])
    if not competition.fits:
        return unseparated(measured), [_inseparable(dip, None)]
    estimate = competition.estimate(kind, simplest=faint)
    network = competition.network(estimate)

    def modelled(tail_start: float | None) -> Separation:
        if network.model.cell != "none":
            found = by_network(measured, network, estimate.error, tail_start)
            # The measured taps stand where they differ from the network's, and so move its sum.
            gap = found.electrode.resistance - estimate.resistance
            return replace(found, doubt=math.hypot(found.doubt, gap))
        # Without a cell there is nothing to take away, and no model need be right.
        if estimate.fit.describes_data:
            return by_network(measured, network, 0.0, tail_start)
        return in_bath(measured, tail_start)

    reference = modelled(None)
    findings = [] if dip else faults.ringing(measured, estimate.fit)
    found: Separation | None = reference
    if method in ("tail", "plain") and reference.method != "bath":
        found = by_tail(measured, tail_start, recording if method == "plain" else None)
    elif tail_start is not None:
        found = modelled(tail_start)
    if found is None:
        return unseparated(measured), [*findings, _inseparable(dip, tail_start)]

    findings += checks.bridge(reference, dip, recording.signal_path.bridge)
    if failed(findings):
        return found, findings
    if found is not reference:
        findings += checks.disagreement(found, reference)
        gap = found.electrode.resistance - reference.electrode.resistance
        found = replace(found, doubt=max(found.doubt, math.hypot(gap, reference.doubt)))
    findings += checks.check_bath_or_cell(found, measured, bath, lasting)
    findings += uncertainty.weak_stimulus(found, measured, recording) or uncertainty.ambiguity(
        found, competition, knowledge, estimate
    )
    findings += checks.check_time_constants(reference, estimate.fit.describes_data)
    findings += checks.residuals(reference, measured, recording)
    findings += checks.check_kernel_length(found, reference, measured)
    return found, findings


def unseparated(measured: Measurement) -> Separation:
    """The full kernel alone, so that a rejected calibration can still be drawn."""
    taps, lead = causal_taps(measured)
    full = Kernel(taps, measured.dt, lead=lead)
    return Separation(
        method="none",
        electrode=full,
        full=full,
        noise=measured.tap_noise * math.sqrt(taps.size),
        electrode_tau=0.0,
        membrane_resistance=0.0,
        membrane_tau=0.0,
        delay=0.0,
    )


def _inseparable(dip: float, tail_start: float | None) -> Finding:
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
    message = (
        "The kernel is not a fast electrode followed by a slow membrane. "
        'Use method="auto", check the amplifier\'s filters and mode, '
        "and calibrate with white noise on a quiet cell."
    )
    return Finding("poor_fit", "error", message)
