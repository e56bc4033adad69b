"""The options of commands that read a recording and write files."""

from __future__ import annotations

import argparse
import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import AECWarning, FileError
from .._names import free_name
from .._units import parse_value
from ..io._files import as_path, check_output, default_suffix
from ..io._files import write_figure as write_figure

if TYPE_CHECKING:
    from ..electrode._calibration.result import Calibration
    from ..recording import Recording

OUT_FLAGS = ("-o", "--out", "--output")
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def number_in(default_unit: str) -> Callable[[str], float]:
    """Return an argparse type that turns "0.1ms", or a number in `default_unit`, into SI."""

    def convert(text: str) -> float:
        if (value := parse_value(text, default_unit)) is not None:
            return value
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number of {default_unit}, or a number with a like unit"
        )

    return convert


def add_input_options(parser: argparse.ArgumentParser, what: str, *, stretch: bool = True) -> None:
    """Add the file argument, described as `what`, and the options that `read_input` uses.

    A command that has its own ``--start`` and ``--stop`` asks for no `stretch`.
    """
    parser.add_argument(
        "file",
        help=f"{what}: an ACQ4 sweep or sequence, ABF, NWB, Igor, NumPy, text and more",
    )
    add = (group := parser.add_argument_group("reading")).add_argument
    add("--current", metavar="FILE", help="the file with the current, if it is a separate one")
    timing = group.add_mutually_exclusive_group().add_argument
    timing("--rate", type=number_in("Hz"), metavar="HZ", help="sampling rate: 10000 or 10kHz")
    timing("--dt", type=number_in("s"), metavar="SECONDS", help="sampling interval: 1e-4 or 0.1ms")
    add("--sweep", type=int, metavar="N", help="which sweep, from 0 (default: 0; with --fit, all)")
    add("--device", metavar="NAME", help="which clamp of an ACQ4 folder, such as Clamp2")
    for name, units in (("voltage", "V or mV"), ("current", "A, nA or pA")):
        add(f"--{name}-channel", metavar="NAME", help=f"name or position of the {name} channel")
        add(f"--{name}-unit", metavar="UNIT", help=f"true unit of the stored {name}: {units}")
    add("--holding", type=number_in("pA"), metavar="PA", help="current before the first sample")
    parser.set_defaults(read_start=None, read_stop=None)
    for name, side in (("start", "before"), ("stop", "after")) if stretch else ():
        text = f"leave out the time {side} this, counted from the sweep's first sample"
        add(f"--{name}", dest=f"read_{name}", type=number_in("s"), metavar="SECONDS", help=text)


def add_output_options(
    parser: argparse.ArgumentParser, out: str, plot: str, *, flags: Sequence[str] = OUT_FLAGS
) -> None:
    """Add ``--out``, ``--plot`` and ``--overwrite``, with the help of the first two."""
    add = (group := parser.add_argument_group("writing")).add_argument
    add(*flags, metavar="PATH", help=out)
    add_plot_option(group, plot, "a .png beside the output")
    add("--overwrite", action="store_true", help="replace existing outputs, but never an input")


def add_plot_option(group: Any, what: str, default: str) -> None:
    """Add the ``--plot`` that `plot_path` reads."""
    text = f"save a figure of {what} (.png, .pdf or .svg; default: {default})"
    group.add_argument("--plot", nargs="?", const="", metavar="FILE", help=text)


def read_input(args: argparse.Namespace, constant_current: float | None = None) -> Recording:
    """Read the recording that the options of `add_input_options` describe."""
    from ..io._read import Reader

    reader = Reader(args.file, constant_current=constant_current, **reading_options(args))
    recording = reader.read(args.sweep or 0)
    messages = list(recording.provenance.get("warnings", ()))
    if args.sweep is None and reader.count > 1:
        messages.append(
            f"{args.file} has {reader.count} sweeps. Sweep 0 is used; --sweep chooses another."
        )
    for message in messages:
        warnings.warn(message, AECWarning, stacklevel=2)
    return recording


def add_electrode_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `electrode_settings` reads."""
    add = parser.add_argument_group("what is known of the rig (never required)").add_argument
    add("--electrode", choices=("patch", "sharp"), help="settles what the noise cannot")
    add(
        "--amplifier",
        metavar="FILE",
        help="a calibration made once in the bath or on a model cell, or the word multiclamp",
    )


def electrode_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `calibrate` that say what is known of electrode and amplifier."""
    from ..electrode._calibration.amplifier import named_amplifier

    return {"electrode": args.electrode, "amplifier": named_amplifier(args.amplifier)}


def read_calibration(args: argparse.Namespace, recording: Recording) -> Calibration:
    """Return the one in ``--calibration``, or else the one that `recording`'s file carries."""
    from ..io._registry import calibration_in

    if args.calibration:
        return calibration_in(args.calibration)
    return calibration_in(recording.provenance["source"], recording.provenance["sweep"])


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `read` that hold for every sweep."""
    names = ("current", "dt", "rate", "holding", "device")
    channels = ("voltage_channel", "current_channel", "voltage_unit", "current_unit")
    stretch = {"start": args.read_start, "stop": args.read_stop}
    return {name: getattr(args, name) for name in (*names, *channels)} | stretch


def input_files(args: argparse.Namespace) -> list[str]:
    """Return every file that the command reads."""
    named = (args.file, args.current, getattr(args, "calibration", None))
    return [name for name in named if name]


def output_name(args: argparse.Namespace, label: str) -> str:
    """Return a name for an output, with no suffix, made from the input's."""
    source = as_path(args.file).absolute()
    # Every sweep of an ACQ4 sequence has the same name, in a numbered folder.
    number = source.parent.name if re.fullmatch(r"\d{3}(_\d{3})*", source.parent.name) else ""
    parts = (source.stem, number, f"sweep{args.sweep}" if args.sweep else "", label)
    return "_".join(filter(None, parts))


def output_path(args: argparse.Namespace, label: str, suffix: str) -> Path:
    """Return ``--out``, checked; or, in the folder it names, a name made from the input's."""
    given = as_path(args.out or ".")
    if given.is_dir() or args.out.endswith(("/", os.sep)):
        given = unused(given / (output_name(args, label) + suffix), args.overwrite)
    elif not given.suffix:
        given = given.with_suffix(suffix)
    return check_output(given, overwrite=args.overwrite, inputs=input_files(args))


def result_path(args: argparse.Namespace, label: str) -> Path:
    """Return where a compensated trace goes, by ``--out`` and ``--format``."""
    from ..io._write import require_output_format

    source = as_path(args.file)
    usual = ".ma" if source.is_dir() else default_suffix(source)
    out = output_path(args, label, f".{args.format}" if args.format else usual)
    require_output_format(out)
    if args.format and out.suffix.lower() != f".{args.format}":
        raise FileError(f"--format is {args.format}, but --out is {out}. Give one of them.")
    return out


def plot_path(args: argparse.Namespace, output: Path) -> Path | None:
    """Return where ``--plot`` goes, checked; None if no figure is wanted."""
    if args.plot is None:
        return None
    path = as_path(args.plot or unused(output.with_suffix(".png"), args.overwrite))
    check_output(path, overwrite=args.overwrite, inputs=input_files(args))
    if path.suffix.lower() not in _PLOT_FORMATS or path.resolve() == output.resolve():
        raise FileError(
            f"A figure cannot be saved as {path}. "
            f"Give it a name of its own that ends in {', '.join(_PLOT_FORMATS)}."
        )
    return path


def unused(path: Path, overwrite: bool) -> Path:
    """Number a name that the user did not choose, rather than refuse it."""
    if overwrite:
        return path
    stem = free_name(path.stem, lambda stem: os.path.lexists(path.with_stem(stem)), "_")
    return path.with_stem(stem)
