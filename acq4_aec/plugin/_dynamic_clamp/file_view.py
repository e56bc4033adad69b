"""A dynamic clamp's file in the Data Manager, which by itself gives every channel a plot."""

from __future__ import annotations

from typing import Any

from acq4.util import Qt
from MetaArray.plotting import MetaArrayPlotWidget

from ...io._stored.run_fields import SIGNALS, TRACES, numbered
from ...io._stored.sweep import KEY
from ...ui._dynamic_clamp.plots import LoopPlots

_PLOT_HEIGHT = 120  # pixels, at which an axis has room for its label
_PLOTTED = {
    "voltage": "voltages",
    "current": "currents",
    "electrode_resistance": "electrode_resistances",
}


class RunView(Qt.QTabWidget):
    """A run's MetaArray as its dock showed it, in `plots`, with every channel on a second tab."""

    def __init__(self, data: Any) -> None:
        super().__init__()
        self._data, self.plots, self.channels = data, LoopPlots(), MetaArrayPlotWidget()
        self.addTab(self.plots, "Run")
        self.addTab(self.channels, "All channels")
        self.currentChanged.connect(self._show_channels)
        names, prefix = data.listColumns("Channel"), f"{TRACES['conductances'][0]}:"
        loop = data.infoCopy(-1)[KEY].get("dynamic_clamp", {})
        count = sum(name.partition(":")[0] == SIGNALS["voltages"][0] for name in names)
        cells = loop.get("electrodes") or [f"Cell {k}" for k in range(count)]
        columns = {
            key: {cell: numbered(SIGNALS[field][0], k) for k, cell in enumerate(cells)}
            for key, field in _PLOTTED.items()
        }
        columns["g"] = {
            name.removeprefix(prefix): name for name in names if name.startswith(prefix)
        }
        traces = {
            key: {label: data["Channel":n].asarray() for label, n in named.items() if n in names}
            for key, named in columns.items()
        }
        self.plots.show_traces(data.xvals("Time"), traces, cells)

    def _show_channels(self) -> None:
        if not self.channels.mPlotItem.plots:
            self.channels.plot(self._data, x=self._data.xvals("Time"), autoDownsample=True)
            self.channels.setMinimumPlotHeight(_PLOT_HEIGHT)


def show_runs_in(manager: Any) -> None:
    """Have each open Data Manager show runs in a `RunView`, and all other files as before."""
    for module in list(manager.modules.values()):
        view = getattr(getattr(module, "ui", None), "dataViewWidget", None)
        if hasattr(view, "displayDataAsPlot") and "displayDataAsPlot" not in vars(view):
            _extend(view)


def _extend(view: Any) -> None:
    stack, clear_own = view.displayDataAsPlot, view.clear

    def clear() -> None:
        clear_own()
        for shown in view.findChildren(RunView):
            shown.setParent(None)
            shown.deleteLater()

    def display(data: Any) -> None:
        entry = data.infoCopy(-1).get(KEY)
        if isinstance(entry, dict) and "run" in entry:
            clear()
            view.addWidget(RunView(data))
        else:
            stack(data)

    view.displayDataAsPlot, view.clear = display, clear
