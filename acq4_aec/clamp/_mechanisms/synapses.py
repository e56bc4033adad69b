"""Electrical and chemical synapses, and their plasticity.

Each reads a presynaptic potential, so any source drives any synapse. Those that answer to spikes
time each one by interpolating its crossing of a threshold.

Their short-term plasticity is that of Tsodyks and Markram (1997) and Markram et al. (1998), checked
against published implementations. Each spike uses the `u` that it has itself raised, as in most of
them. `efficacy` is 1 for a rested synapse, and scales the transmitter of a kinetic synapse or the
peak of a double exponential.
"""

from __future__ import annotations

from collections.abc import Mapping

from ..._errors import InputError
from .base import Model, Parameter
from .stimuli import conductance, potential, require_rise_before_decay, time_constant

# `before` moves on in the last event, so that every line above it sees the same crossing.
_SPIKES = """
        arriving = delayed(pre, delay)
        before(0) = arriving; last(0) = -inf
        spiked = before < threshold <= arriving and t - last > refractory
        age = where(spiked, dt * (arriving - threshold) / (arriving - before), 0)
        u(0) = release; x(0) = 1
        next_u = release + u * (1 - release) * exp((last - t + age) / tau_facilitation)
        next_x = 1 + (x * (1 - u) - 1) * exp((last - t + age) / tau_depression)
        efficacy = u * x / release
        next_efficacy = next_u * next_x / release"""
_DONE = """
        if spiked: x = next_x; u = next_u; last = t - age
        if 1: before = arriving
        record efficacy
    """
# The transmitter is averaged over the step, so a pulse keeps its area however the ticks fall.
_RECEPTORS = """
        old_pulse = efficacy * clip(last + pulse - (t - dt), 0, dt - age)
        T = transmitter * (old_pulse + where(spiked, next_efficacy * min(age, pulse), 0)) / dt
        dr/dt = alpha * T * (1 - r) - beta * r
        r(0) = 0"""
_TWO_EXPONENTIALS = """
        dslow/dt = -slow / tau_decay
        dfast/dt = -fast / tau_rise
        ratio = tau_rise / tau_decay
        opened = (slow - fast) / ((1 - ratio) * ratio ** (ratio / (1 - ratio)))
        if spiked:
            slow += size * exp(-age / tau_decay)
            fast += size * exp(-age / tau_rise)"""


def _source(name: str) -> Parameter:
    help = "A source, waveform or other cell that gives the potential."
    return Parameter(name, "V", -0.065, help, -0.3, 0.3, required=True, source=True)


def _common(g: float, help: str, reversal: float) -> tuple[Parameter, ...]:
    return (
        conductance("g", g, help, signed=True, required=True),
        _source("pre"),
        potential("reversal", reversal, "Reversal potential."),
    )


def _kinetics(alpha: float, beta: float, amount: float, pulse: float) -> tuple[Parameter, ...]:
    return (
        Parameter("alpha", "Hz", alpha, "Rate of binding at 1 mM.", 0.0, 1e6),
        Parameter("beta", "Hz", beta, "Rate of unbinding.", 0.0, 1e6),
        Parameter("transmitter", "", amount, "Concentration in a pulse (mM).", 0.0, 1e3),
        time_constant("pulse", pulse, "Length of a pulse."),
    )


_DELAY = Parameter("delay", "s", 0.0, "Transmission delay.", 0.0, 10.0)
_RELEASE = (
    _DELAY,
    potential("threshold", -0.02, "A rise through this is a spike."),
    Parameter("refractory", "s", 1e-3, "A crossing this soon after a spike is none.", 0.0, 100.0),
    Parameter("release", "", 0.5, "Share of the resources that a first spike uses.", 1e-4, 1.0),
    Parameter("tau_depression", "s", 0.0, "Recovery from depression; 0 for none.", 0.0, 100.0),
    Parameter("tau_facilitation", "s", 0.0, "Decay of facilitation; 0 for none.", 0.0, 100.0),
)
_SHAPE = (
    time_constant("tau_rise", 0.5e-3, "Time constant of the rise."),
    time_constant("tau_decay", 3e-3, "Time constant of the decay."),
)
_ALL_OPEN = "Conductance with every receptor open."


class _Synapse(Model):
    GROUP = "Synapses"
    OUTPUT = "S"


class GapJunction(Model):
    """An electrical synapse of conductance `g` (S) to `partner`, a potential (V).

    A partner that is another cell in the loop, or a `ModelNeuron`, gets the opposite current.

    For one-way coupling to another cell or to a passive electrode, use `Conductance(g,
    reversal=CellPotential(1))`.

    Source: Ohm's law, as used by Samu et al. (2012).
    """

    GROUP = "Synapses"
    EQUATIONS = """
        conducts = rectify == 0 or where(rectify == 1, partner >= V, partner <= V)
        I = g * where(conducts, 1, residual) * (partner - V)
        I_partner = -I
    """
    PARAMETERS = (
        conductance("g", 10e-9, "Conductance.", signed=True, required=True),
        _source("partner"),
        Parameter(
            "rectify",
            "",
            "none",
            "Pass only current into this cell, or only out of it.",
            choices=("none", "inward", "outward"),
        ),
        Parameter("residual", "", 0.0, "Share of g that is left the other way.", 0.0, 1.0),
    )

    def _worst_case(self) -> Mapping[str, object]:
        return {"rectify": "none"}


class GradedSynapse(_Synapse):
    """A chemical synapse that releases in proportion to depolarisation (Sharp et al. 1996).

    Source: Sharp et al. (1996). The equations were checked against StdpC's chemical synapse; the
    defaults are an example.
    """

    EQUATIONS = """
        s_inf = tanh(max(delayed(pre, delay) - threshold, 0) / slope)
        ds/dt = (s_inf - s) / (tau * max(1 - s_inf, 1e-9))
        out = g * s
        I = out * (reversal - V)
    """
    PARAMETERS = (
        *_common(10e-9, _ALL_OPEN, -0.08),
        potential("threshold", -0.05, "Where release begins."),
        Parameter("slope", "V", 0.01, "Range over which it saturates.", 1e-5, 0.3),
        time_constant("tau", 0.01, "Time constant of the decay."),
        _DELAY,
    )


class AMPA(_Synapse):
    """AMPA receptors with first-order kinetics (Destexhe et al. 1994, 1998).

    Source: Destexhe et al. (1994, 1998). Rates, pulse and reversal potential checked against NEURON
    files of that model.
    """

    EQUATIONS = f"""{_SPIKES}{_RECEPTORS}
        out = g * r
        I = out * (reversal - V){_DONE}"""
    PARAMETERS = (*_common(10e-9, _ALL_OPEN, 0.0), *_kinetics(1100.0, 190.0, 1.0, 1e-3), *_RELEASE)


class NMDA(Model):
    """NMDA receptors (Destexhe et al. 1998) with magnesium block (Jahr and Stevens 1990).

    Source: Destexhe et al. (1994, 1998). Rates, pulse and reversal potential checked against NEURON
    files of that model. So was the block, from Jahr and Stevens (1990).
    """

    GROUP = "Synapses"
    EQUATIONS = f"""{_SPIKES}{_RECEPTORS}
        conductance = g * r / (1 + magnesium / 3.57 * exp(-0.062 * V / mV))
        I = conductance * (reversal - V){_DONE}"""
    PARAMETERS = (
        *_common(10e-9, _ALL_OPEN, 0.0),
        Parameter("magnesium", "", 1.0, "Its concentration in the bath (mM).", 0.0, 100.0),
        *_kinetics(72.0, 6.6, 1.0, 1e-3),
        *_RELEASE,
    )


class GABAA(_Synapse):
    """GABA-A receptors with first-order kinetics (Destexhe et al. 1994, 1998).

    Source: Destexhe et al. (1994, 1998). Rates, pulse and reversal potential checked against NEURON
    files of that model.
    """

    EQUATIONS = AMPA.EQUATIONS
    PARAMETERS = (*_common(10e-9, _ALL_OPEN, -0.08), *_kinetics(5e3, 180.0, 1.0, 1e-3), *_RELEASE)


class GABAB(_Synapse):
    """GABA-B receptors, whose G protein opens potassium channels (Destexhe et al. 1998).

    One spike opens almost nothing, and a burst far more.

    Source: Destexhe et al. (1998). Rates, `kd` and reversal potential checked against NEURON files
    of that model. Implementations differ in the pulse: some have the default, and the NEURON files
    have `transmitter=0.5, pulse=0.0003`, which binds about a seventh as many receptors.
    """

    EQUATIONS = f"""{_SPIKES}{_RECEPTORS}
        dG/dt = k3 * r - k4 * G
        out = g * G**4 / (G**4 + kd)
        I = out * (reversal - V){_DONE}"""
    PARAMETERS = (
        *_common(10e-9, "Conductance with every channel open.", -0.095),
        *_kinetics(90.0, 1.2, 1.0, 1e-3),
        Parameter("k3", "Hz", 180.0, "Rate at which G protein is made.", 0.0, 1e6),
        Parameter("k4", "Hz", 34.0, "Rate at which it decays.", 1e-3, 1e6),
        Parameter("kd", "", 100.0, "Dissociation constant of its four sites.", 1e-9, 1e9),
        *_RELEASE,
    )


class DoubleExponential(_Synapse):
    """For each spike, a difference of two exponentials that peaks at `g` (S).

    Source: the usual difference of exponentials, scaled to a peak of 1.
    """

    EQUATIONS = f"""{_SPIKES}
        size = next_efficacy{_TWO_EXPONENTIALS}
        out = g * opened
        I = out * (reversal - V){_DONE}"""
    PARAMETERS = (*_common(10e-9, "Peak conductance of one event.", 0.0), *_SHAPE, *_RELEASE)

    def _validate(self) -> None:
        require_rise_before_decay(self._values)


class STDP(Model):
    """A double-exponential synapse whose weight follows spike timing (Song et al. 2000).

    The weight starts each sweep at `g` (S), stays from `g_min` to `g_max`, and is recorded. Given
    as another synapse's `g`, it injects nothing itself and makes that synapse plastic.

    Every pair of a presynaptic and a postsynaptic spike counts, timed from the arrival after
    `delay`. Negative amplitudes reverse the rule. The stability check takes the weight to be
    `g_max`. Another synapse that takes it as `g` keeps its own `delay`, and scales its whole
    conductance by the present weight.

    Source: Song et al. (2000). The rule, its windows and both amplitudes were checked against
    published implementations; Brian 2's example uses amplitudes twice as large.
    """

    GROUP = "Plasticity"
    OUTPUT = "S"
    EQUATIONS = f"""{_SPIKES}
        size = next_efficacy * weight{_TWO_EXPONENTIALS}
        change(0) = 0; post_before(0) = V; post_last(0) = -inf
        weight = clip(g + change, g_min, g_max)
        dpre_trace/dt = -pre_trace / tau_plus
        dpost_trace/dt = -post_trace / tau_minus
        fired = post_before < post_threshold <= V and t - post_last > refractory
        post_age = where(fired, dt * (V - post_threshold) / (V - post_before), 0)
        learning = start <= t < stop
        if spiked and age >= post_age: pre_trace += exp(-age / tau_plus)
        if fired and post_age > age: post_trace += exp(-post_age / tau_minus)
        if spiked and learning: change -= a_minus * g_max * post_trace * exp(age / tau_minus)
        if fired and learning: change += a_plus * g_max * pre_trace * exp(post_age / tau_plus)
        if spiked or fired: change = weight - g
        if spiked and age < post_age: pre_trace += exp(-age / tau_plus)
        if fired and post_age <= age: post_trace += exp(-post_age / tau_minus)
        if fired: post_last = t - post_age
        if 1: post_before = V
        out = weight
        I = opened * (reversal - V)
        record weight{_DONE}"""
    PARAMETERS = (
        conductance("g", 10e-9, "First weight: the peak conductance of one event.", required=True),
        _source("pre"),
        potential("reversal", 0.0, "Reversal potential."),
        conductance("g_min", 0.0, "Least weight."),
        conductance("g_max", 20e-9, "Greatest weight."),
        Parameter("a_plus", "", 0.005, "Gain for pre just before post, over g_max.", -1, 1),
        Parameter("a_minus", "", 0.00525, "Loss for post just before pre, likewise.", -1, 1),
        time_constant("tau_plus", 0.02, "Window of the gain."),
        time_constant("tau_minus", 0.02, "Window of the loss."),
        potential("post_threshold", -0.02, "A rise of this cell through it is a spike."),
        *_SHAPE,
        *_RELEASE,
    )

    def _validate(self) -> None:
        require_rise_before_decay(self._values)
        weights = [self._values[key] for key in ("g_min", "g", "g_max")]
        if all(isinstance(weight, float) for weight in weights) and weights != sorted(weights):
            raise InputError(
                "STDP's g is {1:g} S, outside g_min to g_max, {0:g} to {2:g} S. "
                "Widen the bounds.".format(*weights)
            )

    def _worst_case(self) -> Mapping[str, object]:
        return {"g_min": self._values["g_max"]}
