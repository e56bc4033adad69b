"""MetaArray (.ma) files. The MetaArray package writes them, but its reader evaluates their text."""

from __future__ import annotations

import ast
import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._errors import FileError
from .._files import reading, require_values
from .hdf5 import open_hdf5


def read_metaarray(path: Path, *, with_data: bool = True) -> tuple[np.ndarray, list[dict]]:
    """Return a file's array and its info: one dict for each axis, then one for the whole."""
    with reading(path, "MetaArray file"):
        with open(path, "rb") as start:
            if start.read(2) == b"{'":
                raise FileError(
                    f"{path} is a MetaArray in the old format that is not HDF5. Open it in "
                    "ACQ4 and write it again, or export its channels as .npy."
                )
        with open_hdf5(path) as file:
            require_values(path, file["data"].size, file["data"].dtype.itemsize)
            info = _node(file["info"], path)
            if len(info) != file["data"].ndim + 1 or not all(isinstance(i, dict) for i in info):
                raise ValueError("its description does not fit its data")
            return (file["data"][()] if with_data else np.empty(0)), list(info)


def metaarray_bytes(data: np.ndarray, info: list[dict], *, checksums: bool = False) -> memoryview:
    """Return the content of a MetaArray file. With `checksums`, damage to an array is detected."""
    from MetaArray import MetaArray

    # Built in memory, because HDF5 does not recover from a disk that fills while it writes.
    content = io.BytesIO()
    MetaArray(data, info=info).writeHDF5(content, compression="gzip" if checksums else None)
    return content.getbuffer()


def _node(node: h5py.Group | h5py.Dataset, path: Path) -> Any:
    if isinstance(node, h5py.Dataset):
        require_values(path, node.size or 0, node.dtype.itemsize)
        return node[()]
    items = {key: _attribute(value) for key, value in node.attrs.items()}
    kind = items.pop("_metaType_")
    items.update((key, _node(node[key], path)) for key in node)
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
