"""``acq4-aec clamp``: run a dynamic-clamp protocol without ACQ4."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import AECError, FileError, InputError
from . import _options
from ._board_options import above_zero, add_board_options, make_board, name_of, one_each
from ._console import add_command, format_findings, note, print_json, print_rows, progress

if TYPE_CHECKING:
    from ..clamp import ClampRun, Margin
    from ..electrode._calibration.result import Calibration
    from ..rigs import Loop
    from ..rigs._realtime.boards import Board

_EXAMPLE = """\
acq4-aec clamp config_examples/virtual/protocols/DynamicClamp/shunt --plot
acq4-aec clamp shunt.json --input Dev1/ai0 --output Dev1/ao0 --terminal rse --input-gain 10 --command-gain 400"""  # noqa: E501


def register(subparsers: Any) -> None:
    """Add the command."""
    summary = "Run a dynamic-clamp protocol on the virtual rig or an NI board."
    parser = add_command(subparsers, "clamp", _run, summary, _EXAMPLE)
    parser.add_argument(
        "file", metavar="PROTOCOL", help="a JSON or Task Runner protocol, or a stored run to repeat"
    )
    add = parser.add_argument_group("the run").add_argument
    add("--duration", type=above_zero("s"), metavar="SECONDS", help="default: the protocol's")
    add(
        "--calibration",
        dest="calibrations",
        nargs="+",
        metavar="FILE",
        help="one for each electrode that injects (default: calibrate first, with 5 s of noise)",
    )
    current = _options.number_in("pA")
    add("--holding", nargs="+", type=current, metavar="PA", help="default: the protocol's, or 0")
    add(
        "--max-current", type=above_zero("pA"), metavar="PA", help="default: the protocol's, or 2nA"
    )
    add(
        "--blank",
        dest="blanking",
        nargs=2,
        action="append",
        type=_options.number_in("s"),
        metavar=("START", "STOP"),
        help="ignore the input, on the last current: 0.1 0.102, or 100ms 102ms (repeatable)",
    )
    add("--track", action="store_true", help="follow the electrode with a weak probe as it drifts")
    add("--allow-unstable", action="store_true", help="run above the largest stable conductance")
    _options.add_output_options(
        parser,
        "file or folder for the run (default: NAME_run.ma, in this folder)",
        "the run",
        flags=("-o", "--out"),  # --output is the board's channel.
    )
    _options.add_electrode_options(parser)
    add_board_options(parser, "sharp", several=True)
    parser.set_defaults(current=None, sweep=0)  # The shared output options ask for these.


def _run(args: argparse.Namespace) -> int:
    from .._acq4_config.read_protocol import read_protocol
    from .._checks import positive
    from ..clamp import Controller
    from ..clamp._preview import cells_needed
    from ..clamp._protocol import protocol_parts
    from ..clamp._settings import FACTORS, split_settings
    from ..io._files import existing_file
    from ..rigs import Loop

    # Whatever can be wrong with the files is found before any current flows.
    path = existing_file(args.file)
    protocol = read_protocol(path)
    mechanisms, settings = protocol_parts(protocol, path.parent)
    if (duration := args.duration or protocol.get("duration")) is None:
        raise InputError(f'{path} has no "duration". Add one in seconds, or give --duration.')
    duration = positive("The protocol's duration", duration)
    count = len(args.input) if args.input else max(cells_needed(mechanisms), 1)
    if count < cells_needed(mechanisms):
        raise InputError(f"The protocol has {cells_needed(mechanisms)} cells. Name as many inputs.")
    names = "holding", "max_current", "allow_unstable", "blanking", "track"
    for name in FACTORS:  # A stored run's estimate is of the electrode that it had.
        settings.pop(name, None)
    given = {name: getattr(args, name) for name in names}
    settings |= {name: value for name, value in given.items() if value}
    settings["holding"] = one_each("holding", settings.get("holding", 0.0), count)
    settings["latency"] = int(args.timing == "hardware_timed")
    split_settings(settings, count)
    board = make_board(args, settings["holding"])
    out = _output(args)
    plot = _options.plot_path(args, out)

    with Loop(recovery=out.parent) as loop:
        calibrations = _calibrations(args, loop, board, protocol.get("rate"))
        controller = Controller(mechanisms, calibrations, **settings)
        margins = controller.margins(duration)
        loop.prepare(board, controller, duration)
        progress(f"Running for {duration:g} s (Ctrl+C stops, and keeps the data)")
        run, out = _run_and_save(loop, out, args)
    if plot:
        inputs = _options.input_files(args)
        _options.write_figure(run.plot(), plot, overwrite=args.overwrite, inputs=inputs)
    _report(args, run, margins, out, plot)
    if run.tripped:
        note(f"acq4-aec clamp: {run.tripped} The holding current is on, and the data is kept.")
    return int(bool(run.tripped))


def _output(args: argparse.Namespace) -> Path:
    from ..io._files import check_output

    out = _options.output_path(args, "run", ".ma")
    if out.suffix.lower() != ".ma":
        raise FileError(f"A run is stored as a MetaArray. Give {out} the suffix .ma.")
    return check_output(out, overwrite=args.overwrite, inputs=args.calibrations or ())


def _calibrations(
    args: argparse.Namespace, loop: Loop, board: Board, rate: Any
) -> list[Calibration | None]:
    from .._checks import positive
    from ..electrode._calibration.acquire import PATCH_RATE
    from ..electrode._calibration.result import Calibration

    active = [k for k in range(len(board.holding)) if board.limits(k)[1]]
    rate = args.rate or (None if rate is None else positive("The protocol's rate", rate))
    known, found = _options.electrode_settings(args), {}
    dt = 1 / (rate or (PATCH_RATE if args.electrode == "patch" else 10e3))
    if args.calibrations:
        if any(known.values()):
            raise InputError(
                "--electrode and --amplifier are for a new calibration. Leave them out, or "
                "--calibration."
            )
        if len(args.calibrations) != len(active):
            raise InputError(f"Give {len(active)} calibration(s): one for each that injects.")
        found = dict(zip(active, map(Calibration.load, args.calibrations), strict=True))
    for k in active:
        if k not in found:
            progress(f"Calibrating electrode {k}")
            found[k] = loop.calibrate(
                board, dt, k, kind=args.electrode, amplifier=known["amplifier"], seed=args.seed
            )
        elif rate and (differences := found[k].mismatches(1 / rate, found[k].signal_path)):
            raise InputError(
                f"The calibration does not fit: {differences[0]}. Leave --calibration out, or "
                "give its rate with --rate."
            )
        if found[k].findings:
            note(format_findings(found[k].findings))
    return [found.get(k) for k in range(len(board.holding))]


def _run_and_save(loop: Loop, out: Path, args: argparse.Namespace) -> tuple[ClampRun, Path]:
    """Return the run and where it is. Ctrl+C or a failure is raised only once it is stored."""
    from .._interrupts import interrupts_deferred
    from ..rigs import UnsafeOutputError

    failure: BaseException | None = None

    def interrupted() -> None:
        nonlocal failure
        loop.stop()
        failure = failure or KeyboardInterrupt()
        with suppress(RuntimeError):  # The signal broke into another line on its way out.
            note("Stopped. Saving the run: please wait.")

    with interrupts_deferred(interrupted):
        try:
            loop.start()
            if failure is not None:
                loop.stop()
            run = loop.result()
        except (KeyboardInterrupt, UnsafeOutputError) as error:
            loop.stop()
            run, failure = getattr(error, "run", None) or loop.result(), error
        progress("Saving")
        out = _save(run, out, args, loop)
        if failure is not None:
            note(f"The run so far is in {out}")
            raise failure
    return run, out


def _save(run: ClampRun, out: Path, args: argparse.Namespace, loop: Loop) -> Path:
    from ..io._stored.recovery import save_copy
    from ..io._stored.run import save_run

    with loop._saving():
        try:
            return save_run(run, out, overwrite=args.overwrite, inputs=_options.input_files(args))
        except AECError as error:  # A sweep cannot be taken again.
            note(f"warning: {error}")
            return save_copy(run)


def _report(
    args: argparse.Namespace, run: ClampRun, margins: Sequence[Margin], out: Path, plot: Path | None
) -> None:
    from .._mapped import statistics
    from ..clamp._run import guard_summary

    cells: list[dict[str, Any]] = [
        {
            "electrode_resistance": calibration and calibration.electrode_resistance,
            **dict(zip(("mean_voltage", "sd_voltage"), statistics(voltage), strict=False)),
            "peak_current": statistics(current)[2],
            "conductance_error": margin.error if math.isfinite(margin.error) else None,
        }
        for calibration, voltage, current, margin in zip(
            run.calibrations, run.voltages, run.currents, margins, strict=True
        )
    ]
    if run.electrode_resistances is not None:
        for cell, followed in zip(cells, run.electrode_resistances, strict=True):
            cell["last_resistance"] = followed[-1] or None
    duration = run.times[-1] + run.dt
    timing = {key: value for key, value in run.timing.items() if not isinstance(value, list)}
    if findings := run.check():
        note(format_findings(findings))
    if args.json:
        head = {"input": args.file, "duration": duration, "dt": run.dt, "tripped": run.tripped}
        head |= {k: getattr(run, k) for k in ("time_at_limit", "artefacts", "input_tests")}
        head["findings"] = findings
        tail = {"seeds": run.seeds, "timing": timing, "output": out, "plot": plot}
        print_json({**head, "cells": cells, **tail})
        return
    print(f"{args.file}: {duration:.4g} s at {1e-3 / run.dt:g} kHz on {name_of(args)}")
    rows = {"Mechanisms": ", ".join(run.conductances) or "none"}
    for k, cell in enumerate(cells):
        resistance = cell["electrode_resistance"]
        rows[f"Cell {k}"] = (
            f"{cell['mean_voltage'] * 1e3:.2f} ± {cell['sd_voltage'] * 1e3:.2f} mV, "
            + ("passive" if resistance is None else f"Re {resistance / 1e6:.1f} MΩ")
            + f", up to {cell['peak_current'] * 1e9:.3g} nA" * (resistance is not None)
        )
        if resistance is not None:
            rows[f"Conductance {k}"] = str(margins[k])
    rows["Timing"] = (
        f"{timing['missed_ticks']} missed ticks, worst gap {timing['worst_gap'] * 1e3:.3g} ms"
    )
    rows["Guards"] = guard_summary(run)
    print_rows(rows)
    print(f"Saved {out}" + (f" and {plot}" if plot else ""), flush=True)
