"""The DynamicClamp device: the real-time loop on one or more AECClamps."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

from acq4.devices.Device import Device
from acq4.util import Qt

from ..._checks import positive
from ..._errors import AECError, CancelledError, InputError
from ..._progress import Progress
from ...clamp import ClampRun
from ...clamp._mechanisms.time_courses import MAX_CELLS
from ...electrode._calibration.result import Calibration
from ...recording import SignalPath
from ...rigs import Loop, Monitor, UnsafeOutputError
from ...rigs._realtime.boards import HARDWARE_TIMED
from .._adapter import DIRECT
from .._aec_clamp.device import AECClamp, usable
from .._config import check_keys, find_device, switch
from .._locks import reserve
from .._progress_dialog import progress_dialog
from .._storage import keep_calibration, keeping_rejected
from .calibration_cache import CalibrationCache, SelectedCalibration
from .command import ElectrodeAssignment, SweepCommand, names_in, read_layout, read_request
from .task import DynamicClampTask
from .task_gui import DynamicClampTaskGui
from .wiring import board_of, is_virtual, prepare_amplifiers

_KEYS = ("driver", "clamps", "clamp", "timing", "rate", "maxCurrent", "monitorChannel", "realTime")
_PATIENCE = 10.0  # s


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
        where = f"DynamicClamp {name!r}"
        check_keys(where, config, _KEYS)
        self.clamps = _clamps(manager, where, config)
        first = next(iter(self.clamps.values()))
        self._daq, self._virtual = first.adapter.daq_name, is_virtual(first)
        self._timing = read_layout(config, list(self.clamps), HARDWARE_TIMED).timing
        self._rate = positive(f"{where}: rate", config.get("rate", 10e3))
        self._ceiling = positive(f"{where}: maxCurrent", config.get("maxCurrent", 1e-6))
        if self._ceiling > 1e-6:
            raise InputError(f"{where}: maxCurrent is {self._ceiling:g} A. 2 nA is 2e-9.")
        self._real_time = switch(f"{where}: realTime", config.get("realTime", False))
        self._monitor = _monitor(where, config.get("monitorChannel"), self._daq, self._virtual)
        self._shelf, self._loop = CalibrationCache(), Loop()
        self._busy, self._closed = threading.Lock(), False
        self._interrupt: Callable[[], None] | None = None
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
        progress, cancelled : callable, optional
            As for `AECClamp.calibrate`.
        **options
            duration (s), amplitude (A), seed, and the settings of `acq4_aec.calibrate`.
        """
        name = next(iter(self.clamps)) if clamp is None else clamp
        layout = self._layout({"electrodes": [name], "timing": timing})
        dt = 1 / positive("rate", self._rate if rate is None else rate)
        usual = {k: v for k, v in self.clamps[name]._defaults.items() if k != "rate"}
        stop = threading.Event()

        def stopped() -> bool:
            return stop.is_set() or (cancelled is not None and cancelled())

        with ExitStack() as undo:
            title = f"Calibrating {name} through the loop"
            progress, cancelled = undo.enter_context(progress_dialog(title, progress, cancelled))
            undo.enter_context(keeping_rejected(self.clamps[name]))
            undo.enter_context(self._claim(layout, stop.set))
            undo.enter_context(reserve(self.dm, self._locks(layout), f"{self.name()}.calibrate"))
            if stopped():
                raise CancelledError
            (seat,) = prepare_amplifiers(self.clamps, layout, undo)
            if self._virtual:
                seat.clamp.amplifier._catch_up(0.0)
            limit = min(seat.current_limit, self._ceiling)
            options = {**usual, **options, "progress": progress, "cancelled": stopped}
            options |= {"voltage_limit": seat.voltage_limit, "current_limit": limit}
            try:
                board = board_of([seat], layout, None, self._real_time)
                calibration = self._loop.calibrate(board, dt, **options)
            except UnsafeOutputError:
                seat.unsafe = True
                raise
            self.useCalibration(calibration, name)
        keep_calibration(self.clamps[name], calibration, loop=True)
        return calibration

    def useCalibration(
        self, calibration: Calibration | str | PathLike[str], clamp: str | None = None
    ) -> None:
        """Give an electrode (by default the first) a calibration, or the one in a file or sweep."""
        name = self._layout({} if clamp is None else {"electrodes": [clamp]}).electrodes[0]
        self._shelf.put(name, usable(calibration))

    def stop(self) -> None:
        """End any sweep or calibration at its next tick, as Esc does. A sweep's data is kept."""
        if (interrupt := self._interrupt) is not None:
            interrupt()
            self._loop.stop()

    def createTask(self, cmd: dict[str, Any], parentTask: Any) -> DynamicClampTask:
        return DynamicClampTask(self, cmd, parentTask)

    def taskInterface(self, taskRunner: Any) -> DynamicClampTaskGui:
        return DynamicClampTaskGui(self, taskRunner)

    def quit(self) -> None:
        if self._closed:
            return
        self._closed = True
        self.dm.sigAbortAll.disconnect(self.stop)
        self.stop()
        # The thread that has the amplifiers stores its sweep and restores them.
        if self._busy.acquire(timeout=_PATIENCE):
            self._busy.release()
        self._loop.close()

    def _layout(self, command: dict[str, Any]) -> ElectrodeAssignment:
        return read_layout(command, list(self.clamps), self._timing)

    def _request(self, command: Any) -> SweepCommand:
        return read_request(command, list(self.clamps), self._timing)

    def _locks(self, layout: ElectrodeAssignment) -> list[str]:
        amplifiers = [self.clamps[name].amplifier.name() for name in layout.electrodes]
        return [self.name(), self._daq, *layout.electrodes, *amplifiers]

    @contextmanager
    def _claim(self, layout: ElectrodeAssignment, interrupt: Callable[[], None]) -> Iterator[None]:
        """Have the loop alone, with test pulses paused. Enter it before locking any device."""
        if not self._busy.acquire(blocking=False):
            raise AECError(f"{self.name()} is already running or calibrating. Wait, or press Esc.")
        try:
            self._interrupt = interrupt
            if self._closed:
                raise AECError(f"{self.name()} has been shut down.")
            with ExitStack() as undo:
                for name in layout.electrodes:
                    undo.enter_context(self.clamps[name].testPulsePaused())
                yield
        finally:
            self._interrupt = None
            self._busy.release()

    def _choices(
        self, layout: ElectrodeAssignment, dt: float, paths: Sequence[SignalPath] | None = None
    ) -> list[SelectedCalibration]:
        """Choose each electrode's calibration. Without `paths`, the amplifiers are asked."""
        found = []
        for k, name in enumerate(layout.electrodes):
            clamp = self.clamps[name]
            if name in layout.passive:
                found.append(SelectedCalibration())
            else:
                path = _expected_path(clamp) if paths is None else paths[k]
                found.append(self._shelf.choose(clamp, layout.timing, dt, path))
        return found


def _expected_path(clamp: AECClamp) -> SignalPath:
    """The path that a sweep would find, as far as it is known without waiting."""
    if (settings := clamp.adapter.poll()) is None:
        return SignalPath()
    path = settings.signal_path
    return replace(path, bridge=0.0) if path.bridge else path


def _clamps(manager: Any, where: str, config: dict[str, Any]) -> dict[str, AECClamp]:
    key = "clamp" if "clamp" in config and "clamps" not in config else "clamps"
    names = names_in(config.get(key, ()))
    if not 1 <= len(set(names)) == len(names) <= MAX_CELLS:
        raise InputError(
            f"{where} needs the key 'clamps', with 1 to {MAX_CELLS} different AECClamps, as "
            f"in clamps: ['Clamp1']. It has {list(names)}."
        )
    clamps = {name: find_device(manager, where, {key: name}, key) for name in names}
    for name, clamp in clamps.items():
        if not isinstance(clamp, AECClamp):
            raise InputError(f"{where}: {name!r} is not an AECClamp. Name the one that wraps it.")
    daqs = {c.getDAQName(role) for c in clamps.values() for role in ("primary", "command")}
    if len(daqs) > 1 or len({is_virtual(clamp) for clamp in clamps.values()}) > 1:
        raise InputError(
            f"{where}: {', '.join(names)} must be on one DAQ, and all real or all virtual. "
            "Give the others a DynamicClamp of their own."
        )
    return clamps


def _monitor(where: str, config: Any, daq: str, virtual: bool) -> dict[str, Any] | None:
    if config is None:
        return None
    check_keys(f"{where}: monitorChannel", config, ["device", "channel", "type", "gain"])
    if virtual or config.get("device", daq) != daq:
        raise InputError(f"{where}: monitorChannel must be an output of the clamps' real board.")
    Monitor(channel=config.get("channel"), gain=config.get("gain", 10.0))
    return dict(config)
