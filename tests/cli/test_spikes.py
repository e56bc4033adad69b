"""``acq4-aec spikes``."""

import json

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec._batch.run_analysis import describe_selection
from acq4_aec.cli import main
from tests.analysis.test_spike_detection import DT, train


@pytest.mark.slow
def test_a_file_with_no_current(tmp_path, capsys):
    np.save(path := tmp_path / "trace.npy", train([0.2, 0.5], [0.095, 0.085]))
    command = ["spikes", str(path), "--dt", str(DT)]
    assert main([*command, "--json", "--plot", str(tmp_path / "spikes.png")]) == 0
    assert json.loads(capsys.readouterr().out)["times"] == pytest.approx([0.2, 0.5])
    assert (tmp_path / "spikes.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--threshold", "25mV"]) == 0
    assert "1 spike(s)" in capsys.readouterr().out


def test_reading_and_the_analysis_view_do_without_a_current_too(tmp_path):
    table = np.c_[np.arange(10000) * DT, train([0.2, 0.5])]
    np.savetxt(path := tmp_path / "trace.csv", table, "%g", ",", header="t (s),V (V)", comments="")
    assert aec.detect_spikes(aec.read(path, current=0)).times == pytest.approx([0.2, 0.5])
    verdicts = describe_selection(path).verdicts
    assert [name for name, (applies, _) in verdicts.items() if applies] == ["spikes"]
    with pytest.raises(aec.NoChannelError):
        aec.read(path)


def test_a_file_whose_stimulus_is_missing(recordings):
    assert main(["spikes", str(recordings / "abf" / "171116sh_0017.abf")]) == 0


def test_a_real_table_of_small_spikes(recordings, capsys):
    path = recordings / "steps" / "mean_frequency_2.txt"
    reading = ["--voltage-channel", "1", "--voltage-unit", "mV", "--rate", "40kHz"]
    assert main(["spikes", str(path), *reading]) == 0
    assert "29 spike(s)" in capsys.readouterr().out


@pytest.mark.slow
def test_a_stretch_keeps_the_sweeps_times_and_the_plot_needs_no_name(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("cell.1.npy", train([0.2, 0.5, 0.8]))
    assert main(["spikes", "cell.1.npy", f"--dt={DT}", "--start=0.3", "--json", "--plot"]) == 0
    assert json.loads(capsys.readouterr().out)["times"] == pytest.approx([0.5, 0.8])
    assert (tmp_path / "cell.1_spikes.png").read_bytes().startswith(b"\x89PNG")
