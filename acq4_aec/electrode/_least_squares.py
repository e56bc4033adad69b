"""Normal equations of a convolution, over any subset of the samples, in time linear in length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, linalg

from .._checks import Array

Mask = NDArray[np.bool_]


class Correlator:
    """Sums ``u[n] * x[n - p]`` for ``p < taps``; `x` opens with ``taps - 1`` samples of history."""

    def __init__(self, x: Array, taps: int) -> None:
        self._taps = taps
        self._size = fft.next_fast_len(max(6 * taps, 512), real=True)
        self._hop = self._size - taps + 1
        self._blocks = -(-(x.size - taps + 1) // self._hop)
        padded = np.pad(x, (0, self._blocks * self._hop + taps - 1 - x.size))
        self._spectra = fft.rfft(sliding_window_view(padded, self._size)[:: self._hop])

    def __call__(self, u: Array) -> Array:
        rows = np.pad(u, (0, self._blocks * self._hop - u.size)).reshape(self._blocks, self._hop)
        product = np.einsum("ij,ij->j", self._spectra, fft.rfft(rows, self._size).conj())
        return fft.irfft(product, self._size)[self._taps - 1 :: -1]


@dataclass(frozen=True)
class NormalEquations:
    """Sums for fitting ``y[n] = Σ k[p] x[n - p] + Σ c[j] extra[j][n]``. Blocks of data add."""

    matrix: Array
    vector: Array
    energy: float
    count: int

    @classmethod
    def of(cls, x: Array, y: Array, valid: Mask, extras: Sequence[Array] = ()) -> NormalEquations:
        """Gather the sums where `valid`. `x` is longer than `y` by one less than the taps."""
        taps = x.size - y.size + 1
        correlate = Correlator(x, taps)
        size = taps + len(extras)
        y = y * valid
        matrix, vector = np.empty((size, size)), np.empty(size)
        matrix[:taps, :taps] = _lagged_products(x, valid, correlate(x[taps - 1 :] * valid))
        vector[:taps] = correlate(y)
        for row, extra in enumerate(extras, taps):
            masked = extra * valid
            matrix[row, :taps] = matrix[:taps, row] = correlate(masked)
            matrix[row, taps:] = [masked @ other for other in extras]
            vector[row] = masked @ y
        return cls(matrix, vector, float(y @ y), int(valid.sum()))

    def __add__(self, other: NormalEquations) -> NormalEquations:
        return NormalEquations(
            self.matrix + other.matrix,
            self.vector + other.vector,
            self.energy + other.energy,
            self.count + other.count,
        )

    def less(self, links: Array) -> NormalEquations:
        """Project out orthonormal signals. A row has one's sums with each column, then with y."""
        taken = links.T @ links
        # An unknown that those explain fully must stay undetermined, whatever the rounding.
        matrix = self.matrix - taken[:-1, :-1] + np.diag(1e-12 * np.diag(self.matrix))
        vector, energy = self.vector - taken[:-1, -1], self.energy - taken[-1, -1]
        return NormalEquations(matrix, vector, energy, self.count - len(links))

    def solve(self, ridge: float = 1e-10) -> Solution:
        """Solve, with `ridge` (relative to the diagonal) to carry a stimulus with spectral gaps."""
        diagonal = np.diag(self.matrix)
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scaled = self.matrix * scale * scale[:, None]
        np.fill_diagonal(scaled, 1 + ridge)
        try:
            factor = linalg.cholesky(scaled.T, lower=True, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            if ridge > 1:
                raise
            return self.solve(ridge * 1e3)
        values = scale * linalg.cho_solve((factor, True), scale * self.vector, check_finite=False)
        unexplained = max(self.energy - values @ self.vector, 1e-12 * self.energy, 1e-40)
        return Solution(values, unexplained / max(self.count - values.size, 1), factor, scale)


@dataclass(frozen=True)
class Solution:
    """Least-squares coefficients, with what is needed for their errors."""

    values: Array
    variance: float
    _factor: Array
    _scale: Array

    def covariance(self, combinations: Array) -> Array:
        """Covariance of ``combinations @ values``; missing trailing columns count as zero."""
        rows = np.pad(combinations, ((0, 0), (0, self.values.size - combinations.shape[1])))
        root = linalg.solve_triangular(
            self._factor, (rows * self._scale).T, lower=True, check_finite=False
        )
        return self.variance * root.T @ root


def regress(columns: Array, y: Array) -> Solution:
    """Fit `y` with a few signals, one to a row of `columns`."""
    return NormalEquations(columns @ columns.T, columns @ y, float(y @ y), y.size).solve()


def _lagged_products(x: Array, valid: Mask, first_row: Array) -> Array:
    """Return the sums of ``x[n - i] * x[n - j]`` over valid n.

    One step down a diagonal moves each valid stretch back by a sample, so the sum gains the
    sample before the stretch and loses its last one.
    """
    taps = first_row.size
    matrix = np.zeros((taps, taps))
    matrix[0] = matrix[:, 0] = first_row
    if taps == 1:
        return matrix
    steps: Array = np.diff(valid.astype(np.float64), prepend=0.0, append=0.0)
    edges = np.flatnonzero(steps)
    windows = sliding_window_view(x, taps - 1)[:, ::-1]
    for start in range(0, edges.size, 1024):
        chunk = edges[start : start + 1024]
        before: Array = windows[chunk]
        matrix[1:, 1:] += (before.T * steps[chunk]) @ before
    for row in range(1, taps):
        matrix[row, 1:] += matrix[row - 1, :-1]
    return matrix
