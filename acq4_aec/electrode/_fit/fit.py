"""Compensation without a calibration (Rossant et al. 2012)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from ..._blas import one_thread
from ..._checks import positive
from ..._errors import InputError
from ..._findings import Finding, failed
from ...recording import Recording, require_recording
from .._calibration.amplifier import measured_amplifier
from .._calibration.result import Calibration
from .._errors import CalibrationError
from .._models.priors import checked_kind
from . import checks
from .excerpts import activity, without_monitor_noise
from .models import MODELS, Departure, FitModel, Ladder, PassiveParameters
from .reference import Reference, find_reference
from .result import ElectrodeFit
from .segment import FitSegment
from .sharing import share
from .window import Window, fit_window

_MIN_WINDOW = 0.02
_MIN_SAMPLES = 200
_TOKEN = 0.02  # of the activity of a sweep's best window; less is no stimulus to speak of


def fit_electrode(
    recording: Recording,
    window: float = 1.0,
    *,
    p: float = 0.5,
    model: str | FitModel = "auto",
    electrode: str | None = None,
    amplifier: Calibration | str | Mapping[str, Any] | None = None,
    progress: Callable[[float], object] | None = None,
) -> ElectrodeFit:
    """Fit an electrode and a neuron to an ordinary recording, window by window.

    The models of `calibrate` compete on the whole recording for the amplifier, the cell's shape
    and the electrode. The windows then follow any change. For the sweeps of a file, use
    `fit_sweeps`.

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
    model : {"auto", "rc", "dendrite", "two_stage"} or CircuitModel
        The circuit that fits best, dendrites included. Or, fitted to each window on its own: an RC
        electrode in an RC cell; with a dendritic compartment; with an electrode of two RC stages;
        or equations of your own.
    electrode : {"patch", "sharp"}, optional
        The kind of electrode, which settles what the data cannot. By default both are weighed.
    amplifier : Calibration or "multiclamp", optional
        What is known of the amplifier's own transient, as in `calibrate`.
    progress : callable, optional
        Called with the fraction done, after each window. It may raise to stop the fit.

    Returns
    -------
    ElectrodeFit
        Re, τe, Rm and τm for each window. Its `compensate` gives the membrane potential.

    Raises
    ------
    CalibrationError
        If the electrode cannot be told from the cell, as when the bridge was balanced.

    Notes
    -----
    One kernel is measured on the most telling parts of the recording, without spikes: of steps,
    from 25 ms before each edge to 60 ms after. Each window then fits four factors, on the pipette's
    resistance and capacitance and on the cell's size and time constant. Under steps the electrode
    is fitted only within 4 ms of the edges. The windows share one electrode unless one departs from
    it by four standard errors, which gives the finding ``electrode_changed``.

    The error is taken on changes of the residual over 0.2 ms (1 ms for steps), so what the cell
    does slowly on its own drops out. A window that has no stimulus, or contradicts the others, is
    compensated with the nearest one that is determined.

    A `model` that you choose is fitted behind the amplifier that "auto" found. Simple circuits
    count dendrites as electrode, so the distance from "auto" is part of the uncertainty, and above
    5% it gives the finding ``settings_disagree``.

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
    (fit,) = fit_sweeps(
        [recording],
        window,
        p=p,
        model=model,
        electrode=electrode,
        amplifier=amplifier,
        progress=progress,
    )
    if isinstance(fit, CalibrationError):
        raise fit
    return fit


def fit_sweeps(
    recordings: Iterable[Recording],
    window: float = 1.0,
    *,
    p: float = 0.5,
    model: str | FitModel = "auto",
    electrode: str | None = None,
    amplifier: Calibration | str | Mapping[str, Any] | None = None,
    progress: Callable[[float], object] | None = None,
) -> list[ElectrodeFit | CalibrationError]:
    """Fit the sweeps of one cell with one electrode, unless the data show that it changed.

    A step tells little on its own, so this is the way to fit a family of steps. Sweeps share an
    electrode only if they have the same rate and signal path.

    Parameters
    ----------
    recordings : iterable of Recording
        In the order in which they were recorded.
    window, p, model, electrode, amplifier, progress
        As in `fit_electrode`.

    Returns
    -------
    list of ElectrodeFit or CalibrationError
        For each sweep its fit, or else the reason why it has none.

    Examples
    --------
    >>> import numpy as np
    >>> import acq4_aec as aec
    >>> rig = aec.rigs.VirtualRig("sharp", seed=1)  # a 70 MΩ electrode
    >>> steps = [np.repeat([0, size, 0], 2000) for size in (-2e-10, -1e-10, 1e-10)]
    >>> fits = aec.fit_sweeps(rig.record(step, 1e-4) for step in steps)
    >>> [round(fit.electrode_resistance[0].item() / 1e6, -1) for fit in fits]
    [70.0, 70.0, 70.0]
    """
    if not isinstance(recordings, Iterable):
        raise InputError(f"Give a list of recordings, not a {type(recordings).__name__}.")
    sweeps = [require_recording(each).uncompensated() for each in recordings]
    if not (isinstance(model, FitModel) or (isinstance(model, str) and model in MODELS)):
        raise InputError(
            f"Unknown model {model!r}. Choose from {', '.join(MODELS)}, "
            "or give equations as CircuitModel(equations, name=value, ...)."
        )
    if not positive("p", p) <= 2:
        raise InputError(f"p is {p:g}. Give a value up to 2; 0.5 suits a spiking cell.")
    settings = {
        "window": positive("window", window),
        "p": float(p),
        "model": model if isinstance(model, str) else model.describe(),
        "electrode": checked_kind(electrode),
    }
    done, total = 0, sum(map(len, sweeps))

    def advance(samples: int) -> None:
        nonlocal done
        done += samples
        if progress:
            progress(done / total)

    found: dict[int, ElectrodeFit | CalibrationError] = {}
    for group in _groups(sweeps):
        settings["amplifier"] = measured_amplifier(amplifier, sweeps[group[0]])
        clean = dict(zip(group, without_monitor_noise([sweeps[k] for k in group]), strict=True))
        for k in group:
            if fault := _unusable(clean[k]):
                found[k] = CalibrationError([fault])
                advance(len(clean.pop(k)))
        if clean:
            # A trial step may take a user's equations to infinity; the fit then rejects that step.
            with one_thread(), np.errstate(all="ignore"):
                raw = [sweeps[k] for k in clean]
                fits = _fit_together(raw, list(clean.values()), model, settings, advance)
            found |= zip(clean, fits, strict=True)
    return [found[k] for k in range(len(sweeps))]


def _groups(sweeps: Sequence[Recording]) -> list[list[int]]:
    """The indices of the sweeps that went through one signal path."""
    groups: list[list[int]] = []
    for index, sweep in enumerate(sweeps):
        for group in groups:
            first = sweeps[group[0]]
            if first.signal_path == sweep.signal_path and math.isclose(first.dt, sweep.dt):
                group.append(index)
                break
        else:
            groups.append([index])
    return groups


def _shortest(recording: Recording) -> float:
    return max(_MIN_WINDOW, _MIN_SAMPLES * recording.dt)


def _unusable(recording: Recording) -> Finding | None:
    if recording.duration < (shortest := _shortest(recording)):
        message = (
            f"The recording is too short: {recording.duration * 1e3:g} ms, where at least "
            f"{shortest * 1e3:g} ms is needed."
        )
        return Finding("too_short", "error", message)
    if np.ptp(recording.current) < 1e-15:
        message = (
            f"There is no stimulus: the current stays at {recording.current[0] * 1e12:.4g} pA, "
            "so the electrode cannot be measured. Check that the right sweep and channel were read."
        )
        return Finding("weak_stimulus", "error", message)
    if not np.ptp(recording.voltage):
        message = "The voltage is constant. The input was saturated or not connected."
        return Finding("clipped", "error", message)
    return None


def _edges(recording: Recording, window: float) -> list[int]:
    shortest = _shortest(recording)
    if window < 2 * shortest and window < recording.duration:
        raise InputError(
            f"A window of {window:g} s is too short. Give at least {2 * shortest:g} s."
        )
    size = round(min(window, recording.duration) / recording.dt)
    count = max(int(len(recording) / size + 0.5), 1)
    return [index * size for index in range(count)] + [len(recording)]


def _fit_together(
    raw: Sequence[Recording],
    sweeps: Sequence[Recording],
    chosen: str | FitModel,
    settings: Mapping[str, Any],
    advance: Callable[[int], None],
) -> list[ElectrodeFit | CalibrationError]:
    """Fit `sweeps`, which are the `raw` ones without the noise of a current monitor."""
    edges = [_edges(sweep, settings["window"]) for sweep in sweeps]
    try:
        known = {name: settings[name] for name in ("electrode", "amplifier")}
        reference = find_reference(sweeps, edges, known)
    except CalibrationError as refusal:
        advance(sum(map(len, sweeps)))
        return [refusal] * len(sweeps)
    automatic, chain = Departure(reference.network), reference.chain
    model: FitModel = automatic
    if chosen != "auto":
        chain = chain.of_no_resistance()
        model = Ladder(chosen, reference.network) if isinstance(chosen, str) else chosen
    shared = automatic.passive(np.zeros(4), 0.0)
    # Without a cell, a chosen model starts from one that is too small to matter.
    starts = model.start(PassiveParameters(*shared[:2], shared[2] or 1e5, shared[3] or 0.01))

    places = [(k, *span) for k in range(len(sweeps)) for span in pairwise(edges[k])]
    windows: list[Window] = []
    last, stepped = None, []
    for k, start, stop in places:
        stretch = FitSegment(sweeps[k], start, stop)
        windows.append(fit_window(stretch, model, chain, starts, settings["p"], last))
        last = last if windows[-1].problem else windows[-1]
        stepped.append(stretch.stepped)
        advance(stop - start)

    measured = np.array([_overlaps(place, reference) for place in places])
    if model is automatic:
        activities = np.array([activity(sweeps[k], start, stop) for k, start, stop in places])
        most = np.maximum.reduceat(activities, np.cumsum([0] + [len(e) - 1 for e in edges[:-1]]))
        wanted = activities > _TOKEN * most[[k for k, _, _ in places]]
        windows, changed = share(windows, automatic, reference, measured, wanted, np.array(stepped))
        common = reference.findings + checks.changed(windows, reference.chain) * changed
    else:
        windows, common = _beside_reference(windows, measured, reference, shared)
        changed = True

    found: list[ElectrodeFit | CalibrationError] = []
    remaining = iter(windows)
    for recording, own_edges in zip(raw, edges, strict=True):
        own = tuple(islice(remaining, len(own_edges) - 1))
        findings = checks.of_windows(recording, own, steady=not changed)
        found.append(
            CalibrationError(findings)
            if failed(findings)
            else ElectrodeFit(
                recording=recording,
                settings=settings,
                findings=(*common, *findings),
                _model=model,
                _chain=chain,
                _edges=tuple(own_edges),
                _windows=own,
                _sweeps=len(sweeps),
            )
        )
    return found


def _overlaps(place: tuple[int, int, int], reference: Reference) -> bool:
    """Whether the reference was measured on the middle of an excerpt within this window."""
    sweep, start, stop = place
    return any(k == sweep and start <= (a + b) // 2 < stop for k, a, b in reference.measured_on)


def _beside_reference(
    windows: Sequence[Window], measured: Any, reference: Reference, shared: PassiveParameters
) -> tuple[list[Window], list[Finding]]:
    """A chosen model's windows, whose uncertainty takes in its distance from the reference."""
    good = [window for window in windows if not window.problem]
    basis = [w for w, used in zip(windows, measured, strict=True) if used and not w.problem] or good
    if not basis:
        return list(windows), []
    own = float(np.median([window.passive.electrode_resistance for window in basis]))
    own -= reference.chain.bridge
    automatic = shared.electrode_resistance + reference.chain.added_resistance
    doubt = math.hypot(own - automatic, reference.error)
    error = math.hypot(np.median([window.uncertainty for window in basis]), doubt)
    findings = checks.beside_reference(reference.findings, own, error, automatic, reference.error)
    return [replace(w, uncertainty=math.hypot(w.uncertainty, doubt)) for w in windows], findings
