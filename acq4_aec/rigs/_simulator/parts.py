"""The parts of a virtual rig, and the presets made of them."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from ..._checks import finite
from ..._errors import InputError

MAX_SEGMENTS = 32
MAX_FILTER_ORDER = 8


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


@dataclass(frozen=True, kw_only=True)
class Electrode:
    """A pipette: a resistance into the cell, and a capacitance to the bath.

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
    """

    resistance: float = 70e6
    capacitance: float = 3e-12
    segments: int = 1
    drift: float = 0.0
    nonlinearity: float = 0.0
    nonlinearity_tau: float = 0.5

    def __post_init__(self) -> None:
        _within(self, "ohms: 70 MΩ is 70e6", resistance=(1e4, 1e11))
        _within(self, "farads: 3 pF is 3e-12", capacitance=(0, 1e-8))
        _within(self, "ohms per second", drift=(-1e11, 1e11))
        _within(self, "ohms per ampere: 1 MΩ/nA is 1e15", nonlinearity=(-1e19, 1e19))
        _within(self, "seconds", nonlinearity_tau=(1e-6, 1e4))
        _whole(self, "segments", 1, MAX_SEGMENTS)


@dataclass(frozen=True, kw_only=True)
class Dendrite:
    """One passive compartment, attached to the soma and resting at the same potential.

    Attributes
    ----------
    resistance, capacitance : float
        Of its membrane (Ω, F).
    coupling : float
        Axial resistance to the soma (Ω).
    """

    resistance: float = 100e6
    capacitance: float = 165e-12
    coupling: float = 20e6

    def __post_init__(self) -> None:
        _within(self, "ohms: 20 MΩ is 20e6", resistance=(1e4, 1e13), coupling=(1e4, 1e13))
        _within(self, "farads: 165 pF is 165e-12", capacitance=(1e-14, 1e-6))


@dataclass(frozen=True, kw_only=True)
class Background:
    """Synaptic noise: two Ornstein-Uhlenbeck conductances on the soma, cut off at zero.

    Attributes
    ----------
    ge0, gi0, sigma_e, sigma_i : float
        Means and SDs of excitation and inhibition (S).
    tau_e, tau_i : float
        Correlation times (s).
    reversal_e, reversal_i : float
        Reversal potentials (V).
    """

    ge0: float = 3e-9
    gi0: float = 10e-9
    sigma_e: float = 1e-9
    sigma_i: float = 2.5e-9
    tau_e: float = 2.7e-3
    tau_i: float = 10.5e-3
    reversal_e: float = 0.0
    reversal_i: float = -0.075

    def __post_init__(self) -> None:
        size = (0, 1e-4)
        _within(self, "siemens: 3 nS is 3e-9", ge0=size, gi0=size, sigma_e=size, sigma_i=size)
        _within(self, "seconds", tau_e=(1e-5, 1), tau_i=(1e-5, 1))
        _within(self, "volts", reversal_e=(-0.2, 0.2), reversal_i=(-0.2, 0.2))


@dataclass(frozen=True, kw_only=True)
class Cell:
    """What the electrode's tip is in. Zero resistance makes it the bath.

    Attributes
    ----------
    resistance, capacitance : float
        The soma's leak and capacitance (Ω, F).
    rest : float
        Potential without current or synaptic noise (V).
    spiking : bool
        Add the Na, K and M currents of a regular-spiking cortical neuron, in proportion to
        the capacitance.
    threshold : float
        Roughly where its spikes take off (V).
    dendrite : Dendrite, optional
    background : Background, optional
    """

    resistance: float = 50e6
    capacitance: float = 330e-12
    rest: float = -0.07
    spiking: bool = False
    threshold: float = -0.05
    dendrite: Dendrite | None = None
    background: Background | None = None

    def __post_init__(self) -> None:
        _within(self, "farads: 330 pF is 330e-12", capacitance=(0, 1e-6))
        _within(self, "volts: -70 mV is -0.07", rest=(-0.2, 0.2), threshold=(-0.08, -0.02))
        is_bath = finite("Cell.resistance", self.resistance) == 0
        _within(self, "ohms: 50 MΩ is 50e6", resistance=(0 if is_bath else 1e4, 1e13))
        _switch(self, "spiking")
        for field, kind in (("dendrite", Dendrite), ("background", Background)):
            if getattr(self, field) is not None:
                require(f"Cell.{field}", getattr(self, field), kind)
        if self.spiking and (is_bath or self.capacitance == 0):
            raise InputError("A spiking cell needs a resistance and a capacitance above zero.")
        if self.spiking and self.rest > self.threshold - 0.005:
            raise InputError(
                f"This spiking cell would rest at {self.rest * 1e3:g} mV, too close to its "
                f"threshold of {self.threshold * 1e3:g} mV. Keep rest at least 5 mV below it."
            )


@dataclass(frozen=True, kw_only=True)
class Amplifier:
    """A current-clamp amplifier with its converters. Voltages are referred to the electrode.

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
        _whole(self, "filter_order", 1, MAX_FILTER_ORDER)
        _switch(self, "inverted")
        for field in ("input_bits", "output_bits"):
            if getattr(self, field) is not None:
                _whole(self, field, 2, 32)


PRESETS: dict[str, tuple[Electrode, Cell]] = {
    "sharp": (Electrode(), Cell()),
    "patch": (
        Electrode(resistance=15e6, capacitance=4e-12),
        Cell(resistance=200e6, capacitance=100e-12),
    ),
    "model_cell": (
        Electrode(resistance=10e6, capacitance=4e-12),
        Cell(resistance=500e6, capacitance=33e-12, rest=0.0),
    ),
    "bath": (Electrode(), Cell(resistance=0.0, capacitance=0.0, rest=0.0)),
}
