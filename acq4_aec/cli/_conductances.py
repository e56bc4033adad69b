"""``acq4-aec conductances``: synaptic conductances from one voltage trace."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from .._errors import FileError, InputError
from . import _options
from ._console import add_command, format_findings, print_json, print_rows, progress

if TYPE_CHECKING:
    from ..analysis._conductances.result import ConductanceEstimate
    from ..analysis._passive_cell import PassiveCell
    from ..electrode._calibration.result import Calibration
    from ..recording import Recording

_EXAMPLE = """\
acq4-aec conductances Clamp1.ma --capacitance 400 --leak 13.4 --rest -80 --input-resistance 10
acq4-aec conductances 003/Clamp1.ma --calibration electrode.ma --injected 0 --plot"""

# Flag: the keyword of estimate_conductances, the unit of a bare number, and the help.
_KEYWORDS = {
    "--input-resistance": ("input_resistance", "MΩ", "during the activity (default: estimate it)"),
    "--reversal-e": ("reversal_e", "mV", "excitatory reversal potential (default: 0)"),
    "--reversal-i": ("reversal_i", "mV", "inhibitory reversal potential (default: -75)"),
    "--tau-e": ("tau_e", "ms", "excitatory time constant (default: 2.728)"),
    "--tau-i": ("tau_i", "ms", "inhibitory time constant (default: 10.49)"),
    "--filter-cutoff": ("filter_cutoff", "Hz", "the amplifier's low-pass (default: the file's)"),
    "--start": ("start", "s", "leave out the time before this"),
    "--stop": ("stop", "s", "leave out the time after this"),
}
_CELL = {
    "capacitance": ("pF", "membrane capacitance"),
    "leak": ("nS", "conductance without synaptic input"),
    "rest": ("mV", "resting potential without synaptic input"),
}
# A bare number outside these sizes was meant in SI.
_PLAUSIBLE = {"pF": 1e-2, "nS": 1e-3, "MΩ": 1e-2, "mV": 0.25, "ms": 0.05, "pA": 1e-3}
_LARGEST = 1e5  # of any bare number; it catches only mistakes of unit


def _typed(unit: str) -> Callable[[str], float]:
    """Return an argparse type for a number in `unit`, or one followed by a like unit."""

    def convert(text: str) -> float:
        value, size = _options.number_in(unit)(text), 0.0
        with suppress(ValueError):  # It has a unit of its own.
            size = abs(float(text))
        if size and unit in _PLAUSIBLE and not _PLAUSIBLE[unit] <= size <= _LARGEST:
            raise argparse.ArgumentTypeError(
                f"{text} {unit} is implausible. A bare number is in {unit}; or add its unit"
            )
        return value

    return convert


def register(subparsers: Any) -> None:
    """Add the command."""
    summary = "Estimate the mean and SD of synaptic conductances from one trace (VmT)."
    parser = add_command(subparsers, "conductances", _run, summary, _EXAMPLE)
    add = parser.add_argument_group("the cell at rest").add_argument
    for name, (unit, text) in _CELL.items():
        add(f"--{name}", type=_typed(unit), metavar=unit, help=text)
    add(
        "-c",
        "--calibration",
        metavar="FILE",
        help="gives those of the three that are left out, and compensates a raw sweep "
        "(default: the recording's own)",
    )
    add = parser.add_argument_group("estimation").add_argument
    for flag, (_, unit, text) in _KEYWORDS.items():
        add(flag, type=_typed(unit), metavar=unit.replace("Ω", "Ohm"), help=text)
    add(
        "--injected",
        type=lambda text: text if text == "recorded" else _typed("pA")(text),
        metavar="pA",
        help="a constant, where no current was recorded or in its place; or 'recorded'",
    )
    add(
        "--method",
        choices=("kalman", "paper"),
        default="kalman",
        help="kalman (the default) models recording noise and the filter; paper does not",
    )
    add("--smoothing", type=float, metavar="SAMPLES", help="SD of the paper's Gaussian filter")
    add(
        "--spike-window",
        type=_typed("ms"),
        nargs=2,
        metavar=("BEFORE", "AFTER"),
        help="ms cut out around each spike (default: 3 20)",
    )
    _options.add_input_options(parser, "the recording", stretch=False)
    _options.add_output_options(
        parser,
        out="file (.json) or folder for the result (default: it is only printed)",
        plot="the trace, the conductances and the fit",
    )


def _run(args: argparse.Namespace) -> int:
    from ..analysis._conductances.estimate import estimate_conductances

    out = plot = None
    if args.out or args.plot is not None:
        named = _options.output_path(args, "conductances", ".json")
        if named.suffix.lower() != ".json":
            raise FileError(f"The result cannot be saved as {named}. End its name in .json.")
        out, plot = named if args.out else None, _options.plot_path(args, named)

    progress(f"Reading {args.file}")
    recording = _read(args)
    calibration = _calibration(args, recording)
    junction = recording.provenance.get("dynamic_clamp", {}).get("junction_potential", 0.0)
    cell = _cell(args, calibration, junction)
    if calibration is not None and recording.raw is None:
        recording = calibration.compensate(recording)
    names = ("method", "smoothing", "spike_window", *(row[0] for row in _KEYWORDS.values()))
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    progress("Estimating")
    estimate = estimate_conductances(recording, cell, current=args.injected, **given)
    if out:
        estimate.save(out, overwrite=args.overwrite)
    if plot:
        progress("Drawing")
        inputs = _options.input_files(args)
        _options.write_figure(estimate.plot(), plot, overwrite=args.overwrite, inputs=inputs)
    if args.json:
        print_json({"input": args.file, **estimate.to_dict(), "output": out, "plot": plot})
        return 0
    _print(args.file, estimate)
    if saved := " and ".join(str(path) for path in (out, plot) if path):
        print(f"Saved {saved}")
    return 0


def _read(args: argparse.Namespace) -> Recording:
    from ..io._channel_choice import NoChannelError

    try:
        return _options.read_input(args, None if args.injected == "recorded" else args.injected)
    except NoChannelError as error:
        if args.injected is not None or args.current or error.code == "voltage":
            raise
        raise FileError(f"{error} If it was constant, give it in pA: --injected 0") from None


def _calibration(args: argparse.Namespace, recording: Recording) -> Calibration | None:
    """Return the calibration that is named, or the recording's own if the cell needs one."""
    from ..io._stored.calibration import NoCalibrationError

    missing = [f"--{name}" for name in _CELL if getattr(args, name) is None]
    if not (missing or args.calibration):
        return None
    try:
        return _options.read_calibration(args, recording)
    except NoCalibrationError:
        if args.calibration:
            raise
        raise InputError(
            f"The cell's passive properties are needed, and {args.file} carries no calibration. "
            f"Give {', '.join(missing)}, or --calibration with one made in the quiet cell."
        ) from None


def _cell(
    args: argparse.Namespace, calibration: Calibration | None, junction: float
) -> PassiveCell:
    from dataclasses import replace

    from ..analysis._passive_cell import PassiveCell

    given = {name: value for name in _CELL if (value := getattr(args, name)) is not None}
    if calibration is None or len(given) == len(_CELL):
        return PassiveCell(**given)
    cell = PassiveCell.from_calibration(calibration)
    # A dynamic clamp's potential is net of the junction potential, and a calibration's is not.
    return replace(cell, **{"rest": cell.rest - junction, **given})


def _print(name: str, estimate: ConductanceEstimate) -> None:
    cell = estimate.cell
    print(f"{name}: {estimate.duration:.3g} s used, {estimate.method} method, 95% intervals")
    # Spelt out here, so that the columns line up on a console without Greek.
    rows = {label.replace("σ", "sigma_"): text for label, text in estimate._rows().items()}
    if estimate.method != "paper":
        rows["Noise"] = f"{estimate.noise * 1e3:.3f} mV"
    rows["Cell"] = (
        f"{cell.capacitance * 1e12:.4g} pF, leak {cell.leak * 1e9:.4g} nS, "
        f"rest {cell.rest * 1e3:.1f} mV"
    )
    print_rows(rows)
    if estimate.findings:
        print(f"Findings:\n{format_findings(estimate.findings)}")
