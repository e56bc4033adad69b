"""The words in the DynamicClamp's dock. Each line is its text and "good", "caution" or "failed"."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..._findings import Finding
from ..._mapped import statistics
from ..._units import kilohertz, quantity
from ...clamp import ClampRun
from ...clamp._run import guard_summary
from ...clamp._stability.gain_margin import TOLERATED_ERROR, error_words
from ...clamp._stability.protocol_load import inexact
from ...ui._dynamic_clamp.panel import StatusLine
from ...ui._dynamic_clamp.settings import OVERRIDE
from ...ui._stage_bar import STAGES
from ...ui._widgets import age, calibration_verdict
from .precheck import Precheck

_NEAR = 0.7  # of the limit, from where a small drift of the electrode makes the loop ring


def calibration_lines(precheck: Precheck) -> list[StatusLine]:
    """Say how each electrode stands."""
    lines = []
    for name, choice in zip(precheck.layout.electrodes, precheck.choices, strict=True):
        if choice.problem:
            lines.append((f"{name}: not calibrated", "failed"))
        elif (calibration := choice.calibration) is None:
            lines.append((f"{name}: records only", ""))
        else:
            verdict, _ = calibration_verdict(calibration, _warnings(choice.findings))
            resistance = quantity(calibration.electrode_resistance, "MΩ")
            converted = any(finding.code == "timing_converted" for finding in choice.findings)
            rate = kilohertz(calibration.dt) + " (converted)" * converted
            text = f"{name}: {resistance}, {rate}, {age(calibration)}"
            lines.append((text, verdict))
    return lines


def calibration_stage(name: str, stage: str, share: float) -> tuple[str, float]:
    """Put into words how far the calibration of the clamp called `name` has come."""
    return f"Calibrating {name}: {STAGES.get(stage, stage)}", share


def margin_lines(precheck: Precheck) -> list[StatusLine]:
    """Give the stability margin of the cell and the sweep that come nearest to their limit.

    Then the largest error that the uncertainty of Re gives a conductance.
    """
    if not precheck.margins:
        return []
    cell, (margin, _) = max(
        enumerate(precheck.margins),
        key=lambda m: (not m[1][0].stable, m[1][0].peak / m[1][0].limit),
    )
    share = margin.peak / margin.limit
    word, verdict = "Stable", "caution" if share > _NEAR or margin.runaway else "good"
    if not margin.stable:
        word, verdict = "Unstable", "failed"
    where = f" on {precheck.layout.electrodes[cell]}" * (len(precheck.layout.active) > 1)
    scope = f" over {precheck.sweeps} sweeps" * bool(precheck.sweeps)
    peak, limit = quantity(margin.peak, "nS"), quantity(margin.limit, "nS")
    error = max(each.error for each, _ in precheck.margins)
    lines = [(f"{word}: peak {peak}{where}{scope}, {share:.0%} of the {limit} limit", verdict)]
    if error:
        verdict = "caution" if error > TOLERATED_ERROR else "good"
        lines.append((f"Error from Re: {error_words(error)}", verdict))
    return lines


def precheck_message(precheck: Precheck, overridden: bool) -> StatusLine:
    """Say what stands in the way of a run, or else what should be known before it."""
    if precheck.problem:
        return f"Cannot run: {precheck.problem}", "failed"
    if problems := [choice.problem for choice in precheck.choices if choice.problem]:
        return f'{problems[0]} Press "Calibrate" above.', "failed"
    for margin, sweep in precheck.margins:
        which = f"Sweep {sweep} of the sequence" if sweep else "The sweep"
        if margin.runaway:
            fault = f"subtracts {quantity(-margin.lowest, 'nS')}, so the potential may run away"
        else:
            fault = "is above the stability limit"
        if not margin.stable and not overridden:
            remedy = f'Lower the conductance, or tick "{OVERRIDE}" under Electrodes.'
            return f"{which} {fault}, and will be refused. {remedy}", "failed"
        if not margin.stable or margin.runaway:
            return f"{which} {fault}. It will run, and may trip.", "caution"
    if precheck.slips:
        return precheck.slips[0], "caution"
    for margin, _ in precheck.margins:
        if margin.error > TOLERATED_ERROR:
            return f"The conductance {inexact(margin)}", "caution"
    doubts = [f for choice in precheck.choices for f in choice.findings]
    own = [f for c in precheck.choices if c.calibration for f in c.calibration.findings]
    if found := _warnings([*doubts, *own]):
        return found[0].message, "caution"
    return (f'"{OVERRIDE}" is on.', "caution") if overridden else ("", "")


def sweep_message(
    run: ClampRun, findings: Sequence[Sequence[Finding]], stopped: bool
) -> StatusLine:
    """Say how a sweep ended. `stopped` means by the user, with nothing else amiss."""
    length = f"{run.times[-1] + run.dt:.3g} s"
    if stopped:
        return f"Stopped after {length}. The holding current is back, and the data is kept.", ""
    if run.tripped:
        after = "The holding current is back, the data is kept, and no further sweep is run."
        return f"{run.tripped} {after}", "failed"
    timing, doubts = run.timing, _warnings(f for cell in findings for f in cell)
    peak = max(statistics(current)[2] for current in run.currents)
    text = (
        f"Last sweep: {length} at {kilohertz(run.dt)}, {timing['missed_ticks']} missed ticks, "
        f"peak current {quantity(peak, 'nA')}, {guard_summary(run)}."
    )
    return (f"{text} {doubts[-1].message}", "caution") if doubts else (text, "")


def _warnings(findings: Iterable[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.severity != "info"]
