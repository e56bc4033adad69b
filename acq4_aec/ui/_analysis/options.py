"""The settings of the analysis view."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyqtgraph.Qt import QtWidgets

from ..._batch.analyses import Options, passive_cell
from ..._batch.fit_file import FitOptions
from ..._batch.selection import StoredSweep
from ..._errors import AECError, InputError
from ..._units import RM
from ...analysis._conductances.compare_injected import injects_noise
from ...analysis._passive_cell import PassiveCell
from ...electrode.bench._membrane import MembraneTest
from .._widgets import UnitSpinBox, menu

_CELLS = {
    "Sweep's calibration": "calibration",
    "Last membrane test": "membrane_test",
    "Typed": "typed",
}


def _field(tip: str, *scale: Any, value: float | None = None, decimals: int = 1) -> UnitSpinBox:
    return UnitSpinBox(*scale, decimals=decimals, tip=tip, value=value)


class OptionsForm(QtWidgets.QWidget):
    """Shows the rows that the chosen analysis uses. `membrane_test` gives the last one, if any."""

    def __init__(self, membrane_test: Callable[[], MembraneTest | None]) -> None:
        super().__init__()
        self._membrane_test = membrane_test
        self._sample: StoredSweep | None = None
        self._injected = False
        self._rows: list[tuple[Any, set[str]]] = []
        self._stack = QtWidgets.QVBoxLayout(self)
        self._stack.setContentsMargins(0, 0, 0, 0)
        self._stack.setSpacing(4)
        self._make_fit()
        self._make_spikes()
        self._make_cell()
        self._make_conductances()
        self.prefer_fit = QtWidgets.QCheckBox("Prefer the stored fit to the calibration")
        self.prefer_fit.setToolTip("A raw sweep is always analysed through its newest fit")
        self._row("refit", self.prefer_fit)

    def adapt(self, sample: StoredSweep | None) -> None:
        """Suit the settings to a newly selected sweep."""
        self._sample = sample
        self._injected = bool(sample and sample.run is not None and injects_noise(sample.run))
        self._show_cell()

    def show_for(self, analysis: str) -> None:
        """Show the rows of one analysis."""
        shown = {analysis}
        if analysis == "conductances":
            shown.add("injected" if self._injected else "synapses")
        sample = self._sample
        if analysis != "fit" and sample and sample.calibration and sample.run is None:
            shown.add("refit")
        for row, uses in self._rows:
            row.setVisible(bool(uses & shown))
        self._show_cell()

    def options(self, analysis: str) -> Options:
        """Return the settings, or raise if the analysis needs a cell and there is none."""
        fit = FitOptions(
            window=self.length.value(),
            p=self.p.value(),
            model=self.model.currentData(),
            electrode=self.electrode.currentData(),
            restore_spikes=self.restore.isChecked(),
        )
        synapses = {name: field.get() for name, field in self.synapses.items()}
        return Options(
            fit=fit,
            prefer_fit=self.prefer_fit.isChecked() and self.prefer_fit.isVisibleTo(self),
            threshold=self.threshold.get(),
            criterion=self.criterion.currentData(),
            spike_checks=self.checks.isChecked(),
            cell=self._cell() if analysis in ("conductances", "theory") else None,
            cell_source=self.cell.currentData(),
            input_resistance=self.input_resistance.get(),
            known_total=self.known_total.isChecked(),
            vmt={"method": self.method.currentData(), **synapses},
        )

    def _cell(self) -> PassiveCell | None:
        if (source := self.cell.currentData()) == "calibration":
            return None
        if source == "membrane_test":
            if (test := self._membrane_test()) is None:
                raise InputError(
                    "No membrane test has been run on this amplifier since the window opened. "
                    "Run one under Bench checks, or type the cell."
                )
            return PassiveCell.from_membrane_test(test)
        resistance, capacitance, rest = (field.get() for field in self.typed)
        if resistance is None or capacitance is None or rest is None:
            raise InputError("Type the quiet cell's resistance, capacitance and resting potential.")
        return PassiveCell(capacitance, 1 / resistance, rest)

    def _show_cell(self, *_: Any) -> None:
        """Fill the fields with the measured cell, which is then a start for typing."""
        typing = self.cell.currentData() == "typed"
        for field in self.typed:
            field.setEnabled(typing)
        if typing:
            return
        try:
            cell = self._cell()
            if self._sample is not None:
                cell = passive_cell(self._sample, Options(cell=cell))
        except AECError:
            cell = None
        values = (None,) * 3 if cell is None else (cell.resistance, cell.capacitance, cell.rest)
        for field, value in zip(self.typed, values, strict=True):
            field.put(value)

    def _row(self, uses: str, *items: Any) -> None:
        row = QtWidgets.QWidget()
        layout = QtWidgets.QHBoxLayout(row)
        layout.setContentsMargins(0, 0, 0, 0)
        for item in items:
            is_label = isinstance(item, str)
            layout.addWidget(QtWidgets.QLabel(item) if is_label else item, int(not is_label))
        self._stack.addWidget(row)
        self._rows.append((row, set(uses.split())))

    def _make_fit(self) -> None:
        self.length = _field("Of each fit", "s", 0.01, 600, 0.1, value=1.0, decimals=2)
        tip = "The error's exponent. Below 1, spikes count for little."
        self.p = _field(tip, "", 0.1, 2, 0.1, value=0.5, decimals=2)
        models = {"Auto": "auto", "RC": "rc", "Dendrite": "dendrite", "Two-stage": "two_stage"}
        self.model = menu("The circuit of electrode and cell", models)
        kinds = {"Unknown": None, "Patch": "patch", "Sharp": "sharp"}
        self.electrode = menu("Its kind settles what the recording cannot", kinds)
        self.restore = QtWidgets.QCheckBox("Restore spikes")
        self.restore.setToolTip("Undo the electrode's low-pass filtering of spikes")
        self._row("fit", "Window", self.length, "p", self.p)
        self._row("fit", "Electrode", self.electrode, "Model", self.model)
        self._row("fit", self.restore)

    def _make_spikes(self) -> None:
        self.threshold = _field("Count every peak above this", "mV", -90, 60, 5, "auto")
        criteria = {"83.3 V/s": "brette", "1 V/s": "rossant"}
        self.criterion = menu("The dV/dt that marks a spike's threshold", criteria)
        self.checks = QtWidgets.QCheckBox("Quality, phase plot and thresholds", checked=True)
        self._row("spikes", "Peaks above", self.threshold, "Onset", self.criterion)
        self._row("spikes", self.checks)

    def _make_cell(self) -> None:
        self.cell = menu("The cell without synaptic input", _CELLS)
        self.cell.currentIndexChanged.connect(self._show_cell)
        self.typed = (
            _field("Resistance of the quiet cell", "MΩ", 0, 1e5, 5, RM.heading),
            _field("Capacitance", "pF", 0, 1e5, 10, "Cm (pF)"),
            _field("Resting potential of the quiet cell", "mV", -150, 50, 1, "Rest (mV)"),
        )
        self._row("conductances theory", "Passive cell", self.cell)
        self._row("conductances theory", *self.typed)

    def _make_conductances(self) -> None:
        tip = "During the activity, leak included. Giving it makes the means more precise."
        self.input_resistance = _field(tip, "MΩ", 0, 1e5, 1, "auto", decimals=2)
        methods = {"Kalman": "kalman", "Paper": "paper"}
        self.method = menu("Kalman models recording noise; the paper's method does not", methods)
        self.known_total = QtWidgets.QCheckBox("Total conductance from the run", checked=True)
        self.known_total.setToolTip("Leak plus what was injected. Untick if the cell has input.")
        volts, times = ("mV", -150, 100, 5), ("ms", 0.1, 500, 0.5)
        self.synapses = {
            "reversal_e": _field("Reversal of excitation", *volts, value=0.0),
            "reversal_i": _field("Reversal of inhibition", *volts, value=-0.075),
            "tau_e": _field("Time constant of excitation", *times, value=2.728e-3, decimals=3),
            "tau_i": _field("Time constant of inhibition", *times, value=10.49e-3, decimals=2),
        }
        self._row("conductances", "Input R", self.input_resistance, "Method", self.method)
        self._row("injected", self.known_total)
        for kind in "ei":
            reversal, tau = self.synapses[f"reversal_{kind}"], self.synapses[f"tau_{kind}"]
            self._row("synapses", f"E{kind}", reversal, f"τ{kind}", tau)
