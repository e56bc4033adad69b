"""Telling the tasks of ACQ4's Patch and Noise Monitor modules from an experiment's sweeps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

_PATCH_LEAD = 0.02  # s, fixed in the module's source


def is_monitor(whole: Mapping[str, Any], clamp: str, daq: str) -> bool:
    """Whether a task's `whole` command is one that those modules send.

    They do not mark their tasks, so each is known by the exact form of its command.
    """
    protocol, command = whole.get("protocol", {}), whole[clamp]
    form = set(protocol), set(whole[daq]) - {"rate", "numPts"}, set(command) - {"mode", "holding"}
    if len(whole) != 3 or "holding" not in command:
        return False
    if form == ({"duration", "leadTime"}, {"downsample"}, {"command"}):
        return command.get("mode") in ("ic", "vc") and protocol["leadTime"] == _PATCH_LEAD
    if form == ({"duration"}, set(), {"command", "recordSecondary"}):
        return not (command["holding"] or command["recordSecondary"] or np.any(command["command"]))
    return False
