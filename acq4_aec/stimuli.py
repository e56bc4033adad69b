"""Seeded current waveforms, in amperes, with one value for each tick."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ._checks import Array, Seed, finite, not_negative, positive, sample_count, seeded_generator
from ._errors import InputError

__all__ = ["ou_noise", "regenerate", "step", "synaptic_barrage", "synaptic_noise", "white_noise"]


_RECIPE_VERSION = 1


def white_noise(
    duration: float, dt: float, amplitude: float, *, holding: float = 0.0, seed: Seed = None
) -> Array:
    """Return independent samples, uniform in ``holding ± amplitude``: the calibration stimulus.

    Parameters
    ----------
    duration, dt : float
        Length and sampling interval (s).
    amplitude, holding : float
        Half the range, and its centre (A). The SD is ``amplitude / sqrt(3)``.
    seed : int or numpy.random.Generator, optional
        The same integer gives the same noise. By default it is fresh.

    Returns
    -------
    ndarray
        The current (A), one value for each tick.

    References
    ----------
    .. [1] Brette et al. (2008). High-resolution intracellular recordings using a real-time
       computational model of the electrode. Neuron 59, 379-391.

    Examples
    --------
    >>> noise = white_noise(5.0, 1e-4, 0.5e-9, seed=1)
    >>> noise.size, bool(abs(noise).max() <= 0.5e-9)
    (50000, True)
    """
    amplitude = not_negative("amplitude", amplitude)
    noise = seeded_generator(seed).uniform(-amplitude, amplitude, sample_count(duration, dt))
    return finite("holding", holding) + noise


def ou_noise(
    duration: float, dt: float, sd: float, tau: float, *, holding: float = 0.0, seed: Seed = None
) -> Array:
    """Return Ornstein-Uhlenbeck noise: Gaussian, with autocorrelation ``exp(-t / tau)``.

    The update is exact at any `dt`, and the noise is stationary from its first sample.

    Parameters
    ----------
    duration, dt : float
        Length and sampling interval (s).
    sd, holding : float
        Standard deviation and mean (A).
    tau : float
        Correlation time (s).
    seed : int or numpy.random.Generator, optional
        The same integer gives the same noise. By default it is fresh.

    Returns
    -------
    ndarray
        The current (A), one value for each tick.
    """
    from scipy.signal import lfilter  # slow to import, and white noise does not need it

    kicks = not_negative("sd", sd) * seeded_generator(seed).standard_normal(
        sample_count(duration, dt)
    )
    ratio = dt / positive("tau", tau)
    kicks[1:] *= math.sqrt(-math.expm1(-2 * ratio))
    return finite("holding", holding) + lfilter([1.0], [1.0, -math.exp(-ratio)], kicks)


def synaptic_noise(
    duration: float,
    dt: float,
    sd: float,
    *,
    tau: float = 0.01,
    amplitude: float = 665e-12,
    interval: float = 0.1,
    decay: float = 0.003,
    holding: float = 0.0,
    seed: Seed = None,
) -> Array:
    """Return noise with regular synaptic currents of random size: current A of Rossant et al. 2012.

    Parameters
    ----------
    duration, dt : float
        Length and sampling interval (s).
    sd, tau : float
        Standard deviation (A) and correlation time (s) of the Ornstein-Uhlenbeck background.
    amplitude : float
        The largest synaptic current (A). Each is this times a number uniform in 0.04 to 1.
    interval, decay : float
        Time between synaptic currents, the first at ``interval / 2``, and their time constant (s).
    holding : float
        Mean of the background (A).
    seed : int or numpy.random.Generator, optional
        The same integer gives the same current. By default it is fresh.

    Returns
    -------
    ndarray
        The current (A), one value for each tick.

    Notes
    -----
    The defaults are the paper's. It gives no SD for the noise.

    References
    ----------
    .. [1] Rossant et al. (2012). A calibration-free electrode compensation method. Journal of
       Neurophysiology 108, 2629-2639.
    """
    background, sizes = _streams(seed, 2)
    current = ou_noise(duration, dt, sd, tau, holding=holding, seed=background)
    if positive("interval", interval) < dt:
        raise InputError(f"interval is {interval:g} s, less than one sample ({dt:g} s).")
    ticks = np.rint(np.arange(interval / 2, duration, interval) / dt).astype(int)
    ticks = ticks[ticks < current.size]
    weights = np.bincount(ticks, sizes.uniform(0.04, 1.0, ticks.size), current.size)
    return current + finite("amplitude", amplitude) * _decaying(weights, dt, "decay", decay)


def synaptic_barrage(
    duration: float,
    dt: float,
    *,
    excitatory_rate: float = 4000.0,
    excitatory_size: float = 20e-12,
    excitatory_tau: float = 0.003,
    inhibitory_rate: float = 1000.0,
    inhibitory_size: float = 20e-12,
    inhibitory_tau: float = 0.01,
    synchrony_rate: float = 5.0,
    synchrony_count: int = 15,
    holding: float = 0.0,
    seed: Seed = None,
) -> Array:
    """Return Poisson synaptic currents with synchronous events: current B of Rossant et al. 2012.

    The events come on top of the background, which a seed fixes whatever the synchrony.

    Parameters
    ----------
    duration, dt : float
        Length and sampling interval (s).
    excitatory_rate, inhibitory_rate : float
        Rate of all synapses of that kind together (Hz).
    excitatory_size, inhibitory_size : float
        Magnitude of one synaptic current (A). Inhibition is subtracted.
    excitatory_tau, inhibitory_tau : float
        Decay time constants (s).
    synchrony_rate : float
        Rate of the events (Hz), the paper's λc.
    synchrony_count : int
        Excitatory synapses that fire together in each event, the paper's p.
    holding : float
        Added throughout (A).
    seed : int or numpy.random.Generator, optional
        The same integer gives the same current. By default it is fresh.

    Returns
    -------
    ndarray
        The current (A), one value for each tick.

    Notes
    -----
    Time constants and synchrony default to the paper's values. It gives no background rates or
    unitary sizes, so those defaults are this package's.

    References
    ----------
    .. [1] Rossant et al. (2012). A calibration-free electrode compensation method. Journal of
       Neurophysiology 108, 2629-2639.
    """
    if not_negative("synchrony_count", synchrony_count) % 1:
        raise InputError(f"synchrony_count must be a whole number, not {synchrony_count!r}.")
    excitatory = not_negative("excitatory_size", excitatory_size)
    inhibitory = not_negative("inhibitory_size", inhibitory_size)
    trains = (
        ("excitatory", excitatory_rate, excitatory, excitatory_tau),
        ("inhibitory", inhibitory_rate, -inhibitory, inhibitory_tau),
        ("synchrony", synchrony_rate, synchrony_count * excitatory, excitatory_tau),
    )
    current = np.full(sample_count(duration, dt), finite("holding", holding))
    for (name, rate, size, tau), stream in zip(trains, _streams(seed, 3), strict=True):
        expected = not_negative(f"{name}_rate", rate) * dt
        counts = stream.poisson(expected, current.size)
        current += size * _decaying(counts, dt, f"{name}_tau", tau, before=expected)
    return current


def step(
    duration: float,
    dt: float,
    amplitude: float,
    *,
    start: float = 0.0,
    stop: float | None = None,
    holding: float = 0.0,
) -> Array:
    """Return a rectangular pulse on top of a holding current.

    Parameters
    ----------
    duration, dt : float
        Length and sampling interval (s).
    amplitude, holding : float
        Height of the pulse, and the current around it (A).
    start, stop : float
        Its edges (s), rounded to the nearest tick. By default it lasts to the end.

    Returns
    -------
    ndarray
        The current (A), one value for each tick.
    """
    current = np.full(sample_count(duration, dt), finite("holding", holding))
    first = round(not_negative("start", start) / dt)
    last = current.size if stop is None else round(finite("stop", stop) / dt)
    if not first < last <= current.size:
        raise InputError(
            f"A pulse from {first * dt:g} s to {last * dt:g} s does not fit in {duration:g} s. "
            "Give start and stop in seconds, in that order and at least one sample apart."
        )
    current[first:last] += finite("amplitude", amplitude)
    return current


_KINDS: dict[str, Callable[..., Array]] = {
    "white_noise": white_noise,
    "ou_noise": ou_noise,
    "synaptic_noise": synaptic_noise,
    "synaptic_barrage": synaptic_barrage,
}


def regenerate(recipe: Mapping[str, Any]) -> Array:
    """Return the current (A) that a stored recipe describes, over the whole of its sweep.

    Parameters
    ----------
    recipe : mapping
        The "stimulus" or "calibration_noise" in the "AEC" entry of a Task Runner sweep.

    Returns
    -------
    ndarray
        The current (A), one value for each tick.

    Raises
    ------
    InputError
        If this installation cannot make the very current that was injected.
    """
    try:
        if recipe["version"] > _RECIPE_VERSION:
            raise InputError("This stimulus comes from a later acq4_aec. Upgrade to regenerate it.")
        current, stored = _render(recipe), recipe["check"]
    except (KeyError, TypeError) as error:
        raise InputError(f"This is not the recipe of a stored stimulus: {error!r}.") from None
    # NumPy does not promise the same random numbers in every release.
    if not math.isclose(_check(current), stored, rel_tol=1e-7, abs_tol=1e-22):
        raise InputError(
            f"The seed no longer gives the current that was injected with NumPy "
            f"{recipe.get('numpy')}. Use the sweep's own command channel."
        )
    return current


def _recipe(
    kind: str, parameters: Mapping[str, float], seed: int, dt: float, span: range, samples: int
) -> dict[str, Any]:
    """Describe, in built-in values, a stimulus that fills `span` of a sweep of `samples` ticks."""
    recipe = {
        "version": _RECIPE_VERSION,
        "kind": kind,
        "parameters": dict(parameters),
        "seed": seed,
        "dt": float(dt),
        "first": span.start,
        "stop": span.stop,
        "samples": int(samples),
        "numpy": np.__version__,
    }
    return {**recipe, "check": _check(_render(recipe))}


def _render(recipe: Mapping[str, Any]) -> Array:
    first, stop, dt = recipe["first"], recipe["stop"], recipe["dt"]
    current = np.zeros(sample_count(recipe["samples"] * dt, dt))
    make = _KINDS[recipe["kind"]]
    current[first:stop] = make((stop - first) * dt, dt, **recipe["parameters"], seed=recipe["seed"])
    return current


def _check(current: Array) -> float:
    return float(np.mean(np.abs(current) * np.linspace(0, 1, current.size)))


def _decaying(weights: Any, dt: float, name: str, tau: float, before: float = 0.0) -> Array:
    """Return the sum of exponentials of these heights, after `before` on every earlier tick."""
    from scipy.signal import lfilter

    ratio = dt / positive(name, tau)
    decay = math.exp(-ratio)
    # Each tick holds the exponential's mean over it, so that the charge is exact at any dt.
    mean = -math.expm1(-ratio) / ratio
    return lfilter([mean], [1.0, -decay], weights, zi=[decay * before / ratio])[0]


def _streams(seed: Seed, count: int) -> list[np.random.Generator]:
    return [
        np.random.default_rng(child) for child in seeded_generator(seed).integers(2**63, size=count)
    ]
