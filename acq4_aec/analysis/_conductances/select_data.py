"""Choosing the part of a sweep, and the part of its current, that VmT can use."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._findings import Finding
from ...electrode._artefacts import at_rails, robust_sd
from ...recording import Recording
from .._spikes.detect import detect_spikes
from .model import Trace
from .result import refusal

SHORTEST = 0.2  # s; the paper uses pieces of 0.25 s
# In s; a judgement: about twice the default τe, below which a piece shows no decay.
_SHORTEST_STRETCH = 5e-3
# Share of the trace left between the spikes; a judgement of when the cell is mostly firing.
_LEAST_SHARE = 0.4
_JUMP = 3e-3  # V in one sample: a reset or an artefact, never synaptic input
_PAST_CEILING = 6e-4  # s: two blocks
LEAVE_OUT = (
    "In a dynamic-clamp sweep the recorded current is the synaptic current itself: leave it out "
    "by giving the holding current alone, as in current=0 (--injected 0)."
)


def usable_stretches(
    recording: Recording, first: int, last: int, window: tuple[float, float], least: float
) -> tuple[NDArray[np.int64], float, list[Finding]]:
    """Return rows of (start, stop) between `first` and `last` that are free of spikes.

    `window` is the time cut before and after each spike, and `least` what must remain (s).
    The second value is the potential (V) above which the cell may be starting a spike.
    """
    dt, voltage = recording.dt, recording.voltage
    if (last - first) * dt < least:
        raise refusal(
            "too_short",
            f"The trace is too short: {(last - first) * dt:.3g} s, where the estimate needs "
            f"{least:.3g} s. Record for longer: 2.5 s gives σi to about 10%.",
        )
    if np.ptp(voltage[first:last]) < 1e-6:
        raise refusal(
            "flat",
            f"The voltage stays at {voltage[first] * 1e3:.1f} mV, so it tells nothing of "
            "conductances. Check that this is the channel of the membrane potential.",
        )
    before, after = (round(time / dt) for time in window)
    keep = np.zeros(len(recording), dtype=bool)
    keep[first:last] = True
    steps = np.abs(np.diff(voltage))
    jumps = np.flatnonzero(steps > max(_JUMP, 10 * robust_sd(np.diff(voltage))))
    events = np.union1d(detect_spikes(recording).indices, jumps)
    leading = np.diff(events, prepend=-math.inf) > 2e-3 / dt
    starts = np.maximum(events - before, 0)
    ceiling = _ceiling(voltage[first:last], voltage[starts[leading]])
    for event, start, leads in zip(events, starts, leading, strict=True):
        if leads:
            cut = _take_off(voltage, start, event, ceiling, dt)
        keep[cut if leads else max(cut, start) : event + after + 2] = False
    runs = np.flatnonzero(np.diff(keep, prepend=False, append=False)).reshape(-1, 2)
    stretches = runs[np.diff(runs)[:, 0] >= max(_SHORTEST_STRETCH / dt, 8)]
    left = int(np.diff(stretches).sum())
    share = left / (last - first)
    count = int((leading & (events >= first) & (events < last)).sum())
    if share < _LEAST_SHARE or left * dt < least:
        raise refusal(
            "mostly_spikes" if share < _LEAST_SHARE else "too_short",
            f"Cutting out {count} spike(s) leaves {left * dt:.3g} s, {share:.0%} of the trace; "
            f"the estimate needs {least:.3g} s and {_LEAST_SHARE:.0%}. Hold the cell below "
            "threshold, or record for longer.",
        )
    if (clipped := at_rails(voltage[keep]).mean()) > 2e-3:
        raise refusal(
            "clipped",
            f"The voltage sits on a limit in {clipped:.1%} of its samples between spikes. "
            "Lower the amplifier's gain or remove its offset, and record again.",
        )
    if not count:
        return stretches, math.inf, []
    message = (
        f"{count} spike(s) or jump(s) were cut out, with {1 - share:.0%} of the trace. Active "
        "currents between spikes count as synaptic, and the intervals do not allow for them."
    )
    if share > 0.85:
        return stretches, ceiling, [Finding("spiking", "info", message)]
    message += " Hold the cell lower if you can."
    return stretches, ceiling, [Finding("spiking", "warning", message)]


def _ceiling(voltage: Array, ahead_of_spikes: Array) -> float:
    """Return the potential from which spikes start, or infinity if they start from any.

    Dropping the rise before each spike, and no other rise, would select the data by its future
    and shrink σi by a third. So every point that follows one above this level goes unscored,
    whether or not a spike comes of it.
    """
    if not ahead_of_spikes.size:
        return math.inf
    level, middle, sd = np.median(ahead_of_spikes), np.median(voltage), robust_sd(voltage)
    return float(max(level, middle + sd)) if level > middle + sd / 2 else math.inf


def _take_off(voltage: Array, start: int, peak: int, ceiling: float, dt: float) -> int:
    """Move the start of a cut to just after the ceiling is passed, unless that is on the spike."""
    above = np.flatnonzero(voltage[start:peak] > ceiling)
    if not above.size:
        return start
    later = start + int(above[0]) + round(_PAST_CEILING / dt)
    later = min(later, start + int(np.argmax(np.append(voltage[start:peak], 1) > ceiling + 5e-3)))
    return later if later - start - above[0] > _PAST_CEILING / 2 / dt else start


def require_hidden_input(trace: Trace, total: float | None) -> None:
    """Refuse a sweep whose fluctuating current accounts for its voltage without any synapse."""
    if (conductance := explained_through(trace, total)) is not None:
        raise refusal(
            "current_explains_voltage",
            "The recorded current alone accounts for this voltage, through a conductance of "
            f"{conductance:.3g} nS, so no synaptic input is left to estimate. {LEAVE_OUT}",
        )


def explained_through(trace: Trace, total: float | None) -> float | None:
    """Return the conductance (nS) through which the current alone gives the voltage, if it does.

    Over spans of 4 ms, the charge on the membrane is fitted by the current and the potential.
    """
    span = max(round(4 / trace.dt), 2)
    starts = np.concatenate([np.arange(a, b - 2 * span, span) for a, b in trace.stretches])
    if starts.size < 20 or (np.diff(trace.kept(trace.current)) != 0).mean() < 0.5:
        return None

    def averaged(values: Array) -> Array:
        # A triangular weight, which keeps the recording noise out of the slope.
        return values[starts[:, None] + np.arange(2 * span)] @ np.bartlett(2 * span) / (span - 1)

    current = averaged(trace.current)
    charging = trace.capacitance * averaged(np.diff(trace.voltage)) / trace.dt
    design = np.column_stack([current, -averaged(trace.voltage), np.ones(starts.size)])
    weights = np.linalg.lstsq(design, charging, rcond=None)[0]
    explained = np.var(charging - design @ weights) < 0.05 * np.var(weights[0] * current)
    quiet = 2 * trace.leak if total is None else trace.leak + 0.3 * (total - trace.leak)
    return float(weights[1] / weights[0]) if explained and weights[1] < quiet * weights[0] else None
