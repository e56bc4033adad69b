"""The stand-in's board as a user would describe it, and ways to watch it."""

import time

import pytest

from acq4_aec.rigs import Headstage, Input, NIBoard, Output
from tests.loop import stand_in

DT, HOLDING = 1e-4, 1e-10
SAFE_VOLTS = HOLDING / stand_in.COMMAND_GAIN
BEFORE_THE_LOOP = 450  # reads: the test pulse, and the warm-up before it and after it
LONG = 100.0  # s; a sweep that no test waits for


def headstage(k=0, holding=HOLDING, passive=False, **output):
    source = Input(channel=f"Dev1/ai{k}", gain=stand_in.INPUT_GAIN, terminal="rse")
    if passive:
        return Headstage(input=source)
    command = Output(channel=f"/Dev1/ao{k}", gain=stand_in.COMMAND_GAIN, **output)
    return Headstage(input=source, output=command, holding=holding)


def board(timing="hardware_timed"):
    return NIBoard([headstage()], timing)


def settled(g, reversal, holding=HOLDING):
    """The membrane potential under a constant conductance, by Ohm's law."""
    return (stand_in.REST / stand_in.RM + g * reversal + holding) / (1 / stand_in.RM + g)


def inject(state, operation, after=0, **fault):
    """Arm a fault for the reads that follow the next `after`."""
    for name, value in fault.items():
        state[name] = value
    state["at"] = state["reads"] + after
    state["operation"] = stand_in.OPERATIONS[operation]


def until(condition, patience=120):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.005)


def until_flowing(state):
    """Wait until a loop has been driving the output well away from its holding value."""
    reads = int(state["reads"]) + BEFORE_THE_LOOP
    until(lambda: state["reads"] > reads + 300 and abs(state["output"][0] - SAFE_VOLTS) > 0.5)


def assert_safe(state):
    assert state["output"][0] == pytest.approx(SAFE_VOLTS, abs=1e-12)
    assert not any(pid and stand_in.alive(int(pid)) for pid in state["owner"])
