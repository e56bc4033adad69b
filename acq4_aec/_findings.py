"""What an analysis has to tell its user."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Severity = Literal["info", "warning", "error"]


@dataclass(frozen=True)
class Finding:
    """One observation about a recording.

    Attributes
    ----------
    code : str
        A stable name for programs, such as "bridge_on".
    severity : {"info", "warning", "error"}
        "warning": the result is usable with care. "error": it must not be used.
    message : str
        What was seen, and the remedy.
    """

    code: str
    severity: Severity
    message: str

    def __str__(self) -> str:
        return f"{self.severity} ({self.code}): {self.message}"


class NotSaved(str):
    """A note that a result was not stored, which windows show as a warning."""


def gravest_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Put errors before warnings, and warnings before the rest."""
    return tuple(sorted(findings, key=lambda f: ("error", "warning", "info").index(f.severity)))


def failed(findings: Iterable[Finding]) -> bool:
    """Whether any of the findings is an error."""
    return any(finding.severity == "error" for finding in findings)


def verdict_of(findings: Iterable[Finding]) -> str:
    """Return "failed" if there is an error, "caution" if a warning, and otherwise "good"."""
    severities = {finding.severity for finding in findings}
    return "failed" if "error" in severities else "caution" if "warning" in severities else "good"


def merged(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Keep the gravest finding of each code, gravest first."""
    kept: dict[str, Finding] = {}
    for finding in gravest_first(findings):
        kept.setdefault(finding.code, finding)
    return tuple(kept.values())
