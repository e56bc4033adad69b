"""Bringing an AECClamp's calibration and a sweep onto the same signal path, where that is sound."""

from __future__ import annotations

from ..._checks import same_setting
from ..._findings import Finding
from ...electrode._calibration.result import Calibration
from ...recording import SignalPath


class PathMatcher:
    """What the device and its sweeps share about the bridge and the rate."""

    def __init__(self) -> None:
        self._converted: tuple[Calibration, Calibration] | None = None

    def lifts_bridge(self, calibration: Calibration, path: SignalPath) -> bool:
        """Whether a sweep that finds the amplifier set to `path` switches its bridge off.

        Every amplifier that reports a bridge can switch it, so its value does not matter.
        """
        had_one = any(finding.code == "bridge_on" for finding in calibration.findings)
        return bool(path.bridge) and not (calibration.signal_path.bridge or had_one)

    def at_interval(self, calibration: Calibration, dt: float) -> Calibration:
        """Return `calibration` for sampling interval `dt` (s), keeping the last conversion."""
        if same_setting(calibration.dt, dt):
            return calibration
        kept = self._converted
        if kept is None or kept[0] is not calibration or not same_setting(kept[1].dt, dt):
            self._converted = kept = (calibration, calibration.resample(dt))
        return kept[1]

    def conversion_findings(self, calibration: Calibration) -> tuple[Finding, ...]:
        """Return what `at_interval` added to the findings, if it made `calibration`."""
        if (kept := self._converted) is None or kept[1] is not calibration:
            return ()
        return tuple(f for f in calibration.findings if f not in kept[0].findings)
