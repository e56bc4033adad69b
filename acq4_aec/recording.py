"""A sweep of voltage and current, and the signal path that it came through."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ._checks import Array, finite, not_negative, positive, same_setting, signal
from ._errors import InputError
from ._frozen import FrozenMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Recording", "SignalPath"]

# Beyond these, a number is in another unit: no cell sits at 1 V or takes 10 µA.
_TYPICAL_VOLTAGE_LIMIT = 1.0
_PEAK_VOLTAGE_LIMIT = 12.0
_CURRENT_LIMIT = 1e-5
_DT_RANGE = (1e-7, 9e-3)

# Field of SignalPath: its name for people, and the size and name of the unit they read it in.
_SETTINGS = {
    "filter_cutoff": ("low-pass filter", 1e3, "kHz"),
    "highpass": ("high-pass filter", 1.0, "Hz"),
    "neutralisation": ("capacitance neutralisation", 1e-12, "pF"),
    "bridge": ("bridge balance", 1e6, "MΩ"),
}


@dataclass(frozen=True, kw_only=True)
class SignalPath:
    """The settings that shape a kernel, besides the sampling rate.

    None means unknown, and an unknown setting is never held against a calibration. Zero means off.

    Attributes
    ----------
    filter_cutoff, highpass : float or None
        The amplifier's filters (Hz).
    neutralisation : float or None
        Capacitance neutralisation (F).
    bridge : float or None
        Bridge balance (Ω).
    timing : str or None
        How output and input are aligned: "buffered", "hardware_timed" or "on_demand".
    amplifier : str or None
        The name of the amplifier channel.
    processing : str or None
        Digital filtering or downsampling applied after acquisition; "" for none.
    scan_delay : float or None
        The channel's place in a board's scan of several: how much later it is sampled than if it
        were alone (s). A kernel is converted to another place, so this is no difference.
    """

    filter_cutoff: float | None = None
    highpass: float | None = None
    neutralisation: float | None = None
    bridge: float | None = None
    timing: str | None = None
    amplifier: str | None = None
    processing: str | None = None
    scan_delay: float | None = None

    def __post_init__(self) -> None:
        for name in _SETTINGS:
            # Amplifiers allow slightly negative neutralisation and bridge settings.
            check = finite if name in ("neutralisation", "bridge") else not_negative
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))
        if self.scan_delay is not None:
            if abs(delay := finite("scan_delay", self.scan_delay)) > _DT_RANGE[1]:
                raise InputError(f"scan_delay is {delay:g} s. 11 µs is 11e-6.")
            object.__setattr__(self, "scan_delay", delay)

    def differences(self, other: SignalPath) -> list[str]:
        """Describe each setting that both paths know and that differs in `other`.

        Returns
        -------
        list of str
            Empty if nothing differs.
        """
        found = []
        for name, (label, size, unit) in _SETTINGS.items():
            was, now = getattr(self, name), getattr(other, name)
            if None not in (was, now) and not same_setting(was, now):
                found.append(f"{label} was {was / size:g} {unit} and is {now / size:g} {unit}")
        for name in ("timing", "amplifier", "processing"):
            was, now = getattr(self, name), getattr(other, name)
            if None not in (was, now) and was != now:
                found.append(f"{name} was {was or 'none'} and is {now or 'none'}")
        return found


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Recording:
    """One current-clamp sweep, in SI units. Its arrays are read-only copies.

    Parameters
    ----------
    voltage : array_like
        Potential (V), sample n taken at tick n.
    current : array_like
        The whole command, holding included (A), sample n held from tick n to n + 1.
    dt : float
        Sampling interval (s).
    holding : float, optional
        The current before the first sample (A). By default the first sample, or the mean where
        the sweep opens in white noise, whose first sample says nothing about the past.
    signal_path : SignalPath, optional
        The amplifier's settings, as far as they are known.
    provenance : mapping, optional
        Where the data came from and what was done to it, as built-in values.
    raw : array_like, optional
        What the amplifier gave (V). Present only when `voltage` has been compensated.

    Examples
    --------
    >>> Recording([-0.070, -0.069, -0.068], [0.0, 1e-10, 1e-10], dt=1e-4)
    <Recording: 0.0003 s at 10 kHz, raw, -70.0 to -68.0 mV, 0 to 0.1 nA>
    """

    voltage: Array
    current: Array
    dt: float
    holding: float
    signal_path: SignalPath = field(default_factory=SignalPath)
    provenance: Mapping[str, Any] = field(default_factory=FrozenMap)
    raw: Array | None = None

    def __init__(
        self,
        voltage: Any,
        current: Any,
        dt: float,
        *,
        holding: float | None = None,
        signal_path: SignalPath | None = None,
        provenance: Mapping[str, Any] | None = None,
        raw: Any = None,
    ) -> None:
        voltage, current = signal("voltage", voltage), signal("current", current)
        raw = None if raw is None else signal("raw", raw)
        _check_lengths(voltage, current, raw)
        _check_units(voltage, current)
        holding = _likely_holding(current) if holding is None else finite("holding", holding)
        if abs(holding) > _CURRENT_LIMIT:
            raise InputError(f"holding is {holding:g}, too large for amperes. 100 pA is 1e-10.")
        self.__dict__.update(
            voltage=voltage,
            current=current,
            dt=_checked_dt(dt),
            holding=holding,
            signal_path=signal_path or SignalPath(),
            provenance=FrozenMap(provenance),
            raw=raw,
        )

    def __len__(self) -> int:
        return self.voltage.size

    @property
    def duration(self) -> float:
        """Length of the sweep (s)."""
        return len(self) * self.dt

    @property
    def times(self) -> Array:
        """Time of each sample from the start of the sweep (s)."""
        return np.arange(len(self), dtype=np.float64) * self.dt

    def uncompensated(self) -> Recording:
        """Return the sweep as the amplifier gave it.

        Returns
        -------
        Recording
            This one, if it is raw.
        """
        if self.raw is None:
            return self
        provenance = {k: v for k, v in self.provenance.items() if k != "compensation"}
        return replace(self, voltage=self.raw, raw=None, provenance=provenance)

    def plot(self) -> Figure:
        """Draw voltage and current against time, and return the matplotlib figure.

        A trace of over 100,000 samples is drawn as the minima and maxima of short stretches. To see
        single samples, plot a shorter recording.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ._viz.calibration import recording_figure

        return recording_figure(self)

    def __repr__(self) -> str:
        state = "raw" if self.raw is None else "compensated"
        return (
            f"<Recording: {self.duration:g} s at {1e-3 / self.dt:g} kHz, {state}, "
            f"{self.voltage.min() * 1e3:.1f} to {self.voltage.max() * 1e3:.1f} mV, "
            f"{self.current.min() * 1e9:.3g} to {self.current.max() * 1e9:.3g} nA>"
        )


def require_recording(value: object) -> Recording:
    """Return `value`, or raise if it is not a `Recording`."""
    if not isinstance(value, Recording):
        raise InputError(
            f"Expected a Recording, not {type(value).__name__}. "
            "Make one with Recording(voltage, current, dt) or read(path)."
        )
    return value


def _check_lengths(voltage: Array, current: Array, raw: Array | None) -> None:
    for name, other in (("current", current), ("raw", raw)):
        if other is not None and other.size != voltage.size:
            raise InputError(
                f"The lengths differ: voltage has {voltage.size} samples and {name} has "
                f"{other.size}. Pass channels of the same sweep."
            )
    if voltage.size == 0:
        raise InputError("The recording is empty: voltage and current have no samples.")


def _check_units(voltage: Array, current: Array) -> None:
    size = np.abs(voltage)
    if size.mean() > _TYPICAL_VOLTAGE_LIMIT or size.max() > _PEAK_VOLTAGE_LIMIT:
        raise InputError(
            f"The voltage reaches {voltage[size.argmax()]:.4g}, too large for volts. "
            "If it is in millivolts (mV), divide it by 1000.",
            code="voltage_unit",
        )
    peak = max(current.max(), -current.min())
    if peak > _CURRENT_LIMIT:
        seen = f"The current reaches {peak:.4g}, too large for amperes."
        if 0 < size.max() < _CURRENT_LIMIT:
            raise InputError(
                f"{seen} Voltage and current look swapped, or this is a voltage-clamp sweep."
            )
        raise InputError(
            f"{seen} If it is in nA multiply it by 1e-9, and if in pA by 1e-12.",
            code="current_unit",
        )


def _checked_dt(dt: float | None) -> float:
    if dt is None:
        raise InputError("The sampling rate is unknown. Give dt in seconds: 1e-4 for 10 kHz.")
    dt = positive("dt (the sampling interval)", dt)
    if not _DT_RANGE[0] <= dt <= _DT_RANGE[1]:
        raise InputError(
            f"dt is {dt:g} s, a sampling rate of {1 / dt:g} Hz. "
            "Give the sampling interval in seconds: 1e-4 for 10 kHz."
        )
    return dt


def _likely_holding(current: Array) -> float:
    opening = current[:200]
    if opening.size < 20 or opening[0] == opening[1]:
        return float(current[0])
    # Steps of white noise have twice its variance; those of a smooth signal have far less.
    white = np.diff(opening).var() > opening.var()
    return float(current.mean() if white else current[0])
