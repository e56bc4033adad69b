"""Arrays that stay in their file, and going through them in bounded memory."""

from __future__ import annotations

import math
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from ._checks import Array

# Samples beyond this many bytes stay on disk: about 90 s of one conductance at 10 kHz. Below it
# a result holds no file open, which on Windows would keep that file from being moved or deleted.
LONG_BYTES = 64 * 2**20
BLOCK = 2**16  # samples handled at a time; a few megabytes for all of a run's channels


def is_long(values: int) -> bool:
    """Tell whether this many doubles are better left on disk."""
    return 8 * values > LONG_BYTES


def mapped(path: str | os.PathLike[str], offset: int, shape: tuple[int, ...]) -> Array:
    """Return the doubles at byte `offset` of a file, read-only and loaded only where used."""
    with open(path, "rb") as file:
        return _view(file, offset, shape)


def spilled(parts: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """Join `parts` in a scratch file, which the system deletes when the array is gone."""
    with tempfile.TemporaryFile(prefix="acq4_aec_") as file:
        file.writelines(part.data for part in parts)
        file.flush()
        return _view(file, 0, shape)


def _view(file: IO[bytes], offset: int, shape: tuple[int, ...]) -> Array:
    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(memory, "<f8", math.prod(shape), offset).reshape(shape)


def mapping_of(array: Any) -> mmap.mmap | None:
    """Return the read-only mapping that `array` is a view of, if it is one."""
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, memoryview) and array.readonly and isinstance(array.obj, mmap.mmap):
        return array.obj
    return None


def release(array: Array) -> None:
    """Give back the pages of a mapped array that were read. Windows does so by itself."""
    if (memory := mapping_of(array)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        memory.madvise(mmap.MADV_DONTNEED)


def blocks(array: Array, overlap: int = 0) -> Iterator[tuple[int, Array]]:
    """Yield consecutive parts along the last axis, each with the index at which it begins."""
    for start in range(0, array.shape[-1] - overlap, BLOCK):
        yield start, array[..., start : start + BLOCK + overlap]
        release(array)


def statistics(values: Array) -> tuple[float, float, float]:
    """Return the mean, the standard deviation and the largest magnitude of a signal."""
    sums, peak = np.zeros(2), np.float64(0)
    for _, part in blocks(values):
        deviations = part - values[0]
        sums += deviations.sum(), np.square(deviations).sum()
        peak = np.maximum(peak, np.abs(part).max())
    mean, square = sums / values.size
    return float(values[0] + mean), float(np.sqrt(np.maximum(square - mean**2, 0))), float(peak)
