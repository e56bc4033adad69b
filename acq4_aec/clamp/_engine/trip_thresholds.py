"""What a loop's own current can do to its reading, for the watch for oscillation."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...electrode._calibration.result import Calibration
from .._stability.gain_margin import loop_response

_LOWEST = 100.0  # Hz, from which the membrane counts as a capacitor
_TYPICAL = 1e7  # Ω, the least that an electrode is taken to have; a bridge may hide all of it


@lru_cache(maxsize=16)
def reach(calibration: Calibration, compensation: str, latency: int) -> dict[str, float]:
    """Return the fields of a cell that `trips._could_cause` reads, in SI units."""
    dt = calibration.dt
    # A bridge acts after the shortest lag. A change of the electrode passes through it twice.
    shortest = (latency + 0.5) * dt + max(calibration.delay, 0.0)
    longest = shortest + 2 * max(calibration.electrode_tau, 0.0)
    response = abs(loop_response(calibration, compensation, latency))
    omega = np.linspace(0, np.pi / dt, response.size)
    lowest = min(2 * np.pi * _LOWEST, 0.5 / longest)
    band = (omega >= lowest) & (omega <= np.pi / (2 * longest))
    whole = calibration.electrode_resistance + (calibration.signal_path.bridge or 0.0)
    resistance, tau = calibration.membrane_resistance, calibration.membrane_tau
    return {
        "shortest_lag": shortest,
        "longest_lag": longest,
        # 1 / C as the loop meets it: a dendrite hides part of the capacitance.
        "elastance": float((omega * response)[band].max(initial=0.0)),
        "slow_elastance": resistance / tau if tau > 0 else 0.0,
        "most_lost": 1.2 * max(whole, _TYPICAL),
    }
