"""Mechanisms that are wired to the rig: a spare input, a digital line, and a clamp's own command.

The loop writes the state ``fed`` before each step, and reads a pulse's ``out`` after it. Both are
recorded, so a run holds all that is needed to replay it.
"""

from __future__ import annotations

from collections.abc import Mapping

from ..._errors import InputError
from .base import Mechanism, Model, Parameter, labelled
from .stimuli import potential

FED, PULSE = "fed", "out"
_COMMAND = "fed(0) = fed\nI = fed\nrecord fed"


class _Wired(Model):
    GROUP = "Rig"
    WIRING: tuple[str, ...] = ()

    def _validate(self) -> None:
        for name in self.WIRING:
            if not isinstance(value := self._values[name], float) or value % 1:
                raise InputError(f"{self.kind}'s {name} must be a whole number, not {value!r}.")


class AnalogInput(_Wired):
    """A spare analog input of the loop's board, as another mechanism's parameter.

    It gives ``scale * volts + offset``, kept between `low` and `high`, in that parameter's SI unit.
    Stability is judged at `high`. Where there is no board it reads 0 V.
    """

    WIRING = ("channel",)
    EQUATIONS = """
        fed(0) = fed
        wire = channel
        out = clip(scale * fed + offset, low, high)
        record fed
    """
    PARAMETERS = (
        Parameter("channel", "", 2.0, "The input's number: 2 for ai2.", 0.0, 255.0, required=True),
        Parameter("scale", "", 1e-8, "What one volt stands for."),
        Parameter("offset", "", 0.0, "The value at 0 V."),
        Parameter("low", "", 0.0, "The least that it gives."),
        Parameter("high", "", 1e-7, "The most that it gives."),
    )

    def _validate(self) -> None:
        super()._validate()
        low, high = self._values["low"], self._values["high"]
        if not (isinstance(low, float) and isinstance(high, float) and low <= high):
            raise InputError(
                f"low and high are {low!r} and {high!r}. Give numbers, the lower first."
            )

    def _worst_case(self) -> Mapping[str, object]:
        return {"low": self._values["high"]}


class SpikePulse(_Wired):
    """Pulses a digital line of the loop's board at each spike of the cell."""

    WIRING = ("port", "line")
    EQUATIONS = """
        until(0) = -1
        wire = port + line
        when V > threshold: until = t + width - tick / 2
        out = t < until
        record out
    """
    PARAMETERS = (
        Parameter("line", "", 0.0, "The line's number: 3 for line3.", 0.0, 31.0, required=True),
        Parameter("port", "", 0.0, "Its port.", 0.0, 15.0),
        potential("threshold", -0.01, "A spike rises through this."),
        Parameter("width", "s", 1e-3, "How long the line stays high.", 0.0, 10.0),
    )


def command_for(cell: int) -> Mechanism:
    """Return the mechanism through which a clamp's own waveform reaches a cell."""
    return Mechanism(_COMMAND, name="clamp_command" + (f"_{cell}" if cell else ""), cell=cell)


def is_command(mechanism: Mechanism) -> bool:
    """Tell whether `command_for` made it."""
    return mechanism.equations == _COMMAND


def fed(mechanisms: tuple[Mechanism, ...]) -> dict[str, Mechanism]:
    """Return, by label, the mechanisms that the loop feeds."""
    labels = labelled(mechanisms).items()
    return {label: m for label, m in labels if isinstance(m, AnalogInput) or is_command(m)}
