"""Slips of key and unit in a protocol, and protocols that are too large."""

import json

import pytest

import acq4_aec as aec
from acq4_aec._errors import AECWarning
from acq4_aec.clamp._protocol import protocol_parts
from acq4_aec.cli import main
from acq4_aec.rigs import Input, Loop, Output, VirtualRig, closed_loop
from tests.clamp.bench import calibration

SHUNT = {"kind": "Conductance", "g": 1e-8, "reversal": -0.075}
LEAK = "I = g * (E - V)"


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        ({"max_current": 1e-10}, "under .settings"),
        ({"maxCurrent": 1e-10}, "'max_current' under"),
        ({"setings": {}}, "mean 'settings'"),
        ({"options": {"holding": 1e-10}}, "'holding' under"),
        ({"Duration": 2}, "mean 'duration'"),
    ],
)
def test_a_misplaced_or_misspelt_key_is_refused(extra, said):
    with pytest.raises(aec.InputError, match=said):
        protocol_parts({"mechanisms": [SHUNT], **extra})


def test_any_other_unknown_key_is_named_and_passed_over():
    with pytest.warns(AECWarning, match="'date' is unknown"):
        assert len(protocol_parts({"mechanisms": [SHUNT], "date": "today", "duration": 1})[0]) == 1


@pytest.mark.parametrize(
    ("mechanism", "said"),
    [
        (aec.Current(200e-9), "ask for 200 nA"),
        (aec.Current(-200e-9, start=3), "ask for -200 nA"),
        (aec.Mechanism(LEAK, g=1e-9, E=-75), "E reaches 75 V"),
    ],
)
def test_what_is_certain_to_trip_is_refused(mechanism, said):
    with pytest.raises(aec.InputError, match=said):
        aec.Controller(mechanism, calibration())


def test_a_current_just_beyond_the_limit_is_refused_if_the_sweep_is_long_enough_to_trip():
    loop = aec.Controller(aec.Current(3e-10), calibration(), max_current=2e-10)
    run = closed_loop(loop, VirtualRig(seed=2), 0.05)
    assert run.tripped is None and run.time_at_limit == pytest.approx(0.0499)
    with pytest.raises(aec.InputError, match="would trip"):
        closed_loop(loop, VirtualRig(), 0.2)
    assert "saturation" in closed_loop(loop.replace(allow_unstable=True), VirtualRig(), 0.2).tripped


@pytest.mark.parametrize(
    ("mechanism", "settings", "said"),
    [
        (aec.ConductanceNoise(tau_e=2.7), {}, "tau_e is 2.7 s.*give 0.0027"),
        ([], {"max_saturation": 100}, "max_saturation is 100 s"),
        ([], {"max_gap": 50}, "max_gap is 50 s"),
        (aec.Current(200e-9, stop=0.005), {}, "ask for 200 nA"),
        (aec.Mechanism(LEAK, g=0, E=-75), {}, "E reaches 75 V"),
    ],
)
def test_an_unlikely_value_is_named(mechanism, settings, said):
    with pytest.warns(AECWarning, match=said):
        aec.Controller(mechanism, calibration(), **settings)


def test_times_beyond_the_sweep_and_a_timeout_in_milliseconds_are_named():
    with pytest.warns(AECWarning, match="start is at 100 s, and the sweep ends at 0.01"):
        closed_loop(
            aec.Controller(aec.Current(1e-10, start=100), calibration()), VirtualRig(), 0.01
        )
    with pytest.warns(AECWarning, match="hang_timeout is 1500 s"):
        Loop(hang_timeout=1500).close()


def test_a_gain_that_no_amplifier_has_is_named(capsys):
    with pytest.warns(AECWarning, match="Dev1/ai0: the input gain is 0.1 V/V"):
        Input(channel="Dev1/ai0", gain=0.1, terminal="rse")
    with pytest.warns(AECWarning, match="Dev1/ao0: the command gain is 400000 pA/V"):
        Output(channel="Dev1/ao0", gain=400e-9)
    # No electrode has an output, so the command stops before it looks for a board.
    wiring = "--input Dev1/ai0 --output none --terminal rse --input-gain 0.1 --command-gain 400"
    assert main(["check", *wiring.split()]) == 1
    assert capsys.readouterr().err.count("input gain is 0.1 V/V") == 1


@pytest.mark.parametrize("depth", [600, 5000])
def test_the_command_names_slips_and_refuses_deep_protocols(tmp_path, capsys, depth):
    path = tmp_path / "p.json"
    nested = '{"kind": "Conductance", "reversal": 0, "g": ' * depth + "0" + "}" * depth
    path.write_text(f'{{"duration": 1, "mechanisms": [{nested}]}}')
    assert main(["clamp", str(path)]) == 1 and "50" in capsys.readouterr().err
    path.write_text(json.dumps({"duration": 1, "mechanisms": [SHUNT]}))
    assert main(["clamp", str(path), "--holding", "-0.1", "--rate", "10", "-o", "run.txt"]) == 1
    said = capsys.readouterr().err
    assert "--holding is -0.1 pA" in said and "--rate is 10 Hz" in said
    assert main(["clamp", str(path), "--blank", "100", "102"]) == 1
    assert "blind from 100 to 102 s" in capsys.readouterr().err


def test_too_many_mechanisms_and_too_long_a_chain_are_refused():
    with pytest.raises(aec.InputError, match="500 mechanisms, and this one has 3000"):
        protocol_parts({"mechanisms": [SHUNT] * 3000})
    source = 0.0
    with pytest.raises(aec.InputError, match="50 deep"):
        for _ in range(600):
            source = aec.Mechanism("out = x", x=source)
