"""A dynamic-clamp protocol while it is being edited: built-in values, which need not be valid yet.

Mechanisms are kept side by side, and one that drives another is a link to it by name. A saved
state nests them as any protocol file does, and adds keys that other readers pass over.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from copy import deepcopy
from itertools import product
from typing import Any

from ..._equations.parser import CONSTANTS, parse
from ..._errors import InputError
from ..._names import free_name
from ...clamp import KINDS, EquationError, Parameter
from ...clamp._mechanisms.base import require_few
from ...clamp._protocol import (
    FORMAT,
    VERSION,
    mechanisms_from_list,
    protocol_parts,
    require_shallow,
)

MechanismDict = dict[str, Any]
LINK = "Link"
OPTIONS = ("electrodes", "passive", "timing", "monitor")
_SIGNALS = ("Waveform", "Schedule", "CellPotential")
_RESERVED = ("kind", "name", "equations", "cell", "start", "stop", "seed")
_MOST_SWEEPS = 20_000  # more than this in a sequence is taken for a typing mistake
_EXAMPLE = {
    "equations": "m_inf = sigmoid((v_half - V) / slope)\ndm/dt = (m_inf - m) / tau\n"
    "I = g * m * (E - V)",
    **{"g": 20e-9, "E": -0.03, "v_half": -0.075, "slope": 0.006, "tau": 0.05},
}


class EditableProtocol:
    """The protocol in a dock.

    Attributes
    ----------
    entries : dict
        Each mechanism by its name: its "kind" and keywords. Text where a number belongs is a
        field that could not be read.
    idle : set
        The names of those that inject nothing, though they may drive others.
    sequences : dict
        The values of each sequenced field, by its path: "name.parameter", with a further key for
        a part of a waveform or a schedule. Again, text is a field that could not be read.
    units : dict
        By path, the unit in which a parameter of the user's equations is typed.
    settings, options : dict
        The controller's keywords, and the choice of electrodes, timing and monitor.
    """

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        require_shallow(state)
        state = _plain(state or {})
        require_few(len(state.get("mechanisms", ())))
        protocol_parts({**state, "mechanisms": []})
        self.entries: dict[str, MechanismDict] = {}
        self.settings: dict[str, Any] = state.get("settings", {})
        self.options = {key: state[key] for key in OPTIONS if key in state}
        self.sequences: dict[str, Any] = state.get("sequences", {})
        self.units: dict[str, str] = state.get("units", {})
        injecting = [self._take(entry, True) for entry in state.get("mechanisms", ())]
        for entry in state.get("idle", ()):
            self._take(entry, False)
        self.idle = set(self.entries) - set(injecting)

    def _take(self, given: Any, again: bool) -> str:
        """Add a nested entry and those within it. With `again`, one that is listed twice is two."""
        if not isinstance(given, dict) or given.get("kind") not in KINDS:
            mechanisms_from_list([given])  # This raises, in the usual words.
        entry = {key: value for key, value in given.items() if key != "name"}
        for key, value in entry.items():
            if isinstance(value, dict) and value.get("kind") not in _SIGNALS:
                entry[key] = {"kind": LINK, "name": self._take(value, False)}
        name = re.sub(r"\W", "_", given.get("name") or "")
        if self.entries.get(name) != entry or (again and not self.users(name)):
            name = self._unused(name or entry["kind"])
        self.entries[name] = entry
        return name

    def _unused(self, stem: str) -> str:
        return free_name(stem, self.entries.__contains__)

    @property
    def overridden(self) -> bool:
        return bool(self.settings.get("allow_unstable"))

    def add(self, kind: str) -> str:
        """Add a mechanism with its defaults, and return its name. A synapse gets a source."""
        entry: MechanismDict = {"kind": kind, **(_EXAMPLE if kind == "Mechanism" else {})}
        for parameter in KINDS[kind].PARAMETERS:
            if parameter.source:
                sources = [name for name in self.entries if self.is_source(name)]
                source = sources[-1] if sources else self.add("SpikeGenerator")
                entry[parameter.name] = {"kind": LINK, "name": source}
            elif parameter.required:
                entry[parameter.name] = parameter.default
        self.entries[name := self._unused("Equations" if kind == "Mechanism" else kind)] = entry
        return name

    def copy(self, name: str) -> str:
        self.entries[new := self._unused(name)] = deepcopy(self.entries[name])
        own = {path: unit for path, unit in self.units.items() if path.startswith(f"{name}.")}
        self.units |= {new + path[len(name) :]: unit for path, unit in own.items()}
        return new

    def remove(self, name: str) -> None:
        if users := self.users(name):
            raise InputError(f"{name} drives {users[0][0]}. Remove that, or give it another input.")
        del self.entries[name]
        self.idle.discard(name)
        self.forget(name)

    def forget(self, path: str) -> None:
        """Drop the sequences at and below `path`."""
        for key in [key for key in self.sequences if f"{key}.".startswith(f"{path}.")]:
            del self.sequences[key]

    def rename(self, old: str, new: str) -> None:
        if new == old:
            return
        if not re.fullmatch(r"\w+", new, re.ASCII) or new in self.entries:
            raise InputError(f"{new!r} cannot be a name. Use a new one, of letters, digits and _.")
        for user, key in self.users(old):
            self.entries[user][key]["name"] = new

        def moved(items: dict[str, Any]) -> dict[str, Any]:
            return {re.sub(rf"^{old}(?=\.|$)", new, key): value for key, value in items.items()}

        self.entries, self.sequences = moved(self.entries), moved(self.sequences)
        self.units, self.idle = moved(self.units), set(moved(dict.fromkeys(self.idle)))

    def users(self, name: str) -> list[tuple[str, str]]:
        """Return each mechanism that `name` drives, with the parameter."""
        link = {"kind": LINK, "name": name}
        return [(n, key) for n, e in self.entries.items() for key, v in e.items() if v == link]

    def is_source(self, name: str) -> bool:
        return KINDS[self.entries[name]["kind"]].SOURCE

    def drivers(self, name: str, unit: str) -> list[str]:
        """Return the mechanisms that could drive a parameter of `name`, which is in `unit`."""
        found = []
        for other, entry in self.entries.items():
            output = KINDS[entry["kind"]].OUTPUT
            own = re.search(r"(?m)^\s*(out\s*=|dout/dt)", entry.get("equations", ""))
            wired = KINDS[entry["kind"]].GROUP == "Rig"
            if (own or wired or (output and unit in ("", output))) and name not in self._within(
                other
            ):
                found.append(other)
        return found

    def _within(self, name: str) -> Iterator[str]:
        yield name
        for value in self.entries[name].values():
            if isinstance(value, dict) and value["kind"] == LINK:
                yield from self._within(value["name"])

    def parameters(self, name: str) -> tuple[Parameter, ...]:
        """Describe a mechanism's parameters. Those of equations are the names that they lack."""
        entry = self.entries[name]
        if entry["kind"] != "Mechanism":
            return KINDS[entry["kind"]].PARAMETERS
        parsed = parse(entry.get("equations", ""))
        free = [key for key in parsed.free if key not in CONSTANTS or key in entry]
        free = [key for key in free if key not in _RESERVED]
        return tuple(Parameter(key, "", () if key in parsed.tables else None, "") for key in free)

    def state(self) -> dict[str, Any]:
        """Return all of it, for a protocol file."""
        own = {
            "idle": [
                self._nested(name, self.entries) for name in self.entries if self._rests(name)
            ],
            "sequences": self.sequences,
            "units": self.units,
        }
        return deepcopy({**self._protocol(self.entries), **{k: v for k, v in own.items() if v}})

    def _rests(self, name: str) -> bool:
        return name in self.idle or self.is_source(name)

    def _protocol(self, entries: dict[str, MechanismDict]) -> dict[str, Any]:
        mechanisms = [self._nested(name, entries) for name in entries if not self._rests(name)]
        protocol = {"format": FORMAT, "version": VERSION, "mechanisms": mechanisms}
        settings = {"settings": dict(self.settings)} if self.settings else {}
        return {**protocol, **settings, **deepcopy(self.options)}

    def _nested(self, name: str, entries: dict[str, MechanismDict]) -> MechanismDict:
        entry = {"kind": entries[name]["kind"], "name": name}
        unused = self._unused_parameters(name)
        for key, value in entries[name].items():
            if key not in unused:
                linked = isinstance(value, dict) and value["kind"] == LINK
                entry[key] = self._nested(value["name"], entries) if linked else value
        return entry

    def _unused_parameters(self, name: str) -> set[str]:
        """Values stay while their names are typed out of the equations and in again."""
        if self.entries[name]["kind"] != "Mechanism":
            return set()
        try:
            used = [parameter.name for parameter in self.parameters(name)]
        except EquationError:
            return set()
        return set(self.entries[name]) - {*used, *_RESERVED}

    def _sequenced(self) -> dict[str, Any]:
        active = {n for name in self.entries if not self._rests(name) for n in self._within(name)}
        return {
            path: values
            for path, values in self.sequences.items()
            if (name := path.split(".")[0]) in active
            and path.split(".")[1] not in self._unused_parameters(name)
        }

    def listed(self) -> dict[str, list[Any]]:
        """Return the sequences for ACQ4, which takes lists by their numbers."""
        return {
            path: list(range(len(values))) if isinstance(values[0], list) else list(values)
            for path, values in self._sequenced().items()
            if isinstance(values, list) and values
        }

    def points(self) -> list[dict[str, int]]:
        """Return the indices of the single sweep, which has none, and of each in the sequence."""
        sizes = {path: len(values) for path, values in self.listed().items()}
        if (count := math.prod(sizes.values())) > _MOST_SWEEPS:
            raise InputError(f"The sequences make {count} sweeps. Shorten them.")
        members = product(*map(range, sizes.values())) if sizes else ()
        return [{}, *(dict(zip(sizes, indices, strict=True)) for indices in members)]

    def command(self, indices: Mapping[str, int]) -> dict[str, Any]:
        """Return one sweep's protocol, with the members of the sequences at `indices`."""
        for path, values in self._sequenced().items():
            if not isinstance(values, list):
                raise InputError(f"The sequence of {path}, {values!r}, cannot be read.")
        # Waveforms can be long, and are shared among the sweeps.
        entries = {name: dict(entry) for name, entry in self.entries.items()}
        for path, index in indices.items():
            put(entries, path, self.sequences[path][index])
        return self._protocol(entries)

    def check(self, name: str) -> None:
        """Raise if a mechanism cannot be made. Files are not opened."""
        entries = {
            other: {k: 0.0 if _is_waveform(v) else v for k, v in entry.items()}
            for other, entry in self.entries.items()
        }
        if entries[name]["kind"] == "Mechanism":
            mechanisms_from_list([self._nested(name, entries)])


def put(entries: dict[str, MechanismDict], path: str, value: Any) -> None:
    """Set a field, replacing and never changing the signal that it is in. None is the default."""
    name, key, *part = path.split(".")
    holder = entries[name]
    if part and (holder := {**holder[key]})["kind"] == "Schedule" and part[0] != "ramp":
        holder["points"] = [list(point) for point in holder["points"]]
        holder["points"][int(part[0][1:])]["tv".index(part[0][0])] = value
    elif value is None:
        holder.pop(part[0] if part else key, None)
    else:
        holder[part[0] if part else key] = value
    if part:
        entries[name][key] = holder


def _is_waveform(value: Any) -> bool:
    return isinstance(value, dict) and value["kind"] == "Waveform"


def _plain(value: Any) -> Any:
    """Return a copy of plain dicts and lists. ACQ4 hands over ordered dicts and tuples."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
