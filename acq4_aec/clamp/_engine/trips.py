"""The plain limits that trip the loop. Each check returns a trip code, or zero."""

import math
from typing import Any

from ..._numba import inner
from . import records as at

summing = inner(fastmath={"reassoc", "contract"})  # may add in any order, and so in parallel

# V. A current that takes a cell beyond these puts it at risk. They lie 10 mV inside the range of
# -130 to +50 mV that the guards keep it in.
LOWEST_SAFE, HIGHEST_SAFE = -0.12, 0.04
HIGHEST_SPIKE = 0.07  # V; above the sodium reversal potential


@inner
def check_timing(head: Any, ticks: float) -> int:
    gap = ticks * head.dt
    if gap > head.worst_gap:
        head.worst_gap = gap
    missed = math.floor(ticks - 0.5) if ticks >= 1.5 else 0
    head.missed += missed
    # A bucket that missed time fills, and that drains at the share which is tolerated.
    backlog = head.backlog + missed * head.dt - head.max_missed * gap
    head.backlog = backlog if backlog > 0 else 0.0
    if gap > head.max_gap:
        return at.STALL
    return at.MISSED_TICKS if backlog > head.max_gap else 0


@inner
def check_voltage(c: Any, raw: float, voltage: float) -> int:
    if not math.isfinite(raw):
        return at.NOT_FINITE
    if abs(raw) >= c.input_range:
        return at.CLIPPED
    return 0 if c.lowest <= voltage <= c.highest else at.IMPLAUSIBLE


@inner
def check_saturation(c: Any, wanted: float, step: float) -> int:
    if abs(wanted) > c.max_current:
        c.saturation += step
    elif c.saturation > 0:
        c.saturation -= step
    return at.SATURATION if c.saturation > c.max_saturation else 0
