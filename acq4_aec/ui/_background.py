"""Running one measurement at a time away from the window's thread."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from typing import Any

from pyqtgraph.Qt import QtCore

from .._errors import AECError

_POLL_MS = 50


class BackgroundJob:
    """A worker's view of its run. The window reads these attributes; no Qt object crosses over."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        self.stage = ("start", 0.0)
        self.partial: Any = None
        self.result: Any = None
        self.error: AECError | None = None

    def report(self, stage: str, fraction: float) -> None:
        self.stage = (stage, fraction)

    def run(self, work: Callable[[BackgroundJob], Any]) -> None:
        try:
            self.result = work(self)
        except AECError as error:
            self.error = error
        except TimeoutError:
            self.error = AECError("The amplifier is in use. Stop the running task, and try again.")
        except Exception as error:
            logging.getLogger(__name__).exception("A measurement failed")
            self.error = AECError(
                f"Unexpected {type(error).__name__}: {error}. The log has the details."
            )


class Worker(QtCore.QObject):
    """Runs a function in a thread, and calls back in the window's thread.

    Signals
    -------
    sigChanged()
        A job has started, advanced or ended.
    """

    sigChanged = QtCore.Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self.job: BackgroundJob | None = None
        self.label = ""
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self.job is not None

    def start(
        self,
        label: str,
        work: Callable[[BackgroundJob], Any],
        done: Callable[[BackgroundJob], None],
        partial: Callable[[Any], None] | None = None,
    ) -> None:
        """Run `work` unless a job is running. `partial` gets what it puts in ``job.partial``."""
        if self.busy:
            return
        self.job, self.label = BackgroundJob(), label
        self._done, self._partial, self._seen = done, partial, None
        # Not a daemon: at exit it must be allowed to put the amplifier back.
        self._thread = threading.Thread(target=self.job.run, args=(work,), name=f"AEC: {label}")
        self._thread.start()
        self._timer.start(_POLL_MS)
        self.sigChanged.emit()

    def cancel(self) -> None:
        """Ask the job to stop. It restores the amplifier by itself, so nothing need wait for it."""
        if self.job is not None:
            self.job.stop.set()

    def abandon(self) -> None:
        """Cancel, and call nothing back: the window is going away."""
        self.cancel()
        self._timer.stop()

    def _poll(self) -> None:
        if (job := self.job) is None:
            return
        ended = not self._thread.is_alive()
        if self._partial is not None and (latest := job.partial) is not self._seen:
            self._seen = latest
            self._partial(latest)
        if ended:
            self._timer.stop()
            self.job = None
            self._done(job)
        self.sigChanged.emit()
