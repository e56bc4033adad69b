"""Speed and memory of the calibration-free fit.

`fit_electrode` and `compensate` run on a firing cell under coloured noise, in windows of 1 s. A
single second costs more than its share, because the models compete once however short the sweep.
"""

from functools import partial

import numpy as np

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec.rigs import Cell, VirtualRig

from ._common import megabytes, row, seconds


def firing(duration):
    current = stimuli.ou_noise(duration, 1e-4, 3e-10, 0.01, holding=3e-10, seed=0)
    return VirtualRig(cell=Cell(spiking=True), seed=0).record(current, 1e-4, holding=3e-10)


def compensate(recording, model="auto"):
    return aec.fit_electrode(recording, model=model).compensate()


def rows(options):
    recording = firing(30)
    for model, limit in (("auto", 20), ("rc", None), ("dendrite", None), ("two_stage", None)):
        speed = recording.duration / seconds(partial(compensate, recording, model), 2)
        yield row(f"Fit and compensate 30 s, `{model}`", speed, "× real time", at_least=limit)
    yield row("A single second", seconds(partial(compensate, firing(1)), 3), "s")
    rig = VirtualRig("pyramidal", seed=0)
    steps = [
        np.repeat([0, size, 0], [4000, 20000, 16000]) for size in np.linspace(-3e-10, 2e-10, 15)
    ]
    sweeps = [rig.record(step, 5e-5) for step in steps]
    speed = 30 / seconds(lambda: [fit.compensate() for fit in aec.fit_sweeps(sweeps)], 2)
    yield row("The same for 15 steps on a tree, in sweeps of 2 s at 20 kHz", speed, "× real time")
    recording = firing(600)
    held = (recording.voltage.nbytes + recording.current.nbytes) / 1e6
    memory = held + megabytes(partial(compensate, recording))
    yield row("Memory for ten minutes, with the recording", memory, "MB", at_most=1000)
