"""Potential, current and conductances of a closed-loop sweep: before it, live, and after it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pyqtgraph as pg

from ..._checks import Array
from ..._viz.thinning import thinned
from ...clamp import ClampRun
from ...clamp._engine.records import FLAGS

# Okabe-Ito colours that stand out on ACQ4's black.
_SERIES = ("#56B4E9", "#E69F00", "#2BC79A", "#E58FC0", "#F0E442", "#FF7F40", "#DDDDDD")
_BINS = 2000  # about one for each pixel across a screen
_MOST_NAMED = 6
_NOT_DRAWN = "clamp_command"  # a clamp's own waveform, which has no conductance
_MOST_SAMPLES = 300_000  # of a finished sweep that are kept for zooming in
_INJECTED = "Injected:"
_RE = "electrode_resistance"
_SHOWN = {
    "voltage": ("Vm (mV)", 1e3),
    "current": ("I (nA)", 1e9),
    _RE: ("Re (MΩ)", 1e-6),
    "g": ("g (nS)", 1e9),
}
_HEIGHTS = 5, 4, 3, 5
_LEAST_HEIGHT = 280  # pixels: 70 for each of three plots, and their axes
_FADED = (95, 95, 95)


def envelope(times: Array, values: Array, width: int | None = None) -> tuple[Array, Array]:
    """Return the least and the greatest of every `width` samples; by default for 2000 in all."""
    return thinned(times, values, width or -(-times.size // _BINS))


class LoopPlots(pg.GraphicsLayoutWidget):
    """Plots on one time axis. `curves` holds what each shows, by its label.

    That of Re is there only while it has a tracked electrode to show.
    """

    def __init__(self) -> None:
        super().__init__()
        self.ci.setContentsMargins(2, 4, 8, 0)
        self.ci.setSpacing(0)
        self.setMinimumHeight(_LEAST_HEIGHT)
        self.plots = {key: self.addPlot(row=row, col=0) for row, key in enumerate(_SHOWN)}
        self.curves: dict[str, dict[str, Any]] = {key: {} for key in _SHOWN}
        for row, (key, plot) in enumerate(self.plots.items()):
            plot.setLabel("left", _SHOWN[key][0])
            plot.getAxis("left").setWidth(64)
            plot.getAxis("left").enableAutoSIPrefix(False)
            plot.getAxis("bottom").setStyle(showValues=key == "g")
            plot.getAxis("left").setStyle(maxTextLevel=1)
            self.ci.layout.setRowStretchFactor(row, _HEIGHTS[row])
            if row:
                plot.setXLink(self.plots["voltage"])
        self.plots["g"].setLabel("bottom", "Time (s)")
        self.plots["g"].getAxis("bottom").enableAutoSIPrefix(False)
        self._show_resistance(False)
        self._cells: Sequence[str] = ()
        self._heading = ""
        for key, span in (("voltage", (-90, -40)), ("current", (-1, 1))):
            self.plots[key].setYRange(*span)
        self._parts: dict[tuple[str, str], tuple[Array, Array]] = {}
        self._taken, self._width, self._duration = 0, 1, 0.0

    def show_preview(
        self, sweeps: Sequence[Mapping[str, tuple[Array, Array]]], voltage: float, duration: float
    ) -> None:
        """Show the conductances to come: the single sweep's in colour, the sequence's in grey."""
        self._clear("g")
        for curve in (curve for named in self.curves.values() for curve in named.values()):
            curve.setPen(_FADED)  # The last sweep had other conductances.
        self._span(duration)
        grey = ", sequence in grey" * (len(sweeps) > 1)
        self._heading = f"Preview at {voltage * 1e3:.0f} mV{grey}:" if sweeps else ""
        for sweep in sweeps[1:]:
            for times, values in sweep.values():
                self.plots["g"].plot(times, values * _SHOWN["g"][1], pen=_FADED)
        for label, trace in sweeps[0].items() if sweeps else ():
            self._draw("g", label, *trace)

    def forget_sweep(self) -> None:
        """Remove what was recorded. A preview stays."""
        for key in self.plots:
            if key != "g" or self._heading == _INJECTED:
                self._clear(key)
        self._heading = "" if self._heading == _INJECTED else self._heading

    def begin(self, cells: Sequence[str], ticks: int, dt: float) -> None:
        """Make room for a sweep of `ticks` samples."""
        self._cells, self._taken, self._width = cells, 0, -(-ticks // _BINS)
        self._parts, self._heading = {}, _INJECTED
        for key in self.plots:
            self._clear(key)
        self._span(ticks * dt)

    def extend(self, live: Callable[[int], Mapping[str, Array]]) -> None:
        """Add the samples that ``live(start)`` has, as `Loop.live` gives them."""
        new = live(self._taken)
        count = len(new.get("time", ())) // self._width * self._width
        self._taken += count
        for column, values in new.items() if count else ():
            kind, _, cell = column.removesuffix("]").partition("[")
            if cell and (kind in ("voltage", "current") or (kind == _RE and values[0])):
                place = kind, self._cells[int(cell)]
            elif (
                not cell
                and "." not in kind
                and not kind.startswith(_NOT_DRAWN)
                and kind not in ("time", "shift", FLAGS)
            ):
                place = "g", kind
            else:
                continue
            part = envelope(new["time"][:count], values[:count], self._width)
            old = self._parts.get(place, (np.zeros(0), np.zeros(0)))
            self._parts[place] = whole = np.append(old[0], part[0]), np.append(old[1], part[1])
            self._draw(*place, *whole)

    def scroll(
        self,
        live: Callable[[int], Mapping[str, Array]],
        samples: int,
        cells: Sequence[str],
        span: float,
        dt: float,
        *,
        afresh: bool = False,
    ) -> None:
        """Show the last `span` (s) of a run that has this many `samples`, and keep no more."""
        ticks, now = round(span / dt), samples * dt
        if afresh or abs(span - self._duration) > dt or samples - self._taken > ticks:
            self.begin(cells, ticks, dt)
            self._taken = max(samples - ticks, 0)
        for place, (times, values) in self._parts.items():
            first = np.searchsorted(times, now - span)
            self._parts[place] = times[first:], values[first:]
        self.extend(live)
        self.plots["voltage"].setXRange(max(now - span, 0), max(now, span), padding=0)

    def show_run(self, run: ClampRun, cells: Sequence[str], *, rough: bool = False) -> None:
        """Show a finished sweep. A `rough` one is quick to draw, and has no detail to zoom into."""
        followed = () if run.electrode_resistances is None else run.electrode_resistances
        traces = {
            "voltage": dict(zip(cells, run.voltages, strict=True)),
            "current": dict(zip(cells, run.currents, strict=True)),
            "g": run.conductances,
            _RE: dict(zip(cells, followed, strict=False)),
        }
        self.show_traces(run.times, traces, cells, rough=rough)

    def show_traces(
        self,
        times: Array,
        traces: Mapping[str, Mapping[str, Array]],
        cells: Sequence[str],
        *,
        rough: bool = False,
    ) -> None:
        """Show what `show_run` does, given the samples by label under each key of `plots`."""
        self._cells, self._heading = cells, _INJECTED
        width = -(-len(times) // (_BINS if rough else _MOST_SAMPLES // 2))
        for key, named in traces.items():
            self._clear(key)
            for label, values in named.items():
                if not label.startswith(_NOT_DRAWN) and (key != _RE or values[0]):
                    self._draw(key, label, *envelope(times, values, width))

    def _show_resistance(self, shown: bool) -> None:
        plot, row = self.plots[_RE], list(_SHOWN).index(_RE)
        if shown != (plot in self.ci.items):
            if shown:
                self.ci.addItem(plot, row, 0)
            else:
                self.ci.removeItem(plot)
            self.ci.layout.setRowStretchFactor(row, _HEIGHTS[row] * shown)

    def _span(self, duration: float) -> None:
        if duration != self._duration:  # Otherwise the user's zoom stays.
            self._duration = duration
            self.plots["voltage"].setXRange(0, duration, padding=0.01)

    def _legend(self, key: str) -> None:
        """Name the curves above the plot, where no data is hidden."""
        names = [
            f"<span style='color: {_SERIES[n % len(_SERIES)]}'>{escape(label)}</span>"
            for n, label in enumerate(self.curves[key])
        ]
        names[_MOST_NAMED:] = ["…"] * (len(names) > _MOST_NAMED)
        words = " &nbsp; ".join([self._heading, *names] if key == "g" else names)
        shown = key == "g" or (key == "voltage" and len(self._cells) > 1)
        self.plots[key].setTitle(words if shown and names else None, justify="left", size="9pt")
        self.plots[key].titleLabel.setMinimumWidth(0)

    def _clear(self, key: str) -> None:
        plot = self.plots[key]
        plot.clear()
        plot.enableAutoRange(axis="y")
        if key == "g":  # so that a constant conductance is seen against zero
            plot.plot([0.0], [0.0])
        if key == _RE:
            self._show_resistance(False)
        self.curves[key] = {}
        self._legend(key)

    def _draw(self, key: str, label: str, times: Array, values: Array) -> None:
        curves = self.curves[key]
        if label not in curves:
            if key == _RE:
                self._show_resistance(True)
            pen = _SERIES[len(curves) % len(_SERIES)]
            curves[label] = self.plots[key].plot(pen=pen)
            curves[label].setDownsampling(auto=True, method="peak")
            self._legend(key)
        curves[label].setData(times, values * _SHOWN[key][1], connect="finite")
