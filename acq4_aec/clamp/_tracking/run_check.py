"""Holds a finished run that did not track to its calibrations.

In a closed loop the current follows the reading, so a plain regression of one on the other finds
the feedback and not the electrode. The protocol is therefore run again at a fixed potential, with
the run's changes and its clamps' commands. The current that it then gives owes nothing to the
reading, and only that is correlated with the error.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._checks import Array
from ..._errors import AECWarning, InputError
from ..._findings import Finding
from ...electrode._artefacts import unbroken
from ...electrode._calibration.moved import pipette_of
from ...electrode._calibration.remeasure import remeasure
from ...electrode._compensation import response
from .._changes import Dials, by_sample, edits_for, find
from .._engine.engine import Engine, LoopElectrode
from .._mechanisms.base import Mechanism
from .._mechanisms.wired import FED, fed, is_command
from .._protocol import protocol_parts
from .._settings import CellSettings, split_settings
from .._stability.gain_margin import TOLERATED_ERROR

if TYPE_CHECKING:
    from .._run import ClampRun

_WINDOW, _WINDOWS = 0.5, 8  # s in each stretch that is judged; how many are spread over the run
_LONGEST = 6_000_000  # samples that are looked through, which takes about a second
_FEWEST = 100  # samples from which a fit says anything
_CERTAIN = 5.0  # standard errors
_TOLERATED_VOLTAGE = 2e-3  # V; a judgement of what would change a voltage clamp's result


class _Stray(NamedTuple):
    """How far one stretch was off, in multiples of what is tolerated, and in words."""

    size: float
    words: str


def warn_of_drift(run: ClampRun) -> None:
    """Warn of what `check_run` finds, unless a trip has spoken already."""
    for finding in () if run.tripped else check_run(run):
        warnings.warn(finding.message, AECWarning, stacklevel=3)


def check_run(run: ClampRun) -> tuple[Finding, ...]:
    """See `ClampRun.check`."""
    return tuple(check_cells(run).values())


def check_cells(run: ClampRun) -> dict[int, Finding]:
    """Return the finding of each cell that has one."""
    tracked, mode = run.electrode_resistances is not None, run.timing.get("mode")
    if tracked or mode == "ideal electrode" or len(run) < _FEWEST:
        return {}
    mechanisms, settings = protocol_parts(run.protocol)
    loop, cells = split_settings({**settings, "allow_unstable": True}, len(run.calibrations))
    electrodes = [LoopElectrode(*pair, True) for pair in zip(run.calibrations, cells, strict=True)]
    judged = [
        k for k, s in enumerate(electrodes) if s.calibration and s.settings.compensation == "aec"
    ]
    if not judged or not np.isfinite(run.voltages[:, 0]).all():
        return {}
    engine = Engine(mechanisms, electrodes, run.dt, loop, "dry")
    worst: dict[int, _Stray] = {}
    stretches = _driven(run, engine, tuple(mechanisms), loop.latency)
    for part, driven in _liveliest(stretches, min(len(run), _LONGEST)):
        for k in judged:
            if (stray := _judge(run, engine, k, part, driven[k])) and stray.size > 1:
                worst[k] = max(worst.get(k, stray), stray)
    return {
        k: Finding(
            "electrode_changed",
            "warning",
            f"{f'Cell {k}: ' * (len(electrodes) > 1)}{stray.words} Calibrate again, or track the "
            "electrode.",
        )
        for k, stray in sorted(worst.items())
    }


def _driven(
    run: ClampRun, engine: Engine, mechanisms: tuple[Mechanism, ...], latency: int
) -> Iterator[tuple[slice, Array]]:
    """Yield stretches of the run, with each cell's current (A) had its potential stood still."""
    total, cells = min(len(run), _LONGEST), len(run.calibrations)
    count = max(round(total * run.dt / _WINDOW), 1)
    spans = list(pairwise(np.linspace(0, total, count + 1).astype(int)))
    commands = {f"{k}.{FED}": m.cell for k, m in fed(mechanisms).items() if is_command(m)}
    # In the middle of a run the mechanisms' states are unknown, and only the commands serve.
    nothing = (np.zeros((cells, end - first)) for first, end in spans)
    blocks = nothing if run.times[0] else _at_rest(run, engine, mechanisms, spans)
    last = np.zeros((cells, latency))
    for (first, end), block in zip(spans, blocks, strict=False):
        currents = np.hstack([last, block])
        for name, k in commands.items():
            currents[k, latency:] += run.variables[name][first:end]
        last = currents[:, end - first :]
        yield slice(first, end), currents[:, : end - first]


def _at_rest(
    run: ClampRun, engine: Engine, mechanisms: tuple[Mechanism, ...], spans: list[tuple[int, int]]
) -> Iterator[Array]:
    """Yield the mechanisms' currents (A) in each span of samples, at the run's first potential."""
    engine.reset(run.seeds)
    due, dials = by_sample(run.changes, run.times, run.dt), Dials(engine)
    cells = len(run.calibrations)
    for first, end in spans:
        parts = []
        for start, stop in pairwise(sorted({first, end, *(n for n in due if first < n < end)})):
            for change in due.get(start, ()):
                both = mechanisms, change.applied_to(mechanisms)
                dials.apply(edits_for(engine, change, *(find(each, change.name) for each in both)))
                mechanisms = both[1]
            steps = np.diff(run.times[start:stop], prepend=run.times[max(start - 1, 0)])
            rows = engine.play(np.tile(run.voltages[:, 0], (steps.size, 1)), steps)
            parts.append(rows[:, 1 + 2 * cells : 1 + 3 * cells].T)
        if engine.head["trip"]:
            return
        yield np.hstack(parts)


def _liveliest(stretches: Iterator[tuple[slice, Array]], total: int) -> list[tuple[slice, Array]]:
    """Return, of each part of `total` samples, the stretch in which the currents move the most."""

    def movement(stretch: tuple[slice, Array]) -> float:
        part, currents = stretch
        return float(np.square(np.diff(currents)).sum()) if part.start else math.inf  # the onset

    groups = groupby(stretches, lambda stretch: stretch[0].start * _WINDOWS // total)
    return [max(group, key=movement) for _, group in groups]


def _judge(run: ClampRun, engine: Engine, k: int, part: slice, driven: Array) -> _Stray | None:
    calibration, current, voltage = (
        run.calibrations[k],
        run.currents[k, part],
        run.voltages[k, part],
    )
    assert calibration is not None
    midway = bool(run.times[part.start])
    before = current[0] if midway else run._current_before(k)
    limit = run._setting("max_current", k) or CellSettings.max_current
    driven = np.clip(driven, -limit, limit)
    driven = driven - (driven[0] if midway else 0.0)
    if not (driven.any() and np.ptp(current) and np.isfinite(voltage).all()):
        return None
    try:
        pipette = pipette_of(calibration)
    except InputError:
        return None
    valid = np.diff(run.times[part], prepend=run.times[part.start]) < 1.5 * run.dt
    if run.flags is not None:
        valid &= run.flags[part] == 0
    if run.tripped:  # From the trip on, the protocol drives nothing.
        valid[np.flatnonzero(np.diff(current))[-1] :] = False
    reach = pipette.span()
    valid = unbroken(np.append(np.full(reach, not midway), valid), reach)[reach:]
    whole, own = (
        response(kernel, current, before) for kernel in (calibration._full, calibration._electrode)
    )
    found = remeasure(pipette, voltage - whole + own, current - before, driven, valid)
    if not abs(found.resistance - 1) > _CERTAIN * found.error:
        return None

    change, was = (found.resistance - 1) * pipette.resistance, calibration.electrode_resistance
    off = abs(change) * math.sqrt(np.mean(current**2))
    words = (
        f"By {run.times[part.stop - 1]:.2g} s the electrode had gone from {was / 1e6:.1f} MΩ to "
        f"{'beyond' if found.at_limit else 'about'} {(was + change) / 1e6:.1f} MΩ, so the "
        f"potential was read {off * 1e3:.2g} mV off"
    )
    own_parts = {
        label: p.mechanism for label, p in engine.program.parts.items() if p.mechanism.cell == k
    }
    if any(mechanism.kind == "VoltageClamp" for mechanism in own_parts.values()):
        return _Stray(off / _TOLERATED_VOLTAGE, f"{words}.")
    g = sum((v[part] for label, v in run.conductances.items() if label in own_parts), 0 * current)
    if not g.any():
        return None
    # The conductance while it is on, and what an error of the resistance makes of it.
    divisor = 1 + change * (g @ np.abs(g)) / np.abs(g).sum()
    if divisor <= 0:
        return _Stray(math.inf, f"{words}, and the conductance ran away.")
    got = f"and the cell got {1 / divisor:.0%} of the conductance that was asked for"
    return _Stray(abs(1 / divisor - 1) / TOLERATED_ERROR, f"{words}, {got}.")
