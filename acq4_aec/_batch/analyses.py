"""The analyses of one stored sweep: when each applies, and what it gives.

A raw sweep is analysed through the newest fit beside it that has the same raw trace. A measured
resting potential is corrected for a run's junction potential, and a typed one is not. Of a run with
several cells, all but the first get only their spikes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import AECError, InputError
from .._findings import Finding
from .._progress import ShareDone
from .._units import PASSIVE
from ..analysis._conductances.compare_injected import injects_noise, recover, stimulus_of
from ..analysis._conductances.estimate import estimate_conductances
from ..analysis._conductances.result import LABELS
from ..analysis._passive_cell import PassiveCell, cell_values
from ..analysis._spikes.detect import Spikes, detect_spikes
from ..analysis._spikes.quality import quality_coefficient
from ..analysis._spikes.shape import phase_plot, spike_thresholds
from ..analysis._theory.check import check_against_theory
from ..analysis._theory.white_noise import white_span
from ..electrode._fit.result import ElectrodeFit
from ..io._read import CONSTANT
from ..recording import Recording
from .fit_file import FitOptions, medians
from .selection import StoredSweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIT_FIRST = "Run Fit and compensate first; its result is then used."


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of every analysis, in SI units.

    Attributes
    ----------
    prefer_fit : bool
        Analyse the newest stored fit even of a sweep that is compensated. A raw one always is.
    cell : PassiveCell or None
        None takes each sweep's calibration. `cell_source` is "calibration", "membrane_test" or
        "typed"; a measured resting potential is corrected for a run's junction potential.
    known_total : bool
        Take the total conductance of injected noise from the run.
    vmt : mapping
        Further keywords of `estimate_conductances`.
    """

    fit: FitOptions = field(default_factory=FitOptions)
    prefer_fit: bool = False
    threshold: float | None = None
    criterion: str = "brette"
    spike_checks: bool = True
    cell: PassiveCell | None = None
    cell_source: str = "calibration"
    input_resistance: float | None = None
    known_total: bool = True
    vmt: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class AnalysisResult:
    """An analysis before it is drawn. Each of `subjects` has a ``plot()``."""

    values: dict[str, Any]
    settings: dict[str, Any]
    result: dict[str, Any]
    findings: list[Finding]
    subjects: dict[str, Any]
    compensated: Recording | None = None
    spikes: Spikes | None = None


@dataclass(frozen=True)
class _Fitted:
    fit: ElectrodeFit
    compensated: Recording

    def plot(self) -> Figure:
        from .._viz.fit import fit_figure

        return fit_figure(self.fit, self.compensated)


def fields_of(result: object, *names: str) -> dict[str, Any]:
    """Return some attributes of a result by name."""
    return {name: getattr(result, name) for name in names}


def passive_cell(sweep: StoredSweep, options: Options) -> PassiveCell:
    """Return the cell that `options` choose for a sweep."""
    if (cell := options.cell) is None:
        if sweep.calibration is None:
            raise InputError(
                "This sweep carries no calibration to give the passive cell. Take the cell from "
                "the last membrane test, or type it."
            )
        cell = PassiveCell.from_calibration(sweep.calibration)
    if sweep.run is None or options.cell_source == "typed":
        return cell
    return replace(cell, rest=cell.rest - sweep.run.junction_potential)


def _can_fit(sweep: StoredSweep) -> str:
    _require_current(sweep)
    if sweep.run is not None or sweep.run_file:
        raise InputError("In dynamic clamp the current follows the voltage, which biases a fit.")
    if not np.ptp(sweep.recording.current):
        raise InputError("The current never changes, so the electrode does not show.")
    return "Applies." if sweep.recording.raw is None else "Applies, to the raw trace."


def _fit(sweep: StoredSweep, options: Options, progress: ShareDone) -> AnalysisResult:
    fit, compensated = options.fit.apply(sweep.recording, progress, sweep.shared_fit)
    return AnalysisResult(
        medians(fit),
        asdict(options.fit),
        fields_of(fit, "times", *PASSIVE, "resistance_uncertainty", "determined"),
        list(fit.findings),
        {"fit": _Fitted(fit, compensated)},
        compensated,
    )


def _can_count(sweep: StoredSweep) -> str:
    return "Applies, but is best after a fit." if _has_electrode(sweep) else "Applies."


def _spikes(sweep: StoredSweep, options: Options, progress: ShareDone) -> AnalysisResult:
    spikes = detect_spikes(sweep.recording, threshold=options.threshold)
    rates = fields_of(spikes, "rate", "hit_rate", "false_alarm_rate")
    found = AnalysisResult(
        {"spikes": len(spikes), **rates},
        fields_of(options, "threshold", "criterion"),
        {"spikes": fields_of(spikes, "times", "peaks", "threshold")},
        list(spikes.findings),
        {"spikes": spikes},
        spikes=spikes,
    )
    checks: dict[str, tuple[Callable[[Spikes], Any], tuple[str, ...]]] = {
        "quality": (quality_coefficient, ("coefficient", "p_value", "best_scale")),
        "phase": (phase_plot, ("times", "fastest_rise", "fastest_fall")),
        "thresholds": (
            lambda source: spike_thresholds(source, options.criterion),
            ("times", "thresholds", "slopes", "regression_slope", "correlation", "p_value"),
        ),
    }
    for name, (function, kept) in checks.items() if len(spikes) and options.spike_checks else ():
        progress(0.5)
        try:
            found.subjects[name] = check = function(spikes)
        except InputError as error:
            found.findings.append(Finding(f"no_{name}", "info", str(error)))
            continue
        found.result[name] = fields_of(check, *kept)
        found.findings += check.findings
    if quality := found.result.get("quality"):
        found.values |= {"quality": quality["coefficient"], "best_scale": quality["best_scale"]}
    if phase := found.result.get("phase"):
        found.values["fastest_rise"] = phase["fastest_rise"].mean()
    if onsets := found.result.get("thresholds"):
        found.values["threshold"] = np.nanmean(onsets["thresholds"])
    return found


def _can_estimate(sweep: StoredSweep) -> str:
    _require_whole(sweep)
    if (run := sweep.run) is not None:
        if injects_noise(run):
            return f"Applies: injected beside recovered.{_cell_hint(sweep)}"
        return f"Applies, but only to the cell's own synaptic input.{_cell_hint(sweep)}"
    if _has_electrode(sweep) and sweep.recording.signal_path.bridge == 0:
        remedy = _FIT_FIRST if np.ptp(sweep.recording.current) else "Record with a calibration."
        raise InputError(f"Current flows, and the electrode's voltage is in the trace. {remedy}")
    return f"Applies.{_cell_hint(sweep)}"


def _conductances(sweep: StoredSweep, options: Options, progress: ShareDone) -> AnalysisResult:
    cell, run, resistance = passive_cell(sweep, options), sweep.run, options.input_resistance
    subjects: dict[str, Any] = {}
    injected: Mapping[str, float] = {}
    findings = _cell_findings(options)
    if run is not None and injects_noise(run):
        recovery = recover(run, cell, resistance, known_total=options.known_total, **options.vmt)
        subjects["recovery"], estimate, injected = recovery, recovery.estimate, recovery.injected
        if resistance is None and options.known_total:
            message = "The total conductance is taken from the run, so ge0 + gi0 is not tested."
            findings.append(Finding("total_given", "info", message))
    else:
        current = None if run is None else "recorded"
        given: dict[str, Any] = {**options.vmt, "current": current}
        estimate = estimate_conductances(sweep.recording, cell, resistance, **given)
        if run is not None:
            message = "The injected current is taken as known. These are the cell's own synapses."
            findings.append(Finding("own_input", "info", message))
        elif _has_electrode(sweep):
            message = (
                "Current flows and the trace is not compensated. The estimate holds only if the "
                "bridge was well balanced."
            )
            findings.append(Finding("uncompensated", "warning", message))
    values = fields_of(estimate, *LABELS, "total_conductance")
    return AnalysisResult(
        values | {f"injected_{name}": value for name, value in injected.items()},
        _cell_settings(cell, options),
        estimate.to_dict(),
        [*estimate.findings, *findings],
        subjects | {"conductances": estimate},
    )


def _can_check(sweep: StoredSweep) -> str:
    _require_whole(sweep)
    if sweep.run is not None:
        noise = stimulus_of(sweep.run)[0].kind == "ConductanceNoise"
        stimulus = "conductance noise" if noise else "a square wave of conductance"
        return f"Applies: {stimulus}.{_cell_hint(sweep)}"
    try:
        white_span(sweep.recording)
    except InputError:
        raise InputError(
            "The stimulus is not white noise, nor a dynamic clamp's square wave or noise."
        ) from None
    if sweep.recording.raw is None and not sweep.recording.signal_path.bridge:
        raise InputError(f"This white noise is not compensated. {_FIT_FIRST}")
    return f"Applies: white noise.{_cell_hint(sweep)}"


def _theory(sweep: StoredSweep, options: Options, progress: ShareDone) -> AnalysisResult:
    cell = passive_cell(sweep, options)
    source = sweep.recording if sweep.run is None else sweep.run
    check = check_against_theory(source, cell, chain=sweep.calibration)
    departs = [] if check.passed else [Finding("departs_from_theory", "error", check.verdict)]
    return AnalysisResult(
        {comparison.name: comparison.measured for comparison in check.comparisons},
        _cell_settings(cell, options),
        check.as_dict(),
        [*departs, *check.findings, *_cell_findings(options)],
        {"theory": check},
    )


def _cell_hint(sweep: StoredSweep) -> str:
    hint = " With no calibration in the file, type the passive cell or take the membrane test's."
    return hint * (sweep.calibration is None)


def _has_electrode(sweep: StoredSweep) -> bool:
    return sweep.recording.raw is None and bool(sweep.recording.current.any())


def _require_current(sweep: StoredSweep) -> None:
    if sweep.recording.provenance.get("current_channel") == CONSTANT:
        raise InputError("No current was found in the file, so only its spikes can be analysed.")


def _require_whole(sweep: StoredSweep) -> None:
    _require_current(sweep)
    if sweep.run_file:
        raise InputError(f"Only a run's first cell is analysed so. It is in {sweep.run_file}.")
    if sweep.run is not None and sweep.run.tripped:
        raise InputError(f"The loop tripped, so the stimulus was cut short: {sweep.run.tripped}")


def _cell_settings(cell: PassiveCell, options: Options) -> dict[str, Any]:
    return {"cell": cell_values(cell), "cell_source": options.cell_source}


def _cell_findings(options: Options) -> list[Finding]:
    message = "The cell is that of the last membrane test. Make sure that it is this sweep's cell."
    return [Finding("membrane_test", "info", message)] * (options.cell_source == "membrane_test")


@dataclass(frozen=True)
class Analysis:
    """`applies` says how the analysis suits a sweep, or raises an error that says why not."""

    title: str
    applies: Callable[[StoredSweep], str]
    run: Callable[[StoredSweep, Options, ShareDone], AnalysisResult]

    def verdict(self, sweep: StoredSweep) -> tuple[bool, str]:
        """Return whether it applies, and the words for that."""
        try:
            return True, self.applies(sweep)
        except AECError as error:
            return False, str(error)


ANALYSES = {
    "fit": Analysis("Fit and compensate", _can_fit, _fit),
    "spikes": Analysis("Spikes", _can_count, _spikes),
    "conductances": Analysis("Conductances", _can_estimate, _conductances),
    "theory": Analysis("Check against theory", _can_check, _theory),
}
