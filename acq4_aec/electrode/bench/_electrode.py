"""The electrode test of Samu et al. (2012, section 4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Array
from ..._errors import InputError
from ..._findings import Finding
from .._calibration.acquire import Rig
from .._calibration.drift import ElectrodeChange
from .._calibration.result import Calibration
from .._compensation import response
from ._base import CLIPPED, EXCURSION, Bench, Check, count, is_clipped, require_change, warnings_in

MAX_SPREAD = 0.15  # SD over mean of Re across currents: the criterion of Samu et al. 2012
_MAX_DRIFT = 0.05  # of Re between repeats; a judgement, at a third of that spread
_SLOW_IN_BATH = 1e-3  # s; a tenth of a 10 ms membrane, as the test asks of τe in a cell
_NOISE_DURATION = 0.6  # s; a judgement: it must give only τe and the membrane's share
_LEVELS = np.array([-1.0, -0.6, -0.3, 0.3, 0.6, 1.0])
_PULSES = 6  # of each level, in a cell
_BATH_STEP = 0.4  # long enough for ions to move at the tip


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ElectrodeTest(Check):
    """The electrode's resistance at several currents, measured several times.

    Attributes
    ----------
    currents : ndarray
        The steps from the holding current (A).
    resistances : ndarray
        In Ω, with a row for each repeat and a column for each current.
    taus : ndarray
        The electrode's time constant in each repeat (s).
    in_bath : bool
    """

    title = "Electrode test"
    currents: Array
    resistances: Array
    taus: Array
    in_bath: bool

    @property
    def resistance(self) -> float:
        """The mean over currents and repeats (Ω)."""
        return float(self.resistances.mean())

    @property
    def spread(self) -> float:
        """SD over mean of the resistance across currents. AEC needs it under 0.15."""
        return _spread(self.resistances)

    @property
    def tau(self) -> float:
        """The mean time constant (s)."""
        return float(self.taus.mean())

    def summary_rows(self) -> dict[str, str]:
        values = {
            "Re": f"{self.resistance / 1e6:.1f} MΩ in the {'bath' if self.in_bath else 'cell'}",
            "Spread": f"{self.spread:.1%} (limit {MAX_SPREAD:.0%})",
            "τe": f"{self.tau * 1e3:.3g} ms",
        }
        if self.taus.size > 1:
            values["Repeats"] = f"{self.taus.size}, within {_range(self.resistances.mean(1)):.1%}"
        return values


def electrode_test(
    rig: Rig,
    dt: float,
    *,
    currents: Sequence[float] | None = None,
    repeats: int = 3,
    **options: Any,
) -> ElectrodeTest:
    """Test whether an electrode is ohmic, fast and steady, in the bath or in a cell.

    Brief noise gives τe and the membrane's share of a response. Each repeat has its own noise,
    and is measured against the first one's kernel.
    In the bath the steps last 0.4 s. In a cell they last five τe, to spare the cell, and so miss
    the slow nonlinearity that `nonlinearity_test` measures.

    Parameters
    ----------
    rig : Rig
    dt : float
        Sampling interval (s).
    currents : sequence of float, optional
        Steps from the holding current (A). By default six, up to ±1 nA or 5 mV on the membrane.
    repeats : int
    **options
        See `acq4_aec.electrode.bench`.

    Returns
    -------
    ElectrodeTest
        Re at each current (Ω), τe (s), and a verdict.

    Notes
    -----
    It fails if Re spreads by over 15% (SD over mean) across the currents. It warns if repeats
    differ by over 5%, or if τe is over a tenth of τm, or over 1 ms in the bath.

    References
    ----------
    .. [1] Samu et al. (2012). Single electrode dynamic clamp with StdpC. Journal of Neuroscience
       Methods 211, 11-21.
    """
    bench, repeats = Bench(rig, dt, **options), count("repeats", repeats, 1, 100)
    levels = None if currents is None else np.unique(bench.allowed("currents", currents))
    if levels is not None and (levels.size < 2 or not levels.all()):
        raise InputError(f"currents needs two or more values other than zero, not {currents!r}.")
    cal = bench.calibrate(_NOISE_DURATION)
    in_bath = not cal.membrane_resistance
    width = bench.samples(_BATH_STEP if in_bath else 5 * cal.electrode_tau + cal.delay, 6)
    if levels is None:
        largest = bench.in_range(1e-9, cal, cal.electrode_resistance)
        if not in_bath:
            # Dendrites charge the soma faster than τm would, so the kernel itself is asked.
            own, whole = (k.written_out(cal.lead + width) for k in (cal._electrode, cal._full))
            largest = min(largest, EXCURSION / max((whole - own).sum(), 1.0))
        levels = largest * _LEVELS
    changes, rows, findings = [require_change(cal, bench.recordings[0])], [], []
    for repeat in range(repeats):
        if repeat:
            changes.append(bench.compare(cal, _NOISE_DURATION))
        bench.report("steps", (repeat + 0.4) / repeats)
        rows.append((_in_bath if in_bath else _in_cell)(bench, cal, levels, width))
        if is_clipped(bench.recordings[-1].voltage):
            findings.append(CLIPPED)
        bench.report("noise", (repeat + 1) / repeats)
    resistances, taus = np.array(rows), np.array([each.electrode_tau(cal) for each in changes])
    return ElectrodeTest(
        currents=np.asarray(levels),
        resistances=resistances,
        taus=taus,
        in_bath=in_bath,
        findings=(
            *findings,
            *_electrode_findings(resistances, taus, changes, cal),
            *warnings_in([cal]),
        ),
        recordings=tuple(bench.recordings),
    )


def _in_bath(bench: Bench, cal: Calibration, levels: Array, width: int) -> Array:
    """A staircase; each resistance is the end of its step over the baseline."""
    current = np.repeat([0.0, *levels, 0.0], [width // 2, *[width] * levels.size, width // 8])
    voltage = bench.record(current).voltage
    steps = voltage[width // 2 :][: width * levels.size].reshape(-1, width)
    ends = steps[:, -width // 4 : width - cal.lead - 1]
    return (ends.mean(axis=1) - voltage[: width // 2 - cal.lead].mean()) / levels


def _in_cell(bench: Bench, cal: Calibration, levels: Array, width: int) -> Array:
    """Brief pulses; what the linear kernel misses at a pulse's end corrects its resistance."""
    gap = max(bench.samples(0.02), 4 * width)
    # Opposite currents follow each other, so that the membrane does not charge up.
    order = np.tile(np.argsort(np.abs(levels), kind="stable"), _PULSES)
    pulses = np.zeros((order.size + 1, gap + width))
    pulses[:-1, gap:] = levels[order, None]
    sweep = bench.record(pulses.ravel())
    missed = sweep.voltage - response(cal._full, sweep.current, sweep.holding)
    missed = np.roll(missed, cal.lead).reshape(pulses.shape)[:-1]
    rise = missed[:, -width // 3 :].mean(axis=1) - missed[:, gap - width : gap].mean(axis=1)
    # The median sets aside a pulse that met a spike.
    typical = [np.median(rise[order == index]) for index in range(levels.size)]
    return cal.electrode_resistance + np.array(typical) / levels


def _electrode_findings(
    resistances: Array, taus: Array, changes: list[ElectrodeChange], cal: Calibration
) -> list[Finding]:
    found = []
    if (spread := _spread(resistances)) > MAX_SPREAD:
        message = (
            f"The resistance varies by {spread:.0%} with the current, and AEC needs under "
            f"{MAX_SPREAD:.0%}. Replace the electrode, or keep to smaller currents."
        )
        found.append(Finding("nonlinear", "error", message))
    means = resistances.mean(axis=1)
    # The noise of the repeats must bear out what their steps show.
    seen = np.ptp([change.resistance for change in changes])
    certain = seen > 5 * max(change.resistance_error for change in changes)
    moved = _range(means) > _MAX_DRIFT and certain
    scatter = max(change.tau_error for change in changes) / max(abs(means.mean()), 1e6)
    if moved or np.ptp(taus) > max(0.25 * taus.mean(), cal.dt / 4, 5 * scatter):
        message = (
            f"Over the repeats Re went from {means[0] / 1e6:.1f} to {means[-1] / 1e6:.1f} MΩ and "
            f"τe from {taus[0] * 1e3:.2g} to {taus[-1] * 1e3:.2g} ms. Wait and test again; replace "
            "an electrode that does not settle."
        )
        found.append(Finding("electrode_changed", "warning", message))
    if not cal.membrane_resistance and taus.mean() > _SLOW_IN_BATH:
        message = (
            f"τe is {taus.mean() * 1e3:.2g} ms, and should be a tenth of the cell's time constant "
            "at most. Raise the capacitance neutralisation, or lower the bath."
        )
        found.append(Finding("slow_electrode", "warning", message))
    return found


def _spread(resistances: Array) -> float:
    means = resistances.mean(axis=0)
    return float(means.std(ddof=1) / abs(means.mean()))


def _range(values: Array) -> float:
    return float(np.ptp(values) / abs(values.mean()))
