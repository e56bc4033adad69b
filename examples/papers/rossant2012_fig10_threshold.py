"""Rossant et al. 2012, Fig. 10e to g: an adaptive threshold, behind 60 MOhm and 0.6 ms.

The potential at the moment that the cell crosses its threshold is that threshold. The compensated
trace shows it, and the raw trace does not.

The paper leaves out two constants of the threshold, and the spike's shape; `_cells.py` gives ours.
Only a simulation knows the moments of crossing. `spike_thresholds` finds onsets by dV/dt, which is
another quantity.
"""

import numpy as np
from _cells import ADAPTIVE, DT, record
from _common import COLOURS, label, panels, rms, run, table, trace

import acq4_aec as aec
from acq4_aec import stimuli


def main(quick):
    current = stimuli.ou_noise(3 if quick else 10, DT, 80e-12, 2e-3, holding=40e-12, seed=1)
    sweep = record(ADAPTIVE, current, resistance=60e6, tau=6e-4)
    fit = aec.fit_electrode(sweep.recording)
    raw, compensated, threshold = sweep.recording.voltage, fit.compensate(), sweep.second
    print(f"Re {np.median(fit.electrode_resistance) / 1e6:.1f} MΩ, true 60")
    print(f"{len(aec.detect_spikes(compensated))} spikes found of {sweep.spikes.size}")

    above = sweep.membrane > threshold
    crossings = np.flatnonzero(~above[:-1] & above[1:])
    onsets = crossings[np.searchsorted(crossings, sweep.spikes) - 1]  # the last before each spike
    true = threshold[onsets]

    figure, (example, *scatters) = panels("Measuring an adaptive spike threshold", 1, 3)
    shown = {"dt": DT, "start": onsets[1] * DT - 0.04, "stop": onsets[1] * DT + 0.02}
    trace(example, raw, **shown, color=COLOURS["raw"], label="Raw")
    trace(example, compensated.voltage, **shown, color=COLOURS["aec"], label="Compensated")
    trace(example, sweep.membrane, **shown, color="k", linestyle=":", label="True")
    trace(example, threshold, **shown, color="k", linestyle="--", label="Threshold")
    example.set_ylim(-80, -35)
    label(example, "Time (ms)", "Potential (mV)", "Fig. 10e")

    results, rows = {"threshold_sd": true.std()}, []
    traces = [("raw", raw, "raw", "f"), ("compensated", compensated.voltage, "aec", "g")]
    for panel, (name, voltage, colour, part) in zip(scatters, traces, strict=True):
        measured = voltage[onsets]
        error, correlation = rms(measured - true), np.corrcoef(measured, true)[0, 1]
        results[name] = {"error": error, "correlation": correlation}
        rows.append([name, error * 1e3, correlation])
        panel.plot(true * 1e3, measured * 1e3, ".", color=COLOURS[colour])
        panel.axline((true.mean() * 1e3,) * 2, slope=1, color="k", linewidth=1)
        label(panel, "True threshold (mV)", "Measured (mV)", f"Fig. 10{part}: {name}")
    print(f"The true threshold has an SD of {true.std() * 1e3:.2f} mV")
    table(["trace", "error (mV RMS)", "correlation"], rows)
    return figure, results


if __name__ == "__main__":
    run(main)
