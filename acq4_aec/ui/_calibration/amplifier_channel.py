"""What the calibration panel needs of an amplifier channel, and a virtual one that gives it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..._checks import Array
from ..._errors import CancelledError
from ..._findings import Finding, NotSaved
from ...electrode._calibration.amplifier import amplifier_values
from ...electrode._calibration.history import History, settings_doubts
from ...electrode._calibration.result import Calibration
from ...electrode.bench._base import Check
from ...electrode.bench._live_calibration import PreparedRig
from ...recording import Recording
from ...rigs import VirtualRig

_BLOCK = 0.1  # seconds of a sweep that the virtual channel delivers at a time
_UNSAVED = NotSaved("Nothing was saved: the demo has no storage directory.")


class AmplifierChannel(Protocol):
    """One amplifier channel. The panel calls its first four methods from a worker thread."""

    name: str
    history: History
    calibration: Calibration | None
    enabled: bool
    switches_bridge: bool
    electrode: str | None  # "patch" or "sharp", where the user has said

    def rig(self, cancelled: Callable[[], bool]) -> AbstractContextManager[PreparedRig]:
        """Take the amplifier for a measurement, and restore it however that ends."""

    def adopt(self, calibration: Calibration) -> None:
        """Make a new calibration active, add it to the history and store it."""

    def keep(self, result: Check | Calibration) -> str:
        """Store a bench check or a failed calibration, and say what became of it."""

    def use_amplifier(self, calibration: Calibration | None) -> str:
        """Keep the amplifier's transient that `calibration` shows, or none; say for how long."""

    def defaults(self) -> Mapping[str, Any]:
        """Return the usual "rate" (Hz), and any known "duration", "amplitude" and "amplifier"."""

    def doubts(self) -> list[Finding]:
        """Return, without waiting on hardware, why the active calibration may no longer hold."""


class VirtualChannel:
    """An `AmplifierChannel` on a `VirtualRig`. With `paced`, sweeps take as long as real ones."""

    def __init__(self, rig: VirtualRig, name: str = "Virtual rig", *, paced: bool = True) -> None:
        self.circuit, self.name, self.paced = rig, name, paced
        self.history = History()
        self.calibration: Calibration | None = None
        self.enabled = self.switches_bridge = True
        self.holding = 0.0
        self.electrode: str | None = None
        self._measured: Mapping[str, Any] | None = None
        self._idle_since = time.monotonic()

    @contextmanager
    def rig(self, cancelled: Callable[[], bool]) -> Iterator[PreparedRig]:
        circuit = self.circuit
        if self.paced:
            circuit.wait(time.monotonic() - self._idle_since)
        if bridge := circuit.amplifier.bridge * self.switches_bridge:
            circuit.amplifier = replace(circuit.amplifier, bridge=0.0)
        try:
            yield _BlockRig(self, cancelled)
        finally:
            self._idle_since = time.monotonic()
            if bridge:
                circuit.amplifier = replace(circuit.amplifier, bridge=bridge)

    def adopt(self, calibration: Calibration) -> None:
        self.history.add(calibration, None, _UNSAVED)
        self.calibration = calibration

    def keep(self, result: Check | Calibration) -> str:
        return _UNSAVED

    def use_amplifier(self, calibration: Calibration | None) -> str:
        self._measured = None if calibration is None else amplifier_values(calibration)
        return "This holds until the window closes."

    def defaults(self) -> Mapping[str, Any]:
        make = "multiclamp" if self.circuit.amplifier.lead else None
        return {"rate": 20e3, "amplifier": make if self._measured is None else self._measured}

    def doubts(self) -> list[Finding]:
        path = self.circuit.signal_path
        if self.switches_bridge:
            path = replace(path, bridge=None)
        return self.history.doubts(self.calibration) + settings_doubts(self.calibration, path)


class _BlockRig:
    """Runs a sweep block by block, so that it can be watched and cancelled."""

    def __init__(self, channel: VirtualChannel, cancelled: Callable[[], bool]) -> None:
        self._circuit, self._paced = channel.circuit, channel.paced
        self.holding, self.cancelled = channel.holding, cancelled
        self.voltage_limit = self._circuit.amplifier.input_range
        self.current_limit = self._circuit.amplifier.output_range
        self.on_progress: Callable[[float], None] | None = None
        self.on_samples: Callable[[Array, Array, bool], None] | None = None

    def record(self, current: Any, dt: float, *, holding: float = 0.0) -> Recording:
        size, started = max(round(_BLOCK / dt), 1), time.monotonic()
        blocks: list[Recording] = []
        for start in range(0, len(current), size):
            if self.cancelled():
                raise CancelledError
            block = self._circuit.record(
                current[start : start + size], dt, holding, resume=start > 0
            )
            blocks.append(block)
            done = start + len(block)
            if self._paced:
                time.sleep(max(started + done * dt - time.monotonic(), 0.0))
            if self.on_samples is not None:
                self.on_samples(block.voltage, block.current, start == 0)
            if self.on_progress is not None:
                self.on_progress(done / len(current))
        voltage = np.concatenate([block.voltage for block in blocks])
        return replace(blocks[0], voltage=voltage, current=current)
