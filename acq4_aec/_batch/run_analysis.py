"""Running an analysis over the sweeps of a selection, and storing each outcome as it comes."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import AECError, InputError
from .._findings import Finding
from .._json import plain
from .._progress import Progress, ShareDone, silent
from ..analysis._spikes.detect import Spikes
from ..analysis._spikes.reliability import spike_reliability
from ..io._stored.analysis import AnalysisRecord, load_record, record_of, store
from ..recording import Recording
from .analyses import ANALYSES, AnalysisResult, Options, fields_of
from .fit_file import fit_together
from .pipeline import each_sweep, findings_of, tally
from .selection import Selection, StoredSweep, SweepLocation, select

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110
_COMPUTING = 0.6  # the share of a sweep's progress before its figures are drawn


@dataclass(frozen=True)
class SelectionInfo:
    """What a path is, and for each analysis whether it applies and the words for that.

    It has a `selection` with a `sample` sweep, or else a `stored` result.
    """

    description: str
    selection: Selection | None = None
    sample: StoredSweep | None = None
    sample_name: str = ""
    verdicts: Mapping[str, tuple[bool, str]] = field(default_factory=dict)
    stored: AnalysisRecord | None = None


@dataclass(frozen=True)
class Trend:
    """The main values of several sweeps."""

    outcomes: Sequence[AnalysisRecord]

    def plot(self) -> Figure:
        """Draw them against the sweep's number, and return the matplotlib figure."""
        from .._viz.trends import trend_figure

        return trend_figure(self.outcomes)


def describe_selection(path: Path, device: str | None = None) -> SelectionInfo:
    """Look at a file or folder. Of many sweeps it reads three, and an analysis need suit one."""
    if record := record_of(path):
        stored = load_record(record)
        return SelectionInfo(f"A stored result for {stored.source}", stored=stored)
    selection = select(path, device)
    locations = selection.locations
    spread = dict.fromkeys([locations[0], locations[len(locations) // 2], locations[-1]])
    samples: dict[str, StoredSweep] = {}
    errors = []
    for location in dict.fromkeys([*spread, *locations]):
        if samples and location not in spread:
            break
        try:
            samples[location.name] = _potential(location, location.read(), prefer_fit=False)
        except AECError as error:
            errors.append(error)
    if not samples:
        raise errors[0]
    verdicts = {
        name: _joined([analysis.verdict(sweep) for sweep in samples.values()])
        for name, analysis in ANALYSES.items()
    }
    name, sample = next(iter(samples.items()))
    return SelectionInfo(_description(selection, sample), selection, sample, name, verdicts)


def _joined(verdicts: Sequence[tuple[bool, str]]) -> tuple[bool, str]:
    refusals = [words for applies, words in verdicts if not applies]
    if 0 < len(refusals) < len(verdicts):
        return True, f"Applies to some sweeps. In others: {refusals[0]}"
    return verdicts[0]


def analyse(
    selection: Selection,
    name: str,
    options: Options,
    *,
    sweep: int | None = None,
    progress: Progress = silent,
    finished: Callable[[AnalysisRecord], None] = lambda outcome: None,
) -> list[AnalysisRecord]:
    """Analyse every sweep, or one, carrying on past those that fail.

    `progress` may raise `CancelledError`. The sweep in hand is then not stored, and the earlier
    ones stay. `finished` gets each outcome once it is stored.

    Returns
    -------
    list of AnalysisRecord
        One for each sweep, after a summary if there are several.
    """
    locations = selection.locations if sweep is None else selection.locations[sweep : sweep + 1]
    outcomes, trials = [], []

    def to_fit(location: SweepLocation) -> Recording:
        ANALYSES["fit"].applies(stored := location.read())
        return stored.recording

    shared, progress = fit_together(locations * (name == "fit"), to_fit, options.fit, progress)

    def read(location: SweepLocation) -> StoredSweep:
        stored = location.read()
        if name == "fit":
            return replace(stored, shared_fit=shared.pop(location, None))
        return _potential(location, stored, options.prefer_fit)

    for each in each_sweep(locations, read, partial(_analyse_sweep, name, options), progress):
        refusal = findings_of(each.error) if each.error else ()
        outcome, spikes = each.result or (_blank(name, each.where, findings=refusal), None)
        outcomes.append(outcome)
        trials += [] if spikes is None else [spikes]
        finished(outcome)
    if len(locations) > 1:
        progress("summary", 1.0)
        outcomes.insert(0, _summary(selection, name, outcomes, trials))
        finished(outcomes[0])
    return outcomes


def _blank(name: str, location: SweepLocation, **known: Any) -> AnalysisRecord:
    return AnalysisRecord(analysis=name, source=location.name, sweep=location.number, **known)


def _analyse_sweep(
    name: str, options: Options, location: SweepLocation, sweep: StoredSweep, progress: ShareDone
) -> tuple[AnalysisRecord, Spikes | None]:
    ANALYSES[name].applies(sweep)
    found = ANALYSES[name].run(sweep, options, lambda part: progress(_COMPUTING * part))
    found.findings += _reading_findings(sweep)
    blank = _blank(name, location, trace="raw" if name == "fit" else sweep.trace)
    outcome = _drawn(blank, found, progress)
    return store(
        outcome, location.path.parent, location.stem(name), found.compensated
    ), found.spikes


def _potential(location: SweepLocation, sweep: StoredSweep, prefer_fit: bool) -> StoredSweep:
    if sweep.run is None and (prefer_fit or sweep.recording.raw is None):
        return location.with_fit(sweep) or sweep
    return sweep


def _drawn(blank: AnalysisRecord, found: AnalysisResult, progress: ShareDone) -> AnalysisRecord:
    figures = {}
    for done, (title, subject) in enumerate(found.subjects.items()):
        progress(_COMPUTING + (1 - _COMPUTING) * done / len(found.subjects))
        subject.plot().savefig(content := io.BytesIO(), format="png", dpi=_DPI)
        figures[title] = content.getvalue()
    progress(1.0)
    return replace(
        blank,
        values={name: plain(value) for name, value in found.values.items() if math.isfinite(value)},
        settings=plain(found.settings),
        result=plain(found.result),
        findings=tuple(dict.fromkeys(found.findings)),
        figures=figures,
    )


def _summary(
    selection: Selection, name: str, outcomes: Sequence[AnalysisRecord], trials: Sequence[Spikes]
) -> AnalysisRecord:
    done = [outcome for outcome in outcomes if outcome.values]
    names = dict.fromkeys(key for outcome in done for key in outcome.values)
    found = AnalysisResult(
        {key: np.median([o.values[key] for o in done if key in o.values]) for key in names},
        {},
        {"sweeps": [_row(outcome) for outcome in outcomes]},
        tally({outcome.sweep or 0: outcome.findings for outcome in outcomes}),
        {"trend": Trend(outcomes)} if done else {},
    )
    if len(trials) > 1:
        _add_reliability(found, trials)
    summary = _drawn(
        AnalysisRecord(analysis=name, source=selection.path.name), found, lambda _: None
    )
    if not done:
        return summary
    summary = store(summary, selection.folder, selection.stem(name))
    if summary.files and (unsaved := [outcome for outcome in done if not outcome.files]):
        more = f"That concerns {len(unsaved)} sweep(s); the summary was saved."
        return replace(summary, unsaved=f"{unsaved[0].unsaved} {more}")
    return summary


def _row(outcome: AnalysisRecord) -> dict[str, Any]:
    return {
        **fields_of(outcome, "sweep", "source", "verdict", "values"),
        "error": " ".join(f.message for f in outcome.findings if f.severity == "error") or None,
        "record": outcome.files[-1].name if outcome.files else None,
    }


def _add_reliability(found: AnalysisResult, trials: Sequence[Spikes]) -> None:
    first = trials[0].recording
    try:
        # A dynamic clamp's current differs between repeats, and the measure judges it itself.
        if "dynamic_clamp" not in first.provenance and not all(
            len(each.recording) == len(first)
            and np.std(each.recording.current - first.current) <= 0.1 * np.std(first.current)
            for each in trials
        ):
            raise InputError("The sweeps' currents differ, and reliability needs repeats.")
        found.subjects["reliability"] = measured = spike_reliability(trials)
    except InputError as error:
        found.findings.append(Finding("no_reliability", "info", str(error)))
        return
    found.values |= fields_of(measured, "reliability", "chance", "precision")
    found.result["reliability"] = fields_of(measured, "event_times", "event_jitter", "event_share")
    found.findings += [finding for finding in measured.findings if finding.code == "not_frozen"]


def _reading_findings(sweep: StoredSweep) -> list[Finding]:
    told = sweep.recording.provenance.get("warnings", ())
    return [Finding("file", "warning", text) for text in told]


def _description(selection: Selection, sample: StoredSweep) -> str:
    recording, count = sample.recording, len(selection.locations)
    what, protocol = "sweep", ""
    if sample.run is not None:
        kinds = ", ".join(entry["kind"] for entry in sample.run.protocol["mechanisms"])
        what, protocol = "dynamic-clamp sweep", f" ({kinds or 'no mechanism'})"
    return (
        f"{selection.kind}: {count} {what}{'s' * (count > 1)} of {recording.duration:g} s at "
        f"{1e-3 / recording.dt:g} kHz{protocol}, {sample.trace}"
    )
