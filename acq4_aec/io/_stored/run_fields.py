"""A `ClampRun` as named channels and one object of built-in values, and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ..._checks import Array
from ...clamp._engine.records import FLAGS
from ...clamp._run import ClampRun
from .calibration import embed, unembed
from .sweep import COMMAND, PRIMARY, RAW

VERSION = 2
SAMPLE_TIME = "sample_time"
# Each field with a row for each cell: its channels' name and unit.
SIGNALS = {
    "voltages": (PRIMARY, "V"),
    "raws": (RAW, "V"),
    "currents": (COMMAND, "A"),
    "truths": ("truth", "V"),
    "electrode_resistances": ("electrode_resistance", "Ω"),
    "electrode_capacitances": ("electrode_capacitance", "F"),
}
# Each field with channels by label: their prefix and unit.
TRACES = {"conductances": ("g", "S"), "variables": ("x", ""), "channels": ("daq", "V")}


def numbered(name: str, cell: int) -> str:
    """Return the name of a cell's channel."""
    return f"{name}:{cell}" if cell else name


def channels_of(run: ClampRun) -> list[tuple[str, str, Array]]:
    """Return each channel's name, unit and samples, with the first cell's three first."""
    channels = [
        (numbered(name, cell), unit, getattr(run, field)[cell])
        for cell in range(len(run.calibrations))
        for field, (name, unit) in SIGNALS.items()
        if getattr(run, field) is not None
    ]
    for field, (prefix, unit) in TRACES.items():
        channels += [(f"{prefix}:{label}", unit, v) for label, v in getattr(run, field).items()]
    if run.flags is not None:
        channels.append((FLAGS, "", run.flags))
    return [*channels, (SAMPLE_TIME, "s", run.times)]


def content_of(run: ClampRun) -> dict[str, Any]:
    """Return every field that is not a channel."""
    channels = (*SIGNALS, "times", "flags")
    return {
        **{f.name: getattr(run, f.name) for f in fields(run) if f.name not in channels},
        **{name: list(getattr(run, name)) for name in TRACES},
        "calibrations": [each and embed(each) for each in run.calibrations],
    }


def run_of(
    content: Mapping[str, Any],
    names: Sequence[str],
    table: Array,
    what: str,
    replaced: Mapping[str, Array] | None = None,
) -> ClampRun:
    """Undo `content_of` and `channels_of`. `table` has a row for each of `names`.

    `replaced` has channels that stand in for the table's. `what` names the source in messages.
    """
    replaced = replaced or {}
    named = {**dict(zip(names, table, strict=True)), **replaced}
    found = dict(content)
    found["calibrations"] = tuple(each and unembed(each, what) for each in found["calibrations"])
    for field, (name, _) in SIGNALS.items():
        wanted = [numbered(name, cell) for cell in range(len(found["calibrations"]))]
        if name in replaced:
            rows = [named[each] for each in wanted]
            found[field] = np.array(rows) if rows[1:] else rows[0][None]
        elif name in named:  # The cells' rows are evenly spaced, so a view will do.
            places = [names.index(each) for each in wanted]
            stride = places[1] - places[0] if places[1:] else 1
            if places != list(range(places[0], places[-1] + 1, stride)):
                raise ValueError("its channels are out of order")
            found[field] = table[places[0] : places[-1] + 1 : stride]
    for field, (prefix, _) in TRACES.items():
        found[field] = {label: named[f"{prefix}:{label}"] for label in found.get(field, ())}
    return ClampRun(times=named[SAMPLE_TIME], flags=named.get(FLAGS), **found)
