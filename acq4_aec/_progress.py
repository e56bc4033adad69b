"""Reporting the progress of long work, and stopping it."""

from collections.abc import Callable

from ._errors import CancelledError

Progress = Callable[[str, float], None]


def stop_if(cancelled: Callable[[], bool] | None) -> None:
    if cancelled is not None and cancelled():
        raise CancelledError
