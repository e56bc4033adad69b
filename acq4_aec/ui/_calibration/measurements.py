"""The measurements behind the panel's buttons. They run in a worker thread and know no Qt."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._blas import one_thread
from ..._checks import Array
from ..._errors import CancelledError, InputError
from ..._findings import Finding
from ..._units import MOHM, MS
from ..._viz.charts import Curve
from ...electrode._calibration.accumulator import KernelAccumulator
from ...electrode._calibration.calibrate import calibrate
from ...electrode._calibration.result import Calibration
from ...electrode._errors import CalibrationError
from ...electrode.bench._base import Check
from ...electrode.bench._live_calibration import PreparedRig, calibrate_and_validate
from ...electrode.bench._live_kernel import watch_kernel
from ...electrode.bench._plateau import plateau_map, plateau_of
from ...electrode.bench._transient import amplifier_transient
from ...electrode.bench._validation import (
    Validation,
    judge,
    require_validated,
    standard_errors,
    validate,
)
from .amplifier_channel import AmplifierChannel

if TYPE_CHECKING:
    from .._background import BackgroundJob

_REDRAW = 0.3  # seconds between solutions for a growing kernel
# Noise is not to run on into a cell behind a forgotten window.
LIVE_LIMIT = 120.0


@dataclass(frozen=True)
class CalibrationAttempt:
    """A calibration, good or rejected, with all that is known of it."""

    calibration: Calibration | None
    findings: tuple[Finding, ...]
    validation: Validation | None = None
    errors: dict[str, float] = field(default_factory=dict)
    note: str = ""


def calibrate_once(
    channel: AmplifierChannel, dt: float, options: dict[str, Any], job: BackgroundJob
) -> CalibrationAttempt:
    """Probe, inject noise, fit, validate on a fresh sweep, and only then adopt the result."""
    validations: list[Validation] = []
    try:
        with _taken(channel, options, job) as (rig, options):
            rig.on_samples = _kernel_watcher(dt, job)
            calibration = calibrate_and_validate(rig, dt, validated=validations.append, **options)
            # Before the amplifier is released, so that a sweep that was waiting uses it.
            channel.adopt(calibration)
        # The verdict is shown at once; the error bars follow.
        job.partial = attempt = CalibrationAttempt(
            calibration, calibration.findings, validations[0]
        )
        attempt = replace(attempt, errors=standard_errors(calibration))
    except CalibrationError as error:
        note = channel.keep(error.rejected) if error.rejected else ""
        validation = validations[0] if validations else None
        attempt = CalibrationAttempt(error.rejected, error.findings, validation, note=note)
    if attempt.validation is not None:
        channel.keep(attempt.validation)
    return attempt


def check_again(
    channel: AmplifierChannel,
    cal: Calibration,
    holding: float | None,
    errors: dict[str, float],
    job: BackgroundJob,
) -> CalibrationAttempt:
    """Validate a calibration on a fresh sweep, and remember any doubt that this raises.

    `errors` are its error bars, which a check does not change.
    """
    with _taken(channel, {"holding": holding}, job) as (rig, options):
        job.report("validation", 0.5)
        validation = validate(rig, cal, **options)
    channel.history.question(cal, validation.findings, afresh=True)
    channel.keep(validation)
    # Signs of a change go to the banner; clipping concerns this sweep alone.
    clipping = tuple(finding for finding in validation.findings if finding.code == "clipped")
    return CalibrationAttempt(cal, cal.findings + clipping, validation, errors)


def reanalyse(
    source: CalibrationAttempt, settings: dict[str, Any], job: BackgroundJob
) -> CalibrationAttempt:
    """Fit the same noise with other settings. The result keeps the time of the measurement."""
    job.report("analysis", 0.5)
    old = source.calibration
    if old is None or old.recording is None:
        raise InputError("This calibration no longer has its noise recording. Calibrate again.")
    validation = None
    try:
        new = replace(calibrate(old.recording, **settings), created=old.created)
        if source.validation is not None:
            validation = judge(new, source.validation.recordings[0])
            new = require_validated(new, validation)
    except CalibrationError as error:
        rejected = error.rejected and replace(error.rejected, created=old.created)
        return CalibrationAttempt(rejected, error.findings, validation)
    # Error bars take five more fits, too many for each turn of a dial.
    return CalibrationAttempt(new, new.findings, validation)


def run_check(
    function: Callable[..., Check],
    channel: AmplifierChannel,
    dt: float,
    options: dict[str, Any],
    job: BackgroundJob,
) -> tuple[Check, str]:
    """Run a bench check on the rig; return it, and where it was stored."""
    with _taken(channel, options, job) as (rig, options):
        check = function(rig, dt, **options)
    return check, channel.keep(check)


def run_plateau(
    channel: AmplifierChannel, dt: float, options: dict[str, Any], job: BackgroundJob
) -> tuple[Check, str]:
    """Map the active calibration's own noise, or inject some if there is none."""
    if (cal := channel.calibration) is None or cal.recording is None:
        return run_check(plateau_map, channel, dt, options, job)
    job.report("analysis", 0.5)
    check = plateau_of(cal, cancelled=job.stop.is_set)
    return check, "From the active calibration's noise; nothing was injected."


def run_transient(
    channel: AmplifierChannel, dt: float, options: dict[str, Any], job: BackgroundJob
) -> tuple[Check, str]:
    """Measure the amplifier's own transient, and have the channel use it if it is sound."""
    with _taken(channel, options, job) as (rig, options):
        check = amplifier_transient(rig, dt, **options)
    used = channel.use_amplifier(check.calibration) if check.verdict != "failed" else ""
    return check, f"{used} {channel.keep(check)}".strip()


def run_live(
    channel: AmplifierChannel, dt: float, options: dict[str, Any], job: BackgroundJob
) -> tuple[Check, str]:
    """Put kernel after kernel into ``job.partial`` until it is stopped."""
    started = time.monotonic()
    try:
        with _taken(channel, options, job) as (rig, options):
            for job.partial in watch_kernel(rig, dt, **options):
                job.report("noise", elapsed := (time.monotonic() - started) / LIVE_LIMIT)
                if elapsed >= 1:
                    break
    except CancelledError:
        if job.partial is None:
            raise
    return job.partial, "Stopped. If you changed the neutralisation, calibrate again."


@contextmanager
def _taken(
    channel: AmplifierChannel, options: dict[str, Any], job: BackgroundJob
) -> Iterator[tuple[PreparedRig, dict[str, Any]]]:
    """Take the rig, and complete `options` with its holding current and the job's hooks."""
    with channel.rig(job.stop.is_set) as rig:
        holding = rig.holding if options.get("holding") is None else options["holding"]
        hooks = {"progress": job.report, "cancelled": rig.cancelled}
        yield rig, {**options, "holding": holding, **hooks}


def _kernel_watcher(dt: float, job: BackgroundJob) -> Callable[[Array, Array, bool], None]:
    """Return a listener that keeps the kernel so far in ``job.partial``."""
    length = min(20e-3, 800 * dt)  # few enough taps to solve between two blocks
    accumulator, drawn = KernelAccumulator(dt, max(length, 8 * dt)), 0.0

    def listen(voltage: Array, current: Array, first: bool) -> None:
        nonlocal accumulator, drawn
        if first:
            accumulator = KernelAccumulator(dt, max(length, 8 * dt))
        with one_thread():
            accumulator.add(voltage, current)
            if accumulator.ready and time.monotonic() - drawn > _REDRAW:
                taps, drawn = accumulator.kernel, time.monotonic()
                job.partial = Curve(np.arange(taps.size) * dt / MS, taps / MOHM, "full")

    return listen
