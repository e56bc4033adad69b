"""Checking a controller against the board that will run it, and imposing the board's limits."""

from __future__ import annotations

from dataclasses import replace

from ..._errors import InputError
from ..._path_match import Timing, mismatch
from ...clamp._controller import Controller
from ...clamp._rig_limits import RigLimits
from ...electrode._calibration.resample import at_scan_delay
from ...electrode._calibration.result import Calibration
from ...recording import SignalPath
from .boards import HARDWARE_TIMED, Board, NIBoard, VirtualBoard
from .port_daqmx import scan_delay


def checked_board(board: Board) -> Board:
    """Return `board`, or raise if it is not one."""
    if not isinstance(board, NIBoard | VirtualBoard):
        raise InputError(f"Expected an NIBoard or a VirtualBoard, not {board!r}.")
    return board


def path_of(board: Board, electrode: int, dt: float) -> SignalPath:
    """Return an electrode's path at ticks of `dt` (s), with its place in a real board's scan."""
    path = board.signal_path(electrode)
    if isinstance(board, VirtualBoard):
        return path
    return replace(path, scan_delay=scan_delay(board, electrode, dt))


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
    calibrations = [
        each and at_scan_delay(each, path_of(board, k, controller.dt).scan_delay)
        for k, each in enumerate(controller.calibrations)
    ]
    return limits.build(
        controller.mechanisms, calibrations, controller.settings, seeds=controller.seeds
    )


def _require_path(board: Board, electrode: int, calibration: Calibration) -> None:
    if not board.limits(electrode)[1]:
        raise InputError(f"Electrode {electrode} has no output, so it is passive. Give it None.")
    timing: Timing = "ignored" if isinstance(board, VirtualBoard) else "required"
    mismatch(calibration, board.signal_path(electrode), timing=timing).refuse(
        f"The calibration of electrode {electrode}",
        "Calibrate through the loop, with the present settings",
    )
