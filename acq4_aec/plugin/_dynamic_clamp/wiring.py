"""Amplifiers made ready for the loop, and the board that ACQ4's config and their state describe."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ..._errors import InputError
from ...rigs import Headstage, Input, Monitor, NIBoard, Output, VirtualBoard
from .._adapter import SETTLING, Settings
from .._aec_clamp.device import AECClamp
from .._amplifiers import MultiClampAdapter
from .._virtual_amplifier.device import VirtualAmplifier
from .command import ElectrodeAssignment


@dataclass
class PreparedAmplifier:
    """One amplifier as the loop finds it. `unsafe` is set if its command is stuck at a current."""

    clamp: AECClamp
    passive: bool
    settings: Settings
    unsafe: bool = False

    @property
    def holding(self) -> float:
        """The whole holding current (A) that the loop answers for."""
        return 0.0 if self.passive else self.settings.holding + self.settings.own_holding

    @property
    def voltage_limit(self) -> float:
        return self.clamp.adapter.voltage_limit(self.settings)

    @property
    def current_limit(self) -> float:
        return self.clamp.adapter.current_limit(self.settings)


def is_virtual(clamp: AECClamp) -> bool:
    return isinstance(clamp.amplifier, VirtualAmplifier)


def prepare_amplifiers(
    clamps: Mapping[str, AECClamp], layout: ElectrodeAssignment, undo: ExitStack
) -> list[PreparedAmplifier]:
    """Put locked amplifiers in current clamp with their bridges off. `undo` restores them.

    A passive one keeps its bridge, and is only taken out of voltage clamp.
    """
    seats: list[PreparedAmplifier] = []
    modes = {name: clamps[name].adapter.own_mode() for name in layout.electrodes}
    switched = False
    for name in layout.electrodes:
        adapter, passive = clamps[name].adapter, name in layout.passive
        undo.callback(_restore_mode, clamps[name], modes[name], seats)
        if adapter.mode() not in (("IC", "I=0") if passive else ("IC",)):
            adapter.set_mode("I=0" if passive else "IC")
            switched = True
        if not passive and adapter.bridge():
            undo.callback(adapter.enable_bridge, True)
            adapter.enable_bridge(False)
        seats.append(PreparedAmplifier(clamps[name], passive, settings := adapter.settings()))
        if settings.problem:
            raise InputError(f"{name}: {settings.problem}")
        if not passive and settings.command.gain == 0:
            raise InputError(f"{name}: the external command is off. Set its sensitivity.")
    if switched:
        time.sleep(SETTLING)
    return seats


def _restore_mode(clamp: AECClamp, mode: str, seats: Sequence[PreparedAmplifier]) -> None:
    adapter = clamp.adapter
    if any(seat.unsafe for seat in seats if seat.clamp is clamp):
        # With the board out of reach, only the amplifier can still take the current off the cell.
        if isinstance(adapter, MultiClampAdapter):
            adapter.set_mode("I=0")
    elif adapter.own_mode() != mode:
        adapter.set_mode(mode)


def board_of(
    seats: Sequence[PreparedAmplifier],
    layout: ElectrodeAssignment,
    monitor: Mapping[str, Any] | None,
    real_time: bool,
) -> NIBoard | VirtualBoard:
    """Describe the board. `monitor` is the config of a spare output."""
    if layout.monitor is not None and monitor is None:
        raise InputError(
            "The protocol copies a potential to a monitor output, and the config has none. Add a "
            "section 'monitorChannel' to it, or turn the monitor off."
        )
    first = seats[0].clamp
    if is_virtual(first):
        # A rig that is given again stands for an ideal electrode in the same cell.
        rigs = [(first if seat.passive else seat.clamp).amplifier.rig for seat in seats]
        holding = [seat.holding for seat in seats]
        return VirtualBoard(rigs, layout.timing, holding, real_time, paced=not real_time)
    daq = first.dm.getDevice(first.adapter.daq_name)
    if daq.config.get("mock"):
        raise InputError(
            f"{daq.name()} is a mock DAQ, on which only a VirtualAmplifier can close a loop. "
            "Use the virtual rig, or a real board."
        )
    copy = None
    if layout.monitor is not None and monitor is not None:
        copy = Monitor(
            channel=monitor["channel"],
            electrode=layout.monitor,
            gain=monitor.get("gain", 10.0),
            range=_reach(first.adapter.span("command")),
        )
    return NIBoard([_headstage(seat, daq) for seat in seats], layout.timing, copy)


def _headstage(seat: PreparedAmplifier, daq: Any) -> Headstage:
    adapter, settings = seat.clamp.adapter, seat.settings
    primary, command = adapter.channels["primary"], adapter.channels["command"]
    # As in ACQ4's own sweeps: the channel's mode, or the DAQ's, or RSE.
    terminal = str(primary.get("mode") or daq.config.get("defaultAIMode") or "rse").lower()
    source = Input(
        channel=primary["channel"],
        gain=1 / settings.primary.gain,
        offset=-settings.primary.offset / settings.primary.gain,
        terminal=terminal.replace("pseudodiff", "pseudo_diff"),
        range=_reach(adapter.span("primary")),
    )
    if seat.passive:
        return Headstage(input=source, signal_path=settings.signal_path)
    output = Output(
        channel=command["channel"],
        gain=settings.command.gain,
        offset=settings.command.offset + settings.own_holding,
        range=_reach(adapter.span("command")),
    )
    path = settings.signal_path
    return Headstage(input=source, output=output, holding=seat.holding, signal_path=path)


def _reach(span: tuple[float, float]) -> float:
    return min(-span[0], span[1])
