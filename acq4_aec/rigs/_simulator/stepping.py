"""The virtual rig as compiled code sees it: advance the circuit, and sample it.

A rig is a `CIRCUIT` record and a row of `STATE` records, which `VirtualRig._core` hands out.
`advance` and `sample` hold no GIL and allocate nothing, and other numba code can call them::

    circuits, states = side_by_side([rig._core(holding) for rig in rigs])
    ...
    for k in range(circuits.size):                          # compiled, once a tick
        raw, membrane, filtered = sample(circuits[k], states[k])
        advance(circuits[k], states[k], current[k], step)

Steps may be uneven, down to `SHORTEST_STEP`. The arrays from `_core` are the rig's own, so
running them moves the rig on; `side_by_side` copies, and `VirtualRig._adopt` takes a copy back.
``states[k][LIVE]`` is the present state, for anything that `sample` does not return.

A delay is exact at any step. Each step leaves the state that it began from in a ring, and a
sample runs the right one of these on, to the instant one delay ago.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import njit

from ..._numba import cached, compiled, inner
from .integrator import amplified, clip, gaussian, integrate, resistance
from .records import LIVE, READING, REPLAY, RING, STATE, TRUTH

_SAME_INSTANT = 1e-12  # s

Core = tuple[np.ndarray, np.ndarray]


@inner
def _convert(value: float, limit: float, quantum: float) -> float:
    if quantum:
        value = np.rint(value / quantum) * quantum
    return clip(value, limit)


@inner
def _drop_oldest(c: Any, states: Any) -> None:
    c.span -= states[RING + c.oldest].step
    c.oldest = (c.oldest + 1) % (states.size - RING)
    c.stored -= 1


@compiled
def advance(c: Any, states: Any, current: float, step: float) -> None:
    """Hold the command at `current` (A) for `step` (s)."""
    command = c.polarity * _convert(current, c.output_range, c.output_quantum)
    live = states[LIVE]
    if c.delay:
        if c.stored == states.size - RING:
            _drop_oldest(c, states)
        live.command, live.step = command, step
        states[RING + (c.oldest + c.stored) % (states.size - RING)] = live
        c.stored += 1
        c.span += step
        while c.stored > 1 and c.span - states[RING + c.oldest].step > c.delay - _SAME_INSTANT:
            _drop_oldest(c, states)
    integrate(c, live, command, step)


@compiled
def sample(c: Any, states: Any) -> tuple[float, float, float]:
    """Return the reading, the true membrane potential, and that potential filtered and delayed."""
    live = x = states[LIVE]
    if c.stored:
        x = states[RING + c.oldest]
        if c.span - c.delay > _SAME_INSTANT:
            states[REPLAY] = x
            x = states[REPLAY]
            integrate(c, x, x.command, c.span - c.delay)
    if c.sections:
        reading, filtered = x.level[READING, c.sections - 1], x.level[TRUTH, c.sections - 1]
    else:
        reading, filtered = amplified(c, x, x.current)[0], x.node[c.segments]
    reading += c.offset + c.noise * gaussian(c)
    if c.hum:
        reading += c.hum * math.sin(2 * math.pi * c.hum_frequency * live.time)
    return _convert(reading, c.input_range, c.input_quantum), live.node[c.segments], filtered


@cached(njit, nogil=True)
def run(circuit: Any, states: Any, current: Any, dt: float, out: Any) -> None:
    """Play `current`. Each column of `out` gets a sample, the tip's current and the resistance."""
    c, live = circuit[0], states[LIVE]
    for n in range(current.size):
        out[0, n], out[1, n], out[2, n] = sample(c, states)
        out[4, n] = resistance(c, live)
        out[3, n] = (live.node[c.segments - 1] - live.node[c.segments]) * c.segments / out[4, n]
        advance(c, states, current[n], dt)


def in_order(circuit: np.ndarray, states: np.ndarray, rows: int) -> np.ndarray:
    """Return `states` with `rows` rows and the delay line's newest entries at its start.

    `circuit` is updated to match.
    """
    c, moved = circuit[0], np.zeros(rows, STATE)
    line = np.roll(states[RING:], -c["oldest"])[: c["stored"]][::-1][: rows - RING][::-1]
    moved[LIVE] = states[LIVE]
    moved[RING : RING + line.size] = line
    c["oldest"], c["stored"], c["span"] = 0, line.size, line["step"].sum()
    return moved


def side_by_side(cores: Sequence[Core]) -> Core:
    """Copy several rigs into one array of circuits, and one of states with a row for each."""
    circuits = np.zeros(len(cores), cores[0][0].dtype)
    states = np.zeros((len(cores), max(own.size for _, own in cores)), STATE)
    for k, (circuit, own) in enumerate(cores):
        circuits[k] = circuit[0]
        states[k] = in_order(circuits[k : k + 1], own, states.shape[1])
    return circuits, states
