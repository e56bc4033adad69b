"""The passive properties of a cell without its synaptic input."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array, finite, positive
from .._errors import InputError
from .._findings import failed
from ..electrode._errors import CalibrationError
from ..electrode._models import network as at

if TYPE_CHECKING:
    from ..electrode._calibration.result import Calibration
    from ..electrode.bench._membrane import MembraneTest

# Beyond these a number is in another unit. Each: the largest size, the unit, and an example.
_LIMITS = {
    "capacitance": (1e-6, "farads", "400 pF is 400e-12"),
    "leak": (1e-4, "siemens", "13 nS is 13e-9, and 75 MΩ is 1 / 75e6"),
    "rest": (0.25, "volts", "-80 mV is -0.080"),
}


@dataclass(frozen=True, repr=False)
class PassiveCell:
    """A cell as seen from its soma. Without `dendrites`, ``C dV/dt = leak (rest - V) + I``.

    Parameters
    ----------
    capacitance : float
        In F: the charge that a lasting change of the soma's potential takes, for each volt.
    leak : float
        The conductance without synaptic input (S).
    rest : float
        The leak's reversal potential (V).
    dendrites : sequence of (float, float)
        Shares of the capacitance that charge late, each with its time constant (s).
    """

    capacitance: float
    leak: float
    rest: float
    dendrites: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        for name, (largest, unit, example) in _LIMITS.items():
            value = (finite if name == "rest" else positive)(name, getattr(self, name))
            if abs(value) > largest:
                raise InputError(f"{name} is {value:g}, too large for {unit}: {example}.")
            object.__setattr__(self, name, value)
        try:
            late = tuple(
                (positive("A share", c), positive("Its time", t)) for c, t in self.dendrites
            )
        except (TypeError, ValueError):
            late = ((1.0, 1.0),)
        if sum(share for share, _ in late) >= 1 or any(tau > 1 for _, tau in late):
            raise InputError(
                "dendrites must be pairs of a share of the capacitance and a time in seconds, "
                f"with shares that sum to under one, not {self.dendrites!r}."
            )
        object.__setattr__(self, "dendrites", late)

    def _admittance(self, s: Any) -> Any:
        """The current for each volt at the soma (S), at the complex frequency `s`."""
        lagging = sum(share * s * tau / (1 + s * tau) for share, tau in self.dendrites)
        return self.leak + s * self.capacitance * (1 - lagging)

    def _modes(self) -> tuple[Array, Array]:
        """The resistances (Ω) and rising time constants (s) of the impedance at the soma."""
        shares, taus = np.reshape(self.dendrites, (-1, 2)).T
        scale = 1 / np.sqrt(self.capacitance * np.append(1 - shares.sum(), shares))
        links = self.capacitance * shares / taus
        matrix = np.diag(np.append(self.leak + links.sum(), links))
        matrix[0, 1:] = matrix[1:, 0] = -links
        rates, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
        return ((vectors[0] * scale[0]) ** 2 / rates)[::-1], 1 / rates[::-1]

    @property
    def resistance(self) -> float:
        """The input resistance without synaptic input (Ω)."""
        return 1 / self.leak

    @property
    def tau(self) -> float:
        """The time constant without synaptic input (s); with dendrites, the mean of several."""
        return self.capacitance / self.leak

    @classmethod
    def from_calibration(cls, calibration: Calibration) -> PassiveCell:
        """Take the membrane that a calibration found. The cell must have been quiet.

        If it found dendrites, so has the result. The pipette's capacitance is then among them,
        since beside a bare soma's it is no longer small.

        Returns
        -------
        PassiveCell
        """
        from ..electrode._calibration.result import Calibration

        if not isinstance(calibration, Calibration):
            raise InputError(
                f"Expected a Calibration, not {type(calibration).__name__}. "
                "Make one with calibrate(recording) or Calibration.load(path)."
            )
        if failed(calibration.findings):
            raise CalibrationError(calibration.findings)
        if any(finding.code == "spiking" for finding in calibration.findings):
            raise InputError(
                "The cell fired during this calibration, so its membrane's values are not the "
                "passive ones. Calibrate with the cell held lower, or use a membrane test."
            )
        resistance, tau = calibration.membrane_resistance, calibration.membrane_tau
        if not (resistance > 0 and tau > 0):
            raise InputError(
                "This calibration found no membrane, as in the bath. Calibrate in the cell, or "
                "give the cell's capacitance, leak and resting potential."
            )
        network, rest = calibration._network, calibration.resting_potential
        if network is None or not network.model.branches:
            return cls(tau / resistance, 1 / resistance, rest)
        # A branch's own leak divides its potential, which lessens its charge and hastens it.
        sizes, count = network.sizes, network.model.branches
        divided = 1 + sizes[at.CHARGING][:count] / tau
        late = np.append(sizes[at.BRANCHES][:count] / divided**2, sizes[at.CAPACITANCES].sum())
        times = np.append(sizes[at.CHARGING][:count] / divided, network.electrode_tau)
        whole = sizes[at.SOMA] + late.sum()
        return cls(whole, 1 / resistance, rest, tuple(zip(late / whole, times, strict=True)))

    @classmethod
    def from_membrane_test(cls, test: MembraneTest) -> PassiveCell:
        """Take the result of `bench.membrane_test`, allowing for its holding current.

        Returns
        -------
        PassiveCell
        """
        if not all(hasattr(test, name) for name in ("resistance", "tau", "baseline", "recordings")):
            raise InputError(
                f"Expected a membrane test, not {type(test).__name__}. "
                "Make one with acq4_aec.electrode.bench.membrane_test(rig, dt)."
            )
        if errors := [f.message for f in test.findings if f.severity == "error"]:
            raise InputError(f"The membrane test failed, so it gives no cell. {' '.join(errors)}")
        resistance = positive("The membrane test's resistance", test.resistance)
        holding = test.recordings[-1].holding if test.recordings else 0.0
        return cls(test.tau / resistance, 1 / resistance, test.baseline - holding * resistance)

    def __repr__(self) -> str:
        return (
            f"<PassiveCell: {self.capacitance * 1e12:.4g} pF, leak {self.leak * 1e9:.4g} nS, "
            f"rest {self.rest * 1e3:.1f} mV{', with dendrites' * bool(self.dendrites)}>"
        )


def cell_values(cell: PassiveCell) -> dict[str, Any]:
    """Return the keywords that make `cell` again, as a result stores them."""
    values = asdict(cell) | {"dendrites": [list(pair) for pair in cell.dendrites]}
    return {name: value for name, value in values.items() if value != []}


def require_cell(cell: object) -> PassiveCell:
    """Return `cell`, or raise if it is not a `PassiveCell`."""
    if not isinstance(cell, PassiveCell):
        raise InputError(
            f"Expected a PassiveCell, not {type(cell).__name__}. "
            "Make one with PassiveCell(capacitance, leak, rest) or PassiveCell.from_calibration."
        )
    return cell
