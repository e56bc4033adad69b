"""What a newcomer sees in ACQ4's windows: waiting, refusals, and room for the plots."""

import logging
from itertools import combinations

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin import loop
from tests.plugin.host import entry, open_task_runner, process_events, wait_until
from tests.plugin.loop import NAME, QUICK, SHUNT, settled, shipped, single, sweep
from tests.plugin.task_runner import finish, load_protocol

pytestmark = pytest.mark.slow
dynamic = loop.dynamic


@pytest.fixture
def dialog(manager):
    """ACQ4's error dialog, fed from the log as it is after a normal start."""
    from acq4.util.LogWindow import get_error_dialog

    shown = get_error_dialog()
    shown.okClicked()
    shown.handler.setLevel(logging.ERROR)
    logging.getLogger().addHandler(shown.handler)
    yield shown
    logging.getLogger().removeHandler(shown.handler)
    shown.okClicked()


def start_buttons(runner):
    ui = runner.ui
    return [ui.testSingleBtn, ui.runTaskBtn, ui.testSequenceBtn, ui.runSequenceBtn]


def test_the_loop_is_compiled_before_its_first_use(load):
    device = load("DynamicClamp", "Fresh", clamps=["Clamp1"])
    process, own, waits = device._host.loop._process, device._host.loop, []
    # The process reports its work before any job has been given to it.
    assert process.receive(120)[0] == "progress"
    shares = []

    def cancelled():
        waits.append(own.awaited)

    device.calibrate(progress=lambda *told: shares.append(told), cancelled=cancelled, **QUICK)
    assert own._process is process and own.awaited is None
    assert [words for words, _ in filter(None, waits)][-2:] == ["Preparing the loop", "Ready"]
    noise = [share for stage, share in shares if stage == "noise"]
    assert noise == sorted(noise) and any(0.2 < share < 0.8 for share in noise)


def test_no_task_starts_during_a_calibration(manager, host_folder, calibrated, dynamic, folder):
    runner, dock = shipped(manager, host_folder)
    settled(dock).calibrate.click()
    runner.ui.runTaskBtn.click()
    runner.protoStateGroup.setState({"repetitions": 2})  # This enables a sequence's buttons.
    wait_until(lambda: dock.panel.progress.value() > 10)
    wait_until(lambda: not any(button.isEnabled() for button in start_buttons(runner)))
    assert NAME in runner.win.statusBar().currentMessage()
    dock.panel.calibrate.click()
    wait_until(lambda: all(button.isEnabled() for button in start_buttons(runner)))
    assert folder.subDirs() == [] and not runner.win.statusBar().currentMessage()

    with manager.getDevice("Partner").rig():  # as the calibration window takes it
        wait_until(
            lambda: not (runner.ui.runTaskBtn.isEnabled() or dock.panel.calibrate.isEnabled())
        )
    wait_until(runner.ui.runTaskBtn.isEnabled)


def test_a_refusal_shows_its_reason_and_nothing_stale(
    manager, host_folder, calibrated, dynamic, storage, dialog
):
    runner, dock = shipped(manager, host_folder, duration=0.1, mechanisms=[SHUNT])
    good, panel = calibrated.calibration, settled(dock)
    single(runner, storage)
    wait_until(lambda: panel.plots.curves["voltage"])
    runner.docks["DAQ"].raise_()
    process_events()
    assert dock.visibleRegion().isEmpty()
    calibrated.calibration = None
    single(runner, storage)
    wait_until(lambda: panel.outcome.verdict == "failed" and not dock.visibleRegion().isEmpty())
    process_events()
    assert "no calibration" in dialog.msgLabel.text() and dialog.messages == []
    assert "no calibration" in panel.outcome.text() and not panel.plots.curves["voltage"]

    calibrated.calibration = good
    wait_until(lambda: not panel.outcome.text() and not settled(dock).advice.text())


def test_a_clamp_refuses_likewise_and_other_errors_pass(manager, calibrated, dialog):
    runner, dock, frames = open_task_runner(manager)
    runner.testSingle()
    wait_until(lambda: frames)
    finish(runner)
    runner.getDevice("Amplifier")  # One task cannot have both.
    runner.testSingle()
    finish(runner)
    wait_until(dialog.isVisible)
    assert "same amplifier" in dialog.msgLabel.text()
    assert not dock.inner.ui.topPlotWidget.listDataItems()
    assert not dock.status.outcome.text()
    logging.getLogger("acq4").error("Another matter", exc_info=OSError())
    process_events()
    assert dialog.messages == ["Another matter"]


@pytest.mark.parametrize("step", ["start", "isDone", "read"])
def test_a_failure_within_acq4s_sweep_gives_its_cause(calibrated, monkeypatch, step):
    from acq4.drivers.nidaq.SuperTask import SuperTask

    def unplugged(*_):
        raise RuntimeError("The board is unplugged")

    good = calibrated.calibration
    with monkeypatch.context() as patch:
        patch.setattr(SuperTask, step, unplugged)
        with pytest.raises(aec.AECError, match="unplugged") as raised:
            calibrated.calibrate(**{**QUICK, "duration": 0.2})
    assert raised.value.code == "sweep_failed" and calibrated.calibration is good
    with calibrated.rig() as rig:
        assert rig.record(np.zeros(100), 1e-4).voltage.mean() == pytest.approx(-0.07, abs=1e-3)


def test_an_exact_conversion_is_stored_but_not_shown(manager, host_folder, clamp):
    clamp.calibrate(**{**QUICK, "rate": 2e4, "duration": 0.5})
    runner, dock, frames = open_task_runner(manager)
    runner.testSingle()
    wait_until(lambda: frames)
    finish(runner)
    assert dock.status.outcome.text() == "Last sweep: compensated."
    assert [each["code"] for each in entry(frames[0]["result"]["Clamp1"])["findings"]] == [
        "resampled"
    ]


def test_the_stimulus_panel_takes_room_only_when_wanted(manager, host_folder):
    _, dock = load_protocol(manager, host_folder / "protocols/steps")
    assert dock.panel.isHidden()
    dock.unfold.click()
    assert not dock.panel.isHidden()
    _, dock = load_protocol(manager, host_folder / "protocols/white_noise")
    dock.unfold.click()  # What injects cannot be folded away.
    assert not dock.panel.isHidden()


def test_plots_stay_readable_in_the_smallest_task_runner(manager, host_folder, dynamic):
    runner, dock = shipped(manager, host_folder)
    panel = settled(dock)
    assert panel.advice.text()
    runner.win.resize(900, 300)
    plots = [panel.plots.plots[key] for key in ("voltage", "current", "g")]
    wait_until(lambda: min(plot.vb.height() for plot in plots) >= 55, timeout=10)
    assert runner.win.height() < 700


def test_the_data_manager_shows_a_run_in_three_plots(manager, calibrated, dynamic, storage):
    from acq4_aec.plugin._dynamic_clamp.file_view import RunView

    sweep(manager, store=storage).execute()
    manager.loadDefinedModule("Data Manager")
    view = manager.getModule("Data Manager").ui.dataViewWidget
    view.setCurrentFile(storage["Clamp1.ma"])
    shown, run = view.findChild(RunView), dynamic.lastRun
    assert len(shown.plots.ci.items) == 3
    drawn = shown.plots.curves
    np.testing.assert_allclose(drawn["voltage"]["Clamp1"].yData.max(), run.voltage.max() * 1e3)
    np.testing.assert_allclose(drawn["g"]["shunt"].yData.max(), 50)
    shown.setCurrentIndex(1)
    stacked = shown.channels.mPlotItem.plots
    assert len(stacked) == storage["Clamp1.ma"].read().shape[0]
    assert stacked[0][0].listDataItems()[0].xData[-1] == pytest.approx(0.1, abs=1e-3)

    calibrated.calibration.save(f"{storage.name()}/kernel.ma")
    view.setCurrentFile(storage["kernel.ma"])
    assert view.findChild(RunView) is None and view.count() == 2


@pytest.mark.parametrize(
    ("size", "sharing"), [((1366, 728), 6), ((1920, 1040), 1), ((2560, 1440), 0)]
)
def test_windows_lie_within_the_screen(manager, size, sharing):
    from acq4.util import Qt

    from acq4_aec.plugin._module.arrangement import places

    area = Qt.QRect(40, 0, *size)
    found = places(area, 700, 15).values()
    assert all(area.contains(place) for place in found)
    assert sum(a.intersects(b) for a, b in combinations(found, 2)) == sharing


def test_a_verdict_does_not_widen_the_manager(calibrated):
    good, calibrated.calibration = calibrated.calibration, None
    dock = calibrated.deviceInterface(None)
    width = dock.minimumSizeHint().width()
    calibrated.calibration = good
    assert dock.verdict.text() and dock.minimumSizeHint().width() == width


def test_the_arrangement_turns_to_the_amplifier_and_opens_windows(manager):
    from acq4.util import Qt

    from acq4_aec.plugin._module.arrangement import Arrangement

    home = manager.loadModule("Manager", "Manager", {}).win
    window = manager.loadModule("AECCalibration", "AEC Calibration", {"arrangeWindows": True}).win
    try:
        knobs = home.findChild(Qt.QDockWidget, "Amplifier")
        wait_until(lambda: not knobs.visibleRegion().isEmpty())
        buttons = {each.text(): each for each in window.statusBar().findChildren(Qt.QToolButton)}
        buttons["Task Runner"].click()
        wait_until(lambda: manager.getModule("Task Runner").win.property("arranged"))
    finally:
        arrangement = manager.findChild(Arrangement)
        arrangement.setParent(None)
        manager.sigModulesChanged.disconnect(arrangement._timer.start)
