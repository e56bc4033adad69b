"""The demo's last experiment: an electrode that clogs and clears, with and without tracking."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import AECWarning
from ..._units import quantity
from ..._viz.figure import StandaloneFigure
from ..._viz.tracking import drift_figure
from ...clamp import ClampRun, Controller, SquareWave
from ...clamp._tracking.tracker import PROBE
from ...electrode._calibration.result import Calibration
from ...rigs import Course, VirtualRig, closed_loop
from .._console import print_rows

_COURSE = Course(times=[0.5, 2.0, 2.5, 4.5], resistance=[1.0, 1.4, 1.4, 0.8])
_DURATION, _CONDUCTANCE = 5.0, 200e-9


def drift_experiment(cal: Calibration, seed: int) -> tuple[StandaloneFigure, dict[str, Any]]:
    """Run one protocol on the sharp electrode as it moves, and return the figure and the report."""
    wave = SquareWave(
        g_e=_CONDUCTANCE, g_i=_CONDUCTANCE, frequency=2.0, reversal_e=-0.055, reversal_i=-0.085
    )

    def run(track: bool = False, ideal: bool = False) -> ClampRun:
        rig = VirtualRig("sharp", seed=seed)
        rig.electrode = replace(rig.electrode, course=_COURSE)
        loop = Controller(wave, cal, track=track, max_current=5e-9)
        loop.reset({PROBE: seed} if track else None)
        with warnings.catch_warnings():  # The report says what the fixed kernel does.
            warnings.simplefilter("ignore", AECWarning)
            return closed_loop(loop, rig, _DURATION, ideal=ideal, reset=False)

    runs, ideal = {"tracked": run(track=True), "fixed": run()}, run(ideal=True)
    factors = np.interp(ideal.times, _COURSE.times, _COURSE.resistance)
    resistance, report = VirtualRig("sharp").electrode.resistance * factors, {}
    for name, each in runs.items():
        assert each.truth is not None and ideal.truth is not None
        error = np.sqrt(np.mean((each.truth - ideal.truth) ** 2))
        report[name] = {"rms_error": error, "tripped": each.tripped}
    return drift_figure(runs["tracked"], runs["fixed"], ideal, resistance), report


def print_drift(report: dict[str, Any]) -> None:
    """Print what `drift_experiment` found."""
    low, high = min(_COURSE.resistance) - 1, max(_COURSE.resistance) - 1
    size = quantity(_CONDUCTANCE, "nS")
    print(f"\nSquare waves of {size} while the electrode moves by {high:+.0%} and {low:+.0%}")
    print_rows(
        {
            label: f"{quantity(report[name]['rms_error'], 'mV')} RMS from two electrodes"
            + ", and tripped" * bool(report[name]["tripped"])
            for name, label in (("fixed", "Fixed kernel"), ("tracked", "Tracking"))
        }
    )
