"""The calibration-free fit, on simulated cells and on other people's recordings."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec._units import quantity
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig
from benchmarks import fit_accuracy as accuracy
from tests.electrode import public_recordings as public
from tests.electrode.circuits import Circuit, coloured, white
from tests.electrode.trees import draw_tree

DT = 1e-4
# A large cortical cell, and a small fast one like the paper's; each with the current it fires to.
CELLS = {
    "large": (Cell(spiking=True), 3e-10, 3e-10),
    "small": (Cell(resistance=500e6, capacitance=12e-12, spiking=True), 2e-11, 2.5e-11),
}


def rig(re, kind="large", tau=1e-4, **amplifier):
    electrode = Electrode(resistance=re, capacitance=tau / re)
    return VirtualRig(
        electrode=electrode, cell=CELLS[kind][0], amplifier=Amplifier(**amplifier), seed=0
    )


@cache
def firing(re, kind="large", tau=1e-4, **amplifier):
    _, sd, mean = CELLS[kind]
    current = coloured(4.0, sd=sd, tau=0.01) + mean
    sweep = rig(re, kind, tau, **amplifier).simulate(current, DT, holding=mean)
    assert peaks(sweep.membrane)[0].size > 20
    return sweep


def peaks(voltage):
    starts = np.flatnonzero(np.diff((voltage[:-40] > -0.01).astype(int)) == 1)
    return np.array([voltage[start - 5 : start + 30].max() for start in starts]), starts


def median_error(fit, re):
    return np.nanmedian(np.abs(fit.electrode_resistance / re - 1))


def codes(fit):
    return [finding.code for finding in fit.findings]


@pytest.mark.slow
@pytest.mark.parametrize("kind", CELLS)
@pytest.mark.parametrize("re", [50e6, 100e6, 200e6, 500e6])
def test_firing_cell(re, kind):
    fit = aec.fit_electrode(firing(re, kind).recording)
    np.testing.assert_allclose(fit.times, [0.5, 1.5, 2.5, 3.5])
    assert fit.determined.all()
    assert median_error(fit, re) < 0.05
    assert np.median(fit.electrode_tau) == pytest.approx(1e-4, rel=0.2)
    assert [(f.code, f.severity) for f in fit.findings] == [("spiking", "info")]


@pytest.mark.slow
@pytest.mark.parametrize("kind", CELLS)
def test_least_squares_is_misled_by_spikes(kind):
    rec = firing(200e6, kind).recording
    robust, squares = (
        median_error(aec.fit_electrode(rec, p=p, model="rc"), 200e6) for p in (0.5, 2)
    )
    assert squares > 3 * robust


@pytest.mark.slow
@pytest.mark.parametrize(
    "amplifier", [{"delay": 1.3e-4}, {"delay": 2e-3}, {"filter_cutoff": 2e3, "filter_order": 8}]
)
def test_delay_and_filter_are_found(amplifier):
    sweep = firing(100e6, **amplifier)
    fit = aec.fit_electrode(aec.Recording(sweep.recording.voltage, sweep.recording.current, DT))
    assert median_error(fit, 100e6) < 0.02
    assert np.median(np.abs(fit.compensate().voltage - sweep.filtered_membrane)) < 2.5e-4


@pytest.mark.slow
def test_voltage_ahead_of_the_current():
    rec = firing(100e6).recording
    early = aec.Recording(rec.voltage[3:], rec.current[:-3], DT)
    fit = aec.fit_electrode(early)
    assert median_error(fit, 100e6) < 0.02
    difference = fit.calibration().compensate(early).voltage - fit.compensate().voltage
    assert np.abs(difference[-5000:-5]).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("changed", ["electrode", "cell"])
def test_a_step_in_one_resistance_leaves_the_other(changed):
    bench = rig(100e6)
    current = coloured(8.0, sd=2e-10, tau=0.01) + 1e-10
    first = bench.record(current[:40_000], DT, holding=1e-10)
    if changed == "electrode":
        bench.electrode = replace(bench.electrode, resistance=300e6)
    else:
        bench.cell = replace(bench.cell, resistance=100e6)
    second = bench.record(current[40_000:], DT, resume=True)
    fit = aec.fit_electrode(aec.Recording(np.append(first.voltage, second.voltage), current, DT))
    re, rm = (300e6, 50e6) if changed == "electrode" else (100e6, 100e6)
    np.testing.assert_allclose(fit.electrode_resistance, np.repeat([100e6, re], 4), rtol=0.02)
    np.testing.assert_allclose(fit.membrane_resistance, np.repeat([50e6, rm], 4), rtol=0.25)


@pytest.mark.slow
def test_no_steps_at_the_edges_of_windows():
    bench = VirtualRig(electrode=Electrode(drift=5e6), amplifier=Amplifier(noise=0), seed=0)
    sweep = bench.simulate(coloured(3.0, sd=3e-11) - 5e-10, DT, holding=-5e-10)
    error = aec.fit_electrode(sweep.recording).compensate().voltage - sweep.filtered_membrane
    # Between windows Re differs by 5 MΩ, which at this current is 2.5 mV.
    assert np.abs(np.diff(error)).max() < 5e-5


@pytest.mark.slow
def test_a_window_without_stimulus_is_flagged_and_borrows_from_its_neighbour():
    current = coloured(3.0)
    current[9_000:21_000] = -1e-10
    rec = Circuit().record(current)
    fit = aec.fit_electrode(rec)
    assert fit.determined.tolist() == [True, False, True]
    assert np.isnan(fit.electrode_resistance[1])
    assert codes(fit) == ["undetermined"]
    result = fit.compensate(rec)
    assert abs(np.mean((result.voltage - Circuit().respond(current, DT)[1])[10_000:20_000])) < 1e-4
    json.dumps(dict(result.provenance), allow_nan=False)
    with pytest.raises(aec.AECError, match="did not determine"):
        fit.calibration(1.5)
    assert fit.plot().png().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("size", [-1e-10, 6e-10, 1e-9])
def test_one_current_step(size):
    rec = rig(40e6, tau=2e-4).record(np.repeat([0, size, 0], [2000, 5000, 3000]), DT)
    assert median_error(aec.fit_electrode(rec), 40e6) < 0.05


@pytest.mark.slow
def test_bridge_partly_on():
    sweep = firing(100e6, tau=3e-4, bridge=70e6)
    fit = aec.fit_electrode(aec.Recording(sweep.recording.voltage, sweep.recording.current, DT))
    assert codes(fit) == ["bridge_on", "spiking"]
    assert median_error(fit, 30e6) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "circuit", "expected"),
    [
        (
            "dendrite",
            Circuit(rm=150e6, tau_m=0.015, dendrite=(20e6, 100e6, 150e-12)),
            {"pipette_resistance": 70e6, "axial_resistance": 20e6, "soma_capacitance": 1e-10},
        ),
        (
            "two_stage",
            Circuit(tau_e=6e-4, shape=((1, 3), (4, 4))),
            {"pipette_resistance": 30e6, "tip_resistance": 40e6},
        ),
    ],
)
def test_larger_models_find_their_circuit_where_the_pair_cannot(model, circuit, expected):
    rec = circuit.record(coloured(1.0, sd=3e-10))
    fit = aec.fit_electrode(rec, model=model)
    assert {name: fit.parameters[name][0] for name in expected} == pytest.approx(expected, rel=0.05)
    assert median_error(fit, 70e6) < 0.01 < median_error(aec.fit_electrode(rec, model="rc"), 70e6)
    assert median_error(aec.fit_electrode(rec), 70e6) < 0.01
    assert circuit.trace_error(fit.calibration()) < 0.02


@pytest.mark.slow
def test_a_fit_becomes_a_calibration(tmp_path):
    cal = aec.fit_electrode(firing(70e6, tau=2e-4).recording).calibration()
    assert cal.electrode_resistance == pytest.approx(70e6, rel=0.01)
    assert Circuit().trace_error(cal) < 0.02
    stored = aec.Calibration.load(cal.save(tmp_path / "fitted.ma"))
    np.testing.assert_array_equal(stored.kernel, cal.kernel)
    assert (stored.method, codes(stored)) == ("fit", ["spiking", "fitted"])


@pytest.mark.slow
def peak_errors(sweep, fit):
    """The mean error of the spikes' peaks, without and with restoring them."""
    true, starts = peaks(sweep.filtered_membrane)
    return [
        np.abs(np.array([v[start - 5 : start + 30].max() for start in starts]) - true).mean()
        for v in (fit.compensate(restore_spikes=on).voltage for on in (False, True))
    ]


@pytest.mark.slow
def test_restoring_spikes_at_least_halves_the_error_of_their_peaks_and_adds_no_noise():
    sweep = firing(100e6, tau=5e-4)
    fit = aec.fit_electrode(sweep.recording)
    errors = peak_errors(sweep, fit)
    assert errors[1] < 0.1 * errors[0]
    plain, restored = (fit.compensate(restore_spikes=on).voltage for on in (False, True))
    quiet = np.convolve(sweep.membrane > -0.05, np.ones(200), "same") == 0
    noise = [np.std((v - sweep.filtered_membrane)[quiet]) for v in (plain, restored)]
    assert noise[1] < 1.1 * noise[0]


@pytest.mark.parametrize(
    ("current", "options", "cause"),
    [
        (np.zeros(10_000), {}, "no stimulus"),
        (1e-10 * np.sin(np.arange(10_000) * 1e-3), {}, "cannot be determined"),
        (white(0.01), {}, "too short"),
        (white(1.0), {"p": 0}, "above zero"),
        (white(1.0), {"p": 3}, "up to 2"),
        (white(1.0), {"window": 1e-3}, "window of 0.001 s"),
        (white(1.0), {"model": "cable"}, "Unknown model"),
        (white(1.0), {"electrode": "glass"}, "patch"),
        (white(1.0), {"amplifier": 3}, "multiclamp"),
    ],
)
def test_what_cannot_be_fitted_says_why(current, options, cause):
    with pytest.raises(aec.AECError, match=cause):
        aec.fit_electrode(Circuit().record(current), **options)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["inverted", "unrelated", "no electrode"])
def test_no_number_comes_from_signals_that_do_not_belong_together(change):
    rec = Circuit().record(coloured(2.0))
    noise = np.random.default_rng(0).normal(0, 1e-4, len(rec))
    broken = {
        "inverted": replace(rec, current=-rec.current),
        "unrelated": replace(rec, current=coloured(2.0, seed=5)),
        "no electrode": replace(rec, voltage=Circuit().respond(rec.current, DT)[1] + noise),
    }[change]
    with pytest.raises(aec.CalibrationError):
        aec.fit_electrode(broken)


@pytest.mark.slow
def test_steps_that_disagree_give_no_number():
    current = np.repeat([0, -3e-10, 0], [2000, 5000, 3000])
    before, after = Circuit().record(current), Circuit(re=20e6, rm=100e6).record(current)
    voltage = np.append(before.voltage[:6000], after.voltage[6000:])
    with pytest.raises(aec.CalibrationError, match="disagree"):
        aec.fit_electrode(replace(before, voltage=voltage))


@pytest.mark.slow
def test_another_recording_is_refused():
    fit = aec.fit_electrode(Circuit().record(white(2.0)))
    with pytest.raises(aec.AECError, match=r"another recording.*calibration\(\)"):
        fit.compensate(Circuit().record(white(1.0)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["neutralised", "no-neutralisation"])
def test_hardware_model_cell(recordings, name):
    fit = aec.fit_electrode(public.model_cell(recordings, name))
    assert fit.electrode_resistance[0] == pytest.approx(10e6, rel=0.1)
    assert fit.membrane_resistance[0] == pytest.approx(500e6, rel=0.05)
    # The transient is up to 10 mV; the cell itself moves 25 µV in a sample.
    assert np.abs(np.diff(fit.compensate().voltage)).max() < 5e-4


@pytest.mark.slow
def test_brian_recording_agrees_with_its_authors_but_for_the_resistance(recordings):
    rec, theirs = public.brian(recordings)
    automatic, current = aec.fit_electrode(rec), rec.current
    # No second electrode was there. Estimates from the kernel give 23 to 28 MΩ.
    assert abs(automatic.electrode_resistance[0] - 25e6) < 2 * automatic.resistance_uncertainty[0]
    assert "ambiguous" in codes(automatic)
    fit = aec.fit_electrode(rec, model="rc")
    difference = fit.compensate().voltage - theirs
    assert 20e6 < fit.electrode_resistance[0] < 35e6
    assert np.sqrt(np.mean(difference**2)) < 1e-3
    # What differs is a resistance times the current, and nothing of the spikes.
    lagged = np.column_stack([np.roll(current, lag) for lag in range(30)])
    weights = np.linalg.lstsq(lagged[30:], difference[30:], rcond=None)[0]
    assert weights.sum() == pytest.approx(32.9e6 - fit.electrode_resistance[0], abs=3e6)
    assert np.std((difference - lagged @ weights)[30:]) < 0.2 * difference.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "kind", "count", "median"),
    [
        (accuracy.noise_on_tree, "patch", 7, 0.08),
        (accuracy.noise_on_tree, "sharp", 5, 0.03),
        (accuracy.firing_tree, "patch", 2, 0.08),
        (accuracy.steps_on_tree, "sharp", 3, 0.05),
    ],
)
def test_on_trees(case, kind, count, median):
    errors, sds, warned = np.array(accuracy.outcomes(case, kind, range(1000, 1000 + count))).T
    assert np.median(errors) < median
    assert np.mean(errors < 2 * sds) >= 0.8
    assert warned[errors > 0.15].all()


@cache
def on_a_tree():
    tree = replace(draw_tree("patch", 4), re=15e6, cp=3e-12)
    return tree, tree.record(coloured(2.0, 5e-5, 2e-10), 5e-5)


@pytest.mark.slow
def test_a_simple_model_on_a_tree_says_how_far_off_it_may_be():
    tree, rec = on_a_tree()
    fit = aec.fit_electrode(rec, 2.0, model="rc")
    (re,), (sd,) = fit.electrode_resistance, fit.resistance_uncertainty
    assert 0.15 * tree.re < re - tree.re < 2 * sd
    (finding,) = (f for f in fit.findings if f.code == "settings_disagree")
    assert finding.severity == "warning" and quantity(re, "MΩ", sd) in finding.message


@pytest.mark.slow
def test_the_calibration_from_a_tree_has_its_network_and_settings(tmp_path):
    tree, rec = on_a_tree()
    fit = aec.fit_electrode(rec, electrode="patch", amplifier={})
    cal = aec.Calibration.load(fit.calibration().save(tmp_path / "fitted.ma"))
    assert fit.settings["electrode"] == cal.settings["electrode"] == "patch"
    assert cal._circuit["network"]["model"]["cell"] == "tree"
    assert cal.electrode_resistance == pytest.approx(fit.electrode_resistance[-1])
    assert tree.trace_error(cal) < 0.03


def family(circuits, dt=DT, edges=(0.1, 0.2, 0.1)):
    shape = np.repeat([0.0, 1.0, 0.0], np.round(np.array(edges) / dt).astype(int))
    sizes = np.resize([-3e-10, 2e-10, -1e-10], len(circuits))
    return [c.record(sizes[k] * shape, dt, seed=k) for k, c in enumerate(circuits)]


@pytest.mark.slow
def test_sweeps_share_one_electrode_and_a_useless_one_costs_nothing():
    sweeps = family([Circuit()] * 4)
    tiny = Circuit().record(sweeps[0].current / 300, seed=9)
    flat, dead = Circuit().record(np.zeros(4000)), replace(tiny, current=sweeps[0].current)
    *fits, no_stimulus, no_response = aec.fit_sweeps([*sweeps, tiny, flat, dead])
    assert len({fit.electrode_resistance[0] for fit in fits}) == 1
    assert median_error(fits[0], 70e6) < 0.02
    assert isinstance(no_stimulus, aec.CalibrationError)
    assert isinstance(no_response, aec.CalibrationError)


@pytest.mark.slow
@pytest.mark.parametrize("later", [85e6, 250e6])
def test_an_electrode_that_changes_between_sweeps_is_followed(later):
    truth = np.repeat([70e6, later], 3)
    fits = aec.fit_sweeps(family([Circuit(re=re) for re in truth]))
    np.testing.assert_allclose([fit.electrode_resistance[0] for fit in fits], truth, rtol=0.03)
    assert "electrode_changed" in codes(fits[0])


@pytest.mark.slow
def test_steps_on_the_edges_of_windows():
    (rec,) = family([Circuit()], edges=(0.5, 0.5, 0.5))
    assert median_error(aec.fit_electrode(rec, window=0.5), 70e6) < 0.03


@pytest.mark.slow
def test_the_noise_of_a_current_monitor_does_not_hide_the_electrode():
    rng = np.random.default_rng(0)
    sweeps = [
        replace(rec, current=rec.current + rng.normal(0, 5e-12, len(rec)))
        for rec in family([Circuit()] * 3)
    ]
    assert median_error(aec.fit_sweeps(sweeps)[0], 70e6) < 0.03


@pytest.mark.slow
def test_the_shortest_recording():
    assert median_error(aec.fit_electrode(Circuit().record(white(0.02))), 70e6) < 0.03


@pytest.mark.slow
def test_real_steps_give_a_pipette_or_nothing(recordings):
    """Voltage clamp in the minutes before, and the jump at the edges, put Re at 10 to 50 MΩ."""
    sweeps = public.sweeps(recordings / "steps" / "17o05028_ic_steps.abf")
    together = aec.fit_sweeps(sweeps, electrode="patch")
    alone = [aec.fit_sweeps([sweep])[0] for sweep in sweeps[::5]]
    assert sum(isinstance(fit, aec.ElectrodeFit) for fit in together) >= 14
    for fit in together + alone:
        if isinstance(fit, aec.ElectrodeFit):
            re, sd = (
                v[fit.determined] for v in (fit.electrode_resistance, fit.resistance_uncertainty)
            )
            assert ((re > 10e6) & (re < 50e6)).all() and np.nanmax(fit.membrane_tau) < 0.31
            (finding,) = (f for f in fit.findings if f.code == "ambiguous")
            assert quantity(re[0], "MΩ", sd[0]) in finding.message


@pytest.mark.slow
def test_real_steps_with_a_balanced_bridge_are_refused(recordings):
    sweeps = public.sweeps(recordings / "abf" / "File_axon_5.abf")
    for found in aec.fit_sweeps(sweeps) + aec.fit_sweeps(sweeps[:1]):
        assert isinstance(found, aec.CalibrationError)


@pytest.mark.slow
def test_quiet_and_firing_sweeps_of_one_cell_agree(recordings):
    fits = [aec.fit_electrode(public.gif(recordings, name)) for name in public.GIF]
    assert np.ptp([np.nanmedian(fit.electrode_resistance) for fit in fits]) < 4e6
    assert all("bridge_on" in codes(fit) for fit in fits)
