"""What an AECClamp reports about each sweep."""

from dataclasses import dataclass

from ..._findings import Finding
from ...electrode._calibration.result import Calibration
from ...io._stored.sweep import COMPENSATED, RAW

# Codes for why a sweep is raw. Any other cause is a fault.
ASKED_FOR = "asked_for"  # compensation is off, or no current flows: no cause for a warning
SETTINGS_CHANGED = "settings_changed"


@dataclass(frozen=True, kw_only=True)
class SweepStatus:
    """What became of one sweep.

    Attributes
    ----------
    rate : float
        The DAQ's sampling rate, before any downsampling (Hz).
    calibration : Calibration or None
        The one that compensated it; None if it is raw.
    reason, code : str
        Why it is raw: in words, and for programs.
    findings : tuple of Finding
        Clipping, a converted kernel, and signs that the electrode has changed.
    """

    rate: float
    calibration: Calibration | None = None
    reason: str = ""
    code: str = ""
    findings: tuple[Finding, ...] = ()

    @property
    def status(self) -> str:
        """Either "compensated" or "raw"."""
        return RAW if self.calibration is None else COMPENSATED

    @property
    def warning(self) -> str:
        """What needs the user's attention; empty if nothing does."""
        unasked = self.status == RAW and self.code != ASKED_FOR
        serious = any(finding.severity != "info" for finding in self.findings)
        return str(self) if unasked or serious else ""

    def __str__(self) -> str:
        # A sound conversion to another rate asks nothing of the user. The sweep's file records it.
        told = [f for f in self.findings if (f.code, f.severity) != ("resampled", "info")]
        parts = [f"{self.status}.", self.reason, *(finding.message for finding in told)]
        return " ".join(filter(None, parts))
