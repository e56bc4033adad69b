"""What the guards do in each accident, and how often they trip a sound run.

`python -m benchmarks.accidents` prints a table of the accidents on two of the rigs.

Each fault is put between a virtual rig and the compiled step, once from the start and once in
mid-sweep. The table gives the worse of the two: the time to trip (ms) / the true potential furthest
from rest (mV). A dash means no trip in 0.25 s. `_mishaps` has the rigs, protocols and faults. What
a test of the input does to a sound cell is measured against the same run with `check_input=False`.
"""

from types import SimpleNamespace

import numpy as np

import acq4_aec as aec
from acq4_aec.clamp._engine import records as at

from ._common import row
from ._mishaps import ACCIDENTS, Mishap, calibration, ordinary, play, protocols, setups, untuned

ONSETS, AFTER = (0.0, 0.05), 0.25  # s
SOUND = 0.5  # s for each ordinary case
SAFE = -0.13, 0.05  # V
SMALL_SOMA, HARSHEST = "MultiClamp, tree", ("Command gain × 5", "Voltage clamp mode")
SHOWN = "sharp", "patch"


def accidents(setup):
    """Return, by accident and protocol, the outcomes from each onset."""
    loops = protocols(setup)
    return {
        (name, protocol): [play(loop, setup, mishap, onset, AFTER)[:3] for onset in ONSETS]
        for name, mishap in ACCIDENTS.items()
        for protocol, loop in loops.items()
    }


def small_soma():
    """Yield the rows of the accidents that a small soma follows within two ticks."""
    setup = setups()[SMALL_SOMA]
    loops, onsets = protocols(setup).values(), np.random.default_rng(0).uniform(0, 0.2, 50)
    for name in HARSHEST:
        cases = [(loop, *case) for loop in loops for case in enumerate(onsets, 100)]
        seen = np.array([play(k, setup, ACCIDENTS[name], t, 0.02, n)[1:3] for k, n, t in cases])
        outside = np.count_nonzero((seen[:, 0] < SAFE[0]) | (seen[:, 1] > SAFE[1]))
        yield row(f"Out of range in {len(seen)} onsets: {name}", outside, "runs", at_most=0)
        furthest = max(seen.ravel(), key=lambda v: abs(v - np.mean(SAFE)))
        yield row(f"Furthest true potential of those: {name}", furthest * 1e3, "mV")
    # A current is set one tick ahead, so two ticks of it are out before a sample can stop it.
    loop = aec.Controller(aec.Current(-2e-9, stop=2 * setup.dt), calibration(setup))
    loop = loop.replace(check_input=False, min_voltage=-1.0)
    lowest = play(loop, setup, ACCIDENTS[HARSHEST[0]], 0, 0.002).lowest
    yield row("After only two ticks of −2 nA at five times the gain", lowest * 1e3, "mV")


def held_out():
    """Yield the rows of every accident on the rigs that the guards were not tuned on."""
    seen = np.array(
        [
            play(loop, setup, mishap, onset, 0.08, seed)[1:3]
            for setup in untuned()
            for loop in protocols(setup).values()
            for mishap in ACCIDENTS.values()
            for seed, onset in enumerate((0, 0.02, 0.033, 0.05, 0.071))
        ]
    )
    outside = np.count_nonzero((seen[:, 0] < SAFE[0]) | (seen[:, 1] > SAFE[1]))
    yield row(f"Out of range in {len(seen)} accidents on untuned rigs", outside, "runs", at_most=0)
    yield row("Lowest true potential of those", seen.min() * 1e3, "mV")
    yield row("Highest true potential of those", seen.max() * 1e3, "mV")


def spike_times(truth, dt):
    before = np.flatnonzero((truth[1:] > 0) & (truth[:-1] <= 0))
    return (before - truth[before] / (truth[before + 1] - truth[before])) * dt


def first_test(seen, untested, dt):
    """How far a run's first test moves the potential (V) and the next spike (s)."""
    flags = np.append(seen.rows[:, -1].astype(int) & at.TESTED, 0)
    start = np.argmax(flags > 0)
    stop = start + np.argmin(flags[start:] > 0) + 2  # Its last current shows two samples later.
    spikes = (spike_times(run.truth[start:], dt) for run in (seen, untested))
    shift = next((abs(one - other) for one, other in zip(*spikes, strict=False)), np.nan)
    return np.abs(seen.truth - untested.truth)[:stop].max(), shift


def sound_runs(setup, seeds):
    """Yield each ordinary run's kind, false trips, overloads, tests, spikes and `first_test`."""
    for loop in protocols(setup).values():
        unchecked = loop.replace(check_input=False)
        for kind, cases in ordinary(setup).items():
            for case, seed in ((case, seed) for case in cases for seed in seeds):
                seen = play(loop, setup, case, 0.03, SOUND, seed)
                tripped, overloaded = not np.isnan(seen.delay), False
                if tripped:  # A cell that outdoes the current limit is rightly given up.
                    since = seen.rows[round(0.03 / setup.dt) :][: round(seen.delay / setup.dt) + 1]
                    overloaded = np.mean(np.abs(since[:, 3]) >= 2e-9) > 0.5 and loop._engine.head[
                        "trip"
                    ] in (at.SATURATION, at.OSCILLATION)
                spikes, moved = spike_times(seen.truth, setup.dt).size, (np.nan, np.nan)
                if seen.tests and not tripped:
                    untested = play(unchecked, setup, case, 0.03, SOUND, seed)
                    moved = first_test(seen, untested, setup.dt)
                yield kind, tripped and not overloaded, overloaded, seen.tests, spikes, *moved


def entry(outcomes):
    """The longest time to a trip, and the potential furthest from rest."""
    delays, *extremes = np.array(outcomes).T
    furthest = max(np.ravel(extremes), key=lambda v: abs(v + 0.07))
    delay = "–" if np.isnan(delays).any() else f"{delays.max() * 1e3:.0f}"
    return f"{delay} / {furthest * 1e3:.0f}".replace("-", "−")


def table(results):
    names = list(dict.fromkeys(protocol for _, protocol in results[SHOWN[0]]))
    heads = [f"{rig.capitalize()}: {name.lower()}" for rig in SHOWN for name in names]
    lines = [["Accident", *heads], ["---"] * (1 + len(heads))]
    lines += [[k, *(entry(results[rig][k, p]) for rig in SHOWN for p in names)] for k in ACCIDENTS]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines).replace(" --- ", "---")


def rows(options, results=None):
    results = {} if results is None else results
    results |= {name: accidents(setup) for name, setup in setups().items()}
    for name, found in results.items():
        _, lowest, highest = np.array(list(found.values())).reshape(-1, 3).T
        yield row(
            f"Lowest true potential: {name}", lowest.min() * 1e3, "mV", at_least=SAFE[0] * 1e3
        )
        yield row(
            f"Highest true potential: {name}", highest.max() * 1e3, "mV", at_most=SAFE[1] * 1e3
        )

    yield from small_soma()
    yield from held_out()

    sharp = setups()["sharp"]
    noise = protocols(sharp)["Noise"]
    for kind, cell in (("passive", {}), ("spiking", {"spiking": True})):
        falls = [Mishap(resistance=left, cell=cell) for left in (0.8, 0.78, 0.76, 0.73)]
        delays = [
            play(noise, sharp, f, 0, 0.3, seed).delay for f in falls for seed in range(20, 70)
        ]
        slowest = np.max(delays) * 1e3
        yield row(
            f"Slowest trip of 200 as Re falls by 20 to 27%: {kind}", slowest, "ms", at_most=200
        )

    seeds = range(40, 43 if options.full else 41)
    runs = [run for setup in setups().values() for run in sound_runs(setup, seeds)]
    for kind in dict.fromkeys(run[0] for run in runs):
        false = [run[1] for run in runs if run[0] == kind]
        yield row(f"False trips in {len(false)} runs: {kind}", sum(false), "runs", at_most=0)
    _, overloads, tests, spikes = np.sum([run[1:5] for run in runs], axis=0)
    yield row("Trips of runs that were at the limit for most of the time", overloads, "runs")
    yield row(f"Tests of the input in {len(runs)} runs with {spikes} spikes", tests, "tests")
    moved = np.array([run[5:] for run in runs]).T * 1e3
    for what, unit, sizes in zip(("potential", "next spike"), ("mV", "ms"), moved, strict=True):
        sizes = sizes[np.isfinite(sizes)]
        for name, share in (("median", 50), ("nine in ten", 90), ("most", 100)):
            about = f"The first test in {sizes.size} runs moves the {what}: {name}"
            yield row(about, np.percentile(sizes, share), unit)


if __name__ == "__main__":
    measured, options = {}, SimpleNamespace(full=False)
    summary = [f"{line.what}: {line.measured}" for line in rows(options, measured)]
    print(table(measured), "", *summary, sep="\n")
