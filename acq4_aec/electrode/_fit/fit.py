"""Compensation without a calibration (Rossant et al. 2012)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..._blas import one_thread
from ..._checks import positive
from ..._errors import InputError
from ..._findings import Finding
from ...recording import Recording, require_recording
from .. import _artefacts as artefacts
from .._errors import CalibrationError
from .models import MODELS, FitModel
from .pilot import Pilot, pilot_fit
from .result import ElectrodeFit
from .segment import FitSegment
from .window import Window, fit_window

_MIN_WINDOW = 0.02
_MIN_SAMPLES = 200
_PIPETTE_CAPACITANCE = 40e-12


def fit_electrode(
    recording: Recording,
    window: float = 1.0,
    *,
    p: float = 0.5,
    model: str | FitModel = "rc",
    progress: Callable[[float], object] | None = None,
) -> ElectrodeFit:
    """Fit an electrode and a neuron to an ordinary recording, window by window.

    Starting values, the delay between the channels and the amplifier's filter are found from
    the data.

    Parameters
    ----------
    recording : Recording
        Any current-clamp sweep whose current has fast changes: noise, synaptic currents or steps.
    window : float
        Length of a window (s). What is left at the end joins the last one, or from half a
        window on makes its own.
    p : float
        The error is the sum of ``|residual|**p``. Below 1, spikes count for little; 2 is least
        squares.
    model : {"rc", "dendrite", "two_stage"} or CircuitModel
        An RC electrode in an RC cell; with a dendritic compartment; with an electrode of two RC
        stages; or equations of your own.
    progress : callable, optional
        Called with the fraction done, after each window. It may raise to stop the fit.

    Returns
    -------
    ElectrodeFit
        Re, τe, Rm and τm for each window. Its `compensate` gives the membrane potential.

    Raises
    ------
    CalibrationError
        If no window determines the electrode.

    References
    ----------
    .. [1] Rossant et al. (2012). A calibration-free electrode compensation method. Journal of
       Neurophysiology 108, 2629-2639.

    Examples
    --------
    >>> import acq4_aec as aec
    >>> rig = aec.rigs.VirtualRig("sharp", seed=1)  # a 70 MΩ electrode in a 50 MΩ cell
    >>> sweep = rig.record(aec.stimuli.ou_noise(1.0, 1e-4, 0.2e-9, 5e-3, seed=1), 1e-4)
    >>> round(aec.fit_electrode(sweep).electrode_resistance[0].item() / 1e6, -1)
    70.0
    """
    recording = require_recording(recording).uncompensated()
    circuit = _chosen(model)
    if not positive("p", p) <= 2:
        raise InputError(f"p is {p:g}. Give a value up to 2; 0.5 suits a spiking cell.")
    edges = _edges(recording, positive("window", window))
    # A trial step may take a user's equations to infinity; the fit then rejects that step.
    with one_thread(), np.errstate(all="ignore"):
        pilot = _pilot(recording, edges, circuit, p)
        windows: list[Window] = []
        last = None
        for start, stop in pairwise(edges):
            windows.append(fit_window(FitSegment(recording, start, stop), circuit, pilot, p, last))
            last = last if windows[-1].problem else windows[-1]
            if progress:
                progress(stop / len(recording))
    findings = pilot.findings + _findings(recording, windows)
    if last is None:
        raise CalibrationError(findings)
    return ElectrodeFit(
        recording=recording,
        settings={"window": float(window), "p": float(p), "model": circuit.describe()},
        findings=tuple(findings),
        _model=circuit,
        _chain=pilot.chain,
        _edges=tuple(edges),
        _windows=tuple(windows),
    )


def _chosen(model: object) -> FitModel:
    if isinstance(model, FitModel):
        return model
    if isinstance(model, str) and model in MODELS:
        return MODELS[model]
    raise InputError(
        f"Unknown model {model!r}. Choose from {', '.join(MODELS)}, "
        "or give equations as CircuitModel(equations, name=value, ...)."
    )


def _edges(recording: Recording, window: float) -> list[int]:
    shortest = max(_MIN_WINDOW, _MIN_SAMPLES * recording.dt)
    if recording.duration < shortest:
        message = (
            f"The recording is too short: {recording.duration * 1e3:g} ms, where at least "
            f"{shortest * 1e3:g} ms is needed."
        )
        raise CalibrationError([Finding("too_short", "error", message)])
    if window < 2 * shortest and window < recording.duration:
        raise InputError(
            f"A window of {window:g} s is too short. Give at least {2 * shortest:g} s."
        )
    size = round(min(window, recording.duration) / recording.dt)
    count = max(int(len(recording) / size + 0.5), 1)
    return [index * size for index in range(count)] + [len(recording)]


def _pilot(recording: Recording, edges: list[int], model: FitModel, p: float) -> Pilot:
    """Find the amplifier in the window whose current changes most."""
    changes = [np.sum(np.diff(recording.current[a:b]) ** 2) for a, b in pairwise(edges)]
    index = int(np.argmax(changes))
    if changes[index] < 1e-30:
        message = (
            f"There is no stimulus: the current stays at {recording.current[0] * 1e12:.4g} pA, "
            "so the electrode cannot be measured. Check that the right sweep and channel were read."
        )
        raise CalibrationError([Finding("weak_stimulus", "error", message)])
    found = pilot_fit(recording, FitSegment(recording, edges[index], edges[index + 1]), model, p)
    if isinstance(found, Finding):
        raise CalibrationError([found])
    return found


def _findings(recording: Recording, windows: list[Window]) -> list[Finding]:
    findings = []
    problems = Counter(window.problem for window in windows if window.problem)
    if problems.total() == len(windows):
        message = (
            f"The electrode cannot be determined: {' or '.join(problems)}. It takes a current with "
            "fast changes, recorded with the bridge off. A longer window may help."
        )
        return [Finding("weak_stimulus", "error", message)]
    if problems:
        message = (
            f"{problems.total()} of {len(windows)} windows cannot determine the electrode "
            f"({' or '.join(problems)}). Their figures are NaN, and they are compensated with the "
            "nearest window that can."
        )
        findings.append(Finding("undetermined", "warning", message))
    if clipped := int(artefacts.at_rails(recording.voltage).sum()):
        message = (
            f"{clipped} samples sit at the limit of the input range, where the compensated "
            "potential is wrong."
        )
        findings.append(Finding("clipped", "warning", message))
    good = [window for window in windows if not window.problem]
    share = float(np.median([w.uncertainty / w.figures.electrode_resistance for w in good]))
    if share > 0.1:
        message = (
            f"The resistance is uncertain by {share:.0%} in a typical window. "
            "Use a longer window, and p of 0.5 if the cell fires."
        )
        findings.append(Finding("weak_stimulus", "warning", message))
    if spikes := sum(window.spikes for window in good):
        message = (
            f"The cell fired {spikes} spike(s). Re holds, but Rm and τm describe the firing cell, "
            "and can be several times those at rest."
        )
        findings.append(Finding("spiking", "info", message))
    figures = [window.figures for window in good]
    ratio = float(np.median([f.electrode_tau / (f.membrane_tau or np.inf) for f in figures]))
    if ratio > 0.1:
        message = (
            f"The electrode is only {1 / ratio:.1f} times faster than the membrane, so the two are "
            "hard to tell apart. Check the result on the spikes, with quality_coefficient."
        )
        findings.append(Finding("slow_electrode", "warning", message))
    capacitance = float(np.median([f.electrode_tau / f.electrode_resistance for f in figures]))
    tau = float(np.median([f.electrode_tau for f in figures]))
    if np.median([f.membrane_resistance / f.electrode_resistance for f in figures]) < 0.01:
        message = (
            "No membrane shows beside the electrode. Unless this is the bath, the cell itself was "
            "taken for the electrode, as happens when the bridge is balanced: do not compensate."
        )
        findings.append(Finding("no_cell", "warning", message))
    elif capacitance > _PIPETTE_CAPACITANCE or tau > 1e-3:
        message = (
            f"At {tau * 1e3:.2g} ms and {capacitance * 1e12:.0f} pF this is a slow pipette. If the "
            "bridge was balanced, these are the cell's dendrites: leave the trace as it is."
        )
        findings.append(Finding("ambiguous", "warning", message))
    return findings
