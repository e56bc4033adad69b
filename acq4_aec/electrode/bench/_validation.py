"""Testing a calibration on a sweep that its fit has not seen."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._checks import Array
from ..._errors import AECError, InputError
from ..._findings import Finding, Severity, merged
from ...recording import Recording
from .._calibration.acquire import Rig
from .._calibration.calibrate import calibrate
from .._calibration.result import Calibration
from .._compensation import response
from .._errors import CalibrationError
from ._base import Bench, Check

# The sweep's parts (s): rest, a step, rest, white noise, rest.
_PARTS = (0.05, 0.06, 0.07, 0.1, 0.02)
_EXCURSION = 4e-3  # V of the step; just under the membrane test's, so that the cell stays passive
# Shares of the raw artefact that may be left before a warning, and before an error.
_POOR, _USELESS = 0.1, 0.4
_SCATTERED = ("electrode_tau", "membrane_resistance", "membrane_tau", "resting_potential")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Check):
    """A step and fresh noise, as the amplifier, a bridge and AEC give them.

    Attributes
    ----------
    raw, bridge, aec : ndarray
        The three traces (V).
    expected : ndarray
        The membrane's response as the calibration predicts it from the current alone (V).
    raw_error, bridge_error, aec_error : float
        The fast part of each trace's departure from `expected` during the noise (V, robust RMS).
    noise : float
        The same at rest: what no compensation can remove.
    """

    title = "Validation"
    raw: Array
    bridge: Array
    aec: Array
    expected: Array
    raw_error: float
    bridge_error: float
    aec_error: float
    noise: float

    def summary_rows(self) -> dict[str, str]:
        return {
            "Raw": f"{self.raw_error * 1e3:.2f} mV",
            "Bridge": f"{self.bridge_error * 1e3:.2f} mV",
            "AEC": f"{self.aec_error * 1e3:.2f} mV",
            "Noise alone": f"{self.noise * 1e3:.2f} mV",
        }


def validate(rig: Rig, calibration: Calibration, **options: Any) -> Validation:
    """Inject 0.3 s of a small step and fresh noise, and see what `calibration` leaves of them.

    The noise is as strong as the calibration's own.

    Parameters
    ----------
    rig : Rig
    calibration : Calibration
    **options
        See `acq4_aec.electrode.bench`.

    Returns
    -------
    Validation
        The sweep raw, with a bridge and with AEC, and the artefact that each leaves (V).

    Notes
    -----
    The artefact is the fast part of a trace's departure from the membrane's predicted response, as
    a robust RMS. If AEC leaves over 10% of the raw one, the finding ``poor_validation`` is a
    warning, and over 40% an error.
    """
    if not isinstance(calibration, Calibration):
        raise InputError(f"validate takes a Calibration, not {type(calibration).__name__}.")
    if options.get("amplitude") is None and calibration.recording is not None:
        # Uniform noise of the same SD, which after coloured noise is also gentler on the cell.
        options["amplitude"] = math.sqrt(3) * float(calibration.recording.current.std())
    bench = Bench(rig, calibration.dt, **options)
    total = calibration.electrode_resistance + calibration.membrane_resistance
    size = min(bench.amplitude, _EXCURSION / max(calibration.membrane_resistance, 1.0))
    step, noise = _parts(bench.dt)[1::2]
    current = np.zeros(_parts(bench.dt)[-1].stop)
    current[step] = -bench.in_range(size, calibration, total)
    current[noise] = bench.white(2 * _PARTS[3])[: noise.stop - noise.start]
    return judge(calibration, bench.record(current))


def judge(calibration: Calibration, sweep: Recording) -> Validation:
    """Judge `calibration` by a sweep that `validate` recorded."""
    rest, _, _, noisy, _ = _parts(sweep.dt)
    aec, bridge = calibration.compensate(sweep).voltage, calibration.bridge(sweep).voltage
    missed = sweep.voltage - response(calibration._full, sweep.current, sweep.holding)
    expected = aec - missed + np.median(missed)
    raw_error, bridge_error, aec_error = (
        _fast_rms((trace - expected)[noisy], sweep.dt) for trace in (sweep.voltage, bridge, aec)
    )
    noise, findings = _fast_rms(missed[rest], sweep.dt), list(calibration.check(sweep))
    left = math.sqrt(max(aec_error**2 - noise**2, 0.0)) / max(raw_error, 1e-12)
    if left > _POOR and aec_error > 2 * noise:
        severity: Severity = "error" if left > _USELESS else "warning"
        message = (
            f"On fresh noise the compensation leaves {left:.0%} of the electrode's response. "
            "The electrode is changing or not linear: let it settle, and calibrate again."
        )
        findings.append(Finding("poor_validation", severity, message))
    return Validation(
        raw=sweep.voltage,
        bridge=bridge,
        aec=aec,
        expected=expected,
        raw_error=raw_error,
        bridge_error=bridge_error,
        aec_error=aec_error,
        noise=noise,
        findings=tuple(findings),
        recordings=(sweep,),
    )


def require_validated(calibration: Calibration, validation: Validation) -> Calibration:
    """Return `calibration` with the findings of its validation, or raise if that failed."""
    result = replace(calibration, findings=merged(calibration.findings + validation.findings))
    if validation.verdict == "failed":
        raise CalibrationError(result.findings, result)
    return result


def standard_errors(calibration: Calibration) -> dict[str, float]:
    """Return errors of the values other than Re, from their scatter over fifths of the noise.

    The keys are attribute names. There are none if too few fifths give a like result.
    """
    noise, rows = calibration.recording, []
    if noise is None:
        return {}
    for part in np.array_split(np.arange(len(noise)), 5):
        with suppress(AECError):
            fifth = replace(noise, voltage=noise.voltage[part], current=noise.current[part])
            found = calibrate(fifth, **calibration.settings)
            if bool(found.membrane_resistance) == bool(calibration.membrane_resistance):
                rows.append([getattr(found, name) for name in _SCATTERED])
    if len(rows) < 3:
        return {}
    errors = np.std(rows, axis=0, ddof=1) / math.sqrt(len(rows))
    # The fifths share the doubt of where the pipette ends, which τe and Rm inherit from Re.
    doubt = calibration.resistance_uncertainty
    share = doubt / max(abs(calibration.electrode_resistance), doubt, 1.0)
    errors = np.hypot(errors, [share * calibration.electrode_tau, doubt, 0.0, 0.0])
    return dict(zip(_SCATTERED, errors.tolist(), strict=True))


def _parts(dt: float) -> list[slice]:
    edges = [round(edge / dt) for edge in np.cumsum([0, *_PARTS])]
    return [slice(edges[index], edges[index + 1]) for index in range(len(_PARTS))]


def _fast_rms(values: Array, dt: float) -> float:
    """RMS without synaptic noise, which is slow, and without spikes, which are rare."""
    fast = values - uniform_filter1d(values, max(round(3e-3 / dt), 5))
    # The median magnitude of Gaussian noise is 0.6745 of its SD.
    return float(np.median(np.abs(fast)) / 0.6745)
