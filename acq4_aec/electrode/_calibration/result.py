"""The result of a calibration, and what can be done with it."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Array, finite
from ..._errors import InputError
from ..._findings import Finding, failed
from ..._frozen import FrozenMap
from ..._path_match import mismatch
from ...recording import Recording, SignalPath, require_recording
from .._compensation import Stream, bridge_compensate, response, subtracted
from .._errors import CalibrationError
from .._kernel import Kernel
from .._models.network import Network
from .._spike_restoration import filtered_away, pipette_lags

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration:
    """An electrode as measured through one signal path. Made by `calibrate` or `load`.

    Attributes
    ----------
    resistance_uncertainty : float
        Standard error of `electrode_resistance` (Ω).
    electrode_tau, membrane_tau : float
        Time constants (s). The membrane's is zero in the bath.
    membrane_resistance : float
        In Ω; zero in the bath.
    resting_potential : float
        The potential at zero current (V), extrapolated from the holding current.
    delay : float
        Lag of the amplifier, its filter and the converters (s).
    noise : float
        RMS of the voltage that the full kernel does not explain (V).
    holding : float
        Mean current during the calibration (A).
    method : str
        How electrode and membrane were separated: "circuit", "tail", "plain" or "bath";
        "fit" for one that comes from `fit_electrode`.
    settings : mapping
        The keywords that make `calibrate` give this result again from `recording`.
    findings : tuple of Finding
    signal_path : SignalPath
    created : float
        When it was computed, in seconds since 1970.
    recording : Recording or None
        The noise recording. The copy of a calibration that a sweep carries leaves it out.
    """

    _electrode: Kernel
    _full: Kernel
    # The fitted circuit as built-in values; empty where none was used.
    _circuit: Mapping[str, Any] = field(default_factory=FrozenMap)
    resistance_uncertainty: float
    electrode_tau: float
    membrane_resistance: float
    membrane_tau: float
    resting_potential: float
    delay: float
    noise: float
    holding: float
    method: str
    settings: Mapping[str, Any] = field(default_factory=FrozenMap)
    findings: tuple[Finding, ...] = ()
    signal_path: SignalPath = field(default_factory=SignalPath)
    created: float = field(default_factory=time.time)
    recording: Recording | None = None

    def __post_init__(self) -> None:
        self.__dict__.update(
            _circuit=FrozenMap(self._circuit),
            settings=FrozenMap(self.settings),
            findings=tuple(self.findings),
        )

    @cached_property
    def kernel(self) -> Array:
        """The electrode's kernel (Ω), slow tail included: tap p multiplies ``current[n - p]``.

        Where `lead` is not zero, the current is first moved that many samples earlier.
        """
        taps = self._electrode.written_out()
        taps.flags.writeable = False
        return taps

    @property
    def full_kernel(self) -> Array:
        """The measured kernel of electrode and membrane together (Ω)."""
        return self._full.taps

    @property
    def dt(self) -> float:
        """Sampling interval of the kernels (s)."""
        return self._electrode.dt

    @property
    def lead(self) -> int:
        """Samples by which the voltage ran ahead of a delayed current channel; usually zero."""
        return self._electrode.lead

    @property
    def electrode_resistance(self) -> float:
        """The sum of the electrode's kernel (Ω), net of any bridge balance."""
        return self._electrode.resistance

    def mismatches(self, dt: float, signal_path: SignalPath) -> list[str]:
        """Describe how another sampling interval and path differ from those calibrated.

        Returns
        -------
        list of str
            One for each difference; empty if the calibration suits.
        """
        found = mismatch(self, signal_path, dt)
        return [*found.rate, *found.settings]

    def compensate(self, recording: Recording, *, restore_spikes: bool = False) -> Recording:
        """Return a copy of `recording` whose voltage is the membrane potential.

        The amplifier's trace is kept as ``.raw``. A recording that has one already is
        compensated afresh from it, never twice.

        Parameters
        ----------
        recording : Recording
        restore_spikes : bool
            Also undo the electrode's low-pass filtering of the cell's own fast events. Slopes
            within the noise are left alone, so the trace between spikes gets no noisier.

        Returns
        -------
        Recording

        Raises
        ------
        PathMismatchError
            If the rate, or a setting that both know, differs from the calibration's.
        """
        drop, moved = self._drop(recording), self._in_scan_of(recording)
        if restore_spikes:
            explained = response(moved._full, recording.current, recording.holding)
            own = recording.uncompensated().voltage - explained
            drop -= filtered_away(own, self.dt, *self._lags)
        return subtracted(
            recording,
            drop,
            method="aec",
            resistance=self.electrode_resistance,
            calibrated=self.created,
            electrode_tau=self.electrode_tau,
            **({} if moved is self else {"converted": moved.findings[-1].message}),
            **({"restore_spikes": True} if restore_spikes else {}),
        )

    def bridge(self, recording: Recording) -> Recording:
        """Return `recording` as a bridge balanced at this resistance would give it.

        Returns
        -------
        Recording
        """
        self._require_match(recording)
        lag = math.floor(self.delay / self.dt + 1e-3) + 1
        return bridge_compensate(recording, self.electrode_resistance, lag=lag)

    def stream(self, holding: float | None = None) -> Stream:
        """Return an object whose ``process(voltage, current)`` compensates block after block.

        `holding` is the current before the first block (A); by default its first sample.

        Returns
        -------
        Stream
        """
        self._require_trusted()
        return Stream(self._electrode, holding)

    def cell_current(self, recording: Recording) -> Array:
        """Estimate the current that passed the electrode into the cell (A).

        It is the electrode's voltage over its resistance, so it carries the amplifier's filter
        and delay as the voltage does.

        Returns
        -------
        ndarray
            One value for each sample (A).
        """
        if any(finding.code == "bridge_on" for finding in self.findings):
            raise InputError(
                "The bridge was on during this calibration, so its kernel does not give the "
                "current through the electrode. Turn the bridge off and calibrate again."
            )
        return self._drop(recording) / self.electrode_resistance

    def check(self, recording: Recording) -> tuple[Finding, ...]:
        """Look in an ordinary sweep for signs that this calibration no longer holds.

        A sweep whose current changes too little to tell gives no finding.

        Returns
        -------
        tuple of Finding
        """
        from .drift import check_sweep

        self._require_match(recording)
        return check_sweep(self._in_scan_of(recording), recording.uncompensated())

    def max_conductance(self, *, compensation: str = "aec", latency: int = 1) -> float:
        """Return the largest constant conductance that a dynamic clamp can hold (S).

        It is 85% of the gain margin of what compensation leaves of the measured kernel, and holds
        only for the electrode as it was calibrated. At 500 nS, a fall of 4% in 70 MΩ makes the
        loop oscillate. A calibration from `fit_electrode` has a circuit's kernel, so its limit
        also allows for an error in Re of several times its uncertainty, and at least 1%. That is a
        caution and not a bound: calibrate with noise for large conductances.

        Parameters
        ----------
        compensation : {"aec", "bridge"}
            "bridge" gives the limit with a balanced bridge instead, for comparison.
        latency : {1, 0}
            Ticks from a sample to the current computed from it. Zero is for on-demand output.

        Returns
        -------
        float
            In siemens.
        """
        from ...clamp._stability.gain_margin import checked_latency, stability

        return stability(self, compensation, checked_latency(latency))[0]

    def conductance_error(self, conductance: float) -> float:
        """Return the relative error of a dynamic-clamp `conductance` (S) from Re's uncertainty.

        A resistance that is off by ΔR delivers ``g / (1 - g ΔR)`` in place of g. This is the
        larger departure for a ΔR of one `resistance_uncertainty`, and infinite from ``g ΔR = 1``.
        """
        product = abs(finite("conductance", conductance)) * self.resistance_uncertainty
        return math.inf if product >= 1 else product / (1 - product)

    def resample(self, dt: float) -> Calibration:
        """Return this calibration converted to another sampling interval (s).

        The result says so in its findings. It is exact for a multiple of the present interval.
        Otherwise the fitted circuit fills in between the samples, and a higher rate is refused
        where the measurement does not determine it.

        Returns
        -------
        Calibration
        """
        from .resample import resample

        return resample(self, dt)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a MetaArray file, atomically, and return its path.

        An earlier calibration at `path` is replaced; any other file only with `overwrite`.

        Returns
        -------
        Path
            The file that was written.
        """
        from ...io._stored.calibration import save_calibration

        return save_calibration(self, path, overwrite=overwrite)

    @staticmethod
    def load(path: str | PathLike[str]) -> Calibration:
        """Read a saved calibration, or the one that a compensated sweep or a run carries.

        The sweep may be in any format that `write` gives, but for .npy.

        Returns
        -------
        Calibration
        """
        from ...io._registry import calibration_in

        return calibration_in(path)

    def plot(self) -> Figure:
        """Draw the kernels with the values and findings, and return the matplotlib figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..._viz.calibration import calibration_figure

        return calibration_figure(self)

    @cached_property
    def _network(self) -> Network | None:
        """The fitted parts. Version 1, the tail method and a fit have none."""
        stored = self._circuit.get("network")
        return Network.from_dict(stored) if stored else None

    @property
    def _lags(self) -> tuple[float, ...]:
        """How the electrode filters the cell's own potential; see `filtered_away`."""
        return pipette_lags(self._network) if self._network else (self.electrode_tau,)

    def _drop(self, recording: Recording) -> Array:
        self._require_trusted()
        self._require_match(recording)
        return response(
            self._in_scan_of(recording)._electrode, np.asarray(recording.current), recording.holding
        )

    def _require_trusted(self) -> None:
        if failed(self.findings):
            raise CalibrationError(self.findings)

    def _in_scan_of(self, recording: Recording) -> Calibration:
        from .resample import at_scan_delay

        return at_scan_delay(self, recording.signal_path.scan_delay)

    def _require_match(self, recording: Recording) -> None:
        require_recording(recording)
        found = mismatch(self, recording.signal_path, recording.dt)
        remedy = "Calibrate again with the present settings"
        if not found.settings:
            remedy += f", or convert the kernel with resample({recording.dt:g})"
        found.refuse("The calibration", remedy)

    def __repr__(self) -> str:
        codes = ", ".join(finding.code for finding in self.findings) or "no findings"
        return (
            f"<Calibration: Re {self.electrode_resistance / 1e6:.2f} "
            f"± {self.resistance_uncertainty / 1e6:.2f} MΩ, τe {self.electrode_tau * 1e3:.3g} ms, "
            f"Rm {self.membrane_resistance / 1e6:.1f} MΩ, τm {self.membrane_tau * 1e3:.3g} ms, "
            f"{1e-3 / self.dt:g} kHz, {codes}>"
        )
