"""``acq4-aec calibrate``: measure an electrode from a recording of injected noise."""

from __future__ import annotations

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import InputError
from . import _options
from ._console import add_command, format_findings, note, print_json, print_rows, progress

if TYPE_CHECKING:
    from ..electrode._calibration.result import Calibration

_EXAMPLE = """\
acq4-aec calibrate noise/Clamp1.ma --electrode patch --out electrode.ma --plot
acq4-aec calibrate model_cell.abf --out headstage.ma
acq4-aec calibrate noise.abf --electrode patch --amplifier headstage.ma
acq4-aec calibrate voltage.npy --current current.npy --rate 10kHz --json"""

_ALSO_REPORTED = ("dt", "method", "settings", "signal_path", "findings")


def register(subparsers: Any) -> None:
    """Add the command."""
    summary = "Measure an electrode from a recording of injected noise."
    parser = add_command(subparsers, "calibrate", _run, summary, _EXAMPLE)
    _options.add_input_options(parser, "the noise recording")
    _options.add_output_options(
        parser,
        out="file or folder for the calibration (default: NAME_calibration.ma, in this folder)",
        plot="the kernels",
    )
    _options.add_electrode_options(parser)
    add = parser.add_argument_group("analysis (chosen from the data by default)").add_argument
    add(
        "--method",
        choices=("auto", "circuit", "tail", "plain"),
        default="auto",
        help="how to separate electrode and membrane; plain is the published algorithm",
    )
    milliseconds = _options.number_in("ms")
    add("--kernel-length", type=milliseconds, metavar="MS", help="length of the full kernel")
    add("--tail-start", type=milliseconds, metavar="MS", help="lag where the electrode has ended")
    add(
        "--bath",
        action=argparse.BooleanOptionalAction,
        help="the electrode is in the bath, with no cell",
    )


def _run(args: argparse.Namespace) -> int:
    from ..electrode._calibration.calibrate import calibrate
    from ..electrode._errors import CalibrationError
    from ..io._stored.calibration import SUMMARY_FIELDS

    out = _options.output_path(args, "calibration", ".ma")
    plot = _options.plot_path(args, out)
    known = _options.electrode_settings(args)
    progress(f"Reading {args.file}")
    recording = _options.read_input(args).uncompensated()
    progress("Calibrating")
    try:
        calibration = calibrate(
            recording,
            method=args.method,
            kernel_length=args.kernel_length,
            tail_start=args.tail_start,
            bath=args.bath,
            **known,
        )
    except CalibrationError as error:
        if others := [finding for finding in error.findings if finding.severity != "error"]:
            note(format_findings(others))
        if plot and error.rejected is not None:
            _draw(error.rejected, plot, args)
            note(f"The rejected analysis is drawn in {plot}")
        raise
    calibration.save(out, overwrite=args.overwrite)
    if plot:
        _draw(calibration, plot, args)
    if args.json:
        names = ("electrode_resistance", *SUMMARY_FIELDS, *_ALSO_REPORTED)
        values = {name: getattr(calibration, name) for name in names}
        values["warnings"] = recording.provenance.get("warnings", [])
        print_json({"input": args.file, **values, "output": out, "plot": plot})
    else:
        print(f"{args.file}: {recording.duration:g} s at {1e-3 / recording.dt:g} kHz")
        _report(calibration)
        print(f"Saved {out}" + (f" and {plot}" if plot else ""))
    return 0


def _draw(calibration: Calibration, path: Path, args: argparse.Namespace) -> None:
    progress("Drawing")
    inputs = _options.input_files(args)
    _options.write_figure(calibration.plot(), path, overwrite=args.overwrite, inputs=inputs)


def _report(cal: Calibration) -> None:
    from ..electrode._calibration.amplifier import amplifier_values, transient_words

    rows = {
        "Electrode resistance": (
            f"{cal.electrode_resistance / 1e6:.2f} ± {cal.resistance_uncertainty / 1e6:.2f} MΩ"
        ),
        "Electrode time constant": f"{cal.electrode_tau * 1e3:.3g} ms",
    }
    if cal.method != "bath":
        rows["Membrane resistance"] = f"{cal.membrane_resistance / 1e6:.1f} MΩ"
        rows["Membrane time constant"] = f"{cal.membrane_tau * 1e3:.3g} ms"
        rows["Resting potential"] = f"{cal.resting_potential * 1e3:.1f} mV"
    rows["Unexplained voltage"] = f"{cal.noise * 1e3:.2f} mV RMS"
    rows["Method"] = cal.method
    with suppress(InputError):  # Dendrites hide the amplifier's own part.
        if own := amplifier_values(cal):
            rows["Amplifier"] = f"{transient_words(own)}; give this result as --amplifier"
    print_rows(rows)
    print(f"Findings:\n{format_findings(cal.findings)}" if cal.findings else "No findings.")
