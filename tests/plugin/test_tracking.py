"""Following the electrode in real ACQ4: in the loop, and with a burst before ordinary sweeps."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import acq4_aec as aec
from acq4_aec.rigs import Course, VirtualRig
from tests.plugin import loop, test_amplifiers
from tests.plugin.host import column, entry, process_events, rms, run, step, wait_until

pytestmark = pytest.mark.slow
dynamic, unpaced = loop.dynamic, loop.unpaced
multiclamp, axopatch = test_amplifiers.multiclamp, test_amplifiers.axopatch
generic, wrapped = test_amplifiers.generic, test_amplifiers.wrapped


def move(amplifier, resistance=70e6, **more):
    amplifier.rig.electrode = replace(amplifier.rig.electrode, resistance=resistance, **more)


@pytest.fixture
def following(clamp, calibrated, instant):
    dock = clamp.deviceInterface(None)
    dock.track.click()
    yield clamp
    clamp.track = False


def test_a_burst_before_the_sweep_gives_it_the_present_kernel(
    manager, following, amplifier, storage
):
    active, wave = following.calibration, step(3e-10, holding=0.0)
    truth = VirtualRig(seed=0).simulate(wave, 1e-4).filtered_membrane
    for resistance in (56e6, 98e6):
        move(amplifier, resistance)
        result = run(manager, wave, store=(folder := storage.mkdir(f"{resistance:.0f}")))
        assert column(result, "command") == approx(wave, abs=1e-15)
        assert rms(column(result, "primary") - truth) < 2.5e-4
        assert not following.lastOutcome.warning
        used = aec.Calibration.load(folder["Clamp1.ma"].name())
        assert used.electrode_resistance == approx(resistance, rel=0.003)
        assert following.history.estimates[-1].resistance == approx(resistance, rel=0.003)
    assert following.calibration is active and len(following.history.entries) == 1

    move(amplifier, 300e6)
    result = run(manager, wave)
    assert entry(result)["status"] == "compensated"
    assert "too far to follow" in following.lastOutcome.warning

    following.track, before = False, len(following.history.estimates)
    move(amplifier, 98e6)
    assert rms(column(run(manager, wave), "primary") - truth) > 4e-3
    assert len(following.history.estimates) == before


def test_the_burst_keeps_the_holding_current_and_spares_voltage_clamp(
    manager, following, amplifier
):
    amplifier.setHolding("IC", -1e-10)
    result = run(manager, step(1e-10, holding=-1e-10))
    assert amplifier.getHolding("IC") == -1e-10
    assert column(result, "primary")[:100].mean() == approx(-0.075, abs=2e-4)
    run(manager, {"mode": "VC", "command": np.full(600, -0.065)})
    assert len(following.history.estimates) == 1


@pytest.mark.usefixtures("instant")
def test_the_burst_works_through_each_real_amplifier(manager, wrapped):
    clamp, wires = wrapped
    clamp.calibrate(**test_amplifiers.QUICK)
    clamp.track, wave = True, step(holding=-1e-10)
    move(wires, 90e6)
    result = run(manager, {"mode": "IC", "holding": -1e-10, "command": wave}, name="Clamp2")
    assert column(result, "command") == approx(wave, abs=1e-15)
    assert rms(column(result, "primary") - wires.truth.filtered_membrane) < 2.5e-4
    assert clamp.getHolding("IC") == -1e-10 and not clamp.lastOutcome.warning


def test_the_burst_lifts_the_bridge_as_the_sweep_does_and_converts_the_rate(
    manager, following, amplifier, load
):
    amplifier.autoBridgeBalance()
    following.calibrate(**{**loop.QUICK, "rate": 2e4})
    move(amplifier, 60e6)
    result = run(manager, step())
    assert rms(column(result, "primary") - amplifier.truth.filtered_membrane) < 2.5e-4
    assert [f["code"] for f in entry(result)["findings"]] == ["resampled", "followed"]
    assert amplifier.getParam("BridgeBalEnable")
    assert load("AECClamp", "Other", clamp="PartnerAmplifier", track=True).track


def test_the_dock_tracks_and_the_next_sweep_goes_on_from_there(
    manager, host_folder, storage, clamp, calibrated, amplifier, dynamic, unpaced
):
    runner, dock = loop.shipped(manager, host_folder, "tracked_shunt")
    panel = loop.settled(dock)
    assert panel.settings.track.isChecked()
    move(amplifier, course=Course(resistance=1.3))
    first, second = (aec.load_run(loop.single(runner, storage)["Clamp1.ma"].name()) for _ in "12")
    assert first.tripped is None and first.electrode_resistance[0] == approx(70e6, rel=0.01)
    assert second.electrode_resistance == approx(91e6, rel=0.015)
    assert [e.resistance for e in clamp.history.estimates] == approx([91e6] * 2, rel=0.01)
    np.testing.assert_array_equal(second.replay().currents, second.currents)
    process_events()
    assert panel.plots.curves["electrode_resistance"]["Clamp1"].yData[-1] == approx(91, rel=0.02)

    panel.settings.track.click()
    loop.settled(dock)
    move(amplifier, 75e6, course=None)
    stored = loop.single(runner, storage)["Clamp1.ma"].read()
    assert dynamic.lastRun.electrode_resistances is None
    assert "electrode_changed" in [finding["code"] for finding in entry(stored)["findings"]]


def doubts(findings):
    return [finding.code for finding in findings if finding.severity == "warning"]


def test_following_settles_a_doubt_and_leaving_off_raises_one(manager, following, amplifier):
    move(amplifier, 90e6)
    following.track = False
    run(manager, step())
    assert doubts(following.doubts()) == ["electrode_changed"]
    following.track = True
    run(manager, step())
    assert not following.doubts()
    # A steady current does not show the electrode, and is read 4 mV too low.
    following.track = False
    amplifier.setHolding("IC", -2e-10)
    assert doubts(following.doubts()) == ["electrode_changed"]
    result = run(manager, step(0.0, holding=-2e-10))
    error = column(result, "primary") - amplifier.truth.filtered_membrane
    assert error.mean() == approx(-4e-3, abs=2e-4)
    assert [finding["code"] for finding in entry(result)["findings"]] == ["electrode_changed"]


def test_what_a_run_finds_of_the_electrode_is_held_against_the_next(
    manager, host_folder, storage, calibrated, amplifier, dynamic, unpaced
):
    runner, dock = loop.shipped(manager, host_folder)
    move(amplifier, 80e6)
    loop.single(runner, storage)
    assert doubts(calibrated.doubts()) == ["electrode_changed"]
    # With no current to speak of, this run cannot tell by itself.
    dock.restoreState({"mechanisms": [loop.STANDING]})
    assert "has moved" in loop.settled(dock).advice.text()
    stored = loop.single(runner, storage)["Clamp1.ma"].read()
    assert "electrode_changed" in [finding["code"] for finding in entry(stored)["findings"]]
    dock.panel.settings.track.click()
    assert not loop.settled(dock).advice.text()
    stored = loop.single(runner, storage)["Clamp1.ma"].read()
    assert all(finding["severity"] == "info" for finding in entry(stored)["findings"])
    dock.panel.settings.track.click()
    assert "last followed to" in loop.settled(dock).advice.text()


@pytest.mark.parametrize("left_on", [False, True])
def test_a_clamps_own_step_shows_a_moved_electrode_under_the_loop(
    manager, calibrated, amplifier, dynamic, left_on
):
    def sweep():
        if not left_on:
            command = {"mode": "IC", "command": step()}
            protocol = {"protocol": {"duration": 0.06}, "DAQ": {"rate": 1e4, "numPts": 600}}
            protocol |= {"Clamp1": command, loop.NAME: {"mechanisms": [loop.STANDING]}}
            (task := manager.createTask(protocol)).execute()
            return task.getResult()["Clamp1"]
        dynamic.start([loop.STANDING], rate=1e4, record=False)
        wait_until(lambda: dynamic._host.loop.samples > 500)
        result = run(manager, step())
        dynamic.stop()
        return result

    assert all(finding["severity"] == "info" for finding in entry(sweep())["findings"])
    move(amplifier, 80e6)
    (found,) = (f for f in entry(sweep())["findings"] if f["code"] == "electrode_changed")
    # 20 nS behind 10 MΩ too many give 1 / (1 + 0.2) of themselves.
    assert float(found["message"].split("got ")[1].split("%")[0]) == approx(83.3, abs=2)


def test_a_sweep_that_cannot_tell_carries_what_the_run_has_found(
    manager, calibrated, amplifier, dynamic
):
    move(amplifier, 80e6)
    dynamic.start([loop.STANDING], rate=1e4, record=False)
    for amplitude in (3e-10, 0.0, 3e-10):
        codes = [f["code"] for f in entry(run(manager, step(amplitude)))["findings"]]
        assert codes.count("electrode_changed") == 1


def test_a_continuous_run_tracks_and_its_sweeps_get_no_burst(
    manager, folder, clamp, calibrated, amplifier, dynamic
):
    move(amplifier, course=Course(resistance=0.7))
    dynamic.start([loop.STANDING], rate=1e4, settings={"track": True})
    clamp.track = True
    try:
        wait_until(lambda: dynamic._host.loop.samples > 2000)
        result = run(manager, step())
        dynamic.update("shunt", g=3e-7)
        limit = dynamic._host.loop.margins()[0].limit
    finally:
        clamp.track = False
        dynamic.stop()
    # 0.3 nA into the cell's 20 nS and the shunt's, through an electrode that has lost 21 MΩ.
    assert np.ptp(column(result, "primary")[[140, 440]]) == approx(7.5e-3, abs=6e-4)
    assert limit > 1.02 * clamp.calibration.max_conductance()
    assert [e.resistance for e in clamp.history.estimates] == approx([49e6], rel=0.015)
    whole = aec.load_run(folder["DynamicClamp_000"]["Clamp1.ma"].name())
    np.testing.assert_array_equal(whole.replay().electrode_resistance, whole.electrode_resistance)
