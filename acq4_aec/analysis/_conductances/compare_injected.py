"""Injected conductance noise beside what VmT recovers of it from the potential alone.

The injected values are the mean and SD of what the loop applied over the stretches that were
fitted. A constant `Conductance` beside the noise counts as leak, and a constant `Current` as
holding. Where the total is taken from the run, only its division into ge0 and gi0 is tested.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Array
from ...clamp import ClampRun, Mechanism
from ...clamp._protocol import protocol_parts
from .._passive_cell import PassiveCell
from .._theory.check import NoCheckError, _constants, _shunted, _sorted
from .estimate import estimate_conductances
from .result import ConductanceEstimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYNAPSES = ("reversal_e", "reversal_i", "tau_e", "tau_i")


@dataclass(frozen=True, eq=False)
class Recovery:
    """An estimate, and the conductances (S) that the loop applied over the same stretches."""

    estimate: ConductanceEstimate
    ge: Array
    gi: Array

    @property
    def injected(self) -> Mapping[str, float]:
        """Means and SDs as applied. Chance and the cut at zero move them from the protocol's."""
        values = self.ge.mean(), self.gi.mean(), self.ge.std(), self.gi.std()
        return dict(zip(("ge0", "gi0", "sigma_e", "sigma_i"), map(float, values), strict=True))

    def plot(self) -> Figure:
        """Draw injected beside recovered conductances, and return the matplotlib figure."""
        from ..._viz.trends import recovery_figure

        return recovery_figure(self)


def stimulus_of(run: ClampRun) -> tuple[Mechanism, list[Mechanism]]:
    """Return the first cell's stimulus and the constant mechanisms beside it.

    Raises `NoCheckError` if the protocol is of another form.
    """
    mechanisms = protocol_parts(run.protocol)[0]
    main, steady = _sorted([mechanism for mechanism in mechanisms if mechanism.cell == 0])
    for mechanism in (main, *steady):
        _constants(mechanism)
    return main, steady


def injects_noise(run: ClampRun) -> bool:
    """Tell whether `recover` applies."""
    try:
        return stimulus_of(run)[0].kind == "ConductanceNoise"
    except NoCheckError:
        return False


def recover(
    run: ClampRun,
    cell: PassiveCell,
    input_resistance: float | None = None,
    *,
    known_total: bool = True,
    **options: Any,
) -> Recovery:
    """Estimate a run's conductance noise with the synapses' constants of its protocol.

    A constant `Conductance` counts as leak and a constant `Current` as holding. With `known_total`
    and no `input_resistance` (Ω), the total conductance is the leak plus the mean injected.
    """
    noise, steady = stimulus_of(run)
    recording, constants = run.recording, _constants(noise)
    holding = recording.holding
    for values in map(_constants, steady):
        holding += values.get("amplitude", 0.0)
        cell = _shunted(cell, values.get("g", 0.0), values.get("reversal", 0.0))
    start, stop = noise.start, min(noise.stop or np.inf, recording.duration)
    label = _label(run, noise)
    ge, gi = (run.variables[f"{label}.{name}"] for name in ("ge", "gi"))
    if input_resistance is None and known_total and (on := _within(run, [(start, stop)])).any():
        input_resistance = 1 / (cell.leak + float((ge + gi)[on].mean()))
    options |= {name: constants[name] for name in SYNAPSES}
    if (calibration := run.calibrations[0]) is not None:
        options.setdefault("electrode_tau", calibration.electrode_tau)
    estimate = estimate_conductances(
        recording, cell, input_resistance, current=holding, start=start, stop=stop, **options
    )
    used = _within(run, estimate.stretches)
    return Recovery(estimate, ge[used], gi[used])


def _label(run: ClampRun, noise: Mechanism) -> str:
    """Return the label of the first cell's noise. Labels are in the order of the protocol."""
    labels = [name.removesuffix(".ge") for name in run.variables if name.endswith(".ge")]
    mechanisms = protocol_parts(run.protocol)[0]
    paired = zip(run.conductances, mechanisms, strict=True)
    return next(label for label, each in paired if each.cell == noise.cell and label in labels)


def _within(run: ClampRun, stretches: Any) -> Any:
    inside = np.zeros(len(run), dtype=bool)
    for start, stop in stretches:
        inside[slice(*np.searchsorted(run.times, [start, stop]))] = True
    return inside
