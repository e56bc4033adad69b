"""The stationary, spike-free part of a sweep, its spectrum, and the checks' shared arguments."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import get_window

from ..._checks import Array, finite, not_negative
from ..._errors import InputError
from ..._findings import Finding
from ...recording import Recording
from .._passive_cell import PassiveCell, cell_values
from .._spikes.detect import detect_spikes
from .._spikes.peaks import Mask
from .signal_chain import SignalChain

HIGHEST = 1e3  # Hz up to which spectra are judged, as in Brette et al. 2008
SPECTRUM_ERROR = 2.0  # dB allowed; two and a half times the scatter of a band, given below
# The time (s) left out before and after; a judgement, and the second is at least 3 τm.
# S left out before and after; a judgement, and the second is at least 3 τm.
_AROUND_SPIKE = (5e-3, 30e-3)
_BAND_SAMPLES = 30  # independent values in a band, which then scatters by 0.8 dB
_LARGEST = {"S": (1e-4, "20 nS is 20e-9"), "V": (0.3, "-75 mV is -0.075")}
_LARGEST |= {"A": (1e-5, "100 pA is 1e-10"), "s": (1.0, "3 ms is 3e-3")}


def in_si(unit: str, **values: Any) -> dict[str, float]:
    """Return `values` as floats, or raise if one cannot be in the SI `unit`."""
    largest, example = _LARGEST[unit]
    for name, value in values.items():
        if abs((finite if unit in "VA" else not_negative)(name, value)) > largest:
            raise InputError(f"{name} is {value:g}, too large for SI units: {example}.")
    return {name: float(value) for name, value in values.items()}


@dataclass(frozen=True)
class StationarySegment:
    """Part of a sweep; `usable` is false around spikes."""

    voltage: Array
    current: Array
    usable: Mask
    dt: float
    span: tuple[float, float]
    findings: tuple[Finding, ...]

    @classmethod
    def of(
        cls, recording: Recording, start: float, stop: float | None, tau: float, least: float
    ) -> StationarySegment:
        """Take `start` to `stop` (s), less five times `tau` to settle; `least` (s) must remain."""
        dt, start = recording.dt, not_negative("start", start)
        stop = recording.duration if stop is None else min(finite("stop", stop), recording.duration)
        first, last = round((start + 5 * tau) / dt), round(stop / dt)
        if (last - first) * dt < (least := max(least, 200 * dt)):
            raise InputError(
                f"The stimulus lasts {max(stop - start, 0):.3g} s, and this check needs "
                f"{least + 5 * tau:.3g} s on this cell. Record for longer."
            )
        spikes = detect_spikes(recording)
        usable: NDArray[np.bool_] = np.ones(len(recording), bool)
        before, after = round(_AROUND_SPIKE[0] / dt), round(max(_AROUND_SPIKE[1], 3 * tau) / dt)
        for index in spikes.indices:
            usable[max(index - before, 0) : index + after] = False
        usable = usable[first:last]
        findings = [finding for finding in spikes.findings if finding.code == "uncompensated"]
        if not usable.all():
            seen = f"Spikes or oscillations take up {1 - usable.mean():.0%} of the stretch"
            remedy = "The theory is for a passive cell: hyperpolarise it or weaken the stimulus."
            if usable.mean() < 0.5 or usable.sum() * dt < least:
                raise InputError(f"{seen}, which leaves too little. {remedy}")
            findings.append(Finding("spiking", "warning", f"{seen} and are left out. {remedy}"))
        voltage, current = recording.voltage[first:last], recording.current[first:last]
        return cls(voltage, current, usable, dt, (start, stop), tuple(findings))

    @property
    def values(self) -> Array:
        """The usable samples of the potential (V)."""
        return self.voltage[self.usable]

    @property
    def duration(self) -> float:
        """The usable time (s)."""
        return float(self.usable.sum()) * self.dt

    def settings(self, cell: PassiveCell, chain: SignalChain, **stimulus: Any) -> dict[str, Any]:
        """Return what a check was computed from, as built-in values."""
        start, stop = self.span
        return {
            "cell": cell_values(cell),
            "chain": asdict(chain),
            "start": start,
            "stop": stop,
        } | stimulus

    def histogram(self) -> dict[str, Array]:
        """Return the distribution of the potential, for drawing."""
        density, edges = np.histogram(self.values, 60, density=True)
        return {"edges": edges, "density": density}


class Spectrum:
    """Welch's one-sided spectra of a stretch, and bands wide enough to compare them in."""

    def __init__(self, stretch: StationarySegment, tau: float) -> None:
        dt = stretch.dt
        length = min(round(max(0.2, 20 * tau) / dt), stretch.voltage.size // 4)
        spoiled = np.append(0, np.cumsum(~stretch.usable))
        while True:  # shorten the segments until enough of them fit between the spikes
            starts = np.arange(0, stretch.voltage.size - length + 1, length // 2)
            starts = starts[spoiled[starts + length] == spoiled[starts]]
            if starts.size * length >= stretch.usable.sum() or length < 64:
                break
            length //= 2
        window = get_window("hann", length)

        def transform(values: Array) -> NDArray[np.complex128]:
            cut = np.lib.stride_tricks.sliding_window_view(values, length)[starts]
            cut -= cut.mean(axis=1, keepdims=True)
            # Taking off each segment's mean spoils the two lowest bins.
            return np.fft.rfft(cut * window)[:, 2:-1] * np.sqrt(2 * dt / (window @ window))

        v, i = transform(stretch.voltage), transform(stretch.current)
        self.frequencies: Array = np.fft.rfftfreq(length, dt)[2:-1].astype(np.float64)
        self.voltage: Array = np.mean(np.abs(v) ** 2, axis=0) + 1e-40
        self.current: Array = np.mean(np.abs(i) ** 2, axis=0) + 1e-80
        explained = np.abs(np.mean(v * i.conj(), axis=0)) ** 2 / self.current
        self.incoherent: Array = (
            np.maximum(self.voltage - explained, 0) * starts.size / max(starts.size - 1, 1)
        )
        fewest = int(np.ceil(_BAND_SAMPLES * 2 / starts.size))
        edges = [0]
        while (edge := edges[-1] + max(fewest, round(0.26 * (edges[-1] + 2)))) <= v.shape[
            1
        ] - fewest:
            edges.append(edge)
        self._edges = np.array([*edges, v.shape[1]])
        self.centres = self.bands(self.frequencies)
        self.judged: Mask = self.centres <= max(min(HIGHEST, 0.25 / dt), self.centres[0])

    def bands(self, values: Array) -> Array:
        """Average `values`, one for each frequency, in bands of a third of an octave or more."""
        return np.add.reduceat(values, self._edges[:-1]) / np.diff(self._edges)

    def error(self, predicted: Array) -> float:
        """Return the RMS over the judged bands of measured against `predicted` power (dB)."""
        ratio = self.bands(self.voltage / predicted)[self.judged]
        return float(np.sqrt(np.mean((10 * np.log10(ratio)) ** 2)))

    def curves(self, **predicted: Array) -> dict[str, Array]:
        """Return the measured spectrum and the `predicted` ones in bands, for drawing."""
        spectra = {"spectrum": self.voltage, **predicted}
        banded = {name: self.bands(values) for name, values in spectra.items()}
        return {"frequencies": self.centres, "judged": self.judged.astype(float), **banded}
