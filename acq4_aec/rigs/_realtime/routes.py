"""What the compiled loop does beside the step: spare channels, commands, and the sweep they play.

A sweep is a table with a row for each tick. It is the same whether the loop runs for it alone or
was running before. Digital lines are read and written after the current has gone out, so that they
add nothing to the path that was calibrated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._equations.native import doubles
from ..._errors import InputError
from ..._numba import inner
from ...clamp._controller import Controller
from ...clamp._mechanisms.base import Mechanism, labelled
from ...clamp._mechanisms.wired import FED, PULSE, AnalogInput, SpikePulse, is_command
from .._simulator.integrator import clip
from .._simulator.records import _floats, _record
from .spares import KINDS, Playlist, Spare, of_kind

AI, AO, DI, DO, COMMAND, FEED, SPIKE = range(7)  # the first four as in `KINDS`
IDLE, SENT, WAITING, PLAYING, PLAYED = range(5)  # the header's `sweep`

# `index` is a place in the port, `column` one in a row, `source` one in the table, and `target` the
# address of a fed state. An output has the level `rest` where the table has none, or NaN.
ROUTE = _record(
    [
        *[(name, "i8") for name in ("kind", "index", "column", "source", "target")],
        *_floats("rest range"),
    ]
)
PLAYER = _record(
    [
        (name, "i8")
        for name in ("table", "length", "width", "trigger", "alone", "high", "rose", "place")
    ]
)


def wanted_by(mechanisms: tuple[Mechanism, ...], device: str) -> dict[str, Spare]:
    """Return, by label, the channel of the board `device` that each wired mechanism uses."""
    found = {}
    for label, m in labelled(mechanisms).items():
        if isinstance(m, AnalogInput):
            found[label] = Spare(f"{device}/ai{m.parameters['channel']:.0f}", "ai")
        elif isinstance(m, SpikePulse):
            port, line = (m.parameters[name] for name in m.WIRING)
            found[label] = Spare(f"{device}/port{port:.0f}/line{line:.0f}", "do")
    return found


def require_wired(mechanisms: tuple[Mechanism, ...], spares: Sequence[Spare]) -> dict[str, Spare]:
    """Return the spare that serves each wired mechanism, or raise if one has none."""
    known, found = {(s.channel.partition("/")[2], s.kind): s for s in spares}, {}
    for label, wanted in wanted_by(mechanisms, "board").items():
        if (key := (wanted.channel.partition("/")[2], wanted.kind)) not in known:
            raise InputError(
                f"{label} needs the {KINDS[wanted.kind]} {key[0]}, which this loop does not have. "
                "Run it through ACQ4's DynamicClamp, or remove it."
            )
        found[label] = known[key]
    return found


class Router:
    """The routes of one loop, in its own process.

    `first_input` and `first_output` are the port's places for the first spare analog channels.
    """

    def __init__(
        self,
        controller: Controller | None = None,
        spares: Sequence[Spare] = (),
        first_input: int = 0,
        first_output: int = 0,
    ) -> None:
        self.player, self._sources = np.zeros(1, PLAYER), list[str | int]()
        first, routes = {"ai": first_input, "ao": first_output}, []
        self._index = {
            s.channel: first.get(s.kind, 0) + of_kind(spares, s.kind).index(s) for s in spares
        }
        if controller is not None:
            engine, wired = controller._engine, require_wired(controller.mechanisms, spares)
            for column, s in enumerate(spares, len(engine.columns)):
                kind, source = list(KINDS).index(s.kind), s.is_output and self._source(s.channel)
                routes.append((kind, self._index[s.channel], column, source, 0, s.holding, s.range))
            for label, part in engine.program.parts.items():
                target = engine.values[part.states.get(FED, 0) :].ctypes.data
                index = self._index[wired[label].channel] if label in wired else 0
                if is_command(part.mechanism):
                    routes.append((COMMAND, 0, 0, self._source(part.mechanism.cell), target, 0, 0))
                elif isinstance(part.mechanism, AnalogInput):
                    routes.append((FEED, index, 0, 0, target, 0, 0))
                elif isinstance(part.mechanism, SpikePulse):  # It comes first, and a line after it.
                    column = engine.columns.index(f"{label}.{PULSE}")
                    routes.insert(0, (SPIKE, index, column, 0, 0, 0, 0))
        self.routes = np.array(routes, ROUTE)
        self.player["trigger"] = -1

    def _source(self, key: str | int) -> int:
        self._sources.append(key)
        return len(self._sources) - 1

    def load(self, playlist: Playlist, *, alone: bool) -> None:
        """Make `playlist` the next sweep. None may be waiting or playing."""
        self._table = np.full((playlist.ticks, len(self._sources)), math.nan)
        for key, levels in playlist.levels.items():
            self._table[:, self._sources.index(key)] = levels
        p = self.player[0]
        p["table"], (p["length"], p["width"]) = self._table.ctypes.data, self._table.shape
        p["trigger"] = -1 if playlist.trigger is None else self._index[playlist.trigger]
        p["alone"], p["high"], p["rose"] = alone, 1, 0

    def hold(self, key: str | int, level: float) -> None:
        """Give an output, or a cell's command, another level between sweeps."""
        outputs = np.isin(self.routes["kind"], (AO, DO, COMMAND))
        self.routes["rest"][outputs & (self.routes["source"] == self._sources.index(key))] = level


@inner
def watch_trigger(p: Any, s: Any) -> None:
    """Note a rising edge among the lines that were just read."""
    if s.trigger >= 0:
        high = np.int64(p.lines_in[s.trigger])
        if high > s.high:
            s.rose = 1
        s.high = high


@inner
def follow_sweep(h: Any, s: Any, tick: int) -> None:
    """Begin or end the sweep, and set the `place` of this tick in its table."""
    if h.sweep == WAITING and (s.trigger < 0 or s.rose) and not h.cancel:
        # With a tick to spare, a clocked output can load its first value.
        h.sweep_tick = tick + (s.trigger < 0 and not s.alone)
        h.sweep_row, h.sweep = h.rows, PLAYING
    s.place = tick - h.sweep_tick if h.sweep == PLAYING else -2
    if WAITING <= h.sweep <= PLAYING and (h.cancel or s.place >= s.length):
        s.place, h.sweep_end, h.sweep = -2, h.rows, PLAYED


@inner
def _level(r: Any, s: Any, place: int) -> float:
    if place < 0 or place >= s.length:
        return r.rest
    level = doubles(s.table)[place * s.width + r.source]
    return r.rest if math.isnan(level) else level


@inner
def take_inputs(p: Any, s: Any, routes: Any, row: Any) -> None:
    """Before the step: record the analog inputs, and feed the mechanisms."""
    for k in range(routes.size):
        r = routes[k]
        if r.kind == AI:
            row[r.column] = p.inputs[r.index]
        elif r.kind == FEED:
            doubles(r.target)[0] = p.inputs[r.index]
        elif r.kind == COMMAND:
            doubles(r.target)[0] = _level(r, s, s.place + p.clocked)


@inner
def set_outputs(p: Any, s: Any, routes: Any, row: Any, playing: bool) -> bool:
    """After the step: set the spare outputs, or rest them. Tell whether a line has changed."""
    place, spiking, changed = s.place if playing else -2, 0, False
    for k in range(routes.size):
        r = routes[k]
        if r.kind == SPIKE and playing and row[r.column]:
            spiking |= 1 << r.index
        elif r.kind == AO:
            before = p.outputs[r.index]
            p.outputs[r.index] = clip(_level(r, s, place + p.clocked), r.range)
            row[r.column] = before if p.clocked else p.outputs[r.index]
        elif r.kind == DO:
            high = _level(r, s, place) > 0 or (spiking >> r.index) & 1 != 0
            changed |= high != (p.lines_out[r.index] != 0)
            p.lines_out[r.index] = row[r.column] = np.uint8(high)
    return changed


@inner
def record_lines(p: Any, routes: Any, row: Any) -> None:
    """Record the lines that were just read."""
    for k in range(routes.size):
        if routes[k].kind == DI:
            row[routes[k].column] = p.lines_in[routes[k].index]
