"""Bench checks of an electrode, a cell and an amplifier, as plain functions over a rig.

A rig is anything with ``record(current, dt, holding=...)`` that returns a `Recording`: a
`VirtualRig`, or what ``AECClamp.rig()`` hands out. Each result is immutable, and has `findings`,
a `verdict` ("good", "caution" or "failed"), its raw `recordings`, `plot()` and `save(path)`.

Every function that injects current also takes these keywords:

holding : float
    The current that stimuli are added to (A). By default the rig's own, or zero.
amplitude : float
    Peak of the white noise (A). By default a weak probe chooses it.
electrode, amplifier
    As for `calibrate`.
seed : int
    Makes the stimuli repeatable.
progress : callable
    Called with the name of the stage and the fraction of the work done.
cancelled : callable
    Asked before each sweep; True raises an `AECError`.
"""

from ._electrode import electrode_test
from ._linearity import amplifier_test, nonlinearity_test
from ._live_kernel import watch_kernel
from ._membrane import membrane_test
from ._plateau import plateau_map
from ._transient import amplifier_transient
from ._validation import validate

__all__ = [
    "amplifier_test",
    "amplifier_transient",
    "electrode_test",
    "membrane_test",
    "nonlinearity_test",
    "plateau_map",
    "validate",
    "watch_kernel",
]
