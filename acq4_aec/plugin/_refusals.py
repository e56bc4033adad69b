"""What the user sees of a task that cannot run: buttons that are held, and the reason."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

from acq4.util import Qt
from acq4.util.HelpfulException import HelpfulException
from acq4.util.LogWindow import get_error_dialog

from .._errors import AECError
from ..ui._dynamic_clamp.panel import in_dock_terms

_FRAME_MS = 100


@runtime_checkable
class GuardedDock(Protocol):
    """A device's dock in a Task Runner that has a `RunnerGuard`."""

    def obstacle(self) -> str:
        """Say why no task can start just now, or nothing."""

    def runFailed(self) -> None:
        """Take away what the last good run left on show, unless this one has replaced it."""


class RunnerGuard(Qt.QObject):
    """Holds one Task Runner's start buttons while a dock has an obstacle, and relays failures."""

    def __init__(self, runner: Any) -> None:
        super().__init__(runner.win)
        self._runner, self._held = runner, ""
        runner.taskThread.sigExitFromError.connect(self.failed)
        self._timer = Qt.QTimer(self, interval=_FRAME_MS, timeout=self.refresh)
        self._timer.start()
        get_error_dialog().handler.addFilter(_REASONS)

    @classmethod
    def of(cls, runner: Any) -> RunnerGuard:
        """Return the guard that a Task Runner's docks share."""
        return runner.win.findChild(cls) or cls(runner)

    def _docks(self) -> Iterator[GuardedDock]:
        for name, frame in self._runner.docks.items():
            in_task = frame is not None and self._runner.currentTask.deviceEnabled(name)
            if in_task and isinstance(frame.widget(), GuardedDock):
                yield frame.widget()

    def refresh(self) -> None:
        """Hold or free the buttons, and give the reason in the status bar."""
        runner = self._runner
        reason = next(filter(None, (dock.obstacle() for dock in self._docks())), "")
        if reason:  # each time, since any edit of a sequence enables its buttons
            runner.setStartBtnsEnable(False)
        elif self._held and not (runner.taskThread.isRunning() or runner.loopEnabled):
            runner.setStartBtnsEnable(True)
        if reason != self._held:
            runner.win.statusBar().showMessage(reason)
        self._held = reason

    def failed(self) -> None:
        """Tell the docks that a run was refused, or broke off."""
        for dock in self._docks():
            dock.runFailed()


def bring_forward(dock: Any) -> None:
    """Choose the tab of a device's dock."""
    if (frame := dock.parentWidget()) is not None:
        frame.raise_()


def measuring_on(manager: Any, daq: str) -> str:
    """Say which device has the DAQ called `daq` for a measurement, if any has."""
    for name in manager.listDevices():
        device = manager.getDevice(name)
        if getattr(device, "measuring", False) is True and device.getDAQName("primary") == daq:
            return f"{name} is being calibrated or checked. Tasks can start when that has ended."
    return ""


class _ReasonFilter(logging.Filter):
    """Gives ACQ4's error dialog the reason for a refusal, once.

    ACQ4 logs one error up to three times on its way out, and its dialog shows only the headings,
    such as "Error in task thread". The log keeps them all.
    """

    def __init__(self) -> None:
        super().__init__()
        self._shown: weakref.WeakSet[AECError] = weakref.WeakSet()

    def filter(self, record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
        while isinstance(error, HelpfulException):
            error = error.__cause__ or error.__context__
        if not isinstance(error, AECError):
            return True
        if error not in self._shown:
            self._shown.add(error)
            fields = {
                **vars(record),
                "msg": in_dock_terms(str(error)),
                "args": None,
                "exc_info": None,
            }
            get_error_dialog().handler.handle(logging.makeLogRecord(fields))
        return False


_REASONS = _ReasonFilter()
