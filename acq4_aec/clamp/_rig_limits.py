"""The one way to build a `Controller` under the limits of the rig that will run it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._errors import InputError
from .._progress import Progress, silent
from ..electrode._calibration.result import Calibration
from ._controller import Controller
from ._mechanisms.base import Mechanism
from ._settings import CellSettings, joined, split_settings


@dataclass(frozen=True, kw_only=True)
class RigLimits:
    """What a rig imposes on a protocol's settings. None leaves a setting as the protocol has it.

    Attributes
    ----------
    voltage, current : sequence of float, optional
        For each electrode, the most that can be read (V) and sent (A). A protocol may ask for less.
        A current of zero stands for an electrode with no output.
    holding : sequence of float, optional
        Each electrode's holding current (A). A protocol that names another is refused.
    latency : {1, 0}, optional
    """

    voltage: Sequence[float] | None = None
    current: Sequence[float] | None = None
    holding: Sequence[float] | None = None
    latency: int | None = None

    def build(
        self,
        mechanisms: Sequence[Mechanism],
        calibrations: Sequence[Calibration | None],
        settings: Mapping[str, Any],
        *,
        seeds: Mapping[str, int] | None = None,
        mode: str = "loop",
        progress: Progress | None = None,
    ) -> Controller:
        """Return a controller that has passed all of the constructor's checks but stability.

        That depends on the sweep's length, so it is for the caller to call `require_stable`.
        """
        loop, cells = split_settings(dict(settings), len(calibrations))
        if self.latency is not None:
            loop = replace(loop, latency=self.latency)
        imposed = joined(loop, [self._imposed_on(cell, k) for k, cell in enumerate(cells)])
        made = object.__new__(Controller)
        made._set_up(mechanisms, calibrations, imposed, mode, seeds, progress or silent)
        return made

    def copy_of(self, controller: Controller, mode: str = "loop") -> Controller:
        """`build` a copy of `controller`, at the start of its sweep and with its seeds."""
        parts = controller.mechanisms, controller.calibrations, controller.settings
        made = self.build(*parts, seeds=controller.seeds, mode=mode)
        made._warned = controller._warned
        return made

    def _imposed_on(self, cell: CellSettings, k: int) -> CellSettings:
        changes: dict[str, Any] = {}
        if self.voltage is not None:
            changes["input_range"] = min(cell.input_range or self.voltage[k], self.voltage[k])
        if self.current is not None and self.current[k]:
            changes["max_current"] = min(cell.max_current, self.current[k])
        if self.holding is not None:
            if cell.holding and cell.holding != self.holding[k]:
                raise InputError(
                    f"The protocol holds cell {k} at {cell.holding * 1e12:g} pA, and the board at "
                    f"{self.holding[k] * 1e12:g} pA. Make them agree, or leave the protocol's out."
                )
            changes["holding"] = self.holding[k]
        return replace(cell, **changes)
