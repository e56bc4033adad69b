"""Mechanisms as built-in values, for protocol files, stored runs and other processes.

::

    {"format": "acq4_aec protocol", "version": 1,
     "mechanisms": [{"kind": "Conductance", "g": 5e-08, "reversal": -0.075}],
     "settings": {"max_current": 2e-09}}

A mechanism is its "kind" and the keywords of that class. A parameter is a number, a list, or one of
``{"kind": "Waveform", "values": [...], "dt": ..., "after": ...}`` (or "file", and the keywords of
`Waveform.load`, in place of "values"), ``{"kind": "Schedule", "points": [[t, value], ...]}``,
``{"kind": "CellPotential", "cell": 1}`` and another mechanism. Entries that have the same "name"
and content are one mechanism. Other keys at the top, such as a duration, are left to their owners.
"""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from .._equations.parser import suggestion
from .._errors import InputError
from ._mechanisms.base import KINDS, Mechanism, labelled
from ._mechanisms.time_courses import CellPotential, Schedule, Waveform

FORMAT = "acq4_aec protocol"
VERSION = 1
Folder = str | PathLike[str] | None


def mechanisms_to_list(
    mechanisms: tuple[Mechanism, ...], seeds: Mapping[str, int] | None = None
) -> list[dict[str, Any]]:
    """Return each mechanism as built-in values under its label, frozen at `seeds` if given."""
    labels = {mechanism: label for label, mechanism in labelled(mechanisms).items()}

    def plain(value: Any) -> Any:
        if isinstance(value, Mechanism):
            entry = {key: plain(item) for key, item in value._arguments().items()}
            if seeds and labels[value] in seeds:
                entry["seed"] = seeds[labels[value]]
            return {"kind": value.kind, "name": labels[value], **entry}
        if isinstance(value, Waveform):
            return {"kind": "Waveform", **vars(value), "values": value.values.tolist()}
        if isinstance(value, Schedule):
            return {"kind": "Schedule", "points": [*map(list, value.points)], "ramp": value.ramp}
        if isinstance(value, CellPotential):
            return {"kind": "CellPotential", "cell": value.cell}
        return list(value) if isinstance(value, tuple) else value

    return [plain(mechanism) for mechanism in mechanisms]


def mechanisms_from_list(entries: Any, folder: Folder = None) -> tuple[Mechanism, ...]:
    """Undo `mechanisms_to_list`. Files are looked for from `folder`."""
    if not isinstance(entries, list | tuple):
        raise InputError(f"A protocol's mechanisms must be a list, not {entries!r}.")
    named: dict[str, tuple[Any, Any]] = {}

    def build(entry: Any) -> Any:
        if not isinstance(entry, Mapping):
            return entry
        name = entry.get("name")
        if isinstance(name, str) and name in named and named[name][0] == entry:
            return named[name][1]
        made = _make(
            entry.get("kind"), {k: build(v) for k, v in entry.items() if k != "kind"}, folder
        )
        if isinstance(name, str):
            named[name] = entry, made
        return made

    return checked_mechanisms([build(entry) for entry in entries])


def _make(kind: Any, arguments: dict[str, Any], folder: Folder) -> Any:
    kinds: dict[str, Any] = {c.__name__: c for c in (Waveform, Schedule, CellPotential)} | KINDS
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(
            f"The protocol has an entry of unknown kind {kind!r}.{suggestion(kind, kinds)} "
            f"Choose from {', '.join(kinds)}."
        )
    try:
        if kind == "Waveform" and "file" in arguments:
            return Waveform.load(Path(folder or "", arguments.pop("file")), **arguments)
        return kinds[kind](**arguments)
    except TypeError as error:
        raise InputError(f"The protocol's {kind} is not valid: {error}.") from None


def checked_mechanisms(mechanisms: Any) -> tuple[Mechanism, ...]:
    """Return one mechanism or several as a tuple. One that is listed twice acts twice."""
    listed: list[Any]
    try:
        listed = [mechanisms] if isinstance(mechanisms, Mechanism | str) else list(mechanisms)
    except TypeError:
        listed = [mechanisms]
    for k, mechanism in enumerate(listed):
        if not isinstance(mechanism, Mechanism):
            raise InputError(
                f"Expected mechanisms, such as Conductance(...) or Mechanism(equations), and found "
                f"{mechanism!r}."
            )
        if mechanism in listed[:k]:
            listed[k] = mechanism.replace()
    return tuple(listed)


def protocol_parts(protocol: Any, folder: Folder = None) -> tuple[tuple[Mechanism, ...], dict]:
    """Return the mechanisms and the settings of a protocol in its built-in form."""
    if not isinstance(protocol, Mapping) or "mechanisms" not in protocol:
        raise InputError(
            'This is not a protocol: it must be a mapping with a list of "mechanisms".'
        )
    if protocol.get("format", FORMAT) != FORMAT:
        raise InputError(f"This is not a protocol: its format is {protocol['format']!r}.")
    if (version := protocol.get("version", VERSION)) not in range(1, VERSION + 1):
        raise InputError(
            f"The protocol has version {version!r}, and this release reads up to {VERSION}. "
            "Update acq4_aec."
        )
    if not isinstance(settings := protocol.get("settings", {}), Mapping):
        raise InputError(f"A protocol's settings must be a mapping, not {settings!r}.")
    return mechanisms_from_list(protocol["mechanisms"], folder), dict(settings)
