"""The result of `estimate_conductances`, and its stored form."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._checks import finite
from ..._errors import FileError, InputError
from ..._findings import Finding
from ..._frozen import FrozenMap
from ..._version import __version__
from ...recording import Recording, require_recording
from .._passive_cell import PassiveCell, cell_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELS = {"ge0": "ge0", "gi0": "gi0", "sigma_e": "σe", "sigma_i": "σi"}
_KIND, _VERSION = "conductance_estimate", 1
_WITH_INTERVALS = (*LABELS, "total_conductance")
_NUMBERS = (*_WITH_INTERVALS, "noise", "current_ratio", "time_step")


class EstimateError(InputError):
    """A trace from which no conductances can be had. `findings` holds the reason, with its code."""

    def __init__(self, findings: tuple[Finding, ...]) -> None:
        self.findings = findings
        super().__init__(findings)

    def __str__(self) -> str:
        return " ".join(finding.message for finding in self.findings)


def refusal(code: str, message: str) -> EstimateError:
    """Return the error for one reason."""
    return EstimateError((Finding(code, "error", message),))


def checksum(recording: Recording) -> str:
    """Identify a voltage trace, in single precision so that storing it makes no difference."""
    return f"{len(recording)}:{zlib.crc32(recording.voltage.astype('<f4').tobytes()):08x}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConductanceEstimate:
    """The synaptic conductances behind one trace. Made by `estimate_conductances`.

    Attributes
    ----------
    ge0, gi0, sigma_e, sigma_i : float
        Mean and SD of the excitatory and the inhibitory conductance (S).
    total_conductance : float
        Leak included, as given or as estimated (S).
    intervals : mapping
        The 95% confidence interval (low, high) of each of those five, by name. The cell, the
        synapses' constants and a given input resistance are taken as exact.
    noise : float
        The recording noise, as the SD of white noise on each sample (V): rough where a filter has
        coloured it, and zero for the paper's method.
    current_ratio : float
        The mean inhibitory current over the leak current, in size.
    time_step : float
        The blocks in which the trace was fitted (s).
    stretches : tuple of (float, float)
        Start and end of each part that was used (s).
    cell : PassiveCell
    settings : mapping
        ``estimate_conductances(recording, cell, **settings)`` gives this result again.
    findings : tuple of Finding
    recording : Recording or None
        None if the result was loaded without it.

    Notes
    -----
    The intervals of σe and σi allow for not knowing what happens within one sample, so that of σe
    is on the wide side. In a firing cell all of them are too narrow.
    """

    ge0: float
    gi0: float
    sigma_e: float
    sigma_i: float
    total_conductance: float
    intervals: Mapping[str, tuple[float, float]]
    noise: float
    current_ratio: float
    time_step: float
    stretches: tuple[tuple[float, float], ...]
    cell: PassiveCell
    settings: Mapping[str, Any]
    findings: tuple[Finding, ...] = ()
    recording: Recording | None = None
    # The prediction errors' spectrum: (frequency, power, count) for each band.
    _spectrum: tuple[tuple[float, ...], ...] = ()
    _checksum: str = ""

    def __post_init__(self) -> None:
        self.__dict__.update(intervals=FrozenMap(self.intervals), settings=FrozenMap(self.settings))

    @property
    def method(self) -> str:
        """Either "kalman" or "paper"."""
        return str(self.settings["method"])

    @property
    def input_resistance(self) -> float:
        """One over the total conductance (Ω)."""
        return 1 / self.total_conductance

    @property
    def duration(self) -> float:
        """The length of trace that was used (s)."""
        return sum(end - start for start, end in self.stretches)

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the recording as finite built-in values, in SI units.

        Returns
        -------
        dict
        """
        stored = {
            "kind": _KIND,
            "version": _VERSION,
            "acq4_aec": __version__,
            **{name: getattr(self, name) for name in _NUMBERS},
            "intervals": dict(self.intervals),
            "cell": cell_values(self.cell),
            "settings": dict(self.settings),
            "findings": [asdict(finding) for finding in self.findings],
            "stretches": self.stretches,
            "error_spectrum": self._spectrum,
            "checksum": self._checksum,
        }
        return dict(json.loads(json.dumps(stored, allow_nan=False)))

    @classmethod
    def from_dict(
        cls, stored: Mapping[str, Any], recording: Recording | None = None
    ) -> ConductanceEstimate:
        """Rebuild a result from `to_dict`; with its `recording`, which is checked, if given.

        Returns
        -------
        ConductanceEstimate
        """
        if not isinstance(stored, Mapping) or stored.get("kind") != _KIND:
            raise FileError("This is not a stored conductance estimate. Name one that was saved.")
        try:
            if stored["version"] > _VERSION:
                raise FileError(
                    f"The estimate has format version {stored['version']}, newer than version "
                    f"{_VERSION}, which this release reads. Upgrade acq4_aec."
                )
            settings = {**stored["settings"], "method": stored["settings"]["method"]}
            result = cls(
                **{name: finite(name, stored[name]) for name in _NUMBERS},  # type: ignore[arg-type]
                intervals={name: _pair(stored["intervals"][name]) for name in _WITH_INTERVALS},
                stretches=tuple(map(_pair, stored["stretches"])),
                cell=PassiveCell(**stored["cell"]),
                settings={**settings, "spike_window": _pair(settings["spike_window"])},
                findings=tuple(Finding(**finding) for finding in stored["findings"]),
                recording=recording,
                _spectrum=tuple(tuple(map(float, band)) for band in stored["error_spectrum"]),
                _checksum=stored["checksum"],
            )
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise FileError(
                f"The stored estimate is damaged ({type(error).__name__}: {error}). "
                "Estimate the conductances again."
            ) from None
        if recording is not None and checksum(require_recording(recording)) != result._checksum:
            raise InputError(
                "This estimate was made from another voltage trace. Give the sweep that it came "
                "from, compensated in the same way, or none."
            )
        return result

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write `to_dict` as a JSON file, atomically, and return its path.

        Returns
        -------
        Path
            The file that was written.
        """
        from ...io._files import source_files, write_atomically

        inputs = [] if self.recording is None else source_files(self.recording.provenance)
        content = json.dumps(self.to_dict(), indent=2).encode("ascii")
        return write_atomically(path, content, overwrite=overwrite, inputs=inputs)

    @classmethod
    def load(
        cls, path: str | PathLike[str], recording: Recording | None = None
    ) -> ConductanceEstimate:
        """Read what `save` wrote. See `from_dict`.

        Returns
        -------
        ConductanceEstimate
        """
        from ...io._files import existing_file, reading

        with reading(file := existing_file(path), "conductance estimate"):
            stored = json.loads(file.read_text(encoding="utf-8"))
        return cls.from_dict(stored, recording)

    def plot(self) -> Figure:
        """Draw the trace, the conductances and the quality of the fit; return the figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.conductances import conductance_figure

        return conductance_figure(self)

    def _rows(self) -> dict[str, str]:
        """Return the values as people read them."""
        rows = {}
        for name, label in {**LABELS, "total_conductance": "Total"}.items():
            low, high = (end * 1e9 for end in self.intervals[name])
            note = "given" if low == high else f"{low:.1f} to {high:.1f}"
            rows[label] = f"{getattr(self, name) * 1e9:.1f} nS ({note})"
        return rows

    def __repr__(self) -> str:
        values = [f"{label} {getattr(self, name) * 1e9:.1f}" for name, label in LABELS.items()]
        codes = ", ".join(finding.code for finding in self.findings) or "no findings"
        return (
            f"<ConductanceEstimate: {', '.join(values)} nS, from {self.duration:.3g} s, "
            f"{self.method}, {codes}>"
        )


def _pair(values: Any) -> tuple[float, float]:
    first, second = values
    return finite("A stored value", first), finite("A stored value", second)
