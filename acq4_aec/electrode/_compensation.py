"""Subtracting an electrode's response from whole traces and from streams."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter, oaconvolve

from .._checks import Array, finite, signal
from .._errors import InputError
from ..recording import Recording
from ._kernel import Kernel

_DIRECT_TAPS = 200  # convolution by FFT is quicker above about this many taps
_BLOCK = 1 << 16  # samples at a time, so that temporaries stay in the cache


class _Convolver:
    """Applies a kernel, without its lead, to successive blocks of current."""

    def __init__(self, kernel: Kernel, holding: float) -> None:
        self._kernel = kernel
        self._history = np.full(kernel.taps.size, holding)
        self._tail_state = np.array([kernel.decay * kernel.tail * holding / (1 - kernel.decay)])

    def __call__(self, current: Array) -> Array:
        response = np.empty(current.size)
        for start in range(0, current.size, _BLOCK):
            response[start : start + _BLOCK] = self._block(current[start : start + _BLOCK])
        return response

    def _block(self, current: Array) -> Array:
        kernel = self._kernel
        past = np.concatenate([self._history, current])
        self._history = past[current.size :]
        direct = min(kernel.taps.size, current.size) <= _DIRECT_TAPS
        response = (np.convolve if direct else oaconvolve)(past[1:], kernel.taps, "valid")
        if kernel.tail:
            tail, self._tail_state = lfilter(
                [kernel.tail], [1, -kernel.decay], past[: current.size], zi=self._tail_state
            )
            response += tail
        return response


def response(kernel: Kernel, current: Array, holding: float) -> Array:
    """Return the voltage (V) that `kernel` gives for `current`, which `holding` preceded."""
    if kernel.lead:
        current = np.pad(current, (0, kernel.lead), mode="edge")
    return _Convolver(kernel, holding)(current)[kernel.lead :]


class Stream:
    """Compensates a recording block by block, with the result of compensating it whole."""

    def __init__(self, kernel: Kernel, holding: float | None) -> None:
        self._kernel = kernel
        self._convolve = None if holding is None else _Convolver(kernel, finite("holding", holding))
        self._last_current = 0.0
        self._to_skip = kernel.lead
        self._waiting: Array = np.empty(0)
        self._finished = False

    def process(self, voltage: ArrayLike, current: ArrayLike) -> Array:
        """Take the next samples of raw voltage (V) and current (A); return membrane potential.

        As many samples come back as went in, unless the voltage runs ahead of the current
        channel. Then the last few wait for their current, and `finish` returns them.
        """
        voltage, current = signal("voltage", voltage), signal("current", current)
        if voltage.size != current.size:
            raise InputError(
                f"The lengths differ: this block has {voltage.size} samples of voltage and "
                f"{current.size} of current. Pass the same ticks of both."
            )
        if self._finished:
            raise InputError("This stream is finished. Start another with Calibration.stream().")
        self._waiting = np.concatenate([self._waiting, voltage])
        if current.size:
            self._convolve = self._convolve or _Convolver(self._kernel, float(current[0]))
            self._last_current = float(current[-1])
        return self._subtract(current)

    def finish(self) -> Array:
        """End the stream and return any samples that were still waiting."""
        padding = np.full(0 if self._finished else self._kernel.lead, self._last_current)
        self._finished = True
        return self._subtract(padding)

    def _subtract(self, current: Array) -> Array:
        if self._convolve is None:
            return np.empty(0)
        drop = self._convolve(current)[self._to_skip :]
        self._to_skip = max(self._to_skip - current.size, 0)
        ready, self._waiting = self._waiting[: drop.size], self._waiting[drop.size :]
        return ready - drop


def junction_potential(recording: Recording) -> float:
    """Return what a dynamic clamp took off the potential (V), besides the electrode's share."""
    loop = recording.provenance.get("dynamic_clamp")
    return float(loop.get("junction_potential", 0.0)) if isinstance(loop, Mapping) else 0.0


def subtracted(recording: Recording, drop: Array, **how: Any) -> Recording:
    """Return `recording`'s raw voltage less `drop`, with the raw trace kept and `how` noted.

    A junction potential that was taken off when it was recorded is taken off again.
    """
    source = recording.uncompensated()
    voltage = source.voltage - drop
    if junction := junction_potential(source):
        voltage -= junction
        how["junction_potential"] = junction
    voltage.flags.writeable = False  # so that the Recording need not copy it
    return replace(
        source,
        voltage=voltage,
        raw=source.voltage,
        provenance={**source.provenance, "compensation": how},
    )


def bridge_compensate(recording: Recording, resistance: float, *, lag: int = 1) -> Recording:
    """Subtract a plain resistance, as an amplifier's bridge does, for comparison with AEC.

    Parameters
    ----------
    recording : Recording
    resistance : float
        The balance (Ω).
    lag : int
        Samples from a command to the first voltage that it can affect. One, unless the
        channels are delayed against each other.

    Returns
    -------
    Recording
        A copy, with the amplifier's trace as ``.raw``.
    """
    resistance = finite("resistance", resistance)
    if not isinstance(lag, int | np.integer):
        raise InputError(f"lag must be a whole number of samples, not {lag!r}.")
    taps = np.zeros(abs(lag) + 1)
    taps[max(lag, 0)] = resistance
    kernel = Kernel(taps, recording.dt, lead=max(-lag, 0))
    drop = response(kernel, recording.current, recording.holding)
    return subtracted(recording, drop, method="bridge", resistance=resistance, lag=int(lag))
