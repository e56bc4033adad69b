"""The result of one dynamic-clamp sweep."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array
from .._errors import InputError
from .._frozen import FrozenMap
from ..electrode._calibration.result import Calibration
from ..recording import Recording
from ._controller import Controller

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClampRun:
    """One sweep of dynamic clamp, in SI units. Its arrays are read-only.

    Attributes
    ----------
    times : ndarray
        When each sample was taken (s), from 0.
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

    def __post_init__(self) -> None:
        for name in ("times", "voltages", "raws", "currents", "truths"):
            if (values := getattr(self, name)) is not None:
                self.__dict__[name] = _read_only(values)
        for name in ("conductances", "variables"):
            self.__dict__[name] = _Traces(getattr(self, name))
        for name in ("protocol", "seeds", "timing"):
            self.__dict__[name] = FrozenMap(getattr(self, name))
        self.__dict__["calibrations"] = tuple(self.calibrations)

    @classmethod
    def from_rows(cls, controller: Controller, rows: Array, **known: Any) -> ClampRun:
        """Make a result of the rows that the compiled step wrote, one for each sample.

        Keywords replace what would be taken from `controller`, such as `tripped` and `seeds` where
        a copy of it ran in another process. `timing` is added to what the times show.
        """
        cells, program = len(controller.calibrations), controller._engine.program
        table = _read_only(np.asarray(rows).T)
        signals, recorded = np.split(table[1:], [3 * cells])
        named = dict(zip(program.conductances + program.variables, recorded, strict=True))
        seeds = known.get("seeds", controller.seeds)
        found = {
            "times": table[0],
            **dict(zip(("voltages", "raws", "currents"), np.split(signals, 3), strict=True)),
            "conductances": {label: named[label] for label in program.conductances},
            "variables": {label: named[label] for label in program.variables},
            "dt": controller.dt,
            "protocol": controller._protocol(seeds),
            "seeds": seeds,
            "calibrations": controller.calibrations,
            "tripped": controller.tripped,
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
    def junction_potential(self) -> float:
        """What was subtracted from the first cell's potential (V)."""
        return self._setting("junction_potential", 0)

    @property
    def recording(self) -> Recording:
        """The first cell's sweep on even ticks. See `recording_of`."""
        return self.recording_of(0)

    def recording_of(self, cell: int) -> Recording:
        """Return one cell's sweep on even ticks, up to any sample that is not a finite voltage.

        After uneven steps the voltages are interpolated, the current is averaged over each tick,
        and the provenance says so.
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
            current = self._held_on_ticks(current)
            ticks = np.arange(current.size) * self.dt
            voltage, raw = (np.interp(ticks, times, values) for values in (voltage, raw))
        calibration = self.calibrations[cell]
        details = {
            "tripped": self.tripped,
            "seeds": dict(self.seeds),
            "interpolated": not even,
            "junction_potential": self._setting("junction_potential", cell),
        }
        return Recording(
            voltage,
            current,
            self.dt,
            raw=raw,
            holding=self._setting("holding", cell),
            signal_path=None if calibration is None else calibration.signal_path,
            provenance={"source": "dynamic clamp", "dynamic_clamp": details},
        )

    def plot(self) -> Figure:
        """Draw potential, current and conductances, and return the matplotlib figure."""
        from .._viz.run import run_figure

        return run_figure(self)

    def _held_on_ticks(self, current: Array) -> Array:
        """Average the first samples of a `current` over even ticks, keeping its charge."""
        times, dt = self.times[: current.size], self.dt
        edges = np.arange(int(times[-1] / dt + 0.5) + 2) * dt
        # A stall may come before or after a write, and so move the moment when its current began.
        shifts = np.zeros(len(self))
        shifts[list(self.timing.get("shifted_samples", ()))] = self.timing.get("shifts", ())
        ends = np.maximum.accumulate(np.append(times + shifts[: times.size], edges[-1]))
        charge = np.append(0.0, np.cumsum(current * np.diff(ends)))
        return np.diff(np.interp(edges, ends, charge)) / dt

    def _setting(self, name: str, cell: int) -> float:
        value = self.protocol.get("settings", {}).get(name, 0.0)
        return float(value[cell] if isinstance(value, list | tuple) else value)

    def __repr__(self) -> str:
        names = ", ".join(self.conductances) or "no mechanisms"
        duration = self.times[-1] + self.dt if len(self) else 0.0
        return (
            f"<ClampRun: {duration:.6g} s of {names} at {1e-3 / self.dt:g} kHz, "
            f"{self.timing.get('missed_ticks', 0)} missed ticks"
            f"{f'; {self.tripped}' if self.tripped else ''}>"
        )


class _Traces(FrozenMap):
    """Read-only arrays by name, shared and not copied where they are read-only already."""

    def __init__(self, items: Mapping[str, Array]) -> None:
        self._items = {name: _read_only(values) for name, values in items.items()}


def _read_only(values: Any) -> Array:
    array = np.asarray(values, dtype=float)
    owner = array if array.base is None else array.base
    if not isinstance(owner, np.ndarray) or owner.flags.writeable or not owner.flags.owndata:
        array = np.array(array, order="C")
        array.flags.writeable = False
    return array


def _timing(times: Array, dt: float) -> dict[str, Any]:
    steps = np.diff(times) if times.size > 1 else np.array([dt])
    return {
        "mean_step": float(steps.mean()),
        "sd_step": float(steps.std()),
        "worst_gap": float(steps.max()),
        "missed_ticks": int(np.maximum(np.floor(steps / dt - 0.5), 0).sum()),
    }
