"""Active Electrode Compensation for ACQ4 and for recordings on disk.

The names in ``__all__`` are the public surface. They load on first use, so that importing the
package costs nothing. Modules whose names begin with an underscore are private.
"""

from importlib import import_module
from typing import Any

from ._version import __version__

_HOMES = {
    "AECError": "._errors",
    "AECWarning": "._errors",
    "CancelledError": "._errors",
    "FileError": "._errors",
    "InputError": "._errors",
    "PathMismatchError": "._errors",
    "EstimateError": ".analysis._conductances.result",
    "NoChannelError": ".io._channel_choice",
    "NoCalibrationError": ".io._stored.calibration",
    "CircuitModel": ".electrode._fit.custom_model",
    "ConductanceEstimate": ".analysis._conductances.result",
    "estimate_conductances": ".analysis._conductances.estimate",
    "PassiveCell": ".analysis._passive_cell",
    "detect_spikes": ".analysis._spikes.detect",
    "AMPATrain": ".clamp",
    "CellPotential": ".clamp",
    "ClampRun": ".clamp",
    "Conductance": ".clamp",
    "ConductanceNoise": ".clamp",
    "Controller": ".clamp",
    "Current": ".clamp",
    "EquationError": ".clamp",
    "GapJunction": ".clamp",
    "Mechanism": ".clamp",
    "Schedule": ".clamp",
    "SquareWave": ".clamp",
    "StabilityError": ".clamp",
    "VoltageClamp": ".clamp",
    "Waveform": ".clamp",
    "KernelAccumulator": ".electrode._calibration.accumulator",
    "calibrate": ".electrode._calibration.calibrate",
    "Calibration": ".electrode._calibration.result",
    "bridge_compensate": ".electrode._compensation",
    "CalibrationError": ".electrode._errors",
    "Finding": "._findings",
    "fit_electrode": ".electrode._fit.fit",
    "fit_sweeps": ".electrode._fit.fit",
    "ElectrodeFit": ".electrode._fit.result",
    "save_protocol": ".io._stored.protocol",
    "from_neo": ".io._neo",
    "to_neo": ".io._neo",
    "count_sweeps": ".io._read",
    "read": ".io._read",
    "load_run": ".io._stored.run",
    "save_run": ".io._stored.run",
    "write": ".io._write",
    "Recording": ".recording",
    "SignalPath": ".recording",
}
_SUBMODULES = ("analysis", "clamp", "electrode", "rigs", "stimuli")

__all__ = ["__version__"]
__all__ += sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
