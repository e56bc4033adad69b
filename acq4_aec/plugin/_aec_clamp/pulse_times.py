"""A step's times in a form that ACQ4's analysis can read."""

from __future__ import annotations

import re
from copy import deepcopy
from typing import Any

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
_TIME = r"\s*(\d+\.?\d*|\.\d+)\s*(?:\*\s*(s|ms|us)\s*)?"
_PULSE = re.compile(rf"pulse\({_TIME},{_TIME},([^,]*)\)\s*")


def describe_in_seconds(folder: Any, name: str) -> None:
    """In the description of a sweep's protocol, write clamp `name`'s one pulse without unit names.

    IVCurve's reader finds its window there, and fails on ``100*ms``. The waveform stays the same.
    """
    for protocol in (folder, folder.parent()):
        if not protocol.isManaged() or (devices := protocol.info().get("devices")) is None:
            continue
        generator = devices.get(name, {}).get("waveGeneratorWidget", {})
        found = _PULSE.fullmatch(generator.get("function", ""))
        if found and (found[2] or found[4]):
            start, length = (float(found[k]) * _SECONDS[found[k + 1] or "s"] for k in (1, 3))
            devices = deepcopy(devices)
            function = f"pulse({start:.12g}, {length:.12g},{found[5]})"
            devices[name]["waveGeneratorWidget"]["function"] = function
            protocol.setInfo({"devices": devices})
        return
