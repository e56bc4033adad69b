"""A loop's settings besides its mechanisms and calibrations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._checks import finite, positive
from .._equations.parser import suggestion
from .._errors import InputError
from ._stability.gain_margin import checked_latency


@dataclass(frozen=True)
class CellSettings:
    """What each electrode has of its own. `Controller` describes the fields."""

    max_current: float = 2e-9
    holding: float = 0.0
    junction_potential: float = 0.0
    min_voltage: float = -0.2
    max_voltage: float = 0.2
    input_range: float | None = None
    max_saturation: float = 0.1
    compensation: str = "aec"

    def __post_init__(self) -> None:
        for name in ("holding", "junction_potential", "min_voltage", "max_voltage"):
            self.__dict__[name] = finite(name, getattr(self, name))
        for name in ("max_current", "max_saturation"):
            self.__dict__[name] = positive(name, getattr(self, name))
        if self.input_range is not None:
            self.__dict__["input_range"] = positive("input_range", self.input_range)
        if self.max_current > 1e-6:
            raise InputError(f"max_current is {self.max_current:g} A. 2 nA is 2e-9.")
        if abs(self.holding) > self.max_current:
            raise InputError(
                f"The holding current, {self.holding:g} A, is beyond max_current, "
                f"{self.max_current:g} A. The limit applies to the whole command."
            )
        if abs(self.junction_potential) > 0.05:
            raise InputError(
                f"junction_potential is {self.junction_potential:g} V. 14 mV is 0.014."
            )
        if not -1 <= self.min_voltage < self.max_voltage <= 1:
            raise InputError(
                f"min_voltage and max_voltage are {self.min_voltage:g} and {self.max_voltage:g}. "
                "Give them in volts, the lower first, within ±1 V."
            )


@dataclass(frozen=True)
class LoopSettings:
    """What all electrodes share. `Controller` describes the fields."""

    latency: int = 1
    rebin: bool = True
    max_gap: float | None = 0.05
    max_missed: float = 0.1
    allow_unstable: bool = False
    check_input: bool = True

    def __post_init__(self) -> None:
        for name in ("rebin", "allow_unstable", "check_input"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}.")
            self.__dict__[name] = bool(value)
        self.__dict__.update(
            latency=checked_latency(self.latency),
            max_gap=None if self.max_gap is None else positive("max_gap", self.max_gap),
            max_missed=finite("max_missed", self.max_missed),
        )
        if not 0 <= self.max_missed <= 1:
            raise InputError(f"max_missed is a share from 0 to 1, and is {self.max_missed:g}.")


def split(settings: dict[str, Any], count: int) -> tuple[LoopSettings, tuple[CellSettings, ...]]:
    """Sort a Controller's keywords into the loop's settings and those of `count` cells."""
    shared, own = ([field.name for field in fields(kind)] for kind in (LoopSettings, CellSettings))
    cells: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, value in settings.items():
        if name in shared:
            continue
        if name not in own:
            raise InputError(
                f"A Controller has no setting {name!r}.{suggestion(name, own + shared)} "
                f"Its settings are {', '.join(own + shared)}."
            )
        several = (isinstance(value, Sequence) and not isinstance(value, str)) or np.ndim(value) > 0
        if several and len(value) != count:
            raise InputError(f"{name} has {len(value)} values for {count} cell(s). Give one each.")
        for k, cell in enumerate(cells):
            cell[name] = value[k] if several else value
    loop = LoopSettings(**{name: settings[name] for name in shared if name in settings})
    return loop, tuple(CellSettings(**cell) for cell in cells)


def joined(loop: LoopSettings, cells: Sequence[CellSettings]) -> dict[str, Any]:
    """Undo `split`. A value that all cells share is given once."""
    own = {name: [getattr(cell, name) for cell in cells] for name in vars(cells[0])}
    return {**{k: v[0] if len(set(v)) == 1 else v for k, v in own.items()}, **vars(loop)}
