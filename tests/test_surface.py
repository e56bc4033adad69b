"""What is public is promised, so nothing becomes public, or stops being so, by accident."""

import ast
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import acq4_aec as aec

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
MODULES = ["", ".stimuli", ".clamp", ".rigs", ".analysis", ".electrode.bench"]


def documented(module):
    section = PAGE.split(f"## `{module}`\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", " ".join(cells)))


@pytest.mark.parametrize("suffix", MODULES)
def test_the_manual_lists_exactly_the_public_names(suffix):
    module = import_module(f"acq4_aec{suffix}")
    repeated = set(aec.__all__) if suffix == ".clamp" else {"__version__"}
    assert set(module.__all__) - repeated == documented(module.__name__)


def test_editors_see_the_names_that_load_on_first_use():
    stub = ast.parse(Path(aec.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    assert {alias.name for line in stub.body for alias in line.names} == set(dir(aec))


@pytest.mark.slow
def test_a_plain_import_reaches_the_bench_checks_and_the_errors():
    code = (
        "import acq4_aec as aec; aec.electrode.bench.validate; "
        "assert issubclass(aec.InputError, ValueError); "
        "assert issubclass(aec.FileError, aec.AECError) and aec.CancelledError"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
