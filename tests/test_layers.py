"""Imports point one way, and the package is cheap to import."""

import ast
import re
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


# ACQ4 and MetaArray give no other way to these.
HOST_PRIVATE = {"_info", "_DAQCmd", "_testPulseThread", "_childChanged"}


def nodes(*packages):
    for path in (path for package in packages for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield f"{path.relative_to(ROOT)}:{getattr(node, 'lineno', 0)}", node


@pytest.mark.slow
def test_devices_tasks_and_docks_leave_other_objects_private_members_alone():
    reaching = [
        f"{where} {ast.unparse(node)}"
        for where, node in nodes("plugin", "ui")
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in HOST_PRIVATE
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert reaching == []


@pytest.mark.slow
def test_no_decision_rests_on_the_wording_of_a_message():
    message = re.compile(r"str\(\w*error\)|.*\b(message|reason|tripped|note|problem|words|warning)")

    def compared(node):
        if isinstance(node, ast.Compare):
            return [node.left, *node.comparators]
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "").endswith("swith"):
            return [node.func.value, *node.args]
        return []

    def is_wording(node):
        text = isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value
        return bool(text) or isinstance(node, ast.JoinedStr)

    decisions = [
        f"{where} {ast.unparse(node)}"
        for where, node in nodes("")
        if any(map(is_wording, sides := compared(node)))
        and any(message.fullmatch(ast.unparse(side)) for side in sides)
    ]
    assert decisions == []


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
