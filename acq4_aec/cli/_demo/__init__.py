"""``acq4-aec demo``: the whole method on the virtual rig, judged against the truth."""

from __future__ import annotations

import argparse
from typing import Any

from ..._errors import InputError
from .._console import add_command
from .._options import OUT_FLAGS


def register(subparsers: Any) -> None:
    """Add the command."""
    parser = add_command(
        subparsers,
        "demo",
        run,
        "Calibrate a simulated electrode, compensate spikes, inject conductances, and draw it all.",
        "acq4-aec demo --out demo\nacq4-aec demo --out demo --preset patch --json\n"
        "acq4-aec demo --gui\nacq4-aec demo --acq4",
    )
    parser.add_argument(
        *OUT_FLAGS,
        default="aec_demo",
        metavar="DIR",
        help="folder for the figures, where an earlier demo's are replaced (default: %(default)s)",
    )
    parser.add_argument(
        "--preset",
        choices=("sharp", "patch", "model_cell", "bath", "pyramidal", "interneuron"),
        help="one virtual rig (default: the sharp electrode, then a patch pipette on a tree)",
    )
    parser.add_argument("--seed", type=int, default=0, help="for all noise (default: %(default)s)")
    window = parser.add_mutually_exclusive_group()
    window.add_argument("--gui", action="store_true", help="open the calibration panel, no ACQ4")
    window.add_argument(
        "--acq4", action="store_true", help="open ACQ4 on a copy of the virtual rig, under DIR"
    )


def run(args: argparse.Namespace) -> int:
    """Run the demo."""
    if args.gui or args.acq4:
        from .windows import open_acq4, open_panel

        if args.json or args.seed < 0:
            raise InputError("--gui and --acq4 take no --json, and a --seed of zero or more.")
        preset = args.preset or "sharp"
        return open_panel(preset, args.seed) if args.gui else open_acq4(args.out, preset, args.seed)

    from .experiment import run_demo

    run_demo(args.out, args.preset, args.seed, as_json=args.json)
    return 0
