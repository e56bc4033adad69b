"""The membrane test of Samu et al. (2012, section 4)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ..._checks import Array, finite, positive
from ..._errors import InputError
from ..._findings import Finding
from .._artefacts import find_spikes
from .._calibration.acquire import Rig
from .._calibration.result import Calibration
from .._errors import CalibrationError
from ._base import CLIPPED, EXCURSION, Bench, Check, count, is_clipped, warnings_in

_MAX_SCATTER = 0.2  # SD over mean between steps; a judgement of when their mean says little


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MembraneTest(Check):
    """The cell's passive response to repeated steps, with the electrode compensated.

    Attributes
    ----------
    current : float
        The step (A).
    resistance, tau : float
        Of one exponential through the mean response (Ω, s).
    resistances, taus : ndarray
        The same for each step.
    baseline : float
        The potential before the steps (V).
    responses : ndarray
        The potential above that baseline (V), a row for each step, from its onset.
    """

    title = "Membrane test"
    current: float
    resistance: float
    tau: float
    resistances: Array
    taus: Array
    baseline: float
    responses: Array

    @property
    def capacitance(self) -> float:
        """τm over Rm (F)."""
        return self.tau / self.resistance

    def summary_rows(self) -> dict[str, str]:
        return {
            "Rm": f"{self.resistance / 1e6:.1f} MΩ (SD {self.resistances.std(ddof=1) / 1e6:.1f})",
            "τm": f"{self.tau * 1e3:.1f} ms (SD {self.taus.std(ddof=1) * 1e3:.1f})",
            "Cm": f"{self.capacitance * 1e12:.0f} pF",
            "Baseline": f"{self.baseline * 1e3:.1f} mV",
        }


def membrane_test(
    rig: Rig,
    dt: float,
    *,
    current: float | None = None,
    duration: float | None = None,
    repeats: int = 5,
    **options: Any,
) -> MembraneTest:
    """Measure the membrane's resistance and time constant with hyperpolarising steps.

    Parameters
    ----------
    rig : Rig
    dt : float
        Sampling interval (s).
    current : float, optional
        The step (A). By default one that lowers the potential by 5 mV.
    duration : float, optional
        Its length (s). By default seven membrane time constants.
    repeats : int
    **options
        See `acq4_aec.electrode.bench`.

    Returns
    -------
    MembraneTest
        The membrane's resistance (Ω) and time constant (s), and a verdict.

    Raises
    ------
    CalibrationError
        In the bath, or if the brief noise that measures the electrode gives no kernel.

    Notes
    -----
    It warns if the steps scatter by over 20%, or the cell fires.

    References
    ----------
    .. [1] Samu et al. (2012). Single electrode dynamic clamp with StdpC. Journal of Neuroscience
       Methods 211, 11-21.

    Examples
    --------
    >>> import acq4_aec as aec
    >>> rig = aec.rigs.VirtualRig("sharp", seed=1)  # a 70 MΩ electrode in a 50 MΩ cell
    >>> test = aec.electrode.bench.membrane_test(rig, dt=1e-4, seed=1)
    >>> round(test.resistance / 1e6, -1), test.verdict
    (50.0, 'good')
    """
    bench, repeats = Bench(rig, dt, **options), count("repeats", repeats, 2, 100)
    if current is not None and not bench.allowed("current", [finite("current", current)]).all():
        raise InputError("current is zero. Give a step in amperes, such as -1e-10.")
    if duration is not None and positive("duration", duration) > 10:
        raise InputError(f"duration is {duration:g} s. Give it in seconds, 10 at most.")
    cal = bench.calibrate(1.0)
    if not cal.membrane_resistance:
        message = "No membrane shows, as in the bath. Run the membrane test once in the cell."
        raise CalibrationError([Finding("no_cell", "error", message)])
    total = cal.electrode_resistance + cal.membrane_resistance
    size = current or -bench.in_range(EXCURSION / cal.membrane_resistance, cal, total)
    width = bench.samples(duration or min(max(7 * cal.membrane_tau, 0.02), 1.5), 40)
    before, rows, baselines, findings = width // 4, [], [], warnings_in([cal])
    for repeat in range(repeats):
        bench.report("steps", (repeat + 1) / (repeats + 1))
        sweep = bench.record(np.repeat([0.0, size, 0.0], [before, width, width]))
        voltage = cal.compensate(sweep).voltage
        baselines.append(voltage[:before].mean())
        rows.append(voltage[before : before + width] - baselines[-1])
        if is_clipped(sweep.voltage):
            findings.append(CLIPPED)
        elif find_spikes(voltage, bench.dt, np.ones(voltage.size, dtype=bool)).size:
            message = "The cell fired during the steps. Hold it lower, and test again."
            findings.append(Finding("spiking", "warning", message))
    responses = np.array(rows)
    fits = np.array([_charging(row / size, cal) for row in (responses.mean(axis=0), *responses)])
    return MembraneTest(
        current=float(size),
        resistance=float(fits[0, 0]),
        tau=float(fits[0, 1]),
        resistances=fits[1:, 0],
        taus=fits[1:, 1],
        baseline=float(np.mean(baselines)),
        responses=responses,
        findings=(*findings, *_membrane_findings(fits, cal, width * bench.dt)),
        recordings=tuple(bench.recordings),
    )


def _charging(step: Array, cal: Calibration) -> tuple[float, float]:
    """Fit ``R - B exp(-t / τ)`` once the electrode has settled; return R (Ω) and τ (s)."""
    skipped = min(round((4 * cal.electrode_tau + cal.delay) / cal.dt) + 1, step.size // 4)
    step = step[skipped : step.size - cal.lead]
    times = np.arange(step.size) * cal.dt

    def fit(log_tau: float) -> tuple[float, float]:
        design = np.column_stack([np.ones(step.size), np.exp(-times / math.exp(log_tau))])
        weights = np.linalg.lstsq(design, step, rcond=None)[0]
        return float(np.square(step - design @ weights).sum()), float(weights[0])

    bounds = math.log(2 * cal.dt), math.log(2 * times[-1])
    best = minimize_scalar(lambda value: fit(value)[0], bounds=bounds, method="bounded").x
    return fit(best)[1], math.exp(best)


def _membrane_findings(fits: Array, cal: Calibration, duration: float) -> list[Finding]:
    found, (resistance, tau) = [], fits[0]
    if (scatter := float((fits[1:].std(axis=0, ddof=1) / np.abs(fits[0])).max())) > _MAX_SCATTER:
        message = (
            f"The steps differ by {scatter:.0%}, as when the cell is active. "
            "Test again with a stronger hyperpolarising step or more repeats."
        )
        found.append(Finding("unsteady_membrane", "warning", message))
    elif duration < 4 * tau:
        message = (
            f"The step of {duration * 1e3:.0f} ms ends before the membrane has settled. "
            f"Make it {5 * tau * 1e3:.0f} ms or longer."
        )
        found.append(Finding("too_short", "warning", message))
    elif not 0.7 < resistance / cal.membrane_resistance < 1.4:
        message = (
            f"Noise gave {cal.membrane_resistance / 1e6:.0f} MΩ and the steps "
            f"{resistance / 1e6:.0f} MΩ. Dendrites and slow currents do that; a nonlinear "
            "electrode does too, which the nonlinearity test would show."
        )
        found.append(Finding("membrane_disagrees", "info", message))
    return found
