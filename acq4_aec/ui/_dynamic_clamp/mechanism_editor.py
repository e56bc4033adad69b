"""A protocol's mechanisms: the list of them, and the form and equations of the one selected."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from ..._errors import AECError
from ..._viz.style import COLOURS
from ...clamp import KINDS
from .._fields import SHOWN_IN
from .._widgets import button
from .editable_protocol import EditableProtocol
from .mechanism_form import MechanismForm

_Qt = QtCore.Qt
_NAME = _Qt.ItemDataRole.UserRole
_OWN = "Your own equations"


class EquationBox(QtWidgets.QPlainTextEdit):
    """Equations, with the line of an error marked."""

    def __init__(self) -> None:
        super().__init__(tabChangesFocus=True)
        self.setFont(QtGui.QFontDatabase.systemFont(QtGui.QFontDatabase.SystemFont.FixedFont))
        self.setLineWrapMode(QtWidgets.QPlainTextEdit.LineWrapMode.NoWrap)
        self.setToolTip("Define I. Any name that the equations do not define becomes a parameter.")

    def mark(self, line: int | None) -> None:
        """Mark a line, counted from 1, or none. The box grows with its text, up to ten lines."""
        marks = []
        if line is not None:
            marks.append(mark := QtWidgets.QTextEdit.ExtraSelection())
            mark.format.setBackground(QtGui.QColor("#FCC9C9"))
            mark.format.setProperty(QtGui.QTextFormat.Property.FullWidthSelection, True)
            mark.cursor = QtGui.QTextCursor(self.document().findBlockByNumber(line - 1))
        self.setExtraSelections(marks)
        lines = min(max(self.blockCount() + 1, 4), 10)
        self.setFixedHeight(lines * self.fontMetrics().lineSpacing() + 14)


class MechanismEditor(QtWidgets.QWidget):
    """Edits the mechanisms of a `EditableProtocol` in place.

    Signals
    -------
    sigChanged()
    """

    sigChanged = QtCore.Signal()
    sequenced = True  # whether each field has another beside it, for a sequence

    def __init__(self) -> None:
        super().__init__()
        self._protocol, self._cells, self.selected = EditableProtocol(), [""], ""
        self.form: MechanismForm | None = None
        self.list = QtWidgets.QListWidget()
        self.list.setToolTip("Untick one to keep its current from the cell. Double-click renames.")
        self.list.setHorizontalScrollBarPolicy(_Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.currentItemChanged.connect(self._chosen)
        self.list.itemChanged.connect(self._item_changed)
        self.about = QtWidgets.QLabel(wordWrap=True)
        self.equations = EquationBox()
        self.equations.textChanged.connect(self._equations_typed)
        self.error = QtWidgets.QLabel(wordWrap=True, textFormat=_Qt.TextFormat.PlainText)
        self.error.setStyleSheet(f"color: {COLOURS['error']}")
        self._area = QtWidgets.QScrollArea(widgetResizable=True)
        self._area.setFrameShape(QtWidgets.QFrame.Shape.NoFrame)
        self._area.setHorizontalScrollBarPolicy(_Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.add_button = QtWidgets.QPushButton("Add")
        self.add_button.setMenu(self._kinds())
        self._copy = button("Copy", "Add another like the one selected", self.copy)
        self._remove = button("Remove", "Remove the one selected", self.remove)
        self._arrange()

    def _kinds(self) -> Any:
        menu, groups = QtWidgets.QMenu(self), {}
        for kind, made in sorted(KINDS.items(), key=lambda item: item[1].GROUP != "Stimuli"):
            if kind != "Mechanism":
                if made.GROUP not in groups:
                    groups[made.GROUP] = menu.addMenu(made.GROUP)
                    groups[made.GROUP].setToolTipsVisible(True)
                action = groups[made.GROUP].addAction(kind, partial(self.add, kind))
                action.setToolTip(_summary(kind))
        menu.addAction(_OWN, partial(self.add, "Mechanism"))
        return menu

    def _arrange(self) -> None:
        side = QtWidgets.QWidget()
        side.setFixedWidth(self.fontMetrics().horizontalAdvance("ConductanceNoise") + 40)
        grid = QtWidgets.QGridLayout(side)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        grid.addWidget(self.add_button, 0, 0, 1, 2)
        grid.addWidget(self.list, 1, 0, 1, 2)
        grid.addWidget(self._copy, 2, 0)
        grid.addWidget(self._remove, 2, 1)
        main = QtWidgets.QVBoxLayout()
        for widget in (self.about, self.equations, self.error, self._area):
            main.addWidget(widget, int(widget is self._area))
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(side)
        layout.addLayout(main, 1)

    def show_protocol(self, protocol: EditableProtocol, cells: Sequence[str]) -> None:
        """Show a protocol, whose electrodes are called `cells`."""
        injecting = [name for name in protocol.entries if not protocol.is_source(name)]
        kept = self.selected if protocol is self._protocol else next(iter(injecting), "")
        self._protocol, self._cells = protocol, list(cells)
        self.select(kept)

    def add(self, kind: str) -> None:
        self.select(self._protocol.add(kind))
        self.sigChanged.emit()

    def copy(self) -> None:
        self.select(self._protocol.copy(self.selected))
        self.sigChanged.emit()

    def remove(self) -> None:
        try:
            self._protocol.remove(self.selected)
        except AECError as error:
            self._complain(error)
            return
        self.select("")
        self.sigChanged.emit()

    def select(self, name: str) -> None:
        """List the mechanisms anew, and show one; by default the last."""
        protocol = self._protocol
        self.selected = name if name in protocol.entries else next(reversed(protocol.entries), "")
        with QtCore.QSignalBlocker(self.list):
            self.list.clear()
            for each, entry in protocol.entries.items():
                item = QtWidgets.QListWidgetItem(each, self.list)
                item.setData(_NAME, each)
                item.setToolTip(entry["kind"])
                item.setFlags(item.flags() | _Qt.ItemFlag.ItemIsEditable)
                if not protocol.is_source(each):
                    states = _Qt.CheckState.Checked, _Qt.CheckState.Unchecked
                    item.setCheckState(states[each in protocol.idle])
                if each == self.selected:
                    self.list.setCurrentItem(item)
        self._show_selected()

    def _chosen(self, item: Any) -> None:
        if item is not None:
            self.selected = item.data(_NAME)
            self._show_selected()

    def _item_changed(self, item: Any) -> None:
        protocol, name = self._protocol, item.data(_NAME)
        if not protocol.is_source(name):
            ticked = item.checkState() == _Qt.CheckState.Checked
            (protocol.idle.discard if ticked else protocol.idle.add)(name)
        problem = None
        try:
            protocol.rename(name, item.text())
            self.selected = name = item.text()
        except AECError as error:
            problem = error
        with QtCore.QSignalBlocker(self.list):
            item.setText(name)
            item.setData(_NAME, name)
            self.list.setCurrentItem(item)
        self._chosen(item)
        if problem is not None:
            self._complain(problem)
        self.sigChanged.emit()

    def _show_selected(self) -> None:
        entry = self._protocol.entries.get(self.selected, {})
        own = entry.get("kind") == "Mechanism"
        self.about.setText(_summary(entry["kind"]) if entry else "Add a mechanism to begin.")
        self.about.setVisible(not own)
        self.equations.setVisible(own)
        with QtCore.QSignalBlocker(self.equations):
            self.equations.setPlainText(entry.get("equations", ""))
        for each in (self._copy, self._remove):
            each.setEnabled(bool(entry))
        self._show_form()

    def _show_form(self) -> None:
        # The old form may be in the middle of one of its own signals.
        if (old := self._area.takeWidget()) is not None:
            old.setParent(self)
            old.hide()
            old.deleteLater()
        self.form = None
        if self.selected:
            self.form = MechanismForm(self._protocol, self.selected, self._cells)
            for field in () if self.sequenced else self.form.sequences.values():
                field.hide()
            self.form.sigChanged.connect(self._edited)
            self.form.sigReshaped.connect(self._reshaped)
            self._area.setWidget(self.form)
        self._validate()

    def _reshaped(self) -> None:
        place = self._area.verticalScrollBar().value()
        self.select(self.selected)
        self._area.verticalScrollBar().setValue(place)

    def _equations_typed(self) -> None:
        self._protocol.entries[self.selected]["equations"] = self.equations.toPlainText()
        try:
            self._protocol.parameters(self.selected)
        except AECError:
            self._validate()  # The rows stay while a line is half typed.
        else:
            self._show_form()
        self.sigChanged.emit()

    def _edited(self) -> None:
        self._validate()
        self.sigChanged.emit()

    def _validate(self) -> None:
        try:
            if self.selected:
                self._protocol.check(self.selected)
        except AECError as error:
            self._complain(error)
        else:
            self._complain(None)

    def _complain(self, error: AECError | None) -> None:
        self.error.setText(str(error or ""))
        self.error.setVisible(error is not None)
        self.equations.mark(getattr(error, "line", None))


def _summary(kind: str) -> str:
    words = " ".join((inspect.getdoc(KINDS[kind]) or "").split("\n\n")[0].split())
    for unit in SHOWN_IN:  # The form has units of its own.
        words = words.replace(f" ({unit})", "")
    return words.replace("`", "")
