"""Letting the models compete, and taking the resistance and its error from all that fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._checks import Array
from .._circuit import BUTTERWORTH
from .._full_kernel import Measurement
from . import network as at
from .likelihood import Likelihood
from .network import Network, Structure
from .optimiser import Fit, Start, fit_models
from .priors import Knowledge
from .search import search

CELLS = ("compact", "two_compartments", "tree")

# A small soma and a pipette can trade resistance, which leaves a plateau in the posterior that
# falls slowly towards low values. The leading models are fitted again at these resistances, in
# standard errors from their best, and so many of them as make up most of the odds.
_LADDER = np.array([-6.5, -4.2, -2.5, -1.2, 0.0, 1.2])
_SCANNED, _MOST_ODDS = 2, 0.8
_STILL_LIKELY = 0.15  # a judgement: odds of under six to one do not rule a model out
_SHARP_PEAK = 0.01  # a relative error below which Laplace's approximation will do
# A real MultiClamp is not quite its model: the lead that fits it differs by this share from one
# model cell to the next (Oláh et al. 2021), however precise the data.
_LEAD_MISFIT = 0.06
_LEAD_RESOLVED = 5e-5  # s; sampled more slowly, those recordings depart further still


@dataclass(frozen=True)
class Estimate:
    """The resistance (Ω, net of any bridge) from many fits, and the fit that best stands for it.

    `error` is half the distance that holds the truth with 95% probability. `log_odds` compares
    estimates from one kernel.
    """

    resistance: float
    error: float
    fit: Fit
    log_odds: float


class Competition:
    """Every model that was fitted to one kernel."""

    def __init__(
        self, measured: Measurement, knowledge: Knowledge, cells: Sequence[Any] = CELLS
    ) -> None:
        self._data, self._knowledge = Likelihood(measured), knowledge
        self.fits = search(self._data, knowledge, cells)
        if self.fits:
            self._scan()

    def _scan(self) -> None:
        odds = _normalised(np.array([fit.log_odds(self._knowledge.kind) for fit in self.fits]))
        leading = np.argsort(-odds)[:_SCANNED]
        leading = leading[odds[leading].cumsum() - odds[leading] < _MOST_ODDS]
        scanned = [self.fits[k] for k in leading if _is_broad(self.fits[k])]
        starts: list[Start] = []
        for fit in scanned:
            offsets = _LADDER * min(fit.spread, 0.12)
            starts += map(fit.held, offsets, np.gradient(offsets))
        if starts:
            pieces = fit_models(self._data, starts, max(fit.evidence for fit in scanned))
            self.fits = [fit for fit in self.fits if fit not in scanned] + pieces

    def estimate(self, kind: str | None, simplest: bool = False) -> Estimate:
        """Pool the fits under the beliefs about one `kind` of electrode, or about any.

        Rare amplifiers count only in the error, until the data rule the usual ones out. With
        `simplest`, so do dendrites.
        """
        log_odds = np.array([fit.log_odds(kind) for fit in self.fits])
        odds = _normalised(log_odds)
        resistances, errors = np.array([(fit.resistance, fit.error) for fit in self.fits]).T
        counted = np.array([_is_usual(fit.model, simplest) for fit in self.fits])
        guessed = np.array([fit.model.bridge > self._knowledge.bridged for fit in self.fits])
        counted |= odds @ (counted & ~guessed) < _STILL_LIKELY
        chosen = odds * counted
        # The mean of the likeliest group: smooth in the data, and never a value between two rivals
        # that suits neither.
        reach = 2 * math.sqrt(odds @ errors**2) + 0.2 * np.abs(resistances) + 1.0
        groups = chosen * np.exp(-(((resistances - resistances[:, None]) / reach[:, None]) ** 2))
        near = groups[(groups.sum(axis=1) * (chosen > 0.05 * chosen.max())).argmax()]
        resistance = float(near @ resistances / near.sum())
        distance = (resistances - resistance) / np.hypot(errors + 1.0, _SHARP_PEAK * resistance)
        fit = self.fits[int(np.where(counted, log_odds - distance**2 / 2, -np.inf).argmax())]
        error = _half_width(odds, resistances - resistance, errors + 1.0) / 2
        coarse = max(self._data.dt / _LEAD_RESOLVED, 1.0) ** 2
        error = max(error, _LEAD_MISFIT * coarse * fit.network.lead_resistance)
        return Estimate(resistance, error, fit, float(np.logaddexp.reduce(log_odds)))

    def network(self, estimate: Estimate) -> Network:
        """Return the circuit that has the estimate's resistance."""
        fit = estimate.fit
        whole = fit.network.sizes[at.RESISTANCES].sum()
        offset = math.log(max(1 + (estimate.resistance - fit.resistance) / whole, 0.5))
        if abs(offset) < _SHARP_PEAK / 3 or abs(offset) > 2 * max(fit.spread, fit.error / whole):
            return fit.network
        moved = fit_models(self._data, [fit.held(offset, max(fit.spread, abs(offset)))])
        return (moved or [fit])[0].network


def _is_usual(model: Structure, simplest: bool) -> bool:
    return not (model.unusual or model.order == BUTTERWORTH or (simplest and model.branches))


def _is_broad(fit: Fit) -> bool:
    """Whether the whole pipette's resistance is in doubt, and not only its division."""
    return min(fit.spread, fit.error / fit.network.sizes[at.RESISTANCES].sum()) > _SHARP_PEAK


def _normalised(log_odds: Array) -> Array:
    odds = np.exp(log_odds - log_odds.max())
    return odds / odds.sum()


def _half_width(odds: Array, centres: Array, errors: Array) -> float:
    """The distance from zero that holds 95% of a mixture of normal distributions."""
    widths = np.geomspace(errors.min() / 2, (np.abs(centres) + 3 * errors).max(), 200)[:, None]
    held = (ndtr((widths - centres) / errors) - ndtr((-widths - centres) / errors)) @ odds
    return float(np.interp(0.954, held, widths[:, 0]))
