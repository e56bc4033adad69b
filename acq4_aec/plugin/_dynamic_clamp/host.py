"""What a DynamicClamp shares with its tasks and its dock: config, loop and calibrations."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..._checks import positive
from ..._errors import AECError, InputError
from ..._findings import Finding
from ..._progress import Progress
from ...clamp import ClampRun, Controller
from ...clamp._mechanisms.time_courses import MAX_CELLS
from ...clamp._rig_limits import RigLimits
from ...clamp._run import last_factors
from ...clamp._tracking.run_check import check_cells
from ...electrode._calibration.acquire import PATCH_RATE
from ...electrode._calibration.history import History
from ...recording import SignalPath
from ...rigs import LoopError, Monitor
from ...rigs._realtime.boards import HARDWARE_TIMED, Board
from ...rigs._realtime.live import LiveLoop
from ...rigs._realtime.spares import Playlist
from .._aec_clamp.device import AECClamp
from .._config import check_keys, find_device, switch
from .._log import LOG
from .._prepare import PreparedAmplifier
from .calibration_cache import CalibrationCache, SelectedCalibration
from .command import ElectrodeAssignment, SweepCommand, names_in, read_layout, read_request
from .switchboard import Switchboard
from .wiring import is_virtual

if TYPE_CHECKING:
    from .continuous import ContinuousRun

_KEYS = (
    "driver",
    "clamps",
    "clamp",
    "timing",
    "rate",
    "maxCurrent",
    "monitorChannel",
    "realTime",
    "channels",
)
_SHARP_RATE = 10e3  # Hz, as in Brette et al. 2008
_CLOSING_TIME = 10.0  # s that ACQ4's exit waits for a sweep to be stored
_EARLIER = "An earlier run found that the electrode has moved."
_NOTABLE = 0.005  # share of the ticks that may be missed without a word


class TaskLoop(LiveLoop):
    """A `Loop` with what only an ACQ4 task needs.

    Attributes
    ----------
    only_stopped : bool
        Whether the last `result` was cut short by `stop`, with nothing else amiss.
    histories : sequence of History
        Those of the electrodes' clamps, which get the estimates of a run that tracked.
    """

    only_stopped = False
    histories: Sequence[History] = ()

    def warm_up(self, virtual: bool) -> None:
        """Start the process and have it compile, so that no cell waits for that. Return at once."""
        with suppress(LoopError):  # The first sweep tries again, and reports it.
            self._live_process().send("warm", virtual)

    @property
    def awaited(self) -> tuple[str, float] | None:
        """While a sweep waits for the process, what that is doing and the share done."""
        return self._awaited

    def prepare_task(
        self,
        board: Board,
        controller: Controller,
        duration: float,
        progress: Progress,
        *,
        judged: bool,
        folder: str | None,
        finished: Callable[[], None],
        playlist: Playlist,
    ) -> None:
        """`prepare` with the controller's present seeds.

        Parameters
        ----------
        judged : bool
            Whether this sweep is already known to be stable.
        folder : str or None
            Where it is written as it goes; by default the recovery folder.
        finished : callable
            Called at its end, from another thread. It must be quick.
        """
        self._prepare(board, controller, duration, False, progress, judged, folder, playlist)
        if self._watch is not None:
            self._watch.last_call = finished

    def result(self) -> ClampRun:
        watch, self.only_stopped = self._watch, False
        run = super().result()
        if watch is not None:
            self.only_stopped = watch.ending.kind == "stopped" and not watch.ending.tripped
            for k, factors in last_factors(run).items():
                if (calibration := run.calibrations[k]) is not None:
                    self.histories[k].note(calibration, factors)
        return run

    def saving(self) -> AbstractContextManager[Any]:
        """Return a context in which the task stores the last run."""
        return self._saving()


class LoopHost:
    """The checked config of the DynamicClamp called `name`, and the right to use its loop.

    Attributes
    ----------
    ceiling : float
        The current that no protocol may exceed (A).
    channels : tuple of str
        The other devices, or their channels, that a continuous run serves.
    calibrating : bool
        Whether it is a calibration that has the loop.
    continuous : ContinuousRun or None
        From its start until it is stored and the amplifiers are as they were.
    """

    def __init__(self, manager: Any, config: dict[str, Any], name: str) -> None:
        self.name, where = name, f"DynamicClamp {name!r}"
        check_keys(where, config, _KEYS)
        self.clamps = _clamps(manager, where, config)
        first = next(iter(self.clamps.values()))
        self.daq, self.virtual = first.adapter.daq_name, is_virtual(first)
        self.timing = read_layout(config, list(self.clamps), HARDWARE_TIMED).timing
        self._given = positive(f"{where}: rate", config["rate"]) if "rate" in config else None
        self._last: tuple[float, float] | None = None  # the usual rate then, and a sweep's
        self.ceiling = positive(f"{where}: maxCurrent", config.get("maxCurrent", 1e-6))
        if self.ceiling > 1e-6:
            raise InputError(f"{where}: maxCurrent is {self.ceiling:g} A. 2 nA is 2e-9.")
        self.real_time = switch(f"{where}: realTime", config.get("realTime", False))
        self.monitor = _monitor(where, config.get("monitorChannel"), self.daq, self.virtual)
        listed = config.get("channels", ())
        if not isinstance(listed, str | list | tuple) or not all(
            isinstance(n, str) for n in listed
        ):
            raise InputError(
                f"{where}: channels is {listed!r}. List devices, as in ['Stimulator']."
            )
        self.channels = names_in(listed)
        self.continuous: ContinuousRun | None = None
        self.switchboard = Switchboard.of(manager.getDevice(self.daq))
        self.calibrations, self.loop = CalibrationCache(), TaskLoop()
        self._busy, self.closed = threading.Lock(), False
        self._interrupt: Callable[[], None] | None = None
        self.calibrating = False

    @property
    def usual_rate(self) -> float:
        """The config's rate (Hz), or else the one that suits the kind of electrode."""
        patch = any(clamp.electrode == "patch" for clamp in self.clamps.values())
        return self._given or (PATCH_RATE if patch else _SHARP_RATE)

    @property
    def rate(self) -> float:
        """The last sweep's rate (Hz) with this kind of electrode, or else the usual one."""
        usual = self.usual_rate
        return self._last[1] if self._last and self._last[0] == usual else usual

    @property
    def busy(self) -> bool:
        """Whether a sweep or a calibration has the loop."""
        return self._busy.locked()

    def stop(self) -> None:
        """End whatever has the loop. Any thread may call this."""
        if (interrupt := self._interrupt) is not None:
            interrupt()
            self.loop.stop()

    def close(self) -> None:
        """Stop, refuse further work, and end the loop's process."""
        self.closed = True
        self.stop()
        if (running := self.continuous) is not None:
            running.wait()
        # The thread that has the amplifiers stores its sweep and restores them.
        if self._busy.acquire(timeout=_CLOSING_TIME):
            self._busy.release()
        self.loop.close()

    def layout(self, command: dict[str, Any]) -> ElectrodeAssignment:
        return read_layout(command, list(self.clamps), self.timing)

    def request(self, command: Any) -> SweepCommand:
        request = read_request(command, list(self.clamps), self.timing)
        return replace(request, histories=self._histories(request.layout))

    def _histories(self, layout: ElectrodeAssignment) -> tuple[History, ...]:
        return tuple(self.clamps[name].history for name in layout.electrodes)

    def locks(self, layout: ElectrodeAssignment) -> list[str]:
        amplifiers = [self.clamps[name].amplifier.name() for name in layout.electrodes]
        return [self.name, self.daq, *layout.electrodes, *amplifiers]

    @contextmanager
    def claim(self, layout: ElectrodeAssignment, interrupt: Callable[[], None]) -> Iterator[None]:
        """Have the loop alone, with test pulses paused. Enter it before locking any device."""
        if not self._busy.acquire(blocking=False):
            if self.continuous is not None:
                raise InputError(
                    f"{self.name} is running continuously. Stop it first, or leave it out of the "
                    "task: its clamps' sweeps go through it by themselves.",
                    code="loop_running",
                )
            raise AECError(f"{self.name} is already running or calibrating. Wait, or press Esc.")
        try:
            self._interrupt, self.loop.histories = interrupt, self._histories(layout)
            if self.closed:
                raise AECError(f"{self.name} has been shut down.")
            with ExitStack() as undo:
                for name in layout.electrodes:
                    undo.enter_context(self.clamps[name].testPulsePaused())
                yield
        finally:
            self._interrupt, self.calibrating = None, False
            self._busy.release()

    def choices(
        self,
        layout: ElectrodeAssignment,
        dt: float,
        paths: Sequence[SignalPath] | None = None,
        *,
        following: bool = False,
    ) -> list[SelectedCalibration]:
        """Choose each electrode's calibration. Without `paths`, the amplifiers are asked."""
        found = []
        for k, name in enumerate(layout.electrodes):
            clamp = self.clamps[name]
            if name in layout.passive:
                found.append(SelectedCalibration())
            else:
                path = _expected_path(clamp) if paths is None else paths[k]
                found.append(self.calibrations.choose(clamp, layout.timing, dt, path, following))
        return found

    def require_choices(
        self, request: SweepCommand, dt: float, amplifiers: Sequence[PreparedAmplifier]
    ) -> list[SelectedCalibration]:
        """Return the `choices` for amplifiers that are ready, or raise if one has none."""
        if (other := self.switchboard.running) is not None:
            raise InputError(f"{other.dev.name()} is running on {self.daq}. Stop it first.")
        self._last, layout = (self.usual_rate, 1 / dt), request.layout
        paths = [each.settings.signal_path for each in amplifiers]
        found = self.choices(layout, dt, paths, following=bool(request.settings.get("track")))
        for name, choice in zip(layout.electrodes, found, strict=True):
            if choice.problem:
                raise AECError(
                    f'{choice.problem} Press "Calibrate" in the {self.name} dock of the Task '
                    f"Runner, or call man.getDevice({self.name!r}).calibrate({name!r}, "
                    f"rate={1 / dt:g}, timing={layout.timing!r})."
                )
        return found

    def limits(self, amplifiers: Sequence[PreparedAmplifier]) -> RigLimits:
        """Return what the amplifiers can read and send."""
        ceiling = self.ceiling
        return RigLimits(
            voltage=[amplifier.voltage_limit for amplifier in amplifiers],
            current=[ceiling if a.passive else min(a.current_limit, ceiling) for a in amplifiers],
        )


def findings_of(
    run: ClampRun, choices: Sequence[SelectedCalibration], histories: Sequence[History]
) -> list[tuple[Finding, ...]]:
    """Return, for each cell, what is to be said of its calibration and of the run's timing.

    A sign that an electrode has moved goes into its history, since the next run may show none.
    """
    missed, late, found = run.timing["missed_ticks"], [], []
    if (share := missed / (missed + len(run))) > _NOTABLE:
        message = f"{share:.1%} of the ticks were missed. Lower the rate, or close programs."
        late.append(Finding("missed_ticks", "warning", message))
    try:
        drifted = check_cells(run)
    except Exception:  # The run has yet to be stored.
        LOG.warning("A run could not be checked for electrode drift.", exc_info=True)
        drifted = {}
    for k, (choice, used) in enumerate(zip(choices, run.calibrations, strict=True)):
        doubts = histories[k].doubts(used) if run.electrode_resistances is None else []
        signs = [f for f in doubts if f.code == "electrode_changed"]
        others = [f for f in choice.findings if f not in signs]
        if used and (sign := drifted.get(k)):
            histories[k].question(used, [replace(sign, message=f"{_EARLIER} {sign.message}")])
            signs = [sign]
        known = choice.calibration.findings if choice.calibration else ()
        converted = [f for f in used.findings if f not in known] if used else []
        found.append((*others, *converted, *late, *signs))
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
