"""The controls for stimuli and calibration sweeps in the Task Runner."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from acq4.util import Qt

from ..._errors import InputError
from ...ui._fields import SEQUENCE_HELP, parse_sequence
from ...ui._widgets import UnitSpinBox, menu
from .stimulus_settings import CALIBRATION_FIELDS, KINDS, SCHEDULES, FieldSpec, StimulusSettings


class FieldTable(Qt.QWidget):
    """A value and an optional sequence for each field: `values` and `sequences`, by name."""

    def __init__(self, fields: Mapping[str, FieldSpec], changed: Callable[..., None]) -> None:
        super().__init__()
        self._fields = fields
        self.values: dict[str, Any] = {}
        self.sequences: dict[str, Any] = {}
        grid = Qt.QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(2)
        grid.setColumnStretch(2, 1)
        for row, (name, field) in enumerate(fields.items()):
            scale = field.unit, field.low, 1e9, 10 if field.unit == "pA" else 1, field.zero
            self.values[name] = spin = UnitSpinBox(
                *scale, decimals=4 * bool(field.unit), exact=True, value=field.default * field.size
            )
            spin.setFixedWidth(spin.fontMetrics().horizontalAdvance("whole sweep") + 32)
            spin.valueChanged.connect(changed)
            self.sequences[name] = line = Qt.QLineEdit(placeholderText="sequence")
            line.setToolTip(SEQUENCE_HELP)
            line.textChanged.connect(changed)
            for column, widget in enumerate((Qt.QLabel(field.label), spin, line)):
                grid.addWidget(widget, row, column)

    def state(self) -> dict[str, Any]:
        """Return "values" and "sequences" in SI."""
        values, sequences = {}, {}
        for name, field in self._fields.items():
            values[name] = self.values[name].value() * field.size
            sequences[name] = [v * field.size for v in parse_sequence(self.sequences[name].text())]
        return {"values": values, "sequences": sequences}

    def restore(self, section: Mapping[str, Any]) -> None:
        """Show a section of a `StimulusSettings`."""
        for name, field in self._fields.items():
            self.values[name].setValue(section["values"][name] / field.size)
            sequence = section["sequences"].get(name, ())
            self.sequences[name].setText(", ".join(f"{v / field.size:.10g}" for v in sequence))
            self.sequences[name].setCursorPosition(0)


class StimulusPanel(Qt.QTabWidget):
    """Edits `StimulusSettings`. `tables` holds the fields of each stimulus and of "calibration"."""

    sigChanged = Qt.Signal()

    def __init__(self) -> None:
        super().__init__()
        # A stored section that could not be read. It blocks running, and is saved as it came.
        self._unreadable: Mapping[str, Any] | None = None
        self._restoring = False
        self.kind = self._combo({name: label for name, (label, _) in KINDS.items()})
        self.frozen = Qt.QCheckBox("Frozen: the same seed in every sweep")
        self.when = self._combo(SCHEDULES)
        self.every = Qt.QSpinBox(prefix="N = ", minimum=1, maximum=100000, value=5)
        self.activate = Qt.QCheckBox("Use the result for later sweeps", checked=True)
        self.tables = {name: FieldTable(kind[1], self._changed) for name, kind in KINDS.items()}
        self._add_tab("Stimulus", self.kind, self.frozen, *self.tables.values())
        self.tables["calibration"] = table = FieldTable(CALIBRATION_FIELDS, self._changed)
        hint = Qt.QLabel(
            "A calibration sweep is white noise around the holding current plus the offset. For "
            "its length, the noise takes the place of the waveform and the stimulus. With an "
            "offset, the settling time is left out of the analysis."
        )
        hint.setWordWrap(True)
        self._add_tab("Calibration", self.when, self.every, self.activate, table, hint)
        for signal in (self.frozen.toggled, self.activate.toggled, self.every.valueChanged):
            signal.connect(self._changed)
        self._changed()

    def _combo(self, choices: Mapping[str, str]) -> Any:
        combo = menu("", {label: name for name, label in choices.items()})
        combo.currentIndexChanged.connect(self._changed)
        return combo

    def _add_tab(self, title: str, *widgets: Any) -> None:
        page, area = Qt.QWidget(), Qt.QScrollArea(widgetResizable=True)
        layout = Qt.QVBoxLayout(page)
        layout.setContentsMargins(6, 6, 6, 2)
        layout.setSpacing(4)
        for widget in widgets:
            layout.addWidget(widget)
        layout.addStretch(1)
        area.setFrameShape(Qt.QFrame.NoFrame)
        area.setWidget(page)
        self.addTab(area, title)

    def _changed(self, *_: Any) -> None:
        if self._restoring:
            return
        self._unreadable = None
        kind, when = self.kind.currentData(), self.when.currentData()
        for name in KINDS:
            self.tables[name].setVisible(name == kind)
        self.frozen.setVisible(kind != "none")
        if kind != "none":
            for controls in (self.tables[kind].values, self.tables[kind].sequences):
                controls["seed"].setEnabled(self.frozen.isChecked())
        self.every.setVisible(when == "nth")
        for control in (self.activate, self.tables["calibration"]):
            control.setEnabled(when != "never")
        # What is set on the hidden tab is injected all the same.
        self.setTabText(0, "Stimulus: " + ("off" if kind == "none" else "on"))
        self.setTabText(1, "Calibration: " + ("off" if when == "never" else "on"))
        self.sigChanged.emit()

    @property
    def in_use(self) -> bool:
        """Whether anything is switched on here, or could not be read."""
        chosen = self.kind.currentData(), self.when.currentData()
        return chosen != ("none", "never") or self._unreadable is not None

    def settings(self) -> StimulusSettings:
        """Return what the controls ask for, or raise if it makes no sense."""
        if self._unreadable is not None:
            return StimulusSettings(self._unreadable)
        kind = self.kind.currentData()
        stimulus = {"kind": kind, "frozen": self.frozen.isChecked(), **self.tables[kind].state()}
        calibration = {
            "when": self.when.currentData(),
            "every": self.every.value(),
            "activate": self.activate.isChecked(),
            **self.tables["calibration"].state(),
        }
        return StimulusSettings({"stimulus": stimulus, "calibration": calibration})

    def state(self) -> Mapping[str, Any]:
        """Return the "aec" section of a protocol."""
        return self.settings().state() if self._unreadable is None else self._unreadable

    def restore(self, state: Mapping[str, Any]) -> None:
        """Show the "aec" section of a protocol."""
        try:
            settings = StimulusSettings(state)
        except InputError:
            self._unreadable = state
            self.sigChanged.emit()
            return
        stimulus, calibration = settings.stimulus, settings.calibration
        self._restoring = True
        self.kind.setCurrentIndex(self.kind.findData(stimulus["kind"]))
        self.frozen.setChecked(stimulus["frozen"])
        self.tables[stimulus["kind"]].restore(stimulus)
        self.when.setCurrentIndex(self.when.findData(calibration["when"]))
        self.every.setValue(calibration["every"])
        self.activate.setChecked(calibration["activate"])
        self.tables["calibration"].restore(calibration)
        self._restoring = False
        self.setCurrentIndex(int(stimulus["kind"] == "none" and calibration["when"] != "never"))
        self._changed()
