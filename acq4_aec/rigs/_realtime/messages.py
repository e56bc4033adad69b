"""What the host asks of the loop process, and the shared memory in which it is answered."""

from __future__ import annotations

import mmap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._checks import Array
from ...clamp._controller import Controller
from ...clamp._run import ClampRun, shifts_in
from ...io._stored.journal import SHIFT, Journal
from ...io._stored.run_fields import SAMPLE_TIME, SIGNALS, TRACES, numbered
from .boards import Board, VirtualBoard
from .cycle import BINS, BINS_A_TICK, HEADER
from .ring import Ring
from .spares import Playlist

OPEN_LOOP_COLUMNS = ("tick", "read_at", "written_at", "raw", "current")

# How a sweep can end, and what a run then gives as its reason.
ENDINGS = {
    "completed": "",
    "stopped": "Stopped by the user.",
    "driver_error": "The board failed.",
    "path_failed": "The loop was not closed.",
    "disk_error": "The samples could not be written to disk.",
    "exception": "The loop's process failed.",
    "host_lost": "The program that started the loop died or stopped responding.",
    "process_died": "The loop's process died.",
    "process_hung": "The loop's process stopped responding, and was ended.",
}


@dataclass(frozen=True, kw_only=True)
class SweepJob:
    """One sweep: closed loop if it has a `recipe`, and otherwise `stimulus` on `electrode`."""

    board: Board
    dt: float
    ticks: int
    columns: tuple[str, ...]
    recipe: tuple[Any, ...] | None = None  # mechanisms, pickled calibrations, settings, seeds
    off: tuple[str, ...] = ()  # the mechanisms that start switched off
    playlist: Playlist | None = None
    stimulus: Array = field(default_factory=lambda: np.zeros(0))
    electrode: int = 0
    journal: Journal | None = None
    ring: int | None = None  # rows of shared memory, if not one for each tick

    @property
    def capacity(self) -> int:
        """Rows of shared memory."""
        return self.ring or self.ticks

    @property
    def size(self) -> int:
        """Bytes of shared memory."""
        return HEADER.itemsize + 8 * self.capacity * len(self.columns)

    def views(self, memory: mmap.mmap) -> tuple[np.ndarray, Array]:
        """Return the array of one `HEADER`, and the rows."""
        rows = np.frombuffer(memory, np.float64, self.capacity * len(self.columns), HEADER.itemsize)
        return np.frombuffer(memory, HEADER, 1), rows.reshape(self.capacity, -1)


@dataclass(frozen=True)
class Ending:
    """How a sweep ended. `core` holds virtual rigs as they were left."""

    kind: str
    detail: str = ""
    tripped: str | None = None
    safe: bool = True
    priority: bool = False
    core: Any = None
    stored: bool = False  # in the recovery folder

    @property
    def reason(self) -> str | None:
        """Why the loop did not run to the end; None if it did."""
        # A run that is left on is stopped by its host once it has tripped, and not by the user.
        ending = "" if self.tripped and self.kind == "stopped" else ENDINGS[self.kind]
        parts = (self.tripped, ending, self.detail)
        return " ".join(filter(None, parts)) or None


def timing_of(job: SweepJob, header: Any, ending: Ending) -> dict[str, Any]:
    """Return what the loop adds to a run's timing. A cycle lasts from a read to its write."""
    counts = header["cycles"].cumsum()

    def quantile(share: float) -> float:
        place = int(np.searchsorted(counts, share * counts[-1]))
        edge = (place + 1) * job.dt / BINS_A_TICK if place < BINS - 1 else np.inf
        return float(min(edge, header["cycle_max"]))

    return {
        "mode": job.board.timing,
        "ending": ending.kind,
        "start_time": float(header["started"]),
        "cycle_mean": float(header["cycle_sum"] / max(counts[-1], 1)),
        "cycle_median": quantile(0.5),
        "cycle_99": quantile(0.99),
        "cycle_max": float(header["cycle_max"]),
        "priority_raised": ending.priority,
    }


def run_of(
    job: SweepJob, controller: Controller, ring: Ring, ending: Ending, board: dict
) -> ClampRun:
    """Return the result of a closed-loop sweep, as far as it got. `board` describes its board."""
    rows = ring.whole()
    lost = f"The last {(len(ring) - len(rows)) * job.dt:.3g} s did not fit on the disk."
    reason = ending.reason if len(rows) == len(ring) else f"{ending.reason or ''} {lost}".strip()
    timing = {**timing_of(job, ring.header, ending), "board": board}
    return stretch_of(job, controller, rows, reason, timing)


def stretch_of(
    job: SweepJob, controller: Controller, rows: Array, reason: str | None, timing: dict
) -> ClampRun:
    """Return some of a closed loop's rows as a run."""
    width, spares = len(controller._engine.columns), job.board.spares
    return ClampRun.from_rows(
        controller,
        rows[:, :width],
        channels={spare.channel: rows[:, width + k] for k, spare in enumerate(spares)},
        truths=rows[:, width + len(spares) : -1].T if isinstance(job.board, VirtualBoard) else None,
        tripped=reason,
        timing={**timing, **shifts_in(rows[:, -1])},
    )


def column_of(channel: str) -> str:
    """Return the name of a spare channel among a job's columns."""
    return f"daq[{channel}]"


def begin_journal(job: SweepJob, controller: Controller, ring: Ring, board: dict) -> None:
    """Describe the sweep in its journal, with each column under its stored channel's name."""
    timing = {"mode": job.board.timing, "start_time": float(ring.header["started"]), "board": board}
    run = replace(stretch_of(job, controller, ring.rows[:1], None, timing), changes=())
    stored = {
        f"{kind[:-1]}[{cell}]": numbered(name, cell)
        for kind, (name, _) in SIGNALS.items()
        for cell in range(len(run.calibrations))
    }
    for kind, (prefix, _) in TRACES.items():
        stored |= {label: f"{prefix}:{label}" for label in getattr(run, kind)}
    stored |= {column_of(name): stored[name] for name in run.channels}
    channels = [SAMPLE_TIME, *(stored.get(name, name) for name in job.columns[1:-1]), SHIFT]
    if job.journal is not None:
        job.journal.begin(run, channels)
