"""The DynamicClamp device: the real-time loop on one or more AECClamps."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Any

from acq4.devices.Device import Device
from acq4.util import Qt

from ..._checks import positive
from ..._errors import CancelledError, InputError
from ..._progress import Progress
from ...clamp import ClampRun
from ...electrode._calibration.result import Calibration
from ...rigs import UnsafeOutputError
from .._adapter import DIRECT
from .._aec_clamp.device import usable
from .._locks import reserve
from .._progress_dialog import progress_dialog
from .._storage import keep_calibration, keeping_rejected
from .host import LoopHost
from .task import DynamicClampTask
from .task_gui import DynamicClampTaskGui
from .wiring import board_of, in_scan, prepare_amplifiers


class DynamicClamp(Device):
    """Injects conductances through the electrodes of AECClamps, compensating in every cycle.

    A task's command is a protocol as `Controller.to_dict` gives it: ``mechanisms`` and optionally
    ``settings``. It may also have ``electrodes`` and ``passive`` (names of clamps), ``timing``,
    ``monitor`` (a cell's number) and ``folder`` (for waveform files). The task's DAQ command gives
    the rate and the length.

    Configuration options:

    * **clamps** (list of str, required): one to six AECClamps on one DAQ, defined earlier in the
      config. **clamp** (str) names a single one.
    * **timing** (str): 'hardware_timed' (default) or 'on_demand', where a protocol does not say.
    * **rate** (Hz): for `calibrate`, until a sweep has run. Default 10e3.
    * **maxCurrent** (A): a limit that no protocol can raise. Default: the output's range.
    * **monitorChannel** (dict): channel and gain (V/V, default 10) of a spare output on the board.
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
        For each sweep that took a sample, however it ended.
    """

    sigSweepFinished = Qt.Signal(object)

    def __init__(self, manager: Any, config: dict[str, Any], name: str) -> None:
        self._host = LoopHost(manager, config, name)
        self.clamps = self._host.clamps
        self.lastRun: ClampRun | None = None
        super().__init__(manager, config, name)
        # Esc only emits this signal, and a script's thread may have no event loop to queue it on.
        manager.sigAbortAll.connect(self.stop, DIRECT)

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

    def stop(self) -> None:
        """End any sweep or calibration at its next tick, as Esc does. A sweep's data is kept."""
        self._host.stop()

    def createTask(self, cmd: dict[str, Any], parentTask: Any) -> DynamicClampTask:
        return DynamicClampTask(self, self._host, cmd, parentTask)

    def taskInterface(self, taskRunner: Any) -> DynamicClampTaskGui:
        return DynamicClampTaskGui(self, self._host, taskRunner)

    def quit(self) -> None:
        if not self._host.closed:
            self.dm.sigAbortAll.disconnect(self.stop)
            self._host.close()
