"""The basic kinds of mechanism, written in the language that users write."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError
from .base import Model, Parameter

_MOST = 1e-4  # S; far beyond any cell's, so that it catches only mistakes of unit


def conductance(
    name: str, default: float, help: str, *, signed: bool = False, required: bool = False
) -> Parameter:
    return Parameter(name, "S", default, help, -_MOST if signed else 0.0, _MOST, required=required)


def potential(name: str, default: float, help: str, *, required: bool = False) -> Parameter:
    return Parameter(name, "V", default, help, -0.3, 0.3, required=required)


def time_constant(name: str, default: float, help: str) -> Parameter:
    return Parameter(name, "s", default, help, 1e-6, 100.0)


def require_rise_before_decay(values: Mapping[str, Any]) -> None:
    rise, decay = values["tau_rise"], values["tau_decay"]
    if isinstance(rise, float) and isinstance(decay, float) and rise >= decay:
        raise InputError(f"tau_rise is {rise:g} s, and must be below tau_decay, {decay:g} s.")


_REVERSALS = (
    potential("reversal_e", 0.0, "Reversal potential of excitation."),
    potential("reversal_i", -0.075, "Reversal potential of inhibition."),
)


class Conductance(Model):
    """A conductance `g` (S), constant or with one value a tick, that reverses at `reversal` (V)."""

    EQUATIONS = "I = g * (reversal - V)"
    PARAMETERS = (
        conductance(
            "g", 10e-9, "Conductance; a negative one subtracts.", signed=True, required=True
        ),
        potential("reversal", -0.075, "Reversal potential.", required=True),
    )


class Current(Model):
    """A current (A) on top of the holding current, constant or with one value a tick."""

    EQUATIONS = "I = amplitude"
    PARAMETERS = (
        Parameter("amplitude", "A", 1e-10, "Positive depolarises.", -1e-6, 1e-6, required=True),
    )


class SquareWave(Model):
    """Excitation and inhibition in turn, excitation first (Brette et al. 2008)."""

    EQUATIONS = """
        dcycles/dt = frequency * clip((t - start) / dt, 0, 1)
        cycles(0) = 1e-7  # so that rounding cannot put an edge one tick late
        if cycles >= 1: cycles = cycles % 1
        excited = cycles < duty
        ge = where(excited, g_e, 0)
        gi = where(excited, 0, g_i)
        I = ge * (reversal_e - V) + gi * (reversal_i - V)
        record ge, gi
    """
    PARAMETERS = (
        conductance("g_e", 20e-9, "Excitatory conductance while it is on."),
        conductance("g_i", 20e-9, "Inhibitory conductance while it is on."),
        Parameter("frequency", "Hz", 50.0, "Whole cycles a second.", 0.0, 5e4),
        *_REVERSALS,
        Parameter("duty", "", 0.5, "Share of each cycle that is excitatory.", 0.0, 1.0),
    )


class ConductanceNoise(Model):
    """Point-conductance noise (Destexhe et al. 2001): two Ornstein-Uhlenbeck conductances.

    The update is exact and the noise stationary from its first sample. It is drawn on the nominal
    ticks, so a seed gives the same course in time whatever steps the loop takes.
    """

    EQUATIONS = """
        xe(0) = normal()
        xi(0) = normal()
        drawn(0) = 0
        keep_e = exp(-tick / tau_e)
        keep_i = exp(-tick / tau_i)
        while drawn + 0.5 < t / tick:
            xe = keep_e * xe + sqrt(1 - keep_e**2) * normal()
            xi = keep_i * xi + sqrt(1 - keep_i**2) * normal()
            drawn += 1
        lowest = where(negative, -inf, 0)
        ge = max(ge0 + sigma_e * xe, lowest)
        gi = max(gi0 + sigma_i * xi, lowest)
        I = ge * (reversal_e - V) + gi * (reversal_i - V)
        record ge, gi
    """
    PARAMETERS = (
        conductance("ge0", 12e-9, "Mean of excitation."),
        conductance("gi0", 57e-9, "Mean of inhibition."),
        conductance("sigma_e", 3e-9, "SD of excitation."),
        conductance("sigma_i", 6.6e-9, "SD of inhibition."),
        time_constant("tau_e", 2.7e-3, "Correlation time of excitation."),
        time_constant("tau_i", 10.5e-3, "Correlation time of inhibition."),
        *_REVERSALS,
        Parameter("negative", "", "clip", "What to do below zero.", choices=("clip", "keep")),
    )


class AMPATrain(Model):
    """AMPA events, each a difference of two exponentials that peaks at `g` (S).

    They come at `rate` from `start`, regularly or at random, or at the listed `times` if there are
    any. An event that falls between two ticks keeps its exact time.

    It needs no presynaptic potential, and its events may be as dense as you like.

    Source: the usual difference of exponentials, scaled to a peak of 1.
    """

    EQUATIONS = """
        dslow/dt = -slow / tau_decay
        dfast/dt = -fast / tau_rise
        dexpected/dt = rate * clip((t - start) / dt, 0, 1)
        expected(0) = 0
        due(0) = where(pattern, -log(uniform()), 0)
        events(0) = 0
        listed = item(times, 0) < inf
        age = where(listed, t - item(times, events), (expected - due) / rate)
        while age >= 0 and t >= start:
            slow += exp(-age / tau_decay)
            fast += exp(-age / tau_rise)
            due += where(pattern, -log(uniform()), 1)
            events += 1
        ratio = tau_rise / tau_decay
        peak = (1 - ratio) * ratio ** (ratio / (1 - ratio))
        I = g * (slow - fast) / peak * (reversal - V)
        record events
    """
    PARAMETERS = (
        conductance("g", 10e-9, "Peak conductance of one event."),
        Parameter("rate", "Hz", 10.0, "Events a second.", 0.0, 1e5),
        Parameter("pattern", "", "regular", "Their spacing.", choices=("regular", "poisson")),
        Parameter("times", "s", (), "Times of the events, in place of a rate.", 0.0),
        time_constant("tau_rise", 0.5e-3, "Time constant of the rise."),
        time_constant("tau_decay", 3e-3, "Time constant of the decay."),
        potential("reversal", 0.0, "Reversal potential."),
    )

    def _validate(self) -> None:
        require_rise_before_decay(self._values)
        if (np.diff(self._values["times"]) < 0).any():
            raise InputError("The times of the events are out of order. Sort them.")
