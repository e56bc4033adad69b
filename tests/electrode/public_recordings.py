"""The public current-clamp recordings, each as a list of sweeps. `folder` holds them all."""

import warnings

import numpy as np

import acq4_aec as aec
from acq4_aec.io._read import Reader

GIF = ("Elec_ch{}_1007", "Test_ch{}_1009", "Test_ch{}_1013")


def sweeps(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # on how their channels are labelled
        reader = Reader(path)
        return [reader.read(number) for number in range(reader.count)]


def gif(folder, name):
    """Pozzorini et al. (2015), with the bridge on."""
    voltage, current = (folder / "gif" / f"Cell3_Ger1{name.format(n)}.ibw" for n in (2, 3))
    return aec.read(voltage, current=current)


def model_cell(folder, name):
    """Oláh, Tarcsay and Brunner (2021): 10 MΩ, then 500 MΩ, on a MultiClamp 700B."""
    voltage = np.loadtxt(folder / "model-cell" / f"{name}.dat") * 1e-3
    times = np.arange(voltage.size) * 4e-6
    current = np.where((times >= 9.167e-3) & (times < 12.167e-3), -2e-10, 0)
    return aec.Recording(voltage, current, 4e-6)


def brian(folder):
    """The example of Rossant et al. (2012), and its authors' compensated trace."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the files were written by Python 2
        raw, current, theirs = (
            np.load(folder / "brian" / f"{name}.npy")
            for name in ("trace", "current", "compensatedtrace")
        )
    return aec.Recording(raw, current, 1e-4), theirs


def everything(folder):
    files = ("steps/17o05028_ic_steps.abf", "abf/File_axon_5.abf", "abf/190619B_0003.abf")
    return {
        **{
            f"Model cell, {n}": [model_cell(folder, n)]
            for n in ("neutralised", "no-neutralisation")
        },
        **{f"gif {name[-4:]}": [gif(folder, name)] for name in GIF},
        "Rossant et al.": [brian(folder)[0]],
        **{name: sweeps(folder / name) for name in files},
    }
