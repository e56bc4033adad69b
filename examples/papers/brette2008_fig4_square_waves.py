"""Brette et al. (2008), Fig. 4: square waves of conductance, under AEC and in the discontinuous
mode (DCC). A passive cell's V(t + T/4) against V(t) is a square of known side and tilt.

The reversals (rest ± 10 mV) are the paper's; conductances and frequencies lie in its ranges.

The paper's errors, under AEC and in DCC:

- tilt: 5.7 ± 9.2° and 14.6 ± 11.8°;
- side: 21.2 ± 34% and 66.6 ± 86%;
- distance from the square: 0.2 ± 0.16 mV and 0.43 ± 0.49 mV.

DCC's errors grow with frequency, there as here, so their mean depends on the waves that are chosen.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table, trace

import acq4_aec as aec
from acq4_aec import analysis, stimuli
from acq4_aec.rigs import DiscontinuousClamp, Electrode, VirtualRig, closed_loop

DT = 1e-4
CELL = aec.PassiveCell(capacitance=330e-12, leak=20e-9, rest=-0.07)  # the "sharp" preset's
CHAIN = analysis.SignalChain(electrode_tau=0.11e-3, filter_cutoff=10e3, delay=0)
REVERSALS = {"reversal_e": -0.06, "reversal_i": -0.08}


def main(quick=False):
    rig = VirtualRig(electrode=Electrode(resistance=80e6, capacitance=0.11e-3 / 80e6), seed=0)
    cal = aec.calibrate(rig.record(stimuli.white_noise(5, DT, 0.5e-9, seed=1), DT))
    frequencies = [50, 500] if quick else [10, 25, 50, 125, 250, 500]
    figure, axes = panels("Square waves of conductance (Brette et al. 2008, Fig. 4)", 2, 3)
    errors, rows = {"AEC": [], "DCC": []}, []
    for frequency in frequencies:
        for g in [50e-9] if quick else [20e-9, 50e-9, 100e-9]:
            loop = aec.Controller(aec.SquareWave(g, g, frequency, **REVERSALS), cal)
            runs = closed_loop(loop, rig, 1), DiscontinuousClamp(rig, 1530).closed_loop(loop, 1)
            wave = {"conductance": g, "frequency": frequency, "chain": CHAIN, **REVERSALS}
            checks = [analysis.check_square_wave(each.recording, CELL, **wave) for each in runs]
            theory = checks[0]  # a prediction includes its sweep's noise, and DCC's is artefact
            for name, each, check in zip(errors, runs, checks, strict=True):
                tilt = abs(check["tilt"].measured - theory["tilt"].predicted)
                side = abs(check["side"].measured / theory["side"].predicted - 1)
                errors[name].append((tilt, side * 100, check["distance"].measured * 1e3))
                if g == 50e-9 and frequency in (50, 500):
                    draw(axes[int(frequency == 500)], name, each, theory, frequency)
    for name, found in errors.items():
        spreads = zip(np.mean(found, axis=0), np.std(found, axis=0), strict=True)
        rows.append((name, len(found), *(f"{mean:.2f} ± {sd:.2f}" for mean, sd in spreads)))
        by_frequency = np.reshape(found, (len(frequencies), -1, 3)).mean(axis=1)
        for k, panel in enumerate(axes[:, 2]):
            style = {"color": COLOURS[name.lower()], "label": name}
            panel.semilogx(frequencies, by_frequency[:, k], "o-", **style)
            label(panel, "Frequency (Hz)", ("Tilt error (°)", "Side error (%)")[k])
    table(("mode", "waves", "tilt error (°)", "side error (%)", "distance (mV)"), rows)
    return figure, {name: np.array(found) for name, found in errors.items()}


def draw(axes, name, each, theory, frequency):
    style = {"color": COLOURS[name.lower()], "label": name, "zorder": 2 + (name == "AEC")}
    trace(axes[0], each.voltage, DT, 0.1, 0.16, **style)
    quarter, voltage = round(0.25 / frequency / DT), each.voltage[1000:3000] * 1e3
    axes[1].plot(voltage[:-quarter], voltage[quarter:], ".", markersize=2, **style)
    if name == "DCC":
        corners = theory.curves["predicted_square"] * 1e3
        axes[1].plot(*corners.T, color=COLOURS["truth"], linewidth=1, zorder=4, label="theory")
        label(axes[0], "Time (ms)", "Potential (mV)", f"50 nS at {frequency} Hz")
        label(axes[1], "V(t) (mV)", "V(t + T/4) (mV)")


if __name__ == "__main__":
    run(main)
