"""The recordings in a folder, where their results go, and the jobs that fit them.

Results and calibrations of this package are known by their content, and are never taken as inputs.
"""

from __future__ import annotations

import glob
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from .._errors import FileError
from .._progress import ShareDone, silent
from ..io._files import default_suffix, reading
from ..io._read import Reader
from ..io._readers.acq4 import NUMBERED
from ..io._readers.hdf5 import open_hdf5
from ..io._readers.metaarray import read_metaarray
from ..io._readers.nwb import MODULE
from ..io._readers.text import ENTRY_PREFIX
from ..io._registry import FORMATS
from ..io._stored import sweep as _sweep
from ..io._stored.json_codec import from_text
from ..recording import Recording
from .fit_file import Draw, FitOptions, FitOrRefusal, fit_file, fit_together
from .pipeline import each_sweep

SUMMARY = "fit_summary.csv"
_SUMMARIES = re.compile(r"fit_summary(_\d+)?\.csv")
_LABEL = "_fit"


@dataclass(frozen=True, kw_only=True)
class FitJob:
    """One file of a batch. `reading` holds the keywords of `Reader`."""

    path: Path
    output: Path
    draw: Draw | None = None
    options: FitOptions = field(default_factory=FitOptions)
    reading: Mapping[str, Any] = field(default_factory=dict)
    sweep: int | None = None
    overwrite: bool = False


def find_recordings(folder: Path, results: Path) -> list[Path]:
    """Return the files of a known format in and below `folder`, less hidden ones and `results`."""

    def refuse(error: OSError) -> None:
        found.append(Path(error.filename))  # It then fails as a job, and so is reported.

    found: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".") and Path(parent, name).resolve() != results.resolve()
        ]
        found += [
            Path(parent, name)
            for name in names
            if Path(name).suffix.lower() in FORMATS
            and not name.startswith(".")
            and not _SUMMARIES.fullmatch(name)
        ]
    # Results under their usual name are left out here, since a worker may be replacing them.
    return sorted(path for path in found if _LABEL not in path.stem or not is_result(path))


def output_paths(
    files: Iterable[Path], folder: Path, results: Path, suffix: str | None, sweep: int | None
) -> list[Path]:
    """Mirror `files` from `folder` into `results`, under names that differ on any file system."""
    relative = [path.relative_to(folder) for path in files]
    stems = Counter(str(path.with_suffix("")).lower() for path in relative)
    taken: Counter[str] = Counter()
    outputs = []
    for path in relative:
        stem = path.stem
        if stems[str(path.with_suffix("")).lower()] > 1:
            stem += "_" + path.suffix[1:]
        taken[key := str(path.parent / stem).lower()] += 1
        stem += (f"_{taken[key]}" if taken[key] > 1 else "") + (f"_sweep{sweep}" if sweep else "")
        outputs.append(results / path.parent / (stem + _LABEL + (suffix or default_suffix(path))))
    return outputs


def is_result(path: Path) -> bool:
    """Tell by its content whether a file is a compensated result or a calibration of ours.

    A sweep that an AECClamp compensated as it was acquired is a recording, not a result.
    """
    suffix = path.suffix.lower()
    try:
        with reading(path, "file"):
            if suffix == ".nwb":
                with open_hdf5(path) as nwb:
                    return f"processing/{MODULE}" in nwb
            if suffix == ".npz":
                with zipfile.ZipFile(path) as archive:
                    names = {name.rpartition("/")[2] for name in archive.namelist()}
                return {f"{_sweep.KEY}.npy", "raw.npy"} <= names
            if suffix == ".ma":
                entry = read_metaarray(path, with_data=False)[1][-1].get(_sweep.KEY) or {}
                if "status" not in entry:
                    return str(entry.get("format")).startswith("acq4_aec")
                return entry["status"] == _sweep.COMPENSATED and "provenance" in entry
            if suffix == ".csv":
                with open(path, encoding="latin-1") as text:
                    line = text.readline(1 << 24)
                if line.startswith(ENTRY_PREFIX + "{"):
                    entry = from_text(line.removeprefix(ENTRY_PREFIX))
                    return entry["status"] == _sweep.COMPENSATED
    except FileError:
        pass  # Reading it as a recording says what is wrong.
    return False


def by_electrode(jobs: Iterable[FitJob]) -> list[list[FitJob]]:
    """Put one clamp's sweeps of an ACQ4 sequence together, and every other file on its own."""
    groups: dict[tuple[Path, str], list[FitJob]] = {}
    for job in jobs:
        path = job.path
        numbered = path.suffix.lower() == ".ma" and NUMBERED.fullmatch(path.parent.name)
        groups.setdefault((path.parent.parent, path.name) if numbered else (path, ""), []).append(
            job
        )
    return list(groups.values())


def run_group(jobs: Sequence[FitJob]) -> list[dict[str, Any]]:
    """Fit files that share an electrode. Each one's `status` is "done", "skipped" or "failed"."""

    def read(number: int) -> Recording:
        job = jobs[number]
        return Reader(job.path, **job.reading).read(job.sweep or 0).uncompensated()

    @cache
    def together() -> dict[int, FitOrRefusal]:
        # Finished files take part too, so that a run which is taken up again agrees with them.
        numbers = [n for n, job in enumerate(jobs) if not is_result(job.path)]
        return fit_together(numbers, read, jobs[0].options, silent)[0]

    def work(number: int, job: FitJob, _: ShareDone) -> dict[str, Any]:
        return _skipped(job) or _fitted(job, together().get(number), told[number].append)

    told: list[list[str]] = [[] for _ in jobs]
    return [
        each.result or {"status": "failed", "error": str(each.error), "warnings": told[each.where]}
        for each in each_sweep(range(len(jobs)), jobs.__getitem__, work, silent)
    ]


def _skipped(job: FitJob) -> dict[str, Any] | None:
    if is_result(job.path):
        return {"status": "skipped", "reason": "It is a result of acq4_aec, not a recording."}
    parts = job.output.parent.glob(f"{glob.escape(job.output.stem)}_sweep*{job.output.suffix}")
    for earlier in [*([job.output] if os.path.lexists(job.output) else []), *parts]:
        if not is_result(earlier):
            raise FileError(f"{earlier} is in the way, and is not a result. Choose another --out.")
        if not job.overwrite:
            return {"status": "skipped", "reason": f"{earlier} exists; --overwrite replaces it."}
    return None


def _fitted(
    job: FitJob, shared: FitOrRefusal | None, tell: Callable[[str], None]
) -> dict[str, Any]:
    job.output.parent.mkdir(parents=True, exist_ok=True)
    fitted = fit_file(
        Reader(job.path, **job.reading),
        job.output,
        job.options,
        sweep=job.sweep,
        plot=job.output.with_suffix(".png"),
        draw=job.draw,
        overwrite=job.overwrite,
        tell=tell,
        shared=shared,
    )
    return {"status": "done", **fitted.summary()}
