"""A progress bar that says what is being done."""

from __future__ import annotations

import time
from typing import Any

from pyqtgraph.Qt import QtWidgets

# The stages that calibrations and bench checks report.
STAGES = {
    "start": "preparing the amplifier",
    "probe": "choosing the amplitude",
    "noise": "injecting noise",
    "steps": "injecting steps",
    "analysis": "fitting",
    "validation": "testing on fresh data",
    "done": "finishing",
}


class StageBar(QtWidgets.QProgressBar):
    """Shows a few words and the share done. While that stands still, it counts the seconds."""

    def __init__(self, **properties: Any) -> None:
        super().__init__(maximum=100, **properties)
        self._shown: tuple[str, int] | None = None
        self._since = 0.0

    def show_stage(self, stage: tuple[str, float] | None) -> None:
        """Show `stage`, or hide the bar. Call this several times a second."""
        shown = None if stage is None else (stage[0], round(100 * stage[1]))
        if shown != self._shown:
            self._shown, self._since = shown, time.monotonic()
        self.setVisible(shown is not None)
        if shown is not None:
            seconds = int(time.monotonic() - self._since)
            self.setFormat(shown[0] + f", {seconds} s" * bool(seconds))
            self.setValue(shown[1])
