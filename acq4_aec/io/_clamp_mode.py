"""Current clamp or voltage clamp: what the amplifier, the labels and the data each say.

The tests of the data were checked on public recordings in both modes. They would rather say nothing
than guess.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from .._checks import Array
from .._units import parse_unit
from ._channel_choice import Channel

_BIN = 1e-3  # s; a clamp settles within about this, and a membrane does not
_SIDE = 20  # bins looked at on each side of a step: a usual membrane time constant
_LEAST = 1e-3  # V; a smaller change of potential shows nothing
_BATH = 0.015  # V; offsets and junction potentials stay within this
_MOST_BINS = 60_000  # bounds the work on a long recording


class Evidence(NamedTuple):
    """A mode, "IC" or "VC", and what shows it. Empty if nothing does."""

    mode: str = ""
    reason: str = ""


def weigh(amplifier: Evidence, labels: Evidence, data: Evidence) -> tuple[str, list[str]]:
    """Return why a file counts as voltage clamp, or else the warning that a conflict calls for.

    Labels are typed by hand and often left from another experiment, so they count for half.
    """
    votes = ((amplifier, 2), (labels, 1), (data, 2))
    weight = {m: sum(w for e, w in votes if e.mode == m) for m in ("IC", "VC")}
    said = {m: ", and ".join(e.reason for e, _ in votes if e.mode == m) for m in weight}
    if not weight["VC"]:
        return "", []
    if weight["VC"] >= weight["IC"]:
        return said["VC"] + (f", although {said['IC']}" if said["IC"] else ""), []
    return "", [
        f"is read as current clamp, since {said['IC']}, although {said['VC']}. To confirm this, "
        "name the voltage with --voltage-channel (voltage_channel= in Python)."
    ]


def of_signals(
    channels: Sequence[Channel], dt: float | None, commands: Sequence[Channel] = ()
) -> Evidence:
    """Tell which of voltage and current was imposed. `commands` are outputs labelled as voltage."""
    voltages, currents = (
        [c for c in channels if c.quantity == quantity and c.values.size > 200]
        for quantity in ("voltage", "current")
    )
    if not voltages or not currents:
        return Evidence()
    if max(map(_moving, voltages)) < 0.01 and max(map(_moving, currents)) > 0.5:
        return Evidence("VC", "its voltage is a noiseless command and its current varies")
    if len(voltages) > 1 or len(currents) > 1 or not dt:
        return Evidence()
    v, i = _binned(voltages[0], dt), _binned(currents[0], dt)
    if v.size != i.size or v.size < 3 * _SIDE or not np.isfinite(v + i).all() or np.ptp(v) < _LEAST:
        return Evidence()
    for command in (_binned(c, dt) for c in commands if c.values.size):
        # In voltage clamp the two differ by a holding level, and by noise.
        if np.ptp(command) > _LEAST and np.std(v - command) < 0.2 * np.std(command):
            return Evidence("VC", "its voltage follows its command")
    # Each holds to this share of its step. A current's monitor is the noisier.
    # Behind a sharp electrode, the membrane's charging is a small share of the voltage's step.
    if (step := _largest_step(v, i, steady=0.03)) and step.is_followed(by=0.3):
        return Evidence("VC", "its voltage steps and holds while its current relaxes")
    if step and step.is_square() and _moving(currents[0]) > 0.1:
        return Evidence("VC", "its voltage steps between flat levels, with no charging")
    if ((step := _largest_step(i, v, steady=0.15)) and step.is_followed(by=0.05)) or _charges(v, i):
        return Evidence("IC", "its voltage follows its current as a membrane's does")
    return Evidence()


def _moving(channel: Channel) -> float:
    return float(np.mean(channel.values[1:] != channel.values[:-1]))


def _binned(channel: Channel, dt: float) -> Array:
    width = max(round(_BIN / dt), 1)
    count, unit = min(channel.values.size // width, _MOST_BINS), parse_unit(channel.unit)
    bins = channel.values[: count * width].reshape(count, width)
    return bins.mean(axis=1, dtype=np.float64) * (unit.size if unit else 1)


class _Step(NamedTuple):
    """A signal on each side of its step, and the other one before it and from its bin on."""

    before: Array
    after: Array
    rest: Array
    response: Array

    def is_followed(self, by: float) -> bool:
        """Tell whether the other signal goes on changing, by that share and more than noise."""
        late, sign = self.response[-5:].mean(), np.sign(self.after.mean() - self.before.mean())
        # The bin of the step counts for an overshoot only, since part of it precedes the step.
        change = max((sign * (self.response[:2] - late)).max(), abs(self.response[1] - late))
        return bool(change > max(by * abs(late - self.rest.mean()), 6 * self.rest.std()))

    def is_square(self) -> bool:
        """Tell whether a potential is as flat after as before, and not a pipette's in the bath."""
        in_cell = min(abs(self.before.mean()), abs(self.after.mean())) > _BATH
        return bool(in_cell and self.after.std() < 2 * self.before.std())


def _largest_step(signal: Array, other: Array, steady: float) -> _Step | None:
    """Return the largest step of `signal` whose levels hold to the share `steady` of it."""
    own, others = (sliding_window_view(x, 2 * _SIDE + 1) for x in (signal, other))
    before, after = own[:, :_SIDE], own[:, _SIDE + 1 :]  # The step is in the bin between.
    spread = np.maximum(before.std(axis=1), after.std(axis=1))
    margin = np.abs(after.mean(axis=1) - before.mean(axis=1)) - spread / steady
    if margin[at := int(np.argmax(margin))] <= 0.05 * np.ptp(signal):
        return None
    return _Step(before[at], after[at], others[at, :_SIDE], others[at, _SIDE:])


def _charges(v: Array, i: Array) -> bool:
    """Tell whether a potential that is no sequence of steps and ramps obeys C dV/dt = I − gV."""
    bends = np.abs(np.diff(v[:: _SIDE // 2], 2))
    if np.median(bends) < max(0.02 * np.std(v), 2 * np.median(np.abs(np.diff(v)))):
        return False
    # The highest stretches are left out, since they may be spikes.
    peaks = maximum_filter1d(v, _SIDE // 2)[1:]
    passive = peaks <= np.quantile(peaks, 0.7)
    table = np.column_stack([np.diff(v), v[:-1], i[:-1], i[1:]])[passive]
    table = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-30)
    change, terms = table[:, 0], table[:, 1:]
    weights = np.linalg.lstsq(terms, change, rcond=None)[0]
    without_current = 1 - np.mean(change * terms[:, 0]) ** 2
    return bool(weights[1:].sum() > 0 and np.var(change - terms @ weights) < without_current / 2)
