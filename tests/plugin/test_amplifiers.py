"""AECClamp around each of ACQ4's own amplifier classes."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin.hardware import Wires, multiclamp_driver
from tests.plugin.host import (
    column,
    entry,
    make_task,
    open_task_runner,
    read_compensated,
    rms,
    run,
    step,
    wait_until,
)
from tests.plugin.loop import sweep

QUICK = {"rate": 1e4, "duration": 0.5, "amplitude": 5e-10, "seed": 2}
NOISE = aec.stimuli.white_noise(0.5, 1e-4, 5e-10, seed=1), 1e-4
PULSE = {"sampleRate": 20000, "downsample": 2, "icAverage": 1, "icAmplitude": -1e-10}


def channel(name, **more):
    return {"device": "DAQ", "channel": f"/Dev1/{name}", "type": name[:2], **more}


@pytest.fixture
def multiclamp(load, monkeypatch, outputs):
    import acq4.drivers
    from acq4.devices.MultiClamp import multiclamp as module

    driver = multiclamp_driver()
    monkeypatch.setitem(sys.modules, "acq4.drivers.MultiClamp", driver)
    monkeypatch.setattr(acq4.drivers, "MultiClamp", driver, raising=False)
    # The device waits half a second for the hardware after each change of mode.
    monkeypatch.setattr(module, "time", SimpleNamespace(time=time.time, sleep=lambda s: None))
    wires = Wires(monkeypatch, outputs, 4e-10, 20)
    channels = {"command": "ao1", "primary": "ai1", "secondary": "ai2"}
    config = {f"{role}Channel": channel(name) for role, name in channels.items()}
    load("MultiClamp", "Commander", channelID="700B", **config)
    return load("AECClamp", "Clamp2", clamp="Commander", testPulse=PULSE), wires


@pytest.fixture
def axopatch(manager, load, monkeypatch, outputs):
    # Telegraphs: I-Clamp Normal, a gain of 10, and a 10 kHz filter.
    volts = {"/Dev1/ai13": 2.0, "/Dev1/ai14": 4.0, "/Dev1/ai15": 8.0}
    driver = manager.getDevice("DAQ").n
    monkeypatch.setattr(driver, "readAnalogSample", lambda name, **_: volts[name])
    wires = Wires(monkeypatch, outputs, 2e-9, 10)
    wires.telegraphs = volts
    load(
        "AxoPatch200",
        "Axopatch",
        ModeChannel=channel("ai13"),
        GainChannel=channel("ai14"),
        LPFChannel=channel("ai15"),
        Command=channel("ao1"),
        ScaledSignal=channel("ai1"),
    )
    return load("AECClamp", "Clamp2", clamp="Axopatch", testPulse=PULSE), wires


@pytest.fixture
def generic(load, monkeypatch, outputs):
    wires = Wires(monkeypatch, outputs, 1e-9, 10, offset=0.3)
    channels = {
        "Vm": channel("ai1", scale=0.1, offset=-0.3, units="V"),
        "Im": channel("ai2", scale=1e-9, units="A"),
        "Icmd": channel("ao1", scale=1e9, units="A"),
    }
    load("DAQGeneric", "Axoclamp", channels=channels)
    return load("AECClamp", "Clamp2", clamp="Axoclamp", primaryChannel="Vm", testPulse=PULSE), wires


@pytest.mark.parametrize(
    ("scales", "said"),
    [((0.1, 1e9), []), ((10, 1e9), ["gain is 0.1 V/V"]), ((0.1, 1e-9), ["gain is 1e+21 pA/V"])],
)
def test_a_scale_that_is_upside_down_in_the_config_is_named(load, monkeypatch, scales, said):
    channels = {"Vm": channel("ai1", scale=scales[0]), "Icmd": channel("ao1", scale=scales[1])}
    logged = []
    logger = load("DAQGeneric", "Axoclamp", channels=channels).logger
    monkeypatch.setattr(logger, "log", lambda level, form, *parts: logged.append(form % parts))
    load("AECClamp", "Clamp2", clamp="Axoclamp")
    assert all(words in line for words, line in zip(said, logged, strict=True))


@pytest.fixture(params=["multiclamp", "axopatch", "generic"])
def wrapped(request, manager):
    return request.getfixturevalue(request.param)


@pytest.mark.usefixtures("instant")
def test_calibrates_compensates_and_stores(manager, wrapped, storage):
    clamp, wires = wrapped
    mode = clamp.adapter.own_mode()
    assert clamp.calibrate(**QUICK).electrode_resistance == pytest.approx(70e6, rel=0.02)
    assert clamp.adapter.own_mode() == mode

    wave = step(holding=-1e-10)
    command = {"mode": "IC", "holding": -1e-10, "command": wave}
    run(manager, command, name="Clamp2", store=storage, downsample=2)
    stored = storage["Clamp2.ma"].read()
    truth = wires.truth.filtered_membrane.reshape(-1, 2).mean(axis=1)
    assert np.abs(column(stored, "primary") - truth).max() < 8e-4
    np.testing.assert_allclose(column(stored, "command"), wave[::2])
    assert set(command) == {"mode", "holding", "command"}
    np.testing.assert_allclose(read_compensated(storage["Clamp2.ma"].name()).current, wave[::2])

    result = run(manager, {"mode": "IC", "holding": 2e-10}, name="Clamp2")
    assert column(result, "primary").mean() == pytest.approx(-0.07 + 50e6 * 2e-10, abs=4e-4)
    assert clamp.getHolding("IC") == 2e-10


def test_test_pulse_runs(wrapped):
    clamp, _ = wrapped
    clamp.setMode("IC")
    clamp.enableAutoBias(False)
    clamp.enableTestPulse()
    wait_until(clamp.lastTestPulse)
    resistance = clamp.lastTestPulse().analysis["steady_state_resistance"]
    assert resistance == pytest.approx(120e6, rel=0.1)


def test_abort_returns_to_holding(manager, wrapped, outputs, prompt_daq):
    clamp, _ = wrapped
    clamp.setHolding("IC", -1e-10)
    command = {"mode": "IC", "command": step(samples=50000)}
    task = make_task(manager, command, name="Clamp2", samples=50000)
    task.execute(block=False)
    outputs.clear()
    task.abort()
    sent = clamp.adapter.settings().command(outputs["/Dev1/ao1"])
    assert sent == pytest.approx(-1e-10, abs=1e-16)


def test_task_runner_dock_runs_untouched(manager, wrapped):
    runner, dock, frames = open_task_runner(manager, "Clamp2")
    if hasattr(dock.inner, "modeCombo"):
        dock.inner.modeCombo.setCurrentText("I-Clamp Normal")
    runner.testSingle()
    wait_until(lambda: frames and not runner.taskThread.isRunning())
    assert column(frames[0]["result"]["Clamp2"], "raw").mean() == pytest.approx(-0.07, abs=1e-4)
    plots = getattr(dock.inner, "plots", None)
    name = wrapped[0].adapter.columns["primary"]
    assert (plots[name] if plots else dock.inner.ui.topPlotWidget).listDataItems()


@pytest.mark.usefixtures("instant")
def test_multiclamp_state_is_fresh_and_private(manager, multiclamp):
    clamp, wires = multiclamp
    params = clamp.amplifier.mc.params
    clamp.calibrate(**QUICK)
    params.update(Holding=-1e-10, HoldingEnable=True)
    wires.own_holding = -1e-10
    first = run(manager, step(), name="Clamp2")
    assert rms(column(first, "primary") - wires.truth.filtered_membrane) < 4e-4

    params.update(NeutralizationEnable=True, NeutralizationCap=2e-12)
    clamp.setHolding("IC", 1e-10)
    assert "neutralisation" in entry(run(manager, step(), name="Clamp2"))["reason"]
    state = first.infoCopy()[-1]["ClampState"]
    assert state["holding"] == 0 and not state["ClampParams"]["NeutralizationEnable"]

    run(manager, {"mode": "VC", "recordState": True}, name="Clamp2")
    assert "ClampParams" not in run(manager, {"mode": "VC"}, name="Clamp2")._info[-1]["ClampState"]


def test_multiclamp_with_another_primary_signal(multiclamp):
    clamp, _ = multiclamp
    clamp.amplifier.mc.signal = "100x AC Membrane Potential"
    with pytest.raises(aec.AECError, match="100x AC"):
        clamp.calibrate(**QUICK)
    assert clamp.getMode() == "I=0"


def test_multiclamp_does_not_deadlock(manager, multiclamp, monkeypatch):
    """Another thread asks for Commander, then DAQ, just as the task starts to configure."""
    clamp, _ = multiclamp
    task = make_task(manager, {"mode": "IC"}, name="Clamp2")
    other = threading.Thread(target=clamp.amplifier.setHolding, args=("IC", 1e-10))
    configure = task.tasks["Clamp2"].configure

    def contended():
        other.start()
        other.join(0.1)
        configure()

    monkeypatch.setattr(task.tasks["Clamp2"], "configure", contended)
    task.execute()
    other.join()
    assert entry(task.getResult()["Clamp2"])["holding"] == 0
    assert clamp.getHolding("IC") == 1e-10


@pytest.mark.usefixtures("instant")
def test_axopatch_gain_may_change_but_not_its_filter(manager, axopatch):
    clamp, wires = axopatch
    assert clamp.calibrate(**QUICK).signal_path.filter_cutoff == 1e4
    wires.telegraphs["/Dev1/ai14"] = 3.5
    assert entry(run(manager, step(), name="Clamp2"))["status"] == "compensated"
    wires.telegraphs["/Dev1/ai15"] = 6.0
    assert "is 5 kHz" in entry(run(manager, step(), name="Clamp2"))["reason"]


@pytest.mark.usefixtures("instant")
def test_generic_takes_its_own_commands(manager, generic, storage):
    clamp, wires = generic
    clamp.calibrate(**QUICK)
    command = {
        "Icmd": {"command": step(), "preset": -2e-10},
        "Im": {"record": True, "recordInit": True},
    }
    result = run(manager, command, name="Clamp2", store=storage)
    assert np.abs(column(result, "primary") - wires.truth.filtered_membrane).max() < 1e-3
    assert result.hasColumn(0, "Im")
    assert storage.info()["Clamp2", "Im"] == 0
    with pytest.raises(aec.AECError, match="cannot switch"):
        run(manager, {"mode": "VC"}, name="Clamp2")


@pytest.mark.usefixtures("instant")
def test_a_clamp_that_is_scanned_later_is_compensated_as_well(manager, multiclamp, load, storage):
    clamp, wires = multiclamp
    wires.scan = 14e-6
    assert clamp.calibrate(**QUICK).signal_path.scan_delay == 0
    load("DAQGeneric", "Other", channels={"a": channel("ai5"), "b": channel("ai6")})
    noise = aec.stimuli.white_noise(0.1, 1e-4, 5e-10, seed=5)
    task = manager.createTask(
        {
            "protocol": {"duration": 0.1, "storeData": True, "storageDir": storage},
            "DAQ": {"rate": 1e4, "numPts": noise.size},
            "Other": {"a": {"record": True}, "b": {"record": True}},
            "Clamp2": {"mode": "IC", "command": noise},
        }
    )
    task.execute()
    result, truth = task.getResult()["Clamp2"], wires.truth.filtered_membrane
    assert entry(result)["signal_path"]["scan_delay"] == pytest.approx(28e-6)
    assert [finding["code"] for finding in entry(result)["findings"]] == ["scan_moved"]
    assert rms(column(result, "primary") - truth) < 2e-4  # The amplifier's noise is 0.1 mV.

    stored = read_compensated(storage["Clamp2.ma"].name())
    again = clamp.calibration.compensate(stored)
    np.testing.assert_allclose(again.voltage, stored.voltage, atol=1e-12)
    assert "28 µs later" in again.provenance["compensation"]["converted"]
    unknown = replace(stored, signal_path=aec.SignalPath())
    assert rms(clamp.calibration.compensate(unknown).voltage - truth) > 1e-3


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("OutputZeroEnable", "output_zero"),
        ("PrimarySignalHPF", "highpass"),
        ("SlowCurrentInjEnable", "slow_current"),
        ("TestSignalEnable", "test_signal"),
    ],
)
def test_multiclamp_settings_that_would_mislead_a_loop(manager, multiclamp, load, name, code):
    clamp, _ = multiclamp
    device = load("DynamicClamp", "Loop", clamps=["Clamp2"])
    clamp.amplifier.mc.params[name] = 1
    for attempt in (device.calibrate, sweep(manager, name="Loop").execute):
        with pytest.raises(aec.InputError, match="cannot be in the loop") as raised:
            attempt()
        assert (raised.value.code, clamp.getMode()) == (code, "I=0")
    for asked in ({}, {"recordState": True}):
        result = run(manager, {"mode": "IC", **asked}, name="Clamp2")
        assert [finding["code"] for finding in entry(result)["findings"]] == [code]
    del clamp.amplifier.mc.params["SlowCurrentInjEnable"]  # as on a 700A
    assert bool(entry(run(manager, {"mode": "IC"}, name="Clamp2"))["findings"]) == (
        code != "slow_current"
    )


@pytest.mark.usefixtures("instant")
def test_no_poll_waits_for_a_sweep_or_holds_up_its_end(manager, wrapped, load, outputs):
    clamp, _ = wrapped
    device = load("DynamicClamp", "Loop", clamps=["Clamp2"])
    clamp.setMode("IC")
    clamp.calibration = aec.calibrate(wrapped[1].rig.record(*NOISE))
    task = make_task(
        manager, {"mode": "IC", "command": np.full(500, 2e-10)}, name="Clamp2", samples=500
    )
    task.execute(block=False)

    def polls():
        clamp.doubts()
        clamp._watch._asking.acquire()
        clamp._watch._ask()
        return (
            device._host.choices(device._host.layout({}), 1e-4),
            clamp.getMode(),
            clamp.getHolding(),
        )

    with ThreadPoolExecutor(1) as pool:
        try:
            assert pool.submit(polls).result(timeout=5)[1:] == ("IC", 0)
        finally:
            wait_until(task.isDone)
            task.stop()
    assert outputs["/Dev1/ao1"] == 0


@pytest.mark.usefixtures("instant")
def test_axopatch_with_a_beta_of_a_tenth(manager, axopatch, load, outputs):
    _, wires = axopatch
    wires.amps_per_volt = 2e-8
    with pytest.raises(aec.InputError, match="as on the CONFIG switch"):
        load("AECClamp", "Wrong", clamp="Axopatch", beta=10)
    with pytest.raises(aec.InputError, match="only for an AxoPatch200"):
        load("AECClamp", "Wrong", clamp="Amplifier", beta=0.1)
    manager.getDevice("Axopatch").setHolding("ic", -1e-10)
    clamp = load("AECClamp", "Clamp3", clamp="Axopatch", beta=0.1)
    assert outputs["/Dev1/ao1"] == pytest.approx(-0.005)
    assert clamp.calibrate(**QUICK).electrode_resistance == pytest.approx(70e6, rel=0.02)
    result = run(manager, {"mode": "IC", "command": step()}, name="Clamp3")
    np.testing.assert_allclose(
        [column(result, "command"), wires.truth.recording.current], [step()] * 2
    )
    assert clamp.amplifier.getMapping(mode="V-Clamp").mapToDaq("command", 0.02) == pytest.approx(1)


@pytest.mark.slow
def test_mock_clamp(request, manager, load, storage):
    channels = {"commandChannel": channel("ao1"), "primaryChannel": channel("ai1")}
    mock = load("MockClamp", "Mock", simulator="neuroanalysis", **channels)
    # MockClamp never closes its end of the link to its simulator, and complains at exit.
    request.addfinalizer(mock.process.client._local_server.close)
    clamp = load("AECClamp", "Clamp2", clamp="Mock")
    clamp.setHolding("IC", -2e-11)
    assert entry(run(manager, {"mode": "IC"}, name="Clamp2"))["holding"] == -2e-11

    # Its simulator has an access resistance of 10 MΩ.
    calibration = clamp.calibrate(rate=1e4, duration=0.2, amplitude=3e-10, seed=0)
    assert calibration.electrode_resistance == pytest.approx(10e6, rel=0.1)
    result = run(manager, step(-1e-10, -2e-11), name="Clamp2", store=storage)
    drop = column(result, "raw") - column(result, "primary")
    assert drop[400] == pytest.approx(-1.2e-10 * calibration.electrode_resistance, rel=0.02)
    assert read_compensated(storage["Clamp2.ma"].name()).raw is not None
