"""Continuous voltage clamp through one electrode, tuned on the loop's measured response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError
from .._stability.gain_margin import StabilityError, loop_response
from .base import Model, Parameter

if TYPE_CHECKING:
    from .._engine.engine import LoopElectrode

_SHARE = 0.35  # of the largest stable conductance: a step then hardly rings
_QUICKEST = 2e-4  # s; more gain than this asks for only adds noise, and fragility as Re drifts
_MARGIN = 0.5  # least distance of a tuned loop from -1, on Nyquist's plot
_LEAST_MARGIN = 0.1  # ... and of one whose gains were given


class VoltageClamp(Model):
    """Holds the membrane at `command` (V): a number, an array, a `Waveform` or a `Schedule`.

    The command charges a model capacitor, and the cell gets the same current. Proportional and
    integral control then acts on the cell's distance from the model, `lag` earlier. The model
    meets the current limit too, so neither a step nor the limit winds the integral up.
    What is left at None comes from the calibration.

    The gain starts at 35% of the largest stable conductance, or less if it would amplify noise to
    the current limit or respond in under 0.2 ms. It is lowered until the loop stays 0.5 from -1 on
    Nyquist's plot, so a slow electrode gives a slower clamp and not a ringing one. Gains that you
    give are refused if they would oscillate. The run's conductance shows the gain.

    The membrane follows with a time constant of about capacitance over gain. A cell that is held
    near its threshold still fires, so block sodium channels. A step first asks for its size times
    the gain, and that current times Re must fit the amplifier's input range. The loop oscillates
    once Re has fallen by about 1 / `gain`, so track a drifting electrode or lower the gain.

    Source: a Smith predictor around proportional and integral control. The tuning is this package's
    own.
    """

    GROUP = "Clamp"
    EQUATIONS = """
        seen = delayed(model, lag)
        dintegral/dt = gain * (seen - V) / integral_time
        dmodel/dt = (push - I_excess) / capacitance
        integral(0) = 0; model(0) = V; push(0) = 0
        if t <= start or t >= stop: integral = 0; model = V
        if 1: push = gain * (command - model)
        I_internal = gain * (seen - model) + integral
        I = gain * (command - V) + I_internal
        record command
    """
    PARAMETERS = (
        Parameter("command", "V", -0.07, "The potential to hold.", -0.3, 0.3, required=True),
        Parameter("gain", "S", None, "Current for each volt of error.", 1e-12, 1e-4),
        Parameter("integral_time", "s", None, "In which a steady error doubles it.", 1e-5, 1e3),
        Parameter("capacitance", "F", None, "Of the model cell.", 1e-13, 1e-3),
        Parameter("lag", "s", None, "By which the reading follows the model.", 0.0, 0.1),
    )

    def _fitted(self, electrode: LoopElectrode, latency: int) -> Mapping[str, float]:
        calibration, given = electrode.calibration, self._values
        if calibration is None:
            return {}
        if not calibration.membrane_resistance > 0 or not calibration.membrane_tau > 0:
            raise InputError("VoltageClamp found no cell in the calibration. Calibrate in a cell.")
        dt, limit = calibration.dt, electrode.stability(latency)[0]
        response = loop_response(calibration, electrode.settings.compensation, latency)
        leak = 1 / calibration.membrane_resistance
        whole = calibration.membrane_tau * leak
        # The noise of the reading must leave most of the current's range free.
        quiet = electrode.settings.max_current / (6 * max(calibration.noise, 1e-6))
        gain = _extreme(given["gain"], max, min(_SHARE * limit, whole / _QUICKEST, quiet))
        slower = 1.0
        for _ in range(20):
            capacitance, lag = _as_seen(response, dt, gain, leak, whole)
            critical = 4 * capacitance * gain / (gain + leak) ** 2
            time = _extreme(given["integral_time"], min, slower * critical)
            if (margin := _margin(response, gain, time / dt)) >= _MARGIN:
                break
            if given["gain"] is None and given["integral_time"] is None:
                gain *= 0.9
            slower *= 1.1
        least = gain * dt  # below which the model itself would ring
        capacitance = _extreme(given["capacitance"], min, max(capacitance, least))
        # A gain above the limit is refused with the other conductances, and in their words.
        rings = gain <= limit and margin < _LEAST_MARGIN
        if (rings or capacitance < least) and not electrode.allow_unstable:
            raise StabilityError(
                f"VoltageClamp would oscillate with gain {gain * 1e9:.4g} nS, integral_time "
                f"{time * 1e3:.3g} ms and capacitance {capacitance * 1e12:.4g} pF. Leave them to "
                "the calibration, or override this with allow_unstable=True."
            )
        return {"gain": gain, "integral_time": time, "capacitance": capacitance, "lag": lag}


def _as_seen(
    response: np.ndarray, dt: float, gain: float, leak: float, whole: float
) -> tuple[float, float]:
    """The capacitance (F) and the model's lag (s) that match the loop where it acts.

    There ``1 / response = (leak + jωC) exp(jω delay)``. A dendrite hides part of the `whole`.
    """
    spacing = np.pi / (dt * (response.size - 1))
    k = int(np.clip(round((gain + leak) / whole / spacing), 1, response.size // 4))
    admittance, omega = 1 / response[k], k * spacing
    capacitance = min(whole, abs(admittance) / omega)
    delay = np.angle(admittance / (leak + 1j * omega * capacitance)) / omega
    # The model has the half tick of a held current in it already.
    return float(capacitance), float(np.clip(delay - dt / 2, 0.0, 0.1))


def _extreme(value: Any, pick: Any, default: float) -> float:
    """The value of a parameter that is hardest on the loop, or `default` if it was left open."""
    if value is None:
        return default
    if not isinstance(value, float) and not hasattr(value, "values"):
        raise InputError(f"VoltageClamp's gains must be numbers or schedules, not {value!r}.")
    return float(pick(np.ravel(getattr(value, "values", value))))


def _margin(response: np.ndarray, gain: float, ticks: float) -> float:
    """The loop's least distance from -1, with an integral time of `ticks`; zero if unstable."""
    back = np.exp(-1j * np.linspace(0, np.pi, response.size))
    summed = 1 - back
    # The characteristic function has no poles outside the unit circle, so it is stable just if
    # its phase comes back to where it began.
    characteristic = summed + gain * response * (summed + 1 / ticks)
    turned = np.unwrap(np.angle(characteristic))
    if abs(turned[-1]) > np.pi / 2 or characteristic[0].real <= 0:
        return 0.0
    return float(np.abs(characteristic[1:] / summed[1:]).min())
