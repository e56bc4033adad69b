"""The module's analysis view in real ACQ4: select in the Data Manager, press Run, reopen."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec._batch import fit_file
from acq4_aec._batch.analyses import ANALYSES
from acq4_aec.clamp import ConductanceNoise, Controller, SquareWave
from acq4_aec.io import _files
from acq4_aec.rigs import VirtualRig, closed_loop
from tests.plugin.host import process_events, read_compensated, run, step, wait_until

pytestmark = pytest.mark.slow

DT = 1e-4
NOISE = stimuli.ou_noise(0.5, DT, 2e-10, 3e-3, seed=1)


@pytest.fixture
def view(manager, folder):
    manager.getModule("Data Manager")
    module = manager.getModule("AEC Calibration")
    module.panel.tabs.setCurrentWidget(module.analysis)
    return module.analysis


def settle(view):
    view.refresh()
    wait_until(lambda: not view.busy)


def select(manager, view, handle):
    tree = manager.getModule("Data Manager").ui.fileTreeWidget
    tree.rebuildTree()
    tree.select(handle)
    wait_until(lambda: view.path == Path(handle.name()) and not view.busy)


def press(view, analysis):
    view.choice.setCurrentRow(list(ANALYSES).index(analysis))
    assert view.run.isEnabled() and view.run.isVisible(), view.report.toPlainText()
    view.run.click()
    settle(view)
    return view.report.toPlainText()


def applying(view):
    return {name for name, (applies, _) in view.selected.verdicts.items() if applies}


def record(manager, location, name, command=NOISE):
    directory = location.mkdir(name)
    run(manager, command, store=directory)
    return directory


def save_run(folder, mechanisms, duration, **settings):
    rig = VirtualRig("sharp", seed=0)
    cal = aec.calibrate(rig.record(stimuli.white_noise(2, DT, 1e-9, seed=1), DT))
    directory = folder.mkdir("clamp_000")
    sweep = closed_loop(Controller(mechanisms, cal, **settings), rig, duration)
    aec.save_run(sweep, Path(directory.name(), "Clamp1.ma"))
    return directory


def test_a_fit_is_stored_indexed_and_viewable(manager, view, folder):
    from acq4.analysis.dataModels import PatchEPhys
    from pyqtgraph.configfile import readConfigFile

    sweep = record(manager, folder, "noise_000")
    location = Path(sweep.name())
    before = (location / "Clamp1.ma").read_bytes()
    select(manager, view, sweep["Clamp1.ma"])
    assert "0.5 s at 10 kHz" in view.heading.text() and applying(view) == {"fit", "spikes"}
    assert "not white noise" in view.report.toPlainText() and view.view.preview.isVisible()
    view.form.length.setValue(0.25)
    view.form.restore.setChecked(True)
    assert "AEC_Clamp1_fit_000" in press(view, "fit") and not view.view.picture.image.isNull()

    names = {f"AEC_Clamp1_fit_000{end}" for end in (".ma", ".json", "_fit.png")}
    assert set(sweep.ls()) == {"Clamp1.ma", *names}
    index = readConfigFile(str(location / ".index"))
    viewer = manager.getModule("Data Manager").ui.dataViewWidget
    for name in names:
        assert index[name]["electrode_resistance"] == pytest.approx(70e6, rel=0.05)
        assert not PatchEPhys.isClampFile(sweep[name])
        viewer.setCurrentFile(sweep[name])
        assert bool(viewer._widgets) != name.endswith(".json")
    assert PatchEPhys.getClampFile(sweep) is sweep["Clamp1.ma"]
    stored = read_compensated(location / "AEC_Clamp1_fit_000.ma")
    np.testing.assert_array_equal(stored.raw, aec.read(location).voltage)
    content = json.loads((location / "AEC_Clamp1_fit_000.json").read_text(encoding="ascii"))
    assert content["settings"] == {
        "window": 0.25,
        "p": 0.5,
        "model": "auto",
        "electrode": None,
        "amplifier": None,
        "restore_spikes": True,
    }

    # The fit now serves the other analyses of the raw sweep, and nothing is ever replaced.
    select(manager, view, sweep)
    assert "conductances" in applying(view)
    assert "fitted in AEC_Clamp1_fit_000.ma" in press(view, "spikes")
    assert view.outcomes[0].values["spikes"] == 0
    assert "AEC_Clamp1_spikes_001" in press(view, "spikes")
    assert (location / "Clamp1.ma").read_bytes() == before

    select(manager, view, sweep["AEC_Clamp1_fit_000_fit.png"])
    assert view.outcomes[0].values == content["values"] and not view.run.isEnabled()
    assert not view.view.picture.image.isNull()


def test_a_sequence_carries_on_past_bad_sweeps(manager, view, folder):
    sequence = folder.mkdir("noise_000")
    for name in ("000", "001"):
        record(manager, sequence, name)
    Path(sequence["000"]["Clamp1.ma"].name()).write_bytes(b"cut short")
    select(manager, view, sequence)
    record(manager, sequence, "002", np.zeros(600))  # The sequence is still growing.
    text = press(view, "fit")
    assert "1 of 3 sweeps analysed" in text and "damaged" in text and "never changes" in text
    name = "AEC_Clamp1_fit_summary_000.json"
    assert sequence[name].info()["electrode_resistance"] == pytest.approx(70e6, rel=0.05)
    rows = json.loads(Path(sequence[name].name()).read_bytes())["result"]["sweeps"]
    assert [row["error"] is None for row in rows] == [False, True, False]
    assert sequence["001"].isManaged(rows[1]["record"])
    assert sequence.subDirs() == ["000", "001", "002"]
    view.view.outcomes.setCurrentIndex(1)
    assert view.report.verdict == "failed" and view.view.picture.image.isNull()


@pytest.mark.parametrize("how", ["button", "escape", "close"])
def test_cancelling_stores_nothing_of_the_sweep_in_hand(manager, view, folder, monkeypatch, how):
    sweep, reached, release = record(manager, folder, "a"), threading.Event(), threading.Event()
    fit = fit_file.fit_sweeps

    def held(*args, **options):
        reached.set()
        assert release.wait(60)
        return fit(*args, **options)

    monkeypatch.setattr(fit_file, "fit_sweeps", held)
    select(manager, view, sweep)
    view.run.click()
    wait_until(reached.is_set)
    module = manager.getModule("AEC Calibration")
    assert view.progress.isVisible() and module.panel.calibrate.isEnabled()
    {"button": view.cancel.click, "escape": manager.sigAbortAll.emit, "close": module.quit}[how]()
    release.set()
    view.worker._thread.join(60)
    if how != "close":
        settle(view)
        assert "Cancelled" in view.report.toPlainText() and view.run.isEnabled()
    assert sweep.ls() == ["Clamp1.ma"]


def test_injected_beside_recovered_conductances(manager, view, folder):
    given = {"ge0": 20e-9, "gi0": 60e-9, "sigma_e": 5e-9, "sigma_i": 15e-9}
    noise = ConductanceNoise(**given, reversal_i=-0.08, tau_i=8e-3, seed=3)
    directory = save_run(folder, noise, 2.5, junction_potential=0.01)
    select(manager, view, directory)
    assert applying(view) == {"spikes", "conductances", "theory"}
    assert "ConductanceNoise" in view.heading.text()
    assert "injected" in press(view, "conductances") and view.view.pages.count() == 2
    file = directory["AEC_Clamp1_conductances_000.json"]
    for name, value in given.items():
        assert file.info()[f"injected_{name}"] == pytest.approx(value, rel=0.15)
        allowed = 0.25 if name.startswith("sigma") else 0.05
        assert file.info()[name] == pytest.approx(file.info()[f"injected_{name}"], rel=allowed)
    stored = json.loads(Path(file.name()).read_bytes())["result"]
    sweep = aec.load_run(directory["Clamp1.ma"].name()).recording
    estimate = aec.ConductanceEstimate.from_dict(stored, sweep)
    assert (estimate.settings["reversal_i"], estimate.settings["tau_i"]) == (-0.08, 8e-3)
    assert "Agrees with theory" in press(view, "theory")
    assert view.outcomes[0].result["kind"] == "conductance_noise"


def test_the_cell_is_typed_or_from_the_membrane_test(manager, view, folder, amplifier):
    wave = SquareWave(g_e=50e-9, g_i=50e-9, frequency=50, reversal_e=-0.06, reversal_i=-0.08)
    select(manager, view, save_run(folder, wave, 0.5))
    form, true = view.form, amplifier.rig.cell
    form.cell.setCurrentText("Last membrane test")
    assert "No membrane test" in press(view, "theory")
    form.cell.setCurrentText("Typed")
    assert "Type the quiet cell's" in press(view, "theory")
    wrong = true.resistance / 1e6, 3 * true.capacitance * 1e12, true.rest * 1e3
    for field, value in zip(form.typed, wrong, strict=True):
        field.setValue(value)
    assert "Departs from theory" in press(view, "theory") and view.report.verdict == "failed"
    assert view.outcomes[0].settings["cell"]["leak"] == pytest.approx(1 / true.resistance)

    panel = manager.getModule("AEC Calibration").panel
    panel.main.expert.rate.setValue(10)
    panel.bench.choice.setCurrentRow(1)
    panel.bench.fields["Membrane test"]["repeats"].setValue(2)
    panel.bench.run.click()
    wait_until(lambda: not panel.worker.busy)
    form.cell.setCurrentText("Last membrane test")
    assert "Agrees with theory" in press(view, "theory")
    assert view.outcomes[0].result["kind"] == "square_wave"
    assert form.typed[1].get() == pytest.approx(true.capacitance, rel=0.15)


def test_white_noise_in_a_read_only_folder_still_shows(
    manager, calibrated, view, folder, monkeypatch
):
    def read_only(path, mode="r", **options):
        # Permissions would not bind an administrator.
        if "x" in mode:
            raise PermissionError(13, "Permission denied")
        return open(path, mode, **options)

    sweep = record(manager, folder, "white_000", stimuli.white_noise(1.0, DT, 1e-9, seed=4))
    monkeypatch.setattr(_files, "open", read_only, raising=False)
    select(manager, view, sweep)
    text = press(view, "theory")
    assert "Agrees with theory" in text and "cannot be written (Permission denied)" in text
    assert not view.view.picture.image.isNull() and sweep.ls() == ["Clamp1.ma"]


def test_it_says_why_a_selection_has_nothing_to_analyse(manager, view, folder):
    clamped = folder.mkdir("vc_000")
    run(manager, {"mode": "VC", "command": step(0.01, -0.065)}, store=clamped)
    notes = folder.writeFile(np.zeros((4, 4), np.uint8), "photo.png", fileType="ImageFile")
    for handle, words in (
        (clamped, "voltage-clamp"),
        (notes, "unsupported format"),
        (folder.mkdir("cell_000"), "no sweeps of its own"),
    ):
        select(manager, view, handle)
        assert words in view.report.toPlainText() and not view.run.isEnabled()
    manager.unloadModule("Data Manager")
    process_events()
    settle(view)
    assert "Data Manager" not in manager.modules


def test_a_browsed_abf_file(view, recordings, tmp_path_factory, monkeypatch):
    from acq4.util import Qt

    pytest.importorskip("pyabf")
    location = tmp_path_factory.mktemp("elsewhere")
    path = shutil.copy(recordings / "abf" / "File_axon_5.abf", location)
    monkeypatch.setattr(Qt.QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    view.browse.menu().actions()[0].trigger()
    settle(view)
    assert "Axon binary file: 9 sweeps" in view.heading.text()
    view.sweep.setValue(8)
    view.form.checks.setChecked(False)
    press(view, "spikes")
    above = aec.read(path, sweep=8).voltage > 0
    assert view.outcomes[0].values["spikes"] == np.sum(above[1:] & ~above[:-1]) > 0
    assert (location / "AEC_File_axon_5_abf_sweep8_spikes_000.json").is_file()
    assert not (location / ".index").exists()
