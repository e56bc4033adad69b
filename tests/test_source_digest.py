"""An edit to any file that goes into compiled code must put its cached copy out of use."""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import acq4_aec
from acq4_aec._source_digest import source_digest, source_files

ROOT = Path(acq4_aec.__file__).parent
CACHED = {
    "analysis._conductances.kalman": "innovations",
    "clamp._changes": "turn",
    "clamp._engine.step": "entries",
    "electrode._fit.rosenbrock": "integrate",
    "rigs._realtime.cycle": "run",
    "rigs._realtime.port_daqmx": "_operate",
    "rigs._realtime.port_virtual": "_operate",
    "rigs._simulator.closed_loop": "_run",
    "rigs._simulator.discontinuous": "_run",
    "rigs._simulator.stepping": "run",
}
PACKAGE = {
    "__init__": "",
    "inner/__init__": "",
    "inner/step": (
        "from numba import njit\nfrom acq4_aec._numba import cached\n"
        "from . import trips\nfrom ..unrelated import OTHER\n"
        "@cached(njit)\ndef run():\n    return trips.limit()\n"
        "def other():\n    return OTHER\n"
    ),
    "inner/trips": (
        "from numba import njit\nfrom ..limits import LIMIT as MOST\n"
        "TWICE = 2 * MOST\n@njit\ndef limit():\n    return TWICE\n"
    ),
    "limits": "LIMIT = 1\n",
    "unrelated": "OTHER = 1\n",
}


def modules_with(pattern):
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in ROOT.rglob("*.py")
        if re.search(pattern, path.read_text(encoding="utf-8"))
    }


def test_nothing_is_cached_without_the_digest():
    assert modules_with(r"\bcache=|enable_caching") == {"_numba"}
    assert modules_with(r"\bcached\(") == {"_numba", *CACHED}


def called_files(function):
    """The files of all that `function` calls, found from the live objects and not from the text."""
    pending, seen = [function], set()
    while pending:
        function = inspect.unwrap(pending.pop())
        if not inspect.isfunction(function) or function in seen:
            continue
        if not function.__module__.startswith("acq4_aec"):
            continue
        seen.add(function)
        codes, names = [function.__code__], set()
        for code in codes:
            codes += filter(inspect.iscode, code.co_consts)
            names.update(code.co_names)
        found = [function.__globals__.get(name) for name in names]
        ours = [m for m in filter(inspect.ismodule, found) if m.__name__.startswith("acq4_aec")]
        pending += [*found, *(getattr(module, name, None) for module in ours for name in names)]
    return {Path(function.__code__.co_filename) for function in seen}


@pytest.mark.parametrize(("module", "name"), CACHED.items())
def test_the_digest_covers_all_that_cached_code_calls(module, name):
    module = importlib.import_module(f"acq4_aec.{module}")
    called = called_files(getattr(module, name))
    assert Path(module.__file__) in called
    assert called <= set(source_files(module.__name__, name))


def test_the_loop_depends_on_the_files_of_its_constants_too():
    importlib.import_module(name := "acq4_aec.rigs._realtime.cycle")
    texts = "".join(path.read_text(encoding="utf-8") for path in source_files(name, "run"))
    for constant in ("RESOLUTION", "USUAL", "MAX_CELLS", "MAX_SPARES", "WAIT"):
        assert re.search(rf"(?m)^{constant} = ", texts), constant


@pytest.fixture
def package(tmp_path):
    (tmp_path / "digested" / "inner").mkdir(parents=True)
    for name, text in PACKAGE.items():
        (tmp_path / "digested" / f"{name}.py").write_text(text)
    return tmp_path / "digested"


def test_only_an_edit_to_what_is_used_changes_the_digest(package, monkeypatch):
    monkeypatch.syspath_prepend(package.parent)
    importlib.import_module("digested.inner.step")
    try:
        before = source_digest("digested.inner.step", "run")
        (package / "unrelated.py").write_text("OTHER = 2\n")
        assert source_digest("digested.inner.step", "run") == before
        (package / "limits.py").write_text("LIMIT = 2\n")
        assert source_digest("digested.inner.step", "run") != before
    finally:
        for name in [name for name in sys.modules if name.startswith("digested")]:
            del sys.modules[name]


@pytest.mark.slow
def test_the_cache_is_used_until_a_constant_two_imports_away_changes(package):
    script = (
        f"import sys; sys.path[:0] = {[str(package.parent), str(ROOT.parent)]!r}\n"
        "from digested.inner.step import run\nprint(run(), len(run.stats.cache_hits))"
    )

    def result_and_hits():
        return subprocess.check_output([sys.executable, "-c", script], text=True).split()

    assert [result_and_hits(), result_and_hits()] == [["2", "0"], ["2", "1"]]
    (package / "limits.py").write_text("LIMIT = 21\n")
    assert result_and_hits() == ["42", "0"]
