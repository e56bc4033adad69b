"""Run the benchmarks and print one Markdown table. Each one's docstring gives its method.

Example: python -m benchmarks calibration authors --python2 PATH/TO/python2.7
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import psutil

import acq4_aec as aec

from ._common import Row

NAMES = (
    "accuracy",
    "calibration",
    "calibration_module",
    "fit",
    "fit_accuracy",
    "conductances",
    "step",
    "clamp_accuracy",
    "accidents",
    "tracking",
    "loop",
    "continuous",
    "virtual_rig",
    "authors",
)
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
VERDICTS = {True: "yes", False: "**no**", None: ""}


def processor():
    """Return the processor's name, which `platform` does not know on Linux."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def computer():
    """Describe the hardware, how busy it is, and the versions."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    return (
        f"{processor()}, {os.cpu_count()} logical cores ({psutil.cpu_percent(1):.0f}% busy "
        f"beforehand), {psutil.virtual_memory().total / 2**30:.0f} GB, {platform.system()}.\n"
        f"acq4_aec {aec.__version__}, Python {platform.python_version()}, {libraries}."
    )


def measure(name, options):
    """Return a benchmark's rows, from a process of its own, so that none affects another."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows")
        path.touch()
        ran = subprocess.run(
            [sys.executable, "-m", "benchmarks._child", name, json.dumps(options), path],
            cwd=Path(__file__).resolve().parents[1],
            env=os.environ | ONE_THREAD,
            capture_output=True,
            text=True,
            errors="replace",
        )
        rows = [Row(*json.loads(line)) for line in path.read_text(encoding="utf-8").splitlines()]
    if ran.returncode:
        print(ran.stderr, file=sys.stderr)
        rows.append(Row("The rest", f"failed with status {ran.returncode}", "runs", False))
    return rows


def table(results):
    """Return the Markdown table of each benchmark's rows."""
    lines = ["| What | Measured | Target | Met |", "|---|---|---|---|"]
    for name, rows in results.items():
        lines.append(f"| **{name}** | | | |")
        lines += [f"| {r.what} | {r.measured} | {r.target} | {VERDICTS[r.met]} |" for r in rows]
    return "\n".join(lines)


def main(argv=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--python2", metavar="PATH", help="a Python 2.7 that has Brian 1.4.4")
    parser.add_argument("--full", action="store_true", help="more cases, and longer runs")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in NAMES]:
        parser.error(f"there is no benchmark {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    python2 = args.python2 and shutil.which(args.python2)
    if args.python2 and not python2:
        parser.error(f"--python2 must name the interpreter, and {args.python2} is no program.")
    # Not resolved: a virtual environment's interpreter can be a link to one without Brian.
    options = {"full": args.full, "python2": python2 and os.path.abspath(python2)}

    heading, results = computer(), {}
    for name in dict.fromkeys(args.names or NAMES):
        print(f"Running {name} ...", file=sys.stderr, flush=True)
        results[name] = measure(name, options)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # Windows would write a file without Ω
    print(f"{heading}\n\n{table(results)}")
    return int(any(row.met is False for rows in results.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
