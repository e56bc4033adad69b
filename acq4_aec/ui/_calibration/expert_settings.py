"""The form for a calibration's stimulus and analysis."""

from __future__ import annotations

from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from ...electrode._calibration.calibrate import METHODS
from .._widgets import UnitSpinBox


class ExpertSettings(QtWidgets.QWidget):
    """The stimulus and the analysis, folded away until they are wanted."""

    def __init__(self) -> None:
        super().__init__()
        self.rate = UnitSpinBox("kHz", 0, 250, 5, "auto", decimals=2)
        self.rate.setToolTip("By default the rate of the last sweep")
        self.duration = UnitSpinBox("s", 0.2, 120, 0.5)
        self.amplitude = UnitSpinBox("pA", 0, 20000, 50, "auto")
        self.own_holding = QtWidgets.QCheckBox("Hold at")
        self.own_holding.setToolTip("Measure at another holding current than the amplifier's")
        self.holding = UnitSpinBox("pA", -20000, 20000, 20, value=0)
        self.holding.setEnabled(False)
        self.own_holding.toggled.connect(self.holding.setEnabled)
        self.method = QtWidgets.QComboBox()
        self.method.addItems(METHODS)
        self.kernel_length = UnitSpinBox("ms", 0, 200, 5, "auto")
        self.tail_start = UnitSpinBox("ms", 0, 100, 0.5, "auto")
        self.body = QtWidgets.QWidget(visible=False)
        grid = QtWidgets.QGridLayout(self.body)
        grid.setContentsMargins(0, 0, 0, 0)
        stimulus = [("Rate", self.rate), ("Duration", self.duration), ("Noise ±", self.amplitude)]
        analysis = [
            ("Method", self.method),
            ("Kernel", self.kernel_length),
            ("Tail", self.tail_start),
        ]
        for column, rows in ((0, [*stimulus, (self.own_holding, self.holding)]), (2, analysis)):
            for row, (label, control) in enumerate(rows):
                name = QtWidgets.QLabel(label) if isinstance(label, str) else label
                grid.addWidget(name, row, column)
                grid.addWidget(control, row, column + 1)
        for _, control in analysis:
            control.setToolTip("A change analyses the same noise again; nothing is injected")
        self.toggle = QtWidgets.QToolButton(text="Expert settings", checkable=True, autoRaise=True)
        self.toggle.setToolButtonStyle(QtCore.Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.toggle.toggled.connect(self._fold)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.toggle)
        layout.addWidget(self.body)
        self._fold(False)

    def _fold(self, opened: bool) -> None:
        arrows = QtCore.Qt.ArrowType
        self.toggle.setArrowType(arrows.DownArrow if opened else arrows.RightArrow)
        self.body.setVisible(opened)

    def stimulus(self) -> dict[str, Any]:
        holding = self.holding.get() if self.own_holding.isChecked() else None
        return {"amplitude": self.amplitude.get(), "holding": holding}

    def analysis(self) -> dict[str, Any]:
        return {
            "method": self.method.currentText(),
            "kernel_length": self.kernel_length.get(),
            "tail_start": self.tail_start.get(),
        }
