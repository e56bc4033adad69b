"""What a protocol would do, worked out away from the window before any current flows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Array
from ..._errors import AECError, CancelledError
from ..._progress import Progress, stop_if
from ...clamp import Controller, Margin, Preview, preview
from ...electrode._calibration.overdrive import LOWEST, lowest_potential, overdrive_warning
from ...ui._background import BackgroundJob
from ...ui._dynamic_clamp.plots import envelope
from .calibration_cache import SelectedCalibration
from .command import ElectrodeAssignment, SweepCommand

if TYPE_CHECKING:
    from .host import LoopHost

_DRAWN = 10  # sweeps of a sequence
_LONGEST_PREVIEW = 1 << 20  # ticks
_REST = -0.065  # V, where no calibration says

Traces = dict[str, tuple[Array, Array]]


@dataclass
class Precheck:
    """The single sweep and its sequence.

    Attributes
    ----------
    margins : list
        For each cell, the worst margin and its sweep: 0 is the single one, 1 the sequence's first.
    traces : list of dict
        The conductances of the single sweep, then of a sample of the sequence.
    voltage : float
        The potential at which they were worked out (V).
    slips : list of str
        What looks like a slip of unit, or is too much for this cell.
    """

    layout: ElectrodeAssignment
    choices: list[SelectedCalibration]
    margins: list[tuple[Margin, int]] = field(default_factory=list)
    traces: list[Traces] = field(default_factory=list)
    sweeps: int = 0
    voltage: float = _REST
    problem: str = ""
    slips: list[str] = field(default_factory=list)

    def same_calibrations(self, choices: Sequence[SelectedCalibration]) -> bool:
        return [c.calibration for c in self.choices] == [c.calibration for c in choices]


def precheck_protocol(
    host: LoopHost,
    precheck: Precheck,
    commands: Sequence[dict[str, Any]],
    dt: float,
    duration: float,
    job: BackgroundJob,
) -> Precheck:
    """Fill in `precheck`. The first of `commands` is the single sweep's."""
    precheck.sweeps = len(commands) - 1
    if (first := precheck.choices[0].calibration) is not None:
        precheck.voltage = round(float(np.nan_to_num(first.resting_potential, nan=_REST)), 3)
    holdings = [host.clamps[name].getHolding("IC") for name in precheck.layout.electrodes]
    drawn = {0, *np.linspace(0, len(commands) - 1, _DRAWN + 1).round().astype(int).tolist()}

    def progress(words: str, share: float) -> None:
        stop_if(job.stop.is_set)
        job.report(words, share)

    for n, command in enumerate(commands):
        if n:  # A single sweep is checked too quickly to show, unless it must be compiled.
            progress(f"Checking sweep {n} of {precheck.sweeps}", n / len(commands))
        try:
            _add(precheck, host.request(command), holdings, n, n in drawn, dt, duration, progress)
        except CancelledError:
            raise
        except AECError as error:
            precheck.problem = f"Sweep {n} of {precheck.sweeps}: {error}" if n else str(error)
            break
    return precheck


def _add(
    precheck: Precheck,
    request: SweepCommand,
    holdings: Sequence[float],
    n: int,
    draw: bool,
    dt: float,
    duration: float,
    tell: Progress,
) -> None:
    shown, seen = min(duration, _LONGEST_PREVIEW * dt), None
    if not any(choice.problem for choice in precheck.choices):
        controller = request.controller([each.calibration for each in precheck.choices], tell)
        found = [(margin, n) for margin in controller.margins(duration)]
        pairs = zip(precheck.margins or found, found, strict=True)
        precheck.margins = [max(pair, key=lambda item: _severity(item[0])) for pair in pairs]
        if all(margin.stable for margin, _ in found):
            precheck.slips += controller.check_values(duration)
        if draw:
            seen = controller.preview(shown, voltage=precheck.voltage)
            precheck.slips += _overdriven(controller, seen, holdings, shown)
    elif draw and not any(None in m.parameters.values() for m in request.mechanisms):
        tell("Compiling the equations", 0.3)
        seen = preview(request.mechanisms, shown, dt, voltage=precheck.voltage)
    if seen is not None:
        precheck.traces.append({k: envelope(seen.times, g) for k, g in seen.conductances.items()})


def _overdriven(
    controller: Controller, at_rest: Preview, holdings: Sequence[float], duration: float
) -> Iterator[str]:
    """Warn of each cell whose current takes it too low, and would not let up on the way there."""
    for k, calibration in enumerate(controller.calibrations):
        if calibration is None:
            continue
        lowest = partial(lowest_potential, calibration, dt=controller.dt)
        if lowest(at_rest.currents[k] + holdings[k]) < LOWEST:
            there = controller.preview(duration, voltage=LOWEST)
            if lowest(there.currents[k] + holdings[k]) < LOWEST:
                yield overdrive_warning(calibration)


def _severity(margin: Margin) -> tuple[bool, bool, float]:
    return not margin.stable, bool(margin.runaway), margin.peak
