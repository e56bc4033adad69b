"""The calibration of a live electrode from end to end: probe, noise, fit and validation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from ..._checks import Array
from ..._progress import Cancelled, Progress, silent
from .._calibration.acquire import Rig, calibrate_rig
from .._calibration.result import Calibration
from ._validation import Validation, require_validated, validate


class PreparedRig(Rig, Protocol):
    """A rig that is ready to measure: in current clamp, and with its bridge off if it can be."""

    holding: float
    voltage_limit: float
    current_limit: float
    cancelled: Cancelled
    # Told of samples as they come in: voltage, current, and whether they begin a sweep.
    on_samples: Callable[[Array, Array, bool], None] | None


def calibrate_and_validate(
    rig: PreparedRig,
    dt: float,
    *,
    holding: float | None = None,
    progress: Progress | None = None,
    validated: Callable[[Validation], object] | None = None,
    **options: Any,
) -> Calibration:
    """Calibrate within the rig's limits, and return the result once it holds on a fresh sweep.

    Parameters
    ----------
    holding : float, optional
        By default the rig's (A).
    progress : callable, optional
        Gets the stages of `calibrate_rig`, with "validation" before "done".
    validated : callable, optional
        Gets the validation, whether it passes or fails.
    **options
        Passed to `calibrate_rig`.

    Raises
    ------
    CalibrationError
        If the noise gives no kernel, or the kernel fails on the fresh sweep.
    """
    report = progress or silent
    shared = {"holding": rig.holding if holding is None else holding, "cancelled": rig.cancelled}
    limits = {"voltage_limit": rig.voltage_limit, "current_limit": rig.current_limit}

    def until_validation(stage: str, share: float) -> None:
        report(*(("validation", 0.95) if stage == "done" else (stage, share)))

    given: dict[str, Any] = {**options, **shared, **limits}
    calibration = calibrate_rig(rig, dt, progress=until_validation, **given)
    rig.on_samples = None  # Its listener follows the kernel, which is now complete.
    noise = {name: options.get(name) for name in ("seed", "amplitude")}
    validation = validate(rig, calibration, **noise, **shared)
    if validated is not None:
        validated(validation)
    calibration = require_validated(calibration, validation)
    report("done", 1.0)
    return calibration
