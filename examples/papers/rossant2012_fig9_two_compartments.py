"""Rossant et al. 2012, Fig. 9: the fit on a cell with a dendrite, behind 200 MOhm and 0.2 ms.

A model without a dendrite still compensates well. One with a dendrite finds Re more closely.

The paper finds 171 MΩ without the dendrite and 192 MΩ with it. Without it ours is high instead, as
the fast part of the soma's response passes for electrode. By how much depends on the cell's area,
which the paper does not give. Ours has 2,000 µm².
"""

from _cells import DT, PYRAMIDAL, between_spikes, record
from _common import COLOURS, label, panels, rms, run, table, trace

import acq4_aec as aec
from acq4_aec import stimuli


def main(quick):
    duration = 1 if quick else 3
    current = stimuli.ou_noise(duration, DT, 25e-12, 0.01, seed=1)
    sweep = record(PYRAMIDAL, current, resistance=200e6, tau=2e-4)
    shown = {"dt": DT, "start": sweep.spikes[1] * DT - 0.06, "stop": sweep.spikes[1] * DT + 0.04}

    figure, axes = panels("A soma and a dendrite (Wang 1998)", 2, 2, sharex=True, sharey="row")
    results, rows = {}, []
    for (top, bottom), model, part in zip(axes.T, ("rc", "dendrite"), "ab", strict=True):
        fit = aec.fit_electrode(sweep.recording, window=duration, model=model)
        voltage, resistance = fit.compensate().voltage, fit.electrode_resistance[0]
        error = rms((voltage - sweep.membrane)[between_spikes(sweep)])
        results[model] = {"resistance": resistance, "trace_error": error}
        rows.append([model, resistance / 1e6, fit.electrode_tau[0] * 1e3, error * 1e3])

        trace(top, sweep.recording.voltage, **shown, color=COLOURS["raw"], label="Raw")
        trace(top, voltage, **shown, color=COLOURS["aec"], label="Compensated")
        trace(top, sweep.membrane, **shown, color="k", linestyle=":", label="True")
        label(top, "", "Potential (mV)", f'Fig. 9{part}: "{model}", {resistance / 1e6:.1f} MΩ')
        trace(bottom, voltage - sweep.membrane, **shown, color=COLOURS["aec"])
        bottom.set_ylim(-0.6, 0.6)
        label(bottom, "Time (ms)", "Compensated − true (mV)")
    table(["model", "Re (MΩ), true 200", "τe (ms)", "error between spikes (mV)"], rows)
    return figure, results


if __name__ == "__main__":
    run(main)
