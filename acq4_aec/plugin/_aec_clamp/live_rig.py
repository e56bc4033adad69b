"""A real amplifier as a rig: ``record(current, dt)`` through ACQ4's tasks."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Array, finite, positive, signal
from ..._errors import AECError, CancelledError, InputError
from ...recording import Recording
from .._adapter import DIRECT, SETTLING
from .._locks import reserve
from .._prepare import PreparedAmplifier, prepare_amplifier

if TYPE_CHECKING:
    from .device import AECClamp

_POLL = 0.005  # s; well under what a person notices after Esc


class LiveRig:
    """An amplifier in current clamp with its bridge off, as `AECClamp.rig` hands it out.

    Currents here are whole: they include any holding current of the amplifier's own.

    Attributes
    ----------
    holding : float
        The holding current that the amplifier had (A).
    voltage_limit, current_limit : float
        The largest potential that can be read (V) and current that can be sent (A).
    bridge_off : bool
        False where the bridge cannot be read or switched, and the user must see to it.
    on_progress : callable or None
        Called during each sweep with the fraction of it that has passed.
    on_samples : callable or None
        Called with each sweep's voltage and current, and True: ACQ4 delivers only whole sweeps.
    """

    def __init__(self, amplifier: PreparedAmplifier, cancelled: Callable[[], bool]) -> None:
        self._clamp, self._adapter = amplifier.clamp, amplifier.clamp.adapter
        self._thread: int | None = threading.get_ident()
        self.cancelled = cancelled
        self.on_progress: Callable[[float], None] | None = None
        self.on_samples: Callable[[Array, Array, bool], None] | None = None
        settings = amplifier.settings
        self._own_holding = settings.own_holding
        self._command_limit = settings.command.limit(self._adapter.span("command"))
        self.holding = amplifier.holding
        self.voltage_limit, self.current_limit = amplifier.voltage_limit, amplifier.current_limit
        self.bridge_off = settings.signal_path.bridge == 0

    def record(self, current: Any, dt: float, *, holding: float | None = None) -> Recording:
        """Inject `current` (A) at intervals of `dt` (s), and return the raw sweep.

        The output stands at `holding` (A; by default the amplifier's) before and afterwards,
        also when the sweep fails or is cancelled.
        """
        if threading.get_ident() != self._thread:
            raise AECError("Use the rig only inside its `with` block, and from the same thread.")
        dt = positive("dt", dt)
        command = signal("current", current) - self._own_holding
        level = finite("holding", self.holding if holding is None else holding) - self._own_holding
        # Recording knows a plausible current and rate; ask it before anything reaches the cell.
        Recording(np.zeros(command.size), command, dt, holding=level)
        peak = max(np.abs(command).max(), abs(level))
        if peak > self._command_limit:
            raise InputError(
                f"The command reaches {peak * 1e9:g} nA, beyond the output range of "
                f"±{self._command_limit * 1e9:g} nA. Lower it, or raise the command sensitivity."
            )
        self.wait(0)
        if abs(level - self._adapter.holding("IC")) > 1e-15:
            self._adapter.set_holding("IC", level)
            self.wait(SETTLING)
        recording = self._run(command, dt)
        if self.on_samples is not None:
            self.on_samples(recording.voltage, recording.current, True)
        return recording

    def wait(self, seconds: float) -> None:
        """Sleep, raising `CancelledError` as soon as the measurement is cancelled."""
        end = time.monotonic() + seconds
        while not self.cancelled():
            if time.monotonic() >= end:
                return
            time.sleep(_POLL)
        raise CancelledError

    def close(self) -> None:
        """Refuse further sweeps: the amplifier is being given back."""
        self._thread = None

    def _run(self, command: Any, dt: float) -> Recording:
        name, duration = self._clamp.name(), command.size * dt
        with _explained():
            task = self._clamp.dm.createTask(
                {
                    "protocol": {"duration": duration},
                    self._adapter.daq_name: {"rate": 1 / dt, "numPts": command.size},
                    name: {"mode": "IC", "command": command},
                }
            )
        sweep = task.tasks[name]
        sweep.measuring = True
        try:
            with _explained():
                task.execute(block=False)
            while True:
                with _explained():
                    if task.isDone():
                        break
                self.wait(_POLL)
                if self.on_progress is not None:
                    self.on_progress(min(task.runTime() / duration, 1.0))
        except BaseException:
            task.abort()
            raise
        with _explained():
            task.stop()
            return sweep.recording()


@contextmanager
def _explained() -> Iterator[None]:
    """Turn a failure within ACQ4's task into an `AECError` that gives its first cause.

    A task only logs what goes wrong as it stops. What is raised later is a missing result.
    """
    causes: list[BaseException] = []
    thread, logger = threading.get_ident(), logging.getLogger("acq4")

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            logged = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
            if logged is not None and record.thread == thread:
                causes.append(logged)

    logger.addHandler(listener := Listener(logging.ERROR))
    try:
        yield
    except (AECError, TimeoutError):
        raise
    except Exception as error:
        cause = causes[0] if causes else error
        raise AECError(
            f"ACQ4 could not run the sweep ({type(cause).__name__}: {cause}). Try an ordinary "
            "sweep in the Task Runner, and check the DAQ and the amplifier's channels.",
            code="sweep_failed",
        ) from cause
    finally:
        logger.removeHandler(listener)


@contextmanager
def live_rig(clamp: AECClamp, cancel: Callable[[], bool] | None) -> Iterator[LiveRig]:
    """Prepare the amplifier, and undo each step at the end even if undoing another fails."""
    adapter, manager = clamp.adapter, clamp.dm
    escaped = threading.Event()

    def escape() -> None:
        escaped.set()

    def cancelled() -> bool:
        return escaped.is_set() or manager.alreadyQuit or (cancel is not None and cancel())

    with ExitStack() as undo:
        # Esc only emits this signal, and this thread may have no event loop to queue it on.
        manager.sigAbortAll.connect(escape, DIRECT)
        undo.callback(manager.sigAbortAll.disconnect, escape)
        undo.enter_context(clamp.testPulsePaused())
        names = [clamp.name(), adapter.device.name(), adapter.daq_name]
        undo.enter_context(reserve(manager, names, f"{clamp.name()}.rig"))
        if cancelled():
            raise CancelledError
        amplifier = prepare_amplifier(clamp, undo)
        undo.callback(adapter.set_holding, "IC", adapter.holding("IC"))
        rig = LiveRig(amplifier, cancelled)
        undo.callback(rig.close)
        rig.wait(amplifier.settling)
        yield rig
