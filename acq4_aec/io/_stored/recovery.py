"""Stores a run that its host will not collect, or could not store where it was asked to."""

from __future__ import annotations

import os
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from ...clamp._run import ClampRun
from .._files import writable_folder


def checked_folder(folder: str | os.PathLike[str] | None) -> str:
    """Make the recovery folder if need be, and return its full path once it has taken a file."""
    return writable_folder(folder, "recovery folder") if folder else tempfile.gettempdir()


def save_copy(run: ClampRun, folder: str | None = None) -> Path:
    """Save a run under a name of its own in `folder`, by default the temporary one."""
    from .run import save_run

    name = f"acq4_aec_recovered_{time.strftime('%Y%m%d_%H%M%S')}_{uuid.uuid4().hex[:6]}.ma"
    os.makedirs(folder := folder or tempfile.gettempdir(), exist_ok=True)
    return save_run(run, Path(folder, name))


def store(run: Callable[[], ClampRun], folder: str | os.PathLike[str]) -> tuple[bool, str]:
    """Save ``run()`` in `folder`, or else in the temporary one. Never raises.

    Returns whether it is stored, and a sentence that says where, or why not.
    """
    failures = []
    for place in dict.fromkeys((os.fspath(folder), tempfile.gettempdir())):
        try:
            return True, f"A copy of the run is in {save_copy(run(), place)}."
        except Exception as error:
            failures.append(f"in {place} ({error})")
    return False, f"A copy of the run could not be stored {', nor '.join(failures)}."
