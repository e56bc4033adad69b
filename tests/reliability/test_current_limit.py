"""No input, time step or mechanism takes the command beyond its limit."""

import json
import sys

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import clamp
from tests.clamp.bench import DT, calibration

pytestmark = pytest.mark.filterwarnings("ignore::acq4_aec.AECWarning")
WILD = [np.nan, np.inf, -np.inf, sys.float_info.max, -1e300, 1e6, 5e-324, 0.0, -1.0, 0.99]


def any_mechanism(kind, rng):
    """One of `kind` with conductances and currents of up to a thousand times the usual."""
    values, factor = {}, 10 ** rng.uniform(0, 3)
    for parameter in kind.PARAMETERS:
        if parameter.source:
            values[parameter.name] = aec.Waveform(rng.uniform(-0.1, 0.05, 50), 1e-3, "repeat")
        elif parameter.unit in ("S", "A") and isinstance(parameter.default, float):
            size = (parameter.default or 1e-10) * factor
            values[parameter.name] = float(np.clip(size, parameter.low, parameter.high))
        elif parameter.required:
            values[parameter.name] = parameter.default
    return kind(**values)


def every_kind(rng):
    kinds = [kind for kind in clamp.KINDS.values() if kind is not aec.Mechanism]
    return [any_mechanism(kind, rng) for kind in kinds]


def assert_within_limits(mechanisms, rng, cells):
    """Return how many steps were at the limit, and how many sweeps tripped."""
    limit = 10 ** rng.uniform(-10, -8, cells)
    holding = limit * rng.uniform(-1, 1, cells)
    # Every guard that can be is off, so that only the limit itself stands in the way.
    lax = {"min_voltage": -1, "max_voltage": 1, "max_saturation": 1e9, "max_gap": None}
    lax |= {"max_missed": 1, "allow_unstable": True, "latency": int(rng.integers(2))}
    loop = aec.Controller(
        mechanisms, [calibration()] * cells, max_current=limit, holding=holding, **lax
    )
    saturated = trips = 0
    for sweep in range(40):
        loop.reset()
        voltages = rng.normal(-0.05, 10 ** rng.uniform(-3, -0.7), (40, cells))
        steps = DT * 10 ** (rng.uniform(-1, 1, 40) * rng.choice([0, 0.3, 4]))
        if sweep % 4 < 2:
            (voltages[:, -1], steps)[sweep % 4][rng.integers(40)] = WILD[sweep // 4]
        for voltage, step in zip(voltages, steps, strict=True):
            current = loop.step(voltage, step)
            assert (np.abs(current) <= limit).all(), (voltage, step, current)
            assert not loop.tripped or (current == holding).all()
            saturated += (np.abs(current) == limit).any()
        trips += bool(loop.tripped)
    return saturated, trips


@pytest.mark.slow
def test_all_kinds_together():
    rng = np.random.default_rng(0)
    for cells in (1, 2):
        saturated, trips = assert_within_limits(every_kind(rng), rng, cells)
        assert saturated > 100 and 6 <= trips < 40


@pytest.mark.slow
def test_equations_that_overflow():
    text = "x(0) = 1\ndx/dt = k * x * x\nI = a * exp(V / s) / (V + 0.05) + a * x * log(V + 0.2)"
    rng = np.random.default_rng(1)
    for a, s, k in [(1e-9, 0.01, 0), (1e300, 1e-3, 0), (-1e-6, -1e-4, 0), (1e-12, 1, 1e3)]:
        saturated, trips = assert_within_limits(aec.Mechanism(text, a=a, s=s, k=k), rng, 1)
        assert saturated and trips


@pytest.mark.slow
def test_a_protocol_of_all_kinds_comes_back_from_its_file_and_gives_the_same_current(tmp_path):
    rng = np.random.default_rng(2)
    loop = aec.Controller(every_kind(rng), calibration(), allow_unstable=True, max_current=1e-6)
    protocol = json.loads(aec.save_protocol(loop, tmp_path / "all.json", 1).read_bytes())
    again = aec.Controller.from_dict(protocol, calibration())
    again.reset(loop.seeds)
    first, second = (each.preview(0.02).current for each in (loop, again))
    assert np.ptp(first) and np.array_equal(first, second)
