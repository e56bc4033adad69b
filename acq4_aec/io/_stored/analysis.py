"""The outcome of an analysis, and its files beside the sweep: a record, figures and a trace."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ..._errors import AECError, FileError
from ..._findings import Finding, verdict_of
from ..._json import plain
from ..._names import next_numbered
from ..._version import __version__
from ...recording import Recording
from .._files import existing_file, reading, require_version, write_atomically
from .._write import write_result

FORMAT, VERSION = "acq4_aec analysis", 1
PREFIX = "AEC_"
_RESULT = re.compile(rf"({PREFIX}.+_\d{{3,}})(_[a-z]+)?\.(json|png)")


@dataclass(frozen=True, kw_only=True)
class AnalysisRecord:
    """What an analysis gave for one sweep or, with `sweep` None, for several.

    Attributes
    ----------
    analysis, source : str
        Its name, and that of the file or folder.
    trace : str
        Which potential was analysed, in words.
    values : mapping
        The main numbers, finite and in SI units.
    settings, result : mapping
        What repeats the analysis, and all that it found, as finite built-in values.
    figures : mapping
        PNG files' content, by a one-word name.
    files : tuple of Path
        What was stored, the record last.
    note, unsaved : str
        Where it was stored or read, and why anything could not be stored.
    """

    analysis: str
    source: str
    sweep: int | None = None
    trace: str = ""
    values: Mapping[str, float] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    result: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    figures: Mapping[str, bytes] = field(default_factory=dict, repr=False)
    files: tuple[Path, ...] = ()
    note: str = ""
    unsaved: str = ""

    @property
    def verdict(self) -> str:
        """Either "good", "caution" or "failed"."""
        return verdict_of(self.findings)

    def index_entry(self) -> dict[str, Any]:
        """Return what ACQ4's index can hold: ASCII text and finite numbers."""
        return {
            "analysis": self.analysis,
            "source": self.source.encode("ascii", "backslashreplace").decode(),
            **({} if self.sweep is None else {"sweep": self.sweep}),
            "verdict": self.verdict,
            "findings": ", ".join(dict.fromkeys(finding.code for finding in self.findings)),
            **self.values,
        }


def result_stem(*parts: str) -> str:
    """Return a result's name less its number. ACQ4 takes only a device's bare name for a sweep."""
    return PREFIX + re.sub(r"[^\w-]", "_", "_".join(parts), flags=re.ASCII)


def store(
    outcome: AnalysisRecord, folder: Path, stem: str, trace: Recording | None = None
) -> AnalysisRecord:
    """Write all of an outcome's files under the next free number, or none."""
    files: list[Path] = []
    try:
        name = next_numbered(folder, stem, r"(_[a-z]+)?\.\w+")
        if trace is not None:
            files.append(write_result(trace, None, folder / f"{name}.ma"))
        figures = {title: f"{name}_{title}.png" for title in outcome.figures}
        for title, content in outcome.figures.items():
            files.append(write_atomically(folder / figures[title], content, overwrite=False))
        record = json.dumps(_record(outcome, figures), indent=1, allow_nan=False).encode("ascii")
        files.append(write_atomically(folder / f"{name}.json", record, overwrite=False))
    except (AECError, OSError) as error:
        for file in files:
            with suppress(OSError):
                file.unlink()
        return replace(outcome, unsaved=_reason(error, folder))
    kinds = ", ".join(dict.fromkeys(file.suffix for file in files))
    return replace(outcome, files=tuple(files), note=f"Saved as {folder.name}/{name} ({kinds})")


def record_of(path: Path) -> Path | None:
    """Return the record that `path` is, or is a figure of."""
    match = _RESULT.fullmatch(path.name)
    return path.with_name(f"{match[1]}.json") if match else None


def load_record(path: Path) -> AnalysisRecord:
    """Read a record, with those of its figures that are still beside it."""
    with reading(existing_file(path), "analysis record"):
        record = json.loads(path.read_text(encoding="utf-8"))
        if record.get("format") != FORMAT:
            raise FileError(f"{path} is not the record of an analysis. Select a sweep.")
        require_version(record, VERSION, str(path))
        figures = {title: path.with_name(name) for title, name in record["figures"].items()}
        names = ("analysis", "source", "sweep", "trace", "settings", "result")
        return AnalysisRecord(
            **{name: record[name] for name in names},
            values={name: float(value) for name, value in record["values"].items()},
            findings=tuple(Finding(**finding) for finding in record["findings"]),
            figures={title: file.read_bytes() for title, file in figures.items() if file.is_file()},
            note=f"Read from {path.name}",
        )


def _record(outcome: AnalysisRecord, figures: Mapping[str, str]) -> dict[str, Any]:
    names = ("analysis", "source", "sweep", "trace", "verdict", "values", "settings", "result")
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **{name: plain(getattr(outcome, name)) for name in names},
        "findings": [asdict(finding) for finding in outcome.findings],
        "figures": dict(figures),
    }


def _reason(error: Exception, folder: Path) -> str:
    cause = error if isinstance(error, OSError) else error.__cause__
    if not isinstance(cause, OSError):
        return str(error)
    return (
        f"the folder {folder} cannot be written ({cause.strerror or cause}). To keep the result, "
        "make it writable or copy the recording elsewhere, and run the analysis again."
    )
