"""Amplifiers made ready for the loop, and the board that ACQ4's config and their state describe."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ..._errors import InputError
from ...rigs import Headstage, Input, Monitor, NIBoard, Output, VirtualBoard
from ...rigs._realtime.boards import Board
from ...rigs._realtime.spares import Spare
from .._adapter import Scale
from .._aec_clamp.device import AECClamp
from .._prepare import PreparedAmplifier, prepare_amplifier
from .._virtual_amplifier.device import VirtualAmplifier
from .command import ElectrodeAssignment
from .other_channels import terminal_of


def is_virtual(clamp: AECClamp) -> bool:
    return isinstance(clamp.amplifier, VirtualAmplifier)


def prepare_amplifiers(
    clamps: Mapping[str, AECClamp], layout: ElectrodeAssignment, undo: ExitStack
) -> list[PreparedAmplifier]:
    """Make the loop's locked amplifiers ready, and let them settle. `undo` restores them."""
    amplifiers = [
        prepare_amplifier(clamps[name], undo, passive=name in layout.passive)
        for name in layout.electrodes
    ]
    for each in amplifiers:
        # A current added to a cell that is only recorded is none of the loop's concern.
        if found := (*each.settings.shifts, *(() if each.passive else each.settings.additions)):
            told = " ".join(finding.message for finding in found)
            raise InputError(
                f"{each.clamp.name()} cannot be in the loop, which would inject the wrong current. "
                f"{told}",
                code=found[0].code,
            )
    time.sleep(max(amplifier.settling for amplifier in amplifiers))
    return amplifiers


def board_of(
    amplifiers: Sequence[PreparedAmplifier],
    layout: ElectrodeAssignment,
    monitor: Mapping[str, Any] | None,
    real_time: bool,
    spares: Sequence[Spare] = (),
) -> NIBoard | VirtualBoard:
    """Describe the board. `monitor` is the config of a spare output."""
    if layout.monitor is not None and monitor is None:
        raise InputError(
            "The protocol copies a potential to a monitor output, and the config has none. Add a "
            "section 'monitorChannel' to it, or turn the monitor off."
        )
    first = amplifiers[0].clamp
    if is_virtual(first):
        # A rig that is given again stands for an ideal electrode in the same cell.
        rigs = [
            (first if amplifier.passive else amplifier.clamp).amplifier.rig
            for amplifier in amplifiers
        ]
        holding = [amplifier.holding for amplifier in amplifiers]
        return VirtualBoard(
            rigs, layout.timing, holding, real_time, paced=not real_time, spares=spares
        )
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
    return NIBoard([_headstage(amplifier) for amplifier in amplifiers], layout.timing, copy, spares)


def in_scan(board: Board, clamps: Sequence[AECClamp], name: str) -> tuple[Board, int]:
    """Put the one electrode of a real `board` among the inputs of `clamps`, and give its place."""
    if not isinstance(board, NIBoard):
        return board, 0
    stages = [
        board.headstages[0] if clamp.name() == name else Headstage(input=_input(clamp, Scale(1.0)))
        for clamp in clamps
    ]
    return replace(board, headstages=stages), [clamp.name() for clamp in clamps].index(name)


def _input(clamp: AECClamp, scale: Scale) -> Input:
    primary, daq = clamp.adapter.channels["primary"], clamp.dm.getDevice(clamp.adapter.daq_name)
    return Input(
        channel=primary["channel"],
        gain=1 / scale.gain,
        offset=-scale.offset / scale.gain,
        terminal=terminal_of(daq, primary.get("mode")),
        range=_reach(clamp.adapter.span("primary")),
    )


def _headstage(amplifier: PreparedAmplifier) -> Headstage:
    adapter, settings = amplifier.clamp.adapter, amplifier.settings
    source, command = _input(amplifier.clamp, settings.primary), adapter.channels["command"]
    if amplifier.passive:
        return Headstage(input=source, signal_path=settings.signal_path)
    output = Output(
        channel=command["channel"],
        gain=settings.command.gain,
        offset=settings.command.offset + settings.own_holding,
        range=_reach(adapter.span("command")),
    )
    path = settings.signal_path
    return Headstage(input=source, output=output, holding=amplifier.holding, signal_path=path)


def _reach(span: tuple[float, float]) -> float:
    return min(-span[0], span[1])
