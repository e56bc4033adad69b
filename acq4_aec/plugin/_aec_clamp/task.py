"""One sweep through an AECClamp: the amplifier's task, and the compensation of its result."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from acq4.devices.Device import DeviceTask
from MetaArray import MetaArray

from ..._errors import AECError, InputError
from ..._findings import Finding
from ..._path_match import mismatch
from ...electrode._calibration.resample import at_scan_delay
from ...electrode._calibration.result import Calibration
from ...io._readers.metaarray import INJECTED
from ...io._stored.sweep import KEY, RAW, describe_processing, sweep_info
from ...recording import Recording
from .._adapter import Settings
from .._locks import lock_with_task
from .._step_window import describe_step, step_window
from .calibration_sweep import calibrate_sweep, failure_entry, success_entry
from .command_waveform import SECTION, amplifier_command, check_range, own_waveform, whole_waveform
from .daq_samples import Signals, in_clamp_form
from .loop_result import LoopResult, in_loop
from .monitors import is_monitor
from .pre_sweep import remeasured
from .sweep_status import ASKED_FOR, SETTINGS_CHANGED, SweepStatus

if TYPE_CHECKING:
    from .device import AECClamp


class AECClampTask(DeviceTask):
    """Runs the amplifier's own task, and replaces `primary` in its result.

    Attributes
    ----------
    measuring : bool
        Set by a rig that wants only `recording`: nothing is compensated or reported.
    """

    dev: AECClamp

    def __init__(self, dev: AECClamp, cmd: dict[str, Any], parentTask: Any) -> None:
        super().__init__(dev, cmd, parentTask)
        self.cmd, self._adapter = cmd, dev.adapter
        amplifier, daq = dev.amplifier.name(), self._adapter.daq_name
        for name, other in parentTask.devs.items():
            if other is not dev and dev.amplifier in (other, getattr(other, "amplifier", None)):
                raise InputError(
                    f"This task names both {dev.name()!r} and {name!r}, which drive the same "
                    f"amplifier. Leave {name!r} out."
                )
        if daq not in parentTask.command:
            raise InputError(f"A task with {dev.name()!r} must also have its DAQ, {daq!r}.")
        lock_with_task(parentTask, amplifier)
        self._daq_command = parentTask.command[daq]
        self.measuring = False
        self._monitor = is_monitor(parentTask.command, dev.name(), daq)
        self._signals = Signals(self._adapter)
        self._result: MetaArray | None = None
        self._lift_bridge = self._bridge_lifted = self._has_run = self._aborted = False
        self._section = cmd.get(SECTION) or {}
        self.inner = self._new_inner_task()

    def _new_inner_task(self) -> Any:
        command = amplifier_command(self._adapter, self.cmd)
        command = self._adapter.translate(command, self._daq_command["numPts"])
        return self.dev.amplifier.createTask(command, self.parentTask())

    def getConfigOrder(self) -> Any:
        return self.inner.getConfigOrder()

    def getPrepTimeEstimate(self) -> float:
        return self.inner.getPrepTimeEstimate()

    def getStartOrder(self) -> tuple[list[Any], list[Any]]:
        # Only started tasks are stopped, and only stopping puts the holding current back.
        before, after = self.inner.getStartOrder()
        return before, [*after, self._adapter.daq_name]

    def configure(self) -> None:
        if self._has_run:
            self.inner = self._new_inner_task()
        self._has_run, self._result, self._lift_bridge = True, None, False
        holding = self._adapter.holding("IC") if self._section else 0.0
        self.inner.configure()
        self._found = self._settings = self._adapter.settings(self.inner)
        if self._section:
            self._prepare_stimuli(holding)
        self._calibration, self._reason, self._code = None, "", ""
        self._followed: tuple[Finding, ...] = ()
        if self._passes_through:
            return
        try:
            self._calibration = self._fitting_calibration()
        except Exception as error:
            self._reason, self._code = self._explain(error), getattr(error, "code", "")
        self._follow()

    def _follow(self) -> None:
        """Bring the kernel up to date, unless this sweep calibrates or a loop has the board."""
        daq = self.parentTask().tasks[self._adapter.daq_name]
        busy = "calibration_noise" in self._section or hasattr(daq.st, "loop_results")
        if self.dev.track and not busy and (calibration := self._calibration) is not None:
            added = self.dev.matcher.conversion_findings(calibration)
            self._calibration, told = remeasured(
                self.dev, calibration, self._settings, self._lift_bridge
            )
            self._followed = told if self._calibration is calibration else (*added, *told)

    @property
    def _passes_through(self) -> bool:
        watching = "stimulus" in self.cmd or self._monitor
        return self._settings.mode == "VC" or watching or self.measuring

    def _prepare_stimuli(self, holding_before: float) -> None:
        settings = self._settings
        try:
            check_range(self._adapter, settings.command, *whole_waveform(self._adapter, self.cmd))
        except InputError:
            # A task that never started is never stopped, so nothing else would undo its holding.
            self._adapter.set_holding("IC", holding_before)
            raise
        if "calibration_noise" in self._section and settings.signal_path.bridge:
            self._settings, self._lift_bridge = _without_bridge(settings), True

    def _fitting_calibration(self) -> Calibration:
        """Return the calibration for this sweep, or raise with the reason that there is none."""
        calibration, settings = self.dev.calibration, self._settings
        if settings.mode == "I=0":
            raise AECError(
                "In I=0 mode no current flows, so there is nothing to subtract.", code=ASKED_FOR
            )
        if not self.dev.enabled:
            raise AECError("Compensation is switched off.", code=ASKED_FOR)
        if calibration is None:
            raise AECError("There is no calibration. Calibrate the electrode.")
        if settings.problem:
            raise AECError(settings.problem)
        if lift := self.dev.matcher.lifts_bridge(calibration, settings.signal_path):
            settings = _without_bridge(settings)
        if found := mismatch(calibration, settings.signal_path):
            raise AECError(
                f"The amplifier no longer matches the calibration: {found}. "
                "Set it back, or calibrate again.",
                code=SETTINGS_CHANGED,
            )
        calibration = self.dev.matcher.at_interval(calibration, 1 / self._daq_command["rate"])
        self._settings, self._lift_bridge = settings, lift or self._lift_bridge
        return calibration

    def createChannels(self, daqTask: Any) -> None:
        self._signals.tasks[daqTask.devName()] = daqTask
        self.inner.createChannels(daqTask)
        if daqTask.devName() != self._adapter.daq_name or not hasattr(daqTask.st, "loop_results"):
            return
        if in_loop(daqTask, self.dev.name()) or not self._adapter.simulated:
            # The loop compensates its own electrodes, and no kernel of ACQ4's timing suits another.
            self._settings, self._lift_bridge = self._found, False
            self._calibration, self._code = None, ASKED_FOR
            self._reason = "It was recorded on a dynamic clamp's clock, and is not in its loop."

    def start(self) -> None:
        delay = self._signals.scan_delay(self._daq_command["rate"])
        path = replace(self._settings.signal_path, scan_delay=delay)
        self._settings = replace(self._settings, signal_path=path)
        try:
            if self._lift_bridge:
                self._bridge_lifted = True
                self._adapter.enable_bridge(False)
            self.inner.start()
        except BaseException:
            self._restore_bridge()
            raise

    def isDone(self) -> bool:
        return self.inner.isDone()

    def stop(self, abort: bool = False) -> None:
        self._aborted = abort
        try:
            self.inner.stop(abort=abort)
        except Exception:
            # A MultiClamp gives up at a DAQ error, with the waveform's last sample still on.
            self.dev.setHolding()
            raise
        finally:
            self._restore_bridge()

    def _restore_bridge(self) -> None:
        if self._bridge_lifted:
            self._bridge_lifted = False
            self._adapter.enable_bridge(True)

    def recording(self) -> Recording:
        """Return the finished sweep before any processing, with the current that really flowed."""
        settings = self._settings
        volts, sent = self._signals.volts("primary"), self._signals.volts("command")
        if volts is None:
            raise AECError(f"{self.dev.name()} recorded no potential in this task.")
        holding = self._holding()
        # The DAQ's copy of the waveform is the clipped one.
        current = (
            np.full(volts.size, holding)
            if sent is None
            else settings.command(sent) + settings.own_holding
        )
        return Recording(
            settings.primary(volts),
            current,
            1 / self._daq_command["rate"],
            holding=holding,
            signal_path=settings.signal_path,
            provenance={"source": "ACQ4", "device": self.dev.name()},
        )

    def _holding(self) -> float:
        settings = self._settings
        if settings.mode != "IC":
            return 0.0
        low, high = sorted(settings.command(volts) for volts in self._adapter.span("command"))
        return min(max(settings.holding, low), high) + settings.own_holding

    def getResult(self) -> MetaArray | None:
        # ACQ4 asks twice when it stores a sweep, and writes no file if this raises.
        if self._result is None and (result := self.inner.getResult()) is not None:
            self._result = result
            try:
                self._result = result = in_clamp_form(
                    result,
                    self._adapter,
                    self._settings,
                    self._signals,
                    test_pulse="stimulus" in self.cmd,
                )
                daq = self._signals.tasks[self._adapter.daq_name]
                if in_loop(daq, self.dev.name()):
                    self._result = self._from_loop(result, daq.st.loop_results[self.dev.name()])
                elif not self._passes_through:
                    self._result = self._compensated(result)
                elif self._monitor:
                    # The Patch module fits the access resistance to the step, so that stays.
                    row = result.listColumns("Channel").index("primary")
                    result.asarray()[row] -= self.dev.pulses.holding_drop(self._settings)
            except Exception as error:
                reason = self._explain(error)
                result._info[-1][KEY] = sweep_info(status=RAW, reason=reason, **self._recipes())
                self.dev.reportSweep(SweepStatus(rate=self._daq_command["rate"], reason=reason))
        return self._result

    def storeResult(self, dirHandle: Any) -> None:
        super().storeResult(dirHandle)
        self._describe_step(dirHandle)
        for channel, value in getattr(self.inner, "initialState", {}).items():
            dirHandle.setInfo({(self.dev.name(), channel): float(value)})

    def _describe_step(self, folder: Any) -> None:
        if self._result is None or not np.ndim(wave := own_waveform(self._adapter, self.cmd)):
            return
        dt = 1 / self._daq_command["rate"]
        if window := step_window(np.asarray(wave), dt, self._settings.holding):
            describe_step(folder, self.dev.name(), window, self._result.xvals("Time")[-1])

    def _compensated(self, result: MetaArray) -> MetaArray:
        """Return `result` with a `raw` column, its "AEC" entry and, if possible, a new primary."""
        settings, info = self._settings, result.infoCopy()
        row = [column["name"] for column in info[0]["cols"]].index("primary")
        data = np.vstack([result.asarray(), result.asarray()[row]])
        info[0]["cols"].append({**info[0]["cols"][row], "name": RAW})
        extra = self._recipes()
        options: dict[str, Any] = {"restore_spikes": True} if self.dev.restoreSpikes else {}
        findings = (*self._signals.clipping(), *settings.shifts, *settings.additions)
        if "calibration_noise" in self._section:
            extra["calibration_sweep"], told = self._calibrate()
            findings += told
        outcome = SweepStatus(
            rate=self._daq_command["rate"], reason=self._reason, code=self._code, findings=findings
        )
        if (calibration := self._calibration) is not None:
            try:
                recording, unmoved = self.recording(), calibration
                calibration = at_scan_delay(unmoved, recording.signal_path.scan_delay)
                voltage = calibration.compensate(recording, **options).voltage
                volts = (voltage - settings.primary.offset) / settings.primary.gain
                data[row] = settings.primary(self._signals.processed("primary", volts))
            except Exception as error:
                outcome = replace(outcome, reason=self._explain(error))
            else:
                findings = outcome.findings + self._followed + self._doubts(unmoved, recording)
                findings += tuple(f for f in calibration.findings if f not in unmoved.findings)
                outcome = replace(outcome, calibration=unmoved, findings=findings)
        processing = describe_processing(info[-1]["DAQ"]["primary"])
        info[-1][KEY] = sweep_info(
            status=outcome.status,
            reason=outcome.reason,
            calibration=outcome.calibration,
            holding=self._holding(),
            amplifier_holding=settings.own_holding,
            signal_path=replace(settings.signal_path, processing=processing),
            findings=[vars(finding).copy() for finding in outcome.findings],
            **options,
            **extra,
        )
        compensated = MetaArray(data, info=info)
        self.dev.reportSweep(outcome)
        return compensated

    def _from_loop(self, result: MetaArray, loop: LoopResult) -> MetaArray:
        """Return `result` with the loop's potential, a `raw` column and the whole current."""
        settings, info = self._settings, result.infoCopy()
        if settings.signal_path.bridge and not loop.bridge:
            settings = _without_bridge(settings)
            info[-1]["ClampState"] = settings.state
        row = [column["name"] for column in info[0]["cols"]].index("primary")
        injected = self._signals.processed("primary", loop.injected)
        data = np.vstack([result.asarray(), result.asarray()[row], injected])
        data[row] = self._signals.processed("primary", loop.voltage)
        info[0]["cols"] += [{**info[0]["cols"][row], "name": RAW}, {"name": INJECTED, "units": "A"}]
        outcome = SweepStatus(
            rate=self._daq_command["rate"],
            calibration=loop.calibration,
            findings=(*self._signals.clipping(), *loop.findings),
        )
        assert loop.calibration is not None
        processing = describe_processing(info[-1]["DAQ"]["primary"])
        info[-1][KEY] = sweep_info(
            status=outcome.status,
            calibration=loop.calibration,
            holding=loop.holding,
            amplifier_holding=settings.own_holding,
            signal_path=replace(loop.calibration.signal_path, processing=processing),
            findings=[vars(finding).copy() for finding in outcome.findings],
            **loop.entry,
            **self._recipes(),
        )
        self.dev.reportSweep(outcome)
        return MetaArray(data, info=info)

    def _recipes(self) -> dict[str, Any]:
        return {key: deepcopy(value) for key, value in self._section.items() if key != "activate"}

    def _calibrate(self) -> tuple[dict[str, Any], tuple[Finding, ...]]:
        """Analyse this sweep while its devices are still locked, so the next one finds it done."""
        noise, activate = self._section["calibration_noise"], self._section["activate"]
        try:
            if self._aborted or self._settings.problem:
                raise AECError(self._settings.problem or "The sweep was stopped.")
            calibration = calibrate_sweep(self.recording(), noise, self.dev.calibrationDefaults())
            followed = self.dev.history.follow(calibration)
            if activate:
                self.dev.adoptCalibration(calibration)
        except Exception as error:
            return failure_entry(self._explain(error), getattr(error, "findings", ()))
        if self.dev.enabled:
            self._calibration, self._reason, self._code = calibration, "", ""
        return success_entry(calibration, noise, activate, followed)

    def _doubts(self, calibration: Calibration, recording: Recording) -> tuple[Finding, ...]:
        """Return what conversion added to the calibration, and what the sweep says against it."""
        added = self.dev.matcher.conversion_findings(calibration)
        try:
            found = calibration.check(recording)
        except Exception as error:
            message = f"The sweep could not be checked for electrode drift. {self._explain(error)}"
            return (*added, Finding("unchecked", "info", message))
        if not self.dev.track and all(finding.code != "electrode_changed" for finding in found):
            found += tuple(self.dev.history.left_behind(calibration))
        return added + found

    def _explain(self, error: Exception) -> str:
        if isinstance(error, AECError):
            return str(error)
        self.dev.logger.warning("Unexpected error in %s", self.dev.name(), exc_info=error)
        return f"Unexpected {type(error).__name__}: {error}. ACQ4's log has the details."


def _without_bridge(settings: Settings) -> Settings:
    state = deepcopy(settings.state)
    state["ClampParams"]["BridgeBalEnable"] = False
    return replace(settings, state=state, signal_path=replace(settings.signal_path, bridge=0.0))
