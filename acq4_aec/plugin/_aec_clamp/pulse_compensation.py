"""Takes the electrode out of the pulses with which ACQ4 watches a cell in current clamp.

Unlike a sweep, such a pulse is meant to measure the electrode too. A test pulse is therefore given
to ACQ4's analysis as a balanced bridge would give it, with Re as the bridge's setting: the baseline
and the input resistance are the cell's, and the access resistance is Re plus what is left.
"""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from neuroanalysis.data import PatchClampRecording
from neuroanalysis.stimuli import SquarePulse
from neuroanalysis.test_pulse import PatchClampTestPulse

from ..._checks import Array
from ..._findings import Finding
from ...electrode._calibration.result import Calibration
from ...rigs._realtime.boards import HARDWARE_TIMED, ON_DEMAND
from .._adapter import DIRECT, Settings
from .._log import log
from .pulse_readings import square_of

if TYPE_CHECKING:
    from .device import AECClamp

_LOOP_TIMINGS = (HARDWARE_TIMED, ON_DEMAND)
_SEEN = "aec"  # in a pulse's metadata. ACQ4 hands each pulse over twice.
# Where Re has fallen by as much as the cell's resistance, more current no longer raises the
# compensated potential, and auto-bias has no upper limit. This share of the calibrated response
# counts as none. Noise of twice the response fakes so many in a row once in 5000 pulses.
_NO_RESPONSE, _IN_A_ROW = 0.25, 8


class PulseCompensator:
    """Compensates one clamp's pulses, or says that it does not.

    Attributes
    ----------
    notice : Finding or None
        Set while pulses include the electrode, with neither AEC nor a known bridge to remove it.
    """

    def __init__(self, clamp: AECClamp) -> None:
        self._clamp = clamp
        self.notice: Finding | None = None
        self._unanswered = 0
        clamp.sigCalibrationChanged.connect(self._begin_afresh, DIRECT)
        clamp.sigEnabledChanged.connect(self._begin_afresh, DIRECT)

    def _begin_afresh(self, *_: Any) -> None:
        self.notice, self._unanswered = None, 0

    def compensated(self, pulse: Any) -> Any:
        """Return a test pulse without the electrode's voltage, or else as it is."""
        recording = pulse.recording
        if recording.clamp_mode != "ic" or _SEEN in recording.meta:
            return pulse
        recording.meta[_SEEN] = "raw"
        bridge = float(recording.bridge_balance)
        if (calibration := self._calibration(bridge)) is None:
            return pulse
        start, duration, amplitude = square_of(pulse)
        trace, resistance = recording["primary"], self._clamp.history.resistance(calibration)
        # Each sample is the mean of many, which begin at its time.
        since = trace.time_values - trace.t0 - start + trace.dt / 2
        holding = recording.holding_current + self._clamp.adapter.own_holding()
        on, off = (_step(calibration, resistance, bridge, t) for t in (since, since - duration))
        voltage = trace.data - holding * (resistance - bridge) - amplitude * (on - off)
        if amplitude and self._never_answers(calibration, voltage / amplitude, since, duration):
            self.announce("Re has fallen since the calibration, or the cell is lost", bridge)
            return pulse
        self.notice = None
        channels = {"primary": trace.copy(data=voltage), "command": recording["command"].copy()}
        meta = {**recording.meta, "bridge_balance": resistance, _SEEN: "compensated"}
        recording = PatchClampRecording(channels=channels, **meta)
        for channel in channels.values():
            channel.recording = recording
        square = SquarePulse(start_time=start, duration=duration, amplitude=amplitude)
        return PatchClampTestPulse(recording, stimulus=square)

    def holding_drop(self, settings: Settings) -> float:
        """Return the voltage (V) that the holding current leaves across the electrode, if known."""
        bridge = settings.signal_path.bridge or 0.0
        if settings.mode != "IC" or (calibration := self._calibration(bridge)) is None:
            return 0.0
        self.notice = None
        resistance = self._clamp.history.resistance(calibration)
        return (settings.holding + settings.own_holding) * (resistance - bridge)

    def announce(self, reason: str, bridge: float) -> None:
        """Say once why pulses are raw, unless a `bridge` (Ω) does the job."""
        message = f"Test pulses and auto-bias include the electrode: {reason}."
        last, self.notice = (
            self.notice,
            None if bridge else Finding("raw_pulse", "warning", message),
        )
        if self.notice not in (None, last):
            log(self._clamp, logging.WARNING, message)

    def _calibration(self, bridge: float) -> Calibration | None:
        """Return the calibration, if it is likely to do better than the `bridge` (Ω).

        The filter and the neutralisation do not change Re, so they may differ from its own.
        """
        history = self._clamp.history
        calibration = self._clamp.calibration or self._through_loop()
        if calibration is None:
            reason = "there is no calibration"
        elif not self._clamp.enabled:
            reason = "compensation is switched off"
        elif calibration.method == "bath":
            reason = "the calibration was made in the bath"
        elif bridge and history.doubts(calibration, following=True):
            reason = "the calibration is in doubt"
        else:
            return calibration
        self.announce(reason, bridge)
        return None

    def _through_loop(self) -> Calibration | None:
        """Return the newest calibration if it is a dynamic clamp's, and nothing is against it."""
        history = self._clamp.history
        for entry in history.entries[-1:]:
            newest = entry.calibration
            through_loop = newest.signal_path.timing in _LOOP_TIMINGS
            if through_loop and not history.doubts(newest, following=True):
                return newest
        return None

    def _never_answers(
        self, calibration: Calibration, ohms: Array, since: Array, duration: float
    ) -> bool:
        response = ohms[(since > duration / 2) & (since < duration)].mean() - ohms[since < 0].mean()
        tau = calibration.membrane_tau
        charged = -math.expm1(-duration / 2 / tau) if tau else 1.0
        answered = response > _NO_RESPONSE * calibration.membrane_resistance * charged
        self._unanswered = 0 if answered else self._unanswered + 1
        return self._unanswered >= _IN_A_ROW


def _step(calibration: Calibration, resistance: float, bridge: float, since: Array) -> Array:
    """Return what a `bridge` (Ω) leaves of the electrode's response to a step of current (Ω).

    Pulses are sampled faster than a kernel can be converted to. ACQ4's fit skips their first
    0.2 ms, and from there on straight lines between the kernel's samples are close enough.
    """
    own_bridge = calibration.signal_path.bridge or 0.0
    response = np.cumsum(calibration.kernel)
    response *= (resistance - own_bridge) / response[-1]
    times = (np.arange(response.size) - calibration.lead) * calibration.dt
    balanced = (bridge - own_bridge) * (since > calibration.delay)
    return np.interp(since, times, response, left=0.0) - balanced
