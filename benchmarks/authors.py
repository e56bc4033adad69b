"""The authors' AEC and Lp code, in Brian 1.4.4, against ours on the same sweeps.

Brian needs Python 2.7. Give `--python2` the interpreter of an environment that has had:

    pip install numpy==1.16.6 scipy==1.2.3 matplotlib==2.2.5 sympy==1.5.1
    pip install brian==1.4.4

Each case has four sweeps with different noise. Brian tries a grid of settings on the first. The
three that come closest to the true potential get the other sweeps, and the best of them there is
reported, which no user could do. The row names its settings, and the time is for those alone. We
get the same three sweeps, with our defaults. Brian is also given a mean-free current, and for Lp
the true circuit as its start.

- AEC has 5 s of white noise. The trace's error is the RMS on fresh coloured noise in the passive
  cell, without recording noise.
- Lp has 1 s of coloured noise in a firing cell. The trace's error is on that sweep, less its
  recording noise, its first 50 ms and 5 ms around each spike. Brian's Re is what its model
  subtracts at steady state, which corrects for its discretisation.

These circuits are among those that `acq4_aec` fits, which favours it. `accuracy` has others.
"""

import json
import os
import subprocess
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig

from ._common import Row, digits, rms, seconds, skipped

DT, NOISE, SWEEPS = 1e-4, 1e-4, 4  # the first sweep only shortlists Brian's settings
SMALL = Cell(resistance=200e6, capacitance=100e-12)
FIRING = Cell(spiking=True)
SHARP = Electrode(resistance=70e6, capacitance=3e-12)
PATCH = Electrode(resistance=15e6, capacitance=4e-12)
WHITE = partial(stimuli.white_noise, 5, DT, 5e-10)
AEC_CASES = {
    "sharp": (SHARP, Cell(), WHITE),
    "patch": (PATCH, SMALL, partial(stimuli.white_noise, 5, DT, 2e-10)),
    "distributed": (replace(SHARP, capacitance=10e-12, segments=4), Cell(), WHITE),
    "firing cell": (SHARP, FIRING, partial(WHITE, holding=5e-10)),
}
LP_CASES = {
    "sharp": (SHARP, FIRING, partial(stimuli.ou_noise, 1, DT, 3e-10, 0.01, holding=3e-10)),
    "patch": (
        PATCH,
        replace(SMALL, spiking=True),
        partial(stimuli.ou_noise, 1, DT, 1e-10, 0.01, holding=8e-11),
    ),
}
# Brian's settings, and what --full adds. `spare` taps are estimated and then dropped, since the
# last ones collect the truncated response. Its Lp model has no delay, so the current gets a `lag`.
AEC_GRID = {
    "taps": ([50, 100, 500], [200, 300]),
    "tail": ([20, 50], [5, 10, 30, 80, 120]),
    "spare": ([0, 500], []),
    "split": (["electrode_kernel_soma"], ["electrode_kernel"]),
}
LP_GRID = {"p": ([0.5, 1, 1.5], [0.25]), "lag": ([1, 1.25, 1.5], [0, 2])}
VERSIONS = """
import platform, brian, numpy, scipy
print("Brian %s, Python %s, numpy %s, scipy %s" % (
    brian.__version__, platform.python_version(), numpy.__version__, scipy.__version__))
"""


def call(python2, *arguments):
    """Run Python 2, clear of this interpreter's packages, and return what it prints."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    ran = subprocess.run(
        [python2, "-B", *arguments],
        env=environment | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        errors="replace",
    )
    if ran.returncode:
        raise SystemExit(f"{python2} must be a Python 2.7 with Brian 1.4.4. It said:\n{ran.stderr}")
    return ran.stdout


def theirs(options, grid, recordings, **data):
    """Return Brian's Re, compensated traces and times for all sweeps but the first."""
    data |= {name: [getattr(r, name) for r in recordings] for name in ("voltage", "current")}
    grid = {name: usual + (more if options.full else []) for name, (usual, more) in grid.items()}
    worker = Path(__file__).with_name("_brian_worker.py")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, dt=DT, **data)
        call(options.python2, worker, source, target, json.dumps(grid))
        with np.load(target) as found:
            results = found["resistance"], found["compensated"], found["seconds"].min()
            return results, json.loads(found["settings"].tobytes())


def simulate(electrode, cell, current):
    rig = VirtualRig(electrode=electrode, cell=cell, amplifier=Amplifier(noise=0), seed=0)
    return rig.simulate(current, DT, holding=current.mean())


def noisy_sweeps(electrode, cell, stimulus):
    """Return the simulated sweeps, their recording noise, and the recordings with that noise."""
    sweeps = [simulate(electrode, cell, stimulus(seed=seed)) for seed in range(SWEEPS)]
    noise = np.random.default_rng(SWEEPS).normal(0, NOISE, (SWEEPS, len(sweeps[0].recording)))
    recordings = [
        aec.Recording(r.voltage + added, r.current, DT, holding=r.holding)
        for r, added in zip((sweep.recording for sweep in sweeps), noise, strict=True)
    ]
    return sweeps, noise, recordings


def compare(name, electrode, truth, scored, ours, brian):
    """Yield the rows of one case. `ours` and `brian` each hold Re, traces and a time."""
    results, settings = brian

    def figures(resistance, traces, took):
        error = np.mean(np.abs(np.divide(resistance, electrode.resistance) - 1))
        return 100 * error, 1e6 * rms((traces - truth[1:])[scored[1:]]), took

    chosen = ", ".join(f"{key} {value}" for key, value in settings.items() if key != "split")
    labels = (f"{name} ({chosen}): error of Re", "%"), ("Error of the trace", " µV"), ("Time", " s")
    for (what, unit), mine, other in zip(labels, figures(*ours), figures(*results), strict=True):
        yield Row(
            what, digits(mine) + unit, f"≤ Brian's {digits(other)}{unit}", bool(mine <= other)
        )


def calibration(options, name, electrode, cell, stimulus):
    recordings = noisy_sweeps(electrode, cell, stimulus)[2]
    current = stimuli.ou_noise(1, DT, 1e-2 / cell.resistance, 5e-3, seed=SWEEPS + 1)
    probe = simulate(electrode, replace(cell, spiking=False), current)
    truth = np.tile(probe.filtered_membrane, (SWEEPS, 1))
    scored = np.tile(np.arange(current.size) >= 1000, (SWEEPS, 1))  # Brian starts from no current
    given = {"probe": probe.recording.voltage, "probe_current": current}
    brian = theirs(options, AEC_GRID, recordings, truth=truth, scored=scored, **given)
    found = [aec.calibrate(recording) for recording in recordings[1:]]
    ours = (
        [each.electrode_resistance for each in found],
        [each.compensate(probe.recording).voltage for each in found],
        min(seconds(partial(aec.calibrate, recording), 1) for recording in recordings[1:]),
    )
    yield from compare(f"AEC, {name}", electrode, truth, scored, ours, brian)


def fit(options, name, electrode, cell, stimulus):
    sweeps, noise, recordings = noisy_sweeps(electrode, cell, stimulus)
    membrane = np.array([sweep.filtered_membrane for sweep in sweeps])
    scored = ~maximum_filter1d(membrane > -0.03, 101, axis=1)  # 5 ms around each spike
    scored[:, :500] = False  # Brian starts each window from rest
    truth = membrane + noise  # no compensation removes the noise
    circuit = [x for p in (cell, electrode) for x in (p.resistance, p.resistance * p.capacitance)]
    brian = theirs(options, LP_GRID, recordings, truth=truth, scored=scored, circuit=circuit)
    found = [aec.fit_electrode(recording) for recording in recordings[1:]]
    ours = (
        [each.electrode_resistance[0] for each in found],
        [each.compensate().voltage for each in found],
        min(seconds(lambda r=r: aec.fit_electrode(r).compensate(), 1) for r in recordings[1:]),
    )
    yield from compare(f"Lp, {name}", electrode, truth, scored, ours, brian)


def rows(options):
    if not options.python2:
        yield skipped("The authors' code", "it needs `--python2`")
        return
    yield Row("The authors' code", call(options.python2, "-c", VERSIONS).splitlines()[-1])
    for method, cases in ((calibration, AEC_CASES), (fit, LP_CASES)):
        for name, case in cases.items():
            yield from method(options, name, *case)
