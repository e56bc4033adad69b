"""Keeping Ctrl+C from breaking into work that must be finished."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interrupts_deferred(pressed: Callable[[], object] | None = None) -> Iterator[None]:
    """Let Ctrl+C take effect only at the end of the block. Each press calls `pressed` at once.

    Inside another such block this does nothing, nor off the main thread, which gets no signals.
    """
    usual: Any = signal.getsignal(signal.SIGINT)
    main = threading.current_thread() is threading.main_thread()
    if not main or not callable(usual) or isinstance(usual, _Deferring):
        yield
        return
    signal.signal(signal.SIGINT, handler := _Deferring(pressed))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if handler.due:
        usual(signal.SIGINT, None)


class _Deferring:
    def __init__(self, pressed: Callable[[], object] | None) -> None:
        self.due, self._pressed = False, pressed

    def __call__(self, *_: object) -> None:
        self.due = True
        if self._pressed is not None:
            self._pressed()
