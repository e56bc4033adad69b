"""What an AECClamp knows of its amplifier's own transient, kept across restarts."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ..._checks import positive, same_setting
from ..._errors import AECError, FileError, InputError
from ...electrode._calibration.amplifier import amplifier_values, named_amplifier, stored_values
from ...electrode._calibration.result import Calibration
from ...io._files import require_version, write_atomically
from .._adapter import Adapter
from .._log import LOG

_VERSION = 1


class KnownAmplifier:
    """The config's `amplifier`; else the last measurement, from `path`; else the make.

    A measurement belongs to one current range, and is set aside while another is in use.
    """

    def __init__(self, adapter: Adapter, path: Path, configured: object, folder: Path) -> None:
        self._adapter, self._path = adapter, path
        self._values: Any = None
        self._scale: float | None = None
        self._configured = configured is not None
        if configured is None:
            self._read()
        elif not isinstance(configured, str):
            raise InputError(f"amplifier must be 'multiclamp' or a file, not {configured!r}.")
        else:
            is_make = configured.lower() == "multiclamp"
            named = named_amplifier(configured if is_make else folder / configured)
            self._values = amplifier_values(named) if isinstance(named, Calibration) else named

    @property
    def setting(self) -> Any:
        """The `amplifier` for `calibrate`; None if nothing is known."""
        scale = self._present_scale()
        same_range = self._scale is None or scale is None or same_setting(self._scale, scale)
        return self._values if self._values is not None and same_range else self._adapter.make

    def use(self, calibration: Calibration | None) -> str:
        """Take the transient from `calibration`, or with None forget it. Say what was stored."""
        self._values = None if calibration is None else amplifier_values(calibration)
        self._scale = self._present_scale()
        stored = {"version": _VERSION, "values": self._values, "command_scale": self._scale}
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, json.dumps(stored).encode(), overwrite=True)
        except (OSError, FileError) as error:
            return f"This holds until ACQ4 closes, since it could not be saved: {error}"
        if self._configured:
            return "This holds until ACQ4 closes. Then the config's key amplifier holds again."
        return "This holds from now on, also after a restart."

    def _present_scale(self) -> float | None:
        scale = (self._adapter.state("IC") or {}).get("extCmdScale")
        return float(scale) if scale else None

    def _read(self) -> None:
        if not self._path.exists():
            return
        try:
            stored = json.loads(self._path.read_bytes())
            require_version(stored, _VERSION, str(self._path))
            values, scale = stored["values"], stored["command_scale"]
            self._scale = None if scale is None else positive("command_scale", scale)
            self._values = None if values is None else stored_values(values)
        except (AECError, OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            LOG.warning("Measure the amplifier again: %s cannot be read. %s", self._path, error)
