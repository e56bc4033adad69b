"""The compiled part of tracking: the probe, the estimate, and the kernel that follows it.

The *error* is what the present kernels, of electrode and membrane, leave of the reading. It is
high-passed, and correlated with the probe as it would appear through a change of the resistance
and of the capacitance. The cell cannot foresee the probe, so neither its activity nor the feedback
that answers it can pass for the electrode.

A sudden change may set the loop ringing before the probe has found it. Once the guard knows a swing
to be the loop's own, and if the cell is silent, the whole current serves in place of the probe.

Each block of ticks gives one measurement to a Kalman filter, and counts by the inverse of its own
error's variance. The kernel is rewritten a few values in each tick, so that no tick is slow.
"""

import math
from typing import Any

from numba import from_dtype

from ..._equations.native import doubles, pointer_to
from ..._numba import inner
from .._engine import records as at
from .._engine.trips import summing
from . import records as own

tracker_at = pointer_to(from_dtype(own.TRACKER))

# How an electrode is taken to move, in logarithms. They were set on the sharp electrode of
# `benchmarks/tracking.py`, so that neither noise nor a ramp of 20% a second puts it 1.5% off.
_SLOPE_TIME = 0.5  # s in which a slope fades
_WALK_R, _WALK_C = 1e-6, 2e-4  # variance that each gains in a second
_WIDEST = 0.05  # variance beyond which a linear correction would overshoot
_SUDDEN, _FADING = 5.5, 0.85  # SDs of evidence for a jump; what each block keeps of that evidence
_LARGE = 0.01  # a correction that the next block would see only in part
_KNOWN = 0.01  # variance of a capacitance that is sure enough to trip
_LEARNING, _QUIETEST = 0.05, 4e-10  # how far a block moves the usual error's variance; least (V²)
_COLOURED = 2.0  # An error beyond the usual is smooth, so it averages out this much less again.
_UNEXPLAINED = 0.1  # the least of the error that counts as noise, so that no one block decides
_RINGING = 3  # blocks for which the whole current serves, after a swing that was the loop's own
# Fast firing can look like ringing, so the cell must not have passed this (V) for so long (s).
_FIRED, _SILENT = -0.015, 0.05
_MISSED = 1.5  # ticks in a step that has missed one
_AFTERMATH = 2e-3  # s after a spike or an artefact, in which the membrane is not yet as it was
_KEPT = 0.1  # s; a fault of the input trips the loop sooner than this


@inner
def next_probe(c: Any, wanted: float) -> float:
    """Return the probe (A) to add to `wanted`. There is none where it might not go out whole."""
    t = tracker_at(c.tracker)
    t.random = t.random * 6364136223846793005 + 1442695040888963407  # Knuth's MMIX
    before = t.twice
    t.once = t.pole * t.once + (t.size if t.random < 0 else -t.size)
    t.twice = t.pole * t.twice + t.once
    fits = abs(wanted) + t.peak <= c.max_current and not (c.blind or c.paused)
    t.probe = t.twice - before if fits else 0.0  # A difference leaves no charge behind.
    return t.probe


@summing
def _effects(t: Any) -> tuple[float, float]:
    ring = doubles((t.currents if t.ringing else t.probes) + 8 * t.newest)
    by_r, by_c = doubles(t.by_r), doubles(t.by_c)
    r = c = 0.0
    for p in range(t.reach):
        r, c = r + by_r[p] * ring[p], c + by_c[p] * ring[p]
    return r, c


@inner
def _high_pass(value: float, slow: float, slower: float, cutoff: float) -> tuple[float, ...]:
    """Return what two stages pass, and their next states."""
    # The offset keeps a state that decays to zero clear of slow subnormal numbers.
    once = value + 1e-30 - slow
    twice = once + 1e-30 - slower
    return twice, slow + cutoff * once, slower + cutoff * twice


@inner
def remember(c: Any, current: float) -> None:
    """Add the `current` (A) that goes out next, and its probe, to the rings."""
    t = tracker_at(c.tracker)
    probe, t.slow_probe, t.slower_probe = _high_pass(
        t.probe, t.slow_probe, t.slower_probe, t.cutoff
    )
    whole, t.slow_current, t.slower_current = _high_pass(
        current, t.slow_current, t.slower_current, t.cutoff
    )
    k = t.newest = (t.newest if t.newest else t.reach) - 1
    doubles(t.probes)[k] = doubles(t.probes)[k + t.reach] = probe
    doubles(t.currents)[k] = doubles(t.currents)[k + t.reach] = whole


@inner
def observe(c: Any, voltage: float, ticks: float) -> int:
    """Take a compensated reading (V) that came `ticks` after the last. Returns a trip code."""
    t, error = tracker_at(c.tracker), voltage - c.seen
    if ticks == 0 or ticks >= _MISSED or c.blind:
        t.slow_error, t.slower_error = error, 0.0
    error, t.slow_error, t.slower_error = _high_pass(error, t.slow_error, t.slower_error, t.cutoff)
    if c.blind or c.testing or c.paused or c.spike > 0:
        t.frozen = max(t.frozen, int(_AFTERMATH / c.dt) + 1)
    elif ticks >= _MISSED:
        t.frozen = max(t.frozen, t.reach // 2)
    if voltage > _FIRED:
        t.firing = _SILENT
    if t.frozen:
        t.frozen -= 1
    elif t.probe or t.ringing:
        by_r, by_c = _effects(t)
        t.rr, t.rc, t.cc = t.rr + by_r * by_r, t.rc + by_r * by_c, t.cc + by_c * by_c
        t.re, t.ce, t.ee = t.re + by_r * error, t.ce + by_c * error, t.ee + error * error
        t.count += 1
    if t.tick:
        return 0
    code = _correct(t, t.block * c.dt)
    t.firing -= t.block * c.dt
    rang, t.score = c.score > t.score, c.score
    t.ringing = 0 if t.firing > 0 else _RINGING if rang else max(t.ringing - 1, 0)
    return code


@inner
def lost_at(c: Any, code: int) -> float:
    """Return the factor at which the resistance or the capacitance has left its range."""
    t = tracker_at(c.tracker)
    return math.exp(t.r if code == at.RESISTANCE_LOST else t.c)


@inner
def fall_back(c: Any) -> None:
    """After a guard has tripped, forget what may have been learnt from the fault."""
    t = tracker_at(c.tracker)
    if not t.fallen_back:
        t.r, t.c, t.fallen_back, t.tick = t.earlier_r, t.earlier_c, 1, 0
        _locate(t)
        _blend(t, 0, own.SCALARS)


@inner
def refresh(c: Any) -> None:
    """Bring the next part of the kernel, and of the guards' model, up to the estimate."""
    t = tracker_at(c.tracker)
    if t.tick:  # The block's first tick has the correction to make.
        first = (t.tick - 1) * t.chunk
        _blend(t, first, min(t.chunk, t.width - first))
    if t.tick == 1:
        live = doubles(t.live)
        c.resistance, c.tail = live[own.RESISTANCE], live[own.TAIL]
        c.stable_load = live[own.STABLE_LOAD]
    t.tick = t.tick + 1 if t.tick + 1 < t.block else 0


@summing
def _blend(t: Any, first: int, count: int) -> None:
    low = t.grid + 8 * (t.corner * t.width + first)
    high, live = low + 8 * t.columns * t.width, doubles(t.live + 8 * first)
    a, b, c, d = (
        doubles(low),
        doubles(low + 8 * t.width),
        doubles(high),
        doubles(high + 8 * t.width),
    )
    x, y = t.r_share, t.c_share
    wa, wb, wc, wd = (1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y
    for k in range(count):
        live[k] = wa * a[k] + wb * b[k] + wc * c[k] + wd * d[k]


@inner
def _locate(t: Any) -> None:
    x, y = (t.r - t.r_low) * t.r_scale, (t.c - t.c_low) * t.c_scale
    row, column = min(int(x), t.rows - 2), min(int(y), t.columns - 2)
    t.corner, t.r_share, t.c_share = row * t.columns + column, x - row, y - column


@inner
def _correct(t: Any, span: float) -> int:
    """End a block of `span` (s)."""
    t.age += span
    if t.age >= _KEPT:
        t.earlier_r, t.earlier_c, t.recent_r, t.recent_c = t.recent_r, t.recent_c, t.r, t.c
        t.age = 0.0
    if t.p_rr < _WIDEST:
        t.p_rr += span * (2 * t.p_rs + span * t.p_ss + _WALK_R)
        t.p_rs, t.p_rc = t.p_rs + span * t.p_ss, t.p_rc + span * t.p_sc
    kept = 1 - span * (1 / _SLOPE_TIME)
    t.s, t.p_rs, t.p_sc = t.s * kept, t.p_rs * kept, t.p_sc * kept
    t.p_ss = t.p_ss * kept * kept + t.bending * span
    t.p_cc += _WALK_C * span * (t.p_cc < _WIDEST)
    code = 0
    # Without data the estimate stands still, whatever its slope was.
    if 2 * t.count >= t.block and t.rr > 0 and math.isfinite(t.ee):
        r, c = t.r, t.c
        _measure(t)
        if abs(t.r - r) + abs(t.c - c) > 2 * _LARGE:
            t.frozen = max(t.frozen, t.block // 2)
        t.r += t.s * span
        if not t.r_low <= t.r <= t.r_high:
            code = at.RESISTANCE_LOST
        elif not t.c_low <= t.c <= t.c_high and t.p_cc < _KNOWN:
            code = at.CAPACITANCE_LOST
        # Written so that a NaN ends within the grid too.
        t.r = min(t.r, t.r_high) if t.r > t.r_low else t.r_low
        t.c = min(t.c, t.c_high) if t.c > t.c_low else t.c_low
    t.rr = t.rc = t.cc = t.re = t.ce = t.ee = 0.0
    t.count = 0
    _locate(t)
    return code


@inner
def _measure(t: Any) -> None:
    alike = t.rc / t.rr  # the part of the effect of c that looks like that of r
    rest, beyond = max(t.cc - alike * t.rc, 0.0), t.ce - alike * t.re
    explained = t.re * t.re / t.rr + beyond * beyond / (rest + 1e-6 * t.rr)
    if t.ringing and (t.firing > 0 or explained < (1 - _UNEXPLAINED) * t.ee):
        return
    variance = max(t.ee - explained, _UNEXPLAINED * t.ee) / (t.count - 2)
    t.quiet = max(t.quiet + _LEARNING * (min(variance, 2 * t.quiet) - t.quiet), _QUIETEST)
    weight = 1 / (max(variance, t.quiet) + _COLOURED * max(variance - 2 * t.quiet, 0.0))
    rr, cc, re, ce = t.rr * weight, t.cc * weight, t.re * weight, t.ce * weight

    t.r_push, t.c_push = _FADING * t.r_push + re, _FADING * t.c_push + ce
    t.r_weight, t.c_weight = _FADING * t.r_weight + rr, _FADING * t.c_weight + cc
    t.r_spread, t.c_spread = _FADING**2 * t.r_spread + rr, _FADING**2 * t.c_spread + cc
    if t.r_push**2 > _SUDDEN**2 * t.r_spread or t.c_push**2 > _SUDDEN**2 * t.c_spread:
        t.p_rr += min((t.r_push / t.r_weight) ** 2, _WIDEST)
        t.p_cc += min((t.c_push / (t.c_weight + 1e-9)) ** 2, _WIDEST)
        t.r_push = t.c_push = t.r_weight = t.c_weight = t.r_spread = t.c_spread = 0.0

    before = t.c  # These are two independent measurements.
    _update(t, 1.0, alike, rr, re)
    _update(t, 0.0, 1.0, rest * weight, (beyond - rest * (t.c - before)) * weight)


@inner
def _update(t: Any, of_r: float, of_c: float, information: float, evidence: float) -> None:
    """Kalman's update. The measurement is off by `evidence` over `information`."""
    r, s = of_r * t.p_rr + of_c * t.p_rc, of_r * t.p_rs + of_c * t.p_sc
    c = of_r * t.p_rc + of_c * t.p_cc
    scale = 1 / (1 + information * (of_r * r + of_c * c))
    gain, loss = evidence * scale, information * scale
    t.r, t.s, t.c = t.r + gain * r, t.s + gain * s, t.c + gain * c
    t.p_rr, t.p_rs, t.p_rc = t.p_rr - loss * r * r, t.p_rs - loss * r * s, t.p_rc - loss * r * c
    t.p_ss, t.p_sc, t.p_cc = t.p_ss - loss * s * s, t.p_sc - loss * s * c, t.p_cc - loss * c * c
