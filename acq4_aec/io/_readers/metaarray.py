"""MetaArray (.ma) files. The MetaArray package writes them, but its reader evaluates their text."""

from __future__ import annotations

import ast
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._errors import FileError
from ..._mapped import is_long, mapped
from .._files import reading, require_values
from .hdf5 import open_hdf5

RUN = "info/2/AEC/run"  # what a dynamic-clamp run has beyond a sweep
INJECTED = "injected"  # a channel: the whole current of a clamp's own sweep under a dynamic clamp
_SWEEP_OF_RUN = "info/2/AEC/dynamic_clamp"


def read_metaarray(path: Path, *, with_data: bool = True) -> tuple[np.ndarray, list[dict]]:
    """Return a file's array and its info: one dict for each axis, then one for the whole.

    The arrays of a long dynamic-clamp run stay on disk, and no limit of size applies to them.
    """
    with reading(path, "MetaArray file"):
        with open(path, "rb") as start:
            if start.read(2) == b"{'":
                raise FileError(
                    f"{path} is a MetaArray in the old format that is not HDF5. Open it in "
                    "ACQ4 and write it again, or export its channels as .npy."
                )
        with open_hdf5(path) as file:
            is_run = RUN in file or _SWEEP_OF_RUN in file
            if not is_run:
                require_values(path, file["data"].size, file["data"].dtype.itemsize)
            info = _node(file["info"], path, is_run)
            if len(info) != file["data"].ndim + 1 or not all(isinstance(i, dict) for i in info):
                raise ValueError("its description does not fit its data")
            if RUN in file:  # ACQ4 loads all of the info, so a long run has these beside it.
                beside = set(file) - {"data", "info"}
                info[-1]["AEC"]["run"] |= {key: _node(file[key], path, True) for key in beside}
            return (_node(file["data"], path, is_run) if with_data else np.empty(0)), list(info)


def metaarray_bytes(data: np.ndarray, info: list[dict], *, checksums: bool = False) -> memoryview:
    """Return the content of a MetaArray file. With `checksums`, damage to an array is detected."""
    from MetaArray import MetaArray

    # Built in memory, because HDF5 does not recover from a disk that fills while it writes.
    content = io.BytesIO()
    MetaArray(data, info=info).writeHDF5(content, compression="gzip" if checksums else None)
    return content.getbuffer()


def metaarray_outline(
    info: list[dict], shapes: Mapping[str, tuple[int, ...]]
) -> tuple[list[tuple[int, bytes]], dict[str, int]]:
    """Lay out a MetaArray file whose arrays of doubles are too large to be built in memory.

    `shapes` has each array's name in the file, "data" among them. Returns the pieces of the file
    but for those arrays, each with its offset, and the offset at which each array goes.
    """
    from MetaArray import MetaArray

    with h5py.File(outline := _Outline(), "w") as file:
        file.attrs["MetaArray"] = MetaArray.version
        MetaArray(np.empty(0)).writeHDF5Meta(file, "info", info)
        offsets = {}
        for name, shape in shapes.items():
            plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            space = h5py.h5s.create_simple(shape)
            array = h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, space, plan)
            offsets[name] = array.get_offset()
    return outline.pieces, offsets


class _Outline(io.RawIOBase):
    """A file that keeps only what is written to it, however far apart."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self._at = self._size = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def write(self, content: Any) -> int:
        self.pieces.append((self._at, piece := bytes(content)))
        self._size = max(self._size, self.seek(len(piece), 1))
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        found, at = bytearray(len(buffer)), self._at
        for start, piece in self.pieces:
            low, high = max(start, at), min(start + len(piece), at + len(found))
            if low < high:
                found[low - at : high - at] = piece[low - start : high - start]
        memoryview(buffer).cast("B")[:] = found
        self._at += len(found)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        if size is not None and size > self._size:  # HDF5 refuses a file that is shorter.
            self.pieces.insert(0, (size - 1, b"\0"))
            self._size = size
        return self._size


def _node(node: h5py.Group | h5py.Dataset, path: Path, is_run: bool) -> Any:
    if isinstance(node, h5py.Dataset):
        # What a run really has on disk cannot swell in memory, as compressed zeros would.
        stored = is_run and node.dtype == "<f8" and node.id.get_storage_size() >= node.nbytes
        if not stored:
            require_values(path, node.size or 0, node.dtype.itemsize)
        elif is_long(node.size) and (offset := node.id.get_offset()) is not None:
            return mapped(path, offset, node.shape)
        return node[()]
    items = {key: _attribute(value) for key, value in node.attrs.items()}
    kind = items.pop("_metaType_")
    items.update((key, _node(node[key], path, is_run)) for key in node)
    if kind == "dict":
        return items
    ordered = [items[str(index)] for index in range(len(items))]
    return tuple(ordered) if kind == "tuple" else ordered


def _attribute(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if not isinstance(value, str):
        return value
    # What the repr of a numpy boolean or string looks like since numpy 2.
    text = {"np.True_": "True", "np.False_": "False"}.get(value, value)
    if text.startswith("np.str_("):
        text = text.removeprefix("np.str_")
    try:
        return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return value  # The repr of some object: kept as text.
