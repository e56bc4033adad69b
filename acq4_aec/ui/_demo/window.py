"""The calibration panel on a virtual rig, without ACQ4."""

from __future__ import annotations

import gc
import signal
from typing import Any

import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtWidgets
from pyqtgraph.util.garbage_collector import GarbageCollector

from ...rigs import Cell, VirtualRig
from ...rigs._simulator.presets import preset_parts
from .._calibration.amplifier_channel import VirtualChannel
from .._calibration.panel import CalibrationPanel
from .rig_controls import HOLDING_SCALE, RigControls

_NAMES = {
    "sharp": "Sharp",
    "patch": "Patch",
    "model_cell": "Model cell",
    "bath": "Bath",
    "pyramidal": "Patch on a tree",
    "interneuron": "Patch on a tree",
}


class DemoWindow(QtWidgets.QWidget):
    """The panel on two virtual rigs, with the knobs of the chosen one beside it.

    The second is a patch pipette on a tree, or the sharp electrode if the first is on a tree.
    """

    def __init__(self, preset: str = "sharp", seed: int | None = None, paced: bool = True) -> None:
        super().__init__(windowTitle="AEC calibration on a virtual rig")
        other = "sharp" if VirtualRig(preset).cell.tree else "pyramidal"
        self._channels = [
            VirtualChannel(VirtualRig(name, seed=seed), _NAMES[name], paced=paced)
            for name in (preset, other)
        ]
        self._cells = {
            each: each.circuit.cell if each.circuit.cell.resistance else Cell()
            for each in self._channels
        }
        self.panel = CalibrationPanel(self._channels)
        self.knobs = knobs = RigControls(lambda: self.channel.circuit, rows=20)
        knobs.grid.setVerticalSpacing(6)
        knobs.add_switch(
            "In a cell", lambda: self.channel.circuit.cell.resistance > 0, self._impale
        )
        knobs.add_dial("Holding", lambda: self.channel.holding, self._hold, *HOLDING_SCALE)
        knobs.add_parts()
        knobs.add_switch(
            "Manual bridge", lambda: not self.channel.switches_bridge, self._manual_bridge
        )
        box = QtWidgets.QGroupBox("Virtual rig")
        QtWidgets.QVBoxLayout(box).addWidget(knobs)
        box.layout().setContentsMargins(0, 6, 0, 0)
        layout = QtWidgets.QHBoxLayout(self)
        layout.setContentsMargins(0, 4, 8, 4)
        layout.addWidget(self.panel, 1)
        layout.addWidget(box)
        self.panel.worker.sigChanged.connect(knobs.refresh)
        self.panel.chooser.currentIndexChanged.connect(knobs.refresh)
        self.resize(1300, 680)

    @property
    def channel(self) -> VirtualChannel:
        """The rig that is chosen in the panel."""
        return self._channels[self.panel.chooser.currentIndex()]

    def _hold(self, current: float) -> None:
        self.channel.holding = current

    def _impale(self, inside: bool) -> None:
        self.channel.circuit.cell = self._cells[self.channel] if inside else preset_parts("bath")[1]
        if inside:
            self.channel.history.begin_cell("the electrode has entered a cell")

    def _manual_bridge(self, manual: bool) -> None:
        self.channel.switches_bridge = not manual

    def closeEvent(self, event: Any) -> None:
        self.panel.shut_down()
        super().closeEvent(event)


def run_gui(preset: str = "sharp", seed: int | None = None) -> int:
    """Open the demo window, and return the exit status once it is closed."""
    app = pg.mkQApp("AEC calibration")
    window = DemoWindow(preset, seed)
    # A collection that began in a worker thread would destroy Qt objects there, and crash.
    collector = GarbageCollector(interval=2.0)
    interrupt = signal.signal(signal.SIGINT, lambda *_: QtCore.QTimer.singleShot(0, window.close))
    window.show()
    try:
        return int(app.exec())
    finally:
        window.panel.shut_down()
        collector.timer.stop()
        signal.signal(signal.SIGINT, interrupt)
        gc.enable()
