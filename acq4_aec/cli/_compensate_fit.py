"""``acq4-aec compensate --fit``: one file, or every recording in a folder."""

from __future__ import annotations

import argparse
import csv
import io
import textwrap
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from .._batch import fit_folder as _batch
from .._batch.fit_file import FitOptions, fit_file
from .._batch.process_pool import cores, run_jobs
from .._errors import FileError, InputError
from .._units import PASSIVE, RE, quantity
from .._viz.fit import report_figure
from ..io._files import as_path, write_atomically
from ..io._read import Reader
from ..io._write import require_output_format
from . import _options
from ._console import format_findings, note, print_json, print_rows, progress

_HEADS = tuple(label.heading for label in PASSIVE.values())


def run_fit(args: argparse.Namespace) -> int:
    """Fit what ``args.file`` names. An ACQ4 folder with ``--sweep`` counts as one file."""
    given = {name: getattr(args, name) for name in ("window", "p", "model", "restore_spikes")}
    given |= _options.electrode_settings(args)
    options = FitOptions(**{name: value for name, value in given.items() if value is not None})
    source = as_path(args.file)
    is_sequence = any(source.glob("[0-9][0-9][0-9]*/*.ma")) if source.is_dir() else False
    if source.is_dir() and not (is_sequence and args.sweep is not None):
        return _folder(args, source, options)
    return _file(args, options)


def _file(args: argparse.Namespace, options: FitOptions) -> int:
    out = _options.result_path(args, "fit")
    args.plot = args.plot or ""
    plot = _options.plot_path(args, out)
    shown = 0

    def advance(stage: str, fraction: float) -> None:
        nonlocal shown
        if int(10 * fraction) > shown:
            shown = int(10 * fraction)
            progress(f"Fitted {fraction:.0%}")

    progress(f"Fitting {args.file}")
    reader = Reader(args.file, **_options.reading_options(args))
    report = fit_file(
        reader,
        out,
        options,
        sweep=args.sweep,
        plot=plot,
        draw=report_figure,
        overwrite=args.overwrite,
        progress=advance,
        tell=lambda message: note(f"warning: {message}"),
    ).summary()
    if args.json:
        print_json({"input": args.file, **report})
    else:
        _print_file(args.file, report)
    return 0


def _print_file(name: str, report: dict[str, Any]) -> None:
    sweeps = report["sweeps"]
    if len(sweeps) == 1:
        print(f"{name}: medians of {len(sweeps[0]['windows']['times'])} window(s)")
        cells = zip(PASSIVE.values(), _parameters(report), strict=True)
        shown = {label.name: f"{value} {label.unit}" for label, value in cells}
        error = sweeps[0]["resistance_uncertainty"]
        print_rows(shown | {RE.name: quantity(report["electrode_resistance"], "MΩ", error)})
    else:
        print(f"{name}: {report['fitted']} of {len(sweeps)} sweeps fitted")
        rows = [
            (str(s["sweep"]), *_parameters(s), "not fitted" if s["error"] else _codes(s))
            for s in sweeps
        ]
        _print_table(("Sweep", *_HEADS, "Notes"), rows)
        _print_reasons([(f"Sweep {s['sweep']}", s["error"]) for s in sweeps if s["error"]])
    if kinds := {finding.code: finding for finding in reversed(report["findings"])}:
        print(f"Findings:\n{format_findings(reversed(kinds.values()))}")
    first, *others = report["outputs"]
    print(f"Saved {first}{f', {len(others)} more like it' if others else ''} and {report['plot']}")


def _folder(args: argparse.Namespace, folder: Path, options: FitOptions) -> int:
    results, jobs = _jobs(args, folder, options)
    groups = _batch.by_electrode(jobs)
    count = min(args.jobs or cores(), len(groups))
    note(f"Fitting {len(jobs)} file(s) with {count} process(es). Results go to {results}")
    by_path: dict[Path, dict[str, Any]] = {}
    with closing(run_jobs(_batch.run_group, groups, count)) as finished:
        for position, found, failure in finished:
            for number, job in enumerate(groups[position]):
                name = str(job.path.relative_to(folder))
                report = found[number] if found else {"status": "failed", "error": failure}
                by_path[job.path] = {"input": job.path, "name": name, **report}
                note(f"[{len(by_path)}/{len(jobs)}] {name}: {report['status']}")
    reports = [by_path[job.path] for job in jobs]
    _remove_empty(results, jobs)
    totals = Counter(report["status"] for report in reports)
    # A run that fitted nothing leaves the table of the run that did.
    summary = _write_summary(results, reports) if totals["done"] else None
    if args.json:
        counts = {status: totals[status] for status in ("done", "skipped", "failed")}
        print_json(
            {"input": args.file, "output": results, "summary": summary, **counts, "files": reports}
        )
    else:
        _print_folder(reports)
        print(
            f"{totals['done']} done, {totals['skipped']} skipped, {totals['failed']} failed."
            + (f" The table is saved as {summary}" if summary else "")
        )
    return 1 if totals["failed"] else 0


def _jobs(
    args: argparse.Namespace, folder: Path, options: FitOptions
) -> tuple[Path, list[_batch.FitJob]]:
    if args.plot:
        raise InputError(
            "A folder gets a figure for each file, so --plot takes no name. Leave it out."
        )
    results = as_path(args.out or f"{folder.resolve().name}_fit")
    if results.is_file() or (results.suffix.lower() in _batch.FORMATS and not results.is_dir()):
        raise FileError(
            f"{results} names a file. For a folder, give --out a folder, and choose with --format."
        )
    suffix = f".{args.format}" if args.format else None
    if suffix:
        require_output_format(results / f"result{suffix}")
    reading = _options.reading_options(args)
    device, current = reading.pop("device"), args.current and as_path(args.current).resolve()
    files = [
        path
        for path in _batch.find_recordings(folder, results)
        if path.resolve() != current and device in (None, path.stem)
    ]
    if not files:
        raise FileError(
            f"{folder} holds no recordings{f' of {device}' if device else ''}. "
            f"These are looked for: {', '.join(_batch.FORMATS)}."
        )
    outputs = _batch.output_paths(files, folder, results, suffix, args.sweep)
    results.mkdir(parents=True, exist_ok=True)
    shared = {
        "options": options,
        "reading": reading,
        "sweep": args.sweep,
        "overwrite": args.overwrite,
    }
    return results, [
        _batch.FitJob(path=path, output=output, draw=report_figure, **shared)
        for path, output in zip(files, outputs, strict=True)
    ]


def _remove_empty(results: Path, jobs: list[_batch.FitJob]) -> None:
    """Remove the folders that were made for files that failed."""
    made = {folder for job in jobs for folder in job.output.parents if results in folder.parents}
    for folder in sorted(made, reverse=True):
        with suppress(OSError):
            folder.rmdir()


def _print_folder(reports: list[dict[str, Any]]) -> None:
    rows, reasons = [], []
    for report in reports:
        name, sweeps = report["name"], report.get("sweeps", ())
        fitted = f"{report['fitted']}/{len(sweeps)}" if sweeps else "-"
        rows.append(
            (name, fitted, *_parameters(report), _codes(report) if sweeps else report["status"])
        )
        told = [report.get("error"), report.get("reason"), *report.get("warnings", ())]
        reasons += [(name, message) for message in told if message]
        reasons += [(f"{name} sweep {s['sweep']}", s["error"]) for s in sweeps if s["error"]]
    _print_table(("File", "Sweeps", *_HEADS, "Notes"), rows)
    _print_reasons(reasons)


def _write_summary(results: Path, reports: list[dict[str, Any]]) -> Path:
    """Save a row for each sweep, in SI units, under a name that replaces no earlier table."""
    text = io.StringIO()
    table = csv.writer(text)
    units = ("ohm", "s", "ohm", "s")
    table.writerow(
        [
            "file",
            "sweep",
            "status",
            *map("{} ({})".format, PASSIVE, units),
            "findings",
            "message",
            "resistance_uncertainty (ohm)",
        ]
    )
    for report in reports:
        for row in report.get("sweeps") or [report]:
            status = "failed" if row.get("error") else report["status"]
            message = row.get("error") or row.get("reason") or " ".join(report.get("warnings", ()))
            table.writerow(
                [
                    _as_text(report["name"]),
                    row.get("sweep"),
                    status,
                    *map(row.get, PASSIVE),
                    _codes(row),
                    _as_text(message),
                    row.get("resistance_uncertainty"),
                ]
            )
    path = _options.unused(results / _batch.SUMMARY, overwrite=False)
    return write_atomically(path, text.getvalue().encode("utf-8-sig", "replace"), overwrite=False)


def _as_text(text: str) -> str:
    """Keep a spreadsheet from taking `text` for a formula, by the apostrophe that it knows."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _parameters(report: dict[str, Any]) -> list[str]:
    values = ((report.get(name), label.size) for name, label in PASSIVE.items())
    return ["-" if value is None else f"{value / size:.4g}" for value, size in values]


def _codes(report: dict[str, Any]) -> str:
    return ", ".join(dict.fromkeys(finding.code for finding in report.get("findings", ())))


def _print_table(heads: tuple[str, ...], rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    for first, *values, last in (heads, *rows):
        middle = [cell.rjust(width) for cell, width in zip(values, widths[1:], strict=False)]
        print("  ".join(["", first.ljust(widths[0]), *middle, last]).rstrip())


def _print_reasons(reasons: list[tuple[str, str]]) -> None:
    """Print each reason once, after all that it applies to."""
    subjects: dict[str, list[str]] = {}
    for subject, reason in reasons:
        subjects.setdefault(reason, []).append(subject)
    for reason, names in subjects.items():
        named = len(names) == 1 and names[0] in reason
        line = reason if named else f"{', '.join(names)}: {reason}"
        print(
            textwrap.fill(
                line, 99, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
            )
        )
