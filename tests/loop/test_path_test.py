"""The weak pulse that tests an electrode's path before the loop closes."""

from dataclasses import replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.clamp import Conductance, Controller
from acq4_aec.rigs import Amplifier, Background, LoopError, NIBoard, VirtualRig
from acq4_aec.rigs._realtime.path_test import path_fault, pulse_for
from acq4_aec.rigs._simulator.presets import preset_parts

pytest.importorskip("psutil")
from tests.loop import stand_in
from tests.loop.wiring import HOLDING, SAFE_VOLTS, assert_safe, board, headstage

DT = 5e-5


@pytest.fixture(scope="module", params=["sharp", "patch", "pyramidal"])
def prepared(request):
    electrode, cell = preset_parts(request.param)
    rig = VirtualRig(electrode=electrode, cell=cell, seed=1)
    noise = aec.stimuli.white_noise(1.5, DT, 4e-10, seed=1)
    calibration = aec.calibrate(rig.record(noise, DT))
    return electrode, cell, calibration, pulse_for(calibration, 2e-9)


def in_voltage_clamp(electrode, cell, pulse):
    """400 pA/V becomes 20 mV/V, and 0.5 V/nA is read as 10 mV/mV. The cell is held at zero."""
    total = cell.resistance + electrode.resistance
    tau = cell.capacitance * cell.resistance * electrode.resistance / total
    membrane, reading = cell.rest * electrode.resistance / total, []
    for command in np.append(0, pulse[:-1]) / 4e-10 * 0.02:
        steady = (command * cell.resistance + cell.rest * electrode.resistance) / total
        membrane = steady + (membrane - steady) * np.exp(-DT / tau)
        reading.append((command - membrane) / electrode.resistance * 0.5e9 / 10)
    return np.array(reading)


@pytest.mark.slow
def test_each_fault_is_named(prepared):
    electrode, cell, calibration, pulse = prepared
    noise = np.random.default_rng(0).normal(0, 1e-4, pulse.size)
    hum = 0.02 * np.sin(2 * np.pi * 50 * DT * np.arange(pulse.size))

    def answer(scale=1.0, electrode=electrode, **amplifier):
        amplifier = Amplifier(noise=0, **amplifier)
        rig = VirtualRig(electrode=electrode, cell=cell, amplifier=amplifier)
        return rig.record(scale * pulse, DT, holding=0.0).voltage

    sound = answer()
    clogged = replace(
        electrode, resistance=3 * electrode.resistance, capacitance=electrode.capacitance / 2
    )
    faults = {
        "I=0": (answer(0.0), "no_current"),
        "unplugged": (0 * sound, "no_input"),
        "floating": (0.3 + hum, "no_input"),
        "input reversed": (-sound, "sign"),
        "command reversed": (answer(-1.0), "sign"),
        "input a tenth": (0.1 * sound, "gain"),
        "input doubled": (2 * sound, "gain"),
        "command a fifth": (answer(0.2), "gain"),
        "command tenfold": (answer(10.0), "gain"),
        "bridge": (answer(bridge=electrode.resistance), "bridge"),
        "clogged": (answer(electrode=clogged), "electrode"),
        "voltage clamp": (in_voltage_clamp(electrode, cell, pulse), "voltage_clamp"),
    }
    found = {k: path_fault(calibration, v + noise, pulse, 0.0) for k, (v, _) in faults.items()}
    assert {k: f and f.cause for k, f in found.items()} == {k: c for k, (_, c) in faults.items()}


@pytest.mark.slow
def test_a_lively_cell_passes_and_is_barely_moved(prepared):
    electrode, cell, calibration, pulse = prepared
    quiet = VirtualRig(electrode=electrode, cell=cell).simulate(pulse, DT, 0.0)
    assert np.abs(quiet.membrane - cell.rest).max() < 1e-3 and abs(pulse.sum()) < 1e-18
    lively = replace(cell, spiking=True, background=Background(sigma_e=3e-9, sigma_i=6e-9))
    spikes = 0
    for drift, holding in [(1.0, 0.0), (0.75, 0.0), (1.4, 0.0), (1.0, 8e-10)]:
        drifted = replace(electrode, resistance=drift * electrode.resistance)
        rig = VirtualRig(electrode=drifted, cell=lively, amplifier=Amplifier(hum=1e-3), seed=2)
        for _ in range(10):
            sweep = rig.simulate(holding + pulse, DT, holding)
            spikes += sweep.membrane.max() > 0
            assert path_fault(calibration, sweep.recording.voltage, pulse, holding) is None
    assert spikes


@pytest.mark.parametrize(
    ("timing", "fault", "words"),
    [
        ("hardware_timed", {"command_lost": 1.0}, "I=0"),
        ("on_demand", {"command_lost": 2.0}, "wrong sign"),
        ("on_demand", {"input_lost": 0.9}, "with 10% .* a gain is wrong"),
        ("hardware_timed", {"bridge": stand_in.RE}, "the bridge is on"),
    ],
)
def test_a_board_does_not_close_a_faulty_loop(loop, state, calibrated, timing, fault, words):
    for name, value in fault.items():
        state[name] = value
    with pytest.raises(LoopError, match=rf"not closed. Electrode 0 \(Dev1/ai0\).*{words}"):
        loop.run(board(timing), Controller(Conductance(500e-9, 0.0), calibrated[timing]), 1.0)
    assert SAFE_VOLTS < state["peak"][0] <= (HOLDING + 1.001e-10) / stand_in.COMMAND_GAIN
    assert_safe(state)


def test_each_electrode_is_tested_unless_that_is_turned_off(loop, state, calibrated):
    crossed = NIBoard([headstage(0), replace(headstage(1), output=headstage(2).output)])
    both = [calibrated["hardware_timed"]] * 2
    with pytest.raises(LoopError, match=r"Electrode 1 .*no current reaches"):
        loop.run(crossed, Controller([], both), 0.01)
    assert len(loop.run(crossed, Controller([], both, check_input=False), 0.01)) == 100
