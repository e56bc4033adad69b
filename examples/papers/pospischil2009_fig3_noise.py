"""Pospischil et al. 2009, Fig. 3: VmT against recording noise.

A few microvolts inflate the SDs from the paper's likelihood. Smoothing trades that for a bias.
The default method, which fits the noise too, needs neither.

In the paper, 10 µV makes ge0 high, gi0 low and the SDs high by up to almost 500%. That is at its
lowest conductances; where the best fit would need a negative one, `estimate_conductances` refuses.
Smoothing with an SD of one sample makes the paper's errors much smaller. Here it also takes much of
σe from a clean trace, of which the paper warns only for more smoothing.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table
from _vmt import NAMES, errors, potential

METHODS = {
    "paper": ({"method": "paper", "smoothing": 0}, COLOURS["paper"]),
    "paper, smoothed": ({"method": "paper", "smoothing": 1}, COLOURS["bridge"]),
    "kalman": ({}, COLOURS["aec"]),
}
STATES = {"20 + 60 nS": (20e-9, 60e-9, "-o"), "60 + 120 nS": (60e-9, 120e-9, ":s")}


def main(quick):
    noises = np.array([1, 10, 100] if quick else [0.3, 1, 3, 10, 30, 100]) * 1e-6
    figure, axes = panels("VmT against white recording noise (a gap is a refusal)", 2, 2)
    results, rows = {"noise": noises}, []
    for state, (ge0, gi0, style) in list(STATES.items())[: 1 if quick else None]:
        v = potential(ge0, gi0, seed=0)
        white = np.random.default_rng(1).standard_normal(v.size)
        for method, (settings, colour) in METHODS.items():
            error = np.array([errors(v + sd * white, ge0, gi0, **settings) for sd in noises])
            results[state, method] = error
            for sd, four in zip(noises, error, strict=True):
                texts = ["refused" if np.isnan(x) else f"{x:+.1%}" for x in four]
                rows.append([state, method, sd * 1e6, *texts])
            for panel, curve in zip(axes.flat, 100 * error.T, strict=True):
                name = f"{method}, {state}" if panel is axes[0, 1] else None
                panel.semilogx(noises * 1e6, curve, style, color=colour, markersize=3, label=name)
    table(["ge0 + gi0", "method", "noise (µV)", *NAMES], rows)
    for panel, name in zip(axes.flat, NAMES, strict=True):
        label(panel, "Noise (µV RMS)", f"Error of {name} (%)")
    return figure, results


if __name__ == "__main__":
    run(main)
