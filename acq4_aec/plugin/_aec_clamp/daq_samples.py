"""An amplifier's samples before the DAQ processes them, and its result in a MultiClamp's form."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy, deepcopy
from types import SimpleNamespace
from typing import Any

from MetaArray import MetaArray

from ..._checks import Array
from ..._findings import Finding
from .._adapter import Adapter, Settings

_NO_SUCH_PROPERTY = -200452
_USUAL_SPACING = 11e-6  # s; by NI's manuals a conversion of about 1 µs, and 10 µs to settle
_WHOLE_CELL = (
    "WholeCellCompEnable",
    "WholeCellCompResist",
    "WholeCellCompCap",
    "RsCompEnable",
    "RsCompCorrection",
    "RsCompBandwidth",
)
_OUTPUT_CLIPPED = (
    "The command was clipped at the DAQ's ±10 V; the sweep holds the current that was really "
    "sent. Lower it, or raise the amplifier's command sensitivity."
)
_INPUT_CLIPPED = (
    "The potential reached the end of the DAQ's input range, and is wrong there. "
    "Lower the amplifier's output gain or the current."
)


class Signals:
    """The "primary" and "command" channels of one task. `tasks` holds each DAQ's task by name."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self.tasks: dict[str, Any] = {}

    def _find(self, role: str) -> tuple[Any, str]:
        config = self._adapter.channels[role]
        return self.tasks.get(config["device"]), config["channel"]

    def volts(self, role: str) -> Array | None:
        """Return a channel's unprocessed samples (V), or None if the task did not use it."""
        daq, channel = self._find(role)
        if daq is None or channel not in daq.st.channelInfo:
            return None
        return daq.st.getResult(channel)["data"]

    def scan_delay(self, rate: float) -> float | None:
        """Return the primary's `SignalPath.scan_delay` (s), once the DAQ is configured."""
        daq, channel = self._find("primary")
        if self._adapter.simulated or daq is None or channel not in daq.st.channelInfo:
            return None
        if "index" not in (info := daq.st.channelInfo[channel]):
            return None  # A dynamic clamp has the board.
        if not (place := info["index"]):
            return 0.0
        try:
            return place / float(daq.st.tasks[info["task"]].GetAIConvRate())
        except Exception as error:
            if getattr(error, "error", None) == _NO_SUCH_PROPERTY:
                return 0.0  # The board has a converter for each input.
            inputs = len(daq.st.taskInfo[info["task"]]["chans"])
            return place * min(_USUAL_SPACING, 1 / rate / inputs)

    def processed(self, role: str, volts: Array) -> Array:
        """Put `volts` through the DAQ's own processing, as if that channel had read them."""
        daq, channel = self._find(role)
        result = {**daq.st.getResult(channel), "data": volts}
        stand_in = copy(daq)
        stand_in.st = SimpleNamespace(getResult=lambda channel: result)
        return stand_in.getData(channel)["data"]

    def clipping(self) -> tuple[Finding, ...]:
        """Return a finding for each converter that ran out of range."""
        messages = []
        daq, channel = self._find("command")
        if self.volts("command") is not None and daq.st.channelInfo[channel].get("clipped"):
            messages.append(_OUTPUT_CLIPPED)
        volts, (low, high) = self.volts("primary"), self._adapter.span("primary")
        if volts is not None and (volts.min() <= 0.999 * low or volts.max() >= 0.999 * high):
            messages.append(_INPUT_CLIPPED)
        return tuple(Finding("clipped", "warning", message) for message in messages)


def in_clamp_form(
    result: MetaArray, adapter: Adapter, settings: Settings, signals: Signals, *, test_pulse: bool
) -> MetaArray:
    """Give any amplifier's result the columns and state that ACQ4 expects of a clamp."""
    result = renamed(result, {own: role for role, own in adapter.columns.items()})
    details = result._info[-1]
    details["ClampState"] = state = deepcopy(settings.state)
    details.setdefault("startTime", details["DAQ"]["primary"]["startTime"])
    if test_pulse and not state.get("ClampParams"):
        # The analysis of a test pulse refuses an unknown bridge.
        state["ClampParams"] = {"BridgeBalEnable": False}
    if settings.mode != "VC" and "ClampParams" in state:
        # IVCurve's reader needs these wherever there are any. They act only in voltage clamp.
        state["ClampParams"] = {**dict.fromkeys(_WHOLE_CELL, 0), **state["ClampParams"]}
    units = {"primary": "V", "command": "A"}
    if settings.mode == "VC":
        units = {"primary": "A", "command": "V"}
    for row, column in enumerate(result._info[0]["cols"]):
        if column["name"] in units and not column.get("units"):
            column["units"] = units[column["name"]]
        if column["name"] == "command" and (sent := signals.volts("command")) is not None:
            # DAQGeneric returns an output multiplied by its scale twice.
            result.asarray()[row] = settings.command(signals.processed("command", sent))
    return result


def renamed(result: MetaArray, names: Mapping[str, str]) -> MetaArray:
    """Return `result` with channels renamed, in its columns and its DAQ info."""
    if all(old == new for old, new in names.items()):
        return result
    info = result.infoCopy()
    for column in info[0]["cols"]:
        column["name"] = names.get(column["name"], column["name"])
    info[-1]["DAQ"] = {names.get(key, key): value for key, value in info[-1]["DAQ"].items()}
    return MetaArray(result.asarray(), info=info)
