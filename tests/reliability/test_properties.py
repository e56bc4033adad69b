"""What must hold for any signal: changes of unit and offset, streaming, and storing."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.electrode._kernel import Kernel
from acq4_aec.io._registry import calibration_in
from acq4_aec.io._stored.calibration import embed
from acq4_aec.rigs import Cell, VirtualRig
from tests.io.samples import DT, calibration
from tests.reliability.stored import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore:.*already compensated")


def seeds(count):
    return pytest.mark.parametrize("seed", range(count))


def transformed(rec, rng, gain=None):
    """Return `rec` as V' = a V + b and I' = c I + d, with a, b and c."""
    a, c = gain or rng.uniform(0.5, 2), rng.uniform(0.5, 2)
    b, d = rng.uniform(-0.03, 0.03), rng.uniform(-2e-10, 2e-10)
    changed = aec.Recording(
        a * rec.voltage + b, c * rec.current + d, rec.dt, holding=c * rec.holding + d
    )
    return changed, a, b, c


@cache
def passive():
    rec = VirtualRig(seed=0).record(stimuli.white_noise(1, DT, 5e-10, seed=0), DT)
    return rec, aec.calibrate(rec)


@cache
def spiking():
    current = stimuli.ou_noise(0.6, DT, 3e-10, 5e-3, holding=4e-10, seed=1)
    rec = VirtualRig(cell=Cell(spiking=True), seed=0).record(current, DT, holding=4e-10)
    return rec, aec.fit_electrode(rec, window=0.6)


@seeds(4)
def test_a_calibration_scales_by_ohms_law_and_ignores_offsets(seed):
    rec, first = passive()
    changed, a, _, c = transformed(rec, np.random.default_rng(seed))
    second = aec.calibrate(changed)
    for name in ("electrode_resistance", "membrane_resistance"):
        assert getattr(second, name) == pytest.approx(getattr(first, name) * a / c, rel=1e-3)
    for name in ("electrode_tau", "membrane_tau"):
        assert getattr(second, name) == pytest.approx(getattr(first, name), rel=1e-3)
    assert np.std(second.compensate(changed).voltage - a * first.compensate(rec).voltage) < 1e-5


@seeds(2)
def test_a_calibration_scales_with_time(seed):
    (rec, first), stretch = passive(), np.random.default_rng(seed).uniform(0.5, 2)
    second = aec.calibrate(aec.Recording(rec.voltage, rec.current, DT * stretch, holding=0))
    assert second.electrode_resistance == pytest.approx(first.electrode_resistance, rel=3e-3)
    assert second.electrode_tau == pytest.approx(first.electrode_tau * stretch, rel=0.01)


@seeds(3)
def test_a_fit_scales_by_ohms_law_and_ignores_offsets(seed):
    rec, first = spiking()
    changed, a, _, c = transformed(rec, np.random.default_rng(seed))
    second = aec.fit_electrode(changed, window=0.6)
    assert_allclose(second.electrode_resistance, first.electrode_resistance * a / c, rtol=0.01)


@seeds(6)
def test_spikes_keep_their_times_and_a_passive_cell_has_none(seed):
    rng = np.random.default_rng(seed)
    membrane = spiking()[1].compensate()
    found = aec.detect_spikes(membrane).indices
    assert found.size > 5
    changed, *_ = transformed(membrane, rng, rng.uniform(0.7, 1.5))
    assert_allclose(aec.detect_spikes(changed).indices, found, atol=1)
    assert not len(aec.detect_spikes(transformed(passive()[0], rng)[0]))


def any_kernel(rng):
    taps = rng.normal(1e6, 1e6, rng.choice([1, 2, 7, 60, 700]))
    tail, lead = rng.choice([0, 1e6]), int(rng.integers(min(taps.size, 4)))
    return Kernel(taps, DT, tail=tail, decay=rng.uniform(0.1, 0.99) * bool(tail), lead=lead)


@seeds(25)
def test_streaming_in_any_blocks_is_the_convolution(seed):
    rng = np.random.default_rng(seed)
    kernel, size, holding = any_kernel(rng), rng.choice([2, 5, 300, 6000]), rng.normal(0, 1e-10)
    voltage, current = rng.normal(-0.07, 0.01, size), rng.normal(0, 3e-10, size)
    cal = calibration(_electrode=kernel, signal_path=aec.SignalPath(), findings=())
    whole = cal.compensate(aec.Recording(voltage, current, DT, holding=holding)).voltage

    taps = np.append(kernel.taps, kernel.tail * kernel.decay ** np.arange(4000))
    padded = np.r_[np.full(taps.size - 1, holding), current, np.full(kernel.lead, current[-1])]
    assert_allclose(whole, voltage - np.convolve(padded, taps, "valid")[kernel.lead :], atol=1e-11)

    stream, cuts = cal.stream(holding), np.sort(rng.integers(0, size + 1, rng.integers(40)))
    parts = [*map(stream.process, np.split(voltage, cuts), np.split(current, cuts))]
    assert_allclose(np.concatenate([*parts, stream.finish()]), whole, rtol=0, atol=1e-13)


def any_value(rng, depth=0):
    """Provenance as programs might write it."""
    texts = ["", "µ Ω τ 細胞", "a\nb\r\n", "'\"\\", "# , ;", "1e3", "None", "\0", "−1 ² \x1a"]
    if depth < 2 and rng.random() < 0.6:
        return {texts[k]: any_value(rng, depth + 1) for k in rng.choice(len(texts), 3)}
    simple = [None, True, int(rng.integers(2**62)), rng.normal(), np.inf, np.nan, (1, "a"), *texts]
    return simple[rng.integers(len(simple))]


def any_recording(rng):
    size = rng.choice([2, 3, 50, 2500])
    voltage, raw = rng.normal(-0.07, 10 ** rng.uniform(-9, -1.5), (2, size))
    path = {"filter_cutoff": rng.uniform(1e3, 1e4), "bridge": 0.0, "amplifier": "Ω 'x'"}
    return aec.Recording(
        voltage,
        rng.normal(0, 3e-10, size) * rng.integers(2),
        1 / rng.uniform(1e3, 2e5),
        holding=rng.normal(0, 1e-10),
        raw=raw if rng.random() < 0.7 else None,
        signal_path=aec.SignalPath(**{k: v for k, v in path.items() if rng.random() < 0.5}),
        provenance={"notes": any_value(rng)},
    )


def assert_same(first, second):
    for name in ("voltage", "current", "raw", "holding", "signal_path", "dt"):
        assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)
    assert repr(first.provenance["notes"]) == repr(second.provenance["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".ma", ".npz", ".csv", ".nwb"])
def test_any_recording_comes_back_exactly(suffix, tmp_path):
    if suffix == ".nwb":
        pytest.importorskip("pynwb")
    for seed in range(2 if suffix == ".nwb" else 12):
        rec = any_recording(rng := np.random.default_rng(seed))
        cal = calibration(_electrode=any_kernel(rng), settings={"notes": any_value(rng)})
        path = aec.write(tmp_path / f"µ {seed}{suffix}", rec, calibration=cal)
        assert_same(aec.read(path), rec)
        assert embed(calibration_in(path)) == embed(cal)


@seeds(6)
def test_any_calibration_comes_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    parts = {"_electrode": any_kernel(rng), "_full": any_kernel(rng)}
    cal = calibration(**parts, recording=any_recording(rng), noise=rng.random())
    again = aec.Calibration.load(cal.save(tmp_path / "cal.ma"))
    for name in parts:
        assert_equal(vars(getattr(again, name)), vars(parts[name]))
    assert (again.noise, again.findings) == (cal.noise, cal.findings)
    assert_same(again.recording, cal.recording)


@seeds(8)
def test_any_run_comes_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    cells, size = rng.integers(1, 7), rng.choice([1, 2, 200])
    steps = np.ones(size) if seed % 2 else rng.uniform(0.5, 3, size)
    voltages, raws, truths = rng.normal(-0.07, 0.01, (3, cells, size))
    if seed % 3 == 0:  # the sample that tripped the loop
        voltages[0, -1] = raws[0, -1] = rng.choice([np.nan, np.inf])
    run = aec.ClampRun(
        times=(steps.cumsum() - steps[0]) * DT,
        voltages=voltages,
        raws=raws,
        currents=rng.normal(0, 3e-10, (cells, size)),
        truths=truths if seed % 4 else None,
        conductances={label: rng.random(size) * 1e-8 for label in ("a", "γ b:1")},
        variables={"a.m": rng.random(size)},
        dt=DT,
        protocol={"mechanisms": [], "settings": {"holding": [*rng.normal(0, 1e-10, cells)]}},
        seeds={"a": int(rng.integers(2**63))},
        calibrations=[calibration(), *(calibration() if k % 2 else None for k in range(cells - 1))],
        tripped="Non-finite voltage: ± 'Ω'" if seed % 3 == 0 else None,
        timing={"missed_ticks": 0, "worst_gap": steps.max() * DT},
    )
    again = aec.load_run(aec.save_run(run, tmp_path / "run.ma"))
    for field in fields(run):
        saved, loaded = (getattr(each, field.name) for each in (run, again))
        if field.name == "calibrations":
            saved, loaded = ([c and embed(c) for c in each] for each in (saved, loaded))
        assert_equal(*(dict(v) if hasattr(v, "keys") else v for v in (saved, loaded)), field.name)


@seeds(3)
def test_any_estimate_comes_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    figures = dict(zip(("ge0", "gi0", "sigma_e", "sigma_i"), rng.random(4) * 1e-7, strict=True))
    estimate = replace(
        aec.ConductanceEstimate.load(FOLDER / "estimate_v1.json"),
        **figures,
        stretches=tuple(map(tuple, rng.random((seed + 1, 2)))),
        findings=(aec.Finding("odd", "warning", "σ 'is'\n\"odd\""),),
    )
    again = aec.ConductanceEstimate.load(estimate.save(tmp_path / "g.json"))
    assert vars(again) == vars(estimate)
