"""Task Runner protocols for any rig. Those in config_examples/virtual are this module's output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_RATE = 20e3  # one for all, so that none needs the calibration protocol's kernel converted
_STEPS = {
    "function": "pulse(100*ms, 400*ms, amplitude)",
    "advancedMode": True,
    "params": {
        "amplitude": {
            "default": "-100*pA",
            "sequence": "list",
            "list": "[-200*pA, -100*pA, 0, 100*pA, 200*pA]",
        }
    },
}


@dataclass(frozen=True)
class Target:
    """The names that a protocol needs.

    Attributes
    ----------
    clamp, daq : str
        The AECClamp and its DAQ.
    driver : str
        That of the wrapped amplifier, whose controls the protocol sets.
    primary, command : str
        The amplifier's channels.
    mode : str
        Its own name for current clamp.
    """

    clamp: str
    daq: str
    driver: str
    primary: str = "primary"
    command: str = "command"
    mode: str = "IC"


def protocols(target: Target) -> dict[str, str]:
    """Return the text of each protocol under its file name."""
    window = {"start": 0.1, "length": 1.8}
    coloured = {"kind": "ou_noise", "values": {"sd": 100e-12, "tau": 0.005, **window}}
    noise = {"when": "always", "values": {"amplitude": 250e-12}}
    # The last sweep is at the holding current, which leaves the electrode as it was found.
    linearity = {
        "when": "always",
        "activate": False,
        "values": {"amplitude": 250e-12, "settling": 2.0},
        "sequences": {"offset": [-400e-12, 200e-12, -200e-12, 100e-12, 0.0]},
    }
    white = {"kind": "white_noise", "values": {"amplitude": 250e-12, **window}}
    made = {
        "calibration": _protocol(target, 5.0, calibration=noise),
        "linearity": _protocol(target, 4.0, calibration=linearity),
        "white_noise": _protocol(target, 2.0, stimulus=white),
        "coloured_noise": _protocol(target, 2.0, stimulus=coloured),
        "frozen_noise": _protocol(
            target, 2.0, repetitions=5, stimulus={**coloured, "frozen": True}
        ),
        "synaptic_noise": _protocol(target, 2.0, stimulus={"kind": "synaptic_noise"}),
        "synchrony": _protocol(target, 2.0, stimulus={"kind": "synaptic_barrage"}),
        "steps": _protocol(target, 0.7, waveform=_STEPS),
    }
    return {name: config_text(protocol) for name, protocol in made.items()}


def config_text(section: Mapping[str, Any], indent: str = "", step: str = "    ") -> str:
    """Return nested dicts in the format of ACQ4's config files."""
    return "".join(
        f"{indent}{key}:\n{config_text(value, indent + step, step)}"
        if isinstance(value, Mapping)
        else f"{indent}{key}: {value!a}\n"
        for key, value in section.items()
    )


def _protocol(
    target: Target,
    duration: float,
    *,
    repetitions: int = 0,
    waveform: Mapping[str, Any] | None = None,
    **aec: Any,
) -> dict[str, Any]:
    clamp = {**_amplifier_controls(target, waveform), "aec": {"version": 1, **aec}}
    devices = {target.daq: {"rate": _RATE, "downsample": 1}, target.clamp: clamp}
    return task_protocol(duration, repetitions, devices)


def task_protocol(duration: float, repetitions: int, devices: Mapping[str, Any]) -> dict[str, Any]:
    """Return a protocol as the Task Runner saves it."""
    timing = {
        "continuous": False,
        "duration": duration,
        "leadTime": 0.01,
        "loop": False,
        "loopCycleTime": duration + 0.5,
        "cycleTime": duration + 0.5,
        "repetitions": repetitions,
    }
    return {"protocol": {"conf": timing, "params": [], "windowState": ""}, "devices": devices}


def _amplifier_controls(target: Target, waveform: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the state of the amplifier's own dock: current clamp, at whatever it is holding."""
    output: dict[str, Any] = {"holdingCheck": False}
    if waveform:
        output["waveGeneratorWidget"] = waveform
    if target.driver in ("MultiClamp", "VirtualAmplifier"):
        return {"mode": target.mode, **output}
    channels = {
        target.primary: {"recordCheck": True},
        target.command: {**output, "functionCheck": True},
    }
    if target.driver == "DAQGeneric":
        return {"channels": channels}
    return {"mode": target.mode, "daqState": {"channels": channels}}


_NOISE = {"kind": "ConductanceNoise", "name": "noise"}


@dataclass(frozen=True)
class LoopTarget:
    """The names of a DynamicClamp and its clamps."""

    device: str
    clamps: Sequence[str]


def loop_protocols(target: LoopTarget) -> dict[str, str]:
    """Return the text of each protocol under its file name.

    They suit a cell of about 50 MΩ and 300 pF. They leave the DAQ out, so that the device gives it
    the rate that suits the rig and the kind of electrode.
    """

    def made(duration: float, *mechanisms: Any, repetitions: int = 0, **more: Any) -> str:
        section = {"format": "acq4_aec protocol", "version": 1, "mechanisms": list(mechanisms)}
        section |= {"electrodes": list(target.clamps[:1]), **more}
        return config_text(task_protocol(duration, repetitions, {target.device: section}))

    spikes = _part("SpikeGenerator", "spikes", rate=10.0, rest=-0.07, start=0.1)
    points = [[0.0, -0.07], [0.1, -0.06], [0.3, -0.07]]
    texts = {
        "shunt": made(
            1.0,
            _part("Conductance", "shunt", g=50e-9, reversal=-0.075, start=0.4, stop=0.7),
            _step(200e-12, 0.1, 0.9),
            sequences={"shunt.g": [25e-9, 50e-9, 100e-9, 200e-9]},
        ),
        "square_waves": made(
            1.0,
            _part("SquareWave", "square", g_e=10e-9, g_i=20e-9, frequency=50.0, start=0.1),
            sequences={"square.frequency": [10.0, 50.0, 200.0]},
        ),
        "conductance_noise": made(5.0, _NOISE),
        # Where g times Re is large, a drift of a few percent would change what the cell gets.
        "tracked_noise": made(5.0, _NOISE, settings={"track": True}),
        "tracked_shunt": made(
            1.0,
            _part("Conductance", "shunt", g=200e-9, reversal=-0.075, start=0.4, stop=0.7),
            _step(200e-12, 0.1, 0.9),
            settings={"track": True},
            sequences={"shunt.g": [100e-9, 200e-9, 500e-9]},
        ),
        "frozen_noise": made(2.0, {**_NOISE, "seed": 1}, repetitions=5),
        "ampa_in_noise": made(
            2.0,
            _part("AMPATrain", "ampa", g=15e-9, rate=10.0, start=0.1),
            _NOISE,
            sequences={"ampa.g": [5e-9, 10e-9, 15e-9]},
        ),
        "gap_junction": made(1.0, _part("GapJunction", "gap", g=10e-9, partner=spikes)),
        "h_current": made(
            1.5,
            _part("HCurrent", "h", g=20e-9),
            _step(-400e-12, 0.2, 1.2),
            sequences={"h.g": [0.0, 10e-9, 20e-9]},
        ),
        "voltage_step": made(
            0.4,
            _part("VoltageClamp", "clamp", command={"kind": "Schedule", "points": points}),
            sequences={"clamp.command.v1": [-0.09, -0.08, -0.06]},
        ),
    }
    if len(target.clamps) > 1:
        texts["coupled_cells"] = made(
            1.0,
            _part("GapJunction", "gap", g=20e-9, partner={"kind": "CellPotential", "cell": 1}),
            _step(-300e-12, 0.2, 0.8),
            electrodes=list(target.clamps[:2]),
            sequences={"gap.g": [0.0, 10e-9, 40e-9]},
        )
    return texts


def _part(kind: str, name: str, **parameters: Any) -> Mapping[str, Any]:
    return {"kind": kind, "name": name, **parameters}


def _step(amplitude: float, start: float, stop: float) -> Mapping[str, Any]:
    return _part("Current", "step", amplitude=amplitude, start=start, stop=stop)
