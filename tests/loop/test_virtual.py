"""Virtual rigs in the loop's process, and the runs that come back."""

import re
import time
from dataclasses import replace

import numpy as np
import pytest
from MetaArray import MetaArray

import acq4_aec as aec
from acq4_aec.clamp import Conductance, ConductanceNoise, Controller, StabilityError
from acq4_aec.clamp._changes import Change
from acq4_aec.clamp._mechanisms.wired import command_for
from acq4_aec.io._readers.metaarray import metaarray_bytes
from acq4_aec.io._stored.run import VERSION, RunFile, load_run, run_from_layout, save_run
from acq4_aec.rigs import Electrode, LoopError, VirtualBoard, VirtualRig
from acq4_aec.rigs._realtime.live import LiveLoop
from acq4_aec.rigs._realtime.spares import Playlist
from tests.loop.wiring import until

pytestmark = pytest.mark.slow

DT = 1e-4


@pytest.fixture(scope="module")
def calibration():
    noise = np.random.default_rng(0).uniform(-5e-10, 5e-10, 30000)
    return aec.calibrate(VirtualRig(seed=0).record(noise, DT))


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with LiveLoop(recovery=tmp_path_factory.mktemp("live"), hang_timeout=5) as loop:
        yield loop


def fast(*rigs, **options):
    return VirtualBoard(rigs or VirtualRig(seed=1), real_time=False, **options)


@pytest.mark.slow
def test_the_process_runs_the_same_step_as_the_controller(loop, calibration):
    controller = Controller(ConductanceNoise(), calibration)
    run = loop.run(fast(), controller, 0.2)
    controller.reset(run.seeds)
    assert np.array_equal([controller.step(v) for v in run.raw][:-1], run.current[1:])
    assert np.abs(run.voltage - run.truth).max() < 6e-4
    assert not np.array_equal(loop.run(fast(), controller, 0.2).current, run.current)


def test_a_calibration_through_the_loop_is_held_to_a_fresh_sweep(loop):
    rig = VirtualRig(seed=1)

    def clog(stage, _):
        if stage == "validation":
            rig.electrode = Electrode(resistance=84e6)

    found = loop.calibrate(fast(rig), DT, duration=1, amplitude=5e-10, seed=3, progress=clog)
    assert found.electrode_resistance == pytest.approx(70e6, rel=0.01)
    assert "electrode_changed" in [finding.code for finding in found.findings]


@pytest.mark.slow
def test_calibration_under_jitter_gives_the_kernel_of_even_steps(loop, calibration):
    board = fast(timing="on_demand", jitter=0.3, seed=2)
    uneven = loop.calibrate(board, DT, duration=3, amplitude=5e-10, seed=3)
    assert uneven.recording.provenance["loop"]["regridded"]
    assert uneven.electrode_resistance == pytest.approx(70e6, rel=0.01)
    assert uneven.kernel[:10] == pytest.approx(calibration.kernel[:10], abs=1.5e5)
    assert uneven.noise < 1.2e-4  # The amplifier's own is 0.1 mV.

    run = loop.run(board, Controller(Conductance(1000e-9, -0.06), uneven), 0.3)
    steps = np.diff(run.times) / DT
    assert 0.7 <= steps.min() < 0.75 and 1.25 < steps.max() <= 1.3
    assert run.truth[1000:].mean() == pytest.approx((-0.07 * 20 - 0.06 * 1000) / 1020, abs=1.5e-4)


def test_real_time_takes_real_time_and_compensates_through_any_stall(loop, calibration):
    controller = Controller(ConductanceNoise(), calibration, max_gap=None)
    loop.prepare(VirtualBoard(VirtualRig(seed=1)), controller, 0.3)
    began = time.monotonic()
    loop.start()
    run = loop.result()
    assert time.monotonic() - began >= 0.3
    assert run.timing["ending"] == "completed"
    assert len(run) + run.timing["missed_ticks"] == round(run.times[-1] / DT) + 1
    assert np.quantile(np.abs(run.voltage - run.truth), 0.99) < 1e-3


def test_a_lent_rig_moves_on_and_keeps_what_was_changed_meanwhile(loop, calibration):
    rig, controller = VirtualRig(electrode=Electrode(drift=1e6)), Controller([], calibration)
    loop.run(fast(rig), controller, 0.5)
    assert rig.time == pytest.approx(0.5, abs=0.005)
    assert rig.electrode_resistance == pytest.approx(70.5e6, abs=1e4)
    loop.prepare(fast(rig), controller, 0.1)
    rig.electrode = Electrode(resistance=30e6)
    loop.start()
    loop.result()
    assert rig.electrode_resistance == 30e6


def test_refusals(loop, calibration):
    late = Conductance(np.repeat([0.0, 5e-5], 100), 0.0)
    with pytest.raises(StabilityError):
        loop.prepare(fast(), Controller(late, calibration), 0.1)
    with pytest.raises(LoopError, match="prepare"):
        loop.start()
    with pytest.raises(aec.AECError, match="on_demand"):
        fast(jitter=0.3)


@pytest.fixture(params=["even", "jittered", "broken"])
def run(request, loop, calibration):
    rig, options = VirtualRig(seed=1), {"timing": "on_demand", "jitter": 0.3}
    board = fast(rig, rig, holding=-5e-11, **(options if request.param == "jittered" else {}))
    controller = Controller(ConductanceNoise(), [calibration, None], junction_potential=0.01)
    run = loop.run(board, controller, 0.05)
    if request.param != "broken":
        return run
    bad = np.where(np.arange(len(run)) == 100, np.nan, 0.0)
    return replace(run, raws=run.raws + bad, voltages=run.voltages + bad, tripped="Non-finite µV.")


def assert_same(loaded, run):
    for name in ("times", "voltages", "raws", "currents", "truths"):
        assert np.array_equal(getattr(loaded, name), getattr(run, name), equal_nan=True)
    for name in ("conductances", "variables"):
        np.testing.assert_equal(dict(getattr(loaded, name)), dict(getattr(run, name)))
    for name in ("dt", "protocol", "seeds", "tripped", "timing"):
        assert getattr(loaded, name) == getattr(run, name)
    assert np.array_equal(loaded.calibration.kernel, run.calibration.kernel)
    assert loaded.calibrations[1] is None


def test_a_stored_run_loads_whole_and_as_an_ordinary_sweep(run, tmp_path):
    path = save_run(run, tmp_path / "run.ma")
    assert_same(load_run(path), run)
    with pytest.warns(aec.AECWarning, match="already compensated"):
        sweep = aec.read(path)
    assert (len(sweep), sweep.dt, sweep.holding) == (500, DT, -5e-11)
    assert sweep.voltage == pytest.approx(run.truth - 0.01, abs=7e-4)
    assert sweep.current.mean() == pytest.approx(run.current.mean(), rel=0.01)
    assert np.array_equal(aec.Calibration.load(path).kernel, run.calibration.kernel)
    with pytest.raises(aec.AECError, match="already exists"):
        save_run(run, path)


def test_the_form_for_acq4_leaves_out_the_amplifiers_own_holding(run):
    layouts = RunFile(run).layout(), RunFile(run, amplifier_holding=2e-11).layout()
    plain, stored = (MetaArray(data, info=info) for data, info in layouts)
    difference = plain["Channel":"command"].asarray() - stored["Channel":"command"].asarray()
    assert difference == pytest.approx(2e-11, abs=1e-20)
    assert_same(run_from_layout(stored.asarray(), stored.infoCopy()), run)


def test_other_files_are_refused(loop, calibration, tmp_path):
    data, info = RunFile(loop.run(fast(), Controller([], calibration), 0.01)).layout()
    info[-1]["AEC"]["run"]["version"] = VERSION + 1
    (tmp_path / "new.ma").write_bytes(metaarray_bytes(data, info))
    with pytest.raises(aec.AECError, match="Upgrade"):
        load_run(tmp_path / "new.ma")
    with pytest.raises(aec.AECError, match="not a dynamic-clamp run"):
        load_run(calibration.save(tmp_path / "calibration.ma"))


@pytest.mark.parametrize("resistance", [70e6, 84e6])
@pytest.mark.parametrize("drive", ["a change", "a sweep"])
def test_a_run_that_is_left_on_is_held_to_its_calibration(live, calibration, drive, resistance):
    """At rest the shunt drives nothing, so only what is done on the way can show the electrode."""
    rig = VirtualRig(electrode=Electrode(resistance=resistance), seed=4)
    shunt = Conductance(5e-8, -0.07, name="shunt")
    live.prepare_endless(fast(rig), Controller([shunt, command_for(0)], calibration))
    live.start()
    until(lambda: live.samples > 60_000)
    if drive == "a change":
        live.change(Change("shunt", {"reversal": -0.05}))
    else:
        passage = live.play(Playlist(3000, {0: 4e-10 * (np.arange(3000) >= 1000)}))
    until(lambda end=live.samples + 60_000: live.samples > end)
    live.stop()
    for run in [live.result(), *([passage.finish()[0]] if drive == "a sweep" else [])]:
        found = run.check()
        assert [finding.code for finding in found] == ["electrode_changed"] * (resistance != 70e6)
        # 50 nS behind 14 MΩ that are not compensated is 50 / 1.7 nS.
        assert all(re.search("the cell got (5[5-9]|6[0-3])%", each.message) for each in found)
