"""Checking a controller against the board that will run it, and imposing the board's limits."""

from __future__ import annotations

from ..._errors import InputError
from ..._path_match import Timing, mismatch
from ...clamp._controller import Controller
from ...clamp._rig_limits import RigLimits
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
    for k, calibration in enumerate(controller.calibrations):
        if calibration is not None:
            _require_path(board, k, calibration)
    volts, amperes = zip(*map(board.limits, range(cells)), strict=True)
    latency = int(board.timing == HARDWARE_TIMED)
    controller.reset(None if reset else controller.seeds)
    limits = RigLimits(voltage=volts, current=amperes, holding=board.holding, latency=latency)
    return limits.copy_of(controller)


def _require_path(board: Board, electrode: int, calibration: Calibration) -> None:
    if not board.limits(electrode)[1]:
        raise InputError(f"Electrode {electrode} has no output, so it is passive. Give it None.")
    timing: Timing = "ignored" if isinstance(board, VirtualBoard) else "required"
    mismatch(calibration, board.signal_path(electrode), timing=timing).refuse(
        f"The calibration of electrode {electrode}",
        "Calibrate through the loop, with the present settings",
    )
