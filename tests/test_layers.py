"""Imports point one way, and the package is cheap to import."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import acq4_aec

ROOT = Path(acq4_aec.__file__).parent
# From the bottom. Single files at the top level share the lowest layer with `_equations`.
LAYERS = [
    ["_equations"],
    ["electrode"],
    ["clamp"],
    ["analysis"],
    ["io"],
    ["rigs"],
    ["_batch", "_acq4_config"],
    ["_viz"],
    ["ui"],
    ["plugin", "cli"],
    ["__main__"],
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
# A result may hand itself to the layer that stores, draws or judges it, when it is asked to.
HAND_OVERS = {"plot", "save", "load", "max_conductance"}


def imports():
    """Yield each import as (file, its layer, the module imported, the enclosing function)."""
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        package = ".".join([ROOT.name, *parts[:-1]])
        pending = [(ast.parse(path.read_text(encoding="utf-8")), None)]
        while pending:
            node, function = pending.pop()
            if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
                continue
            if isinstance(node, ast.Import):
                yield from ((path, parts[0], alias.name, function) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path, parts[0], f"{base}.{a.name}", function) for a in node.names)
            function = node.name if isinstance(node, ast.FunctionDef) else function
            pending += [(child, function) for child in ast.iter_child_nodes(node)]


def test_every_package_has_a_layer_and_says_what_lives_in_it():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(LEVELS)
    for path in ROOT.rglob("__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))), path


@pytest.mark.slow
def test_imports_point_down():
    upward = [
        f"{path.name} imports {module}"
        for path, layer, module, function in imports()
        if module.startswith("acq4_aec.")
        and LEVELS.get(module.split(".")[1], 0) > LEVELS.get(layer, 0)
        and function not in HAND_OVERS
    ]
    assert upward == []


@pytest.mark.slow
def test_only_the_plugin_knows_acq4_and_only_windows_know_qt():
    users = {}
    for _, layer, module, _ in imports():
        users.setdefault(module.split(".")[0], set()).add(layer)
    assert users["acq4"] == {"plugin"}
    for toolkit in ("pyqtgraph", "PyQt5", "PyQt6", "PySide6"):
        assert users.get(toolkit, set()) <= {"ui", "plugin"}


def loaded_after(code):
    script = f"import sys, acq4_aec; {code}; print(*{{m.split('.')[0] for m in sys.modules}})"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_importing_the_package_loads_nothing_heavy():
    assert not loaded_after("pass") & {"numpy", "scipy", "numba", "h5py", "matplotlib"}


@pytest.mark.slow
def test_every_public_name_loads_without_acq4_or_qt():
    loaded = loaded_after("[getattr(acq4_aec, name) for name in acq4_aec.__all__]")
    assert not loaded & {"acq4", "pyqtgraph", "PyQt5"}
