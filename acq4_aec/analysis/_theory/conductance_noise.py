"""The mean, SD and spectrum of the potential under point-conductance noise.

To first order each conductance acts as a current ``δg (E - mean V)`` into a cell whose time
constant is ``τ0 = C / total conductance``. This gives the Gaussian of Rudolph et al. (2004) and the
spectral template of Destexhe and Rudolph (2004). Here the cell is seen through the sampled loop.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from ..._blas import one_thread
from ..._checks import Array, positive
from ..._errors import InputError
from ..._findings import Finding
from ...clamp._stability.gain_margin import checked_latency
from ...electrode._calibration.result import Calibration
from ...recording import Recording, require_recording
from .._passive_cell import PassiveCell, require_cell
from .result import Comparison, TheoryCheck
from .signal_chain import Response, SignalChain, through
from .spectrum import SPECTRUM_ERROR, Spectrum, StationarySegment, in_si
from .white_noise import drowned


@dataclass(frozen=True)
class _NoisyConductance:
    mean: float
    sd: float
    tau: float
    reversal: float

    def clipped(self) -> _NoisyConductance:
        """The moments that are left once negative values are set to zero."""
        if not self.sd:
            return self
        z = self.mean / self.sd
        above, density = float(ndtr(z)), math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        first, second = z * above + density, (z * z + 1) * above + z * density
        sd = self.sd * math.sqrt(second - first**2) if z < 8 else self.sd
        # Short steps keep their size while above zero, which fixes the high-frequency power.
        return _NoisyConductance(
            self.sd * first, sd, self.tau * (sd / self.sd) ** 2 / above, self.reversal
        )

    def power(self, frequencies: Array, dt: float) -> Array:
        """The one-sided spectrum (S²/Hz) of the sampled Ornstein-Uhlenbeck process."""
        keep = math.exp(-dt / self.tau)
        gain = 1 + keep**2 - 2 * keep * np.cos(2 * np.pi * frequencies * dt)
        return 2 * dt * self.sd**2 * (1 - keep**2) / gain


def check_conductance_noise(
    recording: Recording,
    cell: PassiveCell,
    *,
    ge0: float,
    gi0: float,
    sigma_e: float,
    sigma_i: float,
    tau_e: float = 2.7e-3,
    tau_i: float = 10.5e-3,
    reversal_e: float = 0.0,
    reversal_i: float = -0.075,
    clipped: bool = True,
    holding: float = 0.0,
    latency: int = 1,
    chain: Calibration | SignalChain | None = None,
    start: float = 0.0,
    stop: float | None = None,
    tolerance: float = 1.0,
) -> TheoryCheck:
    """Compare the mean, SD and spectrum of the potential with those of a passive cell.

    Parameters
    ----------
    recording : Recording
        Compensated, from a dynamic clamp that injected the noise.
    cell : PassiveCell
    ge0, gi0, sigma_e, sigma_i : float
        Mean and SD of excitation and inhibition (S).
    tau_e, tau_i, reversal_e, reversal_i : float
        Their correlation times (s) and reversal potentials (V).
    clipped : bool
        Whether negative conductances were set to zero.
    holding : float
        Constant current besides the conductances' (A).
    latency : {1, 0}
        Ticks from a sample to its current, as in `Controller`.
    start, stop : float, optional
        When the noise is on (s).
    chain, tolerance
        As for `check_white_noise`.

    Returns
    -------
    TheoryCheck
        Each quantity as measured and as predicted, and whether they all agree.

    Notes
    -----
    With ``G = leak + ge0 + gi0``, ``τ0 = C / G`` and sums over excitation and inhibition, a
    continuous loop gives:

        mean = (leak rest + Σ w E + holding) / (leak + Σ w),  w = g0 - σ² τ / (G (τ + τ0))
        SD²  = Σ (σ (E - mean) / G)² τ / (τ + τ0)
        S(f) = Σ 4 σ² τ (E - mean)² / (G² (1 + ω² τ²) (1 + ω² τ0²))

    The check puts ``|H / (1 + (ge0 + gi0) H / z)|²`` for the cell's factor in S, with the H of
    `SignalChain` and 1/z for the latency, and integrates that for the SD. Conductances that are cut
    off at zero enter with their altered moments. The allowed differences are:

    - ``mean``, ``sd``: 1 mV and 12%, plus three standard errors; more for strong fluctuations.
    - ``spectrum``: 2 dB; and ``template``, the same shape with both amplitudes fitted: 1.5 dB.
    - ``exponent``, from 100 Hz up to the noise if that is an octave: 0.4, or more for a short
      range.

    References
    ----------
    .. [1] Brette et al. (2008). High-resolution intracellular recordings using a real-time
       computational model of the electrode. Neuron 59, 379-391.
    """
    recording, cell = require_recording(recording), require_cell(cell)
    latency = checked_latency(latency)
    tolerance, dt = positive("tolerance", tolerance), recording.dt
    given = in_si("S", ge0=ge0, gi0=gi0, sigma_e=sigma_e, sigma_i=sigma_i)
    given |= in_si("s", tau_e=positive("tau_e", tau_e), tau_i=positive("tau_i", tau_i))
    given |= in_si("V", reversal_e=reversal_e, reversal_i=reversal_i) | in_si("A", holding=holding)
    if not (sigma_e or sigma_i):
        raise InputError("sigma_e and sigma_i are both zero, so there is no noise to check.")
    synapses = [
        _NoisyConductance(ge0, sigma_e, tau_e, reversal_e),
        _NoisyConductance(gi0, sigma_i, tau_i, reversal_i),
    ]
    synapses = [synapse.clipped() if clipped else synapse for synapse in synapses]
    total = cell.leak + sum(synapse.mean for synapse in synapses)
    tau = cell.capacitance / total
    memory = tau + max(synapse.tau for synapse in synapses if synapse.sd)
    stretch = StationarySegment.of(recording, start, stop, tau, max(30 * memory, 0.5))
    spectrum, values = Spectrum(stretch, memory), stretch.values
    mean = _mean(cell, synapses, total, holding)
    strength = sum(synapse.sd**2 for synapse in synapses) / total**2
    scatter = math.sqrt(memory / stretch.duration)
    grid = np.append(0, np.geomspace(0.01 / memory / (2 * np.pi), 0.5 / dt, 600))

    def check(chain: SignalChain) -> TheoryCheck:
        response = Response.of(cell, chain, dt)
        parts, echo = _spectra(response, synapses, mean, latency, spectrum.frequencies)
        level = _noise_level(spectrum, parts.sum(axis=0), echo, chain)
        floor, noise = level * echo, math.sqrt(level / (2 * dt))
        predicted, template = parts.sum(axis=0) + floor, _template(spectrum, parts, floor)
        dense = _spectra(response, synapses, mean, latency, grid)[0].sum(axis=0)
        signal = math.sqrt(np.diff(grid) @ (dense[1:] + dense[:-1]) / 2)
        sd = math.hypot(signal, noise)
        rows = (
            ("mean", values.mean(), mean, 1e-3 + sd * (strength + 3 * 2**0.5 * scatter), "V"),
            ("sd", values.std(), sd, sd * (0.12 + 2 * strength + 3 * scatter / 2**0.5), "V"),
            ("spectrum", spectrum.error(predicted), 0.0, SPECTRUM_ERROR, "dB"),
            ("template", spectrum.error(template), 0.0, 0.75 * SPECTRUM_ERROR, "dB"),
            *_exponent(spectrum, parts.sum(axis=0), floor),
        )
        return TheoryCheck(
            kind="conductance_noise",
            comparisons=tuple(Comparison(n, m, p, a * tolerance, u) for n, m, p, a, u in rows),
            findings=(*stretch.findings, *_too_strong(strength), *drowned(noise, signal)),
            settings=stretch.settings(
                cell,
                chain,
                **given,
                clipped=bool(clipped),
                latency=latency,
                noise=noise,
                tolerance=tolerance,
            ),
            curves=stretch.histogram()
            | spectrum.curves(predicted=predicted, template=template, floor=floor),
        )

    return through(chain, recording, check)


def _mean(
    cell: PassiveCell, synapses: list[_NoisyConductance], total: float, holding: float
) -> float:
    # A conductance is high just when it has cut its own driving force, so it counts for less:
    # <δg δV> = σ² (E - V) / Y(1 / τ), where Y is the admittance with the mean conductances.
    added = total - cell.leak
    weights = [s.mean - s.sd**2 / (cell._admittance(1 / s.tau) + added) for s in synapses]
    driven = sum(weight * s.reversal for weight, s in zip(weights, synapses, strict=True))
    if (net := cell.leak + sum(weights)) <= 0:
        raise InputError(
            "The SDs exceed the total conductance, so the potential has no steady mean. "
            "Check sigma_e and sigma_i."
        )
    return (cell.leak * cell.rest + driven + holding) / net


def _spectra(
    response: Response,
    synapses: list[_NoisyConductance],
    mean: float,
    latency: int,
    frequencies: Array,
) -> tuple[Array, Array]:
    """Each synapse's share of the reading's power (V²/Hz), and the loop's gain for noise."""
    impedance = response.at(frequencies) * np.exp(-2j * np.pi * frequencies * latency * response.dt)
    echo = np.abs(1 + sum(s.mean for s in synapses) * impedance) ** -2
    drives = [(s.reversal - mean) ** 2 * s.power(frequencies, response.dt) for s in synapses]
    return np.array(drives) * np.abs(impedance) ** 2 * echo, echo


def _noise_level(spectrum: Spectrum, signal: Array, echo: Array, chain: SignalChain) -> float:
    """The flat recording noise (V²/Hz), from the top octave that the amplifier passes."""
    top = min(spectrum.frequencies[-1], 0.6 * (chain.filter_cutoff or math.inf), 5e3)
    top = max(top, 2 * spectrum.frequencies[0])
    octave = (spectrum.frequencies >= top / 2) & (spectrum.frequencies <= top)
    return max(float(np.median(((spectrum.voltage - signal) / echo)[octave])), 1e-40)


def _template(spectrum: Spectrum, parts: Array, floor: Array) -> Array:
    """The spectrum of the predicted shape whose two amplitudes fit best."""

    def errors(logs: Array) -> Array:
        ratio = spectrum.voltage / (np.exp(logs) @ parts + floor)
        return np.log(spectrum.bands(ratio)[spectrum.judged])

    with one_thread():
        logs = least_squares(errors, np.zeros(2), bounds=(-7, 7), ftol=1e-4).x
    return np.exp(logs) @ parts + floor


def _exponent(
    spectrum: Spectrum, signal: Array, floor: Array
) -> list[tuple[str, float, float, float, str]]:
    """The log-log slope from 100 Hz up to the noise, if that is an octave or more."""
    clear = spectrum.bands(signal) > spectrum.bands(floor)
    chosen = spectrum.judged & clear & (spectrum.centres >= 100)
    x = np.log(spectrum.centres[chosen])
    if x.size < 4 or np.ptp(x) < math.log(2):
        return []
    measured, predicted = (
        np.polyfit(x, np.log(spectrum.bands(power)[chosen]), 1)[0]
        for power in (spectrum.voltage, signal + floor)
    )
    return [("exponent", measured, predicted, 0.4 + 0.5 / np.sqrt(x.var() * x.size), "")]


def _too_strong(strength: float) -> list[Finding]:
    message = (
        f"The conductance fluctuates by {math.sqrt(strength):.0%} of its total. Above 30% the "
        "potential is far from Gaussian, and the prediction is rough."
    )
    return [Finding("strong_noise", "warning", message)] if strength > 0.3**2 else []
