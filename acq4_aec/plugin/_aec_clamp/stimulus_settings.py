"""What a protocol asks of each sweep: its stimulus, and whether it calibrates."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._checks import finite
from ..._errors import InputError
from ..._units import UNITS
from ...stimuli import _recipe
from .._config import check_keys

VERSION = 1
PREFIX = "aec."
CALIBRATE = f"{PREFIX}calibrate"
_SHORTEST_CALIBRATION = 0.2  # s; ten times the usual kernel's length


class FieldSpec(NamedTuple):
    """A number that the user sets. `default` and `low` are in `unit`; `zero` names the value 0."""

    label: str
    unit: str
    default: float
    low: float = 0.0
    zero: str = ""

    @property
    def size(self) -> float:
        """The unit in SI."""
        return UNITS[self.unit]


_COMMON = {
    "mean": FieldSpec("Offset", "pA", 0, -1e5),
    "start": FieldSpec("Start", "ms", 0),
    "length": FieldSpec("Length", "ms", 0, zero="to the end"),
    "seed": FieldSpec("Seed", "", 1),
}
# Each kind's label and fields; those outside _COMMON are arguments of its function in `stimuli`.
KINDS: dict[str, tuple[str, dict[str, FieldSpec]]] = {
    "none": ("None", {}),
    "white_noise": (
        "White noise (uniform)",
        {"amplitude": FieldSpec("Peak ±", "pA", 250), **_COMMON},
    ),
    "ou_noise": (
        "Coloured noise (Ornstein-Uhlenbeck)",
        {"sd": FieldSpec("SD", "pA", 100), "tau": FieldSpec("τ", "ms", 5, 0.001), **_COMMON},
    ),
    "synaptic_noise": (
        "Noise with synaptic currents (A)",
        {
            "sd": FieldSpec("Noise SD", "pA", 50),
            "tau": FieldSpec("Noise τ", "ms", 10, 0.001),
            "amplitude": FieldSpec("Largest PSC", "pA", 665, -1e5),
            "interval": FieldSpec("PSC interval", "ms", 100, 0.001),
            "decay": FieldSpec("PSC τ", "ms", 3, 0.001),
            **_COMMON,
        },
    ),
    "synaptic_barrage": (
        "Synchronous synaptic barrage (B)",
        {
            "excitatory_rate": FieldSpec("EPSC rate", "Hz", 4000),
            "excitatory_size": FieldSpec("EPSC size", "pA", 20),
            "excitatory_tau": FieldSpec("EPSC τ", "ms", 3, 0.001),
            "inhibitory_rate": FieldSpec("IPSC rate", "Hz", 1000),
            "inhibitory_size": FieldSpec("IPSC size", "pA", 20),
            "inhibitory_tau": FieldSpec("IPSC τ", "ms", 10, 0.001),
            "synchrony_rate": FieldSpec("Event rate", "Hz", 5),
            "synchrony_count": FieldSpec("EPSCs/event", "", 15),
            **_COMMON,
        },
    ),
}
SCHEDULES = {
    "never": "Never",
    "always": "Every sweep",
    "nth": "First sweep and every Nth",
    "sequence": "As a sequence parameter",
}
CALIBRATION_FIELDS = {
    "amplitude": FieldSpec("Peak ±", "pA", 250, 1),
    "offset": FieldSpec("Offset", "pA", 0, -1e5),
    # An offset first has to charge the membrane, and an electrode follows it more slowly still.
    "settling": FieldSpec("Settling", "ms", 500),
    "length": FieldSpec("Length", "ms", 0, zero="whole sweep"),
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "stimulus": {"kind": "none", "frozen": False},
    "calibration": {"when": "never", "every": 5, "activate": True},
}


class StimulusSettings:
    """The "aec" section of a protocol, checked and with its defaults filled in. Values are in SI.

    Attributes
    ----------
    stimulus, calibration : dict
        Their choices, with "values" and "sequences" keyed by field.
    """

    def __init__(self, state: Mapping[str, Any]) -> None:
        check_keys("The protocol's 'aec' section", state, ["version", *_DEFAULTS])
        if finite("version", state.get("version", VERSION)) > VERSION:
            raise InputError("This protocol comes from a later acq4_aec. Upgrade to run it.")
        self.stimulus, self.calibration = (_section(state, name) for name in _DEFAULTS)
        check_keys("The protocol's stimulus kind", {self.stimulus["kind"]: 0}, KINDS)
        check_keys("The protocol's calibration 'when'", {self.calibration["when"]: 0}, SCHEDULES)
        _fill(self.stimulus, "stimulus", KINDS[self.stimulus["kind"]][1])
        _fill(self.calibration, "calibration", CALIBRATION_FIELDS)
        _number("every", self.calibration["every"], FieldSpec("", "", 1, 1))

    @property
    def active(self) -> bool:
        """Whether any sweep differs from what the amplifier's own controls ask for."""
        return self.stimulus["kind"] != "none" or self.calibration["when"] != "never"

    def state(self) -> dict[str, Any]:
        """Return the section as a protocol stores it."""
        # The version comes last: ACQ4 cannot read a file whose last line is an empty section.
        return {"stimulus": self.stimulus, "calibration": self.calibration, "version": VERSION}

    def sequences(self) -> dict[str, list[float]]:
        """Return the values of each sequenced parameter, under its name in the Task Runner."""
        found = {
            PREFIX + name: values
            for name, values in self.stimulus["sequences"].items()
            if name != "seed" or self.stimulus["frozen"]
        }
        if self.calibration["when"] != "never":
            for name, values in self.calibration["sequences"].items():
                found[f"{PREFIX}calibration_{name}"] = values
        if self.calibration["when"] == "sequence":
            found[CALIBRATE] = [1, 0]
        return found

    def calibrates(self, params: Mapping[str, int], count: int) -> bool:
        """Whether the sweep at sequence indices `params`, after `count` others, calibrates."""
        when = self.calibration["when"]
        if when == "nth":
            return count % self.calibration["every"] == 0
        return when == "always" or (when == "sequence" and params.get(CALIBRATE) == 0)

    def sweep(
        self, params: Mapping[str, int], calibrates: bool, dt: float, samples: int
    ) -> dict[str, Any]:
        """Return the "aec" section of one sweep's command, drawing fresh seeds."""
        section: dict[str, Any] = {}
        if calibrates:
            values = _chosen(self.calibration, f"{PREFIX}calibration_", params)
            section["calibration_noise"] = _calibration_noise(values, dt, samples)
            section["activate"] = self.calibration["activate"]
            if section["calibration_noise"]["stop"] == samples:
                return section
        if (kind := self.stimulus["kind"]) != "none":
            values = _chosen(self.stimulus, PREFIX, params)
            span = _span("stimulus", values.pop("start"), values.pop("length"), dt, samples)
            frozen, values["holding"] = int(values.pop("seed")), values.pop("mean")
            seed = frozen if self.stimulus["frozen"] else _fresh_seed()
            section["stimulus"] = _recipe(kind, values, seed, dt, span, samples)
        return section


def _fresh_seed() -> int:
    return secrets.randbelow(10**9)


def _calibration_noise(values: Mapping[str, float], dt: float, samples: int) -> dict[str, Any]:
    settling = values["settling"] if values["offset"] else 0.0
    stop = _span("calibration", 0.0, values["length"], dt, samples).stop
    if (stop + 1) * dt < settling + _SHORTEST_CALIBRATION:
        raise InputError(
            f"A calibration needs at least {settling + _SHORTEST_CALIBRATION:g} s, and has "
            f"{stop * dt:g} s. Lengthen it or the task; 2 to 5 s is usual."
        )
    parameters = {"amplitude": values["amplitude"], "holding": values["offset"]}
    recipe = _recipe("white_noise", parameters, _fresh_seed(), dt, range(stop), samples)
    return {**recipe, "settling": round(settling / dt)}


def _span(what: str, start: float, length: float, dt: float, samples: int) -> range:
    first = round(start / dt)
    stop = first + round(length / dt) if length else samples
    # The Task Runner rounds its number of samples down.
    if not first < min(stop, samples) or stop > samples + 1:
        raise InputError(
            f"The {what}, from {start:g} s to {stop * dt:g} s, does not fit in the task's "
            f"{samples * dt:g} s. Change its start or length, or the task's duration."
        )
    return range(first, min(stop, samples))


def _chosen(section: Mapping[str, Any], prefix: str, params: Mapping[str, int]) -> dict[str, float]:
    values = dict(section["values"])
    for name, sequence in section["sequences"].items():
        if prefix + name in params:
            values[name] = sequence[params[prefix + name]]
    return values


def _section(state: Mapping[str, Any], name: str) -> dict[str, Any]:
    defaults = {**_DEFAULTS[name], "values": {}, "sequences": {}}
    check_keys(f"The protocol's {name}", state.get(name, {}), defaults)
    section = {**defaults, **state.get(name, {})}
    for key, value in section.items():
        kind = type(defaults[key])
        if not isinstance(value, kind):
            raise InputError(f"The protocol's {name} needs a {kind.__name__} for {key}: {value!r}.")
    return section


def _fill(section: dict[str, Any], name: str, fields: Mapping[str, FieldSpec]) -> None:
    given, sequences = section["values"], section["sequences"]
    check_keys(f"The protocol's {name}", {**given, **sequences}, fields)
    section["values"] = {
        key: _number(key, given.get(key, field.default * field.size), field)
        for key, field in fields.items()
    }
    if not all(isinstance(values, list | tuple) for values in sequences.values()):
        raise InputError(f"The protocol's {name} sequences must be lists, not {dict(sequences)}.")
    section["sequences"] = {
        key: [_number(key, value, fields[key]) for value in values]
        for key, values in sequences.items()
        if values
    }


def _number(name: str, value: Any, field: FieldSpec) -> float:
    number = float(f"{finite(name, value):.12g}")
    if number < field.low * field.size * (1 - 1e-9) or (not field.unit and number % 1):
        raise InputError(
            f"{field.label or name} must be {'' if field.unit else 'a whole number, '}at least "
            f"{field.low:g}{field.unit and ' '}{field.unit}, not {number / field.size:g}."
        )
    return number if field.unit else int(number)
