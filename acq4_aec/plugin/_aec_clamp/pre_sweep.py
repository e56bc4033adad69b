"""Measures the electrode with a brief burst, as a task of its own, just before a sweep.

If the burst fails, the sweep has the last kernel and a warning. A sweep that passes through a
dynamic clamp gets no burst.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._errors import AECError
from ..._findings import Finding
from ...electrode._calibration.moved import pipette_of
from ...electrode._calibration.remeasure import after_burst, burst
from ...electrode._calibration.result import Calibration
from .._adapter import Settings
from .._prepare import PreparedAmplifier
from .live_rig import LiveRig

if TYPE_CHECKING:
    from .device import AECClamp

_HEADROOM = 0.7  # of the output's remaining range, as in a calibration


def remeasured(
    clamp: AECClamp, calibration: Calibration, settings: Settings, lift_bridge: bool
) -> tuple[Calibration, tuple[Finding, ...]]:
    """Return `calibration` as the electrode is now, and what is to be said of that.

    The sweep's task calls this while it has the devices, before its DAQ is configured. If the burst
    fails, the sweep goes ahead with the last estimate and a warning.
    """
    adapter, history = clamp.adapter, clamp.history
    rig = LiveRig(PreparedAmplifier(clamp, False, settings), lambda: clamp.dm.alreadyQuit)
    holding = adapter.holding("IC") + settings.own_holding
    doubts: tuple[Finding, ...] = ()
    try:
        noise = burst(calibration, _HEADROOM * max(rig.current_limit - abs(holding), 0.0))
        try:
            if lift_bridge:
                adapter.enable_bridge(False)
            recording = rig.record(holding + noise, calibration.dt, holding=holding)
        finally:
            if lift_bridge:
                adapter.enable_bridge(True)
        factors = after_burst(calibration, recording)
        history.note(calibration, factors)
    except AECError as error:
        message = f"The electrode could not be measured before this sweep. {error}"
        factors, doubts = (
            history.factors(calibration),
            (Finding("not_followed", "warning", message),),
        )
    if factors == (1, 1):
        return calibration, doubts
    moved = pipette_of(calibration).moved(*factors)
    return moved, (moved.findings[-1], *doubts)
