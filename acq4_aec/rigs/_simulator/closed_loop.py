"""A controller on virtual rigs, in this process and as fast as it can go."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numba import njit

from ..._checks import Seed, finite, sample_count, seeded_generator
from ..._errors import InputError
from ..._numba import cached
from ..._path_match import mismatch
from ...clamp._controller import Controller
from ...clamp._engine.abi import USUAL, step
from ...clamp._rig_limits import RigLimits
from ...clamp._run import ClampRun
from ...clamp._tracking.run_check import warn_of_drift
from .records import SHORTEST_STEP
from .rig import VirtualRig
from .stepping import advance, sample, side_by_side

_BLOCK = 1 << 16  # samples for each compiled call, so that Ctrl-C is heard between them


def closed_loop(
    controller: Controller,
    rig: VirtualRig | Sequence[VirtualRig],
    duration: float,
    *,
    jitter: float = 0.0,
    seed: Seed = None,
    ideal: bool = False,
    reset: bool = True,
) -> ClampRun:
    """Run one sweep of dynamic clamp on a virtual rig, and return it with the truth.

    The rig starts at steady state under the holding current. After a trip the sweep goes on to
    its end at that current.

    Parameters
    ----------
    controller : Controller
    rig : VirtualRig, or one for each of the controller's cells
        A passive electrode may be given the same rig as another: it reads that cell's potential.
    duration : float
        In seconds.
    jitter : float
        Steps are drawn uniformly within this share of a tick: 0.3 for ±30%.
    seed : int, optional
        Of the jitter.
    ideal : bool
        Give the loop the cell's true potential, as a perfect second electrode would.
    reset : bool
        False keeps the controller's present seeds, to compare two runs under the same noise.

    Returns
    -------
    ClampRun
        With the cells' true potentials beside the compensated ones.
    """
    rigs: list[Any] = list(rig) if isinstance(rig, list | tuple) else [rig]
    distinct = _checked_rigs(controller, rigs)
    dt, count = controller.dt, sample_count(duration, controller.dt)
    if not 0 <= finite("jitter", jitter) <= 1 - SHORTEST_STEP / dt:
        raise InputError(f"jitter is a share of a tick, below 1: 0.3 for ±30%. It is {jitter:g}.")
    steps = dt * (1 + jitter * seeded_generator(seed).uniform(-1, 1, count + 1))
    controller.reset(None if reset else controller.seeds)
    if not controller._loop.allow_unstable:
        controller.require_stable(duration)
    limits = RigLimits(voltage=[each.amplifier.input_range for each in rigs])
    running = limits.copy_of(controller, "ideal" if ideal else "loop")
    engine = running._engine
    engine.expect_answers()

    # The first electrode on each rig is the rig's own; the others only listen.
    places = np.array([distinct.index(each) for each in rigs])
    owners = np.array([rigs.index(each) for each in distinct])
    rows, truths = np.empty((count, len(engine.columns))), np.empty((count, len(rigs)))
    with ExitStack() as locks:
        for each in distinct:
            locks.enter_context(each._lock)
        cores = [each._core(engine.holding[k]) for each, k in zip(distinct, owners, strict=True)]
        circuits, states = side_by_side(cores)
        wiring = places, owners, np.array([each.amplifier.output_range for each in rigs]), ideal
        for start in range(0, count, _BLOCK):
            part = slice(start, start + _BLOCK)
            buffers = engine.raw, engine.currents, rows[part], truths[part]
            _run(engine.handle, circuits, states, steps[start:], *wiring, *buffers)
        for k, each in enumerate(distinct):
            each._adopt(circuits[k], states[k], float(engine.holding[owners[k]]))
    if engine.trackers:
        controller._carry_over(running._factors())
    if running.tripped:
        controller.trip(running.tripped)
    timing = {"mode": "ideal electrode" if ideal else "simulated"}
    run = ClampRun.from_rows(running, rows, truths=truths.T, timing=timing)
    if not ideal:
        warn_of_drift(run)
    return run


def _checked_rigs(controller: Controller, rigs: list[Any]) -> list[VirtualRig]:
    if not isinstance(controller, Controller):
        raise InputError(f"Expected a Controller, not {controller!r}.")
    count = len(controller.calibrations)
    if len(rigs) != count or not all(isinstance(rig, VirtualRig) for rig in rigs):
        raise InputError(f"Give a VirtualRig for each of {count} cell(s), not {rigs!r}.")
    for k, (rig, calibration) in enumerate(zip(rigs, controller.calibrations, strict=True)):
        if calibration is None:
            continue
        if rig in rigs[:k]:
            raise InputError(f"Electrode {k} shares a rig, so it must be passive: give it None.")
        mismatch(calibration, rig.signal_path, timing="ignored").refuse(
            "The calibration", "Calibrate again with the present settings"
        )
    return list(dict.fromkeys(rigs))


@cached(njit, nogil=True)
def _run(
    handle: int,
    circuits: Any,
    states: Any,
    steps: Any,
    places: Any,
    owners: Any,
    ranges: Any,
    ideal: bool,
    raw: Any,
    currents: Any,
    rows: Any,
    truths: Any,
) -> None:
    cells = places.size
    for n in range(len(rows)):
        for k in range(cells):
            reading, truths[n, k], _ = sample(circuits[places[k]], states[places[k]])
            raw[k] = truths[n, k] if ideal or owners[places[k]] != k else reading
        step(handle, raw, steps[n], USUAL, currents, rows[n])
        for k in range(cells):
            # The output stage has a limit of its own, and the history must know.
            at = 1 + 2 * cells + k
            currents[k] = min(max(currents[k], -ranges[k]), ranges[k])
            rows[n, at] = min(max(rows[n, at], -ranges[k]), ranges[k])
            if owners[places[k]] == k:
                advance(circuits[places[k]], states[places[k]], rows[n, at], steps[n + 1])
