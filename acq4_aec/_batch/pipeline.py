"""The one way through many sweeps: each is read and worked on, and none can cost the others."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from .._errors import AECError, CancelledError
from .._findings import Finding, failed
from .._progress import Progress, ShareDone

Where = TypeVar("Where")
Data = TypeVar("Data")
Result = TypeVar("Result")

_UNEXPECTED = "unexpected"
# These codes cover many causes, so findings are counted together only if their words agree too.
_GENERAL = ("no_result", _UNEXPECTED, "file")


@dataclass(frozen=True)
class Processed(Generic[Where, Data, Result]):
    """One sweep's `result`, or its `error` with the `data` if that could be read."""

    where: Where
    data: Data | None
    result: Result | None
    error: AECError | None


def each_sweep(
    sweeps: Sequence[Where],
    read: Callable[[Where], Data],
    work: Callable[[Where, Data, ShareDone], Result],
    progress: Progress,
) -> Iterator[Processed[Where, Data, Result]]:
    """Yield what becomes of each sweep. Only `CancelledError`, from `progress`, ends it early."""
    for done, where in enumerate(sweeps):

        def advance(share: float, done: int = done) -> None:
            stage = f"sweep {done + 1} of {len(sweeps)}" if len(sweeps) > 1 else ""
            progress(stage, (done + share) / len(sweeps))

        data = result = error = None
        advance(0.0)
        try:
            data = read(where)
            result = work(where, data, advance)
        except CancelledError:
            raise
        except AECError as refusal:
            error = refusal
        except Exception as fault:
            logging.getLogger(__name__).exception("A sweep could not be processed")
            message = f"{type(fault).__name__}: {fault}. The log has the details."
            error = AECError(message, code=_UNEXPECTED)
        yield Processed(where, data, result, error)


def findings_of(error: AECError) -> tuple[Finding, ...]:
    """Return an error's own findings, or else one that has its message."""
    code = _UNEXPECTED if error.code == _UNEXPECTED else "no_result"
    return tuple(getattr(error, "findings", ())) or (Finding(code, "error", str(error)),)


def tally(findings: Mapping[int, Sequence[Finding]]) -> list[Finding]:
    """Return the first finding of each kind, with the numbers of the sweeps that have one.

    An error becomes a warning unless every sweep failed.
    """
    kinds: dict[tuple[str, str], tuple[Finding, list[int]]] = {}
    for sweep, found in findings.items():
        for finding in found:
            cause = re.sub(r"\d+", "", finding.message) * (finding.code in _GENERAL)
            kinds.setdefault((finding.code, cause), (finding, []))[1].append(sweep)
    hopeless = all(map(failed, findings.values()))
    tallies = []
    for first, sweeps in kinds.values():
        listed = ", ".join(map(str, sweeps[:8])) + ", …" * (len(sweeps) > 8)
        where = f"Sweep {listed}" if len(sweeps) == 1 else f"Sweeps {listed}; in the first"
        severity = "warning" if first.severity == "error" and not hopeless else first.severity
        tallies.append(Finding(first.code, severity, f"{where}: {first.message}"))
    return tallies
