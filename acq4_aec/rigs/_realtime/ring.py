"""A sweep's rows: the newest in shared memory, and all but the last moment's on disk.

The loop writes row n at ``n % capacity`` and then counts it in the header's `rows`. A thread of
its process copies rows to the journal and counts them in `saved`, and the loop overwrites none
that it has not. So each row is in one of the two places, whichever process dies.
"""

from __future__ import annotations

import shutil
import tempfile
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import FileError
from ...io._files import JOURNAL_SUFFIX, writable_folder
from ...io._stored.journal import Journal
from .boards import LoopError

SAVE_EVERY = 0.25  # s; a crash loses this, and the time that one write takes
ENDLESS = 2**62  # the ticks of a run that lasts until it is stopped
_RING_BYTES = 32 * 2**20  # 45 s of one conductance at 10 kHz, for which the disk may pause
_RING_TIME = 5.0  # s at the least, however wide the rows


def capacity_for(ticks: int, width: int, dt: float) -> int:
    """Return the number of rows that a closed-loop sweep keeps in memory."""
    return min(ticks, max(_RING_BYTES // (8 * width), round(_RING_TIME / dt)))


def journal_for(folder: str, ticks: int, width: int, dt: float, capacity: int) -> Journal | None:
    """Name a sweep's journal, in `folder` or else the temporary one. A brief sweep needs none."""
    whole = capacity == ticks
    if whole and ticks * dt <= 2 * SAVE_EVERY:
        return None
    try:
        folder = writable_folder(folder, "recovery folder")
    except FileError:
        folder = tempfile.gettempdir()
    size = 0 if whole or ticks == ENDLESS else 8 * width * ticks
    if size and (free := shutil.disk_usage(folder).free) < size:
        raise LoopError(
            f"The sweep needs {size / 1e9:.3g} GB in {folder}, which has {free / 1e9:.3g} GB free. "
            "Make it shorter, or choose another recovery folder."
        )
    stamp = f"{time.strftime('%Y%m%d_%H%M%S')}_{uuid.uuid4().hex[:6]}"
    return Journal(Path(folder, f"acq4_aec_unsaved_{stamp}{JOURNAL_SUFFIX}"), width)


@dataclass(frozen=True)
class Ring:
    """One sweep's shared `header` and `rows`, and its `journal`, as either process sees them."""

    header: Any
    rows: Array
    journal: Journal | None

    def __len__(self) -> int:
        return int(self.header["rows"])

    def since(self, start: int) -> Array:
        """Return a copy of the rows from `start` on, also while the loop runs.

        A negative `start` counts from the newest.
        """
        while True:
            first, last, _ = slice(start, None).indices(len(self))
            older = max(last - len(self.rows) // 2, 0)
            kept = max(first, min(older, int(self.header["saved"])))
            recent = self._recent(kept, last)
            # Meanwhile the loop may have written over any row that is saved and a whole ring old.
            if kept >= int(self.header["saved"]) or kept > len(self) - len(self.rows):
                break
        if kept == first or self.journal is None:
            return recent
        return np.concatenate([self.journal.read(first, kept), recent])

    def save(self, last: int) -> None:
        """Add the new rows before number `last` to a journal that has been begun."""
        first = int(self.header["saved"])
        if self.journal is not None and last > first:
            self.journal.write(first, self._recent(first, last))
            self.header["saved"] = max(last, self.header["saved"])

    def whole(self) -> Array:
        """Return the rows of a sweep that has ended. A disk that is full loses the last of them."""
        if len(self) <= len(self.rows) or self.journal is None:
            return self.rows[: len(self)]
        with suppress(OSError):
            self.save(len(self))
        return self.journal.read(0, int(self.header["saved"]))

    def _recent(self, first: int, last: int) -> Array:
        return self.rows[np.arange(first, last) % len(self.rows)]
