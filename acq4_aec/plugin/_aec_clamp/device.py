"""The AECClamp device: an amplifier whose current-clamp sweeps come back compensated."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from acq4.devices.PatchClamp import PatchClamp
from acq4.util import Qt

from ..._checks import positive
from ..._errors import AECError, InputError
from ..._findings import Finding, failed
from ..._progress import Progress
from ...electrode._calibration.history import History, HistoryEntry
from ...electrode._calibration.result import Calibration
from ...electrode._errors import CalibrationError
from ...electrode._models.priors import checked_kind
from ...electrode.bench._live_calibration import calibrate_and_validate
from .._amplifiers import AMPLIFIER_KEYS, adapter_for
from .._config import HOST_KEYS, check_keys, find_device, switch
from .._log import log
from .._progress_dialog import progress_dialog
from .._storage import keep_calibration, keeping_rejected
from .device_gui import AECClampDock
from .known_amplifier import KnownAmplifier
from .live_rig import LiveRig, live_rig
from .matching import PathMatcher
from .pulse_compensation import PulseCompensator
from .pulse_readings import PulseReader
from .staleness import StalenessMonitor
from .sweep_status import ASKED_FOR, SETTINGS_CHANGED, SweepStatus
from .task import AECClampTask
from .task_gui import AECClampTaskGui

# The Task Runner's default, from which kernels convert to the usual lower rates.
_DEFAULT_RATE = 40e3
_KEYS = ("clamp", "enabled", "calibration", "electrode", "amplifier", "restoreSpikes", "track")


class AECClamp(PatchClamp):
    """Active Electrode Compensation around another amplifier, whose commands it takes.

    In a current-clamp result ``primary`` is the compensated potential, ``raw`` is what the
    amplifier gave, and ``command`` is the waveform sent. Voltage clamp passes through.
    Test pulses are analysed as if the bridge were balanced at the calibrated resistance.

    A sweep is stored raw, with the reason, if there is no calibration, AEC is off, the settings
    have changed or compensation fails. The amplifier's own holding current is compensated too, but
    is not in ``command``. A task may not name both this device and its amplifier, and a test pulse
    on one stops that on the other. Around a DAQGeneric it takes commands keyed by channel, or
    ``{'mode': 'IC', 'command': ..., 'holding': ...}``.

    Configuration options:

    * **clamp** (str, required): the amplifier, defined earlier in the config. A MultiClamp,
      AxoPatch200, DAQGeneric, MockClamp or VirtualAmplifier.
    * **enabled** (bool): whether to compensate at start-up. Default True.
    * **electrode** (str): 'patch' or 'sharp'. By default the noise decides.
    * **amplifier** (str): a calibration made in the bath or on a model cell, from the config's
      folder, or 'multiclamp'. Default: what `useAmplifier` last stored, else the device's make.
    * **restoreSpikes** (bool): also undo the electrode's filtering of spikes. Default False.
    * **track** (bool): measure the electrode with 50 ms of noise before each sweep, and compensate
      the sweep with the kernel that this gives. Default False.
    * **calibration** (dict): defaults for `calibrate`: rate (Hz), duration (s), amplitude (A).
    * **primaryChannel**, **commandChannel** (str): for a DAQGeneric with several inputs or
      outputs, the channels that carry the potential and the current command.
    * **beta** (float): an AxoPatch200's headstage gain β, 1 (default) or 0.1.
    * **testPulse** (dict): as for any PatchClamp. Default: the amplifier's.

    Signals
    -------
    sigCalibrationChanged(calibration or None)
    sigEnabledChanged(bool)
    sigSweepFinished(outcome)
        Once for each current-clamp or I=0 sweep, test pulses and calibrations apart.
    sigStatusChanged()
        The history, the warnings or the settings have changed.
    """

    sigCalibrationChanged = Qt.Signal(object)
    sigEnabledChanged = Qt.Signal(bool)
    sigSweepFinished = Qt.Signal(object)
    sigStatusChanged = Qt.Signal()

    def __init__(self, manager: Any, config: dict[str, Any], name: str) -> None:
        # All checks come first: PatchClamp.__init__ makes the device known to the rest of ACQ4.
        where = f"AECClamp {name!r}"
        check_keys(where, config, [*HOST_KEYS, *AMPLIFIER_KEYS, *_KEYS])
        defaults = config.get("calibration", {})
        check_keys(f"{where}: calibration", defaults, ["rate", "duration", "amplitude"])
        self._defaults = {key: positive(f"{where}: {key}", v) for key, v in defaults.items()}
        self._enabled = switch(f"{where}: enabled", config.get("enabled", True))
        self._restore = switch(f"{where}: restoreSpikes", config.get("restoreSpikes", False))
        self._track = switch(f"{where}: track", config.get("track", False))
        self.amplifier = find_device(manager, where, config, "clamp")
        self.adapter = adapter_for(self.amplifier, where, config)
        folder = Path(manager.configFileName(""))
        try:
            self._electrode = checked_kind(config.get("electrode"))
            self._known = KnownAmplifier(self.adapter, folder, name, config.get("amplifier"))
        except AECError as error:
            raise InputError(f"{where}: {error}") from None
        self._calibration: Calibration | None = None
        self.history = History()
        # The calibration that the last sweep could not use, and why.
        self._unused: tuple[Calibration | None, str] = (None, "")
        self.matcher = PathMatcher()
        self._measuring = threading.Lock()
        self.lastOutcome: SweepStatus | None = None
        test_pulse = getattr(self.amplifier, "testPulseConfig", {})
        super().__init__(manager, {"testPulse": test_pulse, **config}, name)
        self.adapter.relay(self._relayState, self._relayHolding)
        self.pulses, self._reader = PulseCompensator(self), PulseReader(self)
        self.sigTestPulseFinished.connect(self._readTestPulse)
        if isinstance(self.amplifier, PatchClamp):
            self.amplifier.sigTestPulseEnabled.connect(self._amplifierTestPulseChanged)
            self.amplifier.sigTestPulseFinished.connect(self._readTestPulse)
        self._watch = StalenessMonitor(self)
        manager.declareInterface(name, ["clamp"], self)

    @property
    def calibration(self) -> Calibration | None:
        """The active calibration. Set it to a Calibration, the path of one, or None."""
        return self._calibration

    @calibration.setter
    def calibration(self, value: Calibration | str | PathLike[str] | None) -> None:
        value = None if value is None else usable(value)
        if value is not None and self.history.find(value) is None:
            self.history.add(value)
        self._calibration = value
        self.sigCalibrationChanged.emit(value)

    def adoptCalibration(self, calibration: Calibration) -> HistoryEntry:
        """Make a new calibration active, add it to the history, store it and log it.

        Any thread may call this. If it cannot be stored it is active all the same, and the
        `note` of the returned entry says why.
        """
        self.calibration = calibration
        return keep_calibration(self, calibration)

    def doubts(self) -> list[Finding]:
        """Return why the active calibration may no longer hold. It never waits on the amplifier.

        The codes are "settings_changed", "new_cell", "electrode_changed", "poor_validation",
        "test_pulse_disagrees", and "raw_sweep" while the last sweep could not be compensated for
        another reason.
        """
        calibration, reason = self._unused
        found = self._watch.settings_doubts()
        if reason and calibration is self._calibration and not found:
            found.append(
                Finding("raw_sweep", "warning", f"The last sweep was stored raw. {reason}")
            )
        return found + self.history.doubts(self._calibration, following=self._track)

    def calibrationDefaults(self) -> dict[str, Any]:
        """Return the usual "rate" (Hz), and whichever of "duration" (s), "amplitude" (A),
        "electrode" and "amplifier" are known.
        """
        rate = self.lastOutcome.rate if self.lastOutcome else _DEFAULT_RATE
        rate = _for_patch(rate) if self._electrode == "patch" else rate
        known = {"electrode": self._electrode, "amplifier": self._known.setting}
        return {"rate": rate, **self._defaults, **{k: v for k, v in known.items() if v is not None}}

    @property
    def electrode(self) -> str | None:
        """The kind of electrode in new calibrations: "patch", "sharp", or None if unknown."""
        return self._electrode

    @electrode.setter
    def electrode(self, value: str | None) -> None:
        self._electrode = checked_kind(value)
        self.sigStatusChanged.emit()

    def useAmplifier(self, calibration: Calibration | str | PathLike[str] | None) -> str:
        """Take the amplifier's own transient from a calibration in the bath or on a model cell.

        New calibrations use it, also after a restart. None forgets it.

        Returns
        -------
        str
            For how long this holds, in words.
        """
        note = self._known.use(None if calibration is None else usable(calibration))
        log(self, logging.INFO, f"amplifier's transient is now {self._known.setting}. {note}")
        return note

    @property
    def restoreSpikes(self) -> bool:
        """Whether sweeps also have the electrode's filtering of spikes undone."""
        return self._restore

    @restoreSpikes.setter
    def restoreSpikes(self, value: bool) -> None:
        self._restore = switch("restoreSpikes", value)
        self.sigStatusChanged.emit()

    @property
    def track(self) -> bool:
        """Whether a burst before each sweep brings the kernel up to date."""
        return self._track

    @track.setter
    def track(self, value: bool) -> None:
        self._track = switch("track", value)
        self.sigStatusChanged.emit()

    @property
    def enabled(self) -> bool:
        """Whether sweeps are compensated. Switching off keeps the calibration."""
        return self._enabled

    @enabled.setter
    def enabled(self, value: bool) -> None:
        if switch("enabled", value) != self._enabled:
            self._enabled = bool(value)
            self.sigEnabledChanged.emit(self._enabled)

    @property
    def measuring(self) -> bool:
        """Whether a calibration or a bench check has the amplifier."""
        return self._measuring.locked()

    def calibrate(
        self,
        *,
        rate: float | None = None,
        progress: Progress | None = None,
        cancelled: Callable[[], bool] | None = None,
        **options: Any,
    ) -> Calibration:
        """Inject noise, test the result on a fresh sweep, and adopt it as `adoptCalibration` does.

        It blocks, and may be called from any thread; the window's thread shows a progress dialog.
        The amplifier is left as it was found. If it fails or is cancelled (also by Esc) it raises,
        and the active calibration stays.

        Parameters
        ----------
        rate : float, optional
            Sampling rate (Hz). By default the config's, the last sweep's, or 40 kHz.
            For a patch pipette the last sweep's is multiplied up to 40 kHz or more.
        progress : callable, optional
            Called in this thread with the name of the stage and the fraction of the work done.
        cancelled : callable, optional
            Polled throughout; True stops the injection.
        **options
            duration (s, default 5), amplitude (peak, A; by default from a weak probe),
            holding (A; by default the amplifier's), seed, and the settings of `acq4_aec.calibrate`.
        """
        options = {**self.calibrationDefaults(), **options}
        usual = options.pop("rate")
        if options.get("electrode") == "patch" and "rate" not in self._defaults:
            usual = _for_patch(usual)
        dt = 1 / positive("rate", usual if rate is None else rate)
        with (
            progress_dialog(f"Calibrating {self.name()}", progress, cancelled) as (
                progress,
                cancelled,
            ),
            keeping_rejected(self),
            self.rig(cancelled) as rig,
        ):
            calibration = calibrate_and_validate(rig, dt, progress=progress, **options)
            # Set before the devices are released, so that a sweep that was waiting uses it.
            self.calibration = calibration
        keep_calibration(self, calibration)
        return calibration

    @contextmanager
    def rig(self, cancelled: Callable[[], bool] | None = None) -> Iterator[LiveRig]:
        """Take the amplifier for a measurement: ``with clamp.rig() as rig: rig.record(...)``.

        Inside the block it is locked, in current clamp, with bridge, test pulse and auto-bias off.
        All of that and the holding current are restored however the block ends. Esc, or True
        from `cancelled`, stops a sweep and raises.
        """
        if not self._measuring.acquire(blocking=False):
            raise AECError(f"{self.name()} is already measuring. Wait for it to end, or cancel it.")
        try:
            with live_rig(self, cancelled) as rig:
                yield rig
        finally:
            self._measuring.release()

    @contextmanager
    def testPulsePaused(self) -> Iterator[None]:
        """Stop test pulses and auto-bias for a block. Enter it before locking any device."""
        with ExitStack() as undo:
            for clamp in (self, self.amplifier):
                if not isinstance(clamp, PatchClamp):
                    continue
                # A thread that was told to stop runs on to the end of its pulse.
                if clamp.testPulseEnabled() and not getattr(clamp._testPulseThread, "_stop", False):
                    undo.callback(clamp.enableTestPulse, True)
                clamp.enableTestPulse(False, block=True)
                if clamp.autoBiasEnabled():
                    undo.callback(clamp.enableAutoBias, True)
                    clamp.enableAutoBias(False)
            yield

    def reportSweep(self, outcome: SweepStatus) -> None:
        """Take note of a finished sweep, and announce it. Its task calls this."""
        last, self.lastOutcome = self.lastOutcome, outcome
        # Changed settings are watched as they are now, and so are not held against the next sweep.
        passing = outcome.code in (ASKED_FOR, SETTINGS_CHANGED)
        refused = self._calibration is not None and not passing
        self._unused = (self._calibration, outcome.reason if refused else "")
        if outcome.calibration is not None:
            self.history.question(outcome.calibration, outcome.findings)
        if outcome.warning and (last is None or last.warning != outcome.warning):
            log(self, logging.WARNING, outcome.warning)
        self.sigSweepFinished.emit(outcome)

    def _relayState(self, state: Any) -> None:
        self.sigStateChanged.emit(state)

    def _relayHolding(self, mode: str, value: float) -> None:
        self.sigHoldingChanged.emit(mode, value)

    def enableTestPulse(self, enable: bool = True, block: bool = False) -> None:
        # Two test-pulse threads on one amplifier would each steer its holding current.
        if enable and isinstance(self.amplifier, PatchClamp):
            self.amplifier.enableTestPulse(False, block=True)
        super().enableTestPulse(enable, block)

    def testPulsePostProcessing(self, tp: Any) -> Any:
        return super().testPulsePostProcessing(self.pulses.compensated(tp))

    def _readTestPulse(self, device: Any, pulse: Any) -> None:
        if pulse.recording.clamp_mode == "vc":
            self._reader.read(pulse)
        elif pulse.recording.clamp_mode == "ic" and device is not self:
            reason = f"they run on {device.name()}, and not on {self.name()}"
            self.pulses.announce(reason, pulse.recording.bridge_balance)

    def _amplifierTestPulseChanged(self, *_: Any) -> None:
        if self.amplifier.testPulseEnabled():
            self.enableTestPulse(False)

    def createTask(self, cmd: dict[str, Any], parentTask: Any) -> AECClampTask:
        return AECClampTask(self, cmd, parentTask)

    def taskInterface(self, taskRunner: Any) -> AECClampTaskGui:
        return AECClampTaskGui(self, taskRunner)

    def deviceInterface(self, win: Any) -> AECClampDock:
        return AECClampDock(self)

    def quit(self) -> None:
        self._watch.close()
        self.enableTestPulse(False, block=True)
        # A measurement in another thread sees ACQ4 quitting; let it restore the amplifier first.
        if self._measuring.acquire(timeout=10):
            self._measuring.release()
        self.enableTestPulse(False, block=True)

    def description(self) -> str:
        return f"AEC on {self.amplifier.name()}"

    def getDAQName(self, channel: str) -> str:
        return str(self.adapter.channels.get(channel, self.adapter.channels["primary"])["device"])

    def getMode(self) -> str:
        return self.adapter.mode()

    def setMode(self, mode: str) -> None:
        self.adapter.set_mode(mode)

    def getHolding(self, mode: str | None = None) -> float:
        return self.adapter.holding(mode or self.getMode())

    def setHolding(self, mode: str | None = None, value: float | None = None) -> None:
        if mode is not None or self.getMode() != "I=0":
            self.adapter.set_holding(mode or self.getMode(), value)

    def getState(self) -> dict[str, Any]:
        return self.adapter.state()

    def getLastState(self, mode: str | None = None) -> dict[str, Any]:
        return self.adapter.state(mode)

    def getParam(self, param: str) -> Any:
        return self.amplifier.getParam(param) if isinstance(self.amplifier, PatchClamp) else None

    def setParam(self, param: str, value: Any) -> None:
        self._forward("setParam", param, value)

    def autoPipetteOffset(self) -> None:
        self._forward("autoPipetteOffset")

    def autoBridgeBalance(self) -> None:
        self._forward("autoBridgeBalance")

    def autoCapComp(self) -> None:
        self._forward("autoCapComp")

    def listChannels(self) -> dict[str, Any]:
        listed = getattr(self.amplifier, "listChannels", None)
        return listed() if listed else dict(self.adapter.channels)

    def _forward(self, method: str, *args: Any) -> None:
        if not isinstance(self.amplifier, PatchClamp):
            raise AECError(f"{self.amplifier.name()} has no {method}. Use its front panel.")
        getattr(self.amplifier, method)(*args)


def _for_patch(rate: float) -> float:
    """A whole multiple of `rate` that resolves a patch pipette, and converts back exactly."""
    # On reconstructed cells, under half as many calibrations warn at 40 kHz as at 20.
    return rate * math.ceil(40e3 / rate - 1e-9)


def usable(given: Calibration | str | PathLike[str]) -> Calibration:
    """Return a calibration, or the one in a file or sweep. Raise if it is one that failed."""
    if isinstance(given, str | PathLike):
        given = Calibration.load(given)
    if not isinstance(given, Calibration):
        raise InputError(f"Expected a Calibration or the path of one, not {type(given).__name__}.")
    if failed(given.findings):
        raise CalibrationError(given.findings)
    return given
