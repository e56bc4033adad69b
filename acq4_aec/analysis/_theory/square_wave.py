"""The square that V(t + T/4) against V(t) draws under a square wave of conductance.

In each half period V relaxes with ``τ = C / (leak + g)`` towards ``centre ± A``, where
``A = g (Ee - Ei) / (2 (leak + g))``. Within a quarter period both coordinates are linear in
``exp(-t / τ)``, so the path is straight, and the next quarter is the same path turned by 90°.
With ``x = T / (4 τ)`` a corner lies at ``A (-tanh x, 1 - sech x)``, and the tilt is
``atan(exp(-x))``. A sampled loop with a lag rounds the corners, so the prediction runs that loop.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import least_squares

from ..._blas import one_thread
from ..._checks import Array, positive
from ..._errors import InputError
from ..._findings import Finding
from ...clamp._stability.gain_margin import checked_latency
from ...electrode._calibration.result import Calibration
from ...recording import Recording, require_recording
from .._passive_cell import PassiveCell, require_cell
from .._spikes.peaks import Mask
from .result import Comparison, TheoryCheck
from .signal_chain import Response, SignalChain, through
from .spectrum import StationarySegment, in_si
from .white_noise import drowned

_POINTS = 3000  # of the phase plot; it bounds the time taken, and is not tuned
_ROUNDED = Finding(
    "rounded",
    "info",
    "At this frequency the electrode and the loop's lag round the square off, so its tilt is not "
    "judged. Use a slower wave to test it.",
)


def check_square_wave(
    recording: Recording,
    cell: PassiveCell,
    *,
    conductance: float,
    frequency: float,
    reversal_e: float,
    reversal_i: float,
    conductance_i: float | None = None,
    holding: float = 0.0,
    latency: int = 1,
    chain: Calibration | SignalChain | None = None,
    start: float = 0.0,
    stop: float | None = None,
    tolerance: float = 1.0,
) -> TheoryCheck:
    """Compare the side, tilt, centre and scatter of the phase plot's square with theory.

    Parameters
    ----------
    recording : Recording
        Compensated, from a dynamic clamp that alternated excitation and inhibition.
    cell : PassiveCell
    conductance, conductance_i : float
        Excitation while it is on (S), and inhibition if that differs.
    frequency : float
        Whole cycles a second (Hz).
    reversal_e, reversal_i : float
        In V. Brette et al. (2008) put them 10 mV above and below rest.
    holding : float
        Constant current besides the conductances' (A).
    latency : {1, 0}
        Ticks from a sample to its current, as in `Controller`.
    start, stop : float, optional
        When the wave is on (s).
    chain, tolerance
        As for `check_white_noise`.

    Returns
    -------
    TheoryCheck
        Each quantity as measured and as predicted, and whether they all agree.

    Notes
    -----
    V(t + T/4) against V(t) is a square. With ``τ = C / (leak + g)``, ``x = T / (4 τ)`` and ``A = g
    (Ee - Ei) / (2 (leak + g))``, its side is ``A sqrt(2 (tanh² x + (1 - sech x)²))``. Its tilt is
    ``atan(exp(-x))``: 0° for a square response, and 45° for a triangular one. A sampled loop rounds
    the corners, so the prediction runs that loop. The allowed differences are:

    - ``side``, ``tilt``: 20% and 6°.
    - ``distance``, the mean of the points from their square: 30%, plus 2% of the side.
    - ``centre``: 2 mV, plus 10% of the shift from rest.

    References
    ----------
    .. [1] Brette et al. (2008). High-resolution intracellular recordings using a real-time
       computational model of the electrode. Neuron 59, 379-391.
    """
    recording, cell = require_recording(recording), require_cell(cell)
    latency = checked_latency(latency)
    tolerance, frequency = positive("tolerance", tolerance), positive("frequency", frequency)
    inhibition = positive("conductance", conductance) if conductance_i is None else conductance_i
    wave = in_si("S", conductance=conductance, conductance_i=inhibition)
    wave |= in_si("V", reversal_e=reversal_e, reversal_i=reversal_i) | in_si("A", holding=holding)
    if (period := 1 / (frequency * recording.dt)) < 4 - 1e-9:
        raise InputError(
            f"A wave of {frequency:g} Hz has {period:.1f} samples a cycle, and the check needs "
            "four. Lower the frequency."
        )
    if wave["reversal_e"] == wave["reversal_i"]:
        raise InputError(f"Both reversal potentials are {reversal_e:g} V. They must differ.")
    tau = cell.capacitance / (cell.leak + (conductance + wave["conductance_i"]) / 2)
    stretch = StationarySegment.of(recording, start, stop, tau, 2.5 / frequency)
    points = _points(stretch.voltage, stretch.usable, period)
    measured, distance = _fit(points)
    size = min(stretch.voltage.size, max(math.ceil(2.5 * period), _POINTS))
    lag = _repeat(period, size)
    both = stretch.usable[lag:] & stretch.usable[:-lag]
    unrepeated = np.mean((stretch.voltage[lag:] - stretch.voltage[:-lag])[both] ** 2)
    settle = round((10 * tau + 0.01) / recording.dt)

    def check(chain: SignalChain) -> TheoryCheck:
        response = Response.of(cell, chain, recording.dt)
        clean = _loop(response, cell.rest, wave, period, latency, settle + size)[settle:]
        noise = math.sqrt(
            max(float(unrepeated - np.mean((clean[lag:] - clean[:-lag]) ** 2)), 0) / 2
        )
        # Noise biases the fit, so the prediction gets as much and is fitted in the same way.
        noisy = clean + np.random.default_rng(0).normal(0, noise, size)
        everywhere = np.ones(size, bool)
        predicted, scatter = _fit(_points(noisy, everywhere, period))
        centre, side, tilt = predicted
        turn = (measured[2] - tilt + math.pi / 4) % (math.pi / 2) - math.pi / 4
        rounded = _is_round(predicted, _points(clean, everywhere, period))
        rows = (
            ("side", measured[1], side, 0.2 * side, "V"),
            ("tilt", math.degrees(tilt + turn), math.degrees(tilt), 45 if rounded else 6, "deg"),
            ("distance", distance, scatter, 0.3 * scatter + 0.02 * side, "V"),
            ("centre", measured[0], centre, 2e-3 + 0.1 * abs(centre - cell.rest), "V"),
        )
        return TheoryCheck(
            kind="square_wave",
            comparisons=tuple(Comparison(n, m, p, a * tolerance, u) for n, m, p, a, u in rows),
            findings=(
                *stretch.findings,
                *drowned(noise, float(clean.std())),
                *([_ROUNDED] if rounded else []),
            ),
            settings=stretch.settings(
                cell,
                chain,
                **wave,
                frequency=frequency,
                latency=latency,
                noise=noise,
                tolerance=tolerance,
            ),
            curves={
                "points": points,
                "square": _corners(measured),
                "predicted_square": _corners(predicted),
                **_cycles(stretch, clean, period),
            },
        )

    return through(chain, recording, check)


def _loop(
    response: Response, rest: float, wave: dict[str, float], period: float, latency: int, size: int
) -> Array:
    """The reading of a perfectly compensated loop, in which voltage[n] sets a later current."""
    excited = (np.arange(size) / period + 1e-9) % 1 < 0.5
    g = np.where(excited, wave["conductance"], wave["conductance_i"])
    drive = g * (np.where(excited, wave["reversal_e"], wave["reversal_i"]) - rest) + wave["holding"]
    taps, count = response.taps[::-1].copy(), response.taps.size
    current, voltage, tail = np.zeros(size + count + 1), np.zeros(size), 0.0
    for n in range(size):
        tail = response.decay * (tail + taps[0] * current[n])
        voltage[n] = reading = taps @ current[n + 1 : n + 1 + count] + tail
        if abs(reading) > 1:
            raise InputError(
                f"Theory has no steady response: a loop of {g.max() * 1e9:.3g} nS would oscillate "
                "on this cell at this rate. Check the cell's values, or use less conductance."
            )
        current[n + latency + count] = drive[n] - g[n] * reading
    return rest + voltage


def _repeat(period: float, size: int) -> int:
    """The whole number of samples that comes closest to a few whole cycles."""
    lags = period * np.arange(1, max(min(int(size / period / 2), 10), 1) + 1)
    return round(lags[np.abs(lags - lags.round()).round(6).argmin()])


def _points(voltage: Array, usable: Mask, period: float) -> Array:
    """Pairs of V(t) and V(t + T/4) over whole cycles."""
    whole, part = divmod(period / 4, 1)
    at: np.ndarray = np.arange(round((voltage.size - whole - 1) // period * period))
    at = at[usable[at] & usable[at + int(whole) + 1]]
    if at.size > _POINTS:  # at random, since a stride could lock to the cycle
        at = np.random.default_rng(0).choice(at, _POINTS, replace=False)
    later = at + int(whole)
    return np.stack([voltage[at], (1 - part) * voltage[later] + part * voltage[later + 1]], axis=1)


def _distances(square: Array, points: Array) -> Array:
    """Signed distance of each point from the outline of a square: centre, side and tilt."""
    turned = ((points - square[0]) @ [1, 1j]) * np.exp(-1j * square[2])
    x, y = np.abs(turned.real) - square[1] / 2, np.abs(turned.imag) - square[1] / 2
    return np.hypot(np.maximum(x, 0), np.maximum(y, 0)) + np.minimum(np.maximum(x, y), 0)


def _fit(points: Array) -> tuple[Array, float]:
    """The square of least squared distance, and the mean distance from it (V)."""
    middle, scale = points.mean(), max(float(points.std()), 1e-9)
    unit = (points - middle) / scale
    starts = [
        np.array([0, side, tilt])
        for side in (2.1, 2.5)
        for tilt in np.radians(np.arange(-15, 75, 7.5))
    ]
    first = min(starts, key=lambda square: np.sum(_distances(square, unit) ** 2))
    with one_thread():
        found = least_squares(_distances, first, args=(unit,), xtol=1e-5, ftol=1e-6)
    centre, side, tilt = found.x
    tilt = (tilt + math.pi / 8) % (math.pi / 2) - math.pi / 8
    square = np.array([middle + centre * scale, max(side, 1e-6) * scale, tilt])
    return square, float(np.abs(found.fun).mean() * scale)


def _is_round(square: Array, outline: Array) -> bool:
    """Whether the square fits `outline` hardly worse once it is turned by 45°."""
    turned = square + np.array([0, 0, math.pi / 4])
    return bool(_distances(turned, outline).std() < 1.5 * _distances(square, outline).std())


def _corners(square: Array) -> Array:
    corners = square[1] / math.sqrt(2) * np.exp(1j * (square[2] + np.pi / 4 * np.arange(1, 10, 2)))
    return square[0] + np.stack([corners.real, corners.imag], axis=1)


def _cycles(stretch: StationarySegment, clean: Array, period: float) -> dict[str, Array]:
    """The opening cycles, with the prediction moved into phase, for drawing."""
    size = min(round(3 * period), clean.size - math.ceil(period))
    shown = stretch.voltage[:size]
    shifts = np.unique(np.linspace(0, period, 200).astype(int))
    shift = min(shifts, key=lambda by: np.var(shown - clean[by : by + size]))
    times = np.arange(size, dtype=np.float64) * stretch.dt
    return {"times": times, "voltage": shown, "predicted_voltage": clean[shift : shift + size]}
