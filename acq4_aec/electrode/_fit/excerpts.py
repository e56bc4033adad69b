"""The parts of ordinary sweeps that show the electrode, and the current that was meant in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._checks import Array
from ...recording import Recording
from .._artefacts import is_stepped, outside_spikes, robust_sd, spikes_between_steps
from .._full_kernel import Excerpt
from .._least_squares import Correlator

# Kept before and after a step (s): a baseline, and three kernels' lengths. What a cell does later
# in a long step is its own affair.
_BEFORE, _AFTER = 0.025, 0.06
_MOST_SAMPLES = 120_000  # 6 s at 20 kHz; by then the models limit the result, and not the noise
_DEAD = 0.05  # of the usual volts per ampere; firing leaves several times this
_EDGE = 5e-4  # s within which a current monitor follows a step


def without_monitor_noise(sweeps: Sequence[Recording]) -> list[Recording]:
    """Return the sweeps, with clean steps where the current is a noisy monitor's view of steps.

    That noise never reached the cell. Beside a few edges it would be most of the current's fast
    change, and the electrode would seem not to respond.
    """
    found = [_levels(sweep) for sweep in sweeps]
    # A sweep that is noise alone may be a weak stimulus, unless others have that noise on steps.
    monitor = max((noise for levels, noise in filter(None, found) if np.ptp(levels)), default=0.0)
    return [
        replace(sweep, current=each[0], holding=each[0][0])
        if each and each[1] < 1.5 * monitor
        else sweep
        for sweep, each in zip(sweeps, found, strict=True)
    ]


def _levels(sweep: Recording) -> tuple[Array, float] | None:
    """The current as steps, and the SD of its noise; None if it is anything else."""
    current, span = sweep.current, max(round(_EDGE / sweep.dt), 2)
    if current.size < 20 * span:
        return None
    moved = current[span:] - current[:-span]
    if not (noise := robust_sd(moved) / np.sqrt(2)):
        return None
    moving = maximum_filter1d(np.pad(np.abs(moved) > 8 * noise, (span, 0)), 2 * span + 1)
    if moving.mean() > 0.2 or moving[0]:
        return None
    # Each sample's flat run: the one that it is in, or else the last before it.
    run = np.append(0, (moving[:-1] & ~moving[1:]).cumsum())
    means = np.bincount(run, current * ~moving) / np.bincount(run, ~moving)
    levels = means[run]
    left = (current - levels) * ~moving
    if left.std() > 1.3 * noise:
        return None
    steps = np.diff(sweep.voltage)
    steps = steps.clip(*np.array([-4, 4]) * robust_sd(steps))
    agreement = Correlator(np.pad(np.diff(left), 2 * span), 4 * span + 1)(steps)
    if np.abs(agreement).max() > 8 * np.diff(left).std() * np.linalg.norm(steps):
        return None  # the voltage follows it
    following = np.append(means, means[-1])[run + 1]
    nearest = np.where(np.abs(current - levels) <= np.abs(current - following), levels, following)
    edges = np.where(np.abs(current - nearest) < 3.5 * noise, nearest, current)
    return np.where(moving, edges, levels), float(noise)


def activity(sweep: Recording, start: int, stop: int) -> float:
    """How much a stretch can tell of the electrode: the sum of its current's squared changes."""
    changes = np.diff(sweep.current[max(start - 1, 0) : stop])
    return float(changes @ changes)


def spans(sweep: Recording, edges: Sequence[int]) -> list[tuple[int, int]]:
    """Return the stretches to measure a kernel on: around each step, or else each window."""
    if not is_stepped(sweep.current, sweep.dt):
        return list(pairwise(edges))
    changes = np.abs(np.diff(sweep.current))
    steps = np.flatnonzero(changes > 0.1 * changes.max()) + 1
    before, after = round(_BEFORE / sweep.dt), round(_AFTER / sweep.dt)
    found: list[tuple[int, int]] = []
    for step in steps.tolist():
        start, stop = max(step - before, 0), min(step + after, len(sweep))
        # Steps close together stay in one stretch, up to a window's length.
        if found and start < found[-1][1] and stop - found[-1][0] <= max(edges[1], 2 * after):
            start = found.pop()[0]
        found.append((start, stop))
    return found


def longest_quiet(excerpts: Sequence[Excerpt]) -> int:
    """Return the most samples that follow any one step before a spike or the excerpt's end."""
    longest = 0
    for each in excerpts:
        dt, changes = each.recording.dt, np.abs(np.diff(each.current))
        spikes = spikes_between_steps(each.voltage, each.current, dt)
        ends = np.flatnonzero(np.append(~outside_spikes(spikes, each.current.size, dt), True))
        steps = np.flatnonzero(changes > 0.1 * changes.max())
        longest = max(longest, (ends[np.searchsorted(ends, steps)] - steps).max(initial=0))
    return int(longest)


def responsive(excerpts: Sequence[Excerpt]) -> Array:
    """One for each excerpt, or zero where the command evidently never reached the cell."""
    slopes = np.array(
        [abs(np.cov(e.voltage, e.current)[0, 1]) / (e.current.var() + 1e-40) for e in excerpts]
    )
    return np.asarray(slopes >= _DEAD * np.percentile(slopes, 75), dtype=np.float64)


def most_telling(sizes: Sequence[int], activities: Array) -> list[int]:
    """Return, in their order, the indices of the most active stretches that are worth measuring."""
    ranked = np.argsort(-activities, kind="stable")
    earlier = np.cumsum(np.take(sizes, ranked)) - np.take(sizes, ranked)
    worth = (earlier < _MOST_SAMPLES) & (activities[ranked] > 1e-4 * activities.max())
    return sorted(ranked[worth].tolist())
