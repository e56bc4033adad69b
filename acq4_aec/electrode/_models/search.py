"""Finding the models that fit: a few openings, then the neighbours of the best."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from .._circuit import BUTTERWORTH
from . import network as at
from .likelihood import EARLY, Likelihood
from .network import Batch, Network, Structure
from .optimiser import Fit, Start, fit_models
from .priors import Knowledge

_ROUNDS = 4  # enough to add as many parts to an opening
_RIVAL = 8.0  # log odds within which a model with another answer is followed up too
_DISTRIBUTED_FROM = 2e7  # Ω; with less after 2 ms, the electrode is no sharp one
_FAR_BEHIND = 10.0  # log odds at which a model's own fit is suspected of a poor local optimum
_NEUTRALISATIONS = ((1.2e-12, 5e-12), (2.5e-12, 3e-12), (7e-12, 5e-13))  # left, and taken away (F)


def search(data: Likelihood, knowledge: Knowledge, cells: Sequence[Any]) -> list[Fit]:
    """Return every optimum that was found, of every model. `cells` are the kinds of cell to try."""
    fits: list[Fit] = []
    # For each model, the best evidence that it has reached or was started from.
    reached: dict[tuple[Structure, int], float] = {}
    restarted: set[Any] = set()
    trials = list(_openings(data, knowledge, cells))
    for _ in range(1 + _ROUNDS):
        starts = [Start(each, knowledge.prior(*_key(each, data))) for each in trials]
        bar = max((fit.evidence for fit in fits), default=-math.inf)
        fits = _distinct(fits + fit_models(data, starts, bar))
        for fit in fits:
            key = fit.model, fit.prior.tick
            # A fit that leaves a transient unexplained may be stuck, so it is tried again sooner.
            credit = fit.evidence - _FAR_BEHIND * bool(fit.transient)
            reached[key] = max(reached.get(key, -math.inf), credit)
        trials = []
        parents = _parents(fits, knowledge.kind)
        if parents and parents[0].model.bridge > knowledge.bridged and "bare" not in restarted:
            restarted.add("bare")
            trials += _without_bridge(parents[0].network)
        for parent in parents:
            near = [
                each
                for each in _neighbours(parent.network, data, knowledge, cells)
                if reached.get(_key(each, data), -math.inf) < parent.evidence - _FAR_BEHIND
            ]
            reached |= {_key(each, data): parent.evidence for each in near}
            trials += near
            if (kind := (*parent.model[1:3], parent.model.sections > 1)) not in restarted:
                restarted.add(kind)
                trials += _restarts(parent.network, data, knowledge)
                if parent.model.amplifier != "ideal" or parent.transient:
                    trials += _unusual_leads(parent.network, data, knowledge)
                if not parent.describes_data:
                    trials += _near_oscillation(parent.network, data, knowledge)
        filtered = [fit for fit in fits if fit.model.command_filter and fit.evidence > bar - _RIVAL]
        if filtered and "swapped" not in restarted:
            restarted.add("swapped")
            trials.append(_swapped(max(filtered, key=lambda fit: fit.evidence).network))
        if not trials:
            break
    return fits


def _distinct(fits: list[Fit]) -> list[Fit]:
    """Drop each fit that is a poorer try at another's optimum."""
    kept: dict[tuple[Structure, int], list[Fit]] = {}
    for fit in sorted(fits, key=lambda fit: -fit.evidence):
        others = kept.setdefault((fit.model, fit.prior.tick), [])
        if all(abs(fit.resistance - other.resistance) > _reach(other) for other in others):
            others.append(fit)
    return [fit for optima in kept.values() for fit in optima]


def _reach(fit: Fit) -> float:
    """How far from an optimum (Ω) a try at it may have stopped."""
    size = abs(fit.resistance)
    return 2 * fit.error + min(0.1 * size, 0.01 * size + 5 * fit.error)


def _restarts(parent: Network, data: Likelihood, knowledge: Knowledge) -> Iterator[Network]:
    """Starts for the other optima that a model like `parent` is known to have."""
    model = parent.model
    if model.sections > 1 and model.cell == "tree":
        # Any of the far sections may be the soma.
        lumped = model._replace(sections=1)
        for share in (0.25, 0.5):
            values = _adapted(parent, lumped, knowledge.prior(lumped, 0).likeliest, data.dt)
            values[at.RESISTANCES.start] += math.log(share)
            values[at.CAPACITANCES.start] += math.log(share) / 2
            yield Network(lumped, values)
    elif (model.amplifier != "ideal" or model.bridge) and model.cell != "none":
        # A slow filter, or ringing between samples, can hide how much is neutralised.
        led = model._replace(amplifier="multiclamp", order=4, command_filter=False)
        usual = knowledge.prior(led, 0).likeliest
        starts = _behind_multiclamp(parent, Network(led, _adapted(parent, led, usual, data.dt)))
        filters = (0.0,) if knowledge.path.filter_cutoff else (-0.4, 0.5)
        for start, scale, lag in product(list(starts)[::2], (0.7, 1.8), filters):
            values = start.values.copy()
            values[at.RESISTANCES] += math.log(scale) * led.present[at.RESISTANCES]
            values[at.FILTER] = usual[at.FILTER] + lag
            yield Network(led, values)
        if model.bridge:
            # A bridge hides the pipette's size as well: try ones that it just balances.
            for resistance, neutralised in product((1.5e7, 3e7), (3e-12, 1e-11)):
                values = _adapted(parent, led, usual, data.dt)
                values[at.BRIDGE] = math.log(abs(knowledge.path.bridge or resistance))
                values[at.RESISTANCES][: led.sections] = values[at.BRIDGE] - math.log(led.sections)
                values[at.CAPACITANCES][: led.sections] = math.log(7e-12 / led.sections)
                values[[at.NEUTRALISED, at.FILTER]] = math.log(neutralised), usual[at.FILTER]
                yield Network(led, values)


def _without_bridge(parent: Network) -> Iterator[Network]:
    """A bridge that nobody stated may only mimic the amplifier, whose ringing it has fitted."""
    n = parent.model.sections
    for resistance in np.geomspace(2e6, 3.2e7, 9):
        values = parent.values.copy()
        values[at.RESISTANCES][:n] = math.log(resistance / n)
        yield Network(parent.model._replace(bridge=False), values)


def _unusual_leads(parent: Network, data: Likelihood, knowledge: Knowledge) -> Iterator[Network]:
    """Starts with much shorter and much longer leads than the published one."""
    model = Structure(cell=parent.model.cell, amplifier="multiclamp", unusual=True)
    model = model._replace(h_current=parent.model.h_current, bridge=knowledge.bridged)
    for lead in (5e-5, 4e-4, 1.5e-3):
        values = _adapted(parent, model, knowledge.prior(model, 0).likeliest, data.dt)
        values[at.LEAD] = math.log(lead)
        yield from list(_behind_multiclamp(parent, Network(model, values)))[::2]


def _near_oscillation(parent: Network, data: Likelihood, knowledge: Knowledge) -> Iterator[Network]:
    """Starts with nearly all capacitance neutralised, whose ringing no other start leads to."""
    model = parent.model._replace(sections=1, amplifier="neutralising", order=4, skewed=False)
    model = model._replace(command_filter=False, unusual=False)
    usual = knowledge.prior(model, 0).likeliest
    for left, neutralised in product((5e-14, 2e-13), (2e-12, 4e-12, 8e-12)):
        values = _adapted(parent, model, usual, data.dt)
        values[[at.CAPACITANCES.start, at.NEUTRALISED]] = np.log([left, neutralised])
        values[[at.FILTER, at.FEEDBACK]] = usual[[at.FILTER, at.FEEDBACK]]
        yield Network(model, values)


def _key(network: Network, data: Likelihood) -> tuple[Structure, int]:
    """A model, and the whole number of samples that its delay is near."""
    delay = data.onset if network.model.skewed else network.values[at.DELAY] * at.DELAY_UNIT
    return network.model, round(delay / data.dt)


def _parents(fits: list[Fit], kind: str | None) -> list[Fit]:
    """The best fit, and the best that gives another resistance.

    That rival may be far behind if the best needs an unseen bridge, which can mimic other parts.
    """
    if not fits:
        return []
    best, *others = sorted(fits, key=lambda fit: -fit.log_odds(kind))
    for fit in others:
        if best.model.bridge > fit.model.bridge:
            return [best, fit]
    for fit in others:
        differs = abs(fit.resistance - best.resistance) > 0.15 * abs(best.resistance)
        if differs and fit.log_odds(kind) > best.log_odds(kind) - _RIVAL:
            return [best, fit]
    return [best]


def _openings(data: Likelihood, knowledge: Knowledge, cells: Sequence[Any]) -> Iterator[Network]:
    start = data.steps[data.times < data.onset + EARLY]
    overshoots = (np.diff(start) < -0.02 * np.maximum.accumulate(start)[:-1].clip(1e6)).any()
    for cell in cells:
        if cell == "two_compartments":
            continue
        model = Structure(cell=cell, bridge=knowledge.bridged)
        model = model._replace(command_filter="command_tau" in (knowledge.amplifier or {}))
        if cell == "none" and "tree" in cells:  # only in case the electrode does not show at all
            yield _guess(model, data, knowledge)
            continue
        yield (led := _guess(model._replace(amplifier="multiclamp"), data, knowledge))
        if overshoots and cell != "none":
            yield from _behind_multiclamp(led, led)
        models = [model]
        if np.interp(data.onset + 2e-3, data.times, data.steps) > _DISTRIBUTED_FROM:
            models.append(model._replace(sections=3))
        if not knowledge.path.filter_cutoff:
            models.append(model._replace(order=0))
        if data.onset:
            models.append(model._replace(skewed=True))
        if cell == "tree" and knowledge.path.bridge is None and not model.bridge:
            models += [model._replace(bridge=True, amplifier=a) for a in ("ideal", "multiclamp")]
        for each in models:
            yield _guess(each, data, knowledge)


def _guess(model: Structure, data: Likelihood, knowledge: Knowledge) -> Network:
    """Read rough values off the step response, and take the best of a coarse grid about them."""
    prior = knowledge.prior(model, round(data.onset / data.dt))
    values = prior.likeliest.copy()
    if model.bridge and not knowledge.path.bridge:
        values[at.BRIDGE] = math.log(max(2 * knowledge.dip, 1e7))
    bridge = Network(model, values).sizes[at.BRIDGE]
    steps = data.steps + bridge
    early, middle, late, last = np.interp(
        [6e-4, 1.2e-3, 5e-3, 15e-3], data.times - data.onset, steps
    )
    resistance, n = max(2 * early - middle, 0.3 * abs(early), 1e5), model.sections
    if n > 1 and model.cell == "tree":
        resistance = max(middle, resistance)
    elif n > 1 or model.cell == "none":
        resistance = max(late - (last - late) / 2, resistance)
    if model.bridge and not knowledge.bridged:
        resistance = 1.25 * bridge
    # With a membrane of 18 ms, the step response rises by 5.8 ms over its capacitance meanwhile.
    _set_membrane(model, values, 5.8e-3 / max(last - late, 1e5))
    rows = []
    for share, tau, lag, neutralised in product(
        (0.5, 0.8 if model.cell == "tree" else 1.0),
        (1.5e-5, 5e-5, 1.5e-4, 6e-4),
        (-0.5, 0.5),
        (-1.0, 0.7) if model.amplifier != "ideal" else (0.0,),
    ):
        rows.append(row := values.copy())
        row[at.RESISTANCES][:n] = math.log(share * resistance / n)
        row[at.CAPACITANCES][:n] = math.log(2 * tau / (share * resistance) / (n + 1))
        row[at.FILTER] += lag * bool(model.order) / prior.rows[at.FILTER, at.FILTER]
        row[at.NEUTRALISED] += neutralised * (model.amplifier != "ideal")
    grid = np.array(rows)
    with np.errstate(all="ignore"):
        residuals = data.residuals(Batch([model]), grid, np.zeros(len(grid), dtype=int))[:, 0]
        misfits = np.nan_to_num(data.misfits(residuals)[0].min(axis=1), nan=np.inf)
    return Network(model, grid[misfits.argmin()])


def _set_membrane(model: Structure, values: Any, total: float) -> None:
    """Scale the cell's parts to a whole capacitance of `total`, a tree's soma apart."""
    parts = list(range(at.BRANCHES.start, at.BRANCHES.start + model.branches))
    if model.cell != "none":
        parts += [at.SOMA] * (model.cell != "tree")
        values[parts] += math.log(total / np.exp(values[parts]).sum())


def _neighbours(
    parent: Network, data: Likelihood, knowledge: Knowledge, cells: Sequence[Any]
) -> Iterator[Network]:
    """Each model that differs in one part, starting as near to `parent` as it can."""
    old = parent.model
    changes: list[dict[str, Any]] = [
        *({"amplifier": name} for name in ("ideal", "neutralising", "multiclamp")),
        *({"order": order} for order in (4, 2, 8, BUTTERWORTH, 0)),
        *({"cell": cell} for cell in cells if (cell == "none") == (old.cell == "none")),
        *({"sections": n} for n in {1: (2,), 2: (1, 3), 3: (1, 2, 5), 5: (1, 3)}[old.sections]),
        {"command_filter": not old.command_filter},
        {"skewed": not old.skewed},
        {"h_current": not old.h_current and old.cell != "none"},
    ]
    for change in changes:
        model = old._replace(**change)
        model = model._replace(unusual=old.unusual and model.amplifier == "multiclamp")
        if model == old or (model.amplifier == "multiclamp" and not model.order):
            continue
        values = _adapted(parent, model, knowledge.prior(model, 0).likeliest, data.dt)
        if model.amplifier == "multiclamp" != old.amplifier:
            yield from _behind_multiclamp(parent, Network(model, values))
            continue
        yield Network(model, values)
        if model.command_filter and not old.command_filter:
            yield _swapped(Network(model, values))


def _swapped(network: Network) -> Network:
    """Two lags in a row can trade places: what passed for the pipette may be the command filter."""
    values, sizes, n = network.values.copy(), network.sizes, network.model.sections
    values[at.COMMAND] = math.log(min(network.electrode_tau, 5e-5))
    share = min(sizes[at.COMMAND] / network.electrode_tau, 0.5)
    values[at.CAPACITANCES][:n] += math.log(share)
    if network.model.cell != "none":
        moved = (1 - share) * sizes[at.CAPACITANCES].sum()
        values[at.SOMA] = math.log(sizes[at.SOMA] + min(moved, sizes[at.SOMA]))
    return Network(network.model, values)


def _behind_multiclamp(parent: Network, led: Network) -> Iterator[Network]:
    """Starts from full to no neutralisation, since ringing between samples has many optima."""
    n, apparent = led.model.sections, parent.sizes[at.RESISTANCES].sum() + parent.lead_resistance
    resistance = max(apparent - led.lead_resistance, 0.3 * apparent)
    for left, neutralised in _NEUTRALISATIONS:
        values = led.values.copy()
        values[at.RESISTANCES][:n] = math.log(resistance / n)
        values[at.CAPACITANCES][:n] = math.log(left / n)
        values[at.NEUTRALISED] = math.log(neutralised)
        values[at.FILTER] = min(values[at.FILTER], led.values[at.LEAD] - 0.5)
        yield Network(led.model, values)


def _adapted(parent: Network, model: Structure, usual: Any, dt: float) -> Any:
    old, sizes = parent.model, parent.sizes
    values = np.where(old.present & model.present, parent.values, usual)
    if (n := model.sections) != (m := old.sections):
        # The same resistance and the same mean lag, over another number of sections.
        values[at.RESISTANCES][:n] = math.log(sizes[at.RESISTANCES].sum() / n)
        values[at.CAPACITANCES][:n] = math.log(sizes[at.CAPACITANCES].sum() * (m + 1) / m / (n + 1))
    if model.cell != old.cell:
        values[at.BRANCHES.start : at.SOMA + 1] = usual[at.BRANCHES.start : at.SOMA + 1]
        _set_membrane(model, values, sizes[at.SOMA] + sizes[at.BRANCHES].sum())
    if model.h_current and not old.h_current:
        values[at.H_GAIN] = 0.05
    if model.amplifier != old.amplifier:
        values[[at.NEUTRALISED, at.FEEDBACK]] = usual[[at.NEUTRALISED, at.FEEDBACK]]
    if model.command_filter and not old.command_filter and model.order:
        values[at.COMMAND] = values[at.FILTER] - 1.2
        values[at.FILTER] -= 0.3
    if old.skewed and not model.skewed:
        values[at.DELAY] = round(sizes[at.DELAY] / dt) * dt / at.DELAY_UNIT
    return values
