"""``acq4-aec spikes``: the action potentials of a sweep, with or without its current."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from . import _options
from ._console import add_command, format_findings, print_json

_EXAMPLE = """\
acq4-aec spikes cell3.abf --sweep 9 --plot
acq4-aec spikes trace.txt --voltage-channel 1 --voltage-unit mV --rate 40kHz --json"""


def register(subparsers: Any) -> None:
    """Add the command."""
    summary = "List the action potentials of a sweep. The file need hold no current."
    parser = add_command(subparsers, "spikes", _run, summary, _EXAMPLE)
    _options.add_input_options(parser, "the recording")
    add, volts = parser.add_argument, _options.number_in("mV")
    add("--threshold", type=volts, metavar="MV", help="count every distinct peak above this")
    _options.add_plot_option(parser, "the spikes", "NAME_spikes.png, in this folder")
    add("--overwrite", action="store_true", help="replace an existing figure")


def _run(args: argparse.Namespace) -> int:
    from ..analysis._spikes.detect import detect_spikes

    plot = _options.plot_path(args, Path(f"{_options.output_name(args, 'spikes')}.json"))
    recording = _options.read_input(args, 0.0)
    spikes = detect_spikes(recording, threshold=args.threshold)
    start = recording.provenance.get("first_sample", 0) * recording.dt
    times = start + spikes.times
    if plot:
        inputs = _options.input_files(args)
        _options.write_figure(spikes.plot(), plot, overwrite=args.overwrite, inputs=inputs)
    if args.json:
        names = ("peaks", "rate", "threshold", "findings")
        found = {"start": start, "times": times, **{name: getattr(spikes, name) for name in names}}
        print_json({"input": args.file, "spikes": len(spikes), **found, "plot": plot})
        return 0
    stretch = f" from {start:g} s. Findings and the figure count time from there." if start else ""
    print(f"{args.file}: {len(spikes)} spike(s) in {recording.duration:g} s{stretch}")
    for time, peak in zip(times, spikes.peaks, strict=True):
        print(f"  {time:10.5f} s  {peak * 1e3:6.1f} mV")
    if spikes.findings:
        print(f"Findings:\n{format_findings(spikes.findings)}")
    if plot:
        print(f"Saved {plot}")
    return 0
