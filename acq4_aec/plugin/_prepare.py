"""Making a locked amplifier ready for a measurement or for the loop, and undoing that."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._errors import InputError
from ._adapter import SETTLING, Settings
from ._amplifiers import MultiClampAdapter

if TYPE_CHECKING:
    from ._aec_clamp.device import AECClamp


@dataclass
class PreparedAmplifier:
    """One amplifier, ready.

    Attributes
    ----------
    settling : float
        How long to wait before the first sweep (s); zero unless the mode was changed.
    unsafe : bool
        Set it if the command is stuck at a current, and the amplifier is left in I=0 if it can be.
    """

    clamp: AECClamp
    passive: bool
    settings: Settings
    settling: float = 0.0
    unsafe: bool = False

    @property
    def holding(self) -> float:
        """The whole holding current (A), the amplifier's own included; zero if it is passive."""
        return 0.0 if self.passive else self.settings.holding + self.settings.own_holding

    @property
    def voltage_limit(self) -> float:
        return self.clamp.adapter.voltage_limit(self.settings)

    @property
    def current_limit(self) -> float:
        return self.clamp.adapter.current_limit(self.settings)


def prepare_amplifier(
    clamp: AECClamp, undo: ExitStack, *, passive: bool = False
) -> PreparedAmplifier:
    """Put a locked amplifier in current clamp with its bridge off. `undo` restores it.

    A passive one keeps its bridge, and is only taken out of voltage clamp.
    """
    adapter, mode = clamp.adapter, clamp.adapter.own_mode()
    prepared: PreparedAmplifier | None = None

    def restore_mode() -> None:
        if prepared is not None and prepared.unsafe:
            # With the board out of reach, only the amplifier can take the current off the cell.
            if isinstance(adapter, MultiClampAdapter):
                adapter.set_mode("I=0")
        elif adapter.own_mode() != mode:
            adapter.set_mode(mode)

    undo.callback(restore_mode)
    if switched := adapter.mode() not in (("IC", "I=0") if passive else ("IC",)):
        adapter.set_mode("I=0" if passive else "IC")
    if not passive and adapter.bridge():
        undo.callback(adapter.enable_bridge, True)
        adapter.enable_bridge(False)
    settings = adapter.settings()
    if settings.problem:
        raise InputError(f"{clamp.name()}: {settings.problem}")
    if not passive and settings.command.gain == 0:
        raise InputError(f"{clamp.name()}: the external command is off. Set its sensitivity.")
    prepared = PreparedAmplifier(clamp, passive, settings, SETTLING * switched)
    return prepared
