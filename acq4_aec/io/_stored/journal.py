"""A run on disk while it is being taken, in a form that no crash can spoil.

HDF5 rewrites its own tables as a file grows, and a kill at that moment loses all of it. A journal
only grows: a line that names the format, a line of JSON that describes the run, then the samples
as rows of doubles. Nothing in it says how long it is. What happens on the way is added, as lines
of JSON, to a second file beside it.
"""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ... import _mapped
from ..._checks import Array
from ...clamp._run import ClampRun, _timing, shifts_in
from .._files import JOURNAL_SUFFIX, require_version, write_in_place
from .json_codec import from_text, to_text
from .run_fields import SAMPLE_TIME, VERSION, content_of, run_of

SHIFT = "shift"
UNFINISHED = "unfinished"
_FIRST_LINE = b"acq4_aec run in progress\n"
_CUT_SHORT = "The run ends where its program did, before it was saved."


@dataclass(frozen=True)
class Journal:
    """The files of one run with `width` values in a row. Any process may add to them."""

    path: Path
    width: int

    def begin(self, run: ClampRun, channels: Sequence[str]) -> None:
        """Describe the `run`, of which one sample will do, and name each value of a row."""
        text = to_text({"version": VERSION, "channels": list(channels), "content": content_of(run)})
        head = _FIRST_LINE + text.encode("ascii")
        write_in_place(self.path, [(0, head + b" " * (-(len(head) + 1) % 8) + b"\n")])

    def write(self, first: int, rows: Array) -> None:
        """Store `rows` from number `first` on. To store a row twice does no harm."""
        content = np.ascontiguousarray(rows, "<f8").data
        write_in_place(self.path, [(self._offset(first), content)])

    def note(self, **fields: Any) -> None:
        """Change fields of the run's description. A list is added to what is there."""
        end = self._notes.stat().st_size if self._notes.exists() else 0
        write_in_place(self._notes, [(end, to_text(fields).encode("ascii") + b"\n")])

    def read(self, first: int, last: int) -> Array:
        """Return rows `first` to `last`. Many of them stay in the file."""
        offset, shape = self._offset(first), (last - first, self.width)
        if _mapped.is_long(shape[0] * self.width):
            return _mapped.mapped(self.path, offset, shape)
        return np.fromfile(self.path, "<f8", shape[0] * self.width, offset=offset).reshape(shape)

    def remove(self) -> None:
        """Delete the files, if that can be done."""
        with suppress(OSError):
            self.path.unlink(missing_ok=True)
            self._notes.unlink(missing_ok=True)

    def remove_after(self, samples: Array) -> None:
        """Delete the files once `samples` are out of use; at once if they are in memory."""
        if (memory := _mapped.mapping_of(samples)) is None:
            self.remove()
        else:
            weakref.finalize(memory, self._remove_unless_crashed)

    def _remove_unless_crashed(self) -> None:
        # An exception has ended the program, perhaps before it could save the run.
        if not hasattr(sys, "last_value") or hasattr(sys, "ps1"):
            self.remove()

    @property
    def _notes(self) -> Path:
        return self.path.with_name(f"{self.path.name}.log")

    def _offset(self, row: int) -> int:
        with open(self.path, "rb") as file:
            return len(file.readline()) + len(file.readline()) + 8 * self.width * row


def is_journal(path: Path) -> bool:
    """Tell whether `path` is, or is named as, a run that was never saved."""
    with open(path, "rb") as file:
        return path.suffix.lower() == JOURNAL_SUFFIX or file.read(len(_FIRST_LINE)) == _FIRST_LINE


def read_journal(path: Path) -> ClampRun:
    """Return the run as far as it reached the disk."""
    with open(path, "rb") as file:
        if file.read(len(_FIRST_LINE)) != _FIRST_LINE:
            raise ValueError("it does not begin as one")
        described = from_text(file.readline().decode("ascii"))
        size = os.fstat(file.fileno()).st_size - file.tell()
    require_version(described, VERSION, str(path))
    names, content = described["channels"], described["content"]
    journal = Journal(path, len(names))
    if not (count := size // (8 * len(names))):
        raise ValueError("it has no sample")
    table = journal.read(0, count).T
    table = table[:, : _intact(table[names.index(SAMPLE_TIME)])]
    for fields in _notes(journal._notes):
        for key, value in fields.items():
            content[key] = [*content.get(key, ()), *value] if isinstance(value, list) else value
    content["tripped"] = f"{content['tripped'] or ''} {_CUT_SHORT}".strip()
    content["timing"] = {
        **content["timing"],
        **_timing(table[names.index(SAMPLE_TIME)], content["dt"]),
        **shifts_in(table[names.index(SHIFT)]),
        "ending": UNFINISHED,
    }
    return run_of(content, names, table, str(path))


def _intact(times: Array) -> int:
    """Count the samples before the zeros that a power cut leaves of a write that it interrupts."""
    for start, part in _mapped.blocks(times, overlap=1):
        if (broken := np.flatnonzero(~(np.diff(part) > 0))).size:
            return max(start + int(broken[0]), 1)  # The row before them may have lost its end.
    return times.size


def _notes(path: Path) -> list[Mapping[str, Any]]:
    found = []
    with suppress(FileNotFoundError, ValueError):  # The last line may have been cut short.
        for line in path.read_bytes().splitlines():
            found.append(from_text(line.decode("ascii")))
    return found
