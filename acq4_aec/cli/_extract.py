"""``acq4-aec extract``: store a stretch of a run, or what a crash left of one, as a file."""

from __future__ import annotations

import argparse
from typing import Any

from .._errors import FileError
from ..io._files import as_path
from . import _options
from ._console import add_command, note, print_json

_EXAMPLE = """\
acq4-aec extract shunt_run.ma --start 3000 --stop 3010 --out part.ma
acq4-aec extract acq4_aec_unsaved_20250101_120000_3fa9c2.aecrun --out rescued.ma"""


def register(subparsers: Any) -> None:
    """Add the command."""
    summary = "Store a stretch of a dynamic-clamp run, or what a crash left of one."
    parser = add_command(subparsers, "extract", _run, summary, _EXAMPLE)
    add, seconds = parser.add_argument, _options.number_in("s")
    add("file", metavar="RUN", help="a stored run (.ma), or one that was never saved (.aecrun)")
    add("--start", type=seconds, metavar="SECONDS", help="default: the run's start")
    add("--stop", type=seconds, metavar="SECONDS", help="default: the run's end")
    _options.add_output_options(
        parser, "file or folder (default: NAME_extract.ma, in this folder)", "the stretch"
    )
    parser.set_defaults(current=None, sweep=0)  # The shared output options ask for these.


def _run(args: argparse.Namespace) -> int:
    from ..io._stored.original import run_file_like
    from ..io._stored.run import load_run, saving

    out, inputs = _options.output_path(args, "extract", ".ma"), _options.input_files(args)
    if out.suffix.lower() != ".ma":
        raise FileError(f"A run is stored as a MetaArray. Give {out} the suffix .ma.")
    plot = _options.plot_path(args, out)
    run = load_run(args.file, args.start, args.stop)
    with saving():
        run_file_like(as_path(args.file), run).write(out, overwrite=args.overwrite, inputs=inputs)
    if plot:
        _options.write_figure(run.plot(), plot, overwrite=args.overwrite, inputs=inputs)
    span = {"start": run.times[0], "stop": run.times[-1] + run.dt}
    if run.tripped:
        note(run.tripped)
    if args.json:
        print_json(
            {"input": args.file, **span, "tripped": run.tripped, "output": out, "plot": plot}
        )
    else:
        print(f"Saved {span['start']:.6g} to {span['stop']:.6g} s as {out}")
    return 0
