"""How hard a protocol loads its loop, from runs without a cell."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._checks import Array, sample_count
from ..._errors import AECWarning
from .._engine.engine import Engine, LoopElectrode
from .._mechanisms.time_courses import Schedule, Waveform
from .gain_margin import TOLERATED_ERROR, Margin, StabilityError, error_words

# States start at their steady values, so a glance shows a conductance that peaks between the ends.
_FOLLOWED = (-0.12, -0.06, 0.04)  # V
_GLANCED = np.linspace(-0.11, 0.03, 15)
# What a lively cell does, again and again (ms, mV): it recovers from inactivation, fires three
# spikes, recovers, and stays depolarised for a while. Transient channels open under this.
_LIVELY = (
    (0, -90), (40, -90), (40.3, 40), (40.6, 40), (42, -70), (45, -70), (45.3, 40), (45.6, 40),
    (47, -70), (50, -70), (50.3, 40), (50.6, 40), (52, -90), (85, -90), (85.3, 0), (95, 0),
    (96, -90), (100, -90),
)  # fmt: skip
_LOOK_BEYOND = 1.0  # s after the last thing that a protocol names a time for
_BLOCK = 1 << 14
_STRIDE = 5  # ticks in a step at a steady potential, where the equations allow it
_RUNAWAY = 2.0  # e-foldings of a disturbance
_MOST_LEAK = 5.0  # how many times its calibrated conductance a busy cell may have


def margins(
    engine: Engine,
    seeds: Mapping[str, int],
    electrodes: Sequence[LoopElectrode],
    latency: int,
    duration: float | None,
) -> tuple[Margin, ...]:
    """Follow each cell's total conductance through dry runs, at each potential that matters."""
    program, dt = engine.program, engine.dt
    count = sample_count(horizon(engine) if duration is None else duration, dt)
    stride = _STRIDE if program.gated and not program.coupled else 1
    followed = [
        _Tally(electrodes, stride * dt).of(_loads(engine, seeds, [v], -(-count // stride), stride))
        for v in (_FOLLOWED if program.gated else _FOLLOWED[1:2])
    ]
    tallies = list(followed)
    if program.gated:
        times, potentials = np.array(_LIVELY).T * 1e-3
        lively = np.interp(np.arange(0, times[-1] - dt / 2, dt), times, potentials)
        length = max(count, lively.size) if _changes_in_time(engine) else 3 * lively.size
        for voltages, size in [(lively, length), *(([v], 1) for v in _GLANCED)]:
            tallies.append(_Tally(electrodes, dt).of(_loads(engine, seeds, voltages, size, 1)))
    mechanisms = [part.mechanism for part in program.parts.values()]
    found, clamped = [], {each.cell for each in mechanisms if each.kind == "VoltageClamp"}
    for k, electrode in enumerate(electrodes):
        # Regenerative currents are unstable only in between, and stop by themselves at the ends.
        possible = max(followed[0].growth[0, k], followed[-1].growth[0, k]) > _RUNAWAY
        certain = min(tally.growth[1, k] for tally in followed) > _RUNAWAY
        peak = float(max(0.0, *(tally.peak[k] for tally in tallies)))
        lowest = float(min(tally.lowest[k] for tally in tallies))
        # A voltage clamp's gain is no conductance that the cell is meant to get.
        largest, calibration = max(peak, -lowest) * (k not in clamped), electrode.calibration
        found.append(
            Margin(
                peak=peak,
                steady=float(max(tally.total[k] / tally.count for tally in followed)),
                lowest=lowest,
                limit=electrode.stability(latency)[0],
                leak=_membrane(electrode)[0],
                runaway="certain" if certain else "possible" if possible else "",
                error=calibration.conductance_error(largest) if calibration else 0.0,
            )
        )
    return tuple(found)


def require_margins(found: Sequence[Margin]) -> None:
    """Raise `StabilityError` for the first cell whose margin is exceeded."""
    for cell, margin in enumerate(found):
        if margin.runaway == "certain":
            raise StabilityError(
                f"{_too_negative(found, cell)} The potential would run away. Subtract less, or "
                "override this with allow_unstable=True."
            )
        if not margin.stable:
            raise StabilityError(
                f"{_subject(found, cell)} reaches {margin.peak * 1e9:.4g} nS, and this loop is "
                f"stable up to {margin.limit * 1e9:.4g} nS (max_conductance). Lower it, raise the "
                "sampling rate, or override this with allow_unstable=True."
            )


def warn_of_margins(found: Sequence[Margin]) -> None:
    """Warn of each cell whose potential may run away, or whose conductance may stray."""
    for cell, margin in enumerate(found):
        if margin.error > TOLERATED_ERROR:
            warnings.warn(f"{_subject(found, cell)} {inexact(margin)}", AECWarning, stacklevel=3)
        if margin.runaway:
            warnings.warn(
                f"{_too_negative(found, cell)} Unless the cell has that conductance itself, the "
                "potential will run away until the loop trips. Subtract less, or narrow "
                "min_voltage and max_voltage to protect the cell.",
                AECWarning,
                stacklevel=3,
            )


def inexact(margin: Margin) -> str:
    """Say what the uncertainty of Re does to a conductance, and the remedy. It lacks a subject."""
    return (
        f"reaches {max(margin.peak, margin.lowest, key=abs) * 1e9:.4g} nS, where the uncertainty "
        f"of the electrode's resistance makes what the cell gets uncertain by "
        f"{error_words(margin.error)}. Use less, or calibrate at a higher rate, with the kind of "
        "electrode given and the amplifier measured."
    )


def _subject(found: Sequence[Margin], cell: int) -> str:
    return "The conductance" + (f" on cell {cell}" if len(found) > 1 else "")


def _too_negative(found: Sequence[Margin], cell: int) -> str:
    return (
        f"{_subject(found, cell)} falls to {found[cell].lowest * 1e9:.4g} nS, and the cell's own "
        f"was {found[cell].leak * 1e9:.4g} nS when calibrated."
    )


class _Tally:
    """Sums up the cells' loads (S) over one run.

    `growth` is how many times a disturbance grows e-fold at most, in the cell as calibrated (row
    0) and at its leakiest (row 1).
    """

    def __init__(self, electrodes: Sequence[LoopElectrode], step: float) -> None:
        cells = len(electrodes)
        self.peak, self.lowest = np.full(cells, -np.inf), np.full(cells, np.inf)
        self.total, self.count = np.zeros(cells), 0
        self.growth, self._grown = np.zeros((2, cells)), np.zeros((2, cells))
        self._membranes, self._step = [_membrane(electrode) for electrode in electrodes], step

    def of(self, blocks: Iterator[Array]) -> _Tally:
        for loads in blocks:
            self.peak = np.maximum(self.peak, loads.max(1))
            self.lowest = np.minimum(self.lowest, loads.min(1))
            self.total, self.count = self.total + loads.sum(1), self.count + loads.shape[1]
            for k, (leak, capacitance) in enumerate(self._membranes):
                if self.lowest[k] < -leak:
                    for row, own in enumerate((leak, _MOST_LEAK * leak)):
                        self._grow((row, k), -(loads[k] + own) * self._step / capacitance)
        return self

    def _grow(self, at: tuple[int, int], rates: Array) -> None:
        sums = self._grown[at] + rates.cumsum()
        risen = sums - np.minimum(np.minimum.accumulate(sums), 0.0)
        self.growth[at], self._grown[at] = max(self.growth[at], risen.max()), risen[-1]


def _membrane(electrode: LoopElectrode) -> tuple[float, float]:
    """The cell's conductance (S) and capacitance (F). Without a cell nothing can run away."""
    calibration = electrode.calibration
    if (
        calibration is None
        or not min(calibration.membrane_resistance, calibration.membrane_tau) > 0
    ):
        return math.inf, math.inf
    leak = 1 / calibration.membrane_resistance
    return leak, calibration.membrane_tau * leak


def _loads(
    engine: Engine, seeds: Mapping[str, int], cycle: Array | list[float], count: int, stride: int
) -> Iterator[Array]:
    """Yield each cell's load in blocks, for `count` steps at potentials that repeat `cycle`."""
    cells, done = engine.holding.size, 0
    engine.reset(seeds)
    # Equations that fail at some potential end this pass. In a run they would trip the loop.
    while done < count and not engine.head["trip"]:
        size = min(_BLOCK, count - done)
        voltages = np.asarray(cycle)[np.arange(done, done + size) % len(cycle)]
        steps = np.broadcast_to(stride * engine.dt, size)
        rows = engine.play(np.repeat(voltages[:, None], cells, axis=1), steps)
        loads = np.ascontiguousarray(rows[:, 1 + cells : 1 + 2 * cells].T)
        loads[~np.isfinite(loads)] = 0.0
        done += size
        yield loads


def _changes_in_time(engine: Engine) -> bool:
    """Whether anything but the potential moves the protocol on."""
    for part in engine.program.parts.values():
        mechanism = part.mechanism
        driven = (isinstance(v, Waveform | Schedule) for v in mechanism.parameters.values())
        if mechanism.start or part.timed or any(driven):
            return True
    return False


def horizon(engine: Engine) -> float:
    """A time (s) by which the protocol has shown all that it does."""
    ends = [0.0]
    for part in engine.program.parts.values():
        ends.append(part.mechanism.start)
        for name, value in part.mechanism.parameters.items():
            if isinstance(value, Waveform):
                ends.append(value.values.size * (value.dt or engine.dt))
            elif isinstance(value, Schedule):
                ends.append(value.points[-1][0])
            elif name == "times" and isinstance(value, tuple):
                ends += value
    delays = [p.mechanism.parameters.get("delay") for p in engine.program.parts.values()]
    latest = max(ends) + max([0.0, *(delay for delay in delays if isinstance(delay, float))])
    return math.ceil(min(latest, 3600.0) + _LOOK_BEYOND)
