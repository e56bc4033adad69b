"""Brette et al. (2009), Fig. 6: kernels at several holding currents measure an electrode's
nonlinearity λ, which leaves an error of λ I² = λ (ΔV / Rm)² and does not follow brief currents.

The middle electrode is the chapter's worked example: 2 MΩ/nA on a cell of 60 MΩ.

For it the chapter gives an error of 0.5 mV at 30 mV. Under a spike's brief current its Re changes
by less than 1 MΩ. That is no test here, since the virtual nonlinearity is slow by construction.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.electrode import bench
from acq4_aec.rigs import Cell, Electrode, VirtualRig

DT, RM, MOHM_PER_NA = 1e-4, 60e6, 1e15


def main(quick=False):
    figure, axes = panels("Electrode nonlinearity (Brette et al. 2009, Fig. 6)", 1, 3)
    results, rows = {}, []
    electrodes = {2: "aec"} if quick else {0: "current", 2: "aec", 15: "dcc"}
    for slope, colour in electrodes.items():
        electrode = Electrode(resistance=65e6, nonlinearity=slope * MOHM_PER_NA)
        rig = VirtualRig(electrode=electrode, cell=Cell(resistance=RM), seed=0)
        cal = aec.calibrate(rig.record(stimuli.white_noise(3, DT, 0.5e-9, seed=1), DT))
        test = bench.nonlinearity_test(
            rig, DT, currents=[-0.5e-9, 0.5e-9], amplitude=0.5e-9, seed=2
        )

        def error(current, holding, rig=rig, cal=cal):
            sweep = rig.simulate(current, DT, holding)
            return cal.compensate(sweep.recording).voltage - sweep.filtered_membrane

        depolarisations = np.linspace(0, 0.03, 7)
        held = np.array([error(np.full(2000, i), i).mean() for i in depolarisations / RM])
        # A spike under dynamic clamp draws a few nanoamperes for about 2 ms.
        brief = error(stimuli.step(0.01, DT, -3e-9, start=2e-3, stop=4e-3), 0)
        transient = brief[35:40].mean() / -3e-9
        results[slope] = {"slope": test.slope, "error": held[-1], "transient": transient}
        measured = test.slope / MOHM_PER_NA, held[-1] * 1e3, transient / 1e6
        rows.append((slope, *(f"{x:.2f}" for x in measured), test.verdict))

        style = {"color": COLOURS[colour], "label": f"{slope} MΩ/nA"}
        order = test.currents.argsort()
        axes[0].plot(test.currents[order] * 1e9, test.resistances[order] / 1e6, "o-", **style)
        axes[1].plot(depolarisations * 1e3, held * 1e3, "o", color=style["color"])
        axes[1].plot(depolarisations * 1e3, test.voltage_error(depolarisations / RM) * 1e3, **style)
        axes[2].plot(np.arange(brief.size) * DT * 1e3, brief * 1e3, linewidth=1, **style)
    header = "λ (MΩ/nA)", "measured", "error at 30 mV (mV)", "ΔRe in 2 ms of -3 nA (MΩ)", "verdict"
    table(header, rows)
    label(axes[0], "Holding current (nA)", "Re (MΩ)", "Kernels at three currents")
    label(axes[1], "Depolarisation (mV)", "Error (mV)", "Predicted (lines) and true (dots)")
    label(axes[2], "Time (ms)", "Error (mV)", "-3 nA from 2 to 4 ms")
    return figure, results


if __name__ == "__main__":
    run(main)
