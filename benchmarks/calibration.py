"""Time and memory of calibration and compensation.

`calibrate` runs with its defaults on 5 and 50 s of white noise, and `compensate` on the 50 s.
"""

from functools import partial

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.rigs import VirtualRig

from ._common import megabytes, row, seconds


def noise(duration, rate, preset="sharp"):
    current = stimuli.white_noise(duration, 1 / rate, 5e-10, seed=0)
    return VirtualRig(preset, seed=0).record(current, 1 / rate)


def rows(options):
    for rate, limit in ((10e3, 0.2), (50e3, 0.6)):
        at, recording = f"at {rate / 1e3:g} kHz", noise(50, rate)
        short, long = partial(aec.calibrate, noise(5, rate)), partial(aec.calibrate, recording)
        took, memory = seconds(short), megabytes(short)
        yield row(f"Calibrate 5 s {at}", took, "s", at_most=limit)
        yield row("Its memory", memory, "MB")
        on_tree = seconds(partial(aec.calibrate, noise(5, rate, "pyramidal")))
        yield row("The same with a patch pipette on a tree", on_tree, "s", at_most=limit)
        yield row("Ten times the length: time", seconds(long, 3) / took, "×", at_most=12)
        yield row("Ten times the length: memory", megabytes(long) / memory, "×", at_most=12)
        speed = recording.duration / seconds(partial(short().compensate, recording))
        yield row(f"Compensate {at}", speed, "× real time", at_least=500)
