"""Users' text stays text, and what is absurdly large is refused at a stated limit."""

import csv

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec._acq4_config.parser import read_config
from acq4_aec._viz.figure import StandaloneFigure, label_axes, legend
from acq4_aec.cli._compensate_fit import _write_summary


def test_a_summary_holds_no_formula(tmp_path):
    names = ["=1+1.abf", "+cmd.abf", "-70mV.abf", "@a.abf", "cell-1.abf"]
    reports = [{"name": n, "status": "failed", "error": f"{n} is damaged"} for n in names]
    with open(_write_summary(tmp_path, reports), encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    expected = [*(f"'{name}" for name in names[:-1]), names[-1]]
    assert [row["file"] for row in rows] == expected
    assert [row["message"].split()[0] for row in rows] == expected


@pytest.mark.slow
def test_dollars_in_labels_are_not_mathematics():
    figure, text = StandaloneFigure(3, 2), r"cell $\nonsense_$ 1"
    (axes := figure.subplots()).loglog([1, 100], [1, 100], label=text)
    axes.set_xscale("linear")
    label_axes(axes, text, text, text)
    legend(axes)
    figure.suptitle(text)
    assert figure.png(dpi=30).startswith(b"\x89PNG")
    assert axes.get_yticklabels()[0].get_parse_math()  # Powers of ten are still set as such.


@pytest.mark.parametrize("row", ["1,", "-0.0712345\t", "1 "])
def test_a_table_of_two_million_columns(tmp_path, row):
    (path := tmp_path / "wide.txt").write_text(f"{row * 2_000_000}\n" * 2, encoding="ascii")
    with pytest.raises(aec.FileError, match=r"limit is 20,000.*one sample to a row"):
        aec.read(path, dt=1e-4)


@pytest.mark.slow
def test_a_long_comment_is_no_row(tmp_path):
    rows = "".join(f"{-70 - n},{n}\n" for n in range(20))
    (path := tmp_path / "a.csv").write_text(f"# {'a,' * 30_000}\nVm (mV),I (pA)\n{rows}", "ascii")
    np.testing.assert_allclose(aec.read(path, dt=1e-4).current, np.arange(20) * 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{' ' * n}a:\n" for n in range(2000)),
        f"a: {'[' * 100}{']' * 100}",
        f"a: {'[' * 5000}{']' * 5000}",
        f"a: {'-' * 2000}x",
        "a: " + " + ".join(["x"] * 2000),
    ],
    ids=["sections", "lists", "brackets", "signs", "sum"],
)
def test_a_config_that_is_nested_too_deeply(tmp_path, text):
    (path := tmp_path / "default.cfg").write_text(text, encoding="ascii")
    with pytest.raises(aec.FileError, match=r"line \d+: .* the limit is 64 levels"):
        read_config(path)


@pytest.mark.parametrize(("files", "keys", "words"), [(100, "a", "64 levels"), (30, "ab", "1000")])
def test_a_config_with_too_many_includes(tmp_path, files, keys, words):
    for n in range(files):
        lines = [f"{key}: readConfigFile('{n + 1}.cfg')\n" for key in keys]
        (tmp_path / f"{n}.cfg").write_text("".join(lines), encoding="ascii")
    (tmp_path / f"{files}.cfg").write_text("a: 1", encoding="ascii")
    with pytest.raises(aec.FileError, match=words):
        read_config(tmp_path / "0.cfg")
