"""Minimising the Lp error of a model on one window (Rossant et al. 2012), by Gauss-Newton.

The error is taken on ``r[n] - a r[n - lag] - c``, where r is the voltage less the model's, and
a and c are fitted too. What the cell does on its own is slow and so drops out, a spike spoils
only the samples that it covers, and p below 1 makes those count for little.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from .._artefacts import robust_sd

_STEP = 1e-5
_MAX_MOVE = 0.7  # of any value in one iteration
_STALE = 0.25  # move after which derivatives are taken again
_ITERATIONS = 30
_SETTLED = 4.0  # gain in χ²; the step after such a one is far within the noise


@dataclass(frozen=True)
class Rows:
    """How a stretch of `size` samples is fitted: means of `width`, against one `lag` back."""

    size: int
    width: int
    lag: int

    def pair(self, signal: Array) -> tuple[Array, Array]:
        """Return a signal at the rows, and one lag before them."""
        means = signal[: self.size // self.width * self.width]
        if self.width > 1:
            means = means.reshape(-1, self.width) @ np.full(self.width, 1 / self.width)
        back = self.lag // self.width
        return means[back:], means[:-back]


@dataclass(frozen=True)
class RowsAtSteps(Rows):
    """Only the samples around some `steps`, each less the trend of the `before` up to it."""

    steps: tuple[int, ...]
    before: int

    def pair(self, signal: Array) -> tuple[Array, Array]:
        ticks = np.arange(self.size) - self.before
        near = signal[np.add.outer(self.steps, ticks)]
        slopes, levels = np.polyfit(ticks[: self.before], near[:, : self.before].T, 1)
        near = near - levels[:, None] - slopes[:, None] * ticks
        now, earlier = zip(*(Rows.pair(self, each) for each in near), strict=True)
        return np.concatenate(now), np.concatenate(earlier)


@dataclass(frozen=True)
class Optimum:
    """The best values, and the robust SD (V) of what is left.

    The values have two covariances: from the `noise`, and from how blocks of rows `disagree`.
    """

    values: Array
    noise: Array
    disagreement: Array
    scatter: float
    errors: Array


def loss(errors: Array, scatter: float, p: float) -> float:
    """Σ |error|^p, rounded off within the noise, where least squares does best."""
    return float(((1 + (errors / (2 * scatter)) ** 2) ** (p / 2)).sum() * 8 / p)


def _weights(errors: Array, scatter: float, p: float) -> Array:
    return (1 + (errors / (2 * scatter)) ** 2) ** (p / 2 - 1) / scatter**2


class Problem:
    """One model on one window.

    Parameters
    ----------
    respond : callable
        From values to the model's voltage at every sample of the stretch.
    centre, spread : ndarray
        A weak normal prior, which only matters for values that the window cannot determine.
    """

    def __init__(
        self,
        respond: Callable[[Array], Array],
        voltage: Array,
        rows: Rows,
        p: float,
        centre: Array,
        spread: Array | float,
    ) -> None:
        self._respond, self._rows, self._p, self._size = respond, rows, p, centre.size
        self._now, self._before = rows.pair(
            voltage - np.median(voltage[:: 1 + voltage.size // 1500])
        )
        self._floor = max(1e-4 * float(np.std(self._now - self._before)), 1e-7)
        # The unknowns are the model's values, then a and c (V).
        self._centre = np.append(centre, [1.0, 0.0])
        self._precision = np.append(np.broadcast_to(spread, centre.shape), np.ones(2)) ** -2.0
        self._derived: tuple[Array, Array] | None = None

    def _model(self, unknowns: Array) -> tuple[Array, Array]:
        now, before = self._rows.pair(self._respond(unknowns[: self._size]))
        level = before.mean()  # any offset is c's; taking it out keeps a and c apart
        return now - level, before - level

    def _errors(self, unknowns: Array, model: tuple[Array, Array]) -> Array:
        a, c = unknowns[self._size : self._size + 2]
        return self._now - model[0] - a * (self._before - model[1]) - c

    def _cost(self, unknowns: Array, errors: Array, scatter: float) -> float:
        return loss(errors, scatter, self._p) + self._precision @ (unknowns - self._centre) ** 2

    def _jacobian(self, unknowns: Array, model: tuple[Array, Array]) -> Array:
        """Minus the derivative of the errors, one unknown to a row."""
        a = unknowns[self._size]
        shape = unknowns[: self._size]
        # The model's derivatives are the costly part, and change little over a small move.
        if self._derived is None or np.abs(shape - self._derived[0]).max() > _STALE:
            nudged = unknowns + _STEP * np.eye(self._size, unknowns.size)
            changes = np.array([self._model(row) for row in nudged]) - model
            self._derived = shape, changes / _STEP
        rows = np.empty((unknowns.size, self._now.size))
        rows[: self._size] = self._derived[1][:, 0] - a * self._derived[1][:, 1]
        rows[self._size], rows[self._size + 1] = self._before - model[1], 1.0
        return rows

    def solve(self, start: Array, iterations: int = _ITERATIONS) -> Optimum | None:
        """Descend from `start`. None if the model gives no finite voltage there."""
        unknowns = np.concatenate([start, self._centre[self._size :]])
        model = self._model(unknowns)
        errors = self._errors(unknowns, model)
        if not np.isfinite(errors).all():
            return None
        for _ in range(iterations):
            scatter = max(robust_sd(errors[:: 1 + errors.size // 1500]), self._floor)
            jacobian = self._jacobian(unknowns, model)
            weighted = jacobian * _weights(errors, scatter, self._p)
            curvature = weighted @ jacobian.T + np.diag(self._precision)
            if not np.isfinite(curvature).all():
                return None
            downhill = weighted @ errors - self._precision * (unknowns - self._centre)
            cost = self._cost(unknowns, errors, scatter)
            gain = 0.0
            for move in self._moves(curvature, downhill):
                tried = self._model(unknowns + move)
                left = self._errors(unknowns + move, tried)
                if (gain := cost - self._cost(unknowns + move, left, scatter)) > 0:
                    unknowns, model, errors = unknowns + move, tried, left
                    break
            if not gain > _SETTLED:
                break
        inverse = _solve(curvature, np.eye(len(curvature)), 0.0)[: self._size]
        overlap = math.ceil(self._rows.lag / self._rows.width)
        blocks = np.arange(0, errors.size, 20 * overlap)
        pulls = inverse @ np.add.reduceat(weighted * errors, blocks, axis=1)
        return Optimum(
            unknowns[: self._size],
            inverse[:, : self._size] * overlap,
            pulls @ pulls.T,
            max(robust_sd(errors[:: 1 + errors.size // 1500]), self._floor),
            errors,
        )

    def _moves(self, curvature: Array, downhill: Array) -> Iterator[Array]:
        """Ever more damped steps, none of which moves a value of the model far."""
        model: Array = (np.arange(downhill.size) < self._size).astype(np.float64)
        damping = 0.0
        while (
            np.abs((move := _solve(curvature, downhill, damping * model))[: self._size]).max()
            > _MAX_MOVE
        ):
            damping = max(4 * damping, 1.0)
        yield from (move, move / 3)
        harder = max(damping, 1e-4 * float(np.diag(curvature)[: self._size].min()), 1.0)
        yield from (_solve(curvature, downhill, harder * k * model) for k in (1e2, 1e5))


def best_of(fits: list[Optimum | None], p: float) -> Optimum | None:
    """The first of the fits whose loss, on a common scale, is as low as any."""
    found = [fit for fit in fits if fit is not None]
    if not found:
        return None
    scatter = min(fit.scatter for fit in found)
    losses = np.array([loss(fit.errors, scatter, p) for fit in found])
    return found[int(np.argmax(losses < losses.min() + 6))]


def _solve(matrix: Array, vector: Array, damping: Array | float) -> Array:
    damped = matrix + np.diag(damping + 1e-12 * np.diag(matrix))
    return np.asarray(np.linalg.solve(damped, vector), dtype=np.float64)
