"""Virtual rigs behind a port, which keeps time and misses ticks as a board does."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from numba import carray, cfunc, types

from ..._equations.native import pointer_to
from ..._numba import cached, inner
from .._simulator.records import CIRCUIT, SHORTEST_STEP, STATE
from .._simulator.stepping import Core, advance, sample, side_by_side
from .boards import HARDWARE_TIMED, VirtualBoard
from .port import (
    LATE_WAIT,
    PAUSE,
    PORT,
    READ,
    READ_LINES,
    SIGNATURE,
    THREE_MISSED,
    WAIT,
    new_port,
    new_wires,
    now,
    spin,
    system_clock,
)
from .spares import of_kind

_pointer = pointer_to(types.voidptr)


@inner
def _run_to(p: Any, circuits: Any, states: Any, time: float) -> None:
    """Bring the rigs to `time`, changing the current when the pending output lands."""
    while True:
        step = min(time, p.lands) - p.time
        if step >= SHORTEST_STEP:
            for k in range(p.rigs):
                advance(circuits[k], states[k], p.applied[k], step)
            p.time += step
        if p.lands > time:
            return
        p.lands = math.inf
        for k in range(p.rigs):
            p.applied[k] = p.pending[k]


@inner
def _pass_time(p: Any, until: float) -> float:
    if p.paced:
        spin(p, until)
    p.simulated = spin(p, until) if p.real_time else max(p.simulated, until)
    return p.simulated


@inner
def _tick(p: Any, time: float) -> int:
    return math.floor(time / p.dt + 1e-6)


def _operate(operation: int, address: Any) -> int:
    p = carray(address, 1, PORT)[0]
    if operation >= READ_LINES:
        return 0
    present = p.before = p.after = now(p) if p.real_time else p.simulated
    tick = _tick(p, present)
    if operation == PAUSE:
        # A step is the difference of two such shifts, so each is half of the jitter.
        p.stream = p.stream * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        shift = (p.stream >> np.uint64(11)) * 2.0**-53 - 0.5
        p.after = _pass_time(p, p.until + shift * p.jitter * p.dt)
        return 0
    if operation == WAIT:
        missed = tick - p.tick
        p.after = _pass_time(p, (tick + 1) * p.dt)
        p.tick = _tick(p, p.after)
        return THREE_MISSED if missed >= 3 else LATE_WAIT if missed else 0

    circuits = carray(_pointer(p.circuits), p.rigs, CIRCUIT)
    states = carray(_pointer(p.states), (p.rigs, p.rows), STATE)
    if math.isnan(p.time):  # The rigs' time starts with the first operation.
        p.time = tick * p.dt
    _run_to(p, circuits, states, tick * p.dt if p.clocked else present)
    for k in range(p.rigs):
        if operation == READ:
            p.inputs[k], p.inputs[p.rigs + k], _ = sample(circuits[k], states[k])
        else:
            p.pending[k] = p.outputs[k]
            p.lands = (tick + 1) * p.dt if p.clocked else present
    return 0


@cache
def compiled_port() -> Any:
    """Return the port's C function."""
    return cached(cfunc, SIGNATURE)(_operate)


class VirtualPort:
    """Copies of a board's rigs, settled at their holding currents. It has `NIPort`'s methods."""

    def __init__(self, board: VirtualBoard, dt: float) -> None:
        rigs, held = zip(*((board.rigs[k], board.holding[k]) for k in board.owners), strict=True)
        self.core: Core = side_by_side([rig._core(i) for rig, i in zip(rigs, held, strict=True)])
        self.wires = new_wires(board.holding)
        for k, wire in enumerate(self.wires):
            place = rigs.index(board.rigs[k])
            wire.input = wire.truth = len(rigs) + place
            if k in board.owners:
                wire.input = wire.output = place
                wire.output_range = board.limits(k)[1]
        self.port = new_port(compiled_port(), dt, board.timing == HARDWARE_TIMED)
        p = self.port[0]
        p.circuits, p.states = (array.ctypes.data for array in self.core)
        p.rigs, p.rows = self.core[1].shape
        p.real_time, p.jitter, p.time, p.lands = board.real_time, board.jitter, math.nan, math.inf
        p.stream = np.random.default_rng(board.seed).integers(2**63)
        p.applied[: p.rigs] = held
        p.paced = board.paced
        self.board, self.first_input, self.first_output = board, 2 * len(rigs), len(rigs)
        for kind, levels in {
            "ai": p.inputs[self.first_input :],
            "ao": p.outputs[self.first_output :],
            "di": p.lines_in,
            "do": p.lines_out,
        }.items():
            for k, spare in enumerate(of_kind(board.spares, kind)):
                levels[k] = spare.holding

    def open(self) -> None:
        """Start the clock, which the simulated time is to keep pace with."""
        self.port[0].origin = system_clock()[3]

    def explain(self, status: int) -> str:
        """Return words for a status."""
        return f"The virtual board gave status {status}"

    def close(self) -> None:
        """Do nothing: the rigs go back to the host at their holding currents."""
