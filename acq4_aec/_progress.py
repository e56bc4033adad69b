"""Reporting the progress of long work, and stopping it."""

from collections.abc import Callable

from ._errors import CancelledError

# Takes a few words and the share of the work done. It may raise to give up.
Progress = Callable[[str, float], object]
# The same for a single stage, which needs no words.
ShareDone = Callable[[float], object]
Cancelled = Callable[[], bool]


def silent(words: str, share: float) -> None:
    """Show no progress."""


def stop_if(cancelled: Cancelled | None) -> None:
    """Raise `CancelledError` if `cancelled` says so."""
    if cancelled is not None and cancelled():
        raise CancelledError
