"""Lays a protocol and its electrodes out in memory for the compiled step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._checks import Array
from ..._equations.codegen import DELAY_HEADER, compile_statements
from ..._equations.parser import CONSTANTS, EquationError
from ..._errors import InputError
from ...electrode._calibration.result import Calibration
from ...electrode._circuit import Circuit
from ...electrode._kernel import Kernel
from .._mechanisms.base import Mechanism, labelled
from .._mechanisms.time_courses import ENDINGS, CellPotential, Schedule, Waveform
from .._settings import CellSettings, LoopSettings
from .._stability.gain_margin import loop_kernel, stability
from .._tracking.tracker import PROBE, Tracker
from . import records as at
from .guard_model import guard_model
from .program import Part, Program
from .step import entries
from .trips import HIGHEST_SAFE, HIGHEST_SPIKE, LOWEST_SAFE

_CROWDING = 4  # rings have room for steps this many times shorter than a tick
_LONGEST_DELAY = 10.0  # s
_NONE = Mechanism("I = 0")
_programs: dict[Any, Program] = {}  # by their equations and wiring


@dataclass(frozen=True)
class LoopElectrode:
    """One electrode of a loop. Without a calibration it only records."""

    calibration: Calibration | None
    settings: CellSettings
    allow_unstable: bool = False

    def stability(self, latency: int) -> tuple[float, float]:
        if self.calibration is None:
            return math.inf, 0.0
        return stability(self.calibration, self.settings.compensation, latency)


class Engine:
    """The memory of one loop, in this process. `abi` says how compiled code runs it.

    Parameters
    ----------
    mode : {"loop", "ideal", "dry", "worst"}
        "ideal" subtracts no electrode, for voltages that a perfect second electrode reads.
        "dry" also limits nothing and trips only on failed equations, for previews.
        "worst" is dry, with each mechanism at the most conductance that it can come to.

    Attributes
    ----------
    handle, address : int
        The first argument of the step, and the step's address.
    holding : ndarray
        Each cell's holding current (A).
    columns : list of str
        The meaning of each entry of a row.
    trackers : dict
        By cell, for those whose electrode is followed.
    """

    def __init__(
        self,
        mechanisms: tuple[Mechanism, ...],
        electrodes: Sequence[LoopElectrode],
        dt: float,
        settings: LoopSettings,
        mode: str = "loop",
    ) -> None:
        self.dt, self._electrodes, self._settings = dt, electrodes, settings
        self.program = make_program(mechanisms)
        self._worst, dry = mode == "worst", mode in ("dry", "worst")
        self.holding = np.array([electrode.settings.holding for electrode in electrodes])
        self.trackers = {
            k: Tracker(electrode.calibration, electrode.settings, settings.latency)
            for k, electrode in enumerate(electrodes)
            if settings.track and mode == "loop" and electrode.calibration is not None
        }
        self.columns = columns(self.program, len(electrodes), bool(self.trackers))
        self.raw, self.currents = np.zeros(len(electrodes)), self.holding.copy()
        self.row = np.zeros(len(self.columns))
        self._constant: list[Array] = []  # kept alive for the addresses that point into them
        self._changing: list[np.ndarray] = [self.currents, self.row]
        self._fill_values()
        self._cells = np.zeros(len(electrodes), at.CELL)
        for k, (cell, electrode) in enumerate(zip(self._cells, electrodes, strict=True)):
            least = self.trackers[k].grid.size if k in self.trackers else 2
            self._fill_electrode(cell, electrode, least, compensated=mode == "loop")
            self._fill_limits(cell, electrode, dry)
            self._fill_guards(cell, electrode, mode)
        self._head = np.zeros(1, at.HEAD)
        self.head, self.handle = self._head[0], self._head.ctypes.data
        self.address = entries().step.address
        self._fill_head(dry)
        self._changing += [self._values, self._drives, self._cells, self._head]
        self._fresh = [array.copy() for array in self._changing]

    def reset(self, seeds: Mapping[str, int]) -> None:
        """Return to the start of a sweep. No step may be running."""
        for array, fresh in zip(self._changing, self._fresh, strict=True):
            array[:] = fresh
        for label, part in self.program.parts.items():
            if part.streams:
                states = np.random.SeedSequence(seeds[label]).generate_state(
                    len(part.streams), "u8"
                )
                self._values.view(np.uint64)[part.streams] = states

    def start_trackers(self, cells: Sequence[CellSettings], seeds: Mapping[str, int]) -> None:
        """After `reset`, put each followed electrode where its cell's settings have it."""
        for k, tracker in self.trackers.items():
            factors = cells[k].resistance_factor, cells[k].capacitance_factor
            state = np.random.SeedSequence(seeds[PROBE], spawn_key=[k]).generate_state(1, "u8")
            tracker.start(self._cells[k], factors, int(state[0]) >> 1)

    def expect_answers(self) -> None:
        """Take this sweep's input for a real one, without waiting to see it answer a current."""
        self._cells["live"] = 1

    @property
    def values(self) -> Array:
        """The slots of the program, as the last step left them."""
        return self._values

    def play(self, voltages: Array, steps: Array) -> Array:
        """Take a step for each row of `voltages`, each `steps` after the last; return the rows."""
        rows = np.empty((steps.size, len(self.columns)))
        entries().play(self.handle, voltages, steps, rows)
        return rows

    def _address(self, array: Array) -> int:
        self._constant.append(np.ascontiguousarray(array, dtype=float))
        return self._constant[-1].ctypes.data

    def _fill_head(self, dry: bool) -> None:
        settings = self._settings
        at.assign(
            self.head,
            entry=self.address,
            equations=compile_statements(self.program.key, lambda: self.program.statements),
            values=self._values.ctypes.data,
            cells=self._cells.ctypes.data,
            cell_count=self._cells.size,
            drives=self._drives.ctypes.data,
            drive_count=self._drives.size,
            recorded=len(self.program.conductances) + len(self.program.variables),
            raw=self.raw.ctypes.data,
            currents=self.currents.ctypes.data,
            row=self.row.ctypes.data,
            dt=self.dt,
            latency=0 if dry else settings.latency,
            rebin=settings.rebin,
            dry=dry,
            tracked=bool(self.trackers),
            check_input=settings.check_input and not dry,
            max_gap=math.inf if dry or settings.max_gap is None else settings.max_gap,
            max_missed=settings.max_missed,
            windows=self._address(_edges(settings.blanking, self.dt)),
        )

    def _fill_values(self) -> None:
        blocks: list[Array] = [np.zeros(self.program.size)]
        drives = []
        slots = blocks[0]
        slots[at.TICK] = self.dt
        for label, part in self.program.parts.items():
            mechanism, values = part.mechanism, self._parameters(label, part.mechanism)
            slots[part.start] = mechanism.start
            slots[part.stop] = math.inf if mechanism.stop is None else mechanism.stop
            for name, index in part.parameters.items():
                value = values[name]
                if isinstance(value, Waveform | Schedule):
                    drives.append(self._drive(value, index, part))
                elif isinstance(value, tuple):
                    slots[index : index + 2] = sum(map(len, blocks)), len(value)
                    blocks.append(np.array(value, dtype=float))
                else:
                    slots[index] = value
            for index, lag in part.delays:
                slots[index] = sum(map(len, blocks))
                delay = {**CONSTANTS, **values}[lag] if isinstance(lag, str) else lag
                blocks.append(self._delay_line(label, delay))
        self._values, self._drives = np.concatenate(blocks), np.array(drives, at.DRIVE)

    def _parameters(self, label: str, mechanism: Mechanism) -> dict[str, Any]:
        values = dict(mechanism.parameters)
        tuned = mechanism._fitted(self._electrodes[mechanism.cell], self._settings.latency)
        values = {k: tuned.get(k) if v is None else v for k, v in values.items()}
        if self._worst:
            values |= mechanism._worst_case()
        if missing := [name for name, value in values.items() if value is None]:
            raise InputError(f"{label} needs a calibration, or a value for {missing[0]}.")
        for parameter in mechanism.PARAMETERS:
            if parameter.choices:
                values[parameter.name] = parameter.choices.index(values[parameter.name])
        return values

    def _drive(self, value: Waveform | Schedule, target: int, part: Part) -> tuple[Any, ...]:
        if isinstance(value, Waveform):
            kind, data, rate = ENDINGS.index(value.after), value.values, 1 / (value.dt or self.dt)
        else:
            kind, data, rate = at.RAMPS if value.ramp else at.STEPS, np.array(value.points).T, 0.0
        return kind, target, part.ended, self._address(data), value.values.size, 0, rate

    def _delay_line(self, label: str, delay: Any) -> Array:
        known = not isinstance(delay, Mechanism | CellPotential)
        lags = np.ravel(getattr(delay, "values", delay) if known else math.nan)
        if not 0 <= lags.min() <= lags.max() <= _LONGEST_DELAY:
            raise InputError(f"{label} has a delay of {delay!r}. Give 0 to {_LONGEST_DELAY:g} s.")
        capacity = _CROWDING * (math.ceil(lags.max() / self.dt) + 4)
        line = np.zeros(DELAY_HEADER + 2 * capacity)
        line[0] = capacity
        return line

    def _fill_electrode(
        self, cell: Any, electrode: LoopElectrode, least: int, compensated: bool
    ) -> None:
        kernel, circuit = Kernel(np.zeros(2), self.dt), None
        if compensated and electrode.calibration is not None:
            kernel = loop_kernel(electrode.calibration, electrode.settings.compensation)
            if electrode.settings.compensation == "aec" and electrode.calibration._circuit:
                circuit = Circuit.from_dict(electrode.calibration._circuit)
        size = max(kernel.taps.size, least)
        taps = kernel.written_out(size)
        if not self._settings.latency:  # this tick's current is not out yet: the last one stands
            taps = np.concatenate([[taps[0] + taps[1]], taps[2:]])
        capacity = _CROWDING * (size + 4)
        levels = np.full(2 * capacity, electrode.settings.holding)
        onsets = np.tile(-np.arange(capacity, dtype=float) - (size - taps.size), 2)
        self._changing += [levels, onsets]
        at.assign(
            cell,
            taps=self._address(taps),
            tap_count=size,
            table=self._address(_step_response(kernel, size, circuit)),
            levels=levels.ctypes.data,
            onsets=onsets.ctypes.data,
            capacity=capacity,
            count=taps.size,
            window=taps.size,
            regular=size,
            resistance=kernel.resistance,
            tail=kernel.resistance - taps.sum(),
            decay=kernel.decay,
            log_decay=math.log(max(kernel.decay, 1e-300)),
        )

    def _fill_limits(self, cell: Any, electrode: LoopElectrode, dry: bool) -> None:
        settings = electrode.settings
        at.assign(
            cell,
            holding=0.0 if dry else settings.holding,
            max_current=math.inf if dry else settings.max_current,
            junction=0.0 if dry else settings.junction_potential,
            lowest=settings.min_voltage,
            highest=settings.max_voltage,
            # A converter's last code is a little short of its range.
            input_range=0.999 * (settings.input_range or math.inf),
            max_saturation=settings.max_saturation,
            blank_below=max(settings.min_voltage, LOWEST_SAFE),
            blank_above=min(max(settings.max_voltage, HIGHEST_SAFE), HIGHEST_SPIKE),
        )

    def _fill_guards(self, cell: Any, electrode: LoopElectrode, mode: str) -> None:
        model, fit = np.zeros(at.MODEL_SIZE), np.zeros(at.FIT_SIZE)
        self._changing += [model, fit]
        at.assign(cell, model=model.ctypes.data, fit=fit.ctypes.data, heading=1.0, dt=self.dt)
        cell["early"] = model[at.TAPS :].ctypes.data
        if electrode.calibration is None or mode not in ("loop", "ideal"):
            return
        settings = electrode.settings
        model[:], fields = guard_model(
            electrode.calibration, settings.compensation, self._settings.latency
        )
        model[at.STATES : at.STATES + at.MODES] = settings.holding
        rest = electrode.calibration.resting_potential - settings.junction_potential
        at.assign(
            cell, **fields, rest=rest, trusted=settings.holding, good_current=settings.holding
        )
        if mode == "ideal":  # The calibration's electrode is not in this reading.
            cell["trial_length"] = 0


def make_program(mechanisms: tuple[Mechanism, ...]) -> Program:
    """Return the program in which `mechanisms` inject current, and their sources only feed them."""
    labels = labelled(mechanisms)
    injecting = [
        label
        for label, m in labels.items()
        if m in mechanisms and "I" in (*m._parsed.definitions, *m._parsed.states)
    ]
    named = {mechanism: label for label, mechanism in labels.items()}

    def wire(value: Any) -> Any:
        if isinstance(value, Mechanism):
            return named[value]
        return value if isinstance(value, CellPotential) else None

    shape = tuple(
        (label, m.equations, m.cell, frozenset((k, wire(v)) for k, v in m.parameters.items()))
        for label, m in labels.items()
    )
    if (program := _programs.get(key := (shape, tuple(injecting)))) is None:
        try:
            program = Program(labels, injecting)
        except RecursionError:
            raise EquationError("The equations are nested too deeply. Simplify them.") from None
        for part in program.parts.values():
            part.mechanism = _NONE  # what is kept must not keep a long waveform alive
        _programs[key] = program
    return program.with_values(labels)


def columns(program: Program, cells: int, tracked: bool) -> list[str]:
    """Name the entries of a row."""
    signals = [f"{name}[{k}]" for name in ("voltage", "raw", "current") for k in range(cells)]
    followed = [f"{name}[{k}]" for name in at.TRACKED for k in range(cells * tracked)]
    return ["time", *signals, *program.conductances, *program.variables, *followed, at.FLAGS]


def _edges(windows: Sequence[tuple[float, float]], dt: float) -> Array:
    """Each window's start and stop (s), then those of one that never comes."""
    # A shade early, so that rounding cannot move an edge that is on a tick to the next.
    return np.array([*sorted(windows), (math.inf, math.inf)]).ravel() - 1e-3 * dt


def _step_response(kernel: Kernel, size: int, circuit: Circuit | None) -> Array:
    """Tabulate the response to a unit step (Ω), through the measured values at the ticks."""
    ticks, fine = np.arange(size + 2.0), np.arange((size + 1) * at.FINE) / at.FINE
    measured = kernel.written_out(size + 2).cumsum()
    if circuit is None:
        return PchipInterpolator(ticks, measured)(fine)
    # The circuit gives the shape between ticks; only what it misses is interpolated.
    own = circuit.electrode
    missed = PchipInterpolator(ticks, measured - circuit.step(ticks * kernel.dt, own))
    return circuit.step(fine * kernel.dt, own) + missed(fine)
