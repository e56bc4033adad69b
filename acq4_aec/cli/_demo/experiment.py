"""The experiment that ``acq4-aec demo`` runs, and its report."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import stimuli
from ..._checks import Array
from ..._errors import FileError
from ..._units import quantity
from ..._viz.calibration import calibration_figure, comparison_figure
from ..._viz.figure import StandaloneFigure
from ..._viz.run import run_figure
from ...clamp import ClampRun, ConductanceNoise, Controller
from ...electrode._calibration.calibrate import calibrate
from ...electrode._calibration.result import Calibration
from ...io._files import as_path, write_atomically
from ...rigs import Cell, SimulatedSweep, VirtualRig, closed_loop
from .._console import format_findings, print_json, print_rows, progress
from .drift import drift_experiment, print_drift

_TREE = "pyramidal"
_DT, _TREE_DT = 1e-4, 5e-5  # a patch pipette is told from a small soma by its first 0.1 ms
_CALIBRATION_TIME, _SWEEP_TIME = 5.0, 2.0
_BEFORE_SPIKE, _AFTER_SPIKE = 1e-3, 4e-3  # s left out of the error between spikes

# Attribute of a calibration: its label and unit.
_ESTIMATES = {
    "electrode_resistance": ("Electrode resistance", "MΩ"),
    "electrode_tau": ("Electrode time constant", "ms"),
    "membrane_resistance": ("Membrane resistance", "MΩ"),
    "membrane_tau": ("Membrane time constant", "ms"),
    "resting_potential": ("Resting potential", "mV"),
}


def run_demo(out: str, preset: str | None, seed: int, *, as_json: bool) -> None:
    """Run the experiment, write its figures to the folder `out`, and print the report.

    Without a `preset` it runs on the sharp electrode, and again on the pyramidal cell.
    """
    rig = VirtualRig(preset or "sharp", seed=seed)
    folder = _folder(out)
    report = _experiment(rig, preset or "sharp", seed, folder / "demo")
    if preset is None:
        report[_TREE] = _experiment(
            VirtualRig(_TREE, seed=seed), _TREE, seed, folder / f"demo_{_TREE}"
        )
    if as_json:
        print_json(report)
        return
    _print_report(report)
    if preset is None:
        print()
        _print_report(report[_TREE])


def _experiment(rig: VirtualRig, preset: str, seed: int, stem: Path) -> dict[str, Any]:
    """Return the report on one rig. The paths of its figures begin with `stem`."""
    random, dt = np.random.default_rng([seed, 1]), _TREE_DT if rig.cell.tree else _DT
    rig.cell = replace(rig.cell, spiking=preset not in ("model_cell", "bath"))
    progress(f"Injecting noise into '{preset}' (the first run also compiles the virtual rig)")
    noise = stimuli.white_noise(_CALIBRATION_TIME, dt, _amplitude(rig.cell, dt), seed=random)
    cal = calibrate(rig.record(noise, dt))
    progress("Compensating a fresh sweep")
    sweep = rig.simulate(_drive(rig.cell, dt, random), dt)
    progress("Drawing")
    figures = {
        "calibration": calibration_figure(cal),
        "comparison": comparison_figure(cal, sweep.recording, sweep.filtered_membrane),
    }
    clamped = None
    if rig.cell.resistance:
        progress("Injecting conductances (the first run also compiles the loop)")
        run, clamped = _dynamic_clamp(rig, cal, seed)
        figures["dynamic_clamp"] = run_figure(run)
    drift = None
    if preset == "sharp":
        progress("Moving the electrode")
        figures["tracking"], drift = drift_experiment(cal, seed)
    return {
        "preset": preset,
        "seed": seed,
        **{name: getattr(cal, name) for name in (*_ESTIMATES, "resistance_uncertainty")},
        "findings": cal.findings,
        "true": _true_values(rig),
        **_errors(cal, sweep, rig.cell.spiking),
        "dynamic_clamp": clamped,
        "tracking": drift,
        "figures": [_write(stem, name, figure) for name, figure in figures.items()],
    }


def _dynamic_clamp(rig: VirtualRig, cal: Calibration, seed: int) -> tuple[ClampRun, dict[str, Any]]:
    """Inject synaptic noise in proportion to the leak, and again with an ideal second electrode."""
    usual = ConductanceNoise().parameters
    share = 50e6 / rig.cell.input_resistance
    sizes = {name: share * usual[name] for name in ("ge0", "gi0", "sigma_e", "sigma_i")}
    loop = Controller(ConductanceNoise(**sizes, seed=seed, name="noise"), cal)
    run, ideal = (closed_loop(loop, rig, _SWEEP_TIME, ideal=ideal) for ideal in (False, True))
    assert run.truth is not None and ideal.truth is not None
    return run, {
        "mean_conductance": run.conductances["noise"].mean(),
        "max_conductance": cal.max_conductance(),
        "voltage_sd": ideal.truth.std(),
        "rms_error": np.sqrt(np.mean((run.truth - ideal.truth) ** 2)),
        "tripped": run.tripped,
    }


def _folder(out: str) -> Path:
    folder = as_path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"{folder} cannot be used as a folder: {error.strerror}. Choose another with --out."
        ) from error
    return folder


def _write(stem: Path, name: str, figure: StandaloneFigure) -> Path:
    return write_atomically(stem.with_name(f"{stem.name}_{name}.png"), figure.png(), overwrite=True)


def _amplitude(cell: Cell, dt: float) -> float:
    """Return the white noise that moves the membrane by 1 mV RMS, but at most 0.5 nA."""
    if cell.resistance == 0:
        return 5e-10
    impedance = cell.impedance(np.arange(0.5, 0.5 / dt))  # at each hertz up to half the rate
    return min(5e-10, 1e-3 / float(np.sqrt(np.mean(np.abs(impedance) ** 2) / 3)))


def _drive(cell: Cell, dt: float, random: np.random.Generator) -> Array:
    """Return slow noise that makes the cell fire, plus fast noise that a bridge cannot follow."""
    mean = 0.017 / (cell.input_resistance or 50e6)
    slow = stimuli.ou_noise(_SWEEP_TIME, dt, 0.7 * mean, 5e-3, holding=mean, seed=random)
    return slow + stimuli.white_noise(_SWEEP_TIME, dt, _amplitude(cell, dt) / 3, seed=random)


def _true_values(rig: VirtualRig) -> dict[str, float]:
    return {
        "electrode_resistance": rig.electrode.resistance,
        "electrode_tau": rig.electrode.resistance * rig.electrode.capacitance,
        "membrane_resistance": rig.cell.input_resistance,
        "membrane_tau": rig.cell.resistance * rig.cell.capacitance,
        "resting_potential": rig.cell.rest,
    }


def _errors(cal: Calibration, sweep: SimulatedSweep, spiking: bool) -> dict[str, Any]:
    truth, recording = sweep.filtered_membrane, sweep.recording
    spikes = np.flatnonzero((truth[:-1] < 0) & (truth[1:] >= 0) & spiking)
    between = np.ones(truth.size, bool)
    before, after = round(_BEFORE_SPIKE / recording.dt), round(_AFTER_SPIKE / recording.dt)
    for at in spikes:
        between[max(at - before, 0) : at + after] = False
    errors = {
        "raw": recording.voltage - truth,
        "bridge": cal.bridge(recording).voltage - truth,
        "aec": cal.compensate(recording).voltage - truth,
    }
    return {
        "spikes": spikes.size,
        "rms_error": {k: np.sqrt(np.mean(e**2)) for k, e in errors.items()},
        "rms_error_between_spikes": {
            k: np.sqrt(np.mean(e[between] ** 2)) for k, e in errors.items()
        },
    }


def _print_report(report: dict[str, Any]) -> None:
    print(f"Virtual rig '{report['preset']}', calibrated with {_CALIBRATION_TIME:g} s of noise")
    rows = {"": f"{'measured':<22}true"}
    for name, (label, unit) in _ESTIMATES.items():
        spread = report["resistance_uncertainty"] if name == "electrode_resistance" else None
        measured = quantity(report[name], unit, spread)
        rows[label] = f"{measured:<22}{quantity(report['true'][name], unit)}"
    print_rows(rows)
    if report["spikes"]:
        print("  The true membrane values are the leak's; channels open at rest lower them.")
    print(format_findings(report["findings"]) or "  No findings.")

    print(f"\nRMS error against the true potential ({_SWEEP_TIME:g} s, {report['spikes']} spikes)")
    rows = {"": f"{'between spikes':<18}whole sweep"}
    for name, label in (("raw", "Raw"), ("bridge", "Bridge balance"), ("aec", "AEC")):
        between = quantity(report["rms_error_between_spikes"][name], "mV")
        rows[label] = f"{between:<18}{quantity(report['rms_error'][name], 'mV')}"
    print_rows(rows)
    if report["spikes"]:
        print("  The electrode also blunts each spike. `--restore-spikes` undoes that in files.")
    if clamped := report["dynamic_clamp"]:
        print("\nDynamic clamp with conductance noise, through the same electrode")
        print_rows(
            {
                "Mean conductance": quantity(clamped["mean_conductance"], "nS"),
                "Stable up to": quantity(clamped["max_conductance"], "nS"),
                "SD of the potential": quantity(clamped["voltage_sd"], "mV"),
                "Against two electrodes": clamped["tripped"]
                or f"{quantity(clamped['rms_error'], 'mV')} RMS",
            }
        )
    if report["tracking"]:
        print_drift(report["tracking"])
    print("\nFigures", *report["figures"], sep="\n  ")
