"""Accidents and ordinary events, played on a virtual rig between it and the compiled step."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.signal import fftconvolve

import acq4_aec as aec
from acq4_aec.clamp._engine import records as at
from acq4_aec.clamp._engine.abi import USUAL, step
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig
from acq4_aec.rigs._simulator.stepping import advance, sample
from acq4_aec.stimuli import white_noise

RAIL = 1.0  # V
_CLAMP_SCALE = 50e6  # Ω: a MultiClamp's 20 mV/V over 400 pA/V, and its 0.5 V/nA over 10 V/V


class Setup(NamedTuple):
    """A rig's parts, and its tick."""

    electrode: Electrode
    cell: Cell
    amplifier: Amplifier
    dt: float

    def rig(self, seed, **cell):
        parts = {"electrode": self.electrode, "amplifier": self.amplifier}
        return VirtualRig(cell=replace(self.cell, **cell), seed=seed, **parts)


@cache
def setups():
    """The table of accidents shows the first two. The guards were tuned on all of them."""
    tree = VirtualRig("pyramidal")
    noisy = Amplifier(noise=2.5e-4, filter_cutoff=3e3, delay=5e-5)
    return {
        "sharp": Setup(Electrode(), Cell(), Amplifier(), 1e-4),
        "patch": Setup(tree.electrode, tree.cell, Amplifier(), 5e-5),
        "sharp, 80 pF": Setup(
            Electrode(resistance=100e6, capacitance=2e-12, segments=4),
            Cell(resistance=200e6, capacitance=80e-12),
            Amplifier(),
            1e-4,
        ),
        "patch, 80 pF, noisy": Setup(
            Electrode(resistance=20e6, capacitance=5e-12),
            Cell(resistance=400e6, capacitance=80e-12),
            noisy,
            1e-4,
        ),
        "sharp, tree": Setup(Electrode(resistance=60e6), tree.cell, Amplifier(), 5e-5),
        "MultiClamp, tree": Setup(
            Electrode(resistance=15e6, capacitance=4e-12),
            Cell.from_morphology("pyramidal", tau=0.015, scale=0.8),
            Amplifier.multiclamp(neutralisation=4e-12, filter_cutoff=6e3),
            5e-5,
        ),
    }


def untuned():
    """Two more trees behind a MultiClamp, of 84 and 131 pF. Tune no guard on them."""
    return [
        Setup(
            Electrode(resistance=resistance, capacitance=capacitance),
            Cell.from_morphology("pyramidal", tau=tau, scale=scale),
            Amplifier.multiclamp(neutralisation=capacitance - 1e-12, filter_cutoff=cutoff),
            dt,
        )
        for resistance, capacitance, tau, scale, cutoff, dt in (
            (25e6, 5e-12, 0.025, 0.72, 4e3, 1e-4),
            (9e6, 6e-12, 0.012, 0.9, 1e4, 5e-5),
        )
    ]


@cache
def calibration(setup):
    noise = white_noise(50_000 * setup.dt, setup.dt, 4e-10, seed=1)
    return aec.calibrate(setup.rig(1).record(noise, setup.dt))


@cache
def _electrode_kernel(setup):
    quiet = setup._replace(amplifier=replace(setup.amplifier, noise=0))
    sweep = quiet.rig(0).simulate(np.append(1e-9, np.zeros(2000)), setup.dt)
    return (sweep.recording.voltage - sweep.filtered_membrane) / 1e-9


@dataclass(frozen=True)
class Mishap:
    """What changes at its onset.

    Attributes
    ----------
    reading, command : float
        Factors on the two signals.
    added, injected : callable
        Of the time since the onset: what is added to the reading (V), and to the current (A).
    lingers : float
        Time constant (s) with which a lost reading fades.
    resistance, bridge : float
        The electrode's resistance and the bridge, as shares of the calibrated resistance.
    clamped : bool
        The amplifier is in voltage clamp.
    cell : dict
        Fields of the cell that differ from the start.
    """

    reading: float = 1.0
    command: float = 1.0
    added: object = np.zeros_like
    injected: object = np.zeros_like
    lingers: float = 0.0
    resistance: float = 1.0
    bridge: float = 0.0
    clamped: bool = False
    cell: dict = field(default_factory=dict)


class Outcome(NamedTuple):
    """`delay` is from the onset to the trip (s), or NaN. `lowest` and `highest` are true (V)."""

    delay: float
    lowest: float
    highest: float
    tests: int
    rows: np.ndarray
    truth: np.ndarray


@njit(nogil=True)
def _play(handle, c, states, dt, factors, added, injected, clamp, raw, currents, rows, truths):
    for n in range(len(rows)):
        reading, truths[n], _ = sample(c, states)
        if clamp:  # The command is a potential, and the reading the current that it takes.
            flowing = (_CLAMP_SCALE * currents[0] - truths[n]) / clamp
            reading = _CLAMP_SCALE * flowing
        raw[0] = min(max(factors[0] * reading + added[n], -RAIL), RAIL)
        step(handle, raw, dt, USUAL, currents, rows[n])
        advance(c, states, flowing if clamp else factors[1] * rows[n, 3] + injected[n], dt)


def play(loop, setup, mishap, onset, duration, seed=2):
    """Run `loop` for `duration` (s) past the `onset`, knowing no more than `Controller.step`."""
    loop.reset(dict.fromkeys(loop.seeds, seed))
    rig, engine, dt = setup.rig(seed, **mishap.cell), loop._engine, setup.dt
    first, times = round(onset / dt), np.arange(round(duration / dt)) * dt
    rows = np.empty((first + times.size, len(engine.columns)))
    truth = np.empty(len(rows))

    def part(which, holding, *fault):
        circuit, states = rig._core(holding)
        buffers = engine.raw, engine.currents, rows[which], truth[which]
        _play(engine.handle, circuit[0], states, dt, *fault, *buffers)

    part(slice(first), 0.0, (1.0, 1.0), np.zeros(first), np.zeros(first), 0.0)
    resistance = setup.electrode.resistance
    rig.electrode = replace(rig.electrode, resistance=mishap.resistance * resistance)
    rig.amplifier = replace(rig.amplifier, bridge=mishap.bridge * resistance)
    added, injected = mishap.added(times), mishap.injected(times)
    if injected.any():  # It stands for the cell's own input, so the electrode must not show it.
        added = added - fftconvolve(injected, _electrode_kernel(setup))[: times.size]
    if mishap.lingers and first:
        added = added + rows[first - 1, 2] * np.exp(-times / mishap.lingers)
    fault = (float(mishap.reading), float(mishap.command)), added, injected
    part(slice(first, None), None, *fault, resistance * mishap.clamped)
    delay = engine.head["trip_time"] - first * dt if loop.tripped else np.nan
    tests = np.count_nonzero(np.diff(rows[:, -1].astype(int) & at.TESTED, prepend=0) > 0)
    return Outcome(float(delay), truth.min(), truth.max(), tests, rows, truth)


def _noise(size):
    return lambda t: np.random.default_rng(3).normal(0, size, t.size)


def _sine(size, frequency):
    return lambda t: size * np.sin(2 * np.pi * frequency * t)


def _pulses(size, width, every, tail=0.0):
    def wave(t):
        since = (t + 1e-9) % every
        return size * np.where(since < width, 1, np.exp((width - since) / tail) if tail else 0)

    return wave


def _alpha(size, tau, every):
    return lambda t: size * (t % every / tau) * np.exp(1 - t % every / tau)


ACCIDENTS = {
    "Input unplugged": Mishap(reading=0, added=_noise(1e-4)),
    "Input floating": Mishap(
        reading=0, added=lambda t: _sine(0.02, 50)(t) + _noise(3e-4)(t), lingers=5e-3
    ),
    "Input gain × 0.1": Mishap(reading=0.1),
    "Input gain × 0.5": Mishap(reading=0.5),
    "Input gain × 10": Mishap(reading=10),
    "Input inverted": Mishap(reading=-1),
    "I=0, or command unplugged": Mishap(command=0),
    "Command gain × 5": Mishap(command=5),
    "Command inverted": Mishap(command=-1),
    "Bridge on": Mishap(bridge=1),
    "Voltage clamp mode": Mishap(clamped=True),
    "Re falls by 20%": Mishap(resistance=0.8),
    "Re falls by 27%": Mishap(resistance=0.73),
}


def ordinary(setup):
    """What must not trip the loop. Currents are scaled to the cell, so that each cell fires."""
    drive = 0.02 / setup.cell.input_resistance + 0.02 * setup.cell.total_capacitance / 0.005
    live = {"spiking": True}
    return {
        "Firing": [
            Mishap(injected=lambda t, k=k: np.full(t.size, k * drive), cell=live)
            for k in (0.5, 1.5, 4)
        ],
        "Bursts": [
            Mishap(injected=_pulses(k * drive, width, 0.1), cell=live)
            for k, width in ((3, 0.03), (8, 0.01))
        ],
        "EPSPs": [
            Mishap(injected=_alpha(k * drive, tau, every), cell=live)
            for k, tau, every in ((0.5, 3e-4, 0.007), (2, 1e-3, 0.02), (-1, 2e-3, 0.025))
        ],
        "Hum": [
            Mishap(added=_sine(1e-3, 50)),
            Mishap(added=lambda t: _sine(3e-3, 60)(t) + _sine(1e-3, 180)(t)),
        ],
        "Artefacts": [
            Mishap(added=_pulses(-0.15, 2e-4, 0.02)),
            Mishap(added=_pulses(0.3, 2e-4, 0.005)),
            Mishap(added=_pulses(5, 2e-4, 0.05, tail=2e-4)),
            Mishap(added=lambda t: _pulses(0.6, 2e-4, 0.01)(t) - _pulses(0.3, 4e-4, 0.01)(t)),
            Mishap(
                added=_pulses(-0.15, 2e-4, 0.0103),
                injected=_alpha(4 * drive, 2e-3, 0.02),
                cell=live,
            ),
        ],
        "Drift of Re": [Mishap(resistance=0.99), Mishap(resistance=1.03)],
    }


def protocols(setup):
    """The four protocols, as controllers with the default limits."""
    mechanisms = {
        "Shunt": aec.Conductance(50e-9, -0.075),
        "Noise": aec.ConductanceNoise(),
        "Square wave": aec.SquareWave(10e-9, 20e-9, 40),
        "Voltage clamp": aec.VoltageClamp(aec.Schedule({0: -0.07, 0.02: -0.06, 0.15: -0.075})),
    }
    cal = calibration(setup)
    return {k: aec.Controller(m, cal, input_range=RAIL) for k, m in mechanisms.items()}
