"""Brette et al. (2009), Fig. 4b-d: with a slow electrode, only AEC gives a usable dynamic clamp.

As in the chapter, the electrode has four RC stages, 55 MΩ and 0.8 ms, about a tenth of τm. The
spiking cell and the conductances are ours. Every mode gets the same frozen conductance noise, and
is judged against the same cell under an ideal second electrode.

The chapter finds 49.4 MΩ. Its AEC is good below threshold and filters the spikes. Its bridge
oscillates, and its discontinuous mode gives no meaningful signal or, when faster, oscillates.
"""

import warnings

import numpy as np
from _common import COLOURS, label, panels, rms, run, table, trace
from scipy.ndimage import maximum_filter1d

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.rigs import Cell, DiscontinuousClamp, Electrode, VirtualRig, closed_loop

DT, RE = 1e-4, 55e6
# The slowest mode of four equal stages has τ = (R/4)(C/4) / (4 sin²(π/18)).
CAPACITANCE = 0.8e-3 * 64 * np.sin(np.pi / 18) ** 2 / RE


def main(quick=False):
    rig = VirtualRig(
        electrode=Electrode(resistance=RE, capacitance=CAPACITANCE, segments=4),
        cell=Cell(resistance=40e6, capacitance=200e-12, spiking=True),
        seed=0,
    )
    noise = rig.record(stimuli.white_noise(5, DT, 0.5e-9, seed=1), DT)
    cal, plain = aec.calibrate(noise), aec.calibrate(noise, method="plain")
    print(f"Re is 55 MΩ. Automatic: {cal.electrode_resistance / 1e6:.1f} MΩ; ", end="")
    print(f"the chapter's method: {plain.electrode_resistance / 1e6:.1f} MΩ")

    synapses = aec.ConductanceNoise(ge0=15e-9, gi0=57e-9, sigma_e=6e-9, sigma_i=12e-9, seed=2)
    # So slow an electrode leaves Re, and with it the conductance, uncertain. That is printed.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", aec.AECWarning)
        loop, duration = aec.Controller(synapses, cal, max_current=10e-9), 1 if quick else 3
    for doubt in doubts:
        print(doubt.message)
    ideal = closed_loop(loop, rig, duration, ideal=True)
    bridge = loop.replace(compensation="bridge", allow_unstable=True)
    runs = {
        "AEC": closed_loop(loop, rig, duration),
        "Bridge": closed_loop(bridge, rig, duration),
    }
    for frequency in (400, 1500):  # the first gives about the smallest error
        runs[f"DCC, {frequency} Hz"] = DiscontinuousClamp(rig, frequency).closed_loop(
            loop, duration
        )

    figure, axes = panels(
        "A slow electrode; grey: an ideal one (Brette et al. 2009, Fig. 4b-d)", 2, 3
    )
    lags = np.arange(50) * DT * 1e3
    for each, colour, name in ((cal, "aec", "automatic"), (plain, "paper", "the chapter's method")):
        kernel = each.kernel[:50] / 1e6
        axes[0, 0].plot(lags[: kernel.size], kernel, color=COLOURS[colour], label=name)
    label(axes[0, 0], "Lag (ms)", "Kernel (MΩ)", "The electrode")
    results, rows = {"automatic": cal.electrode_resistance, "plain": plain.electrode_resistance}, []
    for (name, each), panel in zip(runs.items(), axes.flat[2:], strict=True):
        quiet = ~maximum_filter1d(np.maximum(ideal.truth, each.truth) > -0.03, round(0.02 / DT))
        errors = [rms((each.voltage - each.truth)[quiet]), rms((each.truth - ideal.truth)[quiet])]
        results[name] = {"reading": errors[0], "cell": errors[1], "tripped": each.tripped}
        shown = ["", ""] if each.tripped else np.multiply(errors, 1e3)
        rows.append((name, *shown, (each.tripped or "").split(" (")[0]))
        trace(panel, ideal.truth, DT, 0, 0.3, color=COLOURS["raw"])
        trace(panel, each.voltage, DT, 0, 0.3, color=COLOURS[name.split(",")[0].lower()])
        label(panel, "Time (ms)", "Reading (mV)", name + (": tripped" if each.tripped else ""))
        panel.set_ylim(-110, 55)
    print("RMS errors, over 10 ms away from any spike:")
    table(("mode", "reading - cell (mV)", "cell - ideal (mV)", "trip"), rows)

    best = runs["AEC"]
    results["peaks"] = best.voltage.max(), best.truth.max()
    print("Highest spike: {:.1f} mV by AEC, {:.1f} mV".format(*np.multiply(results["peaks"], 1e3)))
    span = best.truth.argmax() * DT + np.array([-3e-3, 6e-3])
    trace(axes[0, 1], best.truth, DT, *span, color=COLOURS["truth"], label="cell")
    trace(axes[0, 1], best.voltage, DT, *span, color=COLOURS["aec"], label="AEC")
    label(axes[0, 1], "Time (ms)", "Potential (mV)", "The electrode still filters spikes")
    return figure, results


if __name__ == "__main__":
    run(main)
