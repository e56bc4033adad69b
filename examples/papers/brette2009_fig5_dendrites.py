"""Brette et al. (2009), Fig. 5: the fast part of the dendrites' response passes for electrode.

NEURON simulates the cell and the electrode (80 MΩ, 0.1 ms), so nothing here rests on the virtual
rig. The first cell has about the chapter's input resistance. The last has thin dendrites on a small
soma, where the papers' method is over 20% high. See `_neuron_cell.py`.

The chapter's cell has 57.8 MΩ. It finds an Re of 81 MΩ, 82.6 MΩ if the cell fires, and at most a
few MΩ too much at 280 Ω·cm. It does not try the last cell. This needs the `validation` extra.
"""

import numpy as np
from _common import COLOURS, label, panels, rms, run, table, trace
from _neuron_cell import ELECTRODE, ELECTRODE_TAU, Pyramid

import acq4_aec as aec
from acq4_aec import stimuli

DT = 1e-4
CELLS = {
    "passive": {},
    "spiking": {"spiking": True},
    "280 Ω·cm": {"axial": 280.0},
    "thin, 280 Ω·cm": {"axial": 280.0, "thickness": 0.5, "soma": 18.0, "basal": 6},
}


def sweep(cell, current):
    """Return what the amplifier records, with 0.1 mV of noise, and the soma's potential."""
    pipette, soma = cell.record(current, DT)
    noise = np.random.default_rng(0).normal(0, 1e-4, pipette.size)
    return aec.Recording(pipette + noise, current, DT, holding=0), soma


def main(quick=False):
    figure, axes = panels("Dendrites, in NEURON (Brette et al. 2009, Fig. 5)", 2, 3)
    duration, results, rows = 1.5 if quick else 3, {}, []
    white = stimuli.white_noise(0.1, DT, 2e-9, seed=2)
    probe = np.append(white, stimuli.ou_noise(0.1, DT, 0.3e-9, 5e-3, seed=3))
    names = ["passive", "spiking"] if quick else CELLS
    for name, panel in zip(names, axes.flat[2:], strict=False):
        cell, spiking = Pyramid(**CELLS[name]), name == "spiking"
        amplitude, holding = (4e-9, 0.5e-9) if spiking else (0.5e-9, 0)
        current = stimuli.white_noise(duration, DT, amplitude, holding=holding, seed=1)
        noise, soma = sweep(cell, current)
        cal, plain = aec.calibrate(noise), aec.calibrate(noise, method="plain")
        # The spiking cell is judged on the sweep that calibrated it, as in the chapter.
        test, soma = (noise, soma) if spiking else sweep(cell, probe)
        found = cal.compensate(test).voltage
        results[name] = {
            "automatic": cal.electrode_resistance,
            "plain": plain.electrode_resistance,
            "error": rms((found - soma)[soma < -0.055]),
            "peaks": (found.max(), soma.max()),
            "findings": [finding.code for finding in cal.findings],
        }
        automatic = f"{cal.electrode_resistance / 1e6:.1f} ± {cal.resistance_uncertainty / 1e6:.1f}"
        figures = plain.electrode_resistance / 1e6, results[name]["error"] * 1e3
        rows.append((name, automatic, *figures, ", ".join(results[name]["findings"])))
        span = soma.argmax() * DT + np.array([-0.03, 0.02]) if spiking else (0, 0.2)
        trace(panel, soma, DT, *span, color=COLOURS["truth"], label="soma")
        trace(panel, found, DT, *span, color=COLOURS["aec"], label="AEC")
        label(panel, "Time (ms)", "Potential (mV)", name.capitalize().replace("ω", "Ω"))
        if name == "passive":
            results["input_resistance"] = draw_kernels(axes[0], cell, cal)
        del cell  # NEURON integrates every section that exists
    table(("cell", "automatic (MΩ)", "plain (MΩ)", "error below -55 mV (mV)", "findings"), rows)
    print(f"Input resistance of the passive cell: {results['input_resistance'] / 1e6:.1f} MΩ")
    peaks = np.multiply(results["spiking"]["peaks"], 1e3)
    print("Highest spike: {:.1f} mV by AEC, {:.1f} mV in the soma".format(*peaks))
    return figure, results


def draw_kernels(axes, cell, cal):
    """Draw the cell's own kernel and the electrode's, and return the input resistance."""
    step = cell.record(np.full(3000, 1e-10), DT, direct=True)[1]
    lags, own = np.arange(1, 101) * DT * 1e3, np.diff(step[:101]) / 1e-10
    axes[0].plot(lags, own / 1e6, color=COLOURS["truth"])
    axes[0].set_ylim(bottom=0)
    label(axes[0], "Lag (ms)", "Kernel (MΩ)", "The cell is not one exponential")
    true = np.diff(-ELECTRODE * np.exp(-np.arange(11) * DT / ELECTRODE_TAU))
    axes[1].plot(lags[:10], true / 1e6, color=COLOURS["truth"], label="true")
    axes[1].plot(lags[:10], cal.kernel[1:11] / 1e6, "o", color=COLOURS["aec"], label="AEC")
    label(axes[1], "Lag (ms)", "Kernel (MΩ)", "The electrode")
    return (step[-1] - step[0]) / 1e-10


if __name__ == "__main__":
    run(main)
