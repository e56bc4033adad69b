"""What an AECClamp knows of its amplifier's own transient, kept across restarts."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..._errors import AECError, FileError, InputError
from ...electrode._calibration.amplifier import amplifier_values, named_amplifier
from ...electrode._calibration.result import Calibration
from .._adapter import Adapter
from .._log import LOG


class KnownAmplifier:
    """The config's `amplifier`; else the measurement in the present current range; else the make.

    A measurement is a calibration file in the device's own folder of the config.
    """

    def __init__(self, adapter: Adapter, config: Path, name: str, configured: object) -> None:
        self._adapter, self._folder = adapter, config / "devices" / f"{name}_config"
        self._configured: Any = None
        self._measured: dict[str, Any] = {}  # by the name of the file, oldest first
        if configured is None:
            self._read()
        elif not isinstance(configured, str):
            raise InputError(f"amplifier must be 'multiclamp' or a file, not {configured!r}.")
        else:
            is_make = configured.lower() == "multiclamp"
            named = named_amplifier(configured if is_make else config / configured)
            self._configured = amplifier_values(named) if isinstance(named, Calibration) else named

    @property
    def setting(self) -> Any:
        """The `amplifier` for `calibrate`; None if nothing is known."""
        choices = (self._measured.get(self._file()), self._configured, self._adapter.make)
        return next((choice for choice in choices if choice is not None), None)

    def use(self, calibration: Calibration | None) -> str:
        """Take the transient from `calibration`, or with None forget it. Say for how long."""
        path = self._folder / self._file()
        try:
            if calibration is None:
                self._measured.pop(path.name, None)
                if path.exists():
                    path.replace(path.with_name(f"forgotten_{path.name}"))
            else:
                self._measured[path.name] = amplifier_values(calibration)
                self._folder.mkdir(parents=True, exist_ok=True)
                calibration.save(path, overwrite=True)
        except (OSError, FileError) as error:
            return f"This holds until ACQ4 closes, since it could not be kept: {error}"
        if self._configured is not None:
            return "After a restart the config's key amplifier holds again."
        return "This holds from now on, also after a restart."

    def _file(self) -> str:
        """The file for the command sensitivity, which follows the headstage's resistor."""
        if scale := (self._adapter.state("IC") or {}).get("extCmdScale"):
            return f"amplifier_{scale * 1e12:.4g}pA_per_V.ma"
        return next(reversed(self._measured), "amplifier.ma")

    def _read(self) -> None:
        for path in sorted(self._folder.glob("amplifier*.ma"), key=lambda p: p.stat().st_mtime):
            try:
                self._measured[path.name] = amplifier_values(Calibration.load(path))
            except AECError as error:
                LOG.warning("Measure the amplifier again: %s cannot be used. %s", path, error)
