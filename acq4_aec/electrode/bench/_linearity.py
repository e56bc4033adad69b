"""Slow nonlinearity of the electrode, and fast nonlinearity of the amplifier.

After Brette et al. (2009), section 3.5 and appendix A.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._blas import one_thread
from ..._checks import Array, not_negative, positive
from ..._errors import AECError, InputError
from ..._findings import Finding
from .._calibration.acquire import Rig
from .._calibration.calibrate import calibrate
from .._calibration.result import Calibration
from .._full_kernel import measure
from ._base import Bench, Check, require_change, warnings_in

# The error is judged at this depolarisation, or in the bath at this current.
DEPOLARISATION, BATH_CURRENT = 0.03, 0.5e-9
_TOLERATED_ERROR = 1e-3  # V; a judgement of the least error that would matter to an experiment
_HYPERPOLARISATION = 0.02  # V at most; a judgement of what a cell bears for seconds
_WEAK = 1 / 3  # of the full amplitude; a judgement between contrast and the weak kernel's noise
# Between the step responses; a judgement, and chance must also be ruled out.
# Between the step responses; a judgement, and chance must also be ruled out.
_TOLERATED_DIFFERENCE = 0.02


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonlinearityTest(Check):
    """The electrode's resistance from kernels at several holding currents.

    Attributes
    ----------
    currents, resistances, uncertainties : ndarray
        The whole holding current (A), and Re with the error of its change (Ω), in the order
        measured. Each is the first one's Re plus what the kernel has moved by since.
    slope, slope_uncertainty : float
        The nonlinearity, net of steady drift (Ω/A; 1 MΩ/nA is 1e15).
    membrane_resistance : float
        At the first holding current (Ω); zero in the bath.
    """

    title = "Nonlinearity test"
    currents: Array
    resistances: Array
    uncertainties: Array
    slope: float
    slope_uncertainty: float
    membrane_resistance: float

    def voltage_error(self, current: Any) -> Any:
        """Return the error (V) under a sustained `current` (A), if calibrated at zero current."""
        return self.slope * np.square(current)

    def _typical(self) -> tuple[float, str]:
        """The current at which the error is judged (A), and words for it."""
        if self.membrane_resistance:
            return DEPOLARISATION / self.membrane_resistance, "30 mV from rest"
        return BATH_CURRENT, "0.5 nA"

    def summary_rows(self) -> dict[str, str]:
        current, where = self._typical()
        return {
            "Slope": f"{self.slope / 1e15:+.2f} ± {self.slope_uncertainty / 1e15:.2f} MΩ/nA",
            "Error": f"{abs(self.voltage_error(current)) * 1e3:.2f} mV at {where}",
            "Re": f"{self.resistances.min() / 1e6:.1f} to {self.resistances.max() / 1e6:.1f} MΩ",
        }


def nonlinearity_test(
    rig: Rig,
    dt: float,
    *,
    currents: Sequence[float] | None = None,
    duration: float = 1.0,
    settle: float = 1.0,
    **options: Any,
) -> NonlinearityTest:
    """Measure how the electrode's resistance follows a sustained current.

    The holding current itself is measured first and last, which separates drift from the slope.

    Parameters
    ----------
    rig : Rig
    dt : float
        Sampling interval (s).
    currents : sequence of float, optional
        Levels added to the holding current (A). By default four that move a membrane from -20
        to +5 mV, within ±0.5 nA.
    duration, settle : float
        The noise at each level, and the wait before it (s).
    **options
        See `acq4_aec.electrode.bench`.

    Returns
    -------
    NonlinearityTest
        Re at each level (Ω), its `slope` (Ω/A), and a verdict.

    Notes
    -----
    A slope λ leaves an error of λ I². It warns if that is over 1 mV at 30 mV from rest (at 0.5 nA
    in the bath), or cannot be bounded. Kernels are compared to first order, so a change of Re can
    read up to a fifth low, and a large change of capacitance passes in part for one of resistance.

    References
    ----------
    .. [1] Brette et al. (2009). Dynamic clamp with high-resistance electrodes using active
       electrode compensation in vitro and in vivo. In Dynamic-Clamp, Springer.
    """
    bench = Bench(rig, dt, **options)
    duration, wait = positive("duration", duration), bench.samples(not_negative("settle", settle))
    given = None if currents is None else np.setdiff1d(bench.allowed("currents", currents), [0.0])
    if given is not None and given.size < 2:
        raise InputError(f"currents needs two or more values other than zero, not {currents!r}.")
    first = bench.calibrate(duration)
    changes = [require_change(first, bench.recordings[0])]
    levels = np.array([0.0, *(_levels(bench, first) if given is None else given), 0.0])
    try:
        for index, level in enumerate(levels[1:], 1):
            bench.report("noise", index / levels.size)
            bench.record(np.zeros(wait), level, keep=False)
            changes.append(bench.compare(first, duration, level))
    except BaseException:
        # A rig stays at the holding current of its last sweep.
        with suppress(AECError):
            rig.record(np.full(10, bench.holding), bench.dt, holding=bench.holding)
        raise
    resistances = first.electrode_resistance + np.array([each.resistance for each in changes])
    errors = np.array([each.resistance_error for each in changes])
    slope, error = _slope(levels, resistances, errors)
    result = NonlinearityTest(
        currents=bench.holding + levels,
        resistances=resistances,
        uncertainties=errors,
        slope=slope,
        slope_uncertainty=error,
        membrane_resistance=first.membrane_resistance,
        findings=(),
        recordings=tuple(bench.recordings),
    )
    return replace(result, findings=(*_slope_findings(result), *warnings_in([first])))


def _levels(bench: Bench, cal: Calibration) -> Array:
    total = cal.electrode_resistance + cal.membrane_resistance
    # Half of the converters' room is left for the noise.
    largest = bench.in_range(2 * BATH_CURRENT, cal, total) / 2
    if not cal.membrane_resistance:
        return largest * np.array([-1, -0.5, 0.5, 1])
    largest = min(largest, _HYPERPOLARISATION / cal.membrane_resistance)
    return largest * np.array([-1 / 3, -1, -2 / 3, 1 / 4])


def _slope(levels: Array, resistances: Array, errors: Array) -> tuple[float, float]:
    """Regress on current and on time. The error is the larger of the expected and the seen."""
    scale = np.abs(levels).max()
    design = np.column_stack([levels / scale, np.ones(levels.size), np.arange(levels.size)])
    inverse = np.linalg.pinv(design)
    scatter = np.square(resistances - design @ inverse @ resistances).sum() / (levels.size - 3)
    variance = max(np.square(inverse[0] * errors).sum(), scatter * np.square(inverse[0]).sum())
    return float(inverse[0] @ resistances / scale), math.sqrt(variance) / scale


def _slope_findings(test: NonlinearityTest) -> list[Finding]:
    current, where = test._typical()
    error, doubt = abs(test.voltage_error(current)), test.slope_uncertainty * current**2
    if error > max(_TOLERATED_ERROR, 2.5 * doubt):
        message = (
            f"The resistance changes by {test.slope / 1e15:+.1f} MΩ/nA, which puts the potential "
            f"{error * 1e3:.1f} mV off at {where}. Calibrate at the mean current of your "
            "protocol and stay near it, or replace the electrode."
        )
        return [Finding("nonlinear", "warning", message)]
    if doubt > _TOLERATED_ERROR:
        message = (
            f"The test cannot rule out an error of {(error + 2 * doubt) * 1e3:.1f} mV at {where}. "
            "Repeat it with longer noise or larger currents, once the electrode is steady."
        )
        return [Finding("inconclusive", "warning", message)]
    return []


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AmplifierTest(Check):
    """Kernels at two noise amplitudes, which a linear signal path makes the same.

    Attributes
    ----------
    amplitudes : ndarray
        Peak of the weak and of the strong noise (A).
    lags : ndarray
        In seconds.
    kernels : ndarray
        The start of the full kernel under weak and under strong noise (Ω), a row each.
    difference, floor : float
        The largest gap between their step responses, as a share of the response, and the gap
        that noise and drift would leave.
    """

    title = "Amplifier test"
    amplitudes: Array
    lags: Array
    kernels: Array
    difference: float
    floor: float

    def summary_rows(self) -> dict[str, str]:
        return {
            "Noise": " and ".join(f"±{size * 1e12:.0f} pA" for size in self.amplitudes),
            "Difference": f"{self.difference:.2%} (limit {_TOLERATED_DIFFERENCE:.0%})",
            "By chance": f"{self.floor:.2%}",
        }


def amplifier_test(rig: Rig, dt: float, *, duration: float = 1.5, **options: Any) -> AmplifierTest:
    """Compare the kernel at the full noise `amplitude` with that at a third of it.

    The weak noise runs before and after the strong, so that drift cancels. On a model cell, give
    the largest `amplitude` that your experiments will reach.

    Parameters
    ----------
    rig : Rig
    dt : float
        Sampling interval (s).
    duration : float
        Length of each of the three noises (s).
    **options
        See `acq4_aec.electrode.bench`.

    Returns
    -------
    AmplifierTest
        Both kernels, their difference, and a verdict.

    Notes
    -----
    It warns if the two step responses differ by over 2%.
    """
    bench, duration = Bench(rig, dt, **options), positive("duration", duration)
    strong = bench.amplitude
    for index, share in enumerate((_WEAK, 1.0, _WEAK)):
        bench.report("noise", index / 3)
        bench.record(bench.white(duration, share * strong))
    middle = calibrate(bench.recordings[1], **bench.known)
    lead, length = middle.lead, middle.full_kernel.size
    size = min(lead + bench.samples(middle.delay + 6 * middle.electrode_tau, 12), length)
    with one_thread():
        measured = [measure(noise, length) for noise in bench.recordings]
    kernels = np.array([np.pad(m.taps, (lead, 0))[-m.first_lag :][:size] for m in measured])
    steps = kernels.cumsum(axis=1) / np.abs(kernels[0].cumsum()).max()
    difference = float(np.abs(steps[1] - steps[::2].mean(axis=0)).max())
    floor = float(np.abs(steps[0] - steps[2]).max() / 2)
    findings = warnings_in([middle])
    if difference > max(_TOLERATED_DIFFERENCE, 3 * floor):
        message = (
            f"The response to noise of ±{strong * 1e12:.0f} pA differs by {difference:.0%} from "
            "that to weaker noise, so the signal path has a fast nonlinearity. Check the ranges "
            "of the amplifier and its filters, and repeat the test on a model cell."
        )
        findings.insert(0, Finding("nonlinear", "warning", message))
    elif floor > _TOLERATED_DIFFERENCE:
        message = (
            f"Two runs of the same noise differ by {2 * floor:.0%}, which could hide a fault. "
            "Repeat the test with longer noise, or on a model cell."
        )
        findings.append(Finding("inconclusive", "warning", message))
    return AmplifierTest(
        amplitudes=np.array([_WEAK * strong, strong]),
        lags=(np.arange(size, dtype=np.float64) - lead) * bench.dt,
        kernels=np.array([kernels[::2].mean(axis=0), kernels[1]]),
        difference=difference,
        floor=floor,
        findings=tuple(findings),
        recordings=tuple(bench.recordings),
    )
