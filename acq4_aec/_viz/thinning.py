"""Fewer points for drawing, with no peak lost. It imports neither matplotlib nor Qt."""

import numpy as np

from .._checks import Array


def thinned(times: Array, values: Array, width: int) -> tuple[Array, Array]:
    """Return the least and the greatest of every `width` samples, in their order of time."""
    if width <= 2 or not values.size:
        return np.array(times), np.array(values)
    bins = np.pad(values, (0, -values.size % width), mode="edge").reshape(-1, width)
    extremes = np.sort(np.stack([bins.argmin(axis=1), bins.argmax(axis=1)], axis=1), axis=1)
    kept = (extremes + width * np.arange(len(bins))[:, None]).ravel()
    return times[kept], values[kept]
