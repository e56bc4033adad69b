"""``acq4-aec setup``: the lines that add AEC to a rig, and protocols for its devices."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._acq4_config.edits import ConfiguredAmplifier, Edit, edits, find_amplifiers, find_loops
from .._acq4_config.parser import ConfigEntry, read_config
from .._acq4_config.protocols import LoopTarget, loop_protocols, protocols
from ..io._files import write_atomically
from ._console import add_command, print_json
from ._options import OUT_FLAGS

_RULE = "-" * 60


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = add_command(
        subparsers,
        "setup",
        run,
        "Print the lines that add AEC to an ACQ4 rig, and write protocols for its devices.",
        "acq4-aec setup config/default.cfg\n"
        "acq4-aec setup config/default.cfg --amplifier Axoclamp --out config/protocols/AEC",
    )
    parser.add_argument("config", metavar="RIG.cfg", help="the rig's main config; it is only read")
    parser.add_argument(
        *OUT_FLAGS,
        default="aec_protocols",
        metavar="DIR",
        help="folder for the protocols; files already there are kept (default: %(default)s)",
    )
    parser.add_argument(
        "--amplifier",
        action="append",
        default=[],
        metavar="NAME",
        help="a device to wrap; may be repeated (default: every amplifier)",
    )
    for role, signal in (("primary", "potential"), ("command", "current command")):
        parser.add_argument(
            f"--{role}-channel",
            metavar="NAME",
            help=f"the channel of a DAQGeneric amplifier with the {signal}, if it has several",
        )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    config = read_config(Path(args.config))
    amplifiers = find_amplifiers(config, args.amplifier, args.primary_channel, args.command_channel)
    changes = edits(config, amplifiers)
    written, kept = _write_protocols(Path(args.out), amplifiers, find_loops(config, amplifiers))
    notes = _notes(amplifiers)
    if args.json:
        clamps = [{**vars(a.target), "amplifier": a.wrapped_name} for a in amplifiers]
        result = {"clamps": clamps, "edits": changes, "protocols": written, "kept": kept}
        print_json({**result, "notes": notes})
        return 0
    for amplifier in amplifiers:
        print(f"Found {amplifier.name}: a {amplifier.target.driver} on {amplifier.target.daq}.")
    _print_edits(changes)
    print(f"\n{len(written)} protocols are in {args.out}.")
    if not Path(args.out).resolve().is_relative_to(folder := _task_folder(config)):
        print(f"Move that folder into the Task Runner's protocol folder, {folder}.")
    for path in kept:
        print(f"Kept your own {path}. Delete it to have it written again.")
    for note in notes:
        print(f"Note: {note}")
    return 0


def _print_edits(changes: Sequence[Edit]) -> None:
    if not changes:
        print("\nThe config already has all that AEC needs.")
        return
    print("\nYour files have not been changed. Make these edits in this order, so that the line")
    print("numbers hold, and keep the indentation. Then restart ACQ4.")
    for number, edit in enumerate(changes, 1):
        if edit.first is None:
            action = f"insert after line {edit.last}" if edit.last else "insert at the top"
        elif edit.first == edit.last:
            action = f"replace line {edit.first}"
        else:
            action = f"replace lines {edit.first} to {edit.last}"
        print(f"\n{number}. In {edit.path}, {action} (to {edit.purpose}):")
        print(f"{_RULE}\n{edit.text}{_RULE}")


def _write_protocols(
    out: Path, amplifiers: Sequence[ConfiguredAmplifier], loops: Sequence[LoopTarget]
) -> tuple[list[Path], list[Path]]:
    """Return the files that now hold our protocols, and those left with other content."""
    written: list[Path] = []
    kept: list[Path] = []
    sets = [(a.target.clamp * (len(amplifiers) > 1), protocols(a.target)) for a in amplifiers]
    for device, texts in [*sets, *((loop.device, loop_protocols(loop)) for loop in loops)]:
        folder = out / "".join(c if c.isalnum() or c in " -_" else "_" for c in device)
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            path = folder / name
            if not path.exists():
                write_atomically(path, text.encode("utf-8"), overwrite=False)
            same = path.read_text(encoding="utf-8", errors="replace") == text
            (written if same else kept).append(path)
    return written, kept


def _task_folder(config: ConfigEntry) -> Path:
    modules = config.section.get("modules")
    for module in modules.section.values() if modules else ():
        folder = module.get("config", "taskDir")
        if module.get("module") == "TaskRunner" and isinstance(folder, str):
            return Path(folder)
    return config.path.resolve().parent / "protocols"


def _notes(amplifiers: Sequence[ConfiguredAmplifier]) -> list[str]:
    notes = []
    for target in (amplifier.target for amplifier in amplifiers):
        if target.driver in ("DAQGeneric", "AxoPatch200"):
            notes.append(f"ACQ4 cannot switch the bridge of {target.clamp}. Turn it off by hand.")
        if target.driver == "DAQGeneric":
            notes.append(
                f"Check the scales of {target.clamp}: {target.primary!r} must read volts at the "
                f"electrode, and {target.command!r} must take amperes."
            )
    return notes
