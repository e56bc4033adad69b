"""How many times faster than real time the virtual rig runs.

`simulate` runs on 2 s of white noise.
"""

from functools import partial

from acq4_aec import stimuli
from acq4_aec.rigs import Amplifier, Cell, Electrode, VirtualRig

from ._common import Row, digits, seconds

DURATION = 2.0
RIGS = {
    "`sharp`": VirtualRig(),
    "Spiking cell": VirtualRig(cell=Cell(spiking=True)),
    "10 segments": VirtualRig(electrode=Electrode(segments=10)),
    "Fractional delay": VirtualRig(amplifier=Amplifier(delay=1.37e-4)),
    "`pyramidal`": VirtualRig("pyramidal"),
    "`pyramidal` behind a MultiClamp": VirtualRig("pyramidal", amplifier=Amplifier.multiclamp()),
}


def speed(rig, dt):
    current = stimuli.white_noise(DURATION, dt, 5e-10, holding=3e-10, seed=0)
    return digits(DURATION / seconds(partial(rig.simulate, current, dt), 3))


def rows(options):
    for name, rig in RIGS.items():
        speeds = f"{speed(rig, 1e-4)} and {speed(rig, 1e-5)} × real time"
        yield Row(f"{name}, at 10 and 100 kHz", speeds)
