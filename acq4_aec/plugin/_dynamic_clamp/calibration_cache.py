"""Which calibration a loop uses for an electrode, and what is to be said about it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..._errors import AECError, PathMismatchError
from ..._findings import Finding
from ..._path_match import mismatch
from ..._units import kilohertz
from ...electrode._calibration.result import Calibration
from ...recording import SignalPath
from .._aec_clamp.device import AECClamp
from .wiring import is_virtual

_DRIFT = 0.03  # of the electrode's resistance; a little more makes a large conductance oscillate


@dataclass(frozen=True)
class SelectedCalibration:
    """An electrode's calibration with the findings of its use in this loop, or the `problem`."""

    calibration: Calibration | None = None
    findings: tuple[Finding, ...] = ()
    problem: str = ""


class CalibrationCache:
    """The newest calibration of each electrode in each timing mode. Any thread may use it."""

    def __init__(self) -> None:
        self._own: dict[tuple[str, str | None], Calibration] = {}
        # The stability of a calibration is remembered by its identity, so conversions are kept.
        self._converted: dict[str, tuple[Calibration, float, str, Calibration]] = {}

    def put(self, name: str, calibration: Calibration) -> None:
        self._own[name, calibration.signal_path.timing] = calibration

    def choose(
        self, clamp: AECClamp, timing: str, dt: float, path: SignalPath, following: bool
    ) -> SelectedCalibration:
        """Return the newest calibration that suits the loop and the amplifier's `path`.

        A loop that is `following` the electrode is not warned that it has moved.
        """
        name, problems = clamp.name(), []
        own = [each for (owner, _), each in list(self._own.items()) if owner == name]
        known = sorted(filter(None, [*own, clamp.calibration]), key=lambda each: -each.created)
        for original in known:
            try:
                fitted = self._fitted(clamp, original, timing, dt, path)
            except AECError as error:
                problems.append(str(error))
                continue
            added = tuple(f for f in fitted.findings if f not in original.findings)
            doubts = [
                f
                for f in clamp.history.doubts(original)
                if not (following and f.code == "electrode_changed")
            ]
            doubts += _drift(original, known[0])
            return SelectedCalibration(fitted, (*added, *doubts))
        return SelectedCalibration(
            problem=" ".join([f"{name} has no calibration for this loop.", *problems[:1]])
        )

    def _fitted(
        self, clamp: AECClamp, calibration: Calibration, timing: str, dt: float, path: SignalPath
    ) -> Calibration:
        found = mismatch(calibration, path, dt, timing="ignored")
        if found.settings:
            raise PathMismatchError(f"The amplifier has changed: {'; '.join(found.settings)}.")
        was = calibration.signal_path.timing or "unknown"
        if not mismatch(calibration, replace(path, timing=timing), dt, timing="required"):
            return calibration
        if not is_virtual(clamp):
            raise PathMismatchError(
                f"The last was made at {kilohertz(calibration.dt)} with {was} timing. A board "
                f"needs one made through the loop, at {kilohertz(dt)} with {timing} timing."
            )
        kept = self._converted.get(clamp.name())
        if kept is None or kept[:3] != (calibration, dt, timing):
            converted = calibration.resample(dt) if found.rate else calibration
            if was != timing:
                message = (
                    f"The kernel was measured with {was} timing and is used with {timing} timing, "
                    "which only the virtual rig aligns alike."
                )
                finding = Finding("timing_converted", "info", message)
                converted = replace(converted, findings=(*converted.findings, finding))
            self._converted[clamp.name()] = kept = (calibration, dt, timing, converted)
        return kept[3]


def _drift(used: Calibration, newest: Calibration) -> tuple[Finding, ...]:
    was, now = used.electrode_resistance, newest.electrode_resistance
    if abs(now - was) <= _DRIFT * abs(was):
        return ()
    message = (
        f"The loop's calibration has {was / 1e6:.1f} MΩ, and a later one that it cannot use has "
        f"{now / 1e6:.1f} MΩ. Calibrate the loop again."
    )
    return (Finding("electrode_changed", "warning", message),)
