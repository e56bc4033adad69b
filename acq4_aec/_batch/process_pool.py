"""Running jobs in spawned processes, so that a crash costs one job and not the rest.

The pools of the standard library abandon, or wait for ever on, the job of a worker that dies.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from .._errors import AECError

_MOST_WORKERS = 60  # Windows waits on at most 63 handles at once.


def cores() -> int:
    """Return the number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_jobs(
    work: Callable[[Any], Any], jobs: Sequence[Any], count: int
) -> Generator[tuple[int, Any, str], None, None]:
    """Yield (position, result, "") as each job ends, or (position, None, why it failed).

    `work` is a function of a module. Closing the iterator ends the `count` workers.
    """
    waiting = list(enumerate(jobs))[::-1]
    busy: dict[Any, tuple[_Worker, int]] = {}
    idle: list[_Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < min(count, _MOST_WORKERS):
                worker = idle.pop() if idle else _Worker(work)
                position, job = waiting.pop()
                busy[worker.pipe] = worker, position
                with suppress(OSError):  # A dead worker is noticed when its answer is awaited.
                    worker.pipe.send(job)
            # With a timeout, because Ctrl+C does not end an endless wait on Windows.
            for pipe in wait(list(busy), timeout=0.5):
                worker, position = busy.pop(pipe)
                try:
                    result, failure = worker.pipe.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    worker.process.join(2)
                    result, failure = (
                        None,
                        (
                            f"Its process crashed (exit code {worker.stop()}). The file may be "
                            "damaged, or memory ran out: try it alone, or with fewer --jobs."
                        ),
                    )
                yield position, result, failure
    finally:
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.stop()


class _Worker:
    def __init__(self, work: Callable[[Any], Any]) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(work, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> int | None:
        self.pipe.close()
        self.process.terminate()
        self.process.join()
        return self.process.exitcode


def _serve(work: Callable[[Any], Any], pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl+C.
    with suppress(EOFError, OSError):
        while True:
            job = pipe.recv()
            try:
                answer = work(job), ""
            except AECError as error:
                answer = None, str(error)
            except Exception as error:  # No file may stop the others.
                answer = None, f"Unexpected {type(error).__name__}: {error}"
            pipe.send(answer)
