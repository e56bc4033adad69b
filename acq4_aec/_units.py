"""Units: how files and people spell them, and how we write quantities."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

PREFIXES = {
    "": 1.0,
    **dict.fromkeys(("G", "giga"), 1e9),
    **dict.fromkeys(("M", "meg", "mega"), 1e6),
    **dict.fromkeys(("k", "kilo"), 1e3),
    **dict.fromkeys(("m", "milli"), 1e-3),
    **dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6),
    **dict.fromkeys(("n", "nano"), 1e-9),
    **dict.fromkeys(("p", "pico"), 1e-12),
    **dict.fromkeys(("f", "femto"), 1e-15),
}
# Where case is ignored, "m" is mega before ohms and milli before all else.
_SMALL = {name: size for name, size in PREFIXES.items() if size <= 1e3}
_LARGE = {name.lower(): size for name, size in PREFIXES.items() if size >= 1}
_QUANTITIES = {
    "voltage": "v|volts?",
    "current": "a|amps?|amp[eè]res?",
    "time": "s|secs?|seconds?",
    "rate": "hz|hertz",
}
# The units of a cell, by symbol. No channel has them, and without case "nS" would be a time.
_CELL_UNITS = {
    "F": ("f|farads?", _SMALL),
    "S": ("s|siemens", _SMALL),
    "Ω": ("ω|ohms?", _LARGE),
}
_VALUE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")
_NAMES = {
    "voltage": {"voltage", "v", "vm", "potential", "membranepotential", "trace", "primary"},
    "current": {"current", "i", "im", "iinj", "command", "stimulus", "stim"},
    "time": {"time", "times", "t"},
    "dt": {"dt", "interval", "samplinginterval"},
    "rate": {"rate", "fs", "samplerate", "samplingrate"},
    "holding": {"holding"},
}


def name_role(name: str) -> str:
    """Return what a name such as "Vm" suggests, for where there is no unit to go by."""
    stem = re.sub(r"[\W_]", "", name).lower()
    return next((role for role, names in _NAMES.items() if stem in names), "")


class Unit(NamedTuple):
    """What a unit measures ("voltage", "current", "conductance", "time", "rate"), and its size."""

    quantity: str
    size: float


def parse_unit(text: str | None) -> Unit | None:
    """Return the meaning of a unit such as "mV", "(pA)" or "volts"; None if it is none of ours.

    Case is ignored, since no electrode sees megavolts or peta-amperes. Only "nS" and "pS"
    are conductances, since people also write times in "mS" and "uS".
    """
    if re.search(r"\b[np]S\b|(?i:siemens)", str(text or "")):
        size = _size(text, *_CELL_UNITS["S"])
        return Unit("conductance", size) if size else None
    for quantity, names in _QUANTITIES.items():
        if size := _size(text, names, _SMALL):
            return Unit(quantity, size)
    return None


def unit_size(text: str) -> float | None:
    """Return the size in SI of any unit of ours, such as "nS" or "MΩ"; None for another."""
    if unit := parse_unit(text):
        return unit.size
    return next(filter(None, (_size(text, *unit) for unit in _CELL_UNITS.values())), None)


def parse_value(text: str, default_unit: str) -> float | None:
    """Return "0.1ms", or a bare number of `default_unit`, in SI; None if it is no like quantity."""
    if not (match := _VALUE.fullmatch(text)):
        return None
    if default_unit[-1] in _CELL_UNITS:
        names, prefixes = _CELL_UNITS[default_unit[-1]]
    elif default := parse_unit(default_unit):
        names, prefixes = _QUANTITIES[default.quantity], _SMALL
    else:
        return None
    size = _size(match[2] or default_unit, names, prefixes)
    return value if size and math.isfinite(value := float(match[1]) * size) else None


def _size(text: str | None, names: str, prefixes: dict[str, float]) -> float | None:
    word = str(text or "").strip(" \0\t()[]").lower()
    match = re.fullmatch(rf"(\w*?)[ -]?(?:{names})\.?", word)
    return prefixes.get(match[1]) if match else None


def _sizes(base: str, prefixes: str) -> dict[str, float]:
    return {prefix + base: PREFIXES[prefix] for prefix in ("", *prefixes)}


# The size in SI of each unit that people read.
UNITS = {
    **_sizes("Ω", "kM"),
    **_sizes("V", "m"),
    **_sizes("A", "np"),
    **_sizes("S", "n"),
    **_sizes("F", "p"),
    **_sizes("s", "m"),
    **_sizes("Hz", "k"),
    "nA/ms": 1e-6,
    "MΩ/min": 1e6 / 60,
    "MΩ/nA": 1e15,
    "%": 0.01,
    "": 1.0,
}
MOHM, MV, MS, NA, NS = (UNITS[unit] for unit in ("MΩ", "mV", "ms", "nA", "nS"))


class Label(NamedTuple):
    """How people see a quantity: its symbol, the unit that they read it in, and its full name."""

    symbol: str
    unit: str
    name: str = ""

    @property
    def size(self) -> float:
        """The unit in SI."""
        return UNITS.get(self.unit, 1.0)

    @property
    def heading(self) -> str:
        """The label of an axis or a column, such as "Re (MΩ)"."""
        return f"{self.symbol} ({self.unit})" if self.unit else self.symbol

    def write(self, value: float, uncertainty: float | None = None) -> str:
        """Write an SI `value` after its symbol, such as "Re 70.1 MΩ"."""
        return f"{self.symbol} {quantity(value, self.unit, uncertainty)}"


# By the attribute that calibrations and fits share.
PASSIVE = {
    "electrode_resistance": Label("Re", "MΩ", "Electrode resistance"),
    "electrode_tau": Label("τe", "ms", "Electrode time constant"),
    "membrane_resistance": Label("Rm", "MΩ", "Membrane resistance"),
    "membrane_tau": Label("τm", "ms", "Membrane time constant"),
}
RE, TAU_E, RM, TAU_M = PASSIVE.values()


def quantity(value: float, unit: str, uncertainty: float | None = None) -> str:
    """Write an SI `value` in `unit`: to three digits, or as far as `uncertainty` allows."""
    value /= UNITS[unit]
    if not math.isfinite(value):
        return "unknown"
    if uncertainty is None or not 0 < uncertainty < math.inf:
        if abs(value) < 0.1:  # no exponents, and no negative zero
            value = round(value, 3) + 0.0
        return f"{value:.0f} {unit}" if abs(value) >= 100 else f"{value:.3g} {unit}"
    uncertainty /= UNITS[unit]
    places = min(max(1 - math.floor(math.log10(uncertainty)), 0), 3)
    return f"{value:.{places}f} ± {max(uncertainty, 1e-3):.{places}f} {unit}"


def kilohertz(dt: float) -> str:
    """Write the rate of a sampling interval (s)."""
    return f"{1e-3 / dt:g} kHz"
