"""The result of the calibration-free fit, and compensation with it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array, finite
from ..._errors import InputError, PathMismatchError
from ..._findings import Finding
from ..._frozen import FrozenMap
from ..._json import plain
from ..._path_match import mismatch
from ...recording import Recording, require_recording
from .._artefacts import robust_sd
from .._calibration.result import Calibration
from .._compensation import response, subtracted
from .._full_kernel import KERNEL_LENGTH
from .._kernel import Kernel
from .._models.network import stored_circuit
from .._spike_restoration import filtered_away
from .chain import Chain
from .models import FitModel, NetworkModel
from .segment import FitSegment
from .window import Window

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FADE = 0.05  # longest time on each side of an edge over which two windows are blended (s)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ElectrodeFit:
    """An electrode and a cell over time, one value to a window. Made by `fit_electrode`.

    A window that cannot determine the electrode has NaN for every value.

    Attributes
    ----------
    recording : Recording
        The raw recording that was fitted.
    settings : mapping
        The window, p, model, electrode and amplifier.
    findings : tuple of Finding
    """

    recording: Recording
    settings: Mapping[str, Any]
    findings: tuple[Finding, ...]
    _model: FitModel
    _chain: Chain
    _edges: tuple[int, ...]
    _windows: tuple[Window, ...]
    _sweeps: int  # how many were fitted together

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", FrozenMap(self.settings))

    @property
    def times(self) -> Array:
        """The middle of each window (s)."""
        return np.convolve(self._edges, [0.5, 0.5], "valid") * self.recording.dt

    @property
    def determined(self) -> NDArray[np.bool_]:
        """Whether each window could determine the electrode."""
        return np.array([not window.problem for window in self._windows])

    @property
    def electrode_resistance(self) -> Array:
        """Re (Ω), net of any bridge balance."""
        return (
            self._series([w.passive.electrode_resistance for w in self._windows])
            + self._chain.added_resistance
        )

    @property
    def resistance_uncertainty(self) -> Array:
        """Standard error of Re (Ω) from noise, and from telling electrode from cell."""
        return self._series([w.uncertainty for w in self._windows])

    @property
    def electrode_tau(self) -> Array:
        """τe (s)."""
        return self._series([w.passive.electrode_tau for w in self._windows])

    @property
    def membrane_resistance(self) -> Array:
        """Rm (Ω): of the passive cell that best stands for this one, firing or not."""
        return self._series([w.passive.membrane_resistance for w in self._windows])

    @property
    def membrane_tau(self) -> Array:
        """τm (s)."""
        return self._series([w.passive.membrane_tau for w in self._windows])

    @property
    def parameters(self) -> dict[str, Array]:
        """The model's own parameters by name, in SI units."""
        found = [self._model.parameters(window.values) for window in self._windows]
        return {name: self._series([each[name] for each in found]) for name in found[0]}

    @property
    def delay(self) -> float:
        """Lag of the amplifier, its filter and the converters (s)."""
        return self._chain.delay + self._chain.filter_delay

    def compensate(
        self, recording: Recording | None = None, *, restore_spikes: bool = False
    ) -> Recording:
        """Return a copy of the fitted recording whose voltage is the membrane potential.

        Neighbouring windows are blended across their edge, so the trace has no steps.

        Parameters
        ----------
        recording : Recording, optional
            The one that was fitted, by default. For another sweep use `calibration`.
        restore_spikes : bool
            Also undo the electrode's low-pass filtering of the cell's own fast events. Slopes
            within the noise are left alone, so the trace between spikes gets no noisier.

        Returns
        -------
        Recording
        """
        recording = self._matching(self.recording if recording is None else recording)
        size, drop = len(recording), np.zeros(len(recording))
        fade = min(round(_FADE / recording.dt), int(np.diff(self._edges).min()) // 4)
        rise = np.sin(np.linspace(0, np.pi / 2, 2 * fade + 2)[1:-1]) ** 2
        edges = self._edges if len(self._windows) > 1 else (0, size)
        for (start, stop), source in zip(pairwise(edges), self._sources, strict=True):
            stretch = FitSegment(recording, max(start - fade, 0), min(stop + fade, size))
            values = self._windows[source].values
            part = stretch.response(self._model, values, self._chain, electrode=True)
            if restore_spikes:
                own = stretch.voltage - stretch.response(self._model, values, self._chain)
                lag = self._model.spike_lag(values, stretch.holding)
                part -= filtered_away(own, stretch.dt, lag)
            if start > 0:
                part[: rise.size] *= rise
            if stop < size:
                part[part.size - rise.size :] *= rise[::-1]
            drop[stretch.start : stretch.stop] += part
        return subtracted(recording, drop, **self._record(), restore_spikes=bool(restore_spikes))

    def calibration(self, time: float | None = None) -> Calibration:
        """Return the electrode as a `Calibration`, for other sweeps or for the dynamic clamp.

        It is that of the window at `time` (s); by default the last one that was determined.

        Returns
        -------
        Calibration
        """
        index = self._index(time)
        window, dt = self._windows[index], self.recording.dt
        stretch = FitSegment(self.recording, *self._edges[index : index + 2])
        full, electrode = (self._kernel(window, stretch.holding, part) for part in (False, True))
        left = stretch.voltage - response(full, stretch.current, stretch.current[0])[stretch.own]
        circuit = {}
        if isinstance(self._model, NetworkModel):
            circuit = stored_circuit(self._model.network(window.values))
        message = (
            f"The kernel is that of a circuit fitted from {stretch.start * dt:g} to "
            f"{stretch.stop * dt:g} s of an ordinary recording, not a measured one. Before a large "
            "dynamic-clamp conductance, calibrate with noise."
        )
        kept = [f for f in self.findings if f.code not in ("undetermined", "clipped")]
        return Calibration(
            _electrode=electrode,
            _full=full,
            _circuit=circuit,
            resistance_uncertainty=window.uncertainty,
            electrode_tau=window.passive.electrode_tau,
            membrane_resistance=window.passive.membrane_resistance,
            membrane_tau=window.passive.membrane_tau,
            resting_potential=float(np.median(left)),
            delay=self.delay,
            noise=robust_sd(left),
            holding=stretch.holding,
            method="fit",
            settings={name: self.settings[name] for name in ("electrode", "amplifier")},
            findings=(*kept, Finding("fitted", "info", message)),
            signal_path=self.recording.signal_path,
            recording=Recording(
                stretch.voltage,
                stretch.current[stretch.own],
                dt,
                holding=stretch.current[stretch.history - 1],
                signal_path=self.recording.signal_path,
                provenance={**self.recording.provenance, "fit": plain(self.settings)},
            ),
        )

    def plot(self) -> Figure:
        """Draw the traces and the values over time, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.fit import fit_figure

        return fit_figure(self)

    def _series(self, values: list[float]) -> Array:
        return np.where(self.determined, values, np.nan)

    @cached_property
    def _sources(self) -> list[int]:
        """For each window, the nearest one that was determined."""
        good = np.flatnonzero(self.determined)
        return [int(good[np.abs(good - index).argmin()]) for index in range(len(self._windows))]

    def _index(self, time: float | None) -> int:
        if time is None:
            return self._sources[-1]
        if not 0 <= finite("time", time) <= self.recording.duration:
            raise InputError(
                f"time is {time:g} s, outside the {self.recording.duration:g} s fitted."
            )
        index = int(np.searchsorted(self._edges[1:-1], time / self.recording.dt, side="right"))
        if problem := self._windows[index].problem:
            raise InputError(
                f"The window at {time:g} s did not determine the electrode: {problem}. "
                f"The nearest that did is at {self.times[self._sources[index]]:g} s."
            )
        return index

    def _matching(self, recording: Recording) -> Recording:
        fitted, recording = self.recording, require_recording(recording).uncompensated()
        path = mismatch(fitted, recording.signal_path, recording.dt)
        found = [*path.rate, *path.settings]
        if len(recording) != len(fitted) and len(self._windows) > 1:
            found.append(f"the length was {fitted.duration:g} s and is {recording.duration:g} s")
        if found:
            raise PathMismatchError(
                f"This fit belongs to another recording: {'; '.join(found)}. "
                "Fit this one, or use fit.calibration().compensate(recording)."
            )
        return recording

    def _kernel(self, window: Window, holding: float, electrode: bool) -> Kernel:
        """The response to a small pulse: taps, then the rest of the resistance as the tail."""
        dt, passive = self.recording.dt, window.passive
        lead = max(math.ceil(-self._chain.delay / dt - 1.02), -self._chain.unmodelled_from, 0)
        fast = max(self.delay, 0) + 3 * self._chain.filter_delay + 10 * passive.electrode_tau
        count = math.ceil((fast if electrode else max(fast, KERNEL_LENGTH)) / dt)
        count += lead + len(self._chain.unmodelled) + 4
        if electrode and self._model.name != "rc":
            count = max(count, round(KERNEL_LENGTH / 2 / dt))
        current = np.full(count + lead + 4, holding)
        current[lead + 2] += 1e-12
        voltage = self._model.respond(window.values, self._chain, current, dt, electrode=electrode)
        taps = (voltage[2 : count + 2] - voltage[0]) / 1e-12
        total = passive.electrode_resistance + self._chain.added_resistance
        total += 0.0 if electrode else passive.membrane_resistance
        charged = passive.membrane_resistance * passive.electrode_tau / passive.electrode_resistance
        decay = math.exp(-dt / max(passive.membrane_tau + charged, dt))
        return Kernel(taps, dt, (total - taps.sum()) * (1 - decay), decay, lead)

    def _record(self) -> dict[str, Any]:
        """The fit as finite built-in values, to be stored with a compensated trace."""
        names = ("electrode_resistance", "resistance_uncertainty", "electrode_tau")
        series = {
            name: getattr(self, name) for name in (*names, "membrane_resistance", "membrane_tau")
        }
        return {
            "method": "fit",
            "resistance": float(np.nanmedian(self.electrode_resistance)),
            "settings": plain(self.settings),
            "sweeps": self._sweeps,
            "amplifier": {k: np.asarray(v).tolist() for k, v in asdict(self._chain).items()},
            "times": self.times.tolist(),
            **{
                name: [None if math.isnan(value) else value for value in values.tolist()]
                for name, values in series.items()
            },
            "findings": [asdict(finding) for finding in self.findings],
        }

    def __repr__(self) -> str:
        low, middle, high = np.nanpercentile(self.electrode_resistance, [0, 50, 100]) / 1e6
        codes = ", ".join(finding.code for finding in self.findings) or "no findings"
        return (
            f"<ElectrodeFit: Re {middle:.1f} MΩ ({low:.1f} to {high:.1f}), "
            f"τe {np.nanmedian(self.electrode_tau) * 1e3:.3g} ms, "
            f"{self.determined.sum()} of {len(self._windows)} windows determined, {codes}>"
        )
