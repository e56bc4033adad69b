"""The cell of a virtual rig, and what can be added to it."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import finite
from ..._errors import InputError
from .morphology import CONSTRUCTED, MICRON
from .parts import _nested, _switch, _within

MAX_MODES = 16  # of a tree; on five reconstructed cells, more change the impedance by under 1e-5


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
class SomaticH:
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
    h_current : SomaticH, optional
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
    h_current: SomaticH | None = None
    tree: Tree | None = None

    def __post_init__(self) -> None:
        _within(self, "farads: 330 pF is 330e-12", capacitance=(0, 1e-6))
        _within(self, "volts: -70 mV is -0.07", rest=(-0.2, 0.2), threshold=(-0.08, -0.02))
        is_bath = finite("Cell.resistance", self.resistance) == 0
        _within(self, "ohms: 50 MΩ is 50e6", resistance=(0 if is_bath else 1e4, 1e13))
        _switch(self, "spiking")
        _nested(self, dendrite=Dendrite, background=Background, h_current=SomaticH)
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

        Notes
        -----
        The soma may be one point, three, a stack or an outline, and is isopotential. A loose piece,
        a missing parent or a radius of zero is refused, with its line. Channels and synapses sit on
        the soma, so spikes do not propagate. The potassium current is larger and slower to close
        than in a compact cell, or the dendrites' charge would fire the soma again.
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

        Returns
        -------
        ndarray of complex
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
