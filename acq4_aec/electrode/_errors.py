"""The error that carries a failed calibration's findings."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._errors import AECError
from .._findings import Finding

if TYPE_CHECKING:
    from ._calibration.result import Calibration


class CalibrationError(AECError):
    """No kernel that can be trusted comes out of this recording.

    Attributes
    ----------
    findings : tuple of Finding
        Everything that was seen, the errors among it.
    rejected : Calibration or None
        The analysis as far as it got, for showing what went wrong. Never compensate with it.
    """

    def __init__(self, findings: Iterable[Finding], rejected: Calibration | None = None) -> None:
        self.findings = tuple(findings)
        self.rejected = rejected
        super().__init__(self.findings, rejected)

    def __str__(self) -> str:
        return " ".join(f.message for f in self.findings if f.severity == "error")
