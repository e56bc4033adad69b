"""An amplifier's own transient, taken from a calibration that had no dendrites to confuse it."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

from ..._checks import positive
from ..._errors import InputError, PathMismatchError
from ..._findings import failed
from ...recording import Recording
from .._models.priors import MULTICLAMP_LEAD
from .result import Calibration

# What belongs to the amplifier whatever its dials say, and the relative SD that each is held to.
# The lead repeats within that between the model-cell recordings of Oláh et al. (2021).
_OWN = {"lead": 0.04, "command_tau": 0.05}
_PRECISE = 0.03  # relative SD of the resistance, which the lead's follows


def measured_amplifier(given: object, recording: Recording) -> dict[str, list[float]] | None:
    """Return each of the amplifier's own values with its relative SD, as a calibration stores them.

    `given` is a calibration, "multiclamp", or those values from the settings of an earlier one.
    """
    if given is None:
        return None
    if isinstance(given, str) and given.lower() == "multiclamp":
        return {"lead": list(MULTICLAMP_LEAD)}
    if isinstance(given, Calibration):
        ours, theirs = given.signal_path.amplifier, recording.signal_path.amplifier
        if None not in (ours, theirs) and ours != theirs:
            raise PathMismatchError(
                f"The amplifier that was measured is {ours}, and this recording is from {theirs}. "
                "Measure each headstage on its own."
            )
        return amplifier_values(given)
    try:
        if isinstance(given, Mapping) and set(given) <= set(_OWN):
            return {k: [positive(k, value), positive(k, sd)] for k, (value, sd) in given.items()}
    except (TypeError, ValueError):
        pass
    raise InputError(
        'amplifier must be "multiclamp", or a Calibration made in the bath or on a model cell, '
        f"not {given!r}. Read a saved one with Calibration.load(path)."
    )


def named_amplifier(name: str | PathLike[str] | None) -> Calibration | str | None:
    """Return the `amplifier` that a command or a config names: "multiclamp", or a file."""
    if name is None or str(name).lower() == "multiclamp":
        return None if name is None else "multiclamp"
    amplifier_values(calibration := Calibration.load(name))
    return calibration


def is_measured(values: Mapping[str, Any]) -> bool:
    """Whether the stored `amplifier` of a calibration came from a measurement, not from a make."""
    return all(sd <= _OWN[name] for name, (_, sd) in values.items())


def transient_words(values: Mapping[str, Any]) -> str:
    """Describe what `amplifier_values` returned."""
    parts = (("lead", "leads its command by"), ("command_tau", "is smoothed over"))
    said = [f"{words} {values[name][0] * 1e3:.3g} ms" for name, words in parts if name in values]
    return f"its current {' and '.join(said) or 'follows its command'}"


def amplifier_values(calibration: Calibration) -> dict[str, list[float]]:
    """Return what `calibration` shows of its amplifier, or raise if it cannot vouch for that."""
    network: Mapping[str, Any] = calibration._circuit.get("network", {})
    precise = calibration.resistance_uncertainty < _PRECISE * calibration.electrode_resistance
    simple = network and network["model"]["cell"] in ("none", "compact")
    if not (simple and precise) or failed(calibration.findings):
        raise InputError(
            "This calibration does not show the amplifier's own transient apart from the rest. "
            "Calibrate with white noise at 20 kHz or faster, in the bath or on a model cell, with "
            "the bridge off."
        )
    found = {name: [network[name], _OWN[name]] for name in _OWN if name in network}
    if "command_tau" in found and not calibration.membrane_resistance:
        found["command_tau"][1] = 0.7  # in the bath it can trade places with the pipette's own lag
    return found
