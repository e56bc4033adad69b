"""What all commands share: parsers, errors, JSON and progress.

Results go to standard output, and everything else to standard error, so ``--json`` can be piped.
"""

from __future__ import annotations

import argparse
import codecs
import json
import re
import shutil
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from .._errors import AECError, AECWarning
from .._json import plain

if TYPE_CHECKING:
    from .._findings import Finding

_SPELLINGS = {
    "Ω": "Ohm",
    "τ": "tau_",
    "σ": "sigma",
    "µ": "u",
    "μ": "u",
    "±": "+/-",
    "−": "-",
    "–": "-",
    "×": "x",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
}


class Parser(argparse.ArgumentParser):
    """Keeps the layout of examples, and answers a mistake with one line."""

    def __init__(self, **options: Any) -> None:
        options.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        # An abbreviation that works today would break when a later release adds a flag.
        options.setdefault("allow_abbrev", False)
        super().__init__(**options)
        # argparse would take -80mV and -1e-3 for flags. None of ours begins with a digit.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def add_command(
    subparsers: Any, name: str, run: Callable[[argparse.Namespace], int], summary: str, example: str
) -> argparse.ArgumentParser:
    """Add a command with ``--json``. `run` takes the parsed arguments and returns the status."""
    parser = subparsers.add_parser(
        name,
        help=summary,
        description=summary,
        epilog="example:\n" + textwrap.indent(example, "  "),
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON, in SI units")
    parser.set_defaults(run=run)
    return parser


def tolerate_any_console() -> None:
    """Spell out symbols that the console's encoding lacks: MΩ becomes MOhm under cp1252."""
    codecs.register_error("acq4_aec.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="acq4_aec.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    missing = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(symbol, "?") for symbol in missing), error.end


def run_guarded(args: argparse.Namespace) -> int:
    """Run the chosen command, turning warnings and a user's mistakes into plain messages."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", AECWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        try:
            return int(args.run(args) or 0)
        except KeyboardInterrupt:
            note("Interrupted.")
            return 130
        except (AECError, OSError, MemoryError) as error:
            message = str(error) or "There is not enough memory. Use a shorter recording."
            note(f"acq4-aec {args.command}: error: {message}")
            if getattr(args, "json", False):
                print_json({"error": message, "findings": getattr(error, "findings", ())})
            return 1


def note(message: str) -> None:
    """Print a warning or an error to standard error."""
    print(message, file=sys.stderr, flush=True)


def progress(message: str) -> None:
    """Say what is under way, to someone who is watching. Logs and pipes get nothing."""
    if sys.stderr is not None and sys.stderr.isatty():
        note(f"{message} ...")


def print_json(result: Mapping[str, Any]) -> None:
    """Print strict ASCII JSON: numpy values, paths and findings convert, and NaN becomes null."""
    print(json.dumps(plain(result), indent=2, allow_nan=False))


def print_rows(rows: Mapping[str, object]) -> None:
    """Print labels and their values in two aligned columns."""
    width = max(map(len, rows), default=0)
    for label, value in rows.items():
        print(f"  {label:<{width}}  {value}")


def format_findings(findings: Iterable[Finding]) -> str:
    """Return findings with their remedies, wrapped to the console."""
    width = min(shutil.get_terminal_size().columns, 100) - 1
    return "\n".join(
        textwrap.fill(str(finding), width, initial_indent="  ", subsequent_indent="    ")
        for finding in findings
    )
