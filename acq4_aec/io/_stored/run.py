"""A stored dynamic-clamp run: an ordinary clamp file that also holds the whole run.

ACQ4's analysis expects even samples, so the channels are on even ticks. Where the samples were not,
they are kept as well, exactly as they were taken. Channels go by name and all else is one JSON
object, so either can grow. A file is written a block at a time, and its arrays are contiguous, so
that a long one can be mapped.
"""

from __future__ import annotations

import logging
import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from ... import _mapped
from ..._checks import Array
from ..._errors import FileError, InputError
from ..._interrupts import interrupts_deferred
from ...clamp._run import ClampRun, held_on_ticks, tick_range
from .._files import StrPath, existing_file, reading, require_version, write_atomically
from .._readers.metaarray import INJECTED, RUN, metaarray_outline, read_metaarray
from .journal import is_journal, read_journal
from .json_codec import from_text, to_text
from .run_fields import SAMPLE_TIME, VERSION, channels_of, content_of, numbered, run_of
from .sweep import COMMAND, COMPENSATED, KEY, PRIMARY, RAW, checked_entry, sweep_info

_LOG = logging.getLogger("acq4_aec")
_TIME_AXIS = "info/1/values"
_STEPS = "Command"
_MARGIN = 4  # samples beyond a block's ticks; a stall moves a current by less than two


class RunFile:
    """One cell's MetaArray of a run. The first cell's holds the whole run.

    Parameters
    ----------
    run : ClampRun
    cell : int
    amplifier_holding : float
        The part of this cell's current that the amplifier added itself (A). As in any sweep,
        `command` leaves it out.
    steps : ndarray, optional
        The current steps alone (A), at each sample. With the holding current they become the
        channel `Command`, which ACQ4's analysis takes its levels from in preference to `command`.

    Attributes
    ----------
    details : dict
        The last info dict, to which ACQ4's ``ClampState``, ``DAQ`` and the like may be added.
    ticks : range
    long : bool
        Whether it is too large to be laid out in memory.
    written : Path or None
        Where it was last written.
    """

    def __init__(
        self,
        run: ClampRun,
        cell: int = 0,
        amplifier_holding: float = 0.0,
        steps: Array | None = None,
    ) -> None:
        if not isinstance(run, ClampRun) or not len(run):
            raise InputError(f"Expected a ClampRun with at least one sample, not {run!r}.")
        self._run, self._offset, self._shifts = run, amplifier_holding, run._shifts()
        self._channels = channels_of(run)
        if steps is not None:
            levels = steps + run._current_before(cell) - amplifier_holding
            self._channels.insert(-1, (numbered(_STEPS, cell), "A", levels))
        self._even = self._is_even()
        first, last = tick_range(run.times, run.dt)
        self.ticks = range(first, first + len(run) if self._even else last)
        self.long = _mapped.is_long(len(self._channels) * len(run))
        self.written: Path | None = None
        self._exact: dict[str, list[Array]] = {}  # what the channels do not give back to the bit
        if cell:
            own = {numbered(name, cell): name for name in (PRIMARY, RAW, COMMAND, _STEPS)}
            own[SAMPLE_TIME] = SAMPLE_TIME
            self._channels = [
                (own[name], unit, values) for name, unit, values in self._channels if name in own
            ]
        elif not self._even:
            self._exact["samples"] = [values for _, _, values in self._channels]
        elif amplifier_holding:
            self._exact["current"] = [run.current]
        self.details: dict[str, Any] = {KEY: self._entry(cell)}
        if "start_time" in run.timing:
            self.details["startTime"] = run.timing["start_time"]

    def layout(self) -> tuple[Array, list[dict]]:
        """Return the data and the info, as in ``MetaArray(data, info=info)``."""
        info = self._info()
        info[1]["values"] = np.arange(self.ticks.start, self.ticks.stop) * self._run.dt
        if self._exact:
            exact = {k: np.array(v if k == "samples" else v[0]) for k, v in self._exact.items()}
            entry = self.details[KEY]
            info[-1] = {**self.details, KEY: {**entry, "run": {**entry["run"], **exact}}}
        return np.hstack([data for _, data in self._blocks()]), info

    def write(
        self, path: StrPath, *, overwrite: bool = False, inputs: Iterable[StrPath] = ()
    ) -> Path:
        """Write the file atomically, in bounded memory, and return its path."""
        self.written = write_atomically(path, self._pieces(), overwrite=overwrite, inputs=inputs)
        return self.written

    def _info(self) -> list[dict]:
        columns = [{"name": name, "units": unit} for name, unit, _ in self._channels]
        return [{"name": "Channel", "cols": columns}, {"name": "Time", "units": "s"}, self.details]

    def _entry(self, cell: int) -> dict[str, Any]:
        run, whole = self._run, {}
        if not cell:
            content = to_text(content_of(run))
            whole["run"] = {"version": VERSION, "content": content, "interpolated": not self._even}
            whole["timing"] = {
                k: v for k, v in run.timing.items() if isinstance(v, int | float | str)
            }
        calibration = run.calibrations[cell]
        method = run.protocol.get("settings", {}).get("compensation", "aec")
        return sweep_info(
            status=RAW if calibration is None else COMPENSATED,
            reason="the electrode is passive" if calibration is None else "",
            calibration=calibration,
            holding=run._current_before(cell),
            amplifier_holding=self._offset,
            signal_path=None if calibration is None else calibration.signal_path,
            method=method[cell] if isinstance(method, list | tuple) else method,
            junction_potential=run._setting("junction_potential", cell),
            tripped=run.tripped or "",
            dt=run.dt,
            **whole,
        )

    def _is_even(self) -> bool:
        """Tell whether the samples are on even ticks, and all finite."""
        for start, times in _mapped.blocks(self._run.times, overlap=min(len(self._run) - 1, 1)):
            parts = (values[start : start + times.size] for _, _, values in self._channels)
            even = np.allclose(np.diff(times), self._run.dt, rtol=1e-6, atol=0)
            if not (even and all(np.isfinite(part).all() for part in parts)):
                return False
        return True

    def _pieces(self) -> Iterator[tuple[int, bytes | memoryview]]:
        count, samples = len(self.ticks), len(self._run)
        # ACQ4 loads all of a file's info, and of a large file's data only what it is asked for.
        exact = {name if self.long else f"{RUN}/{name}": v for name, v in self._exact.items()}
        shapes = {"data": (len(self._channels), count), _TIME_AXIS: (count,)}
        shapes |= {k: (len(v), samples) if len(v) > 1 else (samples,) for k, v in exact.items()}
        outline, at = metaarray_outline(self._info(), shapes)
        yield from outline
        for ticks, data in self._blocks():
            start = ticks[0] - self.ticks.start
            yield at[_TIME_AXIS] + 8 * start, _bytes(ticks * self._run.dt)
            for row, values in enumerate(data):
                yield at["data"] + 8 * (row * count + start), _bytes(values)
        for name, rows in exact.items():
            for start, times in _mapped.blocks(self._run.times):
                for row, values in enumerate(rows):
                    part = values[start : start + times.size]
                    yield at[name] + 8 * (row * samples + start), _bytes(part)

    def _blocks(self) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield the numbers of some ticks, and the channels on them."""
        last = np.zeros(len(self._channels))
        for start in range(0, len(self.ticks), _mapped.BLOCK):
            part = self.ticks[start : start + _mapped.BLOCK]
            ticks = np.arange(part.start, part.stop)
            if self._even:
                data = self._samples(start, start + ticks.size)
            else:
                data = self._resampled(ticks.astype(np.float64) * self._run.dt, last)
                last = data[:, -1].copy()
            data[2] -= self._offset
            yield ticks, data
            _mapped.release(self._run.times)

    def _samples(self, first: int, last: int) -> Array:
        return np.array([values[first:last] for _, _, values in self._channels])

    def _resampled(self, ticks: Array, before: Array) -> Array:
        """Currents keep their charge, and the last row gives the time of the nearest sample.

        Where no sample is finite, the other channels stay as they were `before`.
        """
        first = max(bisect_left(self._run.times, ticks[0]) - _MARGIN, 0)
        samples = self._samples(first, bisect_left(self._run.times, ticks[-1]) + _MARGIN)
        times, sound = samples[-1], np.isfinite(samples).all(axis=0)
        onsets, (shifted, shifts) = times.copy(), self._shifts
        inside = (first <= shifted) & (shifted < first + times.size)
        onsets[shifted[inside] - first] += shifts[inside]
        data = np.empty((len(samples), ticks.size))
        for row, (values, (_, unit, _)) in enumerate(zip(samples, self._channels, strict=True)):
            if unit == "A":
                data[row] = held_on_ticks(values, onsets, ticks, self._run.dt)
            elif sound.any():
                data[row] = np.interp(ticks, times[sound], values[sound])
            else:
                data[row] = before[row] if ticks[0] else math.nan
        data[-1] = times[np.searchsorted((times[1:] + times[:-1]) / 2, ticks)]
        return data


def _bytes(values: Array) -> memoryview:
    return np.ascontiguousarray(values, "<f8").data


def save_run(
    run: ClampRun, path: StrPath, *, overwrite: bool = False, inputs: Iterable[StrPath] = ()
) -> Path:
    """Write a run of any length as a MetaArray file, atomically. Ctrl+C waits for its end.

    Parameters
    ----------
    run : ClampRun
    path : path
    overwrite : bool
        Replace a file of that name.
    inputs : iterable of paths
        Files that are never replaced.

    Returns
    -------
    Path
    """
    with saving():
        return RunFile(run).write(path, overwrite=overwrite, inputs=inputs)


def saving() -> AbstractContextManager[Any]:
    """Make Ctrl+C wait while a run is written."""
    return interrupts_deferred(lambda: _LOG.warning("Saving the run. Ctrl+C must wait for that."))


def load_run(path: StrPath, start: float | None = None, stop: float | None = None) -> ClampRun:
    """Read a stored run, or what a crash left of one, exactly as it was taken.

    Parameters
    ----------
    path : path
        A ``.ma`` file, or an ``.aecrun`` file that was never saved. A clamp's own sweep under a
        dynamic clamp leads to the run that is stored beside it.
    start, stop : float, optional
        Read only this stretch (s), as `ClampRun.stretch` gives it.

    Returns
    -------
    ClampRun
        Without its calibrations' noise recordings. The samples of a long one stay in the file,
        and are read as they are used.
    """
    path = existing_file(path)
    with reading(path, "dynamic-clamp run"):
        if is_journal(path):
            run = read_journal(path)
        else:
            data, info = read_metaarray(path)
            if (beside := _run_beside(info)) is not None:
                data, info = read_metaarray(existing_file(path.with_name(beside)))
            run = run_from_layout(data, info, str(path))
    return run if start is None and stop is None else run.stretch(start, stop)


def _run_beside(info: list[dict]) -> str | None:
    """Return the name of the run's file, if `info` is of a clamp's own sweep under a loop."""
    if not any(column.get("name") == INJECTED for column in info[0].get("cols", ())):
        return None
    return info[-1].get(KEY, {}).get("dynamic_clamp", {}).get("run_file")


def run_from_layout(data: Array, info: list[dict], what: str = "This sweep") -> ClampRun:
    """Undo `RunFile.layout`. `what` names the source in messages."""
    entry = checked_entry(info[-1].get(KEY), what)
    if (stored := entry.get("run")) is None:
        raise FileError(f"{what} is not a dynamic-clamp run. Open it with acq4_aec.read.")
    require_version(stored, VERSION, what)
    names = [column["name"] for column in info[0]["cols"]]
    table = stored["samples"] if stored.get("interpolated") else stored.get("samples", data)
    whole: Mapping[str, Array] = {COMMAND: stored["current"]} if "current" in stored else {}
    return run_of(from_text(stored["content"]), names, table, what, whole)
