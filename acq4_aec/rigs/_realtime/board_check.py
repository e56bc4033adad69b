"""Proving a board, its wiring and its gains on a model cell, before any living one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._progress import Progress, silent
from ...clamp._controller import Controller
from ...clamp._mechanisms.stimuli import Conductance
from ...electrode._calibration.result import Calibration
from ...electrode._errors import CalibrationError
from .boards import HARDWARE_TIMED, Board, LoopError, UnsafeOutputError, VirtualBoard
from .loop import Loop

_MISSED = 0.005  # the share of its ticks that a rate may miss
_OFFSET = 2e-3  # V
_GAIN = 0.05  # model cells are made of 1% to 5% resistors
_DEFLECTION = 0.02  # V, that the steps and the conductance aim for
_AGREEMENT = 0.03  # of the deflection; a gain at its limit gives 2.5%
_STEP = 0.5  # s, of which the second half is averaged


@dataclass(frozen=True)
class ModelCell:
    """The nominal resistances of a model cell (Ω), and the potential that it rests at (V)."""

    electrode: float
    membrane: float
    rest: float = 0.0


@dataclass
class BoardCheckReport:
    """What `bring_up` measured, in SI units. What it did not get to is None."""

    rates: list[dict[str, Any]] = field(default_factory=list)
    highest_rate: float | None = None
    offset: float | None = None
    gain: float | None = None
    loop_delay: float | None = None
    electrode_resistance: float | None = None
    max_conductance: float | None = None
    conductance: dict[str, float] | None = None
    problems: list[str] = field(default_factory=list)


def bring_up(
    loop: Loop,
    board: Board,
    cell: ModelCell,
    rate: float,
    rates: Sequence[float],
    *,
    duration: float = 2.0,
    seed: int | None = None,
    progress: Progress = silent,
    electrode: str | None = None,
    amplifier: Any = None,
) -> BoardCheckReport:
    """Time the loop at `rates` (Hz), and check a board of one electrode at `rate`.

    Each rate, and the calibration's noise, lasts `duration` (s). The loop is closed only if the
    gain is right, since with a wrong one it could run away. `electrode` and `amplifier` are
    those of `calibrate`.
    """
    report, dt = BoardCheckReport(), 1 / rate
    virtual = isinstance(board, VirtualBoard)
    paced = replace(board, real_time=True) if isinstance(board, VirtualBoard) else board
    progress("Measuring offset and gain", 0.0)
    sound = _levels(loop, board, cell, dt, report)
    for each in sorted({rate, *rates}):
        progress(f"Timing the loop at {each / 1e3:g} kHz", 0.2)
        report.rates.append(_pace(loop, paced, each, duration))
    held = [row["rate"] for row in report.rates if row["holds"]]
    report.highest_rate = max(held, default=None)
    if rate not in held and not virtual:
        report.problems.append(
            f"This computer misses more than {_MISSED:.1%} of the ticks at {rate / 1e3:g} kHz. "
            "Close other programs, turn power saving off, or lower the rate."
        )
    if not sound:
        return report
    progress("Calibrating", 0.6)
    try:
        calibration = loop.calibrate(
            board, dt, kind=electrode, amplifier=amplifier, duration=duration, seed=seed
        )
    except CalibrationError as error:
        report.problems.append(f"The calibration failed. {error}")
        return report
    latency = int(board.timing == HARDWARE_TIMED)
    # A held output lags its samples by half a tick on average.
    report.loop_delay = (latency + 0.5) * dt + calibration.delay
    report.electrode_resistance = calibration.electrode_resistance
    report.max_conductance = calibration.max_conductance(latency=latency)
    progress("Injecting a known conductance", 0.9)
    _known_conductance(loop, board, cell, calibration, report)
    return report


def _pace(loop: Loop, board: Board, rate: float, duration: float) -> dict[str, Any]:
    try:
        timing = loop.rig(board).pace(duration, 1 / rate)
    except UnsafeOutputError:
        raise
    except LoopError as error:
        return {"rate": rate, "holds": False, "error": str(error)}
    missed = timing["missed_ticks"] / (duration * rate)
    return {"rate": rate, "holds": missed <= _MISSED, "missed_share": missed, **timing}


def _levels(loop: Loop, board: Board, cell: ModelCell, dt: float, report: BoardCheckReport) -> bool:
    """Step the current to zero and both ways. Tell whether the gain is right."""
    total, length = cell.electrode + cell.membrane, round(_STEP / dt)
    size = min(_DEFLECTION / total, 0.5 * board.limits()[1])
    sweep = loop.rig(board).record(np.repeat([0.0, size, -size], length), dt)
    zero, up, down = sweep.voltage.reshape(3, -1)[:, length // 2 :].mean(axis=1)
    report.offset = float(zero - cell.rest)
    report.gain = float((up - down) / (2 * size * total))
    if abs(report.offset) > _OFFSET:
        report.problems.append(
            f"The input reads {report.offset * 1e3:+.1f} mV with no current. Zero the pipette "
            "offset, turn the amplifier's holding current off, and check the terminal setting."
        )
    if sound := abs(report.gain - 1) <= _GAIN:
        return sound
    report.problems.append(
        f"The response is {report.gain:.3g} times that of {total / 1e6:g} MΩ, so the loop was not "
        "closed. Check both gains and their signs, the cables, the model cell's resistances, and "
        "that the amplifier is in current clamp with its bridge off."
    )
    return False


def _known_conductance(
    loop: Loop, board: Board, cell: ModelCell, calibration: Calibration, report: BoardCheckReport
) -> None:
    # One equal to the leak is the most sensitive to an error in it.
    g = min(1 / cell.membrane, 0.5 * (report.max_conductance or 0.0))
    zero = cell.rest + (report.offset or 0.0)
    reversal = zero + 2 * _DEFLECTION
    resting = zero + board.holding[0] * cell.membrane
    expected = (resting / cell.membrane + g * reversal) / (1 / cell.membrane + g)
    run = loop.run(board, Controller(Conductance(g, reversal), calibration), 2 * _STEP)
    measured = float(run.voltage[len(run) // 2 :].mean())
    report.conductance = {"g": g, "reversal": reversal, "expected": expected, "measured": measured}
    if run.tripped:
        report.problems.append(f"The known conductance did not run to its end. {run.tripped}")
    elif abs(measured - expected) > _AGREEMENT * _DEFLECTION:
        report.problems.append(
            f"Under {g * 1e9:.3g} nS the cell settled {(measured - expected) * 1e3:+.2f} mV from "
            "theory. Check how the model cell's resistance is split between electrode and membrane."
        )
