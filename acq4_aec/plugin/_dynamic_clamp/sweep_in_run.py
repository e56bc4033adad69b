"""One ACQ4 task's sweep, played within a continuous run."""

from __future__ import annotations

import threading
import weakref
from typing import TYPE_CHECKING, Any

from ..._errors import InputError
from ...clamp import ClampRun
from ...rigs import LoopError
from ...rigs._realtime.live import Passage
from ...rigs._realtime.spares import Playlist
from .files import clamp_files, run_entry, store_files
from .loop_sweep import LoopSweep
from .switchboard import admit

if TYPE_CHECKING:
    from .continuous import ContinuousRun


class SweepInRun:
    """The `Player` of one task's sweep within a continuous run."""

    def __init__(self, running: ContinuousRun, parent: Any) -> None:
        self._running, self._parent = running, weakref.ref(parent)
        self._passage: Passage | None = None
        self._part: ClampRun | None = None
        self._finishing = threading.Lock()

    def admit(self, parent: Any) -> list[str]:
        """Raise if the task cannot go through the loop. Return the devices that the loop drives."""
        running = self._running
        driven = admit(parent, running.dev.name(), running.host.clamps, running.request.layout)
        for amplifier in running.amplifiers:
            command, state = (
                parent.command.get(amplifier.clamp.name(), {}),
                amplifier.settings.state,
            )
            asked = {"primaryGain": state.get("primaryGain"), "primary": state.get("primarySignal")}
            asked["parameters"] = {}
            for key, present in asked.items():
                if present is not None and command.get(key) not in (None, present):
                    raise InputError(
                        f"The task sets {key!r} of {amplifier.clamp.name()}, which cannot change "
                        f"while {running.dev.name()} runs. Leave it out, or stop that first.",
                        code="loop_running",
                    )
        return driven

    def prepare(self, sweep: LoopSweep) -> None:
        """Raise unless the loop has each of the sweep's channels, and can play its waveforms."""
        running = self._running
        for spare in sweep.spares(running.amplifiers, ()):
            if getattr(running.spares.get(spare.channel), "kind", None) != spare.kind:
                raise running.unlisted(spare.channel)
        self._playlist: Playlist = sweep.playlist(running.amplifiers, running.dt, running.limits)

    def begin(self, sweep: LoopSweep) -> None:
        running, self._sweep = self._running, weakref.ref(sweep)
        if not running.flowing:
            raise LoopError(f"{running.dev.name()} stopped before this sweep began.")
        sweep.tell_simulations(running.amplifiers)
        with self._finishing:
            running.playing = weakref.ref(self)
            self._passage = running.loop.play(self._playlist, self._end_task_early)

    def _end_task_early(self) -> None:
        if (parent := self._parent()) is not None:
            parent.abortRequested = True

    def over(self) -> bool:
        if (passage := self._passage) is not None and not passage.done:
            return False
        self.finish()
        if self._part is None:
            if (parent := self._parent()) is not None:
                parent.abort()  # A script that polls might leave the devices locked.
            raise LoopError(f"{self._running.dev.name()} stopped before this sweep began.")
        return True

    def finish(self) -> None:
        with self._finishing:  # The run's own thread calls this too, before its journal goes.
            self._deliver()

    def _deliver(self) -> None:
        running, passage, self._passage = self._running, self._passage, None
        if passage is None:
            return
        self._part, began = passage.finish()
        if self._part is not None and (sweep := self._sweep()) is not None:
            entry = run_entry(running.amplifiers, running.dev.name(), running.dev.name())
            findings = running.findings(self._part)
            sweep.deliver(self._part, began, running.amplifiers, findings, entry)

    def store(self, folder: Any) -> None:
        """Store the sweep's part of the run beside the devices' own files."""
        running, name = self._running, self._running.dev.name()
        if (part := self._part) is not None:
            clamps = running.request.layout.electrodes
            files = clamp_files(part, running.amplifiers, running.findings(part), name, clamps)
            store_files(folder, files, part, running.request.mechanisms, described=False)
