"""Brette et al. (2008), Fig. 3: white noise at 10 kHz gives the response of theory under AEC, and
not in the discontinuous mode (DCC), which aliases it.

The electrode has the paper's mean time constant, 0.11 ms. The cell is ours.

The paper's error of the SD is 8.9 ± 9.9% under AEC, and its DCC fails to match. Its values, here
and in Figs. 4 to 6, are from cortical neurons whose passive constants were estimated. Ours are from
one compartment whose constants are known, so our errors under AEC are smaller.
"""

import numpy as np
from _common import COLOURS, label, panels, rms, run, table, trace

import acq4_aec as aec
from acq4_aec import analysis, stimuli
from acq4_aec.rigs import DiscontinuousClamp, Electrode, VirtualRig

DT = 1e-4
CELL = aec.PassiveCell(capacitance=330e-12, leak=20e-9, rest=-0.07)  # the "sharp" preset's
CHAIN = analysis.SignalChain(electrode_tau=0.11e-3, filter_cutoff=10e3, delay=0)


def main(quick=False):
    rig = VirtualRig(electrode=Electrode(resistance=80e6, capacitance=0.11e-3 / 80e6), seed=0)
    cal = aec.calibrate(rig.record(stimuli.white_noise(5, DT, 0.5e-9, seed=1), DT))
    current = stimuli.white_noise(5 if quick else 20, DT, 2e-9, seed=2)
    sweep = rig.simulate(current, DT)
    recordings = {
        "AEC": cal.compensate(sweep.recording),
        "DCC": DiscontinuousClamp(rig, 1530).record(current, DT),
    }

    figure, axes = panels("White noise (Brette et al. 2008, Fig. 3)", 1, 3)
    kept = np.exp(-DT * CELL.leak / CELL.capacitance)
    results, predicted = {}, current.std() / CELL.leak * np.sqrt((1 - kept) / (1 + kept))
    for name, recording in reversed(recordings.items()):
        check = analysis.check_white_noise(recording, CELL, chain=CHAIN)
        results[name] = {
            "sd": check["sd"].measured,
            "predicted": predicted,
            "error": rms(recording.voltage - sweep.filtered_membrane),
            "passed": check.passed,
        }
        style = {"color": COLOURS[name.lower()], "label": name}
        trace(axes[0], recording.voltage, DT, 0.1, 0.14, **style)
        axes[1].hist(recording.voltage * 1e3, 60, density=True, histtype="step", **style)
        axes[2].loglog(check.curves["frequencies"], check.curves["spectrum"] * 1e6, **style)
    theory = {"color": COLOURS["truth"], "linewidth": 1, "linestyle": "--", "label": "theory"}
    trace(axes[0], sweep.filtered_membrane, DT, 0.1, 0.14, **{**theory, "label": "cell"})
    axes[2].loglog(check.curves["frequencies"], check.curves["predicted"] * 1e6, **theory)
    label(axes[0], "Time (ms)", "Potential (mV)")
    label(axes[1], "Potential (mV)", "Density (1/mV)")
    label(axes[2], "Frequency (Hz)", "Power (mV²/Hz)")
    table(
        ("mode", "SD (mV)", "theory (mV)", "RMS error (mV)", "passes the check"),
        [
            (name, r["sd"] * 1e3, r["predicted"] * 1e3, r["error"] * 1e3, str(r["passed"]))
            for name, r in results.items()
        ],
    )
    return figure, results


if __name__ == "__main__":
    run(main)
