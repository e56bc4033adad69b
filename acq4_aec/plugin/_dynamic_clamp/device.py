"""The DynamicClamp device: the real-time loop on one or more AECClamps."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Any

from acq4.devices.Device import Device
from acq4.util import Qt

from ..._checks import positive
from ..._errors import CancelledError, InputError
from ..._progress import Progress
from ...clamp import ClampRun, Mechanism
from ...clamp._changes import Change, find
from ...electrode._calibration.result import Calibration
from ...rigs import LoopError, UnsafeOutputError
from .._adapter import DIRECT
from .._aec_clamp.device import usable
from .._locks import reserve
from .._progress_dialog import progress_dialog
from .._storage import keep_calibration, keeping_rejected
from .continuous import ContinuousRun
from .device_gui import DynamicClampDock
from .file_view import show_runs_in
from .host import LoopHost
from .task import DynamicClampTask
from .task_gui import DynamicClampTaskGui
from .wiring import board_of, in_scan, prepare_amplifiers


class DynamicClamp(Device):
    """Injects conductances through the electrodes of AECClamps, compensating in every cycle.

    A task's command is a protocol as `Controller.to_dict` gives it: ``mechanisms`` and optionally
    ``settings``. It may also have ``electrodes`` and ``passive`` (names of clamps), ``timing``,
    ``monitor`` (a cell's number) and ``folder`` (for waveform files). The task's DAQ command gives
    the rate and the length. The task may name the clamps and other devices as well. `start` leaves
    the loop running, and tasks then go through it without naming it.

    Configuration options:

    * **clamps** (list of str, required): one to six AECClamps on one DAQ, defined earlier in the
      config. **clamp** (str) names a single one.
    * **timing** (str): 'hardware_timed' (default) or 'on_demand', where a protocol does not say.
    * **rate** (Hz): for a protocol that names none, and for `calibrate` until a sweep has run.
      Default 10e3, or 20e3 for a patch pipette.
    * **maxCurrent** (A): a limit that no protocol can raise. Default: the output's range.
    * **monitorChannel** (dict): channel and gain (V/V, default 10) of a spare output on the board.
    * **channels** (list of str): other devices, or 'Device.channel', that tasks may use during a
      continuous run.
    * **realTime** (bool): on the virtual rig, miss ticks when the computer is late, as a board
      would. Default False: the simulation waits.

    Attributes
    ----------
    clamps : dict
        The AECClamps by name.
    lastRun : ClampRun or None

    Signals
    -------
    sigSweepFinished(run)
        For each sweep or continuous run that took a sample, however it ended.
    """

    sigSweepFinished = Qt.Signal(object)

    def __init__(self, manager: Any, config: dict[str, Any], name: str) -> None:
        self._host = LoopHost(manager, config, name)
        self.clamps = self._host.clamps
        self.lastRun: ClampRun | None = None
        super().__init__(manager, config, name)
        # Esc only emits this signal, and a script's thread may have no event loop to queue it on.
        manager.sigAbortAll.connect(self._abort, DIRECT)
        manager.sigModulesChanged.connect(self._extendDataManagers)
        self._extendDataManagers()
        self._host.loop.warm_up(self._host.virtual)

    def _abort(self) -> None:
        if (run := self._host.continuous) is not None:
            run.aborted = True
        self._host.stop()

    def _extendDataManagers(self) -> None:
        show_runs_in(self.dm)

    @property
    def measuring(self) -> bool:
        """Whether a calibration has the loop."""
        return self._host.calibrating

    def getDAQName(self, channel: str) -> str:
        return self._host.daq

    def calibrate(
        self,
        clamp: str | None = None,
        *,
        rate: float | None = None,
        timing: str | None = None,
        electrodes: Sequence[str] | None = None,
        progress: Progress | None = None,
        cancelled: Callable[[], bool] | None = None,
        **options: Any,
    ) -> Calibration:
        """Calibrate an electrode through the loop, keep the result for it, store it and log it.

        It blocks, and may be called from any thread. The amplifier is left as it was found, and so
        is the clamp's calibration for ordinary sweeps. Esc cancels it.

        Parameters
        ----------
        clamp : str, optional
            By default the first.
        rate : float, optional
            The loop's rate (Hz). By default the last sweep's, or the config's.
        timing : {"hardware_timed", "on_demand"}, optional
        electrodes : sequence of str, optional
            The protocol's clamps, in its order, so that a board scans its inputs as it will then.
            By default those of the config, up to this one. The others are only read.
        progress, cancelled : callable, optional
            As for `AECClamp.calibrate`.
        **options
            duration (s), amplitude (A), seed, and the settings of `acq4_aec.calibrate`.
            `electrode` and `amplifier` are by default the clamp's.
        """
        name = next(iter(self.clamps)) if clamp is None else clamp
        layout = self._host.layout({"electrodes": [name], "timing": timing})
        names = list(self.clamps)
        given = names[: names.index(name) + 1] if electrodes is None else electrodes
        scanned = self._host.layout({"electrodes": given}).electrodes
        if name not in scanned:
            raise InputError(f"electrodes is {list(scanned)}, and must have {name!r} among them.")
        dt = 1 / positive("rate", self._host.rate if rate is None else rate)
        usual = {k: v for k, v in self.clamps[name].calibrationDefaults().items() if k != "rate"}
        stop = threading.Event()

        def stopped() -> bool:
            return stop.is_set() or (cancelled is not None and cancelled())

        with ExitStack() as undo:
            title = f"Calibrating {name} through the loop"
            progress, cancelled = undo.enter_context(progress_dialog(title, progress, cancelled))
            undo.enter_context(keeping_rejected(self.clamps[name]))
            undo.enter_context(self._host.claim(layout, stop.set))
            self._host.calibrating = True
            undo.enter_context(
                reserve(self.dm, self._host.locks(layout), f"{self.name()}.calibrate")
            )
            if stopped():
                raise CancelledError
            (amplifier,) = prepare_amplifiers(self.clamps, layout, undo)
            if self._host.virtual:
                amplifier.clamp.amplifier.catchUp(0.0)
            limit = min(amplifier.current_limit, self._host.ceiling)
            options = {**usual, **options, "progress": progress, "cancelled": stopped}
            options |= {"voltage_limit": amplifier.voltage_limit, "current_limit": limit}
            kind = options.pop("electrode", None)
            try:
                board = board_of([amplifier], layout, None, self._host.real_time)
                board, place = in_scan(board, [self.clamps[each] for each in scanned], name)
                calibration = self._host.loop.calibrate(board, dt, place, kind=kind, **options)
            except UnsafeOutputError:
                amplifier.unsafe = True
                raise
            self.useCalibration(calibration, name)
        keep_calibration(self.clamps[name], calibration, loop=True)
        return calibration

    def useCalibration(
        self, calibration: Calibration | str | PathLike[str], clamp: str | None = None
    ) -> None:
        """Give an electrode (by default the first) a calibration, or the one in a file or sweep."""
        name = self._host.layout({} if clamp is None else {"electrodes": [clamp]}).electrodes[0]
        self._host.calibrations.put(name, usable(calibration))

    def start(
        self,
        mechanisms: Mechanism | Iterable[Any] | Mapping[str, Any],
        *,
        rate: float | None = None,
        off: Collection[str] = (),
        record: bool = True,
        attended: bool = False,
        progress: Progress | None = None,
        cancelled: Callable[[], bool] | None = None,
        **command: Any,
    ) -> None:
        """Close the loop and leave it closed until `stop`, Esc or a trip. Return once it runs.

        Parameters
        ----------
        mechanisms : Mechanism, list or dict
            One or several, or a whole command as for a task.
        rate : float, optional
            The loop's rate (Hz). By default the last sweep's, or the config's.
        off : collection of str
            The names of mechanisms that start switched off.
        record : bool
            Store the run in the Data Manager's current directory, if there is one, when it ends.
        attended : bool
            Stop if the window that started it freezes. Only that window sets this.
        progress, cancelled : callable, optional
            As for `calibrate`.
        **command
            The other keys of a task's command, such as `electrodes` and `settings`.
        """
        if isinstance(mechanisms, Mapping):
            whole = {**mechanisms} if "mechanisms" in mechanisms else {"mechanisms": [mechanisms]}
        else:
            several = isinstance(mechanisms, Iterable) and not isinstance(mechanisms, str)
            whole = {"mechanisms": [*mechanisms] if several else [mechanisms]}  # type: ignore[misc]
        request = self._host.request({**whole, **command})
        names = [off] if isinstance(off, str) else list(off)
        for name in names:
            find(request.mechanisms, name)
        dt = 1 / positive("rate", self._host.rate if rate is None else rate)
        run = ContinuousRun(
            self, self._host, request, dt, off=names, record=record, attended=attended
        )
        with progress_dialog(f"Starting {self.name()}", progress, cancelled) as hooks:
            run.start(*hooks)

    @property
    def running(self) -> bool:
        """Whether a continuous run has the loop closed."""
        return (run := self._host.continuous) is not None and run.flowing and not run.loop.done

    def update(self, name: str, /, **values: Any) -> None:
        """Give a mechanism of the continuous run new values, and return once the loop has them.

        It takes what `Controller.update` takes, and ``on=`` to switch the mechanism on or off.
        A refused change raises, and leaves the old values running.
        """
        if not self.running:
            raise LoopError(f"{self.name()} is not running continuously. Call start first.")
        loop = self._host.loop
        loop.change(Change.of(loop.controller.mechanisms, name, values, "ramp", "on"))

    def stop(self) -> None:
        """End whatever runs at its next tick, as Esc does. Its data is kept.

        After a continuous run it returns once that is stored, and is `lastRun`. That is its
        proper end, so it does not count as `tripped`.
        """
        run = self._host.continuous
        self._host.stop()
        if run is not None:
            run.wait()

    def createTask(self, cmd: dict[str, Any], parentTask: Any) -> DynamicClampTask:
        return DynamicClampTask(self, self._host, cmd, parentTask)

    def taskInterface(self, taskRunner: Any) -> DynamicClampTaskGui:
        return DynamicClampTaskGui(self, self._host, taskRunner)

    def deviceInterface(self, win: Any) -> DynamicClampDock:
        return DynamicClampDock(self, self._host, win)

    def quit(self) -> None:
        if not self._host.closed:
            self.dm.sigAbortAll.disconnect(self._abort)
            self.dm.sigModulesChanged.disconnect(self._extendDataManagers)
            self._host.close()
