"""Recordings to and from the objects of neo, which Elephant, eFEL and others work on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import finite
from .._errors import InputError
from .._units import parse_unit
from ..recording import Recording, require_recording
from ._channel_choice import Source, Sweep, require_sweep
from ._files import optional
from ._read import Reader, warn_of
from ._readers.neo import ANNOTATION, sweep_of
from ._stored.json_codec import to_text

_NAME = Path("The neo object")  # stands for a file's name in messages


def to_neo(recording: Recording | Iterable[Recording]) -> Any:
    """Return a sweep as a neo Segment, or several as a Block with one Segment for each.

    Parameters
    ----------
    recording : Recording or iterable of Recording

    Returns
    -------
    neo.Segment or neo.Block
        Its AnalogSignals are copies, named "voltage" (V), "current" (A) and, for a compensated
        sweep, "raw" (V). An annotation holds the rest, so that `from_neo` loses nothing.
    """
    neo = _neo()
    if isinstance(recording, Iterable):
        block = neo.Block()
        for one in recording:
            block.segments.append(to_neo(require_recording(one)))
        return block
    import quantities

    rest = {
        "holding": require_recording(recording).holding,
        "opening": float(recording.current[0]),
        "signal_path": asdict(recording.signal_path),
        "provenance": recording.provenance,
    }
    segment = neo.Segment(**{ANNOTATION: to_text(rest)})
    for name, unit in (("voltage", "V"), ("current", "A"), ("raw", "V")):
        if (values := getattr(recording, name)) is not None:
            period = recording.dt * quantities.s
            signal = neo.AnalogSignal(np.array(values), unit, sampling_period=period, name=name)
            segment.analogsignals.append(signal)
    return segment


def from_neo(
    data: Any,
    current: Any = None,
    *,
    sweep: int = 0,
    voltage_channel: str | int | None = None,
    current_channel: str | int | None = None,
    voltage_unit: str | None = None,
    current_unit: str | None = None,
    holding: float | None = None,
) -> Recording:
    """Return one current-clamp sweep of a neo object. Channels are identified as in `read`.

    Parameters
    ----------
    data : neo.Block, neo.Segment or neo.AnalogSignal
    current : neo.AnalogSignal or array_like, optional
        The current, where `data` lacks it. Numbers with no unit are amperes, and one number is
        a constant current.
    sweep : int
        Which segment of a block, from 0.
    voltage_channel, current_channel : str or int, optional
        A channel's name, or its position from 0.
    voltage_unit, current_unit : str, optional
        The true unit of a mislabelled channel.
    holding : float, optional
        The current before the first sample (A).

    Returns
    -------
    Recording
    """
    neo = _neo()
    segments = list(data.segments) if isinstance(data, neo.Block) else [data]
    if hasattr(current, "sampling_rate"):
        extra, current = _loaded([current]), None
    else:
        extra = []
        if hasattr(current, "dimensionality"):
            current, current_unit = current.magnitude, current_unit or current.dimensionality.string

    level = None
    if current is not None and np.ndim(current) == 0:
        unit = parse_unit(current_unit or "A")
        if unit is None or unit.quantity != "current":
            raise InputError(f"{current_unit!r} is not a unit of current. Use A, nA or pA.")
        level, current, current_unit = (
            finite("current", np.asarray(current).item()) * unit.size,
            None,
            None,
        )

    def one(number: int) -> Sweep:
        require_sweep(_NAME, number, len(segments))
        whole = isinstance(segment := segments[number], neo.Segment)
        signals = _loaded(segment.analogsignals if whole else [segment])
        found = sweep_of(_NAME, signals + extra, segment.annotations, current is not None)
        if extra:  # It is meant, whatever other current there is.
            *own, given = found.channels
            found = replace(found, channels=[*own, replace(given, role="current")])
        return found

    reader = Reader(
        _NAME,
        current,
        voltage_channel=voltage_channel,
        current_channel=current_channel,
        voltage_unit=voltage_unit,
        current_unit=current_unit,
        holding=holding,
        constant_current=level,
        expects_compensated=True,
        opened=Source(len(segments), one),
    )
    return warn_of(reader.read(sweep))


def _neo() -> Any:
    return optional("neo", Path("This"), "a conversion of neo's objects")


def _loaded(signals: Iterable[Any]) -> list[Any]:
    """Load the signals of a file that neo opened lazily, and refuse what is no signal."""
    loaded = [signal.load() if hasattr(signal, "load") else signal for signal in signals]
    if not loaded or not all(isinstance(signal, _neo().AnalogSignal) for signal in loaded):
        seen = ", ".join(type(signal).__name__ for signal in loaded) or "an empty Segment"
        raise InputError(f"Expected a neo Block, Segment or AnalogSignal with samples, not {seen}.")
    return loaded
