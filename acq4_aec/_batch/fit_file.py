"""Fitting the sweeps of one file and storing the result: the work behind ``compensate --fit``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import AECError, InputError
from .._findings import Finding
from .._progress import Progress, ShareDone, silent
from .._units import PASSIVE
from ..electrode._errors import CalibrationError
from ..electrode._fit.fit import fit_sweeps
from ..electrode._fit.result import ElectrodeFit
from ..io._files import StrPath, check_output, source_files, write_figure
from ..io._read import Reader
from ..io._write import MANY_SWEEPS, require_output_format, write_result
from ..recording import Recording
from .pipeline import Where, each_sweep, findings_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FitOrRefusal = ElectrodeFit | CalibrationError
_TOGETHER = 0.6  # the share of a file's progress that fitting its sweeps takes


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of `fit_electrode` and of its `compensate`."""

    window: float = 1.0
    p: float = 0.5
    model: Any = "auto"
    electrode: str | None = None
    amplifier: Any = None
    restore_spikes: bool = False

    def fit(self, recordings: Sequence[Recording], progress: ShareDone) -> list[FitOrRefusal]:
        """Return each sweep's fit or the reason for none, with one electrode shared among them."""
        known = {"electrode": self.electrode, "amplifier": self.amplifier}
        return fit_sweeps(
            recordings, self.window, p=self.p, model=self.model, progress=progress, **known
        )

    def apply(
        self, recording: Recording, progress: ShareDone, shared: FitOrRefusal | None = None
    ) -> tuple[ElectrodeFit, Recording]:
        """Return the fit of a sweep's raw trace, and the sweep as it compensates it.

        `shared` is what `fit_together` gave for this sweep. Without it the sweep is fitted alone.
        """
        fit = shared or self.fit([recording], progress)[0]
        if isinstance(fit, CalibrationError):
            raise fit
        return fit, fit.compensate(recording, restore_spikes=self.restore_spikes)


def fit_together(
    places: Sequence[Where],
    read: Callable[[Where], Recording],
    options: FitOptions,
    progress: Progress,
) -> tuple[dict[Where, FitOrRefusal], Progress]:
    """Fit several sweeps with one electrode. Return their fits, and the progress that is left.

    A sweep that this fails for is missing, and shows its error when it is taken on its own.
    """
    if len(places) < 2:
        return {}, progress

    def first(stage: str, share: float) -> None:
        progress("all sweeps", _TOGETHER * share)

    def read_all(_: None) -> dict[Where, Recording]:
        found = each_sweep(places, read, lambda *_: None, lambda *_: first("", 0.0))
        return {each.where: each.data for each in found if each.data is not None}

    def fit(_: None, sweeps: dict[Where, Recording], advance: ShareDone) -> Any:
        return dict(zip(sweeps, options.fit(list(sweeps.values()), advance), strict=True))

    fits = next(each_sweep([None], read_all, fit, first)).result or {}
    return fits, lambda stage, share: progress(stage, _TOGETHER + (1 - _TOGETHER) * share)


def medians(fit: ElectrodeFit) -> dict[str, float]:
    """Return Re, τe, Rm and τm over a fit's windows, by their attributes' names."""
    return {name: float(np.nanmedian(getattr(fit, name))) for name in PASSIVE}


@dataclass(frozen=True)
class FittedSweep:
    """What became of one sweep.

    With a `fit`, `recording` is compensated. With an `error` it is raw, or None if unreadable.
    """

    sweep: int
    recording: Recording | None
    fit: ElectrodeFit | None = None
    error: AECError | None = None

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the fit found, or why there is none."""
        return findings_of(self.error) if self.error else self.fit.findings if self.fit else ()

    def summary(self) -> dict[str, Any]:
        """Return medians over the windows, and each window's values, in SI units."""
        series = {name: getattr(self.fit, name) for name in PASSIVE} if self.fit else {}
        return {
            "sweep": self.sweep,
            "error": None if self.error is None else str(self.error),
            **(medians(self.fit) if self.fit else dict.fromkeys(PASSIVE)),
            "resistance_uncertainty": (
                float(np.nanmedian(self.fit.resistance_uncertainty)) if self.fit else None
            ),
            "findings": self.fit.findings if self.fit else getattr(self.error, "findings", ()),
            "windows": {"times": self.fit.times, **series} if self.fit else None,
        }


Draw = Callable[[Sequence[FittedSweep]], "Figure"]


@dataclass(frozen=True)
class FittedFile:
    """The sweeps of a file, at least one of them fitted, and the files that were written."""

    sweeps: tuple[FittedSweep, ...]
    outputs: tuple[Path, ...] = ()
    plot: Path | None = None

    @property
    def warnings(self) -> list[str]:
        """What reading the file gave to tell, each message once."""
        read = (s.recording for s in self.sweeps if s.recording is not None)
        return list(dict.fromkeys(m for r in read for m in r.provenance.get("warnings", ())))

    def summary(self) -> dict[str, Any]:
        """Return medians over the fitted sweeps, and each sweep's summary. It holds no traces."""
        sweeps = [sweep.summary() for sweep in self.sweeps]
        fitted = [sweep for sweep in sweeps if sweep["error"] is None]
        return {
            "method": "fit",
            **{name: float(np.median([sweep[name] for sweep in fitted])) for name in PASSIVE},
            "fitted": len(fitted),
            "findings": list(dict.fromkeys(f for sweep in fitted for f in sweep["findings"])),
            "warnings": self.warnings,
            "sweeps": sweeps,
            "output": self.outputs[0] if self.outputs else None,
            "outputs": self.outputs,
            "plot": self.plot,
        }


def fit_file(
    reader: Reader,
    output: Path,
    options: FitOptions | None = None,
    *,
    sweep: int | None = None,
    plot: Path | None = None,
    draw: Draw | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    tell: Callable[[str], None] | None = None,
    shared: FitOrRefusal | None = None,
) -> FittedFile:
    """Fit a file's sweeps together, or one alone, and write the result and its figure.

    Parameters
    ----------
    reader : Reader
        The file, and how to read it.
    output : Path
        An .npz or .nwb file gets every readable sweep, raw where there is no fit. Other formats
        get a file for each fitted sweep, ``NAME_sweepN``, if there are several.
    options : FitOptions, optional
    sweep : int, optional
    plot, draw : optional
        Where the figure goes, and what draws it: `_viz.fit.report_figure`.
    overwrite : bool
    progress : callable, optional
        It may raise `CancelledError`, and then nothing is written.
    tell : callable, optional
        It gets each warning from reading, even if no sweep can be fitted.
    shared : optional
        For a file of one sweep, its part in what `fit_together` gave for a sequence.

    Raises
    ------
    AECError
        If the file is unreadable, an output cannot be written, or no sweep can be fitted.
    """
    require_output_format(output)
    numbers = range(reader.count) if sweep is None else [sweep]
    apart = len(numbers) > 1 and output.suffix.lower() not in MANY_SWEEPS
    paths = {n: output.with_stem(f"{output.stem}_sweep{n}") if apart else output for n in numbers}
    inputs: list[StrPath] = [p for p in (reader.path, reader.current) if isinstance(p, str | Path)]
    for path in {*paths.values(), *([plot] if plot else [])}:
        check_output(path, overwrite=overwrite, inputs=inputs)

    sweeps = list(_fit_sweeps(reader, numbers, options or FitOptions(), progress, shared))
    if tell:
        for message in FittedFile(tuple(sweeps)).warnings:
            tell(message)
    _require_a_fit(sweeps)

    stored: dict[Path, list[Recording]] = {}
    for each in sweeps:
        if each.recording is not None:
            inputs += source_files(each.recording.provenance)
            if each.fit or not apart:
                stored.setdefault(paths[each.sweep], []).append(each.recording)
    inputs = list(dict.fromkeys(inputs))
    for path, recordings in stored.items():
        write_result(recordings, None, path, overwrite=overwrite, inputs=inputs)
    if plot and draw:
        write_figure(draw(sweeps), plot, overwrite=overwrite, inputs=inputs)
    return FittedFile(tuple(sweeps), tuple(stored), plot if draw else None)


def _fit_sweeps(
    reader: Reader,
    numbers: Sequence[int],
    options: FitOptions,
    progress: Progress,
    given: FitOrRefusal | None,
) -> Iterator[FittedSweep]:
    @cache
    def read(number: int) -> Recording:
        return _noted(reader.read(number).uncompensated(), None)

    shared, progress = fit_together(numbers, read, options, progress)
    for each in each_sweep(
        numbers,
        read,
        lambda n, sweep, advance: options.apply(sweep, advance, shared.get(n, given)),
        progress,
    ):
        if each.result is not None:
            yield FittedSweep(each.where, each.result[1], each.result[0])
        else:
            raw = None if each.data is None else _noted(each.data, str(each.error))
            yield FittedSweep(each.where, raw, error=each.error)


def _noted(recording: Recording, reason: str | None) -> Recording:
    """Return the recording with why it is left raw, in place of any earlier reason."""
    if reason is None and "not_compensated" not in recording.provenance:
        return recording
    provenance = {k: v for k, v in recording.provenance.items() if k != "not_compensated"}
    return replace(
        recording, provenance=provenance | ({"not_compensated": reason} if reason else {})
    )


def _require_a_fit(sweeps: Sequence[FittedSweep]) -> None:
    errors = [sweep.error for sweep in sweeps if sweep.error is not None]
    if len(errors) < len(sweeps):
        return
    if len({str(error) for error in errors}) == 1:
        raise errors[0]
    reasons: dict[str, int] = {}
    for sweep in sweeps:
        reasons.setdefault(str(sweep.error), sweep.sweep)
    listed = " ".join(f"Sweep {n}: {reason}" for reason, n in list(reasons.items())[:3])
    raise InputError(f"None of the {len(sweeps)} sweeps can be fitted. {listed}")
