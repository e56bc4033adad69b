"""A full disk or a kill during a save loses nothing that was already stored."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import acq4_aec as aec
from tests.reliability.writers import writers

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]
WRITES = re.compile(r'\.(write_text|write_bytes|tofile)\(|\bopen\(.*"[wxa][bt+]*"')


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def aftermath(tmp_path_factory):
    """Store one of everything, and let another process fail, and then die, while storing more."""
    folder, jobs = tmp_path_factory.mktemp("saves"), writers()
    (folder / "full").mkdir()
    for name, write in jobs.items():
        write(folder / "full" / name, overwrite=False)
        with open(folder / "full" / name, "ab") as file:
            file.write(b" ")  # so that a file that was written again is not the same
    before = contents(shutil.copytree(folder / "full", folder / "killed"))
    command = [sys.executable, "-B", "-m", "tests.reliability.writers", str(folder)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as child:
        try:
            report = json.loads(child.stdout.readline())
        finally:
            child.kill()
    return folder, jobs, before, report


def test_a_full_disk_is_reported_and_leaves_no_trace(aftermath):
    folder, jobs, before, report = aftermath
    if report["full"] is None:
        pytest.skip("this system cannot limit the size of a process's files")
    assert list(report["full"]) == list(jobs)
    assert all("cannot be written" in said for said in report["full"].values())
    assert "Free some space" in report["full"]["run.ma"]
    assert contents(folder / "full") == before


def test_a_kill_leaves_only_temporary_files_and_the_next_save_works(aftermath):
    folder, jobs, before, report = aftermath
    assert report["stalled"] == list(jobs)
    after = contents(folder / "killed")
    assert {name: after.pop(name) for name in before} == before
    assert len(after) == len(jobs) and all(Path(name).match(".aec-*.tmp") for name in after)
    jobs["run.ma"](folder / "killed" / "run.ma", overwrite=True)
    assert len(aec.load_run(folder / "killed" / "run.ma")) == 150


def test_no_module_writes_a_file_by_itself():
    writing = set()
    for path in (ROOT / "acq4_aec").rglob("*.py"):
        if WRITES.search(path.read_text(encoding="utf-8")):
            writing.add(path.name)
    assert writing - {"windows.py"} == {"_files.py"}  # The demo edits a scratch config.
