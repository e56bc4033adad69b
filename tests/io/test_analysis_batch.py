"""Analysing stored sweeps, without ACQ4 or Qt."""

import json

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec._batch.analyses import Options
from acq4_aec._batch.run_analysis import analyse, describe_selection
from acq4_aec._batch.selection import select
from acq4_aec._errors import CancelledError
from acq4_aec.analysis._conductances.compare_injected import recover
from acq4_aec.clamp import Conductance, ConductanceNoise, Controller, Current
from acq4_aec.io._readers.metaarray import metaarray_bytes
from acq4_aec.io._stored import analysis as _analysis_file
from acq4_aec.io._stored.analysis import AnalysisRecord, load_record, store
from acq4_aec.io._stored.sweep import sweep_info, sweep_layout
from acq4_aec.rigs import Cell, VirtualRig, closed_loop

DT = 1e-4


@pytest.fixture
def undrawn(monkeypatch):
    """Skip the rendering of figures, which takes most of the time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def passive(seed=0):
    return VirtualRig(seed=seed).record(stimuli.ou_noise(0.3, DT, 2e-10, 3e-3, seed=seed), DT)


@pytest.mark.slow
def test_frozen_noise_gives_the_checks_and_reliability(tmp_path, undrawn):
    frozen = stimuli.ou_noise(1.5, DT, 0.4e-9, 5e-3, holding=0.3e-9, seed=1)
    rig = VirtualRig(cell=Cell(spiking=True), seed=0)
    aec.write(tmp_path / "cell.npz", [rig.record(frozen, DT) for _ in range(2)])
    selection = select(tmp_path / "cell.npz")
    analyse(selection, "fit", Options())
    summary, first, second = analyse(selection, "spikes", Options())
    assert list(first.figures) == ["spikes", "quality", "phase", "thresholds"]
    assert second.trace == "as fitted in AEC_cell_npz_sweep1_fit_000.ma"
    assert summary.values["reliability"] > 0.9 and "reliability" in summary.figures
    again = load_record(first.files[-1])
    assert (again.values, again.result, again.findings) == (
        first.values,
        first.result,
        first.findings,
    )


@pytest.mark.slow
def test_the_fit_of_another_recording_is_not_used(tmp_path, undrawn):
    path = aec.write(tmp_path / "Clamp1.ma", passive())
    analyse(select(path), "fit", Options())
    assert describe_selection(path).sample.recording.raw is not None
    aec.write(path, passive(1), overwrite=True)
    assert describe_selection(path).sample.recording.raw is None


@pytest.mark.slow
def test_cancelling_keeps_finished_sweeps_and_makes_no_summary(tmp_path, undrawn):
    def stop(stage, fraction):
        if stage == "sweep 2 of 2":
            raise CancelledError

    path = aec.write(tmp_path / "cell.npz", [passive(), passive(1)])
    with pytest.raises(CancelledError):
        analyse(select(path), "spikes", Options(), progress=stop)
    assert [file.name for file in tmp_path.glob("*.json")] == [
        "AEC_cell_npz_sweep0_spikes_000.json"
    ]


@pytest.mark.slow
def test_a_folder_offers_its_clamps_and_not_its_results(tmp_path):
    for name in ("Clamp1", "Clamp2", "AEC_Clamp1_validation_000"):
        aec.write(tmp_path / f"{name}.ma", passive())
    chosen = select(tmp_path, "Clamp2")
    assert chosen.devices == ("Clamp1", "Clamp2") and chosen.locations[0].path.stem == "Clamp2"
    assert select(tmp_path, "Clamp7").device == "Clamp1"


def test_a_further_cell_of_a_run_gets_only_its_spikes(tmp_path):
    sweep = passive()
    entry = sweep_info(status="compensated", dynamic_clamp={"run_file": "Clamp1.ma", "cell": 1})
    layout = sweep_layout(sweep.voltage, sweep.voltage, sweep.current, DT, {"AEC": entry})
    (tmp_path / "Clamp2.ma").write_bytes(metaarray_bytes(*layout))
    verdicts = describe_selection(tmp_path).verdicts
    assert [name for name, (applies, _) in verdicts.items() if applies] == ["spikes"]
    assert "Clamp1.ma" in verdicts["conductances"][1]


def test_a_failed_write_leaves_nothing_and_numbers_are_never_reused(tmp_path, monkeypatch):
    outcome = AnalysisRecord(
        analysis="fit", source="µ", result={"x": np.nan}, figures={"fit": b"png"}
    )
    (tmp_path / "aec_A_fit_004_fit.png").write_bytes(b"mine")
    stored = store(outcome, tmp_path, "AEC_a_fit")
    assert stored.files[-1].name == "AEC_a_fit_005.json"
    assert json.loads(stored.files[-1].read_bytes())["result"] == {"x": None}
    assert outcome.index_entry()["source"].isascii()

    before, write = set(tmp_path.iterdir()), _analysis_file.write_atomically

    def full(path, *args, **options):
        if path.suffix == ".json":
            raise OSError(28, "No space left on device")
        return write(path, *args, **options)

    monkeypatch.setattr(_analysis_file, "write_atomically", full)
    failed = store(outcome, tmp_path, "AEC_a_fit")
    assert "No space left" in failed.unsaved and set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("content", "words"),
    [('{"format": "acq4_aec analysis", "version": 2}', "Upgrade"), ("{", "damaged")],
)
def test_unreadable_records(tmp_path, content, words):
    (path := tmp_path / "AEC_a_fit_000.json").write_text(content, encoding="ascii")
    with pytest.raises(aec.AECError, match=words):
        describe_selection(path)


@pytest.mark.slow
def test_recovery_allows_for_constant_mechanisms_and_a_late_start():
    rig = VirtualRig("sharp", seed=0)
    cal = aec.calibrate(rig.record(stimuli.white_noise(2, DT, 1e-9, seed=1), DT))
    noise = ConductanceNoise(ge0=20e-9, gi0=60e-9, sigma_e=5e-9, sigma_i=15e-9, start=0.3, seed=1)
    steady = [Current(amplitude=-2e-10), Conductance(15e-9, reversal=-0.04)]
    run = closed_loop(Controller([*steady, noise], cal), rig, 2.0)
    found = recover(run, aec.PassiveCell.from_calibration(cal))
    assert found.estimate.stretches[0][0] >= 0.3
    for name in ("ge0", "gi0"):
        assert getattr(found.estimate, name) == pytest.approx(found.injected[name], rel=0.05)
