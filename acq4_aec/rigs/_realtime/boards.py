"""What a loop runs on: plain descriptions of an NI board's wiring, or of virtual rigs."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..._checks import finite
from ..._errors import AECError, AECWarning, InputError
from ...clamp._mechanisms.time_courses import MAX_CELLS
from ...recording import SignalPath
from .._simulator.parts import _within, require
from .._simulator.rig import VirtualRig
from .spares import Spare, checked_spares, of_kind

HARDWARE_TIMED, ON_DEMAND = "hardware_timed", "on_demand"
TERMINALS = ("rse", "nrse", "diff", "pseudo_diff")
# A gain's unit, that unit in SI, the sizes that amplifiers have, and an example. A resting cell
# fills a 10 V input at 140 V/V; commands go from tens of pA/V to an Axoclamp's 100 nA/V.
_USUAL_GAINS = {
    "input": ("V/V", 1.0, 1, 200, "10 V/V, which is 10 mV/mV"),
    "command": ("pA/V", 1e-12, 15, 1.5e5, "400 pA/V, or 2 nA/V"),
}


class LoopError(AECError):
    """The real-time loop, or its board, could not do what was asked."""


class UnsafeOutputError(LoopError):
    """The holding current could not be put back, so a current may still be flowing.

    Its `run` is the sweep as far as it got, or None.
    """

    def __init__(self, message: str, run: Any = None) -> None:
        super().__init__(message)
        self.run = run


@dataclass(frozen=True, kw_only=True)
class Input:
    """An analog input that carries a potential.

    Attributes
    ----------
    channel : str
        Such as "Dev1/ai0".
    gain : float
        Volts at the board for each volt at the electrode: 10 for 10 mV/mV.
    terminal : {"rse", "nrse", "diff", "pseudo_diff"}
        How it is wired. There is no default, because a wrong one gives plausible numbers.
    range : float
        The board reads up to plus and minus this (V).
    offset : float
        What the board reads when the electrode is at zero (V).
    """

    channel: str
    gain: float
    terminal: str
    range: float = 10.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        _name(self, "ai")
        _gain(self, 0.1, 1e4, "volts per volt: 10 mV/mV is 10")
        if doubt := unusual_gain("input", self.gain):
            warnings.warn(f"{self.channel}: {doubt}", AECWarning, stacklevel=3)
        _within(self, "volts at the board", range=(0.05, 42), offset=(-10, 10))
        object.__setattr__(self, "terminal", str(self.terminal).lower())
        _choice("Input.terminal", self.terminal, TERMINALS)

    @property
    def limit(self) -> float:
        """The largest potential that can be read in either direction (V)."""
        return (self.range - abs(self.offset)) / abs(self.gain)


@dataclass(frozen=True, kw_only=True)
class Output:
    """An analog output that commands a current.

    Attributes
    ----------
    channel : str
        Such as "Dev1/ao0".
    gain : float
        Amperes for each volt at the board: 4e-10 for 400 pA/V.
    range : float
        The board sends up to plus and minus this (V).
    offset : float
        The current that flows at zero volts (A): the amplifier's own holding current.
    """

    channel: str
    gain: float
    range: float = 10.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        _name(self, "ao")
        _gain(self, 1e-13, 1e-6, "amperes per volt: 400 pA/V is 4e-10")
        if doubt := unusual_gain("command", self.gain):
            warnings.warn(f"{self.channel}: {doubt}", AECWarning, stacklevel=3)
        _within(self, "volts at the board", range=(0.05, 12))
        _within(self, "amperes", offset=(-1e-6, 1e-6))

    @property
    def limit(self) -> float:
        """The largest current that can be sent in either direction (A)."""
        return self.range * abs(self.gain) - abs(self.offset)

    def volts(self, current: float) -> float:
        """Return the output (V) that makes `current` (A) flow.

        Returns
        -------
        float
        """
        return (current - self.offset) / self.gain


@dataclass(frozen=True, kw_only=True)
class Headstage:
    """One electrode.

    Attributes
    ----------
    input : Input
    output : Output, optional
        Without one the electrode is passive, and only records.
    holding : float
        The whole current (A) before and after a run, and after any failure.
    signal_path : SignalPath
        The amplifier's settings. The board fills in ``timing``.
    """

    input: Input
    output: Output | None = None
    holding: float = 0.0
    signal_path: SignalPath = field(default_factory=SignalPath)

    def __post_init__(self) -> None:
        require("Headstage.input", self.input, Input)
        if self.output is not None:
            require("Headstage.output", self.output, Output)
        require("Headstage.signal_path", self.signal_path, SignalPath)
        _holding(self.holding, self.output.limit if self.output else 0.0)


@dataclass(frozen=True, kw_only=True)
class Monitor:
    """A spare output that copies a compensated potential, for an oscilloscope.

    Attributes
    ----------
    channel : str
        Such as "Dev1/ao1". It goes back to 0 V after a run.
    electrode : int
        Whose potential, counted from 0.
    gain : float
        Volts at the board for each volt of membrane potential.
    range : float
        The copy clips at plus and minus this (V).
    """

    channel: str
    electrode: int = 0
    gain: float = 10.0
    range: float = 10.0

    def __post_init__(self) -> None:
        _name(self, "ao")
        _gain(self, 0.1, 1e4, "volts per volt")
        _within(self, "volts at the board", range=(0.05, 12))


@dataclass(frozen=True)
class NIBoard:
    """The channels of one National Instruments board that a loop uses.

    Attributes
    ----------
    headstages : sequence of Headstage
        One to six, in the order of the protocol's cells.
    timing : {"hardware_timed", "on_demand"}
    monitor : Monitor, optional
    spares : sequence
        Other devices' channels, which ACQ4's `DynamicClamp` fills in.

    Notes
    -----
    "hardware_timed" needs a PCI or PXI board with single-point mode. USB and network boards are
    refused in that mode, and warned of on demand.

    The inputs are converted in turn, 5 µs apart, or less where they would fill half a tick. A
    calibration that is used at another place in that scan is converted through its circuit, with
    the finding ``scan_moved``. For a fast pipette it is better to calibrate on the whole board, as
    in ``loop.calibrate(board, dt, electrode=1)``. Two electrodes, of which the second only records:

        first = Headstage(
            input=Input(channel="Dev1/ai0", gain=10, terminal="rse"),
            output=Output(channel="Dev1/ao0", gain=400e-12),
        )
        second = Headstage(input=Input(channel="Dev1/ai1", gain=10, terminal="rse"))
        board = NIBoard([first, second])
    """

    headstages: Sequence[Headstage]
    timing: str = HARDWARE_TIMED
    monitor: Monitor | None = None
    spares: Sequence[Spare] = ()

    def __post_init__(self) -> None:
        _members(self, "headstages", Headstage)
        _common(self, len(self.headstages))
        if all(stage.output is None for stage in self.headstages):
            raise InputError("Every electrode is passive. Give at least one an Output.")
        if self.monitor is not None:
            require("NIBoard.monitor", self.monitor, Monitor)
            _electrode("Monitor.electrode", self.monitor.electrode, len(self.headstages))
        names = [part.channel for part in self.inputs] + [name for name, _, _ in self.outputs]
        object.__setattr__(self, "spares", checked_spares(self.spares))
        names += [spare.channel for spare in self.spares if spare.kind in ("di", "do")]
        lower = [name.lower() for name in names]
        if twice := [name for name in names if lower.count(name.lower()) > 1]:
            raise InputError(f"{twice[0]} is named twice. Give each signal its own channel.")
        if len({name.split("/")[0] for name in lower}) > 1:
            raise InputError(f"{', '.join(names)} are on several boards. A loop uses one.")

    @property
    def device(self) -> str:
        """The board's name, such as "Dev1"."""
        return self.headstages[0].input.channel.split("/")[0]

    @property
    def inputs(self) -> list[Input]:
        """Each electrode's input, then the spare ones, which so never move an electrode's place."""
        spare = [
            Input(channel=s.channel, gain=1.0, terminal=s.terminal, range=s.range)
            for s in of_kind(self.spares, "ai")
        ]
        return [*(stage.input for stage in self.headstages), *spare]

    @property
    def outputs(self) -> list[tuple[str, float, float]]:
        """Each output's channel, range (V) and safe value (V), with the electrodes' first."""
        held = [(stage.output, stage.holding) for stage in self.headstages if stage.output]
        found = [(output.channel, output.range, output.volts(i)) for output, i in held]
        found += [(s.channel, s.range, s.holding) for s in of_kind(self.spares, "ao")]
        return [*found, (self.monitor.channel, self.monitor.range, 0.0)] if self.monitor else found

    @property
    def holding(self) -> tuple[float, ...]:
        """Each electrode's holding current (A)."""
        return tuple(float(stage.holding) for stage in self.headstages)

    def limits(self, electrode: int = 0) -> tuple[float, float]:
        """Return the largest potential that can be read (V) and current that can be sent (A).

        Returns
        -------
        volts, amperes : float
        """
        stage = self.headstages[electrode]
        return stage.input.limit, stage.output.limit if stage.output else 0.0

    def signal_path(self, electrode: int = 0) -> SignalPath:
        """Return the path that an electrode's calibration must have been measured through.

        Returns
        -------
        SignalPath
        """
        return replace(self.headstages[electrode].signal_path, timing=self.timing)

    def describe(self) -> dict[str, Any]:
        """Return the wiring as built-in values, which a run stores.

        Returns
        -------
        dict
        """
        return {"kind": "ni", **asdict(self)}


@dataclass(frozen=True)
class VirtualBoard:
    """Virtual rigs in place of a board. A run moves them on, as their own sweeps do.

    Attributes
    ----------
    rigs : sequence of VirtualRig
        One to six, in the order of the protocol's cells. A rig that is given again stands for an
        ideal passive electrode in the same cell.
    timing : {"hardware_timed", "on_demand"}
    holding : float or sequence of float
        The current (A) before and after a run, for all that inject or for each electrode.
    real_time : bool
        Keep to the computer's clock, and so miss ticks as a board would. Otherwise a run goes
        as fast as it can, and misses none.
    jitter : float
        On demand only: steps vary at random by up to this share of their length.
    seed : int, optional
        For the jitter.
    paced : bool
        Without `real_time`: go no faster than the clock. A busy computer then makes a run take
        longer, and still no tick is missed.
    spares : sequence
        As for an `NIBoard`. They lead nowhere.
    """

    rigs: Sequence[VirtualRig]
    timing: str = HARDWARE_TIMED
    holding: Any = 0.0
    real_time: bool = True
    jitter: float = 0.0
    seed: int | None = None
    paced: bool = False
    spares: Sequence[Spare] = ()

    def __post_init__(self) -> None:
        _members(self, "rigs", VirtualRig)
        _common(self, count := len(self.rigs))
        object.__setattr__(self, "spares", checked_spares(self.spares))
        _within(self, "shares of a step: ±30% is 0.3", jitter=(0, 0.5))
        if self.jitter and self.timing != ON_DEMAND:
            raise InputError("A board's clock has no jitter. Use timing='on_demand' with it.")
        if not isinstance(given := self.holding, Sequence):
            given = [self.holding if self.limits(k)[1] else 0.0 for k in range(count)]
        if len(given) != count:
            raise InputError(f"holding has {len(given)} values for {count} rig(s). Give one each.")
        held = tuple(_holding(value, self.limits(k)[1]) for k, value in enumerate(given))
        object.__setattr__(self, "holding", held)

    @property
    def owners(self) -> list[int]:
        """The electrodes that inject: the first on each rig."""
        return [k for k, rig in enumerate(self.rigs) if rig not in self.rigs[:k]]

    def limits(self, electrode: int = 0) -> tuple[float, float]:
        """Return the largest potential that can be read (V) and current that can be sent (A).

        Returns
        -------
        volts, amperes : float
        """
        amplifier = self.rigs[electrode].amplifier
        return amplifier.input_range, amplifier.output_range if electrode in self.owners else 0.0

    def signal_path(self, electrode: int = 0) -> SignalPath:
        """Return the path that an electrode's calibration must have been measured through.

        Returns
        -------
        SignalPath
        """
        return replace(self.rigs[electrode].signal_path, timing=self.timing)

    def describe(self) -> dict[str, Any]:
        """Return the rigs and the settings as built-in values, which a run stores.

        Returns
        -------
        dict
        """
        rigs = [rig._provenance(rig.time)["virtual_rig"] for rig in self.rigs]
        return {
            "kind": "virtual",
            **vars(self),
            "rigs": rigs,
            "spares": [*map(asdict, self.spares)],
        }


Board = NIBoard | VirtualBoard


def with_holding(board: Board, electrode: int, current: float) -> Board:
    """Return `board` with another holding current (A) on one electrode."""
    _electrode("electrode", electrode, len(board.holding))
    held = [current if k == electrode else old for k, old in enumerate(board.holding)]
    if isinstance(board, VirtualBoard):
        return replace(board, holding=held)
    stages = [replace(s, holding=i) for s, i in zip(board.headstages, held, strict=True)]
    return replace(board, headstages=stages)


def with_level(board: Board, channel: str, level: float) -> Board:
    """Return `board` with another holding level on one spare output."""
    spares = [replace(s, holding=level) if s.channel == channel else s for s in board.spares]
    return replace(board, spares=spares)


def unusual_gain(role: str, gain: float) -> str:
    """Word the doubt about an "input" gain (V/V) or a "command" gain (A/V), if there is one."""
    unit, size, low, high, example = _USUAL_GAINS[role]
    if low * (1 - 1e-9) <= abs(gain) / size <= high * (1 + 1e-9):
        return ""
    return (
        f"the {role} gain is {gain / size:g} {unit}, which is unusual. Check its unit: an "
        f"amplifier has, for example, {example}."
    )


def _name(part: Input | Output | Monitor, kind: str) -> None:
    name = str(part.channel).strip().lstrip("/")  # ACQ4 writes "/Dev1/ai0".
    if not re.fullmatch(rf"[\w-]+/{kind}\d+", name, re.IGNORECASE):
        raise InputError(
            f"{type(part).__name__}.channel is {part.channel!r}. Name one channel, as in "
            f"'Dev1/{kind}0'."
        )
    object.__setattr__(part, "channel", name)


def _gain(part: Input | Output | Monitor, low: float, high: float, unit: str) -> None:
    name = f"{type(part).__name__}.gain"
    if not low <= abs(gain := finite(name, part.gain)) <= high:
        raise InputError(f"{name} is {gain:g}, outside {low:g} to {high:g}. Give it in {unit}.")
    object.__setattr__(part, "gain", gain)


def _choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")


def _holding(current: object, limit: float) -> float:
    if abs(value := finite("holding", current)) > limit:
        raise InputError(
            f"The holding current, {value:g} A, is beyond the output's range of "
            f"±{limit * 1e9:g} nA. Give it in amperes: 100 pA is 1e-10."
        )
    return value


def _members(board: Board, name: str, kind: type) -> None:
    given = getattr(board, name)
    members = tuple(given) if isinstance(given, Sequence) else (given,)
    for member in members:
        require(f"Each of {type(board).__name__}.{name}", member, kind)
    object.__setattr__(board, name, members)


def _common(board: Board, electrodes: int) -> None:
    _choice("timing", board.timing, (HARDWARE_TIMED, ON_DEMAND))
    if not 1 <= electrodes <= MAX_CELLS:
        raise InputError(f"A loop takes 1 to {MAX_CELLS} electrodes, not {electrodes}.")


def _electrode(name: str, index: object, count: int) -> None:
    if not isinstance(index, int) or not 0 <= index < count:
        raise InputError(f"{name} is {index!r}. The electrodes are numbered 0 to {count - 1}.")
