"""The controls of a continuous run, and what tells a running loop of edits to its protocol."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from pyqtgraph.Qt import QtWidgets

from ...clamp import KINDS
from ...clamp._changes import Change
from ...clamp._mechanisms.base import OPTIONS
from .._widgets import VERDICT_COLOURS, menu
from .editable_protocol import EditableProtocol

FLOWING = f"background: {VERDICT_COLOURS['failed']}; color: white; font-weight: bold; padding: 2px"
_SPANS = {"0.5 s": 0.5, "2 s": 2.0, "10 s": 10.0, "1 min": 60.0}
_RAMPS = {"none": 0.0, "0.1 s": 0.1, "1 s": 1.0, "5 s": 5.0, "30 s": 30.0}


class RunBar(QtWidgets.QWidget):
    """Start, Stop and Record, the rate, the ramp and the time span, and whether current flows."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.start, self.stop = QtWidgets.QPushButton("Start"), QtWidgets.QPushButton("Stop")
        self.stop.setToolTip("Go back to the holding current. Esc does the same.")
        self.record = QtWidgets.QPushButton("Record", checkable=True)
        self.record.setStyleSheet(f"QPushButton:checked {{ color: {VERDICT_COLOURS['failed']}; }}")
        self.record.setToolTip(
            "Keep the whole run, from its start, in the Data Manager's directory"
        )
        self.rate = QtWidgets.QDoubleSpinBox(minimum=0.1, maximum=250, decimals=3, suffix=" kHz")
        self.rate.setValue(rate / 1e3)
        self.ramp = menu("How long a changed value takes to get there", _RAMPS)
        self.span = menu("How much time the plots show", _SPANS)
        self.span.setCurrentText("10 s")
        self.state = QtWidgets.QLabel()
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 0)
        for widget in (self.start, self.stop, self.record):
            layout.addWidget(widget)
        for words, field in {"Rate": self.rate, "Ramp": self.ramp, "Show": self.span}.items():
            layout.addSpacing(10)
            layout.addWidget(QtWidgets.QLabel(words))
            layout.addWidget(field)
        layout.addStretch(1)
        layout.addWidget(self.state)


def show_flow(label: Any, words: str, flowing: bool) -> None:
    """Put `words` on a label, in a way that is hard to miss while current is `flowing`."""
    label.setText(words)
    if label.styleSheet() != (style := FLOWING * flowing):
        label.setStyleSheet(style)


def whole_command(protocol: EditableProtocol) -> tuple[dict[str, Any], list[str]]:
    """Return a command with the unticked mechanisms in it too, and their names."""
    off = [
        name for name in protocol.entries if name in protocol.idle and _can_switch(protocol, name)
    ]
    whole = EditableProtocol(protocol.state())
    whole.idle -= set(off)
    whole.sequences = {}
    return whole.command({}), off


def _can_switch(protocol: EditableProtocol, name: str) -> bool:
    return not protocol.is_source(name) and KINDS[protocol.entries[name]["kind"]].GROUP != "Rig"


def changes_between(
    running: EditableProtocol, edited: EditableProtocol, ramp: float
) -> Iterator[Change]:
    """Yield a change for each mechanism that both have, and that differs in its values or tick."""
    for name, old in list(running.entries.items()):
        new = edited.entries.get(name)
        if new is None or any(new.get(k) != old.get(k) for k in ("kind", "equations")):
            continue
        defaults = {p.name: p.default for p in running.parameters(name)}
        defaults |= {key: OPTIONS[key] for key in ("start", "stop")}
        values = {
            key: new.get(key, default)
            for key, default in defaults.items()
            if new.get(key) != old.get(key) and not any(_is_wired(e.get(key)) for e in (old, new))
        }
        ticked = name not in edited.idle
        switched = ticked == (name in running.idle) and _can_switch(running, name)
        if values or switched:
            yield Change(name, values, ticked if switched else None, ramp)


def _is_wired(value: Any) -> bool:
    return isinstance(value, Mapping | list)


def note_change(protocol: EditableProtocol, change: Change, edited: EditableProtocol) -> None:
    """Copy from `edited` what a change has put into effect."""
    entry, source = protocol.entries[change.name], edited.entries[change.name]
    for key in change.values:
        entry.pop(key, None)
        entry.update({key: source[key]} if key in source else {})
    if change.on is not None:
        (protocol.idle.discard if change.on else protocol.idle.add)(change.name)


def same_run(running: EditableProtocol, edited: EditableProtocol) -> bool:
    """Tell whether two protocols would run alike."""
    parts = ("entries", "idle", "settings", "options")
    return all(getattr(running, part) == getattr(edited, part) for part in parts)
