"""A digest of the source that goes into compiled code, so that numba's cache cannot go stale."""

import ast
import hashlib
import sys
from importlib.util import resolve_name
from pathlib import Path


def imported_files(module: str) -> list[Path]:
    """Return the file of a loaded `module`, and those of its package that it imports, however deep.

    Only imports at the top of a file count, because compiled code can use no others.
    """
    files: dict[str, Path] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        loaded = sys.modules.get(name)
        if name in files or loaded is None or hasattr(loaded, "__path__"):
            continue
        files[name] = path = Path(str(loaded.__file__))
        if path.suffix != ".py":  # shipped without sources, so numba keeps no cache either
            continue
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), loaded.__package__)
                pending += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return [files[name] for name in sorted(files)]


def source_digest(module: str) -> int:
    """Return a number that changes with any of `imported_files`."""
    digest = hashlib.sha256()
    for path in imported_files(module):
        if path.suffix == ".py":
            digest.update(path.read_bytes())
    return int.from_bytes(digest.digest()[:7], "big")
