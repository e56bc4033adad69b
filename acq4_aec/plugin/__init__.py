"""The ACQ4 plugin. ``imports: ['acq4_aec.plugin']`` in a rig's config makes its drivers known."""

from ._aec_clamp.device import AECClamp
from ._dynamic_clamp.device import DynamicClamp
from ._module.module import AECCalibration
from ._virtual_amplifier.device import VirtualAmplifier

__all__ = ["AECCalibration", "AECClamp", "DynamicClamp", "VirtualAmplifier"]
