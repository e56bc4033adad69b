"""The result of comparing a recording with the theory of a passive cell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Array
from ..._findings import Finding
from ..._frozen import FrozenMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERSION = 1

_TITLES = {
    "white_noise": "white noise",
    "square_wave": "a square wave of conductance",
    "conductance_noise": "conductance noise",
}
_LABELS = {"sd": "SD", "spectrum": "spectrum error", "template": "template error"}


@dataclass(frozen=True)
class Comparison:
    """One quantity of a `TheoryCheck`.

    Attributes
    ----------
    name : str
    measured, predicted : float
    allowed : float
        The largest difference that passes.
    unit : str
        Of all three: "V", "deg", "dB" or "".
    """

    name: str
    measured: float
    predicted: float
    allowed: float
    unit: str

    def __post_init__(self) -> None:
        for name in ("measured", "predicted", "allowed"):
            object.__setattr__(self, name, float(getattr(self, name)))

    @property
    def label(self) -> str:
        """The name as people read it."""
        return _LABELS.get(self.name, self.name)

    @property
    def passed(self) -> bool:
        """Whether the measured value is within `allowed` of the predicted one."""
        return abs(self.measured - self.predicted) <= self.allowed

    def __str__(self) -> str:
        size, unit = (1e-3, "mV") if self.unit == "V" else (1.0, self.unit)
        measured, predicted, allowed = (
            f"{value / size:.{3 if self.allowed / size < 0.1 else 2}f} {unit}".strip()
            for value in (self.measured, self.predicted, self.allowed)
        )
        outcome = "ok" if self.passed else "FAILS"
        return f"{self.label}: {measured}, predicted {predicted}, give or take {allowed}: {outcome}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TheoryCheck:
    """A recording beside what a passive cell would give. ``check["sd"]`` is one `Comparison`.

    Attributes
    ----------
    kind : {"white_noise", "square_wave", "conductance_noise"}
    comparisons : tuple of Comparison
    findings : tuple of Finding
        One of severity "error" fails the check, whatever the values.
    settings : mapping
        The cell, stimulus and signal chain that the prediction used, as built-in values.
    curves : mapping
        The arrays that `plot` draws, in SI units.

    Notes
    -----
    The spectra are sensitive. A resistance δ left in the trace multiplies the power by about ``1 +
    (2π f δ C)²``: tenfold at 500 Hz for 3 MΩ on 330 pF. Dendrites have a like effect, so take the
    cell from the calibration, which has them.

    The codes of the findings:

    - ``spiking``: spikes were cut out. If they leave under half of the sweep, there is no check.
    - ``noisy``: noise or oscillation exceeds the predicted response, and the check fails.
    - ``uncompensated``: part of the trace follows the current too fast for a membrane.
    - ``rounded``: the wave is too fast to draw corners, so the tilt is not judged.
    - ``strong_noise``: the conductance's SD is over 30% of the total, so the prediction is rough.
    - ``electrode_assumed``: no `chain` was given.
    - ``one_compartment``: the check failed on a cell without dendrites, which may be the only
      fault.
    """

    kind: str
    comparisons: tuple[Comparison, ...]
    findings: tuple[Finding, ...]
    settings: Mapping[str, Any]
    curves: Mapping[str, Array]

    def __post_init__(self) -> None:
        curves = FrozenMap({name: np.asarray(values) for name, values in self.curves.items()})
        for values in curves.values():
            values.flags.writeable = False
        self.__dict__.update(settings=FrozenMap(self.settings), curves=curves)

    def __getitem__(self, name: str) -> Comparison:
        return {comparison.name: comparison for comparison in self.comparisons}[name]

    @property
    def passed(self) -> bool:
        """Whether every quantity agrees with theory."""
        sound = all(finding.severity != "error" for finding in self.findings)
        return sound and all(comparison.passed for comparison in self.comparisons)

    @property
    def verdict(self) -> str:
        """The outcome in plain words."""
        subject = f"The response to {_TITLES[self.kind]}"
        failed = [comparison.label for comparison in self.comparisons if not comparison.passed]
        if self.passed:
            return f"{subject} agrees with theory."
        if not failed:
            return f"{subject} cannot be confirmed: see the findings."
        advice = (
            "Check the resting potential, the holding current and any offset."
            if failed in (["mean"], ["centre"])
            else "Check the compensation, then the cell's passive values."
        )
        return f"{subject} departs from theory ({', '.join(failed)}). {advice}"

    def as_dict(self) -> dict[str, Any]:
        """Return all but the curves as built-in values, for storing or for JSON.

        Returns
        -------
        dict
        """
        return {
            "format": "acq4_aec theory check",
            "version": _VERSION,
            "kind": self.kind,
            "passed": self.passed,
            "verdict": self.verdict,
            "comparisons": [{**asdict(c), "passed": c.passed} for c in self.comparisons],
            "findings": [asdict(finding) for finding in self.findings],
            "settings": dict(FrozenMap(self.settings)),
        }

    def plot(self) -> Figure:
        """Draw measurement and prediction with the values, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.theory import theory_figure

        return theory_figure(self)

    def __str__(self) -> str:
        rows = (f"  {row}" for row in (*self.comparisons, *self.findings))
        return "\n".join([self.verdict, *rows])

    def __repr__(self) -> str:
        return f"<TheoryCheck: {self.verdict}>"
