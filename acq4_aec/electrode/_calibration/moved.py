"""A calibration as it would be with another resistance and capacitance in the pipette.

The circuit says how the kernels change, and that change is added to the measured taps. So whatever
the circuit misses stays compensated, and so does its choice of where the pipette ends.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from ..._checks import Array
from ..._errors import InputError
from ..._findings import Finding
from .._circuit import Circuit
from .._kernel import Kernel
from .._models import network as at
from .._models.network import Network, Structure, stored_circuit
from .result import Calibration

# The factors on the calibrated values that are followed. An electrode that has gone further has
# broken or clogged, and is no longer the same circuit.
RESISTANCE_RANGE, CAPACITANCE_RANGE = (0.5, 2.5), (0.5, 3.0)
_SETTLED = 7.0  # time constants, after which a thousandth of a response is left
_MISFIT = 0.05  # of the resistance, by which a plain pipette may miss a kernel's step response
_LEAST_DAMPING = 0.05  # below which neutralisation is about to oscillate


class Pipette:
    """The circuit of one calibration, with factors on its pipette's resistance and capacitance.

    Attributes
    ----------
    resistance, capacitance : float
        As calibrated: the first with any bridge added back (Ω), the second net of neutralisation
        (F).
    """

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self._network = calibration._network or _plain_network(calibration)
        self.resistance = float(self._network.sizes[at.RESISTANCES].sum())
        self.capacitance = float(self._network.sizes[at.CAPACITANCES].sum())

    def network(self, resistance: float, capacitance: float) -> Network:
        values = self._network.values.copy()
        values[at.RESISTANCES] += math.log(resistance)
        values[at.CAPACITANCES] += math.log(capacitance)
        return Network(self._network.model, values)

    def circuit(self, resistance: float = 1.0, capacitance: float = 1.0) -> Circuit:
        same = resistance == capacitance == 1
        circuit = (self._network if same else self.network(resistance, capacitance)).circuit
        if self.calibration._network is None:
            return circuit
        # A kernel that was moved in the board's scan has another delay than its network.
        return replace(circuit, delay=self.calibration._circuit["delay"])

    def steps(self, times: Array, resistance: float = 1.0, capacitance: float = 1.0) -> Array:
        """Return the step responses (Ω) of the electrode, and of all: a row each."""
        circuit = self.circuit(resistance, capacitance)
        return circuit.step(times, np.column_stack([circuit.electrode, circuit.resistances])).T

    def span(self, slower: float = 1.0) -> int:
        """Return the taps in which the pipette settles, if it were so many times `slower`."""
        circuit = self.circuit()
        lag = max(circuit.delay, 0.0) + 3 * circuit.filter_delay
        lag += _SETTLED * slower * self._network.electrode_tau
        return math.ceil(lag / self.calibration.dt) + 2

    def is_stable(self, resistance: float, capacitance: float) -> bool:
        """Whether the amplifier's neutralisation would bear such a pipette."""
        least = min(_LEAST_DAMPING, self._network.damping / 2)
        return self.network(resistance, capacitance).damping > least

    def factors(self, resistance: float, capacitance: float) -> tuple[float, float]:
        """Return the factors that give this `electrode_resistance` (Ω) and capacitance (F)."""
        change = resistance - self.calibration.electrode_resistance
        return float(1 + change / self.resistance), float(capacitance / self.capacitance)

    def moved(self, resistance: float, capacitance: float) -> Calibration:
        """Return the calibration at these factors. It keeps its time of measurement."""
        was = self.calibration
        if resistance == capacitance == 1:
            return was
        own = max(was._electrode.taps.size, was.lead + self.span(resistance * capacitance))
        sizes = own, max(was._full.taps.size, own)
        times = (np.arange(sizes[1], dtype=np.float64) - was.lead) * was.dt
        changes = self.steps(times, resistance, capacitance) - self.steps(times)
        added = (resistance - 1) * self.resistance
        electrode, full = (
            _changed(kernel, change[:size], added)
            for kernel, change, size in zip(
                (was._electrode, was._full), changes, sizes, strict=True
            )
        )
        network, circuit = self.network(resistance, capacitance), {}
        if was._network is not None:
            circuit = {**stored_circuit(network), "delay": was._circuit["delay"]}
        message = (
            f"The kernel follows the electrode from its calibrated "
            f"{was.electrode_resistance / 1e6:.1f} MΩ to {electrode.resistance / 1e6:.1f} MΩ, with "
            f"{capacitance:.0%} of its capacitance."
        )
        return replace(
            was,
            _electrode=electrode,
            _full=full,
            _circuit=circuit,
            electrode_tau=was.electrode_tau * network.electrode_tau / self._network.electrode_tau,
            findings=(*was.findings, Finding("followed", "info", message)),
            recording=None,
        )


@lru_cache(maxsize=16)
def pipette_of(calibration: Calibration) -> Pipette:
    """Return the `Pipette` of a calibration, or raise `InputError` if no circuit describes it."""
    return Pipette(calibration)


def _changed(kernel: Kernel, steps: Array, added: float) -> Kernel:
    """Add `steps` to a kernel's step response. Its tail takes what is left of `added` (Ω)."""
    taps = kernel.written_out(steps.size) + np.diff(steps, prepend=0.0)
    tail = (kernel.resistance + added - taps.sum()) * (1 - kernel.decay)
    return replace(kernel, taps=taps, tail=tail)


def _plain_network(calibration: Calibration) -> Network:
    """Fit one resistor and capacitor to the kernel of a calibration that keeps no circuit."""
    kernel, dt, bridge = calibration._electrode, calibration.dt, calibration.signal_path.bridge
    resistance, tau = kernel.resistance + (bridge or 0.0), max(calibration.electrode_tau, dt / 10)
    in_cell = calibration.membrane_resistance > 0 and calibration.membrane_tau > 0
    model = Structure(cell="compact" if in_cell else "none", bridge=(bridge or 0.0) > 0)
    count = kernel.lead + math.ceil((max(calibration.delay, 0.0) + _SETTLED * tau) / dt) + 4
    times = (np.arange(count, dtype=np.float64) - kernel.lead) * dt
    measured = kernel.written_out(count).cumsum()

    def network(free: Array) -> Network:
        values = np.zeros(at.SIZE)
        values[[at.RESISTANCES.start, at.CAPACITANCES.start, at.FILTER, at.DELAY]] = free
        values[at.BRIDGE] = math.log(bridge) if bridge and model.bridge else 0.0
        if in_cell:
            values[at.TAU_M] = math.log(calibration.membrane_tau)
            values[at.SOMA] = values[at.TAU_M] - math.log(calibration.membrane_resistance)
        return Network(model, values)

    def missed(free: Array) -> Array:
        circuit = network(free).circuit
        return (circuit.step(times, circuit.electrode) - measured) / resistance

    if resistance > 0:
        lag = max(calibration.delay, dt / 10)
        start = np.append(np.log([resistance, tau / resistance, lag]), 0.0)
        reach = np.array([0.2, 2.0, 3.0, (lag + dt) / at.DELAY_UNIT])
        best = least_squares(missed, start, bounds=(start - reach, start + reach), max_nfev=30)
        if np.abs(best.fun).max() < _MISFIT:
            return network(best.x)
    raise InputError(
        "The electrode cannot be followed from this calibration: it keeps no circuit, and its "
        "kernel is not that of a plain pipette. Calibrate again, with the default method."
    )
