"""The kernel, measured again and again, for tuning capacitance neutralisation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._checks import Array, positive
from ...recording import Recording
from .._calibration.acquire import NOISE_DURATION, Rig
from .._calibration.calibrate import calibrate
from .._calibration.drift import change_since, comparable
from .._calibration.result import Calibration
from .._compensation import response
from .._errors import CalibrationError
from ._base import Bench, Check, is_clipped

# What a moment of noise can tell. Its other findings only say that it is short.
_LIVE_CODES = ("ringing", "slow_electrode", "clipped", "bridge_on", "inverted")
_STEADY = 0.02  # of Re and of τe; a judgement of the least change that someone tuning would follow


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
    _leads: bool = False  # whether the amplifier's current leads its command, and so overshoots

    @property
    def overshoot(self) -> float:
        """How far the step response falls back after its rise, as a share of that rise."""
        steps = self.kernel.cumsum()
        highest = np.maximum.accumulate(steps)
        return float((highest - steps).max() / highest[-1]) if steps.size and highest[-1] > 0 else 0

    def summary_rows(self) -> dict[str, str]:
        if self.resistance is None or self.tau is None:
            return {}
        allowed = "normal for a MultiClamp" if self._leads else "limit 5%"
        return {
            "τe": f"{self.tau * 1e3:.3f} ms",
            "Overshoot": f"{self.overshoot:.0%} ({allowed})",
            "Re": f"{self.resistance / 1e6:.1f} MΩ",
        }


def watch_kernel(
    rig: Rig, dt: float, *, duration: float = 0.25, **options: Any
) -> Iterator[LiveKernel]:
    """Yield a fresh kernel after every `duration` (s) of noise, for as long as you ask.

    Raise the capacitance neutralisation meanwhile: τe falls until the kernel starts to ring.
    A fault does not end the series; it shows in the findings. While the kernel holds still, the
    noise is pooled up to 5 s, so that τe and Re settle at what a calibration gives.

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

    Notes
    -----
    One overshoot is normal behind a MultiClamp, and does not count as ringing.
    """
    bench, duration = Bench(rig, dt, **options), positive("duration", duration)

    def kernels() -> Iterator[LiveKernel]:
        good: Calibration | None = None
        pool: list[Recording] = []
        while True:
            noise = bench.record(bench.white(duration), keep=False)
            if good is None or not _holds(good, noise):
                pool = [noise]
                good, view = _live_kernel(noise, bench.known)
            elif len(pool) * duration < NOISE_DURATION:
                pool.append(noise)
                if len(pool).bit_count() == 1 or len(pool) * duration >= NOISE_DURATION:
                    good, view = _live_kernel(_joined(pool, good), bench.known)
            yield replace(view, recordings=(noise,))

    return kernels()


def _holds(cal: Calibration, noise: Recording) -> bool:
    """Whether `noise` shows the kernel of `cal` still."""
    if not comparable(cal, noise) or is_clipped(noise.voltage):
        return False
    if (change := change_since(cal, noise)) is None:
        return False
    least = _STEADY * abs(cal.electrode_resistance)
    return abs(change.resistance) < max(least, 5 * change.resistance_error) and abs(
        change.tau
    ) < max(least * cal.electrode_tau, 5 * change.tau_error)


def _joined(pool: list[Recording], cal: Calibration) -> Recording:
    """Join sweeps, adding to each the response that the one before it would have left."""
    first, current = pool[0], np.concatenate([each.current for each in pool])
    rests = [each.voltage - response(cal._full, each.current, each.holding) for each in pool]
    voltage = np.concatenate([rest - rest.mean() + rests[0].mean() for rest in rests])
    voltage += response(cal._full, current, first.holding)
    return replace(first, voltage=voltage, current=current)


def _live_kernel(
    recording: Recording, known: dict[str, Any]
) -> tuple[Calibration | None, LiveKernel]:
    try:
        good = calibrate(recording, **known)
        shown: Calibration | None = good
        findings = tuple(f for f in good.findings if f.code in _LIVE_CODES)
    except CalibrationError as error:
        good, shown, findings = None, error.rejected, error.findings
    lags: Array = np.empty(0)
    kernel: Array = np.empty(0)
    if shown is not None:
        size = shown.lead + max(round((shown.delay + 4e-3) / shown.dt), 15)
        lags, kernel = shown._full.times[:size], shown.full_kernel[:size]
    return good, LiveKernel(
        lags=lags,
        kernel=kernel,
        resistance=None if good is None else good.electrode_resistance,
        tau=None if good is None else good.electrode_tau,
        _leads=bool(shown and shown._network and shown._network.model.amplifier == "multiclamp"),
        findings=findings,
        recordings=(recording,),
    )
