"""Statements that start and advance coupled states together.

A step is x += h φ(h J) f, with φ(z) = (exp(z) - 1) / z and J = ∂f/∂x: the exponential Rosenbrock
method (Hochbruck and Ostermann 2010). It keeps every total that the equations keep, is exact for
linear states at fixed rates, and is of second order for others, whose error sets its substeps.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from functools import reduce

from . import algebra as al
from .algebra import ONE, ZERO, Node, number, slot
from .coupling import Rates, closed_schemes, is_linear

Reserve = Callable[[], int]  # gives a new slot

NEGLIGIBLE = 1e-200  # a decaying state is zeroed here, before slow subnormal numbers begin
_ROUNDING = 1e-12  # an occupancy this little below zero is zero
_FOR_EVER = 2.0**40  # of the fastest time constant; rounding then moves a total by about 1e-4
_BALANCED = 1e-3  # share by which one rate, typed twice to four digits, can differ
_SETTLED = 1e-6  # share by which a steady state may move in as long again
# With n substeps over a change dV, a gate of slope factor k that relaxes at a rate r errs by
# r dt dV / (48 k n²). This change (V) for each n² makes that 0.008 at 60/ms, 10 kHz and 5 mV.
_FINE = 3e-4
_MOST_FOR_POTENTIAL = 16  # substeps; enough for 75 mV in a step
_JUMP = 100.0  # times its change in the two steps before; a spike of 25 µs e-folding makes 55
# A nonlinear state's error in a substep, over its largest size so far. This keeps a relaxation
# oscillator within 0.5% of its swing over three cycles.
_TOLERANCE = 2e-5
_SHORTEST = 2.0**-12  # of a step: a state that grows from zero never meets a relative tolerance
_MOST_TRIES = 2000  # substeps in a tick, which by then take several ticks to compute


def scheme_start(rates: Rates, given: Collection[int], reserve: Reserve) -> list[Node]:
    """Share a total of 1 as in the steady state, unless the `given` states hold a total already."""
    free = [at for at in rates if at not in given]
    kept = {at: reserve() for at in rates if at in given}
    total, changes = reserve(), {at: reserve() for at in rates}
    statements: list[Node] = [("set", copy, slot(at)) for at, copy in kept.items()]
    statements += [("set", at, ONE if at == free[0] else ZERO) for at in rates]
    statements.append(_change(rates, changes, _for_ever(rates)))
    for at in free:
        # If all ends in a given state, the first of the others takes the total.
        least = number(_ROUNDING) if kept and at == free[0] else ZERO
        statements.append(("set", at, ("max", ("+", slot(at), slot(changes[at])), least)))
    statements.append(("set", total, _sum(map(slot, free))))
    held = _sum(map(slot, kept.values()))
    statements += [("set", at, ("where", held, ZERO, ("/", slot(at), slot(total)))) for at in free]
    return statements + [("set", at, slot(copy)) for at, copy in kept.items()]


def start_if_balanced(rates: Rates, given: Collection[int], reserve: Reserve) -> Node:
    """`scheme_start`, for linear states with no inflow, if the present values keep a total."""
    test, balanced = ONE, {}
    for k, (at, column) in enumerate(zip(rates, _jacobian(rates), strict=True)):
        slack = ("*", number(_BALANCED), ("abs", column[k]))
        test = ("and", test, ("<=", ("abs", _sum(column)), slack))
        balanced[at] = al.sub(rates[at], al.mul(_sum(column), slot(at)))
    # States whose rates are all zero for now are not known to be a scheme.
    leaving = (("<", al.derivative(rate, {at: 1.0}), ZERO) for at, rate in rates.items())
    return ("if", ("and", test, _sum(leaving)), scheme_start(balanced, given, reserve))


def steady_start(rates: Rates, reserve: Reserve) -> list[Node]:
    """Put linear states where they come to rest from zero. Leave them at zero if they never do."""
    changes, settled = {at: reserve() for at in rates}, reserve()
    wait = [_change(rates, changes, _for_ever(rates))]
    wait += [("set", at, ("+", slot(at), slot(change))) for at, change in changes.items()]
    moved, size = (_sum(("abs", slot(at)) for at in group) for group in (changes.values(), rates))
    return [
        *wait,
        *wait,
        ("set", settled, ("<", moved, ("*", number(_SETTLED), size))),
        *(("set", at, ("where", slot(settled), slot(at), ZERO)) for at in rates),
    ]


class JointUpdate:
    """One group of coupled states, in a loop whose measured and nominal steps are given.

    Attributes
    ----------
    start : list
        Statements for the first sample.
    """

    def __init__(
        self, rates: Rates, potentials: Iterable[int], step: Node, tick: Node, reserve: Reserve
    ) -> None:
        self._rates, self._step, self._tick, self._reserve = rates, step, tick, reserve
        read = al.slots_in(*rates.values())
        self._paths = [_Path(at, step, reserve) for at in potentials if at in read]
        self._changes = {at: reserve() for at in rates}
        self._left, self._span, self._longest = reserve(), reserve(), reserve()
        self.start = [path.start for path in self._paths]

    def advance(self, max_step: Node | None, stuck: int) -> list[Node]:
        """Return the statements of one step. They set `stuck` if it cannot be taken accurately."""
        step, left, span = self._step, slot(self._left), slot(self._span)
        moves = reduce(_larger, (("abs", path.change) for path in self._paths), ZERO)
        parts = ("+", ("floor", ("sqrt", ("/", moves, number(_FINE)))), ONE)
        longest: Node = ("/", step, ("min", parts, number(_MOST_FOR_POTENTIAL)))
        before: list[Node] = []
        if is_linear(self._rates):
            substep = [_change(self._rates, self._changes, span), *self._move()]
            substep.append(("set", self._left, ("-", left, span)))
        else:
            before, substep = self._controlled(stuck)
            if max_step is not None:
                longest = ("min", longest, _larger(max_step, ("*", step, number(1e-3))))
        middle = ("-", ONE, ("/", ("-", left, ("*", number(0.5), span)), step))
        body = [("set", self._span, ("min", span, left))]
        body += [*(path.visit(middle) for path in self._paths), *substep]
        return [
            *(statement for path in self._paths for statement in path.open),
            *before,
            ("set", self._left, step),
            ("set", self._longest, longest),
            ("set", self._span, slot(self._longest)),
            ("while", (">", left, ("*", step, number(1e-9))), body, stuck),
            *(statement for path in self._paths for statement in path.close),
        ]

    def _move(self) -> list[Node]:
        shares = {at for scheme in closed_schemes(self._rates) for at in scheme}
        statements = []
        for at, change in self._changes.items():
            moved = ("+", slot(at), slot(change))
            lowest = number(-_ROUNDING if at in shares else -NEGLIGIBLE)
            nothing = ("and", (">", moved, lowest), ("<", moved, number(NEGLIGIBLE)))
            statements.append(("set", at, ("where", nothing, ZERO, moved)))
        return statements

    def _controlled(self, stuck: int) -> tuple[list[Node], list[Node]]:
        """Return what precedes the substeps, and one that is taken back if it errs too much."""
        rates, reserve, span = self._rates, self._reserve, slot(self._span)
        old, expected, sizes = ({at: reserve() for at in rates} for _ in range(3))
        error, tries, good = reserve(), reserve(), reserve()
        # A slope can be infinite where the rate is not, as that of a root is at zero.
        slopes = [[_finite(slope) for slope in column] for column in _jacobian(rates)]
        body: list[Node] = [
            ("change", [*self._changes.values()], [*slopes, [*rates.values()]], span)
        ]
        errors, changes = [], [*map(slot, self._changes.values())]
        for i, (at, rate) in enumerate(rates.items()):
            linear = _sum(al.mul(column[i], dx) for column, dx in zip(slopes, changes, strict=True))
            body += [("set", old[at], slot(at)), ("set", expected[at], al.add(rate, linear))]
            # What the straight line missed of the rate acts until the state relaxes.
            lasting = ("/", span, ("-", number(2), ("min", ("*", span, slopes[i][i]), ZERO)))
            missed = ("*", ("abs", ("-", rate, slot(expected[at]))), lasting)
            size = _larger(_larger(slot(sizes[at]), ("abs", slot(at))), number(NEGLIGIBLE))
            errors.append(("/", missed, size))
        shortest = ("<=", span, ("*", self._step, number(_SHORTEST)))
        easy = ("<", slot(error), number(_TOLERANCE / 8))
        longer = ("min", ("where", easy, ("+", span, span), span), slot(self._longest))
        keep = [("set", sizes[at], _larger(slot(sizes[at]), ("abs", slot(at)))) for at in rates]
        keep += [("set", self._left, ("-", slot(self._left), span)), ("set", self._span, longer)]
        undo = [("set", at, slot(old[at])) for at in rates]
        undo.append(("set", self._span, ("*", span, number(0.5))))
        allowed = ("*", number(_MOST_TRIES), _larger(ONE, ("/", self._step, self._tick)))
        return [("set", tries, ZERO)], [
            *body,
            *self._move(),
            ("set", error, reduce(_larger, errors)),
            ("set", good, ("or", ("<=", slot(error), number(_TOLERANCE)), shortest)),
            ("if", slot(good), keep),
            ("if", ("==", slot(good), ZERO), undo),
            ("set", tries, ("+", slot(tries), ONE)),
            ("if", (">", slot(tries), allowed), [("set", stuck, ONE), ("set", self._left, ZERO)]),
        ]


class _Path:
    """A potential between two samples: a parabola through the last three, kept monotonic.

    A jump from a steady value, which only an imposed potential makes, is held over the whole step.
    `open` and `close` are the statements before and after the visits.
    """

    def __init__(self, at: int, step: Node, reserve: Reserve) -> None:
        now, last, rise, earlier, interval, change, bend = (reserve() for _ in range(7))
        self._at, self._now, self._bend, self.change = at, slot(now), slot(bend), slot(change)
        self.start: Node = ("set", last, slot(at))
        moved = ("-", slot(now), slot(last))
        lately = ("+", ("abs", slot(rise)), ("abs", slot(earlier)))
        jump = (">", ("abs", moved), ("*", number(_JUMP), lately))
        straight = ("where", slot(interval), ("/", ("*", slot(rise), step), slot(interval)), moved)
        curve = ("/", ("*", ("-", moved, straight), step), ("+", step, slot(interval)))
        most = ("abs", self.change)
        self.open: list[Node] = [
            ("set", now, slot(at)),
            ("set", change, ("where", jump, ZERO, moved)),
            ("set", bend, ("min", _larger(curve, ("neg", most)), most)),
        ]
        self.close: list[Node] = [
            ("set", at, slot(now)),
            ("set", earlier, slot(rise)),
            ("set", rise, moved),
            ("set", interval, step),
            self.start,
        ]

    def visit(self, share: Node) -> Node:
        """Return the statement that sets the potential to its value this far through the step."""
        to_go = ("*", ("-", ONE, share), ("+", self.change, ("*", self._bend, share)))
        return ("set", self._at, ("-", self._now, to_go))


def _jacobian(rates: Rates) -> list[list[Node]]:
    """Return ∂f/∂x by columns."""
    return [[al.derivative(rate, {at: 1.0}) for rate in rates.values()] for at in rates]


def _change(rates: Rates, changes: dict[int, int], span: Node) -> Node:
    return ("change", [*changes.values()], [*_jacobian(rates), [*rates.values()]], span)


def _for_ever(rates: Rates) -> Node:
    speed = _sum(("abs", al.derivative(rate, {at: 1.0})) for at, rate in rates.items())
    return ("where", speed, ("/", number(_FOR_EVER), speed), ZERO)


def _finite(node: Node) -> Node:
    return al.where(("==", ("-", node, node), ZERO), node, ZERO)


def _larger(a: Node, b: Node) -> Node:
    return ("max", a, b)


def _sum(nodes: Iterable[Node]) -> Node:
    return reduce(al.add, nodes, ZERO)
