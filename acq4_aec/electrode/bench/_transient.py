"""The amplifier's own transient, measured where no dendrites can pass for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._checks import positive
from ..._errors import InputError
from ..._findings import Finding
from .._calibration.acquire import NOISE_DURATION, Rig
from .._calibration.amplifier import amplifier_values, transient_words
from .._calibration.result import Calibration
from ._base import Bench, Check, warnings_in

_INTERVAL = 2.5e-5  # s; at twice this, a model cell's transient can pass for another filter's


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AmplifierTransient(Check):
    """A calibration in the bath or on a model cell.

    Attributes
    ----------
    calibration : Calibration
        Give it to `calibrate` as `amplifier`, unless the verdict is "failed".
    """

    title = "Amplifier transient"
    calibration: Calibration

    def summary_rows(self) -> dict[str, str]:
        cal = self.calibration
        rows = {"Re": f"{cal.electrode_resistance / 1e6:.1f} MΩ"}
        if self.verdict != "failed":
            rows["Amplifier"] = transient_words(amplifier_values(cal))
        return rows


def amplifier_transient(
    rig: Rig, dt: float, *, duration: float = NOISE_DURATION, **options: Any
) -> AmplifierTransient:
    """Measure how the amplifier's current follows its command, in the bath or on a model cell.

    It holds for one headstage and current range, whatever the filter and the neutralisation.

    Parameters
    ----------
    rig : Rig
    dt : float
        Sampling interval (s). Below 40 kHz, 40 kHz is used.
    duration : float
        Of the noise (s).
    **options
        See `acq4_aec.electrode.bench`. An earlier measurement in `amplifier` is not used.

    Returns
    -------
    AmplifierTransient
        Its `calibration`, and a verdict.

    Notes
    -----
    It fails if dendrites hide the transient, or Re is uncertain by over 3%.
    """
    if not isinstance(options.get("amplifier"), str):
        options["amplifier"] = None
    bench = Bench(rig, min(positive("dt", dt), _INTERVAL), **options)
    cal = bench.calibrate(positive("duration", duration))
    findings = warnings_in([cal])
    try:
        amplifier_values(cal)
    except InputError as error:
        findings.insert(0, Finding("inconclusive", "error", str(error)))
    return AmplifierTransient(
        calibration=cal, findings=tuple(findings), recordings=tuple(bench.recordings)
    )
