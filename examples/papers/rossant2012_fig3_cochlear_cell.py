"""Rossant et al. 2012, Fig. 3: the calibration-free fit on a Rothman-Manis type I-c cell.

A linear model finds the electrode in front of a very nonlinear cell, if p is below 2.

For 500 MΩ and 0.1 ms the paper finds 480 MΩ and 0.1 ms, and it is best at p ≤ 0.5. It fits the
residual, where `fit_electrode` fits the residual's changes. The cell's slow currents then count for
little, so p = 1 does nearly as well. The paper gives no amplitudes, so the currents are scaled to
its firing rates.
"""

import numpy as np
from _cells import DT, STELLATE, between_spikes, record
from _common import COLOURS, label, panels, rms, run, table, trace

import acq4_aec as aec
from acq4_aec import stimuli

TAU_E = 1e-4
# Scaled to the paper's firing rates: 1 to 5, 5 to 7 and 15 to 20 Hz.
CURRENTS = {
    "set 1": stimuli.ou_noise(1, DT, 11e-12, 0.01, seed=1),
    "set 2": 0.145 * stimuli.synaptic_barrage(1, DT, seed=1),
    "set 3": 0.25 * stimuli.synaptic_barrage(1, DT, seed=1),
}


def main(quick):
    figure, axes = panels("Calibration-free fit on a cochlear nucleus cell", 2, 2)
    (top, scatter), (bottom, exponent) = axes
    true = np.array([50e6, 500e6] if quick else [50e6, 100e6, 200e6, 500e6])
    found, rows = {name: [] for name in CURRENTS}, []
    for (name, current), marker in zip(CURRENTS.items(), "o+x", strict=True):
        for resistance in true:
            sweep = record(STELLATE, current, resistance, TAU_E)
            fit = aec.fit_electrode(sweep.recording)
            compensated = fit.compensate()
            error = rms((compensated.voltage - sweep.membrane)[between_spikes(sweep)])
            found[name].append(fit.electrode_resistance[0])
            spikes = sweep.spikes.size, len(aec.detect_spikes(compensated))
            fitted = found[name][-1] / 1e6, fit.electrode_tau[0] * 1e3
            rows.append([name, resistance / 1e6, *fitted, *spikes, error * 1e3])
        scatter.plot(true / 1e6, np.divide(found[name], 1e6), marker, fillstyle="none", label=name)
    table(["current", "Re (MΩ)", "fitted", "τe (ms)", "spikes", "found", "error (mV)"], rows)
    scatter.axline((0, 0), slope=1, color=COLOURS["raw"], linewidth=1)
    label(scatter, "True Re (MΩ)", "Fitted Re (MΩ)", "Fig. 3b")

    trace(top, sweep.recording.voltage, DT, stop=0.3, color=COLOURS["raw"], label="Raw")
    trace(bottom, compensated.voltage, DT, stop=0.3, color=COLOURS["aec"], label="Compensated")
    trace(bottom, sweep.membrane, DT, stop=0.3, color="k", linestyle=":", label="True")
    label(top, "Time (ms)", "Potential (mV)", "Fig. 3a: set 3, 500 MΩ")
    label(bottom, "Time (ms)", "Potential (mV)")

    powers = [0.5, 2] if quick else [0.25, 0.5, 1, 1.5, 2]
    recording = record(STELLATE, CURRENTS["set 1"], 100e6, TAU_E).recording
    by_power = {
        p: aec.fit_electrode(recording, p=p, model="rc").electrode_resistance[0] for p in powers
    }
    table(["p", "fitted Re (MΩ), true 100"], [[p, ohms / 1e6] for p, ohms in by_power.items()])
    exponent.plot(powers, [ohms / 1e6 for ohms in by_power.values()], "-o", color=COLOURS["aec"])
    exponent.axhline(100, color="k", linestyle="--", linewidth=1, label="True")
    label(exponent, "p", "Fitted Re (MΩ)", "Fig. 3c: set 1")
    last = {"electrode_tau": fit.electrode_tau[0], "trace_error": error, "spikes": spikes}
    return figure, {"true": true, "found": found, "by_power": by_power, **last}


if __name__ == "__main__":
    run(main)
