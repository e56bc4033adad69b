"""The commands' options for the kind of electrode, the amplifier, and restored spikes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import acq4_aec as aec
from acq4_aec.cli import main
from acq4_aec.rigs import Amplifier, Electrode, VirtualRig
from acq4_aec.stimuli import white_noise

pytestmark = pytest.mark.slow
DT = 5e-5


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_noise(name, rig):
    aec.write(name, rig.record(white_noise(1.5, DT, 3e-10, seed=1), DT))


def test_an_amplifier_measured_in_the_bath_serves_a_neuron(capsys):
    amplifier = Amplifier.multiclamp(lead=1.2e-4)
    pipette = Electrode(resistance=6e6)
    save_noise("bath.npz", VirtualRig("bath", electrode=pipette, amplifier=amplifier, seed=1))
    save_noise("cell.npz", VirtualRig("pyramidal", amplifier=amplifier, seed=1))
    assert main(["calibrate", "bath.npz", "-o", "headstage.ma"]) == 0
    assert "--amplifier" in capsys.readouterr().out
    known = ["--electrode", "patch", "--amplifier", "headstage.ma"]
    assert main(["calibrate", "cell.npz", "-o", "cell.ma", *known]) == 0
    cal = aec.Calibration.load("cell.ma")
    assert cal.settings["electrode"] == "patch"
    assert cal.settings["amplifier"]["lead"][0] == approx(1.2e-4, rel=0.03)
    assert cal.electrode_resistance == approx(12e6, rel=0.08)
    for unfit in ("cell.ma", "absent.ma"):
        assert main(["calibrate", "cell.npz", "--amplifier", unfit]) == 1


def test_compensate_restores_spikes_and_stores_that_it_did():
    rig = VirtualRig(seed=1)
    save_noise("noise.npz", rig)
    rig.cell = replace(rig.cell, spiking=True)
    sweep = rig.simulate(np.repeat([0, 1e-9], 2000), DT)
    aec.write("spikes.npz", sweep.recording)
    assert main(["calibrate", "noise.npz", "-o", "cal.ma"]) == 0
    command = ["compensate", "spikes.npz", "-c", "cal.ma", "--restore-spikes", "-o", "out.ma"]
    assert main([*command, "--bridge"]) == 2
    assert main(command) == 0
    with pytest.warns(aec.AECWarning, match="already compensated"):
        stored = aec.read("out.ma")
    assert stored.provenance["compensation"]["restore_spikes"]
    assert stored.voltage.max() == approx(sweep.filtered_membrane.max(), abs=3e-3)


def test_clamp_calibrates_a_patch_pipette_at_20_khz_and_warns_of_its_error(capsys):
    mechanisms = [{"kind": "Conductance", "g": 3e-7, "reversal": -0.07}]
    Path("shunt.json").write_text(json.dumps({"mechanisms": mechanisms}))
    options = ["--preset", "pyramidal", "--electrode", "patch", "--seed", "1", "--json"]
    assert main(["clamp", "shunt.json", "--duration", "0.05", "-o", "run.ma", *options]) == 0
    printed, cal = capsys.readouterr(), aec.load_run("run.ma").calibration
    assert (cal.settings["electrode"], cal.dt) == ("patch", approx(DT))
    error = json.loads(printed.out)["cells"][0]["conductance_error"]
    assert error == approx(1 / (1 - 3e-7 * cal.resistance_uncertainty) - 1)
    assert ("uncertain by" in printed.err) == (error > 0.1)
