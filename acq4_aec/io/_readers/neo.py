"""neo's objects as sweeps, and through them the formats that only neo reads."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from ..._errors import FileError
from ..._units import parse_unit
from ...recording import SignalPath
from .._channel_choice import Channel, Source, Sweep
from .._files import optional, require_values
from .._stored.json_codec import from_text
from .npy import named_arrays

ANNOTATION = "acq4_aec"  # of a segment: the rest of the Recording that it was made from
# Readers that run a file's code, make up data, or must be told a layout that they otherwise guess.
_UNSAFE = {"PickleIO", "ExampleIO", "RawBinarySignalIO", "AsciiSignalIO", "PhyIO", "NestIO"}
_OPTIONS = {"NixIO": {"mode": "ro"}}  # It would otherwise open the file for writing.


def readers_of(neo: Any, path: Path) -> list[Any]:
    """Return the classes with which neo may read `path`."""
    found = neo.io.io_by_extension.get(path.suffix.lower()[1:], ()) if path.suffix else ()
    return [reader for reader in dict.fromkeys(found) if reader.__name__ not in _UNSAFE]


def open_neo(path: Path, paired: bool) -> Source:
    """Open a file with the first of neo's readers that can. Each segment is a sweep."""
    with _quiet():
        neo = optional("neo", path, "of a format that is read through neo")
        failures: list[Exception] = []
        for reader in readers_of(neo, path):
            try:
                return source_of(path, _segments(reader, path), paired)
            except Exception as error:  # The next may suit: several programs share a suffix.
                failures.append(error)
    failure = next((e for e in failures if not isinstance(e, ImportError)), None)
    if failure is not None:
        raise failure
    raise FileError(
        f"neo needs a further package to read {path} ({'; '.join(map(str, failures))}). "
        "Install it, or export the sweeps as text.",
        code="unreadable_format",
    )


def open_matlab(path: Path, paired: bool) -> Source:
    """Open a MATLAB file: a block that neo wrote, or arrays named as in a NumPy archive."""
    variables = whosmat(path)
    if any(name == "block" and kind == "struct" for name, _, kind in variables):
        return open_neo(path, paired)
    require_values(path, sum(int(np.prod(shape, dtype=float)) for _, shape, _ in variables))
    names = [name for name, _, kind in variables if kind not in ("struct", "cell", "sparse")]
    arrays = {k: v for k, v in loadmat(path, variable_names=names).items() if k in names}
    count = named_arrays(path, arrays, 0, paired).count
    return Source(count, lambda number: named_arrays(path, arrays, number, paired))


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep neo's remarks on units and deprecations from the user. We report on units ourselves."""
    logger = logging.getLogger("neo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _segments(reader: Any, path: Path) -> list[Any]:
    file = reader(str(path), **_OPTIONS.get(reader.__name__, {}))
    try:
        return [segment for block in file.read() for segment in block.segments]
    finally:
        getattr(file, "close", lambda: None)()


def source_of(path: Path, segments: Sequence[Any], paired: bool) -> Source:
    """Present those of `segments` that hold signals as the sweeps of `path`."""
    filled = [segment for segment in segments if len(segment.analogsignals)]
    if not filled:
        raise FileError(f"{path} holds no evenly sampled signal.")
    return Source(
        len(filled),
        lambda n: sweep_of(path, filled[n].analogsignals, filled[n].annotations, paired),
    )


def sweep_of(
    path: Path, signals: Sequence[Any], annotations: Mapping[str, Any], paired: bool
) -> Sweep:
    """Present a segment's AnalogSignals as a sweep. Each of their columns is a channel."""
    channels = [channel for signal in signals for channel in _channels(signal)]
    channels = [replace(c, name=c.name or str(n)) for n, c in enumerate(channels)]
    if ANNOTATION in annotations:
        return _ours(path, channels, from_text(str(annotations[ANNOTATION])))
    quantities = {channel.quantity for channel in channels}
    only_current = not paired and "current" in quantities and "voltage" not in quantities
    return Sweep(
        path,
        channels,
        channels[0].dt,
        provenance={"format": "neo"},
        voltage_clamp="it records a current and no voltage" if only_current else "",
        mode_unstated=not paired,
    )


def _ours(path: Path, channels: list[Channel], rest: Mapping[str, Any]) -> Sweep:
    """Return what `to_neo` made, which may since have been cut, rescaled or added to."""
    raw = next((c for c in channels if c.name == "raw"), None)
    kept = []
    for channel in channels:
        unit = parse_unit(channel.unit)
        if unit and channel.name == "voltage":
            channel = replace(channel, role="voltage")
            if raw is not None and (own := parse_unit(raw.unit)):
                channel = replace(channel, raw=raw.values * (own.size / unit.size))
        elif unit and channel.name == "current" and not channel.start:
            # A stretch whose clock was reset shows only by another first value.
            opening = channel.values[0] * unit.size
            if np.isclose(opening, rest.get("opening", opening), rtol=1e-6, atol=0):
                channel = replace(channel, holding=rest["holding"] / unit.size)
        kept.append(channel)
    settings = SignalPath(**rest["signal_path"])
    provenance, first = dict(rest["provenance"]), kept[0]
    if first.start and first.dt:  # A result takes the same stretch of its file's further channels.
        provenance["start"] = provenance.get("start", 0.0) + first.start
        skipped = round(first.start / first.dt)
        provenance["first_sample"] = provenance.get("first_sample", 0) + skipped
    return Sweep(path, kept, first.dt, settings, provenance, whole=True)


def _channels(signal: Any) -> Iterator[Channel]:
    values, unit = np.asarray(signal.magnitude), signal.dimensionality.string
    if parse_unit(unit) is None:  # neo also writes units such as (0.1*mV).
        for base in ("V", "A"):
            try:
                values, unit = values * float(signal.units.rescale(base)), base
            except ValueError:
                continue
    rate = float(signal.sampling_rate.rescale("Hz"))
    # Files keep the interval in single precision, in which 1 kHz is 999.99995 Hz.
    dt = 1 / (round(rate) if abs(rate - round(rate)) < 2e-7 * rate else rate)
    start, width = float(signal.t_start.rescale("s")), values.shape[1]
    own = [signal.name or ""] if width == 1 else [f"{signal.name or ''} {n}" for n in range(width)]
    for name, column in zip(
        signal.array_annotations.get("channel_names", own), values.T, strict=True
    ):
        yield Channel(str(name).strip(), column, unit, dt=dt, start=start)
