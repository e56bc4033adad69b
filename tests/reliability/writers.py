"""Every writer of the package, and a process that runs them all until it is killed.

``python -m tests.reliability.writers FOLDER``
"""

import json
import os
import sys
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import acq4_aec as aec
from acq4_aec.electrode.bench._base import Check
from acq4_aec.io import _files
from acq4_aec.io._stored import analysis as _analysis_file
from tests.reliability.stored import FOLDER


class PlainCheck(Check):
    title = "Check"

    def summary_rows(self):
        return {}


def writers():
    """Return a function that stores something over a path, by the name of that path."""
    from importlib.util import find_spec

    from matplotlib.figure import Figure

    cal = aec.Calibration.load(FOLDER / "calibration_v1.ma")
    rec, run = cal.compensate(cal.recording), aec.load_run(FOLDER / "run_v1.ma")
    loop = SimpleNamespace(dt=run.dt, to_dict=lambda: dict(run.protocol))  # needs no compiling
    estimate = aec.ConductanceEstimate.load(FOLDER / "estimate_v1.json")
    outcome = _analysis_file.load_record(FOLDER / "analysis_v1_fit.json")

    def analysis(path, overwrite):
        whole = replace(outcome, figures={"small": b"png", "large": bytes(9000)})
        if not (done := _analysis_file.store(whole, path.parent, "AEC_fit")).files:
            raise aec.AECError(done.unsaved)

    suffixes = ["ma", "npz", "csv", "npy", *["nwb"] * bool(find_spec("pynwb"))]
    return {
        **{f"sweep.{s}": lambda p, **o: aec.write(p, rec, calibration=cal, **o) for s in suffixes},
        "calibration.ma": cal.save,
        "check.ma": PlainCheck(findings=(), recordings=(rec,)).save,
        "run.ma": lambda path, **o: aec.save_run(run, path, **o),
        "protocol.json": lambda path, **o: aec.save_protocol(loop, path, 1, **o),
        "estimate.json": estimate.save,
        "figure.png": lambda path, **o: _files.write_figure(Figure(), path, inputs=(), **o),
        "AEC_fit_000.json": analysis,
    }


def on_a_full_disk(jobs, folder):
    """Have the system refuse to take any file past 500 bytes; return each writer's message."""
    import resource

    usual, said = resource.getrlimit(resource.RLIMIT_FSIZE), {}
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, usual[1]))
    for name, write in jobs.items():
        try:
            write(folder / name, overwrite=True)
        except aec.AECError as error:
            said[name] = str(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    return said


def stall_half_way(jobs, folder):
    """Leave each writer for ever with half of a file on disk; return those that got there."""
    arrived, stalled = threading.Semaphore(0), []

    def stall(descriptor):
        os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        stalled.append(threading.current_thread().name)
        arrived.release()
        threading.Event().wait()

    def run(write, path):
        try:
            write(path, overwrite=True)
        finally:
            arrived.release()

    os.fsync = stall
    for name, write in jobs.items():
        threading.Thread(target=run, args=(write, folder / name), name=name, daemon=True).start()
        arrived.acquire()
    return stalled


if __name__ == "__main__":
    jobs, folder = writers(), Path(sys.argv[1])
    report = {"full": None if os.name == "nt" else on_a_full_disk(jobs, folder / "full")}
    report["stalled"] = stall_half_way(jobs, folder / "killed")
    print(json.dumps(report), flush=True)
    sys.stdin.read()
