"""A 12 MΩ, 3 pF pipette on an SWC file, as NEURON reads and solves it.

It runs as a process of its own, since NEURON's cells and settings are global.
"""

import json
import math
import sys

from neuron import h

SUBSTEPS = 10
path, tau, resistivity, spines, current, dt = json.load(sys.stdin)
h.load_file("stdlib.hoc")
h.load_file("import3d.hoc")
reader = h.Import3d_SWC_read()
reader.input(path)
h.Import3d_GUI(reader, False).instantiate(None)
for section in h.allsec():
    # From either end of a stacked soma, NEURON draws a neurite back to the soma's last point.
    parent = section.parentseg()
    if len(h.soma) > 1 and parent is not None and parent.x == 1 and parent.sec in list(h.soma):
        section.pt3dremove(0)
    section.Ra = 0.1 if section.name().startswith("soma") else resistivity * 100  # isopotential
    section.nseg = int(section.L / 6) * 2 + 1
    section.cm = 1 if section.name().startswith(("soma", "axon")) else spines
    section.insert("pas")
    section.g_pas, section.e_pas = section.cm * 1e-6 / tau, -70
soma = h.soma[0](0.5 if len(h.soma) == 1 else 0)

# The pipette's membrane is its capacitance, and the half that leads to the soma its resistance.
pipette = h.Section(name="pipette")
pipette.L = pipette.diam = 10
pipette.connect(soma)
pipette.cm = 3e-6 / (math.pi * 100e-8)
pipette.Ra *= 12 / pipette(0.5).ri()

source = h.IClamp(pipette(0.5))
source.dur = 1e9
h.dt, h.secondorder = dt * 1e3 / SUBSTEPS, 2
h.finitialize(-70)
traces = [], []
for value in current:
    for trace, place in zip(traces, (pipette(0.5), soma), strict=True):
        trace.append(place.v * 1e-3)
    source.amp = value * 1e9
    for _ in range(SUBSTEPS):
        h.fadvance()
print(json.dumps(traces))
