"""Playing a current through the loop's own path, which is how its electrodes are calibrated."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import Array, sample_count, signal
from ..._errors import AECWarning, CancelledError, InputError
from ...clamp._run import _timing
from ...recording import Recording
from .board_limits import path_of
from .boards import HARDWARE_TIMED, Board, LoopError, _electrode, with_holding
from .messages import OPEN_LOOP_COLUMNS, SweepJob, timing_of
from .regrid import regrid

if TYPE_CHECKING:
    from .loop import Loop
    from .watchdog import Watchdog

_EVEN = 1e-3  # ticks; smaller errors in the times are left alone
_NOTABLE, _TOO_MANY = 0.05, 0.5  # shares of the ticks that were missed


class LoopRig:
    """One electrode of a board, in open loop. Made by `Loop.rig`.

    Attributes
    ----------
    timing : dict
        That of the last sweep, with the keys of `ClampRun.timing`.
    holding : float
        The board's holding current (A).
    voltage_limit, current_limit : float
        The largest potential that can be read (V) and current that can be sent (A).
    on_progress : callable or None
        Called during each sweep with the fraction of it that has passed.
    on_samples : callable or None
        Called with each sweep's voltage and current, and True.
    """

    def __init__(
        self, loop: Loop, board: Board, electrode: int, cancelled: Callable[[], bool] | None
    ) -> None:
        _electrode("electrode", electrode, len(board.holding))
        if not board.limits(electrode)[1]:
            raise InputError(f"Electrode {electrode} is passive, and cannot inject a current.")
        self._loop, self._board, self._electrode = loop, board, electrode
        self.cancelled = cancelled or (lambda: False)
        self.holding = board.holding[electrode]
        self.voltage_limit, self.current_limit = board.limits(electrode)
        self.timing: dict = {}
        self.on_progress: Callable[[float], None] | None = None
        self.on_samples: Callable[[Array, Array, bool], None] | None = None

    def record(self, current: ArrayLike, dt: float, *, holding: float | None = None) -> Recording:
        """Inject `current` (A, holding included) at ticks of `dt` (s), and return the raw sweep.

        `holding` (A) flows before and after it; by default it is the board's. The recording has
        the current that really went out, which stands still during a stall. If samples were uneven
        or missed, its voltage is moved onto even ticks, and its provenance says so.
        """
        rows, holding = self._play(current, dt, holding)
        missed = self.timing["missed_ticks"] / np.size(current)
        if missed > _NOTABLE:
            message = (
                f"{missed:.0%} of the ticks were missed at {1e-3 / dt:g} kHz. Lower the rate, or "
                "close other programs."
            )
            if missed > _TOO_MANY:
                raise LoopError(message)
            warnings.warn(message, AECWarning, stacklevel=2)
        clocked = self._board.timing == HARDWARE_TIMED
        voltage, sent, moved = _on_ticks(rows, np.size(current) + 1, holding, dt, clocked)
        if self.on_samples is not None:
            self.on_samples(voltage[1:], sent[1:], True)
        details = {"timing": self.timing, "regridded": moved, "board": self._board.describe()}
        return Recording(
            voltage[1:],
            sent[1:],
            dt,
            holding=holding,
            signal_path=path_of(self._board, self._electrode, dt),
            provenance={"source": "real-time loop", "loop": details},
        )

    def pace(self, duration: float, dt: float) -> dict:
        """Cycle at the holding current for `duration` (s), and return the `timing`."""
        self._play(
            np.full(sample_count(duration, dt), self._board.holding[self._electrode]), dt, None
        )
        return self.timing

    def _play(self, current: ArrayLike, dt: float, holding: float | None) -> tuple[Array, float]:
        """Return the loop's rows and the holding current, and set `timing`."""
        board, k = self._board, self._electrode
        board = board if holding is None else with_holding(board, k, holding)
        current = signal("current", current)
        dt = Recording(np.zeros(current.size), current, dt).dt  # This checks units and rate.
        if (peak := np.abs(current).max()) > (limit := board.limits(k)[1]):
            raise InputError(
                f"The current reaches {peak * 1e9:.3g} nA, beyond the output's range of "
                f"±{limit * 1e9:.3g} nA. Nothing was injected. Lower it."
            )
        # A clocked output needs one tick to load its first value.
        stimulus = np.append(board.holding[k], current)
        job = SweepJob(
            board=board,
            dt=dt,
            ticks=stimulus.size,
            columns=OPEN_LOOP_COLUMNS,
            stimulus=stimulus,
            electrode=k,
        )
        watch = self._loop._submit(job, lambda *_: self._ask())

        def poll() -> None:
            self._ask()
            if self.on_progress is not None:
                self.on_progress(int(watch.header["rows"]) / job.ticks)

        try:
            self._loop.start()
            self._loop._wait(watch, poll)
        finally:
            self._loop._discard()
        _require_complete(watch)
        rows = watch.rows[: watch.header["rows"]].copy()
        self.timing = {**_timing(rows[:, 1] * dt, dt), **timing_of(job, watch.header, watch.ending)}
        self.timing["missed_ticks"] = job.ticks - len(rows)
        return rows, board.holding[k]

    def _ask(self) -> None:
        if self.cancelled():
            raise CancelledError


def _require_complete(watch: Watchdog) -> None:
    if watch.unsafe is not None:
        raise watch.unsafe
    if watch.ending.kind == "stopped":
        raise CancelledError
    if watch.ending.kind != "completed":
        raise LoopError(str(watch.ending.reason))


def as_sampled(rows: Array, count: int, holding: float, clocked: bool) -> tuple[Array, Array]:
    """Return voltage and current for each of `count` ticks. A missed sample is NaN."""
    tick, _, written_at, raw, sent = rows.T
    voltage = np.full(count, np.nan)
    voltage[tick.astype(int)] = raw
    # Each tick's current is the last one to have gone out by it, or in it.
    source = np.searchsorted(written_at if clocked else tick, np.arange(count), side="right")
    return voltage, np.append(holding, sent)[source]


def _on_ticks(
    rows: Array, count: int, holding: float, dt: float, clocked: bool
) -> tuple[Array, Array, bool]:
    """Return voltage and current for each of `count` ticks, and whether they had to be moved."""
    tick, read_at, written_at, raw, _ = rows.T
    tick, ticks = tick.astype(int), np.arange(count, dtype=np.float64)
    voltage, current = as_sampled(rows, count, holding, clocked)
    if tick.size == count and np.ptp(read_at - tick) < _EVEN and np.ptp(written_at - tick) < _EVEN:
        return raw, current, False
    if not np.isfinite(raw).all():
        raise LoopError("The input gave values that are not numbers. Check the board.")
    taken, begun = ticks.copy(), ticks.copy()
    if not clocked:
        usual = np.median(read_at - tick)
        taken[tick], begun[tick] = read_at - usual, written_at - usual
        begun[:] = np.maximum.accumulate(begun)
    return regrid(voltage, taken * dt, current, begun * dt, holding, dt), current, True
