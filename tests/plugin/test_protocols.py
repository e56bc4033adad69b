"""The shipped protocols, stimuli and calibration sweeps, in ACQ4's own Task Runner."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.ui._fields import parse_sequence
from tests.plugin.host import (
    column,
    entry,
    open_task_runner,
    read_compensated,
    rms,
    run,
    step,
    wait_until,
)
from tests.plugin.task_runner import (
    assert_same_current,
    configure,
    fast_forward,
    finish,
    load_protocol,
    record,
)

WHITE = {"kind": "white_noise"}
ALWAYS = {"when": "always", "values": {"amplitude": 5e-10}}


@pytest.fixture(autouse=True)
def _seeded(manager, monkeypatch):
    monkeypatch.setattr(
        "acq4_aec.plugin._aec_clamp.stimulus_settings._fresh_seed", itertools.count(100).__next__
    )


@pytest.fixture
def fast(manager, monkeypatch):
    fast_forward(manager, monkeypatch)


def change(amplifier, part, **values):
    setattr(amplifier.rig, part, replace(getattr(amplifier.rig, part), **values))


def codes(sweep):
    return [finding["code"] for finding in entry(sweep)["findings"]]


@pytest.mark.slow
def test_every_shipped_protocol(manager, clamp, amplifier, storage, host_folder, fast):
    clamp.setHolding("IC", -5e-11)
    counts = {"calibration": 1, "frozen_noise": 5, "steps": 5}
    sweeps = {}
    for path in sorted((host_folder / "protocols").glob("[a-z]*")):
        if path.name == "linearity" or path.is_dir():  # These have tests of their own.
            continue
        runner, _ = load_protocol(manager, path)
        files = record(runner, storage)
        assert len(files) == counts.get(path.name, 1), path.name
        sweeps[path.name] = [file.read() for file in files]
        assert {entry(sweep)["status"] for sweep in sweeps[path.name]} == {"compensated"}
        last, truth = read_compensated(files[-1].name()), amplifier.truth.filtered_membrane
        assert rms(last.voltage - truth) < 4e-4, path.name
        assert clamp.getHolding("IC") == -5e-11
        if path.name == "calibration":
            active = clamp.calibration
    assert active.electrode_resistance == pytest.approx(70e6, rel=0.01)
    assert clamp.calibration is active

    for name in ("white_noise", "coloured_noise", "synaptic_noise", "synchrony"):
        (sweep,) = sweeps[name]
        made = stimuli.regenerate(entry(sweep)["stimulus"])
        assert made.std() > 5e-11
        assert_same_current(column(sweep, "command"), made - 5e-11)
    frozen = stimuli.ou_noise(1.8, 5e-5, 1e-10, 0.005, seed=1)
    for sweep in sweeps["frozen_noise"]:
        assert_same_current(column(sweep, "command"), np.pad(frozen, 2000) - 5e-11)
    levels = [column(sweep, "command")[6000] + 5e-11 for sweep in sweeps["steps"]]
    assert_same_current(levels, [-2e-10, -1e-10, 0, 1e-10, 2e-10])


@pytest.mark.slow
def test_linearity_finds_the_slope_and_keeps_the_kernel(
    manager, calibrated, amplifier, storage, host_folder, fast
):
    active = calibrated.calibration
    change(amplifier, "electrode", nonlinearity=5e15)
    runner, dock = load_protocol(manager, host_folder / "protocols" / "linearity")
    found = [aec.Calibration.load(file.name()) for file in record(runner, storage)]
    holdings = [calibration.holding for calibration in found]
    np.testing.assert_allclose(holdings, [-4e-10, 2e-10, -2e-10, 1e-10, 0], atol=5e-12)
    shown = float(dock.message.text().split("slope ")[1].split()[0])
    assert shown == pytest.approx(5, abs=0.5)
    assert calibrated.calibration is active


@pytest.mark.slow
def test_kernel_from_an_offset_current_is_announced(manager, clamp, storage, fast):
    runner, dock, _ = open_task_runner(manager)
    configure(runner, dock, 1.0, calibration={"when": "always", "values": {"offset": -4e-10}})
    record(runner, storage)
    assert clamp.calibration.holding == pytest.approx(-4e-10, abs=5e-12)
    assert "-400 pA away from the holding current" in clamp.lastOutcome.warning


@pytest.mark.slow
def test_sequenced_and_fresh_stimuli_add_to_the_waveform(manager, clamp, storage, fast):
    runner, dock, _ = open_task_runner(manager)
    dock.inner.ui.waveGeneratorWidget.loadState(
        {"function": "pulse(10*ms, 20*ms, 100*pA)", "advancedMode": True}
    )
    configure(runner, dock, 0.05, repetitions=2)
    dock.panel.kind.setCurrentIndex(dock.panel.kind.findData("white_noise"))
    dock.panel.tables["white_noise"].sequences["amplitude"].setText("100 to 300 by 200")
    pulse = dock.inner.generateTask({})["command"]
    wait_until(lambda: dock.preview.curves)
    assert np.ptp(dock.preview.curves[0].yData - pulse) == pytest.approx(5e-10, rel=0.05)

    runner.saveTask(storage.createFile("mine"))
    runner, dock = load_protocol(manager, storage["mine"].name())
    files = record(runner, storage)
    sequence = files[0].parent().parent().info()["sequenceParams"]
    assert sequence["Clamp1", "aec.amplitude"] == [1e-10, 3e-10]
    recipes = [entry(file.read())["stimulus"] for file in files]
    assert len({recipe["seed"] for recipe in recipes}) == 4
    for file, recipe, peak in zip(files, recipes, [1e-10, 3e-10] * 2, strict=True):
        noise = stimuli.white_noise(0.05, 1e-4, peak, seed=recipe["seed"])
        assert_same_current(column(file.read(), "command"), pulse + noise)
    manager.loadDefinedModule("Data Manager")
    viewer = manager.getModule("Data Manager").ui.dataViewWidget
    viewer.setCurrentFile(files[-1])
    assert viewer.count() == 2  # the traces and the metadata


@pytest.mark.slow
def test_sequence_recalibrates_as_the_electrode_changes(manager, clamp, amplifier, storage, fast):
    from acq4.util import Qt

    resistances = iter([70e6, 90e6, 90e6, 90e6])
    amplifier.setParam("BridgeBalResist", 40e6)
    amplifier.setParam("BridgeBalEnable", True)
    used = []

    def next_electrode(outcome):
        used.append(outcome.calibration.electrode_resistance)
        change(amplifier, "electrode", resistance=next(resistances))

    runner, dock, _ = open_task_runner(manager)
    configure(
        runner, dock, 0.6, 4, stimulus=WHITE, calibration={**ALWAYS, "when": "nth", "every": 2}
    )
    clamp.sigSweepFinished.connect(next_electrode, Qt.Qt.DirectConnection)
    try:
        sweeps = [file.read() for file in record(runner, storage)]
    finally:
        clamp.sigSweepFinished.disconnect(next_electrode)
    assert ["calibration_sweep" in entry(sweep) for sweep in sweeps] == [True, False] * 2
    np.testing.assert_allclose(used, [70e6, 70e6, 90e6, 90e6], rtol=0.02)
    assert rms(column(sweeps[3], "primary") - amplifier.truth.filtered_membrane) < 4e-4
    assert amplifier.getParam("BridgeBalEnable")


@pytest.mark.slow
def test_calibration_as_a_parameter_and_within_a_sweep(manager, clamp, storage, fast):
    runner, dock, _ = open_task_runner(manager)
    calibration = {"when": "sequence", "values": {"amplitude": 5e-10, "length": 0.5}}
    configure(runner, dock, 0.7, stimulus={**WHITE, "frozen": True}, calibration=calibration)
    first, second = (file.read() for file in record(runner, storage))
    assert "calibrated" in codes(first)
    assert "calibration_sweep" not in entry(second)
    assert entry(second)["status"] == "compensated"
    noise = stimuli.regenerate(entry(first)["calibration_noise"])
    assert_same_current(column(first, "command")[:5000], noise[:5000])
    assert_same_current(column(first, "command")[5000:], column(second, "command")[5000:])


@pytest.mark.slow
def test_loop_counts_its_sweeps(manager, clamp, fast):
    runner, dock, frames = open_task_runner(manager)
    configure(runner, dock, 0.3, calibration={**ALWAYS, "when": "nth", "every": 3})
    runner.protoStateGroup.setState({"loop": True, "loopCycleTime": 0})
    runner.testSingle()
    wait_until(lambda: len(frames) >= 4)
    runner.stopSingle()
    finish(runner)
    kinds = ["calibration_sweep" in entry(frame["result"]["Clamp1"]) for frame in frames[:4]]
    assert kinds == [True, False, False, True]


@pytest.mark.slow
def test_failed_calibration_keeps_kernel_and_sweep(manager, calibrated, amplifier, storage, fast):
    active = calibrated.calibration
    change(amplifier, "amplifier", inverted=True)
    runner, dock, _ = open_task_runner(manager)
    configure(runner, dock, 0.5, calibration=ALWAYS)
    (sweep,) = (file.read() for file in record(runner, storage))
    assert calibrated.calibration is active
    assert {"calibration_failed", "inverted"} <= set(codes(sweep))
    np.testing.assert_allclose(column(sweep, "raw"), amplifier.truth.recording.voltage)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["button", "escape"])
def test_stopping_a_calibration_halfway(manager, calibrated, amplifier, outputs, how):
    active = calibrated.calibration
    amplifier.setHolding("IC", -1e-10)
    amplifier.autoBridgeBalance()
    runner, dock, frames = open_task_runner(manager)
    configure(runner, dock, 20.0, calibration=ALWAYS)
    runner.ui.testSingleBtn.click()
    wait_until(lambda: not amplifier.getParam("BridgeBalEnable"))
    outputs.clear()
    (runner.ui.stopSingleBtn.click if how == "button" else manager.sigAbortAll.emit)()
    finish(runner)
    assert not frames
    assert calibrated.calibration is active
    assert amplifier.getParam("BridgeBalEnable")
    assert outputs["/Dev1/ao0"] == pytest.approx(-1e-10 / 2e-9)


@pytest.mark.slow
def test_stopping_a_sequence_keeps_its_sweeps(manager, calibrated, storage):
    runner, dock, frames = open_task_runner(manager)
    configure(runner, dock, 0.1, repetitions=30, stimulus=WHITE)
    runner.runSequence(store=True, storeDirHandle=storage)
    wait_until(lambda: len(frames) >= 2)
    runner.ui.stopSequenceBtn.click()
    finish(runner)
    sequence = storage[storage.subDirs()[0]]
    stored = [sequence[n]["Clamp1.ma"] for n in sequence.subDirs() if sequence[n].ls()]
    assert 2 <= len(stored) == len(frames) < 30
    assert entry(stored[-1].read())["status"] == "compensated"


@pytest.mark.slow
def test_what_cannot_run_is_refused_before_any_sweep(manager, amplifier):
    runner, dock, frames = open_task_runner(manager)
    cases = [
        ({"stimulus": {**WHITE, "sequences": {"amplitude": [1e-10, 3e-8]}}}, "output range of -20"),
        ({"stimulus": {**WHITE, "values": {"start": 1.0}}}, "does not fit"),
        ({"stimulus": {**WHITE, "values": {"amplitud": 1.0}}}, "Did you mean 'amplitude'"),
        ({"stimulus": {"kind": "pink"}}, "'pink'"),
        ({"calibration": ALWAYS}, "at least 0.2 s"),
        ({"version": 2}, "later acq4_aec"),
        ({"stimulus": WHITE}, "mode is VC"),
    ]
    amplifier.truth = None
    for section, message in cases:
        configure(runner, dock, 0.05, repetitions=1, **section)
        dock.inner.setMode("VC" if "VC" in message else "IC")
        with pytest.raises(aec.AECError, match=message):
            runner.testSequence()
        assert message in dock.message.text()
    assert not frames
    assert amplifier.truth is None


def test_range_is_checked_again_as_the_sweep_begins(manager, clamp):
    recipe = stimuli._recipe("white_noise", {"amplitude": 5e-9}, 1, 1e-4, range(600), 600)
    with pytest.raises(aec.AECError, match="output range"):
        run(manager, {"mode": "IC", "holding": 18e-9, "aec": {"stimulus": recipe}})
    assert clamp.getHolding("IC") == 0
    assert column(run(manager, step()), "command").max() == pytest.approx(3e-10)


@pytest.mark.slow
def test_protocol_from_before_aec(manager, calibrated, storage, fast):
    runner, bare, _ = open_task_runner(manager, "Amplifier")
    bare.ui.waveGeneratorWidget.loadState({"function": "pulse(0, 0.02, 1e-10)"})
    wave, path = bare.generateTask({})["command"], storage.createFile("old")
    runner.saveTask(path)
    with open(path.name(), "r+", encoding="utf-8") as file:
        text = file.read().replace("    Amplifier:", "    Clamp1:   ")
        file.seek(0)
        file.write(text)
    runner, _ = load_protocol(manager, path.name())
    (sweep,) = (file.read() for file in record(runner, storage))
    assert_same_current(column(sweep, "command"), wave)
    assert entry(sweep)["status"] == "compensated"
    assert "stimulus" not in entry(sweep)


def test_typed_sequences():
    assert parse_sequence(" 1, 2.5; -4 ") == [1, 2.5, -4]
    assert parse_sequence("0.3 to 0 by 0.1") == [0.3, 0.2, 0.1, 0]
    for text in ("1, two", "0 to 1 by 0", "0 to inf by 1", "0 to 1e9 by 1"):
        with pytest.raises(aec.AECError, match="sequence"):
            parse_sequence(text)
