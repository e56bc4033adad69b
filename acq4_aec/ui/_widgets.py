"""Small widgets and wording that the panel's tabs and the device's dock share."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from .._findings import Finding, NotSaved, verdict_of
from .._units import UNITS
from .._viz.style import COLOURS
from ..electrode._calibration.result import Calibration

VERDICT_COLOURS = {"good": "#00704F", "caution": COLOURS["warning"], "failed": COLOURS["error"]}
VERDICT_TINTS = {"good": "#E3F4EC", "caution": "#FFF1DC", "failed": "#FCE4E4"}
_NAMES = {"no_cell": "No cell", "nonlinear": "Not linear", "poor_validation": "Poor on fresh data"}


def age(calibration: Calibration) -> str:
    """Say how long ago a calibration was made."""
    seconds = max(time.time() - calibration.created, 0)
    for unit, size, limit in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds < limit * size:
            return f"{seconds / size:.0f} {unit} ago"
    return f"{seconds / 86400:.0f} days ago"


def calibration_verdict(
    calibration: Calibration, doubts: Sequence[Finding] = ()
) -> tuple[str, str]:
    """Return the verdict on a calibration as it stands now, and a few words for it."""
    verdict = verdict_of(calibration.findings)
    if verdict == "failed":
        return verdict, "Calibration failed"
    if doubts:
        return "caution", "Calibrate again"
    if verdict == "caution":
        return verdict, "Use with care"
    return verdict, "Good in the bath" if calibration.method == "bath" else "Good"


def button(text: str, tip: str, action: Any) -> Any:
    made = QtWidgets.QPushButton(text, toolTip=tip)
    made.clicked.connect(lambda *_: action())
    return made


def menu(tip: str, items: Mapping[str, Any]) -> Any:
    """Return a combo box of labels, each with its value as its data."""
    made = QtWidgets.QComboBox(toolTip=tip)
    for text, value in items.items():
        made.addItem(text, value)
    return made


def alert(severity: str) -> str:
    """Return the style sheet of a label that needs attention."""
    return f"color: {COLOURS[severity]}; font-weight: bold"


class UnitSpinBox(QtWidgets.QDoubleSpinBox):
    """A number that is shown in `unit`, and got and put in SI.

    Parameters
    ----------
    low, high, step : float
        In `unit`.
    blank : str
        If given, it is shown for the lowest value, which then stands for None.
    decimals : int, optional
        By default none for whole steps, and otherwise one.
    exact : bool
        Write it as a sequence is written: with a point in any locale, and no trailing zeros.
    value : float, optional
        In SI; by default the lowest.
    """

    def __init__(
        self,
        unit: str,
        low: float,
        high: float,
        step: float,
        blank: str = "",
        *,
        decimals: int | None = None,
        exact: bool = False,
        tip: str = "",
        value: float | None = None,
    ) -> None:
        super().__init__(keyboardTracking=False, toolTip=tip)
        self._size, self._exact = UNITS[unit], exact
        if exact:
            self.setLocale(QtCore.QLocale.c())
        self.setDecimals(int(step < 1) if decimals is None else decimals)
        self.setSuffix(f" {unit}".rstrip())
        self.setRange(low, high)
        self.setSingleStep(step)
        self.setSpecialValueText(blank)
        self.setMinimumWidth(70)
        self.put(value)

    def textFromValue(self, value: float) -> str:
        # Qt asks for this while it builds the widget.
        exact = self.__dict__.get("_exact")
        return f"{value:.10g}" if exact else super().textFromValue(value)

    def get(self) -> float | None:
        blank = self.specialValueText() and self.value() == self.minimum()
        return None if blank else self.value() * self._size

    def put(self, value: float | None) -> None:
        """Show a value without announcing a change."""
        self.blockSignals(True)
        self.setValue(self.minimum() if value is None else value / self._size)
        self.blockSignals(False)


class VerdictView(QtWidgets.QTextBrowser):
    """A verdict, then findings with their remedies, then values."""

    def __init__(self) -> None:
        super().__init__()
        self.setStyleSheet("QTextBrowser {background: white; color: #222222; border: none}")
        self.document().setDocumentMargin(10)
        self.verdict = self._html = ""

    def write(
        self,
        headline: str,
        verdict: str = "",
        text: str = "",
        findings: Iterable[Finding] = (),
        tables: Mapping[str, Mapping[str, str]] | None = None,
        note: str = "",
    ) -> None:
        """Show a result. `tables` holds values by their labels, under a heading each."""
        self.verdict = verdict
        tint = VERDICT_TINTS.get(verdict, "#EEF1F4")
        parts = [
            f"<table width='100%' cellpadding='8' bgcolor='{tint}'>"
            f"<tr><td><span style='font-size: 15pt; font-weight: 600; color: "
            f"{VERDICT_COLOURS.get(verdict, '#333333')}'>{escape(headline)}</span>"
            f"{text and '<br>'}{escape(text)}</td></tr></table>",
            *(f"<p>{finding_html(finding)}</p>" for finding in findings),
        ]
        rows = []
        for heading, values in (tables or {}).items():
            if heading:
                rows.append(f"<td colspan='2' style='padding-top: 8px'><b>{heading}</b></td>")
            rows += [
                f"<td width='30%' style='color: #666666'>{label}</td><td>{escape(value)}</td>"
                for label, value in values.items()
            ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        parts.append(body and f"<table width='100%' style='margin-top: 4px'>{body}</table>")
        colour = COLOURS["warning"] if isinstance(note, NotSaved) else "#666666"
        parts.append(note and f"<p style='color: {colour}'>{escape(note)}</p>")
        # Setting the same text again would lose the reader's place and selection.
        if (html := "".join(parts)) != self._html:
            self._html = html
            self.setHtml(html)


def finding_html(finding: Finding) -> str:
    """A finding's name in the colour of its severity, and its message."""
    name = _NAMES.get(finding.code, finding.code.replace("_", " ").capitalize())
    colour = COLOURS[finding.severity]
    return f"<b style='color: {colour}'>{escape(name)}.</b> {escape(finding.message)}"


def two_columns(tab: Any, side: Iterable[Any], main: Any) -> None:
    """Lay a tab out as a narrow column of widgets and layouts, beside its charts."""
    column = QtWidgets.QWidget()
    column.setFixedWidth(max(320, 19 * tab.fontMetrics().height()))
    stack = QtWidgets.QVBoxLayout(column)
    stack.setContentsMargins(0, 0, 0, 0)
    for item in side:
        if isinstance(item, QtWidgets.QLayout):
            stack.addLayout(item)
        else:
            stack.addWidget(item, int(isinstance(item, VerdictView)))
    layout = QtWidgets.QHBoxLayout(tab)
    layout.setSpacing(10)
    layout.addWidget(column)
    layout.addWidget(main, 1)
