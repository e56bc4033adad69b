"""Converting a calibration to another sampling rate, or another place in a board's scan.

A kernel's running sum is the step response at the sampling ticks, and that response belongs to
the analog path, not to the rate. The new kernel is the same response read at the new ticks.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..._checks import Array, positive
from ..._errors import PathMismatchError
from ..._findings import Finding
from .._circuit import Circuit
from .._full_kernel import MAX_TAPS
from .._kernel import Kernel

if TYPE_CHECKING:
    from .result import Calibration

# Above these shares of the electrode's response in one tap, its course between ticks is a guess.
_RESOLVED = 0.35
_RESOLVED_BY_CIRCUIT = 0.8
_SAME_MOMENT = 1e-7  # s; two periods of a board's 20 MHz clock


def resample(calibration: Calibration, dt: float) -> Calibration:
    """See `Calibration.resample`."""
    dt, old = positive("dt", dt), calibration.dt
    if math.isclose(dt, old, rel_tol=1e-9):
        return calibration
    rates = f"from {1e-3 / old:g} to {1e-3 / dt:g} kHz"
    electrode, full = calibration._electrode, calibration._full
    if not 4 <= full.taps.size * old / dt <= 10 * MAX_TAPS:
        raise PathMismatchError(f"A kernel cannot be converted {rates}. Give dt in seconds.")
    circuit = Circuit.from_dict(calibration._circuit) if calibration._circuit else None

    on_old_ticks = math.isclose(dt / old, round(dt / old), rel_tol=1e-6)
    share = np.abs(electrode.taps).max() / np.abs(electrode.taps).sum()
    guessed = not on_old_ticks and share > _RESOLVED
    if guessed and (circuit is None or share > _RESOLVED_BY_CIRCUIT):
        raise PathMismatchError(
            f"The kernel cannot be converted {rates}: {share:.0%} of the electrode's response "
            "falls within one sample, so its finer course is unknown. Calibrate at the new rate."
        )
    message = f"The kernel was converted {rates}"
    if guessed:
        message += ", with the fitted circuit standing in between the samples"
    if not on_old_ticks:
        message += ". That holds only if the delay between the channels is the same at both rates"
    finding = Finding("resampled", "warning" if guessed else "info", f"{message}.")
    own = circuit.electrode if circuit else None
    return replace(
        calibration,
        _electrode=_converted(electrode, dt, circuit, own),
        _full=_converted(full, dt, circuit, None),
        findings=(*calibration.findings, finding),
    )


def at_scan_delay(calibration: Calibration, delay: float | None) -> Calibration:
    """Return `calibration` for a channel with this `SignalPath.scan_delay` (s), if known."""
    was = calibration.signal_path.scan_delay
    if was is None or delay is None or abs(delay - was) < _SAME_MOMENT:
        return calibration
    return _moved(calibration, delay, delay - was)


@lru_cache(maxsize=12)  # What is worked out from a calibration is remembered by its identity.
def _moved(calibration: Calibration, delay: float, later: float) -> Calibration:
    circuit = Circuit.from_dict(calibration._circuit) if calibration._circuit else None
    own = circuit.electrode if circuit else None
    message = (
        f"The board samples this channel {abs(later) * 1e6:.3g} µs "
        f"{'later' if later > 0 else 'earlier'} than when it was calibrated, because of the other "
        "inputs in its scan. The kernel was converted"
    )
    taps = calibration._electrode.taps
    # A response that overshoots, or is over within a sample, leaves its finer course in doubt.
    slow = np.abs(taps).max() <= _RESOLVED_BY_CIRCUIT * abs(calibration.electrode_resistance)
    sure = circuit is not None and slow
    message += "." if sure else ", in part by guess. Calibrate with the same inputs in use."
    finding = Finding("scan_moved", "info" if sure else "warning", message)
    return replace(
        calibration,
        _electrode=_converted(calibration._electrode, calibration.dt, circuit, own, later),
        _full=_converted(calibration._full, calibration.dt, circuit, None, later),
        _circuit={**calibration._circuit, "delay": circuit.delay - later} if circuit else {},
        delay=calibration.delay - later,
        signal_path=replace(calibration.signal_path, scan_delay=delay),
        findings=(*(f for f in calibration.findings if f.code != finding.code), finding),
    )


def _converted(
    kernel: Kernel, dt: float, circuit: Circuit | None, modes: Array | None, later: float = 0.0
) -> Kernel:
    ratio = dt / kernel.dt
    lead = math.ceil((kernel.lead + 1) / ratio - 1e-9) - 1 if kernel.lead else 0
    last = math.ceil((kernel.taps.size - kernel.lead) / ratio)
    new = np.arange(-lead, last + 1, dtype=np.float64) * dt + later
    count = kernel.lead + math.ceil(last * ratio) + 3
    old = (np.arange(-2, count, dtype=np.float64) - kernel.lead) * kernel.dt
    steps = np.concatenate([[0.0, 0.0], kernel.written_out(count).cumsum()])

    def model(times: Array) -> Array:
        return circuit.step(times, modes) if circuit else np.zeros(times.size)

    # The circuit gives the shape between ticks; only what it misses is interpolated.
    converted = model(new) + PchipInterpolator(old, steps - model(old))(new)
    decay = kernel.decay**ratio
    tail = (kernel.resistance - converted[-1]) * (1 - decay)
    return Kernel(np.diff(converted, prepend=0.0), dt, tail, decay, lead)
