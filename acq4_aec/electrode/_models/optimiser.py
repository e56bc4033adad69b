"""Fitting many models to one kernel in step, and weighing the evidence for each."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from . import network as at
from .likelihood import TRANSIENTS, Likelihood
from .network import Batch, Network, Structure
from .priors import FREEDOM, KINDS, Prior, kind_odds, surprise

# These trade time against the chance of missing a model's optimum. With twice the steps and no
# model given up, the tuning cells give the same resistances.
_STEPS = 24
_GRACE = 2  # steps before a model is compared with the others
_PATIENCE = 6  # steps at its present pace that a model is credited with
_OUT_OF_REACH = 11.0  # log odds
_SETTLED = 0.08  # gain in log density that the next step promises
_FIRST_DAMPING = 3.0  # about a belief's own curvature
_LONGEST_STEP = 1.5  # of any one parameter, which for most is a factor of 4.5
_PROBE = 0.1  # share of a step at which its curvature is measured


class Start(NamedTuple):
    """A model with the values to start from, and the beliefs about it."""

    network: Network
    prior: Prior


@dataclass(frozen=True, eq=False)
class Fit:
    """A model at its best values. `resistance` is net of the bridge, and `error` its SD (Ω)."""

    network: Network
    prior: Prior
    evidence: float  # log of the probability of model and data together, up to a constant
    resistance: float
    error: float
    information: Array  # the inverse of the values' covariance
    transient: float  # the size of what the model leaves unexplained, as in `TRANSIENTS`
    excess: float  # of χ² over the number of bins, at least one

    @property
    def model(self) -> Structure:
        return self.network.model

    @property
    def describes_data(self) -> bool:
        """Whether the model leaves no more unexplained than it does of a real amplifier."""
        return self.transient <= 0.06 and self.excess < 3

    @cached_property
    def _kinds(self) -> dict[str, float]:
        return {kind: kind_odds(kind, self.model, self.network.values) for kind in KINDS}

    def log_odds(self, kind: str | None = None) -> float:
        """The evidence under the beliefs about one kind of electrode, or about any."""
        odds = self._kinds[kind] if kind else np.logaddexp.reduce([*self._kinds.values()])
        return self.evidence + float(odds)

    @cached_property
    def _valley(self) -> tuple[Array, float]:
        """How the values follow the pipette's mean log resistance, and the SD of that."""
        lever = np.zeros(at.SIZE)
        lever[: self.model.sections] = 1 / self.model.sections
        along = np.linalg.solve(self.information, lever)
        return along / (lever @ along), math.sqrt(abs(lever @ along))

    @property
    def spread(self) -> float:
        """Relative standard error of the pipette's resistance within this fit."""
        return self._valley[1]

    def held(self, offset: float, width: float) -> Start:
        """The start of a fit whose log resistance is held at `offset` from this one's.

        It stands for a slice of the posterior of that `width`.
        """
        values, n = self.network.values, self.model.sections
        moved = values + (offset * self._valley[0]).clip(-1, 1)
        moved[:n] += values[:n].mean() + offset - moved[:n].mean()
        prior = self.prior.holding(self.model, values[:n].mean() + offset, width)
        return Start(Network(self.model, moved), prior)


class _Posterior:
    """Minus the log posterior density of a batch of models."""

    def __init__(self, data: Likelihood, models: list[Structure], priors: list[Prior]) -> None:
        self.data, self.batch = data, Batch(models)
        self.rows = np.array([prior.rows for prior in priors])
        self.centres = np.array([prior.centres for prior in priors])

    def deviations(self, values: Array, which: Any) -> Array:
        return _times(self.rows[which], values) - self.centres[which]

    def cost(self, values: Array, which: Any, residuals: Array) -> Array:
        misfit = self.data.misfits(residuals)[0].min(axis=1)
        total = misfit + surprise(self.deviations(values, which)).sum(axis=1)
        return np.where(np.isfinite(total), total, np.inf)

    def linearised(self, values: Array, which: Any) -> tuple[Array, Array]:
        """Residuals, and their slopes by the parameters that each model has."""
        found = self.data.residuals(self.batch, values, which, slopes=True)
        return found[:, 0], found[:, 1:] * self.batch.present[which, :, None]

    def beliefs(self, values: Array, which: Any) -> tuple[Array, Array]:
        """The prior's gradient, and the curvature of the parabola that bounds it."""
        deviations, rows = self.deviations(values, which), self.rows[which]
        weighted = rows.transpose(0, 2, 1) * ((FREEDOM + 1) / (FREEDOM + deviations**2))[:, None]
        return _times(weighted, deviations), weighted @ rows

    def step(
        self, values: Array, which: Any, residuals: Array, slopes: Array, damping: Array
    ) -> tuple[Array, Array, Array]:
        """Return a damped step downhill, the gain that it promises, and the curvature.

        Precise data leave long curved valleys, so the step bends with the valley (the geodesic
        acceleration of Transtrum and Sethna 2012).
        """
        misfits, excess = self.data.misfits(residuals)
        level, across = misfits.argmin(axis=1), slopes.transpose(0, 2, 1)
        weights = self.data.weights[level] / excess[np.arange(level.size), level, None]
        weighted = slopes * weights[:, None]
        gradient, curvature = self.beliefs(values, which)
        gradient += _times(weighted, residuals)
        curvature += _conditioned(weighted @ across)
        damped = curvature + damping[:, None, None] * np.eye(at.SIZE)
        step = -_solved(damped, gradient)
        promised = -(step * gradient).sum(axis=1) / 2
        step = _shortened(step, _LONGEST_STEP)
        ahead = self.data.residuals(self.batch, values + _PROBE * step, which)[:, 0]
        bend = ((ahead - residuals) / _PROBE - _times(across, step)) / _PROBE
        turn = _shortened(-_solved(damped, _times(weighted, bend)), np.abs(step).max(axis=1) / 2)
        return step + turn, promised, curvature


def fit_models(data: Likelihood, starts: list[Start], bar: float = -math.inf) -> list[Fit]:
    """Fit each model from its start, by Levenberg and Marquardt's method.

    A model is given up once it cannot come near the evidence of the others, or near `bar`.
    """
    models, priors = [start.network.model for start in starts], [start.prior for start in starts]
    posterior = _Posterior(data, models, priors)
    values = np.array([start.network.values for start in starts])
    live, damping = np.arange(len(starts)), np.full(len(starts), _FIRST_DAMPING)
    scales = np.array([prior.log_scale for prior in priors])  # evidence, but for the cost
    with np.errstate(all="ignore"):
        residuals, slopes = posterior.linearised(values, live)
        costs = posterior.cost(values, live, residuals)
        for count in range(_STEPS):
            step, promised, curvature = posterior.step(
                values[live], live, residuals[live], slopes[live], damping[live]
            )
            trial = values[live] + step
            new_residuals, new_slopes = posterior.linearised(trial, live)
            new_costs = posterior.cost(trial, live, new_residuals)
            gained = costs[live] - new_costs
            better = gained > 0
            moved = live[better]
            values[moved], costs[moved] = trial[better], new_costs[better]
            residuals[moved], slopes[moved] = new_residuals[better], new_slopes[better]
            eased = damping[live] * np.where(gained > 0.4 * promised, 0.25, 1)
            damping[live] = np.where(better, eased, 5 * damping[live] + _FIRST_DAMPING)

            behind = np.zeros(live.size)
            if count == _GRACE:
                scales[live] -= np.linalg.slogdet(curvature)[1] / 2
                judged = live
            if count >= _GRACE:
                behind = max((scales - costs)[judged].max(), bar) - (scales - costs)[live]
            hopeless = behind - _PATIENCE * np.maximum(promised, gained) > _OUT_OF_REACH
            # The less a model counts, the less precisely it is fitted.
            settled = promised * np.maximum(damping[live], 1) ** 0.5 < _SETTLED * (1 + behind)
            live = live[~hopeless & ~settled & np.isfinite(promised)]
            if not live.size:
                break
        return _weighed(posterior, models, priors, values, residuals, slopes, costs)


def _weighed(
    posterior: _Posterior,
    models: list[Structure],
    priors: list[Prior],
    values: Array,
    residuals: Array,
    slopes: Array,
    costs: Array,
) -> list[Fit]:
    """Integrate over the parameters by Laplace's method, and over the sizes of transient."""
    data, sound = posterior.data, np.flatnonzero(np.isfinite(costs))
    values, residuals, slopes = values[sound], residuals[sound, None], slopes[sound, None]
    gradient, curvature = (each[:, None] for each in posterior.beliefs(values, sound))
    misfits, excess = data.misfits(residuals[:, 0])
    level = misfits.argmin(axis=1)
    weighted = slopes * (data.weights / excess[..., None])[:, :, None]
    whole = curvature + _conditioned(weighted @ slopes.swapaxes(-1, -2))
    # How the net resistance follows the parameters.
    present = posterior.batch.present[sound]
    lever = np.zeros(values.shape)
    lever[:, at.RESISTANCES] = (np.exp(values) * present)[:, at.RESISTANCES]
    lever[:, at.BRIDGE] = -np.exp(values[:, at.BRIDGE]) * present[:, at.BRIDGE]
    net = lever.sum(axis=1)
    pull = gradient + _times(weighted, residuals)
    solved = np.linalg.solve(whole, np.stack(np.broadcast_arrays(-pull, lever[:, None]), axis=-1))
    # A larger transient than the fit used lets the values relax towards the prior. A smaller one
    # is judged where the fit stands, since a straight line is no guide along a narrow valley.
    shift = solved[..., 0] * (np.arange(TRANSIENTS.size) > level[:, None])[..., None]
    left = residuals + _times(slopes.swapaxes(-1, -2), shift)
    deviations = _times(posterior.rows[sound, None], values[:, None] + shift)
    deviations -= posterior.centres[sound, None]
    log_odds = -data.scored((left**2 * data.weights).sum(axis=-1), excess)
    log_odds -= surprise(deviations).sum(axis=-1) + np.linalg.slogdet(whole)[1] / 2
    evidence = np.logaddexp.reduce(log_odds, axis=1)
    odds = np.exp(log_odds - evidence[:, None])
    spread = ((solved[..., 1] * lever[:, None]).sum(axis=-1) + _times(shift, lever) ** 2) * odds
    return [
        Fit(
            Network(models[k], values[row]),
            priors[k],
            float(evidence[row] + priors[k].log_scale),
            float(net[row]),
            float(
                np.sqrt(
                    spread[row].sum()
                    + (priors[k].slice * lever[row, : at.MAX_SECTIONS].sum()) ** 2 / 12
                )
            ),
            whole[row, level[row]],
            float(TRANSIENTS[level[row]]),
            float(excess[row, level[row]]),
        )
        for row, k in enumerate(sound)
        if np.isfinite(evidence[row] + spread[row].sum())
    ]


def _conditioned(curvature: Array) -> Array:
    """Keep rounding from making a matrix singular where the data swamp every belief."""
    return curvature * (1 + 1e-13 * np.eye(at.SIZE))


def _shortened(steps: Array, longest: Array | float) -> Array:
    return steps / np.maximum(np.abs(steps).max(axis=1) / longest, 1)[:, None]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _solved(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], float)
