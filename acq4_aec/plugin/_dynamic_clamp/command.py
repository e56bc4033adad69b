"""A DynamicClamp's task command, and the controller that it asks for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..._errors import InputError
from ..._progress import Progress
from ...clamp import Controller, Mechanism, Waveform
from ...clamp._mechanisms.base import labelled
from ...clamp._mechanisms.wired import command_for
from ...clamp._preview import cells_needed
from ...clamp._protocol import protocol_parts
from ...clamp._rig_limits import RigLimits
from ...clamp._settings import FACTORS, split_settings
from ...electrode._calibration.history import History
from ...electrode._calibration.result import Calibration
from ...rigs._realtime.boards import HARDWARE_TIMED, ON_DEMAND
from .._config import check_keys

RUN_STATE = "run_state"
TIMINGS = (HARDWARE_TIMED, ON_DEMAND)
_PROTOCOL_KEYS = ("format", "version", "mechanisms", "settings", "folder")
_KEYS = (*_PROTOCOL_KEYS, "electrodes", "passive", "timing", "monitor", RUN_STATE)


@dataclass(frozen=True)
class ElectrodeAssignment:
    """Which clamps a loop uses, in the order of its cells, and how it is timed."""

    electrodes: tuple[str, ...]
    passive: tuple[str, ...]
    timing: str
    monitor: int | None = None

    @property
    def active(self) -> tuple[str, ...]:
        return tuple(name for name in self.electrodes if name not in self.passive)


@dataclass(frozen=True)
class SweepCommand:
    """One sweep's command, checked. `histories` are those of its electrodes' clamps."""

    layout: ElectrodeAssignment
    mechanisms: tuple[Mechanism, ...]
    settings: dict[str, Any]
    histories: tuple[History, ...] = ()

    @property
    def has_waveforms(self) -> bool:
        values = (v for m in labelled(self.mechanisms).values() for v in m.parameters.values())
        return any(isinstance(value, Waveform) for value in values)

    def with_commands(self, clamps: Sequence[str]) -> SweepCommand:
        """Return it with a way in for the waveform of each of these clamps."""
        added = (command_for(self.layout.electrodes.index(name)) for name in clamps)
        return replace(self, mechanisms=(*self.mechanisms, *added))

    def controller(
        self,
        calibrations: Sequence[Calibration | None],
        progress: Progress | None = None,
        limits: RigLimits | None = None,
    ) -> Controller:
        """Return its controller, whose margins are still to be judged over the sweep's length."""
        latency = int(self.layout.timing == HARDWARE_TIMED)
        limits = replace(limits or RigLimits(), latency=latency)
        settings = dict(self.settings)
        if settings.get("track") and self.histories:  # It goes on from the last sweep's estimate.
            pairs = zip(self.histories, calibrations, strict=True)
            factors = [history.factors(each) if each else (1.0, 1.0) for history, each in pairs]
            settings |= dict(zip(FACTORS, zip(*factors, strict=True), strict=True))
        return limits.build(self.mechanisms, calibrations, settings, progress=progress)


def limits_of(controller: Controller) -> list[float]:
    """Return the limit on each cell's whole current (A)."""
    limit = controller.settings["max_current"]
    return limit if isinstance(limit, list) else [limit] * len(controller.calibrations)


def read_layout(
    command: Mapping[str, Any], clamps: Sequence[str], timing: str, cells: int = 1
) -> ElectrodeAssignment:
    """Return a command's layout. By default it has the first `cells` of `clamps`."""
    electrodes = names_in(command.get("electrodes", clamps[:cells]))
    passive = names_in(command.get("passive", ()))
    electrodes += tuple(name for name in passive if name not in electrodes)
    for name in electrodes:
        if name not in clamps:
            raise InputError(
                f"The protocol uses {name!r}, and this dynamic clamp has {', '.join(clamps)}. "
                "Choose among those, or add it to the key 'clamps' in the config."
            )
        if electrodes.count(name) > 1:
            raise InputError(f"{name} is given for two cells. Choose another clamp for one.")
    if not electrodes or electrodes[0] in passive:
        raise InputError("The first electrode must inject. Put one that only records after it.")
    if cells > len(electrodes):
        raise InputError(
            f"The mechanisms name cell {cells - 1}, and there are only {len(electrodes)} "
            f"electrode(s): {', '.join(electrodes)}. Add one, or choose another cell."
        )
    if (timing := command.get("timing") or timing) not in TIMINGS:
        raise InputError(f"timing is {timing!r}. Choose from {', '.join(TIMINGS)}.")
    if (monitor := command.get("monitor")) not in (None, *range(len(electrodes))):
        raise InputError(f"monitor is {monitor!r}. Give the number of a cell, from 0, or None.")
    return ElectrodeAssignment(electrodes, passive, timing, monitor)


def read_request(command: Any, clamps: Sequence[str], timing: str) -> SweepCommand:
    """Check a task's command, and read the files that it names."""
    check_keys("A DynamicClamp's command", command, _KEYS)
    mechanisms, settings = protocol_parts(command, command.get("folder"), _KEYS)
    layout = read_layout(command, clamps, timing, cells_needed(mechanisms))
    split_settings(settings, len(layout.electrodes))
    return SweepCommand(layout, mechanisms, settings)


def names_in(given: Any) -> tuple[str, ...]:
    """Return one device's name, or a list of them, as a tuple."""
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"Expected the names of clamps, such as ['Clamp1'], not {given!r}.")
    return tuple(names)
