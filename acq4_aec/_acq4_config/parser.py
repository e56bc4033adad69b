"""Reading an ACQ4 config without running it, and remembering where each entry stands.

``readConfigFile(...)`` is followed where the file's name is made of strings, `configpath`,
`hostname` and `username`. Devices that come from any other expression need their edits by hand.
"""

from __future__ import annotations

import ast
import getpass
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

from .._errors import AECError, FileError

# Real configs nest under ten deep and include a dozen files. Python's own stack ends near 300.
MAX_DEPTH, MAX_FILES = 64, 1000


@dataclass(frozen=True)
class Expression:
    """A value that only evaluation would give, such as ``10 * mV``."""

    text: str


@dataclass(frozen=True)
class ConfigEntry:
    """A key with its value, from line `first` to line `last` of `path`, counting from 1.

    The value of a section, written out or included, is a dict of Entry. `inline` entries come
    from a dict written on one line, and have that line's place.
    """

    value: Any
    path: Path
    first: int
    last: int
    indent: int
    text: str = ""  # the line that has the key
    inline: bool = False

    @property
    def section(self) -> dict[str, ConfigEntry]:
        """The entries inside; none if this is a plain value."""
        return self.value if isinstance(self.value, dict) else {}

    def get(self, *keys: str) -> Any:
        """Return the value that `keys` lead to, or None."""
        if not keys:
            return self.value
        return self.section[keys[0]].get(*keys[1:]) if keys[0] in self.section else None


def read_config(path: Path) -> ConfigEntry:
    """Return a config, with what it includes through ``readConfigFile``, as one section."""
    return ConfigEntry(_Reader(path.parent).file(path, ()), path, 1, len(read_lines(path)), 0)


def read_lines(path: Path) -> list[str]:
    """Return a config's lines, whichever encoding its comments are in."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read the config {path}: {error.strerror}.") from None
    return [line.decode("utf-8-sig", "replace") for line in data.splitlines()]


def _statements(path: Path) -> Iterator[tuple[int, int, str]]:
    """Yield the first and last line and the text of each line that is not blank or a comment."""
    text, first = "", 1
    for number, line in enumerate(read_lines(path), 1):
        text += line.removesuffix("\\")
        if not line.endswith("\\"):
            if text.strip() and not text.lstrip().startswith("#"):
                yield first, number, text
            text, first = "", number + 1


def _indent(text: str) -> int:
    return len(text) - len(text.lstrip(" "))


def _too_deep(where: str) -> FileError:
    return FileError(
        f"{where}: sections, brackets and included files are nested too deeply; the limit is "
        f"{MAX_DEPTH} levels. Check the indentation and the brackets."
    )


class _Reader:
    def __init__(self, folder: Path) -> None:
        self._folder = self._last_folder = folder
        self._depth = self._files = 0

    @contextmanager
    def _nested(self, where: str) -> Iterator[None]:
        """Go one level into a section, a list or an included file."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise _too_deep(where)
        yield
        self._depth -= 1

    def file(self, path: Path, parents: tuple[Path, ...]) -> dict[str, ConfigEntry]:
        if path.resolve() in parents:
            raise FileError(f"{path} includes itself through readConfigFile.")
        self._files += 1
        if self._files > MAX_FILES:
            raise FileError(f"With {path}, the config includes over {MAX_FILES} files: the limit.")
        self._last_folder = path.parent
        lines = list(_statements(path))[::-1]
        section = self._section(lines, path, (*parents, path.resolve()))
        if lines:
            raise FileError(f"{path}, line {lines[-1][0]}: the indentation fits no section.")
        return section

    def _section(
        self, lines: list[tuple[int, int, str]], path: Path, parents: tuple[Path, ...]
    ) -> dict[str, ConfigEntry]:
        section: dict[str, ConfigEntry] = {}
        indent = _indent(lines[-1][2]) if lines else 0
        while lines and _indent(lines[-1][2]) >= indent:
            first, last, text = lines.pop()
            key, colon, source = (part.strip() for part in text.partition(":"))
            where = f"{path}, line {first}"
            if _indent(text) > indent:
                raise FileError(f"{where}: indented by {_indent(text)} spaces, not {indent}.")
            if not (key and colon):
                raise FileError(f"{where}: expected 'key: value', not {text.strip()[:60]!r}.")
            if key in section:
                raise FileError(f"{where}: {key!r} is defined twice. ACQ4 refuses that too.")
            value: Any = {}
            if source and not source.startswith("#"):
                value = self._parsed(source, ConfigEntry(None, path, first, last, indent), parents)
            elif lines and _indent(lines[-1][2]) > indent:
                with self._nested(where):
                    value = self._section(lines, path, parents)
                last = max(entry.last for entry in value.values())
            section[key] = ConfigEntry(value, path, first, last, indent, text)
        return section

    def _parsed(self, source: str, at: ConfigEntry, parents: tuple[Path, ...]) -> Any:
        where = f"{at.path}, line {at.first}"
        try:
            return self._value(ast.parse(source, mode="eval").body, at, parents)
        except (RecursionError, MemoryError):  # an expression of thousands of operators
            raise _too_deep(where) from None
        except AECError:
            raise
        except (SyntaxError, ValueError):
            if max(accumulate((c in "([{") - (c in ")]}") for c in source)) > MAX_DEPTH:
                raise _too_deep(where) from None
            raise FileError(f"{where}: cannot read the value {source[:60]!r}.") from None

    def _value(self, node: ast.expr, at: ConfigEntry, parents: tuple[Path, ...]) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        with self._nested(f"{at.path}, line {at.first}"):
            return self._compound(node, at, parents)

    def _compound(self, node: ast.expr, at: ConfigEntry, parents: tuple[Path, ...]) -> Any:
        if (text := self._text(node)) is not None:
            return text
        if isinstance(node, ast.List | ast.Tuple):
            return [self._value(item, at, parents) for item in node.elts]
        if isinstance(node, ast.Dict) and all(isinstance(k, ast.Constant) for k in node.keys):
            values = (self._value(value, at, parents) for value in node.values)
            return {
                str(getattr(key, "value", "")): ConfigEntry(
                    v, at.path, at.first, at.last, 0, inline=True
                )
                for key, v in zip(node.keys, values, strict=True)
            }
        included = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "readConfigFile"
        if included and (name := self._text(next(iter(getattr(node, "args", ())), node))):
            name = name.replace("\\", "/")
            # ACQ4 looks beside the file that it read last, then in its working directory.
            for folder in (self._last_folder, at.path.parent, self._folder, Path()):
                if (folder / name).is_file():
                    return self.file(folder / name, parents)
            raise FileError(f"{at.path}, line {at.first}: cannot find the included file {name!r}.")
        return Expression(ast.unparse(node))

    def _text(self, node: ast.expr) -> str | None:
        """Return a string put together from literals and the names that ACQ4 gives a config."""
        if isinstance(node, ast.Constant):
            return node.value if isinstance(node.value, str) else None
        if isinstance(node, ast.FormattedValue):
            return self._text(node.value)
        if isinstance(node, ast.Name):
            if node.id == "configpath":
                return str(self._folder.resolve())
            ask = {"hostname": socket.gethostname, "username": getpass.getuser}.get(node.id)
            return ask() if ask else None
        if isinstance(node, ast.JoinedStr):
            parts = [self._text(part) for part in node.values]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            parts = [self._text(node.left), self._text(node.right)]
        else:
            return None
        return None if None in parts else "".join(map(str, parts))
