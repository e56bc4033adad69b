"""The form of one mechanism, made from the description of its kind."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from ..._equations.parser import parse
from ..._errors import InputError
from ...clamp import KINDS, EquationError, Parameter
from ...clamp._mechanisms.time_courses import ENDINGS
from .._fields import SHOWN_IN, SIZES, Format, likely_unit
from .editable_protocol import LINK, EditableProtocol, put

_BAD = "QLineEdit {background: #FCE4E4; color: #222222}"
_MS = Format("ms")
_OPTIONS = {
    "start": (Format("ms", blank="0"), "It acts from this time on."),
    "stop": (Format("ms", blank="the end"), "It acts until this time."),
    "seed": (Format(form="whole", blank="fresh"), "A number freezes the noise."),
}
_WAVEFORM = {
    "column": (Format(form="text", blank="the only one"), "A number from 0, or a channel's name."),
    "dt": (
        Format("ms", blank="the file's"),
        "Spacing of the values; one tick if the file has none.",
    ),
    "scale": (Format(blank="header"), "1e-9 for nS. Blank: the header's unit, or else SI."),
}


class MechanismForm(QtWidgets.QWidget):
    """A row for each parameter: its value, a menu of what else it can be, and its sequence.

    Attributes
    ----------
    values, sequences, menus : dict
        The widgets by the path of their field.

    Signals
    -------
    sigChanged()
    sigReshaped()
        The rows are no longer the right ones.
    """

    sigChanged = QtCore.Signal()
    sigReshaped = QtCore.Signal()

    def __init__(self, protocol: EditableProtocol, name: str, cells: Sequence[str]) -> None:
        super().__init__()
        self._protocol, self._name, self._cells = protocol, name, cells
        self._entry = entry = protocol.entries[name]
        self.values: dict[str, Any] = {}
        self.sequences: dict[str, Any] = {}
        self.menus: dict[str, Any] = {}
        self._grid = grid = QtWidgets.QGridLayout(self)
        grid.setContentsMargins(4, 2, 4, 2)
        grid.setVerticalSpacing(2)
        grid.setHorizontalSpacing(4)
        grid.setColumnStretch(1, 3)
        grid.setColumnStretch(4, 5)
        try:
            parameters = protocol.parameters(name)
            text = getattr(KINDS[entry["kind"]], "EQUATIONS", entry.get("equations", ""))
            random = parse(text).random
        except EquationError:
            parameters, random = (), False
        for parameter in parameters:
            self._add_parameter(parameter)
        if len(cells) > 1 or entry.get("cell"):
            self._add_cell()
        for key, (form, tip) in _OPTIONS.items():
            if key != "seed" or random:
                self._row(key, f"{name}.{key}", entry.get(key), form, tip)
        grid.setRowStretch(grid.rowCount(), 1)

    def _add_parameter(self, parameter: Parameter) -> None:
        key, path = parameter.name, f"{self._name}.{parameter.name}"
        value, own = self._entry.get(key, parameter.default), self._entry["kind"] == "Mechanism"
        unit = SHOWN_IN.get(parameter.unit, "")
        if own:
            unit = self._protocol.units.setdefault(path, likely_unit(key))
        if parameter.choices:
            form = Format(form="choice", choices=parameter.choices)
            self._row(key, path, value, form, parameter.help)
            return
        if isinstance(parameter.default, tuple):
            row = self._row(key, path, value, Format(unit, "list", "none"), parameter.help)
        elif isinstance(value, dict | list):
            row = self._add_signal(parameter, path, value, unit)
        else:
            blank = "" if parameter.default is not None else "needed" if own else "auto"
            row = self._row(key, path, value, Format(unit, blank=blank), parameter.help)
        if own:
            self._add_unit_box(row, path, unit)
        if not isinstance(parameter.default, tuple):
            self._add_menu(row, parameter, path)

    def _add_signal(self, parameter: Parameter, path: str, value: Any, unit: str) -> int:
        signal = value if isinstance(value, dict) else {"kind": "Waveform", "values": value}
        row, kind = self._grid.rowCount(), signal["kind"]
        if kind == "Schedule":
            words = "timed ramps" if signal.get("ramp") else "timed steps"
        elif kind == "Waveform":
            words = "from a file" if "file" in signal else f"{len(signal['values'])} values"
        else:
            words = f"← {signal['name'] if kind == LINK else self._cell_name(signal['cell'])}"
        self._grid.addWidget(QtWidgets.QLabel(parameter.name, toolTip=parameter.help), row, 0)
        self._grid.addWidget(QtWidgets.QLabel(words), row, 1)
        for n, (time, level) in enumerate(signal.get("points", ())):
            if n:
                self._row("    at", f"{path}.t{n}", time, _MS, "The time of this change.")
            self._row("    to" if n else "    first", f"{path}.v{n}", level, Format(unit), "")
        if "file" in signal:
            tip = "Its path, which may start from the protocol's folder."
            self._row("    file", f"{path}.file", signal["file"], Format(form="text"), tip)
            for key, (form, tip) in _WAVEFORM.items():
                self._row(f"    {key}", f"{path}.{key}", signal.get(key), form, tip)
            form, tip = Format(form="choice", choices=ENDINGS), "When the values run out."
            self._row("    after", f"{path}.after", signal.get("after", "off"), form, tip)
        return row

    def _cell_name(self, cell: int) -> str:
        return self._cells[cell] if cell < len(self._cells) else f"cell {cell}"

    def _add_cell(self) -> None:
        path, cell = f"{self._name}.cell", self._entry.get("cell", 0)
        row = self._row("cell", path, cell, Format(form="whole"), "Its electrode, from 0.")
        self.values[path].hide()
        self.values[path] = box = QtWidgets.QComboBox()
        box.addItems([self._cell_name(k) for k in range(max(len(self._cells), cell + 1))])
        box.setCurrentIndex(cell)
        box.currentIndexChanged.connect(partial(self._put, path))
        self._grid.addWidget(box, row, 1)

    def _row(self, label: str, path: str, value: Any, form: Format, tip: str) -> int:
        row = self._grid.rowCount()
        if form.choices:
            editor = QtWidgets.QComboBox(toolTip=tip)
            editor.addItems(form.choices)
            editor.setCurrentText(value)
            editor.currentTextChanged.connect(partial(self._put, path))
        else:
            editor = QtWidgets.QLineEdit(form.write(value), placeholderText=form.blank, toolTip=tip)
            editor.setStyleSheet(_BAD * (isinstance(value, str) and form.form != "text"))
            editor.textChanged.connect(partial(self._typed, path, form))
        members = self._protocol.sequences.get(path)
        sequence = QtWidgets.QLineEdit(form.write_sequence(members), placeholderText="sequence")
        sequence.setToolTip(form.sequence_help)
        sequence.setStyleSheet(_BAD * isinstance(members, str))
        sequence.setCursorPosition(0)
        sequence.textChanged.connect(partial(self._sequenced, path, form))
        self.values[path], self.sequences[path] = editor, sequence
        widgets = QtWidgets.QLabel(label, toolTip=tip), editor, QtWidgets.QLabel(form.unit)
        for column, widget in (*enumerate(widgets), (4, sequence)):
            self._grid.addWidget(widget, row, column)
        editor.setMinimumWidth(70)
        return row

    def _add_unit_box(self, row: int, path: str, unit: str) -> None:
        if (item := self._grid.itemAtPosition(row, 2)) is not None:
            item.widget().hide()
        box = QtWidgets.QComboBox(toolTip="The unit of what you type. The equations see SI.")
        box.addItems([each or "SI" for each in SIZES])
        box.setCurrentText(unit or "SI")
        box.currentIndexChanged.connect(lambda k: self._set_unit(path, list(SIZES)[k]))
        self._grid.addWidget(box, row, 2)

    def _set_unit(self, path: str, unit: str) -> None:
        """Keep the numbers that were typed, and change what they mean."""
        old, self._protocol.units[path] = self._protocol.units[path], unit
        for field, editor in self.values.items():
            if field == path or field.startswith(f"{path}.v"):
                form = "list" if isinstance(self._entry.get(path.split(".")[1]), list) else "number"
                if old != unit and isinstance(editor, QtWidgets.QLineEdit):
                    self._typed(field, Format(unit, form, "needed"), editor.text())
                    self._sequenced(field, Format(unit, form), self.sequences[field].text())
        self.sigReshaped.emit()

    def _add_menu(self, row: int, parameter: Parameter, path: str) -> None:
        button = QtWidgets.QToolButton(text="…", autoRaise=True)
        button.setToolTip("Timed changes, a waveform, or a source")
        button.setPopupMode(QtWidgets.QToolButton.ToolButtonPopupMode.InstantPopup)
        button.setStyleSheet("QToolButton::menu-indicator {image: none}")
        self.menus[path] = menu = QtWidgets.QMenu(button)
        button.setMenu(menu)
        self._grid.addWidget(button, row, 3)
        value = self._entry.get(parameter.name, parameter.default)
        points = value.get("points") if isinstance(value, dict) else None
        level = points[0][1] if points else value
        level = level if isinstance(level, int | float) else parameter.default or 0.0

        def offer(words: str, new: Any, keep: bool = False) -> None:
            menu.addAction(words, lambda: self._become(path, new, keep))

        offer("A number", level)
        for words, ramp in (("Timed steps", False), ("Timed ramps", True)):
            course = points or [[0.0, level], [0.1, level]]
            offer(words, {"kind": "Schedule", "points": course, "ramp": ramp}, bool(points))
        if points:
            menu.addAction("Add a change", lambda: self._resize(path, 1))
            if len(points) > 1:
                menu.addAction("Remove the last change", lambda: self._resize(path, -1))
        menu.addAction("Waveform from a file…", lambda: self._browse(path))
        menu.addSeparator()
        for other in self._protocol.drivers(self._name, parameter.unit):
            offer(f"Driven by {other}", {"kind": LINK, "name": other})
        if parameter.source or self._entry["kind"] == "Mechanism":
            for kind in (kind for kind, made in KINDS.items() if made.SOURCE):
                menu.addAction(f"A new {kind}", partial(self._new_source, path, kind))
            for cell, name in enumerate(self._cells):
                if cell != self._entry.get("cell", 0):
                    offer(f"The potential of {name}", {"kind": "CellPotential", "cell": cell})

    def _resize(self, path: str, change: int) -> None:
        schedule = self._entry[path.split(".")[1]]
        *earlier, (time, level) = points = schedule["points"]
        for part in "tv":
            self._protocol.forget(f"{path}.{part}{len(points) + min(change, 0)}")
        later = round(time + 0.1, 9) if isinstance(time, int | float) else time
        points = [*points, [later, level]] if change > 0 else earlier
        self._become(path, {**schedule, "points": points}, True)

    def _browse(self, path: str) -> None:
        if file := QtWidgets.QFileDialog.getOpenFileName(self, "Waveform")[0]:
            self._become(path, {"kind": "Waveform", "file": file})

    def _new_source(self, path: str, kind: str) -> None:
        self._become(path, {"kind": LINK, "name": self._protocol.add(kind)})

    def _become(self, path: str, value: Any, keep: bool = False) -> None:
        now = self._entry.get(path.split(".")[1])
        if keep and isinstance(now, dict) and len(now["points"]) == len(value["points"]):
            value = {
                **value,
                "points": now["points"],
            }  # with what was typed since the menu was made
        if not keep:
            self._protocol.forget(path)
        if isinstance(value, dict) and value["kind"] == LINK:
            self._protocol.idle.add(
                value["name"]
            )  # A synapse onto a model is not one onto the cell.
        self._put(path, value)
        self.sigReshaped.emit()

    def _put(self, path: str, value: Any) -> None:
        put(self._protocol.entries, path, value)
        self.sigChanged.emit()

    def _typed(self, path: str, form: Format, text: str) -> None:
        try:
            value, style = form.read(text), ""
        except (ValueError, InputError):
            value, style = f"{text} ?", _BAD  # Kept, so that no run can use the number before it.
        self.values[path].setStyleSheet(style)
        self._put(path, value)

    def _sequenced(self, path: str, form: Format, text: str) -> None:
        members: Any
        try:
            members, style = form.read_sequence(text), ""
        except (ValueError, InputError):
            members, style = text, _BAD
        self.sequences[path].setStyleSheet(style)
        if members:
            self._protocol.sequences[path] = members
        else:
            self._protocol.sequences.pop(path, None)
        self.sigChanged.emit()
