"""Fitting the simplest circuit that explains a measured kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from scipy import linalg
from scipy.optimize import leastsq

from ..._checks import Array
from .._circuit import MAX_ELECTRODE_TAU, Circuit, mode_steps
from .._full_kernel import Measurement

EARLY = 5e-4  # how long an amplifier's own transient can last (s)
_USUAL_ORDER = 4
_OTHER_ORDERS = (2, 8, 1)
_MAX_MODES = 5
_NO_FILTER = math.log(1e-5)  # a filter delay too short to matter, in samples
_STEP = 1e-5  # of a parameter, for derivatives


@dataclass(frozen=True)
class CircuitFit:
    """A circuit, with two errors of its electrode resistance (Ω).

    `uncertainty` comes from noise, and `ambiguity` from other circuits that fit about as well.
    A `loose` circuit does not describe the start of the response.
    """

    circuit: Circuit
    uncertainty: float
    ambiguity: float
    loose: bool


@dataclass(frozen=True)
class _Candidate:
    # delay in samples, then the logarithms of filter delay and of each τ, in samples
    parameters: Array
    circuit: Circuit
    chi2: float

    @property
    def order(self) -> int:
        return self.circuit.filter_order

    @property
    def modes(self) -> int:
        return self.circuit.taus.size


def fit_circuit(measured: Measurement, *, bridge: bool) -> CircuitFit | None:
    """Return the best physical circuit, or None if there is none. `bridge` allows for one."""
    problem = _Problem(measured, bridge)
    found = _search(problem, bridge)
    if loose := found is None or problem.fails(found[0]):
        # Amplifiers add fast transients that no ladder describes. They are compensated as
        # measured, so they must not be allowed to pull the rest of the fit.
        lenient = _Problem(measured, bridge, early_leeway=0.1)
        if second := _search(lenient, bridge):
            problem, found = lenient, second
    if found is None:
        return None
    best, tried = found
    return CircuitFit(
        best.circuit, problem.uncertainty(best), problem.ambiguity(best, tried), loose
    )


def _search(problem: _Problem, bridge: bool) -> tuple[_Candidate, list[_Candidate]] | None:
    """Add modes while they help. Return the best candidate, and all that were tried."""
    tried = problem.first_fits(3 if bridge else 2)
    best = problem.best(tried)
    if not bridge and (best is None or not best.circuit.parts.membrane_tau):
        tried += problem.first_fits(1)
        best = problem.best(tried)
    if best is None:
        return None
    seeds = tried
    while best.modes < _MAX_MODES and not problem.explains(best):
        seeds = problem.with_another_mode([c for c in seeds if c.modes == best.modes])
        tried = tried + seeds
        previous, best = best, problem.best(tried) or best
        if best.modes <= previous.modes:
            break
    return best, tried


class _Problem:
    """Weighted least squares on the kernel, in bins that widen with lag.

    The modes' amplitudes are linear and are solved for inside each evaluation (variable
    projection), so the search is only over delay, filter and time constants.
    """

    def __init__(self, measured: Measurement, bridge: bool, early_leeway: float = 0.0) -> None:
        self._dt, self._bridge = measured.dt, bridge
        onset, size = measured.onset, measured.taps.size
        edges = [max(onset - 2, 0)]
        while edges[-1] < size - 2:
            edges.append(min(edges[-1] + max(round(0.15 * (edges[-1] - onset)), 1), size - 2))
        edges += [2 * size, 4 * size]
        values, covariance = measured.sums(edges)
        ages = (np.array(edges[1:]) - onset) * self._dt
        # No circuit is exact, and a living membrane is less so the later one looks.
        leeway = np.abs(values) * (3e-4 + 0.5 * ages) + 2e-5 * np.abs(values).max()
        leeway[-2:] += 0.05 * abs(values[-2])
        early = ages <= max(EARLY, 4 * self._dt)
        leeway[early] += early_leeway * np.abs(values[early]).max()
        root = np.linalg.cholesky(covariance + np.diag(leeway**2))
        self._whiten = linalg.solve_triangular(root, np.eye(values.size), lower=True)
        self._target = self._whiten @ values
        # The χ² that noise alone gives; the leeway puts it below the number of bins.
        self._expected = float(np.sum(self._whiten @ covariance * self._whiten))
        self._size = 2 * np.abs(values).sum()
        self._times = np.array(edges) + measured.first_lag - 1.0
        self._onset = onset + measured.first_lag
        self._rise = max(int(np.abs(measured.taps[onset:]).argmax()), 1)

    def _logs(self, batch: Array) -> Array:
        """The logarithms among the parameters, within their limits."""
        lowest = np.full(batch.shape[-1] - 1, math.log(0.01))
        lowest[0] = _NO_FILTER
        return np.clip(batch[..., 1:], lowest, math.log(1.0 / self._dt))

    def _evaluate(self, batch: Array, order: int) -> tuple[Array, Array]:
        """Residuals and mode amplitudes for each row of parameters."""
        logs = self._logs(batch)
        scales = np.exp(logs)
        with np.errstate(all="ignore"):
            steps = mode_steps(self._times - batch[:, :1], scales[:, 1:], scales[:, 0], order)
        design = self._whiten @ np.nan_to_num(steps[:, 1:] - steps[:, :-1], posinf=0, neginf=0)
        across = design.transpose(0, 2, 1)
        gram = across @ design
        # Two modes must not grow huge and cancel each other.
        gram += np.eye(gram.shape[1]) * (1e-13 * gram + self._size**-2)
        amplitudes = np.linalg.solve(gram, (across @ self._target)[:, :, None])
        misfit = (design @ amplitudes)[:, :, 0] - self._target
        # Where the data cannot tell, prefer a delay of whole samples.
        # A voltage that starts just before its cause is far more likely an unseen fast mode.
        delay = batch[:, :1]
        preference = np.sin(np.pi * delay) * np.where((delay > -0.5) & (delay < 0), 8, 2)
        penalties = [preference, batch[:, 1:] - logs, amplitudes[:, :, 0] / self._size]
        return np.hstack([misfit, *penalties]), amplitudes[:, :, 0]

    def _jacobian(self, parameters: Array, order: int) -> Array:
        residuals = self._evaluate(_nudged(parameters), order)[0]
        return (residuals[1:] - residuals[0]).T / _STEP

    def _candidate(self, parameters: Array, order: int) -> _Candidate:
        residuals, amplitudes = self._evaluate(parameters[None], order)
        scales = np.exp(self._logs(parameters)) * self._dt
        rank = np.argsort(scales[1:])
        delay = float(parameters[0] * self._dt)
        circuit = Circuit(amplitudes[0][rank], scales[1:][rank], float(scales[0]), order, delay)
        return _Candidate(parameters, circuit, float(residuals[0] @ residuals[0]))

    def _refine(self, starts: Array, order: int, count: int = 1) -> list[_Candidate]:
        """Descend from the `count` most promising of `starts`."""
        residuals, amplitudes = self._evaluate(starts, order)
        unphysical = (amplitudes < 0).sum(axis=1) > self._bridge
        ranked = np.lexsort([(residuals**2).sum(axis=1), unphysical])
        found = []
        for start in starts[ranked[:count]]:
            parameters = leastsq(
                lambda p: self._evaluate(p[None], order)[0][0],
                start,
                Dfun=lambda p: self._jacobian(p, order),
                full_output=True,
                ftol=1e-3,
                maxfev=40,
                factor=0.3,
                diag=np.ones(start.size),
            )[0]
            found.append(self._candidate(parameters, order))
        return found

    def first_fits(self, modes: int) -> list[_Candidate]:
        """Fit from a coarse grid, with the usual filter and then, if need be, the others."""
        delays = self._onset - 1 + np.array([-1.0, -0.4, 0.0, 0.4])
        filters = np.log(self._rise * np.array([0.1, 0.3, 0.6, 1.1]))
        electrode = np.log(np.geomspace(2e-5, 2e-3, 7) / self._dt)
        membrane = np.log(np.array([8e-3, 25e-3]) / self._dt)
        taus = {1: [electrode], 2: [electrode, membrane], 3: [[-3.0], electrode, membrane]}[modes]
        grid = np.array(list(product(delays, filters, *taus)))
        found = self._refine(grid, _USUAL_ORDER)
        if not self.explains(found[0]):
            # With the membrane roughly known, look again at delay, filter and electrode.
            known = [[value] for value in np.sort(found[0].parameters[2:])]
            known[max(modes - 2, 0)] += list(electrode[1:4])
            grid = np.array(list(product(delays, filters, *known)))
            bare = np.array(list(product(delays, [_NO_FILTER], *known)))
            trials = [(grid, _USUAL_ORDER, 3), (bare, _USUAL_ORDER, 1)]
            for starts, order, count in trials + [(grid, order, 1) for order in _OTHER_ORDERS]:
                found += self._refine(starts, order, count)
                if any(map(self.explains, found)):
                    break
        return found

    def with_another_mode(self, seeds: list[_Candidate]) -> list[_Candidate]:
        """Try one more mode, faster than those of `seeds`, between them, or a missing membrane."""
        ranked = sorted(filter(self._physical, seeds), key=lambda c: c.chi2)
        usual = [c for c in ranked[1:] if c.order == _USUAL_ORDER != ranked[0].order]
        found = []
        for seed in ranked[:1] + usual[:1]:
            known = np.log(seed.circuit.taus / self._dt)
            bounds = [known[0] - 4, *known]
            if seed.circuit.taus[-1] < MAX_ELECTRODE_TAU:
                bounds.append(math.log(0.1 / self._dt))
            for low, high in pairwise(bounds):
                new = low + (high - low) * np.array([0.15, 0.35, 0.55, 0.75])
                starts = np.array([[*seed.parameters[:2], *known, value] for value in new])
                found += self._refine(starts, seed.order)
                if self.explains(found[-1]):
                    return found
        return found

    def _physical(self, candidate: _Candidate) -> bool:
        circuit = candidate.circuit
        passive = slice(int(self._bridge and circuit.resistances[0] < 0), None)
        taus = circuit.taus[passive]
        # A one-pole filter and a mode can trade places; the slower is taken as the electrode.
        swapped = candidate.order == 1 and circuit.filter_delay > taus[0] * 1.05
        distinct = bool(np.all(taus[1:] > 1.5 * taus[:-1]))
        return bool(np.all(circuit.resistances[passive] > 0)) and distinct and not swapped

    def explains(self, candidate: _Candidate) -> bool:
        """Whether what is left is no more than noise."""
        limit = self._expected + 2 * math.sqrt(2 * self._expected) + 2
        return self._physical(candidate) and candidate.chi2 < limit

    def fails(self, candidate: _Candidate) -> bool:
        """Whether what is left is far more than noise."""
        return candidate.chi2 > 10 * self._target.size

    def _score(self, candidate: _Candidate) -> float:
        """Lower is better. A mode must earn its place by a margin, however large the misfit."""
        misfit = math.log(candidate.chi2 + 5)
        return misfit + 0.4 * candidate.modes + 0.1 * (candidate.order != _USUAL_ORDER)

    def best(self, candidates: list[_Candidate]) -> _Candidate | None:
        return min(filter(self._physical, candidates), key=self._score, default=None)

    def uncertainty(self, best: _Candidate) -> float:
        """Standard error of the electrode resistance within this circuit."""
        resistance = best.circuit.electrode_resistance
        nudged = [self._candidate(p, best.order) for p in _nudged(best.parameters)[1:]]
        # Doubt about where the tip is has its own account, so the cut is held.
        held = [replace(c.circuit, odds=best.circuit.parts.odds) for c in nudged]
        slopes = np.array([circuit.electrode_resistance - resistance for circuit in held]) / _STEP
        jacobian = self._jacobian(best.parameters, best.order)
        excess = max(best.chi2 / self._target.size, 1.0)
        # The identity says that no parameter is unknown by much more than a sample or a factor e.
        information = jacobian.T @ jacobian / excess + np.eye(slopes.size)
        return math.sqrt(slopes @ np.linalg.solve(information, slopes))

    def ambiguity(self, best: _Candidate, rivals: list[_Candidate]) -> float:
        """Half the distance to the farthest electrode resistance that scores nearly as well."""
        close = [
            c for c in filter(self._physical, rivals) if self._score(c) < self._score(best) + 0.3
        ]
        resistance = best.circuit.electrode_resistance
        return max(abs(c.circuit.electrode_resistance - resistance) for c in close) / 2


def _nudged(parameters: Array) -> Array:
    """The parameters, then one row with each of them moved by a small step."""
    return parameters + _STEP * np.eye(parameters.size + 1, parameters.size, k=-1)
