"""The benchmarks' command and table. No test here judges a speed."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from benchmarks import __main__ as command
from benchmarks._common import Row, row

pytestmark = pytest.mark.slow

FOLDER = Path(command.__file__).parent


def test_the_command_knows_every_benchmark_and_the_manual_explains_it():
    assert sorted(command.NAMES) == sorted(path.stem for path in FOLDER.glob("[!_]*.py"))
    manual = (FOLDER.parent / "docs" / "developers" / "benchmarks.md").read_text(encoding="utf-8")
    for name in command.NAMES:
        assert callable(import_module(f"benchmarks.{name}").rows)
        assert f"| `{name}` |" in manual


def test_rows_are_judged_before_rounding_and_nan_meets_nothing():
    assert row("Step", 0.50004, "µs", at_most=0.5) == Row("Step", "0.5 µs", "≤ 0.5 µs", False)
    assert row("Fit", 1234, "×", at_least=20) == Row("Fit", "1230 ×", "≥ 20 ×", True)
    assert row("Error", 0.012345, "%") == Row("Error", "0.0123%", "", None)
    assert row("Error", float("nan"), "%", at_most=1).met is False
    assert row("Speed", float("nan"), "×", at_least=1).met is False


def test_a_subset_prints_the_computer_and_one_table():
    arguments = [sys.executable, "-m", "benchmarks", "authors"]
    ran = subprocess.run(arguments, cwd=FOLDER.parent, capture_output=True, check=True)
    heading, table = "\n".join(ran.stdout.decode("utf-8").splitlines()).split("\n\n")
    assert "logical cores" in heading and "numpy" in heading
    assert table.splitlines()[0] == "| What | Measured | Target | Met |"
    assert table.splitlines()[2:] == [
        "| **authors** | | | |",
        "| The authors' code | not run: it needs `--python2` |  |  |",
    ]


def test_a_failed_benchmark_is_a_missed_row_and_says_why(capsys, monkeypatch):
    monkeypatch.setattr(command, "computer", lambda: "A computer")
    assert command.main(["authors", "--python2", sys.executable]) == 1
    printed = capsys.readouterr()
    assert "failed" in printed.out and "**no**" in printed.out
    assert "must be a Python 2.7 with Brian" in printed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["speed"], "no benchmark 'speed'"), (["--python2", "missing/python"], "is no program")],
)
def test_a_mistake_is_refused_before_anything_runs(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)
    printed = capsys.readouterr().err
    assert message in printed and "Running" not in printed
