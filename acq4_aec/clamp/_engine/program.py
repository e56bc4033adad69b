"""Turns a set of mechanisms into one list of statements over the engine's array of values.

Statements are ``("set", slot, node)``, ``("if", node, body)``, ``("while", node, body, slot)``,
which sets its slot if it never ends, and ``("change", slots, columns, span)`` for `linear_change`.
They depend on the equations and on what is wired to what, never on a parameter's value, so
`Program.key` can stand for the compiled code.
"""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping
from functools import reduce
from typing import Any

from ..._equations import algebra as al
from ..._equations.algebra import ONE, ZERO, Node, number, slot
from ..._equations.coupling import closed_schemes, coupled_groups, has_inflow, is_linear
from ..._equations.expressions import to_node
from ..._equations.joint_update import (
    NEGLIGIBLE,
    JointUpdate,
    scheme_start,
    start_if_balanced,
    steady_start,
)
from ..._equations.parser import CONSTANTS, RANDOM
from .._mechanisms.base import Mechanism
from .._mechanisms.time_courses import MAX_CELLS, CellPotential
from .records import (
    CURRENT,
    EXCESS,
    FAULT,
    FIRST,
    INTERNAL,
    LOAD,
    RECORDED,
    STEP,
    TICK,
    TIME,
    VOLTAGE,
)

_VOLTAGES = range(VOLTAGE, VOLTAGE + MAX_CELLS)
_MOST_SUBSTEPS = 1000
_JointStart = tuple[set[int], set[int], list[Node]]  # the slots set, those read, and the statements


class Program:
    """The statements of one step, and where each mechanism keeps its values.

    Attributes
    ----------
    conductances, variables : list of str
        Labels of the recorded slots, which run from RECORDED in this order.
    size : int
        The number of slots in use.
    gated : bool
        Whether any conductance can depend on a cell's potential.
    coupled : bool
        Whether states move one another without substeps, so that long steps may be unstable.
    """

    def __init__(self, mechanisms: Mapping[str, Mechanism], injecting: list[str]) -> None:
        self.conductances = injecting
        self.variables = [f"{k}.{v}" for k, m in mechanisms.items() for v in m._parsed.recorded]
        self.size = RECORDED + len(self.conductances) + len(self.variables)
        self.statements: list[Node] = []
        self.gated = self.coupled = False
        self.parts: dict[str, Part] = {}
        for label, mechanism in mechanisms.items():
            self.parts[label] = Part(self, label, mechanism)
        self.key = tuple(part.key for part in self.parts.values())

    def with_values(self, mechanisms: Mapping[str, Mechanism]) -> Program:
        """Return this program for mechanisms that differ from its own only in their values."""
        other = copy.copy(self)
        other.parts = {label: copy.copy(part) for label, part in self.parts.items()}
        for label, part in other.parts.items():
            part.mechanism = mechanisms[label]
        return other

    def reserve(self, count: int = 1) -> int:
        self.size += count
        return self.size - count

    def record(self, label: str, value: Node) -> None:
        index = [*self.conductances, *self.variables].index(label)
        self.statements.append(("set", RECORDED + index, value))


class Part:
    """One mechanism within a `Program`. Making it appends its statements.

    Attributes
    ----------
    parameters : dict
        The slot of each parameter that is data. A list has two: its place and its length.
    states : dict
        The slot of each state.
    streams : list of int
        Slots that hold the state of a random generator.
    delays : list of (int, str or float)
        For each delay line, the slot that says where it is, and its delay or that parameter.
    muted : int
        The slot of the share of its current that is held back: 1 while it is switched off.
    timed : bool
        Whether it can change at a steady potential, once its gates have settled.
    joint : bool
        Whether some of its states are solved together.
    """

    def __init__(self, program: Program, label: str, mechanism: Mechanism) -> None:
        self._program, self._equations, self.mechanism = program, mechanism._parsed, mechanism
        self.start, self.stop, self.ended, self._stuck = (program.reserve() for _ in range(4))
        self.muted = program.reserve()
        self.parameters: dict[str, int] = {}
        self.streams: list[int] = []
        self.delays: list[tuple[int, str | float]] = []
        self._delayed: dict[int, tuple[int, Node, Node]] = {}
        self.states = {name: program.reserve() for name in self._equations.states}
        self._names: dict[str, Node] = {name: slot(at) for name, at in self.states.items()}
        given = {"V": VOLTAGE + mechanism.cell, "t": TIME, "dt": STEP, "tick": TICK}
        given |= {"start": self.start, "stop": self.stop, "I_excess": EXCESS + mechanism.cell}
        self._names |= {name: slot(at) for name, at in given.items()}
        self._over = slot(self.ended)
        # What others pass into it is inflow - coupling * out, so that the update can be implicit.
        self._out, self._inflow, self._coupling = (program.reserve() for _ in range(3))
        drawn = ("*", slot(self._coupling), slot(self.states.get("out", self._out)))
        self._names["I_coupled"] = ("-", slot(self._inflow), drawn)
        self._sources: dict[str, Part] = {}
        wiring = tuple(self._wire(*item) for item in sorted(mechanism.parameters.items()))
        self.key = (mechanism.equations, mechanism.cell, wiring, label in program.conductances)

        self._advance()
        for name in self._equations.recorded:
            program.record(f"{label}.{name}", self._value(name))
        if self._defines("out"):
            program.statements.append(("set", self._out, self._value("out")))
        if label in program.conductances:
            self._inject(label)
        program.statements += [("set", at, ZERO) for at in (self._inflow, self._coupling)]
        self._watch()

    def plain(self, tree: ast.expr) -> Node:
        """Return a formula over the slots, with 1 for each function that needs storage."""
        return to_node(tree, self._value, lambda *_: ONE)

    def _wire(self, name: str, value: Any) -> tuple[str, int | None]:
        if isinstance(value, CellPotential):
            self._names[name] = slot(VOLTAGE + value.cell)
        elif isinstance(value, Mechanism):
            source = next(p for p in self._program.parts.values() if p.mechanism is value)
            self._names[name], self._sources[name] = slot(source._out), source
            self._over = ("or", self._over, source._over)
        else:
            self.parameters[name] = self._program.reserve(1 + (name in self._equations.tables))
            self._names[name] = slot(self.parameters[name])
            return name, None
        return name, self._names[name][1]

    def _defines(self, name: str) -> bool:
        return name in self._equations.definitions or name in self.states

    def _value(self, name: str) -> Node:
        if name not in self._names:
            formula = self._equations.definitions.get(name)
            self._names[name] = self._node(formula.tree) if formula else number(CONSTANTS[name])
        return self._names[name]

    def _node(self, tree: ast.expr) -> Node:
        return to_node(tree, self._value, self._stateful)

    def _stateful(self, name: str, operands: list[ast.expr], nodes: list[Node]) -> Node:
        if name in RANDOM:
            self.streams.append(self._program.reserve())
            return (name, self.streams[-1])
        if name == "item":
            return ("item", nodes[0][1], nodes[1])
        result, line = self._program.reserve(), self._program.reserve()
        lag = operands[1]
        self.delays.append((line, lag.id if isinstance(lag, ast.Name) else nodes[1][1]))
        self._delayed[result] = (line, nodes[0], nodes[1])
        return slot(result)

    def _advance(self) -> None:
        """Append the statements that bring the states to the present sample."""
        equations = self._equations
        for name in equations.definitions:
            self._value(name)
        rates = {self.states[k]: self._node(f.tree) for k, f in equations.rates.items()}
        first = {at: _steady_state(at, rate) for at, rate in rates.items()}
        first |= {self.states[k]: self._node(f.tree) for k, f in equations.initial.items()}
        events: list[Node] = []
        edges, read = [], [*rates.values()]
        for event in equations.events:
            test = self._node(event.condition.tree)
            body = [("set", self.states[k], self._node(f.tree)) for k, f in event.assignments]
            read += [test, *(statement[2] for statement in body)]
            if event.kind == "when":
                was, now = self._program.reserve(), self._program.reserve()
                edges.append(("set", was, ("!=", test, ZERO)))
                events.append(("set", now, ("!=", test, ZERO)))
                # Looking again afterwards lets an event that resets its own condition recur.
                events.append(("if", (">", slot(now), slot(was)), body))
                events.append(edges[-1])
            else:
                events.append((event.kind, test, body, self._stuck))
        first |= {at: source for at, (_, source, _) in self._delayed.items()}
        self._program.gated |= bool(al.slots_in(*read, *first.values()) & {*_VOLTAGES})
        moving = {
            *rates,
            *(at for at, line in self._delayed.items() if al.slots_in(line[1]) & {*rates}),
        }
        coupled = any(al.slots_in(rate) & moving - {at} for at, rate in rates.items())
        self._program.coupled |= coupled and not self._defines("max_step")
        clocked = any("t" in formula.names() for formula in equations.formulas())
        gates = all(VOLTAGE + self.mechanism.cell in al.slots_in(r) for r in rates.values())
        self.timed = clocked or coupled or not gates or bool(equations.initial or self._delayed)
        groups = [group for group in coupled_groups(rates) if self._is_joint(group)]
        updates = [
            JointUpdate(group, _VOLTAGES, slot(STEP), slot(TICK), self._program.reserve)
            for group in groups
        ]
        self.joint = bool(groups)
        start = _in_order(first, self._joint_starts(groups, first))
        start += [statement for update in updates for statement in update.start]
        step = self._integrate({k: f for k, f in rates.items() if all(k not in g for g in groups)})
        for update in updates:
            step += update.advance(self._names.get("max_step"), self._stuck)
        self._program.statements += [
            ("if", slot(FIRST), [*start, *edges]),
            *(self._delay(at, *line) for at, line in self._delayed.items()),
            ("if", ("==", slot(FIRST), ZERO), step),
            *events,
        ]

    def _is_joint(self, group: dict[int, Node]) -> bool:
        """With ``max_step``, nonlinear states that keep no total take cheap substeps in turn."""
        return not self._defines("max_step") or is_linear(group) or bool(closed_schemes(group))

    def _joint_starts(
        self, groups: list[dict[int, Node]], first: dict[int, Node]
    ) -> list[_JointStart]:
        """Return the sets of states whose first values must be found together."""
        given = {self.states[name] for name in self._equations.initial}
        pushed = {self.states[k] for event in self._equations.events for k, _ in event.assignments}
        reserve, starts = self._program.reserve, []
        for group in groups:
            others = dict(group)
            for scheme in closed_schemes(group):
                if free := scheme.keys() - given:
                    read = al.slots_in(*scheme.values()) | {*scheme}
                    starts.append((free, read, scheme_start(scheme, given, reserve)))
                others = {at: rate for at, rate in others.items() if at not in scheme}
            for circle in coupled_groups(others, mutual=True):
                unknown = {at: rate for at, rate in circle.items() if at not in given}
                inner = [
                    ({*part}, al.slots_in(*part.values()), steady_start(part, reserve))
                    for part in filter(is_linear, coupled_groups(unknown, mutual=True))
                ]
                fed = circle.keys() & pushed or has_inflow(circle)
                if unknown and not fed and is_linear(circle):
                    statements = _in_order({at: first[at] for at in unknown}, inner)
                    statements.append(start_if_balanced(circle, given, reserve))
                    inner = [({*unknown}, al.slots_in(*circle.values()), statements)]
                starts += inner
        return starts

    def _delay(self, result: int, line: int, source: Node, lag: Node) -> Node:
        # The mechanism's own states have not moved yet: they belong to the previous sample.
        stale = al.slots_in(source) & {*self.states.values()}
        known_at = ("-", slot(TIME), slot(STEP)) if stale else slot(TIME)
        return ("set", result, ("delayed", line, known_at, source, ("-", slot(TIME), lag)))

    def _integrate(self, rates: dict[int, Node]) -> list[Node]:
        if not rates or not self._defines("max_step"):
            return [_exponential_update(at, rate, slot(STEP)) for at, rate in rates.items()]
        left, step = self._program.reserve(), self._program.reserve()
        needed = ("floor", ("+", ("/", slot(STEP), self._value("max_step")), number(0.999999)))
        body = [_exponential_update(at, rate, slot(step)) for at, rate in rates.items()]
        body.append(("set", left, ("-", slot(left), ONE)))
        return [
            ("set", left, ("min", ("max", needed, ONE), number(_MOST_SUBSTEPS))),
            ("set", step, ("/", slot(STEP), slot(left))),
            ("while", (">", slot(left), ZERO), body, self._stuck),
        ]

    def _inject(self, label: str) -> None:
        """Append the statements that add its currents, and their slopes, to the cells' totals."""
        program, own = self._program, self.mechanism.cell
        timely = ("and", (">=", slot(TIME), slot(self.start)), ("<", slot(TIME), slot(self.stop)))
        on = ("and", timely, ("and", ("==", self._over, ZERO), ("<", slot(self.muted), ONE)))

        def passed(term: Node) -> Node:
            return al.where(on, al.mul(("-", ONE, slot(self.muted)), term), ZERO)

        currents = [(own, self._value("I"))]
        for name, value in sorted(self.mechanism.parameters.items()):
            if isinstance(value, CellPotential) and self._defines(f"I_{name}"):
                currents.append((value.cell, self._value(f"I_{name}")))
        for cell, current in currents:
            # Coupling to other cells counts in full: it can add to the loop's gain (Gershgorin).
            load = ZERO
            for at in sorted(al.slots_in(current) & {*_VOLTAGES}):
                slope = al.derivative(current, {at: 1.0})
                load = al.add(load, al.neg(slope) if at == VOLTAGE + cell else ("abs", slope))
            program.gated |= bool(al.slots_in(load) & {*_VOLTAGES})
            for total, term in ((CURRENT + cell, current), (LOAD + cell, load)):
                program.statements.append(("set", total, al.add(slot(total), passed(term))))
        if self._defines("I_internal"):
            internal = passed(self._value("I_internal"))
            program.statements.append(
                ("set", INTERNAL + own, ("+", slot(INTERNAL + own), internal))
            )
        for name, source in self._sources.items():
            if self._defines(f"I_{name}"):
                source._receive(passed(self._value(f"I_{name}")))
        if self._defines("conductance"):
            conductance = self._value("conductance")
        else:
            conductance = al.neg(al.derivative(currents[0][1], {VOLTAGE + own: 1.0}))
        program.record(label, passed(conductance))

    def _receive(self, current: Node) -> None:
        """Append the statements that add `current` to its ``I_coupled`` in the next step."""
        coupling = al.neg(al.derivative(current, {self._out: 1.0}))
        inflow = al.add(current, al.mul(coupling, slot(self._out)))
        for at, term in ((self._inflow, inflow), (self._coupling, coupling)):
            self._program.statements.append(("set", at, al.add(slot(at), term)))

    def _watch(self) -> None:
        """Append the statement that names this mechanism if it is the first to fail."""
        watched = [slot(self.states[name]) for name in self._equations.rates]
        cells = [v.cell for v in self.mechanism.parameters.values() if isinstance(v, CellPotential)]
        watched += [slot(CURRENT + cell) for cell in sorted({self.mechanism.cell, *cells})]
        total = reduce(al.add, watched, slot(self._out))
        # x - x is zero for every finite x, and NaN otherwise.
        failed = ("or", ("!=", ("-", total, total), ZERO), slot(self._stuck))
        blame = ("set", FAULT, number(len(self._program.parts) + 1))
        self._program.statements.append(("if", ("and", failed, ("==", slot(FAULT), ZERO)), [blame]))


def _exponential_update(at: int, rate: Node, step: Node) -> Node:
    """x += f h (exp(b h) - 1) / (b h), with b = ∂f/∂x: exact where f is linear in x."""
    slope = al.derivative(rate, {at: 1.0})
    span = step if slope == ZERO else ("*", step, ("exprel", ("*", slope, step)))
    moved = ("+", slot(at), ("*", rate, span))
    return ("set", at, ("where", ("<", ("abs", moved), number(NEGLIGIBLE)), ZERO, moved))


def _steady_state(at: int, rate: Node) -> Node:
    """Where a state that relaxes linearly comes to rest; zero for any other. It starts at zero."""
    slope = al.derivative(rate, {at: 1.0})
    if slope == ZERO or al.derivative(slope, {at: 1.0}) != ZERO:
        return ZERO
    return ("where", ("<", slope, ZERO), ("neg", ("/", rate, slope)), ZERO)


def _in_order(first: dict[int, Node], joint: list[_JointStart]) -> list[Node]:
    """Set each first value after those that it reads, as far as circles allow."""
    starts = {at: ({at}, al.slots_in(node), [("set", at, node)]) for at, node in first.items()}
    starts |= {at: start for start in joint for at in start[0]}
    statements: list[Node] = []
    seen: set[int] = set()

    def visit(at: int) -> None:
        if at in first and at not in seen:
            slots, read, own = starts[at]
            seen.update(slots)
            for other in sorted(read):
                visit(other)
            statements.extend(own)

    for at in first:
        visit(at)
    return statements
