"""Mechanisms: equations with values for their parameters, and the registry of their kinds.

A built-in kind is a subclass of `Model` with ``EQUATIONS`` and ``PARAMETERS``. Defining it puts it
in `KINDS`, from which protocol files are read and forms are made.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from ..._checks import finite, not_negative, signal
from ..._equations.parser import Equations, parse, spelt, suggestion
from ..._errors import InputError
from .time_courses import CellPotential, Schedule, Waveform, cell_index

if TYPE_CHECKING:
    from ...electrode._calibration.result import Calibration
    from .._engine.engine import LoopElectrode

KINDS: dict[str, type[Mechanism]] = {}
OPTIONS = {"name": None, "cell": 0, "start": 0.0, "stop": None, "seed": None}
# Each mechanism is compiled, and each level of sources is one of recursion. The largest circuits
# that six electrodes call for have a few dozen mechanisms, three deep.
MAX_MECHANISMS, MAX_DEPTH = 500, 50
_Self = TypeVar("_Self", bound="Mechanism")


@dataclass(frozen=True)
class Parameter:
    """What a form or a protocol file needs to know about one parameter.

    Attributes
    ----------
    name, unit, help : str
        The unit is SI ("S", "V", "A", "F", "s", "Hz"), or "" for none.
    default : float, str, tuple or None
        A tuple marks a list of numbers. None means that the calibration decides the value.
    low, high : float
        The range, wide enough to catch only mistakes of unit.
    choices : tuple of str
        If given, the value is one of these words, and the equations see its index.
    required : bool
        The default only fills a new form; in code the value must be given.
    source : bool
        It expects a presynaptic potential: a kind whose ``SOURCE`` is true, a `Waveform` or a
        `CellPotential`.
    """

    name: str
    unit: str
    default: Any
    help: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    required: bool = False
    source: bool = False


class Mechanism:
    """A current given by equations, in SI units. Immutable.

    Parameters
    ----------
    equations : str
        Lines such as ``dm/dt = (m_inf - m) / tau`` and ``I = g * m * (E - V)``. Positive current
        depolarises. States start from their steady state at the first voltage.
    name : str, optional
        Its label in results. By default its kind, numbered if there are several.
    cell : int
        The electrode that reads its ``V`` and injects its ``I``.
    start, stop : float, optional
        It injects current from `start` until `stop` (s).
    seed : int, optional
        Freezes its random numbers. By default they are fresh in each sweep.
    **parameters
        A value for every other name in the equations: a number, an array with one value a tick, a
        `Waveform`, a `Schedule`, a `CellPotential`, or a mechanism that defines ``out``.

    Attributes
    ----------
    PARAMETERS : tuple of Parameter
    GROUP : str
        The heading under which a menu lists the kind.
    SOURCE : bool
        The kind injects nothing, and gives a presynaptic potential to others.
    OUTPUT : str
        The unit of what it gives as another's parameter; "" if it gives nothing, or does not say.

    Notes
    -----
    Noise is drawn on the nominal ticks, so frozen noise keeps its course through jitter and missed
    ticks. Two mechanisms of one kind with the same seed get the same noise. A choice, such as a
    pattern, cannot follow a `Schedule`: use two mechanisms with `start` and `stop`.

    Only the mechanisms in a controller's list inject current. One that is only another's parameter
    just gives its value: a source its potential, a synapse its conductance, `STDP` its weight.
    """

    PARAMETERS: ClassVar[tuple[Parameter, ...]] = ()
    GROUP: ClassVar[str] = "Equations"
    SOURCE: ClassVar[bool] = False
    OUTPUT: ClassVar[str] = ""

    equations: str
    name: str | None
    cell: int
    start: float
    stop: float | None
    seed: int | None
    _values: dict[str, Any]
    _depth: int

    def __init__(
        self,
        equations: str,
        *,
        name: str | None = None,
        cell: int = 0,
        start: float = 0.0,
        stop: float | None = None,
        seed: int | None = None,
        **parameters: Any,
    ) -> None:
        if not isinstance(equations, str):
            raise InputError(f"The equations must be text, not {equations!r}.")
        parameters = {spelt(key): value for key, value in parameters.items()}
        parse(equations).require(parameters)
        if name is not None and (not isinstance(name, str) or not name or "." in name):
            raise InputError(f"name must be text without a full stop, not {name!r}.")
        start = not_negative("start", start)
        if stop is not None and (stop := finite("stop", stop)) <= start:
            raise InputError(f"stop is {stop:g} s, and must come after start, {start:g} s.")
        self.__dict__.update(equations=equations, name=name, start=start, stop=stop)
        self.__dict__.update(cell=cell_index("cell", cell), seed=checked_seed(seed))
        known = {parameter.name: parameter for parameter in self.PARAMETERS}
        self.__dict__["_values"] = {
            key: self._checked(known.get(key) or Parameter(key, "", 0.0, ""), value)
            for key, value in parameters.items()
        }
        sources = [value for value in self._values.values() if isinstance(value, Mechanism)]
        self.__dict__["_depth"] = 1 + max((source._depth for source in sources), default=0)
        if self._depth > MAX_DEPTH:
            raise InputError(f"Mechanisms may be nested {MAX_DEPTH} deep at most. Join some.")

    @property
    def kind(self) -> str:
        """The name of its class, as protocol files give it."""
        return type(self).__name__

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of each parameter."""
        return MappingProxyType(self._values)

    def describe(self) -> tuple[Parameter, ...]:
        """Return a description of each of its parameters.

        Returns
        -------
        tuple of Parameter
        """
        own = (Parameter(name, "", value, "") for name, value in self._values.items())
        return self.PARAMETERS or tuple(own)

    def replace(self: _Self, **changes: Any) -> _Self:
        """Return a copy with other parameters or options. Running it compiles nothing new.

        Returns
        -------
        Mechanism
            Of the same kind.
        """
        return type(self)(**{**self._arguments(), **changes})

    def _arguments(self) -> dict[str, Any]:
        """The keywords that make this mechanism again."""
        options = {key: getattr(self, key) for key in OPTIONS}
        changed = {key: value for key, value in options.items() if value != OPTIONS[key]}
        equations = {} if isinstance(self, Model) else {"equations": self.equations}
        return {**equations, **self._values, **changed}

    def _tuned(self, calibration: Calibration | None, limit: float) -> Mapping[str, float]:
        """Return values for the parameters left at None, given its cell's calibration.

        `limit` is that cell's largest stable conductance (S). A preview may have no calibration.
        """
        return {}

    def _fitted(self, electrode: LoopElectrode, latency: int) -> Mapping[str, float]:
        """`_tuned`, for a kind that needs to know more of its loop. It may refuse the loop."""
        return self._tuned(electrode.calibration, electrode.stability(latency)[0])

    def _worst_case(self) -> Mapping[str, object]:
        """Return parameters that stand for the most conductance that a run can bring it to."""
        return {}

    @property
    def _parsed(self) -> Equations:
        return parse(self.equations)

    def _checked(self, parameter: Parameter, value: Any) -> Any:
        label = f"{self.name or self.kind}'s {parameter.name}"
        if parameter.choices:
            if not isinstance(value, str) or value not in parameter.choices:
                raise InputError(f"{label} must be one of {parameter.choices}, not {value!r}.")
            return value
        if isinstance(value, Mechanism):
            if "out" not in (*value._parsed.definitions, *value._parsed.states):
                raise InputError(f"{label} cannot be a {value.kind}, which defines no 'out'.")
            if value.OUTPUT and parameter.unit and parameter.unit != value.OUTPUT:
                raise InputError(
                    f"{label} is in {parameter.unit}, and a {value.kind} gives {value.OUTPUT}. "
                    "Check the order of the arguments."
                )
        elif parameter.name in self._parsed.tables:
            value = tuple(signal(label, value).tolist())
        elif isinstance(value, list | tuple) or np.ndim(value) > 0:
            value = Waveform(signal(label, value))
        elif value is None and parameter.default is None:
            return None
        elif not isinstance(value, Waveform | Schedule | CellPotential):
            value = finite(label, value)
        if parameter.name in self._parsed.tables and not isinstance(value, tuple):
            raise InputError(f"{label} must be a list of numbers, not {value!r}.")
        if not isinstance(value, Mechanism | CellPotential):
            _require_range(label, parameter, np.ravel(getattr(value, "values", value)))
        return value

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A mechanism cannot be changed. Use replace({name}=...).")

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._arguments().items())
        return f"{self.kind}({arguments})"


KINDS["Mechanism"] = Mechanism


class Model(Mechanism):
    """A built-in kind. It takes its parameters in order or by name, and `Mechanism`'s options."""

    GROUP = "Stimuli"
    EQUATIONS: ClassVar[str]
    __signature__: ClassVar[inspect.Signature]

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "EQUATIONS") and not cls.__name__.startswith("_"):
            KINDS.setdefault(cls.__name__, cls)
        argument = inspect.Parameter
        own = [
            argument(p.name, argument.POSITIONAL_OR_KEYWORD, default=p.default)
            for p in cls.PARAMETERS
        ]
        options = [argument(k, argument.KEYWORD_ONLY, default=v) for k, v in OPTIONS.items()]
        cls.__signature__ = inspect.Signature([*own, *options])
        if cls.__doc__ and cls.PARAMETERS:
            cls.__doc__ = (
                f"{inspect.cleandoc(cls.__doc__)}\n\n{_parameters_section(cls.PARAMETERS)}"
            )

    def __init__(self, *values: Any, **named: Any) -> None:
        names = [parameter.name for parameter in self.PARAMETERS]
        try:
            given = self.__signature__.bind(*values, **named).arguments
        except TypeError as error:
            hints = "".join(suggestion(k, names) for k in named if k not in (*names, *OPTIONS))
            raise InputError(
                f"{self.kind}: {error}.{hints} Its parameters are {', '.join(names)}."
            ) from None
        for parameter in self.PARAMETERS:
            if parameter.required and parameter.name not in given:
                raise InputError(f"{self.kind} needs {parameter.name}: {parameter.help}")
        defaults = {parameter.name: parameter.default for parameter in self.PARAMETERS}
        super().__init__(self.EQUATIONS, **{**defaults, **given})
        self._validate()

    def _validate(self) -> None:
        """Raise if the parameters, each within its range, do not go together."""


def _parameters_section(parameters: tuple[Parameter, ...]) -> str:
    """Write a kind's parameters for its docstring, so that their one description serves `help`."""
    lines = ["Parameters", "----------"]
    for each in parameters:
        kind = "list of float" if isinstance(each.default, tuple) else "float"
        kind = "{" + ", ".join(map(repr, each.choices)) + "}" if each.choices else kind
        unit = f" ({each.unit})" if each.unit else ""
        default = "" if each.required else f", default {each.default!r}"
        lines += [f"{each.name} : {kind}{unit}{default}", f"    {each.help}"]
    return "\n".join([*lines, ", ".join(OPTIONS), "    As for `Mechanism`."])


def checked_seed(seed: Any) -> int | None:
    """Return `seed` if it is None or can seed a generator."""
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.")
    return None if seed is None else int(seed)


def _require_range(label: str, parameter: Parameter, values: np.ndarray) -> None:
    outside = values[(values < parameter.low) | (values > parameter.high)]
    if outside.size:
        examples = {"S": "50 nS is 50e-9", "V": "-75 mV is -0.075", "A": "100 pA is 1e-10"}
        example = {**examples, "s": "5 ms is 0.005"}.get(parameter.unit)
        raise InputError(
            f"{label} is {outside[0]:g}, outside {parameter.low:g} to {parameter.high:g} "
            f"{parameter.unit}".rstrip()
            + (f". Give it in SI units: {example}." if example else ".")
        )


def require_few(count: int) -> None:
    """Raise if a protocol has this many mechanisms, and that is too many."""
    if count > MAX_MECHANISMS:
        raise InputError(
            f"A protocol may have {MAX_MECHANISMS} mechanisms, and this one has {count} or more. "
            "Join those of one kind: one AMPATrain takes any number of times."
        )


def labelled(mechanisms: tuple[Mechanism, ...]) -> dict[str, Mechanism]:
    """Give each mechanism and each source a label of its own, with sources before their users.

    A source that several mechanisms share appears once.
    """
    ordered: list[Mechanism] = []

    def visit(mechanism: Mechanism) -> None:
        for value in mechanism._values.values():
            if isinstance(value, Mechanism) and value not in ordered:
                visit(value)
        ordered.append(mechanism)
        require_few(len(ordered))

    for mechanism in mechanisms:
        if mechanism not in ordered:
            visit(mechanism)
    taken = [mechanism.name for mechanism in ordered if mechanism.name]
    if repeated := [name for name in taken if taken.count(name) > 1]:
        raise InputError(f"Two mechanisms are named {repeated[0]!r}. Give each its own name.")
    labels: dict[str, Mechanism] = {}
    for mechanism in ordered:
        label, count = mechanism.name or mechanism.kind, 1
        while not mechanism.name and (label in labels or label in taken):
            count += 1
            label = f"{mechanism.kind}{count}"
        labels[label] = mechanism
    return labels
