"""Opening HDF5 files without the endless loop that a damaged one can start.

HDF5 keeps strings in "global heaps", and walks each by the sizes of its objects. A sector of zeros,
as a power cut leaves, is an object of no size: the library never returns, not even on Ctrl+C.
"""

from __future__ import annotations

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

_HEAP = b"GCOL\x01\0\0\0"
_HEADER = struct.Struct("<H6xQ")  # of an object: its index and its size; the heap's is as long


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading. Reading a string from a damaged heap raises ValueError."""
    with _Watched(io.FileIO(path)) as source, h5py.File(source, "r") as file:
        yield file


class _Watched(io.BufferedReader):
    """Checks each heap as the library asks for it, so the cost does not grow with the data."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer)
        if bytes(memoryview(buffer)[: len(_HEAP)]) == _HEAP:
            self._check_heap(start)
            self.seek(start + count)
        return count

    def _check_heap(self, start: int) -> None:
        self.seek(start)
        size = _HEADER.unpack(self.read(_HEADER.size))[1]
        if start + size > os.fstat(self.fileno()).st_size:
            raise ValueError("its text runs past its end")
        heap, at = self.read(max(size - _HEADER.size, 0)), 0
        while at + _HEADER.size <= len(heap):
            index, size = _HEADER.unpack_from(heap, at)
            # Object 0 is the free space, whose size counts its header. Others are padded to 8.
            step = _HEADER.size + -(-size // 8) * 8 if index else size
            if not 0 < step <= len(heap) - at:
                raise ValueError("part of its text has been overwritten")
            at += step
