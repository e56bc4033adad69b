"""The plateau of the resistance over tail start and kernel length."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._blas import one_thread
from ..._checks import Array, positive, signal
from ..._errors import InputError
from ..._findings import Finding
from ..._progress import stop_if
from ...recording import Recording, require_recording
from .._calibration.acquire import Rig
from .._calibration.calibrate import calibrate
from .._calibration.result import Calibration
from .._calibration.separation import causal_taps
from .._calibration.tail_method import split_kernel
from .._errors import CalibrationError
from .._full_kernel import measure, tap_count
from .._kernel import Kernel
from .._models.network import LEAD
from ._base import Bench, Check, warnings_in

# In s; from within a fast electrode's response to well into the membrane's.
_TAILS = np.array([0.3, 0.5, 0.8, 1.2, 2, 3, 4.5, 7, 10]) * 1e-3
# In s; around the 15 to 20 ms of Brette et al. 2008.
_LENGTHS = np.array([5, 7, 10, 15, 20, 30, 50]) * 1e-3
_MOST_TAPS = 2400  # beyond this the map takes many seconds
_LEVEL = 0.02  # of Re; a judgement of what counts as level
_LEAST_PLATEAU = 0.25  # share of the choices that must be level; likewise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlateauMap(Check):
    """Re by the papers' tail criterion, for each choice of the two lengths.

    Attributes
    ----------
    kernel_lengths, tail_starts : ndarray
        In seconds.
    resistances : ndarray
        In Ω, with a row for each kernel length. NaN where the choice gives no electrode.
    plateau : ndarray of bool
        The largest set of choices that lie within 2% of one value.
    automatic : float
        Re as `calibrate` finds it with its own settings (Ω).
    """

    title = "Plateau map"
    kernel_lengths: Array
    tail_starts: Array
    resistances: Array
    plateau: np.ndarray
    automatic: float

    @property
    def resistance(self) -> float:
        """The median over the plateau (Ω); NaN if there is none."""
        return float(np.median(self.resistances[self.plateau])) if self.plateau.any() else np.nan

    def summary_rows(self) -> dict[str, str]:
        return {
            "Plateau": f"{self.resistance / 1e6:.1f} MΩ" if self.plateau.any() else "none",
            "Extent": f"{self.plateau.sum()} of {np.isfinite(self.resistances).sum()} choices",
            "Automatic": f"{self.automatic / 1e6:.1f} MΩ",
        }


def plateau_map(
    source: Rig | Recording,
    dt: float | None = None,
    *,
    kernel_lengths: Sequence[float] | None = None,
    tail_starts: Sequence[float] | None = None,
    duration: float = 5.0,
    **options: Any,
) -> PlateauMap:
    """Map Re over tail start and kernel length (Brette et al. 2009, figure 3).

    Parameters
    ----------
    source : Recording or rig
        A noise recording, such as ``calibration.recording``; or a rig, into which `duration` (s)
        of noise is injected at intervals of `dt` (s).
    kernel_lengths, tail_starts : sequence of float, optional
        In seconds. By default 5 to 50 ms, and 0.3 to 10 ms.
    **options
        See `acq4_aec.electrode.bench`.

    Returns
    -------
    PlateauMap
        Re for each choice (Ω), and which choices agree.

    Notes
    -----
    It warns unless a quarter of the choices agree within 2%. With dendrites or a MultiClamp the
    tail criterion does not hold, so there it never warns.

    References
    ----------
    .. [1] Brette et al. (2009). Dynamic clamp with high-resistance electrodes using active
       electrode compensation in vitro and in vivo. In Dynamic-Clamp, Springer.
    """
    tails = _TAILS if tail_starts is None else _times("tail_starts", tail_starts)
    lengths = _LENGTHS if kernel_lengths is None else _times("kernel_lengths", kernel_lengths)
    if isinstance(source, Recording):
        known: dict[str, Any] = {name: options.get(name) for name in ("electrode", "amplifier")}
        cal = calibrate(source, **known)
    else:
        cal = Bench(source, dt, **options).calibrate(positive("duration", duration))
    return plateau_of(cal, lengths, tails, options.get("cancelled"))


def plateau_of(
    cal: Calibration,
    lengths: Array = _LENGTHS,
    tails: Array = _TAILS,
    cancelled: Callable[[], bool] | None = None,
) -> PlateauMap:
    """Map the noise that `cal` carries; see `plateau_map`."""
    recording = require_recording(cal.recording)
    if not cal.membrane_resistance:
        message = "No membrane shows, as in the bath, so there is no tail to map."
        raise CalibrationError([Finding("no_cell", "error", message)])
    dt = recording.dt
    lengths = lengths[np.round(lengths / dt) <= min(len(recording) // 4, _MOST_TAPS)]
    if not lengths.size:
        raise InputError("Every kernel length is too long for this recording. Give shorter ones.")
    resistances = np.full((lengths.size, tails.size), np.nan)
    with one_thread():
        taps, lead = causal_taps(measure(recording, tap_count(lengths[-1], dt)))
        for row, column in np.ndindex(resistances.shape):
            stop_if(cancelled)
            size, start = (lead + round(float(span) / dt) for span in (lengths[row], tails[column]))
            if lead < start <= min(size, taps.size) - 4 and (
                found := split_kernel(Kernel(taps[:size], dt, lead=lead), start)
            ):
                resistances[row, column] = found.electrode.resistance
    plateau = _plateau(resistances)
    return PlateauMap(
        kernel_lengths=lengths,
        tail_starts=tails,
        resistances=resistances,
        plateau=plateau,
        automatic=cal.electrode_resistance,
        findings=(*_plateau_findings(resistances, plateau, cal), *warnings_in([cal])),
        recordings=(recording,),
    )


def _times(name: str, values: Sequence[float]) -> Array:
    times = np.unique(signal(name, values))
    if not times.size or times[0] <= 0 or times[-1] > 0.2:
        raise InputError(f"{name} must be seconds between 0 and 0.2, not {values!r}.")
    return times


def _plateau(resistances: Array) -> np.ndarray:
    centres = resistances.reshape(-1, 1, 1)
    near = np.abs(resistances - centres) <= _LEVEL * centres
    return near[near.sum(axis=(1, 2)).argmax()]


def _plateau_findings(resistances: Array, plateau: np.ndarray, cal: Calibration) -> list[Finding]:
    if (network := cal._network) and (network.model.branches or network.sizes[LEAD]):
        cause = "dendrites" if network.model.branches else "the amplifier's transient"
        message = (
            f"The tail criterion counts {cause} as electrode, so this map need not be level, nor "
            "agree with the automatic result. Keep the automatic one."
        )
        return [Finding("settings_disagree", "info", message)]
    if plateau.sum() <= _LEAST_PLATEAU * np.isfinite(resistances).sum():
        message = (
            "Re depends on the lengths chosen, so the tail alone cannot separate this electrode "
            "from the membrane. Keep the automatic settings, and raise the neutralisation."
        )
        return [Finding("no_plateau", "warning", message)]
    gap = float(np.median(resistances[plateau])) / cal.electrode_resistance - 1
    if abs(gap) > 0.05:
        message = (
            f"The plateau lies {gap:+.0%} from the automatic result. The tail criterion reads low "
            "when the pipette's capacitance is not small beside the cell's; keep the automatic one."
        )
        return [Finding("settings_disagree", "info", message)]
    return []
