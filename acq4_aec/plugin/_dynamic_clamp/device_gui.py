"""The DynamicClamp's dock in the Manager window: whether current flows, and the way to stop it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from acq4.util import Qt

from ...ui._dynamic_clamp.run_bar import show_flow
from ...ui._widgets import button
from .window import ContinuousWindow, flow_words

if TYPE_CHECKING:
    from .device import DynamicClamp
    from .host import LoopHost

_FRAME_MS = 100


class DynamicClampDock(Qt.QWidget):
    """Docks can be hidden behind others, so the Manager's status bar shows a current as well."""

    def __init__(self, dev: DynamicClamp, host: LoopHost, module: Any) -> None:
        super().__init__()
        self._dev, self._host = dev, host
        self.continuous: ContinuousWindow | None = None
        self.state, self.beacon = Qt.QLabel(), Qt.QLabel()
        self.open = button(
            "Continuous…", "Leave the dynamic clamp on, and turn it by hand", self.show_window
        )
        self.stop = button("Stop", "Go back to the holding current. Esc does the same.", host.stop)
        layout = Qt.QHBoxLayout(self)
        for widget in (self.open, self.stop, self.state):
            layout.addWidget(widget, int(widget is self.state), Qt.Qt.AlignTop)
        self._in_bar = hasattr(window := getattr(module, "win", None), "statusBar")
        if window is not None and self._in_bar:
            window.statusBar().addPermanentWidget(self.beacon)
        self._timer = Qt.QTimer(self, interval=_FRAME_MS, timeout=self._frame)
        self._timer.start()
        self._frame()

    def show_window(self) -> ContinuousWindow:
        """Bring up the continuous window."""
        if self.continuous is None:
            self.continuous = ContinuousWindow(self._dev, self._host)
        self.continuous.show()
        self.continuous.raise_()
        return self.continuous

    def _frame(self) -> None:
        words, flowing = flow_words(self._host)
        show_flow(self.state, words, flowing)
        show_flow(self.beacon, f"{self._host.name}: {words}", flowing)
        self.beacon.setVisible(flowing and self._in_bar)
        self.stop.setEnabled(self._host.busy)
        if self._host.closed and self.continuous is not None:
            self.continuous.close()
