"""The panel's tab of bench checks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pyqtgraph.Qt import QtWidgets

from ..._errors import AECError, CancelledError
from ..._findings import Finding
from ..._viz.charts import check_charts
from ...electrode import bench
from ...electrode.bench._base import Check
from ...electrode.bench._live_kernel import LiveKernel
from .._background import BackgroundJob
from .._chart_grid import ChartGrid
from .._widgets import UnitSpinBox, VerdictView, button, two_columns
from . import measurements as jobs

if TYPE_CHECKING:
    from .panel import CalibrationPanel

_TRANSIENT = "Amplifier transient"
_HEADLINES = {"good": "Passed", "caution": "Needs attention", "failed": "Failed"}


@dataclass(frozen=True)
class _Option:
    """A setting of a check: its keyword, its field, and the way from one to the other."""

    label: str
    keyword: str
    scale: tuple[Any, ...]  # the arguments of `UnitSpinBox`
    value: float | None = None
    convert: Callable[[float], Any] = float


@dataclass(frozen=True)
class _Recipe:
    purpose: str
    run: Callable[..., tuple[Check, str]]
    options: list[_Option] = field(default_factory=list)


def _currents(*shares: float) -> _Option:
    scale = ("pA", 0, 20000, 100, "auto")
    return _Option("Up to", "currents", scale, None, lambda top: top * np.array(shares))


def _repeats(value: int, least: int) -> _Option:
    return _Option("Repeats", "repeats", ("", least, 10, 1), value, round)


def _duration(value: float) -> _Option:
    return _Option("Each noise", "duration", ("s", 0.5, 30, 0.5), value)


_RECIPES = {
    "Electrode test": _Recipe(
        "Is the electrode ohmic, fast and steady? Run it in the bath, and again in the cell.",
        partial(jobs.run_check, bench.electrode_test),
        [_currents(-1, -0.6, -0.3, 0.3, 0.6, 1), _repeats(3, 1)],
    ),
    "Membrane test": _Recipe(
        "The cell's resistance and time constant, from small hyperpolarising steps.",
        partial(jobs.run_check, bench.membrane_test),
        [
            _Option("Step down", "current", ("pA", 0, 20000, 20, "auto"), None, np.negative),
            _repeats(5, 2),
        ],
    ),
    "Nonlinearity": _Recipe(
        "How Re follows a sustained current, and the voltage error that this implies. It holds "
        "the cell up to 20 mV below its present potential, and takes about 12 s.",
        partial(jobs.run_check, bench.nonlinearity_test),
        [_currents(-1 / 3, -1, -2 / 3, 1 / 4), _duration(1.0)],
    ),
    "Amplifier test": _Recipe(
        "Kernels at two noise amplitudes must agree. If they do not, the amplifier or a filter "
        "is not linear. Best run on a model cell.",
        partial(jobs.run_check, bench.amplifier_test),
        [_duration(1.5)],
    ),
    "Live kernel": _Recipe(
        "Raise the capacitance neutralisation while τe falls, and back off once this reports "
        "ringing. The noise runs until you press Stop, or for two minutes.",
        jobs.run_live,
    ),
    "Plateau map": _Recipe(
        "Re for each choice of tail start and kernel length. A broad plateau means that the "
        "choice does not matter. It reuses the active calibration's noise.",
        jobs.run_plateau,
    ),
    _TRANSIENT: _Recipe(
        "Measure the amplifier's own transient once, in the bath or on a model cell. Later "
        "calibrations in this current range use it, which makes Re more certain in a neuron.",
        jobs.run_transient,
    ),
}


class BenchTab(QtWidgets.QWidget):
    """A list of checks. Each keeps its last result, in `results`, for each amplifier."""

    def __init__(self, panel: CalibrationPanel) -> None:
        super().__init__()
        self._panel = panel
        self.choice = QtWidgets.QListWidget()
        self.choice.addItems(list(_RECIPES))
        self.choice.setSpacing(2)
        self.choice.setFixedHeight((self.choice.sizeHintForRow(0) + 4) * len(_RECIPES) + 6)
        self.run = button("Run", "Start the selected check", self._run)
        self.forget = button("Forget the measurement", "As after a new headstage", self._forget)
        self.report, self.grid = VerdictView(), ChartGrid(2)
        self.results: dict[tuple[str, str], tuple[Check | AECError, str]] = {}
        self.fields: dict[str, dict[str, UnitSpinBox]] = {name: {} for name in _RECIPES}
        self._running = ""
        self._pages = QtWidgets.QStackedWidget()
        for name, recipe in _RECIPES.items():
            self._pages.addWidget(page := QtWidgets.QWidget())
            row = QtWidgets.QHBoxLayout(page)
            row.setContentsMargins(0, 0, 0, 0)
            for option in recipe.options:
                self.fields[name][option.keyword] = control = UnitSpinBox(
                    *option.scale, value=option.value
                )
                row.addWidget(QtWidgets.QLabel(option.label))
                row.addWidget(control, 1)
        two_columns(self, [self.choice, self._pages, self.run, self.forget, self.report], self.grid)
        self.choice.setCurrentRow(0)
        self.choice.currentRowChanged.connect(self._show)

    def channel_changed(self) -> None:
        self._show()

    def refresh(self) -> None:
        self.run.setText("Stop" if self._running else "Run")
        self.run.setEnabled(bool(self._running) or not self._panel.worker.busy)
        self.choice.setEnabled(not self._running)
        self.forget.setVisible(self._key()[1] == _TRANSIENT)
        self.forget.setEnabled(not self._panel.worker.busy)

    def _forget(self) -> None:
        self.results.pop(self._key(), None)
        self._show()
        self.report.write("Forgotten", text=self._panel.channel.use_amplifier(None))

    def _key(self) -> tuple[str, str]:
        return self._panel.channel.name, self.choice.currentItem().text()

    def _run(self) -> None:
        panel, name = self._panel, self._key()[1]
        if self._running:
            panel.worker.cancel()
            return
        options = panel.main.expert.stimulus() | panel.known()
        for option in _RECIPES[name].options:
            if (value := self.fields[name][option.keyword].get()) is not None:
                options[option.keyword] = option.convert(value)
        self._running = name
        work = partial(_RECIPES[name].run, panel.channel, panel.interval(), options)
        panel.worker.start(name, work, self._done, self._progressed)
        self.report.write("Measuring…", text=_RECIPES[name].purpose)

    def _progressed(self, check: Check) -> None:
        self.results[self._key()] = (check, "")
        self._show()

    def _done(self, job: BackgroundJob) -> None:
        self._running = ""
        if not isinstance(job.error, CancelledError):
            self.results[self._key()] = job.result if job.error is None else (job.error, "")
        self._show()

    def _show(self, *_: Any) -> None:
        name = self._key()[1]
        result, note = self.results.get(self._key(), (None, ""))
        purpose = _RECIPES[name].purpose
        self._pages.setCurrentIndex(self.choice.currentRow())
        self._pages.setVisible(bool(self.fields[name]))
        self.grid.draw(check_charts(result) if isinstance(result, Check) else [])
        if result is None:
            self.report.write(name, text=purpose)
        elif isinstance(result, Check):
            verdict, tables = result.verdict, {"": result.summary_rows()}
            # The live kernel's purpose is an instruction, needed for as long as it runs.
            live = isinstance(result, LiveKernel)
            headline = "No ringing" if live and verdict == "good" else _HEADLINES[verdict]
            note = note or purpose * live
            self.report.write(headline, verdict, "", result.findings, tables, note)
        else:
            findings = getattr(result, "findings", [Finding("not_possible", "error", str(result))])
            self.report.write("No result", "failed", "", findings)
