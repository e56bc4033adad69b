"""A digest of the source that goes into compiled code, so that numba's cache cannot go stale."""

import ast
import hashlib
import sys
from collections import defaultdict
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

_Name = tuple[str | None, str]  # a module, or None for the same one, and a name at its top level
_ALL, _LOOSE = "*", ""  # every name of a module; its statements outside any function or class


def source_files(module: str, name: str) -> list[Path]:
    """Return the files that the function `name` of a loaded `module` draws on, however deep.

    Only relative imports at the top level of a file are followed.
    """
    files: dict[str, Path] = {}
    uses: dict[str, dict[str, list[_Name]]] = {}
    pending, seen = [(module, name)], set()
    while pending:
        module, name = item = pending.pop()
        loaded = sys.modules.get(module)
        if item in seen or loaded is None:
            continue
        seen.add(item)
        if module not in files:
            files[module] = path = Path(str(loaded.__file__))
            # Shipped without sources, a module has no cache either.
            source = path.read_bytes() if path.suffix == ".py" else b""
            uses[module] = _uses(source, loaded.__package__)
            pending.append((module, _LOOSE))
        pending += [(home or module, used) for home, used in uses[module].get(name, ())]
    return [files[module] for module in sorted(files) if files[module].suffix == ".py"]


def source_digest(module: str, name: str) -> str:
    """Return a short text that changes with any of `source_files`."""
    digest = hashlib.sha256()
    for path in source_files(module, name):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _uses(source: bytes, package: str) -> dict[str, list[_Name]]:
    """What each name at the top level of a module refers to."""
    uses: dict[str, list[_Name]] = defaultdict(list)
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                either = (base, alias.name), (f"{base}.{alias.name}", _ALL)
                uses[alias.asname or alias.name] += either
        else:
            name = node.name if isinstance(node, ast.FunctionDef | ast.ClassDef) else _LOOSE
            uses[name] += {(None, part.id) for part in ast.walk(node) if isinstance(part, ast.Name)}
    return {**uses, _ALL: [(None, name) for name in uses]}
