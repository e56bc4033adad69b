"""Brette et al. (2009), Fig. 3a: Re is right over a broad range of the tail parameter.

The electrode (50 MΩ, 0.2 ms), τm (15 ms) and the kernel's length (15 ms) are the chapter's.
It does not give Rm, the noise or the stimulus of this figure.

The chapter's Re is too low before the plateau, and wrong near the kernel's end. On the plateau the
plain method is a little low, because it forces the kernel's negative tail to zero.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.rigs import Cell, Electrode, VirtualRig

DT = 1e-4


def resistance(recording, **settings):
    """Return Re (NaN where the settings are refused), and the codes of the findings."""
    try:
        cal = aec.calibrate(recording, **settings)
    except aec.CalibrationError as error:
        return np.nan, [finding.code for finding in error.findings]
    return cal.electrode_resistance, [finding.code for finding in cal.findings]


def main(quick=False):
    rig = VirtualRig(
        electrode=Electrode(resistance=50e6, capacitance=0.2e-3 / 50e6),
        cell=Cell(resistance=50e6, capacitance=15e-3 / 50e6),
        seed=0,
    )
    noise = rig.record(stimuli.white_noise(5, DT, 0.5e-9, seed=1), DT)
    tails = (
        [0.5, 3, 10] if quick else [0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 12, 13, 14, 14.5]
    )
    found = [
        resistance(noise, method="plain", kernel_length=15e-3, tail_start=tail * 1e-3)
        for tail in tails
    ]
    plain, automatic = np.array([value for value, _ in found]), resistance(noise)[0]

    rows = [(t, r / 1e6, ", ".join(codes)) for t, (r, codes) in zip(tails, found, strict=True)]
    table(("tail (ms)", "Re (MΩ)", "findings"), [*rows, ("automatic", automatic / 1e6, "")])

    figure, axes = panels("The tail parameter (Brette et al. 2009, Fig. 3a)")
    axes.axhline(50, color=COLOURS["truth"], linewidth=1, label="true")
    axes.axhline(automatic / 1e6, color=COLOURS["aec"], linestyle="--", label="automatic")
    axes.plot(tails, plain / 1e6, "o-", color=COLOURS["paper"], label="the chapter's method")
    label(axes, "Tail parameter (ms)", "Estimated Re (MΩ)")
    return figure, {"tails": np.array(tails) * 1e-3, "plain": plain, "automatic": automatic}


if __name__ == "__main__":
    run(main)
