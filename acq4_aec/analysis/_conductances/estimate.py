"""Synaptic conductances from one voltage trace: VmT (Pospischil et al. 2009)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..._blas import one_thread
from ..._checks import Array, finite, not_negative, positive
from ..._errors import InputError
from ..._findings import Finding
from ...recording import Recording, require_recording
from .._passive_cell import PassiveCell, require_cell
from . import intervals as verdict
from .dendrites import without_dendrites
from .fisher_scoring import ScoringOptimum
from .model import Trace, VmTModel
from .result import ConductanceEstimate, checksum, refusal
from .select_data import SHORTEST, explained_through, require_hidden_input, usable_stretches
from .time_step import best_fit, error_spectrum, fit_from_afar, is_clean

_PAPER_SMOOTHING = 3.0  # samples, as the paper smooths its recordings
_ACTIVE = 3.0  # total conductance over leak, for a first guess; 2 to 5 in active cortex
_STEADY = 50e-12  # A; through a patch pipette of 10 MΩ it moves the potential by 0.5 mV
# The virtual interneuron and pyramidal cell gave 1.5 and 3.4 times the true total conductance.
_ONE_COMPARTMENT = Finding(
    "one_compartment",
    "warning",
    "The total conductance was estimated from the time constant of a cell given as one "
    "compartment. If it has dendrites, the results can be three times too large, and the intervals "
    "do not allow for that. Give the input resistance, or take the cell from a calibration.",
)


def estimate_conductances(
    recording: Recording,
    cell: PassiveCell,
    input_resistance: float | None = None,
    *,
    method: Literal["kalman", "paper"] = "kalman",
    reversal_e: float = 0.0,
    reversal_i: float = -0.075,
    tau_e: float = 2.728e-3,
    tau_i: float = 10.49e-3,
    current: float | Literal["recorded"] | None = None,
    filter_cutoff: float | None = None,
    electrode_tau: float | None = None,
    smoothing: float | None = None,
    start: float = 0.0,
    stop: float | None = None,
    spike_window: tuple[float, float] = (3e-3, 20e-3),
) -> ConductanceEstimate:
    """Estimate the mean and SD of the excitatory and inhibitory conductances behind a trace.

    Each conductance is taken to be an Ornstein-Uhlenbeck process on a passive membrane, and the
    likelihood of the trace is maximised.

    Parameters
    ----------
    recording : Recording
        Its voltage must be the membrane potential: compensated, wherever current flows.
    cell : PassiveCell
        The cell without synaptic input. If it has dendrites, the synapses are taken to be at the
        soma, as those of a dynamic clamp are.
    input_resistance : float, optional
        During the activity, leak included (Ω). By default it is estimated too, which makes the
        means several times less precise.
    method : {"kalman", "paper"}
        "kalman" models noise, and the electrode's and amplifier's filters. "paper" does not.
    reversal_e, reversal_i, tau_e, tau_i : float
        Reversal potentials (V) and time constants (s) of the two conductances.
    current : float or "recorded", optional
        The injected current that is not synaptic: a constant (A), or the recording's. By default
        the recording's, or only its holding current if it is marked as a dynamic-clamp sweep.
    filter_cutoff : float, optional
        Of the amplifier's low-pass filter (Hz), in place of that in the recording's signal path.
        A filter that neither states is recognised from the trace.
    electrode_tau : float, optional
        Of the electrode (s), which filters the potential even where no current flows. By default
        that of the calibration or fit which compensated the recording, or else zero.
    smoothing : float, optional
        For the paper's method, the SD of its Gaussian filter in samples; 0 for none. By default,
        as in the paper, 3 unless the trace is free of noise.
    start, stop : float, optional
        The part of the sweep to use (s).
    spike_window : (float, float)
        The time cut out before and after each spike's peak (s).

    Returns
    -------
    ConductanceEstimate
        Means and SDs (S), with their 95% intervals.

    Raises
    ------
    AECError
        If the trace is too short, mostly spikes, or at odds with `cell`. See its ``.findings``.

    Notes
    -----
    "kalman" runs an extended Kalman filter over the potential and both conductances, on averages of
    0.3 ms. A slow filter gets longer blocks, and a trace without noise is fitted sample by sample.
    "paper" takes Euler steps and no noise. Its smoothing removes signal along with noise, so use it
    only to compare with published results.

    Cutting out only the rises that end in a spike would bias σi. So where spikes start from a
    depolarised level, every point above that level is left unscored. Active currents between spikes
    count as synaptic. A cell with dendrites that is given as one compartment makes σe too high and
    σi too low, by about a third on the virtual pyramidal cell.

    In a dynamic-clamp sweep the recorded current is the synaptic one. If the sweep is not marked as
    such, give its holding current as `current`. With ``current="recorded"`` the whole current is
    taken as known, and the estimate is of the cell's own input.

    The codes of a refusal:

    - ``too_short``: under 0.2 s, or ten synaptic time constants, is left.
    - ``mostly_spikes``: under 40% of the trace is left.
    - ``inconsistent``: the cell would need a negative conductance, its time constant is 2.5 times
      off, or the likelihood has no maximum.
    - ``current_explains_voltage``: the recorded current leaves no synaptic input.
    - ``uncompensated``: the voltage follows changes of the current through over 3 MΩ.
    - ``no_fluctuations``: nothing shows above the noise, and `input_resistance` is not given.
    - ``flat``, ``clipped``, ``highpass``, ``low_bandwidth``: the signal cannot carry the answer.

    The codes of a warning:

    - ``weak_inhibition``: the inhibitory current is under twice the leak's, so σi is unreliable.
    - ``collapsed``: an estimate cannot be told from zero.
    - ``time_constant_mismatch``: the trace is over 30% from capacitance times input resistance.
    - ``uncertain_total``: the interval of an estimated total spans a factor of two.
    - ``poor_fit``, ``hum``, ``unsteady``: the errors are not white, hold a line, or change in size.
    - ``spiking``: spikes were cut out. It is only "info" if that took under 15% of the trace.
    - ``one_compartment``: the total was estimated for a cell without dendrites.
    - ``steady_current``: over 50 pA flows in a raw sweep. It is only "info" for a file that does
      not tell whether the bridge was on.
    - ``tripped``: the dynamic clamp stopped during the sweep.

    References
    ----------
    .. [1] Pospischil et al. (2009). Extracting synaptic conductances from single membrane potential
       traces. Neuroscience 158, 545-552.

    Examples
    --------
    >>> import numpy as np
    >>> import acq4_aec as aec
    >>> from acq4_aec.rigs import Background, Cell, VirtualRig
    >>> synapses = Background(ge0=20e-9, gi0=60e-9, sigma_e=6e-9, sigma_i=18e-9)
    >>> neuron = Cell(resistance=75e6, capacitance=400e-12, rest=-0.08, background=synapses)
    >>> trace = VirtualRig(cell=neuron, seed=1).record(np.zeros(50_000), 5e-5)
    >>> cell = aec.PassiveCell(capacitance=400e-12, leak=1 / 75e6, rest=-0.08)
    >>> g = aec.estimate_conductances(trace, cell, input_resistance=10.7e6)
    >>> round(g.ge0 * 1e9, -1), round(g.gi0 * 1e9, -1)
    (20.0, 60.0)
    """
    recording = require_recording(recording)
    total = _total(cell, input_resistance)
    injected, findings = _injected(recording, current)
    findings += _unseen_electrode(recording, injected)
    if filter_cutoff is None:
        filter_cutoff = recording.signal_path.filter_cutoff or 0.0
    settings: dict[str, Any] = {
        "input_resistance": None if input_resistance is None else float(input_resistance),
        "method": method,
        **_synapses(reversal_e, reversal_i, tau_e, tau_i),
        "current": injected,
        "filter_cutoff": _cutoff(filter_cutoff),
        "electrode_tau": _electrode_tau(recording, electrode_tau),
        "smoothing": _smoothing(method, smoothing),
        **_period(recording, start, stop),
        "spike_window": _window(spike_window),
    }
    with one_thread():
        trace, cut = _trace(recording, cell, settings)
        findings += cut
        if current is None:
            require_hidden_input(trace, total)
        # What dendrites do depends a little on the total conductance, so a guess is improved once.
        measured, guess = trace, total or _ACTIVE * trace.leak
        looped = method != "paper" and injected != "recorded" and _looped(recording, trace, total)
        for _ in range(2 if (cell.dendrites or looped) and total is None else 1):
            trace = without_dendrites(measured, cell, guess, looped)
            model, fit = _fit(trace, total, settings, smoothing is None)
            guess = math.exp(fit.values["log_total"])
        found = verdict.estimates(model, fit)
        verdict.require_consistent(model, fit, found)
        if total is not None and method != "paper":
            findings += verdict.check_total(model, fit, total)
        if total is None and not cell.dendrites:
            findings.append(_ONE_COMPARTMENT)
    frequency, power, count = error_spectrum(fit.residuals, model.step)
    in_siemens = {name: [max(x, 0.0) * 1e-9 for x in row] for name, row in found.items()}
    return ConductanceEstimate(
        **{name: row[0] for name, row in in_siemens.items()},  # type: ignore[arg-type]
        intervals={name: (row[1], row[2]) for name, row in in_siemens.items()},
        noise=(verdict.white_floor(measured) if cell.dendrites else verdict.noise(model, fit))
        * 1e-3,
        current_ratio=verdict.current_ratio(model, found),
        time_step=model.block * recording.dt,
        stretches=tuple((a * recording.dt, b * recording.dt) for a, b in trace.stretches.tolist()),
        cell=cell,
        settings=settings,
        findings=(*findings, *verdict.cautions(model, fit, found)),
        recording=recording,
        _spectrum=tuple(
            zip((frequency * 1e3).tolist(), power.tolist(), count.tolist(), strict=True)
        ),
        _checksum=checksum(recording),
    )


def _looped(recording: Recording, trace: Trace, total: float | None) -> bool:
    """Whether the synaptic current was a dynamic clamp's: by the sweep's mark, or by its data."""
    recorded = replace(trace, current=recording.current * 1e12)
    return "dynamic_clamp" in recording.provenance or explained_through(recorded, total) is not None


def _fit(
    trace: Trace, total: float | None, settings: dict[str, Any], choose_smoothing: bool
) -> tuple[VmTModel, ScoringOptimum]:
    if settings["method"] != "paper":
        return best_fit(trace, total)
    if choose_smoothing:
        settings["smoothing"] = 0.0 if is_clean(trace, -0.05) else _PAPER_SMOOTHING
    model = VmTModel(trace, smoothing=settings["smoothing"])
    return model, fit_from_afar(model, total)


def _trace(
    recording: Recording, cell: PassiveCell, settings: dict[str, Any]
) -> tuple[Trace, list[Finding]]:
    """Cut out the spikes, and change to the model's units."""
    if recording.signal_path.highpass:
        raise refusal(
            "highpass",
            f"The amplifier's high-pass filter was at {recording.signal_path.highpass:g} Hz, which "
            "removes the mean potential that the estimate rests on. Record with it off (DC).",
        )
    first, last = (round(settings[name] / recording.dt) for name in ("start", "stop"))
    least = max(SHORTEST, 10 * max(settings["tau_e"], settings["tau_i"]))
    window = settings["spike_window"]
    stretches, ceiling, findings = usable_stretches(recording, first, last, window, least)
    current: Array = recording.current
    holding = recording.holding
    if settings["current"] != "recorded":
        current = np.full(len(recording), holding := settings["current"])
    trace = Trace(
        voltage=recording.voltage * 1e3,
        current=current * 1e12,
        holding=holding * 1e12,
        dt=recording.dt * 1e3,
        stretches=stretches,
        ceiling=ceiling * 1e3,
        electrode_tau=settings["electrode_tau"] * 1e3,
        cutoff=settings["filter_cutoff"] / 1e3,
        capacitance=cell.capacitance * 1e12,
        leak=cell.leak * 1e9,
        rest=cell.rest * 1e3,
        **{name: settings[name] * 1e3 for name in ("reversal_e", "reversal_i", "tau_e", "tau_i")},
    )
    return trace, findings


def _total(cell: PassiveCell, input_resistance: float | None) -> float | None:
    """Return the given total conductance (nS)."""
    require_cell(cell)
    if input_resistance is None:
        return None
    if (resistance := positive("input_resistance", input_resistance)) < 1e4:
        raise InputError(f"input_resistance is {resistance:g}, too small for ohms: 10 MΩ is 10e6.")
    if resistance * cell.leak > 1 - 1e-9:
        raise refusal(
            "inconsistent",
            f"The input resistance, {resistance / 1e6:.3g} MΩ, is at odds with the given cell: its "
            f"leak alone gives {cell.resistance / 1e6:.3g} MΩ, and synapses can only lower that. "
            "Give the input resistance during the activity.",
        )
    return 1e9 / resistance


def _injected(recording: Recording, current: object) -> tuple[float | str, list[Finding]]:
    if current is None and "dynamic_clamp" in recording.provenance:
        message = (
            "This is a dynamic-clamp sweep, so its current counts as synaptic, apart from the "
            f"holding current of {recording.holding * 1e12:.4g} pA."
        )
        found = [Finding("dynamic_clamp", "info", message)]
        details = recording.provenance["dynamic_clamp"]
        if isinstance(details, Mapping) and (reason := details.get("tripped")):
            message = f"The loop stopped during the sweep, so use only the time before: {reason}"
            found.append(Finding("tripped", "warning", message))
        return recording.holding, found
    if current is None or (isinstance(current, str) and current == "recorded"):
        return "recorded", []
    if abs(value := finite('current (or "recorded")', current)) > 1e-6:
        raise InputError(f"current is {value:g}, too large for amperes: 100 pA is 1e-10.")
    return value, []


def _unseen_electrode(recording: Recording, injected: float | str) -> list[Finding]:
    """The voltage of a steady current across the electrode passes for a shift of the input."""
    mean = float(recording.current.mean()) if isinstance(injected, str) else injected
    bridge, provenance = recording.signal_path.bridge, recording.provenance
    raw = recording.raw is None and "dynamic_clamp" not in provenance
    if not raw or bridge or abs(mean) < _STEADY or (bridge is None and "source" not in provenance):
        return []
    message = (
        f"The sweep is not compensated, and a mean current of {mean * 1e12:.0f} pA flows. Each "
        f"10 MΩ of electrode that no bridge balanced moves the potential by {mean * 1e10:.1f} mV, "
        "which biases ge0 and gi0. Compensate it with a calibration."
    )
    return [Finding("steady_current", "info" if bridge is None else "warning", message)]


def _synapses(reversal_e: float, reversal_i: float, tau_e: float, tau_i: float) -> dict[str, float]:
    found = {}
    for name, value in (("reversal_e", reversal_e), ("reversal_i", reversal_i)):
        found[name] = finite(name, value)
        if abs(value) > 0.25:
            raise InputError(f"{name} is {value:g}, too large for volts: -75 mV is -0.075.")
    for name, value in (("tau_e", tau_e), ("tau_i", tau_i)):
        found[name] = positive(name, value)
        if value > 0.5:
            raise InputError(f"{name} is {value:g}, too large for seconds: 3 ms is 0.003.")
    if reversal_e - reversal_i < 5e-3:
        raise InputError(
            f"reversal_e is {reversal_e * 1e3:g} mV and reversal_i is {reversal_i * 1e3:g} mV. "
            "Excitation must reverse at least 5 mV above inhibition."
        )
    return found


def _cutoff(cutoff: float) -> float:
    if 0 < (cutoff := not_negative("filter_cutoff", cutoff)) < 50:
        raise InputError(f"filter_cutoff is {cutoff:g}, too small for hertz: 3 kHz is 3000.")
    return cutoff


def _electrode_tau(recording: Recording, given: float | None) -> float:
    if given is not None:
        if (tau := not_negative("electrode_tau", given)) > 0.02:
            raise InputError(f"electrode_tau is {tau:g}, too large for seconds: 0.2 ms is 2e-4.")
        return tau
    for source in ("compensation", "dynamic_clamp"):
        details = recording.provenance.get(source)
        if isinstance(details, Mapping):
            # A fit has one for each window, and None where it could not tell.
            taus = [tau for tau in np.ravel(details.get("electrode_tau", [])) if tau]
            if taus:
                return float(np.median(taus))
    return 0.0


def _smoothing(method: str, smoothing: float | None) -> float | None:
    if method not in ("kalman", "paper"):
        raise InputError(f'method must be "kalman" or "paper", not {method!r}.')
    if smoothing is None:
        return None
    if (value := not_negative("smoothing", smoothing)) and method != "paper":
        raise InputError(
            'Only the method "paper" smooths the trace; the default one models the noise. '
            "Leave smoothing out, or choose that method."
        )
    if value > 50 or 0 < value < 0.1:
        raise InputError(f"smoothing is {value:g}. Give it in samples: the paper advises 1 to 4.")
    return value


def _period(recording: Recording, start: float, stop: float | None) -> dict[str, float]:
    start = not_negative("start", start)
    stop = recording.duration if stop is None else positive("stop", stop)
    if not start < stop <= recording.duration + recording.dt / 4:
        raise InputError(
            f"start and stop are {start:g} and {stop:g} s, and the sweep lasts "
            f"{recording.duration:g} s. Give a period within it, in seconds."
        )
    return {"start": start, "stop": stop}


def _window(window: Any) -> tuple[float, float]:
    try:
        before, after = window
    except (TypeError, ValueError):
        raise InputError(
            f"spike_window must be the times before and after a spike (s), not {window!r}."
        ) from None
    before, after = not_negative("spike_window", before), not_negative("spike_window", after)
    if max(before, after) >= 1:
        raise InputError(f"spike_window is {window!r}, too long for seconds: 20 ms is 0.02.")
    return before, after
