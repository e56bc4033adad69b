"""Brette et al. (2008), Fig. 5: under conductance noise, AEC and the discontinuous mode (DCC) both
give about the right distribution, but only AEC gives the spectrum's fall as f⁻⁴.

The conductances are those of Destexhe et al. (2001). The recording noise is low, 10 µV, because
0.1 mV of white noise would hide the spectrum from about 100 Hz on in either mode.

The paper's error of the mean is 0.5% in both modes, and that of the SD 14.7% under AEC and 18.8% in
DCC. Its DCC spectra are always shallower than f⁻⁴.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table, trace

import acq4_aec as aec
from acq4_aec import analysis, stimuli
from acq4_aec.rigs import Amplifier, DiscontinuousClamp, Electrode, VirtualRig, closed_loop

DT = 1e-4
CELL = aec.PassiveCell(capacitance=330e-12, leak=20e-9, rest=-0.07)  # the "sharp" preset's
CHAIN = analysis.SignalChain(electrode_tau=0.11e-3, filter_cutoff=10e3, delay=0)
SYNAPSES = {"ge0": 12e-9, "gi0": 57e-9, "sigma_e": 3e-9, "sigma_i": 6.6e-9}


def main(quick=False):
    rig = VirtualRig(
        electrode=Electrode(resistance=80e6, capacitance=0.11e-3 / 80e6),
        amplifier=Amplifier(noise=1e-5),
        seed=0,
    )
    cal = aec.calibrate(rig.record(stimuli.white_noise(5, DT, 0.5e-9, seed=1), DT))
    loop = aec.Controller(aec.ConductanceNoise(**SYNAPSES, seed=2), cal)
    duration = 5 if quick else 20
    runs = {
        "DCC": DiscontinuousClamp(rig, 1530).closed_loop(loop, duration),
        "AEC": closed_loop(loop, rig, duration),
    }

    figure, axes = panels("Conductance noise (Brette et al. 2008, Fig. 5)", 1, 3)
    results = {}
    for name, each in runs.items():
        check = analysis.check_conductance_noise(each.recording, CELL, chain=CHAIN, **SYNAPSES)
        frequencies, power = check.curves["frequencies"], check.curves["spectrum"]
        high = (frequencies > 150) & (frequencies < 500)
        results[name] = {
            "mean": check["mean"].measured / check["mean"].predicted - 1,
            "sd": check["sd"].measured / check["sd"].predicted - 1,
            "exponent": np.polyfit(np.log(frequencies[high]), np.log(power[high]), 1)[0],
            "template": check["template"].measured,
        }
        style = {"color": COLOURS[name.lower()], "label": name}
        trace(axes[0], each.voltage, DT, 0.1, 0.2, **style)
        axes[1].hist(each.voltage[500:] * 1e3, 60, density=True, histtype="step", **style)
        axes[2].loglog(frequencies, power * 1e6, **style)
    theory = {"color": COLOURS["truth"], "linewidth": 1, "linestyle": "--", "label": "theory"}
    axes[2].loglog(frequencies, check.curves["predicted"] * 1e6, **theory)
    label(axes[0], "Time (ms)", "Potential (mV)")
    label(axes[1], "Potential (mV)", "Density (1/mV)")
    label(axes[2], "Frequency (Hz)", "Power (mV²/Hz)")
    table(
        ("mode", "error of mean", "error of SD", "exponent, 150-500 Hz", "template error (dB)"),
        [
            (name, f"{r['mean']:+.2%}", f"{r['sd']:+.1%}", r["exponent"], r["template"])
            for name, r in results.items()
        ],
    )
    return figure, results


if __name__ == "__main__":
    run(main)
