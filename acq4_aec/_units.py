"""Units: how files and people spell them, and how we write quantities."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

_PREFIXES = {
    "": 1.0,
    **dict.fromkeys(("k", "kilo"), 1e3),
    **dict.fromkeys(("m", "milli"), 1e-3),
    **dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6),
    **dict.fromkeys(("n", "nano"), 1e-9),
    **dict.fromkeys(("p", "pico"), 1e-12),
    **dict.fromkeys(("f", "femto"), 1e-15),
}
_QUANTITIES = {
    "voltage": "v|volts?",
    "current": "a|amps?|amp[eè]res?",
    "time": "s|secs?|seconds?",
    "rate": "hz|hertz",
}
# The units of a cell, by symbol. No channel has them, and without case "nS" would be a time.
_CELL_UNITS = {
    "F": ("f|farads?", _PREFIXES),
    "S": ("s|siemens", _PREFIXES),
    "Ω": ("ω|ohms?", {"": 1.0, "k": 1e3, "m": 1e6, "meg": 1e6, "mega": 1e6, "g": 1e9, "giga": 1e9}),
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
    """What a unit measures ("voltage", "current", "time" or "rate"), and its size in SI."""

    quantity: str
    size: float


def parse_unit(text: str | None) -> Unit | None:
    """Return the meaning of a unit such as "mV", "(pA)" or "volts"; None if it is none of ours.

    Case is ignored, since no electrode sees megavolts or peta-amperes.
    """
    for quantity, names in _QUANTITIES.items():
        if size := _size(text, names, _PREFIXES):
            return Unit(quantity, size)
    return None


def parse_value(text: str, default_unit: str) -> float | None:
    """Return "0.1ms", or a bare number of `default_unit`, in SI; None if it is no like quantity."""
    if not (match := _VALUE.fullmatch(text)):
        return None
    if default_unit[-1] in _CELL_UNITS:
        names, prefixes = _CELL_UNITS[default_unit[-1]]
    elif default := parse_unit(default_unit):
        names, prefixes = _QUANTITIES[default.quantity], _PREFIXES
    else:
        return None
    size = _size(match[2] or default_unit, names, prefixes)
    return value if size and math.isfinite(value := float(match[1]) * size) else None


def _size(text: str | None, names: str, prefixes: dict[str, float]) -> float | None:
    word = str(text or "").strip(" \0\t()[]").lower()
    match = re.fullmatch(rf"(\w*?)[ -]?(?:{names})\.?", word)
    return prefixes.get(match[1]) if match else None


# The size in SI of each unit that people read.
UNITS = {
    "MΩ": 1e6,
    "kΩ": 1e3,
    "mV": 1e-3,
    "nA": 1e-9,
    "pA": 1e-12,
    "nS": 1e-9,
    "pF": 1e-12,
    "ms": 1e-3,
    "s": 1,
    "Hz": 1.0,
    "": 1.0,
}


def quantity(value: float, unit: str, uncertainty: float | None = None) -> str:
    """Write an SI `value` in `unit`: to three digits, or as far as `uncertainty` allows."""
    value /= UNITS[unit]
    if not math.isfinite(value):
        return "unknown"
    if uncertainty is None or not 0 < uncertainty < math.inf:
        value = round(value, 3) + 0.0  # no exponents, and no negative zero
        return f"{value:.0f} {unit}" if abs(value) >= 100 else f"{value:.3g} {unit}"
    uncertainty /= UNITS[unit]
    places = min(max(1 - math.floor(math.log10(uncertainty)), 0), 3)
    return f"{value:.{places}f} ± {max(uncertainty, 1e-3):.{places}f} {unit}"


def kilohertz(dt: float) -> str:
    """Write the rate of a sampling interval (s)."""
    return f"{1e-3 / dt:g} kHz"
