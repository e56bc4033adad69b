"""The shipped protocols on a patch pipette and a small cell, which they were not made for."""

import pytest
from pytest import approx

from acq4_aec.rigs import VirtualRig
from tests.plugin import loop
from tests.plugin.host import column, process_events, wait_until
from tests.plugin.task_runner import load_protocol, record

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("instant")]
dynamic, unpaced = loop.dynamic, loop.unpaced
QUICK = {"duration": 1, "amplitude": 3e-10, "seed": 1}
TOO_LOW = "below -130 mV"


@pytest.fixture
def patch(clamp, amplifier):
    amplifier.rig = VirtualRig("interneuron", seed=1)
    clamp.electrode = "patch"
    yield clamp
    clamp.electrode = None


def message(dock):
    process_events()
    wait_until(lambda: not dock._redraw.isActive())
    return dock.message.text()


def test_the_loops_rate_follows_the_kind_of_electrode(
    manager, host_folder, storage, patch, dynamic, unpaced
):
    window = dynamic.deviceInterface(None).show_window()
    try:
        assert dynamic.calibrate(**QUICK).dt == approx(5e-5)
        runner, _ = loop.shipped(manager, host_folder, "gap_junction", duration=0.2)
        loop.single(runner, storage)
        assert dynamic.lastRun.dt == approx(5e-5) and dynamic.lastRun.tripped is None
        assert window.bar.rate.value() == 20
        patch.electrode = "sharp"
        wait_until(lambda: window.bar.rate.value() == 10)
    finally:
        window.close()
    runner, _ = loop.shipped(manager, host_folder)
    assert runner.getDevice("DAQ").currentState()["rate"] == approx(1e4)


def test_a_clamps_dock_warns_of_steps_that_go_too_low(
    manager, host_folder, storage, patch, amplifier
):
    runner, dock = load_protocol(manager, host_folder / "protocols" / "steps")
    assert not message(dock)
    patch.calibrate(rate=2e4, **QUICK)
    assert TOO_LOW in message(dock)
    runner.protoStateGroup.setState({"cycleTime": 0})
    assert min(column(each.read(), "primary").min() for each in record(runner, storage)) < -0.13
    assert TOO_LOW in message(dock)
    dock.inner.setMode("VC")
    assert not message(dock)
    for name, too_low in (("linearity", True), ("white_noise", False)):
        _, dock = load_protocol(manager, host_folder / "protocols" / name)
        assert (TOO_LOW in message(dock)) == too_low


def test_the_loops_dock_warns_unless_a_conductance_takes_the_current(
    manager, host_folder, patch, dynamic
):
    patch.calibrate(rate=2e4, **QUICK)
    _, dock = loop.shipped(manager, host_folder, "h_current")
    assert TOO_LOW in loop.settled(dock).advice.text()
    # 400 pA through the cell's 3 nS and a shunt of 20 nS make 17 mV.
    step = {"kind": "Current", "name": "step", "amplitude": -4e-10}
    dock.restoreState({"mechanisms": [step, loop.STANDING]})
    assert TOO_LOW not in loop.settled(dock).advice.text()
    dock.restoreState({"mechanisms": [{**step, "amplitude": -1e-10}]})
    assert TOO_LOW not in loop.settled(dock).advice.text()
    patch.setHolding("IC", -1e-10)
    dock.restoreState({"mechanisms": [{**step, "amplitude": -1.1e-10}]})
    assert TOO_LOW in loop.settled(dock).advice.text()
