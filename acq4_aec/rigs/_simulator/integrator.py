"""Integrates the virtual rig's circuit over one step of constant command.

Over a substep h, with the conductances held, the circuit is x' = A x + b, and

    x(h) = x + (exp(hA) - 1) / A · x'.

The exponential is replaced by its (5, 6) Padé approximant, which is L-stable and of order 11.
In partial fractions, x(h) = x + Σ Re[w (s - A)⁻¹ x'] at three complex frequencies s = pole / h,
and each term is one pass along the ladder of resistors and through the filter. Nothing is
prepared for a given h or A, so steps may be uneven and resistances may change freely.
A tree is a few compartments that each join the soma, so they add one short loop to that pass.
Gates are staggered by half a substep, which makes a spiking cell second-order accurate.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from ..._numba import inner
from .records import RAIL, READING, TRUTH
from .spiking import E_K, E_NA, conductances, h_activation, kinetics


def _partial_fractions(order: int) -> tuple[tuple[complex, ...], tuple[complex, ...]]:
    """Return poles and weights with (exp(z) - 1) / z ≈ Σ Re[weight / (pole - z)] for real z."""

    def polynomial(degree: int, sign: int) -> np.polynomial.Polynomial:
        return np.polynomial.Polynomial(
            [
                sign**k * math.comb(degree, k) / math.perm(2 * order - 1, k)
                for k in range(degree + 1)
            ]
        )

    above, below = polynomial(order - 1, 1), polynomial(order, -1)
    poles = [pole for pole in map(complex, below.roots()) if pole.imag > 0]
    return tuple(poles), tuple(complex(-2 * above(p) / below.deriv()(p) / p) for p in poles)


_POLES, _WEIGHTS = _partial_fractions(6)
_GOLDEN, _MIX_1, _MIX_2 = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_27, _30, _31, _32, _LOW_HALF = map(np.uint64, (27, 30, 31, 32, 0xFFFFFFFF))


@inner
def gaussian(owner: Any) -> float:
    """Draw a standard normal number from ``owner.stream`` (SplitMix64, then Box-Muller)."""
    owner.stream += _GOLDEN
    bits = (owner.stream ^ (owner.stream >> _30)) * _MIX_1
    bits = (bits ^ (bits >> _27)) * _MIX_2
    bits ^= bits >> _31
    radius = math.sqrt(-2 * math.log(((bits >> _32) + 0.5) / 2.0**32))
    return radius * math.cos((bits & _LOW_HALF) * (2 * math.pi / 2.0**32))


@inner
def clip(value: float, limit: float) -> float:
    """Limit `value` to ±`limit`."""
    return limit if value > limit else -limit if value < -limit else value


@inner
def _over(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@register_jitable(error_model="numpy")
def resistance(c: Any, x: Any) -> float:
    """Return the electrode's present resistance (Ω), never below a twentieth of its setting."""
    value = c.resistance + x.drifted + x.added_resistance + c.nonlinearity * x.sustained
    return value if value > c.resistance / 20 else c.resistance / 20


@register_jitable(error_model="numpy")
def follow_course(c: Any, x: Any, time: float) -> None:
    """Put the electrode where its course has it at `time` (s) on the rig's clock."""
    time -= c.course_start
    before, after = 0, c.knots - 1
    while after - before > 1:
        middle = (before + after) // 2
        before, after = (middle, after) if c.course[middle, 0] <= time else (before, middle)
    start, end = c.course[before, 0], c.course[after, 0]
    share = 1.0 if time >= end else 0.0 if time <= start else (time - start) / (end - start)
    x.added_resistance = (1 - share) * c.course[before, 1] + share * c.course[after, 1]
    x.added_capacitance = (1 - share) * c.course[before, 2] + share * c.course[after, 2]


@register_jitable(error_model="numpy")
def amplified(c: Any, x: Any, current: float) -> tuple[float, float]:
    """Return what enters the filter (V), and its derivative by the electrode's potential."""
    if c.soft_limit == 0:
        return x.node[0] - c.bridge * current, 1.0
    squeezed = math.tanh(x.node[0] / c.soft_limit)
    return c.soft_limit * squeezed - c.bridge * current, 1 - squeezed * squeezed


@inner
def _source(c: Any, x: Any, command: float, h: float) -> float:
    """Move the current towards its command, and return its mean over the substep."""
    gap = command - x.current
    if c.slew_rate == 0 or gap == 0:
        x.current = command
        return command
    move = clip(gap, c.slew_rate * h)
    x.current += move
    return x.current - move * abs(move) / (2 * c.slew_rate * h)


@inner
def _membrane(c: Any, x: Any, h: float) -> tuple[float, float]:
    """Update gates and synapses; return the soma's conductance and the current that it passes."""
    v = x.node[c.segments]
    total, inflow = c.leak, c.leak * (c.leak_reversal - v)
    if c.spiking:
        for k in range(4):
            steady, rate = kinetics(k, v, c.threshold)
            if k == 2 and steady < x.gate[k]:
                rate *= c.k_closing
            x.gate[k] = steady + (x.gate[k] - steady) * math.exp(-rate * (x.gate_lag + h / 2))
        sodium, potassium = conductances(x.gate, c.k_gain, c.m_gain)
        total += c.excitable * (sodium + potassium)
        inflow += c.excitable * (sodium * (E_NA - v) + potassium * (E_K - v))
    if c.has_h:
        steady = h_activation(v, c.h_half_activation, c.h_slope)
        x.h_gate = steady + (x.h_gate - steady) * math.exp(-(x.gate_lag + h / 2) / c.h_tau)
        total += c.h_conductance * x.h_gate
        inflow += c.h_conductance * x.h_gate * (c.h_reversal - v)
    x.gate_lag = h / 2
    if c.noisy:
        for k in range(2):
            before, kept = x.synapse[k], math.exp(-h / c.synapse_tau[k])
            kick = c.synapse_sd[k] * math.sqrt(1 - kept * kept) * gaussian(x)
            x.synapse[k] = c.synapse_mean[k] + (before - c.synapse_mean[k]) * kept + kick
            g = (before + x.synapse[k]) / 2
            if g > 0:
                total += g
                inflow += g * (c.synapse_reversal[k] - v)
    return total, inflow


@inner
def _inflows(c: Any, x: Any, current: float, g: float, ionic: float) -> None:
    """Set the net current into each node, neutralisation apart."""
    soma = c.segments
    for k in range(soma):
        onward = g * (x.node[k] - x.node[k + 1])
        c.inflow[k] = current - onward
        current = onward
    current += ionic
    for k in range(c.branches):
        v = x.node[soma + 1 + k]
        axial = c.coupling[k] * (x.node[soma] - v)
        c.inflow[soma + 1 + k] = axial + c.dendrite_leak[k] * (c.rest - v)
        current -= axial
    c.inflow[soma] = current


@inner
def _fold_ladder(c: Any, s: complex, g: float, ce: float, gm: float) -> tuple[complex, complex]:
    """Reduce the ladder to one admittance and one source, as the amplifier sees them.

    On the way it notes how each node follows the one before: Δ[k] = share[k] Δ[k-1] + push[k].
    For each compartment beyond the soma, the one before is the soma.
    """
    admittance, source = 0j, 0j
    for branch in range(c.branches):
        k, own = c.segments + 1 + branch, s * c.cd[branch] + c.dendrite_leak[branch]
        series = _over(own + c.coupling[branch])
        share = c.coupling[branch] * series
        c.share[k], c.push[k] = share, c.inflow[k] * series
        admittance += own * share
        source += c.inflow[k] * share
    for k in range(c.segments, -1, -1):
        source += c.inflow[k]
        admittance += s * c.cm + gm if k == c.segments else s * ce
        if k > 0:
            series = _over(admittance + g)
            share = g * series
            c.share[k], c.push[k] = share, source * series
            admittance, source = admittance * share, source * share
    return admittance, source


@inner
def _filter(c: Any, x: Any, s: complex, weight: complex, reading: complex, truth: complex) -> None:
    """Pass both signals through the filter, whose state before the substep is kept in `c`."""
    for k in range(c.sections):
        a, b = c.damping[k], c.stiffness[k]
        gain = _over((s + a) * s + b if b else s + a)
        for row in range(2):
            level, slope = c.level[row, k], c.slope[row, k]
            gap = (reading if row == READING else truth) - level
            change = gain * (s * slope + b * gap if b else a * gap)
            x.level[row, k] += (weight * change).real
            if b:
                x.slope[row, k] += (weight * (s * change - slope)).real
            if row == READING:
                reading = level + change
            else:
                truth = level + change


@inner
def _substep(c: Any, x: Any, command: float, h: float) -> None:
    current = _source(c, x, command, h)
    if c.nonlinearity:
        x.sustained -= (current - x.sustained) * math.expm1(-h / c.nonlinearity_tau)
    x.drifted += c.drift * h / 2
    g = c.segments / resistance(c, x)
    x.drifted += c.drift * h / 2
    gm, ionic = _membrane(c, x, h)
    _inflows(c, x, current, g, ionic)
    reading, gain = amplified(c, x, current)
    if c.noise_density:
        reading += c.noise_density / math.sqrt(h) * gaussian(x)
    truth = x.node[c.segments]
    for k in range(c.sections):
        for row in (READING, TRUTH):
            c.level[row, k], c.slope[row, k] = x.level[row, k], x.slope[row, k]
    # The neutralisation amplifier u follows the input, τ u' = clip(v) - u, and injects Cn u'.
    error = clip(x.node[0], RAIL) - x.feedback
    following = 1.0 if abs(x.node[0]) < RAIL else 0.0
    # A resonant one has a further term, inertia · u'', on the left.
    speed, jump = x.feedback_slope, current - x.smoothed
    for term in range(len(_POLES)):
        s, weight = _POLES[term] * (1 / h), _WEIGHTS[term]
        admittance, source = _fold_ladder(c, s, g, c.capacitance + x.added_capacitance, gm)
        if c.input_capacitance:
            admittance += s * c.input_capacitance
        if c.shaped:
            smoothing = _over(1 + s * c.command_tau)
            source += jump * (c.lead - c.command_tau) * s * smoothing
            x.smoothed += jump * (weight * smoothing).real
        sluggish, drive = 1 + s * c.feedback_tau, complex(error)
        if c.resonant:
            sluggish += c.feedback_inertia * s * s
            drive += c.feedback_inertia * speed * s
        lag = _over(sluggish)
        injected = c.neutralisation * s * lag
        change = (source + injected * drive) * _over(admittance - injected * following)
        followed = weight * lag * (drive + following * change)
        x.feedback += followed.real
        if c.resonant:
            x.feedback_slope += (s * followed - weight * speed).real
        x.node[0] += (weight * change).real
        moved_reading = reading + gain * change
        for k in range(1, c.segments + 1):
            change = c.share[k] * change + c.push[k]
            x.node[k] += (weight * change).real
        for k in range(c.segments + 1, c.segments + 1 + c.branches):
            x.node[k] += (weight * (c.share[k] * change + c.push[k])).real
        _filter(c, x, s, weight, moved_reading, truth + change)


@inner
def integrate(c: Any, x: Any, command: float, step: float) -> None:
    """Move the state `x` of circuit `c` on by `step` (s) under the current `command` (A)."""
    count = math.ceil(step / c.longest_substep - 1e-6)
    # One substep leaves up to 3% of a mode that is too fast for it; four leave a millionth.
    while count < 1 or (count < 4 and step * c.fastest_rate > 3 * count):
        count += 1
    for k in range(count):
        if c.knots:
            follow_course(c, x, x.time + (k + 0.5) * step / count)
        _substep(c, x, command, step / count)
    x.time += step
    if c.knots:
        follow_course(c, x, x.time)
