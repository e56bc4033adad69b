"""The accuracy of `calibrate`. ``python -m benchmarks.accuracy`` prints the manual's tables.

Trees are the public reconstructed neurons, or else randomly grown ones. Their seeds start at
1000; those below were used in developing the method.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import signal

import acq4_aec as aec
from acq4_aec.electrode._calibration.tail_method import by_tail
from acq4_aec.electrode._compensation import response
from acq4_aec.electrode._full_kernel import measure
from tests.electrode import scoring
from tests.electrode.circuits import coloured
from tests.public_data import RECORDINGS

from ._common import rms, row

FIRST_SEED = 1000


def groups(files):
    """Each group's title, how to make its cases, and bounds (%) on Re and on the trace."""
    tree = partial(scoring.on_tree, files=files)

    def measured(kind, seed):
        return scoring.with_measured_amplifier(tree(kind, seed), seed)

    return [
        ("Patch", partial(tree, "patch"), {0.5: (4, 1.5), 0.9: (15, 5)}),
        ("Sharp", partial(tree, "sharp"), {0.5: (2, 3), 0.9: (8, 10)}),
        ("Patch, MultiClamp", partial(tree, "multiclamp"), {0.5: (20, 5)}),
        ("The same, amplifier measured", partial(measured, "multiclamp"), {}),
        ("Patch, 10 kHz", partial(tree, "patch", rate=10e3), {}),
        ("Patch, MultiClamp, 10 kHz", partial(tree, "multiclamp", rate=10e3), {}),
        ("Patch, 50 kHz", partial(tree, "patch", rate=50e3), {}),
        ("Patch, coloured noise", partial(tree, "patch", is_white=False), {}),
        ("Patch, firing", partial(scoring.firing, files=files), {}),
        ("Sharp, distributed", partial(tree, "distributed"), {}),
        ("h current", partial(tree, "h"), {}),
        ("30 µs command filter", partial(tree, "command"), {}),
        ("Patch, channels 3 to 25 µs apart", partial(tree, "skewed"), {}),
        ("Patch, Butterworth filter", partial(tree, "butterworth"), {}),
    ]


def compact_groups():
    def ladder(kind, seed):
        return scoring.on_ladder(kind, seed // 2, is_white=bool(seed % 2))

    def named(seed):
        return ladder("distributed", seed)._replace(settings={"electrode": "sharp"})

    return [
        ("Sharp: 40 to 120 MΩ", partial(ladder, "sharp"), {1.0: (2, 5)}),
        ("Patch: 15 to 30 MΩ, on 0.1 to 1 GΩ", partial(ladder, "patch"), {1.0: (4, 5)}),
        ("Slow: τe/τm 0.04 to 0.08", partial(ladder, "slow"), {1.0: (5, 10)}),
        ("Distributed: 2 to 8 sections", partial(ladder, "distributed"), {}),
        ('The same, `electrode="sharp"`', named, {0.9: (5, 10)}),
        ("h current, 20 kHz", partial(scoring.on_compact_cell, "h"), {1.0: (5, None)}),
        (
            "30 µs command filter, 20 kHz",
            partial(scoring.on_compact_cell, "command"),
            {1.0: (5, None)},
        ),
    ]


def rivals(case):
    """The trace errors of a bridge set at the true Re and of the papers' method, and its Re."""
    rec = case.recording
    current = coloured(2.0, rec.dt, seed=99)
    raw, truth = case.circuit.respond(current, rec.dt)
    fresh = aec.Recording(raw, current, rec.dt, holding=0.0)
    bridged = [aec.bridge_compensate(fresh, case.re, lag=lag).voltage for lag in range(1, 9)]
    bridge = min(rms(voltage - truth) for voltage in bridged) / truth.std()
    papers = by_tail(measure(rec, round(0.02 / rec.dt)), None, rec)
    if papers is None:
        return bridge, np.inf, np.inf
    left = raw - response(papers.electrode, current, 0.0) - truth
    return bridge, rms(left) / truth.std(), abs(papers.electrode.resistance / case.re - 1)


def summary(make, count):
    return scoring.Summary([scoring.score(make(FIRST_SEED + k)) for k in range(count)])


def rows(options):
    count, summaries = 200 if options.full else 40, []
    for title, make, bounds in groups(scoring.RECONSTRUCTED) + compact_groups():
        if not bounds:
            continue
        summaries.append(found := summary(make, count))
        for quantile, (re, trace) in bounds.items():
            name = {0.5: "median", 0.9: "90th percentile", 1.0: "worst"}[quantile]
            yield row(f"{title}: Re, {name}", 100 * found.error(quantile), "%", at_most=re)
            if trace:
                yield row(f"Its trace, {name}", 100 * found.trace(quantile), "%", at_most=trace)
    covered = np.mean([found.covered for found in summaries])
    warned = sum(found.good_that_warn for found in summaries) / sum(f.good for f in summaries)
    yield row("Truth within two stated SDs", 100 * covered, "%", at_least=85)
    yield row("Good calibrations that warn", 100 * warned, "%", at_most=20)
    yield row("Over 15% off in silence", sum(f.silent for f in summaries), "cases", at_most=0)


def percent(*shares):
    def one(value):
        if not np.isfinite(value):
            return "fails" if value > 0 else "–"
        return f"{value:.{0 if value >= 0.1 else 1 if value >= 0.001 else 2}%}"

    return ", ".join(map(one, shares))


def print_table(chosen, count):
    print("\n| Case | Re: median, 90th percentile, worst | Trace: median, 90th percentile | Within 2 SD | Good ones that warn | Silent, over 15% |")  # fmt: skip  # noqa: E501
    print("|---|---|---|---|---|---|")
    for title, make, _ in chosen:
        found = summary(make, count)
        cells = [
            title + f" ({found.refused} refused)" * bool(found.refused),
            percent(*map(found.error, (0.5, 0.9, 1.0))),
            percent(*map(found.trace, (0.5, 0.9))),
            f"{found.covered:.0%}",
            f"{found.good_that_warn / max(found.good, 1):.0%}",
            found.silent,
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_rivals(chosen, count):
    print("\n| Case | Trace, bridge at the true Re | Trace, the papers' method | Re, the same |")
    print("|---|---|---|---|")
    for title, make, _ in chosen:
        medians = np.median([rivals(make(FIRST_SEED + k)) for k in range(count)], axis=0)
        print("|", " | ".join([title, *map(percent, medians)]), "|", flush=True)


def real_recordings():
    """Yield the title and the sweeps of each public recording."""
    for name in ("no-neutralisation", "neutralised"):
        voltage = np.loadtxt(RECORDINGS / "model-cell" / f"{name}.dat") * 1e-3
        voltage = signal.sosfilt(signal.bessel(4, 1e4, norm="mag", fs=25e4, output="sos"), voltage)
        current = np.where(abs(np.arange(voltage.size) - 2666.5) < 375, -2e-10, 0.0)
        yield f"Model cell, {name}", [aec.Recording(voltage[2::10], current[2::10], 4e-5)]
    name = str(RECORDINGS / "gif" / "Cell3_Ger1{}_ch{}_{}.ibw")
    sweeps = [("Elec", 1007), ("Test", 1009), ("Test", 1013)]
    yield "gif", [aec.read(name.format(k, 2, n), current=name.format(k, 3, n)) for k, n in sweeps]
    folder = RECORDINGS / "brian"
    yield "brian", [aec.read(folder / "trace.npy", current=folder / "current.npy", dt=1e-4)]
    steps = RECORDINGS / "steps" / "17o05028_ic_steps.abf"
    yield steps.name, [aec.read(steps, sweep=k) for k in range(aec.count_sweeps(steps))]


def print_real():
    print("\n| Recording | Re of each sweep (MΩ) |\n|---|---|")
    for title, sweeps in real_recordings():
        found = []
        for sweep in sweeps:
            try:
                cal = aec.calibrate(sweep)
                re, sd = cal.electrode_resistance, cal.resistance_uncertainty
                found.append(f"{re / 1e6:.1f} ± {sd / 1e6:.1f}")
            except aec.CalibrationError:
                found.append("refused")
        print(f"| {title} | {', '.join(found)} |")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--count", type=int, default=40, help="cases of each kind")
    parser.add_argument("--morphologies", type=Path, help="another folder of SWC files")
    args = parser.parse_args()
    files = tuple(sorted(args.morphologies.glob("*.swc"))) if args.morphologies else None
    on_trees = groups(files or scoring.RECONSTRUCTED)
    print_table(on_trees, args.count)
    print_rivals(on_trees[:3], args.count)
    print_table(compact_groups(), args.count)
    if RECORDINGS.is_dir():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            print_real()


if __name__ == "__main__":
    main()
