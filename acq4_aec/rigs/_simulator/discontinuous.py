"""Discontinuous current clamp on the virtual rig (Brennecke and Lindemann 1971).

Each cycle starts by sampling the electrode's potential and holding it. The command then flows for
the share `duty` of the cycle, 1 / `duty` times as large, and for the rest the electrode discharges.
The circuit is integrated through every edge, wherever it falls between two ticks.

The held value reaches the reading through the amplifier's filter, delay and converter. These are
those of a second rig, the output stage, whose electrode is a bare resistor in the bath.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from ..._checks import finite, sample_count, signal
from ..._errors import InputError
from ..._numba import cached, compiled
from ...clamp._controller import Controller
from ...clamp._engine.abi import USUAL, step
from ...clamp._rig_limits import RigLimits
from ...clamp._run import ClampRun
from ...recording import Recording
from .closed_loop import _BLOCK
from .integrator import amplified, clip, gaussian, resistance
from .parts import Electrode, require
from .records import LIVE, SHORTEST_STEP
from .rig import VirtualRig
from .stepping import advance, sample, side_by_side
from .sweep import SimulatedSweep

_RESISTOR = 1e8  # Ω, of the output stage
_LEAD_IN = 20  # cycles at the holding current before a sweep
_SAME_INSTANT = 1e-11  # s
# The switch: its settings, the time since this cycle began, and the held potential.
_PERIOD, _DUTY, _NOISE, _PHASE, _HELD = range(5)


@dataclass(frozen=True, eq=False)
class DiscontinuousClamp:
    """A virtual rig whose amplifier injects and measures in turn, for comparison with AEC.

    The bridge plays no part. The amplifier's `filtered_noise` is held with each sample.

    Parameters
    ----------
    rig : VirtualRig
        Sweeps move its clock, drift and random sequences on.
    frequency : float
        Cycles a second. It need not divide the sampling rate.
    duty : float
        The share of each cycle in which current flows.

    Notes
    -----
    An electrode of one stage leaves the resistance ``(Re / duty) (exp(duty x) - 1) / (exp(x) - 1)``
    in the reading, where ``x = 1 / (frequency τe)``.
    """

    rig: VirtualRig
    frequency: float = 2e3
    duty: float = 1 / 3

    def __post_init__(self) -> None:
        require("rig", self.rig, VirtualRig)
        if not 20 <= finite("frequency", self.frequency) <= 1e5:
            raise InputError(
                f"frequency is {self.frequency:g} Hz. Give it in hertz, from 20 to 100e3."
            )
        if not 0.05 <= finite("duty", self.duty) <= 0.95:
            raise InputError(f"duty is {self.duty:g}. Give a share of the cycle, 0.05 to 0.95.")

    def record(self, current: ArrayLike, dt: float, holding: float = 0.0) -> Recording:
        """Inject `current` and return what the amplifier gives. See `simulate`.

        Returns
        -------
        Recording
        """
        return self.simulate(current, dt, holding).recording

    def simulate(self, current: ArrayLike, dt: float, holding: float = 0.0) -> SimulatedSweep:
        """Inject `current` (A), with a sample every `dt` (s), after a long time at `holding` (A).

        The recording has the command as it was passed, not chopped. Its signal path has the
        timing "discontinuous", so that no calibration of the continuous mode is applied to it.

        Returns
        -------
        SimulatedSweep
        """
        current = signal("current", current)
        blank = Recording(np.zeros(current.size), current, dt, holding=finite("holding", holding))
        provenance = {**self.rig._provenance(self.rig.time), "discontinuous": self._settings()}
        path = replace(self.rig.signal_path, bridge=0.0, timing="discontinuous")
        out = self._play(current, blank.dt, blank.holding, None, np.empty((0, 0)))
        recording = Recording(
            out[0], current, dt, holding=holding, signal_path=path, provenance=provenance
        )
        return SimulatedSweep(recording, *out[1:])

    def closed_loop(
        self, controller: Controller, duration: float, *, reset: bool = True
    ) -> ClampRun:
        """Run one cell's dynamic clamp on the held potential for `duration` (s).

        The controller's calibration only sets the tick: nothing is subtracted, and the run carries
        none. Limits and trips apply as ever. ``reset=False`` repeats the last sweep's noise.

        Returns
        -------
        ClampRun
        """
        if not isinstance(controller, Controller) or len(controller.calibrations) != 1:
            raise InputError(f"Give a Controller for one cell, not {controller!r}.")
        count = sample_count(duration, controller.dt)
        controller.reset(None if reset else controller.seeds)
        running = RigLimits(voltage=[self.rig.amplifier.input_range]).copy_of(controller, "ideal")
        engine = running._engine
        rows = np.empty((count, len(engine.columns)))
        out = self._play(np.zeros(count), controller.dt, float(engine.holding[0]), engine, rows)
        if running.tripped:
            controller.trip(running.tripped)
        timing = {"mode": "discontinuous", **self._settings()}
        return ClampRun.from_rows(
            running, rows, truths=out[1:2], timing=timing, calibrations=(None,)
        )

    def _settings(self) -> dict[str, float]:
        return {"frequency": float(self.frequency), "duty": float(self.duty)}

    def _play(self, current: Any, dt: float, holding: float, engine: Any, rows: Any) -> np.ndarray:
        """Return the rows of a `SimulatedSweep`. An `engine` commands in place of `current`."""
        if dt < 2 * SHORTEST_STEP:
            raise InputError(f"dt is {dt:g} s. The discontinuous mode samples at 500 kHz at most.")
        rig, period, out = self.rig, 1 / self.frequency, np.empty((current.size, 5))
        open_loop = 0, np.zeros(1), np.zeros(1)
        loop = (engine.handle, engine.raw, engine.currents) if engine else open_loop
        with rig._lock:
            own = rig._core(holding)
            held = float(own[1][LIVE]["node"][rig.electrode.segments])
            circuits, states = side_by_side([own, self._output_stage()._core(held / _RESISTOR)])
            circuits[1]["stream"] = ~circuits[0]["stream"]
            # The converter limits and rounds the command, before the switch enlarges it.
            for name in ("output_range", "output_quantum"):
                circuits[0][name] /= self.duty
            switch = np.array([period, self.duty, rig.amplifier.filtered_noise, 0.0, held])

            lead_in = np.full(_LEAD_IN + math.ceil(rig.amplifier.delay / period), holding)
            unused = np.empty((lead_in.size, 5))
            circuits[0]["knots"] = 0  # the electrode's course waits for the sweep
            _run(circuits, states, switch, lead_in, period, unused, *open_loop, rows)
            circuits[0]["knots"] = own[0][0]["knots"]
            states[:, LIVE]["time"] = rig.time
            states[0, LIVE]["drifted"] = own[1][LIVE]["drifted"]

            for start in range(0, current.size, _BLOCK):
                part = slice(start, start + _BLOCK)
                # A writable copy, like the lead-in, so that one compiled version serves both.
                block = current[part].copy()
                _run(circuits, states, switch, block, dt, out[part], *loop, rows[part])
            for name in ("output_range", "output_quantum"):
                circuits[0][name] = own[0][0][name]
            rig._adopt(circuits[0], states[0], holding if engine else float(current[-1]))
        out = out.T.copy()
        out.flags.writeable = False
        return out

    def _output_stage(self) -> VirtualRig:
        before_the_hold: dict[str, Any] = {
            **dict.fromkeys(("bridge", "neutralisation", "filtered_noise"), 0.0),
            **dict.fromkeys(("lead", "command_tau"), 0.0),
            **dict.fromkeys(("input_capacitance", "feedback_capacitance"), 0.0),
            **dict.fromkeys(("output_bits", "slew_rate", "soft_limit")),
        }
        amplifier = replace(
            self.rig.amplifier, **before_the_hold, inverted=False, output_range=1e-5
        )
        resistor = Electrode(resistance=_RESISTOR, capacitance=0.0)
        return VirtualRig("bath", electrode=resistor, amplifier=amplifier, seed=0)


@compiled(inline="always")  # as a function of its own, it has the integrator optimised once more
def _chop(circuits: Any, states: Any, switch: Any, command: float, dt: float) -> None:
    """Move the rig and its output stage on by `dt`, from one edge of the switch to the next."""
    c, live = circuits[0], states[0][LIVE]
    pulse = switch[_DUTY] * switch[_PERIOD]
    while dt > _SAME_INSTANT:
        flowing = switch[_PHASE] < pulse - _SAME_INSTANT
        piece = min(dt, (pulse if flowing else switch[_PERIOD]) - switch[_PHASE])
        advance(c, states[0], command / switch[_DUTY] if flowing else 0.0, piece)
        advance(circuits[1], states[1], switch[_HELD] / _RESISTOR, piece)
        dt -= piece
        switch[_PHASE] += piece
        if switch[_PHASE] > switch[_PERIOD] - _SAME_INSTANT:
            switch[_PHASE] -= switch[_PERIOD]
            switch[_HELD] = amplified(c, live, 0.0)[0] + switch[_NOISE] * gaussian(c)


@cached(njit, nogil=True)
def _run(
    circuits: Any,
    states: Any,
    switch: Any,
    current: Any,
    dt: float,
    out: Any,
    handle: int,
    raw: Any,
    currents: Any,
    rows: Any,
) -> None:
    c, live = circuits[0], states[0][LIVE]
    limit = c.output_range * switch[_DUTY]
    for n in range(current.size):
        out[n, 0] = sample(circuits[1], states[1])[0]
        _, out[n, 1], out[n, 2] = sample(c, states[0])
        out[n, 4] = resistance(c, live)
        out[n, 3] = (live.node[c.segments - 1] - live.node[c.segments]) * c.segments / out[n, 4]
        command = current[n]
        if handle:
            raw[0] = out[n, 0]
            step(handle, raw, dt, USUAL, currents, rows[n])
            currents[0] = clip(currents[0], limit)
            command = rows[n, 3] = clip(rows[n, 3], limit)  # after time, Vm and raw
        _chop(circuits, states, switch, command, dt)
