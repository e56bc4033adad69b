"""What is known of pipettes, cells and amplifiers before the kernel is seen.

Each belief is a Student's t about a linear combination of the parameters, so that data which
plainly disagree overrule it. Centres and widths are those of the field's usual equipment.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert

from ..._checks import Array
from ..._errors import InputError
from ...recording import SignalPath
from .._circuit import BUTTERWORTH, FILTER_DELAYS
from . import network as at
from .network import Structure

FREEDOM = 6  # of Student's t
_PEAK = 0.383  # its density at zero


class Belief(NamedTuple):
    """A value's logarithm is near that of `centre`, within about `width`."""

    centre: float
    width: float


class Kind(NamedTuple):
    """A kind of electrode: its share of users, its whole R and C, and the odds of its sections."""

    share: float
    resistance: Belief
    capacitance: Belief
    sections: dict[int, float]
    # Few of the kind have less resistance (Ω), or record from less capacitance (F).
    lowest: float
    smallest_cell: float
    smallest_soma: float


KINDS = {
    # A patch pipette's resistance is at its tip, so it is seldom seen as distributed.
    "patch": Kind(
        share=0.7,
        resistance=Belief(14e6, 0.55),
        capacitance=Belief(3e-12, 0.75),
        sections={1: 0.997, 2: 0.001, 3: 0.001, 5: 0.001},
        lowest=1e6,
        smallest_cell=3e-12,
        smallest_soma=2e-12,  # a sphere of 8 µm
    ),
    "sharp": Kind(
        share=0.3,
        resistance=Belief(70e6, 0.4),
        capacitance=Belief(5e-12, 1.1),
        sections={1: 0.55, 2: 0.15, 3: 0.15, 5: 0.15},
        lowest=25e6,
        smallest_cell=20e-12,
        smallest_soma=2.5e-12,
    ),
}
ANY_RESISTANCE, ANY_CAPACITANCE = Belief(25e6, 1.2), Belief(3e-12, 1.0)
_LARGEST_PIPETTE = 15e-12  # F, with holder and headstage; only model circuits have much more
_UNEVEN = 0.45  # scatter of log R and log C among a pipette's sections

_CELL_ODDS = {"none": 0.1, "compact": 0.3, "two_compartments": 0.025, "tree": 0.575}
_AMPLIFIER_ODDS = {"ideal": 0.44, "neutralising": 0.06, "multiclamp": 0.5}
_ORDER_ODDS = {4: 0.83, 2: 0.07, 8: 0.07, BUTTERWORTH: 0.015, 0: 0.015}  # few rigs have none
_OPTION_ODDS = {"command_filter": 0.1, "h_current": 0.4, "skewed": 0.2}

# The somata of reconstructed neurons have 3 to 25 pF. A compact cell is the whole cell.
_SOMATA = {
    "compact": Belief(100e-12, 1.1),
    "two_compartments": Belief(40e-12, 0.8),
    "tree": Belief(7.5e-12, 0.6),
}
CHARGING_TIMES = np.geomspace(5e-6, 8e-3, at.MAX_BRANCHES)
# A cable's capacitance per decade of charging time goes with the root of that time. These are each
# branch's departure from that law since the last, as a factor and its width, from branches fitted
# to twelve reconstructed neurons. The slow ones are widened, for trees that end sooner.
_FASTEST_BRANCH = Belief(0.15, 0.6)  # over the soma
_BENDS = [
    Belief(*bend)
    for bend in ((0.67, 0.28), (1.1, 0.28), (1.0, 0.35), (1.4, 0.6), (1.2, 0.9), (0.4, 1.2))
]
# A real pipette tapers, which puts most of its resistance at the tip. Evenly spread ones belong to
# model circuits, so beside real dendrites their odds are this much less.
_DISTRIBUTED_ON_TREE = 0.25

# 500 MΩ and 0.3 pF in the one headstage of Oláh et al. (2021). How others differ is a guess.
MULTICLAMP_LEAD = Belief(1.49e-4, 0.09)
# The other ranges have resistors ten times smaller and larger. Their leads are a guess.
_UNUSUAL_LEAD, _UNUSUAL_ODDS = Belief(1.49e-4, 1.4), 0.05
_AMPLIFIER = {
    at.FILTER: Belief(5e-5, 0.8),  # 3 to 15 kHz
    at.COMMAND: Belief(2e-5, 0.7),
    at.LEAD: MULTICLAMP_LEAD,
}
_NEUTRALISED = {"multiclamp": Belief(3.5e-12, 1.2), "neutralising": Belief(4e-12, 0.8)}
_FEEDBACK = {"multiclamp": Belief(at.MULTICLAMP_FEEDBACK, 0.3), "neutralising": Belief(1e-5, 1.0)}
_DIAL = 0.06  # a filter's or a bridge's true value against its dial
_UNSEEN_BRIDGE = 0.05  # odds of one that leaves no dip, in a file that does not say
_CHANGED = 1e-3  # odds that an amplifier has gained or lost a part since it was measured
_ALIGNED = 2e-6  # s; converters on one clock


def checked_kind(electrode: object) -> str | None:
    """Return the kind of electrode that a user has named, or raise if there is no such kind."""
    if electrode is None or (isinstance(electrode, str) and electrode in KINDS):
        return electrode
    raise InputError(
        f'electrode must be "patch" or "sharp", not {electrode!r}. '
        "Leave it out to let the data decide."
    )


@dataclass(frozen=True)
class Prior:
    """``rows @ values - centres`` are independent, each of unit width."""

    rows: Array
    centres: Array
    log_scale: float  # of the rows' determinant, and of the odds of the model itself
    tick: int  # the whole number of samples that the delay is near
    slice: float = 0.0  # the width in log resistance that a held fit stands for

    @cached_property
    def likeliest(self) -> Array:
        return np.asarray(np.linalg.solve(self.rows, self.centres), float)

    def holding(self, model: Structure, level: float, width: float) -> Prior:
        """These beliefs within a slice of `width`, about a mean log resistance of `level`."""
        rows, centres, n = self.rows.copy(), self.centres.copy(), model.sections
        was, tight = rows[0, 0] * n, 20 / width
        rows[0] *= tight / was
        centres[0] = tight * level
        centre, spread = ANY_RESISTANCE
        density = _PEAK / spread * math.exp(-surprise((level - math.log(centre / n)) / spread))
        scale = self.log_scale + math.log(tight / was * width * density)
        return replace(self, rows=rows, centres=centres, log_scale=scale, slice=width)


@dataclass(frozen=True)
class Knowledge:
    """What is known of this recording: its sampling interval, and the amplifier's settings."""

    dt: float
    path: SignalPath
    dip: float = 0.0  # how far the step response goes negative (Ω)
    kind: str | None = None  # of electrode, where the user has said
    amplifier: Mapping[str, Any] | None = None  # measured values, each with its relative SD
    _priors: dict[tuple[Structure, int], Prior] = field(default_factory=dict, repr=False)

    @property
    def bridged(self) -> bool:
        """Whether a bridge is certainly on."""
        return bool(self.dip) or (self.path.bridge or 0.0) > 0

    @property
    def lead_measured(self) -> bool:
        return (self.amplifier or {}).get("lead", MULTICLAMP_LEAD)[1] < MULTICLAMP_LEAD.width

    def prior(self, model: Structure, tick: int) -> Prior:
        """Return the beliefs about `model`, whose delay is about `tick` samples."""
        if (model, tick) not in self._priors:
            self._priors[model, tick] = self._prior(model, tick)
        return self._priors[model, tick]

    def _prior(self, model: Structure, tick: int) -> Prior:
        delay = tick * self.dt
        rows, centres = np.eye(at.SIZE), np.zeros(at.SIZE)

        def believe(row: int, centre: float, width: float, terms: dict[int, float]) -> None:
            rows[row] = 0.0
            for column, factor in terms.items():
                rows[row, column] = factor / width
            centres[row] = centre / width

        def near(row: int, belief: Belief) -> None:
            rows[row, row] = 1 / belief.width
            centres[row] = math.log(belief.centre) / belief.width

        n = model.sections
        for part, whole in ((at.RESISTANCES, ANY_RESISTANCE), (at.CAPACITANCES, ANY_CAPACITANCE)):
            rows[part, part][:n, :n] = _section_rows(n, whole.width)
            centres[part.start] = math.log(whole.centre / n) / whole.width
        if model.cell != "none":
            near(at.SOMA, _SOMATA[model.cell])
            near(at.TAU_M, Belief(0.018, 0.7))
        c, theta = at.BRANCHES.start, at.CHARGING.start
        if model.cell == "two_compartments":
            near(c, Belief(120e-12, 1.0))
            near(theta, Belief(3e-3, 0.8))
        elif model.cell == "tree":
            for k, time in enumerate(CHARGING_TIMES):
                near(theta + k, Belief(time, 0.08 + 0.06 * k))
            share, width = _FASTEST_BRANCH
            believe(c, math.log(share), width, {c: 1, at.SOMA: -1})
            for k, bend in enumerate(_BENDS, 1):
                terms = {c + k: 1, c + k - 1: -1, theta + k: -0.5, theta + k - 1: 0.5}
                believe(c + k, math.log(bend.centre), bend.width, terms)
        if model.h_current:
            near(at.H_GAIN, Belief(1.3, 0.5))
            near(at.TAU_H, Belief(0.04, 0.9))
        for row, belief in self._amplifier(model).items():
            near(row, belief)
        width = max(0.3 * self.dt, 2e-5) if model.skewed else _ALIGNED if model.order else 1e-10
        believe(at.DELAY, delay, width, {at.DELAY: at.DELAY_UNIT})
        if model.bridge and self.path.bridge:
            near(at.BRIDGE, Belief(abs(self.path.bridge), _DIAL))
        elif model.bridge:
            # One that leaves no dip must be about balanced. It is set by eye, against the
            # electrode and the soma's first charging.
            terms = {at.BRIDGE: 1.0} | dict.fromkeys(range(n), -1 / n)
            believe(at.BRIDGE, math.log(1.05 * n), 0.3 if self.dip else 0.2, terms)

        odds = _CELL_ODDS[model.cell] * _AMPLIFIER_ODDS[model.amplifier] * _ORDER_ODDS[model.order]
        if self.amplifier is not None:
            has = model.present[[at.LEAD, at.COMMAND]]
            known = [name in self.amplifier for name in ("lead", "command_tau")]
            odds *= _CHANGED ** int((has != known).sum())
        for name, chance in _OPTION_ODDS.items():
            odds *= chance if getattr(model, name) else 1 - chance
        if model.sections > 1 and model.cell == "tree":
            odds *= _DISTRIBUTED_ON_TREE
        if model.unusual:
            odds *= _CHANGED if self.lead_measured else _UNUSUAL_ODDS
        if model.bridge and not self.bridged:
            odds *= _UNSEEN_BRIDGE
        if delay and not model.skewed:
            odds *= 0.1
        return Prior(rows, centres, np.linalg.slogdet(rows)[1] + math.log(odds), tick)

    def _amplifier(self, model: Structure) -> dict[int, Belief]:
        beliefs = dict(_AMPLIFIER)
        if model.amplifier != "ideal":
            beliefs[at.NEUTRALISED] = _NEUTRALISED[model.amplifier]
            beliefs[at.FEEDBACK] = _FEEDBACK[model.amplifier]
        if model.order and (cutoff := self.path.filter_cutoff):
            beliefs[at.FILTER] = Belief(FILTER_DELAYS[model.order] / cutoff, _DIAL)
        for name, measured in (self.amplifier or {}).items():
            beliefs[at.NAMES[name]] = Belief(*measured)
        if model.unusual:
            beliefs[at.LEAD] = _UNUSUAL_LEAD
        return beliefs


@cache
def _section_rows(count: int, width: float) -> Array:
    """Beliefs about the mean of the sections' logarithms, and about their differences."""
    return np.vstack([np.full(count, 1 / count / width), helmert(count) / _UNEVEN])


def surprise(deviations: Any) -> Any:
    """Minus the log density of each deviation from a belief, less its constant."""
    return (FREEDOM + 1) / 2 * np.log1p(deviations**2 / FREEDOM)


def _rarity(size: float, least: float) -> float:
    """Minus the log of a factor that is a half at `least`, and falls steeply below it."""
    return float(np.logaddexp(0, 6 * math.log(least / size)))


def kind_odds(kind: str, model: Structure, values: Array) -> float:
    """Return the log odds of a fitted pipette under one kind's beliefs, over those of the fit."""
    known, n = KINDS[kind], model.sections
    total = math.log(known.share * known.sections[n])
    if model.cell != "none":
        soma = float(np.exp(values[at.SOMA])) + 1e-18
        cell = soma + np.exp(values[at.BRANCHES][: model.branches]).sum()
        total -= _rarity(cell, known.smallest_cell) + _rarity(soma, known.smallest_soma)
    if kind == "patch" or model.cell == "tree" or model.amplifier == "multiclamp":
        total -= _rarity(_LARGEST_PIPETTE, np.exp(values[at.CAPACITANCES][:n]).sum() + 1e-18)
    total -= _rarity(np.exp(values[at.RESISTANCES][:n]).sum() + 1.0, known.lowest)
    for part, own, broad in (
        (at.RESISTANCES, known.resistance, ANY_RESISTANCE),
        (at.CAPACITANCES, known.capacitance, ANY_CAPACITANCE),
    ):
        whole = values[part][:n].mean() + math.log(n)
        for sign, (centre, width) in ((-1, own), (1, broad)):
            total += sign * (surprise((whole - math.log(centre)) / width) + math.log(width))
    return float(total)
