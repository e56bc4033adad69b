"""What passes between the dock and the sweeps of one run, which are on another thread."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from ..._errors import InputError
from ..._progress import Progress
from ...electrode._calibration.result import Calibration
from .command import SweepCommand


class RunState:
    """The dock puts one in each command of a run, and reads it from its timer.

    Parameters
    ----------
    cancelled : callable
        Whether Stop has been pressed.
    halt : callable
        Drops the rest of the sequence or loop.

    Attributes
    ----------
    commands : list of dict
        Those of a run whose sweeps have yet to be judged together.
    stage : tuple or None
        A few words and the share done, while a sweep is being prepared.
    running : DynamicClampTask or None
    finished : deque
        The newest sweep that has not been shown, with its electrodes, its findings, and whether
        the user merely stopped it.
    problem : str
        Why the run was refused, or failed.
    """

    def __init__(self, cancelled: Callable[[], bool], halt: Callable[[], None]) -> None:
        self.cancelled, self.halt = cancelled, halt
        self.commands: list[dict[str, Any]] = []
        self.stage: tuple[str, float] | None = None
        self.running: Any = None
        self.finished: deque[tuple[Any, ...]] = deque(maxlen=1)
        self.problem = ""
        self._approved: dict[int, tuple[dict[str, Any], Any, dict[str, int]]] = {}

    def judge(
        self,
        read: Callable[[Any], SweepCommand],
        calibrations: Sequence[Calibration | None],
        duration: float,
        progress: Progress,
    ) -> None:
        """Raise, before the first sweep of a sequence, if any of its sweeps would be refused.

        Each gets its seeds here, so that it need not be judged again when its turn comes.
        """
        commands, self.commands = self.commands, []
        for n, command in enumerate(commands if len(commands) > 1 else ()):
            progress(f"Checking sweep {n + 1} of {len(commands)}", n / len(commands))
            try:
                request = read(command)
                controller = request.controller(calibrations)
                if not controller.settings["allow_unstable"]:
                    controller.require_stable(duration)
            except InputError as error:
                raise type(error)(f"Sweep {n + 1} of {len(commands)}: {error}") from None
            if not request.has_waveforms:  # A file may have changed by then.
                terms = (*calibrations, duration)
                self._approved[id(command)] = command, terms, controller.seeds

    def seeds_for(
        self, command: dict[str, Any], calibrations: Sequence[Calibration | None], duration: float
    ) -> dict[str, int] | None:
        """Return, once, the seeds with which `command` was found stable on these terms."""
        _, terms, seeds = self._approved.pop(id(command), (None, None, None))
        return seeds if terms == (*calibrations, duration) else None
