"""acq4-aec check and acq4-aec clamp."""

import json
from contextlib import nullcontext

import numpy as np
import pytest

from acq4_aec.clamp import Conductance, Controller
from acq4_aec.cli import main
from acq4_aec.io._stored.protocol import save_protocol
from acq4_aec.io._stored.run import load_run

pytest.importorskip("psutil")
from tests.loop import stand_in
from tests.loop.wiring import BEFORE_THE_LOOP, assert_safe, inject, settled

pytestmark = pytest.mark.slow

WIRING = ["--input", "Dev1/ai0", "--output", "Dev1/ao0", "--terminal", "rse", "--input-gain", "10"]
BOARD = [*WIRING, "--command-gain", "400"]
QUICK = ["--rate", "5kHz", "--rates", "10kHz", "--duration", "0.5", "--seed", "1"]
CELL = ["--electrode-resistance", "50", "--membrane-resistance", "50"]

TASK = """\
protocol:
    conf:
        duration: 0.2
devices:
    DAQ:
        rate: 20 * kHz
    DynamicClamp1:
        version: 1
        mechanisms: [{'kind': 'Conductance', 'g': %s, 'reversal': -0.05}]
        settings:
            holding: -100 * pA
"""


@pytest.fixture
def command(loop, tmp_path, monkeypatch, capsys):
    """Runs a command with --json, on the loop process that is already warm."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("acq4_aec.rigs.Loop", lambda **_: nullcontext(loop))

    def run(*arguments):
        status = main([*arguments, "--json"])
        return status, json.loads(capsys.readouterr().out)

    return run


def test_check_on_the_virtual_model_cell(command, state):
    status, report = command("check", "--rates", "10kHz", "--duration", "0.5", "--seed", "1")
    assert (status, report["problems"]) == (0, [])
    assert report["conductance"]["measured"] == pytest.approx(0.02, abs=2e-4)
    assert not state["reads"]


def test_check_measures_a_board(command, state):
    state["offset"] = -stand_in.REST * stand_in.INPUT_GAIN + 0.01
    status, report = command("check", *BOARD, *CELL, *QUICK)
    assert (status, report["highest_rate"]) == (0, 10e3)
    assert report["offset"] == pytest.approx(1e-3, abs=2e-5)
    assert report["gain"] == pytest.approx(1, abs=0.005)
    assert report["loop_delay"] == pytest.approx(1.5 * 2e-4, abs=2e-5)
    assert report["conductance"]["measured"] == pytest.approx(0.021, abs=2e-4)
    assert state["output"][0] == 0


def test_check_does_not_close_the_loop_on_a_wrong_gain(command, state):
    inject(state, "wait", stall=5e-4, every=150)
    status, report = command("check", *WIRING, "--command-gain", "2nA", *CELL, *QUICK)
    assert (status, report["conductance"], report["highest_rate"]) == (1, None, None)
    assert report["gain"] == pytest.approx(0.2, abs=0.005)
    assert len(report["problems"]) == 3  # the resting potential, the gain and the rate


def test_clamp_runs_a_task_runner_protocol_and_repeats_its_run(command, state, tmp_path):
    (tmp_path / "shunt").write_text(TASK % "80 * nS", encoding="utf-8")
    status, report = command("clamp", "shunt", "--seed", "1")
    run = load_run(report["output"])
    assert (status, len(run), run.dt) == (0, 4000, 5e-5)
    assert run.truth[2000:].mean() == pytest.approx(settled(80e-9, -0.05, -1e-10), abs=1e-4)
    status, again = command("clamp", report["output"], "--calibration", report["output"])
    assert status == 0
    assert load_run(again["output"]).protocol == run.protocol
    assert not state["reads"]


def test_clamp_tracks_on_request(command, tmp_path):
    (tmp_path / "shunt").write_text(TASK % "80 * nS", encoding="utf-8")
    status, report = command("clamp", "shunt", "--seed", "1", "--track")
    last = load_run(report["output"]).electrode_resistance[-1]
    assert (status, report["findings"]) == (0, [])
    assert report["cells"][0]["last_resistance"] == last == pytest.approx(70e6, rel=0.01)


def test_clamp_on_a_board_keeps_the_data_of_a_failed_run(command, state, calibrated):
    calibration = calibrated["hardware_timed"]
    calibration.save("electrode.ma")
    save_protocol(Controller(Conductance(50e-9, -0.04), calibration), "shunt.json", 1.0)
    inject(state, "read", BEFORE_THE_LOOP + 1000, status=-88709)
    options = ["--calibration", "electrode.ma", "--holding", "100", *BOARD]
    status, report = command("clamp", "shunt.json", *options)
    assert (status, report["timing"]["ending"]) == (1, "driver_error")
    voltage = load_run(report["output"]).voltage
    assert np.mean(voltage[500:]) == pytest.approx(settled(50e-9, -0.04), abs=1e-4)
    assert_safe(state)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (TASK % "open('made', 'w')", BOARD, "would have to be run as code"),
        (TASK % "1e-8", WIRING, "--command-gain"),
        (TASK % "1e-8", [*BOARD, "--real-time"], "is for the virtual rig"),
        (TASK % "1e-8", [*BOARD, "--out", "run.npz"], "suffix .ma"),
        ("devices:\n    Clamp1:\n        mode: 'IC'\n", BOARD, "one DynamicClamp"),
        ('{"mechanisms": [],\n}', BOARD, "line"),
        ('{"mechanisms": []}', BOARD, "duration"),
        ('{"mechanisms": [{"kind": "Conductanse"}], "duration": 1}', BOARD, "unknown kind"),
        ('{"mechanisms": [], "duration": 1, "settings": {"limit": 1}}', BOARD, "no setting"),
    ],
)
def test_mistakes_are_found_before_any_current(command, state, tmp_path, text, options, words):
    (tmp_path / "protocol").write_text(text, encoding="utf-8")
    status, report = command("clamp", "protocol", *options)
    assert status == 1
    assert words in report["error"]
    assert not state["reads"]
    assert [path.name for path in tmp_path.iterdir()] == ["protocol"]
