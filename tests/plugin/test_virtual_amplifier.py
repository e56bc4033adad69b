"""Trees, the h current and the MultiClamp's circuit, from the config and from the dock."""

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import Amplifier, VirtualRig
from tests.plugin.host import column, run
from tests.plugin.test_config import CHANNELS


def test_a_reconstruction_beside_the_config_is_recorded_in_both_modes(manager, load, host_folder):
    (host_folder / "stick.swc").write_text("1 1 0 0 0 10 -1\n2 3 10 0 0 1 1\n3 3 410 0 0 1 2\n")
    cell = {"morphology": "stick.swc", "tau": 0.01, "spine_factor": 2, "rest": -0.06}
    load("VirtualAmplifier", "Other", preset="patch", cell=cell, icHolding=1e-10, **CHANNELS)
    across, along = 2 * 2 * np.pi * 1e-6, 1.5 / (np.pi * 1e-12)  # S/m and Ω/m
    stick = np.sqrt(across / along) * np.tanh(400e-6 * np.sqrt(across * along))
    total = 15e6 + 1 / (4 * np.pi * 1e-10 + stick)
    voltage = column(run(manager, {"mode": "IC"}, name="Other"), "primary")
    assert voltage.mean() == pytest.approx(-0.06 + 1e-10 * total, abs=5e-5)
    current = column(run(manager, {"mode": "VC"}, name="Other"), "primary")
    assert current.mean() == pytest.approx(-0.005 / total, abs=5e-13)


def test_a_preset_takes_other_constants_an_h_current_a_course_and_a_multiclamp(load):
    rig = load(
        "VirtualAmplifier",
        "Other",
        preset="pyramidal",
        electrode={"course": {"times": [0, 10], "resistance": [1, 2]}},
        cell={"tau": 0.03, "h_current": {"conductance": 5e-9}},
        amplifier={"multiclamp": True, "noise": 0},
        **CHANNELS,
    ).rig
    assert (rig.cell.tree.tau, rig.cell.tree.spine_factor) == (0.03, 2)
    assert rig.cell.h_current.conductance == 5e-9
    assert rig.amplifier == Amplifier.multiclamp(noise=0)
    rig.wait(5)
    assert rig.electrode_resistance == pytest.approx(18e6)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"cell": {"spine_factor": 2}}, "no tree"),
        ({"cell": {"morphology": "absent.swc"}}, "absent.swc cannot be read"),
        ({"cell": {"morfology": "pyramidal"}}, "Did you mean 'morphology'"),
        ({"amplifier": {"multiclamp": "700B"}}, "True or False"),
    ],
)
def test_mistakes_are_named(load, config, message):
    with pytest.raises(aec.AECError, match=message):
        load("VirtualAmplifier", "Wrong", **config, **CHANNELS)


def test_the_dock_changes_the_cell_and_the_circuit(amplifier):
    dock = amplifier.deviceInterface(None)
    controls, rig = dock.controls, amplifier.rig
    assert controls["Preset"].currentText() == "sharp"
    controls["Preset"].setCurrentText("pyramidal")
    assert (rig.electrode.resistance, rig.cell) == (12e6, VirtualRig("pyramidal").cell)
    controls["h current"].setValue(8)
    controls["Neutralisation"].setValue(4)
    controls["MultiClamp circuit"].click()
    assert rig.cell.h_current.conductance == pytest.approx(8e-9)
    assert rig.amplifier == Amplifier.multiclamp(neutralisation=4e-12)
    controls["MultiClamp circuit"].click()
    controls["h current"].setValue(0)
    assert (rig.amplifier, rig.cell.h_current) == (Amplifier(neutralisation=4e-12), None)
    controls["Electrode R"].setValue(30)
    assert controls["Preset"].currentText() == ""
    dock.deleteLater()
