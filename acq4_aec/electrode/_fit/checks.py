"""When the calibration-free fit refuses, and what it reports."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._findings import Finding
from ..._units import quantity
from ...recording import Recording
from .. import _artefacts as artefacts
from .._calibration.separation import Separation
from .._circuit import MAX_ELECTRODE_TAU
from .._models import network as at
from .chain import Chain
from .window import Window

# The relative SD of Re beyond which much of what is subtracted may be the cell. With many steps
# the doubt is mostly a rival with a higher resistance, so more is allowed. Both are judgements.
_TOO_UNCERTAIN, _MANY_STEPS = (0.35, 0.6), 10
_OF_THE_CELL = 0.2  # of Rm; a judgement
_OF_THE_KERNEL = ("ambiguous", "weak_stimulus", "ringing", "slow_electrode")
_LEAST_PIPETTE = 4e6  # Ω in a cell; less under steps is what a balanced bridge leaves
_LEAVE = "Leave the trace as it is."
_HIDDEN = (
    "No electrode stands out from the cell, as when the bridge was balanced or the trace is "
    f"compensated already. {_LEAVE}"
)


def _undetermined(cause: Finding) -> Finding:
    """Return `cause` as the reason for giving no electrode."""
    message = f"The electrode cannot be determined. {cause.message}"
    return Finding(cause.code, "error", message)


def no_kernel(fault: Finding, stepped: bool) -> Finding:
    """Return the reason for giving no electrode where no kernel shows."""
    if stepped and fault.code == "weak_stimulus":
        message = "No passive response shows: the steps are too small, or each sets off a spike."
        fault = replace(fault, message=f"{message} Check also that the right channels were read.")
    return _undetermined(fault)


def refusal(found: Separation, findings: Sequence[Finding], steps: int) -> Finding | None:
    """Return the reason why subtracting this electrode could take out the cell, if there is one.

    `steps` is the number that it was measured on; zero under noise.
    """
    errors = [finding for finding in findings if finding.severity == "error"]
    if hidden := [finding.code for finding in errors if finding.code in ("bridge_on", "no_cell")]:
        return Finding(hidden[0], "error", _HIDDEN)
    if errors:
        return _undetermined(errors[0])
    if found.network is None or found.electrode_tau > MAX_ELECTRODE_TAU:
        message = f"The response is not that of a fast electrode in a slow cell. {_LEAVE}"
        return _undetermined(Finding("poor_fit", "error", message))
    resistance, bridge = found.electrode.resistance, found.network.sizes[at.BRIDGE]
    if steps and not bridge and resistance < _LEAST_PIPETTE:
        return Finding("bridge_on", "error", _HIDDEN)
    # Under noise a doubtful electrode that is small beside the cell is still better taken out.
    matters = min(found.error, abs(resistance)) > _OF_THE_CELL * found.membrane_resistance
    limit = _TOO_UNCERTAIN[steps >= _MANY_STEPS and not bridge]
    if found.error > limit * abs(resistance) and (steps or matters):
        code = "bridge_on" if bridge else "ambiguous"
        message = (
            f"{'What the bridge leaves of it' if bridge else 'Its resistance'} is "
            f"{quantity(resistance, 'MΩ', found.error)}, so much of that may be the cell."
        )
        causes = [f.message for f in findings if f.code == "ambiguous" and not bridge]
        return _undetermined(Finding(code, "error", causes[0] if causes else f"{message} {_LEAVE}"))
    return None


def carried_over(found: Separation, findings: Sequence[Finding]) -> list[Finding]:
    """Return those findings on the kernel that concern an ordinary recording too."""
    kept = [finding for finding in findings if finding.code in _OF_THE_KERNEL]
    codes = {finding.code for finding in findings}
    if "bridge_on" in codes:
        message = (
            "The bridge was on, so Re is only what it leaves, and negative if it was set too high. "
            "The compensation takes out that rest, and the bridge's transients."
        )
        kept.insert(0, Finding("bridge_on", "warning", message))
    if found.method == "bath":
        message = (
            "No membrane shows beside the electrode. Unless this is the bath, the cell itself was "
            "taken for the electrode, as happens when the bridge is balanced: do not compensate."
        )
        kept.append(Finding("no_cell", "warning", message))
    return kept


def beside_reference(
    findings: Sequence[Finding], own: float, error: float, automatic: float, doubt: float
) -> list[Finding]:
    """Return the reference's `findings` for a chosen model, and report if the two disagree (Ω)."""
    found = [
        replace(finding, message=f'With model="auto": {finding.message}')
        if finding.code in ("ambiguous", "weak_stimulus")
        else finding
        for finding in findings
    ]
    if abs(own - automatic) > 0.05 * abs(automatic):  # as for the settings of `calibrate`
        message = (
            f'This model gives {quantity(own, "MΩ", error)}, and model="auto" '
            f"{quantity(automatic, 'MΩ', doubt)}. A simple circuit counts dendrites as electrode: "
            'prefer "auto" unless you know the circuit.'
        )
        found.append(Finding("settings_disagree", "warning", message))
    return found


def changed(windows: Sequence[Window], chain: Chain) -> list[Finding]:
    """Report an electrode that changed between these windows."""
    found = [w.passive.electrode_resistance for w in windows if not w.problem] or [np.nan]
    low, high = min(found) + chain.added_resistance, max(found) + chain.added_resistance
    message = (
        "The electrode or the amplifier's settings changed, and each window is compensated with "
        f"its own values. Re lies between {quantity(low, 'MΩ')} and {quantity(high, 'MΩ')}."
    )
    return [Finding("electrode_changed", "info", message)]


def of_windows(recording: Recording, windows: Sequence[Window], steady: bool) -> list[Finding]:
    """Report on one sweep's windows. `steady`: the electrode is known not to have changed."""
    findings = []
    problems = Counter(window.problem for window in windows if window.problem)
    if problems.total() == len(windows):
        message = (
            f"The electrode cannot be determined: {' or '.join(problems)}. It takes a current with "
            "fast changes, recorded with the bridge off. A longer window may help."
        )
        return [Finding("weak_stimulus", "error", message)]
    if problems:
        message = (
            f"{problems.total()} of {len(windows)} windows cannot determine the electrode "
            f"({' or '.join(problems)}). Their values are NaN, and they are compensated with the "
            "nearest window that can."
        )
        harmless = steady and all(window.weak for window in windows if window.problem)
        findings.append(Finding("undetermined", "info" if harmless else "warning", message))
    if clipped := int(artefacts.at_rails(recording.voltage).sum()):
        message = (
            f"{clipped} samples sit at the limit of the input range, where the compensated "
            "potential is wrong."
        )
        findings.append(Finding("clipped", "warning", message))
    if spikes := sum(window.spikes for window in windows if not window.problem):
        message = (
            f"The cell fired {spikes} spike(s). Re holds, but Rm and τm describe the firing cell, "
            "and can be several times those at rest."
        )
        findings.append(Finding("spiking", "info", message))
    return findings
