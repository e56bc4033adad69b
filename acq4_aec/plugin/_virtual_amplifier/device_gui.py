"""The virtual amplifier's dock: its front panel, and the means to provoke faults."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from acq4.util import Qt

from ...ui._demo.rig_controls import HOLDING_SCALE, RigControls

if TYPE_CHECKING:
    from .device import VirtualAmplifier


class VirtualAmplifierDock(RigControls):
    """The virtual rig's knobs, with the amplifier's mode and holding current."""

    def __init__(self, device: VirtualAmplifier) -> None:
        super().__init__(lambda: device.rig, rows=8)
        self._device = device
        mode = Qt.QComboBox()
        mode.addItems(["IC", "I=0", "VC"])
        mode.currentTextChanged.connect(partial(self.apply, partial(self._if_free, device.setMode)))
        self.add("Mode", mode, lambda: mode.setCurrentText(device.getMode()))
        hold = partial(self._if_free, partial(device.setHolding, "IC"))
        self.add_dial("Holding", partial(device.getHolding, "IC"), hold, *HOLDING_SCALE)
        self.add_parts()
        device.sigStateChanged.connect(self.refresh)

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
