"""A protocol's electrodes, their limits, and the loop's timing."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from ..._errors import InputError
from ...clamp._settings import CellSettings, checked_windows
from .._widgets import UnitSpinBox
from .editable_protocol import EditableProtocol

OVERRIDE = "Run above the stability limit"
_NONE = "none"
_TIMINGS = {"hardware_timed": "Hardware timed", "on_demand": "On demand"}
# Setting: its label, its help, and the arguments of its field.
_FIELDS = {
    "max_current": ("Current limit", "On the whole command.", ("pA", 1, 1e6, 100)),
    "junction_potential": (
        "Junction potential",
        "Subtracted from the potential that the equations see and the file holds.",
        ("mV", -50, 50, 0.5),
    ),
    "min_voltage": ("Trip below", "The lowest plausible potential.", ("mV", -1e3, 1e3, 10)),
    "max_voltage": ("Trip above", "The highest plausible potential.", ("mV", -1e3, 1e3, 10)),
}


class LoopSettingsForm(QtWidgets.QWidget):
    """A column for each cell, and what they share. It edits an `EditableProtocol` in place.

    Signals
    -------
    sigChanged()
    """

    sigChanged = QtCore.Signal()

    def __init__(self, clamps: Sequence[str], timing: str, monitor: bool) -> None:
        super().__init__()
        self._clamps, self._usual_timing, self._protocol = list(clamps), timing, EditableProtocol()
        self._showing = False
        self.columns = [self._column(k) for k in range(len(clamps))]
        self.timing, self.monitor = QtWidgets.QComboBox(), QtWidgets.QComboBox()
        self.timing.addItems(list(_TIMINGS.values()))
        self.timing.setToolTip("Each mode needs a calibration of its own. The rate is the DAQ's.")
        self.monitor.addItems(["Off", *(f"Cell {k}" for k in range(len(clamps)))])
        self.monitor.setToolTip("Copies a potential to the monitorChannel in the rig's config.")
        self._has_monitor = monitor
        self.override = QtWidgets.QCheckBox(OVERRIDE)
        self.override.setToolTip("The loop will oscillate, until it trips.")
        self.track = QtWidgets.QCheckBox("Follow the electrode as it drifts")
        self.track.setToolTip(
            "Adds a weak probe to the current, and corrects the kernel as the loop runs.\n"
            "The membrane moves by under 0.1 mV RMS."
        )
        self.track.toggled.connect(self._read)
        self.blanking = QtWidgets.QLineEdit()
        self.blanking.setPlaceholderText("100 to 102, 300 to 302")
        self.blanking.setToolTip(
            "Times in the sweep in which the input is ignored and the last current stays on, as\n"
            "around a stimulator's pulses. Brief large artefacts are ridden through anyway."
        )
        self.blanking.editingFinished.connect(self._read)
        for box in (self.timing, self.monitor):
            box.currentIndexChanged.connect(self._read)
        self.override.toggled.connect(self._read)
        self._arrange()

    def _column(self, cell: int) -> dict[str, Any]:
        clamp, role = QtWidgets.QComboBox(), QtWidgets.QComboBox()
        role.addItems(["Injects", "Records only"][: 1 + bool(cell)])
        role.setToolTip("An electrode that only records is a control, and needs no calibration.")
        column = {"clamp": clamp, "role": role}
        for box in (clamp, role):
            box.currentIndexChanged.connect(self._read)
        for key, (_, tip, arguments) in _FIELDS.items():
            column[key] = field = UnitSpinBox(*arguments, tip=tip)
            field.valueChanged.connect(self._read)
        return column

    def _arrange(self) -> None:
        grid = QtWidgets.QGridLayout(self)
        grid.setVerticalSpacing(2)
        grid.setContentsMargins(6, 2, 6, 2)
        labels = ["Clamp", "Role", *(label for label, _, _ in _FIELDS.values())]
        for row, label in enumerate(labels, 1):
            grid.addWidget(QtWidgets.QLabel(label), row, 0)
        for k, column in enumerate(self.columns, 1):
            grid.addWidget(QtWidgets.QLabel(f"<b>Cell {k - 1}</b>"), 0, k)
            for row, widget in enumerate(column.values(), 1):
                grid.addWidget(widget, row, k)
        grid.setRowMinimumHeight(row := len(labels) + 1, 4)
        for label, widget in (("Timing", self.timing), ("Monitor output", self.monitor)):
            grid.addWidget(QtWidgets.QLabel(label), row := row + 1, 0)
            grid.addWidget(widget, row, 1)
        grid.addWidget(QtWidgets.QLabel("Blanking (ms)"), row := row + 1, 0)
        grid.addWidget(self.blanking, row, 1, 1, -1)
        grid.addWidget(self.track, row := row + 1, 0, 1, -1)
        grid.addWidget(self.override, row + 1, 0, 1, -1)
        grid.setRowStretch(row + 2, 1)
        grid.setColumnStretch(len(self.columns) + 1, 1)

    @property
    def electrodes(self) -> list[str]:
        """The clamps in use, in the order of the cells."""
        options = self._protocol.options
        names = options.get("electrodes", self._clamps[:1])
        return [*names, *(name for name in options.get("passive", ()) if name not in names)]

    def show_protocol(self, protocol: EditableProtocol) -> None:
        self._protocol, self._showing = protocol, True
        names, options = self.electrodes, protocol.options
        for k, column in enumerate(self.columns):
            name = names[k] if k < len(names) else _NONE
            column["clamp"].clear()
            column["clamp"].addItems(list(dict.fromkeys([*self._clamps, *[_NONE][:k], name])))
            column["clamp"].setCurrentText(name)
            column["role"].setCurrentIndex(int(bool(k) and name in options.get("passive", ())))
            for key in _FIELDS:
                value = protocol.settings.get(key, getattr(CellSettings, key))
                column[key].put(value[min(k, len(value) - 1)] if isinstance(value, list) else value)
        self.timing.setCurrentText(_TIMINGS.get(options.get("timing") or self._usual_timing, ""))
        self.monitor.setCurrentIndex(
            0 if options.get("monitor") is None else options["monitor"] + 1
        )
        self.override.setChecked(protocol.overridden)
        self.track.setChecked(protocol.settings.get("track") is True)
        self.blanking.setText(_written(self._protocol.settings.get("blanking")))
        self._showing = False
        self._enable()

    def _enable(self) -> None:
        count = len(self.electrodes)
        for k, column in enumerate(self.columns):
            for key, widget in column.items():
                widget.setEnabled(k < count + (key == "clamp"))
        self.monitor.setEnabled(self._has_monitor or self.monitor.currentIndex() > 0)

    def _read(self) -> None:
        if self._showing:
            return
        names = [column["clamp"].currentText() for column in self.columns]
        used = self.columns[: [*names, _NONE].index(_NONE)]
        self._protocol.options = {
            "electrodes": names[: len(used)],
            "passive": [c["clamp"].currentText() for c in used if c["role"].currentIndex()],
            "timing": list(_TIMINGS)[self.timing.currentIndex()],
            "monitor": k - 1 if (k := self.monitor.currentIndex()) else None,
        }
        for key in _FIELDS:
            values = [float(f"{column[key].get():.12g}") for column in used]
            self._protocol.settings[key] = values if len(set(values)) > 1 else values[0]
        for key in ("blanking", "track"):
            self._protocol.settings.pop(key, None)
        if self.track.isChecked():
            self._protocol.settings["track"] = True
        if text := self.blanking.text().strip():
            self._protocol.settings["blanking"] = _windows(text)
        self._protocol.settings["allow_unstable"] = self.override.isChecked()
        self._enable()
        self.sigChanged.emit()


def _windows(text: str) -> list[list[float]] | str:
    """Return the windows (s) in "100 to 102, 300 to 302" (ms); or the text, for a run to refuse."""
    try:
        spans = [re.split(r"\s*(?:to|-|–)\s*", part) for part in re.split("[,;]", text) if part]
        return [[float(f"{float(time) / 1e3:.12g}") for time in (a, b)] for a, b in spans]
    except ValueError:
        return text


def _written(windows: Any) -> str:
    try:
        return ", ".join(f"{a * 1e3:.10g} to {b * 1e3:.10g}" for a, b in checked_windows(windows))
    except InputError:
        return str(windows)
