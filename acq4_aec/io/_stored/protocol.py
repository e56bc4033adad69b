"""Protocol files: what `Controller.to_dict` gives, with a duration and a rate, as JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._checks import positive
from ..._errors import FileError
from ...clamp._controller import Controller
from ...clamp._mechanisms.base import MAX_DEPTH
from .._files import StrPath, existing_file, reading, write_atomically
from .run import load_run


def save_protocol(
    controller: Controller, path: StrPath, duration: float, *, overwrite: bool = False
) -> Path:
    """Write a controller's mechanisms and settings as a protocol of `duration` (s).

    Parameters
    ----------
    controller : Controller
    path : path
        A .json file, which ``acq4-aec clamp`` runs.
    duration : float
        Of a sweep (s).
    overwrite : bool
        Replace an existing file.

    Returns
    -------
    Path
        The file that was written.
    """
    timing = {"duration": positive("duration", duration), "rate": 1 / controller.dt}
    text = json.dumps({**controller.to_dict(), **timing}, indent=2) + "\n"
    return write_atomically(path, text.encode("ascii"), overwrite=overwrite)


def load_protocol(path: StrPath) -> dict[str, Any] | None:
    """Return the protocol in a JSON file or a stored run; None for any other kind of file.

    That of a run has its seeds, so it gives the same noise again.
    """
    path = existing_file(path)
    with reading(path, "protocol"):
        with open(path, "rb") as file:
            is_run = file.read(4) == b"\x89HDF"
        if is_run:
            run = load_run(path)
            return {**run.protocol, "duration": run.times[-1] + run.dt, "rate": 1 / run.dt}
        content = path.read_bytes()
        # Windows editors and shells write a byte-order mark, or UTF-16.
        text = content.decode(json.detect_encoding(content), "replace")
        if path.suffix.lower() != ".json" and not text.lstrip().startswith("{"):
            return None
        try:
            protocol = json.loads(text)
        except json.JSONDecodeError as error:
            raise FileError(
                f"{path}, line {error.lineno}, column {error.colno}: {error.msg}. Correct the JSON."
            ) from None
        except RecursionError:
            raise FileError(f"{path} is nested too deeply: the limit is {MAX_DEPTH}.") from None
    if not isinstance(protocol, Mapping):
        raise FileError(f'{path} is not a protocol: it must be an object with "mechanisms".')
    return dict(protocol)
