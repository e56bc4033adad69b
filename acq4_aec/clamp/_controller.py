"""The dynamic clamp as one object: mechanisms, calibrations and limits around the compiled step."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array, same_setting
from .._equations.codegen import is_compiled
from .._errors import AECWarning, InputError, PathMismatchError
from .._progress import Progress, silent
from ..electrode._calibration.moved import pipette_of
from ..electrode._calibration.result import Calibration
from ._changes import Change, Dials, edits_for, find, start_muted
from ._engine import records as at
from ._engine.engine import Engine, LoopElectrode, make_program
from ._engine.step import entries
from ._mechanisms.base import Mechanism, checked_seed, labelled
from ._mechanisms.time_courses import MAX_CELLS, CellPotential
from ._preview import Preview, cells_needed, draw_seeds, failure, run_dry
from ._protocol import (
    FORMAT,
    VERSION,
    Folder,
    checked_mechanisms,
    mechanisms_to_list,
    protocol_parts,
)
from ._settings import FACTORS, joined, split_settings
from ._slips import late_times, require_within_limit, unlikely_values
from ._stability.finite_start import require_finite_start
from ._stability.gain_margin import Margin
from ._stability.protocol_load import margins, require_margins, warn_of_margins
from ._tracking.tracker import PROBE

Calibrations = Calibration | Sequence[Calibration | None]

_REASONS = {
    at.NOT_FINITE: "Non-finite voltage ({value:g}). Check the input",
    at.IMPLAUSIBLE: "Implausible voltage ({milli:.4g} mV after compensation). Check the cell, and "
    "the amplifier's mode, bridge, gains and signs",
    at.CLIPPED: "Clipped input ({milli:.4g} mV). Lower the amplifier's gain or the current",
    at.STUCK: "Clipped or stuck input (it stayed near {milli:.4g} mV while the current changed). "
    "Check the cables, the amplifier's range, and that it is not in I=0",
    at.WRONG_GAIN: "Wrong gain or sign (the input answers the current {value:.2g} times as much as "
    "calibrated). Check the gains and signs of input and command, and the amplifier's mode",
    at.WRONG_SHAPE: "Changed signal path (the input does not answer the current as calibrated). "
    "Check the bridge, the neutralisation, the filter and the mode, and calibrate again",
    at.RESISTANCE_LOST: "Electrode beyond the range of tracking (its resistance has passed "
    "{value:.0%} of the calibrated one). Check the electrode and the gains, and calibrate again",
    at.CAPACITANCE_LOST: "Electrode beyond the range of tracking (its capacitance has passed "
    "{value:.0%} of the calibrated one). Check the bath and neutralisation, and calibrate again",
    at.OSCILLATION: "Growing oscillation ({milli:.3g} mV from peak to peak). Calibrate again, "
    "or lower the conductance",
    at.SATURATION: "Lasting saturation (the mechanisms asked for {nano:.3g} nA). Lower the "
    "conductance. Raise max_current only if the recorded potential is what you expect",
    at.MISSED_TICKS: "Too many missed ticks. Lower the rate, or close other programs",
    at.STALL: "Too many missed ticks in a row (a stall of {milli:.3g} ms). Close other programs",
    at.BAD_STEP: "Impossible time step ({value:g} s). Check the clock",
}


class Controller:
    """Computes the current to inject from the raw voltage, one tick at a time.

    The settings from `max_current` to `compensation` also take a list, with a value for each cell.

    Parameters
    ----------
    mechanisms : Mechanism or iterable of them
    calibration : Calibration, or a list of up to six
        One for each electrode. None stands for a passive electrode, which only records.
    max_current : float
        Limit on the size of the whole command (A); 2 nA by default.
    holding : float
        The current before the run, under the mechanisms' currents, and after a trip (A).
    junction_potential : float
        Liquid junction potential (V), subtracted from the compensated voltage.
    min_voltage, max_voltage : float
        A membrane potential outside these trips the loop (V); ±0.2 by default.
    input_range : float, optional
        A raw voltage of this size is clipped, and trips the loop (V).
    max_saturation : float
        How much longer the current may be at its limit than off it (s); 0.1 by default.
    compensation : {"aec", "bridge"}
        "bridge" subtracts a plain resistance, for comparison.
    latency : {1, 0}
        Ticks from a sample to its current. Zero is for on-demand output.
    rebin : bool
        Re-bin the kernel onto uneven steps. Turn it off only for comparison.
    max_gap, max_missed : float
        The loop trips on a step longer than `max_gap` (s; 0.05, or None for never), and when
        missed ticks beyond the share `max_missed` (0.1) add up to as much.
    allow_unstable : bool
        Accept a protocol whose conductance is above `Calibration.max_conductance`, or so negative
        that the potential must run away, or whose current must saturate until it trips.
    check_input : bool
        Trip when the raw voltage does not answer the current as the calibration says.
    blanking : list of (float, float), optional
        The start and stop (s) of times in which the input is ignored and the last current stays
        on, as around the pulses of a stimulator. Each may last 50 ms.
    track : bool
        Add a weak probe to the current, and follow each electrode's resistance and capacitance
        with it. The estimate carries over from sweep to sweep.
    progress : callable, optional
        Called with a few words and the share done, before each stage of building. It names a
        compilation only if one is needed, and may raise to give up.

    Attributes
    ----------
    mechanisms, calibrations : tuple
    dt : float
        The tick (s), which is the calibration's.
    seeds : dict
        The seed of each mechanism that uses chance, and of the tracking probe, in this sweep.

    Notes
    -----
    A trip gives every cell its holding current until `reset`. Besides the limits above, it follows
    an input or a time step that is not finite, equations that give no finite value or never end, a
    tracked electrode that leaves its range, and these two:

    - A wrong input. An answer to the current that looks like another gain or a bridge raises a
      doubt, and so does a current that should be taking the cell beyond -120 or +40 mV. The loop
      then adds a pulse worth 30 times the noise. If that fails, or the cell is at risk, it pauses
      at the holding current, and trips when two more fail alike. A made-up voltage that is given to
      `step` trips only if its current would put a cell at risk.
    - Oscillation, after seven half-cycles in which the current makes the reading and the reading
      makes the current. Spikes, hum and the cell's rhythms do not count, and swings under 4 mV
      count only at the limit.

    After a jump of over 30 mV to below -120 mV, above +70 mV or the input's rail, the loop keeps
    its last current until the reading is back: for up to 3 ms, and a third of the time. It takes
    the holding current instead if the reading is not recovering, or the cell would be at risk. The
    stored potential keeps the artefact.

    Tracking takes a calibration that keeps no circuit (of version 1, or by the tail method) as one
    resistor and one capacitor, and refuses it if its kernel is over 5% from theirs. The probe is in
    the stored current and the raw trace.

    New equations compile once in each process. With other values, building a controller is mostly
    the check of its `margins`, which grows with the protocol's length. It takes up to 500
    mechanisms, nested up to 50 deep.

    References
    ----------
    .. [1] Brette et al. (2009). Dynamic clamp with high-resistance electrodes using active
       electrode compensation in vitro and in vivo. In Dynamic-Clamp, Springer.
    .. [2] Samu et al. (2012). Single electrode dynamic clamp with StdpC. Journal of Neuroscience
       Methods 211, 11-21.

    Examples
    --------
    A conductance equal to the cell's own takes it half way from rest to the reversal potential.

    >>> import acq4_aec as aec
    >>> rig = aec.rigs.VirtualRig("sharp", seed=1)  # a 70 MΩ electrode in a 50 MΩ cell
    >>> noise = aec.stimuli.white_noise(2.0, 1e-4, 0.5e-9, seed=1)
    >>> cal = aec.calibrate(rig.record(noise, 1e-4))
    >>> loop = aec.Controller(aec.Conductance(20e-9, reversal=-0.05), cal)
    >>> run = aec.rigs.closed_loop(loop, rig, 0.2)
    >>> print(f"{run.voltage[-500:].mean() * 1e3:.0f} mV", run.tripped)
    -60 mV None
    """

    def __init__(
        self,
        mechanisms: Mechanism | Iterable[Mechanism],
        calibration: Calibrations,
        *,
        progress: Progress | None = None,
        **settings: Any,
    ) -> None:
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function of words and a share, not {progress!r}.")
        tell = progress or silent
        self._set_up(mechanisms, calibration, settings, "loop", None, tell)
        if not self._loop.allow_unstable:
            tell("Checking stability", 0.9)
            require_margins(found := self.margins())
            warn_of_margins(found)
        self._warn_of(self.check_values())
        tell("Ready", 1.0)

    def _set_up(
        self,
        mechanisms: Any,
        calibration: Any,
        settings: dict[str, Any],
        mode: str,
        seeds: Mapping[str, int] | None,
        tell: Progress = silent,
    ) -> None:
        """Build, and make every check but that of stability."""
        self.mechanisms = checked_mechanisms(mechanisms)
        self.calibrations, self.dt = _checked_calibrations(calibration)
        self._loop, self._cells = split_settings(settings, len(self.calibrations))
        self._electrodes = [
            LoopElectrode(*pair, self._loop.allow_unstable)
            for pair in zip(self.calibrations, self._cells, strict=True)
        ]
        self._require_cells()
        if self._loop.track and any(cell.compensation != "aec" for cell in self._cells):
            raise InputError('Tracking follows the kernel, so it needs compensation="aec".')
        self._warned: set[str] = set()
        self._changes: list[dict[str, Any]] = []  # since the last reset, as a run stores them
        # For each ramp under way, its end (s) and how things would stand had it not begun.
        self._ramps: list[tuple[float, tuple[Mechanism, ...], frozenset[str]]] = []
        if not entries.cache_info().currsize:
            tell("Loading the compiled step", 0.0)
            entries()
        if not is_compiled(make_program(self.mechanisms).key):
            tell("Compiling the equations", 0.3)
        self._mode, self._off = mode, frozenset[str]()
        self._engine = self._make_engine(mode)
        self._step, self._handle = entries().step_own, self._engine.handle
        self._single = len(self._electrodes) == 1
        self.reset(seeds)
        require_finite_start(self._worst, self.seeds)

    def step(self, raw_voltage: Any, dt: float | None = None) -> Any:
        """Take ``voltage[n]`` (V) and return ``current[n + 1]`` (A), holding included.

        With several cells, both are sequences. `dt` is the measured time since the previous
        sample (s), if that was not one tick. With ``latency=0`` the result is ``current[n]``.

        Returns
        -------
        float or ndarray
            The current to inject (A); with several cells, one for each.
        """
        elapsed = self.dt if dt is None else dt
        if self._single:
            try:
                return self._step(self._handle, raw_voltage, elapsed)
            except TypeError:
                pass  # not plain numbers: the general way below takes them, or says what is wrong
        engine = self._engine
        try:
            given = np.asarray(raw_voltage)
            np.copyto(engine.raw, given.reshape(engine.raw.shape))
            first = self._step(self._handle, engine.raw[0], elapsed)
        except (TypeError, ValueError):
            raise InputError(
                f"step takes one voltage for each of {len(self._electrodes)} cell(s), and a time "
                f"step in seconds. It was given {raw_voltage!r} and {dt!r}."
            ) from None
        return engine.currents.copy() if given.ndim else first

    def update(self, name: str, /, **values: Any) -> None:
        """Give a mechanism new values from the next tick on. Its gates and weights carry on.

        The values are checked as the constructor checks them, and a refusal changes nothing.
        They stay through `reset`.

        Parameters
        ----------
        name : str
            The mechanism's name, or its label in a run.
        **values
            Numbers or choices for its parameters, `start` or `stop`. With ``ramp=`` (s), numbers
            go there in a straight line.

        Raises
        ------
        StabilityError, InputError
        """
        change = Change.of(self.mechanisms, name, values, "ramp")
        self._require_safe(change)
        self._apply(change)

    def _edits(self, change: Change) -> list[tuple[int, float, float]]:
        both = self.mechanisms, change.applied_to(self.mechanisms)
        return edits_for(self._engine, change, *(find(each, change.name) for each in both))

    def _apply(self, change: Change) -> None:
        if edits := self._edits(change):
            self._adopt(change, self._dials.apply(edits))

    def _adopt(self, change: Change, time: float) -> None:
        """Take note of a change that the engine, or its copy in the loop's process, has taken."""
        self._ramps = [
            (end, *_after(change, old, off)) for end, old, off in self._ramps if end > time
        ]
        if change.ramp:
            self._ramps.append((time + change.ramp, self.mechanisms, self._off))
        self._take(*_after(change, self.mechanisms, self._off))
        self._changes.append(change.entry(time))

    def _take(self, mechanisms: tuple[Mechanism, ...], off: frozenset[str]) -> None:
        self.mechanisms, self._off = mechanisms, off
        for name in ("_dry", "_worst"):
            self.__dict__.pop(name, None)

    def _require_safe(self, change: Change, now: float | None = None) -> None:
        """Raise unless a change is within the limits, also at the start of each unfinished ramp."""
        self._edits(change)
        now = float(self._engine.row[0]) if now is None else now
        passing = [(old, off) for end, old, off in self._ramps if end > now]
        for state in [(self.mechanisms, self._off), *passing]:
            trial = object.__new__(Controller)
            trial.__dict__.update(self.__dict__)
            trial._take(*_after(change, *state))
            require_finite_start(trial._worst, self.seeds)
            if not self._loop.allow_unstable:
                require_margins(found := trial.margins())
                warn_of_margins(found)
            self._warn_of(trial.check_values())

    @cached_property
    def _dials(self) -> Dials:
        return Dials(self._engine)

    def delivered(self, current: Any) -> None:
        """Say what was really output (A) of the last step's result, if the hardware changed it."""
        self._engine.currents[:] = current

    @property
    def voltage(self) -> float | Array:
        """The membrane potential at the last step (V); with several cells, an array."""
        voltages = self._engine.row[1 : 1 + len(self._electrodes)]
        return float(voltages[0]) if self._single else voltages.copy()

    @property
    def electrode_resistance(self) -> float | Array:
        """The resistance that is compensated now (Ω); with several cells, an array.

        It is the present estimate if the loop tracks, and zero for a passive electrode.
        """
        found = np.array([each.electrode_resistance if each else 0.0 for each in self.calibrations])
        for k, tracker in self._engine.trackers.items():
            found[k] = tracker.resistance
        return float(found[0]) if self._single else found

    @property
    def tripped(self) -> str | None:
        """None, or why the loop fell back to the holding current."""
        head = self._engine.head
        if not (code := int(head["trip"])):
            return None
        if code == at.EXTERNAL:
            return self._stopped_by or "Stopped by the rig."
        if code == at.EQUATIONS:
            reason = f"{failure(self._engine)}. Check its parameters"
        else:
            value = float(head["trip_value"])
            reason = _REASONS[code].format(value=value, milli=value * 1e3, nano=value * 1e9)
        cell = "" if self._single or code in at.OF_THE_LOOP else f" on cell {head['trip_cell']}"
        return f"Tripped at {head['trip_time']:.4f} s{cell}: {reason}."

    def trip(self, reason: str = "Stopped by the user.") -> None:
        """Fall back to the holding currents until `reset`. Any thread may call this."""
        if not self._engine.head["trip"]:
            self._stopped_by = str(reason)
            self._engine.head["trip"] = at.EXTERNAL

    def reset(self, seeds: Mapping[str, int] | None = None) -> None:
        """Start a new sweep: clear the trip, the clock, the history and every state.

        Noise that is not frozen gets new seeds, or those in `seeds`, to repeat an earlier sweep.
        A tracked electrode starts where the last sweep left it.
        """
        drawn = draw_seeds(self.mechanisms)
        if self._loop.track:
            drawn[PROBE] = secrets.randbits(31)
        if unknown := set(seeds or ()) - set(drawn):
            raise InputError(f"{unknown.pop()!r} takes no seed. Those that do: {list(drawn)}.")
        given = {label: checked_seed(seed) for label, seed in (seeds or {}).items()}
        self.seeds = drawn | {label: seed for label, seed in given.items() if seed is not None}
        self._stopped_by = ""
        self._set_factors(self._factors())
        # The estimates of a copy that is running this sweep in another process.
        self._reported: dict[int, tuple[float, float]] = {}
        if self._changes:
            self._changes = []
            self._take(self.mechanisms, frozenset())
            self._engine = self._make_engine(self._mode)
            self._handle = self._engine.handle
        self._first = self.mechanisms
        self._ramps = []
        self.__dict__.pop("_dials", None)
        self._engine.reset(self.seeds)
        self._engine.start_trackers(self._cells, self.seeds)

    def _factors(self) -> dict[int, tuple[float, float]]:
        """Each followed electrode's present resistance and capacitance, over the calibrated."""
        started = self._engine.head["started"]
        return {
            k: tracker.factors
            if started
            else (self._cells[k].resistance_factor, self._cells[k].capacitance_factor)
            for k, tracker in self._engine.trackers.items()
        }

    def _set_factors(self, factors: Mapping[int, tuple[float, float]]) -> None:
        cells = list(self._cells)
        for k, (r, c) in factors.items():
            cells[k] = replace(cells[k], resistance_factor=r, capacitance_factor=c)
        self._cells = tuple(cells)

    def _carry_over(self, factors: Mapping[int, tuple[float, float]]) -> None:
        """Take the estimates with which a copy of this controller has ended its sweep."""
        self._set_factors(factors)
        self._engine.start_trackers(self._cells, self.seeds)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting, as the keywords that make this controller."""
        return joined(self._loop, self._cells)

    def replace(self, **settings: Any) -> Controller:
        """Return a new controller with other settings, and this one's seeds until its `reset`.

        Returns
        -------
        Controller
        """
        other = Controller(self.mechanisms, self.calibrations, **{**self.settings, **settings})
        other._set_factors(self._factors() if other._loop.track else {})
        other.reset({label: seed for label, seed in self.seeds.items() if label in other.seeds})
        return other

    def margins(self, duration: float | None = None) -> tuple[Margin, ...]:
        """Compare each cell's total conductance with its limit, over `duration` (s).

        By default that is a second beyond the protocol's last start, change or waveform. The
        limit of a tracked electrode is that of its present estimate.

        Returns
        -------
        tuple of Margin
            One for each cell.
        """
        electrodes = list(self._electrodes)
        for k, factors in (self._factors() | self._reported).items():
            electrodes[k] = replace(
                electrodes[k], calibration=pipette_of(self.calibrations[k]).moved(*factors)
            )
        return margins(self._worst, self.seeds, electrodes, self._loop.latency, duration)

    def require_stable(self, duration: float | None = None) -> None:
        """Raise `StabilityError` if any of the `margins` is exceeded, and `check_values`."""
        require_margins(self.margins(duration))
        self._warn_of(self.check_values(duration))

    def check_values(self, duration: float | None = None) -> list[str]:
        """Look for slips of unit, in a sweep of `duration` (s) if that is known.

        Likely slips are times in milliseconds, such as ``tau_e=2.7`` or a `start` beyond the sweep.
        Certain ones are such as ``Current(200e-9)``, or ``E=-75`` in an equation. Without a
        `duration`, only a current of 20 times the limit is refused.

        Returns
        -------
        list of str
            A sentence on each value that is allowed but unlikely.

        Raises
        ------
        InputError
            If the current is certain to trip the loop, unless `allow_unstable` is set.
        """
        found = []
        if not self._loop.allow_unstable:
            found += require_within_limit(self._dry, self.seeds, self._electrodes, duration)
        found += unlikely_values(self.mechanisms, self._loop, self._cells)
        if duration is not None:
            found += late_times(self.mechanisms, self._loop, duration)
        return found

    def _warn_of(self, slips: list[str]) -> None:
        """Warn of each slip, once for this controller."""
        for words in slips:
            if words not in self._warned:
                self._warned.add(words)
                warnings.warn(words, AECWarning, stacklevel=3)

    def preview(self, duration: float | None = None, *, voltage: Any = -0.065) -> Preview:
        """Run this sweep's mechanisms for `duration` (s) at an imposed potential (V).

        Returns
        -------
        Preview
        """
        return run_dry(self._dry, self.seeds, duration, voltage, None)

    def to_dict(self, *, frozen: bool = False) -> dict[str, Any]:
        """Return the protocol as built-in values; if `frozen`, with this sweep's seeds in it.

        Returns
        -------
        dict
        """
        protocol = self._protocol(self.seeds if frozen else None, self.mechanisms)
        for name in FACTORS:  # They belong to this electrode, and a protocol goes to others.
            protocol["settings"].pop(name, None)
        return protocol

    def _protocol(
        self, seeds: Mapping[str, int] | None, given: tuple[Mechanism, ...] | None = None
    ) -> dict[str, Any]:
        """The protocol of the mechanisms `given`, by default as they began this sweep."""
        mechanisms = mechanisms_to_list(self._first if given is None else given, seeds)
        head = {"format": FORMAT, "version": VERSION}
        return {**head, "mechanisms": mechanisms, "settings": self.settings}

    @classmethod
    def from_dict(
        cls, protocol: Any, calibration: Calibrations, *, folder: Folder = None, **settings: Any
    ) -> Controller:
        """Undo `to_dict`. Keywords override the protocol's settings; files are under `folder`.

        Returns
        -------
        Controller
        """
        mechanisms, stored = protocol_parts(protocol, folder)
        return cls(mechanisms, calibration, **{**stored, **settings})

    def _make_engine(self, mode: str) -> Engine:
        engine = Engine(self.mechanisms, self._electrodes, self.dt, self._loop, mode)
        start_muted(engine, self._off)
        return engine

    @cached_property
    def _dry(self) -> Engine:
        return self._make_engine("dry")

    @cached_property
    def _worst(self) -> Engine:
        return self._make_engine("worst")

    def _require_cells(self) -> None:
        if (needed := cells_needed(self.mechanisms)) > len(self._electrodes):
            raise InputError(
                f"The mechanisms name cell {needed - 1}, and there are {len(self._electrodes)} "
                "calibration(s). Give one for each cell; cells count from 0."
            )
        passive = {k for k, calibration in enumerate(self.calibrations) if calibration is None}
        fed = {k: "The holding current" for k, cell in enumerate(self._cells) if cell.holding}
        for label, mechanism in labelled(self.mechanisms).items():
            defined = (*mechanism._parsed.definitions, *mechanism._parsed.states)
            if mechanism in self.mechanisms and "I" in defined:
                fed[mechanism.cell] = label
                for name, value in mechanism.parameters.items():
                    if isinstance(value, CellPotential) and f"I_{name}" in defined:
                        fed[value.cell] = label
        for cell in passive & set(fed):
            raise InputError(
                f"{fed[cell]} would flow through electrode {cell}, which has no calibration. "
                "Calibrate it, or give it no mechanism and a holding current of zero."
            )

    def __getstate__(self) -> tuple[Any, ...]:
        # Machine code and addresses stay behind: the copy starts this sweep from its beginning.
        return self.mechanisms, self.calibrations, self.settings, self.seeds

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        mechanisms, calibrations, settings, seeds = state
        self._set_up(mechanisms, calibrations, settings, "loop", seeds)

    def __repr__(self) -> str:
        names = ", ".join(self._engine.program.conductances) or "no mechanisms"
        limits = ", ".join(f"±{cell.max_current * 1e9:g}" for cell in self._cells)
        state = f"; {self.tripped}" if self.tripped else ""
        return f"<Controller: {names} at {1e-3 / self.dt:g} kHz, within {limits} nA{state}>"


def _after(
    change: Change, mechanisms: tuple[Mechanism, ...], off: frozenset[str]
) -> tuple[tuple[Mechanism, ...], frozenset[str]]:
    return change.applied_to(mechanisms), change.switched(off)


def _checked_calibrations(given: Any) -> tuple[tuple[Calibration | None, ...], float]:
    listed = tuple(given) if isinstance(given, list | tuple) else (given,)
    real = [calibration for calibration in listed if calibration is not None]
    if not real or not all(isinstance(calibration, Calibration) for calibration in real):
        raise InputError(f"A Controller needs a Calibration from calibrate(), not {given!r}.")
    if len(listed) > MAX_CELLS:
        raise InputError(f"One loop takes up to {MAX_CELLS} electrodes, not {len(listed)}.")
    if not all(same_setting(other.dt, real[0].dt) for other in real):
        rates = np.array([1e-3 / calibration.dt for calibration in real]).round(3)
        raise PathMismatchError(
            f"The calibrations were made at {rates.tolist()} kHz. Calibrate all at the loop's rate."
        )
    return listed, real[0].dt
