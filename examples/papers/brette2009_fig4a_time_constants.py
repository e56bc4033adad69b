"""Brette et al. (2009), Fig. 4a: the error in Re grows with τe/τm.

The cell (50 MΩ, 20 ms) and the electrode (80 MΩ, one RC stage) are the chapter's. It finds an error
under 10% for τe/τm under 9%. The automatic method fits the circuit, and has no such bias.

Above 10% the chapter's method degrades seriously.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.rigs import Cell, Electrode, VirtualRig

DT, RE, RM, TAU_M = 1e-4, 80e6, 50e6, 20e-3


def main(quick=False):
    ratios = np.array([0.01, 0.09] if quick else [0.005, 0.01, 0.02, 0.04, 0.06, 0.09, 0.12, 0.2])
    current = stimuli.white_noise(5, DT, 0.5e-9, seed=1)
    errors, rows = {"plain": [], "auto": []}, []
    for ratio in ratios:
        electrode = Electrode(resistance=RE, capacitance=ratio * TAU_M / RE)
        cell = Cell(resistance=RM, capacitance=TAU_M / RM)
        noise = VirtualRig(electrode=electrode, cell=cell, seed=0).record(current, DT)
        for method, found in errors.items():
            cal = aec.calibrate(noise, method=method)
            found.append(cal.electrode_resistance / RE - 1)
        codes = ", ".join(finding.code for finding in cal.findings)
        rows.append((ratio, *(f"{found[-1]:+.2%}" for found in errors.values()), codes))
    table(("τe/τm", "plain", "automatic", "findings (automatic)"), rows)

    figure, axes = panels("Electrode and membrane time constants (Brette et al. 2009, Fig. 4a)")
    for method, colour, name in (
        ("plain", "paper", "the chapter's method"),
        ("auto", "aec", "automatic"),
    ):
        axes.plot(ratios, 1 + np.array(errors[method]), "o-", color=COLOURS[colour], label=name)
    axes.plot(0.09, 0.9, "x", color=COLOURS["truth"], label="the chapter's bound")
    label(axes, "τe/τm", "Estimated over true Re")
    return figure, {"ratios": ratios, **errors}


if __name__ == "__main__":
    run(main)
