"""How much conductance a loop can hold, from the measured kernels.

The loop sees what compensation leaves, ``H = K - Ke``, one `latency` late. It turns unstable at the
conductance g for which ``g H(z) / z**latency = -1`` somewhere on the unit circle.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..._errors import InputError
from ...electrode._calibration.result import Calibration
from ...electrode._kernel import Kernel

COMPENSATIONS = ("aec", "bridge")
_SHARE = 0.85  # of the computed limit: nearer to it, the loop rings for long
_HIGHEST = 1e-4  # S; a kernel that leaves nothing, as in the bath, says no more than this
_MISFIT = 50.0  # standard errors of Re by which a fitted kernel may be off
_NETWORK_MISFIT = 4.0  # the same where that error has the doubt between models in it already
_LEAST_MISFIT = 0.01  # of Re
TOLERATED_ERROR = 0.1  # of a conductance; a judgement of what would change an experiment's result


class StabilityError(InputError):
    """A protocol whose conductance is above what the loop can hold, or far too negative."""


@dataclass(frozen=True)
class Margin:
    """One cell's total conductance under a protocol, against what its loop can hold (S).

    Attributes
    ----------
    peak, steady, lowest : float
        The total's largest value, its mean, and its smallest value. For voltage-dependent
        mechanisms, the worst over steady potentials from -120 to +40 mV, and for the largest
        and smallest also during imposed spikes.
    limit : float
        `Calibration.max_conductance`; infinite for a passive electrode.
    leak : float
        The cell's own conductance, as calibrated.
    runaway : {"", "possible", "certain"}
        Whether a negative total makes the potential run away: in the cell as it was calibrated,
        or at every potential and even if the cell were five times as leaky.
    error : float
        `Calibration.conductance_error` of the total at its largest, of either sign. It is zero
        under a `VoltageClamp`.

    Notes
    -----
    The imposed activity is, from -90 mV and every 100 ms, three spikes at 200 Hz and 10 ms at 0 mV.
    It opens transient channels, and drives synapses from real cells. A coupling between two cells
    counts twice, and an `STDP` weight counts at its upper bound.

    A negative total counts if it lasts long enough for a disturbance to grow sevenfold. A
    "possible" runaway only warns, since the cell may have the current that is subtracted; a
    "certain" one is a `StabilityError`. A regenerative current, such as persistent sodium or NMDA,
    stops by itself and is neither. A negative coupling between two cells is not judged.
    """

    peak: float
    steady: float
    lowest: float
    limit: float
    leak: float = math.inf
    runaway: str = ""
    error: float = 0.0

    @property
    def stable(self) -> bool:
        """Whether the peak is within the limit, and no runaway is certain."""
        return self.peak <= self.limit * (1 + 1e-9) and self.runaway != "certain"

    def __str__(self) -> str:
        return (
            f"peak {self.peak * 1e9:.4g} nS, mean {self.steady * 1e9:.4g} nS, "
            f"limit {self.limit * 1e9:.4g} nS"
            + f", error {error_words(self.error)}"
            * bool(self.error)
        ) + (f"; runaway {self.runaway} at {self.lowest * 1e9:.4g} nS" if self.runaway else "")


def error_words(error: float) -> str:
    """Return a `Margin.error` as people read it."""
    return "over 100%" if error > 1 else f"{error:.0%}" if error >= 0.01 else "under 1%"


def loop_kernel(calibration: Calibration, compensation: str) -> Kernel:
    """Return the kernel that a loop subtracts, or raise if the calibration cannot drive one."""
    if compensation not in COMPENSATIONS:
        raise InputError(f"compensation must be one of {COMPENSATIONS}, not {compensation!r}.")
    calibration._require_trusted()
    if calibration.lead:
        raise InputError(
            f"In this calibration the voltage runs {calibration.lead} sample(s) ahead of the "
            "current, so a loop would need currents that it has not yet computed. Calibrate "
            "through the loop's own path, against the command and not a current monitor."
        )
    if compensation == "aec":
        return calibration._electrode
    taps = np.zeros(math.floor(calibration.delay / calibration.dt + 1e-3) + 2)
    taps[-1] = calibration.electrode_resistance
    return Kernel(taps, calibration.dt)


def checked_latency(latency: object) -> int:
    if latency not in (0, 1):
        raise InputError(f"latency must be 1 tick, or 0 for on-demand output, not {latency!r}.")
    return 1 if latency else 0


@lru_cache(maxsize=16)
def loop_response(calibration: Calibration, compensation: str, latency: int) -> np.ndarray:
    """Return the compensated voltage for each ampere asked for, from 0 Hz to half the rate."""
    kernel, full = loop_kernel(calibration, compensation), _smoothed(calibration)
    size = max(1 << 13, 4 * max(full.taps.size, kernel.taps.size))
    back = np.exp(-2j * np.pi * np.fft.rfftfreq(size))  # 1 / z

    def spectrum(of: Kernel) -> np.ndarray:
        response = np.fft.rfft(of.taps, size) + of.tail * back**of.taps.size / (1 - of.decay * back)
        # Without latency, the current of this tick comes after its sample.
        return response * back if latency else response + of.taps[0] * (back - 1)

    return spectrum(full) - spectrum(kernel)


@lru_cache(maxsize=16)
def stability(calibration: Calibration, compensation: str, latency: int) -> tuple[float, float]:
    """Return the largest safe conductance (S), and the period (s) of the ringing beyond it."""
    loop = loop_response(calibration, compensation, latency)
    kernel, size = loop_kernel(calibration, compensation), 2 * (loop.size - 1)
    # Both ends of the band are real. Elsewhere, find where the phase passes through 180°.
    k = np.flatnonzero(loop.imag[1:-2] * loop.imag[2:-1] < 0) + 1
    share = loop.imag[k] / (loop.imag[k] - loop.imag[k + 1])
    gains = -np.append(loop.real[k] + share * np.diff(loop.real)[k], loop.real[[0, -1]])
    worst = int(gains.argmax())
    period = size * calibration.dt / max(np.append(k, [0, size // 2])[worst], 1)
    gain = max(gains[worst], 0.0) + _unseen_error(calibration, kernel)
    return float(_SHARE / max(gain, _SHARE / _HIGHEST)), float(period)


def _smoothed(calibration: Calibration) -> Kernel:
    """The full kernel with its membrane part averaged over ±1/8 of each lag.

    The noise of the late taps, and the joint where the fitted tail begins, are not in the real
    loop, and would pass for a lower limit.
    """
    full, electrode = calibration._full, calibration._electrode
    lags = np.arange(2 * max(full.taps.size, electrode.taps.size))
    own, whole = (kernel.written_out(2 * lags.size) for kernel in (electrode, full))
    sums, reach = np.append(0.0, np.cumsum(whole - own)), lags // 8
    membrane = (sums[lags + reach + 1] - sums[lags - reach]) / (2 * reach + 1)
    return replace(full, taps=own[lags] + membrane, tail=whole[lags.size])


def _unseen_error(calibration: Calibration, kernel: Kernel) -> float:
    """The error of the electrode's taps (Ω), which cancels in K - Ke but not in the real loop."""
    if calibration.method == "fit":
        # Both kernels are a circuit's. Where it misses the amplifier's filter, it is off at the
        # loop's frequencies by far more than the standard error of its resistance.
        least = _LEAST_MISFIT * abs(calibration.electrode_resistance)
        times = _NETWORK_MISFIT if "network" in calibration._circuit else _MISFIT
        return float(np.fmax(times * calibration.resistance_uncertainty, least))
    full = calibration._full
    late = np.diff(full.taps[full.taps.size // 2 :], 2)
    return float(late.std() * math.sqrt(kernel.taps.size / 6)) if late.size > 4 else 0.0
