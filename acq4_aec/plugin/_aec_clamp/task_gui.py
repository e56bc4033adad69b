"""The AECClamp's dock in the Task Runner."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from acq4.devices.Device import TaskGui
from acq4.util import Qt

from ..._checks import Array
from ..._errors import AECError
from ...electrode._calibration.overdrive import LOWEST, lowest_potential, overdrive_warning
from ...io._stored.sweep import KEY
from ...ui._widgets import alert
from .._adapter import Scale
from .._refusals import RunnerGuard, bring_forward, measuring_on
from .calibration_sweep import describe_linearity
from .command_waveform import SECTION, check_range, current_scale, current_sent, whole_waveform
from .daq_samples import renamed
from .device_gui import AECClampDock
from .stimulus_panel import StimulusPanel
from .stimulus_settings import PREFIX, StimulusSettings

if TYPE_CHECKING:
    from .device import AECClamp

_PREVIEWED_SWEEPS = 10
_PREVIEW_DELAY_MS = 100


class AECClampTaskGui(TaskGui):
    """The wrapped amplifier's own task controls, with stimuli beside them and a line of status.

    Its saved state is the amplifier's plus a section "aec", without which there is no stimulus:
    protocols written before AEC was added load unchanged.
    """

    def __init__(self, clamp: AECClamp, taskRunner: Any) -> None:
        super().__init__(clamp, taskRunner)
        self.inner = clamp.amplifier.taskInterface(taskRunner)
        # The Task Runner's signals reach it through this dock, with its own device's name.
        self.inner.disable()
        self.inner.sigSequenceChanged.connect(self._sequenceChanged)
        self._daq = taskRunner.getDevice(clamp.adapter.daq_name)
        self._sweeps, self._looping, self._closed = 0, False, False
        self._guard, self._drawn = RunnerGuard.of(taskRunner), False
        self._scale: Scale | None = None
        self._caution = ""
        # The commands of the run that have yet to start, and what its calibrations found.
        self._pending: deque[dict[str, Any]] = deque()
        self._calibrations: list[Mapping[str, Any]] = []

        self.status = AECClampDock(clamp, wide=True)
        self.panel = StimulusPanel()
        self.unfold = Qt.QPushButton("Noise…", checkable=True)
        self.unfold.setToolTip("Show the stimuli and calibration sweeps, while none is in use")
        self.unfold.toggled.connect(self.panel.setVisible)
        self.panel.sigChanged.connect(self._showPanelInUse)
        self.panel.hide()
        self.message = Qt.QLabel(wordWrap=True, textFormat=Qt.Qt.PlainText, visible=False)
        self.message.setContentsMargins(6, 0, 6, 2)
        self._arrange()

        self._redraw = Qt.QTimer(self, singleShot=True, interval=_PREVIEW_DELAY_MS)
        self._redraw.timeout.connect(self._showPreview)
        self.preview = CommandPreview(
            self.inner, clamp.adapter.columns["command"], self._previewChanged
        )
        self._daq.sigChanged.connect(self._previewChanged)
        self.panel.sigChanged.connect(self._previewChanged)
        self.panel.sigChanged.connect(self._sequenceChanged)
        clamp.sigCalibrationChanged.connect(self._previewChanged)
        clamp.dm.sigAbortAll.connect(self._escape)

    def _arrange(self) -> None:
        # Scrolling keeps the window within a small screen, whatever the amplifier's controls need.
        area = Qt.QScrollArea(widgetResizable=True, frameShape=Qt.QFrame.NoFrame)
        area.setWidget(self.inner)
        splitter = Qt.QSplitter()
        splitter.addWidget(self.panel)
        splitter.addWidget(area)
        splitter.setStretchFactor(1, 1)
        splitter.setSizes([self.fontMetrics().averageCharWidth() * 60, 600])
        layout = Qt.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        top = Qt.QHBoxLayout()
        top.setContentsMargins(4, 0, 0, 0)
        top.addWidget(self.unfold)
        top.addWidget(self.status, 1)
        layout.addLayout(top)
        layout.addWidget(self.message)
        layout.addWidget(splitter, 1)

    def sizeHint(self) -> Any:
        return Qt.QtCore.QSize(1000, max(480, 2 * self.taskRunner.win.height() // 3))

    def _showPanelInUse(self) -> None:
        # Nothing is injected from a panel that is out of sight.
        self.unfold.setChecked(self.unfold.isChecked() or self.panel.in_use)
        self.unfold.setEnabled(not self.panel.in_use)

    def obstacle(self) -> str:
        return measuring_on(self.dev.dm, self.dev.adapter.daq_name)

    def runFailed(self) -> None:
        if self._drawn:
            return
        self.status.forgetSweep()
        if hasattr(self.inner, "channels"):
            self.inner.channels[self.dev.adapter.columns["primary"]].plot.clear()
        else:
            self.inner.clearInpPlots()

    def _sequenceChanged(self, *_: Any) -> None:
        self.sigSequenceChanged.emit(self.dev.name())

    def _previewChanged(self, *_: Any) -> None:
        if not self._closed:
            self._redraw.start()

    def _say(self, text: str, *, problem: bool = False) -> None:
        style = alert("error") if problem else alert("warning") if self._caution else ""
        text = text if problem else f"{self._caution} {text}".strip()
        self.message.setText(text)
        self.message.setStyleSheet(style)
        self.message.setVisible(bool(text))

    def _showPreview(self) -> None:
        if self.taskRunner.taskThread.isRunning():
            self._redraw.start()
            return
        waveforms: list[Array] = []
        self._caution = ""
        try:
            if (settings := self.panel.settings()).active:
                scale = current_scale(self.dev.adapter, read_daq=False)
                commands = self._sample(settings)
                waveforms = [self._checked(each, scale) for each in commands if SECTION in each]
                self._caution = self._overdriven(commands)
            elif self.dev.calibration is not None:
                with suppress(Exception):  # The amplifier's own controls report their faults.
                    self._caution = self._overdriven(self._sample(settings))
            self._say(describe_linearity(self._calibrations))
        except Exception as error:  # the amplifier's waveform is any Python that the user types
            self._say(f"Cannot run: {error}", problem=True)
        self.preview.show(waveforms, 1 / self._daq.currentState()["rate"])

    def _sample(self, settings: StimulusSettings) -> list[dict[str, Any]]:
        """Return the commands of the single sweep, and of some from end to end of the sequence."""
        sequences = self.listSequence()
        members = product(*(range(len(values)) for values in sequences.values()))
        points = [dict(zip(sequences, n, strict=True)) for n in islice(members, 1000)]
        count = min(len(points), _PREVIEWED_SWEEPS) if sequences else 0
        shown: list[dict[str, int]] = [{}]
        shown += [points[round(n)] for n in np.linspace(0, len(points) - 1, count)]
        return [self._command(settings, each, settings.calibrates(each, 1)) for each in shown]

    def _overdriven(self, commands: Sequence[Mapping[str, Any]]) -> str:
        """Return a warning if any of `commands` is too much for the calibrated cell."""
        calibration, dt = self.dev.calibration, 1 / self._daq.currentState()["rate"]
        if calibration is not None:
            for command in commands:
                current = current_sent(self.dev.adapter, command)
                if current is not None and lowest_potential(calibration, current, dt) < LOWEST:
                    return overdrive_warning(calibration)
        return ""

    def _command(
        self, settings: StimulusSettings, params: Mapping[str, int], calibrates: bool
    ) -> dict[str, Any]:
        own = {name: index for name, index in params.items() if not name.startswith(PREFIX)}
        command, daq = self.inner.generateTask(own), self._daq.currentState()
        if section := settings.sweep(params, calibrates, 1 / daq["rate"], daq["numPts"]):
            command[SECTION] = section
        return command

    def _checked(self, command: Mapping[str, Any], scale: Scale | None) -> Array:
        current, holding = whole_waveform(self.dev.adapter, command)
        if scale is not None:
            check_range(self.dev.adapter, scale, current, holding)
        return current

    def _escape(self) -> None:
        # The Task Runner itself ignores Esc, which stops every other injection of ours.
        if self._PGConnected and self._injecting:
            self.taskRunner.stopSequence()
            self.taskRunner.stopSingle()

    @property
    def _injecting(self) -> bool:
        try:
            return self.panel.settings().active
        except AECError:
            return True

    def saveState(self) -> dict[str, Any]:
        return {**self.inner.saveState(), SECTION: self.panel.state()}

    def restoreState(self, state: dict[str, Any]) -> None:
        self.panel.restore(state.get(SECTION, {}))
        self.unfold.setChecked(self.panel.in_use)
        self.inner.restoreState({key: value for key, value in state.items() if key != SECTION})

    def describe(self, params: Any = None) -> dict[str, Any]:
        return {**self.inner.describe(params), SECTION: self.panel.state()}

    def listSequence(self) -> dict[str, Any]:
        try:
            return {**self.inner.listSequence(), **self.panel.settings().sequences()}
        except AECError:  # half typed; the preview says so, and generateTask refuses
            return self.inner.listSequence()

    def prepareTaskStart(self) -> None:
        self.inner.prepareTaskStart()
        self._pending.clear()
        self._drawn = False
        self._scale = current_scale(self.dev.adapter) if self._injecting else None
        # Each pass of a loop is started as a run of its own.
        if not (self._looping and self.taskRunner.loopEnabled):
            self._sweeps, self._calibrations = 0, []
            self._say("")
        self._looping = self.taskRunner.loopEnabled

    def generateTask(self, params: Any = None) -> dict[str, Any]:
        # Commands are generated in the order in which they will run, all before the first does.
        params = params or {}
        try:
            settings = self.panel.settings()
            command = self._command(settings, params, settings.calibrates(params, self._sweeps))
            if SECTION in command:
                self._checked(command, self._scale)
        except AECError as error:
            self._say(f"Cannot run: {error}", problem=True)
            bring_forward(self)
            self._guard.failed()
            raise
        self._sweeps += 1
        self._pending.append(command)
        return command

    def taskSequenceStarted(self) -> None:
        self.inner.taskSequenceStarted()

    def taskStarted(self, params: dict[tuple[str, str], int]) -> None:
        ours, theirs = self.dev.name(), self.inner.dev.name()
        self.inner.taskStarted(
            {
                (theirs, name): index
                for (device, name), index in params.items()
                if device == ours and not name.startswith(PREFIX)
            }
        )
        command = self._pending.popleft() if self._pending else {}
        waveforms = [self._checked(command, None)] if SECTION in command else []
        self.preview.show(waveforms, 1 / self._daq.currentState()["rate"], running=True)

    def taskFinished(self) -> None:
        self.inner.taskFinished()

    def handleResult(self, result: Any, params: Any) -> None:
        if result is None:
            return
        self._drawn = True
        self.inner.handleResult(renamed(result, self.dev.adapter.columns), params)
        if calibration := result._info[-1].get(KEY, {}).get("calibration_sweep"):
            self._calibrations.append(calibration)
            self._say(describe_linearity(self._calibrations))

    def quit(self) -> None:
        if not self._closed:
            self._closed = True
            self._redraw.stop()
            self.dev.sigCalibrationChanged.disconnect(self._previewChanged)
            self.dev.dm.sigAbortAll.disconnect(self._escape)
        super().quit()
        self.inner.quit()


_SEQUENCE, _SINGLE, _RUNNING = (90, 90, 90), (100, 160, 255), (100, 200, 100)


class CommandPreview:
    """Curves beneath those of an amplifier's task GUI, which outlast its redrawing.

    Attributes
    ----------
    curves : list of pyqtgraph.PlotDataItem
        The single or running sweep, then other members of the sequence.
    """

    def __init__(self, gui: Any, channel: str, changed: Callable[..., None]) -> None:
        self.curves: list[Any] = []
        if hasattr(gui, "channels"):
            controls, plot = gui.channels[channel].ui, gui.channels[channel].plot
        else:
            controls, plot = gui.ui, gui.ui.bottomPlotWidget
        self._view = plot.getViewBox()
        controls.waveGeneratorWidget.sigDataChanged.connect(changed)
        controls.holdingSpin.valueChanged.connect(changed)
        # Each amplifier has its own way to choose the mode, and none announces it.
        for button in gui.findChildren(Qt.QAbstractButton):
            button.toggled.connect(changed)
        for combo in gui.findChildren(Qt.QComboBox):
            combo.currentIndexChanged.connect(changed)

    def show(self, waveforms: Sequence[Array], dt: float, *, running: bool = False) -> None:
        """Replace the curves by these currents (A), the first in colour."""
        while self.curves:
            self._view.removeItem(self.curves.pop())
        for n, current in enumerate(waveforms):
            curve = pg.PlotDataItem(pen=_SEQUENCE if n else _RUNNING if running else _SINGLE)
            curve.setZValue(-1 - n)
            self._view.addItem(curve)
            curve.setDownsampling(auto=True, method="peak")
            curve.setData(np.arange(current.size) * dt, current)
            self.curves.append(curve)
