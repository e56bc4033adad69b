"""The voltage-gated currents of the virtual cell.

Traub-Miles sodium and potassium currents and a slow M current, after the regular-spiking
cortical neuron of Pospischil et al. (2008), Biol Cybern 99:427. The functions are plain Python
that compiled code can also call, so finding a steady state compiles nothing.
"""

import math
from typing import Any

from numba.extending import register_jitable

# Peak conductances over the membrane's capacitance (S/F): 1 mS/cm² at 1 µF/cm² is 1e3.
G_NA, G_K, G_M = 56e3, 6e3, 100.0
E_NA, E_K = 0.05, -0.09
_TAU_M_CURRENT = 0.6  # s
_ONSET = 12.0  # mV from the kinetics' reference potential up to where spikes take off


@register_jitable
def _ramp(x: float) -> float:
    return 1 + x / 2 if abs(x) < 1e-6 else x / (1 - math.exp(-x))


@register_jitable
def kinetics(gate: int, voltage: float, threshold: float) -> tuple[float, float]:
    """Return the steady value and the rate (1/s) of gate m, h, n or p (0 to 3)."""
    u = (voltage - threshold) * 1e3 + _ONSET
    if abs(u) > 500:  # only an oscillating amplifier gets here; keep the exponentials finite
        u = math.copysign(500.0, u)
    if gate == 0:
        opening, closing = 1.28 * _ramp((u - 13) / 4), 1.4 * _ramp((40 - u) / 5)
    elif gate == 1:
        opening, closing = 0.128 * math.exp((17 - u) / 18), 4 / (1 + math.exp((40 - u) / 5))
    elif gate == 2:
        opening, closing = 0.16 * _ramp((u - 15) / 5), 0.5 * math.exp((10 - u) / 40)
    else:
        rise = math.exp((u - 27) / 20)
        return rise * rise / (1 + rise * rise), (3.3 * rise + 1 / rise) / _TAU_M_CURRENT
    return opening / (opening + closing), (opening + closing) * 1e3


@register_jitable
def conductances(gate: Any, k_gain: float, m_gain: float) -> tuple[float, float]:
    """Return the sodium and the potassium conductance over the capacitance (S/F).

    The gains multiply the delayed rectifier and the M current.
    """
    m, h, n, p = gate[0], gate[1], gate[2], gate[3]
    return G_NA * m * m * m * h, G_K * n * n * n * n * k_gain + G_M * p * m_gain


@register_jitable
def h_activation(voltage: float, half_activation: float, slope: float) -> float:
    """Return the steady value of the h current's gate."""
    return (1 - math.tanh((voltage - half_activation) / (2 * slope))) / 2


def steady_gates(voltage: float, threshold: float) -> list[float]:
    """Return m, h, n and p after a long time at `voltage`."""
    return [kinetics(gate, voltage, threshold)[0] for gate in range(4)]


def steady_inflow(voltage: float, threshold: float, k_gain: float, m_gain: float) -> float:
    """Return the depolarising current over the capacitance (A/F) after a long time there."""
    sodium, potassium = conductances(steady_gates(voltage, threshold), k_gain, m_gain)
    return sodium * (E_NA - voltage) + potassium * (E_K - voltage)
