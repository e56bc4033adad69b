"""``acq4-aec check``: prove the loop on a model cell."""

from __future__ import annotations

import argparse
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from . import _options
from ._board_options import above_zero, add_board_options, make_board, name_of
from ._console import add_command, note, print_json, print_rows, progress

if TYPE_CHECKING:
    from ..rigs._realtime.board_check import BoardCheckReport

_EXAMPLE = """\
acq4-aec check
acq4-aec check --input Dev1/ai0 --output Dev1/ao0 --terminal rse --input-gain 10 --command-gain 400"""  # noqa: E501


def register(subparsers: Any) -> None:
    """Add the command."""
    summary = "Test the dynamic clamp's timing, gains and accuracy on a model cell."
    parser = add_command(subparsers, "check", _run, summary, _EXAMPLE)
    add = parser.add_argument_group("the test").add_argument
    for part, usual in (("electrode", 10), ("membrane", 500)):
        add(
            f"--{part}-resistance",
            type=above_zero(),
            metavar="MOHM",
            help=f"of the model cell, in MΩ (default: {usual}, or the virtual rig's own)",
        )
    add(
        "--rates",
        nargs="+",
        type=above_zero("Hz"),
        default=(10e3, 20e3, 50e3),
        metavar="HZ",
        help="the rates to time (default: 10kHz 20kHz 50kHz)",
    )
    add(
        "--duration",
        type=above_zero("s"),
        default=2.0,
        metavar="SECONDS",
        help="of each rate's trial, and of the calibration (default: 2)",
    )
    _options.add_electrode_options(parser)
    add_board_options(parser, "model_cell", several=False)


def _run(args: argparse.Namespace) -> int:
    from ..rigs import Loop, VirtualBoard
    from ..rigs._realtime.board_check import ModelCell, bring_up

    known = _options.electrode_settings(args)
    board, rate = make_board(args, [0.0]), args.rate or 10e3
    nominal = ModelCell(10e6, 500e6)
    if isinstance(board, VirtualBoard):
        rig = board.rigs[0]
        membrane = rig.cell.input_resistance or 1.0
        nominal = ModelCell(rig.electrode.resistance, membrane, rig.cell.rest)
    cell = ModelCell(
        1e6 * (args.electrode_resistance or 0) or nominal.electrode,
        1e6 * (args.membrane_resistance or 0) or nominal.membrane,
        nominal.rest,
    )
    with Loop() as loop:
        options = {
            "duration": args.duration,
            "seed": args.seed,
            **known,
            "progress": lambda words, _: progress(words),
        }
        report = bring_up(loop, board, cell, rate, args.rates, **options)
    if args.json:
        head = {"passed": not report.problems, "rate": rate, "board": board.describe()}
        print_json({**head, "model_cell": cell, **asdict(report)})
    else:
        print(
            f"Checked {name_of(args)}, at {rate / 1e3:g} kHz, against "
            f"{cell.electrode / 1e6:g} MΩ into {cell.membrane / 1e6:g} MΩ"
        )
        print_rows(_rows(report))
        print("Failed." if report.problems else "Passed.", flush=True)
    if isinstance(board, VirtualBoard) and (report.highest_rate or 0) < rate:
        note(f"warning: as it is now, this computer would not hold {rate / 1e3:g} kHz on a board.")
    for problem in report.problems:
        note(f"acq4-aec check: {problem}")
    return int(bool(report.problems))


def _rows(report: BoardCheckReport) -> dict[str, object]:
    rows: dict[str, object] = {
        f"At {row['rate'] / 1e3:g} kHz": row.get("error")
        or (
            f"{row['missed_ticks']} missed ticks ({row['missed_share']:.2%}), worst gap "
            f"{row['worst_gap'] * 1e3:.3g} ms, 99% of cycles within {row['cycle_99'] * 1e6:.1f} µs"
        )
        for row in report.rates
    }
    rows["Highest rate held"] = "none of these"
    for label, value, size, form in (
        ("Highest rate held", report.highest_rate, 1e3, "{:g} kHz"),
        ("Offset", report.offset, 1e-3, "{:+.2f} mV"),
        ("Gain", report.gain, 1.0, "{:.3f} of nominal"),
        ("Loop delay", report.loop_delay, 1e-6, "{:.0f} µs"),
        ("Electrode resistance", report.electrode_resistance, 1e6, "{:.2f} MΩ"),
        ("Largest conductance", report.max_conductance, 1e-9, "{:.0f} nS"),
    ):
        if value is not None:
            rows[label] = form.format(value / size)
    if known := report.conductance:
        rows[f"Under {known['g'] * 1e9:.3g} nS"] = (
            f"{known['measured'] * 1e3:.2f} mV; theory gives {known['expected'] * 1e3:.2f} mV"
        )
    return rows
