"""Measure the dynamic clamp's accuracy on the virtual rig: 70 MOhm, 330 pF, 10 kHz.

The last rows are for a 15 MOhm patch pipette on cells with dendrites, at 20 kHz.

`closed_loop` is held against theory, or against an ideal electrode: the same loop, with the same
latency and current limit, fed the true potential. Oscillation is found by bisection. Errors under
noise are RMS, as a share of the potential's SD, and the others are the largest.
"""

from functools import partial

import numpy as np

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, Electrode, VirtualRig, closed_loop
from acq4_aec.stimuli import white_noise

from ._common import rms, row

DT = 1e-4
CELL = VirtualRig().cell


def sweep(cal, mechanism, duration, jitter=0.0, ideal=False, **settings):
    loop = aec.Controller(mechanism, cal, allow_unstable=True, **settings)
    return closed_loop(loop, VirtualRig(seed=2), duration, jitter=jitter, seed=3, ideal=ideal)


def stability(run, cal):
    for compensation, target in (("aec", 1000), ("bridge", None)):
        limit = cal.max_conductance(compensation=compensation)
        low, high = limit / 2, 2 * limit
        for _ in range(8):
            g = (low + high) / 2
            tripped = run(aec.Conductance(g, -0.069), 1, compensation=compensation).tripped
            low, high = (low, g) if tripped else (g, high)
        what = f"`{compensation}` oscillates from (its limit is {limit * 1e9:.4g} nS)"
        yield row(what, high * 1e9, "nS", at_least=target)

    theory = (1e-6 * -0.05 + CELL.rest / CELL.resistance) / (1e-6 + 1 / CELL.resistance)
    settled = run(aec.Conductance(1e-6, -0.05), 1).truth[5000:].mean()
    yield row("1000 nS against theory", abs(settled - theory) * 1e3, "mV", at_most=0.15)


def conductance_noise(run, full):
    noise = aec.ConductanceNoise(seed=1)
    for what, jitter, rebin, target in (
        ("Conductance noise against an ideal electrode", 0.0, True, 3),
        ("With ±30% jitter, re-binned", 0.3, True, None),
        ("With ±30% jitter, not re-binned", 0.3, False, None),
    ):
        ideal, real = run(noise, 5, jitter, ideal=True), run(noise, 5, jitter, rebin=rebin)
        error = 100 * rms(real.truth - ideal.truth) / ideal.truth.std()
        yield row(what, error, "%", at_most=target)
        if full:
            yield row("Its reading against the truth", rms(real.voltage - real.truth) * 1e3, "mV")


def gap_junction(run, limit, full):
    times = np.arange(5000) * DT
    waves = {
        "20 Hz sine": 0.01 - 0.01 * np.cos(2 * np.pi * 20 * times),
        "100 Hz sine": 0.01 - 0.01 * np.cos(2 * np.pi * 100 * times),
        "20 Hz square": 0.02 * (times % 0.05 > 0.025),
        "2 ms spikes": 0.02 * np.sin(np.pi * np.minimum(times % 0.05 / 2e-3, 1)) ** 2,
    }
    what, errors = f"1000 nS gap junction, {limit * 1e9:g} nA limit", {}
    for name, wave in waves.items():
        gap = aec.GapJunction(1e-6, CELL.rest + wave)
        ideal, real = (run(gap, 0.5, ideal=flag, max_current=limit) for flag in (True, False))
        limited = np.mean(abs(real.current) >= limit)
        errors[f"{name}, limited {limited:.0%}"] = abs(real.truth - ideal.truth).max() * 1e3
    for name, error in (errors if full else {"worst waveform": max(errors.values())}).items():
        yield row(f"{what}: {name}", error, "mV", at_most=1.5)


def voltage_step(run, limit):
    hold = aec.VoltageClamp(aec.Schedule({0: CELL.rest, 0.05: CELL.rest + 0.01}))
    error = abs(run(hold, 0.3, max_current=limit).truth - CELL.rest - 0.01)[530:].max()
    what = f"10 mV voltage-clamp step from 3 ms on, {limit * 1e9:g} nA limit"
    return row(what, error * 1e3, "mV", at_most=0.5)


def on_trees():
    dt, pipette = DT / 2, Electrode(resistance=15e6)
    amplifiers = {None: Amplifier(), "multiclamp": Amplifier.multiclamp(neutralisation=4e-12)}
    # The interneuron has a quarter of the other's conductance, and gets as much less.
    for preset, share, amplitude in (("pyramidal", 1, 3e-10), ("interneuron", 0.25, 1e-10)):
        usual = aec.ConductanceNoise().parameters
        sizes = {name: share * usual[name] for name in ("ge0", "gi0", "sigma_e", "sigma_i")}
        for make, amplifier in amplifiers.items():
            rig = partial(VirtualRig, preset, electrode=pipette, amplifier=amplifier)
            noise = rig(seed=1).record(white_noise(5, dt, amplitude, seed=1), dt)
            cal = aec.calibrate(noise, amplifier=make)
            loop = aec.Controller(aec.ConductanceNoise(**sizes, seed=1), cal, allow_unstable=True)
            ideal, real = (
                closed_loop(loop, rig(seed=2), 3, ideal=on).truth for on in (True, False)
            )
            what = f"Conductance noise through 15 MΩ, {preset}" + ", MultiClamp" * bool(make)
            yield row(what, 100 * rms(real - ideal) / ideal.std(), "%", at_most=5)


def rows(options):
    cal = aec.calibrate(VirtualRig(seed=1).record(white_noise(5, DT, 5e-10, seed=1), DT))
    run = partial(sweep, cal)
    yield from stability(run, cal)
    yield from conductance_noise(run, options.full)
    for limit in (2e-9, 1e-8):
        yield from gap_junction(run, limit, options.full)
        yield voltage_step(run, limit)
    yield from on_trees()
