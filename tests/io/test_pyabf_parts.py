"""pyabf's private parts: one module uses them, and a release that changes them is noticed."""

import ast
from pathlib import Path

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.io._readers import abf_header
from tests.io.samples import write_abf

pyabf = pytest.importorskip("pyabf")
CHANGED = f"pyabf {pyabf.__version__} has changed a private part. Adapt io/_readers/abf_header.py."


def test_no_other_reader_reaches_into_a_library():
    reaching = {
        path.name
        for path in Path(abf_header.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr != "_info"  # MetaArray's
        and ast.unparse(node.value) not in ("self", "cls")
    }
    assert reaching == {"abf_header.py"}


def test_the_parts_for_abf_1_mean_what_they_did(tmp_path):
    fields = [(4512, "h", 1), (4544, "h", 24), (4576, "f", 1), (4640, "f", 4e3), (4768, "h", 1)]
    epochs = [(1, 100, 25, 50)]
    path = write_abf(tmp_path / "a.abf", np.ones((3, 640, 1)), epochs=epochs, fields=fields)
    header = abf_header.read_header(path)
    assert header.inputs == [abf_header.AbfInput("IN 0", "mV", 1 / 16, 0, "IC", 4e3)], CHANGED
    assert (header.dt, header.dtype, header.start) == (1e-4, "<i2", 6144), CHANGED
    first = header.outputs[0].epochs[0]
    assert (first.kind, first.level, first.level_step, first.duration) == epochs[0], CHANGED


def test_the_parts_for_abf_2_agree_with_its_public_ones(recordings):
    header = abf_header.read_header(path := recordings / "abf/File_axon_5.abf")
    public, (own,) = pyabf.ABF(str(path)), header.inputs
    counts = np.fromfile(path, header.dtype, header.edges[1], offset=header.start)
    np.testing.assert_allclose(counts * own.gain + own.offset, public.sweepY, 1e-6, err_msg=CHANGED)
    assert (header.dt, own.mode) == (1 / public.dataRate, "IC"), CHANGED
    levels = [epoch.level for epoch in header.outputs[0].epochs if epoch.kind]
    assert levels == public.sweepEpochs.levels[1:-1], CHANGED


def test_a_user_is_told_of_a_missing_part_and_not_of_a_damaged_file(tmp_path, monkeypatch):
    class Later(pyabf.ABF):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            del self._dataGain

    monkeypatch.setattr(pyabf, "ABF", Later)
    with pytest.raises(aec.FileError, match="_dataGain") as caught:
        aec.read(write_abf(tmp_path / "a.abf", np.ones((1, 640, 1))))
    assert caught.value.code == "pyabf_changed"
