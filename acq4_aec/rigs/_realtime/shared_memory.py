"""Memory that the host and the loop process both see, and that goes when the last one lets go.

`multiprocessing.shared_memory` is not used: outside Windows it starts a tracker process for
each side, which removes the block when either one ends.
"""

from __future__ import annotations

import mmap
import os
import sys
import tempfile
import uuid
from contextlib import suppress


def create(size: int) -> tuple[mmap.mmap, str]:
    """Return a block of `size` zero bytes, and the name by which `attach` finds it."""
    if sys.platform == "win32":
        name = f"acq4_aec_{uuid.uuid4().hex}"
        return attach(name, size), name
    # A file on disk would do, but writing it back stalls whoever touches its pages.
    folder = "/dev/shm" if _has_room("/dev/shm", size) else None
    handle, name = tempfile.mkstemp(prefix="acq4_aec_", dir=folder)
    try:
        if hasattr(os, "posix_fallocate"):  # Fail now, not with a bus error during the run.
            os.posix_fallocate(handle, 0, size)
        os.ftruncate(handle, size)
        return mmap.mmap(handle, size), name
    except BaseException:
        forget(name)
        raise
    finally:
        os.close(handle)


def attach(name: str, size: int) -> mmap.mmap:
    """Return the block that `create` named."""
    if sys.platform == "win32":
        return mmap.mmap(-1, size, tagname=name)
    with open(name, "r+b") as file:
        return mmap.mmap(file.fileno(), size)


def forget(name: str) -> None:
    """Remove the name, so that nothing is left behind however the processes end."""
    if sys.platform != "win32":
        with suppress(FileNotFoundError):
            os.unlink(name)


def _has_room(folder: str, size: int) -> bool:
    if sys.platform == "win32" or not os.access(folder, os.W_OK):
        return False
    status = os.statvfs(folder)
    return status.f_bavail * status.f_frsize > size
