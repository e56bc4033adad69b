import os
import zipfile

import h5py
import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.io import _files as _limits
from tests.io.samples import DT, traces, write_abf, write_acq4, write_igor

V, CURRENT = traces()
NEEDS = {".abf": "pyabf", ".nwb": "pynwb", ".ibw": "igor2"}


@pytest.fixture(params=[".ma", ".npz", ".npy", ".csv", ".nwb", ".abf", ".ibw"])
def path(request, tmp_path):
    path = tmp_path / f"cell{request.param}"
    if path.suffix in NEEDS:
        pytest.importorskip(NEEDS[path.suffix])
    if path.suffix == ".abf":
        return write_abf(path, V[None, :, None] * 1e3, epochs=[(1, 50, 0, 100)])
    if path.suffix == ".ibw":
        return write_igor(path, V, b"V", DT, b"s")
    return aec.write(path, aec.Recording(V, CURRENT, DT))


def read(path):
    return aec.read(path, current=CURRENT, dt=DT)


def test_a_truncated_file_is_refused(path):
    content = path.read_bytes()
    assert len(read(path)) == V.size
    for share in (0, 0.002, 0.1, 0.5, 0.95):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(aec.AECError, match=path.name):
            read(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::acq4_aec.AECWarning")
def test_damaged_bytes_raise_nothing_but_our_errors(path):
    content = np.frombuffer(path.read_bytes(), np.uint8)
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(6 if path.suffix == ".nwb" else 40):
        damaged = content.copy()
        damaged[rng.integers(0, rng.choice([130, 1500]), 6)] = rng.integers(0, 256, 6)
        path.write_bytes(damaged.tobytes())
        try:
            assert len(read(path)) == V.size
        except aec.AECError:
            refused += 1
    assert refused


def test_every_format_keeps_to_the_limits(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_limits, "MAX_FILE_BYTES", os.path.getsize(path) - 1)
        with pytest.raises(aec.AECError, match=r"too large.*limit is"):
            read(path)
    monkeypatch.setattr(_limits, "MAX_VALUES", V.size - 1)
    with pytest.raises(aec.AECError, match=r"too large.*limit is 399"):
        read(path)


def test_a_small_file_that_declares_too_much_is_refused_unread(tmp_path):
    acq4 = write_acq4(tmp_path / "a.ma", {"primary": (V, "V")})
    with h5py.File(acq4, "r+") as file:
        del file["data"]
        file.create_dataset("data", (2, 10**10), "f8", chunks=(1, 1000), compression="gzip")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("v.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2 * 10**10,)}
        np.lib.format.write_array_header_1_0(file, header)
    for path in (acq4, tmp_path / "a.npz"):
        with pytest.raises(aec.AECError, match="declares 20,000,000,000 values"):
            aec.read(path)
