"""The electrode that all windows share: one kernel from them all, separated by `calibrate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._findings import Finding
from ...recording import Recording
from .. import _kernel_checks as faults
from .._artefacts import is_stepped, unbroken
from .._calibration.select_method import separate
from .._errors import CalibrationError
from .._full_kernel import KERNEL_LENGTH, Excerpt, Measurement, measure_pooled
from .._models.network import Network
from . import checks
from .chain import Chain
from .excerpts import activity, longest_quiet, most_telling, responsive, spans

_MOST_TAPS = 1000  # the whole kernel at 50 kHz; more take seconds to solve for
_FEW = 0.1  # of the excerpts' weight
# The share of the fast response within which excerpts have one electrode. Steps leave a living cell
# in different states.
_ALIKE, _ALIKE_STEPS = 0.03, 0.1


@dataclass(frozen=True)
class Reference:
    """The network that won, and the standard `error` (Ω) of its electrode.

    `measured_on` has the sweep, start and stop of each excerpt that it came from.
    """

    network: Network
    chain: Chain
    error: float
    findings: list[Finding]
    measured_on: list[tuple[int, int, int]]


def find_reference(
    sweeps: Sequence[Recording], edges: Sequence[Sequence[int]], known: Mapping[str, Any]
) -> Reference:
    """Measure and separate the sweeps' kernel, or raise `CalibrationError`.

    `edges` are those of each sweep's windows, and `known` has `electrode` and `amplifier`.
    """
    places = [(k, *span) for k, sweep in enumerate(sweeps) for span in spans(sweep, edges[k])]
    excerpts = [Excerpt(sweeps[k], start, stop) for k, start, stop in places]
    activities = np.array([activity(*each) for each in excerpts]) * responsive(excerpts)
    chosen = most_telling([each.stop - each.start for each in excerpts], activities)
    places, excerpts = [places[k] for k in chosen], [excerpts[k] for k in chosen]
    stepped = all(is_stepped(each.current, each.recording.dt) for each in excerpts)
    measured, joined = _measure(excerpts, stepped)
    # A blend of two electrodes is no electrode, and would pass for a distributed one.
    if len(alike := _alike(measured, joined, excerpts, stepped)) < len(excerpts):
        places = [places[k] for k in alike]
        measured, joined = _measure([excerpts[k] for k in alike], stepped)

    if fault := faults.no_kernel(measured, joined):
        raise CalibrationError([checks.no_kernel(fault, stepped)])
    settings = {"method": "auto", "tail_start": None, "bath": None, **known}
    found, findings = separate(measured, joined, settings)
    if refusal := checks.refusal(found, findings, len(excerpts) * stepped):
        raise CalibrationError([refusal])
    assert found.network is not None
    chain = Chain.of(found.network, found.electrode)
    return Reference(
        found.network, chain, found.error, checks.carried_over(found, findings), places
    )


def _measure(excerpts: Sequence[Excerpt], stepped: bool) -> tuple[Measurement, Recording]:
    """The kernel, and the excerpts end to end."""
    first = excerpts[0].recording
    joined = Recording(
        np.concatenate([each.voltage for each in excerpts]),
        np.concatenate([each.current for each in excerpts]),
        first.dt,
        holding=first.holding,
        signal_path=first.signal_path,
    )
    longest = max(each.stop - each.start for each in excerpts)
    taps = min(round(KERNEL_LENGTH / first.dt), len(joined) // 4, longest // 3, _MOST_TAPS)
    if stepped:  # a tap that no quiet sample bears on would be anything
        taps = min(taps, 2 * longest_quiet(excerpts) // 3)
    return measure_pooled(excerpts, max(taps, 8)), joined


def _alike(
    measured: Measurement, joined: Recording, excerpts: Sequence[Excerpt], stepped: bool
) -> list[int]:
    """The most telling group of excerpts whose fast responses have one size."""
    owner = np.repeat(np.arange(len(excerpts)), [each.stop - each.start for each in excerpts])
    lag = max(round(2e-4 / joined.dt), 1)
    rows = unbroken(measured.valid, lag)[lag:] & (owner[lag:] == owner[:-lag])
    left, response = (
        (each[lag:] - each[:-lag]) * rows
        for each in (measured.residual, joined.voltage - measured.residual)
    )
    count, power, shared, noise = (
        np.bincount(owner[lag:], each, len(excerpts))
        for each in (rows, response**2, response * left, left**2)
    )
    power = np.maximum(power, 1e-30)
    gains = shared / power
    errors = np.sqrt((noise - gains * shared).clip(0) * lag / count.clip(1) / power)
    near = np.abs(gains - gains[:, None]) <= (_ALIKE_STEPS if stepped else _ALIKE) + 3 * errors
    weights = 1 / (errors**2 + _ALIKE**2) * (count > 0)
    group = near[np.argmax(near @ weights + 1e-3 * weights)]
    # A few that differ have counted for little already, by their large residual.
    return np.flatnonzero(group | (weights @ ~group < _FEW * weights.sum())).tolist()
