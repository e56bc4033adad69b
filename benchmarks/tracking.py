"""Follow a moving electrode, against an ideal second electrode with the same current limit.

The conductance reverses 20 mV from rest, and errors are the RMS of the true potential. The largest
conductance is sought in steps of 100 nS, and sudden changes in steps of 2%. A step is timed as in
`step`. The slowest is that mean, plus the most by which one step of the tracker's cycle exceeds the
rest, at its quickest of 1,000 runs.
"""

import time
from dataclasses import replace
from functools import cache

import numpy as np
from numba import njit

import acq4_aec as aec
from acq4_aec.clamp._engine.abi import USUAL, step
from acq4_aec.clamp._tracking.tracker import PROBE
from acq4_aec.electrode._kernel import Kernel
from acq4_aec.rigs import Amplifier, Cell, Course, Electrode, VirtualRig, closed_loop
from acq4_aec.stimuli import white_noise

from ._common import digits, rms, row, seconds

PIPETTE = Electrode(resistance=15e6, capacitance=3e-12)
RIGS = {
    "sharp": ({"preset": "sharp"}, 1e-4),
    "tree": ({"preset": "pyramidal", "electrode": PIPETTE}, 5e-5),
    "MultiClamp": (
        {"preset": "pyramidal", "electrode": PIPETTE, "amplifier": Amplifier.multiclamp()},
        5e-5,
    ),
}
CHANGES = (0.8, 1.4)
REVERSAL = -0.05  # V; 20 mV from rest


@cache
def calibration(name):
    parts, dt = RIGS[name]
    return aec.calibrate(VirtualRig(seed=1, **parts).record(white_noise(5, dt, 5e-10, seed=1), dt))


def run_on(name, mechanism, course, duration, *, ideal=False, seed=2, **parts):
    rig = VirtualRig(seed=seed, **{**RIGS[name][0], **parts})
    rig.electrode = replace(rig.electrode, course=course)
    loop = aec.Controller(mechanism, calibration(name), track=True)
    loop.reset(dict.fromkeys(loop.seeds, seed) | {PROBE: seed})
    run = closed_loop(loop, rig, duration, ideal=ideal, reset=False)
    return run, rig.electrode.resistance * np.interp(run.times, course.times, course.resistance)


def ramp(name, g, factor, span=2.0):
    """Return the potential's RMS error (V) and Re's share a second later; infinite after a trip."""
    course, shunt = (
        Course(times=[0.5, 0.5 + span], resistance=[1, factor]),
        aec.Conductance(g, REVERSAL),
    )
    run, true = run_on(name, shunt, course, span + 1.5)
    if run.tripped:
        return np.inf, np.inf
    ideal, _ = run_on(name, shunt, course, span + 1.5, ideal=True)
    return rms(run.truth - ideal.truth), abs(run.electrode_resistance[-1] / true[-1] - 1)


def last_before_failure(values, survives):
    good = 0.0
    for value in values:
        if not survives(value):
            break
        good = value
    return good


def wandering(duration):
    """Return the conductance's error in the worst second (a trip is infinite), and the rate."""
    times = np.linspace(0, duration, 1000)
    phases = 2 * np.pi * times[:, None] / [7.0, 23.0, 61.0]
    course = np.sin(phases).sum(axis=1)
    course = Course(times=times, resistance=1 + 0.2 * course / np.abs(course).max())
    noise = aec.ConductanceNoise(18e-9, 57e-9, 6e-9, 12e-9)
    run, true = run_on("sharp", noise, course, duration, cell=Cell(spiking=True))
    (g,) = run.conductances.values()
    # An error ΔR in the resistance delivers g / (1 - g ΔR).
    delivered = g / (1 - g * (run.electrode_resistance - true))
    asked, got = (values.reshape(round(duration), -1).mean(axis=1) for values in (g, delivered))
    rate = np.count_nonzero(np.diff(run.truth > 0)) / 2 / duration
    return np.inf if run.tripped else np.abs(got / asked - 1).max(), rate


@njit(nogil=True)
def drive(handle, raw, dt, currents, record):
    for n in range(len(raw)):
        step(handle, raw[n], dt, USUAL, currents, record)


def step_times():
    """Return the mean step, and the slowest place in the tracker's cycle (µs)."""
    measured, dt = calibration("sharp"), RIGS["sharp"][1]
    long = replace(measured, _electrode=Kernel(measured._electrode.written_out(250), dt))
    two = [aec.Conductance(2e-9, 0.0), aec.Conductance(4e-9, -0.075)]
    loop = aec.Controller(two, long, track=True)
    loop.reset({PROBE: 2})
    run = closed_loop(loop, VirtualRig(seed=2), 0.2, reset=False)
    loop = aec.Controller.from_dict(run.protocol, long)
    engine, raw = loop._engine, np.array(run.raws.T, order="C")

    def restart():
        engine.head["started"] = 0  # so that the last estimate is not carried over
        loop.reset(run.seeds)

    arguments = dt, engine.currents, engine.row
    mean = seconds(lambda: drive(engine.handle, raw, *arguments), 400, restart) / len(raw)
    assert not loop.tripped
    # One step is too short for the clock, so each is timed from Python, and the quickest of many
    # runs is kept. The call's own cost is the same in each, and the mean above gives it.
    each, samples = np.full(len(raw), np.inf), run.raw.tolist()
    stamps = np.zeros(len(raw), np.int64)
    for _ in range(1000):
        restart()
        for n, voltage in enumerate(samples):
            loop.step(voltage)
            stamps[n] = time.perf_counter_ns()
        each[1:] = np.minimum(each[1:], np.diff(stamps) * 1e-9)
    each = each[100:]
    return mean * 1e6, (mean + each.max() - each.mean()) * 1e6


def rows(options):
    for name, conductances, most in (
        ("sharp", (2e-7, 5e-7), 2),
        *((n, (1e-7,), 8) for n in list(RIGS)[1:]),
    ):
        for g in conductances:
            voltage, resistance = np.max([ramp(name, g, factor) for factor in CHANGES], axis=0)
            what = f"Re −20% or +40% in 2 s, {name}, {g * 1e9:g} nS"
            yield row(f"{what}: potential", voltage * 1e3, "mV", at_most=0.5)
            yield row(f"{what}: Re a second later", resistance * 100, "%", at_most=most)

    limit = calibration("sharp").max_conductance()
    largest = last_before_failure(
        np.arange(6e-7, limit, 1e-7), lambda g: all(ramp("sharp", g, f)[0] < 5e-4 for f in CHANGES)
    )
    yield row(
        f"The largest conductance that does, of {digits(limit * 1e9)} nS", largest * 1e9, "nS"
    )
    for g in (2e-7, 5e-7):
        for word, sign in (("fall", -1), ("rise", 1)):
            largest = last_before_failure(
                np.arange(0.02, 0.5, 0.02),
                lambda size, g=g, sign=sign: ramp("sharp", g, 1 + sign * size, 0.0)[1] < 0.02,
            )
            yield row(
                f"The largest sudden {word} without a trip, {g * 1e9:g} nS", largest * 100, "%"
            )

    error, rate = wandering(600.0)
    what = f"Ten minutes at {rate:.0f} spikes/s, Re ±20%: the conductance in the worst second"
    yield row(what, error * 100, "%", at_most=10)
    run, true = run_on("sharp", aec.Conductance(0.0, REVERSAL), Course(), 60.0)
    wander = run.electrode_resistance / true - 1
    yield row("A steady electrode for a minute: the estimate's SD", wander.std() * 100, "%")
    yield row("Its largest error", np.abs(wander).max() * 100, "%", at_most=1)
    yield row("The probe on the membrane, RMS", run.truth.std() * 1e3, "mV", at_most=0.1)

    mean, slowest = step_times()
    yield row("A tracked step: 250 taps, two conductances", mean, "µs", at_most=0.5)
    yield row("The slowest of 1900 such steps", slowest, "µs", at_most=0.5)
