"""The options of commands that run the loop. A board is used only when it is spelt out."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from ._console import note
from ._options import number_in

if TYPE_CHECKING:
    from ..rigs._realtime.boards import Board, NIBoard

_NEEDED = ("input", "output", "input_gain", "command_gain", "terminal")
_BOARD_ONLY = (*_NEEDED, "input_range", "output_range", "monitor")
# Each option's unit, that unit in SI, the range of sizes that rigs have, and an example. Outside
# the range, the number was more likely meant in another unit.
_USUAL = {
    "holding": ("pA", 1e-12, 2.5, math.inf, "-100, or -0.1nA"),
    "max_current": ("pA", 1e-12, 25, math.inf, "2000, or 2nA"),
    "rate": ("Hz", 1, 1000, math.inf, "10000, or 10kHz"),
    "rates": ("Hz", 1, 1000, math.inf, "10000, or 10kHz"),
    "electrode_resistance": ("MΩ", 1, 0.1, 1e4, "10"),
    "membrane_resistance": ("MΩ", 1, 1, 1e5, "500"),
}
_VIRTUAL_ONLY = ("preset", "real_time", "jitter")


def above_zero(unit: str | None = None) -> Any:
    """Return an argparse type for a positive number, or with `unit` a positive quantity."""
    parse = number_in(unit) if unit else float

    def number(text: str) -> float:
        if not 0 < (value := parse(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"{text!r} is not above zero")
        return value

    return number


def add_board_options(parser: argparse.ArgumentParser, preset: str, *, several: bool) -> None:
    """Add the options that `make_board` uses. With `several`, each takes a value an electrode."""
    add = parser.add_argument_group("the loop").add_argument
    add("--rate", type=above_zero("Hz"), metavar="HZ", help="ticks a second: 10000 or 10kHz")
    add(
        "--timing",
        choices=("hardware_timed", "on_demand"),
        default="hardware_timed",
        help="the board's clock (default), or the computer's for boards without that mode",
    )
    add("--seed", type=int, metavar="N", help="for the calibration's noise and the virtual rig")

    add = parser.add_argument_group("the virtual rig (used unless a board is named)").add_argument
    add(
        "--preset",
        metavar="NAME",
        help=f"sharp, patch, pyramidal, interneuron or model_cell (default: {preset})",
    )
    add(
        "--real-time", action="store_true", help="keep to the clock, and miss ticks as a board does"
    )
    add("--jitter", type=float, metavar="SHARE", help="uneven on-demand steps: 0.3 for ±30%%")
    parser.set_defaults(default_preset=preset)

    about = "The first five are all needed."
    about += " Give a value for each electrode, or one gain or range for all." * several
    group = parser.add_argument_group("an NI board (injects real current)", about)

    def each(*names: str, **options: Any) -> None:
        group.add_argument(*names, nargs="+" if several else 1, **options)

    each("--input", metavar="CHANNEL", help="carries the potential: Dev1/ai0")
    passive = ", or none for a passive electrode" * several
    each("--output", metavar="CHANNEL", help=f"commands the current: Dev1/ao0{passive}")
    each("--input-gain", type=float, metavar="V/V", help="amplifier's output: 10 for 10 mV/mV")
    each("--command-gain", type=number_in("pA"), metavar="PA/V", help="its command: 400, or 2nA")
    each("--terminal", choices=("rse", "nrse", "diff", "pseudo_diff"), help="the input's wiring")
    each("--input-range", type=number_in("V"), metavar="V", help="of the board (default: 10)")
    each("--output-range", type=number_in("V"), metavar="V", help="of the board (default: 10)")
    if several:
        group.add_argument("--monitor", metavar="CHANNEL", help="spare output for 10 times Vm")


def make_board(args: argparse.Namespace, holding: Sequence[float]) -> Board:
    """Return the board that the options describe, with an electrode for each `holding` (A)."""
    from ..rigs import VirtualBoard, VirtualRig

    _warn_of_slips(args)
    if on_board := [name for name in _BOARD_ONLY if getattr(args, name, None)]:
        if missing := [name for name in _NEEDED if not getattr(args, name)]:
            raise InputError(f"A board also needs {_flags(missing)}. None of these is guessed.")
        if mixed := [name for name in _VIRTUAL_ONLY if getattr(args, name)]:
            raise InputError(
                f"{_flags(mixed)} is for the virtual rig and {_flags(on_board[:1])} for a board. "
                "Leave one out."
            )
        return _ni_board(args, holding)
    seeds = [None if args.seed is None else args.seed + k for k in range(len(holding))]
    return VirtualBoard(
        [VirtualRig(args.preset or args.default_preset, seed=seed) for seed in seeds],
        args.timing,
        holding=holding,
        real_time=args.real_time,
        jitter=args.jitter or 0.0,
        seed=args.seed,
    )


def _warn_of_slips(args: argparse.Namespace) -> None:
    for name, (unit, size, low, high, example) in _USUAL.items():
        given = getattr(args, name, None)
        for value in filter(None, given if isinstance(given, list | tuple) else [given]):
            if not low * (1 - 1e-9) <= abs(value) / size <= high:
                note(
                    f"warning: {_flags([name])} is {value / size:g} {unit}, which is unusual. "
                    f"Check its unit: for example {example}."
                )


def name_of(args: argparse.Namespace) -> str:
    """Say what the options run on."""
    virtual = f"the virtual rig ({args.preset or args.default_preset})"
    return f"{', '.join(args.input) if args.input else virtual}, {args.timing.replace('_', ' ')}"


def one_each(name: str, values: Any, count: int) -> list[Any]:
    """Return a value for each of `count` electrodes, from as many or from one."""
    listed = list(values) if isinstance(values, list | tuple) else [values]
    if len(listed) not in (1, count):
        raise InputError(
            f"{name} has {len(listed)} values for {count} electrode(s). Give one each."
        )
    return listed * (count // len(listed))


def _ni_board(args: argparse.Namespace, holding: Sequence[float]) -> NIBoard:
    from ..rigs import Headstage, Input, Monitor, NIBoard, Output

    count = len(holding)
    if not len(args.input) == len(args.output) == count:
        raise InputError(
            f"There are {count} electrode(s), {len(args.input)} input(s) and {len(args.output)} "
            "output(s). Name an input and an output for each."
        )

    def value(name: str, k: int) -> Any:
        return one_each(_flags([name]), getattr(args, name) or 10.0, count)[k]

    stages = []
    for k, (reads, sends) in enumerate(zip(args.input, args.output, strict=True)):
        source = Input(
            channel=reads,
            gain=value("input_gain", k),
            terminal=value("terminal", k),
            range=value("input_range", k),
        )
        command = None
        if sends.lower() != "none":
            gain, limit = value("command_gain", k), value("output_range", k)
            command = Output(channel=sends, gain=gain, range=limit)
        stages.append(Headstage(input=source, output=command, holding=holding[k]))
    monitor = Monitor(channel=args.monitor) if getattr(args, "monitor", None) else None
    return NIBoard(stages, args.timing, monitor)


def _flags(names: Sequence[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)
