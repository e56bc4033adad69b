"""Calibrations and bench checks as files in the Data Manager's current directory."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import AECError
from .._findings import NotSaved
from .._names import next_numbered
from ..electrode._calibration.history import HistoryEntry
from ..electrode._calibration.result import Calibration
from ..electrode._errors import CalibrationError
from ..electrode.bench._base import Check
from ..io._stored.calibration import embed
from ._log import LOG, log

if TYPE_CHECKING:
    from ._aec_clamp.device import AECClamp

NO_DIRECTORY = NotSaved("Nothing was saved: no storage directory is set in the Data Manager.")


def keep_calibration(
    clamp: AECClamp, calibration: Calibration, *, loop: bool = False
) -> HistoryEntry:
    """Store and log a good calibration, and enter it in the clamp's history."""
    info = {"__timestamp__": float(calibration.created), **embed(calibration)["summary"]}
    path, note = _store(clamp.dm, f"AEC_{clamp.name()}" + "_loop" * loop, calibration.save, info)
    entry = clamp.history.add(calibration, path, note)
    text = "through the loop: " * loop + _described(calibration, note)
    log(clamp, logging.INFO if path else logging.WARNING, text)
    clamp.sigStatusChanged.emit()
    return entry


def keep_result(clamp: AECClamp, result: Check | Calibration) -> str:
    """Store and log a bench check or a rejected calibration, and say where it went."""
    kind = result.title.lower() if isinstance(result, Check) else "failed"
    info = {"findings": ", ".join(finding.code for finding in result.findings)}
    _, note = _store(clamp.dm, f"AEC_{clamp.name()}_{kind}", result.save, info)
    log(clamp, logging.WARNING if kind == "failed" else logging.INFO, _described(result, note))
    return note


@contextmanager
def keeping_rejected(clamp: AECClamp) -> Iterator[None]:
    """Keep the noise recording of a calibration that fails in this block."""
    try:
        yield
    except CalibrationError as error:
        if error.rejected is not None:
            keep_result(clamp, error.rejected)
        raise


def _described(result: Check | Calibration, note: str) -> str:
    return " ".join([repr(result), *map(str, result.findings), note])


def _store(
    manager: Any, stem: str, write: Callable[[Path], Any], info: dict[str, Any]
) -> tuple[Path | None, str]:
    """Have `write` make the next ``stem_NNN.ma``. Return its path and a note; never raise.

    `info` goes into the directory's index, so it must hold only finite built-in values.
    """
    directory, path = manager.currentDir, None
    if directory is None:
        return None, NO_DIRECTORY
    try:
        with directory.lock:
            folder, stem = Path(directory.name()), re.sub(r"[^\w.-]", "_", stem)
            name = folder / (next_numbered(folder, stem, r"\.ma") + ".ma")
            write(name)
            path = name
            index_file(directory, path.name, {**info, "__object_type__": "MetaArray"})
    except Exception as error:
        if not isinstance(error, AECError | OSError):
            LOG.warning("Could not store %s", stem, exc_info=error)
        if path is None:
            return None, NotSaved(f"Nothing was saved: {error}")
        return path, f"Saved as {path.name}, but the Data Manager could not index it: {error}"
    return path, f"Saved as {path.parent.name}/{path.name}"


def index_file(directory: Any, name: str, info: dict[str, Any]) -> None:
    """Enter a file that was written behind ACQ4's back in its directory's index and listing."""
    with directory.lock:
        # ACQ4 caches a directory's listing, and `indexFile` does not refresh it.
        directory._childChanged()
        directory.indexFile(name, info)
        directory.emitChanged("children", name)
