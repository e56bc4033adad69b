"""Time the dynamic clamp's step, against a plain C loop that is built in the same run.

A time is the quickest of 400 runs of 2,000 compiled steps, with 250 taps for each cell. Uneven
steps vary by ±30%. The C loop must give the same current. It checks and records nothing, but `-O3`
keeps its sum in order, while the step's is vectorised.
"""

import ctypes
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from numba import njit

import acq4_aec as aec
from acq4_aec import clamp
from acq4_aec.clamp._engine.abi import USUAL, step
from acq4_aec.electrode._kernel import Kernel
from acq4_aec.rigs import VirtualRig
from acq4_aec.stimuli import white_noise

from ._common import row, seconds, skipped

DT, TAPS, STEPS, REPEATS = 1e-4, 250, 2000, 400

# Convolution over a doubled ring, two conductances and a limit: no checks, nothing recorded.
PLAIN_C = """
void run(const double *taps, int size, double *ring, const double *raw, double *out, int steps) {
    int at = 0;
    double current = 0;
    for (int n = 0; n < steps; n++) {
        at = (at ? at : size) - 1;
        ring[at] = ring[at + size] = current;
        double drop = 0;
        for (int p = 0; p < size; p++) drop += taps[p] * ring[at + p];
        double v = raw[n] - drop;
        current = 2e-9 * (0.0 - v) + 4e-9 * (-0.075 - v);
        out[n] = current = current > 2e-9 ? 2e-9 : current < -2e-9 ? -2e-9 : current;
    }
}
"""


@njit(nogil=True)
def drive(handle, raw, elapsed, currents, record):
    for n in range(elapsed.size):
        step(handle, raw[n], elapsed[n], USUAL, currents, record)


def timed(work, prepare=lambda: None):
    """Return the quickest of several runs, in microseconds a step."""
    return seconds(work, REPEATS, prepare) / STEPS * 1e6


def compiled(controller, raw, jitter=0.0):
    engine = controller._engine
    samples = np.repeat(raw[:, None], engine.raw.size, axis=1)
    elapsed = DT * (1 + jitter * np.random.default_rng(0).uniform(-1, 1, STEPS))
    arguments = engine.handle, samples, elapsed, engine.currents, engine.row
    cost = timed(lambda: drive(*arguments), controller.reset)
    if controller.tripped:  # a tripped loop skips its equations, and would look too quick
        sys.exit(controller.tripped)
    return cost


def plain_c(taps, raw):
    """Return the C loop's time and last current, or None and the reason."""
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if compiler is None:
        return None, "no C compiler (cc, gcc or clang) is on the PATH"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, library = Path(folder, "step.c"), Path(folder, "step.so")
        source.write_text(PLAIN_C, encoding="ascii")
        command = [compiler, "-O3", "-shared", "-fPIC", "-o", library, source]
        if (built := subprocess.run(command, capture_output=True, text=True)).returncode:
            return None, f"the compiler failed: {built.stderr.strip()[:80]!r}"
        run, ring, out = ctypes.CDLL(str(library)).run, np.zeros(2 * TAPS), np.empty(STEPS)
        cost = timed(lambda: run(taps.ctypes, TAPS, ring.ctypes, raw.ctypes, out.ctypes, STEPS))
    return cost, out[-1]


def ten_mechanisms(g=2e-9):
    spikes = clamp.SpikeGenerator(50, "poisson")
    return [
        clamp.TransientNa(g),
        clamp.DelayedRectifier(g),
        clamp.HCurrent(g),
        aec.ConductanceNoise(1e-9, 2e-9, 2e-10, 4e-10),
        clamp.AMPA(g, spikes, tau_depression=0.2),
        aec.GapJunction(g, aec.CellPotential(1)),
        clamp.MCurrent(g, cell=1),
        clamp.LowThresholdK(g, cell=1),
        clamp.NMDA(g, spikes, cell=1),
        clamp.STDP(g, aec.CellPotential(0), delay=1e-3, cell=1),
    ]


def rows(options):
    measured = aec.calibrate(VirtualRig(seed=1).record(white_noise(5, DT, 5e-10, seed=1), DT))
    taps = measured._electrode.written_out(TAPS)
    calibration = replace(measured, _electrode=Kernel(taps, DT))
    raw = np.random.default_rng(0).normal(-0.065, 1e-4, STEPS)
    two = [aec.Conductance(2e-9, 0.0), aec.Conductance(4e-9, -0.075)]
    loop = aec.Controller(two, calibration)

    ours = compiled(loop, raw)
    yield row(f"One step: {TAPS} taps, two conductances", ours, "µs", at_most=0.5)
    theirs, outcome = plain_c(taps, raw)
    if theirs is None:
        yield skipped("A plain C loop", outcome)
    else:
        np.testing.assert_allclose(loop._engine.currents[0], outcome, rtol=1e-9)
        yield row("A plain C loop at `-O3`", theirs, "µs")
        yield row("The step over the C loop", ours / theirs, "×", at_most=1.5)
    yield row("The step, with uneven steps", compiled(loop, raw, 0.3), "µs")
    samples = raw.tolist()
    from_python = timed(lambda: [loop.step(voltage) for voltage in samples], loop.reset)
    yield row("The step, through `Controller.step`", from_python, "µs")

    def build(g=2e-9):
        return aec.Controller(ten_mechanisms(g), [calibration, calibration])

    yield row("Build two cells with ten mechanisms", seconds(build, 1), "s", at_most=5)
    yield row("Again with other parameters", seconds(lambda: build(3e-9), 1), "s", at_most=0.1)
    yield row("Their step", compiled(build(), raw), "µs", at_most=2)
    yield row("Their step, with uneven steps", compiled(build(), raw, 0.3), "µs")
    hybrid = aec.Controller(aec.GapJunction(1e-9, clamp.ModelNeuron(3e-10)), calibration)
    yield row("The step of a gap junction to a model neuron", compiled(hybrid, raw), "µs")
    # A scheme takes more substeps the faster the potential moves. These spikes rise at 310 V/s.
    spikes = 0.11 * np.exp(-(((np.arange(STEPS) * DT % 0.02 - 0.01) / 3e-4) ** 2))
    scheme = aec.Controller(clamp.MarkovNa(1e-9), calibration, check_input=False)
    yield row("The step of a scheme of eight states", compiled(scheme, raw), "µs", at_most=2)
    yield row("The same, firing at 50 Hz", compiled(scheme, raw + spikes), "µs", at_most=2)
