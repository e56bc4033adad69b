"""Checks on arguments, with messages that name the argument."""

import math
from contextlib import suppress
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import InputError

Array = NDArray[np.float64]
Seed = int | np.random.Generator | None

_MAX_SAMPLES = 500_000_000  # 4 GB; more than this is a mistake of units


def finite(name: str, value: object) -> float:
    """Return `value` as a float, or raise if it is not a finite number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    with suppress(OverflowError):  # an integer beyond any float
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    raise InputError(f"{name} must be a finite number, not {value!r}.")


def positive(name: str, value: object) -> float:
    """Return `value` as a float, or raise if it is not above zero."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above zero, not {number:g}.")
    return number


def not_negative(name: str, value: object) -> float:
    """Return `value` as a float, or raise if it is below zero."""
    number = finite(name, value)
    if number < 0:
        raise InputError(f"{name} cannot be negative, and is {number:g}.")
    return number


def signal(name: str, values: ArrayLike) -> Array:
    """Return a read-only float64 copy of a finite one-dimensional signal."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked samples. Pass a stretch without gaps.")
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "fiuO":
            raise TypeError(f"its values are of type {given.dtype}")
        # An array that has been through here already is shared, not copied again.
        array = given.astype(np.float64, copy=given.flags.writeable or given.base is not None)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    if array.ndim != 1:
        raise InputError(
            f"{name} must be one-dimensional, and has shape {array.shape}. "
            "Pass one sweep of one channel."
        )
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array))
        raise InputError(
            f"{name} has {bad.size} NaN or infinite value(s), the first at sample {bad[0]}. "
            "Pass a stretch where every sample is finite."
        )
    array.flags.writeable = False
    return array


def sample_count(duration: float, dt: float) -> int:
    """Return the samples in `duration` (s), or raise if the units must be wrong."""
    samples = positive("duration", duration) / positive("dt", dt)
    if not 0.5 < samples <= _MAX_SAMPLES:
        raise InputError(
            f"A duration of {duration:g} s at dt = {dt:g} s is {samples:.3g} samples. "
            "Give both in seconds, the duration first: 5 and 1e-4 for 5 s at 10 kHz."
        )
    return round(samples)


def seeded_generator(seed: Seed) -> np.random.Generator:
    """Return a generator for `seed`, or raise if it is no seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.") from None


def same_setting(one: float, other: float) -> bool:
    """Return whether two rates, intervals or amplifier settings are the same one."""
    # Files give them in single precision or to five digits; a dial's least step is far larger.
    return math.isclose(one, other, rel_tol=1e-4)
