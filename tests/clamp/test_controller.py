"""The step's bookkeeping: alignment, history, several cells, protocols and the compiled entry."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numba import njit

import acq4_aec as aec
from acq4_aec._equations import codegen as _codegen
from acq4_aec._numba import cached
from acq4_aec.clamp._engine import step as _core
from acq4_aec.clamp._engine.abi import USUAL, step, trip
from acq4_aec.clamp._mechanisms.base import Model, Parameter
from acq4_aec.electrode._kernel import Kernel
from acq4_aec.rigs import Amplifier, VirtualRig
from acq4_aec.rigs._simulator.stepping import advance, sample
from tests.clamp.bench import DT, calibration, through_electrode

SHUNT = aec.Conductance(50e-9, reversal=-0.075)


def test_step_takes_this_voltage_and_gives_the_next_current():
    membrane = np.random.default_rng(0).normal(-0.06, 0.003, 400)
    loop = aec.Controller([SHUNT], calibration(), holding=-2e-10, junction_potential=0.01)
    answers = through_electrode(loop, membrane, holding=-2e-10)
    expected = -2e-10 + 50e-9 * (-0.075 - (membrane - 0.01))
    np.testing.assert_allclose(answers, expected, rtol=0, atol=1e-18)
    assert loop.voltage == pytest.approx(membrane[-1] - 0.01, abs=1e-12)
    assert loop.tripped is None and isinstance(answers[0], float)


def test_the_history_holds_the_clipped_current():
    loop = aec.Controller(SHUNT, calibration(), max_current=1e-10)
    assert through_electrode(loop, [-0.03] * 50) == [-1e-10] * 50
    assert loop.voltage == pytest.approx(-0.03, abs=1e-12)


def test_the_history_holds_what_the_hardware_delivered():
    loop, stream = aec.Controller(SHUNT, calibration()), calibration().stream()
    current = 0.0
    for _ in range(60):
        current = round(loop.step(-0.06 - stream.process([0], [current])[0]), 10)
        loop.delivered(current)
        assert loop.voltage == pytest.approx(-0.06, abs=1e-12)


@pytest.mark.parametrize("latency", [0, 1])
def test_missed_ticks_are_compensated_exactly_and_even_steps_resume(latency):
    rng = np.random.default_rng(1)
    gaps = np.where(rng.random(600) < 0.03, rng.integers(2, 60, 600), 1)
    wanted = rng.uniform(-1e-9, 1e-9, gaps.sum())
    ticks = np.append(0, np.cumsum(gaps))[:-1]
    held = np.repeat(np.append([3e-10] * latency, wanted[ticks] + 3e-10)[:600], gaps)
    # With no latency a current follows its own sample, so the first tap cannot see it.
    kernel = calibration()._electrode
    cal = replace(calibration(), _electrode=replace(kernel, taps=np.append(0, kernel.taps[1:])))
    raw = -0.07 - cal.stream(3e-10).process(np.zeros(held.size), held)
    loop = aec.Controller(aec.Current(wanted), cal, holding=3e-10, latency=latency, max_gap=None)
    for tick, gap in zip(ticks, np.append(1, gaps), strict=False):
        loop.step(raw[tick], gap * DT)
        assert loop.voltage == pytest.approx(-0.07, abs=1e-9)


@pytest.mark.slow
def test_a_late_write_enters_the_history_when_it_happened():
    quiet = Amplifier(noise=0)
    rng = np.random.default_rng(2)
    loop = aec.Controller(
        aec.Current(rng.uniform(-1e-9, 1e-9, 999)), calibration(amplifier=quiet), latency=0
    )
    engine, (circuit, states) = loop._engine, VirtualRig(amplifier=quiet)._core(0.0)
    old = late = rest = worst = 0.0
    for _ in range(300):
        engine.raw[0], _, truth = sample(circuit[0], states)
        step(engine.handle, engine.raw, late + rest, late, engine.currents, engine.row)
        worst = max(worst, abs(loop.voltage - truth))
        late, rest = rng.uniform(2e-5, 2e-4, 2)
        advance(circuit[0], states, old, late)
        advance(circuit[0], states, old := engine.currents[0], rest)
    assert worst < 3e-4  # of an electrode voltage of ±70 mV


def test_a_crowd_of_short_steps_does_not_overrun_the_history():
    loop = aec.Controller(aec.Current(1e-10), calibration())
    for _ in range(30_000):
        loop.step(-0.07, DT / 20)
    drop = 1e-10 * calibration().electrode_resistance
    assert loop.voltage == pytest.approx(-0.07 - drop, abs=1e-6)


@pytest.mark.slow
def test_compiled_loops_call_and_trip_any_protocol():
    @njit(nogil=True)
    def run(handle, raw, currents, rows):
        for n in range(len(rows)):
            if n == 3:
                trip(handle)
            code = step(handle, raw, DT, USUAL, currents, rows[n])
        return code

    for mechanism in (aec.Current(1e-10), aec.Conductance(1e-9, 0.03)):
        loop = aec.Controller(mechanism, calibration())
        rows = np.empty((5, len(loop._engine.columns)))
        assert run(loop._engine.handle, np.array([-0.07]), np.zeros(1), rows)
        result = aec.ClampRun.from_rows(loop, rows)
        np.testing.assert_allclose(result.current, [0, 1e-10, 1e-10, 1e-10, 0], rtol=0.03)
        assert result.tripped == "Stopped by the rig."
    assert len(run.signatures) == 1


def test_six_cells_keep_their_own_limits_and_one_trip_stops_all():
    limits, holding = [k * 1e-10 for k in range(1, 7)], [-1e-11 * k for k in range(6)]
    drives = [aec.Current(1e-9, cell=k) for k in range(6)]
    cals = [calibration(), calibration("patch")] * 3
    loop = aec.Controller(drives, cals, max_current=limits, holding=holding)
    assert loop.step([-0.07] * 6).tolist() == limits
    assert loop.step([-0.07] * 4 + [np.nan, -0.07]).tolist() == holding
    assert "on cell 4" in loop.tripped


def test_parameters_are_data():
    aec.Controller(SHUNT, calibration())
    before = len(_codegen._compiled)
    for g in (1e-9, [1e-9, 2e-9], aec.Schedule({0: 0, 1: 1e-9})):
        aec.Controller(SHUNT.replace(g=g, start=0.1, name="x"), calibration("patch"), holding=1e-11)
    assert len(_codegen._compiled) == before


def test_a_kind_can_take_values_from_the_calibration():
    class _Tuned(Model):
        EQUATIONS = "I = g * (reversal - V)"
        PARAMETERS = (Parameter("g", "S", None, "Gain."), Parameter("reversal", "V", 0.0, "Aim."))

        def _tuned(self, calibration, limit):
            return {"g": limit / 2} if calibration else {}

    (margin,) = aec.Controller(_Tuned(), calibration()).margins()
    assert margin.peak == pytest.approx(calibration().max_conductance() / 2)
    with pytest.raises(aec.AECError, match="needs a calibration"):
        aec.clamp.preview(_Tuned(), 0.01)


def rich():
    source = aec.Mechanism("x(0) = uniform()\ndx/dt = -x / 0.01\nout = nS * delayed(x, 1e-3)")
    mechanisms = [
        aec.ConductanceNoise(),
        aec.Conductance(source, aec.Schedule({0: 0, 0.002: -0.08}, ramp=True)),
        aec.Conductance(source, aec.Waveform([0.0, -0.05], 1e-3, "repeat")),
        aec.AMPATrain(times=[0.001]),
    ]
    return aec.Controller(mechanisms, calibration(), max_current=3e-9, junction_potential=0.01)


def answers(loop):
    return through_electrode(loop, np.linspace(-0.07, -0.06, 50))


@pytest.mark.slow
def test_a_protocol_survives_json_and_pickle():
    loop = rich()
    stored = json.loads(json.dumps(loop.to_dict(frozen=True)))
    copy, pickled = (
        aec.Controller.from_dict(stored, calibration()),
        pickle.loads(pickle.dumps(loop)),
    )
    assert copy.to_dict() == stored
    assert copy.seeds == loop.seeds and set(loop.seeds) == {
        "ConductanceNoise",
        "Mechanism",
        "AMPATrain",
    }
    assert answers(copy) == answers(pickled) == answers(loop)


def test_reset_leaves_nothing_but_frozen_noise_of_the_last_sweep():
    loop = rich()
    first, seeds = answers(loop), loop.seeds
    loop.step(np.nan)
    loop.reset()
    assert loop.tripped is None and loop.seeds != seeds and answers(loop) != first
    loop.reset(seeds)
    assert answers(loop) == first


def test_a_protocol_finds_its_files(tmp_path):
    np.save(tmp_path / "g.npy", [3.0, 4.0])
    g = {"kind": "Waveform", "file": "g.npy", "scale": 1e-9}
    protocol = {"mechanisms": [{"kind": "Conductance", "g": g, "reversal": 0}]}
    stored = aec.Controller.from_dict(protocol, calibration(), folder=tmp_path).to_dict()
    np.testing.assert_allclose(stored["mechanisms"][0]["g"]["values"], [3e-9, 4e-9])


@pytest.mark.parametrize(
    ("protocol", "said"),
    [
        ([], "not a protocol"),
        ({"mechanisms": [], "version": 2}, "Update"),
        ({"mechanisms": [{"kind": "Conductanse"}]}, "Did you mean 'Conductance'"),
        ({"mechanisms": [{"kind": "Mechanism"}]}, "equations"),
        ({"mechanisms": [3]}, "Expected mechanisms"),
        ({"mechanisms": [], "settings": {"max_curent": 1}}, "Did you mean 'max_current'"),
        ({"mechanisms": [], "settings": {"max_current": 2}}, "2 nA is 2e-9"),
        ({"mechanisms": [], "settings": {"max_current": None}}, "finite"),
        ({"mechanisms": [], "settings": {"holding": 3e-9}}, "beyond max_current"),
        ({"mechanisms": [], "settings": {"holding": [0, 0]}}, "2 values for 1"),
        ({"mechanisms": [], "settings": {"junction_potential": 14}}, "14 mV"),
        ({"mechanisms": [], "settings": {"allow_unstable": "no"}}, "True or False"),
        ({"mechanisms": [{"kind": "Current", "amplitude": 0, "cell": 1}]}, "name cell 1"),
    ],
)
def test_a_bad_protocol_is_refused(protocol, said):
    with pytest.raises(aec.AECError, match=said):
        aec.Controller.from_dict(protocol, calibration())


def test_calibrations_that_cannot_drive_the_loop_are_refused():
    cal, error = calibration(), aec.Finding("clipped", "error", "It clipped.")
    for given, said in (
        (None, "needs a Calibration"),
        ([cal] * 7, "up to 6"),
        ([None, cal], "no calibration"),
        ([cal, cal.resample(2 * DT)], "kHz"),
        (replace(cal, _electrode=Kernel(cal.kernel, DT, lead=1)), "ahead of the current"),
        (replace(cal, findings=[error]), "It clipped"),
    ):
        with pytest.raises(aec.AECError, match=said):
            aec.Controller(SHUNT, given)


def test_step_takes_any_form_of_one_voltage_and_nothing_else():
    loop = aec.Controller(aec.Current(1e-10), [calibration()])
    assert loop.step(np.float32(-0.07)) == loop.step(np.array(-0.07)) == loop.step(0) == 1e-10
    assert loop.step([-0.07]).tolist() == [1e-10]
    for wrong in ([-0.07, -0.07], None, "-0.07"):
        with pytest.raises(aec.AECError, match="one voltage for each"):
            loop.step(wrong)


@pytest.mark.slow
def test_another_process_loads_the_core_from_the_cache():
    _core.entries()
    script = "from acq4_aec.clamp._engine.step import entries; print(entries().step.cache_hits)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert done.stdout.split() == [b"1"], done.stderr


def test_the_core_compiles_where_nothing_can_be_cached():
    # numba finds no folder for a function that has no file, as for one in a read-only install.
    def double(x):
        return 2 * x

    double.__code__ = double.__code__.replace(co_filename="<no file>")
    assert cached(njit)(double)(2) == 4
