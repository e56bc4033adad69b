"""The parts of a virtual rig."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import finite, signal
from ..._errors import InputError
from .morphology import CONSTRUCTED, MICRON

MAX_SEGMENTS = 32
MAX_FILTER_ORDER = 8
MAX_KNOTS = 1024
MAX_MODES = 16  # of a tree; on five reconstructed cells, more change the impedance by under 1e-5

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
            factors = signal(f"Course.{field}", [given] if np.isscalar(given) else given)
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


@dataclass(frozen=True, kw_only=True, repr=False)
class Tree:
    """Passive neurites as the soma sees them. `Cell.from_morphology` makes one.

    Attributes
    ----------
    morphology, tau, axial_resistivity, specific_capacitance, spine_factor, scale
        What it was made from.
    capacitances, couplings : tuple of float
        Each mode is a compartment (F) behind a resistance to the soma (Ω).
    """

    morphology: str
    tau: float
    axial_resistivity: float
    specific_capacitance: float
    spine_factor: float
    scale: float
    capacitances: tuple[float, ...] = ()
    couplings: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        _within(self, "seconds: 20 ms is 0.02", tau=(1e-4, 1))
        _within(self, "ohm metres: 150 Ω·cm is 1.5", axial_resistivity=(0.05, 20))
        _within(self, "farads per square metre: 1 µF/cm² is 0.01", specific_capacitance=(1e-3, 0.1))
        _within(self, "multiples of the smooth area", spine_factor=(1, 10))
        _within(self, "multiples of the size in microns", scale=(1e-6, 1e6))

    def __repr__(self) -> str:
        return f"<Tree: {self.morphology}, {sum(self.capacitances) * 1e12:.3g} pF>"


@dataclass(frozen=True, kw_only=True)
class HCurrent:
    """A somatic current that opens with hyperpolarisation, through one gate.

    Attributes
    ----------
    conductance : float
        When fully open (S).
    half_activation, slope : float
        The gate tends to ``1 / (1 + exp((v - half_activation) / slope))`` (V).
    tau : float
        Its time constant, at any potential (s).
    reversal : float
        Reversal potential (V).
    """

    conductance: float = 10e-9
    half_activation: float = -0.08
    slope: float = 0.008
    tau: float = 0.04
    reversal: float = -0.03

    def __post_init__(self) -> None:
        _within(self, "siemens: 10 nS is 10e-9", conductance=(0, 1e-4))
        _within(self, "volts", half_activation=(-0.15, 0), slope=(1e-3, 0.05), reversal=(-0.06, 0))
        _within(self, "seconds", tau=(1e-4, 10))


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
        the capacitance that a spike has to charge.
    threshold : float
        Roughly where its spikes take off (V).
    dendrite : Dendrite, optional
    background : Background, optional
    h_current : HCurrent, optional
    tree : optional
        The neurites of a cell made by `from_morphology`.
    """

    resistance: float = 50e6
    capacitance: float = 330e-12
    rest: float = -0.07
    spiking: bool = False
    threshold: float = -0.05
    dendrite: Dendrite | None = None
    background: Background | None = None
    h_current: HCurrent | None = None
    tree: Tree | None = None

    def __post_init__(self) -> None:
        _within(self, "farads: 330 pF is 330e-12", capacitance=(0, 1e-6))
        _within(self, "volts: -70 mV is -0.07", rest=(-0.2, 0.2), threshold=(-0.08, -0.02))
        is_bath = finite("Cell.resistance", self.resistance) == 0
        _within(self, "ohms: 50 MΩ is 50e6", resistance=(0 if is_bath else 1e4, 1e13))
        _switch(self, "spiking")
        _nested(self, dendrite=Dendrite, background=Background, h_current=HCurrent)
        if not isinstance(self.tree, Tree | None):
            raise InputError(f"Cell.tree is {self.tree!r}. Use Cell.from_morphology(...).")
        if self.spiking and (is_bath or self.capacitance == 0):
            raise InputError("A spiking cell needs a resistance and a capacitance above zero.")
        if self.spiking and self.rest > self.threshold - 0.005:
            raise InputError(
                f"This spiking cell would rest at {self.rest * 1e3:g} mV, too close to its "
                f"threshold of {self.threshold * 1e3:g} mV. Keep rest at least 5 mV below it."
            )

    @classmethod
    def from_morphology(
        cls,
        morphology: str | os.PathLike[str],
        *,
        tau: float = 0.02,
        axial_resistivity: float = 1.5,
        specific_capacitance: float = 0.01,
        spine_factor: float = 1.0,
        scale: float = 1.0,
        **fields: Any,
    ) -> Cell:
        """Make a soma with branched neurites and a uniform passive membrane.

        Parameters
        ----------
        morphology : path, "pyramidal" or "interneuron"
            An SWC file, or the name of a constructed shape.
        tau : float
            The membrane's time constant (s).
        axial_resistivity : float
            In Ω·m: 150 Ω·cm is 1.5.
        specific_capacitance : float
            In F/m²: 1 µF/cm² is 0.01.
        spine_factor : float
            Multiplies the membrane area of all but the soma and the axon.
        scale : float
            Multiplies every length and radius, which are otherwise in microns.
        **fields
            Other attributes of the cell, such as `rest` or `spiking`.

        Returns
        -------
        Cell
            Its `resistance` and `capacitance` are those of the soma alone.
        """
        from .swc import read_swc  # both are slow to import
        from .tree import reduce_tree

        if not isinstance(morphology, str | os.PathLike):
            raise InputError(
                f"morphology is {morphology!r}. Give the path of an SWC file, or one of "
                f"{', '.join(CONSTRUCTED)}."
            )
        tree = Tree(
            morphology=Path(morphology).name,
            tau=tau,
            axial_resistivity=axial_resistivity,
            specific_capacitance=specific_capacitance,
            spine_factor=spine_factor,
            scale=scale,
        )
        construct = CONSTRUCTED.get(morphology) if isinstance(morphology, str) else None
        shape = (construct() if construct else read_swc(Path(morphology))).scaled(tree.scale)
        if not 1 <= (diameter := math.sqrt(shape.soma_area / math.pi) / MICRON) <= 1000:
            raise InputError(
                f"The soma of {tree.morphology} is {diameter:.3g} µm across, outside 1 to 1000. "
                "If its sizes are not in microns, give a scale: 0.001 for nanometres."
            )
        constants = tree.tau, tree.axial_resistivity, tree.specific_capacitance, tree.spine_factor
        soma, sizes, couplings = reduce_tree(shape, *constants, MAX_MODES)
        tree = replace(
            tree, capacitances=tuple(sizes.tolist()), couplings=tuple(couplings.tolist())
        )
        return cls(**{"resistance": tree.tau / soma, "capacitance": soma, "tree": tree, **fields})

    @property
    def input_resistance(self) -> float:
        """The passive resistance of the whole cell, seen from the soma (Ω)."""
        return float(self.impedance(0.0).real)

    @property
    def total_capacitance(self) -> float:
        """The capacitance of the soma and all that is attached to it (F)."""
        return self.capacitance + float(compartments(self)[0].sum())

    def impedance(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """Return the complex impedance at the soma (Ω) at each `frequency` (Hz).

        It is that of the passive membrane, without spiking, h or synaptic conductances.
        """
        s = 2j * np.pi * np.asarray(frequency, float)
        capacitance, leak, coupling = compartments(self)
        own = s[..., None] * capacitance + leak
        load = s * self.capacitance + (own * coupling / (own + coupling)).sum(axis=-1)
        return self.resistance / (1 + self.resistance * load)


def compartments(cell: Cell) -> NDArray[np.float64]:
    """Return rows of capacitance (F), leak (S) and coupling (S) for all that joins the soma."""
    found = []
    if tree := cell.tree:
        modes = zip(tree.capacitances, tree.couplings, strict=True)
        found += [(size, size / tree.tau, 1 / coupling) for size, coupling in modes]
    if dendrite := cell.dendrite:
        found.append((dendrite.capacitance, 1 / dendrite.resistance, 1 / dendrite.coupling))
    return np.array(found).reshape(-1, 3).T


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
