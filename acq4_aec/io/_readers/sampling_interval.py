"""The sampling interval of a column of times."""

from __future__ import annotations

import numpy as np


def even_step(times: np.ndarray) -> float | None:
    """Return the step of evenly rising times, allowing for their rounding; otherwise None."""
    if times.size < 2 or not np.isfinite(times).all() or not times[-1] > times[0]:
        return None
    span, count = float(times[-1] - times[0]), times.size - 1
    step = span / count
    wander = float(np.abs(times - times[0] - step * np.arange(times.size)).max())
    if wander > 0.45 * step or np.abs(np.diff(times) - step).max() > 0.5 * step:
        return None
    # A round rate or interval that explains the times within their rounding is the true one.
    for digits in (3, 5):
        for exact in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(exact * count - span) <= wander + 1e-12 * span:
                return exact
    return step


def unevenness(times: np.ndarray) -> str:
    """Say where times that `even_step` rejects are most irregular."""
    if times.size < 2:
        return "it has a single sample"
    with np.errstate(invalid="ignore"):
        steps = np.nan_to_num(np.diff(times), nan=0.0, posinf=0.0, neginf=0.0)
    usual = float(np.median(steps))
    worst = int(np.abs(steps - usual).argmax())
    return (
        f"its times are not evenly spaced: sample {worst + 1} is at {times[worst + 1]:.9g}, after "
        f"{times[worst]:.9g}, where the usual step is {usual:.6g}. Rows may be missing or "
        "repeated, or the times rounded too coarsely"
    )
