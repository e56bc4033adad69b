"""Slips of unit in a protocol: refuses what is certain to trip, and names what is unlikely."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import Array, sample_count
from .._errors import InputError
from ._engine.engine import Engine, LoopElectrode
from ._mechanisms.base import Mechanism, Model, labelled
from ._mechanisms.time_courses import Schedule, Waveform
from ._settings import CellSettings, LoopSettings
from ._stability.protocol_load import horizon

# Times the limit. Without a sweep's length only this much is refused: whoever calls `step` may
# mean to clip a few samples, and a slip of prefix is a factor of 1000.
_GROSS = 20.0
_BLOCK = 1 << 14
# A time is likely to be in milliseconds from this many times its default, and from so many seconds.
_LONGER, _LONG = 150.0, 0.5
_LONG_WITHOUT_DEFAULT = {"delay": 1.0, "latency": 2.0, "refractory": 1.0, "tau": 10.0}  # s
_NEVER = 1e5  # s; a setting as long as this is meant to turn its guard off


def unlikely_values(
    mechanisms: tuple[Mechanism, ...], loop: LoopSettings, cells: Sequence[CellSettings]
) -> list[str]:
    """Describe each value that is allowed, but is more likely to be in the wrong unit."""
    found = []
    for label, mechanism in labelled(mechanisms).items():
        found += _millivolts(label, mechanism)
        for name, longest in _time_parameters(mechanism):
            if (value := _largest(mechanism.parameters[name])) >= longest:
                found.append(in_milliseconds(f"{label}'s {name}", value))
    waits = {"max_saturation": max(cell.max_saturation for cell in cells), "max_gap": loop.max_gap}
    found += [in_milliseconds(k, v) for k, v in waits.items() if v and 10 <= v < _NEVER]
    if (limit := min(cell.max_current for cell in cells)) < 1e-11:
        found.append(f"max_current is only {limit * 1e12:g} pA. Check its unit.")
    return found


def late_times(mechanisms: tuple[Mechanism, ...], loop: LoopSettings, duration: float) -> list[str]:
    """Describe what would never happen in a sweep of `duration` (s)."""
    never, changes = {}, {}
    for label, mechanism in labelled(mechanisms).items():
        never[f"{label}'s start"], changes[f"{label}'s stop"] = mechanism.start, mechanism.stop or 0
        for name, value in mechanism.parameters.items():
            if isinstance(value, Schedule):
                first = next((time for time, _ in value.points if time), 0)
                changes[f"The first change of {label}'s {name}"] = first
            elif name == "times" and isinstance(value, tuple) and value:
                changes[f"The first of {label}'s times"] = value[0]
    if loop.blanking:
        never["The first blanking window"] = loop.blanking[0][0]
    # A long protocol may be cut short on purpose. These are named only if they fit as milliseconds.
    never |= {k: t for k, t in changes.items() if max(10 * duration, 5) <= t <= 1e3 * duration}
    return [
        f"{what} is at {time:g} s, and the sweep ends at {duration:g} s. If you mean {time:g} ms, "
        f"give {time / 1e3:g}."
        for what, time in never.items()
        if time >= duration
    ]


def in_milliseconds(what: str, value: float) -> str:
    """Word the doubt that `value` (s) was meant in milliseconds."""
    return f"{what} is {value:g} s. If you mean {value:g} ms, give {value / 1e3:g}."


def require_within_limit(
    dry: Engine,
    seeds: Mapping[str, int],
    electrodes: Sequence[LoopElectrode],
    duration: float | None,
) -> list[str]:
    """Raise if a current must stay at its limit until the loop trips, whatever the cell does.

    It must be beyond the limit at rest, and at the potentials to which it would push the cell.
    Returns a description of each current that is far beyond its limit, but need not trip.
    """
    count = sample_count(min(duration or np.inf, horizon(dry)), dry.dt)
    cells = [electrode.settings for electrode in electrodes]
    rest = np.array(
        [s.calibration.resting_potential if s.calibration else -0.065 for s in electrodes]
    )
    rest = np.nan_to_num(rest, nan=-0.065) - [cell.junction_potential for cell in cells]
    slips = [w for k, p in dry.program.parts.items() for w in _millivolts(k, p.mechanism)]
    found = []
    peaks = np.zeros(len(cells))
    for currents in _currents(dry, seeds, rest, count):
        both = np.column_stack([peaks, currents.T])
        peaks = both[range(len(cells)), np.abs(both).argmax(axis=1)]
    for k, (cell, peak) in enumerate(zip(cells, peaks, strict=True)):
        least = cell.max_current * (_GROSS if duration is None and not slips else 1 + 1e-9)
        if abs(peak) <= least:
            continue
        end = cell.max_voltage if peak > 0 else cell.min_voltage
        potentials = [rest, *(np.full(rest.size, v) for v in ((rest[k] + end) / 2, end))]
        wanted = (
            f"The mechanisms ask for {peak * 1e9:.4g} nA{f' on cell {k}' * (len(cells) > 1)}, and "
            f"max_current is {cell.max_current * 1e9:g} nA."
        )
        spans = [
            _time_beyond(_currents(dry, seeds, v, count), k, np.copysign(least, peak)) * dry.dt
            for v in potentials[: 1 if slips else None]
        ]
        if min(spans) > (0 if slips else cell.max_saturation):
            advice = slips[0] if slips else "Check the units: 200 pA is 2e-10."
            raise InputError(f"{wanted} The loop would trip. {advice}")
        if min(spans) > 0 and abs(peak) > _GROSS * cell.max_current:
            found.append(f"{wanted} Check the units: 200 pA is 2e-10.")
    return found


def _currents(
    dry: Engine, seeds: Mapping[str, int], potentials: Array, count: int
) -> Iterator[Array]:
    """Yield blocks of the whole command (A), with a column for each cell."""
    cells = potentials.size
    dry.reset(seeds)
    for done in range(0, count, _BLOCK):
        size = min(_BLOCK, count - done)
        rows = dry.play(np.tile(potentials, (size, 1)), np.broadcast_to(dry.dt, size))
        yield np.nan_to_num(rows[:, 1 + 2 * cells : 1 + 3 * cells]) + dry.holding


def _time_beyond(blocks: Iterator[Array], cell: int, limit: float) -> float:
    """The most ticks by which a current is beyond `limit` for longer than it is not."""
    most = now = 0.0
    for currents in blocks:
        sums = now + np.where(currents[:, cell] / limit > 1, 1, -1).cumsum()
        risen = sums - np.minimum(np.minimum.accumulate(sums), 0)
        most, now = max(most, risen.max()), risen[-1]
    return most


def _largest(value: Any) -> float:
    if not isinstance(value, float | Waveform | Schedule):
        return 0.0
    return float(np.abs(value if isinstance(value, float) else value.values).max())


def _time_parameters(mechanism: Mechanism) -> Iterator[tuple[str, float]]:
    """Yield each duration's name, and the value (s) from which it is unlikely."""
    scaled = "ms" in mechanism._parsed.free  # Such equations may take milliseconds.
    for p in mechanism.describe():
        usual = _LONG_WITHOUT_DEFAULT.get(p.name.split("_")[0])
        if p.unit == "s" and isinstance(p.default, float) and p.default:
            yield p.name, max(_LONGER * p.default, _LONG)
        elif usual and (p.unit == "s" or not (p.unit or scaled)):
            yield p.name, usual


def _millivolts(label: str, mechanism: Mechanism) -> list[str]:
    """Describe the parameters that a user's equations set against V, and that exceed a volt."""
    if isinstance(mechanism, Model):  # Its parameters have ranges.
        return []
    names: dict[str, float] = {}
    for formula in mechanism._parsed.formulas():
        for node in ast.walk(formula.tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                sides = [node.left, node.right]
            else:
                sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
            named = [side.id for side in sides if isinstance(side, ast.Name)]
            if "V" in named:
                names |= {k: _largest(mechanism.parameters.get(k)) for k in named}
    return [
        f"{label}'s {name} reaches {size:g} V in size. Give it in volts: -75 mV is -0.075."
        for name, size in names.items()
        if size > 1
    ]
