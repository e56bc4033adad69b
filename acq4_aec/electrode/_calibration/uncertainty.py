"""Findings on a resistance that the recording does not pin down. Each quotes the result's error."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._findings import Finding
from ..._units import quantity
from ...recording import Recording
from .. import _artefacts as artefacts
from .._full_kernel import Measurement
from .._models.competition import Competition, Estimate
from .._models.priors import KINDS, Knowledge
from .separation import Separation

# A relative SD. Beyond it an error of 15% is no longer rare, as the tuning cells bear out.
DOUBTFUL = 0.07
_MISFIT = 25.0  # χ² over the bins, at which no SD is believed; the public recordings reach 5
_NOISY = 0.05  # the relative SD from noise alone at which a stronger stimulus is the remedy
_STRONGER = "Use stronger white noise or a longer recording."


def _stated(found: Separation) -> str:
    share = found.error / max(abs(found.electrode.resistance), 1.0)
    words = quantity(found.electrode.resistance, "MΩ", found.error)
    return f"{words} ({share:.0%})" if share < 1 else words


def weak_stimulus(found: Separation, measured: Measurement, recording: Recording) -> list[Finding]:
    """Report a stimulus too weak for the noise."""
    share = found.noise / max(abs(found.electrode.resistance), 1.0)
    if share > _NOISY and found.noise > 1e6:
        message = f"The resistance is uncertain: {_stated(found)}. {_STRONGER}"
        return [Finding("weak_stimulus", "error" if share > 0.5 else "warning", message)]
    signal = (recording.voltage - measured.residual)[measured.valid].std()
    noise = artefacts.robust_sd(np.diff(measured.residual)) / np.sqrt(2)
    if signal < 2 * noise:
        message = (
            f"The response ({signal * 1e3:.2g} mV RMS) barely rises above the recording noise "
            f"({noise * 1e3:.2g} mV), and the resistance is {_stated(found)}. {_STRONGER}"
        )
        return [Finding("weak_stimulus", "warning", message)]
    return []


def ambiguity(
    found: Separation, competition: Competition, knowledge: Knowledge, estimate: Estimate
) -> list[Finding]:
    """Report models that fit alike and give different resistances, with what would settle it."""
    if found.method == "bath":
        return []
    if knowledge.kind is None and (finding := kinds_disagree(competition)):
        message = f"{finding.message} Meanwhile the resistance is {_stated(found)}."
        return [replace(finding, message=message)]
    if found.error <= DOUBTFUL * abs(found.electrode.resistance) and estimate.fit.excess < _MISFIT:
        return []
    remedies = []
    if estimate.fit.model.amplifier == "multiclamp" and not knowledge.lead_measured:
        remedies.append("measure the amplifier once, in the bath or on a model cell")
    if knowledge.dt > 2.1e-5:
        remedies.append("sample faster")
    if knowledge.bridged:
        remedies.append("turn the bridge off")
    remedies.append("use strong white noise with the amplifier's filter at 10 kHz or above")
    cause = (
        "Circuits that fit alike divide the response differently between pipette and cell"
        if estimate.fit.describes_data
        else "No model of amplifier, pipette and cell explains this kernel closely"
    )
    message = (
        f"{cause}, so the resistance is {_stated(found)}. To do better, {'; '.join(remedies)}."
    )
    return [Finding("ambiguous", "warning", message)]


def kinds_disagree(competition: Competition) -> Finding | None:
    """Report that a patch pipette and a sharp electrode both fit, with different resistances."""
    patch, sharp = map(competition.estimate, KINDS)
    both = abs(patch.log_odds - sharp.log_odds) < 3  # the less likely has over 5%
    gap = abs(patch.resistance - sharp.resistance)
    if not both or gap < 2 * DOUBTFUL * min(abs(patch.resistance), abs(sharp.resistance)):
        return None
    message = (
        f"A patch pipette of {quantity(patch.resistance, 'MΩ', patch.error)} and a sharp electrode "
        f"of {quantity(sharp.resistance, 'MΩ', sharp.error)} both explain this recording. "
        'Say which it is: electrode="patch" or "sharp".'
    )
    return Finding("ambiguous", "warning", message)
