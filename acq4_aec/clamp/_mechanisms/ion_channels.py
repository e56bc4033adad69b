"""Voltage-gated channels: Hodgkin and Huxley's two forms, and published currents."""

from __future__ import annotations

from ..._errors import InputError
from .base import Model, Parameter
from .stimuli import conductance, potential, time_constant

# Traub and Miles's rates (1/ms) at u mV above the threshold's reference.
SODIUM_RATES = """
        alpha_m = 1.28 / exprel((13 - u) / 4)
        beta_m = 1.4 / exprel((u - 40) / 5)
        alpha_h = 0.128 * exp((17 - u) / 18)
        beta_h = 4 * sigmoid((u - 40) / 5)"""
POTASSIUM_RATES = """
        alpha_n = 0.16 / exprel((15 - u) / 5)
        beta_n = 0.5 * exp((10 - u) / 40)"""

_FORMS = ("exponential", "sigmoid", "linoid")


def _open(g: float, reversal: float) -> tuple[Parameter, ...]:
    return (
        conductance("g", g, "Conductance when fully open; a negative one subtracts.", signed=True),
        potential("reversal", reversal, "Reversal potential."),
    )


def _preset(g: float, reversal: float) -> tuple[Parameter, ...]:
    return (
        *_open(g, reversal),
        Parameter("shift", "V", 0.0, "Moves the gating to more positive potentials.", -0.1, 0.1),
        Parameter("speed", "", 1.0, "Multiplies every rate, as warming does.", 1e-3, 1e3),
    )


def _power(gate: str, default: float) -> Parameter:
    return Parameter(f"{gate}_power", "", default, f"Power of {gate}; 0 leaves it out.", 0.0, 8.0)


def _steady_gate(gate: str, power: float, half: float, slope: float) -> tuple[Parameter, ...]:
    return (
        _power(gate, power),
        potential(f"{gate}_half", half, f"Where {gate} is half open."),
        potential(f"{gate}_slope", slope, "Slope factor; negative if depolarisation closes it."),
        time_constant(f"{gate}_tau", 1e-3 if slope > 0 else 0.02, "Least time constant."),
        Parameter(f"{gate}_bell", "s", 0.0, "Added to it at the half-open potential.", 0.0, 100.0),
    )


def _rate(name: str, form: str, rate: float, half: float, slope: float) -> tuple[Parameter, ...]:
    return (
        Parameter(f"{name}_form", "", form, f"Shape of {name}.", choices=_FORMS),
        Parameter(f"{name}_rate", "Hz", rate, "Its scale.", 0.0, 1e7),
        potential(f"{name}_half", half, "Its midpoint."),
        potential(f"{name}_slope", slope, "Its slope factor; negative if it falls with V."),
    )


class _Channel(Model):
    GROUP = "Channels"

    def _validate(self) -> None:
        for name, value in self._values.items():
            if name.endswith("_slope") and isinstance(value, float) and not value:
                raise InputError(f"{self.kind}'s {name} is 0. Give a slope factor, such as 0.005.")


class SteadyStateChannel(_Channel):
    """A Hodgkin-Huxley current whose gates are given by steady states and time constants.

    Source: the form of Hodgkin and Huxley (1952), with Boltzmann steady states. The defaults are an
    example, and no published channel.
    """

    EQUATIONS = """
        xm = (V - m_half) / m_slope
        xh = (V - h_half) / h_slope
        dm/dt = (sigmoid(xm) - m) / (m_tau + m_bell / cosh(xm / 2))
        dh/dt = (sigmoid(xh) - h) / (h_tau + h_bell / cosh(xh / 2))
        I = g * m**m_power * h**h_power * (reversal - V)
    """
    PARAMETERS = (
        *_open(10e-9, -0.09),
        *_steady_gate("m", 1.0, -0.04, 0.005),
        *_steady_gate("h", 0.0, -0.06, -0.006),
    )


class RateChannel(_Channel):
    """A Hodgkin-Huxley current whose gates are given by rates. By default, the squid's sodium.

    With `x = (V - half) / slope`, a rate is its scale times `exp(x)`, `1 / (1 + exp(-x))` or `x /
    (1 - exp(-x))`. For the squid's potassium current give `m_power=4`, `h_power=0`,
    `alpha_m_rate=100`, `alpha_m_half=-0.055`, `beta_m_rate=125`, `beta_m_slope=-0.08` and
    `reversal=-0.077`.

    Source: Hodgkin and Huxley (1952), at 6.3 °C with rest at −65 mV. Sodium and potassium rates
    checked against NEURON's `hh.mod`.
    """

    EQUATIONS = (
        "".join(
            f"""
        x_{r} = (V - {r}_half) / {r}_slope
        {r} = {r}_rate * where({r}_form == 0, exp(x_{r}),
            where({r}_form == 1, sigmoid(x_{r}), 1 / exprel(-x_{r})))"""
            for r in ("alpha_m", "beta_m", "alpha_h", "beta_h")
        )
        + """
        dm/dt = alpha_m * (1 - m) - beta_m * m
        dh/dt = alpha_h * (1 - h) - beta_h * h
        I = g * m**m_power * h**h_power * (reversal - V)
    """
    )
    PARAMETERS = (
        *_open(100e-9, 0.05),
        _power("m", 3.0),
        _power("h", 1.0),
        *_rate("alpha_m", "linoid", 1000.0, -0.04, 0.01),
        *_rate("beta_m", "exponential", 4000.0, -0.065, -0.018),
        *_rate("alpha_h", "exponential", 70.0, -0.065, -0.02),
        *_rate("beta_h", "sigmoid", 1000.0, -0.035, 0.01),
    )


class TransientNa(_Channel):
    """The spike's sodium current (Traub and Miles 1991), at 36 °C.

    Source: Traub and Miles (1991). Rates checked against NEURON files of that model; the reference
    of −63 mV is a usual choice.
    """

    EQUATIONS = f"""
        u = (V - shift) / mV + 63{SODIUM_RATES}
        dm/dt = speed * (alpha_m * (1 - m) - beta_m * m) / ms
        dh/dt = speed * (alpha_h * (1 - h) - beta_h * h) / ms
        I = g * m**3 * h * (reversal - V)
    """
    PARAMETERS = _preset(100e-9, 0.05)


class MarkovNa(_Channel):
    """A sodium channel of eight states (Schmidt-Hieber and Bischofberger 2010), at 23 °C.

    Source: Schmidt-Hieber and Bischofberger (2010), the soma of dentate granule cells. Checked
    against the authors' files (ModelDB 128079) run in NEURON, with their shifts for current clamp
    of 12 and 10 mV. They take a Q10 of 2.5, so `speed=3.3` stands for 36 °C, and a reversal
    potential of 75 mV.
    """

    EQUATIONS = """
        v = (V - shift) / mV - 12
        w = v - 10
        k = speed / ms
        a1 = k / (1 / 8000 + exp(-0.0239354 * v) / 45.8498)
        b1 = k / (1 / 8000 + exp(0.0884761 * v) / 0.0144095)
        a2 = k / (1 / 8000 + exp(-0.0221771 * v) / 19.8084)
        b2 = k / (1 / 8000 + exp(0.061084 * v) / 0.565017)
        a3 = k / (1 / 8000 + exp(-0.0659379 * v) / 71.8119)
        b3 = k / (1 / 8000 + exp(0.0364798 * v) / 0.753118)
        inactivate = k / (1 / 8000 + (1 + 0.289005 * exp(-0.069603 * w)) / 2.83015)
        recover = k / (1 / 8000 + (1 + 162.841 * exp(0.0268011 * w)) / 0.575782)
        C1 <-> C2 (a1, b1); C2 <-> C3 (a2, b2); C3 <-> O (a3, b3)
        I1 <-> I2 (a1, b1); I2 <-> I3 (a2, b2); I3 <-> I4 (a3, b3)
        C1 <-> I1 (inactivate, recover); C2 <-> I2 (inactivate, recover)
        C3 <-> I3 (inactivate, recover); O <-> I4 (inactivate, recover)
        I = g * O * (reversal - V)
    """
    PARAMETERS = _preset(100e-9, 0.05)


class PersistentNa(_Channel):
    """A sodium current that opens at once and inactivates over seconds (Butera et al. 1999).

    Source: Butera et al. (1999), model 1. Checked against a published implementation.
    """

    EQUATIONS = """
        v = (V - shift) / mV
        dh/dt = speed * (sigmoid(-(v + 48) / 6) - h) * cosh((v + 48) / 12) / (10000 * ms)
        conductance = g * sigmoid((v + 40) / 6) * h
        I = conductance * (reversal - V)
    """
    PARAMETERS = _preset(2.8e-9, 0.05)


class DelayedRectifier(_Channel):
    """The spike's potassium current (Traub and Miles 1991), at 36 °C.

    Source: Traub and Miles (1991). Rates checked against NEURON files of that model; the reference
    of −63 mV is a usual choice.
    """

    EQUATIONS = f"""
        u = (V - shift) / mV + 63{POTASSIUM_RATES}
        dn/dt = speed * (alpha_n * (1 - n) - beta_n * n) / ms
        I = g * n**4 * (reversal - V)
    """
    PARAMETERS = _preset(50e-9, -0.09)


class ACurrent(_Channel):
    """The fast transient potassium current (Rothman and Manis 2003), at 22 °C.

    Source: Rothman and Manis (2003). Gating checked against NEURON files of that model.
    """

    EQUATIONS = """
        v = (V - shift) / mV
        tau_a = 100 / (7 * exp((v + 60) / 14) + 29 * exp(-(v + 60) / 24)) + 0.1
        tau_b = 1000 / (14 * exp((v + 60) / 27) + 29 * exp(-(v + 60) / 24)) + 1
        tau_c = 90 * sigmoid((v + 66) / 17) + 10
        available = sqrt(sigmoid(-(v + 66) / 7))
        da/dt = speed * (sigmoid((v + 31) / 6)**0.25 - a) / (tau_a * ms)
        db/dt = speed * (available - b) / (tau_b * ms)
        dc/dt = speed * (available - c) / (tau_c * ms)
        I = g * a**4 * b * c * (reversal - V)
    """
    PARAMETERS = _preset(50e-9, -0.09)


class MCurrent(_Channel):
    """The slow potassium current that does not inactivate (Yamada et al. 1989), at 36 °C.

    Source: Yamada et al. (1989). Gating checked against published implementations, whose longest
    time constant varies from 0.1 to 4 s: set it with `speed`. Some multiply both exponentials by
    3.3, which makes the gate faster below −35 mV.
    """

    EQUATIONS = """
        v = (V - shift) / mV
        tau_p = 1000 / (3.3 * exp((v + 35) / 20) + exp(-(v + 35) / 20))
        dp/dt = speed * (sigmoid((v + 35) / 10) - p) / (tau_p * ms)
        I = g * p * (reversal - V)
    """
    PARAMETERS = _preset(20e-9, -0.09)


class HCurrent(_Channel):
    """The cation current that hyperpolarisation opens (Huguenard and McCormick 1992).

    Source: Huguenard and McCormick (1992). Gating and reversal potential checked against published
    implementations.
    """

    EQUATIONS = """
        v = (V - shift) / mV
        tau_m = 1 / (exp(-14.59 - 0.086 * v) + exp(-1.87 + 0.0701 * v))
        dm/dt = speed * (sigmoid(-(v + 75) / 5.5) - m) / (tau_m * ms)
        I = g * m * (reversal - V)
    """
    PARAMETERS = _preset(20e-9, -0.043)


class InwardRectifier(_Channel):
    """The heart's inward rectifier, IK1, which follows at once (ten Tusscher et al. 2004).

    The rectification moves with `reversal`. Only 5.5% of `g` is open there, and the outward current
    peaks at 0.34 pA for each nS, 21 mV above it. The model's ventricular cell has 5.405 nS for each
    pF in 5.4 mM potassium, so the default suits 18.5 pF: scale `g` to your cell's capacitance.

    Source: ten Tusscher et al. (2004). Checked against published implementations.
    """

    EQUATIONS = """
        u = (V - reversal - shift) / mV
        alpha = 0.1 * sigmoid(-0.06 * (u - 200))
        beta = (3 * exp(0.0002 * (u + 100)) + exp(0.1 * (u - 10))) * sigmoid(0.5 * u)
        conductance = g * alpha / (alpha + beta)
        I = conductance * (reversal - V)
    """
    PARAMETERS = _preset(100e-9, -0.086)[:3]


class LowThresholdK(_Channel):
    """The low-threshold potassium current of auditory cells (Rothman and Manis 2003), at 22 °C.

    Source: Rothman and Manis (2003). Gating checked against NEURON files of that model.
    """

    EQUATIONS = """
        v = (V - shift) / mV
        tau_w = 100 / (6 * exp((v + 60) / 6) + 16 * exp(-(v + 60) / 45)) + 1.5
        tau_z = 1000 / (exp((v + 60) / 20) + exp(-(v + 60) / 8)) + 50
        dw/dt = speed * (sigmoid((v + 48) / 6)**0.25 - w) / (tau_w * ms)
        dz/dt = speed * (0.5 + 0.5 * sigmoid(-(v + 71) / 10) - z) / (tau_z * ms)
        I = g * w**4 * z * (reversal - V)
    """
    PARAMETERS = _preset(50e-9, -0.09)
