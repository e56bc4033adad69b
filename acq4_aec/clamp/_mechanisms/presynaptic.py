"""Presynaptic cells that are computed. Each gives its potential, and injects nothing itself."""

from __future__ import annotations

import numpy as np

from ..._errors import InputError
from .base import Model, Parameter
from .ion_channels import POTASSIUM_RATES, SODIUM_RATES
from .stimuli import conductance, potential, time_constant

_PATTERNS = ("regular", "poisson", "burst", "listed", "triggered")


class _Source(Model):
    GROUP = "Sources"
    SOURCE = True
    OUTPUT = "V"


class SpikeGenerator(_Source):
    """A potential with spikes: regular, Poisson, in bursts, listed, or triggered by the cell.

    Spikes begin between `start` and `stop`, at exact times that need not fall on a tick. Giving
    `times` is enough to choose the listed pattern.

    A smooth spike of the default size crosses a synapse's default threshold 0.47 ms after it
    begins, and a square one within a tick. Spikes that overlap may count as one, and a stall longer
    than `width` can hide one. A trigger that comes while another is waiting out its `latency` is
    ignored.

    Source: the idea is that of Samu et al. (2012); the shapes are this package's own.
    """

    EQUATIONS = """
        poisson = pattern == 1
        listed = pattern == 3 or (pattern == 0 and item(times, 0) < inf)
        triggered = pattern == 4
        dexpected/dt = rate * clip((t - start) / dt, 0, 1)
        expected(0) = 0
        due(0) = where(poisson, -log(uniform()), 0)
        taken(0) = 0; spikes(0) = 0; left(0) = 0
        onset(0) = -inf; queued(0) = inf; before(0) = V
        if triggered and before < threshold <= V and left == 0 and t >= start:
            queued = t - dt * (V - threshold) / (V - before) + latency
            left = 1
        if 1: before = V
        cue = where(listed, item(times, taken),
            where(rate > 0 and t >= start, t - (expected - due) / rate, inf))
        while not triggered and min(cue, queued) <= t:
            onset = where(start - 1e-9 <= min(cue, queued) < stop - 1e-9, min(cue, queued), onset)
            spikes += start - 1e-9 <= min(cue, queued) < stop - 1e-9
            fresh = cue <= queued
            left = where(fresh, where(pattern == 2, floor(burst_spikes), 1), left) - 1
            queued = where(left > 0, min(cue, queued) + burst_interval, inf)
            due += fresh * where(poisson, -log(uniform()), 1)
            taken += fresh
        fresh(0) = 0
        if triggered and queued <= t:
            onset = where(queued < stop, queued, onset)
            spikes += queued < stop
            queued = inf; left = 0
        phase = (t - onset) / width
        height = where(shape, 1, sin(pi * min(phase, 1))**2)
        out = rest + where(0 < phase <= 1, amplitude * height, 0)
        record out, spikes
    """
    PARAMETERS = (
        Parameter("rate", "Hz", 10.0, "Spikes, or bursts, a second.", 0.0, 1e4),
        Parameter("pattern", "", "regular", "When it fires.", choices=_PATTERNS),
        Parameter("times", "s", (), "Listed: when each spike begins.", 0.0),
        Parameter("burst_spikes", "", 3.0, "Burst: spikes in each.", 1.0, 1e4),
        time_constant("burst_interval", 0.01, "Burst: from one spike to the next."),
        potential("threshold", -0.02, "Triggered: the cell's potential must rise through this."),
        Parameter("latency", "s", 0.0, "Triggered: from that crossing to the spike.", 0.0, 100.0),
        potential("rest", -0.065, "Potential between spikes."),
        potential("amplitude", 0.1, "Height of a spike above rest."),
        Parameter("width", "s", 2e-3, "Whole length of a spike.", 1e-5, 100.0),
        Parameter("shape", "", "smooth", "Raised cosine, or pulse.", choices=("smooth", "square")),
    )

    def _validate(self) -> None:
        times, pattern = self._values["times"], self._values["pattern"]
        if (np.diff(times) < 0).any():
            raise InputError("The times of the spikes are out of order. Sort them.")
        if times and pattern not in ("regular", "listed"):
            raise InputError(f"A {pattern} pattern has no use for times. Drop one of the two.")
        burst = [self._values[key] for key in ("rate", "burst_spikes", "burst_interval")]
        fixed = pattern == "burst" and all(isinstance(value, float) for value in burst)
        if fixed and burst[0] * (burst[1] - 1) * burst[2] >= 1:
            raise InputError(
                f"Bursts of {burst[1]:g} spikes {burst[2]:g} s apart overlap at {burst[0]:g} Hz. "
                "Lower the rate, or shorten the bursts."
            )


class ModelNeuron(_Source):
    """A spiking cell of one compartment, with Traub and Miles's (1991) sodium and potassium.

    A `GapJunction` to it acts both ways. For a chemical synapse onto it, give that synapse as
    `g_input`. Its `current` flows between `start` and `stop`.

    Source: Traub and Miles (1991). Rates checked against NEURON files of that model; the reference
    of −63 mV is a usual choice. The conductances are an example.
    """

    EQUATIONS = f"""
        u = out / mV + 63{SODIUM_RATES}{POTASSIUM_RATES}
        dm/dt = (alpha_m * (1 - m) - beta_m * m) / ms
        dh/dt = (alpha_h * (1 - h) - beta_h * h) / ms
        dn/dt = (alpha_n * (1 - n) - beta_n * n) / ms
        ionic = (g_leak * (rest - out) + g_na * m**3 * h * (reversal_na - out)
            + g_k * n**4 * (reversal_k - out))
        applied = current * clip((t - start) / dt, 0, 1) * clip((stop - t) / dt + 1, 0, 1)
        dout/dt = (ionic + applied + g_input * (reversal_input - out) + I_coupled) / capacitance
        out(0) = rest
        max_step = 0.02 * ms
        record out
    """
    PARAMETERS = (
        Parameter("current", "A", 1e-10, "Injected into the model.", -1e-6, 1e-6),
        Parameter("capacitance", "F", 1e-10, "Of its membrane.", 1e-13, 1e-6),
        conductance("g_leak", 10e-9, "Leak conductance."),
        potential("rest", -0.07, "Reversal potential of the leak, and the first potential."),
        conductance("g_na", 5e-6, "Sodium conductance."),
        conductance("g_k", 1e-6, "Potassium conductance."),
        potential("reversal_na", 0.05, "Reversal potential of sodium."),
        potential("reversal_k", -0.09, "Reversal potential of potassium."),
        conductance("g_input", 0.0, "A conductance onto the model, such as a synapse."),
        potential("reversal_input", 0.0, "Its reversal potential."),
    )
