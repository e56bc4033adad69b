"""Lays out one electrode's tracker, with the grid of kernels that it moves through."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ..._checks import Array
from ...electrode._calibration.moved import CAPACITANCE_RANGE, RESISTANCE_RANGE, Pipette, pipette_of
from ...electrode._calibration.result import Calibration
from .._engine import records as at
from .._engine.guard_model import guard_model
from .._settings import CellSettings
from .._stability.gain_margin import stability
from . import records as own
from .probe import choose_probe

PROBE = "tracking probe"  # the name of its seed
_SPACING = 0.08  # of the grid's logarithms; a straight line between two is within 0.08%
_SLOWEST = 3.0  # times the calibrated time constant that the taps have room for
_BLOCK, _TICKS = 2.5e-3, (16, 64)  # s for each correction, about a spike; least and most ticks
# The variance that the slope of log Re gains in a second, enough for ramps of 20% a second. Where
# the probe stands out well, a natural frequency (rad/s) bounds it, so that noise stays under 1%.
_BENDING, _QUICKEST = 0.05, 16.0
_DOUBT = 0.004  # SD of a logarithm at the start of a sweep. A larger change is taken as a jump.


class Grid(NamedTuple):
    """The vector of an electrode's values, at evenly spaced logarithms of its two factors."""

    r: Array
    c: Array
    vectors: Array
    places: dict[str, int]  # where each part begins
    size: int  # taps of the kernel
    reach: int  # taps of the probe's effects


class Tracker:
    """The memory with which the compiled step follows one electrode."""

    def __init__(self, calibration: Calibration, settings: CellSettings, latency: int) -> None:
        self.pipette = pipette_of(calibration)
        self.grid = grid = _grid(self.pipette, latency)
        self._live, self._rings = np.zeros(grid.vectors.shape[2]), np.zeros((2, 2 * grid.reach))
        self._record = np.zeros(1, own.TRACKER)
        block = int(np.clip(round(_BLOCK / calibration.dt), *_TICKS))
        probe = choose_probe(self.pipette, settings.max_current - abs(settings.holding))
        self._noise_density = calibration.dt / max(probe.effect, 1e-30)  # for each V² of noise
        self._constant = {
            **{name: getattr(probe, name) for name in ("size", "peak", "pole", "cutoff")},
            **{name: self._address(name) for name in ("steps", "by_r", "by_c")},
            "live": self._live.ctypes.data,
            "width": self._live.size,
            "grid": grid.vectors.ctypes.data,
            "rows": grid.r.size,
            "columns": grid.c.size,
            "chunk": max(-(-self._live.size // (block - 1)), own.SCALARS),
            "reach": grid.reach,
            "probes": self._rings[0].ctypes.data,
            "currents": self._rings[1].ctypes.data,
            "block": block,
            "p_rr": _DOUBT**2,
            "p_cc": _DOUBT**2,
        }
        for name, axis in (("r", grid.r), ("c", grid.c)):
            ends = {"low": axis[0], "high": axis[-1], "scale": 1 / (axis[1] - axis[0])}
            self._constant |= {f"{name}_{key}": value for key, value in ends.items()}

    def start(self, cell: Any, factors: tuple[float, float], seed: int) -> None:
        """Begin a sweep at these `factors`, and have the engine's fresh `cell` use the tracker."""
        vector, fields = self.grid.vectors, {"random": seed, "quiet": cell["noise"] ** 2}
        for name, axis, factor in zip("rc", self.grid[:2], factors, strict=True):
            value = float(np.clip(math.log(factor), axis[0], axis[-1]))
            fields |= dict.fromkeys((name, f"recent_{name}", f"earlier_{name}"), value)
            place = (value - axis[0]) / (axis[1] - axis[0])
            k = min(int(place), axis.size - 2)
            vector = vector[k] + (place - k) * (vector[k + 1] - vector[k])
        fields["slow_current"] = cell["holding"]
        # Such a filter has the natural frequency (bending / density of the noise) ** (1/4).
        fields["bending"] = min(_BENDING, _QUICKEST**4 * self._noise_density * fields["quiet"])
        self._live[:], self._rings[:], self._record[:] = vector, 0.0, np.zeros(1, own.TRACKER)
        at.assign(self._record[0], **self._constant, **fields)
        at.assign(
            cell,
            tracker=self._record.ctypes.data,
            taps=self._address("taps"),
            early=self._address("early"),
            resistance=vector[own.RESISTANCE],
            tail=vector[own.TAIL],
            stable_load=vector[own.STABLE_LOAD],
        )

    @property
    def resistance(self) -> float:
        """The sum of the kernel in use (Ω)."""
        return float(self._live[own.RESISTANCE])

    @property
    def factors(self) -> tuple[float, float]:
        """The present estimate, as factors on the calibrated resistance and capacitance."""
        return math.exp(self._record["r"][0]), math.exp(self._record["c"][0])

    def _address(self, part: str) -> int:
        return self._live.ctypes.data + 8 * self.grid.places[part]


@lru_cache(maxsize=12)
def _grid(pipette: Pipette, latency: int) -> Grid:
    """Solve the circuit at a few nodes, and fill the grid in between with splines."""
    calibration = pipette.calibration
    kernel, dt = calibration._electrode, calibration.dt
    size = max(kernel.taps.size, pipette.span(_SLOWEST), at.EARLY + 2)
    reach = min(-(-pipette.span() // 8) * 8, size - 1)
    times = np.arange((size + 1) * own.POINTS + 1, dtype=np.float64) * (dt / own.POINTS)
    calibrated, first = pipette.steps(times), 1 - latency  # as in the engine's own taps
    measured = kernel.written_out(size).cumsum()
    early = guard_model(calibration, "aec", latency)[0][at.TAPS : at.TAPS + at.EARLY]

    def parts(r: float, c: float) -> dict[str, Array]:
        steps = pipette.steps(times, r, c)
        change = steps - calibrated
        electrode, whole = change[:, :: own.POINTS]
        taps = np.diff((measured + electrode[:size])[first:], prepend=0.0)
        resistance = kernel.resistance + (r - 1) * pipette.resistance
        limit = stability.__wrapped__(pipette.moved(r, c), "aec", latency)[0]
        effects = np.diff(whole[first : first + reach], prepend=0.0)
        scalars = resistance, c * pipette.capacitance, resistance - taps.sum(), math.log(limit)
        return {
            "scalars": np.array(scalars),
            "early": early + np.diff((whole - electrode)[1 : at.EARLY + 1], prepend=0.0),
            "taps": taps,
            "steps": change[0],
            "by_r": effects,  # These two are differentiated below.
            "by_c": effects,
        }

    r_nodes, c_nodes = _nodes(pipette)
    solved = [[parts(math.exp(r), math.exp(c)) for c in c_nodes] for r in r_nodes]
    starts = np.cumsum([0, *map(len, solved[0][0].values())])
    places = dict(zip(solved[0][0], map(int, starts), strict=False))
    nodes = np.array([[np.concatenate([*each.values()]) for each in row] for row in solved])
    r, c = (
        np.linspace(axis[0], axis[-1], math.ceil(np.ptp(axis) / _SPACING) + 1)
        for axis in (r_nodes, c_nodes)
    )
    along_r, along_c = (CubicSpline(axis, np.eye(axis.size)) for axis in (r_nodes, c_nodes))

    def filled(values: Array, by_r: int = 0, by_c: int = 0) -> Array:
        return along_c(c, by_c) @ np.tensordot(along_r(r, by_r), values, 1)

    vectors = np.ascontiguousarray(filled(nodes))
    effects = nodes[..., places["by_c"] :]
    vectors[..., places["by_r"] :] = np.dstack([filled(effects, 1, 0), filled(effects, 0, 1)])
    vectors[..., own.STABLE_LOAD] = np.exp(vectors[..., own.STABLE_LOAD])
    return Grid(r, c, vectors, places, size, reach)


def _nodes(pipette: Pipette) -> tuple[Array, Array]:
    """The logarithms at which to solve. They stop short of where the amplifier would oscillate."""
    (r_low, r_high), (c_low, c_high) = np.log([RESISTANCE_RANGE, CAPACITANCE_RANGE])
    for _ in range(8):
        if all(pipette.is_stable(math.exp(r), math.exp(c_low)) for r in (r_low, 0.0, r_high)):
            break
        c_low, r_high = 0.6 * c_low, 0.9 * r_high
    r, c = (
        np.append(np.linspace(low, 0, 3)[:-1], np.linspace(0, high, 4))
        for low, high in ((r_low, r_high), (c_low, c_high))
    )
    return r, c
