"""Rig configs: the example, and mistakes."""

import pytest

import acq4_aec as aec
from tests.plugin.host import column, run

CHANNELS = {
    "commandChannel": {"device": "DAQ", "channel": "/Dev1/ao1"},
    "primaryChannel": {"device": "DAQ", "channel": "/Dev1/ai1"},
}


@pytest.mark.parametrize(
    ("driver", "config", "message"),
    [
        ("AECClamp", {}, "needs the key 'clamp'"),
        ("AECClamp", {"clamps": "Amplifier"}, "'clamps'. Did you mean 'clamp'"),
        ("AECClamp", {"clamp": "Amp"}, "'Amp', but no such device.*Amplifier"),
        ("AECClamp", {"clamp": "DAQ"}, "cannot wrap 'DAQ'"),
        ("AECClamp", {"clamp": "Amplifier", "calibration": {"rat": 1}}, "'rat'"),
        ("AECClamp", {"clamp": "Amplifier", "enabled": "no"}, "enabled must be True or False"),
        ("AECClamp", {"clamp": "Amplifier", "primaryChannel": "Vm"}, "only for a DAQGeneric"),
        ("VirtualAmplifier", {}, "'commandChannel'"),
        ("VirtualAmplifier", {**CHANNELS, "preset": "blunt"}, "'blunt'"),
        ("VirtualAmplifier", {**CHANNELS, "cell": {"resistence": 1}}, "'resistence'"),
        ("VirtualAmplifier", {**CHANNELS, "electrode": {"resistance": 70}}, "ohms"),
    ],
)
def test_mistake_is_named_and_leaves_no_device(manager, load, driver, config, message):
    with pytest.raises(aec.AECError, match=message):
        load(driver, "Wrong", **config)
    assert "Wrong" not in manager.listDevices()


def test_circuit_comes_from_the_config(manager, load):
    cell = {"rest": -0.06, "dendrite": {"resistance": 180e6, "coupling": 20e6}}
    load("VirtualAmplifier", "Other", preset="patch", cell=cell, icHolding=1e-10, **CHANNELS)
    result = run(manager, {"mode": "IC"}, name="Other")
    assert column(result, "primary").mean() == pytest.approx(-0.06 + 1e-10 * 115e6, abs=5e-5)


def test_example_has_its_modules(manager):
    manager.loadDefinedModule("Data Manager")
    assert "Data Manager" in manager.listModules()
    loop = {"PartnerAmplifier", "Partner", "DynamicClamp", "Stimulator", "Thermometer"}
    assert {"DAQ", "Amplifier", "Clamp1", *loop} == set(manager.listDevices())
