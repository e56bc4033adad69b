"""ACQ4's windows, laid out for the screen at hand."""

from __future__ import annotations

from functools import partial
from typing import Any

from acq4.util import Qt

# By their modules' classes, in the order of a first experiment. The first ends up in front.
_KINDS = ("AECCalibration", "TaskRunner", "DataManager", "Manager")
# In lines of text, as tried on screen: the least in which the Task Runner's plots are readable.
_WORK_WIDTH, _WORK_HEIGHT = 72, 44
_MANAGER_HEIGHT = 30  # lines, for an amplifier's knobs
_FRAMED_MS = 200  # for the window manager to put its frames on


def places(area: Any, side: int, line: int) -> dict[str, Any]:
    """Return the rectangle within `area` for each kind of window, frame included.

    `side` is the width that the Manager and the Data Manager need, and `line` the font's height,
    in pixels. Windows for which there is no room side by side share a place, and the Manager then
    leaves the live kernel in view.
    """
    left, top, width, height = area.getRect()
    side, low = min(side, width), min(_MANAGER_HEIGHT * line, height)
    if width - side < _WORK_WIDTH * line:
        corner = Qt.QRect(left + width - side, top + height - low, side, low)
        return {**dict.fromkeys(_KINDS, area), "Manager": corner}
    side = max(side, width // 3)
    work = width - side
    upper = height // 2 if height >= 2 * _WORK_HEIGHT * line else height
    return {
        "AECCalibration": Qt.QRect(left, top, work, upper),
        "TaskRunner": Qt.QRect(left, top + height - upper, work, upper),
        "Manager": Qt.QRect(left + work, top, side, low),
        "DataManager": Qt.QRect(left + work, top + low, side, height - low),
    }


def _frame(window: Any) -> Any:
    return window.frameSize() - window.size()


class Arrangement(Qt.QObject):
    """Places each window as it opens, and gives it buttons that bring up the others.

    The Manager turns to the dock of the device called `amplifier`.
    """

    def __init__(self, manager: Any, amplifier: str) -> None:
        super().__init__(manager)
        self._manager, self._amplifier = manager, amplifier
        self._timer = Qt.QTimer(self, singleShot=True, interval=_FRAMED_MS, timeout=self.arrange)
        manager.sigModulesChanged.connect(self._timer.start)
        self._timer.start()

    def _names(self) -> dict[str, str]:
        defined = self._manager.listDefinedModules().items()
        names = {**{conf["module"]: name for name, conf in defined}, "Manager": "Manager"}
        return {kind: names[kind] for kind in _KINDS if kind in names}

    def arrange(self) -> None:
        """Place the windows that are new."""
        area = Qt.QApplication.primaryScreen().availableGeometry()
        names, modules = self._names(), self._manager.modules
        opened = {kind: modules[name] for kind, name in names.items() if modules.get(name)}
        narrow = [opened[kind].window() for kind in ("DataManager", "Manager") if kind in opened]
        side = max((w.minimumSizeHint().width() + _frame(w).width() for w in narrow), default=0)
        for kind, module in reversed(opened.items()):
            if (window := module.window()).property("arranged"):
                continue
            window.setProperty("arranged", True)
            self._add_buttons(window, names[kind])
            place = places(area, side, window.fontMetrics().height())[kind]
            window.resize(place.size() - _frame(window))
            window.move(place.topLeft())
            if (dock := window.findChild(Qt.QDockWidget, self._amplifier)) is not None:
                dock.raise_()
                for tabs in window.findChildren(Qt.QTabBar):
                    tabs.setElideMode(Qt.Qt.ElideNone)
            if kind == "DataManager":
                module.ui.splitter.setSizes([place.width() * share // 10 for share in (3, 7)])
            self._bring_up(names[kind])

    def _add_buttons(self, window: Any, own: str) -> None:
        for name in self._names().values():
            button = Qt.QToolButton(text=name, enabled=name != own)
            button.setFocusPolicy(Qt.Qt.NoFocus)
            button.clicked.connect(partial(self._bring_up, name))
            window.statusBar().addPermanentWidget(button)

    def _bring_up(self, name: str, *_: Any) -> None:
        if name not in self._manager.modules:
            self._manager.loadDefinedModule(name)
        window = self._manager.modules[name].window()
        window.setWindowState(window.windowState() & ~Qt.Qt.WindowMinimized)
        window.show()
        window.raise_()
        window.activateWindow()
