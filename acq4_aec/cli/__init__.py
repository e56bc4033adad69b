"""The ``acq4-aec`` command.

Each command is a module ``_<name>`` whose ``register(subparsers)`` adds a parser through
`_console.add_command`. It imports what is heavy only when it runs, so that ``--help`` is instant.
"""

import argparse
from collections.abc import Sequence
from importlib import import_module

from .._version import __version__
from ._console import Parser, run_guarded, tolerate_any_console

__all__ = ["main"]

_COMMANDS = (
    "demo",
    "calibrate",
    "compensate",
    "spikes",
    "conductances",
    "clamp",
    "extract",
    "check",
    "setup",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 done, 1 refused, 2 bad usage, 130 interrupted."""
    tolerate_any_console()
    parser = _parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help()
        return 2
    return run_guarded(args)


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="acq4-aec",
        description="Active Electrode Compensation for current-clamp recordings.",
        epilog="example:\n  acq4-aec demo --out demo\n\nEach command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"acq4-aec {__version__}")
    subparsers = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        import_module(f"._{name}", __name__).register(subparsers)
    return parser
