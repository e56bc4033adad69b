"""The virtual amplifier's dock: its front panel, and the means to provoke faults."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from acq4.util import Qt

from ...rigs import Cell, Electrode, VirtualRig
from ...rigs._simulator.presets import preset_parts
from ...ui._demo.rig_controls import HOLDING_SCALE, RigControls

if TYPE_CHECKING:
    from .device import VirtualAmplifier


def _sizes(electrode: Electrode, cell: Cell) -> tuple[object, ...]:
    return electrode.resistance, electrode.capacitance, cell.resistance, cell.capacitance, cell.tree


class VirtualAmplifierDock(RigControls):
    """The virtual rig's knobs, with the amplifier's mode and holding current."""

    def __init__(self, device: VirtualAmplifier) -> None:
        super().__init__(lambda: device.rig, rows=9)
        self._device = device
        mode = Qt.QComboBox()
        mode.addItems(["IC", "I=0", "VC"])
        mode.currentTextChanged.connect(partial(self.apply, partial(self._if_free, device.setMode)))
        self.add("Mode", mode, lambda: mode.setCurrentText(device.getMode()))
        hold = partial(self._if_free, partial(device.setHolding, "IC"))
        self.add_dial("Holding", partial(device.getHolding, "IC"), hold, *HOLDING_SCALE)
        self._presets = Qt.QComboBox(toolTip="Takes the preset's electrode and cell")
        self._presets.addItems(VirtualRig.PRESETS)
        self._presets.currentTextChanged.connect(partial(self.apply, self._take_preset))
        self.add("Preset", self._presets, self._show_preset)
        self.add_parts()
        device.sigStateChanged.connect(self.refresh)

    def _take_preset(self, name: str) -> None:
        rig, (electrode, cell) = self._device.rig, preset_parts(name)
        rig.electrode, rig.cell = electrode, cell

    def _show_preset(self) -> None:
        """Name the preset whose electrode and cell have the rig's sizes, or none."""
        rig = self._device.rig
        for index, name in enumerate(VirtualRig.PRESETS):
            if _sizes(*preset_parts(name)) == _sizes(rig.electrode, rig.cell):
                self._presets.setCurrentIndex(index)
                return
        self._presets.setCurrentIndex(-1)

    def _if_free(self, change: Callable[[Any], None], value: Any) -> None:
        """Wait out a test pulse, but not a calibration: that would freeze every window."""
        manager = self._device.dm
        for other in map(manager.getDevice, manager.listDevices()):
            if getattr(other, "amplifier", None) is self._device and getattr(
                other, "measuring", False
            ):
                raise TimeoutError
        change(value)

    def _set(self, part: str, field: str, value: Any) -> None:
        super()._set(part, field, value)
        self._device.sigStateChanged.emit(self._device.getState())
