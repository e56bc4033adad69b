"""The distribution and spectrum of the potential under white-noise current."""

from __future__ import annotations

import math

import numpy as np
from scipy.ndimage import median_filter

from ..._checks import Array, not_negative, positive
from ..._errors import InputError
from ..._findings import Finding
from ...electrode._calibration.result import Calibration
from ...recording import Recording, require_recording
from .._passive_cell import PassiveCell, require_cell
from .result import Comparison, TheoryCheck
from .signal_chain import Response, SignalChain, through
from .spectrum import SPECTRUM_ERROR, Spectrum, StationarySegment

_LONGEST_HOLD = 1e-3  # s for which one value of the noise may last


def check_white_noise(
    recording: Recording,
    cell: PassiveCell,
    *,
    chain: Calibration | SignalChain | None = None,
    start: float | None = None,
    stop: float | None = None,
    tolerance: float = 1.0,
) -> TheoryCheck:
    """Compare the mean, SD, skewness and spectrum of the potential with a passive cell's.

    Parameters
    ----------
    recording : Recording
        Compensated. The noise's mean, SD and rate are read from its current.
    cell : PassiveCell
    chain : Calibration or SignalChain, optional
        The electrode's and the amplifier's filtering. By default the recording's filter, and the
        electrode time constant up to 1 ms that suits best.
    start, stop : float, optional
        When the noise is on (s); by default from the current's first change to its last.
    tolerance : float
        Multiplies every allowed difference.

    Returns
    -------
    TheoryCheck
        Each quantity as measured and as predicted, and whether they all agree.

    Notes
    -----
    The potential is Gaussian around ``rest + Rm mean(I)``, and its spectrum is the current's times
    ``|H|²`` (see `SignalChain`). Unfiltered, its SD is ``Rm σI sqrt((1 - λ) / (1 + λ))``, where ``λ
    = exp(-dt / τm)``. The allowed differences are:

    - ``mean``: 2 mV, plus 10% of the shift from rest.
    - ``sd``, ``skewness``: 12% and 0.3, each plus three standard errors.
    - ``spectrum``: 2 dB RMS, over bands of a third of an octave or more, up to 1 kHz.

    References
    ----------
    .. [1] Brette et al. (2008). High-resolution intracellular recordings using a real-time
       computational model of the electrode. Neuron 59, 379-391.
    """
    recording, cell = require_recording(recording), require_cell(cell)
    tolerance = positive("tolerance", tolerance)
    start, stop, hold = white_span(recording, start, stop)
    stretch = StationarySegment.of(recording, start, stop, cell.tau, max(20 * cell.tau, 0.3))
    spectrum, dt = Spectrum(stretch, cell.tau), recording.dt
    values, mean, sd = stretch.values, float(stretch.current.mean()), float(stretch.current.std())
    floor = _floor(spectrum)
    noise = math.sqrt(floor.mean() / (2 * dt))
    scatter = math.sqrt(cell.tau / stretch.duration)  # one over the root of independent samples
    skewness = np.mean((values - values.mean()) ** 3) / max(values.std(), 1e-12) ** 3

    def check(chain: SignalChain) -> TheoryCheck:
        response = Response.of(cell, chain, dt)
        signal = sd * math.sqrt(_held(response, hold))
        spread, shift = math.hypot(signal, noise), mean * cell.resistance
        # The current's own spectrum, not its expectation: the luck of the draw then cancels.
        predicted = np.abs(response.at(spectrum.frequencies)) ** 2 * spectrum.current + floor
        rows = (
            ("mean", values.mean(), cell.rest + shift, 2e-3 + 0.1 * abs(shift), "V"),
            ("sd", values.std(), spread, spread * (0.12 + 3 * scatter / math.sqrt(2)), "V"),
            ("skewness", skewness, 0.0, 0.3 + 6 * scatter, ""),
            ("spectrum", spectrum.error(predicted), 0.0, SPECTRUM_ERROR, "dB"),
        )
        return TheoryCheck(
            kind="white_noise",
            comparisons=tuple(Comparison(n, m, p, a * tolerance, u) for n, m, p, a, u in rows),
            findings=(*stretch.findings, *drowned(noise, signal)),
            settings=stretch.settings(
                cell, chain, mean=mean, sd=sd, hold=hold, noise=noise, tolerance=tolerance
            ),
            curves=stretch.histogram() | spectrum.curves(predicted=predicted, floor=floor),
        )

    return through(chain, recording, check)


def white_span(
    recording: Recording, start: float | None = None, stop: float | None = None
) -> tuple[float, float, int]:
    """Return when the white noise starts and stops (s), and the samples that each value lasts."""
    dt = recording.dt
    changes = np.flatnonzero(np.diff(recording.current)) + 1
    if start is not None:
        changes = changes[changes * dt >= not_negative("start", start)]
    if stop is not None:
        changes = changes[changes * dt <= positive("stop", stop)]
    if changes.size < 100:
        raise InputError(
            f"The current changes only {changes.size} time(s) here, so it is not white noise. "
            "Inject stimuli.white_noise, or use the check for this stimulus."
        )
    # A lone change, such as a test pulse or the holding current coming on, is no part of it.
    gaps = np.flatnonzero(np.diff(changes) > 40 * np.median(np.diff(changes)))
    changes = max(np.split(changes, gaps + 1), key=len)
    hold = max(int(np.gcd.reduce(np.diff(changes))), 1)
    values = recording.current[changes[0] : changes[-1] : hold]
    if values.size < 100:
        raise InputError("The current comes in pulses, so it is not white noise.")
    values = values - values.mean()
    memory = max(abs(values[lag:] @ values[:-lag]) for lag in range(1, 6)) / (values @ values)
    if memory > 0.05 + 4 / math.sqrt(values.size) or hold * dt > max(_LONGEST_HOLD, dt):
        raise InputError(
            f"The current is not white noise: its values last {hold * dt * 1e3:g} ms and correlate "
            f"by {memory:.2f}. Inject stimuli.white_noise, or use the check for this stimulus."
        )
    return float(changes[0] * dt), float(changes[-1] * dt), hold


def drowned(noise: float, signal: float) -> list[Finding]:
    """Fail a check whose predicted `signal` (V) is lost in the `noise` (V)."""
    message = (
        f"Noise or oscillation of {noise * 1e3:.2g} mV hides a response whose SD should be "
        f"{signal * 1e3:.2g} mV. Check that the loop is stable, or use a stronger stimulus."
    )
    return [Finding("noisy", "error", message)] if noise > signal else []


def _held(response: Response, hold: int) -> float:
    """The variance (Ω²) under unit noise whose values last `hold` samples."""
    tail = response.taps[-1] * response.decay ** np.arange(1, hold)
    taps = np.convolve(np.append(response.taps, tail), np.ones(hold))[
        : response.taps.size + hold - 1
    ]
    return Response(taps, response.decay, response.dt).energy / hold


def _floor(spectrum: Spectrum) -> Array:
    """Recording noise: the power that the current does not explain, taken as flat below 300 Hz."""
    lowest = min(int(np.searchsorted(spectrum.frequencies, 300)), spectrum.frequencies.size // 2)
    upper = median_filter(spectrum.incoherent[lowest:], 41, mode="mirror")
    return np.pad(upper, (lowest, 0), mode="edge") + 1e-40
