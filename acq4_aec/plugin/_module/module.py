"""The AECCalibration module: the calibration panel on the rig's AECClamps."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from acq4.modules.Module import Module
from acq4.util import Qt

from ..._errors import InputError
from ..._findings import Finding
from ...electrode._calibration.result import Calibration
from ...electrode.bench._base import Check
from ...electrode.bench._live_calibration import PreparedRig
from ...ui._analysis.tab import AnalysisTab
from ...ui._calibration.panel import CalibrationPanel
from .._aec_clamp.device import AECClamp
from .._amplifiers import MultiClampAdapter
from .._config import check_keys, switch
from .._log import log
from .._storage import keep_result
from .arrangement import Arrangement
from .data_manager import DataManagerBrowser


class AECClampChannel:
    """An AECClamp as the panel's `AmplifierChannel`."""

    def __init__(self, clamp: AECClamp) -> None:
        self._clamp = clamp
        self.name, self.history = clamp.name(), clamp.history
        self.switches_bridge = isinstance(clamp.adapter, MultiClampAdapter)

    @property
    def calibration(self) -> Calibration | None:
        return self._clamp.calibration

    @calibration.setter
    def calibration(self, value: Calibration | None) -> None:
        self._clamp.calibration = value
        log(self._clamp, logging.INFO, f"now uses {value!r}")

    @property
    def enabled(self) -> bool:
        return self._clamp.enabled

    @enabled.setter
    def enabled(self, value: bool) -> None:
        self._clamp.enabled = value

    @property
    def electrode(self) -> str | None:
        return self._clamp.electrode

    @electrode.setter
    def electrode(self, value: str | None) -> None:
        self._clamp.electrode = value

    def use_amplifier(self, calibration: Calibration | None) -> str:
        return self._clamp.useAmplifier(calibration)

    def rig(self, cancelled: Callable[[], bool]) -> AbstractContextManager[PreparedRig]:
        return self._clamp.rig(cancelled)

    def adopt(self, calibration: Calibration) -> None:
        self._clamp.adoptCalibration(calibration)

    def keep(self, result: Check | Calibration) -> str:
        return keep_result(self._clamp, result)

    def defaults(self) -> Mapping[str, Any]:
        return self._clamp.calibrationDefaults()

    def doubts(self) -> list[Finding]:
        return self._clamp.doubts()


class AECCalibration(Module):
    """Calibrate an electrode with one click, check it, and follow it over the experiment.

    Configuration options:

    * **clamp** (str): the AECClamp to show first. Default: the first in the config.
    * **arrangeWindows** (bool): lay out this window, the Task Runner, the Data Manager and the
      Manager for the screen, with buttons to go between them. Default False.

    `panel` is the window's content; its ``add_tab(title, widget)`` adds a tab. `analysis` is
    the tab that analyses the Data Manager's selection.
    """

    moduleDisplayName = "AEC Calibration"
    moduleCategory = "Acquisition"

    def __init__(self, manager: Any, name: str, config: dict[str, Any] | None) -> None:
        try:
            clamps = _clamps(manager, f"AECCalibration {name!r}", config or {})
            arranged = switch("arrangeWindows", (config or {}).get("arrangeWindows", False))
        except InputError:
            # ACQ4 has reserved the name, and would refuse it once the config is mended.
            if manager.modules.get(name, self) is None:
                del manager.modules[name]
            raise
        super().__init__(manager, name, config)
        self.panel = CalibrationPanel([AECClampChannel(clamp) for clamp in clamps])
        self.panel.select((config or {}).get("clamp", ""))
        self.analysis = AnalysisTab(self.panel, DataManagerBrowser(manager))
        self.panel.add_tab("Analysis", self.analysis)
        self.win = _Window(self.quit)
        self.win.setCentralWidget(self.panel)
        self.win.show()
        # ACQ4's own Esc shortcut takes the key before the panel sees it.
        manager.sigAbortAll.connect(self.panel.worker.cancel)
        manager.sigAbortAll.connect(self.analysis.worker.cancel)
        self._open = True
        if arranged and manager.findChild(Arrangement) is None:
            Arrangement(manager, clamps[0].amplifier.name())

    def quit(self) -> None:
        """Close the window. A measurement stops, and restores the amplifier, in its own thread."""
        if self._open:
            self._open = False
            self.manager.sigAbortAll.disconnect(self.panel.worker.cancel)
            self.manager.sigAbortAll.disconnect(self.analysis.worker.cancel)
            self.panel.shut_down()
            self.analysis.shut_down()
            self.win.close()
            super().quit()


class _Window(Qt.QMainWindow):
    def __init__(self, closed: Callable[[], None]) -> None:
        super().__init__()
        self._closed = closed
        self.setWindowTitle("AEC Calibration")
        self.resize(1240, 680)

    def closeEvent(self, event: Any) -> None:
        super().closeEvent(event)
        self._closed()


def _clamps(manager: Any, where: str, config: Mapping[str, Any]) -> list[AECClamp]:
    check_keys(where, config, ["clamp", "arrangeWindows"])
    devices = [manager.getDevice(name) for name in manager.listDevices()]
    clamps = [device for device in devices if isinstance(device, AECClamp)]
    names = [clamp.name() for clamp in clamps]
    if not clamps:
        raise InputError(
            f"{where} needs a device with driver: 'AECClamp', and this rig has none. "
            "`acq4-aec setup` prints the lines to add to its config."
        )
    if config.get("clamp", names[0]) not in names:
        raise InputError(
            f"{where} has clamp: {config['clamp']!r}, which is not an AECClamp. "
            f"Name one of: {', '.join(names)}."
        )
    return clamps
