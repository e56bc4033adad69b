"""The calibration panel on a virtual rig, without ACQ4."""

import gc
import sys
import time

import numpy as np
import pyqtgraph as pg
import pytest

from acq4_aec.ui._demo.window import DemoWindow, run_gui


def wait_until(condition):
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end, "timed out"
        pg.mkQApp().processEvents()
        time.sleep(0.005)


@pytest.fixture
def window(monkeypatch):
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, traceback: errors.append(error))
    pg.mkQApp()
    gc.disable()  # a collection in the worker's thread would destroy widgets there
    window = DemoWindow(seed=0, paced=False)
    window.panel.main.expert.rate.setValue(10)
    window.panel.main.expert.duration.setValue(1)
    window.show()
    yield window
    window.close()
    gc.enable()
    assert not errors


def press(window, button):
    assert button.isEnabled() and button.isVisible()
    button.click()
    wait_until(lambda: not window.panel.worker.busy)


def turn(window, knobs):
    for label, value in knobs.items():
        control = window.knobs.controls[label]
        control.setChecked(value) if isinstance(value, bool) else control.setValue(value)
    window.panel.refresh()


@pytest.mark.slow
def test_one_click_then_reanalysis_and_history(window):
    panel, channel = window.panel, window.channel
    turn(window, {"Bridge": 60})
    press(window, panel.calibrate)
    first, injected = channel.calibration, channel.circuit.time
    assert first.electrode_resistance == pytest.approx(70e6, rel=0.01)
    assert channel.circuit.amplifier.bridge == 60e6
    assert panel.main.report.verdict == "good" and not panel.banner.isVisible()
    assert "Nothing was saved" in panel.main.report.toPlainText()
    raw, bridge, aec = (np.ptp(chart.lines[0].y) for chart in panel.main.grid.charts[3:])
    assert aec < 8 and min(raw, bridge) > 30

    panel.main.expert.tail_start.setValue(3)
    panel.main.expert.kernel_length.setValue(15)  # while the first change is being analysed
    wait_until(lambda: not panel.worker.busy)
    assert channel.calibration is first and channel.circuit.time == injected
    press(window, panel.main.use)
    assert channel.calibration.settings["kernel_length"] == pytest.approx(0.015)
    assert channel.calibration.created == first.created

    panel.main.expert.tail_start.setValue(50)
    wait_until(lambda: not panel.worker.busy)
    assert "outside the kernel" in panel.main.report.toPlainText()
    assert not panel.main.use.isVisible()

    panel.tabs.setCurrentWidget(panel.history)
    panel.history.table.setCurrentItem(panel.history.table.topLevelItem(1))
    press(window, panel.history.use)
    assert channel.calibration is panel.main.shown.calibration is first
    assert panel.history.table.topLevelItem(1).text(0) == "In use"
    panel.history.open(__file__)
    assert channel.calibration is first and "test_panel.py" in panel.history.message.text()


@pytest.mark.slow
def test_kernel_grows_on_screen_and_cancel_changes_nothing(window):
    panel, channel = window.panel, window.channel
    press(window, panel.calibrate)
    good, channel.paced = channel.calibration, True
    panel.main.expert.duration.setValue(60)
    panel.calibrate.click()
    wait_until(lambda: panel.worker.job.stage[0] == "noise" and panel.main.grid.charts[0].lines)
    assert panel.main.grid.charts[0].lines[0].y[:15].sum() == pytest.approx(74, rel=0.1)
    assert not panel.calibrate.isEnabled()
    press(window, panel.cancel)
    assert channel.calibration is good and "Cancelled" in panel.main.report.toPlainText()


@pytest.mark.slow
def test_banner(window):
    panel = window.panel
    press(window, panel.calibrate)
    turn(window, {"Neutralisation": 1})
    assert "neutralisation was 0 pF and is 1 pF" in panel.warning.text()
    turn(window, {"Neutralisation": 0, "Electrode R": 80})
    assert not panel.banner.isVisible()
    press(window, panel.check)
    assert "Electrode changed" in panel.warning.text() and panel.main.report.verdict == "caution"
    turn(window, {"Electrode R": 70})
    press(window, panel.check)
    assert not panel.banner.isVisible()
    assert "still holds" in panel.main.report.toPlainText()
    turn(window, {"In a cell": False})
    turn(window, {"In a cell": True})
    assert "earlier cell" in panel.warning.text()
    press(window, panel.same_cell)
    assert not panel.banner.isVisible()


@pytest.mark.slow
def test_every_bench_check_runs_from_its_button(window, monkeypatch):
    generator = np.random.default_rng  # the buttons draw fresh noise, which moves the last digit
    monkeypatch.setattr(np.random, "default_rng", lambda seed=None: generator(seed or 0))
    tab = window.panel.bench
    window.panel.tabs.setCurrentWidget(tab)
    turn(window, {"Nonlinearity": 8})
    expected = ["70.0 MΩ in the cell", "Cm", "Not linear", "Difference", "No ringing", "Plateau"]
    for row, words in enumerate(expected):
        tab.choice.setCurrentRow(row)
        if words == "No ringing":
            tab.run.click()
            wait_until(lambda: tab.report.verdict)
        press(window, tab.run)
        assert words in tab.report.toPlainText() and tab.grid.charts
    turn(window, {"In a cell": False})
    tab.choice.setCurrentRow(1)
    press(window, tab.run)
    assert "No cell" in tab.report.toPlainText() and not tab.grid.charts


@pytest.mark.slow
def test_a_bug_in_the_worker_is_shown_and_the_panel_lives_on(window, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(window.channel.circuit, "record", lambda *_, **__: 1 / 0)
        press(window, window.panel.calibrate)
    assert "ZeroDivisionError" in window.panel.main.report.toPlainText()
    press(window, window.panel.calibrate)
    assert window.panel.main.report.verdict == "good"


def test_run_gui_returns_when_its_window_closes():
    app, titles = pg.mkQApp(), []

    def close():
        for shown in app.topLevelWidgets():
            if isinstance(shown, DemoWindow) and shown.isVisible():
                titles.append(shown.channel.circuit.electrode.resistance)
                shown.close()
        app.exit(0)

    pg.QtCore.QTimer.singleShot(0, close)
    assert run_gui("patch", 0) == 0 and titles == [15e6] and gc.isenabled()
