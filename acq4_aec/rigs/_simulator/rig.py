"""The virtual rig: an amplifier, an electrode and a cell, with known truth."""

from __future__ import annotations

import math
import threading
from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import finite, not_negative, seeded_generator, signal
from ..._errors import InputError
from ...recording import Recording, SignalPath
from .build_circuit import settle, wire
from .cell import Cell
from .integrator import follow_course, resistance
from .parts import Amplifier, Electrode, require
from .presets import PRESETS, preset_parts
from .records import CIRCUIT, LIVE, RING, SHORTEST_STEP, STATE
from .stepping import Core, in_order, run
from .sweep import SimulatedSweep

_BLOCK = 1 << 16  # samples for each compiled call, so that Ctrl-C is heard between them

# Changing one of these changes what the state's entries mean.
_STRUCTURE = (
    *("segments", "sections", "spiking", "noisy", "delay"),
    *("modes", "has_h", "shaped", "resonant"),
)


def _as_stored(items: list[tuple[str, object]]) -> dict[str, object]:
    """Return a part's fields as a file gives them back, with lists for tuples."""
    return {name: list(value) if isinstance(value, tuple) else value for name, value in items}


class VirtualRig:
    """A simulated current-clamp rig that integrates the equations of its circuit.

    Its `electrode`, `cell` and `amplifier` can be replaced between sweeps, from any thread.
    Time, drift and the random sequences carry on.

    Parameters
    ----------
    preset : {"sharp", "patch", "model_cell", "bath", "pyramidal", "interneuron"}
        Supplies the parts that are not given.
    electrode : Electrode, optional
    cell : Cell, optional
    amplifier : Amplifier, optional
    seed : int, optional
        The same seed and the same calls give the same sweeps. By default the noise is fresh.

    Notes
    -----
    The presets' cells are passive, and rest at -70 mV unless stated:

    - "sharp": 70 MΩ and 3 pF, on 50 MΩ and 330 pF.
    - "patch": 15 MΩ and 4 pF, on 200 MΩ and 100 pF.
    - "pyramidal": 12 MΩ and 3 pF, on a soma of 11 pF with trees; 79 MΩ, 314 pF and 20 ms in all.
    - "interneuron": 18 MΩ and 3 pF, on a soma of 5 pF with thin trees; 338 MΩ, 32 pF and 10 ms.
    - "model_cell": 10 MΩ and 4 pF, on 500 MΩ and 33 pF, at 0 mV.
    - "bath": 70 MΩ and 3 pF, with no cell.

    A sweep starts at the steady state under its holding current, or at threshold if that current
    would fire the cell. A change to the circuit's structure settles it, even for a sweep that
    resumes: other `segments`, filter stages or `delay`, or a tree, a current of the cell or the
    MultiClamp's circuit switched on or off.

    The tests hold linear circuits to their matrix exponential within 1e-5 of the trace's range,
    trees to NEURON within 1e-3, spike times to an ODE solver within 0.1 ms, and the MultiClamp to
    two recordings of a model cell within 0.8 MΩ RMS.
    """

    PRESETS = tuple(PRESETS)

    def __init__(
        self,
        preset: str = "sharp",
        *,
        electrode: Electrode | None = None,
        cell: Cell | None = None,
        amplifier: Amplifier | None = None,
        seed: int | None = None,
    ) -> None:
        if preset not in self.PRESETS:
            raise InputError(
                f"There is no preset {preset!r}. Choose from {', '.join(self.PRESETS)}."
            )
        self._lock = threading.RLock()
        self._circuit, self._states = np.zeros(1, CIRCUIT), np.zeros(RING, STATE)
        streams = seeded_generator(seed).integers(2**63, size=2)
        self._circuit["stream"], self._states["stream"] = streams
        self._command = 0.0
        self._fit(
            preset_parts(preset)[0] if electrode is None else electrode,
            preset_parts(preset)[1] if cell is None else cell,
            Amplifier() if amplifier is None else amplifier,
            restart=True,
        )

    @property
    def electrode(self) -> Electrode:
        """The electrode. Assigning one starts its course; a new resistance restarts its drift."""
        return self._electrode

    @electrode.setter
    def electrode(self, electrode: Electrode) -> None:
        with self._lock:
            self._fit(electrode, self._cell, self._amplifier, restart=True)

    @property
    def cell(self) -> Cell:
        """The cell."""
        return self._cell

    @cell.setter
    def cell(self, cell: Cell) -> None:
        with self._lock:
            self._fit(self._electrode, cell, self._amplifier)

    @property
    def amplifier(self) -> Amplifier:
        """The amplifier and its converters."""
        return self._amplifier

    @amplifier.setter
    def amplifier(self, amplifier: Amplifier) -> None:
        with self._lock:
            self._fit(self._electrode, self._cell, amplifier)

    @property
    def time(self) -> float:
        """The rig's clock (s): the sum of its sweeps and waits."""
        return float(self._states[LIVE]["time"])

    @property
    def electrode_resistance(self) -> float:
        """The electrode's true resistance now, with drift, course and nonlinearity (Ω)."""
        return float(resistance(self._circuit[0], self._states[LIVE]))

    @property
    def signal_path(self) -> SignalPath:
        """The amplifier's settings, as its recordings carry them."""
        return SignalPath(
            filter_cutoff=self._amplifier.filter_cutoff,
            highpass=0.0,
            neutralisation=self._amplifier.neutralisation,
            bridge=self._amplifier.bridge,
            timing="buffered",
            processing="",
        )

    def record(
        self, current: ArrayLike, dt: float, holding: float = 0.0, *, resume: bool = False
    ) -> Recording:
        """Inject `current` and return what the amplifier gives. See `simulate`.

        Returns
        -------
        Recording
        """
        return self.simulate(current, dt, holding, resume=resume).recording

    def simulate(
        self, current: ArrayLike, dt: float, holding: float = 0.0, *, resume: bool = False
    ) -> SimulatedSweep:
        """Inject `current` and return the recording together with the truth.

        Parameters
        ----------
        current : array_like
            The whole command (A), holding included. Sample n acts after voltage n is read.
        dt : float
            Sampling interval (s).
        holding : float
            The current (A) under which the circuit stood at steady state before the sweep.
        resume : bool
            Go on from where the last sweep ended instead, as the next block of one recording.

        Returns
        -------
        SimulatedSweep
        """
        current = signal("current", current)
        # A Recording checks units and rate; do that before the rig has moved.
        checked = Recording(np.zeros(current.size), current, dt, holding=finite("holding", holding))
        if checked.dt < SHORTEST_STEP:
            raise InputError(f"dt is {dt:g} s. The virtual rig samples at 1 MHz at most.")
        out = np.empty((5, current.size))
        with self._lock:
            holding, started = self._command if resume else holding, self.time
            circuit, states = self._core(None if resume else holding)
            for start in range(0, current.size, _BLOCK):
                block = current[start : start + _BLOCK]
                result = np.empty((5, block.size))
                run(circuit, states, block, checked.dt, result)
                out[:, start : start + _BLOCK] = result
            self._command = float(current[-1])
            path, provenance = self.signal_path, self._provenance(started)
        if (mean := np.abs(out[0]).mean()) > 1:
            raise InputError(
                f"The reading averages {mean:.2g} V in size, which no cell survives. Lower the "
                "current or the neutralisation, or let an input_range of 1 V clip it."
            )
        out.flags.writeable = False
        recording = Recording(
            out[0], current, dt, holding=holding, signal_path=path, provenance=provenance
        )
        return SimulatedSweep(recording, *out[1:])

    def wait(self, duration: float) -> None:
        """Let `duration` (s) pass at no cost: the electrode drifts and the circuit settles."""
        duration = not_negative("duration", duration)
        with self._lock:
            live = self._states[LIVE]
            live["time"] += duration
            live["drifted"] += self._electrode.drift * duration
            self._follow_course()
            self._core(self._command)

    def _core(self, holding: float | None = None) -> Core:
        """Return the rig's own arrays for `stepping`, settled under any `holding` (A)."""
        if holding is not None:
            settle(self._circuit[0], self._states[LIVE], holding)
            self._command = holding
        return self._circuit, self._states

    def _adopt(self, circuit: np.ndarray, states: np.ndarray, command: float) -> None:
        """Take back this rig's record and row from `side_by_side`, last run at `command` (A)."""
        with self._lock:
            self._circuit[0] = circuit
            self._states = in_order(self._circuit, states, self._states.size)
            self._command = command

    def _follow_course(self) -> None:
        c, live = self._circuit[0], self._states[LIVE]
        live["added_resistance"] = live["added_capacitance"] = 0
        if c["knots"]:
            follow_course(c, live, self.time)

    def _fit(
        self, electrode: Electrode, cell: Cell, amplifier: Amplifier, restart: bool = False
    ) -> None:
        require("electrode", electrode, Electrode)
        require("cell", cell, Cell)
        require("amplifier", amplifier, Amplifier)
        before, c = self._circuit.copy()[0], self._circuit[0]
        wire(c, electrode, cell, amplifier)
        self._electrode, self._cell, self._amplifier = electrode, cell, amplifier
        if c["resistance"] != before["resistance"]:
            self._states[LIVE]["drifted"] = 0
        if restart:
            c["course_start"] = self.time
            self._follow_course()
        if any(c[name] != before[name] for name in _STRUCTURE):
            rows = RING + 2 + math.ceil(amplifier.delay / SHORTEST_STEP)
            self._states = in_order(self._circuit, self._states, rows)
            self._core(self._command)

    def _provenance(self, started: float) -> dict[str, object]:
        parts = {
            name: asdict(getattr(self, name), dict_factory=_as_stored)
            for name in ("electrode", "cell", "amplifier")
        }
        return {"source": "virtual rig", "virtual_rig": {"time": started, **parts}}

    def __getstate__(self) -> dict[str, object]:
        # A rig goes to another process by pickling, and a lock cannot.
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())
        self._circuit, self._states = self._circuit.copy(), self._states.copy()

    def __repr__(self) -> str:
        cell = self._cell
        kind = "spiking" if cell.spiking else "passive"
        size = f"{cell.input_resistance / 1e6:.4g} MΩ, {cell.total_capacitance * 1e12:.4g} pF"
        return (
            f"<VirtualRig: {self.electrode_resistance / 1e6:.4g} MΩ electrode in "
            f"{f'a {kind} cell ({size})' if cell.resistance else 'the bath'}, at {self.time:g} s>"
        )
