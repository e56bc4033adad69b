"""Opening and writing files, within limits, so that a failure names its cause and loses nothing."""

from __future__ import annotations

import errno
import io
import os
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from .._errors import AECError, FileError, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

StrPath = str | os.PathLike[str]
Pieces = Iterable[tuple[int, bytes | memoryview]]  # of a file, each with the byte at which it goes

JOURNAL_SUFFIX = ".aecrun"

# On Windows a virus scanner or an indexer holds a new file for a moment.
_RETRY_PAUSES = (0.02, 0.05, 0.1, 0.3)


def as_path(path: StrPath) -> Path:
    """Return `path` as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def existing_file(path: StrPath) -> Path:
    """Return `path`, or raise if it is not a file with something in it."""
    path = as_path(path)
    with reading(path, "file"):
        if path.is_dir():
            sweep = next(iter(sorted(path.glob("*/*.ma"))), None)
            example = f", such as {sweep}" if sweep else ""
            raise FileError(f"{path} is a folder. Name one file in it{example}.")
        if not path.is_file():
            raise FileError(f"File not found: {path} does not exist. Check the name and folder.")
        if path.stat().st_size == 0:
            raise FileError(f"{path} is empty (0 bytes), so it is damaged. Use another copy.")
        require_file_size(path)
    return path


def optional(package: str, path: Path, kind: str) -> Any:
    """Import the package that `path`, a `kind` of file, needs, or say how to install it."""
    name = package.partition(".")[0]
    try:
        import_module(name)
        return import_module(package)
    except ImportError as error:
        raise FileError(
            f"{path} is {kind}, which needs the {name} package ({error}). "
            f"Install it with: pip install {name}"
        ) from None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report whatever a parser raises on `path`, a `kind` of file, as a FileError."""
    try:
        yield
    except AECError:
        raise
    except (PermissionError, BlockingIOError) as error:
        raise FileError(
            f"{path} cannot be opened: {error.strerror}. "
            "Check its permissions, and close any program that is writing it."
        ) from error
    except MemoryError as error:
        raise FileError(f"{path} is damaged, or too large for the memory available.") from error
    except Exception as error:  # Parsers fail on damaged bytes with errors of every type.
        raise FileError(
            f"{path} is damaged, truncated or not a valid {kind} "
            f"({type(error).__name__}: {str(error)[:200]}). Use another copy."
        ) from error


def require_version(stored: Mapping[str, Any], newest: int, what: str) -> None:
    """Raise unless `stored` has a format version that this release reads."""
    version = stored.get("version")
    try:
        number = float(version)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = 0
    if number > newest:
        raise FileError(
            f"{what} has format version {version}, newer than version {newest}, which this "
            "release reads. Upgrade acq4_aec."
        )
    if not number >= 1:
        raise FileError(f"{what} is damaged: its format version is {version!r}. Use another copy.")


def source_files(provenance: Mapping[str, Any]) -> list[str]:
    """Return the files that a recording with this provenance was read from."""
    named = (provenance.get(key) for key in ("source", "current_source"))
    return [name for name in named if isinstance(name, str)]


def check_output(path: StrPath, *, overwrite: bool, inputs: Iterable[StrPath] = ()) -> Path:
    """Return `path`, or raise if writing it would fail or destroy something."""
    path = as_path(path)
    for source in inputs:
        # samefile sees through links, relative spellings and the case of names.
        with suppress(OSError, ValueError):
            if os.path.samefile(os.path.realpath(path), as_path(source)):
                raise FileError(
                    f"{path} is the input file {source}, and an input is never overwritten. "
                    "Choose another name for the output."
                )
    if os.path.isdir(path):
        raise FileError(f"{path} is a folder. Give the name of a file to write.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise FileError(f"{path} is a device or a pipe. Give the name of a file to write.")
    if os.path.lexists(path) and not overwrite:
        raise FileError(
            f"{path} already exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    if not os.path.isdir(path.parent):
        raise FileError(f"The folder {path.parent} does not exist. Create it, or choose another.")
    return path


def writable_folder(folder: StrPath, kind: str) -> str:
    """Make `folder` if need be, and return its full path once it has taken a file."""
    try:
        os.makedirs(path := os.path.abspath(folder), exist_ok=True)
        # Not tempfile, which on Windows goes on trying names in a folder that refuses them all.
        with open(probe := os.path.join(path, f".acq4_aec_{uuid.uuid4().hex}"), "xb"):
            pass
        os.unlink(probe)
    except (OSError, TypeError, ValueError) as error:
        raise FileError(
            f"The {kind} {folder} cannot be written ({error}). Choose another."
        ) from error
    return path


def write_atomically(
    path: StrPath,
    content: bytes | memoryview | Pieces,
    *,
    overwrite: bool,
    inputs: Iterable[StrPath] = (),
) -> Path:
    """Write `content` so that `path` holds either all of it or what it held before."""
    path = check_output(path, overwrite=overwrite, inputs=inputs)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".aec-{uuid.uuid4().hex[:12]}.tmp")
    try:
        with open(temporary, "xb") as file:
            _put(file, [(0, content)] if isinstance(content, bytes | memoryview) else content)
        check_output(path, overwrite=overwrite)  # It may have appeared during a long write.
        _replace(temporary, target)
    except OSError as error:
        remedy = (
            "Free some space, or choose another disk."
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            else "Close any program that has it open, or choose another folder."
        )
        raise FileError(
            f"{path} cannot be written: {error.strerror or error}. Nothing was changed. {remedy}"
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    return path


def write_in_place(path: StrPath, pieces: Pieces) -> None:
    """Put `pieces` into a file, making it if need be. They are on the disk when this returns."""
    with open(path, "r+b" if os.path.exists(path) else "xb") as file:
        _put(file, pieces)


def _put(file: BinaryIO, pieces: Pieces) -> None:
    for offset, piece in pieces:
        file.seek(offset)
        file.write(piece)
    file.flush()
    os.fsync(file.fileno())


def write_figure(figure: Figure, path: Path, *, overwrite: bool, inputs: Iterable[StrPath]) -> None:
    """Save a figure as carefully as data."""
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix.lower()[1:], dpi=120)
    write_atomically(path, content.getbuffer(), overwrite=overwrite, inputs=inputs)


def default_suffix(source: Path) -> str:
    """Return the format for the result of `source`: ACQ4's own for an ACQ4 file."""
    return ".ma" if source.suffix.lower() == ".ma" else ".npz"


def _replace(temporary: Path, target: Path) -> None:
    for pause in _RETRY_PAUSES:
        try:
            return os.replace(temporary, target)
        except PermissionError:
            time.sleep(pause)
    os.replace(temporary, target)


# Sizes are checked as a file declares them, before any data is loaded.
MAX_FILE_BYTES = 8 * 10**9
MAX_VALUES = 400_000_000  # over an hour of two channels at 50 kHz
_REMEDY = "Split the recording, or export only the sweeps and channels that you need."


def require_file_size(path: Path) -> None:
    """Raise if the file is larger than the limit, unless it may be a run that is read in parts."""
    from .._mapped import is_long  # here, so that the command line's help does not load numpy

    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        with open(path, "rb") as file:
            metaarray = path.suffix.lower() == ".ma" and file.read(4) == b"\x89HDF"
        if is_long(size // 8) and (metaarray or path.suffix.lower() == JOURNAL_SUFFIX):
            return
        raise FileError(
            f"{path} is too large: {size / 1e9:.1f} GB, where the limit is "
            f"{MAX_FILE_BYTES / 1e9:g} GB. {_REMEDY}"
        )


def require_values(path: Path, count: int, itemsize: int = 8, remedy: str = _REMEDY) -> None:
    """Raise if `count` values are too many to load at once. Wide items count as several."""
    if count * max(itemsize, 8) > MAX_VALUES * 8:
        raise FileError(
            f"{path} is too large: it declares {count:,} values to be read at once, where the "
            f"limit is {MAX_VALUES:,}. {remedy}"
        )
