"""Fewer points for drawing, with no peak lost. It imports neither matplotlib nor Qt."""

import numpy as np

from .._checks import Array
from .._mapped import BLOCK, release


def thinned(times: Array, values: Array, width: int) -> tuple[Array, Array]:
    """Return the least and the greatest of every `width` samples, in their order of time."""
    if width <= 2 or not values.size:
        return np.array(times), np.array(values)
    parts, size = [], width * max(BLOCK // width, 1)
    for start in range(0, values.size, size):  # A long run stays on disk.
        block = values[start : start + size]
        bins = np.pad(block, (0, -block.size % width), mode="edge").reshape(-1, width)
        extremes = np.sort(np.stack([bins.argmin(axis=1), bins.argmax(axis=1)], axis=1), axis=1)
        kept = start + (extremes + width * np.arange(len(bins))[:, None]).ravel()
        parts.append((times[kept], values[kept]))
        release(values)
    return np.concatenate([t for t, _ in parts]), np.concatenate([v for _, v in parts])
