"""``acq4-aec setup``, judged by the parser that ACQ4 itself uses; and the demos' windows."""

import json
import re
import shutil
from pathlib import Path

import pytest
from pyqtgraph import configfile

from acq4_aec.cli import main
from acq4_aec.cli._demo import windows as _demo_windows
from tests.cli.pasting import paste

EXAMPLES = Path(__file__).parents[2] / "config_examples"
DEVICES = """\
Board:
  driver: 'NiDAQ'   # 5 µs
  defaultAIRange: [-10, \\
     10]
Clamp1:  # left
  driver: 'MultiClamp'
  config:
    primaryChannel: {'device': 'Board', 'channel': '/Dev1/ai0'}
    vcHolding: -65*mV

# Old:
#   driver: 'MultiClamp'
Sharp: readConfigFile('sharp.cfg')
Shutter:
  driver: 'DAQGeneric'
  channels:
    open: {'device': 'Board', 'type': 'do'}
Pipette:
  driver: 'PatchPipette'
  clampDevice: 'Clamp1'
"""
SHARP = """\
driver: 'DAQGeneric'
channels:
    Im: {'device': 'Board', 'type': 'ai', 'units': 'A'}
    Vm: {'device': 'Board', 'type': 'ai', 'units': 'V', 'scale': 100*mV/V}
    Icmd: {'device': 'Board', 'type': 'ao', 'units': 'A'}"""
INCLUDE = "devices: readConfigFile('rig/' + 'devices.cfg')\n"
ONE = "devices:\n    DAQ:\n        driver: 'NiDAQ'\n    Amp:\n        driver: 'AxoPatch200'\n"
ONE += "        ScaledSignal: {'device': 'DAQ'}"


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(configfile, "GLOBAL_PATH", None)
    (tmp_path / "rig").mkdir()
    (tmp_path / "rig/devices.cfg").write_bytes(DEVICES.replace("\n", "\r\n").encode())
    (tmp_path / "rig/sharp.cfg").write_text(SHARP)
    (tmp_path / "default.cfg").write_text(INCLUDE)
    return tmp_path / "default.cfg"


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("[!.]*") if p.is_file()}


@pytest.mark.parametrize(
    ("head", "imports", "modules"),
    [
        ("", [], []),
        ("imports: 'lab'\nmodules:\n", ["lab"], []),
        ("imports: ['a'] + ['b']\nmodules:\n  Log:\n    module: 'Console'\n", ["a", "b"], ["Log"]),
    ],
)
def test_pasted_lines_wrap_every_amplifier(rig, capsys, head, imports, modules):
    rig.write_text(head + INCLUDE)
    before = contents(rig.parent)
    assert main(["setup", str(rig)]) == 0
    assert before.items() <= contents(rig.parent).items()
    assert paste(capsys.readouterr().out) == 6

    config = configfile.readConfigFile(str(rig))
    assert config["imports"] == [*imports, "acq4_aec.plugin"]
    assert list(config["modules"]) == [*modules, "AEC Calibration"]
    devices = config["devices"]
    order = ["Board", "Clamp1Amplifier", "Clamp1", "SharpAmplifier", "Sharp", "Shutter", "Pipette"]
    assert [name for name in devices if name in order] == order
    assert devices["Clamp1"] == {"driver": "AECClamp", "clamp": "Clamp1Amplifier"}
    assert devices["Clamp1Amplifier"]["config"]["vcHolding"] == pytest.approx(-0.065)
    assert devices["Sharp"]["primaryChannel"] == "Vm"
    assert devices["DynamicClamp"] == {"driver": "DynamicClamp", "clamps": ["Clamp1", "Sharp"]}
    assert list(devices).index("DynamicClamp") > list(devices).index("Sharp")
    assert (rig.parent / "aec_protocols/DynamicClamp/coupled_cells").exists()
    protocol = configfile.readConfigFile(str(rig.parent / "aec_protocols/Sharp/steps"))
    assert list(protocol["devices"]) == ["Board", "Sharp"]
    assert list(protocol["devices"]["Sharp"]["channels"]) == ["Vm", "Icmd"]

    assert main(["setup", str(rig), "--json"]) == 0
    again = json.loads(capsys.readouterr().out)
    assert again["edits"] == again["kept"] == []


def test_rig_that_has_aec_gains_the_dynamic_clamp(rig, capsys):
    rig.write_text(ONE + "\n    Clamp1:\n        driver: 'AECClamp'\n        clamp: 'Amp'\n")
    main(["setup", str(rig)])
    paste(capsys.readouterr().out)
    devices = configfile.readConfigFile(str(rig))["devices"]
    assert list(devices) == ["DAQ", "Amp", "Clamp1", "DynamicClamp"]
    assert devices["DynamicClamp"]["clamps"] == ["Clamp1"]


def test_amplifier_on_the_last_line(rig, capsys):
    rig.write_text(ONE)
    main(["setup", str(rig)])
    paste(capsys.readouterr().out)
    config = configfile.readConfigFile(str(rig))
    assert config["devices"]["Amp"]["clamp"] == "AmpAmplifier"
    assert config["modules"] == {"AEC Calibration": {"module": "AECCalibration"}}


@pytest.mark.parametrize("task_dir", [None, "lab/tasks"])
def test_second_run_finds_the_protocols_where_they_were_moved(rig, capsys, monkeypatch, task_dir):
    runner = (
        f"modules:\n  Tasks:\n    module: 'TaskRunner'\n    config: {{'taskDir': {task_dir!r}}}\n"
    )
    rig.write_text(runner * bool(task_dir) + INCLUDE)
    (tasks := rig.parent / (task_dir or "protocols")).mkdir(parents=True)
    (tasks / "steps").write_text("the lab's own")
    main(["setup", str(rig)])
    paste(printed := capsys.readouterr().out)
    assert "Move that folder" in printed
    shutil.move("aec_protocols", tasks / "AEC")
    (tasks / "AEC/Sharp/steps").write_text("edited")
    (tasks / "AEC/Sharp/linearity").unlink()
    monkeypatch.chdir("rig")
    before = contents(rig.parent)
    assert main(["setup", str(rig)]) == 0
    printed = capsys.readouterr().out
    assert contents(rig.parent) == before and not Path("aec_protocols").exists()
    assert "Move" not in printed and str(tasks / "AEC" / "Sharp") in printed


@pytest.mark.parametrize(("driver", "mock"), [("MockClamp", False), ("MultiClamp", True)])
def test_mock_hardware_is_offered_no_dynamic_clamp(rig, capsys, driver, mock):
    text = ONE.replace("AxoPatch200", driver).replace("ScaledSignal", "primaryChannel")
    rig.write_text(text.replace("'NiDAQ'", f"'NiDAQ'\n        mock: {mock}"))
    assert main(["setup", str(rig)]) == 0
    paste(printed := capsys.readouterr().out)
    assert "cannot run a dynamic clamp" in printed
    assert list(configfile.readConfigFile(str(rig))["devices"]) == ["DAQ", "AmpAmplifier", "Amp"]
    assert Path("aec_protocols/steps").exists() and not Path("aec_protocols/DynamicClamp").exists()


OLD_FORM = """\
devices:
    DAQ:
        driver: 'NiDAQ'
    Clamp1:
        driver: 'MultiClamp'
        config:
            commandChannel: 'DAQ', '/Dev1/ao0'
            primaryChannel: 'DAQ', '/Dev1/ai0', 'NRSE'
    Sharp:
        driver: 'DAQGeneric'
        config:
            Vm:
                channel: 'DAQ', '/Dev1/ai1'  # 10 Vm
                type: 'ai'
                units: 'V'
            Icmd:
                type: 'ao'
                units: 'A'
                channel: 'DAQ', '/Dev1/ao1'
"""


def test_old_form_of_a_channel_is_read_and_rewritten(rig, capsys):
    rig.write_text(OLD_FORM)
    assert main(["setup", str(rig)]) == 0
    paste(capsys.readouterr().out)
    devices = configfile.readConfigFile(str(rig))["devices"]
    clamp, sharp = (devices[f"{name}Amplifier"]["config"] for name in ("Clamp1", "Sharp"))
    assert clamp["commandChannel"] == {"device": "DAQ", "channel": "/Dev1/ao0", "type": "ao"}
    assert clamp["primaryChannel"]["mode"] == "NRSE"
    assert sharp["Icmd"] == {"device": "DAQ", "channel": "/Dev1/ao1", "type": "ao", "units": "A"}
    assert devices["DynamicClamp"]["clamps"] == ["Clamp1", "Sharp"]
    main(["setup", str(rig), "--json"])
    assert json.loads(capsys.readouterr().out)["edits"] == []


def test_nothing_is_evaluated_or_overwritten(rig, capsys):
    rig.write_bytes(b"# 5 \xb5s\nnote: open('ran', 'w')\n" + INCLUDE.encode())
    Path("out").mkdir()
    Path("out/steps").write_text("mine")
    assert main(["setup", str(rig), "--amplifier", "Sharp", "--out", "out"]) == 0
    assert "Kept your own" in capsys.readouterr().out
    assert Path("out/steps").read_text() == "mine"
    assert Path("out/calibration").exists()
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (INCLUDE, ["--amplifier", "Clamp"], "Did you mean 'Clamp1'"),
        (INCLUDE, ["--amplifier", "Pipette"], "is a PatchPipette"),
        (INCLUDE, ["--primary-channel", "Im"], "called 'Im'. Choose one of ['Vm']"),
        ("devices: readConfigFile('gone.cfg')", [], "'gone.cfg'"),
        ("devices: readConfigFile('default.cfg')", [], "includes itself"),
        ("devices:\n    A:\n  B:", [], "line 3"),
        ("devices:\n    DAQ:\n        driver: 'NiDAQ'", [], "no amplifier"),
        (ONE.replace("'DAQ'}", "'Daq'}"), [], "names a DAQ 'Daq'"),
        (SHARP, [], "no 'devices' section"),
    ],
)
def test_mistake_is_named(rig, capsys, text, flags, message):
    rig.write_text(text)
    assert main(["setup", str(rig), *flags]) == 1
    assert message in capsys.readouterr().err
    assert not Path("aec_protocols").exists()


def test_the_virtual_rigs_protocols_are_what_setup_writes(tmp_path, capsys):
    """After a change: delete the protocols, and run setup on the example as below."""
    config = str(EXAMPLES / "virtual" / "default.cfg")
    main(["setup", config, "--amplifier", "Amplifier", "--out", str(tmp_path), "--json"])
    assert json.loads(capsys.readouterr().out)["edits"] == []
    assert (tmp_path / "DynamicClamp/shunt").exists()
    for path in contents(tmp_path):
        assert (EXAMPLES / "virtual/protocols" / path).read_text() == (tmp_path / path).read_text()


@pytest.mark.parametrize("name", ["multiclamp", "axoclamp"])
def test_a_real_rig_gets_its_protocols_as_its_config_says(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(EXAMPLES / name, tmp_path / name))
    (command,) = re.findall(r"(?m)^# +acq4-aec (setup .*)", Path("default.cfg").read_text("utf-8"))
    assert not Path("protocols").exists()
    assert main(command.split()) == 0
    printed = capsys.readouterr().out
    assert "already has all" in printed and "Move that folder" not in printed
    assert Path("protocols/steps").is_file() and Path("protocols/DynamicClamp/shunt").is_file()


def test_demo_runs_acq4_on_a_copy(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(_demo_windows, "find_spec", lambda name: True)
    monkeypatch.setattr("subprocess.call", lambda command, cwd: calls.append(command) or 0)
    arguments = ["demo", "--acq4", "--preset", "patch", "--seed", "3", "--out", str(tmp_path)]
    assert main(arguments) == 0
    config = Path(calls[0][calls[0].index("-c") + 1])
    assert calls[0][-6:] == ["-m", "Data Manager", "-m", "Task Runner", "-m", "AEC Calibration"]
    assert config.is_relative_to(tmp_path.resolve())
    assert contents(config.parent / "protocols") == contents(EXAMPLES / "virtual/protocols")
    amplifier = configfile.readConfigFile(str(config))["devices"]["Amplifier"]
    assert (amplifier["preset"], amplifier["seed"]) == ("patch", 3)
    assert "electrode" not in amplifier
    module = configfile.readConfigFile(str(config))["modules"]["AEC Calibration"]
    assert module["config"] == {"arrangeWindows": True}

    for path in (config, config.parent / "protocols/steps"):
        path.write_text("mine: 1")
    main(arguments)
    assert config.read_text() == (config.parent / "protocols/steps").read_text() == "mine: 1"


@pytest.mark.parametrize(
    ("flag", "installed", "message"),
    [
        ("--acq4", {"PyQt5"}, "needs ACQ4"),
        ("--gui", set(), "needs Qt"),
        ("--gui", {"PyQt5"}, "no display"),
    ],
)
def test_demo_says_what_is_missing(flag, installed, message, monkeypatch, capsys):
    monkeypatch.setattr(_demo_windows, "find_spec", lambda name: name in installed or None)
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert main(["demo", flag]) == 1
    assert message in capsys.readouterr().err
