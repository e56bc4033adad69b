"""The knobs of a virtual rig: an amplifier's front panel, and the means to provoke faults."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from ..._errors import AECError
from ..._units import UNITS
from ...rigs import Amplifier, SomaticH, VirtualRig
from ...rigs._simulator.parts import MULTICLAMP
from .._widgets import UnitSpinBox

# Label, part of the rig, field, unit, lowest and highest value, step.
_DIALS = (
    ("Bridge", "amplifier", "bridge", "MΩ", 0, 1000, 1),
    ("Neutralisation", "amplifier", "neutralisation", "pF", 0, 50, 0.1),
    ("Filter", "amplifier", "filter_cutoff", "kHz", 0, 100, 1),
    ("Input range", "amplifier", "input_range", "mV", 1, 10000, 10),
    ("Slew limit", "amplifier", "slew_rate", "nA/ms", 0, 1000, 1),
    ("Noise", "amplifier", "noise", "mV", 0, 20, 0.1),
    ("Mains hum", "amplifier", "hum", "mV", 0, 20, 0.5),
    ("Electrode R", "electrode", "resistance", "MΩ", 1, 1000, 5),
    ("Electrode C", "electrode", "capacitance", "pF", 0, 100, 1),
    ("Drift", "electrode", "drift", "MΩ/min", -300, 300, 1),
    ("Nonlinearity", "electrode", "nonlinearity", "MΩ/nA", -100, 100, 1),
)
_SWITCHES = (("Inverted current", "amplifier", "inverted"), ("Spiking cell", "cell", "spiking"))
# Fields that are off when None, which their dials show as zero.
_OPTIONAL = ("slew_rate",)
HOLDING_SCALE = ("pA", -20000, 20000, 10)


class RigControls(QtWidgets.QWidget):
    """Controls that act on the next sweep, `rows` to a column. `controls` holds them by label."""

    def __init__(self, rig: Callable[[], VirtualRig], rows: int) -> None:
        super().__init__()
        self._rig, self._rows = rig, rows
        self.controls: dict[str, Any] = {}
        self._readers: list[Callable[[], None]] = []
        self.grid = QtWidgets.QGridLayout(self)
        self.grid.setContentsMargins(6, 2, 6, 2)
        self.grid.setVerticalSpacing(3)
        self.message = QtWidgets.QLabel(wordWrap=True)
        self.grid.addWidget(self.message, rows, 0, 1, -1)
        self.grid.setRowStretch(rows + 1, 1)

    def add_parts(self) -> None:
        """Add the controls of the amplifier, the electrode and the cell."""
        for label, part, field, *scale in _DIALS:
            access = partial(self._get, part, field), partial(self._set, part, field)
            self.add_dial(label, *access, *scale)
            if field in _OPTIONAL:
                self.controls[label].setSpecialValueText("none")
        for label, part, field in _SWITCHES:
            self.add_switch(label, partial(self._get, part, field), partial(self._set, part, field))
        self.add_dial("h current", self._h_conductance, self._set_h, "nS", 0, 1000, 5)
        self.controls["h current"].setSpecialValueText("none")
        self.add_switch("MultiClamp circuit", self._is_multiclamp, self._set_multiclamp)
        self.refresh()

    def add(self, label: str, control: Any, reader: Callable[[], None]) -> None:
        column, row = divmod(len(self.controls), self._rows)
        self.grid.addWidget(QtWidgets.QLabel(label), row, 2 * column)
        self.grid.addWidget(control, row, 2 * column + 1)
        self.controls[label] = control
        self._readers.append(reader)

    def add_dial(self, label: str, get: Any, put: Any, *scale: Any) -> None:
        dial, size = UnitSpinBox(*scale, decimals=1, value=0.0), UNITS[scale[0]]
        dial.setMinimumWidth(dial.fontMetrics().horizontalAdvance("0.0 MΩ/min") + 28)
        dial.valueChanged.connect(lambda value: self.apply(put, value * size))

        def read() -> None:
            # Auto-bias refreshes the dock several times a second; leave alone what is being typed.
            if abs(dial.value() - (value := (get() or 0.0) / size)) > 0.05:
                dial.setValue(value)

        self.add(label, dial, read)

    def add_switch(self, label: str, get: Any, put: Any) -> None:
        box = QtWidgets.QCheckBox()
        box.toggled.connect(partial(self.apply, put))
        self.add(label, box, lambda: box.setChecked(get()))

    def apply(self, change: Callable[[Any], None], value: Any) -> None:
        try:
            change(value)
            self.message.clear()
        except AECError as error:
            self.message.setText(str(error))
        except TimeoutError:
            self.message.setText("The amplifier is in use. Try again after the sweep.")
        self.refresh()

    def refresh(self, *_: Any) -> None:
        for control, read in zip(self.controls.values(), self._readers, strict=True):
            control.blockSignals(True)
            read()
            control.blockSignals(False)

    def _h_conductance(self) -> float:
        current = self._rig().cell.h_current
        return current.conductance if current else 0.0

    def _set_h(self, conductance: float) -> None:
        current = replace(self._rig().cell.h_current or SomaticH(), conductance=conductance)
        self._set("cell", "h_current", current if conductance else None)

    def _is_multiclamp(self) -> bool:
        return all(self._get("amplifier", field) == value for field, value in MULTICLAMP.items())

    def _set_multiclamp(self, wanted: bool) -> None:
        rig, model = self._rig(), Amplifier.multiclamp() if wanted else Amplifier()
        rig.amplifier = replace(rig.amplifier, **{key: getattr(model, key) for key in MULTICLAMP})

    def _get(self, part: str, field: str) -> Any:
        return getattr(getattr(self._rig(), part), field)

    def _set(self, part: str, field: str, value: Any) -> None:
        rig, value = self._rig(), (value or None) if field in _OPTIONAL else value
        setattr(rig, part, replace(getattr(rig, part), **{field: value}))
