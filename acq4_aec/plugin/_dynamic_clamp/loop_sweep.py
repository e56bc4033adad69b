"""One ACQ4 sweep on the loop's clock, in the place of the DAQ's buffered tasks.

Devices reach a board only through the `SuperTask` of their DAQ's task. `LoopSweep` stands in for
it: it takes their channels and waveforms, and gives them their samples from the loop's run.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from ..._checks import Array, same_setting, signal
from ..._errors import AECError, InputError
from ..._findings import Finding
from ..._units import kilohertz
from ...clamp import ClampRun
from ...clamp._run import held_on_ticks
from ...rigs._realtime.spares import Playlist, Spare, channel_name
from .._aec_clamp.loop_result import LoopResult
from .._prepare import PreparedAmplifier
from .other_channels import electrode_channels, holding_levels, spare_on


class Player(Protocol):
    """What runs a `LoopSweep`: a task with the loop to itself, or a continuous run."""

    def begin(self, sweep: LoopSweep) -> None: ...

    def over(self) -> bool: ...

    def finish(self) -> None:
        """End the sweep, and `deliver` what there is. It may be called again."""


class LoopSweep:
    """The channels of one task. Its camelCase members are those of ACQ4's `SuperTask`.

    Attributes
    ----------
    driven : tuple of str
        The amplifiers, and their clamps, through which the loop injects.
    loop_results : dict
        By clamp, what the loop adds to its sweep, once that is delivered.
    """

    def __init__(self, daq: Any, buffered: Any, player: Player, driven: Iterable[str]) -> None:
        self._daq, self._player, self.driven = daq, player, tuple(driven)
        self.absChanName = buffered.absChanName
        self.channelInfo: dict[str, dict[str, Any]] = {}
        self.loop_results: dict[str, LoopResult] = {}
        self.trigger: str | None = None
        self.rate, self.numPts, self._started = 1.0, 0, 0.0
        self._samples: dict[str, Array] = {}

    def addChannel(self, chan: str, typ: str, mode: Any = None, **options: Any) -> None:
        hook = options.get("mockFunc") if self._daq.config.get("mock") else None
        self.channelInfo[self.absChanName(chan)] = {"type": typ, "mode": mode, "hook": hook}

    def setWaveform(self, chan: str, data: Any) -> None:
        info, levels = self.channelInfo[self.absChanName(chan)], signal(chan, np.asarray(data))
        if info["type"] == "do":
            info.update(data=np.asarray(data), levels=(levels > 0).astype(float))
        else:  # as ACQ4 does
            sent = np.clip(levels, -10.0, 10.0)
            info.update(data=sent, levels=sent, clipped=bool((sent != levels).any()))

    def hasTasks(self) -> bool:
        return True

    def configureClocks(self, rate: float, nPts: int) -> None:
        self.rate, self.numPts = rate, nPts
        for chan, info in self.channelInfo.items():
            if info["type"] in ("ao", "do") and (size := len(info.get("data", ()))) != nPts:
                raise InputError(
                    f"The waveform for {chan} has {size} values, and the DAQ's numPts is {nPts}. "
                    "Give one value for each sample."
                )

    def setTrigger(self, trig: str) -> None:
        if not self._daq.config.get("mock"):  # The mock DAQ never waits for one.
            self.trigger = Spare(self.absChanName(trig), "di").channel

    def start(self) -> None:
        self._player.begin(self)

    def isDone(self) -> bool:
        return self._player.over()

    def stop(self, wait: bool = False, abort: bool = False) -> None:
        self._player.finish()

    def getResult(self, channel: str) -> dict[str, Any]:
        if (samples := self._samples.get(chan := self.absChanName(channel))) is None:
            raise AECError("The loop took no sample of this sweep.")
        info = {"startTime": self._started, "numPts": samples.size, "rate": self.rate}
        return {"data": samples, "info": {**info, "type": self.channelInfo[chan]["type"]}}

    def spares(
        self, amplifiers: Sequence[PreparedAmplifier], devices: Iterable[Any]
    ) -> list[Spare]:
        """Return its channels that are no electrode's, with the levels that `devices` hold."""
        levels = {**self._daq.aec_switchboard.written, **holding_levels(devices, self._daq.name())}
        found = {
            name: spare_on(self._daq, name, info["type"], levels.get(name, 0.0), info["mode"])
            for name, info in self._others(amplifiers).items()
        }
        if self.trigger is not None and getattr(found.get(self.trigger), "kind", "") != "di":
            return [*found.values(), Spare(self.trigger, "di")]
        return list(found.values())

    def _others(self, amplifiers: Sequence[PreparedAmplifier]) -> dict[str, dict[str, Any]]:
        own = [
            *electrode_channels(amplifiers, "primary"),
            *electrode_channels(amplifiers, "command"),
        ]
        named = {channel_name(chan): info for chan, info in self.channelInfo.items()}
        return {name: info for name, info in named.items() if name not in own}

    def playlist(
        self, amplifiers: Sequence[PreparedAmplifier], dt: float, limits: Sequence[float]
    ) -> Playlist:
        """Return its outputs on ticks of `dt` (s). No cell's command may pass its limit (A)."""
        ticks = math.ceil(self.numPts / self.rate / dt - 1e-6)
        cells, levels = electrode_channels(amplifiers, "command"), dict[str | int, Array]()
        for chan, info in self.channelInfo.items():
            if (values := info.get("levels")) is None:
                continue
            if (cell := cells.get(name := channel_name(chan))) is not None:
                values = above_holding(amplifiers[cell], values, limits[cell])
            if not same_setting(dt, 1 / self.rate):  # Charge is kept, and no pulse is lost.
                onsets = np.arange(self.numPts) / self.rate
                values = held_on_ticks(values, onsets, np.arange(ticks, dtype=np.float64) * dt, dt)
                values = (values > 1e-6).astype(float) if info["type"] == "do" else values
            levels[name if cell is None else cell] = values[:ticks]
        return Playlist(ticks, levels, self.trigger)

    def tell_simulations(self, amplifiers: Sequence[PreparedAmplifier]) -> None:
        """On the mock DAQ, hand other simulated devices their waveforms, as it does itself."""
        for info in self._others(amplifiers).values():
            if info["hook"] and "data" in info:
                info["hook"](info["data"], 1 / self.rate)

    def deliver(
        self,
        run: ClampRun,
        began: float,
        amplifiers: Sequence[PreparedAmplifier],
        findings: Sequence[Sequence[Finding]],
        entry: dict[str, Any],
    ) -> None:
        """Take the samples from `run`, in which the sweep `began` (s). `entry` names its file."""
        count, step = self.numPts, 1 / self.rate
        if run.timing.get("ending") != "completed":
            count = min(max(round((run.times[-1] + run.dt - began) * self.rate), 1), count)
        times, self._started = began + np.arange(count) * step, run.timing["start_time"] + began
        even = len(run) >= count and np.allclose(run.times[:count], times, 0, 1e-4 * step)

        def sampled(values: Array) -> Array:
            return np.array(values[:count]) if even else np.interp(times, run.times, values)

        cells = electrode_channels(amplifiers, "primary")
        for chan, info in self.channelInfo.items():
            if "data" in info:
                samples = info["data"][:count]
            elif (cell := cells.get(name := channel_name(chan))) is not None:
                scale = amplifiers[cell].settings.primary
                samples = (sampled(run.raws[cell]) - scale.offset) / scale.gain
            elif info["hook"]:
                samples = np.broadcast_to(info["hook"](self.numPts, self.rate), self.numPts)[:count]
            elif info["type"] == "di":
                samples = (sampled(run.channels[name]) > 0.5).astype(np.uint32)
            else:
                samples = sampled(run.channels[name])
            self._samples[chan] = samples
        for cell, amplifier in enumerate(amplifiers):
            if amplifier.passive:
                continue
            current, settings = run.currents[cell], run.protocol["settings"]
            self.loop_results[amplifier.clamp.name()] = LoopResult(
                voltage=sampled(run.voltages[cell]),
                injected=current[:count]
                if even
                else held_on_ticks(current, run.times, times, step),
                holding=float(current[0]) if began else amplifier.holding,
                calibration=run.calibrations[cell],
                bridge=amplifier.settings.signal_path.bridge,
                findings=(*findings[cell], *self._remarks(run)),
                entry={
                    "dynamic_clamp": {**entry, "cell": cell},
                    "junction_potential": _of_cell(settings["junction_potential"], cell),
                    "method": _of_cell(settings["compensation"], cell),
                    "tripped": run.tripped or "",
                },
            )

    def _remarks(self, run: ClampRun) -> Iterable[Finding]:
        if run.tripped:
            yield Finding("tripped", "warning", run.tripped)
        if not same_setting(run.dt, 1 / self.rate):
            message = (
                f"The loop runs at {kilohertz(run.dt)}, so this sweep was played and recorded at "
                f"that rate, and interpolated to {kilohertz(1 / self.rate)}."
            )
            yield Finding("loop_rate", "info", message)


def _of_cell(setting: Any, cell: int) -> Any:
    return setting[cell] if isinstance(setting, list | tuple) else setting


def above_holding(amplifier: PreparedAmplifier, volts: Any, limit: float) -> Any:
    """Return the current (A) that a command adds to the loop's holding current, or raise."""
    whole = amplifier.settings.command(volts) + amplifier.settings.own_holding
    if (peak := np.abs(whole).max()) > limit * (1 + 1e-9):
        raise InputError(
            f"The command of {amplifier.clamp.name()} reaches {peak * 1e9:.3g} nA, beyond the "
            f"loop's limit of {limit * 1e9:.3g} nA. Lower it, or raise the current limit."
        )
    return whole - amplifier.holding
