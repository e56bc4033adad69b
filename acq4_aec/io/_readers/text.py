"""Text tables and Axon text files (ATF): what their columns are, and their sampling rate."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._errors import FileError
from ..._units import name_role, parse_unit
from .._channel_choice import Channel, Source, Sweep, unlabelled_roles
from .._stored import sweep as _sweep
from .._stored.json_codec import from_text
from .._stored.sweep import stored_sweep
from .sampling_interval import even_step, unevenness
from .text_parser import Table, encoding_of, load_table, split

ENTRY_PREFIX = f"# {_sweep.KEY} "
_LONGEST_LABEL = 300  # characters; a longer line is prose, on which patterns would take minutes
_RATE = re.compile(r"(?:rate|fs)[\s:=,;\"]+(\d+(?:\.\d+)?) ?(k?Hz)\b", re.IGNORECASE)
_COUNTER = re.compile(r"(?:index|idx|row|samples?|points?|no?)(?![a-z])", re.IGNORECASE)
_ANY_UNIT = re.compile(r"\W*(?:\S{0,2}[VAs]|-|a\.?u\.?|[(\[].*[)\]])\W*")


def open_table(path: Path, paired: bool) -> Source:
    """Read a table with one sample to a row, or a result that this package wrote."""
    with open(path, encoding=encoding_of(path), errors="replace") as file:
        opening = file.readline(100) + file.readline(100)
    if atf := re.match(r"ATF[\s,]+[\d.]+[\s,]+(\d+)[\s,]+\d+", opening):
        return _atf(path, load_table(path, skip=int(atf[1]) + 3), paired)
    table = load_table(path)
    if opening.startswith(ENTRY_PREFIX + "{"):
        text = table.head[0].removeprefix(ENTRY_PREFIX)
        further = [*map(_sweep.further_name, range(len(from_text(text).get(_sweep.CHANNELS, ()))))]
        own = ["time", "voltage", "current", "raw"][: len(table.columns) - len(further)]
        arrays = dict(zip(own + further, table.columns, strict=False))
        sweep = stored_sweep(path, text, arrays, "text")
        if not np.isclose(even_step(table.columns[0]) or 0, sweep.dt or 0, rtol=1e-6, atol=0):
            raise ValueError("its times do not fit its stated sampling rate")
        return Source.of(sweep)
    channels = [
        Channel(name, values, unit, "" if unit else name_role(name))
        for (name, unit), values in zip(column_labels(table), table.columns, strict=True)
    ]
    sweep = _timed(path, channels, paired, "text")
    if table.skipped:
        sweep = replace(
            sweep,
            unread=f" Columns with cells such as {', '.join(map(repr, table.skipped[:3]))} were "
            "left out. Keep only numbers in the cells, and put units in the header.",
        )
    if sweep.dt is None and (stated := _RATE.search("\n".join(table.head))):
        rate = float(stated[1]) * (1e3 if len(stated[2]) == 3 else 1)
        sweep = sweep if sweep.uneven else replace(sweep, dt=1 / rate)
    return Source.of(sweep)


def _atf(path: Path, table: Table, paired: bool) -> Source:
    """After the time come the signals of the first sweep, then those of the second, and so on."""
    labels = [_label(field) for field in split(table.head[-1], table.separator) if field]
    if len(labels) != len(table.columns):
        raise ValueError(f"it names {len(labels)} columns and holds {len(table.columns)}")
    channels = [Channel(n, v, unit) for (n, unit), v in zip(labels, table.columns, strict=True)]
    record = next((line for line in table.head if line.lstrip('"').startswith("Signals=")), "")
    signals = [field for field in split(record, table.separator)[1:] if field]
    if len(signals) == len(channels) - 1:
        channels[1:] = [replace(c, name=s) for c, s in zip(channels[1:], signals, strict=True)]
        width = next((n for n in range(1, len(signals)) if signals[n] == signals[0]), len(signals))
    else:
        traces = [re.match(r"Trace #\d+|", name)[0] for name, _ in labels[1:]]  # type: ignore[index]
        width = traces.count(traces[0]) if traces else 1

    def sweep(number: int) -> Sweep:
        own = channels[1 + number * width :][:width]
        return _timed(path, [channels[0], *own], paired, "atf")

    return Source(max((len(channels) - 1) // width, 1), sweep)


def column_labels(table: Table) -> list[tuple[str, str]]:
    """Return each column's name and unit, from the rows nearest above the numbers."""
    count = len(table.columns)
    names: list[str] | None = None
    units: list[str] | None = None
    for line in reversed(table.head[-4:]):
        fields = _header_fields(line, table)
        if fields is None:
            continue
        only_units = all(not f or parse_unit(f) or _ANY_UNIT.fullmatch(f) for f in fields)
        if units is None and names is None and only_units and any(map(parse_unit, fields)):
            units = [field.strip("()[]- ") for field in fields]
        elif names is None or (
            not _informative(names) and _informative(fields) and (count > 1 or not units)
        ):
            names = fields
    labels = [_label(name) for name in names or [""] * count]
    return [
        (name or str(n), units[n] if units and units[n] else unit)
        for n, (name, unit) in enumerate(labels)
    ]


def _informative(fields: list[str]) -> bool:
    return any(parse_unit(unit) or name_role(name) for name, unit in map(_label, fields))


def _header_fields(line: str, table: Table) -> list[str] | None:
    separator, count = table.separator, len(table.columns)
    if len(line) > _LONGEST_LABEL * table.width:
        return None
    if count < table.width == len(fields := split(line, separator)):
        return [fields[position] for position in table.used]
    line = line.lstrip("#% ").rstrip()
    if count == 1:
        return [line.strip("\"';, \t")]
    words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]", line)
    attempts = [split(line, separator), words, re.split(r"\s{2,}|\t", line)]
    attempts += [re.findall(r"[^()\[\]]{1,300}[(\[][^)\]]*[)\]]", line), split(line, ",")]
    attempts = attempts if separator is None else attempts[:1]
    # R's write.table gives its column of row numbers no name.
    if _starts_with_row_numbers(table):
        attempts += [["row", *f] for f in attempts if _informative(f) and not _COUNTER.match(f[0])]
    for fields in attempts:
        for kept in (fields, [field for field in fields if field]):
            if len(kept) == count:
                return [field.strip() for field in kept]
    return None


def _starts_with_row_numbers(table: Table) -> bool:
    first = table.columns[0]
    return bool(first[0] in (0, 1) and np.array_equal(first, first[0] + np.arange(first.size)))


def _label(text: str) -> tuple[str, str]:
    """Split "Vm (mV)", "Vm [mV]", "Vm/mV", "Vm_mV", "vmMv" or "Vm in mV" into name and unit."""
    text = " ".join(text.split())
    brackets = list(re.finditer(r"[(\[{<] ?(?:in )?([^()\[\]{}<>]*?) ?[)\]}>]", text))
    for found in reversed(brackets):
        if parse_unit(found[1]):
            return (text[: found.start()] + text[found.end() :]).strip(" _") or text, found[1]
    match = re.fullmatch(r"(.*?)(?: in |[\s_/,:.-]+)([^\W\d_]+)[.:]?", text)
    stem, last = match.groups() if match else (text, "")
    # In "cell_a" the last letter is no unit.
    if parse_unit(last) and (len(last) > 1 or last in "Vs" or name_role(stem)):
        return stem.strip(" _/,:"), last
    for hump in re.finditer(r"(?<=[a-z])(?=[A-Z])", text):
        stem, last = text[: hump.start()], text[hump.start() :]
        noun = re.split(r"[\W_]|(?=[A-Z][a-z])", stem)[-1]
        # With no mark between them, the name must bear the unit out.
        if (unit := parse_unit(last)) and unit.quantity in (name_role(stem), name_role(noun)):
            return stem, last
    if brackets:  # A unit that is not understood must not pass for SI.
        return text[: brackets[-1].start()].strip() or text, brackets[-1][1]
    return text, text if parse_unit(text) and len(text) > 1 else ""


def _timed(path: Path, channels: list[Channel], paired: bool, kind: str) -> Sweep:
    """Find the column of times and take the sampling interval from it."""
    # By its unit alone, "g (µS)" would pass for a time.
    timed = sorted((c for c in channels if c.quantity == "time"), key=lambda c: "S" in c.unit)
    clock = next(iter(timed), None)
    clock = clock or next((c for c in channels if c.role == "time"), None)
    first = channels[0]
    unlabelled = all(not c.unit and not c.role for c in channels)
    if clock is None and len(channels) > 1 and not first.unit and not first.role:
        steps = np.diff(np.nan_to_num(first.values))
        clock = first if steps.size and np.mean(steps > 0) > 0.9 else None
    dt, no_dt, uneven = (None, "", False) if clock is None else _interval(clock)
    signals = [c for c in channels if c is not clock]
    if unlabelled and not paired:
        roles = unlabelled_roles([c.values for c in signals])
        signals = [replace(c, role=role) for c, role in zip(signals, roles, strict=True)]
    if not signals:
        raise FileError(f"{path} holds only times. Export the voltage and the current too.")
    named = iter(signals)
    channels = [replace(c, role="time") if c is clock else next(named) for c in channels]
    return Sweep(
        path,
        channels,
        dt,
        provenance={"format": kind},
        no_dt=no_dt,
        uneven=uneven,
        mode_unstated=not paired,
    )


def _interval(clock: Channel) -> tuple[float | None, str, bool]:
    """Return the step (s), or else why there is none and whether the times are uneven."""
    unit = parse_unit(clock.unit) if clock.quantity == "time" else None
    step = even_step(clock.values * (unit.size if unit else 1))
    if step is None:
        return None, unevenness(clock.values), clock.values.size > 1
    if unit or (not clock.unit and 1e-6 <= step < 1e-3):  # As milliseconds, this is over 1 MHz.
        return step, "", False
    why = f"its times rise by {step:g}, and no known unit such as 'Time (ms)' heads them"
    return None, why, False
