"""A current step's times, stored where ACQ4's analysis looks for them.

IVCurve's reader takes them from the protocol's description, and not from the command. It cannot
evaluate a function with ``100*ms``, a parameter or a sum in it, but it first tries the form that
the waveform generator's simple mode writes.
"""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np

from .._checks import Array

_MOST_EDGES = 20  # a step with test pulses around it has fewer; noise and ramps have far more


def step_window(wave: Array, dt: float, holding: float) -> tuple[float, float] | None:
    """Return when a command's step starts and stops (s), or None if it has none.

    Of several, it is the one in the middle, where the reader takes its level, or else the longest.
    """
    edges = np.flatnonzero(np.diff(wave)) + 1
    if not 0 < edges.size <= _MOST_EDGES:
        return None
    base = min(wave[0], wave[-1], key=lambda level: abs(level - holding))
    parts = zip((0, *edges), (*edges, wave.size), strict=True)
    steps = [(start, stop) for start, stop in parts if wave[start] != base]
    start, stop = max(steps, key=lambda s: (s[0] <= wave.size // 2 < s[1], s[1] - s[0]))
    return float(start * dt), float(stop * dt)


def describe_step(
    folder: Any, name: str, window: tuple[float, float], end: float, *, replace: bool = True
) -> None:
    """Enter clamp `name`'s step in the description of the protocol that the sweep `folder` is of.

    `end` is the time of the last sample (s). The rest of the description stays as it is.
    """
    # The reader takes a step that outlasts the sweep to be in milliseconds.
    start, stop = (min(time, end - 1e-9) for time in window)
    times = {"start": start, "length": stop - start}
    pulse = {key: {"value": round(float(time), 10)} for key, time in times.items()}
    for protocol in (folder, folder.parent()):
        if not protocol.isManaged() or (devices := protocol.info().get("devices")) is None:
            continue
        described = deepcopy(devices)
        generator = described.setdefault(name, {"mode": "IC"}).setdefault("waveGeneratorWidget", {})
        if "stimuli" not in generator or (replace and generator.get("advancedMode", True)):
            generator["stimuli"] = {"Pulse": pulse}
        if described != devices:
            protocol.setInfo({"devices": described})
        return
