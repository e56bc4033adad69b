import json
import os
import subprocess
import sys

import pytest
from matplotlib import image

from acq4_aec.cli import main
from acq4_aec.rigs import VirtualRig

pytestmark = pytest.mark.slow

WITHOUT_HOST_OR_QT = """
import sys
sys.modules.update(dict.fromkeys(["acq4", "pyqtgraph", "PyQt5", "matplotlib.pyplot"]))
from acq4_aec.cli import main
sys.exit(main(sys.argv[1:]))
"""


def test_demo_needs_no_display_host_or_unicode_console(tmp_path):
    out = tmp_path / "new" / "folder"
    environment = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "MPLBACKEND")}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_HOST_OR_QT, "demo", "--out", str(out)],
        env={**environment, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
        encoding="ascii",
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    assert "70 MOhm" in done.stdout
    assert "Bridge balance" in done.stdout
    assert "12 MOhm" in done.stdout.partition("Virtual rig 'pyramidal'")[2]
    for stem in ("demo", "demo_pyramidal"):
        for name in ("calibration", "comparison", "dynamic_clamp"):
            assert image.imread(out / f"{stem}_{name}.png").std() > 0.1


@pytest.mark.parametrize(
    ("preset", "resistance"), [("sharp", 70e6), ("patch", 15e6), ("pyramidal", 12e6)]
)
def test_demo_reports_errors_against_the_truth(tmp_path, capsys, preset, resistance):
    (tmp_path / "demo_comparison.png").write_bytes(b"an earlier run")
    assert main(["demo", "--out", str(tmp_path), "--preset", preset, "--seed", "3", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["true"]["electrode_resistance"] == resistance
    assert report["electrode_resistance"] == pytest.approx(resistance, rel=0.02)
    assert 6 <= report["spikes"] <= 40
    error = report["rms_error_between_spikes"]
    assert 0.9e-4 < error["aec"] < 2e-4 < error["bridge"] < error["raw"]
    clamped = report["dynamic_clamp"]
    assert clamped["tripped"] is None
    assert clamped["rms_error"] < 0.03 * clamped["voltage_sd"]
    if preset == "sharp":
        tracked, fixed = (report["tracking"][name] for name in ("tracked", "fixed"))
        assert tracked["tripped"] is None
        assert tracked["rms_error"] < 5e-4 < 2e-3 < fixed["rms_error"]
        assert (tmp_path / "demo_tracking.png").exists()
    assert all(image.imread(path).size for path in report["figures"])


def test_demo_offers_every_preset(capsys):
    assert main(["demo", "--help"]) == 0
    assert ",".join(VirtualRig.PRESETS) in capsys.readouterr().out


def test_demo_names_a_bad_folder_or_seed(tmp_path, capsys):
    taken = tmp_path / "notes.txt"
    taken.write_bytes(b"kept")
    assert main(["demo", "--out", str(taken)]) == 1
    assert "cannot be used as a folder" in capsys.readouterr().err
    assert taken.read_bytes() == b"kept"
    assert main(["demo", "--out", str(tmp_path), "--seed", "-1"]) == 1
    assert "seed" in capsys.readouterr().err
