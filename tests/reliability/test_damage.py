"""Whatever is done to a stored file or to equations, the only errors are ours."""

import copy
import json
import random
import re

import h5py
import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import clamp
from tests.reliability import stored

pytestmark = [pytest.mark.filterwarnings("ignore::acq4_aec.AECWarning"), pytest.mark.timeout(120)]
OPENED = [name for name in stored.NAMES if stored.openers(name)]
JUNK = [None, True, -1, 1e308, 10**400, float("nan"), "", "x", [], [[]], {}, {"kind": 1}]


def refusals(path):
    """Open `path` in every way, and count the refusals. Any other error fails the test."""
    count = 0
    for opener in stored.openers(path.name):
        try:
            repr(opener(path))
        except aec.AECError:
            count += 1
    return count


def test_a_truncated_journal_keeps_its_whole_rows(tmp_path):
    content = (path := stored.copy("journal_v2.aecrun", tmp_path)).read_bytes()
    for size in (0, 1, 9, len(content) // 3):  # within its description
        path.write_bytes(content[:size])
        assert refusals(path) == 2
    path.write_bytes(content[:-3])
    assert len(aec.load_run(path)) == 79


@pytest.mark.parametrize("name", [name for name in OPENED if not name.endswith(".aecrun")])
def test_a_truncated_file_is_refused_by_name(name, tmp_path):
    content = (path := stored.copy(name, tmp_path)).read_bytes()
    for size in (0, 1, 9, len(content) // 3, len(content) - 120):
        path.write_bytes(content[:size])
        for opener in stored.openers(name):
            with pytest.raises(aec.AECError, match=name):
                opener(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPENED)
def test_flipped_and_zeroed_bytes(name, tmp_path):
    content = np.frombuffer((path := stored.copy(name, tmp_path)).read_bytes(), np.uint8)
    rng, refused = np.random.default_rng(0), 0
    for trial in range(2 if name.endswith(".nwb") else 6):
        damaged = content.copy()
        if trial % 2:
            damaged[rng.integers(0, content.size, 8)] ^= np.uint8(1 << rng.integers(8))
        else:  # a sector that never reached the disk
            damaged[rng.integers(content.size // 512) * 512 * bool(trial) :][:512] = 0
        path.write_bytes(damaged.tobytes())
        refused += refusals(path)
    assert refused


@pytest.mark.timeout(120, method="thread")  # A signal cannot stop a loop inside HDF5.
@pytest.mark.parametrize("name", ["sweep_v1_acq4.ma", "calibration_v1.ma", "sweep_v1.nwb"])
def test_zeros_among_the_strings_of_an_hdf5_file(name, tmp_path):
    content = (path := stored.copy(name, tmp_path)).read_bytes()
    start = content.index(b"GCOL") + 16
    path.write_bytes(content[:start] + bytes(512) + content[start + 512 :])
    with pytest.raises(aec.AECError, match="damaged"):
        aec.read(path)


def places(value, route=()):
    """Yield the route to each part of some JSON, but only to the ends of a list."""
    keys = sorted({0, len(value) - 1}) if isinstance(value, list) and value else []
    for key in value if isinstance(value, dict) else keys:
        yield (*route, key)
        yield from places(value[key], (*route, key))


def spoiled(whole, rng, each):
    """Yield copies of `whole` with one part gone, or replaced in `each` ways."""
    for *route, key in places(whole):
        for junk in (..., *rng.sample(JUNK, each)):
            part = changed = copy.deepcopy(whole)
            for step in route:
                part = part[step]
            part[key] = junk
            if junk is ...:
                del part[key]
            yield changed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["protocol_v1.json", "estimate_v1.json", "analysis_v1_fit.json"])
def test_json_with_a_part_missing_or_of_the_wrong_kind(name, tmp_path):
    whole = json.loads((path := stored.copy(name, tmp_path)).read_text(encoding="utf-8"))
    refused = 0
    for changed in (*spoiled(whole, random.Random(0), 4), *JUNK):
        path.write_text(json.dumps(changed), encoding="utf-8")
        refused += refusals(path)
    assert refused > 30
    path.write_text("[" * 100_000, encoding="utf-8")
    assert refusals(path) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run_v1.ma", "sweep_v1.ma", "calibration_v1.ma"])
def test_an_entry_with_a_part_missing_or_of_the_wrong_kind(name, tmp_path):
    with h5py.File(stored.copy(name, tmp_path)) as file:
        groups = ["", *(key for key in ("run", "calibration") if key in file["info/2/AEC"])]
        keys = [(group, key) for group in groups for key in file[f"info/2/AEC/{group}"].attrs]
    rng, refused = random.Random(0), 0
    for group, key in keys:
        with h5py.File(path := stored.copy(name, tmp_path), "r+") as file:
            attributes = file[f"info/2/AEC/{group}"].attrs
            del attributes[key]
            if junk := rng.choice([None, "'x'", "[]", "None", "-1.5", "'{}'"]):
                attributes[key] = junk
        refused += refusals(path)
    assert refused


TOKENS = [
    *"()[]=+-*/^,;:.#\n\0'\\µ²",
    "**",
    "dt",
    "V",
    "I",
    "when",
    "record",
    "delayed(",
    "1e999",
    "",
]


@pytest.mark.parametrize("kind", ["HCurrent", "AMPA", "STDP", "SpikeGenerator", "ConductanceNoise"])
def test_equations_with_a_slip_of_the_hand(kind):
    text, rng, refused = clamp.KINDS[kind].EQUATIONS, random.Random(0), 0
    words = re.findall(r"\w+|\W", text)
    for _ in range(60):
        typed = list(words)
        for _ in range(rng.randint(1, 2)):
            typed[rng.randrange(len(typed))] = rng.choice([*TOKENS, rng.choice(words)])
        with pytest.raises(aec.AECError) as caught:  # if only for its missing parameters
            aec.Mechanism("".join(typed))
        refused += "line" in str(caught.value).lower()
    assert refused > 30


@pytest.mark.parametrize(
    "text",
    [
        "I = " + "(" * 50_000 + "V" + ")" * 50_000,
        "I = " + "-" * 50_000 + "V",
        "I = V" + " + V" * 50_000,
        "I = V" + ".real" * 900 + "()",
        "I = [" + "V + " * 900 + "V]",
        "I = " + "9" * 50_000,
        "I = (\n" + "V +\n" * 20_000,
        "when" + " " * 50_000 + "V",
        "I = x0\n" + "".join(f"x{n} = x{n + 1}\n" for n in range(3000)) + "x3000 = x0",
        "x0 = V\n" + "".join(f"x{n + 1} = x{n}\n" for n in range(3000)) + "I = x3000",
    ],
    ids=lambda text: repr(text[:12]),
)
def test_enormous_equations_are_refused(text):
    with pytest.raises(aec.EquationError) as caught:
        aec.Mechanism(text)
    assert caught.value.line and len(str(caught.value)) < 1000


DEEP = "I = x40\nx0 = V\n" + "".join(f"x{n + 1} = x{n}{' + V' * 90}\n" for n in range(40))


@pytest.mark.slow
@pytest.mark.parametrize(
    "text", ["I = 9 ** 9 ** 9 ** 9", "I = 1 / 0 + (-1) ** 0.5", DEEP], ids=lambda text: text[:7]
)
def test_impossible_arithmetic_is_an_error_of_ours(text):
    with pytest.raises(aec.AECError):
        clamp.preview(aec.Mechanism(text), 0.001)
