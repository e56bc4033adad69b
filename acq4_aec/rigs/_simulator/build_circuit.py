"""Turns the parts of a virtual rig into a circuit record, and finds its steady state."""

from __future__ import annotations

import math
from dataclasses import asdict
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from ..._errors import InputError
from .cell import Background, Cell, SomaticH, compartments
from .integrator import amplified, resistance
from .parts import Amplifier, Course, Electrode
from .records import RAIL, READING, TRUTH
from .spiking import h_activation, steady_gates, steady_inflow

_BATH = 1.0  # S: a short circuit beside any electrode
_LONGEST_SUBSTEP = 25e-6  # s; what a spike needs
_SHORTEST_SUBSTEP = 0.25e-6  # s
_NO_BACKGROUND = Background(ge0=0, gi0=0, sigma_e=0, sigma_i=0)
_NO_H_CURRENT = SomaticH(conductance=0)
# On a tree, the spiking channels are those of a compact cell with the tree's impedance at this
# frequency (Hz). The charge that a spike leaves in the dendrites would flow back and fire the soma
# again at 300 Hz, so the rectifier is larger and slower to close. These values gave spikes of a
# compact cell's height and width, at 5 to 70 Hz, on five reconstructed cells.
_SPIKE_FREQUENCY, _K_GAIN, _K_CLOSING = 1000.0, 3.0, 0.15


def wire(c: Any, electrode: Electrode, cell: Cell, amplifier: Amplifier) -> None:
    """Write the parts' settings into the circuit record `c`, or raise and leave it as it was."""
    settings = {
        **_electrode(electrode),
        **_cell(cell),
        **_amplifier(amplifier),
        **_pace_throughout(electrode, cell, amplifier),
    }
    for name, value in settings.items():
        if isinstance(value, np.ndarray):
            c[name][: len(value)] = value
        else:
            c[name] = value
    sections = _bessel(amplifier.filter_order)[0] if amplifier.filter_cutoff else ()
    omega = 2 * math.pi * amplifier.filter_cutoff
    c.sections = len(sections)
    for k, (a, b) in enumerate(sections):
        c.damping[k], c.stiffness[k] = a * omega, b * omega**2


def _copied(part: object, names: str) -> dict[str, Any]:
    return {name: getattr(part, name) or 0 for name in names.split()}


def _electrode(electrode: Electrode) -> dict[str, Any]:
    course, node = electrode.course or Course(), electrode.capacitance / electrode.segments
    added = (np.c_[course.resistance, course.capacitance] - 1) * (electrode.resistance, node)
    return {
        **_copied(electrode, "segments resistance drift nonlinearity nonlinearity_tau"),
        "capacitance": node,
        "knots": len(course.times) if electrode.course else 0,
        "course": np.c_[course.times, added],
    }


def _cell(cell: Cell) -> dict[str, Any]:
    leak = 1 / cell.resistance if cell.resistance else _BATH
    noise, h = cell.background or _NO_BACKGROUND, cell.h_current or _NO_H_CURRENT
    capacitances, leaks, couplings = compartments(cell)
    excitable, k_gain, m_gain, k_closing = _channels(cell)
    # The leak's reversal offsets the channels that are open at rest, so that rest is as asked.
    open_at_rest = excitable * steady_inflow(cell.rest, cell.threshold, k_gain, m_gain)
    h_open = h.conductance * h_activation(cell.rest, h.half_activation, h.slope)
    open_at_rest += h_open * (h.reversal - cell.rest)
    return {
        **_copied(cell, "spiking rest threshold"),
        "cm": cell.capacitance,
        "leak": leak,
        "leak_reversal": cell.rest - open_at_rest / leak,
        "excitable": excitable,
        "k_gain": k_gain,
        "m_gain": m_gain,
        "k_closing": k_closing,
        "modes": len(cell.tree.capacitances) if cell.tree else 0,
        "branches": couplings.size,
        "cd": capacitances,
        "dendrite_leak": leaks,
        "coupling": couplings,
        "has_h": cell.h_current is not None,
        **{f"h_{name}": value for name, value in asdict(h).items()},
        "noisy": cell.background is not None,
        "synapse_mean": (noise.ge0, noise.gi0),
        "synapse_sd": (noise.sigma_e, noise.sigma_i),
        "synapse_tau": (noise.tau_e, noise.tau_i),
        "synapse_reversal": (noise.reversal_e, noise.reversal_i),
    }


def _channels(cell: Cell) -> tuple[float, float, float, float]:
    """Return the capacitance that sizes the spiking channels (F), and three factors.

    These are on the delayed rectifier, on the M current, and on the rectifier's closing rate.
    """
    if not (cell.spiking and cell.tree and cell.tree.capacitances):
        return cell.capacitance * cell.spiking, 1.0, 1.0, 1.0
    fast = 1 / (2 * math.pi * _SPIKE_FREQUENCY * float(abs(cell.impedance(_SPIKE_FREQUENCY))))
    return fast, _K_GAIN, cell.total_capacitance / fast, _K_CLOSING


def _amplifier(amp: Amplifier) -> dict[str, Any]:
    noise, density = math.hypot(amp.noise, amp.filtered_noise), 0.0
    if amp.filter_cutoff:
        bandwidth = amp.filter_cutoff * _bessel(amp.filter_order)[1]
        noise, density = amp.noise, amp.filtered_noise / math.sqrt(2 * bandwidth)
    return {
        **_copied(amp, "bridge delay hum hum_frequency offset"),
        **_copied(amp, "slew_rate soft_limit input_range output_range"),
        **_copied(amp, "lead command_tau input_capacitance"),
        "neutralisation": amp.neutralisation - amp.feedback_capacitance,
        "shaped": bool(amp.lead or amp.command_tau),
        "resonant": amp.neutralisation_q is not None,
        "feedback_inertia": _feedback(amp)[0],
        "feedback_tau": _feedback(amp)[1],
        "noise": noise,
        "noise_density": density,
        "polarity": -1 if amp.inverted else 1,
        "input_quantum": amp.input_range / 2 ** (amp.input_bits - 1) if amp.input_bits else 0,
        "output_quantum": amp.output_range / 2 ** (amp.output_bits - 1) if amp.output_bits else 0,
    }


def _feedback(amp: Amplifier) -> tuple[float, float]:
    """Return b and a of the neutralisation's low-pass, 1 / (b s² + a s + 1)."""
    tau = 1 / (2 * math.pi * amp.neutralisation_bandwidth)
    return (tau**2, tau / amp.neutralisation_q) if amp.neutralisation_q else (0.0, tau)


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


def _pace_throughout(electrode: Electrode, cell: Cell, amp: Amplifier) -> dict[str, float]:
    """Choose substeps that suit the extremes of the electrode's course."""
    course = electrode.course or Course()
    g, node = electrode.segments / electrode.resistance, electrode.capacitance / electrode.segments
    extremes = product(
        *({min(each), max(each)} for each in (course.resistance, course.capacitance))
    )
    substeps, rates = zip(*(_pace(g / r, node * c, cell, amp) for r, c in extremes), strict=True)
    return {"longest_substep": min(substeps), "fastest_rate": max(rates)}


def _pace(g: float, stage: float, cell: Cell, amp: Amplifier) -> tuple[float, float]:
    """Return a substep (s) that follows every mode that rings or grows, and the fastest rate (1/s).

    Each of the electrode's stages has the conductance `g` (S) and the capacitance `stage` (F).
    A tree's fast modes do not count: the smooth potential of the soma hardly stirs them.
    """
    node = stage + amp.input_capacitance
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
    fastest = 4 * g / min(stage or 1e-30, cell.capacitance or math.inf)
    if (fed_back := amp.neutralisation - amp.feedback_capacitance) and node:
        b, a = _feedback(amp)
        modes = np.roots([node * b, node * a + g * b, node - fed_back + g * a, g])
        limits += [2 / abs(mode) for mode in modes if mode.imag or mode.real > 0]
        fastest = max(fastest, np.abs(modes).max())
    if cell.dendrite:
        smaller = min(cell.capacitance or 1e-30, cell.dendrite.capacitance)
        fastest = max(fastest, 2 / (cell.dendrite.coupling * smaller))
    if amp.command_tau:
        fastest = max(fastest, 1 / amp.command_tau)
    return max(min(limits), _SHORTEST_SUBSTEP), fastest


def settle(c: Any, x: Any, holding: float) -> None:
    """Put state `x` where a long time at the command `holding` (A) leaves it."""
    if quantum := c.output_quantum:
        holding = round(holding / quantum) * quantum
    current = c.polarity * np.clip(holding, -c.output_range, c.output_range)
    x.current = x.sustained = x.smoothed = current
    x.synapse = c.synapse_mean
    soma = c.segments
    coupling, leak = c.coupling[: c.branches], c.dendrite_leak[: c.branches]
    reach = coupling / (coupling + leak)  # the share of the soma's deflection in each compartment
    v = _steady_potential(c, current, (reach * leak).sum())
    x.node[: soma + 1] = v + current * resistance(c, x) * np.linspace(1, 0, soma + 1)
    x.node[soma + 1 :] = c.rest
    x.node[soma + 1 : soma + 1 + c.branches] += reach * (v - c.rest)
    x.gate, x.gate_lag = steady_gates(v, c.threshold), 0
    x.h_gate = h_activation(v, c.h_half_activation, c.h_slope)
    x.feedback, x.feedback_slope = np.clip(x.node[0], -RAIL, RAIL), 0
    x.level[READING] = amplified(c, x, current)[0]
    x.level[TRUTH] = v
    x.slope = 0
    c.oldest = c.stored = c.span = 0


def _steady_potential(c: Any, current: float, dendritic: float) -> float:
    """Return the soma's steady potential; for a cell that `current` makes fire, its threshold."""
    total = c.leak + dendritic + c.synapse_mean.sum()
    driven = c.leak * c.leak_reversal + dendritic * c.rest + current
    passive = float((driven + c.synapse_mean @ c.synapse_reversal) / total)
    if not (c.spiking or c.has_h):
        return passive
    from scipy.optimize import brentq

    # Fields of a record are slow to read, and the search below takes a hundred steps.
    excitable, channels = c.excitable, (c.threshold, c.k_gain, c.m_gain)
    gh, h_gate, eh = c.h_conductance, (c.h_half_activation, c.h_slope), c.h_reversal

    def inflow(v: float) -> float:
        h = gh * h_activation(v, *h_gate) * (eh - v)
        return total * (passive - v) + excitable * steady_inflow(v, *channels) + h

    if not c.spiking:
        low, high = sorted((passive, eh))
        return brentq(inflow, low - 1e-3, high + 1e-3, xtol=1e-14)
    below = min(passive, -0.1) - 1e-3
    for v in np.arange(-0.1, c.threshold + 2e-3, 5e-4):
        if inflow(v) < 0:
            return brentq(inflow, below, v, xtol=1e-14)
        below = v
    return float(c.threshold)
