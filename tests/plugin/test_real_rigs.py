"""The real rigs' configs and what ``setup`` prints, in ACQ4 as far as it goes without hardware."""

import re
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from acq4_aec import stimuli
from acq4_aec.cli import main
from tests.cli.pasting import paste
from tests.plugin.hardware import Commander, Wires, multiclamp_driver
from tests.plugin.host import column, entry, rms, wait_until
from tests.plugin.task_runner import assert_same_current, fast_forward, load_protocol, record

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "config_examples"
AXOPATCH = """\
devices:
    Clamp2:
        driver: 'AxoPatch200'
        ModeChannel: {'device': 'DAQ', 'channel': '/Dev1/ai13', 'type': 'ai'}
        GainChannel: {'device': 'DAQ', 'channel': '/Dev1/ai14', 'type': 'ai'}
        LPFChannel: {'device': 'DAQ', 'channel': '/Dev1/ai15', 'type': 'ai'}
        Command: {'device': 'DAQ', 'channel': '/Dev1/ao1', 'type': 'ao'}
        ScaledSignal: {'device': 'DAQ', 'channel': '/Dev1/ai1', 'type': 'ai'}
    DAQ:
        driver: 'NiDAQ'
"""


@pytest.fixture
def hardware(manager, monkeypatch):
    import acq4.drivers
    from acq4.devices.MultiClamp import multiclamp

    driver = multiclamp_driver()
    monkeypatch.setitem(sys.modules, "acq4.drivers.MultiClamp", driver)
    monkeypatch.setattr(acq4.drivers, "MultiClamp", driver, raising=False)
    monkeypatch.setattr(multiclamp, "time", SimpleNamespace(time=time.time, sleep=lambda s: None))
    monkeypatch.setattr(Commander, "setParams", lambda mc, p: mc.params.update(p), raising=False)
    telegraphs = {"/Dev1/ai13": 2.0, "/Dev1/ai14": 4.0, "/Dev1/ai15": 8.0}
    daq = manager.getDevice("DAQ").n
    monkeypatch.setattr(daq, "readAnalogSample", lambda name, **_: telegraphs.get(name, 0.0))
    fast_forward(manager, monkeypatch)


def beside_the_virtual_rig(name):
    """An example's text, with names and channels that the session's rig does not use."""
    text = (EXAMPLES / name / "default.cfg").read_text(encoding="utf-8")
    text = re.sub(r"(/Dev1/a[io])(\d)", lambda m: f"{m[1]}{int(m[2]) + 1}", text)
    return text.replace("Amplifier", "Real").replace("Clamp1", "Clamp2")


@pytest.mark.parametrize(
    ("rig", "amps_per_volt", "gain"),
    [("multiclamp", 4e-10, 20), ("axoclamp", 1e-9, 10), ("axopatch", 2e-9, 10)],
)
def test_rig_loads_and_runs_its_protocols(
    manager, load, hardware, outputs, monkeypatch, tmp_path, capfd, rig, amps_per_volt, gain
):
    wires = Wires(monkeypatch, outputs, amps_per_volt, gain)
    config = tmp_path / "default.cfg"
    config.write_text(AXOPATCH if rig == "axopatch" else beside_the_virtual_rig(rig))
    assert main(["setup", str(config), "--out", str(tmp_path / "protocols")]) == 0
    assert paste(capfd.readouterr().out) == (4 if rig == "axopatch" else 0)
    config.write_text(config.read_text().replace("DynamicClamp:", "DynamicClamp2:"))
    # The session's Manager reads the file as at start-up, keeping its own mock DAQ.
    for name, value in {"disableDevs": ["DAQ"], "config": {}, "definedModules": {}}.items():
        monkeypatch.setattr(manager, name, value)
    monkeypatch.setattr(manager, "configFile", None)
    manager.readConfig(str(config))
    manager.definedModules.setdefault("Task Runner", {"module": "TaskRunner"})
    clamp, storage = manager.getDevice("Clamp2"), manager.dirHandle(str(tmp_path))
    clamp.setHolding("IC", -5e-11)

    runner, _ = load_protocol(manager, tmp_path / "protocols/calibration", "Clamp2")
    runner.protoStateGroup.setState({"duration": 0.6})
    record(runner, storage, "Clamp2")
    assert clamp.calibration.electrode_resistance == pytest.approx(70e6, rel=0.02)

    runner, dock = load_protocol(manager, tmp_path / "protocols/steps", "Clamp2")
    dock.panel.restore({"stimulus": {"kind": "ou_noise"}})
    wait_until(lambda: dock.preview.curves)
    sweep = record(runner, storage, "Clamp2")[-1].read()
    rest = column(sweep, "command") - stimuli.regenerate(entry(sweep)["stimulus"])
    assert_same_current(rest[[0, 6000]], [-5e-11, 1.5e-10])
    assert rms(column(sweep, "primary") - wires.truth.filtered_membrane) < 4e-4
