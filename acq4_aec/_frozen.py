"""What keeps results immutable: a read-only mapping, and read-only arrays."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np


class FrozenMap(Mapping[str, Any]):
    """A private deep copy of a mapping. Unlike `MappingProxyType`, it can be pickled."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        self._items = deepcopy(dict(items or {}))

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


class FrozenArrays:
    """Base of a frozen dataclass whose arrays must be read-only too."""

    def __post_init__(self) -> None:
        for value in self.__dict__.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
