"""The loop's process, as its host starts, hears and ends it.

It is a plain interpreter that talks over its standard streams. `multiprocessing` would run the
user's main script again in it, and with that ACQ4.
"""

from __future__ import annotations

import json
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from .boards import LoopError

Message = tuple[Any, ...]
GONE: Message = ("gone",)

# The pipes are taken off the standard streams before any library loads. What one prints must not
# land among the replies, and on Windows a DLL that looks at a pipe being read waits for that read.
_START = """
import json, os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
pipes = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = json.loads(sys.argv[1])
from acq4_aec.rigs._realtime.subprocess_main import main
main(*pipes)
""".strip().replace("\n", "; ")


class StallTimer:
    """Tells when a counter has stood still for `limit` seconds.

    Time during which the watcher itself did not run counts for little: after the whole machine
    has paused, the other side has had no chance either.
    """

    def __init__(self, limit: float) -> None:
        self._limit, self._waited, self._asked = limit, 0.0, time.monotonic()
        self._seen: object = None

    def exhausted(self, counter: object) -> bool:
        """Note the counter's value. Call this several times a second."""
        elapsed = time.monotonic() - self._asked
        self._asked += elapsed
        self._waited = self._waited + min(elapsed, 0.25) if counter == self._seen else 0.0
        self._seen = counter
        return self._waited > self._limit


def send(stream: IO[bytes], message: Message) -> None:
    """Write one message."""
    stream.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    stream.flush()


def listen(stream: IO[bytes]) -> queue.SimpleQueue[Message]:
    """Return a queue that gets each message from `stream`, and `GONE` at its end."""
    messages: queue.SimpleQueue[Message] = queue.SimpleQueue()

    def relay() -> None:
        # A process that is killed may leave half a message, which fails in any way at all.
        with suppress(Exception), stream:
            while True:
                messages.put(pickle.load(stream))
        messages.put(GONE)

    threading.Thread(target=relay, name="acq4_aec listener", daemon=True).start()
    return messages


class Process:
    """A running loop process. No method blocks on a process that has hung."""

    def __init__(self) -> None:
        # The package's own folder is added for installs that are found by an import hook.
        paths = [*(os.path.abspath(p) for p in sys.path), str(Path(__file__).parents[3])]
        # Out of the console's reach: Ctrl+C, or closing it, ends the host and not both.
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
            apart = {"creationflags": flags}
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `end`)
        try:
            self._child = subprocess.Popen(
                [sys.executable, "-c", _START, json.dumps(paths)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                **apart,
            )
        except OSError as error:
            self._log.close()
            raise LoopError(f"The loop's process could not be started: {error}.") from error
        assert self._child.stdout is not None
        self.pid = self._child.pid
        self._replies = listen(self._child.stdout)
        self._requests: queue.SimpleQueue[Message] = queue.SimpleQueue()
        threading.Thread(target=self._relay, name="acq4_aec sender", daemon=True).start()

    def _relay(self) -> None:
        assert self._child.stdin is not None
        with suppress(OSError), self._child.stdin as stream:
            while (message := self._requests.get()) is not GONE:
                send(stream, message)

    @property
    def alive(self) -> bool:
        """Whether it has not ended."""
        return self._child.poll() is None

    def send(self, *message: Any) -> None:
        """Queue a request."""
        self._requests.put(message)

    def receive(self, timeout: float) -> Message | None:
        """Return the next reply, `GONE` if there will be none, or None after `timeout` (s)."""
        try:
            return self._replies.get(timeout=timeout)
        except queue.Empty:
            return None

    def end(self, grace: float = 0.0) -> str:
        """Let it leave for `grace` (s), then kill it. Return its exit status and last words."""
        self._requests.put(GONE)
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(grace)
        self._child.kill()
        with suppress(subprocess.TimeoutExpired):  # A process stuck in a driver may not die.
            self._child.wait(2.0)
        words = ""
        if not self._log.closed:
            with self._log as log:
                log.seek(0)
                words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        return f"exit status {self._child.returncode}" + (f": {words[:300]}" if words else "")


@contextmanager
def raised_priority() -> Iterator[bool]:
    """Put the calling thread ahead of ordinary work for a block, and yield whether that worked.

    The real-time classes are left alone. A thread that polls in them starves the driver's own
    threads on Windows, and Linux stops it for 50 ms in every second.
    """
    if sys.platform == "win32":
        import ctypes

        kernel, high, time_critical = ctypes.windll.kernel32, 0x80, 15
        process, thread = ctypes.c_void_p(-1), ctypes.c_void_p(-2)  # "the current one"
        usual = kernel.GetPriorityClass(process), kernel.GetThreadPriority(thread)
        raised = kernel.SetPriorityClass(process, high)
        try:
            yield bool(kernel.SetThreadPriority(thread, time_critical) and raised)
        finally:  # The class is the whole process's, which compiles and saves between sweeps.
            kernel.SetThreadPriority(thread, usual[1])
            kernel.SetPriorityClass(process, usual[0])
        return
    niceness, raised = os.getpriority(os.PRIO_PROCESS, 0), False
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, -15)
        raised = True
    try:
        yield raised
    finally:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, 0, niceness)
