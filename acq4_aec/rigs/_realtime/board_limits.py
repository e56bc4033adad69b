"""Fitting a controller to the board that will run it."""

from __future__ import annotations

from dataclasses import replace

from ..._errors import InputError, PathMismatchError
from ...clamp._controller import Controller
from ...electrode._calibration.result import Calibration
from .boards import HARDWARE_TIMED, Board, NIBoard, VirtualBoard


def checked_board(board: Board) -> Board:
    """Return `board`, or raise if it is not one."""
    if not isinstance(board, NIBoard | VirtualBoard):
        raise InputError(f"Expected an NIBoard or a VirtualBoard, not {board!r}.")
    return board


def fitted_to(board: Board, controller: Controller, reset: bool) -> Controller:
    """Return a copy of `controller` with what `board` imposes, or raise if they do not match."""
    if not isinstance(controller, Controller):
        raise InputError(f"Expected a Controller, not {controller!r}.")
    if (cells := len(controller.calibrations)) != len(checked_board(board).holding):
        raise InputError(
            f"The controller has {cells} cell(s) and the board {len(board.holding)} electrode(s). "
            "Give a calibration for each electrode, or None for a passive one."
        )
    ranges, limits = [], []
    for k, (own, cal) in enumerate(zip(controller._cells, controller.calibrations, strict=True)):
        volts, amperes = board.limits(k)
        if own.holding and own.holding != board.holding[k]:
            raise InputError(
                f"The protocol holds cell {k} at {own.holding * 1e12:g} pA, and the board at "
                f"{board.holding[k] * 1e12:g} pA. Make them agree, or leave the protocol's out."
            )
        if cal is not None:
            _require_path(board, k, cal)
        ranges.append(min(own.input_range or volts, volts))
        limits.append(min(own.max_current, amperes or own.max_current))
    controller.reset(None if reset else controller.seeds)
    return controller._variant(
        "loop",
        holding=list(board.holding),
        input_range=ranges,
        max_current=limits,
        latency=int(board.timing == HARDWARE_TIMED),
    )


def _require_path(board: Board, electrode: int, calibration: Calibration) -> None:
    if not board.limits(electrode)[1]:
        raise InputError(f"Electrode {electrode} has no output, so it is passive. Give it None.")
    path = board.signal_path(electrode)
    if isinstance(board, VirtualBoard):  # A simulation aligns input and output alike in every mode.
        path = replace(path, timing=None)
    found = calibration.signal_path.differences(path)
    if path.timing and calibration.signal_path.timing is None:
        found.append(f"timing was unknown and is {path.timing}")
    if found:
        raise PathMismatchError(
            f"The calibration of electrode {electrode} belongs to another signal path: "
            f"{'; '.join(found)}. Calibrate through the loop, with the present settings."
        )
