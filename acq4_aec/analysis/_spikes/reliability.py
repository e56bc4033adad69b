"""Reliability and precision of spike times across repeats of one stimulus."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import Array, positive
from ..._errors import InputError
from ..._findings import Finding
from ..._frozen import FrozenArrays
from ...recording import Recording
from .detect import Spikes, spikes_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpikeReliability(FrozenArrays):
    """How well spikes repeat. Made by `spike_reliability`.

    Attributes
    ----------
    reliability : float
        The share of all spikes that belong to events.
    chance : float
        The same after shifting the trials against each other.
    precision : float
        The mean of `event_jitter` (s); NaN without events.
    correlation : float
        Mean cosine between pairs of trains, each smoothed by a Gaussian of SD ``window / 2``.
    event_times, event_jitter, event_share : ndarray
        For each event: mean and SD of its spike times (s), and the share of trials that fired.
    trials : tuple of Spikes
    window : float
    findings : tuple of Finding
    """

    reliability: float
    chance: float
    precision: float
    correlation: float
    event_times: Array
    event_jitter: Array
    event_share: Array
    trials: tuple[Spikes, ...]
    window: float
    findings: tuple[Finding, ...]

    def plot(self) -> Figure:
        """Draw the raster with its events, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.spikes import reliability_figure

        return reliability_figure(self)

    def __repr__(self) -> str:
        return (
            f"<SpikeReliability: {self.reliability:.2f} (chance {self.chance:.2f}), precision "
            f"{self.precision * 1e3:.2f} ms, {self.event_times.size} events in "
            f"{len(self.trials)} trials>"
        )


def spike_reliability(
    trials: Iterable[Recording | Spikes], *, window: float = 4e-3
) -> SpikeReliability:
    """Compare the spike times of sweeps that had the same frozen noise.

    An event is a moment at which at least half of the trials, and at least two, fire within
    `window` (s) on either side. Each trial gives an event one spike at most.

    The finding ``not_frozen`` says that the trials' currents hardly correlate.

    Parameters
    ----------
    trials : iterable of Recording or Spikes
    window : float
        In seconds.

    Returns
    -------
    SpikeReliability
    """
    if (window := positive("window", window)) > 0.5:
        raise InputError(f"window is {window:g}, too large for seconds. 4 ms is 4e-3.")
    given = list(trials) if isinstance(trials, Iterable) else [trials]
    if len(given) < 2:
        raise InputError(f"Reliability needs a list of two or more trials, and has {len(given)}.")
    found = tuple(spikes_of(trial, 0, "Reliability") for trial in given)
    durations = [spikes.recording.duration for spikes in found]
    if np.ptp(durations) > 0.01 * max(durations):
        raise InputError(
            f"The trials last from {min(durations):g} to {max(durations):g} s. "
            "Pass repeats of one stimulus."
        )
    trains = [spikes.times for spikes in found]
    if not (total := sum(map(len, trains))):
        raise InputError(f"None of the {len(trains)} trials has a spike. Use a stronger stimulus.")
    events = _events(trains, window)
    jitter = np.array([event.std(ddof=1) for event in events])
    shifts = np.random.default_rng(0).uniform(0, durations[0], (5, len(trains)))
    shifted = (
        [(train + by) % durations[0] for train, by in zip(trains, row, strict=True)]
        for row in shifts
    )
    findings = {finding.code: finding for spikes in found for finding in spikes.findings}
    return SpikeReliability(
        reliability=sum(map(len, events)) / total,
        chance=float(np.mean([sum(map(len, _events(each, window))) for each in shifted])) / total,
        precision=float(jitter.mean()) if events else math.nan,
        correlation=_correlation(trains, window / 2),
        event_times=np.array([event.mean() for event in events]),
        event_jitter=jitter,
        event_share=np.array([event.size / len(trains) for event in events]),
        trials=found,
        window=window,
        findings=(*findings.values(), *_unfrozen([spikes.recording for spikes in found])),
    )


def _events(trains: list[Array], window: float) -> list[Array]:
    """The spike times of each event, in order. The densest moments claim their spikes first."""
    times = np.concatenate(trains)
    owners = np.repeat(np.arange(len(trains)), [train.size for train in trains])[times.argsort()]
    times = np.sort(times)
    free, events = np.ones(times.size, bool), []
    for seed in np.argsort(-_density(times, times, window / 2), kind="stable"):
        if not free[seed]:
            continue
        centre = times[seed]
        for _ in range(2):
            near = np.arange(*np.searchsorted(times, [centre - window, centre + window]))
            near = near[free[near]]
            near = near[np.abs(times[near] - centre).argsort()]
            members = near[np.unique(owners[near], return_index=True)[1]]
            centre = times[members].mean()
        if members.size >= max(2, len(trains) / 2):
            free[members] = False
            events.append(times[members])
    return sorted(events, key=np.mean)


def _density(at: Array, times: Array, sd: float) -> Array:
    """The sum, at each of `at`, of unit-height Gaussians on the sorted `times`."""
    first, last = np.searchsorted(times, [at - 5 * sd, at + 5 * sd])
    total = np.zeros(at.size)
    for step in range(int((last - first).max(initial=0))):
        has = first + step < last
        total[has] += np.exp(-0.5 * ((times[first[has] + step] - at[has]) / sd) ** 2)
    return total


def _correlation(trains: list[Array], sd: float) -> float:
    # The product of two smoothed trains is a sum of Gaussians that are √2 times as wide.
    width = math.sqrt(2) * sd
    sized = [(train, math.sqrt(_density(train, train, width).sum())) for train in trains]
    cosines = [
        _density(a, b, width).sum() / (size_a * size_b) if size_a * size_b else 0.0
        for (a, size_a), (b, size_b) in combinations(sized, 2)
        if size_a or size_b
    ]
    return float(np.mean(cosines))


def _unfrozen(recordings: list[Recording]) -> list[Finding]:
    first = recordings[0]
    for number, other in enumerate(recordings[1:], 2):
        current = np.interp(first.times, other.times, other.current)
        # Lenient, because a dynamic clamp's current also follows each trial's own spikes.
        if np.ptp(current) and np.ptp(first.current):
            likeness = np.corrcoef(first.current, current)[0, 1]
            if likeness < 0.3:
                message = (
                    f"The currents of trials 1 and {number} hardly correlate ({likeness:.2f}). "
                    "Give the noise a fixed seed, so that every trial has the same stimulus."
                )
                return [Finding("not_frozen", "warning", message)]
    return []
