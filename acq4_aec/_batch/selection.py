"""What a chosen file or folder holds, and its sweeps with all that is stored about them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from .._errors import AECError, FileError
from .._names import numbered
from ..clamp._run import ClampRun
from ..electrode._calibration.result import Calibration
from ..io._files import reading
from ..io._read import Reader
from ..io._readers.acq4 import NUMBERED, _is_clamp, sweep_files
from ..io._readers.metaarray import read_metaarray
from ..io._registry import calibration_in
from ..io._stored import sweep as _sweep
from ..io._stored.analysis import PREFIX, result_stem
from ..io._stored.calibration import NoCalibrationError
from ..io._stored.run import load_run
from ..recording import Recording
from .fit_file import FitOrRefusal
from .fit_folder import is_result


@dataclass(frozen=True)
class StoredSweep:
    """One sweep. `trace` says in words which potential `recording` holds.

    A further cell of a dynamic-clamp run has no `run`, and names the `run_file` that has.
    `shared_fit` is its part in a fit of all the selected sweeps.
    """

    recording: Recording
    trace: str
    calibration: Calibration | None = None
    run: ClampRun | None = None
    run_file: str = ""
    shared_fit: FitOrRefusal | None = None


@dataclass(frozen=True)
class SweepLocation:
    """Where a sweep is: `number` counts in the selection, `within` in a file of several."""

    path: Path
    number: int = 0
    within: int | None = None
    reader: Reader | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        """The file with its task's folder, as people read it."""
        sweep = "" if self.within is None else f", sweep {self.within}"
        depth = 3 if NUMBERED.fullmatch(self.path.parent.name) else 2
        return "/".join(self.path.absolute().parts[1:][-depth:]) + sweep

    def stem(self, analysis: str) -> str:
        """Return the name of an analysis's files, less their number."""
        name = self.path.stem if self.path.suffix.lower() == ".ma" else self.path.name
        sweep = [] if self.within is None else [f"sweep{self.within}"]
        return result_stem(name.removeprefix(PREFIX), *sweep, analysis)

    def read(self) -> StoredSweep:
        """Return the sweep as it is stored."""
        recording = (self.reader or _reader(self.path)).read(self.within or 0)
        if self.path.suffix.lower() == ".ma":
            entry = read_metaarray(self.path, with_data=False)[1][-1].get(_sweep.KEY)
            entry = _sweep.checked_entry(entry, str(self.path))
            if entry.get("format") == "acq4_aec check":
                raise FileError(f"{self.name} is a bench check, with its sweeps end to end.")
            if "run" in entry:
                run = load_run(self.path)
                how = (
                    "compensated in the loop" if run.calibration else "through a passive electrode"
                )
                return StoredSweep(run.recording, how, run.calibration, run)
            if "dynamic_clamp" in entry:
                run_file = entry["dynamic_clamp"].get("run_file", "another file")
                return StoredSweep(
                    recording, "a further cell of a dynamic clamp", run_file=run_file
                )
        if recording.raw is None:
            bridged = recording.signal_path.bridge
            return StoredSweep(recording, "raw, with the bridge on" if bridged else "raw")
        method = recording.provenance.get("compensation", {}).get("method")
        ways = {"aec": " with a calibration", "fit": " by a fit", "bridge": " as by a bridge"}
        calibration = None
        with suppress(NoCalibrationError):
            calibration = calibration_in(self.path, self.within or 0)
        return StoredSweep(recording, f"compensated{ways.get(method, '')}", calibration)

    def with_fit(self, sweep: StoredSweep) -> StoredSweep | None:
        """Return the sweep as the newest fit beside it compensated it, if there is one."""
        raw = sweep.recording.uncompensated().voltage
        with reading(self.path.parent, "folder"):
            files = numbered(self.path.parent, self.stem("fit"), r"\.ma")
        for _, file in files:
            with suppress(AECError):
                fitted = Reader(file).read(0)
                # A name proves nothing: files are renamed and replaced.
                if fitted.raw is not None and np.array_equal(fitted.raw, raw):
                    told = sweep.recording.provenance.get("warnings", ())
                    fitted = replace(fitted, provenance={**fitted.provenance, "warnings": told})
                    return replace(sweep, recording=fitted, trace=f"as fitted in {file.name}")
        return None


@dataclass(frozen=True)
class Selection:
    """A file or an ACQ4 folder as a list of sweeps. `devices` are the clamps of a folder."""

    path: Path
    kind: str
    locations: tuple[SweepLocation, ...]
    device: str = ""
    devices: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        """Where a summary of the sweeps goes."""
        return self.path if self.device else self.path.parent

    def stem(self, analysis: str) -> str:
        """Return the name of a summary's files, less their number."""
        return result_stem(self.device or self.path.name, analysis, "summary")


def _reader(path: Path) -> Reader:
    # Spikes need no current. A MetaArray that has none is another device's, and no clamp's.
    level = None if path.suffix.lower() == ".ma" else 0.0
    return Reader(path, expects_compensated=True, constant_current=level)


def select(path: Path, device: str | None = None) -> Selection:
    """Find the sweeps of a file, a task's folder or a sequence's. `device` is a preference."""
    with reading(path, "folder"):
        if path.is_dir():
            return _folder(path, device)
    reader = _reader(path)
    count, kind = reader.count, reader.kind
    if count == 1:
        return Selection(path, kind, (SweepLocation(path),))
    return Selection(path, kind, tuple(SweepLocation(path, n, n, reader) for n in range(count)))


def _folder(path: Path, device: str | None) -> Selection:
    runs = sorted(run for run in path.iterdir() if NUMBERED.fullmatch(run.name) and run.is_dir())
    files: dict[str, list[Path]] = {}
    for file in (file for run in runs or [path] for file in sorted(run.glob("*.ma"))):
        if not file.name.startswith(PREFIX):
            files.setdefault(file.stem, []).append(file)
    # A plain DAQ amplifier has no channel that marks it as a clamp.
    devices = [name for name, found in files.items() if any(map(_is_clamp, found))] or [
        name for name, found in files.items() if not is_result(found[0])
    ]
    if not devices:
        raise FileError(
            f"{path.name} is a folder with no sweeps of its own. Select a sequence, a sweep's "
            "folder or a file. `acq4-aec compensate FOLDER --fit` fits a whole tree."
        )
    chosen = device if device in devices else devices[0]
    locations = tuple(SweepLocation(file, n) for n, file in enumerate(sweep_files(path, chosen)))
    kind = "ACQ4 sequence" if runs else "ACQ4 sweep folder"
    return Selection(path, kind, locations, chosen, tuple(devices))
