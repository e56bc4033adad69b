"""Maximum likelihood by Fisher scoring, for a model that predicts each point from those before."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._checks import Array

Values = Mapping[str, float]
# Gives two rows: each prediction's error, and its variance.
Predictor = Callable[[Values], Array]

_TOLERANCE = 2e-3  # in log likelihood: a sixteenth of a standard error
_ITERATIONS = 60  # a guard against a search that does not converge; it sets no accuracy


@dataclass(frozen=True)
class Free:
    """A parameter to fit: a small but not negligible size, limits, and a Gaussian prior."""

    scale: float
    low: float = -math.inf
    high: float = math.inf
    largest_step: float = math.inf
    centre: float = 0.0
    spread: float = math.inf


@dataclass(frozen=True)
class ScoringOptimum:
    """The best values, with the covariance of those in `names` and the standardised errors."""

    values: dict[str, float]
    names: tuple[str, ...]
    covariance: Array
    cost: float
    residuals: Array
    converged: bool

    def error(self, **weights: float) -> float:
        """Return the standard error of a weighted sum of parameters; fixed ones add nothing."""
        vector = np.array([weights.get(name, 0.0) for name in self.names])
        return math.sqrt(max(vector @ self.covariance @ vector, 0.0))


class _Surface:
    """The negative log likelihood, with its priors, as a function of the free parameters."""

    def __init__(self, predict: Predictor, start: Values, free: Mapping[str, Free]) -> None:
        self._predict, self._start, self.names = predict, start, tuple(free)
        columns = np.array([list(vars(item).values()) for item in free.values()]).T
        self.scale, self.low, self.high, self.largest_step, self.centre, spread = columns
        self.precision = spread**-2.0
        self.origin = np.clip([start[name] for name in free], self.low, self.high)

    def values(self, point: Array) -> dict[str, float]:
        return {**self._start, **dict(zip(self.names, map(float, point), strict=True))}

    def at(self, point: Array) -> tuple[float, Array]:
        rows = self._predict(self.values(point))
        with np.errstate(all="ignore"):
            cost = (np.log(rows[1]) + rows[0] ** 2 / rows[1]).sum()
        cost += self.precision @ (point - self.centre) ** 2
        return (cost / 2 if np.isfinite(cost) else math.inf), rows

    def slopes(self, point: Array, rows: Array) -> tuple[Array, Array]:
        """Return each point's share of the cost's gradient, and the Fisher information."""
        sd = np.sqrt(rows[1])
        of_error, of_variance = np.empty((2, point.size, sd.size))
        for i, step in enumerate(1e-6 * np.abs(point) + 1e-4 * self.scale):
            moved = self._predict(self.values(point + step * (np.arange(point.size) == i)))
            of_error[i] = (moved[0] - rows[0]) / (step * sd)
            of_variance[i] = (moved[1] / rows[1] - 1) / step
        z = rows[0] / sd
        information = of_error @ of_error.T + of_variance @ of_variance.T / 2
        return of_error * z + of_variance * ((1 - z * z) / 2), information + np.diag(self.precision)

    def gradient(self, point: Array, scores: Array) -> Array:
        return scores.sum(axis=1) + self.precision * (point - self.centre)

    def step(self, point: Array, gradient: Array, information: Array, damping: float) -> Array:
        """Solve for the step, holding each parameter that would pass a limit just short of it."""
        least = np.maximum(0.95 * (self.low - point), -self.largest_step)
        most = np.minimum(0.95 * (self.high - point), self.largest_step)
        matrix = information + damping * np.diag(np.diag(information))
        step, loose = np.zeros(point.size), np.ones(point.size, dtype=bool)
        while loose.any():
            pull = gradient[loose] + matrix[np.ix_(loose, ~loose)] @ step[~loose]
            step[loose] = -_inverse(matrix[np.ix_(loose, loose)]) @ pull
            allowed = np.clip(step, least, most)
            if not (over := allowed != step).any():
                break
            worst = np.flatnonzero(over)[np.argmin(allowed[over] / step[over])]
            step[worst], loose[worst] = allowed[worst], False
        return step


def _inverse(matrix: Array) -> Array:
    """Invert with a slight ridge, so that what the data leave open gets a huge variance."""
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-30))
    scales = np.outer(size, size)
    return np.linalg.inv(matrix / scales + 1e-10 * np.eye(size.size)) / scales


def maximise(predict: Predictor, start: Values, free: Mapping[str, Free]) -> ScoringOptimum:
    """Fit the `free` parameters from `start`, which also holds the fixed ones.

    The covariance is the sandwich estimate, which stays right where errors are not Gaussian.
    """
    surface = _Surface(predict, start, free)
    point, damping, converged = surface.origin, 0.0, False
    cost, rows = surface.at(point)
    covariance = np.full((point.size, point.size), math.nan)
    for _ in range(_ITERATIONS if math.isfinite(cost) else 0):
        scores, information = surface.slopes(point, rows)
        if not np.isfinite(information).all():
            break
        gradient, inverse = surface.gradient(point, scores), _inverse(information)
        covariance = inverse @ (scores @ scores.T + np.diag(surface.precision)) @ inverse
        # The sandwich can fall short by chance, and to zero along a direction without information.
        covariance += np.diag(np.maximum(np.diag(inverse) - np.diag(covariance), 0))
        step = surface.step(point, gradient, information, 0.0)
        promised = float(-gradient @ step - step @ information @ step / 2)
        if converged := 0 <= promised < _TOLERANCE:
            break
        while damping < 1e6:
            trial = point + surface.step(point, gradient, information, damping)
            trial_cost, trial_rows = surface.at(trial)
            if trial_cost < cost:
                break
            damping = max(10 * damping, 1e-2)
        else:
            converged = promised < 1
            break
        gained, damping = cost - trial_cost, damping / 10
        point, cost, rows = trial, trial_cost, trial_rows
        if converged := gained < _TOLERANCE and promised < 0.1:
            break
    with np.errstate(all="ignore"):
        residuals = rows[0] / np.sqrt(rows[1])
    return ScoringOptimum(
        surface.values(point), surface.names, covariance, cost, residuals, converged
    )
