"""What lies between the command and the reading of a compensated trace."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, not_negative
from ..._errors import InputError
from ..._findings import Finding
from ...electrode._calibration.result import Calibration
from ...electrode._circuit import BESSEL_DELAYS, Circuit
from ...electrode._models.network import LEAD
from ...recording import Recording
from .._passive_cell import PassiveCell
from .result import TheoryCheck

# The electrode's τ (s) where it is unknown: steps of about 1.5, up to the slowest that the
# electrode test accepts.
_TRIED_TAUS = (0.0, 0.05e-3, 0.1e-3, 0.15e-3, 0.22e-3, 0.32e-3, 0.47e-3, 0.7e-3, 1e-3)
_ONE_COMPARTMENT = Finding(
    "one_compartment",
    "info",
    "This theory is for a cell without dendrites, and one that has them fails it however good the "
    "compensation. PassiveCell.from_calibration allows for them.",
)


@dataclass(frozen=True, kw_only=True)
class SignalChain:
    """The filtering that compensation leaves in place. Zero means none.

    Attributes
    ----------
    electrode_tau : float
        The electrode's low-pass on the injected current (s).
    filter_cutoff : float
        The amplifier's four-pole Bessel filter (Hz).
    delay : float
        Lag of the reading, besides the filter's own (s).
    lead : float
        By how much the amplifier's current leads its command (s), as a MultiClamp's does.

    Notes
    -----
    The checks predict with H: the cell's impedance times ``(1 + s lead) / (1 + s electrode_tau)``,
    behind the filter and the delay, sampled exactly for a current that is held over each tick. The
    pipette's capacitance counts as the cell's. Recording noise is estimated from the sweep, and
    added to each prediction.
    """

    electrode_tau: float = 0.0
    filter_cutoff: float = 0.0
    delay: float = 0.0
    lead: float = 0.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            object.__setattr__(self, name, not_negative(name, value))
        if (longest := max(self.electrode_tau, self.delay, self.lead)) > 0.02:
            raise InputError(f"A time of {longest:g} is too long for seconds. 0.2 ms is 2e-4.")
        if 0 < self.filter_cutoff < 100:
            raise InputError(f"filter_cutoff is {self.filter_cutoff:g}. Give it in Hz, not kHz.")


@dataclass(frozen=True)
class Response:
    """The reading (Ω) after one held sample of current: `taps`, then a tail that decays."""

    taps: Array
    decay: float
    dt: float

    @classmethod
    def of(cls, cell: PassiveCell, chain: SignalChain, dt: float) -> Response:
        """Sample ``Z (1 + s lead) / (1 + s τe)`` exactly, behind the filter and the delay."""
        (resistances, taus), fast = cell._modes(), max(chain.electrode_tau, 1e-8)
        # Equal time constants would divide by zero below.
        fast *= 0.999 if np.isclose(taus, fast, rtol=1e-4, atol=0).any() else 1
        lag = BESSEL_DELAYS[4] / chain.filter_cutoff if chain.filter_cutoff else 1e-9
        slow = resistances * taus / (taus - fast)
        modes, times = np.append(cell.resistance - slow.sum(), slow), np.append(fast, taus)
        circuit = Circuit(modes * (1 - chain.lead / times), times, lag, 4, chain.delay)
        # The taps last until the slowest mode alone is left, to a part in a few hundred.
        equalised = 6 / (1 / taus[-2] - 1 / taus[-1]) if taus.size > 1 else 0.0
        count = math.ceil((chain.delay + 8 * lag + 14 * fast + min(equalised, 8 * taus[-1])) / dt)
        return cls(circuit.taps(0, count + 3, dt), math.exp(-dt / taus[-1]), dt)

    def at(self, frequencies: Array) -> NDArray[np.complex128]:
        """Return the transfer impedance (Ω) at `frequencies` (Hz), aliasing included."""
        back = np.exp(-2j * np.pi * frequencies * self.dt)
        tail = self.taps[-1] * self.decay * back**self.taps.size / (1 - self.decay * back)
        return np.polyval(self.taps[::-1], back) + tail

    @property
    def energy(self) -> float:
        """The sum of all squared taps (Ω²)."""
        return float(self.taps @ self.taps + self.taps[-1] ** 2 / (self.decay**-2 - 1))


def through(
    chain: Calibration | SignalChain | None,
    recording: Recording,
    check: Callable[[SignalChain], TheoryCheck],
) -> TheoryCheck:
    """Run `check` with the given chain, or with whichever plausible electrode suits best."""
    found = _through(chain, recording, check)
    compact = (
        isinstance(chain, Calibration) and chain._network and not chain._network.model.branches
    )
    if found.passed or compact or "dendrites" in found.settings["cell"]:
        return found
    return replace(found, findings=(*found.findings, _ONE_COMPARTMENT))


def _through(
    chain: Calibration | SignalChain | None,
    recording: Recording,
    check: Callable[[SignalChain], TheoryCheck],
) -> TheoryCheck:
    cutoff = recording.signal_path.filter_cutoff
    if isinstance(chain, Calibration):
        return check(_calibrated(chain, cutoff))
    if isinstance(chain, SignalChain):
        return check(chain)
    if chain is not None:
        raise InputError(f"chain must be a Calibration or a SignalChain, not {chain!r}.")
    tried = [check(SignalChain(electrode_tau=t, filter_cutoff=cutoff or 0.0)) for t in _TRIED_TAUS]
    best = min(tried, key=_misfit)
    message = (
        "The electrode's time constant was not given, so the best one up to 1 ms was taken: "
        f"{best.settings['chain']['electrode_tau'] * 1e3:g} ms. Pass the calibration as chain."
    )
    return replace(best, findings=(*best.findings, Finding("electrode_assumed", "info", message)))


def _misfit(check: TheoryCheck) -> tuple[bool, float]:
    errors = [((c.measured - c.predicted) / c.allowed) ** 2 for c in check.comparisons]
    return not check.passed, sum(errors)


def _calibrated(calibration: Calibration, cutoff: float | None) -> SignalChain:
    if calibration._circuit:
        lag = Circuit.from_dict(calibration._circuit).filter_delay
    else:
        cutoff = cutoff or calibration.signal_path.filter_cutoff
        lag = BESSEL_DELAYS[4] / cutoff if cutoff else 0.0
    return SignalChain(
        electrode_tau=calibration.electrode_tau,
        filter_cutoff=BESSEL_DELAYS[4] / lag if lag else 0.0,
        delay=max(calibration.delay - lag, 0.0),
        lead=calibration._network.sizes[LEAD] if calibration._network else 0.0,
    )
