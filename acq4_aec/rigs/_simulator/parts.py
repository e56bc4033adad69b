"""The electrode and the amplifier of a virtual rig, and the checks that all its parts share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..._checks import finite, signal
from ..._errors import InputError

MAX_SEGMENTS = 32
MAX_FILTER_ORDER = 8
MAX_KNOTS = 1024

# The MultiClamp 700B of Oláh, Tarcsay and Brunner (2021), simplified to follow their recordings
# of a model cell. Neutralisation feeds back through this R, L and C in series.
_OHMS, _HENRIES, _FARADS = 2.41e6, 15.2, 1.615e-12
MULTICLAMP = {
    "lead": 0.149e-3,
    "input_capacitance": 1.2e-12,
    "feedback_capacitance": _FARADS,
    "neutralisation_bandwidth": 1 / (2 * math.pi * math.sqrt(_HENRIES * _FARADS)),
    "neutralisation_q": math.sqrt(_HENRIES / _FARADS) / _OHMS,
}


def _within(part: object, unit: str, **ranges: tuple[float, float]) -> None:
    """Store each named field as a float, or raise if it is outside its range.

    The ranges are wide: they are there to catch MΩ, pF or mV given in place of SI units.
    """
    for field, (low, high) in ranges.items():
        name = f"{type(part).__name__}.{field}"
        value = finite(name, getattr(part, field))
        if not low <= value <= high:
            raise InputError(
                f"{name} is {value:g}, outside {low:g} to {high:g}. Give it in {unit}."
            )
        object.__setattr__(part, field, value)


def _optional(part: object, unit: str, **ranges: tuple[float, float]) -> None:
    _within(part, unit, **{k: v for k, v in ranges.items() if getattr(part, k) is not None})


def _whole(part: object, field: str, low: int, high: int) -> None:
    value = getattr(part, field)
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(
            f"{type(part).__name__}.{field} must be a whole number from {low} to {high}, "
            f"not {value!r}."
        )
    object.__setattr__(part, field, int(value))


def _switch(part: object, field: str) -> None:
    if (value := getattr(part, field)) not in (True, False):
        raise InputError(f"{type(part).__name__}.{field} must be True or False, not {value!r}.")
    object.__setattr__(part, field, bool(value))


def require(name: str, value: object, kind: type) -> None:
    """Raise unless `value` is a part of the given kind."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be made with {kind.__name__}(...), and is {value!r}.")


def _nested(part: object, **kinds: type) -> None:
    for field, kind in kinds.items():
        if getattr(part, field) is not None:
            require(f"{type(part).__name__}.{field}", getattr(part, field), kind)


@dataclass(frozen=True, kw_only=True, repr=False)
class Course:
    """How an electrode changes: straight lines between points, and level before and after them.

    Attributes
    ----------
    times : array_like
        From when the rig is given the electrode (s), in order. A time given twice makes a step.
    resistance, capacitance : array_like
        What multiplies the electrode's own value: one factor for each time, or one for all.
    """

    times: Any = (0.0,)
    resistance: Any = 1.0
    capacitance: Any = 1.0

    def __post_init__(self) -> None:
        times = signal("Course.times", self.times)
        if not 1 <= times.size <= MAX_KNOTS:
            raise InputError(f"Course.times has {times.size} values. Give 1 to {MAX_KNOTS}.")
        if (np.diff(times) < 0).any():
            raise InputError("Course.times goes backwards. Give the times in order, in seconds.")
        object.__setattr__(self, "times", tuple(times.tolist()))
        for field in ("resistance", "capacitance"):
            given: Any = getattr(self, field)
            values: Any = [given] if np.isscalar(given) else given
            factors = signal(f"Course.{field}", values)
            if factors.size not in (1, times.size):
                raise InputError(
                    f"Course.{field} has {factors.size} values. Give one for each of the "
                    f"{times.size} times."
                )
            if factors.min() < 0.05 or factors.max() > 1e3:
                raise InputError(
                    f"Course.{field} runs from {factors.min():g} to {factors.max():g}, outside "
                    "0.05 to 1000. Give factors on the electrode's value: 0.8 for a fall of 20%."
                )
            object.__setattr__(self, field, tuple(np.resize(factors, times.size).tolist()))

    def __repr__(self) -> str:
        return f"<Course: {len(self.times)} points from {self.times[0]:g} to {self.times[-1]:g} s>"


@dataclass(frozen=True, kw_only=True)
class Electrode:
    """A pipette: a resistance into the cell, and a capacitance to the bath.

    Drift and nonlinearity never take the resistance below a twentieth of its setting.

    Attributes
    ----------
    resistance, capacitance : float
        Totals (Ω, F).
    segments : int
        Equal RC stages that share them: 1 is a lumped electrode, more a distributed one.
    drift : float
        Change of the resistance over the rig's time (Ω/s).
    nonlinearity : float
        Change of the resistance with sustained current (Ω/A; 1 MΩ/nA is 1e15).
    nonlinearity_tau : float
        Time constant with which that change follows the current (s).
    course : Course, optional
        Ramps, steps or wandering of the resistance and the capacitance.
    """

    resistance: float = 70e6
    capacitance: float = 3e-12
    segments: int = 1
    drift: float = 0.0
    nonlinearity: float = 0.0
    nonlinearity_tau: float = 0.5
    course: Course | None = None

    def __post_init__(self) -> None:
        _within(self, "ohms: 70 MΩ is 70e6", resistance=(1e4, 1e11))
        _within(self, "farads: 3 pF is 3e-12", capacitance=(0, 1e-8))
        _within(self, "ohms per second", drift=(-1e11, 1e11))
        _within(self, "ohms per ampere: 1 MΩ/nA is 1e15", nonlinearity=(-1e19, 1e19))
        _within(self, "seconds", nonlinearity_tau=(1e-6, 1e4))
        _whole(self, "segments", 1, MAX_SEGMENTS)
        _nested(self, course=Course)


@dataclass(frozen=True, kw_only=True)
class Amplifier:
    """A current-clamp amplifier with its converters. Voltages are referred to the electrode.

    Neutralisation near the electrode's capacitance rings. Above it the amplifier oscillates and
    saturates, and with a distributed electrode it does so sooner.

    Attributes
    ----------
    filter_cutoff : float
        The -3 dB frequency of the analog Bessel low-pass (Hz); zero for none.
    filter_order : int
        Its number of poles.
    bridge : float
        Bridge balance (Ω), subtracted before the filter.
    neutralisation, neutralisation_bandwidth : float
        Capacitance neutralisation (F), and the bandwidth of its feedback (Hz).
    delay : float
        Lag of the reading (s); it need not be a whole number of samples.
    noise, filtered_noise : float
        RMS in the reading of white noise added after the filter, and before it (V).
    hum, hum_frequency : float
        Peak amplitude (V) and frequency (Hz) of mains pick-up.
    offset : float
        Added to the reading (V).
    input_range, output_range : float
        The reading (V) and the command (A) clip at plus and minus these.
    input_bits, output_bits : int, optional
        The converters' resolution over those ranges; unlimited by default.
    inverted : bool
        The current flows the opposite way to its command.
    slew_rate : float, optional
        A fast nonlinearity: the current changes no quicker than this (A/s).
    soft_limit : float, optional
        Another: the potential v reads as ``soft_limit * tanh(v / soft_limit)`` (V).
    lead, command_tau : float
        The current is ``(1 + s * lead) / (1 + s * command_tau)`` times its command (s).
    input_capacitance : float
        The headstage's own, beside the electrode's (F).
    feedback_capacitance : float
        The capacitor through which neutralisation acts, and which it must first cancel (F).
    neutralisation_q : float, optional
        Makes the feedback a resonance with this quality factor, at `neutralisation_bandwidth`.
    """

    filter_cutoff: float = 10e3
    filter_order: int = 4
    bridge: float = 0.0
    neutralisation: float = 0.0
    neutralisation_bandwidth: float = 20e3
    delay: float = 0.0
    noise: float = 1e-4
    filtered_noise: float = 0.0
    hum: float = 0.0
    hum_frequency: float = 50.0
    offset: float = 0.0
    input_range: float = 1.0
    output_range: float = 20e-9
    input_bits: int | None = None
    output_bits: int | None = None
    inverted: bool = False
    slew_rate: float | None = None
    soft_limit: float | None = None
    lead: float = 0.0
    command_tau: float = 0.0
    input_capacitance: float = 0.0
    feedback_capacitance: float = 0.0
    neutralisation_q: float | None = None

    def __post_init__(self) -> None:
        if self.filter_cutoff is None:
            object.__setattr__(self, "filter_cutoff", 0.0)
        lowest = 100 if self.filter_cutoff else 0
        _within(self, "hertz: 10 kHz is 10e3", filter_cutoff=(lowest, 2e5))
        _within(self, "hertz", neutralisation_bandwidth=(1e3, 1e6), hum_frequency=(1, 1e5))
        _within(self, "ohms", bridge=(-1e11, 1e11))
        _within(self, "farads: 1 pF is 1e-12", neutralisation=(-1e-8, 1e-8))
        _within(self, "seconds", delay=(0, 0.02))
        small = (0, 0.05)
        _within(self, "volts: 0.1 mV is 1e-4", noise=small, filtered_noise=small, hum=small)
        _within(self, "volts", offset=(-0.5, 0.5), input_range=(1e-3, 10))
        _within(self, "amperes: 2 nA is 2e-9", output_range=(1e-13, 1e-5))
        _optional(self, "amperes per second: 1 nA/ms is 1e-6", slew_rate=(1e-12, 0.1))
        _optional(self, "volts", soft_limit=(1e-2, 20))
        _within(self, "seconds: 30 µs is 30e-6", lead=(0, 0.01), command_tau=(0, 0.01))
        _within(
            self,
            "farads: 1 pF is 1e-12",
            input_capacitance=(0, 1e-8),
            feedback_capacitance=(0, 1e-8),
        )
        _optional(self, "no unit: 0.5 is critical damping", neutralisation_q=(0.1, 10))
        _whole(self, "filter_order", 1, MAX_FILTER_ORDER)
        _switch(self, "inverted")
        for field in ("input_bits", "output_bits"):
            if getattr(self, field) is not None:
                _whole(self, field, 2, 32)

    @classmethod
    def multiclamp(cls, **fields: Any) -> Amplifier:
        """Make an amplifier with the current source and the neutralisation of a MultiClamp 700B.

        Parameters
        ----------
        **fields
            Any other attributes. `neutralisation` is the amplifier's own dial: 1.6 pF above the
            electrode's capacitance is the best that the hardware does, and leaves 1.2 pF.

        Returns
        -------
        Amplifier
        """
        return cls(**{**MULTICLAMP, **fields})
