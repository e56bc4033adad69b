"""The passive properties of a cell without its synaptic input."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._checks import finite, positive
from .._errors import InputError
from .._findings import failed
from ..electrode._errors import CalibrationError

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
    """One compartment: ``C dV/dt = leak (rest - V) + I``.

    Parameters
    ----------
    capacitance : float
        In F.
    leak : float
        The conductance without synaptic input (S).
    rest : float
        The leak's reversal potential (V).
    """

    capacitance: float
    leak: float
    rest: float

    def __post_init__(self) -> None:
        for name, (largest, unit, example) in _LIMITS.items():
            value = (finite if name == "rest" else positive)(name, getattr(self, name))
            if abs(value) > largest:
                raise InputError(f"{name} is {value:g}, too large for {unit}: {example}.")
            object.__setattr__(self, name, value)

    @property
    def resistance(self) -> float:
        """The input resistance without synaptic input (Ω)."""
        return 1 / self.leak

    @property
    def tau(self) -> float:
        """The time constant without synaptic input (s)."""
        return self.capacitance / self.leak

    @classmethod
    def from_calibration(cls, calibration: Calibration) -> PassiveCell:
        """Take the membrane that a calibration found. The cell must have been quiet.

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
        return cls(tau / resistance, 1 / resistance, calibration.resting_potential)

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
            f"rest {self.rest * 1e3:.1f} mV>"
        )


def require_cell(cell: object) -> PassiveCell:
    """Return `cell`, or raise if it is not a `PassiveCell`."""
    if not isinstance(cell, PassiveCell):
        raise InputError(
            f"Expected a PassiveCell, not {type(cell).__name__}. "
            "Make one with PassiveCell(capacitance, leak, rest) or PassiveCell.from_calibration."
        )
    return cell
