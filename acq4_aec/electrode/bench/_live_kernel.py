"""The kernel, measured again and again, for tuning capacitance neutralisation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Array, positive
from ...recording import Recording
from .._calibration.acquire import Rig
from .._calibration.calibrate import calibrate
from .._calibration.result import Calibration
from .._errors import CalibrationError
from ._base import Bench, Check

# What a moment of noise can tell. Its other findings only say that it is short.
_LIVE_CODES = ("ringing", "slow_electrode", "clipped", "bridge_on", "inverted")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LiveKernel(Check):
    """The kernel from one moment of noise.

    Attributes
    ----------
    lags, kernel : ndarray
        The first 4 ms of the full kernel (s, Ω).
    resistance, tau : float or None
        Of the electrode (Ω, s); None where it could not be told from the membrane.
    """

    title = "Live kernel"
    lags: Array
    kernel: Array
    resistance: float | None
    tau: float | None

    @property
    def overshoot(self) -> float:
        """How far the step response falls back after its rise, as a share of that rise."""
        steps = self.kernel.cumsum()
        highest = np.maximum.accumulate(steps)
        return float((highest - steps).max() / highest[-1]) if steps.size and highest[-1] > 0 else 0

    def summary_rows(self) -> dict[str, str]:
        if self.resistance is None or self.tau is None:
            return {}
        return {
            "τe": f"{self.tau * 1e3:.3f} ms",
            "Overshoot": f"{self.overshoot:.0%} (limit 5%)",
            "Re": f"{self.resistance / 1e6:.1f} MΩ",
        }


def watch_kernel(
    rig: Rig, dt: float, *, duration: float = 0.25, **options: Any
) -> Iterator[LiveKernel]:
    """Yield a fresh kernel after every `duration` (s) of noise, for as long as you ask.

    Raise the capacitance neutralisation meanwhile: τe falls until the kernel starts to ring.
    A fault does not end the series; it shows in the findings.
    See `acq4_aec.electrode.bench` for `options`.

    Parameters
    ----------
    rig : Rig
    dt : float
        Sampling interval (s).
    duration : float
        Of the noise for each kernel (s).
    **options
        See `acq4_aec.electrode.bench`.

    Yields
    ------
    LiveKernel
    """
    bench, duration = Bench(rig, dt, **options), positive("duration", duration)

    def kernels() -> Iterator[LiveKernel]:
        while True:
            yield _live_kernel(bench.record(bench.white(duration), keep=False))

    return kernels()


def _live_kernel(recording: Recording) -> LiveKernel:
    try:
        good = calibrate(recording)
        shown: Calibration | None = good
        findings = tuple(f for f in good.findings if f.code in _LIVE_CODES)
    except CalibrationError as error:
        good, shown, findings = None, error.rejected, error.findings
    lags: Array = np.empty(0)
    kernel: Array = np.empty(0)
    if shown is not None:
        size = shown.lead + max(round((shown.delay + 4e-3) / shown.dt), 15)
        lags, kernel = shown._full.times[:size], shown.full_kernel[:size]
    return LiveKernel(
        lags=lags,
        kernel=kernel,
        resistance=None if good is None else good.electrode_resistance,
        tau=None if good is None else good.electrode_tau,
        findings=findings,
        recordings=(recording,),
    )
