"""An edit to any file of the compiled step must put the cached machine code out of use."""

import importlib
import sys
from pathlib import Path

from acq4_aec._source_digest import imported_files, source_digest
from acq4_aec.clamp._engine.step import entries
from acq4_aec.clamp._engine.trips import check_voltage
from acq4_aec.clamp._mechanisms.time_courses import MAX_CELLS


def test_the_step_depends_on_the_trip_code_and_on_the_constants_of_its_records():
    files = imported_files(entries.__module__)
    assert Path(check_voltage.py_func.__code__.co_filename) in files
    assert any(f"MAX_CELLS = {MAX_CELLS}" in path.read_text(encoding="utf-8") for path in files)


def test_an_edit_two_imports_away_changes_the_digest(tmp_path, monkeypatch):
    package = tmp_path / "digested"
    (package / "inner").mkdir(parents=True)
    texts = {
        "__init__": "",
        "inner/__init__": "",
        "inner/step": "from . import trips\n",
        "inner/trips": "from ..limits import LIMIT\n",
        "limits": "LIMIT = 1\n",
        "unrelated": "",
    }
    for name, text in texts.items():
        (package / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("digested.inner.step")
    try:
        before = source_digest("digested.inner.step")
        (package / "unrelated.py").write_text("OTHER = 2\n")
        assert source_digest("digested.inner.step") == before
        (package / "limits.py").write_text("LIMIT = 2\n")
        assert source_digest("digested.inner.step") != before
    finally:
        for name in [name for name in sys.modules if name.startswith("digested")]:
            del sys.modules[name]
