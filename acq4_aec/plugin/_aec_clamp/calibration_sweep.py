"""Analysis of a Task Runner sweep that is a calibration.

It ends before the next sweep starts. A failure leaves the active calibration, and the sweep is
stored with the findings. One that is stopped halfway is discarded.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._findings import Finding
from ...electrode._calibration.calibrate import calibrate
from ...electrode._calibration.result import Calibration
from ...recording import Recording


def calibrate_sweep(
    sweep: Recording, noise: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Calibration:
    """Calibrate on the part of `sweep` that the recipe `noise` filled, by a clamp's `defaults`."""
    first, stop = noise["settling"], noise["stop"]
    return calibrate(
        Recording(
            sweep.voltage[first:stop],
            sweep.current[first:stop],
            sweep.dt,
            holding=sweep.holding + noise["parameters"]["holding"],
            signal_path=sweep.signal_path,
            provenance=sweep.provenance,
        ),
        electrode=defaults.get("electrode"),
        amplifier=defaults.get("amplifier"),
    )


def success_entry(
    calibration: Calibration, noise: Mapping[str, Any], activated: bool, followed: float
) -> tuple[dict[str, Any], tuple[Finding, ...]]:
    """Return what a sweep stores about its calibration, and what the user is told.

    `followed` is the resistance as `History.follow` gives it (Ω).
    """
    resistance, holding = calibration.electrode_resistance, calibration.holding
    found = f"Re {resistance / 1e6:.1f} MΩ at {round(holding * 1e12):+d} pA"
    if not activated:
        told = Finding("measured", "info", f"Measured {found}; the active calibration stays.")
    elif offset := noise["parameters"]["holding"]:
        message = (
            f"The active calibration is now {found}, measured {offset * 1e12:+g} pA away from the "
            "holding current. Calibrate again before recording at the holding current."
        )
        told = Finding("offset_calibration", "warning", message)
    else:
        told = Finding("calibrated", "info", f"Calibrated: {found}.")
    stored = {
        "result": "activated" if activated else "measured",
        "electrode_resistance": float(resistance),
        "followed_resistance": float(followed),
        "holding": float(holding),
    }
    return stored, (told, *(f for f in calibration.findings if f.severity != "info"))


def failure_entry(
    reason: str, findings: Sequence[Finding]
) -> tuple[dict[str, Any], tuple[Finding, ...]]:
    """Return the same as `success` for a calibration that failed."""
    message = f"The calibration failed, and the active one stays. {'' if findings else reason}"
    told = Finding("calibration_failed", "warning", message.strip())
    return {"result": "failed", "reason": reason}, (told, *findings)


def describe_linearity(stored: Sequence[Mapping[str, Any]]) -> str:
    """Describe how Re depends on current over a run's calibration sweeps, if it can be told."""
    good = [entry for entry in stored if entry["result"] != "failed"]
    current = np.array([entry["holding"] for entry in good]) * 1e9
    if len(good) < 2 or np.ptp(current) < 0.05:
        return ""
    resistance = np.array([entry["followed_resistance"] for entry in good]) / 1e6
    slope = np.polyfit(current, resistance, 1)[0]
    failed = f" {len(stored) - len(good)} failed." if len(good) < len(stored) else ""
    return (
        f"Re {resistance.min():.1f} to {resistance.max():.1f} MΩ over {current.min():+.2f} to "
        f"{current.max():+.2f} nA: slope {slope:+.2f} MΩ/nA, spread "
        f"{np.ptp(resistance) / resistance.mean():.0%} (aim for under 15%).{failed}"
    )
