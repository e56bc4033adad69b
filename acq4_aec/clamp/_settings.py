"""A loop's settings besides its mechanisms and calibrations."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._checks import finite, positive
from .._equations.parser import suggestion
from .._errors import InputError
from ._stability.gain_margin import checked_latency

LONGEST_BLANKING = 0.05  # s; as long as the default `max_gap`, which also leaves a current on
FACTORS = ("resistance_factor", "capacitance_factor")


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
    # Where tracking starts this sweep, as factors on the calibrated values. They are the
    # controller's to keep, and are among the settings so that its copies and its runs have them.
    resistance_factor: float = 1.0
    capacitance_factor: float = 1.0

    def __post_init__(self) -> None:
        for name in ("holding", "junction_potential", "min_voltage", "max_voltage"):
            self.__dict__[name] = finite(name, getattr(self, name))
        for name in ("max_current", "max_saturation", *FACTORS):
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
    blanking: tuple[tuple[float, float], ...] = ()
    track: bool = False

    def __post_init__(self) -> None:
        for name in ("rebin", "allow_unstable", "check_input", "track"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}.")
            self.__dict__[name] = bool(value)
        self.__dict__.update(
            latency=checked_latency(self.latency),
            max_gap=None if self.max_gap is None else positive("max_gap", self.max_gap),
            max_missed=finite("max_missed", self.max_missed),
            blanking=checked_windows(self.blanking),
        )
        if not 0 <= self.max_missed <= 1:
            raise InputError(f"max_missed is a share from 0 to 1, and is {self.max_missed:g}.")


NAMES = tuple(
    field.name
    for kind in (CellSettings, LoopSettings)
    for field in fields(kind)
    if field.name not in FACTORS
)


def checked_windows(given: Any) -> tuple[tuple[float, float], ...]:
    """Return blanking windows as (start, stop) pairs in order, or raise."""
    if isinstance(given, str):  # A form keeps the text that it could not read.
        raise InputError(
            f"Cannot read the blanking windows {given!r}. Give pairs of start and stop: "
            "'100 to 102, 300 to 302' in a form (ms), or [(0.1, 0.102)] in a protocol (s)."
        )
    try:
        pairs = np.array([] if given is None else given, dtype=float)
        pairs = pairs.reshape(-1, 2) if pairs.shape in ((0,), (2,)) else pairs
    except (TypeError, ValueError, OverflowError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.isfinite(pairs).all():
        raise InputError(
            "blanking is a list of (start, stop) in seconds, such as [(0.1, 0.102)], "
            f"not {reprlib.repr(given)}."
        )
    windows: list[tuple[float, float]] = []
    for start, stop in sorted(zip(pairs[:, 0].tolist(), pairs[:, 1].tolist(), strict=True)):
        if not 0 <= start < stop:
            raise InputError(
                f"A blanking window is from {start:g} to {stop:g} s. Give its start and its stop, "
                "not its length, counting from the sweep's start."
            )
        if windows and start <= windows[-1][1]:
            start, stop = windows[-1][0], max(stop, windows.pop()[1])
        if stop - start > LONGEST_BLANKING * (1 + 1e-9):
            raise InputError(
                f"The loop would be blind from {start:g} to {stop:g} s, and a blanking window may "
                f"last {LONGEST_BLANKING:g} s. Give it in seconds: 2 ms is 0.002."
            )
        windows.append((start, stop))
    return tuple(windows)


def split_settings(
    settings: dict[str, Any], count: int
) -> tuple[LoopSettings, tuple[CellSettings, ...]]:
    """Sort a Controller's keywords into the loop's settings and those of `count` cells."""
    shared, own = ([field.name for field in fields(kind)] for kind in (LoopSettings, CellSettings))
    cells: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, value in settings.items():
        if name in shared:
            continue
        if name not in own:
            raise InputError(
                f"A Controller has no setting {name!r}.{suggestion(name, NAMES)} "
                f"Its settings are {', '.join(NAMES)}."
            )
        several = (isinstance(value, Sequence) and not isinstance(value, str)) or np.ndim(value) > 0
        if several and len(value) != count:
            raise InputError(f"{name} has {len(value)} values for {count} cell(s). Give one each.")
        for k, cell in enumerate(cells):
            cell[name] = value[k] if several else value
    loop = LoopSettings(**{name: settings[name] for name in shared if name in settings})
    return loop, tuple(CellSettings(**cell) for cell in cells)


def joined(loop: LoopSettings, cells: Sequence[CellSettings]) -> dict[str, Any]:
    """Undo `split_settings`. A value that all cells share is given once."""
    own = {name: [getattr(cell, name) for cell in cells] for name in vars(cells[0])}
    found = {k: v[0] if len(set(v)) == 1 else v for k, v in own.items()}
    found |= {**vars(loop), "blanking": [*map(list, loop.blanking)]}
    # Left out while unused, so that releases without these settings can read the protocol.
    unused = {"blanking": [], "track": False, **dict.fromkeys(FACTORS, 1.0)}
    return {k: v for k, v in found.items() if k not in unused or v != unused[k]}
