"""Pospischil et al. 2009, Figs. 1 and 2: VmT over the plane of mean conductances.

The means and the excitatory SD come out well everywhere. The inhibitory SD is lost where the
inhibitory current is small beside the leak current.

In the paper, gi0 is over 5% off only where excitation is several times inhibition, and σi is
reliable from 1.5 to 2 times the leak current on. It averages ten traces of 0.25 s, where each point
here is one of 2.5 s. Its stray estimates of σi = 0 under strong input do not occur here.
"""

import numpy as np
from _common import COLOURS, label, panels, run, table
from _vmt import LEAK, NAMES, REST, REVERSAL_I, errors, potential


def summarise(title, error, ratio):
    print(f"{title}. Error in %, median and worst. Refused: {np.isnan(error[..., 0]).sum()}")
    groups = {"under 1": ratio < 1, "1 to 2": (ratio >= 1) & (ratio < 2), "over 2": ratio >= 2}
    rows = []
    for name, chosen in groups.items():
        if chosen.any():
            sizes = 100 * np.abs(error[chosen]).T
            texts = [f"{np.nanmedian(size):.1f}, {np.nanmax(size):.1f}" for size in sizes]
            rows.append([name, chosen.sum(), *texts])
    table(["Ii/IL", "traces", *NAMES], rows)


def main(quick):
    means = np.array([2, 20, 80] if quick else [2, 5, 10, 20, 50, 120]) * 1e-9
    ratio = np.empty((means.size, means.size))
    error, noisy = np.empty((2, *ratio.shape, 4))
    random = np.random.default_rng(0)
    for seed, (row, column) in enumerate(np.ndindex(ratio.shape), 1):
        ge0, gi0 = means[column], means[row]
        v = potential(ge0, gi0, seed)
        error[row, column] = errors(v, ge0, gi0, method="paper")
        noisy[row, column] = errors(random.normal(v, 1e-4), ge0, gi0)
        ratio[row, column] = abs(gi0 * (v.mean() - REVERSAL_I) / (LEAK * (v.mean() - REST)))
    summarise("The paper's method without noise", error, ratio)
    summarise("The default method with 0.1 mV of noise", noisy, ratio)

    figure, axes = panels("VmT with the paper's likelihood, on 2.5 s without noise", 2, 3)
    ticks = range(means.size), [f"{mean * 1e9:g}" for mean in means]
    for k, (panel, limit) in enumerate(zip(axes[:, :2].flat, (5, 5, 25, 25), strict=True)):
        shades = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        image = panel.imshow(100 * error[..., k], origin="lower", aspect="auto", **shades)
        figure.colorbar(image, label="Error (%)", extend="both")
        panel.set_facecolor(COLOURS["raw"])  # refused
        panel.set_xticks(*ticks)
        panel.set_yticks(*ticks)
        label(panel, "ge0 (nS)", "gi0 (nS)", f"Fig. 1{'abcd'[k]}: {NAMES[k]}")
    titles = "Fig. 2", "Default method, 0.1 mV"
    for panel, found, title in zip(axes[:, 2], (error, noisy), titles, strict=True):
        panel.semilogx(ratio.ravel(), 100 * found[..., 3].ravel(), ".", color=COLOURS["aec"])
        panel.axvspan(1.5, 2, color=COLOURS["paper"], alpha=0.4, label="The paper's limit")
        label(panel, "Inhibitory / leak current", "Error of sigma_i (%)", title)
    axes[0, 2].sharey(axes[1, 2])
    return figure, {"error": error, "noisy": noisy, "current_ratio": ratio}


if __name__ == "__main__":
    run(main)
