"""The result of one dynamic-clamp sweep."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array, finite
from .._errors import InputError
from .._findings import Finding
from .._frozen import FrozenMap
from .._mapped import blocks, is_long, mapping_of
from ..electrode._calibration.moved import pipette_of
from ..electrode._calibration.result import Calibration
from ..recording import Recording
from ._controller import Controller
from ._engine import records as at
from ._replay import replayed
from ._settings import CellSettings
from ._tracking.run_check import check_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRACKED = ("electrode_resistances", "electrode_capacitances")
# The fields with a value for each sample: arrays, and arrays by name.
_ARRAYS = ("times", "voltages", "raws", "currents", "truths", "flags", *_TRACKED)
_NAMED = ("conductances", "variables", "channels")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClampRun:
    """One sweep of dynamic clamp, in SI units. Its arrays are read-only.

    Those of a long run stay on disk, and only the parts that are used are read.

    Attributes
    ----------
    times : ndarray
        When each sample was taken (s), from the start of the run.
    voltages, raws, currents : ndarray
        A row for each cell: the membrane potential, net of the junction potential; what the
        amplifier gave; and the whole command in force from each sample.
    conductances : mapping
        Each mechanism's conductance (S) by its label. It is zero once the loop has tripped.
    variables : mapping
        The variables that the equations record, as "label.name"; likewise zero after a trip.
    dt : float
        The nominal tick (s).
    protocol : mapping
        What `Controller.from_dict` takes to repeat the run, with the seeds in it.
    seeds : mapping
    calibrations : tuple
        One for each cell; None for a passive electrode.
    tripped : str or None
        Why the loop fell back to the holding current.
    timing : mapping
        "mean_step", "sd_step" and "worst_gap" (s), "missed_ticks", and what the rig adds.
    truths : ndarray or None
        On a virtual rig, each cell's true potential (V).
    flags : ndarray or None
        For each sample, 1 if its reading was ignored, plus 2 if the current computed from it tested
        the input; times 4 for the second cell, and so on. None if there was nothing to flag.
    electrode_resistances, electrode_capacitances : ndarray or None
        If the loop tracked, a row for each cell: the estimates (Ω, F) after each sample. The
        capacitance is what neutralisation leaves. Both are zero for a passive electrode.
    changes : tuple of mapping
        What was changed on the way: from which "time" (s), the mechanism's "name", its new
        "values", whether it was switched "on" or off (or None), and the "ramp" (s).
    channels : mapping
        The board's other channels by name, in volts at the board, or 0 and 1 for a digital line.

    Notes
    -----
    A conductance at sample n gives the current at n + 1. A `Loop` adds these to `timing`:

    - "mode", "board", "start_time": the timing mode, the wiring, and the Unix time of the start.
    - "cycle_mean", "cycle_median", "cycle_99", "cycle_max": from a read to its write (s).
    - "shifted_samples", "shifts": the samples whose current began early or late because of a stall,
      and by how much (s).
    - "priority_raised": whether the system let the loop run ahead of ordinary programs.
    - "ending": see `Loop`. It is "unfinished" in what a crash left.
    """

    times: Array
    voltages: Array
    raws: Array
    currents: Array
    conductances: Mapping[str, Array]
    variables: Mapping[str, Array]
    dt: float
    protocol: Mapping[str, Any]
    seeds: Mapping[str, int]
    calibrations: tuple[Calibration | None, ...]
    tripped: str | None = None
    timing: Mapping[str, Any] = field(default_factory=FrozenMap)
    truths: Array | None = None
    flags: Array | None = None
    electrode_resistances: Array | None = None
    electrode_capacitances: Array | None = None
    changes: tuple[Mapping[str, Any], ...] = ()
    channels: Mapping[str, Array] = field(default_factory=FrozenMap)

    def __post_init__(self) -> None:
        for name in _ARRAYS:
            if (values := getattr(self, name)) is not None:
                self.__dict__[name] = _read_only(values)
        for name in _NAMED:
            self.__dict__[name] = _Traces(getattr(self, name))
        for name in ("protocol", "seeds", "timing"):
            self.__dict__[name] = FrozenMap(getattr(self, name))
        self.__dict__["calibrations"] = tuple(self.calibrations)
        self.__dict__["changes"] = tuple(map(FrozenMap, self.changes))

    @classmethod
    def from_rows(cls, controller: Controller, rows: Array, **known: Any) -> ClampRun:
        """Make a result of the rows that the compiled step wrote, one for each sample.

        Keywords replace what would be taken from `controller`, such as `tripped` and `seeds` where
        a copy of it ran in another process. `timing` is added to what the times show.

        Returns
        -------
        ClampRun
        """
        cells, program = len(controller.calibrations), controller._engine.program
        table = _read_only(np.asarray(rows).T)
        ends = [3 * cells, 3 * cells + len(program.conductances) + len(program.variables)]
        signals, recorded, tracked = np.split(table[1:-1], ends)
        named = dict(zip(program.conductances + program.variables, recorded, strict=True))
        seeds = known.get("seeds", controller.seeds)
        found = {
            "times": table[0],
            **dict(zip(("voltages", "raws", "currents"), np.split(signals, 3), strict=True)),
            "conductances": {label: named[label] for label in program.conductances},
            "variables": {label: named[label] for label in program.variables},
            "flags": table[-1] if any(part.any() for _, part in blocks(table[-1])) else None,
            **(dict(zip(_TRACKED, np.split(tracked, 2), strict=True)) if len(tracked) else {}),
            "dt": controller.dt,
            "protocol": controller._protocol(seeds),
            "seeds": seeds,
            "calibrations": controller.calibrations,
            "tripped": controller.tripped,
            "changes": controller._changes,
        }
        timing = {**_timing(table[0], controller.dt), **known.get("timing", {})}
        return cls(**{**found, **known, "timing": timing})

    def __len__(self) -> int:
        return self.times.size

    @property
    def voltage(self) -> Array:
        """The first cell's membrane potential (V)."""
        return self.voltages[0]

    @property
    def raw(self) -> Array:
        """The first cell's raw voltage (V)."""
        return self.raws[0]

    @property
    def current(self) -> Array:
        """The first cell's command (A)."""
        return self.currents[0]

    @property
    def truth(self) -> Array | None:
        """The first cell's true potential (V), on a virtual rig."""
        return None if self.truths is None else self.truths[0]

    @property
    def calibration(self) -> Calibration | None:
        """The first cell's calibration."""
        return self.calibrations[0]

    @property
    def electrode_resistance(self) -> Array:
        """The first cell's compensated resistance at each sample (Ω); constant unless tracked."""
        if self.electrode_resistances is not None:
            return self.electrode_resistances[0]
        fixed = self.calibration.electrode_resistance if self.calibration else 0.0
        return np.broadcast_to(fixed, len(self))

    @property
    def junction_potential(self) -> float:
        """What was subtracted from the first cell's potential (V)."""
        return self._setting("junction_potential", 0)

    @property
    def time_at_limit(self) -> float:
        """For how long (s) the current of any cell was at its `max_current`."""
        given = self.protocol.get("settings", {}).get("max_current", CellSettings.max_current)
        limits, total = np.reshape(given, (-1, 1)) * (1 - 1e-9), 0.0
        for start, times in blocks(self.times):
            following = self.times[start + times.size : start + times.size + 1]
            steps = np.diff(times, append=following if following.size else times[-1] + self.dt)
            currents = self.currents[:, start : start + times.size]
            total += float(steps @ (np.abs(currents) >= limits).any(axis=0))
        return total

    @property
    def artefacts(self) -> Array:
        """Rows of start and stop (s) of the artefacts and blanking windows that were ridden out."""
        return self._flagged(at.BLANKED)

    @property
    def input_tests(self) -> Array:
        """Rows of start and stop (s) of the times in which the guards tested a doubtful input."""
        return self._flagged(at.TESTED)

    def _flagged(self, flag: int) -> Array:
        mask = sum(flag << at.FLAG_BITS * cell for cell in range(len(self.calibrations)))
        edges, before = [np.empty(0)], False
        for start, part in () if self.flags is None else blocks(self.flags):
            on = part.astype(np.int64) & mask != 0
            edges.append(self.times[start + np.flatnonzero(np.diff(on, prepend=before))])
            before = on[-1]
        if before:
            edges.append(self.times[-1:] + self.dt)
        return np.concatenate(edges).reshape(-1, 2)

    @property
    def recording(self) -> Recording:
        """The first cell's sweep on even ticks. See `recording_of`."""
        return self.recording_of(0)

    def recording_of(self, cell: int) -> Recording:
        """Return one cell's sweep on even ticks, up to any sample that is not a finite voltage.

        After uneven steps the voltages are interpolated, the current is averaged over each tick,
        and the provenance says so.

        Returns
        -------
        Recording
        """
        if cell not in range(len(self.calibrations)):
            raise InputError(f"The run has {len(self.calibrations)} cell(s), and no cell {cell!r}.")
        usable = np.logical_and.accumulate(np.abs(self.voltages[cell]) < 10)
        times, voltage, raw, current = (
            values[usable]
            for values in (self.times, self.voltages[cell], self.raws[cell], self.currents[cell])
        )
        even = np.allclose(np.diff(times), self.dt, rtol=1e-6, atol=0)
        if not even:
            ticks = np.arange(*tick_range(times, self.dt), dtype=np.float64) * self.dt
            shifts = np.zeros(len(self))
            np.put(shifts, *self._shifts())
            current = held_on_ticks(current, times + shifts[usable], ticks, self.dt)
            voltage, raw = (np.interp(ticks, times, values) for values in (voltage, raw))
        calibration = self.calibrations[cell]
        details = {
            "tripped": self.tripped,
            "seeds": dict(self.seeds),
            "interpolated": not even,
            "junction_potential": self._setting("junction_potential", cell),
            "electrode_tau": calibration.electrode_tau if calibration else 0.0,
            **({} if self.electrode_resistances is None else {"tracked": True}),
        }
        return Recording(
            voltage,
            current,
            self.dt,
            raw=raw,
            holding=self._current_before(cell),
            signal_path=None if calibration is None else calibration.signal_path,
            provenance={"source": "dynamic clamp", "dynamic_clamp": details},
        )

    def stretch(self, start: float | None = None, stop: float | None = None) -> ClampRun:
        """Return a part of the run, without reading the rest.

        Parameters
        ----------
        start, stop : float, optional
            Seconds from the start of the run. The sample at `stop` is left out.

        Returns
        -------
        ClampRun
            Its `times` still count from the start of the run, and its `tripped` and `timing` are
            those of the whole.
        """
        first, last = sample_range(self.times, self.dt, start, stop)
        width = 4 * len(self.raws) + sum(len(getattr(self, name)) for name in _NAMED)

        def cut(values: Array) -> Array:
            part = values[..., first:last]
            return part if is_long(width * (last - first)) else part.copy()  # holds no file open

        parts: dict[str, Any] = {
            name: cut(values) for name in _ARRAYS if (values := getattr(self, name)) is not None
        }
        for name in _NAMED:
            parts[name] = {label: cut(values) for label, values in getattr(self, name).items()}
        timing, (samples, shifts) = dict(self.timing), self._shifts()
        if samples.size:
            inside = (first <= samples) & (samples < last)
            timing["shifted_samples"] = (samples[inside] - first).tolist()
            timing["shifts"] = shifts[inside].tolist()
        return replace(self, timing=timing, **parts)

    def replay(self) -> ClampRun:
        """Compute the run again from its raw voltages, through every stall and uneven step.

        Returns
        -------
        ClampRun
            With the potentials, currents and conductances that this release computes. They equal
            the run's own to the bit, if the same release and kind of processor made it.
        """
        if not len(self) or self.times[0]:
            raise InputError("A run replays only from its start, where the states are known.")
        controller, rows = replayed(self)
        kept = {
            name: getattr(self, name)
            for name in ("protocol", "timing", "truths", "changes", "channels")
        }
        return ClampRun.from_rows(controller, rows, **kept)

    def check(self) -> tuple[Finding, ...]:
        """Look for signs that the electrode was not as calibrated, so that the cell got too much
        or too little conductance.

        Only what the protocol drives can show this, such as an onset or conductance noise. A run
        that has none, or that tracked its electrodes, gives no finding. In a `stretch`, only a
        clamp's own command counts.

        The finding ``electrode_changed`` means a conductance that was over 10% off, or a voltage
        clamp over 2 mV. It looks at eight stretches of 0.5 s, in the first six million samples.

        Returns
        -------
        tuple of Finding
        """
        return check_run(self)

    def plot(self) -> Figure:
        """Draw potential, current and conductances, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .._viz.run import run_figure

        return run_figure(self)

    def _shifts(self) -> tuple[np.ndarray, Array]:
        """The samples whose current a stall moved, before or after a write, and how far (s)."""
        samples, shifts = (self.timing.get(key, ()) for key in ("shifted_samples", "shifts"))
        return np.array(samples, dtype=np.int64), np.array(shifts, dtype=float)

    def _current_before(self, cell: int) -> float:
        """What is taken to have flowed before the first sample (A). A stretch does not know."""
        return float(self.currents[cell, 0]) if self.times[0] else self._setting("holding", cell)

    def _setting(self, name: str, cell: int) -> float:
        value = self.protocol.get("settings", {}).get(name, 0.0)
        return float(value[cell] if isinstance(value, list | tuple) else value)

    def __repr__(self) -> str:
        names = ", ".join(self.conductances) or "no mechanisms"
        duration = self.times[-1] - self.times[0] + self.dt if len(self) else 0.0
        return (
            f"<ClampRun: {duration:.6g} s of {names} at {1e-3 / self.dt:g} kHz, "
            f"{self.timing.get('missed_ticks', 0)} missed ticks, {guard_summary(self)}"
            f"{f'; {self.tripped}' if self.tripped else ''}>"
        )


def last_factors(run: ClampRun) -> dict[int, tuple[float, float]]:
    """Return each tracked electrode's last resistance and capacitance, over the calibrated ones."""
    resistances, capacitances = run.electrode_resistances, run.electrode_capacitances
    if resistances is None or capacitances is None or not len(run):
        return {}
    return {
        k: pipette_of(each).factors(resistances[k, -1], capacitances[k, -1])
        for k, each in enumerate(run.calibrations)
        if each is not None
    }


def guard_summary(run: ClampRun) -> str:
    """Say how long the current was limited, how often the guards stepped in, and how Re went."""
    limited, ridden, tests = run.time_at_limit, len(run.artefacts), len(run.input_tests)
    words = ["never at the current limit"]
    if limited:
        share = limited / (run.times[-1] - run.times[0] + run.dt)
        words = [f"{limited * 1e3:.1f} ms ({share:.1%}) at the current limit"]
    words += [f"{ridden} artefact(s) ridden through"] * bool(ridden)
    words += [f"{tests} test{'s' * (tests > 1)} of the input"] * bool(tests)
    for row in () if run.electrode_resistances is None else run.electrode_resistances:
        if row.size and row[0]:
            words.append(f"Re followed from {row[0] / 1e6:.1f} to {row[-1] / 1e6:.1f} MΩ")
    return ", ".join(words)


class _Traces(FrozenMap):
    """Read-only arrays by name, shared and not copied where they are read-only already."""

    def __init__(self, items: Mapping[str, Array]) -> None:
        self._items = {name: _read_only(values) for name, values in items.items()}


def _read_only(values: Any) -> Array:
    array = np.asarray(values, dtype=float)
    if mapping_of(array) is not None:
        return array
    owner = array if array.base is None else array.base
    if not isinstance(owner, np.ndarray) or owner.flags.writeable or not owner.flags.owndata:
        array = np.array(array, order="C")
        array.flags.writeable = False
    return array


def sample_range(
    times: Array, dt: float, start: float | None, stop: float | None
) -> tuple[int, int]:
    """Return the first sample from `start` (s) on and the first from `stop` on, or raise."""
    # Unlike numpy's search, this one does not copy a strided array.
    first, last = (
        default if time is None else bisect_left(times, finite(name, time) - 1e-6 * dt)
        for name, time, default in (("start", start, 0), ("stop", stop, times.size))
    )
    if first >= last:
        raise InputError(
            f"There is no sample between start={start} and stop={stop}. Give them in seconds, "
            f"from {times[0]:g} to {times[-1] + dt:g}."
        )
    return first, last


def tick_range(times: Array, dt: float) -> tuple[int, int]:
    """Return the tick nearest to the first of `times`, and one beyond that nearest to the last."""
    return int(times[0] / dt + 0.5), int(times[-1] / dt + 0.5) + 1


def held_on_ticks(current: Array, onsets: Array, ticks: Array, dt: float) -> Array:
    """Average a current that changes at `onsets` (s) over each tick, keeping its charge."""
    edges = np.append(ticks, ticks[-1] + dt)
    ends = np.maximum.accumulate(np.append(onsets, edges[-1]))
    if ticks[0]:  # In mid-run a current was flowing already, and the first is the best guess.
        ends[0] = min(ends[0], edges[0])
    charge = np.append(0.0, np.cumsum(current * np.diff(ends)))
    return np.diff(np.interp(edges, ends, charge)) / np.diff(edges)


def shifts_in(column: Array) -> dict[str, list]:
    """Return the entries of a run's `timing` that say which samples have a shift (s), and what."""
    found: dict[str, list] = {"shifted_samples": [], "shifts": []}
    for start, part in blocks(column):
        shifted = np.flatnonzero(part)
        found["shifted_samples"] += (start + shifted).tolist()
        found["shifts"] += part[shifted].tolist()
    return found


def _timing(times: Array, dt: float) -> dict[str, Any]:
    if times.size < 2:
        return {"mean_step": dt, "sd_step": 0.0, "worst_gap": dt, "missed_ticks": 0}
    mean, squares, worst, missed = (times[-1] - times[0]) / (times.size - 1), 0.0, 0.0, 0
    for _, part in blocks(times, overlap=1):
        steps = np.diff(part)
        squares, worst = squares + np.square(steps - mean).sum(), max(worst, steps.max())
        missed += int(np.maximum(np.floor(steps / dt - 0.5), 0).sum())
    return {
        "mean_step": float(mean),
        "sd_step": math.sqrt(squares / (times.size - 1)),
        "worst_gap": float(worst),
        "missed_ticks": missed,
    }
