"""Mechanisms as built-in values, for protocol files, stored runs and other processes.

::

    {"format": "acq4_aec protocol", "version": 1,
     "mechanisms": [{"kind": "Conductance", "g": 5e-08, "reversal": -0.075}],
     "settings": {"max_current": 2e-09}}

A mechanism is its "kind" and the keywords of that class. A parameter is a number, a list, or one of
``{"kind": "Waveform", "values": [...], "dt": ..., "after": ...}`` (or "file", and the keywords of
`Waveform.load`, in place of "values"), ``{"kind": "Schedule", "points": [[t, value], ...]}``,
``{"kind": "CellPotential", "cell": 1}`` and another mechanism. Entries that have the same "name"
and content are one mechanism. The top also has the keys of files and of ACQ4, such as a duration.
"""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from .._equations.parser import suggestion
from .._errors import AECWarning, InputError
from ._mechanisms.base import KINDS, MAX_DEPTH, Mechanism, labelled, require_few
from ._mechanisms.time_courses import CellPotential, Schedule, Waveform
from ._settings import NAMES as SETTINGS

FORMAT = "acq4_aec protocol"
VERSION = 1
_KEYS = (
    *("format", "version", "mechanisms", "settings", "duration", "rate", "folder"),
    *("electrodes", "passive", "timing", "monitor", "sequences", "units", "idle"),  # ACQ4's
)
_MISSPELT = 0.8  # difflib's likeness; "setings" has 0.93, and "date" to "rate" 0.75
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
    require_few(len(entries))
    require_shallow(entries)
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
    require_few(len(listed))
    for k, mechanism in enumerate(listed):
        if not isinstance(mechanism, Mechanism):
            raise InputError(
                f"Expected mechanisms, such as Conductance(...) or Mechanism(equations), and found "
                f"{mechanism!r}."
            )
        if mechanism in listed[:k]:
            listed[k] = mechanism.replace()
    return tuple(listed)


def require_shallow(value: Any) -> None:
    """Raise if lists and mappings are nested more deeply than a protocol's can be."""
    level = [value]
    for _ in range(MAX_DEPTH + 6):  # The protocol, its list, and a schedule's points come on top.
        inner = (v.values() if isinstance(v, Mapping) else v for v in level if _holds_others(v))
        # By identity, since a source that many share would otherwise multiply at each level.
        level = list({id(v): v for items in inner for v in items if _holds_others(v)}.values())
        if not level:
            return
    raise InputError(f"A protocol may be nested {MAX_DEPTH} deep at most, and this one is deeper.")


def _holds_others(value: Any) -> bool:
    return not isinstance(value, float) and isinstance(value, list | tuple | Mapping)


def _check_keys(protocol: Mapping[Any, Any], also: Collection[str]) -> None:
    """Refuse a key at the top that is misplaced or misspelt, and warn of any other unknown one."""
    for key, value in protocol.items():
        if key in _KEYS or key in also:
            continue
        absent = [name for name in _KEYS if name not in protocol]
        near = difflib.get_close_matches(str(key).lower(), [*SETTINGS, *absent], 1, _MISSPELT)
        if near and near[0] in SETTINGS:
            remedy = f'Put {near[0]!r} under "settings".'
        elif near:
            remedy = f"Did you mean {near[0]!r}?"
        elif isinstance(value, Mapping) and (held := [k for k in value if k in SETTINGS]):
            remedy = f'Put {held[0]!r} under "settings".'
        else:
            words = f"The protocol's key {key!r} is unknown, and is ignored."
            warnings.warn(words, AECWarning, stacklevel=4)
            continue
        raise InputError(f"The protocol's key {key!r} would be ignored where it is. {remedy}")


def protocol_parts(
    protocol: Any, folder: Folder = None, also: Collection[str] = ()
) -> tuple[tuple[Mechanism, ...], dict]:
    """Return a protocol's mechanisms and settings. `also` has the caller's own keys in it."""
    require_shallow(protocol)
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
    _check_keys(protocol, also)
    if not isinstance(settings := protocol.get("settings", {}), Mapping):
        raise InputError(f"A protocol's settings must be a mapping, not {settings!r}.")
    return mechanisms_from_list(protocol["mechanisms"], folder), dict(settings)
