"""The NI back end, through the real nidaqmx package and the stand-in."""

from dataclasses import replace

import numpy as np
import pytest

from acq4_aec import AECError, AECWarning, SignalPath
from acq4_aec.clamp import Conductance, Controller
from acq4_aec.io._stored.run import RunFile
from acq4_aec.rigs import Headstage, Input, LoopError, Monitor, NIBoard, Output

pytest.importorskip("psutil")
from tests.loop import stand_in
from tests.loop.wiring import DT, HOLDING, assert_safe, board, headstage, inject, settled

pytestmark = pytest.mark.slow

MODES = ("hardware_timed", "on_demand")
NOISE = HOLDING + np.random.default_rng(0).uniform(-5e-10, 5e-10, 3000)


def with_control(timing):
    return NIBoard([headstage(), headstage(8, passive=True)], timing)


@pytest.mark.slow
def test_a_clocked_sweep_is_aligned_as_the_convention_says(loop, state):
    sweep = loop.rig(board()).record(NOISE, DT)
    assert np.array_equal(sweep.current, NOISE)
    error = sweep.voltage - stand_in.exact_response(NOISE, DT, HOLDING)[0]
    assert error.std() == pytest.approx(stand_in.NOISE, rel=0.1)
    assert_safe(state)


@pytest.mark.parametrize("timing", MODES)
def test_calibration_through_the_loop_finds_the_electrode(calibrated, timing):
    assert calibrated[timing].electrode_resistance == pytest.approx(stand_in.RE, rel=0.01)
    assert calibrated[timing].signal_path.timing == timing


@pytest.mark.parametrize("timing", MODES)
def test_a_large_conductance_settles_where_theory_says(loop, state, calibrated, timing):
    run = loop.run(board(timing), Controller(Conductance(500e-9, -0.06), calibrated[timing]), 0.1)
    assert (len(run), run.tripped, run.timing["missed_ticks"]) == (1000, None, 0)
    assert run.voltage[500:].mean() == pytest.approx(settled(500e-9, -0.06), abs=2e-5)
    assert run.timing["mean_step"] == pytest.approx(DT, rel=1e-4)
    assert stand_in.CALL_TIME * 2 < run.timing["cycle_median"] <= run.timing["cycle_max"] < 2e-5
    assert_safe(state)


@pytest.mark.parametrize("timing", MODES)
@pytest.mark.parametrize(("operation", "stall"), [("write", 1.3), ("write", 7.6), ("read", 4.3)])
def test_compensation_holds_through_stalls(loop, state, calibrated, timing, operation, stall):
    through_stalls(loop, state, calibrated, timing, operation, stall)


@pytest.mark.parametrize("stall", [1.2, 1.85, 2.5, 11.9])
def test_compensation_holds_through_late_waits(loop, state, calibrated, stall):
    through_stalls(loop, state, calibrated, "hardware_timed", "wait", stall)


def through_stalls(loop, state, calibrated, timing, operation, stall):
    # This current puts tens of millivolts on the electrode, anew at each tick.
    kicks = Conductance(np.random.default_rng(1).uniform(0, 20e-9, 1500), 0.0)
    inject(state, operation, 100, stall=stall * DT, every=201)
    run = loop.run(with_control(timing), Controller(kicks, [calibrated[timing], None]), 0.15)
    assert run.tripped is None
    assert np.ptp(run.raw - run.voltage) > 0.03
    assert np.abs(run.voltages[0] - run.voltages[1]).max() < 1e-3
    assert run.timing["worst_gap"] > (stall - 0.1) * DT
    assert run.times[-1] == pytest.approx(0.15, abs=(stall + 3) * DT)
    if timing == "hardware_timed":
        assert run.timing["missed_ticks"] == round(run.times[-1] / DT) + 1 - len(run) >= 6


@pytest.mark.parametrize("operation", ["wait", "write"])
def test_an_open_sweep_has_the_current_that_went_out(loop, state, operation):
    inject(state, operation, 100, stall=5.4 * DT, every=301)
    sweep = loop.rig(board()).record(NOISE, DT)
    assert sweep.provenance["loop"]["regridded"]
    assert 40 < np.count_nonzero(sweep.current != NOISE) < 80
    error = sweep.voltage - stand_in.exact_response(sweep.current, DT, HOLDING)[0]
    assert np.abs(error).max() < 5e-4


@pytest.mark.parametrize("operation", ["wait", "write"])
def test_a_stored_run_has_the_current_that_went_out(loop, state, calibrated, operation):
    kicks = Conductance(np.random.default_rng(1).uniform(0, 20e-9, 1000), 0.0)
    inject(state, operation, 100, stall=5.4 * DT, every=201)
    run = loop.run(board(), Controller(kicks, calibrated["hardware_timed"]), 0.1)
    assert run.timing["missed_ticks"] > 15
    expected = stand_in.exact_response(RunFile(run).layout()[0][2], DT, HOLDING)[0]
    assert np.abs(run.raw - expected[np.rint(run.times / DT).astype(int)]).max() < 3e-4


def test_a_loop_that_cannot_keep_up_trips_and_cannot_calibrate(loop, state, calibrated):
    inject(state, "write", stall=2.5 * DT, every=1)
    run = loop.run(board(), Controller(Conductance(20e-9, 0.0), calibrated["hardware_timed"]), 0.3)
    assert "missed ticks" in run.tripped
    assert run.current[-1] == HOLDING
    with pytest.raises(LoopError, match="of the ticks were missed"):
        loop.rig(board()).record(NOISE, DT)


def test_six_electrodes_and_a_monitor(loop, state, calibrated):
    stages = [headstage(k, holding=k * 1e-11) for k in (3, 0, 4, 1, 2)]
    wired = NIBoard(
        [*stages, headstage(8 + 4, passive=True)], monitor=Monitor(channel="Dev1/ao7", electrode=2)
    )
    shunts = [Conductance(100e-9, -0.08 + 0.005 * k, cell=k) for k in range(5)]
    run = loop.run(wired, Controller(shunts, [calibrated["hardware_timed"]] * 5 + [None]), 0.06)
    assert run.tripped is None
    expected = [settled(100e-9, -0.08 + 0.005 * k, s.holding) for k, s in enumerate(stages)]
    assert run.voltages[:, 300:].mean(axis=1) == pytest.approx([*expected, expected[2]], abs=1e-4)
    assert state["peak"][7] == pytest.approx(10 * np.abs(run.voltages[2]).max())
    assert state["output"] == pytest.approx([0, 0.025, 0.05, 0.075, 0.1, 0, 0, 0])


@pytest.mark.parametrize("timing", MODES)
@pytest.mark.parametrize("alone", [True, False])
def test_the_second_cell_of_a_pair_holds_what_the_first_does(
    loop, state, calibrated, timing, alone
):
    pair = NIBoard([headstage(0), headstage(1)], timing)
    both = [calibrated[timing]] * 2
    if not alone:  # The one that the scan moves from where it would be by itself.
        k = int(timing == "hardware_timed")
        both[k] = loop.calibrate(pair, DT, k, duration=0.5, amplitude=5e-10, seed=1)
        assert both[k].signal_path.scan_delay == pytest.approx(5e-6 if k else -5e-6)
    run = loop.run(pair, Controller([Conductance(5e-7, -0.06, cell=k) for k in (0, 1)], both), 0.1)
    assert run.tripped is None
    assert run.voltages[:, 500:].mean(axis=1) == pytest.approx([settled(5e-7, -0.06)] * 2, abs=3e-5)
    assert run.voltages[:, 500:].std(axis=1).max() < 1.3 * stand_in.NOISE
    codes = [finding.code for each in run.calibrations for finding in each.findings]
    assert codes.count("scan_moved") == alone


@pytest.mark.parametrize("operation", ["wait", "write"])
def test_a_stall_among_the_first_samples_is_compensated(loop, state, calibrated, operation):
    kicks = Conductance(np.random.default_rng(1).uniform(0, 20e-9, 300), 0.0)
    inject(state, operation, 5, stall=2.4 * DT, every=37)
    both = [calibrated["hardware_timed"], None]
    run = loop.run(with_control("hardware_timed"), Controller(kicks, both, check_input=False), 0.03)
    assert np.diff(run.times[:50]).max() > 2 * DT
    assert np.abs(run.voltages[0] - run.voltages[1]).max() < 1e-3


def test_a_late_wait_costs_no_further_tick(loop, state, calibrated):
    inject(state, "write", 200, stall=1.3 * DT, every=100)
    run = loop.run(board(), Controller([], calibrated["hardware_timed"], check_input=False), 0.05)
    assert run.timing["worst_gap"] == pytest.approx(2 * DT)


def test_the_outputs_range_and_the_amplifiers_own_holding_are_respected(loop, state, calibrated):
    narrow = NIBoard([headstage(range=1.0, offset=4e-11)])
    run = loop.run(narrow, Controller(Conductance(50e-9, 0.0), calibrated["hardware_timed"]), 0.15)
    assert "saturation" in run.tripped
    assert run.current.max() == pytest.approx(3.6e-10)
    assert state["peak"][0] == pytest.approx(0.8)
    assert state["output"][0] == pytest.approx((HOLDING - 4e-11) / stand_in.COMMAND_GAIN)


def test_a_wrong_terminal_setting_trips_before_any_current(loop, state, calibrated):
    stage = headstage()
    wrong = NIBoard([replace(stage, input=replace(stage.input, terminal="diff"))])
    run = loop.run(wrong, Controller(Conductance(50e-9, 0.0), calibrated["hardware_timed"]), 0.01)
    assert "Clipped" in run.tripped
    assert np.all(run.current == HOLDING)


def test_mismatches_are_refused_before_the_board_is_touched(loop, state, calibrated):
    calibration, shunt = calibrated["hardware_timed"], Conductance(50e-9, 0.0)
    unknown = replace(calibration, signal_path=SignalPath())
    for wired, controller, words in (
        (board("on_demand"), Controller(shunt, calibration), "timing was hardware_timed"),
        (board(), Controller(shunt, unknown), "timing was unknown"),
        (board(), Controller(shunt, calibration, holding=-5e-11), "Make them agree"),
        (with_control("hardware_timed"), Controller(shunt, calibration), "2 electrode"),
    ):
        with pytest.raises(AECError, match=words):
            loop.prepare(wired, controller, 0.1)
    with pytest.raises(AECError, match="Nothing was injected"):
        loop.rig(board()).record(np.full(100, 5e-9), DT)
    with pytest.raises(LoopError, match="nearest rate is 29985"):
        loop.rig(board()).record(NOISE, 1 / 30e3)
    assert not state["reads"] and not state["peak"].any()


def test_a_board_that_is_absent_or_slow_is_explained(loop, state):
    def named(device, timing):
        source = Input(channel=f"{device}/ai0", gain=10, terminal="RSE")
        stage = Headstage(input=source, output=Output(channel=f"{device}/ao0", gain=4e-10))
        return loop.rig(NIBoard(stage, timing))

    with pytest.raises(LoopError, match="Dev9 cannot be used"):
        named("Dev9", "on_demand").record(NOISE, DT)
    with pytest.raises(LoopError, match=r"no hardware-timed.*too slow"):
        named("Usb1", "hardware_timed").record(NOISE, DT)
    with pytest.warns(AECWarning, match="too slow"):
        named("Usb1", "on_demand").pace(0.01, DT)


def test_a_reserved_board_is_left_alone(loop, state):
    import nidaqmx

    with nidaqmx.Task() as other:
        other.ao_channels.add_ao_voltage_chan("Dev1/ao0")
        other.start()
        with pytest.raises(LoopError, match="Another task has the board"):
            loop.rig(board()).record(NOISE, DT)
    assert not state["peak"].any() and not state["owner"].any()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Input(channel="Dev1/ai0:3", gain=10, terminal="rse"), "one channel"),
        (lambda: Input(channel="Dev1/ai0", gain=0, terminal="rse"), "10 mV/mV"),
        (lambda: Input(channel="Dev1/ai0", gain=10, terminal="default"), "Choose from"),
        (lambda: Output(channel="Dev1/ao0", gain=400), "4e-10"),
        (lambda: headstage(holding=100), "beyond the output's range"),
        (lambda: NIBoard([headstage(), headstage()]), "named twice"),
        (lambda: NIBoard([headstage(k) for k in range(7)]), "1 to 6"),
        (lambda: NIBoard([headstage()], monitor=Monitor(channel="Dev2/ao1")), "several boards"),
        (lambda: NIBoard([headstage(passive=True)]), "Every electrode is passive"),
    ],
)
def test_a_bad_description_says_what_to_do(make, words):
    with pytest.raises(AECError, match=words):
        make()
