"""From the optimum to estimates with intervals, and to what the user must know about them."""

from __future__ import annotations

import math

import numpy as np

from ..._findings import Finding
from ...electrode._artefacts import robust_sd
from .fisher_scoring import ScoringOptimum
from .model import Trace, VmTModel
from .result import LABELS, refusal
from .select_data import LEAVE_OUT
from .time_step import misfit

Estimates = dict[str, tuple[float, float, float]]  # value, low, high (nS)

_Z = 1.96  # standard errors in a two-sided 95% interval of a normal distribution
_WEAK_INHIBITION = 2.0  # inhibitory over leak current (Pospischil et al. 2009, figure 2)
_ELECTRODE = 3e-3  # GΩ left in series, above which the trace is not the membrane's
_CHECK_CELL = (
    "Check the input resistance, the cell, the reversal potentials and any voltage offset."
)


def estimates(model: VmTModel, fit: ScoringOptimum) -> Estimates:
    """Return each quantity with its 95% interval. The means may still be negative."""
    trace, total, mean = model.trace, math.exp(fit.values["log_total"]), fit.values["mean"]
    ge0, gi0 = trace.means(mean, total)
    span = trace.reversal_e - trace.reversal_i
    share = (mean - trace.reversal_i) / span
    # The total is symmetric on a log scale, and the means follow it.
    reach = min(_Z * fit.error(log_total=1), 5.0)
    down, up = (-math.expm1(-reach) / reach, math.expm1(reach) / reach) if reach else (1.0, 1.0)
    found = {}
    for name, value, error in (
        ("ge0", ge0, fit.error(mean=total / span, log_total=total * share)),
        ("gi0", gi0, fit.error(mean=-total / span, log_total=total * (1 - share))),
        ("total_conductance", total, fit.error(log_total=total)),
    ):
        found[name] = value, value - _Z * error * down, value + _Z * error * up
    for name, key, tau in (("sigma_e", "var_e", trace.tau_e), ("sigma_i", "var_i", trace.tau_i)):
        variance = max(fit.values[key], 1e-12)
        # What happens within one sample is unknown, and moves a variance by about dt / τ.
        within = 0.75 * variance * trace.dt * (1 / tau + total / trace.capacitance)
        width, sigma = _Z * math.hypot(fit.error(**{key: 1}), within), math.sqrt(variance)
        # Symmetric about σ, except near zero, where that would reach to infinity.
        high = math.sqrt(variance + width + min(width**2 / (4 * variance), width))
        found[name] = sigma, max(sigma - width / (2 * sigma), 0.0), high
    return found


def require_consistent(model: VmTModel, fit: ScoringOptimum, found: Estimates) -> None:
    """Refuse a fit that failed, or that needs what no cell has."""
    hint = f" {LEAVE_OUT}" if model.has_current else ""
    if model.is_paper:
        hint += " Recording noise does this to the paper's method; the default one allows for it."
    if abs(series := fit.values["series"]) > _ELECTRODE and abs(series) > 5 * fit.error(series=1):
        raise refusal(
            "uncompensated",
            f"The voltage follows the current through {series * 1e3:.3g} MΩ, so it is not the "
            f"membrane potential. Compensate the electrode first.{hint}",
        )
    if "log_total" in fit.names and found["sigma_e"][1] == found["sigma_i"][1] == 0:
        raise refusal(
            "no_fluctuations",
            "The trace shows no synaptic fluctuations above its noise, so it does not give the "
            "total conductance. Give the input resistance, or choose a period of activity.",
        )
    for name in ("ge0", "gi0"):
        value, _, high = found[name]
        if high + (high - value) / 2 < -0.01 * found["total_conductance"][0]:
            raise refusal(
                "inconsistent",
                f"The trace is at odds with the given cell: the best fit, which settles at "
                f"{fit.values['mean']:.1f} mV with {found['total_conductance'][0]:.3g} nS in all, "
                f"needs a negative conductance ({name} = {value:.3g} nS). {_CHECK_CELL}{hint}",
            )
    if not np.isfinite(list(found.values())).all() or not fit.converged:
        raise refusal(
            "inconsistent",
            "The likelihood has no clear maximum, so the trace is at odds with the model of a "
            f"passive cell under conductance noise. {_CHECK_CELL}{hint}",
        )


def check_total(model: VmTModel, fit: ScoringOptimum, total: float) -> list[Finding]:
    """Compare a given total conductance with what the trace's own time course shows."""
    free = model.fit(total, known=False, near=fit.values)
    seen = math.exp(free.values["log_total"])
    factor, evidence = max(seen / total, total / seen), 2 * (fit.cost - free.cost)
    if not (factor > 1.3 and evidence > 14):
        return []
    capacitance = model.trace.capacitance
    message = (
        f"The trace is at odds with the given cell: it shows a membrane time constant of "
        f"{capacitance / seen:.3g} ms, where capacitance and input resistance give "
        f"{capacitance / total:.3g} ms. Check both, and the synaptic time constants."
    )
    if model.has_current:
        message += f" {LEAVE_OUT}"
    if factor > 2.5 and evidence > 25:
        raise refusal("inconsistent", message)
    return [Finding("time_constant_mismatch", "warning", message)]


def noise(model: VmTModel, fit: ScoringOptimum) -> float:
    """Return the recording noise, as the SD (mV) of white noise on each sample."""
    gain = model.block * (1 + fit.values["colour"]) ** 2
    fitted = gain * fit.values["noise"]
    if model.block > 1:
        # Blocks show the noise only roughly. If it is white, fourth differences show it well.
        floor, colour = white_floor(model.trace), fit.values["colour"]
        error = fit.error(noise=gain, colour=2 * fitted / (1 + colour))
        if abs(fitted - floor**2) < 3 * error:
            return floor
    return math.sqrt(fitted)


def white_floor(trace: Trace) -> float:
    """Return the SD (mV) of the white noise that would give the trace's fourth differences."""
    return robust_sd(np.diff(trace.kept(trace.voltage), 4)) / math.sqrt(70)


def current_ratio(model: VmTModel, found: Estimates) -> float:
    """Return the size of the mean inhibitory current over that of the leak."""
    trace = model.trace
    potential = trace.kept(trace.voltage).mean()
    inhibitory = max(found["gi0"][0], 0) * abs(potential - trace.reversal_i)
    return float(inhibitory / max(trace.leak * abs(potential - trace.rest), 1e-6))


def cautions(model: VmTModel, fit: ScoringOptimum, found: Estimates) -> list[Finding]:
    """Return the warnings that a usable estimate carries."""
    said = {}
    if (ratio := current_ratio(model, found)) < _WEAK_INHIBITION:
        said["weak_inhibition"] = (
            f"The inhibitory current is {ratio:.2g} times the leak current. Under about twice, "
            "inhibition is hard to tell from the leak and σi is unreliable. It helps to hold the "
            "cell further from the inhibitory reversal potential."
        )
    if lost := [label for name, label in LABELS.items() if found[name][1] <= 0]:
        said["collapsed"] = (
            f"The estimate of {' and '.join(lost)} collapsed: it cannot be told from zero. Use "
            "only the upper end of the interval, or record for longer."
        )
    _, low, high = found["total_conductance"]
    if high > 2 * low:
        said["uncertain_total"] = (
            f"The trace puts the total conductance anywhere from {low:.3g} to {high:.3g} nS, and "
            "the means follow it. Measure the input resistance and give it, or record for longer."
        )
    parts = [np.mean(part**2) for part in np.array_split(fit.residuals, 8)]
    if fit.residuals.size > 1200 and max(parts) > 2.5 * min(parts):
        said["unsteady"] = (
            f"The fluctuations are {math.sqrt(max(parts) / min(parts)):.2g} times as large in one "
            "part of the trace as in another, and the estimates are a blend. Choose a period of "
            "steady activity with start and stop."
        )
    if line := _line(fit, model.step):
        said["hum"] = (
            f"The trace holds a steady oscillation at {line:.0f} Hz, which counts as synaptic "
            "input and inflates σe or σi. If it is mains hum, remove its source."
        )
    if band := misfit(fit, model.step):
        said["poor_fit"] = (
            f"Around {band[0] * 1e3:.0f} Hz the trace has {band[1]:.2g} times the power that the "
            "model expects, so σe and σi may be far outside their intervals. "
        ) + (
            "The paper's method allows for no noise, filter or smoothing; the default one does."
            if model.is_paper
            else "Check the synaptic time constants, and look for drift or active currents."
        )
    return [Finding(code, "warning", message) for code, message in said.items()]


def _line(fit: ScoringOptimum, step: float) -> float | None:
    """Return the frequency (Hz) of a spectral line that stands far above its neighbours."""
    power = np.abs(np.fft.rfft(fit.residuals)) ** 2
    peak = int(power[1:].argmax()) + 1
    around = np.median(power[max(peak - 40, 1) : peak + 40]) / math.log(2)
    frequency = 1e3 * peak / (fit.residuals.size * step)
    return (
        frequency if frequency > 20 and power[peak] > around * (math.log(power.size) + 12) else None
    )
