"""Choosing a name that is not taken."""

import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path


def free_name(name: str, taken: Callable[[str], bool], separator: str = "") -> str:
    """Return `name`, or else the first of ``name2``, ``name3``, ... that is not `taken`."""
    numbered = (f"{name}{separator}{n}" for n in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if not taken(each))


def numbered(folder: Path, stem: str, tail: str) -> list[tuple[int, Path]]:
    """Return each file ``stem_NNN`` whose name ends in the pattern `tail`, newest first."""
    # ACQ4's own numbering trusts its cached listing, and on Windows misses names with capitals.
    pattern = re.compile(rf"{re.escape(stem)}_(\d+){tail}", re.IGNORECASE)
    found = ((pattern.fullmatch(name), name) for name in os.listdir(folder))
    return sorted(((int(match[1]), folder / name) for match, name in found if match), reverse=True)


def next_numbered(folder: Path, stem: str, tail: str) -> str:
    """Return the ``stem_NNN`` that follows all that are `numbered`, counting from 000 like ACQ4."""
    return f"{stem}_{max((n for n, _ in numbered(folder, stem, tail)), default=-1) + 1:03d}"
