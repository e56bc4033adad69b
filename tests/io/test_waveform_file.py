import numpy as np
import pytest

import acq4_aec as aec


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0 1.5\n0.002 2.5\n0.004 -1\n", "ascii"),
        ("Time (ms);g (nS)\n0;1,5\n2;2,5\n4;−1\n", "utf-16"),
        ('A title\n"t [µs]","g"\n0,1.5\n2000,2.5\n4000,-1\n', "cp1252"),
    ],
)
def test_text_is_read_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "g.csv").write_text(text, encoding=encoding)
    waveform = aec.Waveform.load(tmp_path / "g.csv", scale=1e-9)
    np.testing.assert_allclose(waveform.values, [1.5e-9, 2.5e-9, -1e-9])
    assert waveform.dt == pytest.approx(2e-3)


def test_one_column_of_decimal_commas_is_not_times_and_values(tmp_path):
    (tmp_path / "g.txt").write_text("g\n1,5\n2,5\n3,5\n")
    assert aec.Waveform.load(tmp_path / "g.txt").values.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("0 1.5\n1 oops\n2 2.5\n3 1.0\n", None, "Line 2"),
        ("0 1.5\n1 2.5\n", 2, "no column 2"),
        ("0 1.5\n1 2.5\n", "g", "no column 'g'"),
        ("V (mV),g\n0,1.5\n1,2.5\n", None, "which column"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, column, words):
    (tmp_path / "g.txt").write_text(text)
    with pytest.raises(aec.AECError, match=words):
        aec.Waveform.load(tmp_path / "g.txt", column=column)


@pytest.mark.parametrize(
    ("heading", "size"),
    [
        ("gi (nS)", 1e-9),
        ("gi_pS", 1e-12),
        ("g [µS]", 1e-6),
        ("g (nanosiemens)", 1e-9),
        ("I (pA)", 1e-12),
        ("Vpre/mV", 1e-3),
        ("R (MOhm)", 1e6),
        ("g", 1),
    ],
)
def test_a_heading_gives_the_unit_and_a_scale_replaces_it(tmp_path, heading, size):
    path = tmp_path / "g.csv"
    for text in (f"{heading}\n1.5\n2.5\n", f"t (ms),{heading}\n0,1.5\n2,2.5\n"):
        path.write_text(text, encoding="utf-8")
        np.testing.assert_allclose(aec.Waveform.load(path).values, [1.5 * size, 2.5 * size])
        assert aec.Waveform.load(path, scale=2).values.tolist() == [3, 5]


def test_a_chosen_column_has_its_own_unit_and_the_times_of_the_table(tmp_path):
    (path := tmp_path / "g.csv").write_text("t (ms),ge (uS),gi (nS)\n0,1,4\n2,2,5\n4,3,6\n")
    for column in (2, "gi"):
        waveform = aec.Waveform.load(path, column=column)
        np.testing.assert_allclose(waveform.values, [4e-9, 5e-9, 6e-9])
        assert waveform.dt == pytest.approx(2e-3)


@pytest.mark.parametrize("unit", ["nS", "uS"])
def test_a_rising_conductance_is_no_time(tmp_path, unit):
    (path := tmp_path / "g.csv").write_text(f"ge ({unit}),gi (nS)\n1,4\n2,5\n3,6\n")
    assert aec.Waveform.load(path, column=1).dt is None
    with pytest.raises(aec.FileError, match="which column"):
        aec.Waveform.load(path)


def test_an_unknown_unit_is_warned_of(tmp_path):
    (path := tmp_path / "g.csv").write_text("g (mS/cm2)\n1.5\n2.5\n")
    with pytest.warns(aec.AECWarning, match="mS/cm2"):
        assert aec.Waveform.load(path).values.tolist() == [1.5, 2.5]
