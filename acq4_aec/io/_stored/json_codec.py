"""Nested values as one line of ASCII JSON, which every container of ACQ4's keeps intact."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from typing import Any

import numpy as np


def to_text(value: Any) -> str:
    """Encode built-in values and float arrays exactly; anything else becomes its `str`."""
    return json.dumps(_tagged(value), separators=(",", ":"), default=str)


def from_text(text: str) -> Any:
    """Undo `to_text`."""
    return json.loads(text, object_hook=_untagged)


def _tagged(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind == "f":
        return {"__float64__": base64.b64encode(value.astype("<f8").tobytes()).decode("ascii")}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _tagged(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return {"__tuple__": [_tagged(item) for item in value]}
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    return value


def _untagged(items: dict[str, Any]) -> Any:
    if "__float64__" in items:
        return np.frombuffer(base64.b64decode(items["__float64__"], validate=True), "<f8")
    return tuple(items["__tuple__"]) if "__tuple__" in items else items
