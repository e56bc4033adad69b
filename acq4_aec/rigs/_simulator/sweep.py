"""A simulated sweep, with the truth that no real rig gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..._checks import Array
from ...recording import Recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedSweep:
    """What `VirtualRig.simulate` returns. Each array has a value for each tick.

    Attributes
    ----------
    recording : Recording
        What the amplifier gave.
    membrane : ndarray
        The soma's true potential (V).
    filtered_membrane : ndarray
        That potential through the amplifier's filter and delay, without noise (V): what a
        second, ideal electrode would read.
    cell_current : ndarray
        The current through the electrode's tip (A).
    electrode_resistance : ndarray
        The electrode's resistance, with drift, course and nonlinearity (Ω).
    """

    recording: Recording
    membrane: Array
    filtered_membrane: Array
    cell_current: Array
    electrode_resistance: Array

    def plot(self) -> Figure:
        """Draw the recording with the true potential, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.calibration import recording_figure

        return recording_figure(self.recording, truth=self.membrane)

    def __repr__(self) -> str:
        return (
            f"<SimulatedSweep: {self.recording.duration:g} s at {1e-3 / self.recording.dt:g} kHz, "
            f"true potential {self.membrane.min() * 1e3:.1f} to {self.membrane.max() * 1e3:.1f} mV>"
        )
