"""Samu et al. (2012), Fig. 4e-f: a gap junction from a spike generator to a model cell.

The paper's AEC holds at 500 and 1000 nS. Its bridge balance rings at 500 nS and fails at 600, on
an amplifier whose bridge circuit lags. Ours subtracts a plain resistance, and fails near 1/Re.
The circuit is that of `samu2012_fig4ad_parameter_map.py`; the spikes' shape is ours.

At 500 nS the paper's artefact is about ten times the response, and its AEC does not differ
significantly from a second electrode.
"""

import numpy as np
from _common import COLOURS, label, panels, rms, run, table, trace

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.clamp import SpikeGenerator
from acq4_aec.rigs import Cell, Electrode, VirtualRig, closed_loop

DT = 1e-4
CASES = [("aec", 500), ("aec", 1000), ("bridge", 15), ("bridge", 25), ("bridge", 500)]  # nS


def main(quick=False):
    rig = VirtualRig(
        electrode=Electrode(resistance=50e6, capacitance=23e-3 / 70 / 50e6),
        cell=Cell(resistance=50e6, capacitance=23e-3 / 50e6, rest=0),
        seed=0,
    )
    cal = aec.calibrate(rig.record(stimuli.white_noise(5, DT, 1e-9, seed=1), DT))
    spikes = SpikeGenerator(times=[0.01], rest=0, amplitude=0.04, width=8e-3)

    figure, axes = panels("A gap junction (Samu et al. 2012, Fig. 4e-f)", 2, 3)
    results, rows = {}, []
    for (mode, g), panel in zip(CASES, axes.flat[1:], strict=True):
        loop = aec.Controller(
            aec.GapJunction(g * 1e-9, partner=spikes),
            cal,
            max_current=20e-9,
            compensation=mode,
            allow_unstable=mode == "bridge",
        )
        each = closed_loop(loop, rig, 0.04)
        results[mode, g] = {
            "error": rms(each.voltage - each.truth) / np.ptp(each.truth),
            "artefact": np.abs(each.raw - each.voltage).max() / np.ptp(each.truth),
            "tripped": each.tripped,
        }
        error, artefact, tripped = results[mode, g].values()
        shown = ("", "") if tripped else (f"{error:.1%}", artefact)
        rows.append((mode, g, *shown, (tripped or "").split(" (")[0]))
        trace(panel, each.voltage, DT, color=COLOURS[mode], label="compensated")
        trace(panel, each.truth, DT, color=COLOURS["truth"], linestyle="--", label="cell")
        title = f"{'AEC' if mode == 'aec' else 'Bridge'}, {g} nS{': tripped' if tripped else ''}"
        label(panel, "Time (ms)", "Potential (mV)", title)
        if (mode, g) == CASES[0]:
            trace(axes[0, 0], each.raw - each.voltage, DT, color=COLOURS["raw"], label="electrode")
            trace(axes[0, 0], each.truth, DT, color=COLOURS["truth"], label="cell")
            label(axes[0, 0], "Time (ms)", "Potential (mV)", "What AEC subtracts at 500 nS")
    table(("mode", "g (nS)", "RMS error / response", "artefact / response", "trip"), rows)
    print(f"The loop's limit with AEC is {cal.max_conductance() * 1e9:.0f} nS.")
    return figure, results


if __name__ == "__main__":
    run(main)
