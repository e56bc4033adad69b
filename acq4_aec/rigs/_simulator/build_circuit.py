"""Turns the parts of a virtual rig into a circuit record, and finds its steady state."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from ..._errors import InputError
from .integrator import amplified, resistance
from .parts import Amplifier, Background, Cell, Electrode
from .records import RAIL, READING, TRUTH
from .spiking import steady_gates, steady_inflow

_BATH = 1.0  # S: a short circuit beside any electrode
_LONGEST_SUBSTEP = 25e-6  # s; what a spike needs
_SHORTEST_SUBSTEP = 0.25e-6  # s
_NO_BACKGROUND = Background(ge0=0, gi0=0, sigma_e=0, sigma_i=0)


def wire(c: Any, electrode: Electrode, cell: Cell, amplifier: Amplifier) -> None:
    """Write the parts' settings into the circuit record `c`, or raise and leave it as it was."""
    settings = {
        **_electrode(electrode),
        **_cell(cell),
        **_amplifier(amplifier),
        **_pace(electrode, cell, amplifier),
    }
    for name, value in settings.items():
        c[name] = value
    sections = _bessel(amplifier.filter_order)[0] if amplifier.filter_cutoff else ()
    omega = 2 * math.pi * amplifier.filter_cutoff
    c.sections = len(sections)
    for k, (a, b) in enumerate(sections):
        c.damping[k], c.stiffness[k] = a * omega, b * omega**2


def _copied(part: object, names: str) -> dict[str, Any]:
    return {name: getattr(part, name) or 0 for name in names.split()}


def _electrode(electrode: Electrode) -> dict[str, Any]:
    return {
        **_copied(electrode, "segments resistance drift nonlinearity nonlinearity_tau"),
        "capacitance": electrode.capacitance / electrode.segments,
    }


def _cell(cell: Cell) -> dict[str, Any]:
    leak = 1 / cell.resistance if cell.resistance else _BATH
    # The leak's reversal offsets the channels that are open at rest, so that rest is as asked.
    open_at_rest = cell.capacitance * steady_inflow(cell.rest, cell.threshold) * cell.spiking
    dendrite, noise = cell.dendrite, cell.background or _NO_BACKGROUND
    return {
        **_copied(cell, "spiking rest threshold"),
        "cm": cell.capacitance,
        "leak": leak,
        "leak_reversal": cell.rest - open_at_rest / leak,
        "cd": dendrite.capacitance if dendrite else 0,
        "dendrite_leak": 1 / dendrite.resistance if dendrite else 0,
        "coupling": 1 / dendrite.coupling if dendrite else 0,
        "noisy": cell.background is not None,
        "synapse_mean": (noise.ge0, noise.gi0),
        "synapse_sd": (noise.sigma_e, noise.sigma_i),
        "synapse_tau": (noise.tau_e, noise.tau_i),
        "synapse_reversal": (noise.reversal_e, noise.reversal_i),
    }


def _amplifier(amp: Amplifier) -> dict[str, Any]:
    noise, density = math.hypot(amp.noise, amp.filtered_noise), 0.0
    if amp.filter_cutoff:
        bandwidth = amp.filter_cutoff * _bessel(amp.filter_order)[1]
        noise, density = amp.noise, amp.filtered_noise / math.sqrt(2 * bandwidth)
    return {
        **_copied(amp, "bridge neutralisation delay hum hum_frequency offset"),
        **_copied(amp, "slew_rate soft_limit input_range output_range"),
        "feedback_tau": _feedback_tau(amp),
        "noise": noise,
        "noise_density": density,
        "polarity": -1 if amp.inverted else 1,
        "input_quantum": amp.input_range / 2 ** (amp.input_bits - 1) if amp.input_bits else 0,
        "output_quantum": amp.output_range / 2 ** (amp.output_bits - 1) if amp.output_bits else 0,
    }


def _feedback_tau(amplifier: Amplifier) -> float:
    return 1 / (2 * math.pi * amplifier.neutralisation_bandwidth)


@cache
def _bessel(order: int) -> tuple[tuple[tuple[float, float], ...], float]:
    """Return (a, b) of each section for a cutoff of 1 rad/s, and the noise bandwidth."""
    from scipy.signal import besselap  # slow to import

    _, poles, gain = besselap(order, norm="mag")
    pairs = [(-2 * p.real, abs(p) ** 2) for p in poles if p.imag > 1e-9]
    single = [(-p.real, 0.0) for p in poles if abs(p.imag) <= 1e-9]
    # ∫|H|² dω over positive ω is π times the sum of the residues of H(s) H(-s) on the left.
    residues = [gain**2 / np.prod((p - poles)[poles != p]) / np.prod(-p - poles) for p in poles]
    return tuple(single + pairs), math.pi * float(np.sum(residues).real)


def _pace(electrode: Electrode, cell: Cell, amp: Amplifier) -> dict[str, float]:
    """Choose substeps that follow every mode that rings or grows."""
    g = electrode.segments / electrode.resistance
    node = electrode.capacitance / electrode.segments
    if amp.neutralisation > 100 * node:
        raise InputError(
            f"Neutralisation of {amp.neutralisation * 1e12:g} pF is over 100 times the "
            f"{node * 1e12:g} pF at the amplifier's input. Lower it, or raise the electrode's "
            "capacitance."
        )
    limits = [_LONGEST_SUBSTEP]
    if amp.filter_cutoff:
        limits.append((0.06 if amp.filtered_noise else 0.3) / amp.filter_cutoff)
    if amp.slew_rate or amp.soft_limit:
        limits.append(10e-6)
    fastest = 4 * g / min(node or 1e-30, cell.capacitance or math.inf)
    if amp.neutralisation and node:
        tau = _feedback_tau(amp)
        modes = np.roots([node * tau, node - amp.neutralisation + g * tau, g])
        limits += [2 / abs(mode) for mode in modes if mode.imag or mode.real > 0]
        fastest = max(fastest, np.abs(modes).max())
    if cell.dendrite:
        smaller = min(cell.capacitance or 1e-30, cell.dendrite.capacitance)
        fastest = max(fastest, 2 / (cell.dendrite.coupling * smaller))
    return {"longest_substep": max(min(limits), _SHORTEST_SUBSTEP), "fastest_rate": fastest}


def settle(c: Any, x: Any, holding: float) -> None:
    """Put state `x` where a long time at the command `holding` (A) leaves it."""
    if quantum := c.output_quantum:
        holding = round(holding / quantum) * quantum
    current = c.polarity * np.clip(holding, -c.output_range, c.output_range)
    x.current = x.sustained = current
    x.synapse = c.synapse_mean
    soma = c.segments
    # The share of the soma's deflection that reaches the dendrite.
    reach = c.coupling / (c.coupling + c.dendrite_leak) if c.coupling else 0.0
    v = _steady_potential(c, current, reach * c.dendrite_leak)
    x.node[: soma + 1] = v + current * resistance(c, x) * np.linspace(1, 0, soma + 1)
    x.node[soma + 1] = c.rest + reach * (v - c.rest)
    x.gate, x.gate_lag = steady_gates(v, c.threshold), 0
    x.feedback = np.clip(x.node[0], -RAIL, RAIL)
    x.level[READING] = amplified(c, x, current)[0]
    x.level[TRUTH] = v
    x.slope = 0
    c.oldest = c.stored = c.span = 0


def _steady_potential(c: Any, current: float, dendritic: float) -> float:
    """Return the soma's steady potential; for a cell that `current` makes fire, its threshold."""
    total = c.leak + dendritic + c.synapse_mean.sum()
    driven = c.leak * c.leak_reversal + dendritic * c.rest + current
    passive = float((driven + c.synapse_mean @ c.synapse_reversal) / total)
    if not c.spiking:
        return passive
    from scipy.optimize import brentq

    def inflow(v: float) -> float:
        return total * (passive - v) + c.cm * steady_inflow(v, c.threshold)

    below = min(passive, -0.1) - 1e-3
    for v in np.arange(-0.1, c.threshold + 2e-3, 5e-4):
        if inflow(v) < 0:
            return brentq(inflow, below, v, xtol=1e-14)
        below = v
    return float(c.threshold)
