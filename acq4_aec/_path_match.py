"""The one test of whether a kernel suits a sampling rate and a signal path."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Protocol

from ._checks import same_setting
from ._errors import PathMismatchError
from .recording import SignalPath

Timing = Literal["if_known", "required", "ignored"]


class Measured(Protocol):
    """A calibration, or the recording that a fit was made from."""

    @property
    def dt(self) -> float: ...

    @property
    def signal_path(self) -> SignalPath: ...


@dataclass(frozen=True)
class Mismatch:
    """How a path differs from the one measured, in words. False if it does not.

    The `rate` stands apart because converting the kernel may mend it. Nothing mends `settings`.
    """

    rate: tuple[str, ...]
    settings: tuple[str, ...]

    def __bool__(self) -> bool:
        return bool(self.rate or self.settings)

    def __str__(self) -> str:
        return "; ".join((*self.rate, *self.settings))

    def refuse(self, subject: str, remedy: str) -> None:
        """Raise `PathMismatchError` if anything differs."""
        if self:
            raise PathMismatchError(f"{subject} belongs to another signal path: {self}. {remedy}.")


def mismatch(
    measured: Measured, path: SignalPath, dt: float | None = None, timing: Timing = "if_known"
) -> Mismatch:
    """Compare `path`, and `dt` (s) if it is given, with those of `measured`.

    A setting that either side does not know passes. A real board's loop is stricter about `timing`
    ("required"), since a tick of misalignment makes it oscillate. A simulation aligns input and
    output alike in every mode ("ignored").
    """
    was = measured.signal_path
    settings = was.differences(replace(path, timing=None) if timing == "ignored" else path)
    if timing == "required" and path.timing and was.timing is None:
        settings.append(f"timing was unknown and is {path.timing}")
    if dt is None or same_setting(dt, measured.dt):
        return Mismatch((), tuple(settings))
    rate = f"sampling rate was {1e-3 / measured.dt:g} kHz and is {1e-3 / dt:g} kHz"
    return Mismatch((rate,), tuple(settings))
