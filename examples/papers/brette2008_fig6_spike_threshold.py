"""Brette et al. (2008), Fig. 6: the discontinuous mode (DCC) invents a steep rise of threshold
with the slope that leads up to it, while AEC stays close to the truth.

As in the paper, AMPA inputs of five sizes come at 10 Hz on top of conductance noise, the threshold
is where dV/dt passes 83.3 V/s, and the slope is taken over the 2.4 ms before. Unlike a cortical
neuron's, the virtual cell's threshold is nearly fixed, as its true potential shows.

The paper's threshold against slope is -1.4 ms under AEC, and +0.5 ms in DCC (+2.8 ms smoothed).
DCC's false rise is reproduced. The fall under AEC is not: the little that compensation adds to the
regression is enough to turn round so weak a relation as this cell's.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table

import acq4_aec as aec
from acq4_aec import analysis, stimuli
from acq4_aec.rigs import Cell, DiscontinuousClamp, Electrode, VirtualRig, closed_loop

DT = 1e-4


def main(quick=False):
    rig = VirtualRig(
        electrode=Electrode(resistance=80e6, capacitance=0.11e-3 / 80e6),
        cell=Cell(spiking=True),
        seed=0,
    )
    cal = aec.calibrate(rig.record(stimuli.white_noise(5, DT, 0.5e-9, seed=1), DT))
    duration = 5 if quick else 20
    sizes = np.random.default_rng(2).choice([20e-9, 40e-9, 60e-9, 80e-9, 100e-9], 10 * duration)
    inputs = aec.AMPATrain(aec.Schedule({k / 10: g for k, g in enumerate(sizes)}), rate=10)
    background = aec.ConductanceNoise(ge0=20e-9, sigma_e=6e-9, sigma_i=12e-9, seed=3)
    loop = aec.Controller([inputs, background], cal, max_current=10e-9)
    continuous = closed_loop(loop, rig, duration)
    switched = DiscontinuousClamp(rig, 1530).closed_loop(loop, duration)
    if reason := continuous.tripped or switched.tripped:
        raise RuntimeError(reason)
    traces = {
        "truth": continuous.truth,
        "AEC": continuous.voltage,
        "DCC": switched.voltage,
        "smoothed DCC": np.convolve(np.pad(switched.voltage, 4, "edge"), np.ones(9) / 9, "valid"),
    }

    figure, axes = panels("Spike threshold (Brette et al. 2008, Fig. 6)", 2, 4, sharey="row")
    results, rows = {}, []
    for (name, voltage), column in zip(traces.items(), axes.T, strict=True):
        recording = aec.Recording(voltage, np.zeros(voltage.size), DT)
        spikes = aec.detect_spikes(recording, threshold=-0.03)
        found = results[name] = analysis.spike_thresholds(spikes, "brette")
        measured = found.thresholds[np.isfinite(found.slopes)] * 1e3
        spread = f"{measured.mean():.1f} ± {measured.std():.1f}"
        rows.append((name, measured.size, spread, found.regression_slope * 1e3, found.correlation))
        draw(column, name, spikes, found)
    table(("trace", "spikes", "threshold (mV)", "regression (ms)", "Spearman's ρ"), rows)
    return figure, results


def draw(axes, name, spikes, found):
    colour, lags = COLOURS[name.split()[-1].lower()], np.arange(-30, 30)
    shapes = spikes.voltage[spikes.indices[1:9] + lags[:, None]]
    axes[0].plot(lags * DT * 1e3, shapes * 1e3, color=colour, linewidth=0.7)
    label(axes[0], "Time from the peak (ms)", "Potential (mV)", name)
    ends = np.array([np.nanmin(found.slopes), np.nanmax(found.slopes)])
    line = found.intercept + found.regression_slope * ends
    axes[1].plot(found.slopes, found.thresholds * 1e3, ".", color=colour)
    axes[1].plot(ends, line * 1e3, color=COLOURS["raw"])
    label(axes[1], "Slope (mV/ms)", "Threshold (mV)")


if __name__ == "__main__":
    run(main)
