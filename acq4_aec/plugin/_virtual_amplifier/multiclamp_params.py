"""The virtual amplifier's knobs, under the names of a MultiClamp's parameters."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..._checks import finite, positive
from ..._errors import InputError
from ...rigs import VirtualRig

# Field of the rig's Amplifier: the parameters for its switch and its dial.
_SWITCHED = {
    "bridge": ("BridgeBalEnable", "BridgeBalResist"),
    "neutralisation": ("NeutralizationEnable", "NeutralizationCap"),
}
# ACQ4 records these with each sweep. They do nothing on the virtual amplifier.
_INERT = (
    "FastCompCap FastCompTau LeakSubEnable LeakSubResist OutputZeroAmplitude OutputZeroEnable "
    "PipetteOffset PrimarySignalHPF RsCompBandwidth RsCompCorrection RsCompEnable SlowCompCap "
    "SlowCompTau WholeCellCompCap WholeCellCompEnable WholeCellCompResist "
    "SlowCurrentInjEnable TestSignalEnable"
)


class Commander:
    """Stands where ACQ4's MultiClamp device has its driver, and turns the knobs of a rig.

    The rig's own amplifier has the last word, so replacing ``rig.amplifier`` shows here too.
    """

    def __init__(self, rig: VirtualRig, changed: Callable[[], None]) -> None:
        self.rig, self._changed = rig, changed
        self._lock = threading.RLock()
        self._params: dict[str, Any] = {
            **{name: False for name, _ in _SWITCHED.values()},
            **{name: 0.0 for _, name in _SWITCHED.values()},
            "Holding": 0.0,
            "HoldingEnable": False,
            "PrimarySignalGain": 1.0,
            "SecondarySignalGain": 1.0,
        }

    def getParams(self, names: Iterable[str]) -> dict[str, Any]:
        with self._lock:
            amplifier, params = self.rig.amplifier, self._params
            params["PrimarySignalLPF"] = amplifier.filter_cutoff
            for field, (switch, dial) in _SWITCHED.items():
                if (value := getattr(amplifier, field)) != params[switch] * params[dial]:
                    params.update({switch: value != 0, dial: value or params[dial]})
            known = {**dict.fromkeys(_INERT.split(), 0.0), **params}
        return {name: known[_known(name, known)] for name in names}

    def getParam(self, name: str) -> Any:
        return self.getParams([name])[name]

    def setParams(self, values: Mapping[str, Any]) -> None:
        with self._lock:
            self.getParams([])
            params = dict(self._params)
            for name, value in values.items():
                check = positive if _known(name, params).endswith("Gain") else finite
                params[name] = bool(value) if name.endswith("Enable") else check(name, value)
            self.rig.amplifier = replace(
                self.rig.amplifier,
                filter_cutoff=params["PrimarySignalLPF"],
                **{field: params[on] * params[dial] for field, (on, dial) in _SWITCHED.items()},
            )
            self._params = params
        self._changed()

    def setParam(self, name: str, value: Any) -> None:
        self.setParams({name: value})


def _known(name: str, params: Mapping[str, Any]) -> str:
    if name not in params:
        raise InputError(
            f"The virtual amplifier has no parameter {name!r}. It has {', '.join(sorted(params))}."
        )
    return name
