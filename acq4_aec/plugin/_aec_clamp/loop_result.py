"""What a dynamic clamp adds to the sweep of a clamp through which it injected."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._checks import Array
from ..._findings import Finding
from ...electrode._calibration.result import Calibration


@dataclass(frozen=True, kw_only=True)
class LoopResult:
    """One cell's part of a closed-loop sweep, at the DAQ's rate.

    Attributes
    ----------
    voltage, injected : ndarray
        The potential that the loop used (V), and the whole current (A).
    holding : float
        The whole current before the first sample (A).
    bridge : float or None
        The amplifier's bridge during the sweep (Ω).
    entry : dict
        Further keys for the sweep's "AEC" entry.
    """

    voltage: Array
    injected: Array
    holding: float
    calibration: Calibration | None
    bridge: float | None
    findings: tuple[Finding, ...]
    entry: dict[str, Any]


def in_loop(daq_task: Any, name: str) -> bool:
    """Tell whether a loop injects through the clamp or amplifier `name` in this DAQ task."""
    return name in getattr(daq_task.st, "driven", ())
