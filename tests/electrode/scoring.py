"""Calibrating a random case of each kind, and scoring the result against its truth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig
from tests.electrode.circuits import Circuit, coloured, draw, white
from tests.electrode.trees import between, draw_tree
from tests.public_data import MORPHOLOGIES

RECONSTRUCTED = tuple(sorted(MORPHOLOGIES.glob("*.swc")))


class Case(NamedTuple):
    """A recording, its true Re, and the linear circuit that made it, if one did."""

    recording: aec.Recording
    re: float
    circuit: object = None
    settings: dict = {}  # noqa: RUF012 (never changed)


class Score(NamedTuple):
    """Relative errors. `sd` is the stated one; a refusal is a warning without a result."""

    error: float
    sd: float
    trace: float
    warned: bool


def noise_through(circuit, seed, rate=20e3, is_white=True, amplitude=3e-10):
    dt = 1 / rate
    current = (
        white(5, dt, amplitude, seed) if is_white else coloured(5, dt, amplitude / 3, seed=seed)
    )
    return Case(circuit.record(current, dt, seed=seed), circuit.re, circuit)


def on_tree(kind, seed, files=(), **stimulus):
    return noise_through(draw_tree(kind, seed, files), seed, **stimulus)


def on_compact_cell(kind, seed):
    """A case of `draw_tree`, with one compartment in place of the tree."""
    rng = np.random.default_rng(seed)
    modes = np.array([between(rng, 5e7, 5e8)]), np.array([between(rng, 8e-3, 4e-2)])
    return noise_through(replace(draw_tree(kind, seed), modes=modes), seed)


def on_ladder(kind, seed, is_white=True):
    """A compact cell at 10 kHz, behind a lumped or a distributed pipette."""
    circuit: Circuit = draw(kind, seed)
    return noise_through(circuit, seed, 10e3, is_white, 1e-10 if kind == "patch" else 5e-10)


def with_measured_amplifier(case, seed, bath=False):
    """Give the case a calibration of its own amplifier, on a model cell or in the bath."""
    modes = np.array([[1.0], [1e-7]] if bath else [[500e6], [500e6 * 33e-12]])
    model_cell = replace(case.circuit, modes=modes, re=10e6, cp=6e-12, neutralised=0.0)
    reference = aec.calibrate(noise_through(model_cell, seed + 1, amplitude=2e-10).recording)
    return case._replace(settings={"amplifier": reference})


def firing(seed, files=()):
    """A patch pipette on a tree with spiking channels, driven to fire, on the virtual rig."""
    rng = np.random.default_rng([seed, 7])
    shapes = files or ("pyramidal", "interneuron")
    cell = Cell.from_morphology(
        shapes[seed % len(shapes)], tau=between(rng, 0.01, 0.03), spiking=True
    )
    electrode = Electrode(resistance=between(rng, 6e6, 3e7), capacitance=between(rng, 1e-12, 6e-12))
    rig = VirtualRig(electrode=electrode, cell=cell, amplifier=Amplifier(), seed=seed)
    holding = 0.02 / cell.input_resistance
    for _ in range(8):  # raise the current until it fires
        if rig.simulate(np.full(4000, holding), 5e-5, holding=0.0).membrane.max() > 0:
            break
        holding *= 1.25
    current = holding + white(5, 5e-5, 3e-10, seed)
    return Case(rig.record(current, 5e-5, holding=holding), electrode.resistance)


def score(case, **settings):
    try:
        cal = aec.calibrate(case.recording, **case.settings, **settings)
    except aec.CalibrationError:
        return Score(np.nan, np.nan, np.nan, True)
    return Score(
        cal.electrode_resistance / case.re - 1,
        cal.resistance_uncertainty / case.re,
        case.circuit.trace_error(cal) if case.circuit else np.nan,
        any(finding.severity != "info" for finding in cal.findings),
    )


class Summary:
    """What the accuracy tables state of many scores."""

    def __init__(self, scores):
        errors, sds, self.traces, warned = np.array(scores, dtype=float).T
        self.errors, warned = np.abs(errors), warned.astype(bool)
        self.count, self.refused = errors.size, int(np.isnan(errors).sum())
        self.covered = np.mean((self.errors < 2 * sds)[np.isfinite(errors)])
        self.good = int(np.sum(self.errors <= 0.15))
        self.good_that_warn = int(np.sum(warned & (self.errors <= 0.15)))
        self.silent = int(np.sum(~warned & (self.errors > 0.15)))

    def error(self, quantile):
        return float(np.nanquantile(self.errors, quantile))

    def trace(self, quantile):
        return (
            float(np.nanquantile(self.traces, quantile))
            if np.isfinite(self.traces).any()
            else np.nan
        )
