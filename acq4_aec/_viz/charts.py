"""What to draw for each result, in terms that both matplotlib and pyqtgraph can follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from .._checks import Array
from .._units import MOHM, MS, MV, NA, RE, TAU_E
from ..electrode._calibration.result import Calibration
from ..electrode.bench._base import Check
from ..electrode.bench._electrode import MAX_SPREAD, ElectrodeTest
from ..electrode.bench._linearity import AmplifierTest, NonlinearityTest
from ..electrode.bench._live_kernel import LiveKernel
from ..electrode.bench._membrane import MembraneTest
from ..electrode.bench._plateau import PlateauMap
from ..electrode.bench._transient import AmplifierTransient
from ..electrode.bench._validation import Validation

_LAG, _TAP = "Lag (ms)", "MΩ per sample"


@dataclass(frozen=True)
class Curve:
    """Points in the colour of `role`. `style` has "-" for a line, ":" dashes and "o" dots."""

    x: Array
    y: Array
    role: str
    label: str = ""
    style: str = "-"


@dataclass(frozen=True)
class Cells:
    """A grid of coloured cells (RGB bytes) with a number in each; row 0 is at the bottom."""

    colours: np.ndarray
    texts: list[list[str]]
    columns: list[str]
    rows: list[str]


@dataclass(frozen=True)
class Chart:
    """One pair of axes. Values are in the units that the labels name."""

    title: str
    x: str
    y: str
    lines: Sequence[Curve] = ()
    y_range: tuple[float, float] | None = None
    cells: Cells | None = None
    counted: bool = False  # whether x takes only whole numbers


def span_around(values: Array, share: float) -> tuple[float, float] | None:
    """Return a range of at least ± `share` of the mean, so that noise does not look like change."""
    if not values.size:
        return None
    middle = (values.min() + values.max()) / 2
    half = max(share * abs(middle), 0.65 * float(np.ptp(values))) or 1.0
    return middle - half, middle + half


def kernel_charts(cal: Calibration | None, growing: Curve | None = None) -> list[Chart]:
    """The full kernel, its tail and the electrode's kernel; or a kernel that is still `growing`."""
    full, rest, electrode = growing, [], []
    if cal is not None:
        lags = cal._full.times / MS
        full = Curve(lags, cal.full_kernel / MOHM, "full")
        if cal.method != "none":
            own = cal._electrode.written_out(lags.size) / MOHM
            rest = [Curve(lags, (full.y - own) * 1e3, "membrane", "membrane")]
            size = max(2 * np.flatnonzero(np.abs(own) >= 0.005 * np.abs(own).max())[-1], 15)
            electrode = [Curve(lags[:size], own[:size], "aec", style="-o" if size <= 60 else "-")]
    tail, limits = [], None
    if full is not None:
        tail = [Curve(full.x, full.y * 1e3, "full", "full" if rest else ""), *rest]
        # The membrane's part is hundreds of times lower than the electrode's peak.
        crests = [np.percentile(line.y, 95) for line in rest]
        shown = np.r_[0, tail[0].y[full.y.size // 3 :], crests]
        size = float(np.ptp(shown)) or 1.0
        limits = (shown.min() - 0.1 * size, shown.max() + 0.6 * size)
    return [
        Chart("Full kernel", _LAG, _TAP, [full] if full else []),
        Chart("Its tail", _LAG, "kΩ per sample", tail, limits),
        Chart("Electrode kernel", _LAG, _TAP, electrode),
    ]


def trace_charts(check: Validation | None) -> list[Chart]:
    """Raw, bridge and AEC traces of the validation sweep. The first two share a scale."""
    titles = ("Unseen sweep, raw", "Bridge", "AEC")
    if check is None:
        return [Chart(title, "Time (ms)", "mV") for title in titles]
    times = check.recordings[0].times / MS
    raw, bridge, aec = (
        Curve(times, getattr(check, role) / MV, role) for role in ("raw", "bridge", "aec")
    )
    both = np.r_[raw.y, bridge.y]
    limits = (both.min() - 1, both.max() + 1)
    predicted = Curve(times, check.expected / MV, "truth", "predicted")
    return [
        Chart(titles[0], "Time (ms)", "mV", [raw], limits),
        Chart(titles[1], "Time (ms)", "mV", [bridge, Curve(times, aec.y, "aec", "AEC")], limits),
        Chart(titles[2], "Time (ms)", "mV", [aec, predicted]),
    ]


@singledispatch
def check_charts(check: Check) -> list[Chart]:
    """Return the charts of any bench check."""
    raise NotImplementedError(type(check).__name__)


check_charts.register(Validation, trace_charts)


@check_charts.register
def _electrode(test: ElectrodeTest) -> list[Chart]:
    currents, ohms = test.currents / NA, test.resistances / MOHM
    repeats = np.arange(1, len(ohms) + 1, dtype=np.float64)
    lines = [Curve(currents, row, "raw", style="o") for row in ohms]
    lines.append(Curve(currents, ohms.mean(axis=0), "aec", "mean", "-o"))
    means, taus = ohms.mean(axis=1), test.taus / MS
    return [
        Chart("Linearity", "Current (nA)", RE.heading, lines, span_around(ohms, MAX_SPREAD)),
        *(
            Chart(
                title,
                "Repeat",
                y,
                [Curve(repeats, v, "aec", style="-o")],
                span_around(v, share),
                counted=True,
            )
            for title, y, v, share in (
                ("Steadiness of Re", RE.heading, means, 0.1),
                ("Steadiness of τe", TAU_E.heading, taus, 0.3),
            )
        ),
    ]


@check_charts.register
def _membrane(test: MembraneTest) -> list[Chart]:
    times = np.arange(test.responses.shape[1]) * test.recordings[0].dt
    fitted = -test.current * test.resistance * np.expm1(-times / test.tau)
    lines = [Curve(times / MS, row / MV, "raw") for row in test.responses[:10]]
    lines.append(Curve(times / MS, test.responses.mean(axis=0) / MV, "aec", "mean"))
    lines.append(Curve(times / MS, fitted / MV, "truth", "fit"))
    title = f"Compensated response to {test.current * 1e12:.0f} pA"
    return [Chart(title, "Time (ms)", "Change in potential (mV)", lines)]


@check_charts.register
def _nonlinearity(test: NonlinearityTest) -> list[Chart]:
    ends = np.array([test.currents.min(), test.currents.max()])
    fitted = test.resistances.mean() + test.slope * (ends - test.currents.mean())
    lines = [
        Curve(ends / NA, fitted / MOHM, "truth", "slope", ":"),
        Curve(test.currents / NA, test.resistances / MOHM, "aec", style="o"),
    ]
    limits = span_around(test.resistances / MOHM, 0.05)
    currents = np.linspace(-1.3, 1.3, 61) * test._typical()[0]
    x, label = currents / NA, "Sustained current (nA)"
    if test.membrane_resistance:
        x, label = currents * test.membrane_resistance / MV, "From rest (mV)"
    errors = test.voltage_error(currents) / MV
    shown = (min(errors.min(), -1.0) * 1.1, max(errors.max(), 1.0) * 1.1)
    return [
        Chart("Re at each level", "Holding current (nA)", RE.heading, lines, limits),
        Chart("Voltage error implied", label, "Error (mV)", [Curve(x, errors, "warning")], shown),
    ]


@check_charts.register
def _amplifier(test: AmplifierTest) -> list[Chart]:
    lags, (weak, strong) = test.lags / MS, test.kernels / MOHM
    lines = [Curve(lags, weak, "bridge", "weak", "-o"), Curve(lags, strong, "aec", "strong")]
    gap = 100 * (strong - weak).cumsum() / np.abs(weak.cumsum()).max()
    limit = max(1.2 * np.abs(gap).max(), 3.0)
    return [
        Chart("Kernels", _LAG, _TAP, lines),
        Chart("Gap in the step response", _LAG, "%", [Curve(lags, gap, "full")], (-limit, limit)),
    ]


@check_charts.register
def _live(view: LiveKernel) -> list[Chart]:
    return _kernel_and_step(view.lags / MS, view.kernel / MOHM, view.verdict)


def _kernel_and_step(lags: Array, taps: Array, verdict: str) -> list[Chart]:
    role = {"good": "aec", "caution": "warning", "failed": "error"}[verdict]
    zero = Curve(lags, 0 * lags, "raw", style=":")
    return [
        Chart("Kernel", _LAG, _TAP, [zero, Curve(lags, taps, role, style="-o")]),
        Chart("Response to a step", _LAG, "MΩ", [zero, Curve(lags, taps.cumsum(), role)]),
    ]


@check_charts.register
def _transient(found: AmplifierTransient) -> list[Chart]:
    full = found.calibration._full
    early = full.times < MS
    return _kernel_and_step(full.times[early] / MS, full.taps[early] / MOHM, found.verdict)


@check_charts.register
def _plateau(found: PlateauMap) -> list[Chart]:
    ohms = found.resistances
    colours = np.full((*ohms.shape, 3), 245, dtype=np.uint8)
    colours[np.isfinite(ohms)] = (250, 222, 170)
    colours[found.plateau] = (170, 210, 235)
    cells = Cells(
        colours,
        [[f"{value / MOHM:.1f}" if np.isfinite(value) else "" for value in row] for row in ohms],
        [f"{value / MS:g}" for value in found.tail_starts],
        [f"{value / MS:g}" for value in found.kernel_lengths],
    )
    title = "Re (MΩ) by the tail criterion; the plateau is blue"
    return [Chart(title, "Tail start (ms)", "Kernel length (ms)", cells=cells)]
