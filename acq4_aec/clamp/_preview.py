"""Running mechanisms without a cell: what they would inject."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array, positive, sample_count, signal
from .._errors import InputError
from ._engine.engine import Engine, LoopElectrode
from ._mechanisms.base import Mechanism, labelled
from ._mechanisms.time_courses import CellPotential
from ._protocol import checked_mechanisms
from ._settings import CellSettings, LoopSettings


@dataclass(frozen=True, eq=False, repr=False)
class Preview:
    """What mechanisms do at a given potential, without limits or the loop's latency.

    Attributes
    ----------
    times : ndarray
        In seconds.
    currents : ndarray
        The total for each cell (A), one row each.
    conductances, variables : mapping
        Each mechanism's conductance (S) by its label, and each recorded "label.name".
    """

    times: Array
    currents: Array
    conductances: Mapping[str, Array]
    variables: Mapping[str, Array]

    @property
    def current(self) -> Array:
        """The first cell's total current (A)."""
        return self.currents[0]

    def __repr__(self) -> str:
        return f"<Preview: {self.times[-1]:g} s of {', '.join(self.conductances) or 'nothing'}>"


def preview(
    mechanisms: Mechanism | Iterable[Mechanism],
    duration: float | None = None,
    dt: float = 1e-4,
    *,
    voltage: Any = -0.065,
    times: Any = None,
) -> Preview:
    """Run mechanisms through the compiled step at an imposed potential.

    Parameters
    ----------
    mechanisms : Mechanism or iterable of them
    duration, dt : float
        Length and tick (s). The length may be left to `voltage` or `times`.
    voltage : float or array_like
        One potential (V), one for each sample, or a row of them for each cell.
    times : array_like, optional
        Uneven sample times (s), rising from 0.

    Returns
    -------
    Preview
        The currents, conductances and variables over time.
    """
    checked = checked_mechanisms(mechanisms)
    electrodes = [LoopElectrode(None, CellSettings())] * cells_needed(checked)
    engine = Engine(checked, electrodes, positive("dt", dt), LoopSettings(), "dry")
    return run_dry(engine, draw_seeds(checked), duration, voltage, times)


def run_dry(
    engine: Engine, seeds: Mapping[str, int], duration: float | None, voltage: Any, times: Any
) -> Preview:
    """See `preview`."""
    given = signal("voltage", np.ravel(voltage)).reshape(np.shape(voltage))
    if times is not None:
        steps = np.diff(signal("times", times), prepend=0.0)
        if not steps.size or steps[0] or (steps[1:] <= 0).any():
            raise InputError("times must start at 0 and rise.")
    elif duration is None and not given.ndim:
        raise InputError("Give a duration in seconds, or a voltage for each sample.")
    else:
        count = given.shape[-1] if duration is None else sample_count(duration, engine.dt)
        steps = np.full(count, engine.dt)
    cells = engine.holding.size
    try:
        voltages = np.ascontiguousarray(np.broadcast_to(given, (cells, steps.size)).T)
    except ValueError:
        raise InputError(
            f"voltage has shape {given.shape}, for {cells} cell(s) and {steps.size} samples."
        ) from None
    engine.reset(seeds)
    rows = engine.play(voltages, steps).T
    if engine.head["trip"]:
        raise InputError(f"{failure(engine)} at {engine.head['trip_time']:g} s. Check its values.")
    rows.flags.writeable = False
    named = dict(zip(engine.columns[1 + 3 * cells :], rows[1 + 3 * cells :], strict=True))
    groups = engine.program.conductances, engine.program.variables
    currents = rows[1 + 2 * cells : 1 + 3 * cells]
    return Preview(rows[0], currents, *({k: named[k] for k in group} for group in groups))


def failure(engine: Engine) -> str:
    """Say which mechanism's equations have tripped the engine."""
    label = list(engine.program.parts)[int(engine.head["trip_value"]) - 1]
    return f"The equations of {label} gave a non-finite value or an endless loop"


def cells_needed(mechanisms: tuple[Mechanism, ...]) -> int:
    """Return one more than the highest cell that the mechanisms name."""
    every = labelled(mechanisms).values()
    others = [v for m in every for v in m.parameters.values() if isinstance(v, CellPotential)]
    return 1 + max([0, *(m.cell for m in every), *(other.cell for other in others)])


def draw_seeds(mechanisms: tuple[Mechanism, ...]) -> dict[str, int]:
    """Return a seed for each mechanism that uses chance: its own if frozen, or else a new one."""
    return {
        label: secrets.randbits(31) if mechanism.seed is None else mechanism.seed
        for label, mechanism in labelled(mechanisms).items()
        if mechanism._parsed.random
    }
