"""The dynamic clamp left on: one run until it is stopped, through which ACQ4's sweeps pass.

It holds the devices' locks only to start and to end. In between, tasks take them as usual, and the
DAQ's `Switchboard` sends their channels here.

After a trip or a failure the current first falls back to the holding level that the run began with,
and not to a later one. The run also stops if the amplifier reports, from its own panel, another
mode or gain.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..._errors import CancelledError, InputError
from ..._progress import Cancelled, Progress
from ...clamp import ClampRun
from ...clamp._engine.engine import make_program
from ...rigs import UnsafeOutputError
from ...rigs._realtime.messages import column_of
from ...rigs._realtime.spares import Spare
from .._adapter import DIRECT
from .._locks import reserve
from .._log import LOG, log
from .._prepare import PreparedAmplifier
from .command import SweepCommand, limits_of
from .files import clamp_files, store_files
from .host import findings_of
from .loop_sweep import above_holding
from .other_channels import electrode_channels, listed_spares, with_wired
from .sweep_in_run import SweepInRun
from .wiring import board_of, prepare_amplifiers

if TYPE_CHECKING:
    from .device import DynamicClamp
    from .host import LoopHost

_GLANCE = 0.02  # s
_RESTORING = 3.0  # s that `wait` allows for the locks, which its own caller may hold
_LOCK_ATTEMPTS = 6  # ACQ4 gives up on a lock after 10 s


class ContinuousRun:
    """One continuous run, which has a thread of its own from `start` to its end.

    Attributes
    ----------
    record : bool
        Whether the run is stored at its end. It may be changed until then.
    flowing : bool
        Whether the loop is closed.
    aborted : bool
        Whether ACQ4's Esc ended it.
    outcome : tuple of str
        How it ended, and "failed" or "".
    """

    def __init__(
        self,
        dev: DynamicClamp,
        host: LoopHost,
        request: SweepCommand,
        dt: float,
        *,
        off: Collection[str],
        record: bool,
        attended: bool,
    ) -> None:
        self.dev, self.host, self.loop = dev, host, host.loop
        self.request, self.dt, self.record, self.attended = request, dt, record, attended
        self.flowing, self.outcome, self._off = False, ("", ""), off
        self.aborted = False
        self.amplifiers: list[PreparedAmplifier] = []
        self.spares: dict[str, Spare] = {}
        self.playing: Callable[[], SweepInRun | None] = lambda: None
        self._daq, self._folder = dev.dm.getDevice(host.daq), dev.dm.currentDir
        self._stop, self._ready, self._stored = (threading.Event() for _ in range(3))
        self._stage, self._restoring = ("Starting", 0.0), ExitStack()
        self._failure: Exception | None = None
        self._doubted: set[int] = set()
        self._levels: dict[str, float] = {}  # what ACQ4 set meanwhile, by its own names
        self._thread = threading.Thread(target=self._serve, name="dynamic clamp", daemon=True)

    def start(self, progress: Progress | None, cancelled: Cancelled | None) -> None:
        """Return once the loop runs, or raise with everything as it was."""
        self._thread.start()
        try:
            while not self._ready.wait(_GLANCE):
                if progress is not None:
                    progress(*self._stage)
                if cancelled is not None and cancelled():
                    self.interrupt()
        except BaseException:
            self.interrupt()
            raise
        if self._failure is not None:
            raise self._failure

    def interrupt(self) -> None:
        """End the run at its next tick. For any thread."""
        self._stop.set()
        if self.flowing:
            self.loop.stop()

    def wait(self) -> None:
        """Return once the run has ended and is stored."""
        if threading.current_thread() is not self._thread:
            self._stored.wait()
            self._thread.join(_RESTORING)

    def _serve(self) -> None:
        try:
            with ExitStack() as undo:
                undo.enter_context(self.host.claim(self.request.layout, self.interrupt))
                undo.callback(setattr, self.host, "continuous", None)
                self.host.continuous = self
                for clamp in self.host.clamps.values():  # Their pulses would need the board.
                    undo.enter_context(clamp.testPulsePaused())
                undo.callback(self._restore)
                with ExitStack() as routing:
                    with self._locks():
                        self._open(routing)
                    self._ready.set()
                    self._watch()
                    self._halt_sequences()
                    if (player := self.playing()) is not None:
                        player.finish()
                    run = self._collect()
                self._store(run)
                self._stored.set()
        except Exception as error:
            self.outcome = str(error), "" if isinstance(error, CancelledError) else "failed"
            if self._ready.is_set():
                LOG.error("%s: %s", self.dev.name(), error, exc_info=error)
            else:
                self._failure = error
        finally:
            self._ready.set()
            self._stored.set()

    def _locks(self) -> Any:
        return reserve(self.dev.dm, self.host.locks(self.request.layout), self.dev.name())

    def _progress(self, words: str, share: float) -> None:
        self._stage = words, share
        if self._stop.is_set():
            raise CancelledError

    def _open(self, routing: ExitStack) -> None:
        host, layout, switchboard = self.host, self.request.layout, self._daq.aec_switchboard
        self.amplifiers = amplifiers = prepare_amplifiers(host.clamps, layout, self._restoring)
        self.choices = host.require_choices(self.request, self.dt, amplifiers)
        self.request = request = self.request.with_commands(layout.active)
        listed = listed_spares(self._daq, host.channels, amplifiers)
        spares = with_wired(self._daq, listed, request.mechanisms, amplifiers)
        self.spares = {spare.channel: spare for spare in spares}
        calibrations = [choice.calibration for choice in self.choices]
        controller = request.controller(calibrations, self._progress, host.limits(amplifiers))
        self.limits = limits_of(controller)
        for name in layout.active if host.virtual else ():
            host.clamps[name].amplifier.catchUp(0.0)
        injecting = make_program(request.mechanisms).conductances
        self.loop.prepare_endless(
            board_of(amplifiers, layout, host.monitor, host.real_time, spares),
            controller,
            off=[name for name in self._off if name in injecting],
            folder=self._folder and self._folder.name(),
            progress=self._progress,
        )
        self._refuse_the_rest(routing)
        routing.callback(setattr, switchboard, "running", None)
        switchboard.running = self
        self.loop.start(attended=self.attended)
        self.flowing = True
        routing.callback(self._end)
        while not (self.loop.samples or self.loop.done or self._stop.wait(_GLANCE / 10)):
            pass
        if not self.loop.samples:
            self.loop.stop()
            self._store(self._collect())  # Without a sample, this raises with the reason.
            raise CancelledError
        log(self.dev, logging.INFO, f"runs continuously: {self.loop.controller!r}")

    def _end(self) -> None:
        """However the thread leaves, the loop does not outlive it."""
        self.loop.stop()
        while not self.loop.done:
            self._stored.wait(_GLANCE)
        self.flowing = False

    def _refuse_the_rest(self, undo: ExitStack) -> None:
        """Have the clamps and their amplifiers refuse what cannot go through the loop."""

        def refuse(device: Any, method: str, what: str, harmless: Any) -> None:
            def refusal(*args: Any, **options: Any) -> None:
                if not harmless(*args, **options):
                    raise InputError(
                        f"{device.name()} cannot {what} while {self.dev.name()} runs. Stop that "
                        "first.",
                        code="loop_running",
                    )

            if hasattr(device, method):
                setattr(device, method, refusal)
                undo.callback(delattr, device, method)

        for cell, amplifier in enumerate(self.amplifiers):
            clamp = amplifier.clamp
            modes = amplifier.settings.mode, str(clamp.adapter.own_mode()).upper()
            refuse(clamp, "rig", "be calibrated or measured", lambda *_, **__: False)
            for device in (clamp, clamp.amplifier):
                refuse(device, "setMode", "change mode", lambda mode, m=modes: mode.upper() in m)
                refuse(
                    device,
                    "enableTestPulse",
                    "run test pulses",
                    lambda enable=True, block=0: not enable,
                )

            def doubt(_: Any, cell: int = cell) -> None:
                self._doubted.add(cell)

            clamp.sigStateChanged.connect(doubt, DIRECT)
            undo.callback(clamp.sigStateChanged.disconnect, doubt)

    def _watch(self) -> None:
        while not self.loop.done:
            while self._doubted and not self._stop.is_set():
                amplifier = self.amplifiers[self._doubted.pop()]
                if _has_changed(amplifier):
                    words = (
                        f"The amplifier of {amplifier.clamp.name()} changed its mode, gain, "
                        "filter, bridge or own current, so the loop was stopped."
                    )
                    self.outcome = words, "failed"
                    self._stop.set()
            if self._stop.wait(_GLANCE) or self.loop.tripped:
                self._end()

    def _halt_sequences(self) -> None:
        """The rest of a sequence would be recorded without the conductances, and look the same."""
        for module in list(self.dev.dm.modules.values()):
            thread = getattr(module, "taskThread", None)
            if thread is not None and self.host.daq in getattr(module, "docks", ()):
                module.loopEnabled = False
                if thread.isRunning():
                    thread.stop()

    def _collect(self) -> ClampRun:
        try:
            run = self.loop.result()
        except UnsafeOutputError as error:
            for amplifier in self.amplifiers:
                amplifier.unsafe = not amplifier.passive
            self.outcome = str(error), "failed"
            log(self.dev, logging.ERROR, str(error))
            if error.run is None:
                raise
            return error.run
        if not self.loop.only_stopped:
            self.outcome = self.outcome[0] or str(run.tripped), "failed"
        elif self.outcome[0] or not self.aborted:  # Stop is this run's proper end, and no trip.
            run = replace(run, tripped=self.outcome[0] or None)
        if self.outcome[0]:
            log(self.dev, logging.WARNING, self.outcome[0])
        return run

    def _store(self, run: ClampRun) -> None:
        self.dev.lastRun, folder = run, self._folder or self.dev.dm.currentDir
        words = self.outcome[0] or f"Stopped after {run.times[-1] + run.dt:.4g} s."
        if any(amplifier.unsafe for amplifier in self.amplifiers):
            self._restore()  # I=0 cannot wait for a long run to be written.
        if self.record and folder is not None:
            self.outcome = f"{words} Storing the run…", self.outcome[1]
            files = clamp_files(run, self.amplifiers, self.findings(run), self.dev.name())
            with self.loop.saving():
                own = folder.mkdir(self.dev.name(), autoIncrement=True)
                store_files(own, files, run, self.request.mechanisms)
            words += f" Stored in {own.shortName()}."
        else:
            words += " The run was not stored."
        self.outcome = words, self.outcome[1]
        self.dev.sigSweepFinished.emit(run)

    def _restore(self) -> None:
        for attempt in range(_LOCK_ATTEMPTS if self.amplifiers else 0):
            try:
                with self._locks(), self._restoring:
                    unsafe = any(amplifier.unsafe for amplifier in self.amplifiers)
                    while self._levels and not unsafe:
                        self._daq.setChannelValue(*self._levels.popitem(), block=True)
                return
            except TimeoutError:
                if attempt == _LOCK_ATTEMPTS - 1:
                    raise
        self._restoring.close()

    def findings(self, run: ClampRun) -> list[tuple[Any, ...]]:
        """Return, for each cell, what is to be said of a part of this run."""
        return findings_of(run, self.choices, self.request.histories)

    def write(self, name: str, chan: str, level: float) -> bool:
        """Set an output between sweeps. Tell whether it is the loop's, or raise if it cannot be."""
        cell = electrode_channels(self.amplifiers, "command").get(name)
        if cell is None and name not in self.spares:
            if "/ao" in name and level != self._daq.aec_switchboard.written.get(name):
                raise self.unlisted(name)
            return "/ao" in name  # A line that the loop does not have is free.
        if cell is not None:
            added = float(above_holding(self.amplifiers[cell], level, self.limits[cell]))
        self._levels[chan] = level
        if not self.loop.done:
            self.loop.hold(*((name, level) if cell is None else (cell, added)))
        return True

    def read(self, name: str) -> float | None:
        """Return a channel's newest sample (V), or None for a line that the loop does not have."""
        cell = electrode_channels(self.amplifiers, "primary").get(name)
        if cell is None and name not in self.spares:
            if "/ai" in name:
                raise self.unlisted(name)
            return None
        if not (newest := self.loop.live(-1)) or not newest["time"].size:
            return None
        if cell is None:
            return float(newest[column_of(name)][-1])
        scale = self.amplifiers[cell].settings.primary
        return float((newest[f"raw[{cell}]"][-1] - scale.offset) / scale.gain)

    def unlisted(self, channel: str) -> InputError:
        """Return the refusal of a channel that the loop was not started with."""
        return InputError(
            f"{self.dev.name()} has the board, and a board cannot take on {channel} while it runs. "
            f"List its device under 'channels' in the config of {self.dev.name()}, or stop that.",
            code="loop_running",
        )

    def player_for(self, parent: Any) -> SweepInRun:
        """Return what plays the sweep of an ACQ4 task."""
        return SweepInRun(self, parent)


def _has_changed(amplifier: PreparedAmplifier) -> bool:
    before, now = amplifier.settings, amplifier.clamp.adapter.poll()
    if now is None:
        return amplifier.clamp.getMode() != before.mode
    parts = ("primary", "command", "signal_path", "own_holding", "shifts", "additions")
    return any(getattr(now, part) != getattr(before, part) for part in parts)
