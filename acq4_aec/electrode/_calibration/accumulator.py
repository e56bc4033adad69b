"""The full kernel, gathered block by block so that a display can watch it converge."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from ..._checks import Array, positive
from ..._errors import InputError
from ...recording import Recording
from .._full_kernel import KERNEL_LENGTH, tail_decays, tap_count
from .._least_squares import NormalEquations


class KernelAccumulator:
    """Least-squares kernel of electrode and membrane from successive blocks of one recording.

    The result does not depend on how the recording is cut into blocks, and memory does not grow
    with its length. Spikes and hum are left in; `calibrate` takes them out.

    Parameters
    ----------
    dt : float
        Sampling interval (s).
    kernel_length : float
        Length of the kernel (s).
    """

    def __init__(self, dt: float, kernel_length: float = KERNEL_LENGTH) -> None:
        self.dt = positive("dt", dt)
        self._taps = tap_count(kernel_length, self.dt)
        self._decays = tail_decays(self._taps)
        self._tail_states = np.zeros((self._decays.size, 1))
        self._history = np.zeros(self._taps)
        self._last: tuple[float, float] | None = None
        self._samples = 0
        self._sums: NormalEquations | None = None

    def add(self, voltage: ArrayLike, current: ArrayLike) -> None:
        """Take the next samples of raw voltage (V) and current (A)."""
        block = Recording(voltage, current, self.dt)
        last_voltage, last_current = self._last or (block.voltage[0], block.current[0])
        self._last = (block.voltage[-1], block.current[-1])
        # Differences remove the resting potential, the holding current and slow drift.
        y = np.diff(block.voltage, prepend=last_voltage)
        x = np.concatenate([self._history, np.diff(block.current, prepend=last_current)])
        self._history = x[y.size :]
        tails = []
        for decay, state in zip(self._decays, self._tail_states, strict=True):
            tail, state[:] = lfilter([1.0], [1.0, -decay], x[: y.size], zi=state)
            tails.append(tail)
        # The current before the first block is unknown, so rows that reach back to it are left out.
        valid = np.arange(y.size) + self._samples > self._taps
        self._samples += y.size
        sums = NormalEquations.of(x[1:], y, valid, tails)
        self._sums = sums if self._sums is None else self._sums + sums

    @property
    def ready(self) -> bool:
        """Whether enough varying current has come in for a first estimate."""
        sums = self._sums
        return sums is not None and sums.count >= 2 * self._taps and bool(sums.matrix[0, 0] > 0)

    @property
    def kernel(self) -> Array:
        """The estimate so far (Ω): tap p multiplies ``current[n - p]``."""
        if self._sums is None or not self.ready:
            raise InputError(
                f"A kernel of {self._taps} taps needs over {3 * self._taps} samples of varying "
                f"current, and {self._samples} samples have come in. Add blocks until .ready."
            )
        return self._sums.solve().values[: self._taps]

    def __repr__(self) -> str:
        return f"<KernelAccumulator: {self._taps} taps, {self._samples * self.dt:g} s so far>"
