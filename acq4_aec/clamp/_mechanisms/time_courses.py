"""What a parameter can be besides a number: a waveform, timed changes, or a cell's potential."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Array, finite, not_negative, positive, signal
from ..._errors import InputError

MAX_CELLS = 6  # a limit of design, which sizes the compiled records; it is not tuned
ENDINGS = ("off", "hold", "repeat")


def cell_index(name: str, value: Any) -> int:
    """Return `value` if it can number one of a loop's cells."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not 0 <= int(value) < MAX_CELLS
    ):
        raise InputError(f"{name} must be a whole number from 0 to {MAX_CELLS - 1}, not {value!r}.")
    return int(value)


@dataclass(frozen=True, eq=False, repr=False)
class Waveform:
    """A parameter's course from the start of the sweep, joined by straight lines.

    Attributes
    ----------
    values : array_like
        In the parameter's SI unit.
    dt : float, optional
        Their spacing (s). By default one value for each tick of the loop.
    after : {"off", "hold", "repeat"}
        When the values run out: the mechanism injects no more current, the last value stays,
        or they start again.
    source : str
        Where the values came from, for the record.
    """

    values: Array
    dt: float | None = None
    after: str = "off"
    source: str = ""

    def __post_init__(self) -> None:
        self.__dict__.update(
            values=signal("The waveform", self.values),
            dt=None if self.dt is None else positive("The waveform's dt", self.dt),
        )
        if not self.values.size:
            raise InputError("The waveform is empty. Give it at least one value.")
        if self.after not in ENDINGS:
            raise InputError(f"after must be one of {', '.join(ENDINGS)}, not {self.after!r}.")

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        column: int | str | None = None,
        dt: float | None = None,
        scale: float | None = None,
        after: str = "off",
    ) -> Waveform:
        """Read a waveform from a file.

        A heading such as "gi (nS)" makes a table's numbers SI. A `scale` multiplies them instead.

        A table (.npy, or text as `read` takes it) has one column of values, or evenly spaced times
        (s, unless their heading has a unit) and values; for any other, give the `column`, by name
        or from 0. Of a MetaArray (.ma), `column` is the name of a channel; of other recordings,
        "voltage" (the default) or "current".

        Returns
        -------
        Waveform
        """
        from ...io._waveform_file import read_waveform

        values, spacing, scale = read_waveform(path, column, dt, scale)
        scaled = signal(f"The waveform in {path}", values) * finite("scale", scale)
        return cls(scaled, spacing if dt is None else dt, after, str(Path(path)))

    def __repr__(self) -> str:
        spacing = "one a tick" if self.dt is None else f"{self.dt * 1e3:g} ms apart"
        return f"<Waveform: {self.values.size} values, {spacing}, then {self.after}>"


@dataclass(frozen=True, init=False)
class Schedule:
    """Timed changes of a parameter: ``Schedule({0: 10e-9, 0.5: 40e-9})``.

    Parameters
    ----------
    points : mapping or iterable of pairs
        Times (s), rising from 0, and the value from each time on. The last value stays.
    ramp : bool
        Go from point to point in straight lines instead of steps.
    """

    points: tuple[tuple[float, float], ...]
    ramp: bool

    def __init__(self, points: Mapping[float, float] | Iterable[Any], ramp: bool = False) -> None:
        given: Any = points.items() if isinstance(points, Mapping) else points
        try:
            pairs = [(a, b) for a, b in given]
        except (TypeError, ValueError):
            raise InputError(f"A Schedule takes (time, value) pairs, not {points!r}.") from None
        checked = tuple((not_negative("A time", a), finite("A value", b)) for a, b in pairs)
        times = [time for time, _ in checked]
        if not times or times[0] or times != sorted(times):
            raise InputError(f"A Schedule's times must start at 0 and rise, and are {times}.")
        self.__dict__.update(points=checked, ramp=bool(ramp))

    @property
    def values(self) -> Array:
        """The value at each point."""
        return np.array([value for _, value in self.points])


@dataclass(frozen=True)
class CellPotential:
    """The compensated potential of one of the loop's cells, counted from 0.

    Parameters
    ----------
    cell : int
        Its place in the controller's calibrations.
    """

    cell: int

    def __post_init__(self) -> None:
        self.__dict__.update(cell=cell_index("cell", self.cell))
