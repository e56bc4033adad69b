"""From a noise recording to a `Calibration`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..._blas import one_thread
from ..._checks import positive
from ..._errors import InputError
from ..._findings import Finding, failed, gravest_first
from ...recording import Recording, require_recording
from .. import _kernel_checks as faults
from .._compensation import response
from .._errors import CalibrationError
from .._full_kernel import KERNEL_LENGTH, MAX_TAPS, measure, tap_count
from .._models.network import stored_circuit
from .._models.priors import checked_kind
from .amplifier import measured_amplifier
from .result import Calibration
from .select_method import separate, unseparated

METHODS = ("auto", "circuit", "tail", "plain")


def calibrate(
    recording: Recording,
    *,
    method: str = "auto",
    kernel_length: float | None = None,
    tail_start: float | None = None,
    bath: bool | None = None,
    electrode: str | None = None,
    amplifier: Calibration | str | Mapping[str, Any] | None = None,
) -> Calibration:
    """Measure the electrode from its response to a noisy current.

    Parameters
    ----------
    recording : Recording
        About 5 s of white or coloured noise, with the bridge off.
    method : {"auto", "circuit", "tail", "plain"}
        How to tell electrode from membrane. "auto" and "circuit" let physical models of pipette,
        cell and amplifier compete. "tail" makes the electrode's kernel vanish after `tail_start`,
        which counts dendrites as electrode.
        "plain" is the algorithm of Brette et al. (2008) throughout, for white noise only.
    kernel_length : float, optional
        Length of the full kernel (s), after any delay between the channels.
    tail_start : float, optional
        Lag (s) after which the electrode is taken to have stopped responding.
    bath : bool, optional
        Whether the electrode is outside any cell. By default the kernel decides.
    electrode : {"patch", "sharp"}, optional
        The kind of electrode, which settles what the data cannot. By default both are weighed.
    amplifier : Calibration or "multiclamp", optional
        A calibration through the same headstage and current range, in the bath or on a model cell.
        The amplifier's own transient is then known, and need not be told from the cell's.
        "multiclamp" says only that it has the usual transient of that make.

    Returns
    -------
    Calibration
        Read its `findings`: a warning means that the result needs care.

    Raises
    ------
    CalibrationError
        If no kernel can be trusted. Its `findings` say why, and what to do.

    Notes
    -----
    "tail" and "plain" come out low by the ratio of the pipette's capacitance to the cell's. They
    force to zero the small negative tail that the kernel has because the two charge together. A
    voltage that was filtered digitally near half its sampling rate may be refused.

    The manual's troubleshooting page gives the remedy for each finding. These are their limits:

    - ``too_short``: under 0.1 s or 500 samples.
    - ``clipped``: samples on a limit are left out. Above 5% it is an error.
    - ``spiking``: up to 5 ms before each spike and 20 ms after are left out. Above 70% of the
      recording it is a warning, and above 85% an error.
    - ``weak_stimulus``: also where noise alone leaves Re uncertain by over 5%.
    - ``electrode_changed``: Re moved by over 4% during the recording, or τe changed.
    - ``nonlinear``: over 1% of the electrode's response follows the square or cube of the current.
    - ``mains_hum``, ``coarse_resolution``, ``channel_delay``: met and allowed for. The last is a
      warning where a filtered current monitor distorts the kernel.

    References
    ----------
    .. [1] Brette et al. (2008). High-resolution intracellular recordings using a real-time
       computational model of the electrode. Neuron 59, 379-391.
    .. [2] Brette et al. (2009). Dynamic clamp with high-resistance electrodes using active
       electrode compensation in vitro and in vivo. In Dynamic-Clamp, Springer.

    Examples
    --------
    >>> import acq4_aec as aec
    >>> rig = aec.rigs.VirtualRig("sharp", seed=1)  # a 70 MΩ electrode in a 50 MΩ cell
    >>> noise = aec.stimuli.white_noise(2.0, 1e-4, 0.5e-9, seed=1)
    >>> cal = aec.calibrate(rig.record(noise, 1e-4))
    >>> round(cal.electrode_resistance / 1e6), round(cal.membrane_resistance / 1e6, -1)
    (70, 50.0)
    """
    _check_arguments(recording, method, kernel_length, tail_start, bath)
    settings = {
        "method": method,
        "kernel_length": None if kernel_length is None else float(kernel_length),
        "tail_start": None if tail_start is None else float(tail_start),
        "bath": None if bath is None else bool(bath),
        "electrode": checked_kind(electrode),
        "amplifier": measured_amplifier(amplifier, recording),
    }
    recording = recording.uncompensated()
    if fault := faults.unusable(recording):
        raise CalibrationError([fault])
    with one_thread():
        calibration = _analyse(recording, **settings)
    if failed(calibration.findings):
        raise CalibrationError(calibration.findings, calibration)
    return calibration


def _analyse(recording: Recording, **settings: Any) -> Calibration:
    tail_start = settings["tail_start"]
    measured = measure(recording, _taps(recording, settings["kernel_length"], tail_start))
    findings = faults.clipping(measured, recording) + faults.report_spikes_and_hum(measured)
    if fault := faults.no_kernel(measured, recording):
        found = unseparated(measured)
        findings.append(fault)
    else:
        found, more = separate(measured, recording, settings)
        findings += more

    unstimulated = recording.voltage - response(found.full, recording.current, recording.holding)
    return Calibration(
        _electrode=found.electrode,
        _full=found.full,
        _circuit=stored_circuit(found.network) if found.network else {},
        resistance_uncertainty=found.error,
        electrode_tau=float(found.electrode_tau),
        membrane_resistance=float(found.membrane_resistance),
        membrane_tau=float(found.membrane_tau),
        resting_potential=float(unstimulated[measured.valid].mean()),
        delay=float(found.delay),
        noise=float(measured.residual[measured.valid].std()),
        holding=float(recording.current.mean()),
        method=found.method,
        settings=settings,
        findings=gravest_first(findings),
        signal_path=recording.signal_path,
        recording=recording,
    )


def _check_arguments(
    recording: Recording, method: str, length: float | None, tail: float | None, bath: object
) -> None:
    require_recording(recording)
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    if bath not in (None, True, False):
        raise InputError(f"bath must be True, False or None, not {bath!r}.")
    longest = 0.2 if length is None else tap_count(length, recording.dt) * recording.dt
    if tail is not None and not recording.dt < positive("tail_start", tail) < longest:
        raise InputError(
            f"A tail_start of {tail:g} s lies outside the kernel. "
            f"Give it in seconds, between {recording.dt:g} and {longest:g}."
        )


def _taps(recording: Recording, length: float | None, tail_start: float | None) -> int:
    """The kernel holds about one membrane time constant, and a small share of the recording."""
    dt = recording.dt
    if length is None:
        wanted = max(KERNEL_LENGTH, 2 * (tail_start or 0.0), 40 * dt)
        taps = min(round(wanted / dt), len(recording) // 10, MAX_TAPS // 2)
        if tail_start is None or tail_start < taps * dt:
            return taps
        length = 2 * tail_start
    taps = tap_count(length, dt)
    if taps > len(recording) // 4:
        message = (
            f"The recording is too short ({recording.duration * 1e3:g} ms) for a kernel of "
            f"{length * 1e3:g} ms. Record for longer, or shorten the kernel."
        )
        raise CalibrationError([Finding("too_short", "error", message)])
    return taps
