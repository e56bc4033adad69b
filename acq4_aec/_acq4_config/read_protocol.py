"""Finding the dynamic-clamp protocol in a file, which may be one of ACQ4's Task Runner."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import FileError
from .._units import PREFIXES
from ..io._stored.protocol import load_protocol
from .parser import ConfigEntry, Expression, read_config

_QUANTITY = re.compile(r"(-?[\d.]+(?:e[-+]?\d+)?) \* ([pnuµmkM]?)(?:V|A|S|s|Hz|F|Ohm)")


def read_protocol(path: Path) -> dict[str, Any]:
    """Return the protocol in `path`, with its "duration" and "rate" where the file has them."""
    if (protocol := load_protocol(path)) is not None:
        return protocol
    config = read_config(path)
    devices = config.section.get("devices", config).section
    found = [(name, entry) for name, device in devices.items() for entry in _protocols(device)]
    if len(found) != 1:
        names = ", ".join(name for name, _ in found) or "none"
        raise FileError(
            f"{path} must have the mechanisms of one DynamicClamp device, and has {names}. Name a "
            "JSON protocol, or a Task Runner protocol that uses one such device."
        )
    # The device's own values come before the task's duration and the DAQ's rate.
    own = devices[found[0][0]].section
    task = config.get("protocol", "conf")
    durations = own.get("duration"), task.get("duration") if isinstance(task, dict) else None
    rates = own.get("rate"), *(device.section.get("rate") for device in devices.values())
    shared = {
        key: _plain(entry)
        for key, entries in (("duration", durations), ("rate", rates))
        for entry in [*filter(None, entries)][:1]
    }
    return {**shared, **_plain(found[0][1])}


def _protocols(entry: ConfigEntry) -> Iterator[ConfigEntry]:
    if "mechanisms" in entry.section:
        yield entry
    else:
        for inner in entry.section.values():
            yield from _protocols(inner)


def _plain(entry: ConfigEntry) -> Any:
    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: _plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [convert(item) for item in value]
        if not isinstance(value, Expression):
            return value
        try:
            if match := _QUANTITY.fullmatch(value.text):
                return float(match[1]) * PREFIXES[match[2]]
            return ast.literal_eval(value.text)
        except (ValueError, TypeError):
            raise FileError(
                f"{entry.path}, line {entry.first}: {value.text[:60]!r} would have to be run as "
                "code. Write a plain value, or a number times a unit, such as 50 * nS."
            ) from None

    return convert(entry.value)
