"""The bench checks, against the virtual rig's known circuit."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.electrode import bench
from acq4_aec.electrode._calibration.acquire import choose_amplitude
from acq4_aec.electrode._calibration.history import History
from acq4_aec.electrode.bench._validation import standard_errors
from acq4_aec.rigs import Amplifier, Background, Cell, Electrode, VirtualRig

DT = 1e-4
QUICK = {"amplitude": 5e-10, "seed": 0}


def codes(result):
    return {finding.code for finding in result.findings}


def noise(rig, duration=1.0):
    return rig.record(stimuli.white_noise(duration, DT, 5e-10, seed=1), DT)


class Spy:
    """A rig with nothing but `record`, which notes how far the membrane moved."""

    def __init__(self, rig):
        self._rig, self.holdings, self.excursion = rig, [], 0.0

    def record(self, current, dt, *, holding=0.0):
        sweep = self._rig.simulate(current, dt, holding)
        self.holdings.append(holding)
        self.excursion = max(self.excursion, np.abs(sweep.membrane - sweep.membrane[0]).max())
        return sweep.recording


@pytest.mark.parametrize(
    ("preset", "ohms", "farads"),
    [("bath", 70e6, 3e-12), ("sharp", 70e6, 3e-12), ("patch", 15e6, 4e-12)],
)
def test_electrode_test_leaves_the_membrane_out(preset, ohms, farads):
    rig = Spy(VirtualRig(preset, seed=0))
    test = bench.electrode_test(rig, DT, repeats=2, seed=0)
    assert test.verdict == "good" and test.in_bath == (preset == "bath")
    np.testing.assert_allclose(test.resistances, ohms, rtol=0.03)
    assert test.tau == pytest.approx(ohms * farads, rel=0.1)
    assert rig.excursion < 7e-3


@pytest.mark.parametrize(("slope", "verdict"), [(8e15, "good"), (30e15, "failed")])
def test_spread_is_judged_at_15_percent(slope, verdict):
    electrode = Electrode(nonlinearity=slope, nonlinearity_tau=0.02)
    currents = np.array([-6e-10, -3e-10, 3e-10, 6e-10])
    rig = VirtualRig("bath", electrode=electrode, seed=0)
    test = bench.electrode_test(rig, DT, currents=currents, repeats=1, amplitude=2e-10, seed=0)
    assert test.spread == pytest.approx(slope * currents.std(ddof=1) / 70e6, rel=0.02)
    assert test.verdict == verdict


@pytest.mark.slow
def test_repeats_show_a_drift_that_no_single_one_does():
    rig = VirtualRig(electrode=Electrode(drift=1.5e6), seed=0)
    test = bench.electrode_test(rig, DT, repeats=4, **QUICK)
    assert "Over the repeats" in test.findings[0].message


@pytest.mark.slow
def test_membrane_test():
    test = bench.membrane_test(VirtualRig(seed=0), DT, holding=-1e-10, **QUICK)
    assert test.verdict == "good" and test.current == pytest.approx(-1e-10, rel=0.05)
    assert test.resistance == pytest.approx(50e6, rel=0.01)
    assert test.tau == pytest.approx(50e6 * 333e-12, rel=0.02)
    assert test.baseline == pytest.approx(-0.075, abs=1e-4)
    busy = VirtualRig(cell=Cell(background=Background()), seed=0)
    assert "unsteady_membrane" in codes(bench.membrane_test(busy, DT, current=-3e-11, **QUICK))
    with pytest.raises(aec.CalibrationError, match="bath"):
        bench.membrane_test(VirtualRig("bath", seed=0), DT, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "drift"), [(0, 0), (0, 5e5), (-6e15, 0), (10e15, 5e5)])
def test_nonlinearity_is_told_from_drift(slope, drift):
    rig = VirtualRig(electrode=Electrode(nonlinearity=slope, drift=drift), seed=0)
    test = bench.nonlinearity_test(rig, DT, duration=0.5, settle=0.2, **QUICK)
    assert test.slope == pytest.approx(slope, abs=0.4e15)
    assert test.voltage_error(5e-10) == pytest.approx(slope * 25e-20, abs=1e-4)
    assert codes(test) == ({"nonlinear"} if slope else set())


def test_cancelled_nonlinearity_test_returns_to_the_holding_current():
    rig = Spy(VirtualRig(seed=0))
    with pytest.raises(aec.AECError, match="cancelled"):
        bench.nonlinearity_test(
            rig, DT, holding=-2e-11, cancelled=lambda: len(rig.holdings) == 2, **QUICK
        )
    assert rig.holdings[1] < -1e-10 and rig.holdings[-1] == -2e-11


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{}, {"slew_rate": 5e-6}, {"soft_limit": 0.04}])
def test_amplifier_test(fault):
    rig = VirtualRig("bath", amplifier=Amplifier(**fault), seed=0)
    test = bench.amplifier_test(rig, DT, duration=0.5, **QUICK)
    assert codes(test) == ({"nonlinear"} if fault else set())
    assert (test.difference > 0.02) == bool(fault)


@pytest.mark.slow
def test_live_kernel_follows_the_neutralisation():
    rig, seen = VirtualRig(seed=0), []
    views = bench.watch_kernel(rig, DT, **QUICK)
    for change in (
        {},
        {"neutralisation": 1.5e-12},
        {"neutralisation": 2.9e-12},
        {"inverted": True},
    ):
        rig.amplifier = Amplifier(**change)
        seen.append(next(views))
    assert seen[0].tau == pytest.approx(70e6 * 3e-12, rel=0.05)
    assert seen[1].tau == pytest.approx(70e6 * 1.5e-12, rel=0.2)
    assert [codes(view) for view in seen] == [set(), set(), {"ringing"}, {"inverted"}]
    assert seen[1].overshoot < 0.05 < seen[2].overshoot


@pytest.mark.slow
def test_plateau_begins_where_the_electrode_has_settled():
    found = bench.plateau_map(VirtualRig(seed=0), DT, duration=2, **QUICK)
    # The tail criterion reads low by the ratio of the capacitances.
    assert found.resistance == pytest.approx(70e6 * (1 - 3 / 330), rel=0.005)
    row = found.plateau[found.kernel_lengths == 0.02][0]
    assert row[found.tail_starts >= 2e-3].all() and not row[found.tail_starts <= 5e-4].any()
    again = bench.plateau_map(found.recordings[0])
    np.testing.assert_array_equal(again.resistances, found.resistances)


def test_validation_passes_the_same_electrode_and_fails_another():
    rig = VirtualRig(seed=0)
    cal = aec.calibrate(noise(rig))
    good = bench.validate(rig, cal, seed=0)
    assert good.verdict == "good" and good.aec_error == pytest.approx(1e-4, rel=0.2)
    assert min(good.raw_error, good.bridge_error) > 5e-3
    rig.electrode = Electrode(resistance=80e6)
    assert "electrode_changed" in codes(bench.validate(rig, cal, seed=0))
    rig.electrode = Electrode(capacitance=12e-12)
    assert bench.validate(rig, cal, seed=0).verdict == "failed"


@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_repeated_calibrations():
    rig = VirtualRig(amplifier=Amplifier(noise=5e-4), seed=0)
    cals = [aec.calibrate(noise(rig, 2.0)) for _ in range(8)]
    errors = [standard_errors(cal) for cal in cals[:2]]
    for name in ("membrane_resistance", "membrane_tau"):
        scatter = np.std([getattr(cal, name) for cal in cals], ddof=1)
        assert 1 / 3 < np.mean([error[name] for error in errors]) / scatter < 3


@pytest.mark.slow
def test_results_are_immutable_and_can_be_drawn_and_saved(tmp_path):
    rig = VirtualRig(seed=0)
    results = [
        bench.electrode_test(rig, DT, repeats=1, **QUICK),
        bench.membrane_test(rig, DT, repeats=2, **QUICK),
        bench.nonlinearity_test(rig, DT, duration=0.3, settle=0, **QUICK),
        bench.amplifier_test(rig, DT, duration=0.3, **QUICK),
        next(bench.watch_kernel(rig, DT, **QUICK)),
        bench.plateau_map(noise(rig), kernel_lengths=[0.01, 0.02], tail_starts=[2e-3, 4e-3]),
        bench.validate(rig, aec.calibrate(noise(rig))),
    ]
    for result in results:
        assert repr(result).startswith(f"<{result.title}: good")
        assert all(axes.has_data() for axes in result.plot().axes)
        with pytest.raises(FrozenInstanceError):
            result.findings = ()
        assert not any(v.flags.writeable for v in vars(result).values() if hasattr(v, "flags"))
        stored = aec.read(result.save(tmp_path / f"{result.title}.ma"))
        np.testing.assert_array_equal(
            stored.voltage, np.concatenate([sweep.voltage for sweep in result.recordings])
        )


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (bench.electrode_test, {"currents": [0.5, 1.0]}, "amperes"),
        (bench.electrode_test, {"currents": [0, 1e-10]}, "other than zero"),
        (bench.electrode_test, {"repeats": 0}, "repeats"),
        (bench.membrane_test, {"current": -100}, "amperes"),
        (bench.membrane_test, {"duration": 200}, "seconds"),
        (bench.nonlinearity_test, {"currents": [1e-10]}, "two or more"),
        (bench.amplifier_test, {"amplitude": 0.5}, "amperes"),
        (bench.watch_kernel, {"amplitud": 1e-10}, "amplitud"),
        (bench.plateau_map, {"tail_starts": [1, 2]}, "seconds"),
    ],
)
def test_bad_settings_inject_nothing(function, options, words):
    rig = Spy(VirtualRig(seed=0))
    with pytest.raises(aec.AECError, match=words):
        function(rig, DT, **options)
    assert not rig.holdings


@pytest.mark.slow
def test_synaptic_noise_does_not_pass_for_a_response_to_the_probe():
    rig = VirtualRig(cell=Cell(background=Background()), seed=1)
    # This cell takes 0.5 nA with an SD of 0.6 mV.
    assert min(choose_amplitude(rig, DT, seed=seed) for seed in range(14)) > 2e-10


def test_history_keeps_doubts_with_the_measurement():
    history, first = History(), aec.calibrate(noise(VirtualRig(seed=0), 0.3))
    history.begin_cell("too early to matter")
    history.add(first)
    assert history.doubts(first) == []
    history.question(first, [aec.Finding("electrode_changed", "warning", "moved")])
    history.question(first, [])
    history.begin_cell("one sign")
    history.begin_cell("and another")
    history.add(reanalysed := replace(first, method="tail"))
    history.add(fresh := replace(first, created=first.created + 1))
    assert [entry.cell for entry in history.entries] == [1, 1, 2]
    assert [f.code for f in history.doubts(reanalysed)] == ["new_cell", "electrode_changed"]
    assert history.doubts(fresh) == []
