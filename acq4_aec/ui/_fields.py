"""Values and sequences as people type them: in nS, mV and ms."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

from .._errors import InputError
from .._units import UNITS

SIZES = {unit: UNITS[unit] for unit in ("", "nS", "mV", "ms", "pA", "pF", "Hz")}
SHOWN_IN = {"S": "nS", "V": "mV", "s": "ms", "A": "pA", "F": "pF", "Hz": "Hz"}
SEQUENCE_HELP = "Values in the same unit, such as '100, 200, 400' or '-400 to 400 by 200'."
_LONGEST_SEQUENCE = 1000  # values; more is taken for a typing mistake


def parse_sequence(text: str) -> list[float]:
    """Return the numbers in "1, 2, 4" or "0 to 10 by 5"."""
    try:
        if not (span := re.fullmatch(r"\s*(\S+) +to +(\S+) +by +(\S+)\s*", text)):
            return [float(word) for word in re.split(r"[\s,;]+", text) if word]
        first, last, step = map(float, span.groups())
        count = math.floor(abs((last - first) / step) + 1e-9) + 1
    except (ValueError, ArithmeticError):
        raise InputError(f"Cannot read the sequence {text!r}. {SEQUENCE_HELP}") from None
    if count > _LONGEST_SEQUENCE:
        raise InputError(f"The sequence {text!r} has {count} values. Use a larger step.")
    return [round(first + n * math.copysign(step, last - first), 9) for n in range(count)]


@dataclass(frozen=True)
class Format:
    """How one field is written.

    Attributes
    ----------
    form : {"number", "whole", "list", "choice", "text"}
    blank : str
        What an empty field stands for; "" if it must be filled.
    """

    unit: str = ""
    form: str = "number"
    blank: str = ""
    choices: tuple[str, ...] = ()

    def write(self, value: Any) -> str:
        if value is None or isinstance(value, str):
            return value or ""
        if isinstance(value, list | tuple):
            return ", ".join(map(self.write, value))
        return f"{value / SIZES[self.unit]:.10g}"

    def read(self, text: str) -> Any:
        """Return the value in SI, or None for a blank. Raise ValueError if there is none."""
        if not (text := text.strip()):
            if not self.blank:
                raise ValueError(text)
            return None
        if self.form == "text":
            return int(text) if text.isdecimal() else text
        if self.form == "list":
            return [self._si(number) for number in parse_sequence(text)]
        return self._si(float(text.removesuffix(self.unit)))

    def write_sequence(self, values: Any) -> str:
        if self.form == "list" and isinstance(values, list):
            return " | ".join(map(self.write, values))
        return self.write(values)

    def read_sequence(self, text: str) -> list[Any]:
        if self.form == "list":
            return [self.read(part) for part in text.split("|") if part.strip()]
        if self.form in ("number", "whole"):
            return [self._si(number) for number in parse_sequence(text)]
        words = [word.strip() for word in text.split(",") if word.strip()]
        if self.choices and not set(words) <= set(self.choices):
            raise ValueError(text)
        return words if self.choices else [self.read(word) for word in words]

    @property
    def sequence_help(self) -> str:
        if self.form == "list":
            return "Lists with a bar between them, such as '10, 20 | 10, 50'."
        return "Words or names, with commas." if self.form in ("choice", "text") else SEQUENCE_HELP

    def _si(self, number: float) -> float:
        if not math.isfinite(number) or (self.form == "whole" and number % 1):
            raise ValueError(number)
        return int(number) if self.form == "whole" else float(f"{number * SIZES[self.unit]:.12g}")


def likely_unit(name: str) -> str:
    """Return the unit that a parameter's name suggests, by the field's custom."""
    for pattern, unit in (
        (r"g(\d|_|$|max|bar|[A-Z])", "nS"),
        (r"[EeVv](\d|_|$|half|rev|[A-Z])|slope|reversal", "mV"),
        (r"tau|delay", "ms"),
    ):
        if re.match(pattern, name):
            return unit
    return ""
