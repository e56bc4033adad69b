"""The one interface through which the plugin sees any amplifier."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from acq4.util import Qt

from .._findings import Finding
from ..recording import SignalPath

DIRECT = Qt.Qt.DirectConnection
# Several membrane time constants (s), so that a sweep starts from the holding level's steady state.
SETTLING = 0.15


@dataclass(frozen=True)
class Scale:
    """The map from volts at the DAQ to a physical value: ``gain * volts + offset``."""

    gain: float
    offset: float = 0.0

    def __call__(self, volts: Any) -> Any:
        return self.gain * volts + self.offset

    def limit(self, span: tuple[float, float]) -> float:
        """Return the largest magnitude that a converter with this span reaches with either sign."""
        return min(abs(self(volts)) for volts in span)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """An amplifier at one moment.

    Attributes
    ----------
    state : dict
        A private copy in the form of ACQ4's ClampState. Its mode is "IC", "I=0" or "VC".
    primary, command : Scale
    holding : float
        The command before the sweep (A in current clamp).
    own_holding : float
        The current that the amplifier adds by itself, which no command shows (A).
    problem : str
        Why the primary channel cannot be compensated; empty if it can.
    shifts, additions : tuple of Finding
        Settings that shift the potential that is read, and that add a current which no command
        shows. Either makes a closed loop inject the wrong current.
    """

    state: dict[str, Any]
    primary: Scale
    command: Scale
    signal_path: SignalPath
    holding: float
    own_holding: float = 0.0
    problem: str = ""
    shifts: tuple[Finding, ...] = ()
    additions: tuple[Finding, ...] = ()

    @property
    def mode(self) -> str:
        return str(self.state["mode"])


class Adapter(ABC):
    """What differs between amplifiers. The defaults suit a subclass of ACQ4's PatchClamp.

    Attributes
    ----------
    device : acq4.devices.Device.Device
    channels : dict
        The config ("device", "channel", ...) of the "primary" and "command" DAQ channels.
    columns : dict
        The amplifier's own name for each of those two in its results.
    simulated : bool
        Its samples come from a model, and not from a board that scans its inputs.
    """

    channels: dict[str, Mapping[str, Any]]
    simulated = False

    def __init__(self, device: Any) -> None:
        self.device = device
        self.columns = {"primary": "primary", "command": "command"}

    @property
    def daq_name(self) -> str:
        return str(self.channels["primary"]["device"])

    @property
    def make(self) -> str | None:
        """The `amplifier` that `calibrate` knows this make by, if any."""
        return None

    def span(self, role: str) -> tuple[float, float]:
        """Return the range of the "primary" or "command" converter (V)."""
        config = self.device.dm.getDevice(self.channels[role]["device"]).config
        low, high = config.get(
            "defaultAIRange" if role == "primary" else "defaultAORange", (-10, 10)
        )
        return max(low, -10.0), min(high, 10.0)

    def voltage_limit(self, settings: Settings) -> float:
        """Return the largest potential that can be read (V)."""
        return settings.primary.limit(self.span("primary"))

    def current_limit(self, settings: Settings) -> float:
        """Return the largest whole current that can be sent with either sign (A)."""
        return settings.command.limit(self.span("command")) - abs(settings.own_holding)

    def mode(self) -> str:
        """Return "IC", "I=0" or "VC"."""
        return str(self.device.getMode())

    def set_mode(self, mode: str) -> None:
        """Switch to "IC", "I=0", "VC", or a mode as the device itself names it."""
        self.device.setMode(mode)

    def own_mode(self) -> str:
        """Return the mode as the device names it, for restoring it exactly."""
        return self.mode()

    def holding(self, mode: str) -> float:
        """Return ACQ4's holding command for `mode` (A or V)."""
        return float(self.device.getHolding(mode))

    def set_holding(self, mode: str, value: float | None) -> None:
        """Set the holding command; None writes the present one to the output again."""
        self.device.setHolding(mode, value)

    def state(self, mode: str | None = None) -> dict[str, Any]:
        """Return the last known state in `mode`, by default the present one."""
        return self.device.getLastState(mode)

    def bridge(self) -> float | None:
        """Return the bridge balance (Ω, zero when off), or None where it cannot be switched."""
        return None

    def enable_bridge(self, enable: bool) -> None:
        """Switch the bridge. Only called where `bridge` gives a number."""
        raise NotImplementedError

    def own_holding(self) -> float:
        """Return `Settings.own_holding` in current clamp, without reading the other settings."""
        return 0.0

    def cancels_access(self) -> bool:
        """Whether, in voltage clamp, it is known to hide the access resistance from a pulse."""
        return False

    def relay(self, state: Callable[[Any], None], holding: Callable[[str, float], None]) -> None:
        """Call `state` and `holding` on changes, with the arguments of PatchClamp's signals."""
        self.device.sigStateChanged.connect(state, DIRECT)
        # MockClamp sends None for a value that has not changed.
        self.device.sigHoldingChanged.connect(
            lambda mode, value: holding(mode, self.holding(mode) if value is None else value),
            DIRECT,
        )

    def poll(self) -> Settings | None:
        """Return the `settings` in current clamp, or None. It never waits for a device.

        Whatever asks in the background must use this. Other modes have filters of their own, and
        say nothing of current clamp.
        """
        settings = self.settings() if self.mode() == "IC" else None
        return settings if settings is not None and settings.mode == "IC" else None

    @abstractmethod
    def translate(self, command: dict[str, Any], samples: int) -> dict[str, Any]:
        """Return the device's own form of a task command. `command` is a copy, free to change."""

    @abstractmethod
    def settings(self, task: Any = None) -> Settings:
        """Read the amplifier as it is now, or as its just configured `task` found it."""
