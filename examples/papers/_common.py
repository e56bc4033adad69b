"""What the examples share: the command line, the output folder, and the look of the figures.

An example defines ``main(quick)``, which prints its figures and returns a matplotlib figure with a
dict of those figures in SI units, and ends in ``if __name__ == "__main__": run(main)``.

A paper's values, in each example's docstring, are only those that its text or a legend states.
`--quick` uses fewer points, and `tests/examples` holds those runs to their claims. "Plain" is the
papers' algorithm, and "automatic" the default of `calibrate`. One of the automatic method's models
is the virtual electrode and cell, so those circuits flatter it. NEURON's cells do not.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

# From the Okabe-Ito palette, as in the package's own figures.
COLOURS = {
    "truth": "#000000",
    "raw": "#999999",
    "aec": "#0072B2",
    "bridge": "#E69F00",
    "dcc": "#D55E00",
    "paper": "#CC79A7",
    "current": "#009E73",
}


def run(main, argv=None):
    """Run an example, write its figure under the example's name, and return its figures."""
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the PNG (default: .)")
    parser.add_argument("--quick", action="store_true", help="fewer points and shorter sweeps")
    options = parser.parse_args(argv)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # some Windows consoles cannot print Ω
    figure, results = main(quick=options.quick)
    path = options.out / f"{Path(main.__code__.co_filename).stem}.png"
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
    return results


def panels(title, rows=1, columns=1, **shared):
    """Return a figure and its axes, as `pyplot.subplots` does, but with no need of a display."""
    figure = Figure(figsize=(max(3.7 * columns, 6), 2.7 * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, **shared)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(axes, x, y, title=None):
    """Name the axes, and add a legend if any curve has a label."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title or "", fontsize="medium")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", framealpha=0.8, edgecolor="none")


def trace(axes, volts, dt, start=0.0, stop=np.inf, **style):
    """Draw a potential in mV against ms, from `start` to `stop` (s)."""
    times = np.arange(len(volts)) * dt
    shown = (times >= start) & (times < stop)
    axes.plot(times[shown] * 1e3, np.asarray(volts)[shown] * 1e3, **{"linewidth": 1, **style})


def table(header, rows):
    """Print rows of text or numbers in columns. Numbers get four significant digits."""
    lines = [[x if isinstance(x, str) else f"{x:.4g}" for x in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(x.ljust(width) for x, width in zip(line, widths, strict=True)).rstrip())


def rms(values):
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))
