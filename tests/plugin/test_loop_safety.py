"""However a dynamic-clamp sweep ends, the cell is at its holding current and the data is kept."""

import gc
import inspect
import threading
import weakref
from dataclasses import replace

import psutil
import pytest

import acq4_aec as aec
from acq4_aec._errors import FileError, InputError
from acq4_aec.clamp import StabilityError
from acq4_aec.clamp._protocol import mechanisms_to_list
from tests.plugin import loop
from tests.plugin.host import entry, wait_until
from tests.plugin.loop import NAME, QUICK, SHUNT, settled, shipped, single, sweep, until_flowing
from tests.plugin.task_runner import finish

pytestmark = pytest.mark.slow

dynamic, unpaced = loop.dynamic, loop.unpaced


def free(manager, *names):
    """Whether another thread could lock these devices."""
    found = []

    def attempt():
        for device in map(manager.getDevice, names):
            named = "reserver" in inspect.signature(device.reserve).parameters  # newer versions
            found.append(device.reserve(block=False, **({"reserver": "test"} if named else {})))
            if found[-1]:
                device.release()

    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()
    return found


def test_amplifier_is_taken_and_restored(manager, calibrated, amplifier, dynamic, monkeypatch):
    # A test pulse that ends before the sweep begins must not move the holding current.
    monkeypatch.setattr(calibrated._testPulseThread, "updateAutoBias", lambda pulse: None)
    amplifier.mc.setParams({"BridgeBalEnable": True, "BridgeBalResist": 6e7})
    amplifier.mc.setParams({"HoldingEnable": True, "Holding": 3e-11})
    calibrated.setHolding("IC", -1e-10)
    calibrated.setMode("VC")
    calibrated.enableTestPulse(True)
    task = sweep(manager, seconds=0.3)
    task.execute(block=False)
    assert free(manager, "DAQ", "Clamp1", "Amplifier") == [False] * 3
    assert (calibrated.getMode(), amplifier.rig.amplifier.bridge) == ("IC", 0)
    assert not calibrated.testPulseEnabled()
    assert not calibrated.autoBiasEnabled()
    wait_until(task.isDone)
    result = task.getResult()[NAME]
    assert (calibrated.getMode(), amplifier.rig.amplifier.bridge) == ("VC", 6e7)
    assert calibrated.testPulseEnabled()
    assert calibrated.autoBiasEnabled()
    run = dynamic.lastRun
    assert run.current[0] == pytest.approx(-7e-11)
    assert result["Channel":"command"][0] == pytest.approx(-1e-10)
    assert entry(result)["amplifier_holding"] == 3e-11
    expected = (-0.07 * 2e-8 - 0.05 * 5e-8 - 7e-11) / 7e-8
    assert run.truth[-1000:].mean() == pytest.approx(expected, abs=1.5e-4)


def test_refusals_say_what_to_do(manager, clamp, amplifier, dynamic, load, unpaced):
    def refused(task, kind, words):
        with pytest.raises(kind, match=words):
            task().execute()
        assert free(manager, "DAQ", "Clamp1", "Amplifier", NAME) == [True] * 4
        assert clamp.getMode() == "I=0"

    def beside(name, command):
        whole = sweep(manager).command
        return lambda: manager.createTask({**whole, name: command})

    clamp.setMode("I=0")
    refused(lambda: sweep(manager), aec.AECError, 'Press "Calibrate" in the DynamicClamp dock')
    dynamic.calibrate(**QUICK)
    assert clamp.calibration is None
    refused(lambda: sweep(manager, {**SHUNT, "g": 1e-5}), StabilityError, "stable up to")
    refused(lambda: sweep(manager, electrodes=["Clamp9"]), InputError, "has Clamp1, Partner")
    refused(lambda: sweep(manager, monitor=0), InputError, "monitorChannel")
    refused(lambda: sweep(manager, mechanism=[]), InputError, "Did you mean 'mechanisms'")
    refused(beside("Clamp1", {"mode": "VC"}), InputError, "needs current clamp")
    refused(beside("Amplifier", {"mode": "IC"}), InputError, "leave Amplifier out")
    amplifier.setParam("PrimarySignalLPF", 2e3)
    refused(lambda: sweep(manager), aec.AECError, "was 10 kHz and is 2 kHz")
    assert dynamic.lastRun is None
    for config, words in (({}, "needs the key 'clamps'"), ({"clamp": "Amplifier"}, "not an AEC")):
        with pytest.raises(InputError, match=words):
            load("DynamicClamp", "Another", **config)


def close_frame(manager, runner):
    runner.docks[NAME].close()


def untick(manager, runner):
    runner.currentTask.removeDevice(NAME)
    runner.updateDeviceDocks([NAME])


STOPS = {
    "stop single": lambda manager, runner: runner.stopSingle(),
    "escape": lambda manager, runner: manager.sigAbortAll.emit(),
    "dock closed": close_frame,
    "device unticked": untick,
    "task runner closed": lambda manager, runner: manager.unloadModule("Task Runner"),
}


@pytest.mark.parametrize("how", STOPS)
def test_stopped_sweep_is_stored(manager, host_folder, storage, calibrated, dynamic, how):
    calibrated.setHolding("IC", 2e-11)
    sequences = {"shunt.g": [5e-8, 6e-8]}
    runner, _ = shipped(manager, host_folder, duration=60, mechanisms=[SHUNT], sequences=sequences)
    runner.runSequence(store=True, storeDirHandle=storage)
    until_flowing(dynamic)
    STOPS[how](manager, runner)
    wait_until(lambda: not runner.taskThread.isRunning())
    folder = storage[storage.subDirs()[0]]
    run = aec.load_run(folder["000"]["Clamp1.ma"].name())
    assert (run.timing["ending"], folder["001"].ls()) == ("stopped", [])
    assert 300 < len(run) < 600_000
    assert run.current[200] > 2e-10
    assert calibrated.amplifier.rig._command == 2e-11
    assert free(manager, "DAQ", "Clamp1") == [True, True]


def test_frozen_window_stops_the_loop(
    manager, host_folder, storage, calibrated, dynamic, monkeypatch, tmp_path_factory
):
    runner, dock = shipped(manager, host_folder, duration=60, mechanisms=[SHUNT])
    monkeypatch.setattr(dynamic._host.loop, "_host_timeout", 0.5)
    monkeypatch.setattr(dynamic._host.loop, "_recovery", str(tmp_path_factory.mktemp("recovery")))
    runner.runSingle(store=True, storeDirHandle=storage)
    assert runner.taskThread.wait(50_000)  # No event is processed meanwhile.
    finish(runner)
    run = aec.load_run(storage[storage.subDirs()[0]]["Clamp1.ma"].name())
    assert run.timing["ending"] == "host_lost"
    assert "stopped responding" in dock.panel.outcome.text()


def test_stop_sequence_lets_the_sweep_finish(
    manager, host_folder, storage, calibrated, dynamic, monkeypatch
):
    start, started, pressed = dynamic._host.loop.start, threading.Event(), threading.Event()

    def start_and_wait(**options):
        # However late the window is, the button is pressed within the first sweep's task.
        start(**options)
        started.set()
        pressed.wait(60)

    monkeypatch.setattr(dynamic._host.loop, "start", start_and_wait)
    runner, _ = shipped(manager, host_folder)
    runner.runSequence(store=True, storeDirHandle=storage)
    wait_until(started.is_set)
    runner.stopSequence()
    pressed.set()
    finish(runner)
    assert dynamic.lastRun.timing["ending"] == "completed"
    assert dynamic.lastRun.conductances["shunt"].max() == 25e-9


def test_sequence_is_refused_whole_or_trips(
    manager, host_folder, storage, calibrated, dynamic, unpaced
):
    state = {"mechanisms": [SHUNT], "sequences": {"shunt.g": [5e-8, 1e-5, 5e-8]}}
    runner, dock = shipped(manager, host_folder, duration=0.3, **state)
    panel = settled(dock)
    assert "Unstable" in panel.margin.text()
    assert panel.advice.text().startswith("Sweep 2 of the sequence is above the stability limit")
    runner.testSequence()
    finish(runner)
    assert dynamic.lastRun is None
    assert "Sweep 2 of 3: The conductance reaches" in panel.outcome.text()

    panel.settings.override.setChecked(True)
    runner.runSequence(store=True, storeDirHandle=storage)
    finish(runner)
    folder = storage[storage.subDirs()[0]]
    assert [folder[name].ls() for name in folder.subDirs()] == [["Clamp1.ma"], ["Clamp1.ma"], []]
    run = aec.load_run(folder["001"]["Clamp1.ma"].name())
    assert run.tripped.startswith("Tripped at")
    assert not run.current[-1000:].any()
    assert (panel.outcome.verdict, run.tripped in panel.outcome.text()) == ("failed", True)


def test_limits_come_from_the_amplifier(manager, calibrated, amplifier, dynamic, monkeypatch):
    monkeypatch.setattr(dynamic._host, "ceiling", 3e-10)
    sweep(manager, seconds=0.05).execute()
    assert dynamic.lastRun.current.max() == 3e-10
    amplifier.setParam("PrimarySignalGain", 20)  # ±50 mV
    sweep(manager, seconds=0.05).execute()
    assert "Clipped input" in dynamic.lastRun.tripped


def test_sweep_survives_a_full_disk(manager, storage, calibrated, dynamic, monkeypatch, tmp_path):
    def full(*args, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(storage, "writeFile", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(FileError, match="No space left") as raised:
        sweep(manager, seconds=0.05, store=storage).execute()
    assert len(aec.load_run(str(raised.value).partition("It is in ")[2][:-1])) == 500


def test_dock_calibrates_and_notices_changes(
    manager, host_folder, storage, amplifier, dynamic, unpaced, monkeypatch
):
    monkeypatch.setattr(manager, "currentDir", storage)
    runner, dock = shipped(manager, host_folder, duration=0.1, mechanisms=[SHUNT])
    panel = settled(dock)
    assert panel.advice.text().endswith('Press "Calibrate" above.')
    assert panel.plots.curves["g"]["shunt"].yData.max() == pytest.approx(50)
    panel.calibrate.click()
    wait_until(lambda: "Stable" in panel.margin.text())
    calibration = aec.Calibration.load(storage["AEC_Clamp1_loop_000.ma"].name())
    assert calibration.signal_path.timing == "hardware_timed"
    assert calibration.electrode_resistance == pytest.approx(70e6, rel=0.01)
    assert entry(single(runner, storage)["Clamp1.ma"].read())["findings"] == []
    assert panel.plots.curves["voltage"]["Clamp1"].yData == pytest.approx(
        dynamic.lastRun.voltage * 1e3
    )
    amplifier.rig.amplifier = replace(amplifier.rig.amplifier, neutralisation=1e-12)
    wait_until(lambda: "neutralisation was 0" in panel.advice.text())


def test_many_sweeps_leave_nothing_behind(manager, calibrated, dynamic):
    def held():
        process = psutil.Process()
        return {child.pid for child in process.children()}, len(process.open_files())

    sweep(manager, seconds=0.01).execute()
    gc.collect()
    before, runs = held(), []
    for _ in range(12):
        sweep(manager, seconds=0.01).execute()
        runs.append(weakref.ref(dynamic.lastRun))
    assert [run() is not None for run in runs] == [False] * 11 + [True]
    assert held() == before


def test_equations_that_a_controller_refuses_inject_nothing(manager, calibrated, dynamic):
    endless = aec.Mechanism("dx/dt = (1 - x) / tau\nI = x * g * (0*mV - V)", tau=0.0, g=1e-9)
    with pytest.raises(aec.EquationError, match="tau = 0"):
        sweep(manager, *mechanisms_to_list([endless], None)).execute()
    assert dynamic.lastRun is None
    assert free(manager, "DAQ", "Clamp1", "Amplifier") == [True] * 3
