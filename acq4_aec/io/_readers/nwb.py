"""Neurodata Without Borders files, through pynwb."""

from __future__ import annotations

import io
import re
import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._errors import FileError
from ...recording import Recording, SignalPath
from .._channel_choice import Channel, Source, Sweep, listed
from .._files import optional, reading, require_values
from .._stored.json_codec import to_text
from .._stored.sweep import further_name, stored_sweep
from .hdf5 import open_hdf5
from .nwb_pairing import stimuli_of
from .sampling_interval import even_step, unevenness

MODULE = "acq4_aec"  # the processing module of compensated potentials
_ENTRY = "AEC "  # begins the comments of a response that this package wrote


@dataclass(frozen=True)
class _Trace:
    """Where a series keeps its samples, so that they can be read once pynwb has closed."""

    name: str
    data: str
    timestamps: str | None
    part: slice
    unit: str
    conversion: float
    offset: float
    rate: float | None
    start: float | None

    @classmethod
    def of(cls, series: Any, part: slice = slice(None)) -> _Trace:
        times = None if series.timestamps is None else series.timestamps.name
        # Often stored in single precision, in which 0.001 is 0.0010000000475.
        scale = float(series.conversion)
        scale = float(str(np.float32(scale))) if np.float32(scale).item() == scale else scale
        offset = float(getattr(series, "offset", 0.0) or 0.0)
        rate = float(series.rate) if series.rate else None
        # pynwb reports the unit that the standard requires, not the one that the file states.
        unit = series.data.attrs.get("unit", series.unit)
        unit = unit.decode() if isinstance(unit, bytes) else str(unit)
        start = None
        if rate and series.starting_time is not None:
            start = float(series.starting_time) + (part.start or 0) / rate
        elif times and len(series.timestamps) > (part.start or 0):
            start = float(series.timestamps[part.start or 0])
        return cls(series.name, series.data.name, times, part, unit, scale, offset, rate, start)

    def channel(self, path: Path, file: h5py.File, role: str) -> Channel:
        values = self._load(path, file, self.data) * self.conversion + self.offset
        return Channel(self.name, values, self.unit, role, start=self.start, blank=self.offset)

    def interval(self, path: Path, file: h5py.File) -> tuple[float | None, str]:
        if self.timestamps is None:
            return (1 / self.rate if self.rate else None), ""
        times = self._load(path, file, self.timestamps)
        times = times[: np.flatnonzero(np.nan_to_num(times)).max(initial=0) + 1]  # less any filling
        return (step, "") if (step := even_step(times)) else (None, unevenness(times))

    def _load(self, path: Path, file: h5py.File, name: str) -> np.ndarray:
        require_values(path, file[name].size, file[name].dtype.itemsize)
        return np.asarray(file[name][self.part], dtype=np.float64)


@dataclass(frozen=True)
class _Pair:
    response: _Trace
    stimulus: _Trace | None
    compensated: _Trace | None
    further: Sequence[_Trace]
    mode: str
    bias: float
    signal_path: SignalPath
    comments: str
    note: str
    stimuli: Sequence[_Trace]  # all of the file's, which the user may name


def open_nwb(path: Path, paired: bool) -> Source:
    """Open an NWB 2 file. Each intracellular response is a sweep."""
    pynwb = optional("pynwb", path, "an NWB file")
    state = path.stat()
    pairs = _contents(pynwb, path.resolve(), (state.st_ino, state.st_size, state.st_mtime_ns))
    if not pairs:
        raise FileError(f"{path} holds no intracellular recording (no CurrentClampSeries).")
    return Source(len(pairs), lambda number: _sweep(path, pairs[number]))


@lru_cache(maxsize=4)
def _contents(pynwb: Any, path: Path, state: tuple[int, ...]) -> list[_Pair]:
    """pynwb takes seconds to open a file, so its answer is kept while `state` stays the same."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about schema versions and deprecated fields
        with open_hdf5(path) as file:
            if not str(file.attrs.get("nwb_version", "")).lstrip("b'NWB-").startswith("2"):
                raise FileError(f"{path} is not an NWB 2 file. Convert it to NWB 2, or to text.")
            with pynwb.NWBHDF5IO(file=file, mode="r", load_namespaces=True) as reader:
                return _pairs(reader.read(), pynwb.icephys)


def _pairs(nwb: Any, icephys: Any) -> list[_Pair]:
    responses = [s for s in nwb.acquisition.values() if isinstance(s, icephys.PatchClampSeries)]
    stimuli = [
        s
        for s in nwb.stimulus.values()
        if isinstance(s, icephys.PatchClampSeries)
        and not isinstance(s, icephys.VoltageClampStimulusSeries)
    ]
    others = [s for s in nwb.acquisition.values() if not isinstance(s, icephys.PatchClampSeries)]
    named = [
        _Trace.of(s)
        for s in (*others, *nwb.stimulus.values())
        if getattr(getattr(s, "data", None), "ndim", 0) == 1 and hasattr(s, "timestamps")
    ]
    rows: list[tuple[Any, slice, _Trace | None, str]] = []
    if (table := nwb.intracellular_recordings) is not None and len(table):
        references = (table["responses"]["response"][:], table["stimuli"]["stimulus"][:])
        for response, stimulus in zip(*references, strict=True):
            if response.timeseries is not None:
                given = stimulus.timeseries is not None
                trace = _Trace.of(stimulus.timeseries, _part(stimulus)) if given else None
                rows.append((response.timeseries, _part(response), trace, ""))
    tabled = {id(row[0]) for row in rows}
    if untabled := [s for s in sorted(responses, key=_order) if id(s) not in tabled]:
        found = dict(zip(map(id, responses), stimuli_of(responses, stimuli), strict=True))
        for series in untabled:
            match, note = found[id(series)]
            rows.append((series, slice(None), None if match is None else _Trace.of(match), note))
    ours = nwb.processing[MODULE].data_interfaces if MODULE in nwb.processing else {}
    return [
        _Pair(
            _Trace.of(series, part),
            stimulus,
            _Trace.of(ours[series.name]) if series.name in ours else None,
            [trace for trace in named if trace.name.startswith(f"{series.name}_channel")],
            "VC"
            if isinstance(series, icephys.VoltageClampSeries)
            else "I=0"
            if isinstance(series, icephys.IZeroClampSeries)
            else "IC",
            _setting(series, "bias_current") or 0.0,
            SignalPath(
                bridge=_setting(series, "bridge_balance"),
                neutralisation=_setting(series, "capacitance_compensation"),
            ),
            str(series.comments),
            note,
            named,
        )
        for series, part, stimulus, note in rows
    ]


def _part(reference: Any) -> slice:
    return slice(int(reference.idx_start), int(reference.idx_start + reference.count))


def _order(series: Any) -> tuple[int, list[str]]:
    name = [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", series.name)]
    return int(series.sweep_number or 0), name


def _setting(series: Any, name: str) -> float | None:
    value = getattr(series, name, None)
    return float(value) if value is not None and np.isfinite(value) else None


def _sweep(path: Path, pair: _Pair) -> Sweep:
    if pair.mode == "VC":
        raise FileError(
            f"{pair.response.name} of {path} is a voltage-clamp sweep. Electrode compensation "
            "needs a recording made in current clamp; choose another with --sweep.",
            code="voltage_clamp",
        )
    with open_hdf5(path) as file:
        voltage = pair.response.channel(path, file, "voltage")
        dt, no_dt = pair.response.interval(path, file)
        if pair.mode == "I=0":
            current = Channel("I=0", np.zeros(voltage.values.size), "A", "current")
        elif pair.stimulus is None:
            names = listed([repr(trace.name) for trace in pair.stimuli])
            choose = f"one of {names} with --current-channel, or " if names else ""
            fault = (
                f"is missing: no stimulus belongs to {voltage.name!r}. "
                f"Name {choose}a file with --current."
            )
            current = Channel("stimulus", np.empty(0), "A", "current", fault=fault)
        else:
            current = replace(_current(path, pair.stimulus, pair.bias, dt), note=pair.note)
        if pair.comments.startswith(_ENTRY + "{"):
            arrays = {"voltage": voltage.values, "current": current.values}
            if pair.compensated:
                compensated = pair.compensated.channel(path, file, "voltage")
                arrays.update(voltage=compensated.values, raw=voltage.values)
            for trace in pair.further:
                name = trace.name.removeprefix(f"{pair.response.name}_")
                arrays[name] = trace.channel(path, file, "").values
            return stored_sweep(path, pair.comments.removeprefix(_ENTRY), arrays, "nwb")
    return Sweep(
        path,
        [voltage, current],
        dt,
        pair.signal_path,
        {"format": "nwb"},
        no_dt=no_dt,
        uneven=bool(no_dt) and voltage.values.size > 1,
        spare={trace.name: partial(_current, path, trace, pair.bias, dt) for trace in pair.stimuli},
    )


def _current(path: Path, trace: _Trace, bias: float, dt: float | None) -> Channel:
    with reading(path, "NWB file"), open_hdf5(path) as file:
        monitor = trace.data.startswith("/acquisition/")  # It has measured the bias too.
        current = replace(trace.channel(path, file, "current"), offset=0.0 if monitor else bias)
        own = trace.interval(path, file)[0]
    if dt and not np.isclose(own or 0, dt, rtol=1e-6, atol=0):
        fault = "is not sampled at the rate of the response. Resample it for --current."
        return replace(current, values=np.empty(0), fault=fault)
    return current


def nwb_bytes(
    path: Path,
    recordings: Sequence[Recording],
    entries: Sequence[Mapping[str, Any]],
    further: Sequence[Sequence[Channel]],
) -> memoryview:
    """Return a file with raw traces as acquisition, and compensated ones in a processing module."""
    pynwb = optional("pynwb", path, "an NWB file")
    started = recordings[0].provenance.get("start_time")
    nwb = pynwb.NWBFile(
        session_description="Current-clamp sweeps written by acq4_aec."
        + (
            "" if started else " The session's start is unknown: the time given is that of writing."
        ),
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.fromtimestamp(started, timezone.utc)
        if started
        else datetime.now(timezone.utc),
    )
    electrode = nwb.create_icephys_electrode(
        name="electrode", description="Recording electrode", device=nwb.create_device("amplifier")
    )
    for number, (recording, entry) in enumerate(zip(recordings, entries, strict=True)):
        shared = {
            "electrode": electrode,
            "gain": 1.0,
            "rate": 1 / recording.dt,
            "sweep_number": np.uint32(number),
        }
        name = f"sweep_{number:04d}"
        response = pynwb.icephys.CurrentClampSeries(
            name=name,
            data=recording.uncompensated().voltage,
            description="The amplifier's trace.",
            comments=_ENTRY + to_text(entry),
            bridge_balance=recording.signal_path.bridge,
            capacitance_compensation=recording.signal_path.neutralisation,
            **shared,
        )
        stimulus = pynwb.icephys.CurrentClampStimulusSeries(
            name=f"{name}_current",
            data=recording.current,
            description="Holding included.",
            **shared,
        )
        nwb.add_intracellular_recording(electrode=electrode, stimulus=stimulus, response=response)
        if recording.raw is not None:
            if MODULE not in nwb.processing:
                nwb.create_processing_module(MODULE, "Membrane potential, the electrode removed.")
            nwb.processing[MODULE].add(
                pynwb.icephys.CurrentClampSeries(name=name, data=recording.voltage, **shared)
            )
        for position, channel in enumerate(further[number]):
            series = pynwb.TimeSeries(
                name=f"{name}_{further_name(position)}",
                data=np.asarray(channel.values),
                unit=channel.unit,
                rate=shared["rate"],
                description=channel.name,
            )
            nwb.add_acquisition(series)
    content = io.BytesIO()
    with h5py.File(content, "w") as file, pynwb.NWBHDF5IO(file=file, mode="w") as writer:
        writer.write(nwb)
    return content.getbuffer()
