"""Noticing what makes an AECClamp's calibration stale: changed settings, and a new cell."""

from __future__ import annotations

import threading
import time
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..._findings import Finding
from ...electrode._calibration.history import settings_doubts
from ...recording import SignalPath
from .._adapter import DIRECT

if TYPE_CHECKING:
    from .device import AECClamp

# A MultiClamp does not announce its bridge or neutralisation, so it is asked this often (s).
_ASK_EVERY = 2.0


class StalenessMonitor:
    """Follows the Data Manager, any PatchPipette on this clamp, and the amplifier's settings."""

    def __init__(self, clamp: AECClamp) -> None:
        self._clamp, self._manager = clamp, clamp.dm
        self._pipettes: list[Any] = []
        self._cell_directory = self._current_cell()
        self._path: tuple[Any, SignalPath] = (None, SignalPath())
        self._asked = -_ASK_EVERY
        self._asking = threading.Lock()
        self._links: list[tuple[Any, Any]] = []
        self._link(self._manager.sigCurrentDirChanged, self._directory_changed)
        self._link(self._manager.interfaceDir.sigInterfaceListChanged, self._find_pipettes)
        self._link(clamp.sigStateChanged, self._ask_soon)
        self._link(clamp.sigCalibrationChanged, self._ask_soon)

    def settings_doubts(self) -> list[Finding]:
        """Compare the calibration with the settings as last read, and have them read again."""
        calibration = self._clamp.calibration
        due = calibration is not None and time.monotonic() - self._asked > _ASK_EVERY
        if due and self._links and self._asking.acquire(blocking=False):
            self._asked = time.monotonic()
            threading.Thread(target=self._ask, name="AEC: settings", daemon=True).start()
        read_for, path = self._path
        return settings_doubts(calibration, path) if read_for is calibration else []

    def close(self) -> None:
        while self._links:
            signal, slot = self._links.pop()
            with suppress(TypeError, RuntimeError):  # its sender has gone already
                signal.disconnect(slot)
        if self._asking.acquire(timeout=2):
            self._asking.release()

    def _link(self, signal: Any, slot: Any) -> None:
        signal.connect(slot, DIRECT)
        self._links.append((signal, slot))

    def _ask_soon(self, *_: Any) -> None:
        self._asked = -_ASK_EVERY

    def _ask(self) -> None:
        clamp = self._clamp
        try:
            calibration = clamp.calibration
            if calibration is not None and (settings := clamp.adapter.poll()) is not None:
                path = settings.signal_path
                if clamp.matcher.lifts_bridge(calibration, path):
                    path = replace(path, bridge=0.0)
                self._path = (calibration, path)
        except Exception:
            # Each sweep reads the settings for itself, and reports an amplifier that is silent.
            clamp.logger.debug("Could not read the amplifier's settings", exc_info=True)
        finally:
            self._asking.release()

    def _current_cell(self) -> Any:
        """Return the folder of type Cell that holds the current directory, if there is one."""
        directory = self._manager.currentDir
        with suppress(Exception):  # a folder that has been deleted, or has a damaged index
            while directory is not None and directory.isManaged():
                if str(directory.info().get("dirType")).lower() == "cell":
                    return directory
                directory = None if directory.parent() is directory else directory.parent()
        return None

    def _directory_changed(self, *_: Any) -> None:
        cell = self._current_cell()
        if cell is not None and cell is not self._cell_directory:
            self._cell_directory = cell
            self._begin_cell(f"the Data Manager is now in {cell.shortName()}")

    def _find_pipettes(self, *_: Any) -> None:
        interfaces = self._manager.interfaceDir
        for name in interfaces.listInterfaces().get("patchpipette", ()):
            pipette = interfaces.getInterface("patchpipette", name)
            ours = getattr(pipette, "clampDevice", None) in (self._clamp, self._clamp.amplifier)
            if ours and pipette not in self._pipettes:
                self._pipettes.append(pipette)
                self._link(pipette.sigNewEvent, self._pipette_event)

    def _pipette_event(self, pipette: Any, event: dict[str, Any]) -> None:
        if event.get("event") == "new_patch_attempt":
            self._begin_cell(f"{pipette.name()} has begun a new patch attempt")

    def _begin_cell(self, why: str) -> None:
        self._clamp.history.begin_cell(why)
        self._clamp.sigStatusChanged.emit()
