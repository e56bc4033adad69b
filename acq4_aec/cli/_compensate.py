"""``acq4-aec compensate``: take the electrode's voltage out of a recording."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._errors import FileError, PathMismatchError
from ..io._files import as_path
from . import _options
from ._console import add_command, format_findings, note, print_json, print_rows, progress

if TYPE_CHECKING:
    from ..electrode._calibration.result import Calibration
    from ..recording import Recording

_EXAMPLE = """\
acq4-aec compensate cell3.abf --fit
acq4-aec compensate recordings --fit --out results --format nwb
acq4-aec compensate 003/Clamp1.ma --calibration electrode.ma --out membrane.ma --plot
acq4-aec compensate v.ibw --current i.ibw --calibration electrode.ma --out membrane.npz"""

_OF_THE_FIT = ("window", "p", "model", "electrode", "amplifier", "jobs")


def register(subparsers: Any) -> None:
    """Add the command."""
    summary = "Subtract the electrode's voltage from a recording, by a calibration or a fit."
    parser = add_command(subparsers, "compensate", _run, summary, _EXAMPLE)
    parser.add_argument(
        "--restore-spikes", action="store_true", help="undo the electrode's filtering of spikes"
    )
    add = parser.add_argument_group("with a calibration").add_argument
    add(
        "-c",
        "--calibration",
        metavar="FILE",
        help="a saved calibration, or a sweep compensated with it (default: the recording's own)",
    )
    add("--resample", action="store_true", help="convert the kernel to the recording's rate")
    add("--bridge", action="store_true", help="subtract a plain resistance instead, to compare")
    _add_fit_options(parser)
    _options.add_electrode_options(parser)
    _options.add_input_options(parser, "the recording, or with --fit a folder of them")
    _options.add_output_options(
        parser,
        out="file (.ma, .npz, .csv, .nwb, or .npy for the potential alone) or folder for the "
        "result (default: NAME_aec or NAME_fit, in this folder)",
        plot="raw, bridge and AEC, or of the fit",
    )
    parser.add_argument(
        "--format",
        choices=("ma", "npz", "csv", "nwb"),
        help="format of results that --out does not name (default: ma for ACQ4 files, else npz)",
    )


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("without a calibration").add_argument
    add("--fit", action="store_true", help="fit the electrode to the recording itself")
    add(
        "--window",
        type=_within(_options.number_in("s")),
        metavar="SECONDS",
        help="length of each fitted window (default: 1)",
    )
    add(
        "--p",
        type=_within(float, 2),
        metavar="P",
        help="exponent of the error, up to 2 (default: 0.5)",
    )
    models = ("auto", "rc", "dendrite", "two_stage")
    add("--model", choices=models, help="the circuit (default: auto, the one that fits best)")
    add(
        "-j",
        "--jobs",
        type=_within(int),
        metavar="N",
        help="processes for a folder (default: all cores)",
    )


def _within(convert: Callable[[str], float], most: float = math.inf) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < (value := convert(text)) <= most:
            limit = f" and at most {most:g}" if most < math.inf else ""
            raise argparse.ArgumentTypeError(f"{text!r} is not above 0{limit}")
        return value

    return number


def _run(args: argparse.Namespace) -> int:
    others = ("calibration", "resample", "bridge") if args.fit else _OF_THE_FIT
    if stray := next((name for name in others if getattr(args, name)), None):
        relation = "cannot be combined with" if args.fit else "needs"
        note(f"acq4-aec compensate: error: --{stray.replace('_', '-')} {relation} --fit.")
        return 2
    if args.bridge and args.restore_spikes:
        note("acq4-aec compensate: error: --restore-spikes cannot be combined with --bridge.")
        return 2
    if args.fit:
        from ._compensate_fit import run_fit

        return run_fit(args)
    return _with_calibration(args)


def _with_calibration(args: argparse.Namespace) -> int:
    from ..electrode._compensation import junction_potential
    from ..io._write import write_result

    source = as_path(args.file)
    if source.is_dir() and not any(any(source.glob(p)) for p in ("*.ma", "[0-9][0-9][0-9]*/*.ma")):
        raise FileError(
            f"{source} is a folder. A calibration holds for one electrode at one time, so it is "
            "applied to one recording: name the file, or an ACQ4 sequence and its --sweep. "
            "--fit takes a whole folder."
        )
    method = "bridge" if args.bridge else "aec"
    out = _options.result_path(args, method)
    plot = _options.plot_path(args, out)
    inputs = _options.input_files(args)

    progress(f"Reading {args.file}")
    recording = _options.read_input(args)
    calibration = _suited(_load(args, recording), recording, resample=args.resample)
    progress("Compensating")
    result = (
        calibration.bridge(recording)
        if args.bridge
        else calibration.compensate(recording, restore_spikes=args.restore_spikes)
    )
    findings = calibration.check(recording)
    write_result(result, calibration, out, overwrite=args.overwrite, inputs=inputs)
    if plot:
        from .._viz.calibration import comparison_figure

        progress("Drawing")
        figure = comparison_figure(calibration, recording.uncompensated())
        _options.write_figure(figure, plot, overwrite=args.overwrite, inputs=inputs)

    junction = junction_potential(result)
    removed = result.uncompensated().voltage - result.voltage - junction
    report = {
        "input": args.file,
        "calibration": args.calibration or args.file,
        "method": method,
        "restore_spikes": args.restore_spikes,
        "electrode_resistance": calibration.electrode_resistance,
        "dt": result.dt,
        "duration": result.duration,
        "removed_rms": math.sqrt((removed**2).mean()),
        "junction_potential": junction,
        "calibration_findings": calibration.findings,
        "findings": findings,
        "warnings": recording.provenance.get("warnings", []),
        "output": out,
        "plot": plot,
    }
    if args.json:
        print_json(report)
    else:
        _print(report)
    return 0


def _load(args: argparse.Namespace, recording: Recording) -> Calibration:
    from ..io._stored.calibration import NoCalibrationError

    try:
        return _options.read_calibration(args, recording)
    except NoCalibrationError:
        if args.calibration:
            raise
        raise FileError(
            f"{args.file} carries no calibration. Name one with --calibration (acq4-aec "
            "calibrate makes it from a noise recording), or do without one with --fit."
        ) from None


def _suited(calibration: Calibration, recording: Recording, *, resample: bool) -> Calibration:
    from .._path_match import mismatch

    found = mismatch(calibration, recording.signal_path, recording.dt)
    if found.settings or not found.rate:
        return calibration  # Conversion would not help, and compensating lists every difference.
    if not resample:
        raise PathMismatchError(
            f"The calibration's sampling rate is {1e-3 / calibration.dt:g} kHz and the "
            f"recording's is {1e-3 / recording.dt:g} kHz. Calibrate at the recording's rate, or "
            "convert the kernel with --resample."
        )
    return calibration.resample(recording.dt)


def _print(report: dict[str, Any]) -> None:
    print(f"{report['input']}: {report['duration']:g} s at {1e-3 / report['dt']:g} kHz")
    junction = report["junction_potential"]
    print_rows(
        {
            "Method": ("AEC" if report["method"] == "aec" else "bridge")
            + ", spikes restored" * report["restore_spikes"],
            "Electrode resistance": f"{report['electrode_resistance'] / 1e6:.2f} MΩ",
            "Voltage removed": f"{report['removed_rms'] * 1e3:.2f} mV RMS",
        }
        | ({"Junction potential": f"{junction * 1e3:g} mV, taken off again"} if junction else {})
    )
    for key, subject in (("calibration_findings", "the calibration"), ("findings", "this sweep")):
        if report[key]:
            print(f"Findings in {subject}:\n{format_findings(report[key])}")
    print(f"Saved {report['output']}" + (f" and {report['plot']}" if report["plot"] else ""))
