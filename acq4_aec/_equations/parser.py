"""Reads the equation language. The text is parsed and checked, and never run as Python.

=========================  ==============================================================
``x = ...``                a definition; their order does not matter
``dx/dt = ...``            a state; those that move one another are solved together
``a <-> b (f, r)``         transitions between two states, at these rates; or ``a -> b (f)``
``x(0) = ...``             its first value; alone, a state that only events change
``when condition: ...``    assignments made on the step at which the condition turns true
``if condition: ...``      ... on every step at which it is true
``while condition: ...``   ... again and again within a step, while it is true
``record x, y``            store these with the run
=========================  ==============================================================

Definitions with a meaning: ``I`` is the current; ``out`` is what a mechanism gives when it is
another's parameter; ``I_p`` goes into the cell or source that ``p`` names; ``conductance``
replaces -∂I/∂V in the record; ``max_step`` divides a step of the states into shorter ones;
``I_internal`` is a part of ``I`` that the watch for oscillation must not take for a stimulus.
"""

from __future__ import annotations

import ast
import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

from .._errors import InputError

# Each function, and how many arguments it takes.
FUNCTIONS = {
    **dict.fromkeys(("exp", "expm1", "exprel", "log", "log10", "sqrt", "abs", "floor"), 1),
    **dict.fromkeys(("sin", "cos", "tanh", "sinh", "cosh", "sigmoid"), 1),
    **{"min": 2, "max": 2, "pow": 2, "clip": 3, "where": 3},
    **{"normal": 0, "uniform": 0, "delayed": 2, "item": 2},
}
RANDOM = ("normal", "uniform")
STATEFUL = (*RANDOM, "delayed", "item")
GIVEN = ("V", "t", "dt", "tick", "start", "stop", "I_excess", "I_coupled")
CONSTANTS = {"pi": math.pi, "inf": math.inf, "mV": 1e-3, "ms": 1e-3, "Hz": 1.0}
CONSTANTS |= {"nS": 1e-9, "uS": 1e-6, "pA": 1e-12, "nA": 1e-9, "pF": 1e-12}
OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.Mod: "%"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or", ast.Not: "not", ast.USub: "neg", ast.UAdd: "pos"},
}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Name, ast.Load)
_NAME = r"([^\W\d]\w*)"
_LEFT_SIDES = {
    "rates": re.compile(rf"d{_NAME}\s*/\s*dt\s*=(?!=)(.*)"),
    "initial": re.compile(rf"{_NAME}\s*\(\s*0\s*\)\s*=(?!=)(.*)"),
    "definitions": re.compile(rf"{_NAME}\s*=(?!=)(.*)"),
}
_TRANSITION = re.compile(rf"~?\s*{_NAME}\s*(<?->)\s*{_NAME}\s*\((.*)\)")
_EVENT = re.compile(r"(when|if|while)\b([^:]*):(.*)")
_ASSIGNMENT = re.compile(rf"{_NAME}\s*([-+*/]?)=(?!=)(.*)")
_DEEPEST = 100  # levels of nesting in one expression, and of definitions that use one another
_LONGEST = 10_000  # characters in one statement


class EquationError(InputError):
    """Equations that cannot be used. `line` counts from 1, or is None if no one line is wrong."""

    line: int | None = None


@dataclass(frozen=True)
class SourceLine:
    number: int
    text: str

    def error(self, problem: str) -> EquationError:
        text = self.text if len(self.text) <= 200 else f"{self.text[:200]}..."
        error = EquationError(f"In line {self.number} of the equations, {text!r}: {problem}")
        error.line = self.number
        return error


@dataclass(frozen=True)
class Formula:
    tree: ast.expr
    line: SourceLine

    def calls(self, *names: str) -> list[ast.Call]:
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if ast.unparse(call.func) in names]

    def names(self) -> list[str]:
        """The variables that it reads."""
        called = {id(call.func) for call in self.calls(*FUNCTIONS)}
        nodes = ast.walk(self.tree)
        return [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called]


@dataclass(frozen=True)
class Event:
    kind: str
    condition: Formula
    assignments: list[tuple[str, Formula]]


@dataclass
class Equations:
    """One mechanism's equations, parsed."""

    supplied: tuple[str, ...]  # names whose values come from outside
    definitions: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    initial: dict[str, Formula] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    recorded: dict[str, SourceLine] = field(default_factory=dict)
    # Names that the equations read and do not define, with the first line that does.
    free: dict[str, SourceLine] = field(default_factory=dict)
    tables: set[str] = field(default_factory=set)  # those of them that item() looks into
    random: bool = False

    @property
    def states(self) -> list[str]:
        return list({**self.rates, **self.initial})

    def formulas(self) -> Iterator[Formula]:
        for group in (self.definitions, self.rates, self.initial):
            yield from group.values()
        for event in self.events:
            yield event.condition
            yield from (formula for _, formula in event.assignments)

    def require(self, parameters: Iterable[str]) -> None:
        """Raise unless `parameters` are just those that the equations need."""
        given = list(parameters)
        for name, line in self.free.items():
            if name not in given and name not in CONSTANTS:
                known = [*given, *self.definitions, *self.states, *self.supplied]
                raise line.error(
                    f"the name {name!r} is unknown.{suggestion(name, known)} "
                    f"Define it in a line of its own, or give it as a parameter: {name}=..."
                )
        for name in given:
            if own := {**self.definitions, **self.rates, **self.initial}.get(name):
                raise own.line.error(
                    f"{name} is defined here and given as a parameter too. Drop one of them; "
                    f"a state's first value is written {name}(0) = ..."
                )
            if name not in self.free:
                raise EquationError(
                    f"The equations have no use for a parameter {name!r}."
                    f"{suggestion(name, self.free)} Remove it, or correct its name."
                )


def spelt(name: str) -> str:
    """Return a name as Python's parser reads it, to which the micro sign is the Greek mu."""
    return unicodedata.normalize("NFKC", name) if name.isidentifier() else name


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of the `known` names, if one is near."""
    lowered = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


@lru_cache(maxsize=256)
def parse(text: str, given: tuple[str, ...] = GIVEN) -> Equations:
    """Parse and check equations. The result is shared, and must not be changed."""
    equations = Equations(given)
    open_event, depth = None, 0
    flows: dict[str, Formula] = {}
    for indent, line in _lines(text):
        if open_event is not None and indent > depth:
            open_event.assignments.extend(_assignments(line.text, line))
            continue
        open_event = None
        if found := _EVENT.fullmatch(line.text):
            event = Event(found[1], _formula(found[2], line), _assignments(found[3], line))
            equations.events.append(event)
            open_event, depth = (None if event.assignments else event), indent
        elif found := re.fullmatch(r"record\s+([^=]*)", line.text):
            names = map(spelt, found[1].replace(",", " ").split())
            equations.recorded |= dict.fromkeys(names, line)
        else:
            for part in filter(None, map(str.strip, line.text.split(";"))):
                if "->" in part:
                    _add_transitions(equations, flows, part, line)
                else:
                    _declare(equations, part, line)
    for name, flow in flows.items():
        if name in (*equations.rates, *equations.definitions, *given):
            raise flow.line.error(
                f"{name} has transitions, and is also defined or given. Keep one of the two."
            )
        equations.rates[name] = flow
    _check_events(equations)
    _check_names(equations)
    _check_order(equations)
    if not {"I", "out"} & {*given, *equations.definitions, *equations.states}:
        raise EquationError("The equations give no current. Add a line such as I = g * (E - V).")
    return equations


def _lines(text: str) -> Iterator[tuple[int, SourceLine]]:
    """Yield each statement and its indentation. One with an open bracket runs on."""
    held, first, indent = "", 0, 0
    for count, whole in enumerate(text.expandtabs().splitlines(), start=1):
        code = whole.partition("#")[0].rstrip()
        if not held:
            first, indent = count, len(code) - len(code.lstrip())
        held = f"{held} {code.strip()}".strip()
        if len(held) > _LONGEST:
            raise SourceLine(first, held).error(
                "the line is too long. Close its brackets, or split it."
            )
        if held and held.count("(") <= held.count(")"):
            yield indent, SourceLine(first, held)
            held = ""
    if held:
        raise SourceLine(first, held).error("a bracket is never closed.")


def _declare(equations: Equations, text: str, line: SourceLine) -> None:
    for kind, pattern in _LEFT_SIDES.items():
        if not (found := pattern.fullmatch(text)):
            continue
        name, group = spelt(found[1]), getattr(equations, kind)
        if name in equations.supplied:
            raise line.error(f"{name} is given by the loop or the fit. Choose another name.")
        clash = equations.states if kind == "definitions" else equations.definitions
        if name in group or name in clash:
            raise line.error(f"{name} is defined twice. Keep one definition.")
        group[name] = _formula(found[2], line)
        return
    raise line.error("this is not an equation. Write x = ..., dx/dt = ... or x(0) = ...")


def _add_transitions(
    equations: Equations, flows: dict[str, Formula], text: str, line: SourceLine
) -> None:
    """Add a line's transitions to `flows`, which holds each state's rate of change so far."""
    found = _TRANSITION.fullmatch(text)
    rates = _arguments(found[4]) if found else []
    if not found or len(rates) != (2 if found[2] == "<->" else 1):
        raise line.error("write a transition as C <-> O (forward, backward) or O -> C (rate).")
    ends = spelt(found[1]), spelt(found[3])
    for (source, target), rate in zip((ends, ends[::-1]), rates, strict=False):
        # A definition of its own, so that a mistake in it is reported with this line.
        name = f"{source} -> {target}"
        if name in equations.definitions or source == target:
            raise line.error(f"{name} is given twice, or leads nowhere. Check the states' names.")
        equations.definitions[name] = _formula(rate, line)
        flux = ast.BinOp(ast.Name(name, ast.Load()), ast.Mult(), ast.Name(source, ast.Load()))
        for state, sign in ((source, ast.Sub()), (target, ast.Add())):
            so_far = flows.get(state, Formula(ast.Constant(0), line))
            flows[state] = Formula(ast.BinOp(so_far.tree, sign, flux), so_far.line)


def _arguments(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    parts: list[str] = []
    for piece in text.split(","):
        if parts and parts[-1].count("(") > parts[-1].count(")"):
            parts[-1] += f",{piece}"
        else:
            parts.append(piece)
    return parts


def _assignments(text: str, line: SourceLine) -> list[tuple[str, Formula]]:
    made = []
    for part in filter(None, map(str.strip, text.split(";"))):
        if not (found := _ASSIGNMENT.fullmatch(part)):
            raise line.error("an event takes assignments, such as x += 1; y = 0.")
        name, operator, value = spelt(found[1]), found[2], found[3]
        made.append((name, _formula(f"{name} {operator} ({value})" if operator else value, line)))
    return made


def _formula(text: str, line: SourceLine) -> Formula:
    try:
        tree = ast.parse(text.strip().replace("^", "**").replace("−", "-"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        problem = getattr(error, "msg", "too long")
        raise line.error(f"syntax error ({problem}). Check operators and brackets.") from None
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST + 1):
        level = [part for node in level for part in ast.iter_child_nodes(node)]
    if level:
        raise line.error("the expression is too long. Split it into several definitions.")
    for node in ast.walk(tree):
        _check_syntax(node, line)
    return Formula(tree, line)


def _check_syntax(node: ast.AST, line: SourceLine) -> None:
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if name not in FUNCTIONS:
            raise line.error(
                f"{name} is not an allowed function.{suggestion(name, FUNCTIONS)} "
                f"Choose from {', '.join(sorted(FUNCTIONS))}."
            )
        if node.keywords or len(node.args) != FUNCTIONS[name]:
            raise line.error(f"{name} takes {FUNCTIONS[name]} argument(s), without keywords.")
    elif isinstance(node, ast.Constant):
        if not isinstance(node.value, int | float) or abs(node.value) > 1e308:
            raise line.error(f"{ast.unparse(node)} is not a number that can be used.")
    elif not isinstance(node, _SYNTAX) and type(node) not in OPERATORS:
        raise line.error(
            f"{ast.unparse(node) or type(node).__name__!r} is not allowed. Use numbers, names, "
            "+ - * / ** %, comparisons and the listed functions."
        )


def _check_events(equations: Equations) -> None:
    steady = [*equations.definitions.values(), *equations.rates.values()]
    for formula in steady:
        if formula.calls(*RANDOM):
            raise formula.line.error("random numbers belong in events and first values only.")
    for event in equations.events:
        if not event.assignments:
            raise event.condition.line.error("the event does nothing. Add an assignment.")
        for name, formula in event.assignments:
            if name not in equations.states:
                raise formula.line.error(
                    f"events can change only states, and {name} is none. Add {name}(0) = ..."
                )
    equations.random = any(formula.calls(*RANDOM) for formula in equations.formulas())


def _check_names(equations: Equations) -> None:
    own = {*equations.definitions, *equations.states, *equations.supplied}
    formulas = sorted(equations.formulas(), key=lambda formula: formula.line.number)
    for formula in formulas:
        for name in formula.names():
            if name not in own:
                equations.free.setdefault(name, formula.line)
        for call in formula.calls("item"):
            if not isinstance(table := call.args[0], ast.Name) or table.id in own:
                raise formula.line.error("item() looks into a parameter that is a list.")
            equations.tables.add(table.id)
        for call in formula.calls("delayed"):
            lag = call.args[1]
            if not isinstance(lag, ast.Name | ast.Constant) or ast.unparse(lag) in own:
                raise formula.line.error("a delay must be a parameter or a number of seconds.")
    for formula in formulas:
        looked_into = [ast.unparse(call.args[0]) for call in formula.calls("item")]
        for name in equations.tables:
            if formula.names().count(name) > looked_into.count(name):
                raise formula.line.error(f"{name} is a list. Read it with item({name}, k).")
    for name, line in equations.recorded.items():
        if name not in own and name not in equations.free.keys() - equations.tables:
            raise line.error(f"there is no variable {name!r} to record.{suggestion(name, own)}")


def _check_order(equations: Equations) -> None:
    depths: dict[str, int] = {}

    def visit(name: str, path: tuple[str, ...]) -> int:
        if name not in equations.definitions:
            return 0
        formula = equations.definitions[name]
        if name in path:
            circle = " -> ".join([*path[path.index(name) :], name])
            raise formula.line.error(f"{name} depends on itself ({circle}). Make it a state.")
        if len(path) + depths.get(name, 1) > _DEEPEST:
            raise formula.line.error(f"over {_DEEPEST} definitions use one another in a chain.")
        if name not in depths:
            below = [visit(other, (*path, name)) for other in formula.names()]
            depths[name] = 1 + max(below, default=0)
        return depths[name]

    for name in equations.definitions:
        visit(name, ())
