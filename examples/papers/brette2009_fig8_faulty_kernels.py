"""Brette et al. (2009), Fig. 8: what typical faults do to a kernel, and the finding for each.

In the chapter's panel b a real-time program falls behind; here the acquisition loses samples.

In the chapter a bridge gives a strange shape that sums to about zero (a), and falling behind a
kernel of noise (b). A tail that starts too early does not reach zero (c), too much neutralisation
rings (d), and a fast nonlinearity makes the kernels at 0.5 and 1.5 nA differ (e, f).
"""

import numpy as np
from _common import COLOURS, label, panels, run, table

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.electrode import bench
from acq4_aec.rigs import Amplifier, Electrode, VirtualRig

DT = 1e-4


def attempt(recording, **settings):
    """Return the calibration, even one that was refused."""
    try:
        return aec.calibrate(recording, **settings)
    except aec.CalibrationError as error:
        return error.rejected


def main(quick=False):
    current = stimuli.white_noise(1 if quick else 5, DT, 0.5e-9, seed=1)

    def noise(electrode=None, **amplifier):
        rig = VirtualRig(electrode=electrode, amplifier=Amplifier(**amplifier), seed=0)
        # Bare arrays: the amplifier's settings must not give the fault away.
        return aec.Recording(rig.record(current, DT).voltage, current, DT)

    clean, slow = noise(), noise(Electrode(capacitance=20e-12, segments=4))
    late = np.random.default_rng(2).random(current.size) < 0.2
    stale = aec.Recording(np.where(late, np.roll(clean.voltage, 1), clean.voltage), current, DT)
    good = attempt(clean)
    cases = {  # the faulty calibration, the sound one, which kernel to draw, and how many taps
        "bridge on": (attempt(noise(bridge=70e6)), good, "full_kernel", 20),
        "lost samples": (attempt(stale), good, "full_kernel", 200),
        "tail too early": (
            attempt(slow, method="tail", tail_start=1.6e-3),
            attempt(slow),
            "kernel",
            50,
        ),
        "too much neutralisation": (attempt(noise(neutralisation=2.95e-12)), good, "kernel", 20),
    }
    figure, axes = panels("Faulty kernels (Brette et al. 2009, Fig. 8)", 2, 3)
    findings = {"no fault": good.findings}
    for (name, (faulty, sound, kind, taps)), panel in zip(cases.items(), axes.flat, strict=False):
        findings[name] = faulty.findings
        for cal, colour, words in ((faulty, "dcc", "faulty"), (sound, "aec", "sound")):
            kernel = getattr(cal, kind)[:taps] / 1e6
            panel.plot(
                np.arange(kernel.size) * DT * 1e3, kernel, color=COLOURS[colour], label=words
            )
        label(panel, "Lag (ms)", "Kernel (MΩ)", name.capitalize())
    axes[0, 1].set_ylim(0, 0.5)

    for name, slew_rate, panel in (
        ("nonlinear amplifier", 2e-5, axes[1, 1]),
        ("linear amplifier", None, axes[1, 2]),
    ):
        rig = VirtualRig(amplifier=Amplifier(slew_rate=slew_rate), seed=0)
        test = bench.amplifier_test(rig, DT, duration=0.5, amplitude=1.5e-9, seed=3)
        findings[name] = test.findings
        for size, kernel, line in zip(test.amplitudes, test.kernels, ("-", "--"), strict=True):
            panel.plot(test.lags * 1e3, kernel / 1e6, line, label=f"±{size * 1e9:.1f} nA")
        label(panel, "Lag (ms)", "Kernel (MΩ)", name.capitalize())

    codes = {name: {f.code: f.severity for f in found} for name, found in findings.items()}
    worded = [", ".join(f"{c} ({s})" for c, s in each.items()) or "none" for each in codes.values()]
    table(("fault", "findings"), zip(codes, worded, strict=True))
    return figure, codes


if __name__ == "__main__":
    run(main)
