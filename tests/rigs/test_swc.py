"""SWC files: the forms that a soma takes, and what can be wrong."""

import numpy as np
import pytest

from acq4_aec._errors import FileError, InputError
from acq4_aec.rigs import Cell, VirtualRig

SPHERE = "1 1 0 0 0 10 -1\n"
STICK = "101 3 10 0 0 1 1\n102 3 410 0 0 1 101\n"
SPHERE_CAPACITANCE = 4 * np.pi * 10e-6**2 * 0.01
ANGLES = np.arange(12) * np.pi / 6
SOMATA = {
    "one point": SPHERE,
    "three points": SPHERE + "2 1 0 -10 0 10 1\n3 1 0 10 0 10 1\n",
    "stack": "".join(f"{k + 1} 1 0 {10 * k} 0 5 {k or -1}\n" for k in range(5)),
    "outline": "".join(
        f"{k + 1} 1 {10 * np.cos(a)} {10 * np.sin(a)} 0 0.1 {k or -1}\n"
        for k, a in enumerate(ANGLES)
    ),
}


@pytest.fixture
def cell(tmp_path):
    def make(text, **constants):
        (tmp_path / "cell.swc").write_bytes(text.encode())
        return Cell.from_morphology(tmp_path / "cell.swc", **constants)

    return make


def ball_and_stick(frequency, spines=1, tau=0.02, resistivity=1.5):
    """The impedance of SPHERE and STICK by cable theory (Rall 1959)."""
    p = 2j * np.pi * frequency + 1 / tau
    across, along = p * 0.01 * spines * 2 * np.pi * 1e-6, resistivity / (np.pi * 1e-12)
    stick = np.sqrt(across / along) * np.tanh(400e-6 * np.sqrt(across * along))
    return 1 / (p * SPHERE_CAPACITANCE + stick)


FREQUENCIES = np.r_[0, np.geomspace(1, 1e4, 17)]


@pytest.mark.parametrize("soma", SOMATA)
def test_each_form_of_soma_gives_the_ball_and_stick_of_cable_theory(cell, soma):
    found = cell(SOMATA[soma] + STICK, spine_factor=2, tau=0.03, axial_resistivity=1)
    expected = ball_and_stick(FREQUENCIES, 2, 0.03, 1)
    assert found.impedance(FREQUENCIES) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff# µm\r\n102, 3, 410, 0, 0, 1, 101\r\n\r\n101\t3 10 0 0 1 1 7 # x\r\n1 1 0 0 0 10 0",
        "0 3 410 0 0 1 -1\n1 3 10 0 0 1 0\n2 1 0 0 0 10 1\n",
        SPHERE + "2 3 10 0 0 1 1\n3 3 90 0 0 1 2\n4 3 90 0 0 1 3\n5 4 90 320 0 1 4\n",
    ],
    ids=["untidy", "rooted at a tip", "repeated point"],
)
def test_the_same_cell_written_otherwise(cell, text):
    assert cell(text).impedance(FREQUENCIES) == pytest.approx(ball_and_stick(FREQUENCIES), rel=1e-3)


def test_an_axon_has_no_spines(cell):
    found = cell(SPHERE + STICK.replace(" 3 ", " 2 "), spine_factor=3)
    assert found.impedance(FREQUENCIES) == pytest.approx(ball_and_stick(FREQUENCIES), rel=1e-3)


@pytest.mark.parametrize("rest", ["", "2 3 10 0 0 1 1\n", "2 3 10 0 0 1 1\n3 3 10.01 0 0 1 2\n"])
def test_a_soma_without_dendrites_is_a_compact_cell(cell, rest):
    rig = VirtualRig(cell=cell(SPHERE + rest))
    sweep = rig.simulate(np.full(300, 1e-11), 1e-3)
    assert sweep.membrane[-1] + 0.07 == pytest.approx(1e-11 * 0.02 / SPHERE_CAPACITANCE, rel=1e-3)


def test_other_units_need_a_scale(cell):
    nanometres = "1 1 0 0 0 1e4 -1\n2 3 1e4 0 0 1e3 1\n3 3 41e4 0 0 1e3 2\n"
    with pytest.raises(InputError, match="scale"):
        cell(nanometres)
    assert cell(nanometres, scale=1e-3).impedance(100) == pytest.approx(ball_and_stick(100), 1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "no points"),
        ("\x89HDF\0\1", "line 1"),
        (SPHERE + "2 3 10 0 0 1\n", "line 2.*seven numbers"),
        (SPHERE + "2 3 nan 0 0 1 1\n", "line 2"),
        ("1 3 0 0 0 1 -1\n", "no soma"),
        ("1 1 0 0 0 0 -1\n" + STICK, "no size"),
        (SPHERE + "2 3 10 0 0 0 1\n", "line 2: the radius is 0"),
        (SPHERE + STICK + "101 3 5 0 0 1 1\n", "line 4.*already on line 2"),
        (SPHERE + "2 3 10 0 0 1 7\n", "line 2: the parent, 7,"),
        (SPHERE + STICK + "5 2 0 90 0 1 -1\n", "line 4.*no path to the soma"),
        (SPHERE + "2 3 10 0 0 1 3\n3 3 20 0 0 1 2\n", "line 2.*no path to the soma"),
        (SPHERE + STICK + "103 1 420 0 0 5 102\n", "back to the soma"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(cell, text, message):
    with pytest.raises(FileError, match=message):
        cell(text)


def test_a_missing_file_and_wrong_units_are_named():
    with pytest.raises(FileError, match=r"pyramid.*cannot be read"):
        Cell.from_morphology("pyramid")
    with pytest.raises(InputError, match="SWC"):
        Cell.from_morphology(None)
    wrong = {"tau": 20, "axial_resistivity": 150, "specific_capacitance": 1, "spine_factor": 0}
    for name, value in wrong.items():
        with pytest.raises(InputError, match=name):
            Cell.from_morphology("pyramidal", **{name: value})
