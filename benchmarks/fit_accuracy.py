"""Accuracy of the calibration-free fit: the manual's figures, and more.

The truth comes from the tests' own solutions of trees, and for firing cells from the virtual rig.
Rows on reconstructed cells and public recordings need the folder `shared` beside the checkout.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import acq4_aec as aec
from acq4_aec.rigs import Cell, Electrode, VirtualRig
from tests.electrode.circuits import coloured
from tests.electrode.trees import between, draw_tree
from tests.public_data import MORPHOLOGIES, RECORDINGS

from ._common import Row, row, skipped

TUNED = ("ca1_n120", "l4_allen", "granule_dg")
HELD_OUT = ("l5_hay", "pvalb_allen")


class Outcome(NamedTuple):
    """A fit's relative error and stated SD, in its median window. Both are NaN if it refused."""

    error: float
    sd: float
    warned: bool


def judged(fit, truth):
    if isinstance(fit, aec.CalibrationError):
        return Outcome(np.nan, np.nan, True)
    error = np.nanmedian(np.abs(fit.electrode_resistance / truth - 1))
    warned = any(finding.severity == "warning" for finding in fit.findings)
    return Outcome(error, np.nanmedian(fit.resistance_uncertainty) / truth, warned)


def noise_on_tree(kind, seed, files=(), dt=5e-5):
    """4 s of coloured noise (3 ms) that moves the soma by about 5 mV, up to 0.3 nA."""
    tree = draw_tree(kind, seed, files)
    sd = min(0.012 / tree.modes[0].sum(), 3e-10)
    return [tree.record(coloured(4.0, dt, sd, seed=seed), dt, seed=seed)], tree.re


def steps_on_tree(kind, seed, files=(), dt=5e-5):
    """Eight steps of 0.3 s, the largest of which moves the soma by 30 mV, up to 0.5 nA."""
    tree = draw_tree(kind, seed, files)
    largest = min(0.03 / tree.modes[0].sum(), 5e-10)
    shape = np.repeat([0.0, 1.0, 0.0], np.round(np.array([0.1, 0.3, 0.2]) / dt).astype(int))
    sizes = largest * np.linspace(-1, 0.6, 8)
    return [
        tree.record(size * shape, dt, seed=8 * seed + k) for k, size in enumerate(sizes)
    ], tree.re


def firing_tree(kind, seed, files=(), dt=5e-5):
    """4 s of coloured noise about a mean current that makes the cell fire."""
    rng = np.random.default_rng([seed, len(kind)])
    shape = files[seed % len(files)] if files else ("pyramidal", "interneuron")[seed % 2]
    cell = Cell.from_morphology(shape, tau=between(rng, 0.01, 0.03), spiking=True)
    re = between(rng, 6e6, 30e6) if kind == "patch" else between(rng, 60e6, 110e6)
    electrode = Electrode(resistance=re, capacitance=between(rng, 1e-12, 6e-12))
    quiet = VirtualRig(cell=replace(cell, spiking=False), electrode=electrode, seed=seed)
    held = quiet.simulate(np.full(100, 1e-11), dt, holding=1e-11).membrane[-1] - cell.rest
    mean = 0.02 / held * 1e-11
    current = coloured(4.0, dt, 0.8 * mean, seed=seed) + mean
    rig = VirtualRig(cell=cell, electrode=electrode, seed=seed)
    return [rig.record(current, dt, holding=mean)], re


def outcomes(case, kind, seeds, files=(), dt=5e-5, **options):
    found = []
    for seed in seeds:
        sweeps, truth = case(kind, seed, files, dt)
        found.append(judged(aec.fit_sweeps(sweeps, **options)[0], truth))
    return found


def summary(what, found, median=None):
    """One row: the errors, how often the stated SD holds, and who is warned."""
    errors, sds, warned = map(np.array, zip(*found, strict=True))
    fitted, good = np.isfinite(errors), errors <= 0.15
    if not fitted.any():
        return Row(what, f"all {len(found)} refused")
    middle, high = np.percentile(errors[fitted], [50, 90])
    held, silent = np.mean((errors <= 2 * sds)[fitted]), np.sum(~good & ~warned)
    measured = (
        f"median {middle:.1%}, 90th percentile {high:.1%}; {held:.0%} within 2 SD; {silent} over "
        f"15% in silence; {np.sum(good & warned)} of {good.sum()} good fits warn; "
        f"{np.sum(~fitted)} of {len(found)} refused"
    )
    target = f"median ≤ {median:.0%}; " if median else ""
    met = middle <= (median or np.inf) and held >= 0.8 and not silent
    return Row(what, measured, f"{target}≥ 80%; none in silence", bool(met))


def trees(count):
    files = [MORPHOLOGIES / f"{name}.swc" for name in (*TUNED, *HELD_OUT)]
    if not all(file.exists() for file in files):
        yield skipped("Reconstructed cells", "no morphologies, so these rows are on grown trees")
        files = []
    seeds = range(1000, 1000 + count)
    for kind, median in (("patch", 0.15), ("sharp", 0.05)):
        name = kind.capitalize()
        yield summary(f"{name}, noise", outcomes(noise_on_tree, kind, seeds, files), median)
        if files:
            unseen = outcomes(noise_on_tree, kind, seeds[: count // 2], files[len(TUNED) :])
            yield summary(f"{name}, noise, {' and '.join(HELD_OUT)} alone", unseen, median)
        yield summary(f"{name}, firing", outcomes(firing_tree, kind, seeds[: count // 2], files))
        yield summary(f"{name}, steps", outcomes(steps_on_tree, kind, seeds[: count // 2], files))
    for dt in (1e-4, 2e-5):
        found = outcomes(noise_on_tree, "patch", seeds[: count // 2], files, dt)
        yield summary(f"Patch, noise, {1e-3 / dt:g} kHz", found)
    found = outcomes(noise_on_tree, "multiclamp", seeds[: count // 2], files)
    yield summary("Patch, noise, behind a MultiClamp", found)
    found = outcomes(noise_on_tree, "patch", seeds[: count // 2], files, model="rc")
    yield summary('Patch, noise, `model="rc"`', found)


def compact_cells():
    from tests.electrode.test_fit import CELLS, firing, median_error, peak_errors

    for options in ({}, {"model": "rc"}, {"model": "rc", "p": 2}):
        errors = [
            median_error(aec.fit_electrode(firing(re, kind).recording, **options), re)
            for re in (50e6, 100e6, 200e6, 500e6)
            for kind in CELLS
        ]
        what = f"Firing compact cells, 50 to 500 MΩ, worst of 8, {options or 'defaults'}"
        yield row(what, 100 * max(errors), "%")
    sweep = firing(100e6, tau=5e-4)
    plain, restored = peak_errors(sweep, aec.fit_electrode(sweep.recording))
    yield row("Error of the spike peak at τe = 0.5 ms", plain * 1e3, "mV")
    yield row("The same with `restore_spikes`", restored * 1e3, "mV")


def public():
    from tests.electrode import public_recordings as files

    if not RECORDINGS.exists():
        yield skipped("Public recordings", "they are not beside the checkout")
        return
    for name, sweeps in files.everything(RECORDINGS).items():
        fits = [fit for fit in aec.fit_sweeps(sweeps) if isinstance(fit, aec.ElectrodeFit)]
        if not fits:
            yield Row(name, "refused")
            continue
        re, sd = (
            np.nanmedian(np.concatenate([getattr(fit, value) for fit in fits])) / 1e6
            for value in ("electrode_resistance", "resistance_uncertainty")
        )
        yield Row(name, f"{re:.1f} ± {sd:.1f} MΩ in {len(fits)} of {len(sweeps)} sweeps")


def rows(options):
    yield from trees(100 if options.full else 20)
    yield from compact_cells()
    yield from public()
