"""Measuring the electrode and taking it out of a recording.

`_calibration` measures it with noise, `_fit` finds it in an ordinary sweep, and `bench` has the
checks of a live rig. Start at `_calibration/calibrate.py`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import bench as bench


def __getattr__(name: str) -> Any:
    if name != "bench":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(".bench", __name__)
