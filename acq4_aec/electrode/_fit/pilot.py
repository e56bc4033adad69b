"""The pilot fit, which finds the amplifier that all windows share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..._checks import Array
from ..._findings import Finding
from ...recording import Recording
from .. import _kernel_checks as faults
from .._circuit import BESSEL_DELAYS
from .._full_kernel import KERNEL_LENGTH, measure
from .._models.likelihood import EARLY
from .lp_solver import Optimum, Problem, best_of
from .models import MODELS, Chain, FitModel
from .segment import FitSegment, guess

_PILOT_SAMPLES = 50_000
_SLOWEST_FILTER = 4e-4  # group delay (s); anything slower is the electrode or the cell
SPREAD = 1.5  # prior SD of a value: a factor of about 4


_UNSOLVED = Finding(
    "poor_fit",
    "error",
    "The model gives no finite voltage from its starting values. Check its equations and units.",
)


@dataclass(frozen=True)
class Pilot:
    """The amplifier, and values that each window can start from."""

    chain: Chain
    values: Array
    findings: list[Finding]


def pilot_fit(
    recording: Recording, stretch: FitSegment, model: FitModel, p: float
) -> Pilot | Finding:
    """Fit amplifier and circuit together on one stretch, with no hint; or say why not."""
    stretch = _shortened(recording, stretch)
    dt = stretch.dt
    excerpt = Recording(
        stretch.voltage,
        stretch.current[stretch.own],
        dt,
        holding=stretch.current[stretch.history - 1],
    )
    measured = measure(excerpt, max(min(round(KERNEL_LENGTH / dt), len(excerpt) // 8, 600), 8))
    fault = faults.no_kernel(measured, excerpt)
    if fault and fault.code == "inverted":
        return fault
    clear = fault is None and np.abs(measured.taps).max() > 8 * measured.tap_noise
    onset = (measured.onset + measured.first_lag - 1) * dt if clear else 0.0
    dip = faults.undershoot(measured) if clear else 0.0
    if clear and not dip and faults.ringing(measured):
        return _with_transient(stretch, model, p, onset)

    # The unknowns after the model's: delay in units of `unit`, log filter delay, bridge.
    unit = max(dt, 5e-5)
    bridge = recording.signal_path.bridge or 2 * dip

    def chain(tail: Array) -> Chain:
        return Chain(
            tail[0] * unit, math.exp(min(tail[1], slowest)), tail[2] * bridge if bridge else 0.0
        )

    def solve(which: FitModel, values: Array, tail: Array, steps: int = 30) -> Optimum | None:
        start, size = np.append(values, tail), values.size
        spread = np.append(np.full(size, SPREAD), [0.3, 1.0, 1.0][: tail.size])

        def respond(unknowns: Array) -> Array:
            return stretch.response(which, unknowns[:size], chain(unknowns[size:]))

        problem = Problem(respond, stretch.voltage, stretch.rows(), p, start, spread)
        return problem.solve(start, steps)

    cutoff = recording.signal_path.filter_cutoff
    lags = [BESSEL_DELAYS[4] / cutoff] if cutoff else [3e-5, 1.2e-4]
    slowest = math.log(max(_SLOWEST_FILTER, 2 * lags[0]))
    shifts = [0.0, -1.0] if clear else [0.0, -1.0, 1.0]
    if onset < -dt:
        # A filtered current monitor leaves ripples well ahead of the response itself.
        peak = (int(measured.taps.argmax()) + measured.first_lag) * dt
        shifts += [(peak - onset) / unit - back for back in (1.5, 2.5)]
    tails = [
        np.array([onset / unit + shift, math.log(lag), 1.0][: 2 + bool(bridge)])
        for shift, lag in product(shifts, lags)
    ]
    pair = MODELS["rc"]
    rough = np.log(guess(stretch, chain(tails[0]), p))
    best = best_of([solve(pair, rough, tail, steps=4) for tail in tails], p)
    best = best and solve(pair, best.values[:4], best.values[4:])
    if best and model is not pair:
        figures, tail = pair.figures(best.values[:4], stretch.holding), best.values[4:]
        best = best_of([solve(model, values, tail) for values in model.start(figures)], p)
    if best is None:
        return _UNSOLVED
    size = best.values.size - tails[0].size
    found = []
    if bridge:
        message = (
            "The bridge was on, so the electrode's resistance is only what it leaves. "
            "The compensation takes out that rest, and the bridge's transients."
        )
        found.append(Finding("bridge_on", "warning", message))
    return Pilot(chain(best.values[size:]), best.values[:size], found)


def _with_transient(
    stretch: FitSegment, model: FitModel, p: float, onset: float
) -> Pilot | Finding:
    """Give the amplifier a free transient, which then stands for its filter and delay as well.

    The transient is current that the amplifier really passes, so it charges the cell too. Merely
    ignoring those samples would count that charge as resistance.
    """
    dt = stretch.dt
    chain = Chain(onset - math.ceil(2e-5 / dt - 0.5) * dt, dt / 20)
    rough = guess(stretch, chain, p)._replace(electrode_tau=2e-5)
    rows, count = stretch.rows(every_sample=True), max(round(EARLY / dt), 6)

    def respond(values: Array) -> Array:
        return stretch.response(model, values, chain)

    fits = [
        Problem(respond, stretch.voltage, rows, p, start, 1.0, count).solve(start)
        for start in model.start(rough)
    ]
    if (best := best_of(fits, p)) is None:
        return _UNSOLVED
    message = (
        "The amplifier overshoots at each change of current. That transient was measured and is "
        "taken out, but it hides the electrode's time constant. Less neutralisation may help."
    )
    chain = replace(chain, transient=tuple(best.transient.tolist()))
    return Pilot(chain, best.values, [Finding("ringing", "warning", message)])


def _shortened(recording: Recording, stretch: FitSegment) -> FitSegment:
    """At most `_PILOT_SAMPLES`, from shortly before the current's first large change."""
    if stretch.stop - stretch.start <= _PILOT_SAMPLES:
        return stretch
    steps = np.abs(np.diff(stretch.current[stretch.own]))
    first = stretch.start + max(int(np.argmax(steps > 0.5 * steps.max())) - _PILOT_SAMPLES // 10, 0)
    first = min(first, stretch.stop - _PILOT_SAMPLES)
    return FitSegment(recording, first, first + _PILOT_SAMPLES)
