"""Choosing the check that suits a sweep."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..._errors import InputError
from ...clamp import ClampRun, Mechanism
from ...clamp._protocol import protocol_parts
from ...electrode._calibration.result import Calibration
from ...recording import Recording, require_recording
from .._passive_cell import PassiveCell, require_cell
from .conductance_noise import check_conductance_noise
from .result import TheoryCheck
from .signal_chain import SignalChain
from .square_wave import check_square_wave
from .white_noise import check_white_noise, white_span

_CHECKED = ("SquareWave", "ConductanceNoise")
_STEADY = ("Conductance", "Current")


class NoCheckError(InputError):
    """The sweep's stimulus is none of those for which there is a theory."""


def check_against_theory(
    sweep: ClampRun | Recording,
    cell: PassiveCell | None = None,
    *,
    protocol: Mapping[str, Any] | None = None,
    chain: Calibration | SignalChain | None = None,
    tolerance: float = 1.0,
) -> TheoryCheck:
    """Pick the check that applies to a sweep, and run it.

    Parameters
    ----------
    sweep : ClampRun or Recording
        A run brings its protocol and calibration, and its first cell is checked. A recording
        without a `protocol` must be of white noise; if it is raw, a calibration compensates it.
    cell : PassiveCell, optional
        By default the membrane that the calibration found.
    protocol : mapping, optional
        The stored protocol of a dynamic-clamp recording: one `SquareWave` or `ConductanceNoise`,
        with any constant `Conductance` or `Current` beside it.
    chain, tolerance
        As for `check_white_noise`.

    Returns
    -------
    TheoryCheck
        Each quantity as measured and as predicted, and whether they all agree.

    Raises
    ------
    NoCheckError
        If no check applies. Its message says why.

    Notes
    -----
    With the calibration's membrane, agreement shows only that the rig behaves as it was calibrated.
    For an independent test, give a cell that was measured in another way. A run that tripped has no
    check.

    References
    ----------
    .. [1] Brette et al. (2008). High-resolution intracellular recordings using a real-time
       computational model of the electrode. Neuron 59, 379-391.
    """
    if isinstance(sweep, ClampRun):
        protocol = sweep.protocol if protocol is None else protocol
        chain = sweep.calibration if chain is None else chain
        sweep = sweep.recording
    recording = require_recording(sweep)
    if tripped := recording.provenance.get("dynamic_clamp", {}).get("tripped"):
        raise NoCheckError(f"The loop tripped, so the stimulus was cut short: {tripped}")
    if protocol is None:
        try:
            white_span(recording)
        except InputError as error:
            raise NoCheckError(f"{error} For a dynamic-clamp sweep, give its protocol.") from None
        if recording.raw is None and isinstance(chain, Calibration):
            recording = chain.compensate(recording)
        return check_white_noise(recording, _cell(cell, chain, 0), chain=chain, tolerance=tolerance)

    mechanisms, settings = protocol_parts(protocol)
    main, steady = _sorted([mechanism for mechanism in mechanisms if mechanism.cell == 0])
    cell = _cell(cell, chain, _first(settings.get("junction_potential", 0.0)))
    holding = _first(settings.get("holding", 0.0))
    for values in map(_constants, steady):
        holding += values.get("amplitude", 0.0)
        cell = _shunted(cell, values.get("g", 0.0), values.get("reversal", 0.0))
    values = _constants(main)
    values |= {"start": main.start, "stop": main.stop, "holding": holding, "tolerance": tolerance}
    values["latency"] = settings.get("latency", 1)
    if main.kind == "ConductanceNoise":
        values["clipped"] = values.pop("negative") == "clip"
        return check_conductance_noise(recording, cell, chain=chain, **values)
    if (duty := values.pop("duty")) != 0.5:
        raise NoCheckError(f"The wave's duty is {duty:g}, and it draws a square only at 0.5.")
    values["conductance"], values["conductance_i"] = values.pop("g_e"), values.pop("g_i")
    return check_square_wave(recording, cell, chain=chain, **values)


def _sorted(mechanisms: list[Mechanism]) -> tuple[Mechanism, list[Mechanism]]:
    """The mechanism to check, and the constant ones that last as long."""
    main = [mechanism for mechanism in mechanisms if mechanism.kind in _CHECKED]
    steady = [mechanism for mechanism in mechanisms if mechanism.kind in _STEADY]
    if len(main) != 1 or len(steady) + 1 != len(mechanisms):
        kinds = ", ".join(mechanism.kind for mechanism in mechanisms) or "no mechanism"
        raise NoCheckError(
            f"There is no theory for {kinds}. The checks take one SquareWave or one "
            "ConductanceNoise, with any constant Conductance or Current."
        )
    end = main[0].stop or float("inf")
    for mechanism in steady:
        if mechanism.start > main[0].start or (mechanism.stop or end) < end:
            raise NoCheckError(
                f"The {mechanism.kind} is on for only part of the {main[0].kind}, so the "
                "response is not steady. Keep it on throughout."
            )
    return main[0], steady


def _constants(mechanism: Mechanism) -> dict[str, Any]:
    for name, value in mechanism.parameters.items():
        if not isinstance(value, float | int | str):
            raise NoCheckError(
                f"The {mechanism.kind}'s {name} changes in time, and the checks need it constant."
            )
    return dict(mechanism.parameters)


def _first(setting: Any) -> float:
    return float(setting[0] if isinstance(setting, list | tuple) else setting)


def _cell(cell: PassiveCell | None, chain: object, junction: float) -> PassiveCell:
    if cell is not None:
        return require_cell(cell)
    if not isinstance(chain, Calibration):
        raise InputError("The cell is unknown. Give a PassiveCell, or the calibration as chain.")
    found = PassiveCell.from_calibration(chain)
    return replace(found, rest=found.rest - junction)


def _shunted(cell: PassiveCell, conductance: float, reversal: float) -> PassiveCell:
    if (leak := cell.leak + conductance) <= 0:
        raise NoCheckError(f"A conductance of {conductance * 1e9:g} nS cancels the cell's leak.")
    return replace(cell, leak=leak, rest=(cell.leak * cell.rest + conductance * reversal) / leak)
