"""``acq4-aec setup``: the lines that add AEC to a rig, and protocols for its devices."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._acq4_config.edits import (
    ConfiguredAmplifier,
    Edit,
    can_close_loop,
    edits,
    find_amplifiers,
    find_loops,
)
from .._acq4_config.parser import ConfigEntry, read_config
from .._acq4_config.protocols import LoopTarget, loop_protocols, protocols
from ..io._files import write_atomically
from ._console import add_command, print_json
from ._options import OUT_FLAGS

_RULE = "-" * 60
_OUT = "aec_protocols"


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
        metavar="DIR",
        help="folder for the protocols; files already there are kept "
        f"(default: {_OUT}, unless the Task Runner has them already)",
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
    sets, folders = (
        _protocol_sets(amplifiers, find_loops(config, amplifiers)),
        _task_folders(config),
    )
    placed = {name: _find_protocols(folders, texts) for name, texts in sets.items()}
    missing = {name: texts for name, texts in sets.items() if not placed[name]}
    out = Path(args.out or _OUT)
    written, kept = _write_protocols(out, sets if args.out else missing)
    installed = [path for paths in placed.values() for path in paths]
    notes = _notes(config, amplifiers)
    if args.json:
        clamps = [{**vars(a.target), "amplifier": a.wrapped_name} for a in amplifiers]
        result = {"clamps": clamps, "edits": changes, "protocols": written, "kept": kept}
        print_json({**result, "installed": installed, "notes": notes})
        return 0
    for amplifier in amplifiers:
        print(f"Found {amplifier.name}: a {amplifier.target.driver} on {amplifier.target.daq}.")
    _print_edits(changes)
    print()
    for folder in dict.fromkeys(path.parent for path in installed):
        print(f"The Task Runner has the protocols in {folder}.")
    if written:
        print(f"{len(written)} protocols are in {out}.")
    if missing and not any(map(out.resolve().is_relative_to, folders)):
        print(f"Move that folder into the Task Runner's protocol folder, {folders[0]}.")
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


def _protocol_sets(
    amplifiers: Sequence[ConfiguredAmplifier], loops: Sequence[LoopTarget]
) -> dict[str, dict[str, str]]:
    """Return each device's protocols by its name. A rig's only amplifier goes by none."""
    sets = {a.target.clamp * (len(amplifiers) > 1): protocols(a.target) for a in amplifiers}
    return sets | {loop.device: loop_protocols(loop) for loop in loops}


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_text(encoding="utf-8", errors="replace") == text


def _find_protocols(folders: Sequence[Path], texts: Mapping[str, str]) -> list[Path]:
    """Return the files of a set that is somewhere under `folders`, edited ones included.

    A lab may have a `steps` of its own, so the set is known by a file that is as it was written.
    """
    for path in (path for folder in folders for path in sorted(folder.rglob("*"))):
        if path.name in texts and _holds(path, texts[path.name]):
            return [each for name in texts if (each := path.with_name(name)).is_file()]
    return []


def _write_protocols(
    out: Path, sets: Mapping[str, Mapping[str, str]]
) -> tuple[list[Path], list[Path]]:
    """Return the files that now hold our protocols, and those left with other content."""
    written: list[Path] = []
    kept: list[Path] = []
    for device, texts in sets.items():
        folder = out / "".join(c if c.isalnum() or c in " -_" else "_" for c in device)
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            path = folder / name
            if not path.exists():
                write_atomically(path, text.encode("utf-8"), overwrite=False)
            (written if _holds(path, text) else kept).append(path)
    return written, kept


def _task_folders(config: ConfigEntry) -> list[Path]:
    """Return the protocol folder of each Task Runner."""
    modules, here, found = config.section.get("modules"), config.path.resolve().parent, []
    for module in modules.section.values() if modules else ():
        if module.get("module") == "TaskRunner":
            given = module.get("config", "taskDir")
            folder = (
                Path(given.replace("\\", "/")) if isinstance(given, str) else here / "protocols"
            )
            # A relative one starts where ACQ4 is run, which is usually above the config.
            places = [start / folder for start in (here, *here.parents)]
            found.append(next(filter(Path.is_dir, places), folder).resolve())
    return found or [here / "protocols"]


def _notes(config: ConfigEntry, amplifiers: Sequence[ConfiguredAmplifier]) -> list[str]:
    notes = []
    for target in (amplifier.target for amplifier in amplifiers):
        if not can_close_loop(config, target):
            notes.append(
                f"{target.clamp} is on mock hardware, which cannot run a dynamic clamp. "
                "Try one with: acq4-aec demo --acq4"
            )
        if target.driver in ("DAQGeneric", "AxoPatch200"):
            notes.append(f"ACQ4 cannot switch the bridge of {target.clamp}. Turn it off by hand.")
        if target.driver == "DAQGeneric":
            notes.append(
                f"Check the scales of {target.clamp}: {target.primary!r} must read volts at the "
                f"electrode, and {target.command!r} must take amperes."
            )
    return notes
