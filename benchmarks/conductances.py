"""Accuracy and speed of VmT. Errors are in the order ge0, gi0, sigma_e, sigma_i.

Traces last 2.5 s at 20 kHz, in the paper's cell (400 pF, 13.44 nS, -80 mV). ge0 is 20 nS, gi0 is 60
nS, each SD is a third of its mean, and the input resistance is given unless the row says not. An
error is the mean over runs, which is judged, ± the SD of one run. "Covered" is the share of 95%
intervals that hold the truth.

"Whole chain" calibrates a 70 MΩ electrode on the virtual rig, takes the cell from that calibration,
and injects the conductances by dynamic clamp.
"""

from dataclasses import replace
from functools import partial

import numpy as np

import acq4_aec as aec
from acq4_aec.rigs import Background
from tests.analysis.conductance_chain import inject, quiet_rig
from tests.analysis.point_conductance import (
    CELL,
    NAMES,
    SYNAPSES,
    covered,
    resistance,
    simulate,
    state,
    values,
)

from ._common import Row, row, seconds

TRUTH = state()
AS_IN_THE_PAPER = {"substeps": 1, "euler": True}


def estimates(seeds, total=True, **how):
    """Return the estimates that were not refused, with the total conductance given or not."""
    given, found = resistance(TRUTH) if total else None, []
    for seed in range(seeds):
        try:
            found.append(aec.estimate_conductances(simulate(TRUTH, seed, **how), CELL, given))
        except aec.AECError:
            continue
    return found


def report(label, found, bounds=None):
    """Return the row of the mean error and its SD, and of how many intervals hold the truth."""
    target = f"within {', '.join(map(str, bounds))}%" if bounds else ""
    if not found:
        return Row(label, "refused", target, False if bounds else None)
    errors = 100 * (np.array([values(each) for each in found]) / TRUTH - 1)
    hits = 100 * np.mean([covered(each, TRUTH) for each in found], axis=0)
    pairs = zip(errors.mean(axis=0), errors.std(axis=0), strict=True)
    spread = ", ".join(f"{mean:+.1f} ± {sd:.1f}" for mean, sd in pairs)
    measured = f"{spread}%; covered {', '.join(f'{share:.0f}' for share in hits)}%"
    met = bool(np.all(np.abs(errors.mean(axis=0)) <= bounds)) if bounds else None
    return Row(f"{label}, {len(found)} runs", measured, target, met)


def accuracy():
    white = np.random.default_rng(0).uniform(-1e-9, 1e-9, 50_000)
    for label, how in {
        "No noise, Euler, clipped": {**AS_IN_THE_PAPER, "clip": True},
        "0.1 mV, 10 kHz, Euler": {**AS_IN_THE_PAPER, "noise": 1e-4, "dt": 1e-4},
        "0.1 mV before 2 kHz, unstated": {"early_noise": 1e-4, "cutoff": 2e3},
        "0.1 mV after 1 kHz, stated": {"noise": 1e-4, "cutoff": 1e3, "stated": True},
        "0.1 mV, white current": {"noise": 1e-4, "current": white},
    }.items():
        yield report(label, estimates(40, **how))


def chain():
    for dt in (5e-5, 1e-4):
        sweeps = (inject(TRUTH, seed, dt) for seed in range(20))
        found = [
            aec.estimate_conductances(sweep, cell, 1 / (cell.leak + TRUTH[:2].sum()))
            for sweep, cell in sweeps
        ]
        yield report(f"Whole chain, {1e-3 / dt:g} kHz", found)


def spikes():
    background = Background(**dict(zip(NAMES, TRUTH, strict=True)), **SYNAPSES)
    for threshold in (-0.047, -0.05):
        found, rates = [], []
        for seed in range(12):
            rig = quiet_rig(seed)
            rig.cell = replace(rig.cell, spiking=True, threshold=threshold, background=background)
            sweep = rig.record(np.zeros(50_000), 5e-5)
            found.append(aec.estimate_conductances(sweep, CELL, resistance(TRUTH)))
            rates.append(aec.detect_spikes(sweep).rate)
        yield report(f"Firing at {np.mean(rates):.0f} Hz", found)


def speed(duration):
    for label, size, keywords in (
        ("0.1 mV", 1e-4, {}),
        ("0.1 mV, total estimated", 1e-4, {"input_resistance": None}),
        ("no noise", 0, {}),
        ("no noise, `paper`", 0, {"method": "paper"}),
    ):
        recording = simulate(TRUTH, 0, duration=duration, noise=size, substeps=1)
        keywords = {"input_resistance": resistance(TRUTH), **keywords}
        took = seconds(partial(aec.estimate_conductances, recording, CELL, **keywords), 3)
        yield row(f"Estimate {duration:g} s, {label}", duration / took, "× real time", at_least=1)


def rows(options):
    yield from speed(2.5)
    yield report("No noise", estimates(100 if options.full else 20), (5, 5, 5, 8))
    yield report("0.1 mV", estimates(300 if options.full else 20, noise=1e-4), (5, 5, 8, 15))
    if options.full:
        yield report("0.1 mV, total estimated", estimates(200, total=False, noise=1e-4))
        for study in (accuracy(), chain(), spikes(), speed(60)):
            yield from study
